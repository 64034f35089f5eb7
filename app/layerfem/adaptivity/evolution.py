"""Passes through time, each more accurate than the last, until the global error meets the goal."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.local_error import Accuracy, growth_rates
from layerfem.adaptivity.marching import KEEP_BELOW, March, Stopped
from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import SolverError
from layerfem.estimators import in_time
from layerfem.estimators.conservation import front_scales, is_conservation_law
from layerfem.fem.interval.history import History
from layerfem.fem.interval.profiles import initial_profile, profile_of
from layerfem.fem.interval.slab import Slab, radau
from layerfem.fem.interval.step import StepSystem
from layerfem.options import Report
from layerfem.solvers.newton import newton
from layergrid.grid import Floats

# Heuristics. They steer the search, and no error depends on them.
_IN_SPACE, _IN_TIME = 3e-4, 1e-3  # The first pass's accuracy of a step, in tolerances.
_FOR_ESTIMATES = 30.0  # An estimate is that much sharper than a bound.
_FINEST = 1e-15
_COARSEST = 1e-6
_RESERVE = 0.2
_SURVEY = 1e-3
_MAX_PASSES = 5
_COSTLIER, _CHEAP_WORK = 10, 2000  # A pass that outgrows the last by more is fighting rounding.
_MAGNIFYING = 3.0
_NO_DIGITS = 0.1  # An error, over the size of the solution so far.
_BEFORE_BLOW_UP = 1e-3  # The share of the time that is left out before a blow-up.

_MAGNIFIES = (
    "double precision does not reach the tolerance, since the problem magnifies small errors or the"
    " tolerance is near rounding; loosen it, or shorten the time"
)


@dataclass(frozen=True, eq=False)
class Evolved:
    """A solution in time with its errors.

    Attributes:
        obstacle: Why the errors are only estimates; empty if they are bounds.
        failure: Why the goal was missed; empty if it was met.
        richer: A solution of higher degrees, if one was computed.
    """

    history: History
    errors: Floats
    obstacle: str = ""
    failure: str = ""
    richer: History | None = None


@np.errstate(all="ignore")
def evolve(equations: TransientEquations, goal: Goal, report: Report | None = None) -> Evolved:
    """Solve to a goal, or as near to it as doubles and the limits allow.

    Raises:
        SolverError: If not even one step can be taken.
    """
    obstacle, best, last_bound = in_time.structural_obstacle(equations), None, np.inf
    worth_a_bound = equations.linear or is_conservation_law(equations)
    share, sizes, history, most_work = 1.0, _expected_sizes(equations), None, np.inf
    for _ in range(_MAX_PASSES):
        accuracy = _accuracy(equations, goal, share, sizes, bounded=not obstacle)
        march = March(equations, accuracy, report)
        try:
            march.run(most_work)
        except Stopped as stop:
            if history is None:
                return _so_far(march, stop, goal, obstacle)
            if not obstacle:  # Only a bound asked for more accuracy, and an estimate may not.
                found = _estimated(equations, history, in_time.GROWS)
                best = best if best and (best.errors <= found.errors).all() else found
            break
        history = History(march.slabs, equations.span[1])
        most_work = _COSTLIER * march.work + _CHEAP_WORK
        allowed, sizes = np.maximum(goal.allowed(history), 1e-300), history.sizes
        finer = accuracy.space > _FINEST
        if not (obstacle := obstacle or march.unseen):
            up_to, failed = in_time.bound(equations, march.slabs, allowed)
            excess = float((up_to[-1] / allowed).max())
            if not failed and (best is None or (up_to[-1] <= best.errors).all()):
                best = Evolved(history, up_to[-1])
                if excess <= 1:
                    return best
            # Time errors alone may fall further than those in space, which end at rounding.
            within_reach = accuracy.space / _FINEST * (30 if worth_a_bound else 0.02)
            if finer and 1 < excess < min(0.5 * last_bound, within_reach):
                share, last_bound = share * _RESERVE / excess, excess
                continue
            obstacle = in_time.GROWS if failed in ("", in_time.GROWS) else failed
        found = _estimated(equations, history, obstacle)
        excess = float((found.errors / allowed).max())
        gained = best is None or excess < 0.5 * (best.errors / allowed).max()
        best = found if gained or excess <= 1 else best
        if excess <= 1 or not (finer and gained):
            break
        share *= max(_RESERVE / excess, 1e-4)
    assert history is not None
    return _unreached(best or _estimated(equations, history, in_time.GROWS), goal)


@np.errstate(all="ignore")
def enriched(equations: TransientEquations, history: History) -> History:
    """The solution of higher degrees, as far as Newton's method finds it.

    What leaks through a wide cell falls only like 1/degree. So where such errors grow, the cells
    are halved too.
    """
    before, slabs = initial_profile(equations), []
    halved = _growth(equations, history.slabs) > _MAGNIFYING
    with suppress(SolverError):
        for slab in map(Slab.halved, history.slabs) if halved else history.slabs:
            rule = radau(slab.stages + 2)
            system = StepSystem(equations, slab.mesh, slab.degree + 4, rule, before)
            u = newton(system, system.coefficients(slab), accuracy=_FINEST, keep_below=KEEP_BELOW).u
            slabs.append(system.function(u))
            before = profile_of(slabs[-1].end)
    return replace(history, slabs=slabs)


def _growth(equations: TransientEquations, slabs: Sequence[Slab]) -> float:
    """The logarithm of about the most by which the reaction magnifies errors."""
    exponent = 0.0
    for slab in slabs:
        system = StepSystem(equations, slab.mesh, slab.degree, radau(1), profile_of(slab.end))
        exponent += slab.mesh.length * max(float(growth_rates(system).max()), 0.0)
    return exponent


def _expected_sizes(equations: TransientEquations) -> Floats:
    """A low guess of each unknown's size. One that starts at zero has no scale of its own."""
    march = March(equations, Accuracy(_SURVEY, _SURVEY, np.zeros(equations.size)))
    if march.sizes.all():
        return np.zeros(equations.size)
    march.survey()
    return march.sizes / 2


