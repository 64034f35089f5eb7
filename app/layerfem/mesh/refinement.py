"""Cutting cells so that grids stay geometrically graded towards their anchors."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layergrid.grid import Grid, Indices, Points

_GRADING = 0.22
_GRADED_UP_TO = 30


def touches_anchor(grid: Grid) -> NDArray[np.bool_]:
    """Which cells have an anchor at just one end."""
    return (grid.offsets[:-1] == 0) != (grid.offsets[1:] == 0)


def with_anchors(grid: Grid, places: Sequence[Fraction]) -> Grid:
    """Add anchors at ascending places, and drop a node that would leave a sliver next to one."""
    joined = grid.union(Points(tuple(places), np.arange(len(places)), np.zeros(len(places))))
    before, after = joined.widths[:-1], joined.widths[1:]
    new = np.array([a not in grid.anchors for a in joined.anchors])[joined.index] & (
        joined.offsets == 0
    )
    sliver = new[:-2] & (before < after / 100) | new[2:] & (after < before / 100)
    kept = np.flatnonzero(~sliver) + 1
    return Grid.from_offsets(joined.anchors, joined.index[kept], joined.offsets[kept])


def cut(grid: Grid, cells: Indices, inwards: ArrayLike = 0) -> Grid:
    """Cut cells in two: in a graded zone at the geometric mean, elsewhere in the middle.

    Args:
        grid: The grid.
        cells: The cells to cut.
        inwards: Above zero for cells with something thin at the end that is nearer to an anchor.
            One that touches the anchor is then cut that many times towards it instead.
    """
    levels = np.broadcast_to(inwards, cells.shape)
    from_right = np.abs(grid.offsets[cells + 1]) < np.abs(grid.offsets[cells])
    nodes, signs, widths = cells + from_right, 1 - 2 * from_right, grid.widths[cells]
    gaps = np.abs(grid.offsets[nodes])
    graded = widths < _GRADED_UP_TO * gaps
    at_anchor = touches_anchor(grid)[cells] & (levels > 0)
    halves = widths / (1 + np.sqrt(1 + widths / np.where(graded, gaps, np.inf)))
    tail = (levels > 0) & ~graded & (gaps > 0)
    deep, level = np.nonzero(np.arange(levels.max(initial=0)) < (levels * at_anchor)[:, None])
    which = np.concatenate([np.flatnonzero(~at_anchor), np.flatnonzero(tail), deep])
    steps = [halves[~at_anchor], 2 * gaps[tail], widths[deep] * _GRADING ** (level + 1)]
    return grid.insert(nodes[which], signs[which] * np.concatenate(steps))
