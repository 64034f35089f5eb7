"""A solution of high degree on a mesh adapted to it, against which every error is measured."""

import itertools
import math
import time
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from layerfem.errors import SolverError
from layerfem.estimators.heat_kernel import REACH, Bound, Residual
from layerfem.fem.tensor.axis import to_legendre
from layerfem.fem.tensor.budget import OutOfTimeError, within
from layerfem.fem.tensor.distance import distance
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals
from layerfem.fem.tensor.galerkin import Scheme, solve_tensor
from layerfem.fem.tensor.layers import first_grids, layer_widths, survey
from layerfem.fem.tensor.peaks import find_peaks, is_tame
from layerfem.fem.tensor.scan import scan_data
from layerfem.fem.tensor.singularities import jump_in_values
from layerfem.mesh.refinement import cut, touches_anchor
from layergrid.grid import Floats, Grid

MAX_DOFS = 800_000
MAX_SECONDS = 20
_MAX_AXIS_DOFS = 2500
_MAX_ROUNDS = 40
_MAX_DEGREE = 18
_NOISE = 4e-15
_CORNER_WEIGHT = 30
_ESTIMATE_FLOOR = 3e-14
_ROUNDING = "rounding in double precision allows no better"
_ENDLESS = "the refinement does not settle"
_TOO_LARGE = f"a finer mesh would pass the limit of {MAX_DOFS} unknowns"
_TOO_SLOW = f"a finer mesh would pass the limit of {MAX_SECONDS} s of processor time"
_NO_TIME = (
    f"no solution with a known error was found within {MAX_SECONDS} s of processor time; loosen the"
    " tolerance, or give a mesh and --estimator none"
)

type _Marks = tuple[Floats, NDArray[np.bool_]]


@dataclass(frozen=True)
class Companion:
    """A rich solution and its error.

    Attributes:
        field: The solution.
        error: A bound on its maximum error, unless there is a `doubt`.
        doubt: Why `error` is only an estimate.
        obstacle: Why `error` is not as small as was asked.
        hopeless: Whether the obstacle lies in the problem, so that no mesh can overcome it.
        seconds: The processor time of its search, and of those that it started from.
    """

    field: Quadrilaterals
    error: float
    doubt: str = ""
    obstacle: str = ""
    hopeless: bool = False
    seconds: float = 0.0


def find_companion(
    equation: Equation, tol: float, atol: float, start: Companion | None = None
) -> Companion:
    """Refine until the error is at most atol + tol max|u|, or nothing more can be gained.

    Raises:
        SolverError: If no mesh can be solved on, or the solution passes a pole in u.
    """
    began = time.thread_time() - (start.seconds if start else 0)
    search = _Search(equation, tol, atol, start.field if start else None, began + MAX_SECONDS)
    found, scanned = search.run(), search.scanned
    peaks = find_peaks(equation, found.field)
    while peaks.finer:
        if found.obstacle or not search.move_to(peaks.finer):
            break
        try:
            found = search.run()
        except SolverError:
            break
        peaks = find_peaks(equation, found.field)
    if peaks.hidden == math.inf:
        raise SolverError(f"{peaks.reason}; remove the pole, or widen the peak")
    error = found.error + scanned.rounding + scanned.hidden + peaks.hidden
    found = replace(found, error=error, seconds=time.thread_time() - began)
    if scanned.rounding > search.target / 10:
        lost = "terms of the data cancel, so that doubles lose them; rewrite the formula"
        found = replace(found, doubt=found.doubt or lost, obstacle=found.obstacle or _ROUNDING)
    if fault := search.jump or scanned.unresolved or peaks.reason:
        return replace(found, obstacle=fault, hopeless=True)
    return found


