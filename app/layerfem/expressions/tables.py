"""A function given by rows, and linear between them.

Newton's method may stray outside the rows on its way, so the function goes on: straight for a
little, so that the end rows are no kinks, and then level. `solving.table_ranges` refuses a solution
that depends on that.
"""

from bisect import bisect_right
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from hashlib import blake2b
from itertools import pairwise

import numpy as np
from flint import arb
from ufl.core.expr import Expr

from layerfem.expressions.arithmetic import DOUBLES, Array, to_ball, to_floats, to_fraction
from layerfem.expressions.intervals import Interval
from layerfem.expressions.special import Call, Special
from layerfem.expressions.symbols import ZERO

type Row = tuple[Fraction, Fraction]

_OVERHANG = Fraction(1, 16)  # A heuristic: the share of an end segment by which it goes on.
_ROUNDING = 8 * DOUBLES.epsilon  # Of the rows to doubles, and in the interpolation.


class Table(Special):
    """The broken line through some rows, whose arguments ascend. Call it on an expression.

    Segment i lies below knot i; the first and the last are level.

    Attributes:
        label: Its name in the problem.
        kinks: The arguments of the rows at which the slope changes.
    """

    growth = 0

    def __init__(self, label: str, rows: Sequence[Row]) -> None:
        self.label, self.rows = label, tuple(rows)
        spelt = " ".join(f"{n.numerator:x}/{n.denominator:x}" for row in rows for n in row)
        self.name = f"{label}#{blake2b(spelt.encode(), digest_size=16).hexdigest()}"
        longer = [_beyond(rows[1], rows[0]), *rows, _beyond(rows[-2], rows[-1])]
        self._knots, self._heights = zip(*longer, strict=True)
        inner = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(longer)]
        self.slopes = (Fraction(0), *inner, Fraction(0))
        bends = zip(rows, pairwise(inner), strict=True)
        self.kinks = tuple(row[0] for row, (before, after) in bends if before != after)

    def __call__(self, argument: Expr) -> Expr:
        """The function of an expression."""
        return Call(self, argument)

    def __reduce__(self) -> tuple[type["Table"], tuple[str, tuple[Row, ...]]]:
        return Table, (self.label, self.rows)

    @cached_property
    def _doubles(self) -> tuple[Array, Array, Array]:
        return to_floats(self._knots), to_floats(self._heights), to_floats(self.slopes)

    def segment(self, a: Fraction) -> int:
        """The segment that holds one number."""
        return bisect_right(self._knots, a)

    def segments(self, a: Array) -> Array:
        """The segment that holds each double."""
        return np.searchsorted(self._doubles[0], a, side="right")

    def slopes_at(self, a: Array) -> Array:
        """The slope to the right of each double."""
        return self._doubles[2][self.segments(a)]

    def slopes_on(self, a: Interval) -> Interval:
        """The range of the slope."""
        first, last = map(self.segments, _padded(a))
        return _padded(_extremes(self._doubles[2], first, last + 1))

    def tangent(self, a: Interval) -> tuple[Array, Array]:
        """The slope at the middle of `a`, and how far on `a` the function is from that line.

        A row within rounding of an end counts as at the end, as it is if it is a breakpoint.
        """
        knots = np.concatenate([[-np.inf], self._doubles[0], [np.inf]])
        own, rounding = self.segments(a.middle), 2 * _ROUNDING * a.magnitude
        low, high = a.low + rounding, a.high - rounding
        beyond = np.maximum(np.maximum(knots[own] - low, high - knots[own + 1]), 0.0)
        return self._doubles[2][own], beyond * self.slopes_on(a).width

    def exactly(self, a: Fraction) -> Fraction:  # noqa: D102
        own = self.segment(a)
        knot = max(own - 1, 0)
        return self._heights[knot] + self.slopes[own] * (a - self._knots[knot])

    def in_doubles(self, a: Array, /, *_: Array) -> Array:  # noqa: D102
        return np.interp(a, *self._doubles[:2])

    def in_intervals(self, a: Interval, /, *_: Interval) -> Interval:  # noqa: D102
        heights, ends = self._doubles[1], _padded(a)
        first, last = map(self.segments, ends)
        inner = _extremes(heights, first, last)
        near = _extremes(heights, np.maximum(first - 1, 0), np.minimum(last + 1, len(heights)))
        at_ends, error = [self.in_doubles(end) for end in ends], _ROUNDING * near.magnitude
        low = np.minimum(np.minimum(*at_ends), inner.low) - error
        high = np.maximum(np.maximum(*at_ends), inner.high) + error
        least, most = _padded(near)  # This keeps the sign of the rows.
        return Interval(np.maximum(low, least), np.minimum(high, most))

    def at_ball(self, a: arb, /, *_: arb) -> arb:  # noqa: D102
        if not a.is_finite():
            return arb.nan()
        low, high = (
            to_fraction(end.max(-(10**309)).min(10**309)) for end in (a.lower(), a.upper())
        )
        value = to_ball(self.exactly(low)).union(to_ball(self.exactly(high)))
        for height in self._heights[self.segment(low) : self.segment(high)]:
            value = value.union(to_ball(height))
        return value

    def derivative(self, a: Expr, /, *_: Expr) -> Expr:  # noqa: D102
        return Call(Slope(self), a)


class Slope(Special):
    """The derivative of a table. Like a comparison, in balls it goes by the midpoint."""

    growth = 0
    jumps = True

    def __init__(self, table: Table) -> None:
        self.table, self.name = table, table.name + "'"

    def exactly(self, a: Fraction) -> Fraction:  # noqa: D102
        return self.table.slopes[self.table.segment(a)]

    def in_doubles(self, a: Array, /, *_: Array) -> Array:  # noqa: D102
        return self.table.slopes_at(a)

    def in_intervals(self, a: Interval, /, *_: Interval) -> Interval:  # noqa: D102
        return self.table.slopes_on(a)

    def at_ball(self, a: arb, /, *_: arb) -> arb:  # noqa: D102
        return to_ball(self.exactly(to_fraction(a))) if abs(a.mid()) < 10**309 else arb(0)

    def derivative(self, a: Expr, /, *_: Expr) -> Expr:  # noqa: D102
        return ZERO


def _beyond(inner: Row, end: Row) -> Row:
    x, y = (b + _OVERHANG * (b - a) for a, b in zip(inner, end, strict=True))
    return x, y


def _padded(a: Interval) -> Interval:
    """An interval with room for rounding; one that is not known becomes the whole line."""
    low, high = np.fmax(a.low, -np.inf), np.fmin(a.high, np.inf)
    return Interval(
        low * (1 - np.copysign(_ROUNDING, low)), high * (1 + np.copysign(_ROUNDING, high))
    )


def _extremes(values: Array, start: Array, stop: Array) -> Interval:
    """The range of each values[start:stop]; from inf to -inf if that is empty."""
    start, stop = np.broadcast_arrays(start, stop)
    cuts, padded = np.stack([start, stop], axis=-1).ravel(), np.append(values, 0.0)
    low, high = (
        f.reduceat(padded, cuts)[::2].reshape(start.shape) for f in (np.minimum, np.maximum)
    )
    return Interval(
        np.where(start < stop, low, np.inf)[()], np.where(start < stop, high, -np.inf)[()]
    )
