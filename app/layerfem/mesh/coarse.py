"""The patches of an outline: a grid if its arcs run along the axes, else from triangles.

A strip of quadrilaterals can be refined without touching the others. So each wall and each side of
a cut gets a collar, a strip that follows it, and each triangle is split into three quadrilaterals,
whose strips are rings round its vertices.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from layerfem.mesh.curves import Curve, Points, cross, segment, winds_round
from layerfem.mesh.outline import SAME_POINT, Outline
from layerfem.mesh.patches import BULGE_TERMS, SIDES, Patches, bulge_of
from layerfem.mesh.triangulation import Edge, MeshingError, Triangulation, triangulate
from layergrid.grid import Floats, Indices

# Heuristics.
_MAX_GRID = 2500
_ATTEMPTS = ((46, 0.25), (23, 0.2), (11, 0.1))
"""The most that an edge may turn, in degrees, and the depth of a collar in triangles."""

_LEAST_DISTORTION = 0.02


def patches_of(outline: Outline) -> Patches:
    """Patches whose sides cover the outline.

    Raises:
        MeshingError: If it is too narrow somewhere.
    """
    if (grid := _grid(outline)) is not None:
        return grid
    for turning, depth in _ATTEMPTS:
        patches = with_collars(triangulate(outline, np.radians(turning)), depth)
        if (distortions := patches.distortions()).min() > _LEAST_DISTORTION:
            return patches
    if distortions.min() > 0:
        return patches
    raise MeshingError(patches.vertices[patches.cells[distortions.argmin(), 0]])


def _distinct(values: Floats, near: float) -> Floats:
    ordered = np.sort(values)
    return ordered[np.append(True, np.diff(ordered) > near)]


def _grid(outline: Outline) -> Patches | None:
    """The rectangles between the lines through all points, if the arcs lie on those lines."""
    near = SAME_POINT * outline.size
    starts, ends = outline.points[np.array([(arc.start, arc.end) for arc in outline.arcs]).T]
    slant = np.minimum(np.abs((ends - starts).real), np.abs((ends - starts).imag))
    x, y = _distinct(outline.points.real, near), _distinct(outline.points.imag, near)
    straight = all(arc.curve.straight for arc in outline.arcs)
    if not straight or slant.max() > near or len(x) * len(y) > _MAX_GRID:
        return None
    vertices: Points = np.add.outer(x, 1j * y).ravel()
    first = np.arange(len(vertices)).reshape(len(x), len(y))[:-1, :-1].ravel()
    cells: Indices = np.add.outer(first, [0, len(y), 1, len(y) + 1])
    walls = np.array([arc.wall for arc in outline.arcs])
    cells = cells[winds_round(starts[walls], ends[walls], vertices[cells].mean(axis=1))]
    middles = vertices[cells[:, SIDES]].mean(axis=2).ravel()
    labels = np.full(len(middles), -1)
    for label, arc in enumerate(outline.arcs):
        labels[arc.curve.nearest(middles)[1] <= 2 * near] = label
    used, cells = np.unique(cells, return_inverse=True)
    bulges = np.zeros((len(cells), 4, BULGE_TERMS), dtype=complex)
    return Patches(vertices[used], cells, bulges, labels.reshape(-1, 4))


def with_collars(triangulation: Triangulation, depth: float) -> Patches:
    """Pull the triangles back from the labelled edges, fill the gaps, and split all cells."""
    z, triangles, edges = triangulation
    edges = {(b, a): Edge(e.curve.part(1, 0), e.label) for (a, b), e in edges.items()} | edges
    inner, vertices = _pulled_back(z, triangles, edges, depth)
    builder = _Builder(vertices)
    for outer, corners in zip(triangles.tolist(), inner.tolist(), strict=True):
        for k in range(3):
            pair, behind = (outer[k], outer[k - 2]), (corners[k], corners[k - 2])
            if pair in edges:
                builder.collar(pair, behind, edges[pair])
        builder.triangle(corners)
    return builder.patches()


def split_triangles(triangulation: Triangulation) -> Patches:
    """Three patches for each triangle."""
    builder = _Builder(triangulation.vertices)
    for pair, edge in triangulation.edges.items():
        builder.split(pair, edge)
    for corners in triangulation.triangles.tolist():
        builder.triangle(corners)
    return builder.patches()


def _pulled_back(
    z: Points, triangles: Indices, edges: dict[tuple[int, int], Edge], depth: float
) -> tuple[Indices, Points]:
    """The triangles with a new vertex for each fan between two labelled edges, on its bisector."""
    here, ahead, behind = (np.roll(triangles, -k, axis=1).ravel() for k in range(3))
    leaving = {pair: n for n, pair in enumerate(zip(here.tolist(), ahead.tolist(), strict=True))}
    arriving = list(zip(here.tolist(), behind.tolist(), strict=True))
    links = [(n, leaving[p]) for n, p in enumerate(arriving) if p in leaving and p not in edges]
    rows, columns = np.array(links, dtype=np.intp).reshape(-1, 2).T
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(here), len(here)))
    count, fan = connected_components(graph, directed=False)
    heights = np.full(count, np.inf)
    areas = cross(z[ahead] - z[here], z[behind] - z[here])
    np.minimum.at(heights, fan, areas / np.abs(z[ahead] - z[behind]))
    last = {fan[n]: edges[pair] for n, pair in enumerate(arriving) if pair in edges}
    number, vertices = np.full(count, -1), z.tolist()
    for pair, n in leaving.items():
        if pair in edges:
            first = np.sign(edges[pair].curve.tangent(0))
            angle = (
                np.angle(-last[fan[n]].curve.tangent(0) / first) + np.pi
                if fan[n] in last
                else np.pi
            )
            number[fan[n]] = len(vertices)
            vertices.append(z[pair[0]] + depth * heights[fan[n]] * first * np.exp(0.5j * angle))
    return np.where(number[fan] < 0, here, number[fan]).reshape(-1, 3), np.array(vertices)


class _Builder:
    """Collects quadrilaterals, with one vertex at the middle of each edge that is split."""

    def __init__(self, vertices: Points) -> None:
        self._vertices: list[complex] = vertices.tolist()
        self._cells: list[tuple[int, int, int, int]] = []
        self._middles: dict[frozenset[int], int] = {}
        self._bulges: dict[tuple[int, int], Points] = {}
        self._labels: dict[frozenset[int], int] = {}

    def split(self, ends: tuple[int, int], edge: Edge) -> int:
        """The middle of an edge, whose halves keep its curve and its label."""
        middle = self._middle(*ends, edge.curve)
        self._labels |= {frozenset((vertex, middle)): edge.label for vertex in ends}
        return middle

    def collar(self, outer: tuple[int, int], inner: tuple[int, int], edge: Edge) -> None:
        """Two cells between an edge and a similar one on its left."""
        a, b, c, d = (self._vertices[v] for v in (*outer, *inner))
        front = self.split(outer, edge)
        scale = (d - c) / (b - a)
        back = self._middle(*inner, segment(c, d))
        self._vertices[back] = c + scale * (self._vertices[front] - a)
        for wall, copy in zip(outer, inner, strict=True):
            if (wall, front) in self._bulges:
                self._bend(copy, back, scale * self._bulges[wall, front])
        self._cells += [(outer[0], front, inner[0], back), (front, outer[1], back, inner[1])]

    def triangle(self, corners: list[int]) -> None:
        """Three cells, one at each corner."""
        middles = [self._middle(corners[k], corners[k - 2]) for k in range(3)]
        self._vertices.append(sum(self._vertices[m] for m in middles) / 3)
        centre = len(self._vertices) - 1
        self._cells += [(corners[k], middles[k], middles[k - 1], centre) for k in range(3)]

    def patches(self) -> Patches:
        """The cells so far."""
        cells = np.array(self._cells)
        sides = [tuple(pair) for pair in cells[:, SIDES].reshape(-1, 2).tolist()]
        flat = np.zeros(BULGE_TERMS, dtype=complex)
        bulges = np.array([self._bulges.get(pair, flat) for pair in sides])
        labels = np.array([self._labels.get(frozenset(pair), -1) for pair in sides])
        return Patches(
            np.array(self._vertices),
            cells,
            bulges.reshape(len(cells), 4, -1),
            labels.reshape(-1, 4),
        )

    def _middle(self, start: int, end: int, curve: Curve | None = None) -> int:
        key = frozenset((start, end))
        if key not in self._middles:
            middle = self._middles[key] = len(self._vertices)
            if curve is None or curve.straight:
                self._vertices.append((self._vertices[start] + self._vertices[end]) / 2)
            else:
                self._vertices.append(complex(curve(0.5)))
                self._bend(start, middle, bulge_of(curve.part(0, 0.5)))
                self._bend(middle, end, bulge_of(curve.part(0.5, 1)))
        return self._middles[key]

    def _bend(self, start: int, end: int, bulge: Points) -> None:
        self._bulges[start, end] = bulge
        self._bulges[end, start] = bulge * (-1) ** np.arange(BULGE_TERMS)
