"""Where to cut the marked intervals: in half, or geometrically towards what is not resolved."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from layerfem.fem.mapped.spectra import Spectrum
from layerfem.fem.protocols import Marks
from layerfem.mesh.fans import with_fans
from layerfem.mesh.outline import Outline
from layerfem.mesh.patches import Patches, paired
from layerfem.mesh.strips import StripMesh, strips_of
from layergrid.grid import Floats, Indices

# Heuristics.
_ONE_SIDED = 2.5
"""The ratio of the upper modes at the two ends of an interval that points to one of them."""

_STRONGEST_GRADING, _WEAKEST_GRADING, _RESERVE, _MOST_LEVELS = 0.04, 0.3, 10.0, 5
_UNRESOLVED, _POLLUTION = 0.02, 0.03
_RICHER_CORNER = 0.15
_BUFFERS = (4.0, 40.0)
_MATTERS = 0.03
"""The share of the largest tail from which the richer space gets one more cell."""

_FAN_FROM, _FAN_WIDTHS, _MOST_FANS = 30.0, 8.0, 40
_FAN_CENTRE = 1e-4
_FAN_ROUNDING = 1e-14
"""A fan's sides are slanted, so its layers move by the rounding of the coordinates."""

_THINNEST = 1e-11
"""Of an interval, in widths of the thinnest layer: beyond it, rounding spoils the Jacobian."""

_THINNEST_SLANTED = 2e-14
"""Likewise as a share of the strip, where points are only right to a double's rounding."""


@lru_cache(maxsize=4)
def _corner_ends(patches: Patches, outline: Outline) -> Indices:
    """For s and t of each corner of each patch: the end, the strip, and the outline's point there.

    That is -1 if there is none. The narrow side of a trapezoid in a fan counts as its centre.
    """
    (strips, flipped), corners = strips_of(patches), patches.vertices[patches.cells]
    gaps, point = KDTree(outline.points[:, None].view(float)).query(corners[..., None].view(float))
    point[gaps > _FAN_CENTRE * np.abs(corners - corners[:, ::-1]).min(axis=1, keepdims=True)] = -1
    seams = [
        arc.start for arc in outline.arcs if arc.start == arc.end and outline.smooth[arc.start]
    ]
    point[np.isin(point, seams)] = -1
    ends = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) ^ flipped[:, None]
    return np.array(np.broadcast_arrays(ends, strips[:, None], point[..., None])).reshape(3, -1)


