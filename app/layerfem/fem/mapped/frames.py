"""Points of cells, with the chain rule between the unit square and the plane.

A jet is a value with its first and second derivatives, in the order of `JET`: by s and t on the
square, by x and y in the plane.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import Symbol, unknown
from layerfem.fem.tensor.axis import tabulate
from layerfem.mesh.curves import Points, cross, dot
from layerfem.mesh.patches import ALONG, END
from layerfem.mesh.strips import StripMesh
from layergrid.grid import Floats, Indices

JET = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))

type State = dict[Symbol, Floats]

_POINTS_AT_ONCE = 2**15


def batches(cells: Indices, points: int) -> Iterator[Indices]:
    """The cells in runs that fit the processor's cache, with that many points in each cell."""
    step = max(1, _POINTS_AT_ONCE // points)
    return (cells[start : start + step] for start in range(0, len(cells), step))


class Frame:
    """The products of some s and some t in each of some cells. Arrays are by cell, s and t.

    s and t are the same for all cells, or have a row for each.
    """

    def __init__(self, mesh: StripMesh, cells: Indices, s: Floats, t: Floats) -> None:
        self.mesh, self.cells = mesh, cells
        self.s, self.t = np.atleast_2d(s), np.atleast_2d(t)
        self.shape = len(cells), self.s.shape[1], self.t.shape[1]
        self._tables: dict[tuple[int, int, int], Floats] = {}

    @classmethod
    def on_side(
        cls, mesh: StripMesh, cells: Indices, side: int, fractions: Floats, depth: float = 0.0
    ) -> "Frame":
        """Points along one side of each cell, or that fraction of the cell away from it."""
        across = np.array([abs(END[side] - depth)])
        return cls(mesh, cells, *((fractions, across), (across, fractions))[ALONG[side]])

    def map(self, order: tuple[int, int] = (0, 0)) -> Points:
        """A derivative of the offset from each cell's origin."""
        found = self.mesh.map(self.cells, self.s[:, :, None], self.t[:, None, :], order)
        return np.broadcast_to(found, self.shape)

    @cached_property
    def points(self) -> Points:
        """The points, rounded to doubles."""
        return self.mesh.points(self.cells, self.s[:, :, None], self.t[:, None, :])

    @cached_property
    def where(self) -> list[Coordinate]:
        """The points for an evaluator."""
        patches, origins = self.mesh.patches, self.mesh.origins[self.cells, None, None]
        index, rest = patches.anchored
        offsets = rest[origins] + self.map()
        return [
            Coordinate(patches.anchors[axis], index[axis][origins], np.ascontiguousarray(part))
            for axis, part in enumerate((offsets.real, offsets.imag))
        ]

    @cached_property
    def tangents(self) -> tuple[Points, Points]:
        """The derivatives of the point by s and by t."""
        return self.map((1, 0)), self.map((0, 1))

    @cached_property
    def area(self) -> Floats:
        """The determinant of the Jacobian."""
        return cross(*self.tangents)

    @cached_property
    def gradients(self) -> tuple[Points, Points]:
        """The gradients of s and of t."""
        x_s, x_t = self.tangents
        return -1j * x_t / self.area, 1j * x_s / self.area

    def normal(self, side: int) -> Points:
        """The outward unit normal of a side."""
        gradient = self.gradients[1 - ALONG[side]]
        return np.asarray(gradient / np.abs(gradient) * (2 * END[side] - 1))

    def table(self, axis: int, degree: int, order: int) -> Floats:
        """A derivative of the Lagrange basis at s or t: by cell (or one for all), point, node."""
        key = axis, degree, order
        if key not in self._tables:
            self._tables[key] = tabulate(degree, (self.s, self.t)[axis], order)
        return self._tables[key]

    def derivative(self, values: Floats, order: tuple[int, int] = (0, 0)) -> Floats:
        """A derivative by s and t, from nodal values by unknown, cell, s and t."""
        # Differences have the same derivative, without the rounding of the values.
        values = values - values[..., :1, :] if order[0] else values
        values = values - values[..., :1] if order[1] else values
        first, second = (self.table(a, values.shape[-1] - 1, order[a]) for a in (0, 1))
        return np.asarray(first @ values @ second.swapaxes(1, 2))

    def state(self, values: Floats, entries: int = 3) -> State:
        """The first entries of each unknown's jet in the plane, from its nodal values."""
        square = [self.derivative(values, order) for order in JET[:entries]]
        state: State = {}
        for k, order in enumerate(JET[:entries]):
            plane = sum(factor * square[r] for r, factor in self.chain(k).items())
            state |= {unknown(i, *order): part for i, part in enumerate(np.asarray(plane))}
        return state

    def chain(self, entry: int) -> dict[int, Floats]:
        """An entry of the jet in the plane, as factors of those on the square."""
        if entry == 0:
            return {0: np.ones(())}
        return self._first_order[entry - 1] if entry < 3 else self._second_order[entry - 3]

    @cached_property
    def _first_order(self) -> list[dict[int, Floats]]:
        s, t = self.gradients
        return [{1: s.real.copy(), 2: t.real.copy()}, {1: s.imag.copy(), 2: t.imag.copy()}]

    @cached_property
    def _second_order(self) -> list[dict[int, Floats]]:
        """Hess u = the sum over a and b of (u_ab - grad u . x_ab) grad a (grad b)^T."""
        (by_x, by_y), bends = self._first_order, {r: self.map(JET[r]) for r in (3, 4, 5)}
        found = []
        for a, b in (by_x, by_x), (by_x, by_y), (by_y, by_y):
            factors = {3: a[1] * b[1], 4: a[1] * b[2] + a[2] * b[1], 5: a[2] * b[2]}
            bend = np.asarray(sum(factors[r] * bends[r] for r in bends))
            found.append(factors | {r + 1: -dot(self.gradients[r], bend) for r in (0, 1)})
        return found