def _accuracy(
    equations: TransientEquations, goal: Goal, share: float, sizes: Floats, *, bounded: bool
) -> Accuracy:
    """What the steps of a pass aim at."""
    tol = goal.tol or 1e-8
    sizes = np.maximum(sizes / 2, goal.atol / tol)
    if not goal.tol and (sizes > 0).all():
        tol = float((goal.atol / sizes).min())
    tol *= 1 if bounded else _FOR_ESTIMATES
    width, crossings = front_scales(equations) if bounded else (np.inf, 1.0)
    space = np.clip(share * tol * _IN_SPACE / crossings, _FINEST, _COARSEST)
    time = np.clip(share * tol * _IN_TIME, 10 * _FINEST, _COARSEST)
    return Accuracy(float(space), float(time), sizes, width)


def _estimated(equations: TransientEquations, history: History, obstacle: str) -> Evolved:
    richer = enriched(equations, history)
    errors = in_time.two_level(equations, history.slabs, richer.slabs)[-1]
    return Evolved(history, errors, obstacle, richer=richer if np.isfinite(errors).all() else None)


def _unreached(found: Evolved, goal: Goal) -> Evolved:
    if (found.errors <= np.maximum(goal.allowed(found.history), 1e-300)).all():
        return found
    return replace(found, failure=_MAGNIFIES)


def _so_far(march: March, stop: Stopped, goal: Goal, obstacle: str) -> Evolved:
    """The steps before a stop. Those just before a blow-up have no correct digits, and go."""
    equations, slabs = march.equations, march.slabs
    if not slabs:
        raise stop
    if stop.blow_up:
        start, last = equations.span[0], _end_of(slabs)
        cutoff = last - Fraction(_BEFORE_BLOW_UP) * (last - start)
        slabs = [slab for slab in slabs if _end_of([slab]) <= cutoff] or slabs[:1]
    history = History(slabs, _end_of(slabs))
    obstacle = obstacle or march.unseen
    failure = f"{stop}; the solution is given up to t = {float(history.end):.7g}"
    if not obstacle:
        allowed = np.maximum(goal.allowed(history), 1e-300)
        up_to, failed = in_time.bound(equations, slabs, allowed)
        if not failed and (up_to[-1] <= allowed).all():
            return Evolved(history, up_to[-1], failure=failure)
    richer, obstacle = enriched(equations, history), obstacle or in_time.GROWS
    up_to = in_time.two_level(equations, slabs, richer.slabs)
    sizes = np.maximum.accumulate([slab.sizes for slab in slabs])
    if stop.blow_up and not (up_to[-1] <= _NO_DIGITS * sizes[-1]).all():
        # It is the error that blew up.
        kept = max(int((up_to <= goal.atol + goal.tol * sizes).all(axis=1).argmin()), 1)
        history, up_to = History(slabs[:kept], _end_of(slabs[:kept])), up_to[:kept]
        failure = f"{_MAGNIFIES}; the solution is given up to t = {float(history.end):.7g}"
    return Evolved(history, up_to[-1], obstacle, failure, richer)


def _end_of(slabs: Sequence[Slab]) -> Fraction:
    return slabs[-1].mesh.origin + Fraction(slabs[-1].mesh.finish)
