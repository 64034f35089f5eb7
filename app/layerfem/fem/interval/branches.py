"""What keeps continuation on its branch, on an interval: signs, and moving meshes."""

from bisect import bisect_right
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from layerfem.coefficients.equations import Equations, state_of
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.fem.basis import Table, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layergrid.grid import Floats, Grid

_NEGATIVE = 1e-5  # Of an unknown's size: ten times what a rough solution may be off by.


def gauss_samples(equations: Equations, w: Field) -> tuple[Cells, Floats]:
    """The cells, and by order, unknown, cell and Gauss point the derivatives of w."""
    cells, points = Cells(w.grid, DOUBLES, equations.breakpoints), gauss_table(w)
    coefficients = to_floats(w.coefficients)
    return cells, np.array([cells.sample(coefficients, points, order) for order in range(3)])


def gauss_table(w: Field) -> Table:
    """The points of the weak form."""
    return table(w.degree, ("gauss", w.degree + 4))


def loses_sign(equations: Equations, before: Field, after: Field) -> bool:
    """Whether an unknown became negative, though its equation holds for zero.

    By Hopf's lemma that cannot happen along a branch, unless it comes in through an end.
    """
    if after.coefficients[..., :2].min() >= 0:
        return False
    lowest = [w.coefficients[..., :2].reshape(equations.size, -1) for w in (before, after)]
    were, are = (values.min(axis=1) < -_NEGATIVE * after.sizes for values in lowest)
    for i in np.flatnonzero(are & ~were):
        cells, samples = gauss_samples(equations, after)
        node, slopes = int(lowest[1][i].argmin()), np.abs(samples[1, i])
        if node in (0, lowest[1].shape[1] - 1):
            at_end = after.evaluate([after.grid.nodes[[-(node > 0)]]], (1,))[i, 0]
            if abs(at_end) > 1e-3 * slopes.max():
                continue
        samples[:, i] = 0
        where, tape = cells.coordinate(gauss_table(after)), equations.compiled.strong.values
        if not np.any(equations.evaluator(tape)(DOUBLES, [where], state_of(samples))[i]):
            return True
    return False


def moved_grid(grid: Grid, old: Sequence[Fraction], new: Sequence[Fraction]) -> Grid:
    """The grid under the piecewise linear map that takes some places to others.

    Raises:
        InputError: If they are not as many.
    """
    if old is new or old == new:
        return grid
    if len(old) != len(new):
        raise InputError("the number of kinks and jumps in the data changes with the parameter")
    ratios = [(new[k + 1] - new[k]) / (old[k + 1] - old[k]) for k in range(len(old) - 1)]
    pieces = [min(bisect_right(old, anchor), len(ratios)) - 1 for anchor in grid.anchors]
    anchors = tuple(
        new[k] + ratios[k] * (anchor - old[k])
        for anchor, k in zip(grid.anchors, pieces, strict=True)
    )
    behind = np.array([k - (a == old[k]) for a, k in zip(grid.anchors, pieces, strict=True)])
    own = np.where(grid.offsets < 0, behind[grid.index], np.array(pieces)[grid.index])
    return Grid(anchors, grid.index, grid.offsets * to_floats(ratios)[own])
