"""Solving with the Jacobian of a time step, by static condensation."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from layerfem.errors import SingularError
from layergrid.grid import Floats


class StepJacobian:
    """Eliminates the inner modes of each cell, and factors what is left at the nodes.

    The stages couple, so the blocks are dense and need pivoting.

    Args:
        local: The matrix of each cell. Rows and columns are indexed by mode, unknown and stage.
        border: See `StepSystem`.
        separate: By inner node and unknown: whether each side has a value of its own.

    Raises:
        SingularError: If it cannot be factored.
    """

    def __init__(self, local: Floats, border: Floats, separate: NDArray[np.bool_]) -> None:
        cells, modes, size, stages = local.shape[:4]
        outer = 2 * size * stages
        local = local.reshape(cells, modes * size * stages, -1)
        self._below = local[:, :outer, outer:].copy()
        self._inner = [dgetrf(block)[:2] for block in local[:, outer:, outer:] if modes > 2]
        self._across = self._solve_inner(local[:, outer:, :outer])
        condensed = local[:, :outer, :outer] - self._below @ self._across

        fresh = np.ones((cells, 2, size), dtype=bool)
        fresh[1:, 0] = separate
        numbers = np.cumsum(fresh).reshape(fresh.shape) - 1
        numbers[1:, 0] = np.where(separate, numbers[1:, 0], numbers[:-1, 1])
        slopes = fresh.sum() + np.arange(2 * size)
        self._dofs = (numbers[..., None] * stages + np.arange(stages)).reshape(cells, outer)
        ends = np.concatenate([numbers[0, 0], numbers[-1, 1], slopes]) * stages
        ends = ends + np.arange(stages)[:, None]
        self._count = (slopes[-1] + 1) * stages

        rows, columns = (
            np.concatenate([np.repeat(d, d.shape[1], axis).ravel() for d in (self._dofs, ends)])
            for axis in (1, 0)
        )
        entries = np.append(condensed, border)
        self._scale = 1 / np.bincount(rows, np.abs(entries), self._count)
        entries *= self._scale[rows]
        if not np.isfinite(entries).all():
            raise SingularError
        try:
            self._lu = splu(csc_array((entries, (rows, columns))), permc_spec="NATURAL")
        except RuntimeError:
            raise SingularError from None

    def solve(self, residual: Floats) -> Floats:
        """The coefficients that the Jacobian takes to a residual of `StepSystem`."""
        size, stages, _, modes = residual.shape
        cells, outer = self._dofs.shape
        by_cell = residual.transpose(2, 3, 0, 1).reshape(cells + 1, -1)
        inner = self._solve_inner(by_cell[:-1, outer:, None])
        reduced = by_cell[:-1, :outer] - (self._below @ inner)[..., 0]
        load = np.bincount(self._dofs.ravel(), reduced.ravel(), self._count)
        load[-outer:] = by_cell[-1, :outer]
        nodal = self._lu.solve(load * self._scale)
        result = np.zeros(by_cell.shape)
        result[:-1, :outer], result[-1, :outer] = nodal[self._dofs], nodal[-outer:]
        result[:-1, outer:] = (inner - self._across @ result[:-1, :outer, None])[..., 0]
        return np.ascontiguousarray(result.reshape(-1, modes, size, stages).transpose(2, 3, 0, 1))

    def _solve_inner(self, loads: Floats) -> Floats:
        solutions = np.empty(loads.shape)
        for cell, factors in enumerate(self._inner):
            solutions[cell] = dgetrs(*factors, loads[cell])[0]
        return solutions
