"""Continuous piecewise polynomials on a grid, in any precision."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from itertools import batched
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.coefficients.diffusion import diffusion_of
from layerfem.coefficients.equations import state_of
from layerfem.expressions.arithmetic import (
    DOUBLES,
    Arithmetic,
    Array,
    arithmetic_for,
    to_ball,
    to_floats,
)
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import increments, interpolation_table, modes, table
from layerfem.fem.function import Order, grid_arrays, packed, require, saved_grid, unpacked
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.kernels import interpolated
from layerfem.limits import MAX_DEGREE, MAX_DIGITS
from layerfem.mesh.points import Point, decimal_points, locate, locate_exactly
from layerfem.problem.problem import Problem
from layerfem.ranks import Communicator
from layergrid.grid import Grid, Indices, Points

if TYPE_CHECKING:
    from dolfinx import fem

_SAMPLES_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Field:
    """The coefficients of the modes (see `basis`), indexed by unknown, cell and mode."""

    kind: ClassVar[str] = "interval"
    grid: Grid
    coefficients: Array
    arithmetic: Arithmetic = DOUBLES

    @classmethod
    def interpolate(
        cls,
        cells: Cells,
        degree: int,
        function: Callable[[Coordinate], Array],
        kind: str = "chebyshev",
    ) -> "Field":
        """The interpolant of a function that gives an array by unknown, cell and point."""
        points = table(degree, (kind, degree + 1), cells.arithmetic)
        values = function(cells.coordinate(points))
        with cells.arithmetic.active():
            values[:, :-1, -1] = values[:, 1:, 0]
            coefficients = cells.arithmetic.matmul(values - values[..., :1], points.interpolation)
            coefficients[..., :2] = values[..., [0, -1]]
            return cls(cells.grid, cells.arithmetic.midpoints(coefficients), cells.arithmetic)

    @property
    def degree(self) -> int:
        """The highest degree of any cell."""
        return self.coefficients.shape[-1] - 1

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return self.grid.cells

    @property
    def dofs(self) -> int:
        """The number of degrees of freedom."""
        return len(self.coefficients) * (self.grid.cells * self.degree + 1)

    @property
    def mesh_text(self) -> str:
        """The cells in words."""
        return "1 cell" if self.grid.cells == 1 else f"{self.grid.cells:,} cells"

    @cached_property
    def cells(self) -> Cells:
        """The grid in the field's arithmetic."""
        return Cells(self.grid, self.arithmetic)

    @cached_property
    def sizes(self) -> Array:
        """The largest absolute value of each unknown at some points: at most its norm."""
        points = table(self.degree, ("chebyshev", 2 * self.degree + 1))
        return np.abs(to_floats(self.coefficients) @ points.derivatives[0]).max(axis=(1, 2))

    def converted(self, arithmetic: Arithmetic) -> "Field":
        """The field in another arithmetic."""
        return Field(self.grid, arithmetic.array(self.coefficients), arithmetic)

    def with_degree(self, degree: int) -> "Field":
        """The field padded with zeros, or cut off so that its values at the nodes stay.

        From degree 3 on its slopes at the nodes stay too, and with them the fluxes at the ends.
        """
        coefficients = self.arithmetic.zeros((*self.coefficients.shape[:2], degree + 1))
        coefficients[..., : self.degree + 1] = self.coefficients[..., : degree + 1]
        if 3 <= degree < self.degree:
            with self.arithmetic.active():
                for kept in degree - 1, degree:
                    coefficients[..., kept] = self.coefficients[..., kept::2].sum(axis=-1)
                coefficients = self.arithmetic.midpoints(coefficients)
        return Field(self.grid, coefficients, self.arithmetic)

    def in_cells(self, cells: Array, t: Array, order: int = 0) -> Array:
        """A derivative in x at the fractions `t` of the numbered cells, by unknown first."""
        with self.arithmetic.active():
            coefficients = increments(self.coefficients) if order else self.coefficients
            terms = [
                coefficients[:, cells, k] * mode
                for k, mode in enumerate(modes(self.degree, t, order))
            ]
            total = sum(reversed(terms[:-1]), terms[-1])
            for _ in range(order):
                total = total / self.cells.widths[cells]
            return self.arithmetic.midpoints(total)

    def at(self, where: Points | Coordinate, order: int = 0, cells: Array | None = None) -> Array:
        """A derivative in x at anchored points, in the given cells or in those that hold them."""
        return self.in_cells(*self.place(where, cells), order)

    def place(self, where: Points | Coordinate, cells: Array | None = None) -> tuple[Array, Array]:
        """Those cells, and the fractions of the way through them."""
        index, offsets = np.broadcast_arrays(where.index, where.offsets)
        if cells is None:
            cells, _ = self.grid.locate(Points(where.anchors, index, to_floats(offsets)))
        cells = np.broadcast_to(cells, offsets.shape)
        with self.arithmetic.active():
            t = self.arithmetic.zeros(offsets.shape)
            pairs = index * len(self.grid.anchors) + self.grid.index[cells]
            for pair in set(pairs.ravel().tolist()):
                own, (theirs, mine) = pairs == pair, divmod(pair, len(self.grid.anchors))
                shift = self.grid.anchors[mine] - where.anchors[theirs]
                left = self.cells.offsets[cells[own]]
                if shift:
                    left = left + self.arithmetic.number(to_ball(shift))
                t[own] = (offsets[own] - left) / self.cells.widths[cells[own]]
            return cells, t

    def on(self, grid: Grid, degree: int | None = None) -> "Field":
        """The interpolant on another grid, which is the same function if that grid is finer."""
        source = self.with_degree(degree) if degree and degree > self.degree else self
        if grid is self.grid and source.degree == (degree or self.degree):
            return source
        if self.arithmetic is DOUBLES:
            found = interpolated(self.grid, self.coefficients, grid, degree or self.degree)
            if found is not None:
                return Field(grid, found)
        return Field.interpolate(Cells(grid, self.arithmetic), degree or self.degree, self.at)

    def split(self, parts: int) -> Array:
        """The coefficients on `Cells(grid, arithmetic, parts=parts)`."""
        points = interpolation_table(self.degree, self.arithmetic)
        matrix = np.hstack([points.restriction(part, parts) for part in range(parts)])
        result = self.arithmetic.zeros((*self.coefficients.shape[:2], matrix.shape[1]))
        with self.arithmetic.active():
            for batch in self.cells.batches(matrix.shape[1]):
                result[:, batch] = self.arithmetic.matmul(self.coefficients[:, batch], matrix)
        result = result.reshape(len(result), -1, self.degree + 1)
        result[:, :-1, 1] = result[:, 1:, 0]
        return result

    def evaluate(self, points: Sequence[Array], order: Order) -> Array:
        """A derivative at a user's points; at a node, from the right."""
        own, cells, t = self.located(points[0])
        return own.in_cells(cells, t, order[0]).reshape(len(self.coefficients), *points[0].shape)

    def flux(self, problem: Problem, points: Sequence[Array]) -> Array:
        """-d u' at a user's points, where d > 0 is the coefficient of u'' as written; or nan."""
        own, cells, t = self.located(points[0])
        slopes = own.in_cells(cells, t, 1)
        with own.arithmetic.active():
            fluxes = -own.diffusion(problem, cells, t, slopes) * slopes
        return fluxes.reshape(len(fluxes), *points[0].shape)

    def diffusion(self, problem: Problem, cells: Indices, t: Array, slopes: Array) -> Array:
        """That d by unknown, at the fractions t of the numbered cells, and at given slopes."""
        values, defined, breakpoints = diffusion_of(problem)
        where = self.coordinate(cells, t, breakpoints)
        with self.arithmetic.active():
            state = state_of([self.in_cells(cells, t), slopes])
            found = np.array([abs(d) + 0 * t for d in values(self.arithmetic, [where], state)])
            found[~np.array(defined)] *= np.nan
            return found

    def coordinate(self, cells: Indices, t: Array, breakpoints: Breakpoints) -> Coordinate:
        """The fractions t of the numbered cells as points. At a jump, the cell decides the side."""
        from_right = (to_floats(t) > 0.5).astype(int)
        grid, node = self.grid, cells + from_right
        with self.arithmetic.active():
            offsets = self.cells.offsets[node] + self.cells.widths[cells] * (t - from_right)
        subinterval = np.zeros(cells.shape, dtype=np.intp)
        inner: list[Point] = list(breakpoints.places[1:-1])
        # A breakpoint need not be a node.
        for cell, share in zip(*locate_exactly(grid, inner), strict=True):
            passed = to_floats(t) >= float(share)
            subinterval += (cells > cell) | ((cells == cell) & passed)
        return Coordinate(grid.anchors, grid.index[node], offsets, breakpoints.probes, subinterval)

    def snapshot(self, time: Fraction | None = None) -> Self:
        """Itself."""
        return self

    def samples(
        self, slopes: Callable[[Indices, Array], Array] | None = None
    ) -> Iterator[tuple[list[Sequence[str]], Array]]:
        """Decimal points, with the values and the own or the given slopes there."""
        slopes = slopes or partial(self.in_cells, order=1)
        # Twice the points that determine a polynomial draw it well, unless the mesh is fine anyway.
        each = max(self.degree * (2 if self.grid.cells < 1000 else 1), -(-200 // self.grid.cells))
        for batch in batched(decimal_points(self.grid, each), _SAMPLES_AT_ONCE):
            x, cells, fractions = zip(*batch, strict=True)
            where = np.array(cells), self._numbers(fractions)
            yield [x], np.vstack([self.in_cells(*where), slopes(*where)])

    def to_dolfinx(self, comm: Communicator = None) -> "fem.Function":
        """The field in doubles, whole on every rank."""
        from layerfem.fem.interval.lagrange import to_function

        return to_function(self)

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The grid and the coefficients; and for plain NumPy, the nodes and the values there."""
        at_nodes = np.hstack([self.coefficients[:, :, 0], self.coefficients[:, -1:, 1]])
        return grid_arrays(self.grid) | {
            "digits": self.arithmetic.digits or 0,
            "coefficients": packed(self.coefficients),
            "nodes": self.grid.nodes,
            "values": to_floats(at_nodes),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> Self:
        """The field of `to_arrays`."""
        grid, digits = saved_grid(arrays, problem.domain), int(arrays["digits"])
        require(0 <= digits <= 4 * MAX_DIGITS, "number of digits")
        coefficients = unpacked(arrays["coefficients"], digits)
        _, cells, count = coefficients.shape
        require(cells == grid.cells and 2 <= count <= 2 * MAX_DEGREE, "coefficient array")
        return cls(grid, coefficients, arithmetic_for(digits or None))

    @cached_property
    def _rounded(self) -> "Field":
        return self.converted(DOUBLES)

    def located(self, x: Array) -> tuple["Field", Array, Array]:
        """The field in the precision that the points ask for, and their cells and fractions."""
        cells, t = locate(self.grid, x.ravel())
        return (self, cells, self._numbers(t)) if x.dtype == object else (self._rounded, cells, t)

    def _numbers(self, exact: Array | Sequence[Fraction]) -> Array:
        if self.arithmetic is DOUBLES:
            return np.array(exact, dtype=float)
        with self.arithmetic.active():
            return np.array([to_ball(Fraction(t)) for t in exact], dtype=object)
