"""Finite element functions on a tensor mesh, evaluated without DOLFINx.

DOLFINx's own point location fails on thin cells. Here a function is one array over the lattice of
its nodes, and a point is found in each direction by itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.function import Order, grid_arrays, require, saved_grid, unpacked
from layerfem.fem.functionals import Quadrature
from layerfem.fem.tensor.axis import Axis, Samples, gauss_samples, tabulate
from layerfem.mesh.points import decimal_points, locate
from layerfem.problem.problem import Problem
from layerfem.ranks import Communicator
from layergrid.grid import Floats, Grid, Indices, Points

if TYPE_CHECKING:
    from basix.finite_element import FiniteElement
    from dolfinx import fem

type Grids = tuple[Grid, Grid]

_POINTS_AT_ONCE = 2**16
VALUE, D_X, D_Y = (0, 0), (1, 0), (0, 1)
TRIANGLES = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]])
"""The vertices of the two halves of a rectangle, cut by its rising diagonal."""


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A function on the tensor product of two grids."""

    kind: ClassVar[str]
    cell_type: ClassVar[str] = "quadrilateral"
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

    @property
    def sizes(self) -> Floats:
        """The scale, for the one unknown."""
        return np.array([self.scale])

    @property
    def arithmetic(self) -> Arithmetic:
        """Double precision."""
        return DOUBLES

    @property
    def cell_count(self) -> int:
        """The number of quadrilaterals or triangles."""
        return self.grids[0].cells * self.grids[1].cells * (2 if self.kind == "triangle" else 1)

    @property
    def mesh_text(self) -> str:
        """The cells in words."""
        cells = "pairs of triangles" if self.kind == "triangle" else "quadrilaterals"
        return f"{self.grids[0].cells} x {self.grids[1].cells} {cells}"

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
        if not len(i) * len(j):
            return np.empty((len(i), len(j)))
        values = self.on_tensor(across[i], along[j], order)
        return values.take(np.argsort(i), 0).take(np.argsort(j), 1)

    def evaluate(self, points: Sequence[Array], order: Order) -> Floats:
        """The function or a first derivative at a user's points; on a mesh line, from above."""
        (i, s), (j, t) = map(locate, self.grids, points)
        i, s, j, t = np.broadcast_arrays(i, s.astype(float), j, t.astype(float))
        values = np.empty((1, *i.shape))
        for start in range(0, i.size, _POINTS_AT_ONCE):
            run = slice(start, start + _POINTS_AT_ONCE)
            x = Samples(self.grids[0], i.flat[run], s.flat[run])
            values.flat[run] = self.at(x, Samples(self.grids[1], j.flat[run], t.flat[run]), order)
        return values

    def quadrature(self, count: int) -> Quadrature:
        """Gauss's rule with that many points in each rectangle and direction."""
        (x, in_x), (y, in_y) = (gauss_samples(grid, count) for grid in self.grids)
        where = [Coordinate(p.anchors, p.index, p.offsets) for p in (x.column().points, y.points)]
        return Quadrature(where, np.outer(in_x, in_y), lambda u: self.on_tensor(x, y, u.orders))

    def flux(self, problem: Problem, points: Sequence[Array]) -> None:
        """There is none on a rectangle."""
        return None

    def snapshot(self, time: Fraction | None = None) -> Self:
        """Itself."""
        return self

    def samples(self) -> Iterator[tuple[list[Sequence[str]], Floats]]:
        """Decimal points and the values there, for one x after the other."""
        texts, points = [], []
        for grid in self.grids:
            each = max(self.degree, -(-32 // grid.cells))
            written, cells, fractions = zip(*decimal_points(grid, each), strict=True)
            texts.append(written)
            points.append(grid.inside(cells, np.array(fractions, dtype=float)))
        for x, line in zip(texts[0], self.on_points(points[0], points[1]), strict=True):
            yield [[x] * len(line), texts[1]], line[None]

    def to_dolfinx(self, comm: Communicator = None) -> "fem.Function":
        """The function on the true mesh, with its coordinates rounded to doubles."""
        from layerfem.fem.tensor.index_mesh import create_function

        return create_function(self, comm)

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The grids, the degree and the values."""
        grids = grid_arrays(self.grids[0], "x_") | grid_arrays(self.grids[1], "y_")
        return grids | {"degree": self.degree, "values": self.values}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> "Field":
        """The field of `to_arrays`."""
        x, y = (saved_grid(arrays, problem.domain[i], name) for i, name in enumerate(("x_", "y_")))
        k, values = int(arrays["degree"]), unpacked(arrays["values"], None)
        if cls is Mixed:
            slopes = unpacked(arrays["x_slopes"], None), unpacked(arrays["y_slopes"], None)
            shapes = [(x.cells, y.cells), (x.cells + 1, y.cells), (x.cells, y.cells + 1)]
            require([array.shape for array in (values, *slopes)] == shapes, "array of values")
            return Mixed((x, y), k, values, slopes)
        require(k > 0 and values.shape == (x.cells * k + 1, y.cells * k + 1), "array of values")
        return cls((x, y), k, values)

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

    kind = cell_type = "triangle"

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

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The slopes too."""
        return super().to_arrays() | {"x_slopes": self.slopes[0], "y_slopes": self.slopes[1]}

    def _at(self, x: Samples, y: Samples, order: Order) -> Floats:
        if not any(order):
            return self.values[x.cells, y.cells]
        slope, t = (self.slopes[1], y.fractions) if order[1] else (self.slopes[0], x.fractions)
        return (1 - t) * slope[x.cells, y.cells] + t * slope[x.cells + order[0], y.cells + order[1]]


@cache
def lagrange_element(cell_type: str, degree: int, variant: str = "gll_warped") -> "FiniteElement":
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
