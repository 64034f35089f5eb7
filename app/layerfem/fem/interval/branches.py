"""What keeps continuation on its branch, on an interval: signs, and moving meshes."""

from bisect import bisect_right
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from layerfem.coefficients.equations import Equations, state_of
from layerfem.errors import InputError
from layerfem.expressions.algebra import variables_in
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import ZERO, unknown
from layerfem.fem.basis import Table, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import CompiledModel, Entry
from layergrid.grid import Floats, Grid

_HUGE = 1e30  # Stands for any value of an unknown.
_NEGATIVE = 1e-5  # Of an unknown's size: ten times what a rough solution may be off by.


def gauss_samples(equations: Equations, w: Field) -> tuple[Cells, Floats]:
    """The cells, and by order, unknown, cell and Gauss point the derivatives of w."""
    cells, points = Cells(w.grid, DOUBLES, equations.breakpoints), gauss_table(w)
    coefficients = to_floats(w.coefficients)
    return cells, np.array([cells.sample(coefficients, points, order) for order in range(3)])


def gauss_table(w: Field) -> Table:
    """The points of the weak form."""
    return table(w.degree, ("gauss", w.degree + 4))


def is_monotone(equations: Equations) -> bool:
    """Whether interval arithmetic shows that dg/du >= 0 in -k(x) u'' + g = 0, for all u and u'.

    With linear conditions of the usual signs, there is then at most one solution. With given values
    at both ends, a term f(u)' in g may be left out: the difference of two solutions then solves
    -k e'' + (β e)' + c e = 0, whose adjoint has the maximum principle.
    """
    compiled, pieces = equations.compiled, equations.breakpoints
    if equations.size > 1 or not all(t.linear for t in (compiled.fluxes, *compiled.conditions)):
        return False
    state = equations.typical_state
    for end, terms in enumerate(compiled.conditions):
        own = equations.jacobian(terms, DOUBLES, equations.at_end(end, DOUBLES.zero), state)
        if own.get(Entry(0, 0, 0), 0.0) * own.get(Entry(0, 0, 1), 0.0) * (2 * end - 1) < 0:
            return False
    whole = Coordinate(pieces.places[:1], 0, Interval(np.zeros(1), np.array([equations.length])))
    evaluator, anything = (
        equations.evaluator(compiled.strong.jacobian),
        Interval.around(DOUBLES.zero, _HUGE),
    )
    data = evaluator.every_step(INTERVALS, [whole])
    tube = dict.fromkeys(state, anything)
    if _is_conservative(compiled):
        tube[unknown(0, 1)] = Interval.point(0)
    steps = evaluator.with_state(INTERVALS, data, tube)
    found = {
        e: steps[slot]
        for e, slot in zip(compiled.strong.derivatives, evaluator.tape.outputs, strict=True)
    }
    c, minus_k = found.get(Entry(0, 0, 0), Interval.point(0)), found[Entry(0, 0, 2)]
    rising = (c.low >= 0) & (minus_k.high <= 0) | (c.high <= 0) & (minus_k.low >= 0)
    return compiled.weak.continuous and bool(np.all(rising))


@lru_cache(maxsize=16)
def _is_conservative(compiled: CompiledModel) -> bool:
    """Whether the equation is -u'' + f(u)' + g(x, u) = 0, and no condition has a slope."""
    speed = compiled.strong.derivatives.get(Entry(0, 0, 1), ZERO)
    fixed = not any(Entry(0, 0, 1) in terms.derivatives for terms in compiled.conditions)
    return fixed and compiled.plain_flux and variables_in(speed) <= {unknown(0, 0)}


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
