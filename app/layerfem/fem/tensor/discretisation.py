"""The Galerkin method of high degree on graded tensor meshes, for reaction-diffusion."""

import math
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import cast, override

import numpy as np

from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import Arithmetic
from layerfem.fem.interval.branches import moved_grid
from layerfem.fem.protocols import DiscreteSystem, Discretisation, Jacobian, Marks
from layerfem.fem.stability import obeys_maximum_principle
from layerfem.fem.tensor.axis import Axis, to_legendre
from layerfem.fem.tensor.distance import distance
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals
from layerfem.fem.tensor.galerkin import NodalSystem, Scheme, interpolate
from layerfem.fem.tensor.inverse import Work
from layerfem.fem.tensor.layers import first_grids, layer_widths, survey
from layerfem.fem.tensor.scan import Scanned, scan_data
from layerfem.fem.tensor.singularities import check_poles, jump_in_values
from layerfem.fem.tensor.spectra import spectra
from layerfem.fem.tensor.system import TensorSystem, tensor_rule
from layerfem.mesh.refinement import cut, touches_anchor
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Grid, Indices

MAX_DOFS = 800_000
MAX_WORK = 1e8
"""Products with the operator, times its size, in all the solves for one answer."""

REFERENCE_SHARE = 0.5
"""Of the tolerance, for the reference solution; the rest allows a lower degree."""

# Heuristics. They steer the search, and no error bound depends on them.
_MAX_AXIS_DOFS = 2500
_LOW_DEGREE, _FIRST_DEGREE, _JUMP_DEGREE, _HIGH_DEGREE, _MAX_DEGREE = 4, 6, 7, 15, 18
_WAVE_DEGREE, _MANY_PARTS = 12, 12
_GAIN_PER_DEGREE = 3.3
_SMALLEST_GAIN_BY_DEGREE = 1e-3
_GAIN_PER_CORNER_CUT = 20  # Of the tail of r^2 log r.
_BLIND_CUTS, _MOST_CUTS = 3, 7  # In one round: towards any anchor, and into a singular corner.
_CORNER_WEIGHT = 30  # In a singular corner, the residual is far larger than the tail suggests.
_SLOW_DECAY = 0.01  # The last modes over those of half the degree.
_NOISE = 4e-15
_NEGATIVE = 2e-3  # Of the solution's size: more than a rough mesh explains.
_SETTLED = 1e-4  # Where no tolerance can be met: the tails, and the cells over the layers.
_TRANSFER_ROUNDS = 8


