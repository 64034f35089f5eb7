"""Finding the layers of a computed function, so that a picture can zoom in on them."""

import math
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from layerfem.mesh.rules import chebyshev
from layergrid import Grid, Points
from layergrid.grid import Floats, Indices

_CONTRAST = 6
"""A layer is this much steeper than the function is over half of the domain."""
_LEAST_CHANGE = 2e-3
_WIDEST = 1 / 12
_MOST_SAMPLES = 100_000


class Zoom(NamedTuple):
    """A layer as a picture needs it.

    Attributes:
        centre: Its place.
        side: +1 if it lies to the right of an end, -1 if to the left, 0 if it is interior.
        inner: The distance from the centre within which 3% of its change happens.
        outer: The same for 99%.
        change: Its change, relative to the function's range.
        order: 1 if only the derivative has the layer, else 0.
    """

    centre: Fraction
    side: int
    inner: float
    outer: float
    change: float
    order: int = 0

    @property
    def logarithmic(self) -> bool:
        """Whether it has too many scales for a linear axis."""
        return self.outer > 1000 * self.inner

    @property
    def unit(self) -> int:
        """The power of ten that a linear axis counts in."""
        return math.floor(math.log10(self.outer))

    def window(self, grid: Grid, factor: float = 1.5) -> tuple[float, float]:
        """The signed distances from the centre to show: a multiple of `outer`, in the domain."""
        left, right = (float(end - self.centre) for end in (grid.anchors[0], grid.anchors[-1]))
        return max(left, -factor * self.outer), min(right, factor * self.outer)

    def points(self, distances: Floats) -> Points:
        """The points at signed distances from the centre."""
        return Points((self.centre,), np.zeros(distances.shape, dtype=np.intp), distances)


@dataclass(frozen=True)
class Sampling:
    """Ascending points of a grid from end to end, by cell and fraction."""

    grid: Grid
    cells: Indices
    fractions: Floats

    @classmethod
    def of(cls, grid: Grid, each: int, most: int = _MOST_SAMPLES) -> "Sampling":
        """Up to `each` points in every cell, closer near its ends; fewer if there are many."""
        each = max(1, min(each, most // grid.cells))
        chosen = np.arange(0, grid.cells, -(-grid.cells // most))
        t = chebyshev(each)[:-1]
        cells = np.append(np.repeat(chosen, each), grid.cells - 1)
        return cls(grid, cells, np.append(np.tile(t, len(chosen)), 1.0))

    @cached_property
    def points(self) -> Points:
        """The points, anchored."""
        return self.grid.inside(self.cells, self.fractions)

    @cached_property
    def steps(self) -> Floats:
        """The distance from each point to the next."""
        steps = np.diff(self.points.offsets)
        for i in np.flatnonzero(np.diff(self.points.index)).tolist():
            steps[i] = float(self.points.exact(i + 1) - self.points.exact(i))
        return np.maximum(steps, 1e-300)


def relative_changes(values: Floats, error: float | None) -> Floats:
    """For each step along the last axis, the largest change of any row over that row's range.

    A row is the first index. Its range counts as larger where it would magnify mere error.
    """
    rows = values.reshape(len(values), -1)
    sizes = np.abs(rows).max(axis=1)
    noise = np.minimum(1000 * (error or 0.0), sizes / 100) + 1e-9 * sizes + 1e-300
    changes = np.abs(np.diff(values)).reshape(len(values), -1, values.shape[-1] - 1).max(axis=1)
    return (changes / np.maximum(np.ptp(rows, axis=1), noise)[:, None]).max(axis=0)


def find_zooms(sampling: Sampling, changes: Floats) -> list[Zoom]:
    """The layers that are too thin to see, given the `relative_changes` between the samples."""
    steps = sampling.steps
    slopes, length = changes / steps, steps.sum()
    order = np.argsort(slopes)
    median = slopes[order[np.searchsorted(np.cumsum(steps[order]), length / 2)]]
    steep = slopes > max(_CONTRAST * median, 2 / length)
    edges = np.flatnonzero(np.diff(steep, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs = [(a, b) for a, b in edges if changes[a:b].sum() > _LEAST_CHANGE]
    zooms = [_measured(sampling, changes * steep, *run) for run in _merged(runs, steps)]
    return [zoom for zoom in zooms if min(zoom.outer, 150 * zoom.inner) < _WIDEST * length]


def place_text(place: Fraction, digits: int = 12) -> str:
    """A place as a short decimal."""
    decimal = Context(prec=digits).divide(place.numerator, place.denominator).normalize()
    return f"{decimal:f}" if -5 < decimal.adjusted() < 6 else f"{decimal:e}"


def _merged(runs: list[tuple[int, int]], steps: Floats) -> list[tuple[int, int]]:
    """Join steep stretches that are closer than they are long, such as the flanks of a spike."""
    merged: list[tuple[int, int]] = []
    visible = steps.sum() / 50
    for start, stop in runs:
        while merged:
            before, gap = steps[slice(*merged[-1])].sum(), steps[merged[-1][1] : start].sum()
            if gap > min(max(before, steps[start:stop].sum()), visible):
                break
            start = merged.pop()[0]
        merged.append((start, stop))
    return merged


def _measured(sampling: Sampling, changes: Floats, start: int, stop: int) -> Zoom:
    points, steps, anchors = sampling.points, sampling.steps, sampling.grid.anchors
    own = changes[start:stop]
    shares, extent = np.cumsum(np.append(0, own)) / own.sum(), steps[start:stop].sum()
    middle = points.exact(start + int(np.argmin(np.abs(shares - 0.5))))
    first, last = points.exact(start), points.exact(stop)
    side, centre = 0, middle
    if first - anchors[0] < extent / 2:
        side, centre = 1, anchors[0]
    elif anchors[-1] - last < extent / 2:
        side, centre = -1, anchors[-1]
    elif first <= (nearest := min(anchors, key=lambda a: abs(a - middle))) <= last:
        centre = nearest
    distances = np.abs(points.distance_from(centre)[start : stop + 1])
    far = np.maximum(distances[:-1], distances[1:])
    order = np.argsort(far)
    inner, outer = np.interp(
        [0.03, 0.99], np.cumsum(np.append(0, own[order])) / own.sum(), np.append(0, far[order])
    )
    zoom = Zoom(centre, side, float(inner), float(outer), float(own.sum()))
    if centre in anchors:
        return zoom
    resolution = inner if zoom.logarithmic else outer / 20
    return zoom._replace(centre=round(centre, -math.floor(math.log10(resolution))))


def distance_label(zoom: Zoom, variable: str = "x") -> str:
    """Mathematical text for the signed distance from the centre, such as `x - 1`."""
    if not zoom.centre:
        return variable
    return f"{variable} {'-' if zoom.centre > 0 else '+'} {place_label(zoom, abs(zoom.centre))}"


def scaled_label(zoom: Zoom, variable: str = "x") -> str:
    """The label of a linear axis that counts in the zoom's unit."""
    distance = distance_label(zoom, variable)
    distance = f"({distance})" if zoom.centre else distance
    return rf"${distance}\,/\,10^{{{zoom.unit}}}$" if zoom.unit else f"${distance}$"


def place_label(zoom: Zoom, place: Fraction | None = None) -> str:
    """Mathematical text for the centre, with dots if it has more digits."""
    place = zoom.centre if place is None else place
    text, dots = place_text(place), ""
    if Fraction(text) != place:
        text, dots = place_text(place, 7), r"\ldots"
    mantissa, _, exponent = text.partition("e")
    return mantissa + dots + (rf"\cdot 10^{{{int(exponent)}}}" if exponent else "")
