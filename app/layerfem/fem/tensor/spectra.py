"""How the Legendre coefficients of a function decay along each axis of a tensor mesh."""

from functools import lru_cache

import numpy as np

from layerfem.fem.tensor.axis import to_legendre
from layerfem.fem.tensor.fields import Field
from layergrid.grid import Floats


@lru_cache(maxsize=2)
def spectra(field: Field, axis: int) -> Floats:
    """For each cell of an axis, the largest Legendre coefficient of each order along it."""
    k, values = field.degree, np.moveaxis(field.values, axis, 0)
    cells = np.lib.stride_tricks.sliding_window_view(values, k + 1, 0)[::k]
    return np.abs((cells - cells[..., :1]) @ to_legendre(k).T).max(axis=1)
