"""A conforming mesh of quadrilaterals: each patch is a tensor grid in its reference coordinates.

Opposite sides of a patch have the same nodes, and so have the sides opposite those in the next
patches. Such a chain of patches is a strip, and has one grid on [0, 1]. Cutting one of its
intervals cuts the whole strip lengthwise, so no node ever hangs.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from layerfem.mesh.curves import Points
from layerfem.mesh.patches import ALONG, END, SIDES, Patches, paired
from layergrid.grid import Floats, Indices

type Cells = Indices | slice

ALL = slice(None)


@lru_cache(maxsize=8)
def strips_of(patches: Patches) -> tuple[Indices, NDArray[np.bool_]]:
    """For s and t of each patch: the strip that gives its nodes, and whether it runs against it."""
    pairs = patches.cells[:, SIDES]
    both = np.stack([pairs, pairs[..., ::-1]]) @ [len(patches.vertices), 1]
    keys, edge = np.unique(both, return_inverse=True)
    rows, columns = edge[..., [0, 1]].ravel(), edge[..., [3, 2]].ravel()
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(keys), len(keys)))
    forward, backward = connected_components(graph, directed=False)[1][edge[..., :2]]
    return np.unique(np.minimum(forward, backward), return_inverse=True)[1], backward < forward


def _keys(strips: Indices, pairs: Floats) -> Points:
    """Numbers that sort by the strip, then by s/(1 - s), which is accurate at both ends."""
    keys = strips.astype(complex)
    keys.imag = pairs[0] / np.maximum(pairs[1], 1e-300)
    return keys


def _difference(high: Floats, low: Floats) -> Floats:
    return np.where(low[0] < 0.5, high[0] - low[0], low[1] - high[1])


@dataclass(frozen=True, eq=False)
class StripMesh:
    """Patches with a grid for each strip.

    Attributes:
        patches: The coarse mesh.
        strips: The strip of each interval, ascending.
        starts: The pair (s, 1 - s) at which each interval starts, ascending in each strip.
    """

    patches: Patches
    strips: Indices
    starts: Floats

    @classmethod
    def of(cls, patches: Patches) -> "StripMesh":
        """The mesh whose cells are the patches."""
        count = int(strips_of(patches)[0].max()) + 1
        return cls(patches, np.arange(count), paired(np.zeros(count)))

    def with_nodes(self, strips: Indices, pairs: Floats) -> "StripMesh":
        """The mesh with more nodes; itself if none is new."""
        inner = (pairs > 0).all(axis=0)
        strips = np.concatenate([self.strips, strips[inner]])
        pairs = np.concatenate([self.starts, pairs[:, inner]], axis=1)
        kept = np.unique(_keys(strips, pairs), return_index=True)[1]
        if len(kept) == len(self.strips):
            return self
        return StripMesh(self.patches, strips[kept], pairs[:, kept])

    def cut(self, intervals: Indices, fractions: Floats) -> "StripMesh":
        """The mesh with a node in each of some intervals, at pairs of fractions of them."""
        nodes = self.starts[:, intervals] * fractions[1] + self.ends[:, intervals] * fractions[0]
        return self.with_nodes(self.strips[intervals], nodes)

    @cached_property
    def ends(self) -> Floats:
        """The pair at which each interval ends."""
        last = np.append(np.diff(self.strips) > 0, True)
        return np.where(last, [[1.0], [0.0]], np.roll(self.starts, -1, axis=1))

    @cached_property
    def widths(self) -> Floats:
        """The length of each interval."""
        return _difference(self.ends, self.starts)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return int(self._firsts[-1])

    @cached_property
    def patch(self) -> Indices:
        """The patch of each cell."""
        return np.repeat(np.arange(len(self._counts)), self._counts.prod(axis=1))

    @cached_property
    def flipped(self) -> NDArray[np.bool_]:
        """For s and t of each cell: whether it runs against its strip."""
        return strips_of(self.patches)[1][self.patch]

    @cached_property
    def intervals(self) -> Indices:
        """For s and t of each cell: its interval."""
        first = self._first_intervals[strips_of(self.patches)[0][self.patch]]
        backwards = self._counts[self.patch] - 1 - self._places
        return np.asarray(first + np.where(self.flipped, backwards, self._places))

    @cached_property
    def labels(self) -> Indices:
        """For each side of each cell: the arc of the outline that it lies on, or -1."""
        outermost = self._places[:, 1 - ALONG] == END * (self._counts[self.patch][:, 1 - ALONG] - 1)
        return np.where(outermost, self.patches.labels[self.patch], -1)

    @cached_property
    def origins(self) -> Indices:
        """For each cell: the vertex of its patch from which its points are measured."""
        half = np.full((1, 1), 0.5)
        s, t = (self.reference(ALL, axis, half)[..., 0] for axis in (0, 1))
        return self.patches.corner_near(self.patch, s, t)

    def reference(self, cells: Cells, axis: int, fractions: Floats) -> Floats:
        """The pairs s or t in their patches, at fractions whose first axis is that of the cells."""
        interval, flipped = self.intervals[cells, axis], self.flipped[cells, axis]
        start, end = self.starts[:, interval], self.ends[:, interval]
        shape = (2, -1) + (1,) * (fractions.ndim - 1)
        low = np.where(flipped, end[::-1], start).reshape(shape)
        high = np.where(flipped, start[::-1], end).reshape(shape)
        return np.asarray(low * (1 - fractions) + high * fractions)

    def map(self, cells: Cells, s: Floats, t: Floats, order: tuple[int, int] = (0, 0)) -> Points:
        """A derivative of the offset from `origins`, at fractions as in `reference`."""
        shape = (-1,) + (1,) * (s.ndim - 1)
        patch, origin = self.patch[cells].reshape(shape), self.origins[cells].reshape(shape)
        at = self.reference(cells, 0, s), self.reference(cells, 1, t)
        scale = (self.widths[self.intervals[cells]] ** order).prod(axis=1).reshape(shape)
        return np.asarray(self.patches.map(patch, origin, *at, order) * scale)

    def points(self, cells: Cells, s: Floats, t: Floats) -> Points:
        """The points at fractions of the cells, rounded to doubles."""
        origins = self.patches.vertices[self.origins[cells]]
        return np.asarray(origins.reshape((-1,) + (1,) * (s.ndim - 1)) + self.map(cells, s, t))

    def find(self, patch: Indices, s: Floats, t: Floats) -> Indices:
        """The cells that hold the pairs s and t of some patches."""
        (strips, flipped), places = strips_of(self.patches), []
        for axis, pairs in enumerate((s, t)):
            strip, against = strips[patch, axis], flipped[patch, axis]
            keys = _keys(strip, np.where(against, pairs[::-1], pairs))
            found = np.searchsorted(_keys(self.strips, self.starts), keys, side="right") - 1
            place = found - self._first_intervals[strip]
            places.append(np.where(against, self._counts[patch, axis] - 1 - place, place))
        return np.asarray(self._firsts[patch] + places[0] * self._counts[patch, 1] + places[1])

    def fractions(self, cells: Indices, axis: int, pairs: Floats) -> Floats:
        """The inverse of `reference`."""
        shape = (-1,) + (1,) * (pairs.ndim - 2)
        low = self.reference(cells, axis, np.zeros(1).reshape(shape))
        widths = self.widths[self.intervals[cells, axis]].reshape(shape)
        return np.asarray(_difference(pairs, low) / widths)

    def parents(self, coarser: "StripMesh") -> Indices:
        """For each cell: the cell of a coarser mesh on the same patches that holds it."""
        half = np.full(1, 0.5)
        return coarser.find(self.patch, *(self.reference(ALL, axis, half) for axis in (0, 1)))

    @cached_property
    def topology(self) -> Indices:
        """The four vertices of each cell, numbered from zero without gaps."""
        corners, counts = self.patches.cells[self.patch], self._counts[self.patch]
        i, j = self._places[:, :1] + [0, 1, 0, 1], self._places[:, 1:] + [0, 0, 1, 1]
        m, n = counts[:, :1], counts[:, 1:]
        size, longest = len(self.patches.vertices), int(self._counts.max()) + 1
        # A vertex is named by the patch, the side or the corner that it is inside of.
        keys = -1 - ((self.patch[:, None] * longest + i) * longest + j)
        sides = (j == 0, i, m), (i == 0, j, n), (i == m, j, n), (j == n, i, m)
        for (on, step, steps), (start, end) in zip(sides, SIDES, strict=True):
            a, b = corners[:, [start]], corners[:, [end]]
            edge = np.minimum(a, b) * size + np.maximum(a, b)
            inside = size + edge * longest + np.where(a < b, step, steps - step)
            keys = np.where(on, np.where(step == 0, a, np.where(step == steps, b, inside)), keys)
        return np.unique(keys, return_inverse=True)[1]

    def node_numbers(self, degree: int) -> Indices:
        """The nodes of Q_k by cell, s and t, numbered from zero: vertices, edges, then the rest."""
        corners, inner = self.topology, degree - 1
        ends, count = corners[:, SIDES], int(corners.max()) + 1
        edge = np.unique(np.sort(ends) @ [count, 1], return_inverse=True)[1]
        steps = np.where(ends[..., :1] < ends[..., 1:], np.arange(inner), np.arange(inner)[::-1])
        on_edges = count + edge[..., None] * inner + steps
        numbers = np.empty((self.cells, degree + 1, degree + 1), dtype=np.intp)
        numbers[:, [0, -1, 0, -1], [0, 0, -1, -1]] = corners
        numbers[:, 1:-1, 0], numbers[:, 0, 1:-1] = on_edges[:, 0], on_edges[:, 1]
        numbers[:, -1, 1:-1], numbers[:, 1:-1, -1] = on_edges[:, 2], on_edges[:, 3]
        inside = np.arange(self.cells * inner**2).reshape(self.cells, inner, inner)
        numbers[:, 1:-1, 1:-1] = count + (edge.max() + 1) * inner + inside
        return numbers

    @cached_property
    def _first_intervals(self) -> Indices:
        return np.searchsorted(self.strips, np.arange(self.strips[-1] + 1))

    @cached_property
    def _counts(self) -> Indices:
        """For each patch: its cells along s and along t."""
        return np.bincount(self.strips)[strips_of(self.patches)[0]]

    @cached_property
    def _firsts(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self._counts.prod(axis=1))])

    @cached_property
    def _places(self) -> Indices:
        """For each cell: its column and row in its patch."""
        inside = np.arange(self.cells) - self._firsts[self.patch]
        return np.stack(np.divmod(inside, self._counts[self.patch, 1]), axis=1)
