"""Adapt the mesh and the precision until a solution with a sharp error meets the tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from layerfem import limits
from layerfem.adaptivity.outcome import DOUBLE_TOLERANCE, Goal, Outcome, cut_off
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import State
from layerfem.errors import SolverError
from layerfem.estimators.assessment import ErrorEstimate, assess
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, Balls, arithmetic_for
from layerfem.fem.interval import placement
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import Scheme
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.start import state_in
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.solvers.continuation import first_solution
from layerfem.solvers.newton import newton
from layergrid import Grid

_SCHEME = Scheme(careful=False)
_DEGREES = ((9.5, 12), (13.5, 16), (19, 20), (28, 28), (50, 40), (math.inf, limits.MAX_DEGREE))
"""The companion's degree, by the digits wanted of it. Few, because each is compiled once."""

_HEADROOM = 1e-4
_BLUNT_BELOW = 2e-11
_MAX_ROUNDS = 80
_MAX_DOUBTFUL = 300
_MAX_WORK = {True: 4e7, False: 3e6}
"""In doubles and in balls: cells times unknowns times degree^2, to end a hopeless solve."""


type Assessor = Callable[[Field, Linearisation, Array], ErrorEstimate]


@np.errstate(over="ignore", invalid="ignore")
def adapt(
    equations: Equations, goal: Goal, earlier: Field | None = None, assessor: Assessor = assess
) -> Outcome:
    """Solve to a goal, or as near to it as the limits allow.

    Args:
        equations: The problem.
        goal: The tolerance and the precision.
        earlier: The solution of a similar problem, for Newton's method to start from.
        assessor: What bounds the companion's error; it has the signature of `assess`.

    Raises:
        SolverError: If no solution at all is found.
    """
    w = _first_field(equations, goal, earlier)
    best: Outcome | None = None
    idle = doubts = 0
    for _ in range(_MAX_ROUNDS):
        try:
            w, jacobian = _solve(equations, w)
            allowed = goal.allowed(w)
            assessment = assessor(w, jacobian, allowed * _HEADROOM * 10)
        except SolverError as error:
            # An estimate from a coarser mesh is refuted by this; a bound stands.
            if best is None or best.assessment.guarantee == "estimate":
                raise
            return _finished(best, goal, f"on a finer mesh, {error}")
        outcome, sharp = cut_off(w, assessment, goal)
        gained = best is None or _excess(outcome, goal) < 0.7 * _excess(best, goal)
        idle = 0 if gained else idle + 1
        met = bool((outcome.errors <= allowed).all())
        if met or best is None or _excess(outcome, goal) < _excess(best, goal):
            best = outcome
        marked = _marked(assessment, allowed, w.sizes)
        if met and assessment.doubtful is not None and doubts < 3 and w.grid.cells < _MAX_DOUBTFUL:
            marked, doubts = assessment.doubtful, doubts + 1
        elif met and (sharp or ((idle > 1 or not marked.any()) and _as_sharp_as_it_gets(outcome))):
            return outcome
        grid = placement.refine(w.grid, marked, equations.breakpoints.singular)
        resolved = assessment.indicators.max(axis=1) <= 1e4 * assessment.rounding.max(axis=1)
        if grid.cells == w.grid.cells or (idle > 1 and resolved.all()):
            if (arithmetic := _more_digits(w.arithmetic, goal, _excess(outcome, goal))) is None:
                return _finished(best, goal, _precision_advice(w, goal))
            w, idle = _carried(w.converted(arithmetic), w.grid, equations), 0
        elif idle > 12 or grid.cells > _most_cells(w):
            break
        else:
            w = _carried(w, grid, equations)
    assert best is not None
    place = w.grid.nodes[np.argmax(assessment.indicators.max(axis=0))]
    return _finished(
        best,
        goal,
        f"refinement stopped at {w.grid.cells} cells, with the largest residual near x ="
        f" {place:.6g}; the solution may be singular there, or the problem ill-conditioned; loosen"
        " the tolerance",
    )


def _most_cells(w: Field) -> float:
    work = _MAX_WORK[w.arithmetic is DOUBLES] / (len(w.coefficients) * w.degree**2)
    return min(work, placement.MAX_ADAPTIVE_CELLS)


