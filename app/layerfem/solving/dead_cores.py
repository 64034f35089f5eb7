"""Fractional powers of a concentration that reaches zero, as in the dead core of u'' = k sqrt(u).

There b^p has no slope, and no value once rounding takes b below zero. So it is replaced by
b (b^2 + δ^2)^((p - 1)/2), which is smooth and rises, and δ is lowered until the solution stops
changing. The solution moves by about δ, so the last change, which is added to the error, is several
times what is left.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
from ufl import classes
from ufl.core.expr import Expr

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import shortfall
from layerfem.errors import InputError, LayerfemError, SolverError
from layerfem.expressions.algebra import NOUGHT, variables_in
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.calculus import substitute
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import Unknown, nodes_in, number, parameter
from layerfem.expressions.tape import Tape
from layerfem.fem.function import DiscreteFunction
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.result import Output
from layerfem.solution import Solution
from layerfem.solving.choice import solver_for
from layerfem.solving.samples import as_coordinates, samples_of, state_at
from layerfem.solving.solver import Solver
from layergrid.grid import Floats

type Powers = dict[Expr, tuple[Expr, Expr]]
"""The base and the exponent of each."""

_WIDTH = "smoothing width"  # No user's parameter has a space in its name.
_REASON = "a fractional power of a quantity that reaches zero was smoothed, ever more narrowly"

# Heuristics. They steer the search, and what they leave is measured.
_RATIO, _SMALLEST_RATIO = 16.0, 2.0  # Of two successive widths.
_SHARE = 1 / 8  # Of the tolerance, for each solve.
_MOST_SOLVES = 40


def solve_kinetics(problem: Problem, options: SolverOptions, start: Solution | None) -> Solution:
    """Solve a problem as it stands, and if that fails on a fractional power, with it smoothed."""
    steady = not (problem.model.time or options.certify or options.mesh is not None)
    if not (steady and (powers := _powers(problem := problem.current()))):
        return solver_for(problem, options).solve(start)
    try:
        solution = solver_for(problem, options).solve(start)
    except LayerfemError:
        with suppress(LayerfemError):
            return _in_the_limit(problem, options, powers)
        raise
    with suppress(LayerfemError):
        if not solution.converged and (limit := _in_the_limit(problem, options, powers)).converged:
            return limit
    return solution


def _powers(problem: Problem) -> Powers:
    """The positive fractional powers of the unknowns' values, outside the fluxes."""
    found = {}
    for node in nodes_in(*(equation.lower for equation in problem.model.equations)):
        if not isinstance(node, classes.Sqrt | classes.Power):
            continue
        base, exponent = (*node.ufl_operands, number(Fraction(1, 2)))[:2]
        if isinstance(base, classes.MaxValue) and any(o is NOUGHT for o in base.ufl_operands):
            base = next((o for o in base.ufl_operands if o is not NOUGHT), NOUGHT)
        elif isinstance(base, classes.Abs):
            (base,) = base.ufl_operands
        unknowns = [symbol for symbol in variables_in(base) if isinstance(symbol, Unknown)]
        if unknowns and not any(any(u.orders) for u in unknowns) and not variables_in(exponent):
            with suppress(InputError):
                if (value := problem.parameters.exact(exponent)) > 0 and value.denominator > 1:
                    found[node] = base, exponent
    return found


def _smoothed(problem: Problem, powers: Powers) -> Callable[[float], Problem]:
    width = parameter(_WIDTH)
    smooth = {node: b * (b**2 + width**2) ** ((p - 1) / 2) for node, (b, p) in powers.items()}
    equations = (e._replace(lower=substitute(e.lower, smooth)) for e in problem.model.equations)
    model, given = (
        replace(problem.model, equations=tuple(equations)),
        problem.parameters.expressions,
    )
    return lambda w: Problem.from_model(model, Parameters(given | {_WIDTH: number(Fraction(w))}))