class TensorGalerkin(Discretisation[Field]):
    """The parts of a mesh are its columns, and then its rows.

    Args:
        equation: The problem.
        scheme: What assembles and solves. Adapting needs the default, fast diagonalisation.
        to_rounding: Whether linear solves go past `accuracy`, as a sharp bound needs.
    """

    accuracy = 1e-12
    resolved = 1e-3
    headroom, aim, estimate_below = REFERENCE_SHARE, 0.4 * REFERENCE_SHARE, REFERENCE_SHARE / 50
    loosest, finest = 2e-4, 4e-11
    patience = 2

    def __init__(
        self, equation: Equation, scheme: Scheme | None = None, *, to_rounding: bool = True
    ) -> None:
        self.equation, self.problem, self.linear = equation, equation.problem, equation.linear
        self.scheme = scheme or Scheme()
        self._work, self._direct = Work(), True
        self._floor = 0.0 if to_rounding else self.accuracy
        self._wanted_tail = math.inf
        self._system: NodalSystem | None = None
        self._near: Field | None = None
        check_poles(equation, equation.outline)

    @cached_property
    def scanned(self) -> Scanned:
        """The first grids, refined for the data."""
        return scan_data(self.equation, first_grids(self.equation, self._near))

    @cached_property
    def obstacle(self) -> str:
        """What in the data keeps every mesh from meeting a tolerance."""
        return jump_in_values(self.equation) or self.scanned.unresolved

    @override
    def starts(self) -> Iterator[Field]:
        equation, grids = self.equation, first_grids(self.equation)
        values = equation.start(*(Axis(grid, _FIRST_DEGREE).nodes for grid in grids))
        # At a round value, a term such as u^3 or log(u) may have no slope or no value.
        for shift in (0, 0.5, -0.5) if equation.terms.guess is None else (0,):
            yield Quadrilaterals(grids, _FIRST_DEGREE, values + shift)

    @override
    def transfer(self, earlier: Field) -> Field:
        return self.with_layers(interpolate(earlier, earlier.grids, earlier.degree), 1.0)

    @override
    def onto(self, w: Field, other: Field) -> Field:
        same = all(map(operator.is_, w.grids, other.grids)) and w.degree == other.degree
        return w if same else interpolate(w, other.grids, other.degree)

    @override
    def adopt(self, w: Field, source: Discretisation[Field]) -> Field:
        old, new = cast(TensorGalerkin, source).equation.breakpoints, self.equation.breakpoints
        x, y = (
            moved_grid(g, a.places, b.places) for g, a, b in zip(w.grids, old, new, strict=True)
        )
        return Quadrilaterals((x, y), w.degree, w.values)

    @override
    def of_problem(self, problem: Problem) -> "TensorGalerkin":
        return TensorGalerkin(Equation(problem), self.scheme)

    @override
    def is_stable(self, w: Field, system: DiscreteSystem[Field], jacobian: Jacobian) -> bool | None:
        return self.is_monotone() or obeys_maximum_principle(w, system, jacobian)

    @override
    def loses_sign(self, before: Field, after: Field) -> bool:
        """By Hopf's lemma, if zero meets the equation and the conditions at the lowest node."""
        least, equation = -_NEGATIVE * after.scale, self.equation
        if not after.values.min() < least <= before.values.min():
            return False
        terms = [equation.evaluate(equation.terms.lower.value, *equation.probes)]
        for side in equation.sides:
            if after.values[side.index].min() == after.values.min():
                terms.append(
                    equation.on_side(side.term.value, side, equation.probes[1 - side.axis])
                )
        return not any(term.any() for term in terms)

    @override
    def stiffness(self, w: Field) -> float:
        """(|dg/du| + |g|/|w|) length^2/d, in the stiffer direction."""
        equation, (x, y) = self.equation, (Axis(grid, w.degree).nodes for grid in w.grids)
        g = np.abs(equation.evaluate(equation.terms.lower.value, x, y, w.values))
        rate = survey(equation, w).most + g.max(where=np.isfinite(g), initial=0) / (w.scale or 1)
        return float(rate * max(np.square(equation.lengths) / equation.diffusion))

    @override
    def with_layers(self, w: Field, homotopy: float) -> Field:
        fitted: Field = interpolate(w, first_grids(self.equation, w, homotopy), _FIRST_DEGREE)
        for _ in range(_TRANSFER_ROUNDS):
            if (finer := self.refine(fitted, self.tails(fitted) > self.resolved)) is fitted:
                break
            fitted = interpolate(w, finer.grids, _FIRST_DEGREE)
        return fitted

    @override
    def first_mesh(self, start: Field | None, accuracy: float, arithmetic: Arithmetic) -> Field:
        self._near = start
        self._wanted_tail = self.estimate_below * min(accuracy / self.headroom, self.loosest)
        grids = self.scanned.grids
        if _affordable_degree(grids) < 2:
            raise SolverError(
                f"the data needs {grids[0].cells} x {grids[1].cells} cells before any error can be"
                " measured, which is past the limit; give a mesh and --estimator none"
            )
        degree = round(3.5 - math.log10(max(accuracy, 1e-15)))
        if self.scanned.curved or self.obstacle:
            degree = _LOW_DEGREE if self.scanned.doubt else _JUMP_DEGREE
        degree = min(max(degree, _LOW_DEGREE), _HIGH_DEGREE, _affordable_degree(grids))
        if start is None:
            return interpolate(None, grids, degree)
        w: Field = interpolate(start, grids, degree)
        for _ in range(_TRANSFER_ROUNDS):
            if (finer := self.refine(w, self.tails(w) > 10 * self.resolved)) is w:
                break
            w = interpolate(start, finer.grids, degree)
        return w

    @override
    def system(self, w: Field, homotopy: float = 1.0) -> NodalSystem:
        self.close()
        equation, scheme = self.equation, self.scheme
        if scheme.backend == "tensor":
            rule = tensor_rule(w.grids, w.degree)
            self._work.begin(w.dofs)
            return TensorSystem(
                equation, rule, homotopy, self._work, direct=self._direct, floor=self._floor
            )
        from layerfem.fem.tensor.assembled import AssembledSystem
        from layerfem.fem.tensor.mixed import MixedSystem

        if scheme.method == "mixed":
            self._system = MixedSystem(equation, w.grids, scheme.comm)
        else:
            self._system = AssembledSystem(equation, w.grids, w.degree, scheme)
        return self._system

    def close(self) -> None:
        """Free the last system's PETSc objects. All ranks must call this together."""
        if self._system is not None:
            self._system.destroy()

    @override
    def tails(self, w: Field) -> Floats:
        tails = np.concatenate([self._along(w, axis)[0] for axis in (0, 1)]) / (w.scale or 1)
        return np.where(tails > (_SETTLED if self._is_obstructed else _NOISE), tails, 0.0)

    @override
    def refine(self, w: Field, marked: Marks) -> Field:
        """Cut the marked rows and columns; if they are too many, those with the largest tails."""
        if w.degree < _WAVE_DEGREE and marked.sum() > max(_MANY_PARTS, 0.9 * len(marked)):
            return self._refined(w, marked, w.degree + 2)  # Waves, which a high degree suits.
        return self._refined(w, marked, w.degree)

    @override
    def improve(self, w: Field, marked: Marks, gain: float) -> Field:
        """For the last digit or two, a higher degree is cheaper than cutting half of the cells."""
        degree = w.degree + math.ceil(-math.log(min(gain, 0.3)) / math.log(_GAIN_PER_DEGREE))
        smooth = gain > _SMALLEST_GAIN_BY_DEGREE and marked.any() and not self.scanned.curved
        if not smooth or degree > min(_MAX_DEGREE, _affordable_degree(w.grids) - 1):
            return self.refine(w, marked)
        corners = [self._along(w, axis)[1] & touches_anchor(w.grids[axis]) for axis in (0, 1)]
        return self._refined(w, marked & np.concatenate(corners), degree)

    @override
    def enrich(self, w: Field) -> Field:
        return interpolate(w, w.grids, w.degree + 2)

    @override
    def distance(self, first: Field, second: Field) -> Floats:
        return np.array([distance(first, second, self.scheme.comm)])

    @override
    def cells(self, w: Field) -> int:
        return w.cell_count

    @override
    def work(self, w: Field) -> float:
        size = w.degree / max(_affordable_degree(w.grids), 0.5)
        return max(size, self._work.foreseen(w.dofs) / MAX_WORK)

    @override
    def remedy(self, w: Field) -> Field | None:
        """Iterate: eigenvectors lose their accuracy once the cells' widths span twenty decades."""
        if not (self.linear and self._direct and self.scheme.backend == "tensor"):
            return None
        self._direct = False
        return w

    @override
    def is_monotone(self) -> bool:
        return self.equation.is_monotone()

    @override
    def truncate(
        self, w: Field, errors: Floats, allowed: Floats, *, to_doubles: bool
    ) -> tuple[Field, Floats, bool]:
        """The interpolant of the lowest degree that is allowed, whose error is mostly known."""
        errors = errors + self.rounding(w)
        if (errors > REFERENCE_SHARE * allowed).any():
            return w, errors, False
        by_order = spectra(w, 0).max(axis=0) + spectra(w, 1).max(axis=0)
        dropped = np.cumsum(by_order[::-1])[::-1]
        for degree in np.flatnonzero(dropped[2:] <= allowed - errors) + 1:
            field = interpolate(w, w.grids, int(degree))
            if (total := errors + distance(field, w)) <= allowed:
                return field, total, True
        return w, errors, True

    def _along(self, w: Field, axis: int) -> tuple[Floats, Marks]:
        """For each cell of an axis, its weighted tail, and whether that decays slowly."""
        grid, modes, half = w.grids[axis], spectra(w, axis), w.degree // 2
        tails, middle = modes[:, -2:].max(axis=1), modes[:, half : half + 2].max(axis=1)
        slow = tails > np.maximum(_SLOW_DECAY * middle, _NOISE * w.scale)
        thinnest = np.maximum(self._thinnest[axis], 1e-12 * np.abs(grid.offsets[1:]))
        weights = np.where(slow & touches_anchor(grid), _CORNER_WEIGHT, 1)
        return tails * (grid.widths > thinnest) * weights, slow

    @property
    def _is_obstructed(self) -> bool:
        """Not during continuation: the scan must wait for the layers that it finds."""
        return "scanned" in vars(self) and bool(self.obstacle)

    @cached_property
    def _thinnest(self) -> list[float]:
        """Next to a jump in the boundary values, cutting would never end."""
        if not jump_in_values(self.equation):
            return [1e-280, 1e-280]
        return [_SETTLED * layer_widths(self.equation, axis)[0] for axis in (0, 1)]

    def _at_singular_corners(self, w: Field) -> Marks:
        """The outermost columns and rows, if their tails peak at a corner of the rectangle."""
        k, found = w.degree, []
        for values, grid in zip((w.values, w.values.T), w.grids, strict=True):
            ends = np.abs(to_legendre(k)[-2:] @ [values[: k + 1], values[: -k - 2 : -1]]).max(
                axis=1
            )
            found.append(np.zeros(grid.cells, dtype=bool))
            found[-1][[0, -1]] = ends[:, k:-k].max(axis=1, initial=0) < ends.max(axis=1) / 10
        return np.concatenate(found)

    def _refined(self, w: Field, marked: Marks, degree: int) -> Field:
        (x_tails, x_slow), (y_tails, y_slow) = self._along(w, 0), self._along(w, 1)
        tails, slow = np.append(x_tails, y_tails), np.append(x_slow, y_slow)
        marked, grids, columns = marked & (tails > 0), w.grids, w.grids[0].cells
        level = tails.max(where=~marked, initial=0) or tails.min(where=marked, initial=np.inf) / 2
        foreseen = _corner_cuts(tails / (self._wanted_tail * w.scale or math.inf))
        foreseen *= slow & self._at_singular_corners(w) & (not self._is_obstructed)
        while marked.any():
            cuts = np.maximum(_corner_cuts(tails / level).clip(1, _BLIND_CUTS) * slow, foreseen)
            x, y = (
                _cut(grid, np.flatnonzero(marked[own]), cuts[own][marked[own]])
                for grid, own in zip(w.grids, np.s_[:columns, columns:], strict=True)
            )
            grids = x, y
            if _affordable_degree(grids) >= degree:
                break
            level, foreseen = 2 * level, 0 * foreseen
            marked = marked & (tails > level)
        return w if grids is w.grids and degree == w.degree else interpolate(w, grids, degree)


def _corner_cuts(excess: Floats) -> Indices:
    """How often a cell is cut towards a singular corner, for its tail to fall by a factor."""
    cuts = np.ceil(np.log(np.maximum(excess, 1)) / math.log(_GAIN_PER_CORNER_CUT))
    return np.asarray(np.fmin(cuts, _MOST_CUTS), dtype=np.intp)


def _cut(grid: Grid, cells: Indices, cuts: Indices) -> Grid:
    """For each cut beyond the blind ones, one of the outer new cells is halved too."""
    finer, outer = cut(grid, cells, cuts), []
    for end in 0, 1:
        for count in cuts[cells == end * (grid.cells - 1)]:
            own = np.arange(_BLIND_CUTS + 1, count + 1)
            outer += (finer.cells - 1 - own if end else own).tolist()
    return cut(finer, np.unique(outer)) if outer else finer


def _affordable_degree(grids: Grids) -> int:
    x, y = (grid.cells for grid in grids)
    return min(math.isqrt(MAX_DOFS // (x * y)), _MAX_AXIS_DOFS // max(x, y))
