"""Finite element functions on a tensor mesh, evaluated without DOLFINx.

DOLFINx's own point location fails on thin cells. Here a function is one array over the lattice of
its nodes, and a point is found in each direction by itself.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from layerfem.fem.tensor.axis import Axis, Samples, tabulate
from layergrid.grid import Floats, Grid, Indices, Points

type Grids = tuple[Grid, Grid]
type Order = tuple[int, int]
"""How often to differentiate in x and in y."""

VALUE, D_X, D_Y = (0, 0), (1, 0), (0, 1)
TRIANGLES = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]])
"""The vertices of the two halves of a rectangle, cut by its rising diagonal."""


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A function on the tensor product of two grids."""

    kind: ClassVar[str]
    grids: Grids
    degree: int
    values: Floats

    @property
    def dofs(self) -> int:
        """The number of values that make the function."""
        return self.values.size

    @property
    def scale(self) -> float:
        """The largest nodal value, in magnitude."""
        return float(max(self.values.max(), -self.values.min()))

    def at(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """The function or a first derivative at the points (x, y), whose arrays broadcast."""
        return self._at(x.within(self.grids[0]), y.within(self.grids[1]), order)

    def on_tensor(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """The same on the tensor product of ascending samples, with x along the first axis."""
        return self.at(x.column(), y, order)

    def on_points(self, x: Points, y: Points, order: Order = VALUE) -> Floats:
        """The same on the tensor product of two lists of points, in any order."""
        across, along = (Samples(g, *g.locate(p)) for g, p in zip(self.grids, (x, y), strict=True))
        i, j = np.argsort(across.cells, kind="stable"), np.argsort(along.cells, kind="stable")
        values = np.empty((len(i), len(j)))
        if values.size:
            values[np.ix_(i, j)] = self.on_tensor(across[i], along[j], order)
        return values

    def equispaced(self) -> Floats:
        """The values at degree + 1 equally spaced points of each cell and direction."""
        t = np.arange(self.degree) / self.degree
        x, y = (Samples.each(grid, t, closed=True) for grid in self.grids)
        return self.on_tensor(x, y)

    @abstractmethod
    def _at(self, x: Samples, y: Samples, order: Order) -> Floats: ...


class Quadrilaterals(Field):
    """A continuous Q_k function."""

    kind = "quadrilateral"

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """The elements in x and in y."""
        return Axis(self.grids[0], self.degree), Axis(self.grids[1], self.degree)

    def on_tensor(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """Sum factorisation: one direction after the other, the derivative first."""
        in_x, in_y = self.axes[0].at(x, order[0]), self.axes[1].at(y, order[1])
        rows = in_x.window
        if order[1] or (not order[0] and len(x) > rows.stop - rows.start):
            return in_x.apply(in_y.apply(self.values[rows], 1), start=rows.start)
        return in_y.apply(in_x.apply(self.values), 1)

    def _at(self, x: Samples, y: Samples, order: Order) -> Floats:
        k = self.degree
        in_x, in_y = (
            tabulate(k, s.fractions, n) / s.grid.widths[s.cells][..., None] ** n
            for s, n in zip((x, y), order, strict=True)
        )
        i, j = x.cells * k, y.cells * k
        base = self.values[i, j] if any(order) else 0.0
        total = np.zeros(np.broadcast_shapes(i.shape, j.shape))
        for a in range(k + 1):
            line = sum(in_y[..., b] * (self.values[i + a, j + b] - base) for b in range(k + 1))
            total += in_x[..., a] * line
        return total


class Triangles(Field):
    """A continuous P_k function. Its nodes fill the same lattice as those of Q_k."""

    kind = "triangle"

    def _at(self, x: Samples, y: Samples, order: Order) -> Floats:
        k = self.degree
        element, lattice = lagrange_element("triangle", k), lattice_of("triangle", k)
        s, t = np.broadcast_arrays(x.fractions, y.fractions)
        upper = t > s
        # Both halves are the reference triangle, with s and t swapped in the upper one.
        reference = np.stack([np.abs(s - t).ravel(), np.minimum(s, t).ravel()], axis=1)
        tables = element.tabulate(int(any(order)), reference)[..., 0].reshape(
            -1, *s.shape, len(lattice)
        )
        table = tables[0]
        if any(order):
            along_first = upper == bool(order[1])
            table = np.where(along_first[..., None], tables[1], tables[2] - tables[1])
        stride = self.values.shape[1]
        steps = (lattice @ TRIANGLES[:, 1:]) @ np.array([stride, 1])
        origin = (x.cells * stride + y.cells) * k
        local = self.values.ravel()[origin[..., None] + steps[upper.astype(np.intp)]]
        if not any(order):
            return np.einsum("...n,...n->...", table, local)
        along = y if order[1] else x
        slope = np.einsum("...n,...n->...", table, local - local[..., :1])
        return slope / along.grid.widths[along.cells]


@dataclass(frozen=True, eq=False)
class Mixed(Field):
    """A value in each cell, and a lowest-order Raviart-Thomas field that stands for its gradient.

    Attributes:
        slopes: u_x on the edges x = x_i, and u_y on the edges y = y_j.
    """

    kind = "mixed"
    slopes: tuple[Floats, Floats]

    @property
    def dofs(self) -> int:
        """The number of cells and edges."""
        return self.values.size + self.slopes[0].size + self.slopes[1].size

    def _at(self, x: Samples, y: Samples, order: Order) -> Floats:
        if not any(order):
            return self.values[x.cells, y.cells]
        slope, t = (self.slopes[1], y.fractions) if order[1] else (self.slopes[0], x.fractions)
        return (1 - t) * slope[x.cells, y.cells] + t * slope[x.cells + order[0], y.cells + order[1]]


@cache
def lagrange_element(cell_type: str, degree: int, variant: str = "gll_warped") -> Any:
    """The Basix element."""
    import basix

    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant[variant]
    )


def lattice_of(cell_type: str, degree: int) -> Indices:
    """The place of each of an element's nodes, in steps of 1/degree on the reference cell."""
    return np.rint(degree * lagrange_element(cell_type, degree, "equispaced").points).astype(
        np.intp
    )
