"""The mesh of one time step, whose nodes may move."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from layergrid import Grid, Points
from layergrid.grid import Floats, Indices


@dataclass(frozen=True, eq=False)
class MovingMesh:
    """For 0 <= s <= 1: t = origin + begin + length s^power, x = start + sum_k motion_k s^(k + 1).

    A step with power 2 is a fan: some of its nodes start on an anchor and leave it like sqrt(t),
    as the layer of a rough start does. Anchors never move.

    Attributes:
        start: The nodes at s = 0. In a fan, some cells have no width yet.
        motion: By power of s and node.
        origin: The time at which the data last jumped. Times count from there, so that steps may
            be far shorter than the rounding of t.
    """

    start: Grid
    motion: Floats
    origin: Fraction
    begin: float
    length: float
    power: int = 1

    @classmethod
    def fixed(cls, grid: Grid, origin: Fraction, begin: float, length: float) -> Self:
        """A step on which no node moves. Its end is a double."""
        return cls(grid, np.zeros((0, grid.cells + 1)), origin, begin, (begin + length) - begin)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.start.cells

    @property
    def finish(self) -> float:
        """The time at the end, counted from the origin."""
        return self.begin + self.length

    @cached_property
    def end(self) -> Grid:
        """The nodes at the end."""
        return self.grid_at(1.0)

    def times(self, s: Floats) -> Floats:
        """The time, counted from the origin."""
        return self.begin + self.length * s**self.power

    def pace(self, s: Floats) -> Floats:
        """dt/ds."""
        return self.length * self.power * s ** (self.power - 1)

    def grid_at(self, s: float) -> Grid:
        """The nodes, rounded."""
        if not len(self.motion):
            return self.start
        shifts = self._powers(np.array([s]))[0] @ self.motion
        return Grid(self.start.anchors, self.start.index, self.start.offsets + shifts)

    def widths(self, s: Floats) -> Floats:
        """By time and cell. They keep their precision while thin cells travel far."""
        return self.start.widths + self._powers(s) @ np.diff(self.motion)

    def points(self, s: Floats, fractions: Floats) -> Points:
        """The points at `fractions` of each cell, by time (or once, if fixed), cell and point."""
        s = s if len(self.motion) else s[:1]
        from_right = fractions > 0.5
        node = np.arange(self.cells)[:, None] + from_right
        offsets = (self.start.offsets + self._powers(s) @ self.motion)[:, node]
        offsets += self.widths(s)[..., None] * (fractions - from_right)
        index = np.broadcast_to(self.start.index[node], offsets.shape)
        return Points(self.start.anchors, index, offsets)

    def velocities(self, s: Floats, fractions: Floats) -> Floats:
        """dx/ds of those points."""
        if not len(self.motion):
            return np.zeros((1, 1, 1))
        k = np.arange(len(self.motion))
        slopes = (k + 1) * s[:, None] ** k
        stretching = slopes @ np.diff(self.motion)
        return (slopes @ self.motion)[:, :-1, None] + stretching[..., None] * fractions

    def shortened(self, share: float) -> Self:
        """The same paths, for a share of the time."""
        length = (self.begin + share * self.length) - self.begin
        s = (length / self.length) ** (1 / self.power)
        return replace(self, motion=self._powers(np.array([s])).T * self.motion, length=length)

    def cut(self, cells: Indices, share: Floats) -> Self:
        """With nodes at shares of their cells, ascending. A negative one counts from the right."""
        node = cells + (share < 0)
        offsets = self.start.offsets[node] + share * self.start.widths[cells]
        motion = self.motion[:, node] + share * np.diff(self.motion)[:, cells]
        return self.with_nodes(cells + 1, self.start.index[node], offsets, motion)

    def with_nodes(self, before: Indices, index: Indices, offsets: Floats, motion: Floats) -> Self:
        """With new nodes in front of the numbered ones."""
        start = Grid(
            self.start.anchors,
            np.insert(self.start.index, before, index),
            np.insert(self.start.offsets, before, offsets),
        )
        return replace(self, start=start, motion=np.insert(self.motion, before, motion, axis=1))

    @cached_property
    def in_fan(self) -> NDArray[np.bool_]:
        """The cells that start with no width."""
        return self.start.widths == 0

    def _powers(self, s: Floats) -> Floats:
        return s[:, None] ** np.arange(1, len(self.motion) + 1)
