"""One direction of a tensor mesh: Lagrange elements on a grid, and points to sample them at."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from layerfem.fem.tensor.banded import Banded, Block
from layerfem.mesh.rules import gauss, lobatto
from layergrid.grid import Floats, Grid, Indices, Points

_BLOCK_DOFS = 32


@cache
def to_legendre(degree: int) -> Floats:
    """The matrix that takes the nodal values of a cell to its Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * lobatto(degree) - 1, degree)).astype(float)


@cache
def _derivative(degree: int, order: int) -> Floats:
    return legendre.legder(to_legendre(degree), order, scl=2).astype(float)


def tabulate(degree: int, fractions: Floats, order: int = 0) -> Floats:
    """A derivative of the Lagrange basis on [0, 1]; the basis functions make the last axis."""
    series = _derivative(degree, order)
    table = legendre.legvander(2 * fractions - 1, len(series) - 1) @ series
    if order == 0:  # Boundary values come back to the last bit.
        table[fractions == 0], table[fractions == 1] = np.eye(degree + 1)[[0, -1]]
    return table


@dataclass(frozen=True, eq=False)
class Samples:
    """Points given by their cell in a grid, so that a point on a node has a side.

    Attributes:
        grid: The grid.
        cells: The cell of each point. For tensor products: one-dimensional and ascending.
        fractions: How far through its cell each point is.
        known: What has been computed at them.
        whole: The samples that these are a run of, and that run.
    """

    grid: Grid
    cells: Indices
    fractions: Floats
    known: dict[object, object] = field(default_factory=dict, repr=False)
    whole: "tuple[Samples, slice] | None" = None

    @classmethod
    def each(cls, grid: Grid, fractions: ArrayLike, *, closed: bool = False) -> "Samples":
        """The same fractions in every cell; if `closed`, also the right end of the grid."""
        t = np.asarray(fractions, dtype=float)
        cells, t = np.repeat(np.arange(grid.cells), len(t)), np.tile(t, grid.cells)
        if closed:
            cells, t = np.append(cells, grid.cells - 1), np.append(t, 1.0)
        return cls(grid, cells, t)

    @classmethod
    def end(cls, grid: Grid, end: int) -> "Samples":
        """The left (0) or the right (1) end."""
        return cls(grid, np.array([end * (grid.cells - 1)]), np.array([float(end)]))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: slice | Indices) -> "Samples":
        return Samples(self.grid, self.cells[chosen], self.fractions[chosen])

    @cached_property
    def points(self) -> Points:
        """The places."""
        return self.grid.inside(self.cells, self.fractions)

    def column(self) -> "Samples":
        """The same points down the first of two axes, to broadcast against a row."""
        return Samples(self.grid, self.cells[:, None], self.fractions[:, None])

    def within(self, grid: Grid) -> "Samples":
        """The same points in another grid, each of whose cells is a union of cells of this one."""
        if grid is self.grid:
            return self
        own = np.arange(self.cells.min(), self.cells.max() + 1)
        parents, middles = grid.locate(self.grid.inside(own, 0.5))
        shares, position = self.grid.widths[own] / grid.widths[parents], self.cells - own[0]
        fractions = middles[position] + (self.fractions - 0.5) * shares[position]
        return Samples(grid, parents[position], np.clip(fractions, 0, 1))

    def parts(self, size: int) -> Iterator[tuple[slice, "Samples"]]:
        """Runs of at most `size` points, each with its place in the whole."""
        for start in range(0, len(self), size):
            run = slice(start, start + size)
            yield run, Samples(self.grid, self.cells[run], self.fractions[run], whole=(self, run))


def gauss_samples(grid: Grid, count: int) -> tuple[Samples, Floats]:
    """Gauss's rule in every cell: the points and the weights."""
    points, weights = gauss(count)
    return Samples.each(grid, points), np.outer(grid.widths, weights).ravel()


@dataclass(frozen=True, eq=False)
class Axis:
    """Continuous piecewise polynomials on a grid, given by their values at ascending nodes."""

    grid: Grid
    degree: int

    @property
    def size(self) -> int:
        """The number of nodal values."""
        return self.grid.cells * self.degree + 1

    @cached_property
    def nodes(self) -> Samples:
        """The nodes. One that two cells share belongs to the right one."""
        return Samples.each(self.grid, lobatto(self.degree)[:-1], closed=True)

    def by_cell(self, values: Floats) -> Floats:
        """A view of a matrix with a row for each node: by cell, node of the cell, and column."""
        return sliding_window_view(values, self.degree + 1, 0)[:: self.degree].swapaxes(1, 2)

    def in_cells(self, values: Floats, fractions: Floats, order: int = 0) -> Floats:
        """A derivative of each column at the same fractions of all cells, indexed likewise."""
        cells, table = self.by_cell(values), tabulate(self.degree, fractions, order)
        if not order:
            return table @ cells
        return table @ (cells - cells[:, :1]) / self.grid.widths[:, None, None] ** order

    def at(self, samples: Samples, order: int = 0) -> Banded:
        """The matrix that takes nodal values to a derivative at ascending samples."""
        key = self.grid, self.degree, order
        if key not in samples.known:
            samples.known[key] = self._matrix(samples.within(self.grid), order)
        matrix = samples.known[key]
        assert isinstance(matrix, Banded)
        return matrix

    def _matrix(self, samples: Samples, order: int) -> Banded:
        degree, cells = self.degree, samples.cells
        table = tabulate(degree, samples.fractions, order)
        table /= self.grid.widths[cells, None] ** order
        groups = (cells - cells[0]) // max(1, _BLOCK_DOFS // degree)
        edges = [0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(cells)]
        blocks = []
        for start, stop in pairwise(edges):
            first = cells[start:stop] * degree
            low, high = int(first[0]), int(first[-1]) + degree + 1
            matrix = np.zeros((stop - start, high - low))
            places = (first - low)[:, None] + np.arange(degree + 1)
            matrix[np.arange(stop - start)[:, None], places] = table[start:stop]
            blocks.append(Block(slice(start, stop), slice(low, high), matrix))
        return Banded(blocks, (len(cells), self.size), differences=order > 0)
