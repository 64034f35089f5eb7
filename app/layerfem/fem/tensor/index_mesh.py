"""A tensor mesh in DOLFINx, and the way from its numbering to an array over the lattice.

The mesh is made in index space, where every cell is a unit square. There DOLFINx's tolerances hold,
and the true widths, however small, enter the forms as coefficients.
"""

from functools import cached_property

from mpi4py import MPI

# isort: split
import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from layerfem.expressions.symbols import U
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.fields import Field, Grids, Mixed, lattice_of
from layerfem.fem.tensor.formulas import Formulas
from layerfem.fem.tensor.quadrature import gauss_count
from layerfem.mesh.rules import gauss
from layergrid.grid import Floats, Indices

_POINTS_AT_ONCE = 2**17


def abstract_mesh(cell_type: str) -> ufl.Mesh:
    """The domain on which forms are compiled, once for all meshes."""
    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(2,)))


def cell_rule(cell_type: str, degree: int) -> tuple[Floats, Floats]:
    """The quadrature on the reference cell; on quadrilaterals, that of the tensor solver."""
    count = gauss_count(degree)
    if cell_type == "triangle":
        points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * count - 1)
        return points, weights
    t, w = gauss(count)
    return np.stack([np.repeat(t, count), np.tile(t, count)], axis=1), np.outer(w, w).ravel()


class IndexMesh:
    """The cells of a tensor mesh that this rank owns.

    Attributes:
        mesh: The DOLFINx mesh of [0, cells in x] x [0, cells in y].
        origins: For each cell, its number in x and in y.
    """

    def __init__(self, grids: Grids, cell_type: str, comm: MPI.Comm | None = None) -> None:
        self.grids, self.cell_type, self.comm = grids, cell_type, comm or MPI.COMM_SELF
        counts = [grid.cells for grid in grids]
        self.mesh = mesh.create_rectangle(
            self.comm,
            [[0, 0], counts],
            counts,
            mesh.CellType[cell_type],
            ghost_mode=mesh.GhostMode.none,
        )
        geometry = self.mesh.geometry
        self._vertices = np.rint(geometry.x[:, :2]).astype(np.int32)
        corners = self._vertices[geometry.dofmaps[0][:, :3]]
        self.origins = corners.min(axis=1).astype(np.intp)
        # A cell is one of a few shapes, by which corners of its square its first vertices are.
        codes = (corners - self.origins[:, None]).reshape(-1, 6) @ 2 ** np.arange(6)
        codes, self._shape_of = np.unique(codes, return_inverse=True)
        self._shapes = (codes[:, None] >> np.arange(6) & 1).reshape(-1, 3, 2)

    @cached_property
    def widths(self) -> tuple[Floats, Floats]:
        """The true extent of each cell in x and in y."""
        return self.grids[0].widths[self.origins[:, 0]], self.grids[1].widths[self.origins[:, 1]]

    def space(self, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
        """The function space of an element."""
        return fem.functionspace(self.mesh, element)

    def places(
        self, space: fem.FunctionSpace, lattice: Indices, steps: int
    ) -> tuple[Indices, Indices]:
        """The lattice point of each degree of freedom, given those of the reference cell.

        Args:
            space: The space.
            lattice: The places of its element's degrees of freedom.
            steps: The steps of the lattice in one cell.
        """
        local = steps * self._shapes[:, :1] + lattice @ (self._shapes[:, 1:] - self._shapes[:, :1])
        index_map = space.dofmap.index_map
        i, j = np.empty((2, index_map.size_local + index_map.num_ghosts), dtype=np.intp)
        for axis, place in enumerate((i, j)):
            place[space.dofmap.list] = (
                steps * self.origins[:, axis, None] + local[self._shape_of, :, axis]
            )
        return i, j

    def gather(self, values: Floats, places: tuple[Indices, ...], shape: tuple[int, ...]) -> Floats:
        """The whole array on every rank, from the entries that each owns."""
        whole = np.zeros(shape)
        whole[places] = values
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def size(self, values: Floats) -> float:
        """The maximum norm over all ranks; infinite if any value is not finite."""
        local = float(np.abs(values).max(initial=0))
        return float(self.comm.allreduce(local if np.isfinite(local) else np.inf, MPI.MAX))

    def evaluate(self, formulas: Formulas, points: Floats, u: Floats | None) -> Floats:
        """An expression at the same reference points of every cell, with `u` there (or zero)."""
        shapes, count = self._shapes, len(points)
        fractions = shapes[:, :1] + points @ (shapes[:, 1:] - shapes[:, :1])
        samples, numbers = [], []
        for axis, grid in enumerate(self.grids):
            distinct, which = np.unique(fractions[..., axis].ravel(), return_inverse=True)
            samples.append(Samples.each(grid, distinct))
            numbers.append((len(distinct), which.reshape(-1, count)))
        values, step = np.empty((len(self.origins), count)), max(1, _POINTS_AT_ONCE // count)
        for start in range(0, len(values), step):
            run = slice(start, start + step)
            i, j = (
                each * self.origins[run, axis, None] + which[self._shape_of[run]]
                for axis, (each, which) in enumerate(numbers)
            )
            own = 0.0 if u is None else u[run]
            values[run] = formulas.picked(samples[0], i, samples[1], j, {U: own})[0]
        return values

    def move_to_nodes(self) -> None:
        """Overwrite the geometry with the true coordinates, rounded to doubles."""
        for axis, grid in enumerate(self.grids):
            self.mesh.geometry.x[:, axis] = grid.nodes[self._vertices[:, axis]]


def create_function(field: Field, comm: MPI.Comm | None = None) -> fem.Function:
    """A field as a DOLFINx function on the true mesh."""
    cells, k = IndexMesh(field.grids, field.cell_type, comm), field.degree
    if isinstance(field, Mixed):
        function = fem.Function(cells.space(("DG", 0)))
        function.x.array[function.function_space.dofmap.list[:, 0]] = field.values[*cells.origins.T]
    else:
        function = fem.Function(cells.space(("Lagrange", k)))
        places = cells.places(function.function_space, lattice_of(field.cell_type, k), k)
        function.x.array[:] = field.values[places]
    cells.move_to_nodes()
    return function
