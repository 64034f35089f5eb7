"""Layer-adapted meshes for a user's own DOLFINx script."""

import math
from itertools import chain
from numbers import Integral, Real

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import basix
import numpy as np
from dolfinx import mesh
from numpy.typing import ArrayLike

from layerfem.errors import InputError
from layerfem.fem.mapped.lagrange import shared_mesh
from layerfem.fem.mapped.layers import Widths, strip_widths, with_layers
from layerfem.mesh.coarse import split_triangles, with_collars
from layerfem.mesh.curves import Points, cross
from layerfem.mesh.patches import ALONG, SIDES, Patches, bulge_of
from layerfem.mesh.regions import edge_through
from layerfem.mesh.strips import StripMesh, strips_of
from layerfem.mesh.triangulation import Edge, Triangulation
from layerfem.ranks import exclusive, on_each
from layergrid.grid import Indices

MAX_DEGREE = 16
MAX_CELLS = 200_000
_COLLAR, _FOLDING = 0.2, 0.01
_LEAST_TURN = 0.45
"""In radians, about: a smaller turn of the facets is taken for a curve's. A heuristic."""

_THINNEST = 1e-12
"""A width below this share of the coordinates would leave its cells three digits or fewer."""


def refine_to_layers(msh: mesh.Mesh, facets: ArrayLike, *, width: float, degree: int) -> mesh.Mesh:
    """A mesh of quadrilaterals that holds layers exp(-distance/width) at some facets.

    Strips of cells are cut lengthwise, so that no node hangs. Triangles are first pulled back from
    the walls and the facets to make room for such a strip, and split into three. All ranks call it
    together.

    Args:
        msh: Triangles or quadrilaterals in the plane, which may be curved.
        facets: This rank's facets with a layer, on the boundary or inside.
        width: The width of the layers.
        degree: That of the Lagrange elements which will be used. They hold a layer to about
            10^(-2 - degree/2). A curved mesh gets a geometry of this degree, or of its own if that
            is higher.

    Raises:
        InputError: If an argument is of the wrong kind, or past a limit.
    """
    if not (isinstance(msh, mesh.Mesh) and msh.topology.dim == msh.geometry.dim == 2):
        raise InputError("msh must be a DOLFINx mesh in the plane; on an interval use create_mesh")
    if not (isinstance(degree, Integral) and 1 <= degree <= MAX_DEGREE):
        raise InputError(f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}")
    if msh.topology.index_map(2).size_global > MAX_CELLS:
        raise InputError(f"the mesh has more than {MAX_CELLS} cells; start from a coarser one")
    with exclusive:
        patches, order = _patches_of(msh, facets), msh.ufl_domain().ufl_coordinate_element().degree
        least = _THINNEST * np.abs(patches.vertices).max()
        if not (isinstance(width, Real) and least <= float(width) < math.inf):
            raise InputError(
                f"width must be a number of at least {least:.0e}, not {width!r}: the coordinates"
                " are doubles"
            )
        widths = strip_widths(patches, lambda frame, _: np.full((*frame.shape, 1), 1 / width))
        widths = _at_corners(patches, width) | widths
        fine = with_layers(StripMesh.of(patches), widths, degree + 1, 10 ** (-2 - degree / 2))
        geometry = max(degree, order) if patches.curved.any() else 1
        return shared_mesh(fine, geometry, msh.comm, mesh.GhostMode.shared_facet)


def _at_corners(patches: Patches, width: float) -> Widths:
    """The layers along every side that reaches a point at which facets end, meet or turn."""
    patch, side = np.nonzero(patches.labels == 0)
    pairs = np.unique(np.sort(patches.cells[patch[:, None], SIDES[side]]), axis=0)
    steps, turns = np.sign(np.diff(patches.vertices[pairs])), np.zeros_like(patches.vertices)
    np.add.at(turns, pairs, steps * [1, -1])
    corner = (np.abs(turns) > _LEAST_TURN) | (np.bincount(pairs.flat, minlength=len(turns)) > 2)
    (strips, flipped), found = strips_of(patches), {}
    for cell, k in np.argwhere(corner[patches.cells[:, SIDES]].any(axis=-1)):
        ends, axis = patches.cells[cell, SIDES[k]], ALONG[k]
        share = width / np.abs(np.diff(patches.vertices[ends]))
        for end in np.flatnonzero(corner[ends]):
            found[int(strips[cell, axis]), int(end ^ flipped[cell, axis])] = share
    return found


