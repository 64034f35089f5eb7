"""The adaptive loop: solve, estimate, mark, refine; and raise the precision where that fails."""

import math
from dataclasses import dataclass, replace

import numpy as np

from layerfem import limits
from layerfem.adaptivity.goal import DOUBLE_TOLERANCE, Goal
from layerfem.errors import SingularError, SolverError
from layerfem.estimators.choice import estimator_for
from layerfem.estimators.estimate import ErrorEstimate, Estimator
from layerfem.expressions.arithmetic import DOUBLES, Balls, arithmetic_for
from layerfem.fem.protocols import Approximation, Discretisation, Marks
from layerfem.solvers.continuation import first_solution
from layerfem.solvers.newton import Solved, solve_on_mesh
from layergrid.grid import Floats

# Heuristics. They steer the search, and no error bound depends on them.
_MAX_ROUNDS = 80
_MAX_REQUESTS = 3  # Meshes that an estimator may ask for.
_GAIN = 0.7  # An error must fall by this factor to count as progress.
_ABOVE_ROUNDING, _NEAR_ROUNDING = 4, 1e4  # An indicator over its rounding.
_UNRESOLVED = 1e-4  # An indicator over the solution's size.
_SMALLEST_SHARE, _SMALLEST_UNRESOLVED_SHARE, _LARGEST_SHARE = 1e-4, 0.03, 0.1
_ROUNDED_TAILS = 1e-9  # Tails below this that do not fall may be rounding.
_BLUNT_BELOW = 2e-11  # A relative error that is not worth many digits to sharpen.
_ROUGH = 0.1  # The accuracy of a solve that only finds the solution's size.
_SPARE_DIGITS = 8
_RETRY_DIGITS, _RETRY_WORK = 44, 0.1  # Added digits, and the most work, of a second attempt.
_TINY = float(np.finfo(float).tiny)
_NEAR_UNDERFLOW = 10 * _TINY


@dataclass(frozen=True, eq=False)
class Adapted[F: Approximation]:
    """A solution, and the reference solution that it was truncated from.

    Attributes:
        field: The solution.
        errors: Its error in each unknown, the rounding of its values included.
        reference: The richer solution.
        estimate: The error of that one.
        failure: Why the goal was missed; empty if it was met.
    """

    field: F
    errors: Floats
    reference: F
    estimate: ErrorEstimate[F]
    failure: str = ""


@np.errstate(over="ignore", invalid="ignore")
def adapt[F: Approximation](
    space: Discretisation[F],
    goal: Goal,
    earlier: F | None = None,
    estimator: Estimator[F] | None = None,
) -> Adapted[F]:
    """Solve to a goal, or as near to it as the limits on counted work allow.

    Args:
        space: The problem and its kind of mesh.
        goal: The tolerance and the precision.
        earlier: The solution of a similar problem, for Newton's method to start from.
        estimator: By default, the first that applies.

    Raises:
        SolverError: If no solution at all is found.
    """
    estimator = estimator or estimator_for(space)
    solved = _resolve(space, _first_function(space, goal, earlier), goal)
    best, sharp = _assess(space, estimator, solved, goal)
    latest, idle, requests = best, 0, 0
    for _ in range(_MAX_ROUNDS):
        w, estimate, allowed = latest.reference, latest.estimate, goal.allowed(latest.reference)
        excess = _excess(latest, goal)
        marked = _mark(estimate, allowed, w.sizes, space.aim / excess)
        at_rounding = idle > 1 and _is_at_rounding(estimate)
        if estimate.request is not None and requests < _MAX_REQUESTS:
            finer, requests = estimate.request, requests + 1
        elif _meets(latest, goal) and (
            sharp or ((idle > 1 or not marked.any()) and _is_blunt_by_rounding(latest))
        ):
            return _finished(latest, goal, "")
        else:
            finer = w if at_rounding else space.improve(w, marked, space.aim / excess)
        if finer is w:
            if (precise := _in_more_digits(space, w, goal, excess)) is None:
                return _finished(best, goal, _precision_advice(w, goal))
            finer, idle = precise, 0
        elif idle > space.patience or space.work(finer) > 1:
            break
        try:
            latest, sharp = _assess(space, estimator, _solve(space, finer, goal), goal)
        except SolverError as error:
            if best.estimate.guarantee == "estimate" and not best.estimate.obstacle:
                raise  # An estimate from a coarser mesh is refuted by this; a bound stands.
            return _finished(best, goal, f"on a finer mesh, {error}")
        idle = 0 if _excess(latest, goal) < _GAIN * _excess(best, goal) else idle + 1
        if _meets(latest, goal) or _excess(latest, goal) < _excess(best, goal):
            best = latest
    return _finished(best, goal, _limit_advice(space, latest))


