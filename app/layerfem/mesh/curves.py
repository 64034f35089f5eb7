"""Curves in the plane, and where they meet. A point is a complex number."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layergrid.grid import Floats

type Points = NDArray[np.complex128]
type Level = Callable[[Points], Floats]

_SAMPLES = 256
_STEP = 1e-6
_FIT = 1e-4
_PARALLEL = 1e-5
"""The sine of the angle below which two curves touch rather than cross."""


def cross(a: Points, b: Points) -> Floats:
    """The area of the parallelogram; positive if b points to the left of a."""
    return a.real * b.imag - a.imag * b.real


def dot(a: Points, b: Points) -> Floats:
    """The scalar product."""
    return a.real * b.real + a.imag * b.imag


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth curve: the part of a parametrisation between two parameters.

    Attributes:
        formula: The point of each parameter.
        first: The parameter of the start.
        last: That of the end; it may be the smaller one.
        straight: Whether the formula is affine.
        closed: Whether the ends join smoothly, with a periodic formula.
        level: If the formula is only close to the curve, a function that vanishes on it.
        names: What conditions may call it.
    """

    formula: Callable[[Floats], Points]
    first: float = 0.0
    last: float = 1.0
    straight: bool = False
    closed: bool = False
    level: Level | None = None
    names: frozenset[str] = frozenset()

    def __call__(self, fractions: ArrayLike) -> Points:
        """The points at some fractions of the way."""
        t = np.asarray(fractions, dtype=float)
        return self.formula(self.first * (1 - t) + self.last * t)

    def part(self, start: float, end: float) -> "Curve":
        """The curve from one fraction to another."""
        first, last = (self.first * (1 - t) + self.last * t for t in (start, end))
        return replace(self, first=first, last=last, closed=False)

    def tangent(self, fractions: ArrayLike) -> Points:
        """The derivative by the fraction, to about ten digits."""
        t = np.asarray(fractions, dtype=float)
        step = 0.5 if self.straight else min(_STEP / abs(self.last - self.first), 0.01)
        return (self(t + step) - self(t - step)) / (2 * step)

    @cached_property
    def polyline(self) -> Points:
        """Points at equal steps of the parameter, the ends among them."""
        return self(np.linspace(0, 1, 2 if self.straight else _SAMPLES + 1))

    @cached_property
    def length(self) -> float:
        """The length of the polyline."""
        return float(np.abs(np.diff(self.polyline)).sum())

    @cached_property
    def turning(self) -> Floats:
        """The angle through which the polyline has turned, left or right, on each step."""
        steps = np.diff(self.polyline)
        return np.concatenate([[0], np.cumsum(np.abs(np.angle(steps[1:] / steps[:-1])))])

    def nearest(self, points: Points) -> tuple[Floats, Floats]:
        """For each point: the fraction at which the curve is nearest, and the distance."""
        t = np.abs(points[:, None] - self.polyline).argmin(axis=1) / (len(self.polyline) - 1)
        for _ in range(2 if self.straight else 5):
            tangent = self.tangent(t)
            t = t + dot(points - self(t), tangent) / np.abs(tangent) ** 2
            t = t % 1 if self.closed else t.clip(0, 1)
        return t, np.abs(points - self(t))

    def smoothly(self, fractions: Floats) -> Points:
        """Points of a short curve, which depend analytically on the fractions."""
        if self.level is None:
            return self(fractions)
        start, end = self([0, 1])
        across = 1j * (end - start)
        return onto_level(self.level, start + fractions * (end - start), across)


def onto_level(level: Level, points: Points, direction: Points) -> Points:
    """The points moved along a direction to the zeros of a function, by Newton's method."""
    for _ in range(6):
        slope = (level(points + 1e-4 * direction) - level(points - 1e-4 * direction)) / 2e-4
        points = points - direction * level(points) / slope
    return points


def segment(start: complex, end: complex, names: frozenset[str] = frozenset()) -> Curve:
    """The straight line between two points."""

    def formula(t: Floats) -> Points:
        return np.where(t < 0.5, start + t * (end - start), end - (1 - t) * (end - start))

    return Curve(formula, straight=True, names=names)


def ellipse(centre: complex, a: float, b: float) -> Curve:
    """The ellipse with these half axes along x and y, anticlockwise."""

    def formula(t: Floats) -> Points:
        # Quarter turns are taken out first, so that the four vertices are exact.
        quarters = np.rint(4 * t)
        turn = np.array([1, 1j, -1, -1j])[quarters.astype(int) % 4]
        unit = turn * np.exp(2j * np.pi * (t - quarters / 4))
        return np.asarray(centre + a * unit.real + 1j * b * unit.imag)

    return Curve(formula, closed=True)


