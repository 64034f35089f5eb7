"""Time-dependent problems on an infinite interval: the cut moves out until nothing changes.

The error is that of the last solve, plus its distance from the one before, plus what the data
beyond the cut could add.
"""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from layerfem.adaptivity.evolution import Evolved, evolve
from layerfem.adaptivity.goal import Goal
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations, transient_equations
from layerfem.estimators import cuts
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import T, X
from layerfem.fem.functionals import place_of
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.history import History
from layerfem.options import Report
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layergrid.grid import Floats

# Heuristics. They choose the cuts, and what each adds to the error is measured.
_FIRST_REACH, _RATIO, _MAX_CUTS = 16, 16, 8
_SHARE = 0.3  # Of the tolerance, for the solve on each interval.
_FAR_SAMPLES = 400
_FAR = 2**40  # How far out the data is searched for features.

_REASON = "the error beyond the cut of the infinite interval is estimated from two cuts"
_NO_LIMIT = (
    "the solution does not settle as the interval grows; it may have no limit at infinity, or"
    " another than the condition there says"
)


def evolve_unbounded(
    problem: Problem, goal: Goal, report: Report | None
) -> tuple[TransientEquations, Evolved]:
    """The equations on the last interval, and their solution as one of the whole problem."""
    left, right = map(math.isinf, problem.domain)
    far = transient_equations(truncated(problem, cuts.ends_at(problem, _FAR)))
    reach, near, least = _first_reach(problem, far), None, math.inf
    for _ in range(_MAX_CUTS):
        equations = transient_equations(truncated(problem, cuts.ends_at(problem, reach)))
        found = evolve(equations, Goal(_SHARE * goal.tol, _SHARE * goal.atol), report)
        history = replace(found.history, cut=(left, right))
        richer = found.richer and replace(found.richer, cut=(left, right))
        found = replace(found, history=history, richer=richer, obstacle=found.obstacle or _REASON)
        if history.end < equations.span[1]:
            return equations, found
        if near is not None:
            change = _distance(near, history) + _beyond(far, history)
            found = replace(found, errors=found.errors + change)
            excess = float((found.errors / np.maximum(goal.allowed(history), 1e-300)).max())
            if excess <= 1:
                return equations, replace(found, failure="")
            if found.failure and excess > least / 2:
                return equations, found
            least = min(least, excess)
        near, reach = history, reach * _RATIO
    return equations, replace(found, failure=_NO_LIMIT)


def _first_reach(problem: Problem, far: TransientEquations) -> float:
    """Beyond every place that the problem names, and every feature of the initial values."""
    named: list[Fraction | float] = [
        *far.anchors,
        *far.initial_places,
        *(place_of(problem, value)[0] for _, value in problem.model.point_values),
    ]
    furthest = max([1, *(abs(x) for x in map(float, named) if abs(x) < _FAR)])
    return _FIRST_REACH * 2.0 ** math.ceil(math.log2(furthest))


@np.errstate(all="ignore")
def _beyond(far: TransientEquations, history: History) -> Floats:
    """How much the initial values, and u_t at the end values, vary beyond the cuts."""
    anchors, size = history.slabs[0].mesh.start.anchors, far.size
    (start, end), change = far.span, np.zeros(size)
    for side in np.flatnonzero(history.cut).tolist():
        x = np.geomspace(1, max(_FAR / abs(float(anchors[-side])), 1), _FAR_SAMPLES)
        along = Coordinate(
            (Fraction(0),), np.zeros(len(x), dtype=np.intp), float(anchors[-side]) * x
        )
        values = far.values(far.initial, DOUBLES, {X: along}, {})
        variation = np.array([np.ptp(value + 0 * x) for value in values])
        rates = np.zeros(size)
        for time in history.instants[1 :: 1 + len(history.slabs) // 16]:
            own = history.snapshot(time).coefficients[:, -side, side]
            where = {X: along, T: Coordinate((time,), 0, np.zeros(()))}
            terms = far.values(far.strong, DOUBLES, where, state_of([own, 0 * own, 0 * own]))
            for i in np.flatnonzero(far.evolves):
                rates[i] = np.fmax(rates[i], np.ptp(terms[i] / terms[size + i] + 0 * x))
        change = np.fmax(change, variation + float(end - start) * rates)
    return change


def _distance(near: History, far: History) -> Floats:
    """Between two solutions, at the end and the middle of each step of the second."""
    instants = far.instants
    times = [
        *instants[1:],
        *((a + b) / Fraction(2) for a, b in pairwise(instants)),
    ]
    flat = np.zeros((len(far.sizes), 2))
    gaps = []
    for time in times:
        first, second = (Extended(w.snapshot(time), w.cut, flat) for w in (near, far))
        gaps.append(cuts.differences(first, second)[0])
    return np.array(gaps).max(axis=0)
