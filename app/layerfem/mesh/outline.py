"""Regions of the plane, and their outline: walls and cuts that meet only at their ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from layerfem import limits
from layerfem.errors import InputError
from layerfem.mesh.curves import (
    Curve,
    Points,
    crossings,
    ellipse,
    segment,
    spelt,
    winds_round,
)

SAME_POINT = 1e-10
"""Points that are closer than this share of the region's size are one."""

_BESIDE = 1e-8
_SMOOTH = 1e-6
"""The angle below which two arcs join without a corner."""


@dataclass(frozen=True, eq=False)
class Region:
    """An open set.

    Attributes:
        curves: Curves that cover its boundary.
        contains: Which of some points lie in it.
        from_mesh: Whether the curves are the edges of a mesh. They then are the boundary, with
            the region on their left, and may stand for a smoother one.
    """

    curves: tuple[Curve, ...]
    contains: Callable[[Points], NDArray[np.bool_]]
    from_mesh: bool = False

    @cached_property
    def box(self) -> tuple[complex, complex]:
        """The lower left and the upper right corner of a box round the curves."""
        return _box(np.concatenate([curve.polyline for curve in self.curves]))

    @property
    def size(self) -> float:
        """The diagonal of the box."""
        return abs(self.box[1] - self.box[0])

    def __add__(self, other: "Region") -> "Region":
        return Region(self.curves + other.curves, lambda z: self.contains(z) | other.contains(z))

    def __sub__(self, other: "Region") -> "Region":
        return Region(self.curves + other.curves, lambda z: self.contains(z) & ~other.contains(z))


def elliptic_region(centre: complex, a: float, b: float) -> Region:
    """The inside of an ellipse with half axes a along x and b along y."""
    if not (a > 0 and b > 0):
        raise InputError(f"the disk or ellipse at {spelt(centre)} is empty; give a positive radius")

    def contains(z: Points) -> NDArray[np.bool_]:
        return np.asarray(np.hypot((z - centre).real / a, (z - centre).imag / b) < 1)

    return Region((ellipse(centre, a, b),), contains)


def polygonal_region(corners: Sequence[complex]) -> Region:
    """The inside of a polygon. A corner that is repeated at once, as the first at the end, is one.

    Raises:
        InputError: If it has no area, or crosses or touches itself.
    """
    given = np.array(corners, dtype=complex)
    starts = given[given != np.roll(given, -1)]
    ends = np.roll(starts, -1)
    if len(starts) < 3 or not ((starts - starts[0]) / (starts[1] - starts[0])).imag.any():
        raise InputError("the polygon or rectangle is empty: its corners lie on one line")
    check_count(len(starts))
    sides = tuple(map(segment, starts, ends))
    region = Region(sides, lambda z: winds_round(starts, ends, z))
    points = _meeting_points(sides, np.empty(0, dtype=complex), SAME_POINT * region.size)
    visits = sum(side.nearest(points)[1] <= SAME_POINT * region.size for side in sides)
    if np.any(twice := (visits > 2) | ~np.isin(points, starts)):
        raise InputError(
            f"the polygon crosses or touches itself at {spelt(points[twice][0])}; list its corners"
            " in their order round the boundary"
        )
    return region


class Arc(NamedTuple):
    """A piece of an outline, from one of its points to another.

    A wall has the region on its left only; a cut has it on both sides.
    """

    curve: Curve
    start: int
    end: int
    wall: bool


@dataclass(frozen=True, eq=False)
class Outline:
    """Arcs that meet only at their ends, which are `points`."""

    points: Points
    arcs: tuple[Arc, ...]

    @cached_property
    def size(self) -> float:
        """The diagonal of a box round the arcs."""
        low, high = _box(np.concatenate([arc.curve.polyline for arc in self.arcs]))
        return abs(high - low)

    @cached_property
    def directions(self) -> list[Points]:
        """For each point: the unit tangents of the arcs that leave it."""
        leaving: list[list[complex]] = [[] for _ in self.points]
        for curve, start, end, _ in self.arcs:
            first, last = curve.tangent([0, 1])
            leaving[start].append(first / abs(first))
            leaving[end].append(-last / abs(last))
        return [np.array(tangents, dtype=complex) for tangents in leaving]

    @cached_property
    def angles(self) -> NDArray[np.float64]:
        """For each point: the smallest angle between two arcs, or 2 pi at a loose end."""
        turns = [np.sort(np.angle(tangents)) for tangents in self.directions]
        return np.array([np.diff(np.append(a, a[0] + 2 * np.pi)).min() for a in turns])

    @property
    def smooth(self) -> NDArray[np.bool_]:
        """The points at which two arcs join without a corner."""
        return np.abs(self.angles - np.pi) < _SMOOTH


