"""The parts of the norms on a rectangle, by Gauss's rule on pieces that follow the layers."""

import math
from typing import NamedTuple

import numpy as np

from layerfem.fem.function import Order
from layerfem.fem.tensor.axis import Samples, gauss_samples
from layerfem.fem.tensor.fields import D_X, D_Y, VALUE, Field, Grids, Triangles
from layerfem.fem.tensor.quadrature import strips
from layerfem.mesh.rules import chebyshev, gauss
from layerfem.ranks import Communicator, on_each, share_of
from layerfem.studies.exact import Exact
from layerfem.studies.norms import Parts
from layergrid.grid import Floats, Grid

_CANDIDATES = 12
_FEWEST_PIECES = 16

type Function = Field | Exact


class Integrals(NamedTuple):
    """The L2 norms of a function and of its two derivatives."""

    value: float
    in_x: float
    in_y: float

    def parts(self, diffusion: tuple[float, float], largest: float = math.nan) -> Parts:
        """With d_1 != d_2, the balanced norm is that of Roos's anisotropic problem (18)."""
        d_1, d_2 = diffusion
        energy = math.hypot(d_1**0.5 * self.in_x, d_2**0.5 * self.in_y)
        x, y = d_1**0.25 * self.in_x, d_2**0.25 * self.in_y
        return Parts(largest, self.value, energy, math.hypot(x, y) if d_1 == d_2 else x + y)


def integrate(field: Field, other: Function, comm: Communicator = None) -> Integrals:
    """The norms of field - other. A mixed field's flux stands for its gradient."""
    pieces = pieces_for(field, other)
    count = max(field.degree, other.degree) + 1 if isinstance(other, Field) else field.degree + 3
    (xs, x_weights), (y, y_weights) = (gauss_samples(grid, count) for grid in pieces)
    cut = next((f for f in (other, field) if isinstance(f, Triangles)), None)

    def squares(run: slice, x: Samples) -> Floats:
        if cut is None:
            gaps = (field.on_tensor(x, y, o) - other.on_tensor(x, y, o) for o in (VALUE, D_X, D_Y))
            return np.array([x_weights[run] @ gap**2 @ y_weights for gap in gaps])
        across, along, weights = _beside_diagonals(cut.grids, x, pieces, count)
        gaps = (field.at(across, along, o) - other.at(across, along, o) for o in (VALUE, D_X, D_Y))
        return np.array([x_weights[run] @ (weights * gap**2).sum(axis=1) for gap in gaps])

    own = share_of(comm, strips(xs, y))
    sums = on_each(comm, lambda: sum((squares(*strip) for strip in own), np.zeros(3)))
    return Integrals(*np.sqrt(np.sum(sums, axis=0)).tolist())


def _beside_diagonals(
    grids: Grids, x: Samples, pieces: Grids, count: int
) -> tuple[Samples, Samples, Floats]:
    """For each x, a rule in y that is split where it crosses the diagonal of a cell of `grids`."""
    y = pieces[1]
    low, high = Samples.each(y, [0, 1]).within(grids[1]).fractions.reshape(-1, 2).T
    with np.errstate(all="ignore"):
        crossing = np.nan_to_num((x.within(grids[0]).fractions[:, None] - low) / (high - low)).clip(
            0, 1
        )
    starts, lengths = np.stack([0 * crossing, crossing], -1), np.stack([crossing, 1 - crossing], -1)
    t, w = gauss(count)
    fractions = (starts[..., None] + lengths[..., None] * t).reshape(len(x), -1)
    weights = (y.widths[:, None, None] * lengths[..., None] * w).reshape(len(x), -1)
    cells = np.repeat(np.arange(y.cells), 2 * count)
    return x.column(), Samples(y, np.broadcast_to(cells, fractions.shape), fractions), weights


def maximum(field: Field, other: Function, comm: Communicator = None) -> float:
    """The largest |field - other|: sampled in every piece, and then closely where it is largest."""
    pieces = pieces_for(field, other)
    t = chebyshev(2 * max(field.degree, getattr(other, "degree", 0)) + 4)
    xs, y = (Samples.each(grid, t) for grid in pieces)

    def gap(x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        return np.abs(field.on_tensor(x, y, order) - other.on_tensor(x, y, order))

    def peaks() -> list[tuple[float, int, int]]:
        found = []
        for _, x in share_of(comm, strips(xs, y)):
            gaps = np.nan_to_num(gap(x, y), nan=np.inf, posinf=np.inf)
            rows = zip(gaps.max(axis=1), x.cells, y.cells[gaps.argmax(axis=1)], strict=True)
            found += [(float(size), int(i), int(j)) for size, i, j in rows]
        return found

    ranked = sorted((peak for part in on_each(comm, peaks) for peak in part), reverse=True)
    best = ranked[0][0]
    for cells in list(dict.fromkeys((i, j) for _, i, j in ranked))[:_CANDIDATES]:
        fractions = [chebyshev(4 * len(t))] * 2
        for _ in range(2):
            close = [
                Samples(g, np.full(len(f), c), f)
                for g, c, f in zip(pieces, cells, fractions, strict=True)
            ]
            gaps = gap(close[0], close[1])
            best, top = max(best, float(gaps.max())), np.unravel_index(gaps.argmax(), gaps.shape)
            fractions = [
                np.linspace(f[max(k - 1, 0)], f[min(k + 1, len(f) - 1)], 17)
                for f, k in zip(fractions, map(int, top), strict=True)
            ]
    return best


def pieces_for(field: Field, other: Function) -> Grids:
    """The field's cells, cut where Gauss's rule would miss something of the other function."""
    x, y = map(_joined if isinstance(other, Field) else _with_finer, field.grids, other.grids)
    return x, y


def _joined(grid: Grid, other: Grid) -> Grid:
    """The union; if `other` refines `grid`, without slivers where nodes agree to rounding."""
    if other is grid:
        return grid
    fractions = other.locate(grid)[1]
    nested = np.minimum(fractions, 1 - fractions).max() < 1e-9
    return other if nested and set(grid.anchors) <= set(other.anchors) else grid.union(other)


def _with_finer(grid: Grid, fine: Grid) -> Grid:
    """Add the anchors of `fine`, and those of its nodes that lie in a cell wider than its own."""
    widest = grid.widths.sum() / _FEWEST_PIECES
    parts = math.ceil(grid.widths.max() / widest)
    grid = grid.subdivide(parts, np.flatnonzero(grid.widths > 1.5 * widest))
    spacing = np.minimum(np.append(fine.widths, np.inf), np.append(np.inf, fine.widths))
    chosen = grid.widths[grid.locate(fine)[0]] > 1.5 * spacing
    return grid.union(Grid.from_offsets(fine.anchors, fine.index[chosen], fine.offsets[chosen]))
