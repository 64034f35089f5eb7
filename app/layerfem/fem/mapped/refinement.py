"""Where to cut the marked intervals: in half, or geometrically towards what is not resolved."""

import numpy as np
from numpy.typing import NDArray

from layerfem.fem.mapped.geometry import Geometry
from layerfem.fem.mapped.spectra import Spectrum
from layerfem.fem.protocols import Marks
from layerfem.mesh.patches import paired
from layerfem.mesh.strips import StripMesh, strips_of
from layergrid.grid import Floats

# Heuristics.
_ONE_SIDED = 2.5
"""The ratio of the upper modes at the two ends of an interval that points to one of them."""

_STRONGEST_GRADING, _WEAKEST_GRADING, _RESERVE, _MOST_LEVELS = 0.04, 0.3, 10.0, 5
_UNRESOLVED, _POLLUTION = 0.02, 0.03
_RICHER_CORNER = 0.15
_MATTERS = 0.03
"""The share of the largest tail from which a corner gets a finer cell in the richer space."""

_THINNEST = 1e-11
"""Of an interval, in widths of the thinnest layer: beyond it, rounding spoils the Jacobian."""

_THINNEST_SLANTED = 2e-14
"""Likewise as a share of the strip, where points are only right to a double's rounding."""


class Refiner:
    """Cuts the meshes of one geometry.

    Attributes:
        thinnest: The width of the thinnest layer, as a share of its strip.
    """

    def __init__(self, geometry: Geometry) -> None:
        patches, outline = geometry.patches, geometry.outline
        self.thinnest, self._floor = 1.0, 0.0 if patches.upright else _THINNEST_SLANTED
        strips, flipped = strips_of(patches)
        corner = np.zeros(len(patches.vertices), dtype=bool)
        corner[[np.abs(patches.vertices - point).argmin() for point in outline.points]] = True
        # By end and strip: whether a point of the outline lies there.
        self._at_corner = np.zeros((2, strips.max() + 1), dtype=bool)
        for k in range(4):
            ends = np.array([k % 2, k // 2]) ^ flipped
            touching = corner[patches.cells[:, k]]
            self._at_corner[ends[touching], strips[touching]] = True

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
        near = np.array([mesh.starts[0], mesh.ends[1]])
        far = np.array([mesh.ends[0], mesh.starts[1]])
        towards = marked & (spectrum.ends > _ONE_SIDED * spectrum.ends[::-1])
        graded = towards & (near == 0)
        # A singularity at the end of the strip is best met at the geometric mean.
        mean = (np.sqrt(near) / (np.sqrt(near) + np.sqrt(far))).clip(_STRONGEST_GRADING)
        plain = np.flatnonzero(marked & ~graded.any(axis=0))
        shares = np.where(towards[0], mean[0], np.where(towards[1], 1 - mean[1], 0.5))
        intervals, fractions = [plain], [paired(shares[plain])]
        share = np.ones(len(excess))
        for level in range(_MOST_LEVELS):
            share = share * _grading(excess * share, degree)
            graded &= self._divisible(mesh, share) | (level == 0)
            for end in 0, 1:
                intervals.append(np.flatnonzero(graded[end]))
                fractions.append(paired(share[graded[end]])[:: 1 - 2 * end])
            graded &= excess * share > 1
        return mesh.cut(np.concatenate(intervals), np.concatenate(fractions, axis=1))

    def at_corners(self, mesh: StripMesh, spectrum: Spectrum) -> StripMesh:
        """The mesh with one more level at those corners that hold much of the error."""
        outermost = np.array([mesh.starts[0], mesh.ends[1]]) == 0
        chosen = outermost & self._at_corner[:, mesh.strips] & (spectrum.ends > spectrum.ends[::-1])
        ends, intervals = np.nonzero(chosen & (spectrum.tails > _MATTERS * spectrum.tails.max()))
        near = paired(np.full(len(ends), _RICHER_CORNER))
        return mesh.cut(intervals, np.where(ends, near[::-1], near))

    def _divisible(self, mesh: StripMesh, share: float | Floats) -> NDArray[np.bool_]:
        least = np.maximum(_THINNEST * self.thinnest, 1e-13 * mesh.starts.min(axis=0))
        return np.asarray(share * mesh.widths > np.maximum(least, self._floor))


def _grading(excess: Floats, degree: int) -> Floats:
    """The σ for which [σ, 1] reduces the error of a singularity at 0 by a factor.

    That error falls like ρ^-degree, with ρ = (1 + √σ)/(1 - √σ).
    """
    rho = (_RESERVE * np.maximum(excess, 1)) ** (1 / degree)
    return np.asarray((((rho - 1) / (rho + 1)) ** 2).clip(_STRONGEST_GRADING, _WEAKEST_GRADING))
