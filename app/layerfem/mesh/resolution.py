"""Grids on whose cells samples see all of the data, as enclosures show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.remainders import Remainders
from layerfem.expressions.arithmetic import Array
from layerfem.expressions.symbols import Symbol
from layerfem.mesh.refinement import cut
from layergrid import Grid

_MAX_LEVELS = 150
_NARROWEST = 1e-13
"""Relative to its distance from an anchor: the box that doubles can still tell from a point."""


@dataclass(frozen=True)
class Resolution:
    """Tensor grids on which the remainders are small, but for some cells.

    Attributes:
        grids: By coordinate.
        failed: The cells that are not resolved, and could not be cut within the limits.
        found: The remainders on the grids.
    """

    grids: dict[Symbol, Grid]
    failed: Array
    found: Remainders

    @property
    def places(self) -> Array:
        """By coordinate: the middles of the failed cells, or of those that may be unbounded."""
        unbounded = self.failed & np.isinf(self.found.along).any(axis=(0, 1))
        chosen = np.nonzero(unbounded if unbounded.any() else self.failed)
        cells = zip(self.grids.values(), chosen, strict=True)
        return np.array([g.inside(own, 0.5).distance_from(Fraction(0)) for g, own in cells])


def resolve(
    enclose: Callable[[dict[Symbol, Grid]], Remainders],
    grids: Mapping[Symbol, Grid],
    accuracy: float,
    most_cells: int,
    singular: Sequence[frozenset[Fraction]] = (),
) -> Resolution:
    """Cut tensor grids, geometrically towards their anchors, until the remainders are small.

    Args:
        enclose: Gives the remainders on the cells of grids.
        grids: By coordinate: the grids to start from.
        accuracy: The remainder to reach, as a share of the largest value of that output.
        most_cells: The limit for each grid.
        singular: By axis: places beside which no cell is cut along it, for that would not end.
    """
    grids = dict(grids)
    for level in range(_MAX_LEVELS + 1):
        found = enclose(grids)
        wide = np.zeros(found.along.shape[1:], dtype=bool)
        for own, values in zip(found.along, found.ranges, strict=True):
            size = np.max(values.magnitude, where=np.isfinite(values.magnitude), initial=0.0)
            wide |= ~(own <= accuracy * size + 1e-300)
        finer, stuck = dict(grids), level == _MAX_LEVELS
        for axis, (symbol, grid) in enumerate(grids.items()):
            marks = np.moveaxis(wide[axis], axis, 0)
            if singular and singular[axis]:
                nodes = at_places(grid, singular[axis])
                marks[nodes[:-1] | nodes[1:]] = False
            cells = np.flatnonzero(marks.reshape(grid.cells, -1).any(axis=1))
            if len(cells):
                finer[symbol] = cut(grid, cells, min(1 + level // 2, 3))
                stuck |= finer[symbol].cells > most_cells
                stuck |= bool((grid.widths[cells] < _NARROWEST * abs(grid.offsets[cells])).any())
        if stuck or not wide.any():
            break
        grids = finer
    return Resolution(grids, wide.any(axis=0), found)
