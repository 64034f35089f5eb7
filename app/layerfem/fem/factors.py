"""Sparse LU factors from PETSc, checked before they are trusted."""

from collections.abc import Mapping

from mpi4py import MPI  # noqa: F401  (must come before PETSc)

# isort: split
import numpy as np
from petsc4py import PETSc

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import Array

_BACKWARD_ERROR = 1e-11
"""A heuristic: factors that miss a trial solve by more than this were spoilt by a small pivot."""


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


class Factors:
    """The factors of a matrix in compressed rows, with each row scaled to unit size.

    PETSc's own LU is several times quicker than MUMPS on these narrow bands, but does not pivot. It
    is kept only if it passes a trial solve, and not tried with `pivoting`.

    Attributes:
        amplification: The size of the trial's solution, a lower bound of the condition number.

    Raises:
        SingularError: If MUMPS fails too.
    """

    def __init__(
        self, starts: Array, columns: Array, entries: Array, *, pivoting: bool = False
    ) -> None:
        self._objects: list[PETSc.Object] = []
        with np.errstate(all="ignore"):
            self._scale = 1 / np.maximum.reduceat(np.abs(entries), starts[:-1])
            scaled = entries * np.repeat(self._scale, np.diff(starts))
        if not np.isfinite(scaled).all():
            raise SingularError
        size = len(starts) - 1
        rows = np.asarray(starts, PETSc.IntType), np.array(columns, PETSc.IntType), scaled
        matrix = PETSc.Mat().createAIJWithArrays((size, size), rows, comm=PETSc.COMM_SELF)
        self._arrays: Array = np.zeros((2, size))
        self._solution, self._load = (
            PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)  # type: ignore[arg-type]
            for array in self._arrays
        )
        self._objects += [matrix, self._solution, self._load]
        for package in ("mumps",) if pivoting else ("petsc", "mumps"):
            self._lu = PETSc.PC().create(PETSc.COMM_SELF)
            self._objects.append(self._lu)
            if self._factor(matrix, package) and self._passes_trial(matrix):
                return
        raise SingularError

    def __del__(self) -> None:
        for owned in self._objects:
            owned.destroy()

    def solve(self, load: Array) -> Array:
        """The solution for one right-hand side."""
        np.multiply(load, self._scale, out=self._arrays[1])
        self._lu.apply(self._load, self._solution)
        return self._arrays[0].copy()

    def _factor(self, matrix: PETSc.Mat, package: str) -> bool:
        self._lu.setOperators(matrix)
        self._lu.setType("lu")
        try:
            self._lu.setFactorSolverType(package)
            if package == "petsc":
                self._lu.setFactorOrdering("natural")
                self._lu.setFactorPivot(zeropivot=0.0)
            else:
                self._lu.setFactorSetUpSolverType()
                self._lu.getFactorMatrix().setMumpsIcntl(14, 200)  # Room for delayed pivots.
                self._lu.getFactorMatrix().setMumpsCntl(1, 0.5)  # Pivot nearly as LAPACK does.
            self._lu.setUp()
        except PETSc.Error:
            return False
        return self._lu.getFailedReason() == 0

    def _passes_trial(self, matrix: PETSc.Mat) -> bool:
        load = np.cos(np.arange(len(self._scale)))
        self._arrays[1] = load
        self._lu.apply(self._load, self._solution)
        matrix.mult(self._solution, self._load)
        self.amplification = size = float(np.abs(self._arrays[0]).max())
        return bool(
            np.isfinite(size)
            and np.abs(self._arrays[1] - load).max() <= _BACKWARD_ERROR * (1 + size)
        )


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