def _first_field(equations: Equations, goal: Goal, earlier: Field | None) -> Field:
    """The first mesh, with the start for Newton's method on it."""
    relative = goal.tol or min(goal.atol, 1e-8)
    floor = 10.0 ** -(goal.digits or limits.MAX_DIGITS)
    accuracy = min(max(relative * _HEADROOM, floor), 1e-8)
    degree = next(degree for digits, degree in _DEGREES if -math.log10(accuracy) <= digits)
    arithmetic = arithmetic_for(goal.digits)
    if goal.digits is None and relative < DOUBLE_TOLERANCE:
        arithmetic = Balls(min(math.ceil(-math.log10(accuracy)) + 6, limits.MAX_DIGITS))
    if equations.compiled.linear:
        start, grid = None, placement.coarse_grid(equations)
        state: State = lambda _: equations.typical_state  # noqa: E731
    else:
        start = first_solution(equations, earlier)
        grid, state = start.grid, state_in(start)
    grid = placement.with_layers(equations, grid, state, degree, accuracy)
    grid = placement.with_waves(equations, grid, state, degree, accuracy)
    grid = placement.with_features(equations, grid, accuracy)
    if start is None:
        return Field(grid, arithmetic.zeros((equations.size, grid.cells, degree + 1)), arithmetic)
    return start.on(grid, degree).converted(arithmetic)


def _solve(equations: Equations, w: Field) -> tuple[Field, Linearisation]:
    system = GalerkinSystem(
        equations, Cells(w.grid, w.arithmetic, equations.breakpoints), w.degree, _SCHEME
    )
    try:
        iterate = newton(system, w.coefficients)
    except SolverError:
        if equations.compiled.linear:
            where = system.cells.doubles.coordinate(_SCHEME.tables(w.degree, DOUBLES)[0])
            equations.checked_coefficients(where, equations.typical_state)
        raise
    jacobian = iterate.jacobian if equations.compiled.linear else Linearisation(system, iterate.u)
    return Field(w.grid, w.arithmetic.midpoints(iterate.u), w.arithmetic), jacobian


def _carried(w: Field, grid: Grid, equations: Equations) -> Field:
    """The start on the next mesh. Interpolation costs more than the solve that it would save."""
    if equations.compiled.linear and grid is not w.grid:
        return Field(
            grid, w.arithmetic.zeros((equations.size, grid.cells, w.degree + 1)), w.arithmetic
        )
    return w if grid is w.grid else w.converted(DOUBLES).on(grid).converted(w.arithmetic)


def _as_sharp_as_it_gets(outcome: Outcome) -> bool:
    """Whether a blunt error is too near to rounding for more digits to be worth their time."""
    w = outcome.companion
    return w.arithmetic is not DOUBLES or outcome.errors.max() <= _BLUNT_BELOW * w.sizes.max()


def _excess(outcome: Outcome, goal: Goal) -> float:
    """The companion's error over the allowed error."""
    return float(
        (outcome.assessment.errors / np.maximum(goal.allowed(outcome.companion), 1e-300)).max()
    )


def _marked(assessment: ErrorEstimate, allowed: Array, sizes: Array) -> Array:
    """The cells whose residual is above rounding and matters for the goal."""
    units = np.maximum(allowed, 1e-300)[:, None]
    above_rounding = assessment.indicators > 4 * assessment.rounding
    shares = np.where(above_rounding, assessment.indicators / units, 0.0).max(axis=0)
    excess = (assessment.errors[:, None] / units).max()
    # An unresolved layer spoils all cells a little, so the far smaller shares wait their turn.
    unresolved = (assessment.indicators.max(axis=1) > 1e-4 * sizes).any()
    least = np.clip(10 * _HEADROOM / max(excess, 1e-300), 0.03 if unresolved else 1e-4, 0.1)
    return (shares > least * shares.max()) & (shares > 0)


def _more_digits(arithmetic: Arithmetic, goal: Goal, excess: float) -> Arithmetic | None:
    if goal.digits is not None or (arithmetic.digits or 0) >= limits.MAX_DIGITS:
        return None
    missing = math.ceil(math.log10(min(max(excess, 1.0), 1e30)))
    if arithmetic.digits and arithmetic.digits > 60 - 2 * math.log10(goal.tol or 1e-30):
        return None
    return Balls(min((arithmetic.digits or 16) + missing + 8, limits.MAX_DIGITS))


def _precision_advice(w: Field, goal: Goal) -> str:
    if goal.digits is not None:
        return f"rounding in {goal.digits} digits is above the tolerance; raise or drop --digits"
    return f"{w.arithmetic.digits} digits do not reduce the error; loosen the tolerance"


def _finished(best: Outcome, goal: Goal, shortfall: str) -> Outcome:
    met = (best.errors <= goal.allowed(best.companion)).all()
    return best if met else replace(best, shortfall=shortfall)
