"""Fractional powers of a concentration that reaches zero, as in the dead core of u'' = k sqrt(u).

There b^p has no slope, and no value once rounding takes b below zero. So it is replaced by
b (b^2 + δ^2)^((p - 1)/2), which is smooth and rises, and δ is lowered until the solution stops
changing. The solution moves by about δ, so the last change, which is added to the error, is several
times what is left. A rate that is switched off at b = 0 is the case p = 0.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ufl import classes
from ufl.core.expr import Expr

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import least_accurate, shortfall
from layerfem.errors import InputError, LayerfemError, SolverError
from layerfem.expressions.algebra import NOUGHT, UNIT, variables_in
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.functions import sign
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import Unknown, X, Y, nodes_in, number, parameter, unknown
from layerfem.expressions.tape import Tape
from layerfem.fem.function import DiscreteFunction
from layerfem.options import SolverOptions
from layerfem.problem.model import Model
from layerfem.problem.problem import Problem
from layerfem.result import Output
from layerfem.solution import Solution
from layerfem.solving.choice import solver_for
from layerfem.solving.samples import as_coordinates, ends_early, samples_of, state_at
from layerfem.solving.solver import Solver
from layergrid.grid import Floats


class Power(NamedTuple):
    """factor * base^exponent where the base is positive, and zero where it is zero."""

    base: Expr
    exponent: Expr
    factor: Expr = UNIT


type Powers = dict[Expr, Power]

_WIDTH = "smoothing width"  # No user's parameter has a space in its name.
_REASON = "a rate of an order below 1 was smoothed where it reaches zero, ever more narrowly"

# Heuristics. They steer the search, and what they leave is measured.
_RATIO, _SMALLEST_RATIO = 16.0, 2.0  # Of two successive widths.
_SHARE = 1 / 8  # Of the tolerance, for each solve.
_MOST_SOLVES = 40
_RATIO_IN_TIME, _MOST_MARCHES = 4.0, 3
_SURVEYED = 1e-3  # A width, over the size of the base.


def solve_kinetics(problem: Problem, options: SolverOptions, start: Solution | None) -> Solution:
    """Solve a problem as it stands, and if that fails on a fractional power, with it smoothed."""
    adaptive = not options.certify and options.mesh is options.steps is options.stepper is None
    if not (adaptive and (powers := _powers(problem := problem.current()))):
        return solver_for(problem, options).solve(start)
    if problem.model.time:
        with suppress(LayerfemError):  # Where a core opens, the steps take long to fail.
            if start is None and (limit := _in_time(problem, options, powers)) is not None:
                return limit
        return solver_for(problem, options).solve(start)
    if start is None and any(power.exponent is NOUGHT for power in powers.values()):
        with suppress(LayerfemError):  # At a switch, Newton's method takes long to fail.
            return _in_the_limit(problem, options, powers)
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
    """The fractional powers and the switches of the unknowns' values, outside the fluxes."""
    nodes = _powers_and_cases(problem.model)
    found = {node: power for node in nodes if (power := _as_power(problem, node))}
    return found | {node: switch for node in nodes if (switch := _as_switch(node))}


@lru_cache(maxsize=16)
def _powers_and_cases(model: Model) -> list[Expr]:
    kinds = classes.Sqrt | classes.Power | classes.Conditional
    nodes = nodes_in(*(equation.lower for equation in model.equations))
    return [node for node in nodes if isinstance(node, kinds) and variables_in(node) - {X, Y}]


def _as_power(problem: Problem, node: Expr) -> Power | None:
    if not isinstance(node, classes.Sqrt | classes.Power):
        return None
    base, exponent = (*node.ufl_operands, number(Fraction(1, 2)))[:2]
    if isinstance(base, classes.MaxValue) and any(o is NOUGHT for o in base.ufl_operands):
        base = next((o for o in base.ufl_operands if o is not NOUGHT), NOUGHT)
    elif isinstance(base, classes.Abs):
        (base,) = base.ufl_operands
    if _is_in_values(base) and not variables_in(exponent):
        with suppress(InputError):
            if (value := problem.parameters.exact(exponent)) > 0 and value.denominator > 1:
                return Power(base, exponent)
    return None


