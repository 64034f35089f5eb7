"""The residual as a UFL form, assembled by DOLFINx on any number of ranks.

The DOLFINx mesh has the true topology, but its coordinates are overwritten so that every cell is
the unit square. The exact map then enters with the data, as values at the quadrature points. So
one compiled form serves all problems, and no digits are lost in a thin cell.
"""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, la, mesh

from layerfem.fem.jit import compile_form
from layerfem.fem.mapped.lagrange import element_of, lattice_order, shared_mesh
from layerfem.mesh.rules import gauss
from layerfem.mesh.strips import StripMesh
from layerfem.ranks import on_each
from layergrid.grid import Floats, Indices

_SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
_WALLS = 1
_CELLS_FOR_A_RANK = 16


def gauss_rule(degree: int) -> tuple[Floats, Floats]:
    """The points and weights in each direction."""
    return gauss(degree + 2)


class _Form(NamedTuple):
    compiled: fem.forms.CompiledForm
    terms: ufl.Coefficient
    inflow: ufl.Coefficient


def _abstract_mesh() -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))


@cache
def _form(degree: int) -> _Form:
    """(G, v) + (F, grad v) + <h, v>. A corner node has an h for each of its two sides."""
    domain, (t, w) = _abstract_mesh(), gauss_rule(degree)
    points = np.stack([np.repeat(t, len(t)), np.tile(t, len(t))], axis=1)
    at_points = basix.ufl.quadrature_element(
        "quadrilateral", (3,), points=points, weights=np.outer(w, w).ravel()
    )
    terms, inflow = (
        ufl.Coefficient(ufl.FunctionSpace(domain, element))
        for element in (at_points, element_of(degree, (2,), discontinuous=True))
    )
    v, n = ufl.TestFunction(ufl.FunctionSpace(domain, element_of(degree))), ufl.FacetNormal(domain)
    G, F = terms[0], ufl.as_vector([terms[1], terms[2]])
    h = inflow[0] * n[1] ** 2 + inflow[1] * n[0] ** 2
    ds = ufl.ds(_WALLS, degree=2 * degree)
    return _Form(
        compile_form((G * v + ufl.dot(F, ufl.grad(v))) * ufl.dx + h * v * ds), terms, inflow
    )


class Assembler:
    """This rank's part of a mesh, for one unknown at a time. Vectors include the ghosts.

    Attributes:
        cells: This rank's cells, by their numbers in the whole mesh.
        dofs: For each of them: its degrees of freedom, by s and t.
        owned: The number of degrees of freedom that this rank owns. They come first.
    """

    def __init__(self, whole: StripMesh, degree: int, comm: MPI.Comm) -> None:
        on_each(comm, lambda: bool(_form(degree)))
        form, order = _form(degree), lattice_order(degree)
        msh = _with_unit_cells(shared_mesh(whole, 1, comm))
        self.comm, self.cells = comm, np.array(msh.topology.original_cell_index, dtype=np.intp)
        self.space = fem.functionspace(msh, element_of(degree))
        self.dofs = self.space.dofmap.list[:, order].astype(np.intp)
        self._index_map = self.space.dofmap.index_map
        self.owned = self._index_map.size_local
        self.size = self.owned + self._index_map.num_ghosts
        self._terms, self._inflow = (
            fem.Function(fem.functionspace(msh, c.ufl_element())) for c in form[1:]
        )
        self._term_dofs = self._terms.function_space.dofmap.list
        self._inflow_dofs = self._inflow.function_space.dofmap.list[:, order]
        facets = np.argwhere(whole.labels[self.cells] >= 0).astype(np.int32)
        self._form = fem.create_form(
            form.compiled,
            [self.space],
            msh,
            {fem.IntegralType.exterior_facet: [(_WALLS, facets.ravel())]},
            {form.terms: self._terms, form.inflow: self._inflow},
            {},
        )

    def vector(self, terms: Floats, inflow: Floats) -> Floats:
        """The form's vector. Only the owned entries are complete.

        Args:
            terms: By cell and quadrature point: G, F_s and F_t.
            inflow: By cell and node: h on a side along s, and on one along t.
        """
        self._terms.x.array.reshape(-1, 3)[self._term_dofs] = terms.reshape(len(terms), -1, 3)
        self._inflow.x.array.reshape(-1, 2)[self._inflow_dofs] = inflow
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array)

    def dirichletbc(self, values: Floats) -> fem.DirichletBC:
        """The condition with these values by cell and node, where they are not nan."""
        given, function = np.isfinite(values), fem.Function(self.space)
        function.x.array[self.dofs[given]] = values[given]
        return fem.dirichletbc(function, np.unique(self.dofs[given]).astype(np.int32))

    def summed(self, dofs: Indices, values: Floats) -> Floats:
        """The vector of some contributions from every rank; only the owned entries are complete."""
        vector = la.vector(self._index_map)
        vector.array[:] = np.bincount(dofs.ravel(), values.ravel(), self.size)
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array)

    def with_ghosts(self, values: Floats) -> Floats:
        """A vector with its ghosts copied from their owners."""
        vector = la.vector(self._index_map)
        vector.array[:] = values
        vector.scatter_forward()
        return np.array(vector.array)


def assembler_for(whole: StripMesh, degree: int, comm: MPI.Comm | None) -> Assembler:
    """Shared among the ranks; but if one might get no cells, each takes the whole."""
    if comm is None or whole.cells < _CELLS_FOR_A_RANK * comm.size:
        comm = MPI.COMM_SELF
    return Assembler(whole, degree, comm)


def _with_unit_cells(msh: mesh.Mesh) -> mesh.Mesh:
    cells = msh.topology.index_map(2).size_local
    geometry = mesh.create_geometry(
        common.IndexMap(msh.comm, 4),
        np.tile(np.arange(4, dtype=np.int32), (cells, 1)),
        fem.coordinate_element(mesh.CellType.quadrilateral, 1),
        _SQUARE,
        np.arange(4),
    )
    topology = msh.topology._cpp_object
    return mesh.Mesh(
        cpp.mesh.Mesh_float64(msh.comm, topology, geometry._cpp_object), _abstract_mesh()
    )
