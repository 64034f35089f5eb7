"""The maximum norm of the difference of two fields, from above."""

import math
from typing import Any

import numpy as np

from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.fields import Field
from layerfem.fem.tensor.quadrature import strips
from layerfem.mesh.rules import between_samples, chebyshev
from layerfem.ranks import on_each, share_of

_MANY_POINTS = {"quadrilateral": 4e7, "triangle": 4e6, "mixed": 2e7}


def distance(field: Field, other: Field, comm: Any = None, *, rough: bool = False) -> float:
    """A bound on max |field - other|; if `rough`, a quick value that may be a little too low.

    On each cell of the common refinement the difference is a polynomial: see `between_samples`.
    """
    coarse = [_samples(field, other, axis, 1) for axis in (0, 1)]
    affordable = math.sqrt(_MANY_POINTS[field.kind] / (len(coarse[0]) * len(coarse[1])))
    density = min(8, max(3, int(affordable)))
    x, y = coarse if rough else (_samples(field, other, axis, density) for axis in (0, 1))

    def largest() -> float:
        parts = (part for _, part in share_of(comm, strips(x, y)))
        gaps = [np.abs(field.on_tensor(p, y) - other.on_tensor(p, y)).max() for p in parts]
        return float(np.max(gaps, initial=0))

    sampled = float(np.max(on_each(comm, largest)))
    if rough:
        return sampled
    excess = between_samples(density) ** 2
    # The kink on a triangle's diagonal lies between the samples.
    return sampled * excess * (1 + 1 / density if field.kind == "triangle" else 1)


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
