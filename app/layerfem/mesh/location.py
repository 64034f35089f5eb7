"""The patch and the reference coordinates of a point, by Newton's method on the patch's map.

No search among thin cells is needed, so a point is found as surely in a layer as anywhere else.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from layerfem.errors import InputError
from layerfem.mesh.curves import Points, cross, spelt
from layerfem.mesh.patches import Patches, paired
from layergrid.grid import Floats, Indices

_ON_BOUNDARY = 1e-12
"""A point that is outside by less than this share of the domain's size is on the boundary."""

_MAX_STEPS = 30
_LAST_STEP = 1e-13
_AT_ONCE = 2**13


class Places(NamedTuple):
    """For each point: a patch, the pairs s and t in it, and how far the point is from there."""

    patch: Indices
    s: Floats
    t: Floats
    gaps: Floats


def locate(
    patches: Patches, points: Points, exact: Sequence[tuple[Fraction, Fraction]] | None = None
) -> Places:
    """The places of some points; `exact` has more digits of them.

    Raises:
        InputError: If a point is outside.
    """
    patch, s, t, gaps = nearest(patches, points)
    outside = ~(gaps <= _ON_BOUNDARY * (patches.size + np.abs(patches.vertices).max()))
    if outside.any():
        raise InputError(
            f"the point {spelt(points[outside][0])} is outside the domain; choose one inside it or"
            " on its boundary"
        )
    if exact and patches.upright:
        patch, s, t = _exactly(patches, exact)
    return Places(patch, s, t, gaps)


def nearest(patches: Patches, points: Points) -> Places:
    """The places of some points. The gap is infinite for one that is near no patch."""
    which, patch = _candidates(patches, points)
    found = [
        inverse(patches, patch[run], points[which[run]])
        for part in (np.flatnonzero(patches.curved[patch] == curved) for curved in (False, True))
        for run in np.array_split(part, 1 + len(part) // _AT_ONCE)
    ]
    which = which[np.argsort(patches.curved[patch], kind="stable")]
    every = Places(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))
    order = np.lexsort((every.gaps, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    count = len(points)
    middle = np.full((2, count), 0.5)
    places = Places(np.zeros(count, np.intp), middle, middle.copy(), np.full(count, np.inf))
    for result, values in zip(places, every, strict=True):
        result[..., which[best]] = values[..., best]
    return places


def inverse(patches: Patches, patch: Indices, points: Points) -> Places:
    """Newton's method for each point in one patch, kept inside the unit square."""
    pairs, active = np.full((2, 2, len(patch)), 0.5), np.arange(len(patch))
    for _ in range(_MAX_STEPS):
        at, (s, t) = patch[active], pairs[..., active]
        origin = patches.corner_near(at, s, t)
        offsets = points[active] - patches.vertices[origin] - patches.slips[origin]
        gap = offsets - patches.map(at, origin, s, t)
        x_s, x_t = (patches.map(at, origin, s, t, order) for order in ((1, 0), (0, 1)))
        steps = np.array([cross(gap, x_t), cross(x_s, gap)]) / cross(x_s, x_t)
        after = (pairs[..., active] + steps[:, None] * [[1], [-1]]).clip(0, 1)
        moves = np.abs(after - pairs[..., active]).max(axis=1) * np.abs([x_s, x_t])
        pairs[..., active] = after
        # The step after this one would be below the rounding of the offset.
        going = moves.max(axis=0) > _LAST_STEP * np.abs(offsets)
        if not len(active := active[going]):
            break
    s, t = pairs
    origin = patches.corner_near(patch, s, t)
    gaps = np.abs(points - patches.vertices[origin] - patches.map(patch, origin, s, t))
    return Places(patch, s, t, gaps)


def _candidates(patches: Patches, points: Points) -> tuple[Indices, Indices]:
    """The pairs of a point and a patch whose corners, widened by the bulges, enclose it."""
    corners = patches.vertices[patches.cells[:, [0, 1, 3, 2]]]
    margins = np.abs(patches.bulges).sum(axis=2).max(axis=1) / 4 + 1e-9 * patches.size
    order = np.argsort(points.real)
    firsts = np.searchsorted(points.real[order], corners.real.min(axis=1) - margins)
    lasts = np.searchsorted(points.real[order], corners.real.max(axis=1) + margins)
    sides, held = np.sign(np.roll(corners, -1, axis=1) - corners), []
    convex = (cross(sides, np.roll(sides, -1, axis=1)) > 0).all(axis=1)
    for k in np.flatnonzero(lasts > firsts):
        near = order[firsts[k] : lasts[k]]
        y = points.imag[near]
        near = near[
            (corners[k].imag.min() - margins[k] <= y) & (y <= corners[k].imag.max() + margins[k])
        ]
        depths = cross(sides[k, :, None], points[near] - corners[k, :, None]).min(axis=0)
        near = near[depths >= -margins[k]] if convex[k] else near
        held.append([near, np.full(len(near), k)])
    which, patch = np.concatenate([np.empty((2, 0), np.intp), *held], axis=1)
    return which, patch


def _exactly(
    patches: Patches, exact: Sequence[tuple[Fraction, Fraction]]
) -> tuple[Indices, Floats, Floats]:
    """The places of exact points in upright patches, whose corners are anchors."""
    index = patches.anchored[0][:, patches.cells[:, [0, 3]]]
    lows, highs = (
        np.array([np.array(patches.anchors[axis])[index[axis, :, end]] for axis in (0, 1)])
        for end in (0, 1)
    )
    rounded, patch, pairs = (lows.astype(float), highs.astype(float)), [], []
    for point in np.array(exact)[..., None]:
        double = point.astype(float)
        gaps = np.maximum(rounded[0] - double, double - rounded[1]).max(axis=0)
        near = np.flatnonzero(gaps <= max(gaps.min(), 0))
        k = near[np.maximum(lows[:, near] - point, point - highs[:, near]).max(axis=0).argmin()]
        patch.append(k)
        pairs.append(paired((point[:, 0] - lows[:, k]) / (highs[:, k] - lows[:, k])))
    s, t = np.array(pairs, dtype=float).clip(0, 1).T
    return np.array(patch), s, t