def _first_function[F: Approximation](space: Discretisation[F], goal: Goal, earlier: F | None) -> F:
    """The first mesh, with the start for Newton's method on it."""
    start, relative = None if space.linear else first_solution(space, earlier), goal.tol
    if goal.atol:
        rough = start or _solve(space, space.first_mesh(None, _ROUGH, DOUBLES), goal).w
        relative += goal.atol / (rough.sizes.max() or 1.0)
    accuracy = max(relative * space.headroom, 10.0 ** -(goal.digits or limits.MAX_DIGITS))
    arithmetic = arithmetic_for(goal.digits)
    if goal.digits is None and relative < DOUBLE_TOLERANCE:
        arithmetic = Balls(min(math.ceil(-math.log10(accuracy)) + 6, limits.MAX_DIGITS))
    return space.first_mesh(start, accuracy, arithmetic)


def _solve[F: Approximation](space: Discretisation[F], start: F, goal: Goal) -> Solved[F]:
    """Solve on a mesh; in more digits, if rounding in the residual may make it look singular."""
    try:
        return solve_on_mesh(space, start)
    except SingularError:
        digits = min((start.arithmetic.digits or 16) + _RETRY_DIGITS, limits.MAX_DIGITS)
        precise = None if goal.digits else space.in_precision(start, Balls(digits))
        if precise is None or not space.linear or space.work(precise) > _RETRY_WORK:
            raise
    # The first correction is off by its rounded residual, amplified, so it is not put to the test.
    system = space.system(precise)
    with DOUBLES.active(), system.arithmetic.active():
        u = system.coefficients(precise)
        u = u - system.arithmetic.array(system.linearise(u).solve(system.residual(u)))
    return solve_on_mesh(space, system.function(u))


def _resolve[F: Approximation](space: Discretisation[F], w: F, goal: Goal) -> Solved[F]:
    """Refine by the tails alone while they show that an estimate would be wasted."""
    solved, before = _solve(space, w, goal), math.inf
    for _ in range(_MAX_ROUNDS if space.estimate_below < math.inf else 0):
        w, tails = solved.w, space.tails(solved.w)
        tolerance = float((goal.allowed(w) / np.maximum(w.sizes, _TINY)).min())
        limit, largest = space.estimate_below * min(tolerance, space.loosest), tails.max()
        if largest <= limit or _GAIN * before < largest < _ROUNDED_TAILS:
            break
        # While much is unresolved, its pollution would mark parts that need nothing.
        finer = space.refine(w, tails > max(limit, _SMALLEST_SHARE * largest))
        if finer is w or space.work(finer) > 1:
            break
        try:
            solved, before = solve_on_mesh(space, finer), largest
        except SolverError:
            break  # The estimate of the last solution says how good it is.
    return solved


def _assess[F: Approximation](
    space: Discretisation[F], estimator: Estimator[F], solved: Solved[F], goal: Goal
) -> tuple[Adapted[F], bool]:
    """Estimate and truncate; and whether the error is then close to the truth."""
    w, allowed = solved.w, goal.allowed(solved.w)
    estimate = estimator.estimate(solved, allowed)
    to_doubles = goal.digits is None and bool((allowed >= DOUBLE_TOLERANCE * w.sizes).all())
    field, errors, sharp = space.truncate(w, estimate.errors, allowed, to_doubles=to_doubles)
    return Adapted(field, errors, w, estimate), sharp


