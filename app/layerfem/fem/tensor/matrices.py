"""Distributed assembly and linear solves with DOLFINx and PETSc."""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from layerfem.fem.factors import ScaledSolver
from layerfem.fem.jit import compile_form
from layerfem.fem.tensor.index_mesh import IndexMesh
from layerfem.ranks import on_each
from layergrid.grid import Floats, Indices

_compiled = cache(compile_form)


class BoundForms:
    """A residual and its Jacobian on one mesh, with coefficients that are set cell by cell."""

    def __init__(self, cells: IndexMesh, residual: ufl.Form, jacobian: ufl.Form) -> None:
        self.space = cells.space(residual.arguments()[0].ufl_element())
        on_each(cells.comm, lambda: all(_compiled(form) for form in (residual, jacobian)))
        self._functions = {
            c: fem.Function(cells.space(c.ufl_element()))
            for c in dict.fromkeys([*residual.coefficients(), *jacobian.coefficients()])
        }
        self._residual, self._jacobian = (
            fem.create_form(
                _compiled(form),
                [self.space] * len(form.arguments()),
                cells.mesh,
                {},
                {c: self._functions[c] for c in form.coefficients()},
                {},
            )
            for form in (residual, jacobian)
        )
        self.owned = self.space.dofmap.index_map.size_local

    def __setitem__(self, coefficient: ufl.Coefficient, values: Floats) -> None:
        function = self._functions[coefficient]
        dofs = function.function_space.dofmap.list
        function.x.array[dofs] = values.reshape(dofs.shape)

    def vector(self) -> Floats:
        """The assembled residual. Only the owned entries are complete."""
        vector = fem.assemble_vector(self._residual)
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array)

    def matrix(self, fixed: Indices, blocks: Sequence[tuple[Indices, Floats]]) -> PETSc.Mat:
        """The Jacobian with dense `blocks` added, and the identity for the `fixed` unknowns."""
        matrix = petsc.assemble_matrix(self._jacobian)
        for dofs, block in blocks:
            local = dofs.astype(PETSc.IntType)
            matrix.setValuesLocal(local, local, block, PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        matrix.zeroRowsColumnsLocal(fixed[fixed < self.owned].astype(PETSc.IntType))
        return matrix


class LinearSolver(ScaledSolver):
    """A `ScaledSolver` for the vectors of a function space, with their ghosts."""

    def __init__(
        self, matrix: PETSc.Mat, space: fem.FunctionSpace, scale: Floats | None, *, iterate: bool
    ) -> None:
        super().__init__(matrix, scale, iterate)
        self._result = la.vector(space.dofmap.index_map)

    def solve(self, load: Floats) -> Floats:
        """The solution, or nan."""
        owned = len(self._scale)
        self._result.array[:owned] = super().solve(load[:owned])
        self._result.scatter_forward()
        return np.array(self._result.array)
