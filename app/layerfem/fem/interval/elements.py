"""Matrices of single cells, from the same DOLFINx form that assembles a steady Jacobian."""

import threading
from functools import cache

import numpy as np

from layerfem.fem.interval.assembly import Assembler, Kind
from layerfem.fem.interval.lagrange import modes_at_dofs
from layergrid import Grid
from layergrid.grid import Floats

_ORDERS = ((1, 1), (1, 0), (0, 1), (0, 0))
_BATCHES = 1, 32
_lock = threading.Lock()


class _Batch:
    """Reference cells in a row. Every other one stays empty, so that no two share an entry."""

    def __init__(self, count: int, degree: int) -> None:
        self.count = count
        self._kind = Kind(degree, ("gauss", degree + 4), _ORDERS)
        self._grid = Grid.from_nodes(range(2 * count))
        self._assembler = Assembler(2 * count - 1, degree)
        self._assembler.assemble(self._grid, self._kind, {})
        self._positions = self._assembler.positions(np.arange(0, 2 * count, 2))

    def matrices(self, coefficients: dict[tuple[int, int], Floats]) -> Floats:
        spread = {}
        for orders, values in coefficients.items():
            spread[orders] = np.zeros((self._grid.cells, values.shape[-1]))
            spread[orders][: 2 * len(values) : 2] = values
        with _lock:
            entries = self._assembler.assemble(self._grid, self._kind, spread)
            return entries[self._positions[: len(values)]]


_batch = cache(_Batch)


def element_matrices(degree: int, coefficients: dict[tuple[int, int], Floats]) -> Floats:
    """Sum over (i, j) of (c_ij * derivative j of u, derivative i of v) on [0, 1], in the modes.

    The coefficients are values at degree + 4 Gauss points, and broadcast. In the result, the
    axis of the points gives way to the modes of v and of u.
    """
    *shape, points = np.broadcast_shapes((degree + 4,), *map(np.shape, coefficients.values()))
    flat = {
        orders: np.broadcast_to(values, (*shape, points)).reshape(-1, points)
        for orders, values in coefficients.items()
    }
    total = int(np.prod(shape))
    batch = _batch(_BATCHES[total > 1], degree)
    nodal = np.concatenate(
        [
            batch.matrices({key: values[at : at + batch.count] for key, values in flat.items()})
            for at in range(0, total, batch.count)
        ]
    )
    to_dofs = modes_at_dofs(degree)
    return (to_dofs @ nodal @ to_dofs.T).reshape(*shape, degree + 1, degree + 1)