class _Search:
    """Cuts the cells whose last Legendre coefficients are large. The residual says when to stop."""

    def __init__(
        self, equation: Equation, tol: float, atol: float, start: Field | None, deadline: float
    ) -> None:
        self.equation, self._tol, self._atol, self._deadline = equation, tol, atol, deadline
        self._pace = 0.0  # Seconds per unknown in the last solve.
        self.scanned = scan_data(equation, first_grids(equation))
        self.jump = jump_in_values(equation)
        self._grids = start.grids if start else self.scanned.grids
        if _affordable(self._grids) < 2:
            raise SolverError(
                f"the data needs {self._grids[0].cells} x {self._grids[1].cells} cells before any"
                " error can be measured, which is past the limit; give a mesh and --estimator none"
            )
        self._field = start or survey(equation).field
        wanted = max(tol, 1e-15)
        if atol:
            scale = (self._field or Scheme().solve(equation, self._grids, 2)).scale
            wanted += atol / scale if scale else 0
        rough = self.scanned.curved or self.scanned.unresolved
        degree = 4 if rough else 7 if self.jump else round(3.5 - math.log10(wanted))
        self._degree = min(max(degree, 4), 15, _affordable(self._grids))

    @property
    def target(self) -> float:
        """The error that is asked for, and that the check of a nonlinear term needs."""
        assert self._field is not None
        scale = self._field.scale
        return min(
            self._atol + self._tol * scale, (0.01 if self.equation.linear else REACH / 10) * scale
        )

    def move_to(self, grids: Grids) -> bool:
        """Go on from other grids, unless they are past the limits."""
        self._grids, self._degree = grids, min(self._degree, _affordable(grids))
        return self._degree >= 4 and time.thread_time() < self._deadline

    def run(self) -> Companion:
        best: Companion | None = None
        level, largest, stalls, full, slow = math.inf, math.inf, 0, False, False
        settled = self.jump or self.scanned.unresolved
        parts: list[Quadrilaterals] = []
        for number in itertools.count(1):
            try:
                self._field, *parts = self._solve(early=best is None and largest > 1e4 * level)
            except OutOfTimeError:
                if not parts:
                    raise SolverError(_NO_TIME) from None
                slow = True  # The last solution is judged as it is.
            except SolverError:
                if best is None and parts:
                    best = self._bounded(parts)
                if best is None:
                    raise
                obstacle = _ROUNDING  # A coarser mesh could be solved on.
                break
            assert isinstance(self._field, Quadrilaterals)
            marks = [self._marks(self._field, axis) for axis in (0, 1)]
            largest = max(tails.max() for tails, _ in marks)
            # The last correction shows the rounding, which data that cancels can make large.
            floor = max((1e-4 if settled else _NOISE) * self._field.scale, parts[1].scale / 20)
            level = max(min(level, self.target / 50), floor)
            obstacle = _TOO_LARGE if full else _ENDLESS if number == _MAX_ROUNDS else ""
            obstacle = _TOO_SLOW if slow else obstacle
            # Rounding can keep the tails above their level when no more is needed, or to be had.
            if best and largest > level and not (obstacle or best.doubt):
                latest = self._bounded(parts)
                if latest and latest.error <= self.target:
                    return latest
                if latest and latest.error > best.error:
                    level, stalls = largest, stalls + 1
            if largest <= level or obstacle:
                # The bound falls with the tails, and those cannot fall below rounding.
                hurried = obstacle or stalls or self.scanned.doubt or not floor
                room = 1 if hurried else max(1, largest / (10 * floor))
                current = self._judged(self._field, parts, room)
                if current.error <= self.target:
                    return current
                if best is not None and current.error > best.error / 1.5:
                    stalls += bool(largest <= 300 * floor or current.error > best.error)
                best = current if best is None or current.error < best.error else best
                if obstacle or largest <= floor or stalls > 1:
                    break
                gain = min(0.3, max(1e-4, 0.4 * self.target / current.error))
                level = max(floor, largest * gain)
                if gain > 1e-3 and self._raise_degree(gain):
                    marks = [_corners_only(*each) for each in zip(self._grids, marks, strict=True)]
            # While much is unresolved, its pollution would mark cells that need nothing.
            full = self._refine(marks, max(level, 1e-4 * largest))
        assert best is not None
        return replace(best, obstacle=obstacle or _ROUNDING)

    def _raise_degree(self, gain: float) -> bool:
        """For the last digit or two, a higher degree is cheaper than cutting half of the cells."""
        degree = self._degree + math.ceil(math.log(gain) / math.log(1 / 3.3))
        if self.scanned.curved or degree > min(_MAX_DEGREE, _affordable(self._grids) - 1):
            return False
        self._degree = degree
        return True

    def _solve(self, *, early: bool) -> list[Quadrilaterals]:
        """The solution, and two fields whose unrounded sum it is.

        If time is short and the mesh is `early` in its refinement, the degree gives way to it.
        """
        grids, began = self._grids, time.thread_time()
        cells, left = grids[0].cells * grids[1].cells, self._deadline - began
        # A factorisation cannot be interrupted, so one that would end too late is not begun.
        if self._pace * cells * self._degree**2 > left:
            self._degree = math.isqrt(int(max(left, 0) / (2 * self._pace * cells)))
            if not early or self._degree < 6:
                raise OutOfTimeError
        degree = self._degree
        with within(left if self._pace else MAX_SECONDS):
            values, rest = solve_tensor(self.equation, grids, degree, self._field, polish=True)
        self._pace = (time.thread_time() - began) / values.size
        return [Quadrilaterals(grids, degree, v) for v in (values + rest, values, rest)]

    def _bound(self, field: Quadrilaterals, parts: list[Quadrilaterals]) -> Bound:
        """The bound, with nonlinear terms checked as far from the field as they are tame."""
        for reach in REACH * field.scale, 30 * self.target, self.target:
            if is_tame(self.equation, field, reach):
                return Residual(self.equation, *parts, reach=reach).bound()
        misfit = Residual(self.equation, *parts).misfit()
        return Bound(math.inf, misfit, "a nonlinear term has a pole or a narrow peak near u")

    def _bounded(self, parts: list[Quadrilaterals]) -> Companion | None:
        """The last solution, if it has a bound."""
        assert isinstance(self._field, Quadrilaterals)
        value = math.inf if self.scanned.doubt else self._bound(self._field, parts).value
        return Companion(self._field, value) if value < math.inf else None

    def _judged(self, field: Quadrilaterals, parts: list[Quadrilaterals], room: float) -> Companion:
        """The bound; or an estimate, if the bound cannot fall by the factor that it would need."""
        bound = self._bound(field, parts)
        if bound.value > room * self.target:
            try:
                with within(MAX_SECONDS / 2):
                    guess = _estimate(self.equation, field, bound.misfit + 2 * parts[1].scale)
            except OutOfTimeError:
                if not bound.value < math.inf:
                    raise SolverError(_NO_TIME) from None
                guess = math.inf
            if guess < bound.value:
                loose = f"the residual bounds the error only by {bound.value:.2g}"
                return Companion(field, guess, self.scanned.doubt or bound.failure or loose)
        return Companion(field, bound.value, self.scanned.doubt)

    def _marks(self, field: Quadrilaterals, axis: int) -> _Marks:
        """For each cell of an axis, its weighted tail, and whether that decays slowly."""
        grid, spectra, half = field.grids[axis], spectrum(field, axis), field.degree // 2
        tails = spectra[:, -2:].max(axis=1)
        slow = tails > np.maximum(
            0.01 * spectra[:, half : half + 2].max(axis=1), _NOISE * field.scale
        )
        # Next to a jump in the boundary values, cutting would never end.
        least = 1e-4 * layer_widths(self.equation, axis)[0] if self.jump else 1e-280
        divisible = grid.widths > np.maximum(least, 1e-12 * np.abs(grid.offsets[1:]))
        # In a singular corner, the residual is far larger than the tail suggests.
        return tails * divisible * np.where(slow & touches_anchor(grid), _CORNER_WEIGHT, 1), slow

    def _refine(self, marks: list[_Marks], level: float) -> bool:
        """Cut the cells above a level. If they are too many, cut the worst and return True."""
        for doublings in itertools.count():
            least = level * 2**doublings
            x, y = (_refined(g, *m, least) for g, m in zip(self._grids, marks, strict=True))
            if _affordable((x, y)) >= self._degree:
                break
        self._grids = x, y
        return doublings > 0