def _as_switch(node: Expr) -> Power | None:
    """sign(b), or where(b > 0, rate, 0) in any of its spellings."""
    if not isinstance(node, classes.Conditional):
        return None
    test, on, off = node.ufl_operands
    if not isinstance(test, classes.GT | classes.GE | classes.LT | classes.LE):
        return None
    base, zero = test.ufl_operands
    if node == sign(base):
        return Power(base, NOUGHT) if _is_in_values(base) else None
    if isinstance(test, classes.LT | classes.LE) != (base is NOUGHT):
        on, off = off, on
    if base is NOUGHT:
        base, zero = zero, base
    return Power(base, NOUGHT, on) if zero is off is NOUGHT and _is_in_values(base) else None


def _is_in_values(base: Expr) -> bool:
    unknowns = [symbol for symbol in variables_in(base) if isinstance(symbol, Unknown)]
    return bool(unknowns) and not any(any(u.orders) for u in unknowns)


def _smoothed(problem: Problem, powers: Powers) -> Callable[[float], Problem]:
    width = parameter(_WIDTH)
    smooth: dict[Expr, Expr] = {}
    for node, (b, p, factor) in powers.items():  # The powers come before the switches.
        if any(powers[inner].base == b for inner in nodes_in(factor) if inner in smooth):
            smooth[node] = substitute(factor, smooth)  # As in where(u > 0, sqrt(u), 0).
        else:
            smooth[node] = substitute(factor, smooth) * b * (b**2 + width**2) ** ((p - 1) / 2)
    equations = (e._replace(lower=substitute(e.lower, smooth)) for e in problem.model.equations)
    model, given = (
        replace(problem.model, equations=tuple(equations)),
        problem.parameters.expressions,
    )
    return lambda w: Problem.from_model(model, Parameters(given | {_WIDTH: number(Fraction(w))}))


def _in_the_limit(problem: Problem, options: SolverOptions, powers: Powers) -> Solution:
    smoothed, goal = _smoothed(problem, powers), Goal(options.tol, options.atol, options.digits)
    first, size, _ = _survey(smoothed(1.0), options, powers)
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
    if best is None:
        raise SolverError("no narrower smoothing could be solved")
    if _is_driven_negative(best, powers, _RATIO * (width + (best.error or 0.0))):
        raise SolverError("the base of a fractional power becomes negative")
    return best


def _survey(
    smoothed: Problem, options: SolverOptions, powers: Powers
) -> tuple[Solution, float, float]:
    """A rough solution, the size of the smallest base, and the least share of its size in any."""
    rough = solver_for(smoothed, replace(options, tol=1e-4, digits=None)).solve(None)
    bases = _sampled(rough, *(power.base for power in powers.values()))
    sizes = np.abs(bases).max(axis=1)
    least = (bases.min(axis=1) / np.where(sizes > 0, sizes, 1.0)).min()
    return rough, float(min(filter(None, sizes), default=1.0)), float(least)


def _in_time(problem: Problem, options: SolverOptions, powers: Powers) -> Solution | None:
    """The same, unless no base comes near zero. No solve helps the next, so there are few."""
    smoothed, goal = _smoothed(problem, powers), Goal(options.tol, options.atol)
    size = _survey(smoothed(1.0), options, powers)[1]
    last, size, least = _survey(smoothed(_SURVEYED * size), options, powers)
    if least > 10 * _SURVEYED or not last.converged:
        return None
    width = min(goal.tol * size + goal.atol, _SURVEYED * size) / 2
    finer = replace(options, tol=_SHARE * options.tol, atol=_SHARE * options.atol)
    last, best = solver_for(smoothed(width), finer).solve(None), None
    for _ in range(_MOST_MARCHES):
        solution = solver_for(smoothed(width := width / _RATIO_IN_TIME), finer).solve(None)
        if ends_early(last) or ends_early(solution):
            return best
        best = _with_change(problem, solution, last, 4 / (_RATIO_IN_TIME - 1), goal)
        if best.converged or not (last := solution).converged:
            break
    slack = _RATIO * (width + (solution.error or 0.0))
    return None if _is_driven_negative(solution, powers, slack) else best


