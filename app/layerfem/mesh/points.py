"""Points as users give and get them: doubles, decimal strings and fractions, with their cells."""

from bisect import bisect_right
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, InvalidOperation
from fractions import Fraction

import numpy as np

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Array
from layerfem.limits import MAX_DIGITS
from layergrid import Grid

_LARGEST_EXPONENT = 1000
_EXACT = Context(prec=2000)
_FRACTIONS = Context(prec=MAX_DIGITS + 20)
_DIGITS_IN_CELL = 12

type Point = float | str | Decimal | Fraction


def exact_point(point: Point) -> Fraction:
    """A point as a fraction: a string means its exact decimal value, or a quotient like 1/3.

    Raises:
        InputError: If it is not a finite number.
    """
    try:
        if isinstance(point, str):
            top, slash, bottom = point.replace("−", "-").partition("/")
            return exact_point(Decimal(top)) / (exact_point(Decimal(bottom)) if slash else 1)
        if isinstance(point, Decimal) and point and abs(point.adjusted()) > _LARGEST_EXPONENT:
            raise ValueError
        return Fraction(point.item() if isinstance(point, np.generic) else point)
    except (InvalidOperation, ValueError, TypeError, OverflowError, ZeroDivisionError):
        raise InputError(
            f"{str(point)[:40]!r} is not a point; give a finite number such as 0.25 or 1e-9"
        ) from None


def point_within(given: Point, left: Fraction | float, right: Fraction | float) -> Fraction:
    """A point as a fraction, which must lie in an interval. Its ends may be infinite."""
    point = exact_point(given)
    for end in left, right:
        if isinstance(end, Fraction):
            # An end that has no finite decimal, or no double, can only be named by rounding.
            outside = not left <= point <= right and abs(point - end) <= abs(end) / 2**52
            if outside and (isinstance(given, float) or 10**400 % end.denominator):
                point = end
            if isinstance(given, float) and given == float(end):
                point = end
    if not left <= point <= right:
        raise _outside(given, left, right)
    return point


def locate_exactly(grid: Grid, points: list[Point]) -> tuple[Array, list[Fraction]]:
    """The cell of each point and the exact fraction of the way through it."""
    cells, fractions = [], []
    for given in points:
        point = point_within(given, grid.anchors[0], grid.anchors[-1])
        cell = min(bisect_right(range(grid.cells + 1), point, key=grid.exact) - 1, grid.cells - 1)
        start, stop = grid.exact(cell), grid.exact(cell + 1)
        cells.append(cell)
        fractions.append((point - start) / (stop - start))
    return np.array(cells, dtype=np.intp), fractions


def locate_doubles(grid: Grid, x: Array) -> tuple[Array, Array]:
    """The cell of each double and the fraction of the way through it, right to rounding.

    The double nearest to an end of the domain stands for that end.
    """
    ends = grid.nodes[[0, -1]]
    slack = 4 * np.spacing(np.abs(ends))
    inside = (x >= ends[0] - slack[0]) & (x <= ends[1] + slack[1])
    if not inside.all():
        raise _outside(x[~inside][0], *ends)
    # Each node as the sum of two doubles, so that x - node does not cancel.
    high = np.array([float(anchor) for anchor in grid.anchors])
    low = np.array(
        [float(a - Fraction(h)) for a, h in zip(grid.anchors, high.tolist(), strict=True)]
    )
    nodes = high[grid.index] + grid.offsets
    moved = nodes - high[grid.index]
    rest = (high[grid.index] - (nodes - moved)) + (grid.offsets - moved) + low[grid.index]
    cells: Array = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, grid.cells - 1)
    t = ((x - nodes[cells]) - rest[cells]) / grid.widths[cells]
    unsure = (t < 0) | (t > 1) | (grid.widths[cells] < 64 * np.spacing(np.abs(x)))
    unsure &= (x > ends[0]) & (x < ends[1])
    if unsure.any():
        cells[unsure], t[unsure] = locate_exactly(grid, x[unsure].tolist())
    cells[x <= ends[0]], t[x <= ends[0]] = 0, 0.0
    cells[x >= ends[1]], t[x >= ends[1]] = grid.cells - 1, 1.0
    return cells, t


def locate(grid: Grid, points: Array) -> tuple[Array, Array]:
    """The cells and fractions of an array of doubles, or exactly those of an array of objects."""
    if points.dtype == object:
        cells, exact = locate_exactly(grid, list(points.flat))
        return cells.reshape(points.shape), np.array(exact, dtype=object).reshape(points.shape)
    cells, fractions = locate_doubles(grid, points.astype(float).ravel())
    return cells.reshape(points.shape), fractions.reshape(points.shape)


def decimal_points(grid: Grid, each: int) -> Iterator[tuple[str, int, Decimal]]:
    """Evenly spaced points of every cell, moved to short decimals: text, cell and fraction."""
    anchors = [_EXACT.divide(a.numerator, a.denominator) for a in grid.anchors]
    short = {anchor for anchor in anchors if len(anchor.as_tuple().digits) <= 300}
    nodes = (
        _EXACT.add(anchors[i], Decimal(offset))
        for i, offset in zip(grid.index.tolist(), grid.offsets.tolist(), strict=True)
    )
    steps = [Decimal(k) / each for k in range(each)]
    left = next(nodes)
    for cell, right in enumerate(nodes):
        width = _EXACT.subtract(right, left)
        unit = Decimal((0, (1,), width.adjusted() - _DIGITS_IN_CELL))
        for step in steps if cell < grid.cells - 1 else [*steps, Decimal(1)]:
            x = _EXACT.fma(width, step, left)
            if step not in (0, 1):
                x = x.quantize(unit, context=_EXACT)
            elif x not in short:
                x = x.quantize(unit, ROUND_FLOOR if step else ROUND_CEILING, _EXACT)
            x = x.normalize(_EXACT)
            written = f"{x:f}" if x.adjusted() > -7 else f"{x:e}"
            yield written if x else "0", cell, _FRACTIONS.divide(_EXACT.subtract(x, left), width)
        left = right


def _outside(point: Point, left: Fraction | float, right: Fraction | float) -> InputError:
    shown = float(point) if isinstance(point, Fraction) and point.denominator > 1000 else point
    return InputError(
        f"the point {shown} is outside the domain [{float(left):.17g}, {float(right):.17g}];"
        " choose one inside it"
    )
