"""Distributed assembly and linear solves with DOLFINx and PETSc."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

# isort: split
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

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


class LinearSolver:
    """Solves with one symmetric matrix, which it owns: by CG and ICC if allowed, else by MUMPS."""

    def __init__(
        self, matrix: PETSc.Mat, space: fem.FunctionSpace, scale: Floats | None, *, iterate: bool
    ) -> None:
        self._matrix, self._iterate = matrix, iterate
        self._result = la.vector(space.dofmap.index_map)
        self._load, self._solution = matrix.createVecLeft(), matrix.createVecRight()
        if scale is None:
            matrix.getDiagonal(self._load)
            scale = 1 / np.sqrt(np.maximum(np.abs(self._load.array_r), 1e-300))
        # The rows of corner cells are smaller than the others by the cells' area.
        self._scale = self._load.array[:] = scale
        matrix.diagonalScale(self._load, self._load)
        self._ksp = self._configured()

    def solve(self, load: Floats) -> Floats:
        """The solution with its ghost values, or an array of nan if PETSc reports a failure."""
        owned = len(self._scale)
        self._load.array[:] = load[:owned] * self._scale
        self._ksp.solve(self._load, self._solution)
        if self._ksp.getConvergedReason() <= 0 and self._iterate:
            self._ksp.destroy()
            self._iterate = False
            self._ksp = self._configured()
            self._ksp.solve(self._load, self._solution)
        if self._ksp.getConvergedReason() <= 0:
            return np.full(len(load), np.nan)
        self._result.array[:owned] = self._solution.array_r * self._scale
        self._result.scatter_forward()
        return np.array(self._result.array)

    def destroy(self) -> None:
        """Free the PETSc objects. Every rank must call this."""
        for item in self._ksp, self._matrix, self._load, self._solution:
            item.destroy()

    def _configured(self) -> Any:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        pc = ksp.getPC()
        if self._iterate:
            ksp.setType("cg")
            ksp.setTolerances(rtol=1e-9, atol=0, max_it=400)
            pc.setType("bjacobi")
            pc.setUp()
            for block in pc.getBJacobiSubKSP():
                block.getPC().setType("icc")
        else:
            ksp.setType("preonly")
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, 100)  # Room for pivoting, in percent.
        return ksp