def _mark[F: Approximation](
    estimate: ErrorEstimate[F], allowed: Floats, sizes: Floats, gain: float
) -> Marks:
    """The maximum strategy: indicators above rounding, and above `gain` times the largest."""
    above_rounding = estimate.indicators > _ABOVE_ROUNDING * estimate.rounding
    units = np.maximum(allowed, _TINY)[:, None]
    shares = np.where(above_rounding, estimate.indicators / units, 0.0).max(axis=0)
    # An unresolved layer spoils all parts a little, so the far smaller shares wait their turn.
    unresolved = (estimate.indicators.max(axis=1) > _UNRESOLVED * sizes).any()
    smallest = _SMALLEST_UNRESOLVED_SHARE if unresolved else _SMALLEST_SHARE
    return (shares > np.clip(gain, smallest, _LARGEST_SHARE) * shares.max()) & (shares > 0)


def _meets[F: Approximation](adapted: Adapted[F], goal: Goal) -> bool:
    return bool((adapted.errors <= goal.allowed(adapted.reference)).all())


def _excess[F: Approximation](adapted: Adapted[F], goal: Goal) -> float:
    """The error of the reference solution over the allowed error."""
    allowed = np.maximum(goal.allowed(adapted.reference), _TINY)
    return max(float((adapted.estimate.errors / allowed).max()), _TINY)


def _is_at_rounding[F: Approximation](estimate: ErrorEstimate[F]) -> bool:
    largest, rounding = estimate.indicators.max(axis=1), estimate.rounding.max(axis=1)
    return bool((largest <= _NEAR_ROUNDING * rounding).all())


def _is_blunt_by_rounding[F: Approximation](adapted: Adapted[F]) -> bool:
    w = adapted.reference
    return bool(w.arithmetic.digits or adapted.errors.max() <= _BLUNT_BELOW * w.sizes.max())


def _in_more_digits[F: Approximation](
    space: Discretisation[F], w: F, goal: Goal, excess: float
) -> F | None:
    """The function with the digits that are missing, unless more cannot be had or cannot help."""
    digits = w.arithmetic.digits or 16
    hopeless = min(60 - 2 * math.log10(goal.tol or 1e-30), limits.MAX_DIGITS - 1)
    if goal.digits is not None or digits > hopeless:
        return None
    missing = math.ceil(math.log10(min(max(excess, 1.0), 1e30)))
    return space.in_precision(w, Balls(min(digits + missing + _SPARE_DIGITS, limits.MAX_DIGITS)))


def _precision_advice(w: Approximation, goal: Goal) -> str:
    if goal.allowed(w).min() < _NEAR_UNDERFLOW:
        return "errors below about 1e-307 cannot be held; choose smaller units for the unknowns"
    if goal.digits is not None:
        return f"rounding in {goal.digits} digits is above the tolerance; raise or drop --digits"
    if w.arithmetic is DOUBLES:
        return "rounding in double precision allows no better; loosen the tolerance"
    return f"{w.arithmetic.digits} digits do not reduce the error; loosen the tolerance"


def _limit_advice[F: Approximation](space: Discretisation[F], last: Adapted[F]) -> str:
    place = space.place_of(last.reference, int(np.argmax(last.estimate.indicators.max(axis=0))))
    return (
        f"refinement stopped at its limit, with {space.cells(last.reference)} cells"
        + (f" and the largest residual near {place}" if place else "")
        + "; the solution may be singular, or the problem ill-conditioned; loosen the tolerance"
    )


def _finished[F: Approximation](best: Adapted[F], goal: Goal, advice: str) -> Adapted[F]:
    failure = best.estimate.obstacle or ("" if _meets(best, goal) else advice)
    return replace(best, failure=failure) if failure else best
