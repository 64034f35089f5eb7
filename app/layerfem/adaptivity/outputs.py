"""Tightening the goal of the adaptive loop until every output meets the tolerance."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted
from layerfem.errors import SolverError
from layerfem.fem.protocols import Approximation
from layerfem.result import Output

# Heuristics. They steer the search, and no error depends on them.
_MAX_ROUNDS = 5
_RESERVE = 0.1
_TRIALS = 1e-20, 1e-45
_SMALLEST_TOLERANCE = 1e-120
_SEARCH_BELOW = 1e-20  # How far below the tolerance to look for a value that seems to be zero.


def unmet(outputs: dict[str, Output], goal: Goal, *, trusting: bool = False) -> dict[str, float]:
    """For each output whose error is above atol + tol * |value|: by what factor.

    A value below its error counts as that error, unless `trusting`.
    """
    factors = {}
    for name, output in outputs.items():
        allowed, error = goal.atol + goal.tol * abs(output.value), output.error or 0.0
        if error > allowed:
            factors[name] = error / max(
                allowed, 0 if trusting else goal.tol * error, np.finfo(float).tiny
            )
    return factors


def shortfall(outputs: dict[str, Output], goal: Goal) -> str:
    """Why an output misses the tolerance; empty if none does."""
    for name in unmet(outputs, goal):
        value, error = outputs[name].value, outputs[name].error or 0.0
        if abs(value) <= error and not goal.atol:
            return (
                f"the output {name} is zero to within its error of {error:.1e}, so no relative"
                " tolerance can be met; give an absolute one (atol), unless it is infinite"
            )
        return (
            f"the output {name} has an error of {error:.1e}, which is above the tolerance; it may"
            " not exist at a singular place, or else loosen the tolerance"
        )
    return ""


def adapt_outputs[F: Approximation](
    adapted: Adapted[F],
    goal: Goal,
    adapt: Callable[[Goal, F], Adapted[F]],
    measure: Callable[[Adapted[F], bool], dict[str, Output]],
    aim: float,
) -> dict[str, Output]:
    """The outputs of a solution, from more accurate solves where they need them.

    Args:
        adapted: The solution.
        goal: The tolerance of each output.
        adapt: The adaptive loop, from a goal and a start.
        measure: Gives the outputs of a reference solution; if true, by comparison with a richer.
        aim: The share of its tolerance that the loop takes the reference solution's error to.
    """
    adapted, outputs = _finite(adapted, goal, adapt, measure)
    tighter, steady = goal, False
    for _ in range(_MAX_ROUNDS):
        # A bound is worth another solve; an estimate may be had from a comparison.
        if any(outputs[name].guarantee == "estimate" for name in unmet(outputs, goal)):
            outputs |= _compared(outputs, goal, partial(measure, adapted, True), "estimate")
        if adapted.failure or not (factors := unmet(outputs, goal, trusting=steady)):
            break
        sizes = adapted.reference.sizes
        reached = float((adapted.estimate.errors / np.where(sizes > 0, sizes, np.inf)).max())
        tol = _RESERVE * min(tighter.tol or 1.0, reached / max(factors.values()) / aim)
        lost = all(abs(outputs[name].value) <= (outputs[name].error or 0.0) for name in factors)
        if not tol > (_SEARCH_BELOW * goal.tol**2 if lost and not steady else _SMALLEST_TOLERANCE):
            break
        tighter = replace(goal, tol=tol, atol=0.0)
        try:
            adapted = adapt(tighter, adapted.reference)
            better = measure(adapted, False)
        except SolverError:
            break
        steady = all(
            abs(better[n].value - outputs[n].value) < abs(better[n].value) / 2 for n in factors
        )
        gained = [n for n in factors if (better[n].error or 0.0) < (outputs[n].error or 0.0) / 2]
        outputs |= {name: better[name] for name in gained}
        if not gained and aim == 1:
            break
        aim = aim if gained else 1  # Near rounding the loop falls short of its aim.
    if unmet(outputs, goal):
        outputs |= _compared(outputs, goal, partial(measure, adapted, True), "estimate", "bound")
    return outputs


def _finite[F: Approximation](
    adapted: Adapted[F],
    goal: Goal,
    adapt: Callable[[Goal, F], Adapted[F]],
    measure: Callable[[Adapted[F], bool], dict[str, Output]],
) -> tuple[Adapted[F], dict[str, Output]]:
    """The first outputs. A quotient or a logarithm of a tiny value may need a better solution."""
    for tol in _TRIALS:
        with suppress(SolverError):
            return adapted, measure(adapted, False)
        if adapted.failure:
            break
        adapted = adapt(replace(goal, tol=min(tol, goal.tol or tol), atol=0.0), adapted.reference)
    return adapted, measure(adapted, False)


def _compared(
    outputs: dict[str, Output], goal: Goal, measure: Callable[[], dict[str, Output]], *kinds: str
) -> dict[str, Output]:
    """Those of the outputs with one of these guarantees that a comparison shows to be accurate."""
    with suppress(SolverError):
        sharper = measure()
        names = unmet(outputs, goal).keys() - unmet(sharper, goal).keys()
        return {name: sharper[name] for name in names if outputs[name].guarantee in kinds}
    return {}


def least_accurate(outputs: Mapping[str, list[Output]]) -> dict[str, Output]:
    """The least accurate of each series, with its largest value: the tolerance goes by that."""
    return {
        name: replace(
            max(series, key=lambda o: o.error or 0.0), value=max(abs(o.value) for o in series)
        )
        for name, series in outputs.items()
    }
