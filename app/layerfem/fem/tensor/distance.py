"""The maximum norm of the difference of two fields, from above."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from layerfem.fem.tensor.axis import Axis, Samples
from layerfem.fem.tensor.fields import Field
from layerfem.fem.tensor.quadrature import strips
from layerfem.mesh.rules import between_samples, chebyshev, lobatto
from layerfem.ranks import Communicator, on_each, share_of

_MANY_POINTS = {"quadrilateral": 4e7, "triangle": 4e6, "mixed": 2e7}
_DENSITY = 8
_POINTS_AT_ONCE = 2**16


def distance(field: Field, other: Field, comm: Communicator = None) -> float:
    """A bound on max |field - other|.

    On each cell of the common refinement the difference is a polynomial: see `between_samples`.
    """
    if field.grids == other.grids and field.kind == other.kind == "quadrilateral":
        return _on_one_mesh(field, other)
    coarse = [_samples(field, other, axis, 1) for axis in (0, 1)]
    affordable = math.sqrt(_MANY_POINTS[field.kind] / (len(coarse[0]) * len(coarse[1])))
    density = min(_DENSITY, max(3, int(affordable)))
    x, y = (_samples(field, other, axis, density) for axis in (0, 1))

    def largest() -> float:
        parts = (part for _, part in share_of(comm, strips(x, y)))
        gaps = [np.abs(field.on_tensor(p, y) - other.on_tensor(p, y)).max() for p in parts]
        return float(np.max(gaps, initial=0))

    sampled = float(np.max(on_each(comm, largest)))
    excess = between_samples(density) ** 2
    # The kink on a triangle's diagonal lies between the samples.
    return sampled * excess * (1 + 1 / density if field.kind == "triangle" else 1)


def _on_one_mesh(*fields: Field) -> float:
    """Only those cells are sampled in which the sum of the Chebyshev coefficients is not lower."""
    low, high = sorted(fields, key=lambda field: field.degree)
    k, (x, y) = high.degree, (Axis(grid, high.degree) for grid in high.grids)
    gap = high.values - low.on_tensor(x.nodes, y.nodes)
    to_series = np.linalg.inv(chebvander(2 * lobatto(k) - 1, k))
    in_x = (to_series @ x.by_cell(gap)).reshape(-1, y.size)
    series = (to_series @ y.by_cell(in_x.T)).reshape(y.grid.cells, k + 1, -1, k + 1).swapaxes(1, 2)
    limits = np.abs(series).sum(axis=2).sum(axis=2).ravel()
    if not np.isfinite(limits).all():
        return math.inf
    table, excess = chebvander(2 * chebyshev(_DENSITY * k) - 1, k), between_samples(_DENSITY) ** 2
    found, order, step = 0.0, np.argsort(-limits), max(1, _POINTS_AT_ONCE // len(table) ** 2)
    for start in range(0, len(order), step):
        if limits[order[start]] <= found:
            break
        cells = series[np.divmod(order[start : start + step], x.grid.cells)]
        found = max(found, excess * float(np.abs(table @ cells @ table.T).max()))
    return found


def _samples(field: Field, other: Field, axis: int, density: int) -> Samples:
    """Chebyshev points in each cell of the common refinement, enough for the degree there."""
    own, richer = field.grids[axis], other.grids[axis]
    grid = own if own is richer else own.union(richer)
    share = grid.widths / richer.widths[richer.locate(grid.inside(np.arange(grid.cells), 0.5))[0]]
    # On a small part of its cell, a polynomial of high degree acts like one of low degree.
    needed = field.degree + 1 + np.ceil(2 * other.degree * np.sqrt(share))
    counts = density * np.minimum(needed, max(field.degree, other.degree)).astype(int)
    fractions = np.concatenate([chebyshev(count) for count in counts.tolist()])
    return Samples(grid, np.repeat(np.arange(grid.cells), counts + 1), fractions)
