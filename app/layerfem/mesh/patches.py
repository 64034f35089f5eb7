"""A coarse mesh of curved quadrilaterals, with the map of each.

A patch is the image of the unit square under transfinite interpolation of its sides (Gordon and
Hall). A reference coordinate s is held as the pair (s, 1 - s), and a point as its offset from a
corner of its patch, so that both keep their digits in a thin layer at either end.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from layerfem.mesh.curves import Curve, Points, cross
from layergrid.grid import Floats, Indices

SIDES = np.array([(0, 1), (0, 2), (1, 3), (2, 3)])
"""The corners of each side, as DOLFINx numbers them: t = 0, s = 0, s = 1, t = 1."""

ALONG = np.array([0, 1, 1, 0])
"""The reference coordinate that runs along each side."""

END = np.array([0, 0, 1, 1])
"""The value of the other one there."""

BULGE_TERMS = 14
"""Enough to hold an eighth of a circle to rounding."""

BULGE_NODES = (chebyshev.chebpts2(BULGE_TERMS + 2)[1:-1] + 1) / 2

type Anchors = tuple[tuple[Fraction, ...], tuple[Fraction, ...]]

NO_ANCHORS: Anchors = (Fraction(0),), (Fraction(0),)


def paired(fractions: Floats) -> Floats:
    """(s, 1 - s), along a new first axis."""
    return np.stack([fractions, 1 - fractions])


def bulge_of(curve: Curve) -> Points:
    """The Chebyshev series q with curve(s) = chord(s) + s (1 - s) q(2 s - 1)."""
    if curve.straight:
        return np.zeros(BULGE_TERMS, dtype=complex)
    start, end = curve([0, 1])
    return fit_bulges(np.array([start, *curve.smoothly(BULGE_NODES), end]))


def fit_bulges(points: Points) -> Points:
    """The same from the points of curves at 0, the `BULGE_NODES` and 1, along the last axis."""
    s, starts, ends = BULGE_NODES, points[..., :1], points[..., -1:]
    gaps = points[..., 1:-1] - starts - s * (ends - starts)
    basis = chebyshev.chebvander(2 * s - 1, BULGE_TERMS - 1) * (s * (1 - s))[:, None]
    return np.linalg.solve(basis, gaps[..., None])[..., 0].astype(complex)


@dataclass(frozen=True, eq=False)
class Patches:
    """Conforming quadrilaterals.

    Attributes:
        vertices: Their corners.
        cells: The vertices of each, at (s, t) = (0, 0), (1, 0), (0, 1), (1, 1).
        bulges: For each side of each, its `bulge_of`.
        labels: For each side of each, the arc of the outline that it lies on, or -1.
        anchors: Exact values of x and of y, ascending. A vertex whose coordinate is the nearest
            double to one of them lies exactly there.
        before_fans: The patches that these were made from, if they have fans.
    """

    vertices: Points
    cells: Indices
    bulges: Points
    labels: Indices
    anchors: Anchors = NO_ANCHORS
    before_fans: "Patches | None" = None

    @cached_property
    def size(self) -> float:
        """The diagonal of a box round the vertices."""
        return float(np.hypot(np.ptp(self.vertices.real), np.ptp(self.vertices.imag)))

    @cached_property
    def curved(self) -> NDArray[np.bool_]:
        """Which patches have a curved side."""
        return np.asarray(self._bent.any(axis=1))

    @cached_property
    def _bent(self) -> NDArray[np.bool_]:
        return np.asarray(self.bulges.any(axis=2))

    @cached_property
    def upright(self) -> bool:
        """Whether all patches are rectangles along the axes. Then no digits of a point are lost."""
        steps = np.diff(self.vertices[self.cells[:, SIDES]])
        return not (self.curved.any() or (steps.real * steps.imag).any())

    @cached_property
    def anchored(self) -> tuple[Indices, Points]:
        """For each vertex: its nearest anchor in x and in y, and its offset from them."""
        index, rest = [], []
        for anchors, x in zip(self.anchors, (self.vertices.real, self.vertices.imag), strict=True):
            rounded = np.array(anchors, dtype=float)
            index.append(np.abs(x[:, None] - rounded).argmin(axis=1))
            rest.append(x - rounded[index[-1]])
        return np.array(index), rest[0] + 1j * rest[1]

    @cached_property
    def slips(self) -> Points:
        """For each vertex: its exact place less its double."""
        x, y = (
            np.array([float(anchor - Fraction(float(anchor))) for anchor in anchors])[index]
            for anchors, index in zip(self.anchors, self.anchored[0], strict=True)
        )
        return np.asarray(x + 1j * y)

    def corner_near(self, patch: Indices, s: Floats, t: Floats) -> Indices:
        """The vertex of each patch that is nearest in reference coordinates."""
        return np.asarray(self.cells[patch, (s[0] > 0.5) + 2 * (t[0] > 0.5)])

    def map(
        self, patch: Indices, origin: Indices, s: Floats, t: Floats, order: tuple[int, int] = (0, 0)
    ) -> Points:
        """A derivative of the offset from the vertex `origin`, at pairs s and t. All broadcast."""
        corners = [self.vertices[self.cells[patch, k]] - self.vertices[origin] for k in range(4)]
        (s0, s1), (t0, t1) = _hats(s, order[0]), _hats(t, order[1])
        lower, upper = s0 * corners[0] + s1 * corners[1], s0 * corners[2] + s1 * corners[3]
        if not self.curved[patch].any():
            return np.asarray(t0 * lower + t1 * upper)
        lower, upper = (
            chord + self._bulge(patch, side, s, order[0])
            for chord, side in ((lower, 0), (upper, 3))
        )
        left, right = (self._bulge(patch, side, t, order[1]) for side in (1, 2))
        return np.asarray(t0 * lower + t1 * upper + s0 * left + s1 * right)

    def distortions(self) -> Floats:
        """For each patch: its smallest Jacobian determinant over its largest, at some points."""
        patch, r = np.arange(len(self.cells))[:, None, None], paired(np.linspace(0, 1, 7))
        at = patch, self.cells[patch, 0], r[:, :, None], r[:, None, :]
        areas = cross(self.map(*at, (1, 0)), self.map(*at, (0, 1)))
        return np.asarray(areas.min(axis=(1, 2)) / np.abs(areas).max(axis=(1, 2)))

    @cached_property
    def _series(self) -> list[Points]:
        """The Chebyshev series of q, and of the first two derivatives of s (1 - s) q."""
        q = np.moveaxis(self.bulges, 2, 0)
        product = np.zeros((BULGE_TERMS + 2, BULGE_TERMS))
        for k, unit in enumerate(np.eye(BULGE_TERMS)):
            product[: k + 3, k] = chebyshev.chebmul(unit, [1 / 8, 0, -1 / 8])
        whole = np.tensordot(product, q, 1)
        return [q, *(chebyshev.chebder(whole, order, scl=2) for order in (1, 2))]

    def _bulge(self, patch: Indices, side: int, s: Floats, order: int) -> Points | float:
        if not self._bent[patch, side].any():
            return 0.0
        series = self._series[order][:, patch, side]
        values = chebyshev.chebval(s[0] - s[1], series, tensor=False)
        return np.asarray(values * s[0] * s[1] if order == 0 else values)


def _hats(s: Floats, order: int) -> tuple[Floats, Floats]:
    """A derivative of 1 - s and of s."""
    if order == 0:
        return s[1], s[0]
    slope = np.full(s.shape[1:], float(order == 1))
    return -slope, slope