def _patches_of(msh: mesh.Mesh, facets: ArrayLike) -> Patches:
    """The whole mesh on every rank; the sides on the facets have the label 0."""
    topology = msh.topology
    topology.create_connectivity(1, 0)
    marked = set().union(*on_each(msh.comm, lambda: _vertex_pairs(topology, facets)))
    if not marked:
        raise InputError("no facets were given; for all walls, use exterior_facet_indices")
    parts = msh.comm.allgather(_own_cells(msh))
    cells, nodes = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    local = np.array(basix.topology(msh.basix_cell())[1])
    vertices = np.empty(cells.max() + 1, dtype=complex)
    vertices[cells[:, local]] = nodes[..., [0, -1]]
    edges = {}
    for pair, along in zip(cells[:, local].reshape(-1, 2).tolist(), chain(*nodes), strict=True):
        label = 0 if frozenset(pair) in marked else -1
        if label == 0 or len(along) > 2:
            edges[pair[0], pair[1]] = Edge(edge_through(along), label)
    a, b, c = vertices[cells[:, :3].T]
    mirrored = cells[:, [0, 2, 1, 3][: cells.shape[1]]]
    cells = np.where(cross(b - a, c - a)[:, None] > 0, cells, mirrored)
    if cells.shape[1] == 3:
        return _from_triangles(Triangulation(vertices, cells, edges))
    edges |= {(b, a): Edge(edge.curve.part(1, 0), edge.label) for (a, b), edge in edges.items()}
    plain = Edge(edge_through(np.array([0, 1j])), -1)
    sides = [[edges.get((a, b), plain) for a, b in pairs] for pairs in cells[:, SIDES].tolist()]
    bulges = np.array([[bulge_of(edge.curve) for edge in row] for row in sides])
    return Patches(vertices, cells, bulges, np.array([[e.label for e in row] for row in sides]))


def _from_triangles(triangulation: Triangulation) -> Patches:
    """With collars, unless one would fold, as it does where inner facets end in the open."""
    vertices, cells, edges = triangulation
    sides = {(cell[k], cell[k - 2]) for cell in cells.tolist() for k in range(3)}
    lined = {pair: edge for pair, edge in edges.items() if edge.label == 0}
    for a, b in (pair for pair in sorted(sides) if pair[::-1] not in sides):
        if (b, a) in edges:
            lined[b, a] = edges[b, a]
        else:
            lined[a, b] = edges.get((a, b), Edge(edge_through(vertices[[a, b]]), -1))
    patches = with_collars(Triangulation(vertices, cells, lined), _COLLAR)
    return patches if patches.distortions().min() > _FOLDING else split_triangles(triangulation)


def _vertex_pairs(topology: mesh.Topology, facets: ArrayLike) -> set[frozenset[int]]:
    """The ends of some facets, by their numbers in the whole mesh."""
    chosen, ends = np.asarray(facets), topology.connectivity(1, 0).array.reshape(-1, 2)
    if chosen.size and not (
        chosen.dtype.kind in "iu" and 0 <= chosen.min() <= chosen.max() < len(ends)
    ):
        raise InputError("facets must be indices of the mesh's facets, such as tags.find(1)")
    pairs = topology.index_map(0).local_to_global(ends[chosen.astype(int).ravel()].ravel())
    return set(map(frozenset, pairs.reshape(-1, 2).tolist()))


def _own_cells(msh: mesh.Mesh) -> tuple[Indices, Points]:
    """This rank's cells by their vertices, and evenly spaced points along each of their edges."""
    topology, kind = msh.topology, msh.basix_cell()
    count, corners = topology.index_map(2).size_local, basix.geometry(kind)
    local = topology.connectivity(2, 0).array.reshape(-1, len(corners))[:count]
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    t = np.linspace(0, 1, element.degree + 1)[:, None]
    points = [corners[a] * (1 - t) + corners[b] * t for a, b in basix.topology(kind)[1]]
    x = msh.geometry.x[msh.geometry.dofmaps[0][:count]] @ np.array([1, 1j, 0])
    # Vertices are copied, so that a wall along an axis stays exactly on it.
    nodes = x[:, :1] + (x - x[:, :1]) @ element.tabulate(0, np.vstack(points))[0, ..., 0].T
    nodes = nodes.reshape(count, len(points), len(t))
    nodes[..., [0, -1]] = x[:, basix.topology(kind)[1]]
    return topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape), nodes
