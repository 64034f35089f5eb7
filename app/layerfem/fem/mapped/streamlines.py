"""The streamlines along which a strong flow may carry an interior layer.

Such a layer starts at a corner, at a change of condition, or where the flow leaves a wall.
"""

from collections.abc import Callable

import numpy as np

from layerfem.fem.mapped.terms import coordinates_of, unknowns_in
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.mesh.curves import Curve, Points, cross, fitted, segment
from layerfem.mesh.outline import Outline, Region

# Heuristics.
_STRONG = 2000
"""The Péclet number of the domain from which such a layer is worth a line of the mesh."""

_LEAST_ANGLE = np.radians(5)
_LEAST_CORNER = np.radians(20)
_MAX_STREAMLINES = 8
_STEP, _MAX_STEPS = 0.004, 800
_LEAN = np.radians(63)
"""A streamline that has left a wall is followed once it makes this angle with the wall's normal."""

type _Flow = Callable[[Points], Points]


def streamlines(form: WeakForm, region: Region, outline: Outline) -> list[Curve]:
    """Cuts along the flow of the first equation that has a strong one, given in advance."""
    for i in range(form.size if form.convects else 0):
        own = [
            d
            for entry, d in form.terms.derivatives.items()
            if entry[:2] == (3 * i, i) and entry.jet
        ]
        if own and not unknowns_in(*own):
            cuts = _cuts(_flow(form, i, outline.size), region, outline)
            if 0 < len(cuts) <= 2 * _MAX_STREAMLINES:
                return cuts
    return []


def _flow(form: WeakForm, i: int, size: float) -> _Flow:
    """The velocity, in units that make its length the Péclet number."""

    def flow(points: Points) -> Points:
        K, a, b, _ = form.coefficients(coordinates_of(points), form.at_rest())
        x, y = (b - a)[i, i]
        with np.errstate(all="ignore"):
            return np.nan_to_num((x + 1j * y) * 2 * size / (K[i, i, 0, 0] + K[i, i, 1, 1]))

    return flow


def _cuts(flow: _Flow, region: Region, outline: Outline) -> list[Curve]:
    cuts: list[Curve] = []
    seeds = _corner_seeds(flow, region, outline)
    if len(seeds) <= _MAX_STREAMLINES:
        cuts += [curve for path in _paths(flow, region, seeds) if (curve := fitted(path))]
    walls = [arc.curve for arc in outline.arcs if arc.wall]
    boundary = np.concatenate([wall.polyline for wall in walls])
    for path in _paths(flow, region, _separations(flow, outline)):
        # A cut that touched the wall would make a cusp, so it turns towards it at its start.
        feet = boundary[np.abs(path[1:, None] - boundary).argmin(axis=1)]
        lean = np.abs(np.angle(np.diff(path) / (path[1:] - feet)))
        clear = (lean < _LEAN) & (np.abs(path[1:] - feet) > np.abs(path[1] - path[0]))
        first = int(np.argmax(clear))
        if clear.any() and (curve := fitted(path[first + 1 :])):
            cuts += [segment(feet[first], path[first + 1]), curve]
    return cuts


def _corner_seeds(flow: _Flow, region: Region, outline: Outline) -> Points:
    """The points of the outline from which a strong flow enters, clear of the arcs there."""
    velocities = flow(outline.points)
    walls = [arc for arc in outline.arcs if arc.wall]
    seeds = []
    for number in {arc.start for arc in walls if arc.start != arc.end}:
        point, velocity = outline.points[number], velocities[number]
        bent = abs(outline.angles[number] - np.pi) < _LEAST_CORNER and not outline.smooth[number]
        if abs(velocity) > _STRONG and not (bent and region.from_mesh):
            apart = np.abs(np.angle(outline.directions[number] / velocity)).min() > _LEAST_ANGLE
            ahead = point + 1e-5 * outline.size * np.sign(velocity)
            if apart and region.contains(np.array([ahead]))[0]:
                seeds.append(point)
    return np.array(seeds, dtype=complex)


def _separations(flow: _Flow, outline: Outline) -> Points:
    """The points at which a strong flow is tangent to a wall that bends away from it."""
    walls = [arc for arc in outline.arcs if arc.wall]
    following = {arc.start: arc.curve.polyline[1] for arc in walls}
    lines = [np.append(arc.curve.polyline, following[arc.end]) for arc in walls]
    before, here, after = (
        np.concatenate([line[part] for line in lines]) for part in np.s_[:-2, 1:-1, 2:]
    )
    velocities, turn = flow(here), np.angle((after - here) / (here - before))
    first, second = (
        cross(np.sign(here - before), velocities),
        cross(np.sign(after - here), velocities),
    )
    found = ((first < 0) != (second < 0)) & (np.abs(velocities) > _STRONG)
    found &= (turn > -2 * _LEAST_CORNER) & (turn < -1e-9)
    return np.asarray(here[found] if found.sum() <= _MAX_STREAMLINES else here[:0])


def _paths(flow: _Flow, region: Region, seeds: Points) -> list[Points]:
    """Points at equal steps of the streamlines, by Runge and Kutta, to just outside the region."""
    if not len(seeds):
        return []
    step, points = _STEP * region.size, [seeds]
    probes = np.concatenate([seeds, *(curve([0.3, 0.7]) for curve in region.curves[:50])])
    if np.ptp(np.angle(flow(probes) / flow(seeds[:1]))) < 1e-12:
        points = list(seeds + step * np.arange(2 / _STEP)[:, None] * np.sign(flow(seeds)))
    while len(points) < _MAX_STEPS and (len(points) == 1 or region.contains(points[-1]).any()):
        z, slopes = points[-1], [np.zeros_like(seeds)]
        for share in 0, 0.5, 0.5, 1:
            slopes.append(np.sign(flow(z + share * step * slopes[-1])))
        points.append(z + step * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6)
    paths = []
    for path in np.array(points).T:
        outside = np.flatnonzero(~region.contains(path[1:])) + 1
        if len(outside) and outside[0] > 4:
            paths.append(path[: outside[0] + 2])
    return paths
