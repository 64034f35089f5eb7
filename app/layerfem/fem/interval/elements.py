"""Matrices of single cells, from the same DOLFINx form that assembles a steady Jacobian.

A cell's matrix is linear in the values of the coefficients at the Gauss points. So the form is
assembled once for each unit coefficient, and every step contracts that reference tensor.
"""

from functools import cache

import numpy as np

from layerfem.fem.interval.assembly import Assembler, Kind
from layerfem.fem.interval.lagrange import modes_at_dofs
from layergrid import Grid
from layergrid.grid import Floats

_ORDERS = ((1, 1), (1, 0), (0, 1), (0, 0))


def element_matrices(degree: int, coefficients: dict[tuple[int, int], Floats]) -> Floats:
    """Sum over (i, j) of (c_ij * derivative j of u, derivative i of v) on [0, 1], in the modes.

    The coefficients are values at degree + 4 Gauss points, and broadcast. In the result, the
    axis of the points gives way to the modes of v and of u.
    """
    *shape, points = np.broadcast_shapes((degree + 4,), *map(np.shape, coefficients.values()))
    values = np.empty((*shape, len(coefficients), points))
    for k, own in enumerate(coefficients.values()):
        values[..., k, :] = own
    tensor = np.concatenate([_reference_tensor(degree)[orders] for orders in coefficients])
    return (values.reshape(-1, len(tensor)) @ tensor).reshape(*shape, degree + 1, degree + 1)


@cache
def _reference_tensor(degree: int) -> dict[tuple[int, int], Floats]:
    """By Gauss point: the flattened matrix of a coefficient that is 1 there and 0 at the others."""
    points, to_dofs = degree + 4, modes_at_dofs(degree)
    kind, grid = Kind(degree, ("gauss", points), _ORDERS), Grid.from_nodes(range(2 * points))
    # Every other cell stays empty, so that no two share an entry.
    assembler, units = Assembler(grid.cells, degree), np.zeros((grid.cells, points))
    units[::2], tensor = np.eye(points), {}
    for orders in _ORDERS:
        entries = assembler.assemble(grid, kind, {orders: units})
        nodal = entries[assembler.positions(np.arange(0, grid.cells, 2))]
        tensor[orders] = (to_dofs @ nodal @ to_dofs.T).reshape(points, -1)
    return tensor