class Refiner:
    """Cuts the meshes of one geometry.

    Attributes:
        thinnest: The width of the thinnest layer, as a share of its strip.
    """

    def __init__(self, outline: Outline) -> None:
        self._outline, self.thinnest = outline, 1.0

    def fanned(self, mesh: StripMesh, spectrum: Spectrum, target: float, width: float) -> StripMesh:
        """The mesh with fans at its singular corners, if it has any and rounding allows.

        `width` is that of the thinnest layer. Within a few of those, a corner is as Laplace's.
        """
        vertices = mesh.patches.vertices
        if _FAN_ROUNDING * np.abs(vertices).max() > width * target:
            return mesh
        end, strip, point = _corner_ends(mesh.patches, self._outline)
        tails = np.zeros((2, mesh.strips[-1] + 1))
        ends, intervals = np.nonzero(self._singular_ends(mesh, spectrum))
        tails[ends, mesh.strips[intervals]] = spectrum.tails[intervals]
        excess = np.where(point >= 0, tails[end, strip], 0) / target
        points = self._outline.points[np.unique(point[excess > 1])]
        if excess.max() < _FAN_FROM or len(points) > _MOST_FANS:
            return mesh
        return with_fans(
            mesh, np.abs(points[:, None] - vertices).argmin(axis=1), _FAN_WIDTHS * width
        )

    def refined(
        self, mesh: StripMesh, marked: Marks, spectrum: Spectrum, degree: int, target: float
    ) -> StripMesh:
        """The mesh with the marked intervals cut so that their tails should fall to `target`."""
        excess = np.maximum(spectrum.tails / target, 1.0)
        marked = marked & self._divisible(mesh, 0.5)
        # An unresolved layer spoils its surroundings, which may need nothing themselves.
        worst = spectrum.tails.max(where=marked, initial=0.0)
        if worst > _UNRESOLVED:
            marked &= spectrum.tails >= min(_POLLUTION * worst, _UNRESOLVED)
        short = marked & (spectrum.sure >= spectrum.tails)
        marked &= ~short.any(axis=0)
        near = np.array([mesh.starts[0], mesh.ends[1]])
        far = np.array([mesh.ends[0], mesh.starts[1]])
        towards = marked & (spectrum.ends > _ONE_SIDED * spectrum.ends[::-1])
        graded = towards & (near == 0)
        # A singularity at the end of the strip is best met at the geometric mean.
        mean = (np.sqrt(near) / (np.sqrt(near) + np.sqrt(far))).clip(_STRONGEST_GRADING)
        plain = np.flatnonzero(marked & ~graded.any(axis=0))
        shares = np.where(towards[0], mean[0], np.where(towards[1], 1 - mean[1], 0.5))
        intervals, fractions = [plain], [paired(shares[plain])]
        for reach in _BUFFERS:
            chosen, pairs = _buffers(spectrum, short, reach)
            intervals.append(chosen)
            fractions.append(pairs)
        share = np.ones(len(excess))
        for level in range(_MOST_LEVELS):
            share = share * _grading(excess * share, degree)
            graded &= self._divisible(mesh, share) | (level == 0)
            for end in 0, 1:
                intervals.append(np.flatnonzero(graded[end]))
                fractions.append(paired(share[graded[end]])[:: 1 - 2 * end])
            graded &= excess * share > 1
        return mesh.cut(np.concatenate(intervals), np.concatenate(fractions, axis=1))

    def richer(self, mesh: StripMesh, spectrum: Spectrum) -> StripMesh:
        """The mesh with one more cell where a higher degree hardly helps, if much error is there.

        That is at corners, and beside far thinner cells.
        """
        least = _MATTERS * spectrum.tails.max()
        corners = np.nonzero(self._singular_ends(mesh, spectrum) & (spectrum.tails > least))
        near = paired(np.full(len(corners[0]), _RICHER_CORNER))
        intervals, pairs = _buffers(spectrum, spectrum.kinks > least, _BUFFERS[0])
        pairs = np.hstack([pairs, np.where(corners[0], near[::-1], near)])
        return mesh.cut(np.append(intervals, corners[1]), pairs)

    def _singular_ends(self, mesh: StripMesh, spectrum: Spectrum) -> NDArray[np.bool_]:
        """By end and interval: whether a corner lies there, and the upper modes lean towards it."""
        end, strip, point = _corner_ends(mesh.patches, self._outline)
        at_corner = np.zeros((2, mesh.strips[-1] + 1), dtype=bool)
        at_corner[end[point >= 0], strip[point >= 0]] = True
        outermost = np.array([mesh.starts[0], mesh.ends[1]]) == 0
        leaning = spectrum.ends > spectrum.ends[::-1] / 2
        return np.asarray(outermost & at_corner[:, mesh.strips] & leaning)

    def _divisible(self, mesh: StripMesh, share: float | Floats) -> NDArray[np.bool_]:
        floor = 0.0 if mesh.patches.upright else _THINNEST_SLANTED
        least = np.maximum(_THINNEST * self.thinnest, 1e-13 * mesh.starts.min(axis=0))
        return np.asarray(share * mesh.widths > np.maximum(least, floor))


def _buffers(spectrum: Spectrum, chosen: NDArray[np.bool_], reach: float) -> tuple[Indices, Floats]:
    """Cuts at so many widths of the thin neighbour from some ends of intervals."""
    ends, intervals = np.nonzero(chosen & (reach * spectrum.neighbours < _WEAKEST_GRADING))
    near = paired(reach * spectrum.neighbours[ends, intervals])
    return intervals, np.where(ends, near[::-1], near)


def _grading(excess: Floats, degree: int) -> Floats:
    """The σ for which [σ, 1] reduces the error of a singularity at 0 by a factor.

    That error falls like ρ^-degree, with ρ = (1 + √σ)/(1 - √σ).
    """
    rho = (_RESERVE * np.maximum(excess, 1)) ** (1 / degree)
    return np.asarray((((rho - 1) / (rho + 1)) ** 2).clip(_STRONGEST_GRADING, _WEAKEST_GRADING))
