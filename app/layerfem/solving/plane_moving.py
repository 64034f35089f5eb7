"""De Boor's mesh on a rectangle: each direction equidistributes the error of interpolation."""

import numpy as np

from layerfem.adaptivity.plane_reference import find_companion
from layerfem.errors import InputError
from layerfem.fem.tensor.axis import Axis, to_legendre
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Grids, Quadrilaterals
from layergrid import Grid, GridError, equidistribute

_MAX_ORDER = 12


def moved_grids(equation: Equation, grids: Grids, degree: int) -> Grids:
    """Grids of as many cells, with the monitor max |d^(k+1) u|^(1/(k+1)) of an adapted solution."""
    order = min(degree + 1, _MAX_ORDER)
    field = find_companion(equation, 10.0 ** -(3 + order / 2), 0).field
    x, y = (_moved(equation, field, axis, order, grids[axis].cells) for axis in (0, 1))
    return x, y


def _moved(equation: Equation, field: Quadrilaterals, axis: int, order: int, cells: int) -> Grid:
    breakpoints, along = field.grids[axis].subdivide(4), field.axes[1 - axis].nodes
    across = Axis(breakpoints, order).nodes
    values = field.on_tensor(along, across).T if axis else field.on_tensor(across, along)
    local = np.lib.stride_tricks.sliding_window_view(values, order + 1, 0)[::order]
    weights = np.abs(local @ to_legendre(order)[-1]).max(axis=1) ** (1 / order)
    # A quarter of the weight is spread evenly, so that no cell grows without limit.
    weights += (weights.sum() / 3 or 1) * breakpoints.widths / equation.lengths[axis]
    try:
        return equidistribute(breakpoints, weights, cells)
    except GridError as error:
        raise InputError(f"the mesh in {'xy'[axis]}: {error}") from None
