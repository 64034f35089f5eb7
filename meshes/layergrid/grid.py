"""Nodes as an exact anchor plus an offset.

Doubles near 1 are 1e-16 apart, and a layer there may be far thinner. Measured from the layer's own
place, its nodes keep full relative precision.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.intp]


class GridError(ValueError):
    """The nodes or the settings of a mesh are wrong."""


@dataclass(frozen=True, eq=False)
class Points:
    """An array of points, each exactly `anchors[index] + offsets`.

    Attributes:
        anchors: Exact places, ascending.
        index: The anchor of each point.
        offsets: The signed distance of each point from its anchor.
    """

    anchors: tuple[Fraction, ...]
    index: Indices
    offsets: Floats

    def exact(self, i: int | tuple[int, ...]) -> Fraction:
        """One point, exactly."""
        return self.anchors[self.index[i]] + Fraction(self.offsets[i])

    def distance_from(self, origin: Fraction) -> Floats:
        """The signed distance of every point from `origin`, accurate if that is its anchor."""
        shifts = np.array([float(anchor - origin) for anchor in self.anchors])
        return shifts[self.index] + self.offsets


class Grid(Points):
    """Strictly ascending nodes. Every anchor is a node, and both ends are anchors."""

    @classmethod
    def from_nodes(
        cls, nodes: Iterable[Fraction | float], anchors: Iterable[Fraction] = ()
    ) -> Self:
        """The grid of the given nodes and of the anchors, each measured from the nearest anchor.

        Raises:
            GridError: If there are fewer than two nodes, or they do not ascend.
        """
        exact = [Fraction(node) for node in nodes]
        if len(exact) < 2:
            raise GridError("a mesh needs at least two nodes")
        for position in range(1, len(exact)):
            if exact[position] <= exact[position - 1]:
                raise GridError(
                    f"node {position + 1} ({float(exact[position])!r}) is not above the one before"
                    " it; list the nodes in ascending order, each once"
                )
        places = tuple(sorted({exact[0], exact[-1], *anchors}))
        index, offsets, nearest = [], [], 0
        for node in exact:
            while nearest + 1 < len(places) and 2 * node > places[nearest] + places[nearest + 1]:
                nearest += 1
            index.append(nearest)
            offsets.append(float(node - places[nearest]))
        return cls.from_offsets(places, index, offsets)

    @classmethod
    def from_offsets(
        cls, anchors: tuple[Fraction, ...], index: ArrayLike, offsets: ArrayLike
    ) -> Self:
        """The grid of the anchors and the given points, which may come in any order, or twice.

        The points of one anchor must all lie below those of the next.
        """
        count = len(anchors)
        which = np.concatenate([np.arange(count), np.asarray(index, dtype=np.intp)])
        shift = np.concatenate([np.zeros(count), np.asarray(offsets, dtype=float)])
        order = np.lexsort((shift, which))
        which, shift = which[order], shift[order]
        fresh = np.ones(len(order), dtype=bool)
        fresh[1:] = (which[1:] != which[:-1]) | (shift[1:] != shift[:-1])
        return cls(anchors, which[fresh], shift[fresh])

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.offsets) - 1

    @cached_property
    def nodes(self) -> Floats:
        """The nodes rounded to doubles. In a very thin layer, neighbours may coincide."""
        return self.distance_from(Fraction(0))

    @cached_property
    def widths(self) -> Floats:
        """The width of each cell, to full relative precision."""
        widths = self.offsets[1:] - self.offsets[:-1]
        for cell in (self.index[1:] != self.index[:-1]).nonzero()[0].tolist():
            gap = self.anchors[self.index[cell + 1]] - self.anchors[self.index[cell]]
            if (rounded := float(gap)).as_integer_ratio() == gap.as_integer_ratio():
                widths[cell] = math.fsum((rounded, self.offsets[cell + 1], -self.offsets[cell]))
            else:
                widths[cell] = float(self.exact(cell + 1) - self.exact(cell))
        return widths

    def inside(self, cells: ArrayLike, fractions: ArrayLike) -> Points:
        """The points at `fractions` of the way through `cells`; the two arrays broadcast."""
        cell, t = np.asarray(cells, dtype=np.intp), np.asarray(fractions, dtype=float)
        from_right = t > 0.5
        node = cell + from_right
        offsets = self.offsets[node] + self.widths[cell] * (t - from_right)
        return Points(self.anchors, self.index[node], offsets)

    def insert(self, nodes: ArrayLike, displacements: ArrayLike) -> Self:
        """Add nodes at `displacements` from the numbered `nodes`, at most half a cell away."""
        node = np.asarray(nodes, dtype=np.intp)
        return self._joined(self.index[node], self.offsets[node] + np.asarray(displacements))

    def subdivide(self, parts: int, cells: ArrayLike | None = None) -> Self:
        """Cut every cell, or the numbered `cells`, into equal parts."""
        chosen = np.arange(self.cells) if cells is None else np.asarray(cells, dtype=np.intp)
        points = self.inside(chosen[:, None], np.arange(1, parts) / parts)
        return self._joined(points.index.ravel(), points.offsets.ravel())

    def union(self, other: Points) -> Self:
        """The nodes and anchors of both, each measured from the nearest anchor.

        A node that changes its anchor may move by the rounding of its new offset.
        """
        anchors = tuple(sorted({*self.anchors, *other.anchors}))
        (i, s), (j, t) = _from_nearest(self, anchors), _from_nearest(other, anchors)
        grid = self.from_offsets(anchors, np.append(i, j), np.append(s, t))
        # Halfway between two anchors, both may name the same node.
        keep = np.append(True, grid.widths > 0)
        return type(self)(anchors, grid.index[keep], grid.offsets[keep])

    def locate(self, points: Points) -> tuple[Indices, Floats]:
        """The cell that holds each point, and the fraction of the way through it.

        A node belongs to the cell on its right, and the right end to the last cell.
        """
        cells = np.empty(points.offsets.shape, dtype=np.intp)
        fractions = np.empty(points.offsets.shape)
        for number, anchor in enumerate(points.anchors):
            own = points.index == number
            nodes, offsets = self.distance_from(anchor), points.offsets[own]
            cell = np.clip(np.searchsorted(nodes, offsets, side="right") - 1, 0, self.cells - 1)
            cells[own] = cell
            fractions[own] = (offsets - nodes[cell]) / self.widths[cell]
        return cells, fractions

    def _joined(self, index: Indices, offsets: Floats) -> Self:
        return self.from_offsets(
            self.anchors, np.append(self.index, index), np.append(self.offsets, offsets)
        )


def _from_nearest(points: Points, anchors: tuple[Fraction, ...]) -> tuple[Indices, Floats]:
    """Measure points from the nearest of `anchors`, which include their own."""
    index = np.empty(points.offsets.shape, dtype=np.intp)
    offsets = np.empty(points.offsets.shape)
    for number, anchor in enumerate(points.anchors):
        own = points.index == number
        shifts = [other - anchor for other in anchors]
        high = np.array([float(shift) for shift in shifts])
        low = np.array([float(s - Fraction(h)) for s, h in zip(shifts, high.tolist(), strict=True)])
        nearest = np.searchsorted((high[:-1] + high[1:]) / 2, points.offsets[own])
        index[own] = nearest
        offsets[own] = points.offsets[own] - high[nearest] - low[nearest]
    return index, offsets
