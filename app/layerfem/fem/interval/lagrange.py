"""DOLFINx meshes and Lagrange spaces on a grid, and the way between them and the modes."""

from fractions import Fraction
from functools import cache

from mpi4py import MPI

# isort: split
import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.basis import modes
from layerfem.fem.interval.field import Field
from layergrid import Grid


@cache
def lagrange_element(degree: int) -> ufl.AbstractFiniteElement:
    """The element, on Gauss-Lobatto points: equispaced ones lose half the digits by degree 20."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", "interval", degree, lagrange_variant=variant)


@cache
def modes_at_dofs(degree: int) -> Array:
    """By mode and degree of freedom: what takes modal coefficients to the element's values."""
    return np.array(list(modes(degree, lagrange_element(degree).basix_element.points[:, 0])))


@cache
def dofs_as_modes(degree: int) -> Array:
    """By degree of freedom and mode: the inverse of `modes_at_dofs`."""
    inverse = np.linalg.inv(modes_at_dofs(degree))
    inverse[:, :2] = np.eye(degree + 1, 2)
    return inverse


class Line:
    """A DOLFINx interval mesh whose coordinates can be overwritten.

    Attributes:
        msh: The mesh.
        order: DOLFINx's number of each cell, from left to right, when run on one rank.
    """

    def __init__(self, cells: int, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.msh = mesh.create_interval(comm, cells, (0.0, float(cells)))
        self._x = self.msh.geometry.x[:, 0]
        self._node = np.rint(self._x).astype(np.intp)
        self.order = np.argsort(self._node[self.msh.geometry.dofmaps[0][:, 0]])

    def move_to(self, nodes: Array) -> None:
        """Overwrite the coordinates."""
        self._x[:] = nodes[self._node]


def create_mesh(grid: Grid, comm: MPI.Comm = MPI.COMM_SELF) -> mesh.Mesh:
    """A DOLFINx interval mesh with the nodes of a grid.

    Find its boundary by topology (`exterior_facet_indices`): `np.isclose` takes a layer's nodes
    for the end.

    Raises:
        InputError: If doubles cannot tell the nodes apart.
    """
    if not (np.diff(grid.nodes) > 0).all():
        raise InputError(
            "some nodes coincide in double precision, so DOLFINx cannot hold this mesh; shift the"
            " domain to put the thin layer at x = 0, or use layerfem.solve, which has no such limit"
        )
    line = Line(grid.cells, comm)
    line.move_to(grid.nodes)
    return line.msh


def to_function(field: Field, name: str = "u") -> fem.Function:
    """A field as a `dolfinx.fem.Function`, vector-valued for a system.

    Cells that double precision cannot tell apart become one, a few doubles wide.
    """
    grid, field = field.grid, field.converted(DOUBLES)
    nodes = np.unique(grid.nodes)
    if len(nodes) <= grid.cells:
        # A cell a few doubles wide takes the jump, which would spoil a whole wide one.
        lost = grid.nodes[1:][np.diff(grid.nodes) <= 0]
        beside = np.append(lost - 4 * np.abs(np.spacing(lost)), lost + 4 * np.abs(np.spacing(lost)))
        nodes = np.unique(np.append(nodes, beside).clip(nodes[0], nodes[-1]))
        exact = [grid.anchors[0], *nodes[1:-1].tolist(), grid.anchors[-1]]
        field = field.on(
            Grid.from_nodes(exact, map(Fraction, set(lost.tolist()) - {*nodes[[0, -1]]}))
        )
    size, cells, _ = field.coefficients.shape
    line = Line(cells)
    line.move_to(nodes)
    element = lagrange_element(field.degree)
    V = fem.functionspace(
        line.msh, element if size == 1 else basix.ufl.blocked_element(element, (size,))
    )
    uh = fem.Function(V, name=name, dtype=np.float64)
    values = to_floats(field.coefficients) @ modes_at_dofs(field.degree)
    uh.x.array.reshape(-1, size)[V.dofmap.list[line.order]] = np.moveaxis(values, 0, -1)
    return uh


def from_function(uh: fem.Function, interval: tuple[Fraction, Fraction] | None = None) -> Field:
    """A continuous Lagrange function on a DOLFINx interval mesh as a field, whole on every rank.

    Args:
        uh: The function, scalar or vector-valued, of any Lagrange variant.
        interval: The exact ends, which take the place of the mesh's rounded ones.

    Raises:
        InputError: If it is another kind of function, or its mesh is curved or has other ends.
    """
    V = uh.function_space
    msh, element = V.mesh, V.ufl_element()
    if msh.topology.dim != 1 or element.family_name != "P" or element.discontinuous:
        raise InputError("the function must be continuous Lagrange on an interval mesh")
    owned = msh.topology.index_map(1).size_local
    places = msh.geometry.x[msh.geometry.dofmaps[0][:owned]].astype(float)
    values = uh.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[:owned]]
    places, values = (np.concatenate(msh.comm.allgather(part)) for part in (places, values))
    order = np.argsort(places[:, :2, 0].min(axis=1))
    ends, values = places[order, :2, 0], np.moveaxis(values[order], -1, 0)
    _check_geometry(msh, places[order], values)
    t = V.element.basix_element.points[:, 0]
    forward, backward = (values @ np.linalg.inv(list(modes(len(t) - 1, s))) for s in (t, 1 - t))
    coefficients = np.where((ends[:, 0] < ends[:, 1])[:, None], forward, backward)
    coefficients[:, :-1, 1] = coefficients[:, 1:, 0]
    nodes = [*ends.min(axis=1).tolist(), float(ends.max())]
    if interval is not None:
        if not np.allclose([nodes[0], nodes[-1]], to_floats(interval), rtol=1e-14, atol=0):
            raise InputError(
                f"the mesh spans [{nodes[0]}, {nodes[-1]}], which is not the problem's domain"
            )
        nodes[0], nodes[-1] = interval
    return Field(Grid.from_nodes(nodes), coefficients)


def _check_geometry(msh: mesh.Mesh, places: Array, values: Array) -> None:
    """Refuse a mesh on whose cells the function is not a polynomial in x, up to rounding.

    Args:
        msh: The mesh.
        places: The coordinates by cell from left to right, node of the geometry and axis.
        values: The function by unknown, cell and degree of freedom.
    """
    x = places[..., 0]
    left, right = np.sort(x[:, :2]).T
    if np.ptp(places[..., 1:], axis=(0, 1)).any() or (left[1:] != right[:-1]).any():
        raise InputError("the cells must lie end to end along the x axis, without gaps or overlaps")
    t = msh.ufl_domain().ufl_coordinate_element().basix_element.points[2:, 0]
    widths = x[:, 1:2] - x[:, :1]
    with DOUBLES.active():
        shifts = np.abs((x[:, 2:] - x[:, :1]) / widths - t).max(axis=1, initial=0.0)
    # Moving a point by a share of its cell moves its value by about that share of the variation.
    rounding = 4 * DOUBLES.epsilon * np.abs(values).max(axis=(1, 2))
    if (shifts * np.ptp(values, axis=-1) > rounding[:, None]).any():
        raise InputError(
            "the mesh has curved geometry: the inner nodes of its cells are not evenly placed, so"
            " the function is not a polynomial in x there; use a mesh with geometry of degree 1"
        )
