"""Sparse LU factors from PETSc, checked before they are trusted."""

import weakref
from collections.abc import Mapping

from mpi4py import MPI  # noqa: F401  (must come before PETSc)

# isort: split
import numpy as np
from petsc4py import PETSc

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import Array

_BACKWARD_ERROR = 1e-11
"""A heuristic: factors that miss a trial solve by more than this were spoilt by a small pivot."""

_MOST_SPARE = 2
_MUMPS_OUT_OF_MEMORY = -5, -7, -13


def interleave(
    structure: tuple[Array, Array], blocks: Mapping[tuple[int, int], Array], size: int
) -> tuple[Array, Array, Array]:
    """One matrix from blocks of equal structure, numbered by point and then by unknown."""
    starts, columns = structure
    if size == 1:
        return starts, columns, blocks[0, 0]
    lengths = np.diff(starts)
    row_start, row_length = np.repeat(starts[:-1], lengths), np.repeat(lengths, lengths)
    first = size * size * row_start + size * (np.arange(len(columns)) - row_start)
    entries = np.zeros(size * size * len(columns))
    all_columns = np.empty(len(entries), dtype=PETSc.IntType)
    for i in range(size):
        row = first + i * size * row_length
        all_columns[row[:, None] + np.arange(size)] = size * columns[:, None] + np.arange(size)
        for j in range(size):
            if (i, j) in blocks:
                entries[row + j] = blocks[i, j]
    return np.append(0, np.cumsum(np.repeat(size * lengths, size))), all_columns, entries


class Workspace:
    """PETSc's objects for one matrix. Making them and ordering it cost more than factoring it."""

    def __init__(self, starts: Array, columns: Array) -> None:
        size, self.lengths = len(starts) - 1, np.diff(starts)
        self.entries = np.zeros(len(columns))
        self.arrays: Array = np.zeros((2, size))
        rows = np.array(starts, PETSc.IntType), np.array(columns, PETSc.IntType), self.entries
        self.matrix = PETSc.Mat().createAIJWithArrays((size, size), rows, comm=PETSc.COMM_SELF)
        self.solution, self.load = (
            PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)  # type: ignore[arg-type]
            for array in self.arrays
        )
        self.trial, self._factors = np.cos(np.arange(size)), dict[str, PETSc.PC]()

    def __del__(self) -> None:
        for owned in self.matrix, self.solution, self.load, *self._factors.values():
            owned.destroy()

    def factored(self, package: str) -> PETSc.PC | None:
        """The LU factors of the present entries, unless that package fails."""
        try:
            self.matrix.assemble()  # This tells PETSc that they have changed.
            lu = self._factors.get(package) or self._configured(package)
            lu.setUp()
            if lu.getFailedReason() == 0:
                return lu
        except PETSc.Error:
            pass
        self._factors.pop(package).destroy()
        return None

    def _configured(self, package: str) -> PETSc.PC:
        lu = self._factors[package] = PETSc.PC().create(PETSc.COMM_SELF)
        lu.setOperators(self.matrix)
        lu.setType("lu")
        lu.setFactorSolverType(package)
        if package == "petsc":
            lu.setFactorOrdering("natural")
            lu.setFactorPivot(zeropivot=0.0)
        else:
            lu.setFactorSetUpSolverType()
            lu.getFactorMatrix().setMumpsIcntl(14, 200)  # Room for delayed pivots.
            lu.getFactorMatrix().setMumpsCntl(1, 0.5)  # Pivot nearly as LAPACK does.
        return lu


def _put_back(workspace: Workspace, spare: list[Workspace]) -> None:
    if len(spare) < _MOST_SPARE:
        spare.append(workspace)


class Factors:
    """The factors of a matrix in compressed rows, with each row scaled to unit size.

    PETSc's own LU is several times quicker than MUMPS on these narrow bands, but does not pivot. It
    is kept only if it passes a trial solve, and not tried with `pivoting`. A list of `spare`
    workspaces for this structure lends one, and gets it back.

    Attributes:
        amplification: The size of the trial's solution, a lower bound of the condition number.

    Raises:
        SingularError: If MUMPS fails too.
    """

    def __init__(
        self,
        starts: Array,
        columns: Array,
        entries: Array,
        *,
        pivoting: bool = False,
        spare: list[Workspace] | None = None,
    ) -> None:
        own = self._own = spare.pop() if spare else Workspace(starts, columns)
        with np.errstate(all="ignore"):
            self._scale = 1 / np.maximum.reduceat(np.abs(entries), starts[:-1])
            np.multiply(entries, self._scale.repeat(own.lengths), out=own.entries)
        if np.isfinite(own.entries).all():
            for package in ("mumps",) if pivoting else ("petsc", "mumps"):
                if (lu := own.factored(package)) is not None and self._passes_trial(lu):
                    self._lu = lu
                    # MUMPS orders by the values, so a result would depend on earlier solves.
                    if spare is not None and package == "petsc":
                        # Not in __del__: in a dead cycle the workspace would be destroyed first.
                        weakref.finalize(self, _put_back, own, spare).atexit = False
                    return
        raise SingularError

    def solve(self, load: Array) -> Array:
        """The solution for one right-hand side."""
        own = self._own
        np.multiply(load, self._scale, out=own.arrays[1])
        self._lu.apply(own.load, own.solution)
        return own.arrays[0].copy()

    def _passes_trial(self, lu: PETSc.PC) -> bool:
        own = self._own
        own.arrays[1] = own.trial
        lu.apply(own.load, own.solution)
        own.matrix.mult(own.solution, own.load)
        own.arrays[1] -= own.trial
        size, missed = np.abs(own.arrays).max(axis=1).tolist()
        self.amplification: float = size
        return bool(size < np.inf and missed <= _BACKWARD_ERROR * (1 + size))


class ScaledSolver:
    """Solves with a distributed matrix, which it owns, scaled on both sides.

    The rows of corner cells are smaller than the others by the cells' area. The scale is by default
    that of the diagonal. With `iterate`, for a symmetric matrix, CG with ICC is tried before MUMPS.
    """

    def __init__(
        self, matrix: PETSc.Mat, scale: Array | None = None, iterate: bool = False
    ) -> None:
        self._matrix, self._iterate = matrix, iterate
        self._load, self._solution = matrix.createVecLeft(), matrix.createVecRight()
        if scale is None:
            matrix.getDiagonal(self._load)
            scale = 1 / np.sqrt(np.maximum(np.abs(self._load.array_r), 1e-300))
        self._scale = self._load.array[:] = scale
        matrix.diagonalScale(self._load, self._load)
        self._ksp = self._configured()

    def solve(self, load: Array) -> Array:
        """This rank's part of the solution; nan on all ranks if PETSc reports a failure."""
        self._load.array[:] = load * self._scale
        self._ksp.solve(self._load, self._solution)
        if self._ksp.is_converged:
            return np.asarray(self._solution.array_r * self._scale)
        if not self._iterate:
            if self._ksp.getPC().getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY:
                raise MemoryError
            return np.full(len(load), np.nan)
        self._ksp.destroy()
        self._iterate = False
        self._ksp = self._configured()
        return ScaledSolver.solve(self, load)

    def destroy(self) -> None:
        """Free the PETSc objects. Every rank must call this."""
        for item in self._ksp, self._matrix, self._load, self._solution:
            item.destroy()

    def _configured(self) -> PETSc.KSP:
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
