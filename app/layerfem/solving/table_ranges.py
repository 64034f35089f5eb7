"""The check that a solution asks no table for a value outside its rows."""

from collections.abc import Iterator

import numpy as np
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.symbols import (
    Integral,
    X,
    Y,
    symbols_in,
)
from layerfem.expressions.tables import Table
from layerfem.expressions.tape import Tape
from layerfem.problem.model import Model, Part, Side
from layerfem.solution import Solution
from layerfem.solving.samples import Samples, as_coordinates, samples_of, state_at

_SLACK = 1e-9  # Of the table's extent: for rounding in the points and in the argument.


def check_table_ranges(solution: Solution) -> None:
    """Refuse a solution at whose samples the argument of a table is outside the rows.

    Raises:
        InputError: With the argument that was needed.
    """
    model = solution.problem.model
    if not model.tables:
        return
    tapes = [(Tape([expression]), place) for expression, place in _expressions(model)]
    uses = [
        (Evaluator(tape, solution.problem.parameters), place)
        for tape, place in tapes
        if any(isinstance(step.function, Table) for step in tape.steps)
    ]
    for samples in samples_of(solution):
        for evaluator, place in uses:
            chosen = _on(place, samples, solution)
            with DOUBLES.active():
                _check(evaluator, {s: values[chosen] for s, values in samples.items()}, solution)


def _expressions(model: Model) -> Iterator[tuple[Expr, object]]:
    """Everything that the solution rests on, with its place if it is a condition."""
    found = [(term, None) for e in model.equations for term in (*e.flux, *e[1:])]
    found += [(term, None) for term in model.outputs.values()]
    found += [(term, None) for term in (model.time.initial if model.time else ())]
    for expression, place in (*found, *((c.residual, c.place) for c in model.conditions)):
        yield expression, place
        yield from ((s.integrand, None) for s in symbols_in(expression) if isinstance(s, Integral))


def _on(place: object, samples: Samples, solution: Solution) -> Array:
    """The samples on the place of a condition; all of them where that has only a name."""
    problem, chosen = solution.problem, np.ones(len(samples[X]), dtype=bool)
    if isinstance(place, Side):
        ends = problem.domain if problem.dimension == 1 else problem.domain[place.axis]
        return samples[(X, Y)[place.axis]] == float(ends[place.end])
    if isinstance(place, Part):
        tape = Tape([*map(abs, place.equations), *place.inequalities])
        for value in Evaluator(tape, problem.parameters)(DOUBLES, as_coordinates(samples)):
            chosen &= value <= _SLACK * np.max(np.abs(value))
    return chosen


def _check(evaluator: Evaluator, samples: Samples, solution: Solution) -> None:
    """Follow the tape back from its output, through the branches of `where` that are taken."""
    tape, data = evaluator.tape, evaluator.every_step(DOUBLES, as_coordinates(samples))
    state = {s: state_at(s, samples, solution) for s in (tape.steps[i].symbol for i in tape.inputs)}
    runs = [
        evaluator.with_state(DOUBLES, data, {s: v + sign * e for s, (v, e) in state.items()})
        for sign in (0, -1, 1)
    ]

    def values(run: list[Array], slot: int) -> Array:
        return to_floats(evaluator.constants[slot] if run[slot] is None else run[slot])

    needed = dict.fromkeys(tape.outputs, np.ones(len(samples[X]), dtype=bool))
    for slot in reversed(tape.needed_by(tape.outputs)):
        step, mask = tape.steps[slot], needed[slot]
        masks = [mask] * len(step.arguments)
        if step.operation == "select":
            truth = values(runs[0], step.arguments[0]) != 0
            masks = [mask, mask & truth, mask & ~truth]
        for argument, own in zip(step.arguments, masks, strict=True):
            needed[argument] = needed.get(argument, np.array(False)) | own
        if isinstance(table := step.function, Table):
            arguments = [
                np.broadcast_to(values(run, step.arguments[0]), mask.shape) for run in runs
            ]
            _check_arguments(table, np.array(arguments)[:, mask])


def _check_arguments(table: Table, arguments: Array) -> None:
    """The rows are for the solution, and for it less and plus its error."""
    first, last = float(table.rows[0][0]), float(table.rows[-1][0])
    excess = np.maximum(first - arguments.max(axis=0), arguments.min(axis=0) - last)
    if (excess > _SLACK * (last - first)).any():
        asked = arguments[0, np.nanargmax(excess)]
        raise InputError(
            f"the table {table.label} has rows from {first:.12g} to {last:.12g}, but the problem"
            f" needs {table.label}({asked:.9g}); add rows, or say with where(...) what holds there"
        )
