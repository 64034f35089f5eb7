"""The direct mixed method with Raviart-Thomas elements of lowest order: Roos, Section 4."""

from functools import cache
from typing import TYPE_CHECKING, override

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from layerfem.fem.tensor.axis import Samples, gauss_samples
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import Field, Grids, Mixed
from layerfem.fem.tensor.formulas import Split
from layerfem.fem.tensor.galerkin import NodalSystem
from layerfem.fem.tensor.index_mesh import IndexMesh, abstract_mesh, cell_rule
from layerfem.fem.tensor.matrices import BoundForms, LinearSolver
from layerfem.fem.tensor.quadrature import gauss_count
from layerfem.mesh.rules import gauss
from layergrid.grid import Floats, Indices

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_CELL = "quadrilateral"
_PLACES = np.array([(1, 0), (0, 1), (2, 1), (1, 2), (1, 1)])  # Edges and middle, in half cells.


@cache
def _forms() -> tuple[ufl.Form, ufl.Form, tuple[ufl.Coefficient, ...]]:
    """Roos (25) for the flux s = -d grad u, in index space: r_x = h_x/(d_1 h_y), and so on."""
    domain, constant = abstract_mesh(_CELL), basix.ufl.element("DG", _CELL, 0)
    V = ufl.FunctionSpace(
        domain, basix.ufl.mixed_element([basix.ufl.element("RT", _CELL, 1), constant])
    )
    r_x, r_y, g = (ufl.Coefficient(ufl.FunctionSpace(domain, constant)) for _ in range(3))
    state, (v, w) = ufl.Coefficient(V), ufl.TestFunctions(V)

    def coupling(s: Expr, u: Expr) -> Expr:
        return r_x * s[0] * v[0] + r_y * s[1] * v[1] - u * ufl.div(v) - ufl.div(s) * w

    s, u = ufl.TrialFunctions(V)
    residual = (coupling(*ufl.split(state)) - g * w) * ufl.dx
    return residual, (coupling(s, u) - g * u * w) * ufl.dx, (r_x, r_y, g, state)


class MixedSystem(NodalSystem):
    """The equations for u in each cell and for the flow through each edge."""

    def __init__(self, equation: Equation, grids: Grids, comm: "Comm | None") -> None:
        super().__init__(equation)
        for side in equation.sides:
            if not side.term.linear:
                equation.refuse(
                    f"the mixed method needs a linear condition on {equation.name_of(side)}; use"
                    " --method galerkin"
                )
        self.grids = grids
        self._cells = cells = IndexMesh(grids, _CELL, comm)
        residual, jacobian, (r_x, r_y, self._g, self._state) = _forms()
        self._bound = BoundForms(cells, residual, jacobian)
        space = self._bound.space
        self._dofs, self.places = space.dofmap.list, cells.places(space, _PLACES, 2)
        (h_x, h_y), (d_1, d_2) = cells.widths, equation.diffusion
        self._bound[r_x], self._bound[r_y] = h_x / (d_1 * h_y), h_y / (d_2 * h_x)
        self._conductance = d_1 * h_y / h_x + d_2 * h_x / h_y
        ones = fem.Function(space)
        ones.sub(0).interpolate(lambda x: np.ones_like(x[:2]))
        self._signs = np.where(ones.x.array < 0, -1.0, 1.0)  # Whether an edge's normal points up.
        # On the boundary, u = wall + resistance * (the flow out), or else the flow is given.
        self._wall, self._resistance, self.start = np.zeros((3, len(self._signs)))
        self._fixed = np.concatenate([self._set_side(side) for side in equation.sides])
        self._solver: LinearSolver | None = None

    @override
    def residual(self, u: Floats) -> Floats:
        self._bound[self._state] = u[self._dofs]
        self._bound[self._g] = self._integrals(self.equation.terms.lower.value, u)
        residual = self._bound.vector() + self._wall + self._resistance * u
        residual[self._fixed] = residual[self._bound.owned :] = 0
        return residual

    @override
    def linearise(self, u: Floats, inverse_step: float = 0.0) -> LinearSolver:
        self.destroy()
        self._bound[self._g] = reaction = self._integrals(self.equation.terms.lower.slope, u)
        blocks = [(dof, self._resistance[dof]) for dof in np.argwhere(self._resistance)]
        matrix = self._bound.matrix(self._fixed, blocks)
        diagonal = matrix.getDiagonal()
        sizes = np.abs(diagonal.array_r)
        diagonal.destroy()
        sizes[self._dofs[:, -1]] = np.abs(reaction) + self._conductance
        self._solver = LinearSolver(matrix, self._bound.space, sizes**-0.5, iterate=False)
        return self._solver

    @override
    def norms(self, u: Floats) -> Floats:
        return np.array([self._cells.size(u[self._dofs[:, -1]] + 0 * u.sum())])

    @override
    def function(self, u: Floats) -> Mixed:
        own, (x, y) = slice(self._bound.owned), self.grids
        shape = 2 * x.cells + 1, 2 * y.cells + 1
        whole = self._cells.gather(
            (self._signs * u)[own], tuple(p[own] for p in self.places), shape
        )
        d_1, d_2 = self.equation.diffusion
        slopes = -whole[::2, 1::2] / (d_1 * y.widths), -whole[1::2, ::2] / (d_2 * x.widths[:, None])
        return Mixed(self.grids, 1, whole[1::2, 1::2].copy(), slopes)

    @override
    def coefficients(self, w: Field) -> Floats:
        x, y = (Samples.each(grid, [0.5]) for grid in self.grids)
        middles = w.on_tensor(x, y)
        self.start[self._dofs[:, -1]] = middles[*self._cells.origins.T]
        return self.start

    @override
    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None

    def _integrals(self, split: Split, u: Floats) -> Floats:
        points, weights = cell_rule(_CELL, 1)
        values = self._cells.evaluate(self.equation.formulas(split), points, u[self._dofs[:, -1:]])
        return values @ weights * self._cells.widths[0] * self._cells.widths[1]

    def _set_side(self, side: Side) -> Indices:
        """Enter a side's condition, and return the edges whose flow it fixes."""
        grid, count = self.grids[1 - side.axis], gauss_count(1)
        dofs = np.flatnonzero(self.places[side.axis] == 2 * side.end * self.grids[side.axis].cells)
        edges, outward = (
            self.places[1 - side.axis][dofs] // 2,
            self._signs[dofs] * (2 * side.end - 1),
        )
        along = gauss_samples(grid, count)[0]

        def means(values: Floats) -> Floats:
            return (values.reshape(-1, count) @ gauss(count)[1])[edges]

        if side.fixed:
            self._wall[dofs] = outward * means(self.equation.given_values(side, along))
            return dofs[:0]
        flow, transfer = (
            grid.widths[edges]
            * means(self.equation.on_side(split, side, along, np.zeros(len(along))))
            for split in (side.term.value, side.term.slope)
        )
        given = transfer == 0
        self.start[dofs[given]] = (outward * flow)[given]
        self._resistance[dofs[~given]] = 1 / transfer[~given]
        self._wall[dofs[~given]] = -(outward * flow)[~given] / transfer[~given]
        return dofs[given]