def spectrum(field: Quadrilaterals, axis: int) -> Floats:
    """For each cell of an axis, the largest Legendre coefficient of each order along it."""
    k, values = field.degree, np.moveaxis(field.values, axis, 0)
    cells = np.lib.stride_tricks.sliding_window_view(values, k + 1, 0)[::k]
    return np.abs((cells - cells[..., :1]) @ to_legendre(k).T).max(axis=1)


def _estimate(equation: Equation, field: Quadrilaterals, noise: float) -> float:
    """The error by comparison with a lower degree. The factor covers algebraic convergence."""
    poorer = Scheme().solve(equation, field.grids, max(1, field.degree - 3), field)
    return 4 * distance(poorer, field) + 2 * noise + _ESTIMATE_FLOOR * field.scale


def _corners_only(grid: Grid, marks: _Marks) -> _Marks:
    """The marks that a higher degree does not serve."""
    tails, slow = marks
    return tails * (slow & touches_anchor(grid)), slow


def _refined(grid: Grid, tails: Floats, slow: NDArray[np.bool_], level: float) -> Grid:
    cells = np.flatnonzero(tails > level)
    # At a corner, the tail of r^2 log r falls by a factor 20 with each cut.
    levels = np.ceil(np.log(tails[cells] / level) / math.log(20)).clip(1, 3)
    return cut(grid, cells, (levels * slow[cells]).astype(np.intp))


def _affordable(grids: Grids) -> int:
    """The highest degree within the limits."""
    x, y = (grid.cells for grid in grids)
    return min(math.isqrt(MAX_DOFS // (x * y)), _MAX_AXIS_DOFS // max(x, y))
