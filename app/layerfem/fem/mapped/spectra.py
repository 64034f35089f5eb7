"""What the Legendre modes of a function say about its mesh, and the distance of two functions."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame, batches
from layerfem.fem.mapped.kinks import kinks_of
from layerfem.fem.tensor.axis import to_legendre
from layerfem.mesh.curves import Points
from layerfem.mesh.rules import between_samples, chebyshev, lobatto
from layerfem.ranks import on_each
from layergrid.grid import Floats, Indices

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_CORNERS = np.array([0.0, 1.0])
_SLOWEST_DECAY = 0.03
"""The least that the next two modes are taken to be, relative to the last two; a heuristic."""

_SAFETY = 5
"""The two-level estimate over those next modes; a heuristic."""

_SPILL = 0.05
"""A tail below this share of that in the cell's other direction waits its turn; a heuristic."""

_DENSITY = 3


class Exclusion(NamedTuple):
    """Discs round the points at which boundary values jump."""

    centres: Points
    radius: float

    def distances(self, points: Points) -> Floats:
        """From the nearest centre, in radii."""
        return np.asarray(np.abs(points[..., None] - self.centres).min(axis=-1) / self.radius)


class Spectrum(NamedTuple):
    """By interval of the mesh, relative to the function's size.

    Attributes:
        tails: The error that its last modes suggest.
        ends: The last four modes, summed at its start and at its end.
        kinks: At each end, the height of a layer that it may cut short.
        sure: The part of that which the thin neighbour's own error cannot explain.
        neighbours: At each end, that neighbour's width as a share of its own.
    """

    tails: Floats
    ends: Floats
    kinks: Floats
    sure: Floats
    neighbours: Floats


def _share(count: int, comm: "Comm | None") -> Indices:
    cells = np.arange(count)
    return cells if comm is None else np.array_split(cells, comm.size)[comm.rank]


def spectrum(w: MappedField, exclusion: Exclusion, comm: "Comm | None") -> Spectrum:
    """The modes across each interval, at their largest along it."""
    mesh, k, cells = w.mesh, w.degree, _share(w.mesh.cells, comm)
    values = w.values[:, cells] / np.where(w.sizes > 0, w.sizes, 1.0)[:, None, None, None]
    weights = np.ones(mesh.cells)
    if len(exclusion.centres):
        # An error near a jump falls off like 1/distance, from the width of its oscillations on.
        corners = Frame(mesh, np.arange(mesh.cells), _CORNERS, _CORNERS).points
        farthest = exclusion.distances(corners).max(axis=(1, 2))
        weights = farthest.clip(0, 1) * farthest.clip(1 / k**2, 1)
    values = values * weights[cells, None, None]
    found, orders = np.zeros((3, len(mesh.strips))), np.arange(k + 1)
    local = np.empty((2, 3, len(cells)))
    for axis in 0, 1:
        modes = np.moveaxis(values, 2 + axis, -1) @ to_legendre(k).T
        sizes = np.abs(modes).max(axis=(0, 2))
        last, before = sizes[:, -2:].sum(axis=1), sizes[:, -4:-2].sum(axis=1)
        decay = np.clip(last / np.maximum(before, 1e-300), _SLOWEST_DECAY, 1)
        upper = modes * (orders >= k - 3)
        ends = [np.abs(upper @ sign**orders).max(axis=(0, 2)) for sign in (-1.0, 1.0)]
        local[axis] = _SAFETY * last * decay, *np.where(mesh.flipped[cells, axis], ends[::-1], ends)
    # The error in one direction of a cell spills into the other.
    leading = np.asarray(local[:, :1] >= _SPILL * local[::-1, :1])
    for row, by_axis in zip(found, (local * leading).swapaxes(0, 1), strict=True):
        np.maximum.at(row, mesh.intervals[cells].T, by_axis)
    found[:] = np.max(on_each(comm, lambda: found), axis=0)
    own = np.concatenate(on_each(comm, lambda: local[:, 0].T))
    kinks, (heights, sure, shares) = kinks_of(w), np.zeros((3, *found[1:].shape))
    weighted = kinks.heights * weights[kinks.thin[0]]
    np.maximum.at(heights, kinks.wide, weighted)
    # The thin cell's slope is off by about its degree times its tail.
    np.maximum.at(sure, kinks.wide, weighted - k * own[kinks.thin])
    highest = weighted == heights[kinks.wide]
    shares[tuple(each[highest] for each in kinks.wide)] = kinks.ratios[highest]
    return Spectrum(np.maximum(found[0], sure.max(axis=0)), found[1:], heights, sure, shares)


def distance(
    w: MappedField, richer: MappedField, exclusion: Exclusion, comm: "Comm | None"
) -> Floats:
    """The largest difference outside the discs, from a function on a refinement of the mesh."""
    mesh, points = richer.mesh, chebyshev(_DENSITY * richer.degree)
    largest, nodes, parents = (
        np.zeros(len(w.values)),
        lobatto(richer.degree)[None],
        mesh.parents(w.mesh),
    )
    for cells in batches(_share(mesh.cells, comm), len(points) ** 2 // 4):
        s, t = (
            w.mesh.fractions(parents[cells], a, mesh.reference(cells, a, nodes)) for a in (0, 1)
        )
        coarse = Frame(w.mesh, parents[cells], s, t).derivative(w.values[:, parents[cells]])
        gaps = np.abs(
            Frame(mesh, cells, points, points).derivative(richer.values[:, cells] - coarse)
        )
        if len(exclusion.centres):
            corners = Frame(mesh, cells, _CORNERS, _CORNERS).points.reshape(-1, 4)
            width = np.abs(corners - corners[:, :1]).max(axis=1) / exclusion.radius
            near = exclusion.distances(corners[:, 0]) <= 1 + 2 * width
            gaps[:, near] *= (
                exclusion.distances(Frame(mesh, cells[near], points, points).points) >= 1
            )
        largest = np.maximum(largest, gaps.max(axis=(1, 2, 3)))
    return np.asarray(
        between_samples(_DENSITY) ** 2 * np.max(on_each(comm, lambda: largest), axis=0)
    )


def placement_error(w: MappedField, exclusion: Exclusion) -> Floats:
    """How much the values change when a point, or a slanted or curved wall, moves by its rounding.

    The point, the vertex that it is measured from, the map, and the fit of a curve each add at most
    a unit in the last place of the coordinates.
    """
    mesh = w.mesh
    if mesh.patches.upright:
        return np.zeros(len(w.values))
    frame = Frame(mesh, np.arange(mesh.cells), np.array([0, 0.5, 1]), np.array([0, 0.5, 1]))
    slopes = [frame.derivative(w.values, order) for order in ((1, 0), (0, 1))]
    steepness = np.abs(slopes[0] * frame.gradients[0] + slopes[1] * frame.gradients[1])
    if len(exclusion.centres):
        steepness *= exclusion.distances(frame.points) >= 1
    sizes = np.abs(frame.points)
    # A curve is right to the rounding of its whole extent.
    shifts = 4 * np.finfo(float).eps * (sizes.max() if mesh.patches.curved.any() else sizes)
    return np.asarray((shifts * steepness).max(axis=(1, 2, 3)))
