"""DOLFINx assembles the Jacobian of any problem from one form, compiled once for each degree.

The form's coefficients are values at its quadrature points. They come from layerfem's evaluator,
because a compiled kernel would see x rounded to a double, which is too coarse inside a thin layer.
So neither a new parameter nor a new formula compiles anything.
"""

from collections import defaultdict
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from layerfem.expressions.arithmetic import Array
from layerfem.fem.basis import Rule, table
from layerfem.fem.factors import Workspace
from layerfem.fem.interval.lagrange import Line, dofs_as_modes, lagrange_element
from layerfem.fem.jit import compile_form
from layergrid import Grid

_CACHED_DOFS = 20_000
_THINNEST_CELL = 1e-60


class Kind(NamedTuple):
    """The sum of w[k] * (derivative j of u) * (derivative i of v) over `orders` (i, j)."""

    degree: int
    rule: Rule
    orders: tuple[tuple[int, int], ...]


def _test_element(degree: int, rule: Rule) -> ufl.AbstractFiniteElement:
    """For a Gauss rule, the Lagrange element. Else the one that makes the rule give (I w, v).

    With I the interpolant at the rule's points, (I w, v) = sum_j w(t_j) (L_j, v). So a rule with
    unit weights gives it if each basis function v is replaced by one with the values (L_j, v).
    """
    if rule[0] == "gauss":
        return lagrange_element(degree)
    points = table(degree, rule)
    functionals = np.linalg.inv(points.tests[0] @ dofs_as_modes(degree).T)[:, None, :, None]
    t = points.points[:, None]
    return basix.ufl.custom_element(
        basix.CellType.interval,
        [],
        np.eye(degree + 1),
        [[t, t], [t if degree > 1 else t[:0]]],
        [
            [functionals[:1], functionals[1:2]],
            [functionals[2:] if degree > 1 else functionals[2:, :, :0]],
        ],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        degree,
        degree,
    )


@cache
def _compiled(
    kind: Kind,
) -> tuple[fem.forms.CompiledForm, ufl.Coefficient, ufl.AbstractFiniteElement]:
    """The compiled form, its coefficient and its test element."""
    points = table(kind.degree, kind.rule)
    weights = points.weights if kind.rule[0] == "gauss" else np.ones(kind.rule[1])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    values = basix.ufl.quadrature_element(
        "interval", (len(kind.orders),), points=points.points[:, None], weights=weights
    )
    test = _test_element(kind.degree, kind.rule)
    w = ufl.Coefficient(ufl.FunctionSpace(domain, values))
    u = ufl.TrialFunction(ufl.FunctionSpace(domain, lagrange_element(kind.degree)))
    v = ufl.TestFunction(ufl.FunctionSpace(domain, test))
    us, vs = (u, u.dx(0), u.dx(0).dx(0)), (v, v.dx(0))
    a = sum(w[k] * us[j] * vs[i] for k, (i, j) in enumerate(kind.orders)) * ufl.dx(domain)
    return compile_form(a), w, test


class Assembler:
    """A mesh, its Lagrange space and a sparse matrix, reused for every grid with as many cells.

    Attributes:
        dofs: The degrees of freedom of each cell from left to right, its two ends first.
        spare: By the number of unknowns, PETSc's objects for its matrix that are not in use.
    """

    def __init__(self, cells: int, degree: int) -> None:
        self._line = Line(cells)
        self._V = fem.functionspace(self._line.msh, lagrange_element(degree))
        self._forms: dict[Kind, tuple[fem.Form, fem.Function, Array]] = {}
        self._matrix: la.MatrixCSR = None
        self.spare: dict[int, list[Workspace]] = defaultdict(list)
        self.dofs = self._V.dofmap.list[self._line.order].astype(np.intp)

    def assemble(self, grid: Grid, kind: Kind, coefficients: dict[tuple[int, int], Array]) -> Array:
        """The matrix's entries, in the order of `structure`, valid until the next call.

        `coefficients[i, j]` is given by cell and point.
        """
        nodes, rounded = grid.nodes, grid.nodes[1:] - grid.nodes[:-1]
        if not rounded.min() > _THINNEST_CELL:
            nodes, rounded = np.arange(grid.cells + 1.0), np.ones(grid.cells)
        self._line.move_to(nodes)
        # Rounded coordinates spoil the widths of thin cells; the coefficients make up for that.
        stretch = (grid.widths / rounded)[:, None, None] ** [1.0 - sum(o) for o in kind.orders]
        form, w, where = self._form(kind)
        values = np.empty((*where.shape, len(kind.orders)))
        for k, orders in enumerate(kind.orders):
            values[..., k] = coefficients.get(orders, 0.0)
        w.x.array.reshape(-1, len(kind.orders))[where] = values * stretch
        if self._matrix is None:
            self._matrix = fem.create_matrix(form)
        entries = self._matrix.data
        entries.fill(0.0)
        fem.assemble_matrix(self._matrix, form)
        return entries

    @cached_property
    def structure(self) -> tuple[Array, Array]:
        """The row starts and the columns of the matrix, once it has been assembled."""
        return self._matrix.indptr, self._matrix.indices

    def positions(self, cells: Array) -> Array:
        """Where the entries of the chosen cells' element matrices are, by cell, row and column."""
        starts, columns = self.structure
        dofs = self.dofs[cells]
        reach = np.arange(2 * dofs.shape[1] - 1)
        slots = np.minimum(starts[dofs][..., None] + reach, starts[dofs + 1][..., None] - 1)
        below = columns[slots][:, :, None, :] < dofs[:, None, :, None]
        return starts[dofs][..., None] + below.sum(axis=-1)

    @cached_property
    def end_rows(self) -> tuple[Array, Array]:
        """The positions of the rows of the left and of the right end, by column in their cell."""
        first, last = self.positions(np.array([0, -1]))
        return first[0], last[1]

    def _form(self, kind: Kind) -> tuple[fem.Form, fem.Function, Array]:
        if kind not in self._forms:
            compiled, symbol, test = _compiled(kind)
            msh = self._line.msh
            Q = fem.functionspace(msh, symbol.ufl_element())
            w = fem.Function(Q, dtype=np.float64)
            W = self._V if kind.rule[0] == "gauss" else fem.functionspace(msh, test)
            form = fem.create_form(compiled, [W, self._V], msh, {}, {symbol: w}, {})
            self._forms[kind] = form, w, Q.dofmap.list[self._line.order].astype(np.intp)
        return self._forms[kind]


_cached_assembler = lru_cache(maxsize=48)(Assembler)


def assembler_for(cells: int, degree: int) -> Assembler:
    """An assembler. Small ones are kept, since making one costs more than a small solve."""
    return (_cached_assembler if cells * degree <= _CACHED_DOFS else Assembler)(cells, degree)
