"""Sparse matrices of one axis, as dense blocks that BLAS applies to a whole array of values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from layergrid.grid import Floats


class Block(NamedTuple):
    """A dense part of a matrix, and its place."""

    rows: slice
    columns: slice
    matrix: Floats


@dataclass(frozen=True, eq=False)
class Banded:
    """The sum of some blocks, in ascending order of rows.

    Attributes:
        blocks: The parts. Their rows may overlap.
        shape: The shape of the whole.
        differences: Whether each block sends constants to zero. It then acts on differences of
            the values, which keeps rounding from being divided by the width of a thin cell.
    """

    blocks: list[Block]
    shape: tuple[int, int]
    differences: bool = False

    @property
    def window(self) -> slice:
        """The columns that are not zero."""
        return slice(self.blocks[0].columns.start, self.blocks[-1].columns.stop)

    def apply(self, values: Floats, axis: int = 0, *, start: int = 0) -> Floats:
        """The product along one axis of `values`, whose first entry is for column `start`."""
        values = values.T if axis else values
        result = np.empty_like(values, dtype=float, shape=(self.shape[0], *values.shape[1:]))
        done = 0
        for rows, columns, matrix in self.blocks:
            part = values[columns.start - start : columns.stop - start]
            shared = result[rows.start : done].copy()
            result[done : rows.start] = 0
            np.matmul(matrix, part - part[:1] if self.differences else part, out=result[rows])
            result[rows.start : done] += shared
            done = rows.stop
        result[done:] = 0
        return result.T if axis else result

    def tested(self, weights: Floats) -> "Banded":
        """B^T W, which takes values at quadrature points to integrals against the basis."""
        blocks = [Block(c, r, (m * weights[r, None]).T.copy()) for r, c, m in self.blocks]
        return Banded(blocks, self.shape[::-1])

    def gram(self, weights: Floats) -> "Banded":
        """B^T W B: a mass or a stiffness matrix."""
        blocks = [Block(c, c, (m * weights[r, None]).T @ m) for r, c, m in self.blocks]
        return Banded(blocks, (self.shape[1], self.shape[1]), self.differences)

    def dense(self) -> Floats:
        """The whole matrix."""
        whole = np.zeros(self.shape)
        for rows, columns, matrix in self.blocks:
            whole[rows, columns] += matrix
        return whole
