"""The region of a problem's domain, with its parameters set."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.parameters import Parameters
from layerfem.mesh.curves import Curve, Points, segment, spelt, through, winds_round
from layerfem.mesh.gmsh_file import read_edges
from layerfem.mesh.outline import Region, check_count, elliptic_region, polygonal_region
from layerfem.problem import domains

_STRAIGHT = 1e-9
"""The angle below which two edges of a mesh, or the parts of one, are in line."""


def region_of(
    domain: domains.Domain, parameters: Parameters
) -> tuple[Region, tuple[set[Fraction], set[Fraction]]]:
    """The region, and the exact x and y of its stated points.

    Raises:
        InputError: If a shape is empty or crosses itself, or a mesh file cannot be read.
    """
    exact: tuple[set[Fraction], set[Fraction]] = set(), set()

    def point(x: Expr | None, y: Expr | None) -> complex:
        values = parameters.exact(x), parameters.exact(y)
        for known, value in zip(exact, values, strict=True):
            known.add(value)
        return complex(*values)

    def region(shape: domains.Domain) -> Region:
        match shape:
            case domains.Box(((left, right), (bottom, top))):
                corners = (left, bottom), (right, bottom), (right, top), (left, top)
                return polygonal_region([point(*corner) for corner in corners])
            case domains.Polygon(vertices):
                return polygonal_region([point(*vertex) for vertex in vertices])
            case domains.Disk(centre, radius):
                return region(domains.Ellipse(centre, (radius, radius)))
            case domains.Ellipse(centre, half_axes):
                a, b = (float(parameters.exact(length)) for length in half_axes)
                return elliptic_region(point(*centre), a, b)
            case domains.Union(left, right):
                return region(left) + region(right)
            case domains.Difference(left, right):
                return region(left) - region(right)
            case domains.MeshFile(path):
                return region(read_edges(path))
        assert isinstance(shape, domains.Edges)
        return region_within(shape)

    return region(domain), exact


def edge_through(nodes: Points, names: frozenset[str] = frozenset()) -> Curve:
    """The edge of a mesh with these evenly spaced nodes."""
    if np.abs(((nodes - nodes[0]) / (nodes[-1] - nodes[0])).imag).max() <= _STRAIGHT:
        return segment(nodes[0], nodes[-1], names)
    return through(nodes, np.linspace(0, 1, len(nodes)), names)


def region_within(edges: domains.Edges) -> Region:
    """The region of a mesh. Edges in line that have the same names become one side.

    Raises:
        InputError: If the edges do not bound a region, or make too many sides.
    """
    nodes = edges.nodes @ np.array([1, 1j])
    ends = [frozenset(pair) for pair in nodes[:, [0, -1]].tolist()]
    if not ends:
        raise InputError("the domain is empty: its mesh has no boundary")
    meeting: dict[complex, list[int]] = defaultdict(list)
    for number, pair in enumerate(ends):
        if len(pair) < 2 or any(ends[other] == pair for other in meeting[nodes[number, 0]]):
            raise InputError(
                f"the mesh has a crack or a collapsed edge at {spelt(nodes[number, 0])}; merge its"
                " duplicate nodes, or give a slit some width"
            )
        for point in pair:
            meeting[point].append(number)
    curves = dict(enumerate(map(edge_through, nodes, edges.names)))
    for point, numbers in meeting.items():
        first, second = curves[numbers[0]], curves[numbers[-1]]
        if len(numbers) == 2 and first.straight and second.straight and first.names == second.names:
            a, b = (next(iter(ends[number] - {point})) for number in numbers)
            if abs(np.angle((b - point) / (point - a))) <= _STRAIGHT:
                kept, gone = numbers
                curves[kept], ends[kept] = segment(a, b, first.names), frozenset((a, b))
                meeting[b][meeting[b].index(gone)] = kept
                del curves[gone]
    check_count(len(curves))
    lines = [c([0, 1] if c.straight else np.linspace(0, 1, 17)) for c in curves.values()]
    starts, stops = (np.concatenate([line[part] for line in lines]) for part in np.s_[:-1, 1:])
    beside = np.array([line[0] + (line[1] - line[0]) * (0.5 + 1e-6j) for line in lines])
    pairs = zip(curves.values(), winds_round(starts, stops, beside), strict=True)
    oriented = tuple(curve if on_left else curve.part(1, 0) for curve, on_left in pairs)
    return Region(oriented, lambda z: winds_round(starts, stops, z), from_mesh=True)