def outline_of(
    region: Region, cuts: Sequence[Curve] = (), marks: Sequence[complex] = ()
) -> Outline:
    """The boundary of a region and the parts of `cuts` in it, split at crossings and at `marks`.

    Raises:
        InputError: If the region is empty, or has too many curves.
    """
    curves, near = (*region.curves, *cuts), SAME_POINT * region.size
    check_count(len(curves))
    points = _meeting_points(curves, np.array(marks, dtype=complex), near)
    arcs: list[Arc] = []
    middles: dict[frozenset[int], list[complex]] = {}
    for number, curve in enumerate(curves):
        for piece, start, end in _pieces(curve, points, near):
            middle, twins = complex(piece(0.5)), middles.setdefault(frozenset((start, end)), [])
            if twins and piece.nearest(np.array(twins))[1].min() <= near:
                continue
            twins.append(middle)
            normal = 1j * np.sign(piece.tangent(0.5)) * _BESIDE * region.size
            if region.from_mesh and number < len(region.curves):
                left, right = True, False
            else:
                left, right = region.contains(middle + np.array([normal, -normal]))
            if left:
                arcs.append(Arc(piece, start, end, not right))
            elif right:
                arcs.append(Arc(piece.part(1, 0), end, start, True))
            if left and right and number < len(region.curves):
                arcs.pop()  # A seam of a sum of shapes.
                twins.pop()
    if not arcs:
        raise InputError("the domain is empty: nothing is left of the shapes; check their sizes")
    used, ends = np.unique([(arc.start, arc.end) for arc in arcs], return_inverse=True)
    pairs = zip(arcs, ends.reshape(-1, 2).tolist(), strict=True)
    return Outline(points[used], tuple(Arc(a.curve, i, j, a.wall) for a, (i, j) in pairs))


def check_count(curves: int) -> None:
    """Refuse a boundary of too many sides."""
    if curves > limits.MAX_CURVES:
        raise InputError(
            f"the boundary has {curves} sides, and the limit is {limits.MAX_CURVES}; describe it"
            " with fewer, such as by disk(...) or by a coarser mesh of second order"
        )


def _box(points: Points) -> tuple[complex, complex]:
    x, y = points.real, points.imag
    return complex(x.min(), y.min()), complex(x.max(), y.max())


def _within(points: Points, curve: Curve, margin: float) -> NDArray[np.bool_]:
    low, high = _box(curve.polyline)
    margin += 0 if curve.straight else 1e-3 * curve.length
    gaps = low - points, points - high
    return np.asarray(np.max([(gap.real, gap.imag) for gap in gaps], axis=(0, 1)) <= margin)


def _meeting_points(curves: Sequence[Curve], marks: Points, near: float) -> Points:
    """The ends, the marks and the crossings, each once; a closed curve gets at least one."""
    low, high = np.array([_box(curve.polyline) for curve in curves]).T
    gaps = low[:, None] - high
    apart = (gaps.real > near) | (gaps.imag > near)
    found = [curve([0, 1]) for curve in curves if not curve.closed]
    for i, j in np.argwhere(np.triu(~(apart | apart.T), 1)):
        found.append(crossings(curves[i], curves[j]))
    candidates = np.concatenate([*found, marks])
    for curve in curves:
        if curve.closed and not (curve.nearest(candidates)[1] <= near).any():
            candidates = np.append(candidates, curve(0))
    first = [np.argmax(np.abs(candidates - point) <= near) for point in candidates]
    return candidates[np.unique(first)]


def _pieces(curve: Curve, points: Points, near: float) -> list[tuple[Curve, int, int]]:
    """The curve between each two points that lie on it, with their numbers."""
    close = np.flatnonzero(_within(points, curve, near))
    fractions, distances = curve.nearest(points[close])
    on = distances <= 2 * near
    stops = sorted(zip(fractions[on].tolist(), close[on].tolist(), strict=True))
    if curve.closed:
        stops.append((stops[0][0] + 1, stops[0][1]))
    return [(curve.part(s, t), start, end) for (s, start), (t, end) in pairwise(stops)]
