"""A coarse triangulation of an outline, by Delaunay refinement.

Ruppert's algorithm, in rounds: split the edges of the outline that have a vertex in their
diametral circle, then add the circumcentres of thin triangles. Qhull triangulates.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from layerfem.errors import InputError
from layerfem.mesh.curves import Curve, Points, cross, spelt, winds_round
from layerfem.mesh.outline import Outline
from layergrid.grid import Indices

# Heuristics.
_THIN = np.radians(24)
_SHARP = np.radians(60)
_LONGEST = 0.51
"""The longest edge of the outline, as a share of its size."""

_CUSP = np.radians(0.5)
_MAX_VERTICES = 6000
_MAX_ROUNDS = 120


class Edge(NamedTuple):
    """An edge that lies on the arc with the number `label`."""

    curve: Curve
    label: int


class Triangulation(NamedTuple):
    """Anticlockwise triangles, and by their two vertices the edges that lie on arcs."""

    vertices: Points
    triangles: Indices
    edges: dict[tuple[int, int], Edge]


class MeshingError(InputError):
    """The outline is too narrow somewhere."""

    def __init__(self, place: complex) -> None:
        super().__init__(
            f"the domain cannot be meshed near {spelt(place)}: its boundary has a cusp or a very"
            " narrow gap there; let the shapes overlap clearly, or move them apart"
        )


def triangulate(outline: Outline, turning: float) -> Triangulation:
    """Triangles whose edges on the outline turn by at most that angle.

    The first vertices are the points of the outline.

    Raises:
        MeshingError: If refinement does not end.
    """
    if outline.angles.min() < _CUSP:
        raise MeshingError(outline.points[outline.angles.argmin()])
    refinement = _Refinement(outline, turning)
    for _ in range(_MAX_ROUNDS):
        if len(refinement.vertices) > _MAX_VERTICES:
            break
        if not refinement.split_encroached():
            triangles = refinement.triangles()
            if not refinement.improve(triangles):
                return Triangulation(np.array(refinement.vertices), triangles, refinement.edges)
    raise MeshingError(refinement.vertices[-1])


class _Refinement:
    def __init__(self, outline: Outline, turning: float) -> None:
        self.outline, self.vertices = outline, outline.points.tolist()
        self.edges: dict[tuple[int, int], Edge] = {}
        self._sharp = set(np.flatnonzero(outline.angles < _SHARP).tolist())
        # For each vertex, the sharp corners at the ends of its arc.
        self._wedges: dict[int, set[int]] = {}
        for label, (curve, start, end, _) in enumerate(outline.arcs):
            stops = np.array([0.0, 1.0])
            if not curve.straight:
                steps = np.abs(np.diff(curve.polyline)) / (_LONGEST * outline.size)
                bends = np.gradient(curve.turning) / turning
                effort = np.concatenate([[0], np.cumsum(np.maximum(steps, bends))])
                even = np.linspace(0, effort[-1], max(int(np.ceil(effort[-1])), 2) + 1)
                stops = np.interp(even, effort, np.linspace(0, 1, len(effort)))
            elif curve.length > _LONGEST * outline.size:
                stops = np.array([0, 0.5, 1])
            self._add(Edge(curve, label), start, end, stops.tolist())

    def split_encroached(self) -> bool:
        """Split the edges that have another vertex in their diametral circle, if there are any."""
        z, pairs = np.array(self.vertices), list(self.edges)
        starts, ends = z[np.array(pairs).T]
        tree = KDTree(_coordinates(z))
        radii = np.abs(ends - starts) / 2 * (1 + 1e-6)
        counts = tree.query_ball_point(_coordinates((starts + ends) / 2), radii, return_length=True)
        for number in np.flatnonzero(counts > 2):
            self._split(pairs[number])
        return bool((counts > 2).any())

    def triangles(self) -> Indices:
        """The Delaunay triangles inside the walls."""
        z = np.array(self.vertices)
        # Far points keep straight walls off the convex hull, where Qhull would leave slivers.
        centred = (z - z.mean()) / self.outline.size
        frame = 4 * np.array([1, 1j, -1, -1j])
        found = Delaunay(_coordinates(np.concatenate([centred, frame])))
        if len(found.coplanar):
            raise MeshingError(z[found.coplanar[0, 0]])
        triangles = found.simplices[(found.simplices < len(z)).all(axis=1)].astype(np.intp)
        walls = [pair for pair, edge in self.edges.items() if self.outline.arcs[edge.label].wall]
        starts, ends = z[np.array(walls).T]
        return np.asarray(triangles[winds_round(starts, ends, z[triangles].mean(axis=1))])

    def improve(self, triangles: Indices) -> bool:
        """Add a vertex for each thin triangle that is clear of the others; say if any was thin."""
        z, pairs = np.array(self.vertices), list(self.edges)
        a, b, c = z[triangles.T]
        u, v = b - a, c - a
        centres = a + 1j * (u * abs(v) ** 2 - v * abs(u) ** 2) / (2 * cross(u, v))
        radii, sides = np.abs(centres - a), np.abs([b - c, c - a, a - b])
        thin = sides.min(axis=0) < 2 * radii * np.sin(_THIN)
        starts, ends = z[np.array(pairs).T]
        added: list[complex] = []
        encroached: set[int] = set()
        for k in sorted(np.flatnonzero(thin), key=lambda k: -radii[k]):
            first, second = np.delete(triangles[k], sides[:, k].argmin())
            if self._spans_wedge(first, second):
                continue
            hit = np.abs(2 * centres[k] - starts - ends) <= np.abs(ends - starts) * (1 + 1e-6)
            if hit.any():
                encroached.update(np.flatnonzero(hit).tolist())
            elif not added or np.abs(np.array(added) - centres[k]).min() > radii[k]:
                added.append(complex(centres[k]))
        self.vertices += added
        for number in sorted(encroached):
            self._split(pairs[number])
        return bool(added or encroached)

    def _spans_wedge(self, first: int, second: int) -> bool:
        """Whether an edge joins the two sides of a sharp corner, where triangles must be thin."""
        if (first, second) in self.edges or (second, first) in self.edges:
            return False
        return bool(self._wedges.get(first, set()) & self._wedges.get(second, set()))

    def _split(self, pair: tuple[int, int]) -> None:
        edge, fraction = self.edges.pop(pair), 0.5
        at_sharp = [vertex in self._sharp for vertex in pair]
        if sum(at_sharp) == 1:
            # On circles round a sharp corner, its two sides stop encroaching on each other.
            length = abs(self.vertices[pair[0]] - self.vertices[pair[1]])
            fraction = 2.0 ** np.rint(np.log2(length / 2)) / length
            fraction = fraction if at_sharp[0] else 1 - fraction
        self._add(edge, *pair, [0, fraction, 1])

    def _add(self, edge: Edge, start: int, end: int, stops: list[float]) -> None:
        inner = range(len(self.vertices), len(self.vertices) + len(stops) - 2)
        self.vertices += edge.curve(stops[1:-1]).tolist()
        arc, chain = self.outline.arcs[edge.label], [start, *inner, end]
        for vertex in chain:
            self._wedges.setdefault(vertex, set()).update({arc.start, arc.end} & self._sharp)
        for pair, fractions in zip(pairwise(chain), pairwise(stops), strict=True):
            self.edges[pair] = Edge(edge.curve.part(*fractions), edge.label)


def _coordinates(points: Points) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=1)
