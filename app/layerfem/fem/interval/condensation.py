"""A linear solve that does not lose the constants, for matrices that doubles cannot factor.

A row of a stiffness matrix sums to the reaction, c h, while its entries are k/h. Once c h^2/k is
below the rounding, in a thin cell or under a weak reaction, the assembled matrix is that of another
problem. Here each cell keeps the basis 1, t and its inner modes, in which diffusion leaves the
constant exactly alone. The inner modes are eliminated in doubles (static condensation), and the
block tridiagonal system for the nodes in `PLACES`, where those sums are exact.
"""

import numpy as np
from flint import arb_mat

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.expressions.parameters import PLACES
from layergrid.grid import Floats


class Condensation:
    """The factors of a Jacobian that is given cell by cell.

    Args:
        elements: By cell, test function, its unknown, trial function and its unknown. The trial
            functions are 1, t and the inner modes, and so are the test functions.
        conditions: By end, row, trial function and its unknown: what the boundary conditions add
            to the rows of the ends.
        shares: By end and unknown: the factor on the weak residual in those rows.

    Raises:
        SingularError: If the matrix is singular.
    """

    def __init__(self, elements: Floats, conditions: Floats, shares: list[Floats]) -> None:
        cells, modes, size = elements.shape[:3]
        self._size, self._shares, outer = size, shares, 2 * size
        local = elements.reshape(cells, modes * size, modes * size)
        # The conditions are a third block of nodal rows, in the first and in the last cell.
        rows = np.concatenate([local[:, :outer], np.zeros((cells, outer, modes * size))], axis=1)
        for end in 0, 1:
            rows[-end, outer + end * size :][:size] = conditions[end].reshape(size, -1)
        try:
            self._inverse = np.linalg.inv(local[:, outer:, outer:])
        except np.linalg.LinAlgError:
            raise SingularError from None
        self._inner = self._inverse @ local[:, outer:, :outer]
        self._coupling = rows[..., outer:]
        schur = rows[..., :outer] - self._coupling @ self._inner
        if not np.isfinite(schur).all():
            raise SingularError
        with PLACES.active():
            by_node = PLACES.array(schur)
            by_node[..., :size] -= by_node[..., size:]  # From (1, t) to (1 - t, t).
            self._factor(*self._nodal_rows(by_node))

    def solve(self, residual: Floats) -> Array:
        """What `Linearisation.solve` gives, as balls, so that the increments keep their digits."""
        size, cells, _ = residual.shape
        inner = self._inverse @ residual[..., 2:].transpose(1, 2, 0).reshape(cells, -1, 1)
        with PLACES.active():
            left, right = self._nodal_rows(PLACES.array(-self._coupling @ inner))
            left += PLACES.array(residual[..., 0].T[..., None])
            right += PLACES.array(residual[..., 1].T[..., None])
            values = self._substitute([left[0], *(right[:-1] + left[1:]), right[-1]])
            outer = to_floats(np.concatenate([values[:-1], values[1:] - values[:-1]], axis=1))
        inner -= self._inner @ outer[..., None]
        higher = PLACES.array(inner.reshape(cells, -1, size).transpose(2, 0, 1))
        return np.concatenate([values.T[:, :-1, None], values.T[:, 1:, None], higher], axis=-1)

    def _nodal_rows(self, rows: Array) -> tuple[Array, Array]:
        """What each cell adds to the rows of its left and of its right node."""
        constant, right, first, last = np.split(rows, 4, axis=1)
        left = constant - right
        left[0] = left[0] * PLACES.array(self._shares[0][:, None]) + first[0]
        right[-1] = right[-1] * PLACES.array(self._shares[1][:, None]) + last[-1]
        return left, right

    def _factor(self, left: Array, right: Array) -> None:
        """Block Gaussian elimination. With this many digits it needs no pivoting."""
        size = self._size
        self._above = [arb_mat(block[:, size:].tolist()) for block in left]
        self._multipliers: list[arb_mat] = []
        self._inverse_pivots: list[arb_mat] = []
        pivot = arb_mat(size, size)
        for own, other, above in zip(left, right, self._above, strict=True):
            self._invert(pivot + arb_mat(own[:, :size].tolist()))
            multiplier = (arb_mat(other[:, :size].tolist()) * self._inverse_pivots[-1]).mid()
            self._multipliers.append(multiplier)
            pivot = arb_mat(other[:, size:].tolist()) - multiplier * above
        self._invert(pivot)

    def _invert(self, pivot: arb_mat) -> None:
        try:
            inverse = pivot.mid().inv().mid()
        except ZeroDivisionError:
            raise SingularError from None
        # A pivot that is zero but for rounding has an inverse beyond the range of doubles.
        if not np.isfinite(to_floats(inverse.entries())).all():
            raise SingularError
        self._inverse_pivots.append(inverse)

    def _substitute(self, loads: list[Array]) -> Array:
        """The values by node and unknown."""
        reduced = [arb_mat(loads[0].tolist())]
        for load, multiplier in zip(loads[1:], self._multipliers, strict=True):
            reduced.append((arb_mat(load.tolist()) - multiplier * reduced[-1]).mid())
        values = [(self._inverse_pivots[-1] * reduced[-1]).mid()]
        for node in reversed(range(len(self._above))):
            load = reduced[node] - self._above[node] * values[-1]
            values.append((self._inverse_pivots[node] * load).mid())
        return np.array([value.entries() for value in reversed(values)], dtype=object)