def through(points: Points, fractions: Floats, names: frozenset[str] = frozenset()) -> Curve:
    """The polynomial curve that passes the points at those fractions."""
    series = np.polynomial.Chebyshev.fit(fractions, points, len(points) - 1, domain=[0, 1])
    return Curve(lambda t: np.asarray(series(t)), names=names)


def fitted(points: Points) -> Curve | None:
    """A line or a polynomial curve from the first of some evenly spaced points, along the rest."""
    if len(points) < 5:
        return None
    chord, fractions = points[-1] - points[0], np.linspace(0, 1, len(points))
    if np.abs(((points - points[0]) / chord).imag).max() < 1e-12:
        return segment(points[0], points[-1])
    degree = int(2 * len(points) ** 0.5) - 1  # The most that even spacing bears.
    series = np.polynomial.Chebyshev.fit(fractions, points, degree)
    series += points[0] - series(0)
    if np.abs(series(fractions) - points).max() > _FIT * abs(chord):
        return None
    return Curve(lambda t: np.asarray(series(t)))


def crossings(first: Curve, second: Curve) -> Points:
    """Where two curves cross: found on their polylines, then by Newton's method."""
    p, q = first.polyline, second.polyline
    along_p, along_q, gap = np.diff(p)[:, None], np.diff(q), q[:-1] - p[:-1, None]
    with np.errstate(all="ignore"):
        area = cross(along_p, along_q)
        s, t = cross(gap, along_q) / area, cross(gap, along_p) / area
        i, j = np.nonzero((np.abs(s - 0.5) <= 0.51) & (np.abs(t - 0.5) <= 0.51))
        s, t = (i + s[i, j]) / len(along_p), (j + t[i, j]) / len(along_q)
        for _ in range(6):
            a, b = first.tangent(s), second.tangent(t)
            steep = np.abs(cross(a, b)) > _PARALLEL * np.abs(a * b)
            s, t, a, b = s[steep], t[steep], a[steep], b[steep]
            gap = second(t) - first(s)
            s, t = s + cross(gap, b) / cross(a, b), t + cross(gap, a) / cross(a, b)
            s, t = s.clip(-0.01, 1.01), t.clip(-0.01, 1.01)
    met = np.abs(second(t) - first(s)) <= 1e-12 * (first.length + np.abs(first(s)))
    for curve, fractions in (first, s), (second, t):
        met &= curve.closed | (np.abs(fractions - 0.5) <= 0.5)
    s, t = s[met], t[met]
    # On a line that is parallel to an axis, one coordinate is known exactly.
    points = first(s)
    if second.straight:
        step = q[1] - q[0]
        points = np.where(step.real == 0, q[0].real, points.real) + 1j * np.where(
            step.imag == 0, q[0].imag, points.imag
        )
    return points


def sign_changes(curve: Curve, level: Level) -> Points:
    """Where a function changes its sign along a curve, by bisection between samples."""
    t = np.linspace(0, 1, 8 * _SAMPLES + 1)
    values = level(curve(t))
    # A function that vanishes along the curve has only rounding there.
    beside = np.abs(level(curve(t[::64]) + 1e-3j * curve.tangent(t[::64])))
    noise = 1e-10 * np.median(np.nan_to_num(beside))
    clear = np.abs(values) > noise
    t, negative = t[clear], values[clear] < 0
    if curve.closed and len(t):
        t, negative = np.append(t, t[0] + 1), np.append(negative, negative[0])
    changes = np.flatnonzero(negative[1:] != negative[:-1])
    low, high = t[changes], t[changes + 1]
    for _ in range(56 if len(changes) else 0):
        middle = (low + high) / 2
        same = (level(curve(middle)) < 0) == negative[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return curve(high)


def winds_round(starts: Points, ends: Points, points: Points) -> NDArray[np.bool_]:
    """Which points closed chains of segments enclose: a ray from them crosses an odd number."""
    inside = np.zeros(len(points), dtype=bool)
    step = max(1, 2**20 // len(starts))
    for at in range(0, len(points), step):
        z = points[at : at + step, None]
        spans = (starts.imag > z.imag) != (ends.imag > z.imag)
        left = (cross(ends - starts, z - starts) > 0) == (ends.imag > starts.imag)
        inside[at : at + step] = (spans & left).sum(axis=1) % 2 == 1
    return inside


def spelt(point: complex, digits: int = 6) -> str:
    """A point as a message shows it."""
    noise = 1e-13 * abs(point)
    x, y = (0.0 if abs(part) <= noise else part for part in (point.real, point.imag))
    return f"({x:.{digits}g}, {y:.{digits}g})"
