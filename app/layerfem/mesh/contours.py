"""The zeros of a function of x and y as curves: found on a grid, then by Newton's method."""

import numpy as np

from layerfem.mesh.curves import Curve, Level, Points, onto_level, segment
from layerfem.mesh.outline import Region
from layergrid.grid import Floats

# Heuristics.
_GRID = 301
_ZOOMS, _ZOOM_STEPS = 5, 12
_MARGIN = 0.0137
_SHARPEST_TURN = np.radians(25)
"""Between two steps of a contour. It has a corner otherwise, or is too small to follow."""


def _grid(box: tuple[complex, complex], count: int) -> Points:
    (low, high), t = box, np.linspace(-_MARGIN, 1 + 1.3 * _MARGIN, count)
    return np.asarray(low + t * (high - low).real + 1j * t[:, None] * (high - low).imag)


def steepness(level: Level, region: Region) -> float:
    """The largest slope of a function where it changes its sign, times the region's size."""
    z = _grid(region.box, 65)
    values, steepest = level(z), 0.0
    for points, v in (z, values), (z.T, values.T):
        with np.errstate(all="ignore"):
            slopes = np.abs(np.diff(v) / np.diff(points))[v[:, 1:] * v[:, :-1] < 0]
        steepest = max(steepest, slopes.max(initial=0))
    return float(steepest * region.size)


def contours(level: Level, region: Region) -> list[Curve]:
    """The smooth curves on which a function changes its sign, to just beyond the region's box."""
    from contourpy import contour_generator

    box = region.box
    for zoom in range(_ZOOMS):
        z = _grid(box, _GRID)
        values = np.ma.masked_invalid(level(z))
        lines = contour_generator(z.real, z.imag, values).lines(0.0)
        step = z[1, 1] - z[0, 0]
        with np.errstate(all="ignore"):
            found = (
                _curve(level, np.asarray(line) @ np.array([1, 1j]), min(step.real, step.imag))
                for line in lines
                if len(line) > 8
            )
            curves = [curve for curve in found if curve and (curve.closed or not zoom)]
        if curves or not values.count():
            break
        # A small loop lies round the value that is furthest towards the rarer sign.
        centre = z.flat[(values * np.sign(np.ma.median(values))).argmin()]
        box = centre - _ZOOM_STEPS * step, centre + _ZOOM_STEPS * step
    return curves


def _curve(level: Level, line: Points, step: float) -> Curve | None:
    from scipy.interpolate import CubicSpline

    def projected(points: Points) -> Points:
        h = step / 100
        by_x, by_y = (level(points + d) - level(points - d) for d in (h, 1j * h))
        return onto_level(
            level, points, np.asarray(step * np.sign(by_x + 1j * by_y), dtype=complex)
        )

    closed = line[0] == line[-1]
    lengths = np.concatenate([[0], np.cumsum(np.abs(np.diff(line)))])
    fractions = np.linspace(0, 1, max(int(lengths[-1] / step / 2), 24))
    points = projected(np.interp(fractions, lengths / lengths[-1], line))
    steps = np.diff(points)
    if not np.abs(np.angle(steps[1:] / steps[:-1])).max() < _SHARPEST_TURN:
        return None
    if not closed and np.abs(((points - points[0]) / (points[-1] - points[0])).imag).max() < 1e-13:
        return segment(points[0], points[-1])
    points[-1] = points[0] if closed else points[-1]
    spline = CubicSpline(fractions, points, bc_type="periodic" if closed else "not-a-knot")

    def formula(t: Floats) -> Points:
        return projected(np.asarray(spline(t)))

    return Curve(formula, closed=bool(closed), level=level)
