"""How the Legendre coefficients of a function decay along each axis of a tensor mesh."""

from functools import lru_cache

import numpy as np

from layerfem.fem.tensor.axis import Axis, to_legendre
from layerfem.fem.tensor.fields import Field
from layergrid.grid import Floats


@lru_cache(maxsize=2)
def spectra(field: Field, axis: int) -> Floats:
    """For each cell of an axis, the largest Legendre coefficient of each order along it."""
    k = field.degree
    cells = Axis(field.grids[axis], k).by_cell(field.values.T if axis else field.values)
    return np.abs(to_legendre(k) @ (cells - cells[:, :1])).max(axis=2)
