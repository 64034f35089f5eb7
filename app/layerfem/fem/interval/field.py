"""Continuous piecewise polynomials on a grid, in any precision."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_ball, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import increments, interpolation_table, modes, table
from layerfem.fem.interval.cells import Cells
from layergrid import Grid, Points


@dataclass(frozen=True, eq=False)
class Field:
    """The coefficients of the modes (see `basis`), indexed by unknown, cell and mode."""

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
            total = sum(reversed(terms))
            for _ in range(order):
                total = total / self.cells.widths[cells]
            return self.arithmetic.midpoints(total)

    def at(self, where: Points | Coordinate, order: int = 0, cells: Array = None) -> Array:
        """A derivative in x at anchored points, in the given cells or in those that hold them."""
        index, offsets = np.broadcast_arrays(where.index, where.offsets)
        if cells is None:
            cells, _ = self.grid.locate(Points(where.anchors, index, to_floats(offsets)))
        cells = np.broadcast_to(cells, offsets.shape)
        with self.arithmetic.active():
            t = self.arithmetic.zeros(offsets.shape)
            pairs = index * len(self.grid.anchors) + self.grid.index[cells]
            for pair in np.unique(pairs).tolist():
                own, (theirs, mine) = pairs == pair, divmod(pair, len(self.grid.anchors))
                shift = self.grid.anchors[mine] - where.anchors[theirs]
                left = self.cells.offsets[cells[own]]
                if shift:
                    left = left + self.arithmetic.number(to_ball(shift))
                t[own] = (offsets[own] - left) / self.cells.widths[cells[own]]
            return self.in_cells(cells, t, order)

    def on(self, grid: Grid, degree: int | None = None) -> "Field":
        """The interpolant on another grid, which is the same function if that grid is finer."""
        source = self.with_degree(degree) if degree and degree > self.degree else self
        if grid is self.grid and source.degree == (degree or self.degree):
            return source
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
