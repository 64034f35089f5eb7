"""Fans of cells round singular corners.

Grading two strips towards a corner costs the square of the levels, and the thin cells run on
through the mesh. So each patch at the corner is split into a minute square and two trapezoids. The
trapezoids round a corner make a strip of their own, with the distance as its coordinate, whose
levels cost a few cells each.
"""

import numpy as np
from numpy.typing import NDArray

from layerfem.mesh.curves import Points
from layerfem.mesh.patches import BULGE_NODES, SIDES, Patches, fit_bulges, paired
from layerfem.mesh.strips import ALL, StripMesh, strips_of
from layergrid.grid import Floats, Indices

_CORNERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
_DIGITS_LEFT = 1e-12
"""The size of a minute square over that of its coordinates, or of its patch if that is more."""

_SLIVER = 1.5
"""A node within this factor of a new one makes way for it; a heuristic."""


def with_fans(mesh: StripMesh, vertices: Indices, reach: float) -> StripMesh:
    """The mesh on new patches, with a fan of about that radius round each of some vertices."""
    patches = mesh.patches
    strips, nodes = _nodes_round(patches, vertices, reach)
    blocks = StripMesh.of(patches).with_nodes(strips, nodes)
    ratios = mesh.starts[:, :, None] / nodes[:, None, :]
    close = ((ratios < _SLIVER) & (ratios > 1 / _SLIVER)).all(axis=0)
    kept = ~(close & (mesh.strips[:, None] == strips)).any(axis=1)
    mesh = blocks.with_nodes(mesh.strips[kept], mesh.starts[:, kept])
    fanned, whole = _split(blocks, patches.vertices[vertices])
    # A block that stays whole is the patch of its number, and hands its nodes to its strips.
    parents, (own, flipped) = mesh.parents(blocks), strips_of(fanned)
    cells, fine = np.flatnonzero(whole[parents]), StripMesh.of(fanned)
    for axis in 0, 1:
        at = parents[cells]
        pairs = paired(blocks.fractions(at, axis, mesh.reference(cells, axis, np.zeros(1))))
        pairs = np.where(flipped[at, axis], pairs[::-1], pairs)
        # All cells of one interval give the same node, but for their rounding.
        keys = own[at, axis] * len(mesh.strips) + mesh.intervals[cells, axis]
        fine = _with_distinct(fine, own[at, axis], pairs, keys)
    return fine


def _nodes_round(patches: Patches, vertices: Indices, distance: float) -> tuple[Indices, Floats]:
    """A node on each strip that ends at one of the vertices, at about a distance from there."""
    strips, flipped = strips_of(patches)
    patch, k = np.nonzero(np.isin(patches.cells, vertices))
    vertex, neighbours = patches.cells[patch, k], patches.cells[patch[:, None], k[:, None] ^ [1, 2]]
    lengths = np.abs(patches.vertices[neighbours] - patches.vertices[vertex, None])
    distances = np.full(len(patches.vertices), distance)
    np.minimum.at(distances, vertex, lengths.min(axis=1) / 2)
    shares = np.ones((2, strips.max() + 1))
    ends = _CORNERS[k] ^ flipped[patch]
    np.minimum.at(shares, (ends, strips[patch]), distances[vertex, None] / lengths)
    end, strip = np.nonzero(shares < 1)
    pairs = paired(shares[end, strip])
    return strip, np.where(end, pairs[::-1], pairs)


def _with_distinct(mesh: StripMesh, strips: Indices, pairs: Floats, keys: Indices) -> StripMesh:
    first = np.unique(keys, return_index=True)[1]
    for strip, pair in zip(strips[first], pairs[:, first].T, strict=True):
        present = np.append(mesh.starts[0, mesh.strips == strip], 1.0)
        if np.abs(present - pair[0]).min() > 1e-6 * pair.min() + 1e-15:
            mesh = mesh.with_nodes(np.array([strip]), pair[:, None])
    return mesh


def _split(blocks: StripMesh, centres: Points) -> tuple[Patches, NDArray[np.bool_]]:
    """The blocks as patches, those at the centres in three; and which blocks stay whole."""
    vertices = np.empty(blocks.topology.max() + 1, dtype=complex)
    vertices[blocks.topology] = blocks.points(ALL, _CORNERS[None, :, 0], _CORNERS[None, :, 1])
    cells, labels = list(blocks.topology), list(blocks.labels)
    sources, shapes = list(range(blocks.cells)), [_CORNERS.astype(float)] * blocks.cells
    whole, points = np.ones(blocks.cells, dtype=bool), vertices.tolist()
    numbers: dict[tuple[int, int], int] = {}
    for centre in centres:
        around = np.argwhere(blocks.topology == np.abs(vertices - centre).argmin())
        size = np.abs(vertices[blocks.topology[around[:, 0]]] - centre).max()
        share = min(_DIGITS_LEFT * max(1, abs(centre) / size), 1e-3)
        for block, k in around.tolist():
            outer, own, whole[block] = blocks.topology[block], blocks.labels[block], False
            square = _CORNERS[k] + share * (_CORNERS - _CORNERS[k])
            inner = np.array([_number(numbers, points, outer[k], v) for v in outer])
            for vertex, place in zip(inner, square, strict=True):
                points[vertex] = complex(blocks.points(np.array([block]), *place[:, None]).item())
            touching = np.isin(SIDES, k).any(axis=1)
            cells[block], shapes[block], labels[block] = inner, square, np.where(touching, own, -1)
            for side in np.flatnonzero(~touching):
                # The trapezoid keeps one side of the block, and has the square's on the other.
                on_side = np.isin(np.arange(4), SIDES[side])
                mirror = np.arange(4) ^ (2, 1, 1, 2)[side]
                cells.append(np.where(on_side, outer, inner[mirror]))
                shapes.append(np.where(on_side[:, None], _CORNERS, square[mirror]))
                along = (np.arange(4) != 3 - side) & touching
                labels.append(np.where(along | (np.arange(4) == side), own, -1))
                sources.append(block)
    bulges = _bulges(blocks, np.array(sources), np.array(shapes))
    parts = np.array(points), np.array(cells), bulges, np.array(labels)
    return Patches(*parts, blocks.patches.anchors, blocks.patches), whole


def _number(
    numbers: dict[tuple[int, int], int], points: list[complex], centre: int, towards: int
) -> int:
    """The vertex that lies just beside a centre, towards another."""
    if towards != centre and (centre, towards) not in numbers:
        numbers[centre, towards] = len(points)
        points.append(0j)
    return numbers.get((centre, towards), centre)


def _bulges(blocks: StripMesh, sources: Indices, shapes: Floats) -> Points:
    """Those of the sides of quadrilaterals, given by their corners' fractions in some blocks."""
    starts, ends = (shapes[:, SIDES[:, end], None] for end in (0, 1))
    fractions = np.array([0, *BULGE_NODES, 1])[:, None]
    s, t = np.moveaxis(starts + fractions * (ends - starts), -1, 0)
    bulges = fit_bulges(blocks.map(sources, s, t))
    return np.where(blocks.patches.curved[blocks.patch[sources], None, None], bulges, 0)
