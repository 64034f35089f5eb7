"""The Galerkin equations of Q_k and P_k, assembled by DOLFINx on any number of ranks.

The data enters as its values at the quadrature points. So one compiled form serves every problem,
and the data is as accurate in a thin layer as anywhere else.
"""

from functools import cache
from typing import NamedTuple, override

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import basix.ufl
import numpy as np
import ufl

from layerfem.fem.tensor.axis import Axis, tabulate
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import (
    Field,
    Grids,
    Quadrilaterals,
    Triangles,
    lagrange_element,
    lattice_of,
)
from layerfem.fem.tensor.formulas import Split
from layerfem.fem.tensor.galerkin import NodalSystem, Scheme, with_dirichlet_values
from layerfem.fem.tensor.index_mesh import IndexMesh, abstract_mesh, cell_rule
from layerfem.fem.tensor.matrices import BoundForms, LinearSolver
from layerfem.fem.tensor.quadrature import Rule, gauss_count
from layerfem.mesh.rules import gauss
from layergrid.grid import Floats, Indices

ITERATE_ABOVE = 100_000


class _Forms(NamedTuple):
    residual: ufl.Form
    jacobian: ufl.Form
    k_x: ufl.Coefficient
    k_y: ufl.Coefficient
    rise: ufl.Coefficient
    g: ufl.Coefficient


@cache
def _forms(cell_type: str, degree: int) -> _Forms:
    """Roos (13) in index space: k_x = d_1 h_y/h_x, k_y = d_2 h_x/h_y, and g holds the area."""
    domain = abstract_mesh(cell_type)
    points, weights = cell_rule(cell_type, degree)
    V, broken, constants, at_points = (
        ufl.FunctionSpace(domain, element)
        for element in (
            basix.ufl.element("Lagrange", cell_type, degree),
            basix.ufl.element("Lagrange", cell_type, degree, discontinuous=True),
            basix.ufl.element("DG", cell_type, 0),
            basix.ufl.quadrature_element(cell_type, points=points, weights=weights),
        )
    )
    k_x, k_y, rise, g = map(ufl.Coefficient, (constants, constants, broken, at_points))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    residual = (k_x * rise.dx(0) * v.dx(0) + k_y * rise.dx(1) * v.dx(1) + g * v) * ufl.dx
    jacobian = (k_x * u.dx(0) * v.dx(0) + k_y * u.dx(1) * v.dx(1) + g * u * v) * ufl.dx
    return _Forms(residual, jacobian, k_x, k_y, rise, g)


class AssembledSystem(NodalSystem):
    """The equations in this rank's degrees of freedom, ghosts included."""

    def __init__(self, equation: Equation, grids: Grids, degree: int, scheme: Scheme) -> None:
        super().__init__(equation)
        self._grids, self._degree, cell_type = grids, degree, scheme.cell_type
        self._kind = Triangles if cell_type == "triangle" else Quadrilaterals
        self._cells = cells = IndexMesh(grids, cell_type, scheme.comm)
        self._forms = forms = _forms(cell_type, degree)
        self._bound = BoundForms(cells, forms.residual, forms.jacobian)
        self._dofs = self._bound.space.dofmap.list
        self.places = cells.places(self._bound.space, lattice_of(cell_type, degree), degree)
        self._rules = [Rule(Axis(grid, degree)) for grid in grids]
        self._shape = tuple(rule.axis.size for rule in self._rules)
        self._points = cell_rule(cell_type, degree)[0]
        self._table = lagrange_element(cell_type, degree).tabulate(0, self._points)[0, ..., 0].T
        (h_x, h_y), (d_1, d_2) = cells.widths, equation.diffusion
        self._bound[forms.k_x], self._bound[forms.k_y] = d_1 * h_y / h_x, d_2 * h_x / h_y
        self._area = (h_x * h_y)[:, None]
        self._on = {
            s: self.places[s.axis] == s.end * (self._shape[s.axis] - 1) for s in equation.sides
        }
        closed = [on for side, on in self._on.items() if side.fixed]
        self._fixed = np.flatnonzero(np.any(closed, axis=0))
        self._open = [side for side in equation.sides if not side.fixed]
        self._solver: LinearSolver | None = None

    @override
    def coefficients(self, w: Field) -> Floats:
        return with_dirichlet_values(self.equation, w)[self.places]

    @override
    def norms(self, u: Floats) -> Floats:
        return np.array([self._cells.size(u)])

    @override
    def residual(self, u: Floats) -> Floats:
        local = u[self._dofs]
        # Differences in a cell have the same gradient, without the rounding of the values.
        self._bound[self._forms.rise] = local - local[:, :1]
        self._set_lower(self.equation.terms.lower.value, u)
        residual = self._bound.vector()
        for side in self._open:
            rule, on = self._rules[1 - side.axis], self._on[side]
            outflow = rule.on_side(self.equation, side, self._trace(side, u), slope=False)
            residual[on] += rule.tests.apply(outflow)[self.places[1 - side.axis][on]]
        residual[self._fixed] = residual[self._bound.owned :] = 0
        return residual

    @override
    def linearise(self, u: Floats, inverse_step: float = 0.0) -> LinearSolver:
        """The inverse of the Jacobian. It replaces the one before."""
        self.destroy()
        self._set_lower(self.equation.terms.lower.slope, u)
        blocks = [block for side in self._open for block in self._side_blocks(side, u)]
        matrix = self._bound.matrix(self._fixed, blocks)
        iterate = self._degree <= 2 and matrix.size[0] > ITERATE_ABOVE
        self._solver = LinearSolver(matrix, self._bound.space, None, iterate=iterate)
        return self._solver

    @override
    def function(self, u: Floats) -> Field:
        own = slice(self._bound.owned)
        values = self._cells.gather(u[own], tuple(p[own] for p in self.places), self._shape)
        return self._kind(self._grids, self._degree, values)

    @override
    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None

    def _set_lower(self, split: Split, u: Floats) -> None:
        at_points = u[self._dofs] @ self._table
        values = self._cells.evaluate(self.equation.formulas(split), self._points, at_points)
        values *= self._area
        self._bound[self._forms.g] = values

    def _trace(self, side: Side, u: Floats) -> Floats:
        own, along = np.flatnonzero(self._on[side][: self._bound.owned]), 1 - side.axis
        return self._cells.gather(u[own], (self.places[along][own],), (self._shape[along],))

    def _side_blocks(self, side: Side, u: Floats) -> list[tuple[Indices, Floats]]:
        """The Jacobian of the outflow on each edge that this rank's cells have on a side."""
        rule, on, k = self._rules[1 - side.axis], self._on[side], self._degree
        transfer = rule.on_side(self.equation, side, self._trace(side, u), slope=True)
        weights = (transfer * rule.weights).reshape(-1, gauss_count(k))
        table, along = tabulate(k, gauss(gauss_count(k))[0]), self.places[1 - side.axis]
        blocks = []
        for cell_dofs in self._dofs[on[self._dofs].sum(axis=1) == k + 1]:
            dofs = cell_dofs[on[cell_dofs]]
            dofs = dofs[np.argsort(along[dofs])]
            blocks.append((dofs, (table.T * weights[along[dofs[0]] // k]) @ table))
        return blocks