def _in_the_limit(problem: Problem, options: SolverOptions, powers: Powers) -> Solution:
    smoothed, goal = _smoothed(problem, powers), Goal(options.tol, options.atol, options.digits)
    first = solver_for(smoothed(1.0), replace(options, tol=1e-4, digits=None)).solve(None)
    size = min(filter(None, _ranges(first, powers)[1]), default=1.0)
    width, ratio, last, best = size * _RATIO, _RATIO, first, None
    for _ in range(_MOST_SOLVES):
        # The error must stay well below the width, or the solution would wiggle across it.
        tol = min(_SHARE * width / ratio / size, 1e-4)
        solver = solver_for(smoothed(width / ratio), replace(options, tol=tol, atol=0.0))
        try:
            solution = _from(solver, last) if best else solver.solve(last)
        except SolverError:
            if (ratio := ratio**0.5) < _SMALLEST_RATIO:
                break
            continue
        best = _with_change(problem, solution, last, max(1.0, 4 / (ratio - 1)), goal)
        if best.converged and width <= size * (goal.tol + goal.atol / size) ** 0.5:
            break
        width, last, ratio = width / ratio, solution, min(1.5 * ratio, _RATIO)
    if best is None or (_ranges(best, powers)[0] < -_RATIO * (width + (best.error or 0))).any():
        raise SolverError("the base of a fractional power becomes negative")
    return best


def _from(solver: Solver[DiscreteFunction], last: Solution) -> Solution:
    """Keep the mesh: a fresh one would be too rough for the narrow foot of the solution."""
    return (
        solver.complete(solver.earlier(last)) if isinstance(solver, Solver) else solver.solve(last)
    )


def _ranges(solution: Solution, powers: Powers) -> tuple[Floats, Floats]:
    """The least value of each base, and its largest absolute value."""
    tape = Tape(base for base, _ in powers.values())
    evaluator, found = Evaluator(tape, solution.problem.parameters), []
    for samples in samples_of(solution):
        symbols = (tape.steps[slot].symbol for slot in tape.inputs)
        state = {symbol: state_at(symbol, samples, solution)[0] for symbol in symbols}
        values = evaluator(DOUBLES, as_coordinates(samples), state)
        found.append([(np.min(value), np.max(np.abs(value))) for value in values])
    return np.min(found, axis=0)[:, 0], np.max(found, axis=0)[:, 1]


def _with_change(
    problem: Problem, solution: Solution, last: Solution, factor: float, goal: Goal
) -> Solution:
    """The solution of the given problem, with the change from the last width in its errors."""
    changes = np.zeros(len(problem.unknowns))
    for samples in samples_of(solution):
        points, order = list(samples.values()), (0,) * len(samples)
        gap = to_floats(solution.field.evaluate(points, order) - last.field.evaluate(points, order))
        changes = np.maximum(changes, np.abs(gap).max(axis=1))
    constants = solution.unknown_parameters
    changes = np.append(
        changes, [abs(constants[n] - last.unknown_parameters[n]) for n in constants]
    )
    errors = np.array(list(solution.errors.values())) + factor * changes
    outputs = {}
    for (name, new), old in zip(solution.outputs.items(), last.outputs.values(), strict=True):
        assert isinstance(new, Output) and isinstance(old, Output)
        error = (new.error or 0.0) + factor * abs(new.value - old.value)
        outputs[name] = Output(new.value, error, "estimate")
    sizes = np.append(solution.field.sizes, np.abs(list(constants.values())))
    failure = shortfall(outputs, goal)
    if (errors > goal.atol + goal.tol * sizes).any():
        failure = "the smoothing cannot be made narrow enough; loosen the tolerance"
    return replace(
        solution,
        problem=problem,
        error=float(errors[: len(problem.unknowns)].max()),
        errors=dict(zip(solution.errors, errors.tolist(), strict=True)),
        outputs=dict(outputs),
        guarantee="estimate",
        converged=not failure,
        reason="; ".join(filter(None, [failure, _REASON])),
    )
