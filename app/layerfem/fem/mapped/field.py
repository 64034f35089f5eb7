"""A continuous function of degree k in s and t on each cell of a mesh of strips."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.symbols import Unknown, unknown
from layerfem.fem.function import Order, require, saved_fraction
from layerfem.fem.functionals import Quadrature
from layerfem.fem.mapped.frames import JET, Frame, State, batches
from layerfem.mesh.location import locate, nearest
from layerfem.mesh.patches import BULGE_TERMS, Patches
from layerfem.mesh.points import exact_point
from layerfem.mesh.rules import gauss, lobatto
from layerfem.mesh.strips import ALL, StripMesh, strips_of
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Indices

if TYPE_CHECKING:
    from dolfinx import fem
    from mpi4py.MPI import Comm

_FAR = Fraction(10**150)
_EXACT = Context(prec=400)


@dataclass(frozen=True, eq=False)
class MappedField:
    """Values at Lobatto points, by unknown, cell, s and t."""

    mesh: StripMesh
    values: Floats

    kind: ClassVar[str] = "mapped"
    cell_type: ClassVar[str] = "quadrilateral"
    arithmetic: ClassVar = DOUBLES

    @classmethod
    def constant(cls, mesh: StripMesh, degree: int, values: ArrayLike) -> "MappedField":
        """The function with one value for each unknown."""
        ones = np.ones((mesh.cells, degree + 1, degree + 1))
        return cls(mesh, np.multiply.outer(np.asarray(values, dtype=float), ones))

    @property
    def degree(self) -> int:
        """The degree in s and in t."""
        return int(self.values.shape[-1] - 1)

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return self.mesh.cells

    @cached_property
    def dofs(self) -> int:
        """The number of nodal values, those on the boundary included."""
        return len(self.values) * (int(self.mesh.node_numbers(self.degree).max()) + 1)

    @property
    def mesh_text(self) -> str:
        """The cells in words."""
        return f"{self.mesh.cells:,} quadrilateral{'s' * (self.mesh.cells > 1)}"

    @cached_property
    def sizes(self) -> Floats:
        """The largest absolute nodal value of each unknown."""
        return np.asarray(np.abs(self.values).max(axis=(1, 2, 3)))

    def on(self, mesh: StripMesh, degree: int | None = None) -> "MappedField":
        """The interpolant on a refinement of its mesh."""
        degree = degree or self.degree
        if mesh is self.mesh and degree == self.degree:
            return self
        nodes, parents = lobatto(degree)[None], mesh.parents(self.mesh)
        s, t = (self.mesh.fractions(parents, a, mesh.reference(ALL, a, nodes)) for a in (0, 1))
        return MappedField(
            mesh, Frame(self.mesh, parents, s, t).derivative(self.values[:, parents])
        )

    def interpolated(self, mesh: StripMesh, degree: int) -> "MappedField":
        """The interpolant on any mesh of about the same domain."""
        nodes, own = lobatto(degree), self.mesh.patches
        s, t = (
            mesh.reference(ALL, 0, nodes[None, :, None]),
            mesh.reference(ALL, 1, nodes[None, None]),
        )
        s, t = (pairs.reshape(2, -1) for pairs in np.broadcast_arrays(s, t))
        patch = np.repeat(mesh.patch, len(nodes) ** 2)
        if not np.array_equal(own.vertices, mesh.patches.vertices):
            points = mesh.points(ALL, nodes[None, :, None], nodes[None, None])
            patch, s, t, _ = nearest(own, points.ravel())
        values = self.in_patches(patch, s, t)
        return MappedField(mesh, values.reshape(len(values), -1, len(nodes), len(nodes)))

    def in_patches(self, patch: Indices, s: Floats, t: Floats, order: Order = (0, 0)) -> Floats:
        """A derivative in x and y, by unknown and point, at pairs s and t of some patches."""
        found = np.empty((len(self.values), len(patch)))
        for run in batches(np.arange(len(patch)), self.degree):
            frame = self._frame(patch[run], s[:, run], t[:, run])
            state = frame.state(self.values[:, frame.cells], (1, 3, 6)[sum(order)])
            found[:, run] = [state[unknown(i, *order)].ravel() for i in range(len(found))]
        return found

    def state_in(self, frame: Frame) -> State:
        """The values and gradients at the points of a frame on any mesh of the same patches."""
        s = frame.mesh.reference(frame.cells, 0, frame.s[:, :, None])
        t = frame.mesh.reference(frame.cells, 1, frame.t[:, None, :])
        s, t = (pairs.reshape(2, -1) for pairs in np.broadcast_arrays(s, t))
        patch = np.repeat(frame.mesh.patch[frame.cells], frame.shape[1] * frame.shape[2])
        return {
            unknown(i, *order): values.reshape(frame.shape)
            for order in JET[:3]
            for i, values in enumerate(self.in_patches(patch, s, t, order))
        }

    def evaluate(self, points: Sequence[Array], order: Order) -> Array:
        """A derivative by unknown and point. Exact points keep their digits on a rectangle.

        Raises:
            InputError: If a point is outside the domain.
        """
        if order not in JET:
            raise InputError("in two dimensions there are derivatives up to the second only")
        found = self.in_patches(*self._located(points), order)
        return found.reshape(len(self.values), *np.broadcast(*points).shape)

    def widths_at(self, points: Sequence[Array], axis: int) -> Floats:
        """The distance along an axis over which s and t together change by 1, at each point."""
        gradients = self._frame(*self._located(points)).gradients
        rates = sum(np.abs((gradient.real, gradient.imag)[axis]) for gradient in gradients)
        return np.reshape(1 / rates, np.broadcast(*points).shape)

    def _located(self, points: Sequence[Array]) -> tuple[Indices, Floats, Floats]:
        x, y = np.broadcast_arrays(*points)
        exact = None
        if object in (x.dtype, y.dtype):
            pairs = zip(x.flat, y.flat, strict=True)
            exact = [(_bounded(exact_point(a)), _bounded(exact_point(b))) for a, b in pairs]
        rounded = np.array(
            exact or np.stack([x.ravel(), y.ravel()], axis=1), dtype=float, order="C"
        )
        return locate(self.mesh.patches, rounded.view(complex).ravel(), exact)[:3]

    def _frame(self, patch: Indices, s: Floats, t: Floats) -> Frame:
        """A frame with one point in each of its cells."""
        cells = self.mesh.find(patch, s, t)
        s, t = (self.mesh.fractions(cells, axis, pairs) for axis, pairs in enumerate((s, t)))
        return Frame(self.mesh, cells, s[:, None], t[:, None])

    def quadrature(self, count: int) -> Quadrature:
        """Gauss's rule with that many points in each cell and direction."""
        points, weights = gauss(count)
        frame = Frame(self.mesh, np.arange(self.mesh.cells), points, points)

        def derivative(symbol: Unknown) -> Floats:
            state = frame.state(self.values[[symbol.index]], 3 if any(symbol.orders) else 1)
            return state[unknown(0, *symbol.orders)]

        return Quadrature(frame.where, frame.area * np.outer(weights, weights), derivative)

    def flux(self, problem: Problem, points: Sequence[Array]) -> None:
        """None: that is for intervals."""

    def snapshot(self, time: Fraction | None = None) -> Self:
        """Itself."""
        return self

    def samples(self) -> Iterator[tuple[list[Sequence[str]], Array]]:
        """Each node once, as exact decimals, with its values."""
        mesh, nodes = self.mesh, lobatto(self.degree)
        numbers = mesh.node_numbers(self.degree)
        first = np.zeros(numbers.shape, dtype=bool)
        first.flat[np.unique(numbers, return_index=True)[1]] = True
        for cells in batches(np.arange(mesh.cells), len(nodes) ** 2):
            columns: list[Sequence[str]] = []
            for coordinate in Frame(mesh, cells, nodes, nodes).where:
                anchors = [_EXACT.divide(a.numerator, a.denominator) for a in coordinate.anchors]
                anchors = [Context(prec=60).plus(anchor) for anchor in anchors]
                index = np.broadcast_to(coordinate.index, first[cells].shape)[first[cells]]
                offsets = np.asarray(coordinate.offsets)[first[cells]]
                pairs = zip(index.tolist(), offsets.tolist(), strict=True)
                columns.append([str(_EXACT.add(anchors[i], Decimal(repr(x)))) for i, x in pairs])
            yield columns, self.values[:, cells][:, first[cells]]

    def to_dolfinx(self, comm: "Comm | None" = None) -> "fem.Function":
        """The function on a mesh in true coordinates, rounded to doubles."""
        from layerfem.fem.mapped.lagrange import create_function  # Reading needs no DOLFINx.

        return create_function(self.mesh, self.values, comm)

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The patches, the grids of the strips, and the values."""
        mesh, patches = self.mesh, self.mesh.patches
        return {
            "vertices": patches.vertices[:, None].view(float),
            "patches": patches.cells,
            "bulges": patches.bulges[..., None].view(float),
            "labels": patches.labels,
            "x_anchors": [str(anchor) for anchor in patches.anchors[0]],
            "y_anchors": [str(anchor) for anchor in patches.anchors[1]],
            "strips": mesh.strips,
            "starts": mesh.starts,
            "values": self.values,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> Self:
        """The function of `to_arrays`."""
        vertices, bulges = (arrays[name] @ np.array([1, 1j]) for name in ("vertices", "bulges"))
        cells, labels, strips = (arrays[n].astype(np.intp) for n in ("patches", "labels", "strips"))
        starts, values = arrays["starts"].astype(float), arrays["values"].astype(float)
        x, y = (tuple(map(saved_fraction, arrays[f"{a}_anchors"].tolist())) for a in "xy")
        require(x and y and vertices.ndim == 1 and labels.shape == cells.shape, "mesh")
        require(cells.min() >= 0 and bulges.shape == (*cells.shape, BULGE_TERMS), "mesh")
        patches = Patches(vertices, cells, bulges, labels, (x, y))
        require(cells.shape[1:] == (4,) and patches.distortions().min() > 0, "mesh")
        require(np.array_equal(np.unique(strips), np.unique(strips_of(patches)[0])), "mesh")
        mesh = StripMesh(patches, strips, starts)
        require(starts.shape == (2, len(strips)) and (np.diff(strips) >= 0).all(), "mesh")
        require((mesh.widths > 0).all() and np.isfinite(values).all(), "mesh or values")
        nodes = values.shape[-1]
        require(
            nodes > 1 and values.shape == (len(problem.unknowns), mesh.cells, nodes, nodes),
            "values",
        )
        return cls(mesh, values)


def _bounded(value: Fraction) -> Fraction:
    """A coordinate within the range of doubles; one beyond it is outside all the same."""
    return max(min(value, _FAR), -_FAR)
