"""The components of a first-order system, as Legendre series in each cell.

Gauss collocation does not damp: what is left of a layer travels on through every cell as a multiple
of P_r. That vanishes at the r Gauss points, and in this basis it does so without rounding, so a
huge derivative in a thin layer cannot spoil the equations elsewhere.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.field import Field
from layergrid.grid import Floats, Grid


@lru_cache(maxsize=64)
def at_gauss_points(degree: int, arithmetic: Arithmetic = DOUBLES) -> tuple[Array, Array]:
    """P_k(2t - 1) and its derivative in t, by k up to the degree and by Gauss point."""
    # The slope of mode k + 1 is P_k.
    _, values, slopes = table(degree + 1, ("gauss", degree), arithmetic).derivatives
    values = values[1:].copy()
    values[degree] = arithmetic.zero
    return values, slopes[1:]


@lru_cache(maxsize=256)
def at_end(degree: int, end: int, order: int = 0) -> Floats:
    """A derivative in t of each P_k(2t - 1) at t = 0 or 1. These are whole numbers."""
    k = np.arange(degree + 1.0)
    values = np.ones(degree + 1)
    for j in range(order):
        values = values * (k - j) * (k + j + 1) / (j + 1)
    return values if end else values * (-1) ** (k + order)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Coefficients by component, cell and k.

    Attributes:
        reported: How many components are the user's unknowns and constants. They come first, and
            sizes and errors are theirs.
    """

    grid: Grid
    coefficients: Array
    reported: int
    arithmetic: Arithmetic = DOUBLES

    @classmethod
    def from_field(cls, field: Field, reported: int) -> Self:
        """The same polynomials. Mode k is (P_k - P_(k-2))/(4k - 2)."""
        modes, arithmetic = field.coefficients, field.arithmetic
        with arithmetic.active():
            series = increments(modes) / arithmetic.array(
                np.abs(4.0 * np.arange(field.degree + 1) - 2)
            )
            series[..., 0] = modes[..., 0] + series[..., 1]
            series[..., :-2] = series[..., :-2] - series[..., 2:]
            return cls(field.grid, arithmetic.midpoints(series), reported, arithmetic)

    @cached_property
    def field(self) -> Field:
        """All components in the modal basis, with the jumps of rounding closed."""
        series, arithmetic = self.coefficients, self.arithmetic
        with arithmetic.active():
            sums = series.copy()
            for k in range(self.degree - 2, -1, -1):
                sums[..., k] = sums[..., k] + sums[..., k + 2]
            modes = sums * arithmetic.array(4.0 * np.arange(self.degree + 1) - 2)
            modes[..., 0], modes[..., 1] = sums[..., 0] - sums[..., 1], sums[..., 0] + sums[..., 1]
            # The smaller cell knows a node's value better.
            from_left = self.grid.widths[:-1] < self.grid.widths[1:]
            shared = np.where(from_left, modes[:, :-1, 1], modes[:, 1:, 0])
            modes[:, :-1, 1] = modes[:, 1:, 0] = shared
            return Field(self.grid, arithmetic.midpoints(modes), arithmetic)

    @property
    def degree(self) -> int:
        """The degree in every cell, which is also the number of Gauss points."""
        return self.coefficients.shape[-1] - 1

    @cached_property
    def doubles(self) -> Floats:
        """The coefficients, rounded."""
        return to_floats(self.coefficients)

    @property
    def sizes(self) -> Floats:
        """The largest absolute value of each unknown and constant at some points."""
        return self.field.sizes[: self.reported]

    def part(self, count: int) -> Field:
        """The first components."""
        return Field(self.grid, self.field.coefficients[:count], self.arithmetic)

    def converted(self, arithmetic: Arithmetic) -> Self:
        """The same in another arithmetic."""
        return type(self)(self.grid, arithmetic.array(self.coefficients), self.reported, arithmetic)

    def on(self, grid: Grid, degree: int | None = None) -> Self:
        """The interpolant in doubles on another grid, as a start for Newton's method."""
        if grid is self.grid and (degree or self.degree) >= self.degree:
            series = self.arithmetic.zeros((*self.doubles.shape[:2], (degree or self.degree) + 1))
            series[..., : self.degree + 1] = self.coefficients
            return type(self)(grid, series, self.reported, self.arithmetic)
        moved = self.field.converted(DOUBLES).on(grid, degree)
        return self.from_field(moved, self.reported).converted(self.arithmetic)


def differentiated(series: Floats) -> Floats:
    """The derivative in t of series along the last axis, with the same number of terms."""
    slopes = np.polynomial.legendre.legder(series, scl=2, axis=-1)
    return np.concatenate([slopes, np.zeros((*series.shape[:-1], 1))], axis=-1)
