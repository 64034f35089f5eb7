"""A bound on an infinite interval: one more solve, with conditions that let its barrier go on."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import override

import numpy as np
from ufl.core.expr import Expr

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.adaptivity.outputs import unmet
from layerfem.coefficients.equations import equations_of
from layerfem.errors import LayerfemError
from layerfem.estimators import cuts
from layerfem.estimators.outputs import numbers_in
from layerfem.estimators.tail import NO_DECAY, TOO_NEAR, Limits, Tail, TailEstimator
from layerfem.expressions.algebra import variables_in
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.parameters import PLACES, as_ball
from layerfem.expressions.symbols import ZERO, PointValue, Unknown, X, number, unknown
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.domains import Box
from layerfem.problem.model import Condition, Model, Side
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layerfem.result import Output
from layerfem.solution import Solution
from layerfem.solving.interval import IntervalSolver

_POWERS = Fraction(0), Fraction(1, 4)
"""A constant barrier serves for a positive reaction; x^(-1/4) for convection or spreading."""

_FURTHER = 1, 2**4, 2**14, 2**30, 2**50  # Multiples of the last cut to try; a heuristic.
_OTHER_CONDITION = "a bound needs a value or a zero slope at infinity, for each unknown"


class _TailSolver(IntervalSolver):
    def __init__(
        self, problem: Problem, options: SolverOptions, limits: Limits, power: float
    ) -> None:
        super().__init__(problem, options)
        assert isinstance(self.space, IntervalGalerkin)
        self._estimator = TailEstimator(self.space, limits, power)

    @override
    def adapted(self, goal: Goal, earlier: Field | None) -> Adapted[Field]:
        return adapt(self.space, goal, earlier, self._estimator)


def with_bound(solution: Solution, options: SolverOptions, reach: float) -> Solution:
    """The solution with a bound in place of its estimate, or with the reason why it has none."""
    problem, w = solution.problem, solution.field
    assert isinstance(w, Extended)
    limits = _limits(problem)
    power = _power(solution, w, limits) if limits else None
    for further in _FURTHER if power is not None else ():
        assert power is not None
        ends = cuts.ends_at(problem, min(reach * further, cuts.HORIZON / 4))
        cut = truncated(problem, ends, _with_tails(problem.model, power))
        try:
            solver = _TailSolver(cut, options, limits, float(power))
            found = solver.solve(replace(solution, field=w.between(ends)))
        except LayerfemError:
            break
        if found.guarantee == "bound" and (merged := _merged(solution, found, options)):
            return merged
        if TOO_NEAR not in found.reason:
            break
    if not solution.converged:
        return solution
    return replace(solution, reason=NO_DECAY if limits else _OTHER_CONDITION)


def _power(solution: Solution, w: Extended, limits: Limits) -> Fraction | None:
    """The first p for which M z > 0 beyond the cuts, or else M z >= 0; None if there is none."""
    equations = equations_of(truncated(solution.problem, w.ends))
    heights = np.array(list(solution.errors.values())).max() / w.sizes.max(initial=1e-300) * w.sizes
    powers = _POWERS[:1] if any(None in each for each in limits.values()) else _POWERS
    margins = [
        min(Tail(equations, w.field, *each, float(p)).margin(heights) for each in limits.items())
        for p in powers
    ]
    return powers[int(np.argmax(margins))] if max(margins) >= 0 else None


def _merged(estimated: Solution, bounded: Solution, options: SolverOptions) -> Solution | None:
    """The bounded solution, with the outputs that it cannot bound from the estimated one."""
    assert isinstance(estimated.field, Extended)
    assert isinstance(bounded.field, Field)
    w, goal = replace(estimated.field, field=bounded.field), Goal(options.tol, options.atol)
    errors = np.array(list(bounded.errors.values()))
    reach = errors + list(estimated.errors.values())
    # Without its condition on the value, a nonlinear problem may have gone to another branch.
    apart = cuts.differences(estimated.field, w)[0] > 10 * reach + 1e-12 * w.sizes
    if apart.any() or (errors > goal.allowed(w)).any():
        return None
    outputs = dict(estimated.outputs)
    for name, output in bounded.outputs.items():
        assert isinstance(output, Output)
        if output.guarantee == "bound" and not unmet({name: output}, goal):
            outputs[name] = output
    reason = "" if estimated.converged else estimated.reason
    return replace(
        bounded,
        problem=estimated.problem,
        field=w,
        outputs=outputs,
        converged=not reason,
        reason=reason,
    )


def _limits(problem: Problem) -> Limits:
    """The limits that the conditions give; empty if one is of another kind."""
    found: Limits = {}
    for end in (end for end in (0, 1) if math.isinf(problem.domain[end])):
        values, slopes = (
            {i: problem.parameters.value(e) for i, e in _given(problem.model, end, order).items()}
            for order in (0, 1)
        )
        unknowns = range(len(problem.unknowns))
        if not all(i in values or slopes.get(i) == 0 for i in unknowns):
            return {}
        with PLACES.active():
            found[end] = [as_ball(values[i]) if i in values else None for i in unknowns]
    return found


def _given(model: Model, end: int, order: int = 0) -> dict[int, Expr]:
    """By unknown: the value of a derivative that a linear condition on it alone gives."""
    found = {}
    for residual in model.conditions_at(Side(0, end)):
        match list(variables_in(residual)):
            case [Unknown() as own] if own.orders[0] == order:
                if not variables_in(factor := partial(residual, own)):
                    found[own.index] = -substitute(residual, {own: number(0)}) / factor
    return found


@lru_cache(maxsize=16)
def _with_tails(model: Model, power: Fraction) -> Model:
    """The model with x u' + p (u - limit) = 0 at infinity, and the outputs at finite points."""
    assert isinstance(model.domain, Box)
    conditions, ends = list(model.conditions), model.domain.ends[0]
    for end in (end for end in (0, 1) if ends[end] is None):
        side, values = Side(0, end), _given(model, end)
        conditions = [condition for condition in conditions if condition.place != side]
        for i in range(len(model.unknowns)):
            decay = number(power) * (unknown(i) - values[i]) / X if power else ZERO
            conditions.append(Condition(unknown(i, 1) + decay, side))
    outputs = {
        name: output
        for name, output in model.outputs.items()
        if all(
            isinstance(s, PointValue) and not isinstance(s.place[0], float)
            for s in numbers_in(output)
        )
    }
    return replace(model, conditions=tuple(conditions), outputs=outputs)
