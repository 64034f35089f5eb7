"""The Jacobian: cell matrices by sum factorisation, static condensation, and MUMPS for the rest.

A compiled kernel takes k^6 operations for each term of a Q_k cell matrix, and the inner nodes would
make up most of the sparse matrix. Here a term takes k^5, and only the cells' sides reach PETSc.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import cast

from mpi4py import MPI

# isort: split
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from layerfem.errors import SingularError
from layerfem.fem.factors import ScaledSolver
from layerfem.fem.mapped.assembly import Assembler
from layerfem.fem.mapped.frames import JET, Frame
from layergrid.grid import Floats, Indices

type Integrands = dict[tuple[int, int], Floats]
"""By the jet entries on the square of the test and the trial function: their weighted factor."""


def cell_matrices(frame: Frame, degree: int, integrands: Integrands) -> Floats:
    """The sums over the frame's points, by cell, test node and trial node."""

    def products(axis: int, entries: tuple[int, int]) -> Floats:
        test, trial = (frame.table(axis, degree, JET[entry][axis])[0] for entry in entries)
        return (test[:, :, None] * trial[:, None, :]).reshape(len(test), -1)

    def along_s(entries: tuple[int, int]) -> tuple[int, int]:
        return JET[entries[0]][0], JET[entries[1]][0]

    left, right = [], []
    for _, group in groupby(sorted(integrands, key=along_s), key=along_s):
        alike = list(group)
        factors = [np.broadcast_to(integrands[entries], frame.shape) for entries in alike]
        left.append(products(0, alike[0]))
        right.append(np.concatenate(factors, 2) @ np.concatenate([products(1, e) for e in alike]))
    n = degree + 1
    sums = np.concatenate(left).T @ np.concatenate(right, axis=1)
    return sums.reshape(-1, n, n, n, n).transpose(0, 1, 3, 2, 4).reshape(-1, n * n, n * n)


class CondensedJacobian:
    """Solves with the matrix of some cells, in which `fixed` nodes have rows of the identity.

    Args:
        assembler: The degrees of freedom.
        fixed: By unknown and degree of freedom.
        matrices: For runs of this rank's cells, in order: by cell, then twice by unknown and node.
    """

    def __init__(
        self, assembler: Assembler, fixed: NDArray[np.bool_], matrices: Iterable[Floats]
    ) -> None:
        self._assembler, self._fixed, size = assembler, fixed, len(fixed)
        inside = np.zeros(assembler.dofs.shape[1:], dtype=bool)
        inside[1:-1, 1:-1] = True
        self._inner_dofs, self._outer_dofs = assembler.dofs[:, inside], assembler.dofs[:, ~inside]
        flat = np.tile(inside.ravel(), size)
        inner, outer = np.flatnonzero(flat), np.flatnonzero(~flat)
        cells, m, n = len(assembler.cells), len(inner), len(outer)
        self._inverse, self._lift = np.empty((cells, m, m)), np.empty((cells, m, n))
        self._reduce, schur, run = np.empty((cells, n, m)), np.empty((cells, n, n)), slice(0, 0)
        for matrix in matrices:
            run = slice(run.stop, run.stop + len(matrix))
            top, bottom = matrix.take(inner, axis=1), matrix.take(outer, axis=1)
            self._inverse[run] = _inverted(top.take(inner, axis=2))
            self._reduce[run] = bottom.take(inner, axis=2)
            self._lift[run] = self._inverse[run] @ top.take(outer, axis=2)
            schur[run] = bottom.take(outer, axis=2) - self._reduce[run] @ self._lift[run]
        if not assembler.comm.allreduce(bool(np.isfinite(schur).all()), MPI.LAND):
            raise SingularError
        self._factorise(schur)

    def solve(self, residual: Floats) -> Floats:
        """The correction with its ghosts, or nan if the factorisation has failed."""
        assembler, size = self._assembler, len(residual)
        inner = self._inverse @ self._by_cell(residual, self._inner_dofs)
        moved = (self._reduce @ inner).reshape(len(inner), size, -1)
        load = residual - [assembler.summed(self._outer_dofs, moved[:, i]) for i in range(size)]
        load[self._fixed] = 0
        outer = self._solver.solve(load[:, self._owned].T.ravel())
        step = np.zeros(residual.shape)
        step[:, self._owned] = outer.reshape(-1, size).T
        step = np.array([assembler.with_ghosts(part) for part in step])
        inner -= self._lift @ self._by_cell(step, self._outer_dofs)
        step[:, self._inner_dofs] = inner.reshape(len(inner), size, -1).swapaxes(0, 1)
        return step

    @staticmethod
    def _by_cell(vector: Floats, dofs: Indices) -> Floats:
        return vector[:, dofs].swapaxes(0, 1).reshape(len(dofs), -1, 1)

    def _factorise(self, schur: Floats) -> None:
        assembler, size = self._assembler, len(self._fixed)
        comm, used = assembler.comm, np.unique(self._outer_dofs)
        # Frees what earlier Jacobians have left: on several ranks, PETSc defers that.
        PETSc.garbage_cleanup(shared := cast(PETSc.Comm, comm))
        self._owned = used[used < assembler.owned]
        numbers, counts = np.zeros(assembler.size), comm.allgather(len(self._owned))
        numbers[self._owned] = sum(counts[: comm.rank]) + np.arange(len(self._owned))
        numbers = size * assembler.with_ghosts(numbers) + np.arange(size)[:, None]
        rows = self._by_cell(np.where(self._fixed, -1, numbers), self._outer_dofs)[..., 0]
        rows = rows.astype(PETSc.IntType, order="C")
        # Each row meets at most the sides of the cells round its node.
        touching = assembler.summed(self._outer_dofs, np.ones(self._outer_dofs.shape))
        local = size * len(self._owned)
        room = np.repeat(touching[self._owned], size) * rows.shape[1]
        elsewhere = size * sum(counts) - local
        matrix = PETSc.Mat().createAIJ(
            ((local, None), (local, None)),
            nnz=tuple(np.minimum(room, most).astype(PETSc.IntType) for most in (local, elsewhere)),
            comm=shared,
        )
        matrix.setValuesRCV(rows, rows, schur.reshape(len(rows), -1), addv=True)
        ones = numbers[:, self._owned][self._fixed[:, self._owned]].astype(PETSc.IntType)[:, None]
        matrix.setValuesRCV(ones, ones, np.ones(ones.shape), addv=True)
        matrix.assemble()
        self._solver = ScaledSolver(matrix)


def _inverted(matrices: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.inv(matrices), dtype=float)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)