def _from(solver: Solver[DiscreteFunction], last: Solution) -> Solution:
    """Keep the mesh: a fresh one would be too rough for the narrow foot of the solution."""
    return (
        solver.complete(solver.earlier(last)) if isinstance(solver, Solver) else solver.solve(last)
    )


def _sampled(solution: Solution, *expressions: Expr) -> Floats:
    """By expression and sample: the values along a solution."""
    tape = Tape(expressions)
    evaluator, found = Evaluator(tape, solution.problem.parameters), []
    for samples in samples_of(solution):
        symbols = (tape.steps[slot].symbol for slot in tape.inputs)
        state = {symbol: state_at(symbol, samples, solution)[0] for symbol in symbols}
        values = evaluator(DOUBLES, as_coordinates(samples), state)
        found.append(np.broadcast_arrays(*values, samples[X])[:-1])
    return np.concatenate(found, axis=1)


def _is_driven_negative(solution: Solution, powers: Powers, slack: float) -> bool:
    """Whether a base is below -slack, or only the smoothing keeps it from that.

    Below zero the smoothed rate is negative, and steep. So it hides a further sink in the core, or
    an outflow at a wall, under which the given problem has no dead core.
    """
    model, error = solution.problem.model, solution.error or 0.0
    places = _sampled(solution, *(X, Y)[: model.dimension])
    length = float(np.ptp(places, axis=1).max())
    at_ends = np.isin(places[0], [places[0].min(), places[0].max()]) & (model.dimension == 1)
    for base in {power.base for power in powers.values()}:
        u = min((s for s in variables_in(base) if isinstance(s, Unknown)), key=repr)
        slope, order = partial(base, u), model.orders[u.index]
        flux, multiplier, lower, _ = model.equations[u.index]
        rest = substitute(lower, dict.fromkeys(powers, NOUGHT))
        own = [s for s in variables_in(rest) if isinstance(s, Unknown) and s.index == u.index]
        at_rest = substitute(rest, dict.fromkeys(own, NOUGHT) | {u: u - base / slope})
        leading = multiplier * partial(flux[0], unknown(u.index, order - 1)) if flux else UNIT
        values, factor, sink, diffusion, outflow = _sampled(
            solution, base, slope, at_rest, leading, unknown(u.index, 1)
        )
        with DOUBLES.active():
            fall = sink / diffusion * length**order
            fall = np.sign(factor) * fall if order == 2 else np.abs(fall) * (model.orders == (1,))
        fall[at_ends] = np.fmax(fall, np.abs(outflow) * length)[at_ends]
        below = values < -DOUBLES.epsilon * np.abs(_sampled(solution, slope * u)[0])
        if values.min() < -slack or (fall[below] > error).any():
            return True
    return False


def _listed(output: Output | list[Output]) -> list[Output]:
    return [output] if isinstance(output, Output) else output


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

    def widened(new: Output, old: Output) -> Output:
        return Output(new.value, (new.error or 0) + factor * abs(new.value - old.value), "estimate")

    series = {
        name: list(map(widened, _listed(own), _listed(last.outputs[name])))
        for name, own in solution.outputs.items()
    }
    outputs = {name: own if problem.model.time else own[0] for name, own in series.items()}
    sizes = np.append(solution.field.sizes, np.abs(list(constants.values())))
    failure = shortfall(least_accurate(series), goal)
    if (errors > goal.atol + goal.tol * sizes).any():
        failure = "the smoothing cannot be made narrow enough; loosen the tolerance"
    return replace(
        solution,
        problem=problem,
        error=float(errors[: len(problem.unknowns)].max()),
        errors=dict(zip(solution.errors, errors.tolist(), strict=True)),
        outputs=outputs,
        guarantee="estimate",
        converged=not failure,
        reason="; ".join(filter(None, [failure, _REASON])),
    )
