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
        if axis == 0:
            result = np.zeros((self.shape[0], *values.shape[1:]))
        else:
            result = np.zeros((len(values), self.shape[0]))
        for rows, columns, matrix in self.blocks:
            read = slice(columns.start - start, columns.stop - start)
            if axis == 0:
                part = values[read]
                result[rows] += matrix @ (part - part[:1] if self.differences else part)
            else:
                part = values[:, read]
                result[:, rows] += (part - part[:, :1] if self.differences else part) @ matrix.T
        return result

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
