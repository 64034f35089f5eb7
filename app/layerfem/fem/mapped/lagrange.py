"""A mesh of strips as a DOLFINx mesh in true coordinates, and functions on it."""

from functools import cache

from mpi4py import MPI

# isort: split
import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from layerfem.mesh.rules import lobatto
from layerfem.mesh.strips import ALL, StripMesh
from layergrid.grid import Floats, Indices


@cache
def element_of(
    degree: int, shape: tuple[int, ...] | None = None, *, discontinuous: bool = False
) -> ufl.AbstractFiniteElement:
    """Q_k with its nodes at Lobatto points."""
    return basix.ufl.element(
        "Lagrange",
        "quadrilateral",
        degree,
        lagrange_variant=basix.LagrangeVariant.gll_warped,
        shape=shape,
        discontinuous=discontinuous,
    )


@cache
def lattice_order(degree: int) -> Indices:
    """The number in DOLFINx of each node, by s and t."""
    points = element_of(degree).basix_element.points
    i, j = np.abs(points[..., None] - lobatto(degree)).argmin(axis=2).T
    order = np.empty((degree + 1, degree + 1), dtype=np.intp)
    order[i, j] = np.arange(len(points))
    return order


def shared_mesh(
    whole: StripMesh,
    degree: int,
    comm: MPI.Comm,
    ghost_mode: mesh.GhostMode = mesh.GhostMode.none,
) -> mesh.Mesh:
    """The mesh with a geometry of that degree, shared among the ranks."""
    numbers, nodes = whole.node_numbers(degree), lobatto(degree)
    points = np.empty(numbers.max() + 1, dtype=complex)
    points[numbers] = whole.points(ALL, nodes[None, :, None], nodes[None, None, :])
    cells = np.empty((whole.cells, (degree + 1) ** 2), dtype=np.int64)
    cells[:, lattice_order(degree)] = numbers
    x = np.stack([points.real, points.imag], axis=1)
    cells, x = (np.array_split(array, comm.size)[comm.rank] for array in (cells, x))
    partitioner = mesh.create_cell_partitioner(ghost_mode, 2) if comm.size > 1 else None
    return mesh.create_mesh(comm, cells, ufl.Mesh(element_of(degree, (2,))), x, partitioner)


def create_function(whole: StripMesh, values: Floats, comm: MPI.Comm | None) -> fem.Function:
    """Nodal values by unknown, cell, s and t as a function; a curved geometry has its degree."""
    size, degree = len(values), values.shape[-1] - 1
    msh = shared_mesh(whole, degree if whole.patches.curved.any() else 1, comm or MPI.COMM_SELF)
    function = fem.Function(
        fem.functionspace(msh, element_of(degree, (size,) if size > 1 else None))
    )
    dofs = function.function_space.dofmap.list[:, lattice_order(degree)]
    own = values[:, msh.topology.original_cell_index]
    function.x.array.reshape(-1, size)[dofs] = np.moveaxis(own, 0, -1)
    return function
