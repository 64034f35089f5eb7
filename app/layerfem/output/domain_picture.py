"""What the picture of a solution on any plane domain shows: all of it, and a layer."""

from typing import NamedTuple, cast

import numpy as np
from matplotlib.figure import Figure

from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame
from layerfem.mesh.curves import Points, spelt
from layerfem.mesh.location import inverse, nearest
from layerfem.mesh.strips import StripMesh
from layerfem.output.escaping import math_name
from layerfem.output.panels import View, draw_views
from layerfem.solution import Solution

_PIXELS = 320
_STRONG = 0.05
"""The change across a cell, as a share of the largest, from which it is part of a layer."""

_WIDTHS = 6
"""The reach of the zoom, in widths of the layer."""


class _View(NamedTuple):
    """A box, shown as distances from `origin` in some unit."""

    origin: complex
    low: complex
    high: complex
    unit: float = 1.0

    @property
    def extent(self) -> tuple[float, float, float, float]:
        low, high = self.low / self.unit, self.high / self.unit
        return low.real, high.real, low.imag, high.imag

    def pixels(self) -> Points:
        t, span = (np.arange(_PIXELS) + 0.5) / _PIXELS, self.high - self.low
        return np.asarray(self.origin + (self.low + t * span.real + 1j * t[:, None] * span.imag))


def draw_domain(solution: Solution) -> Figure:
    """The whole figure. Call it under `styled`."""
    w, t = cast(MappedField, solution.field), np.linspace(0, 1, 17)
    coarse = StripMesh.of(w.mesh.patches)
    points = Frame(coarse, np.arange(coarse.cells), t, t).points
    x, y = points.real, points.imag
    box = _View(0, complex(x.min(), y.min()), complex(x.max(), y.max()))
    zoom, names = _zoom(w, box), list(map(math_name, solution.problem.coordinates))
    whole = View(_images(w, box), box.extent, [f"${name}$" for name in names], _edges(w.mesh))
    labels = [rf"$\Delta {name}\,/\,10^{{{round(np.log10(zoom.unit))}}}$" for name in names]
    lines = (_edges(w.mesh, zoom) - zoom.origin) / zoom.unit
    near = View(_images(w, zoom), zoom.extent, labels, lines, f" near {spelt(zoom.origin, 3)}")
    return draw_views(solution, whole, near, zoom.origin, np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.5))


def _images(w: MappedField, view: _View) -> np.ma.MaskedArray:
    """The values by unknown and pixel, masked outside the domain."""
    patch, s, t, gaps = nearest(w.mesh.patches, view.pixels().ravel())
    inside = gaps <= 1e-3 * abs(view.high - view.low) / _PIXELS
    values = np.full((len(w.values), len(inside)), np.nan)
    values[:, inside] = w.in_patches(patch[inside], s[:, inside], t[:, inside])
    return np.ma.masked_invalid(values.reshape(-1, _PIXELS, _PIXELS))


def _zoom(w: MappedField, whole: _View) -> _View:
    """A square round a steep and strong change: the steepest that many cells share."""
    ends = np.array([0.0, 1.0])
    frame = Frame(w.mesh, np.arange(w.mesh.cells), ends, ends)
    spans = np.ptp(w.values, axis=(1, 2, 3))
    values = w.values / np.where(spans > 0, spans, 1)[:, None, None, None]
    changes = np.ptp(values, axis=(2, 3)).max(axis=0)
    by_s, by_t = (frame.derivative(values, order) for order in ((1, 0), (0, 1)))
    slopes = np.abs(by_s * frame.gradients[0] + by_t * frame.gradients[1]).max(axis=(0, 2, 3))
    lengths = np.abs(frame.tangents).max(axis=(0, 2, 3))
    # The tiny cells at a singular point are steeper still, but show no layer.
    size = abs(whole.high - whole.low)
    strong = (changes >= _STRONG * changes.max()) & (lengths > 1e-2 * size)
    scores = np.where(strong, slopes, 0) if strong.any() else slopes
    cell = int(np.argmax(np.where(scores >= 0.9 * scores.max(), lengths, 0)))
    span = whole.high - whole.low
    widest = min(size / 8, span.real / 2, span.imag / 2)
    reach = float(
        np.clip(_WIDTHS * changes[cell] / max(slopes[cell], 1e-300), 1e-13 * size, widest)
    )
    corners = Frame(w.mesh, np.array([cell]), ends, ends).points.ravel()
    vertices = w.mesh.patches.vertices[w.mesh.patches.cells[w.mesh.patch[cell]]]
    gaps = np.abs(corners[:, None] - vertices)
    centre = vertices[gaps.min(axis=0).argmin()] if gaps.min() < reach else corners[0]
    unit = 10.0 ** np.floor(np.log10(reach))
    return _View(complex(centre), -reach * (1 + 1j), reach * (1 + 1j), float(unit))


def _edges(mesh: StripMesh, view: _View | None = None) -> Points:
    """The sides of the cells as polylines; in a zoom, their parts round its centre."""
    cells, ends, t = np.arange(mesh.cells), np.array([0.0, 1.0]), np.linspace(0, 1, 7)
    along = [t, t]
    if view is not None:
        centre, reach = np.full(mesh.cells, view.origin), 2 * abs(view.high)
        _, *pairs, gaps = inverse(mesh.patches, mesh.patch, centre)
        cells, half = cells[gaps <= reach], np.array([0.5])
        frame = Frame(mesh, cells, half, half)
        along = [
            (mesh.fractions(cells, a, pairs[a][:, cells])[:, None] + steps * (2 * t - 1)).clip(0, 1)
            for a, steps in enumerate(4 * reach * np.abs(frame.gradients)[..., 0])
        ]
    first = Frame(mesh, cells, along[0], ends).points.swapaxes(1, 2)
    return np.concatenate([first, Frame(mesh, cells, ends, along[1]).points]).reshape(-1, len(t))
