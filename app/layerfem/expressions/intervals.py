"""Interval arithmetic on arrays of doubles: quick enclosures of data, and of rounding.

Sums and products are rounded outward. NumPy's elementary functions are trusted to four units in the
last place, so these enclosures serve bounds, and certificates use Arb instead. A nan at either end
means that nothing is known. An end that underflows or overflows is moved outward to 0, `UNDERFLOW`,
`OVERFLOW` or infinity, since a later factor may bring it back in range.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from flint import arb

from layerfem.expressions.arithmetic import DOUBLES, Array, Unary, elementwise, scalar, to_floats

if TYPE_CHECKING:
    from layerfem.expressions.special import Special

UNDERFLOW = 1e-307
"""Below this, doubles lose digits."""

OVERFLOW = 1e307
"""What an overflowed number is known to exceed."""

_EPSILON = 2.0**-52
_WELL_IN_RANGE = UNDERFLOW / _EPSILON  # One ulp of it covers a radius that underflows.


class Interval(NamedTuple):
    """Lower and upper ends. For a condition: where it surely holds, and where it may hold."""

    low: Array
    high: Array

    @classmethod
    def around(cls, middle: Array, radius: Array | float) -> "Interval":
        """The numbers within `radius` of `middle`."""
        return cls(middle - radius, middle + radius)

    @classmethod
    def point(cls, value: float) -> "Interval":
        """One double, exactly."""
        return cls(scalar(value), scalar(value))

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def mignitude(self) -> Array:
        """The smallest absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def width(self) -> Array:
        """The distance between the ends."""
        return self.high - self.low

    @property
    def middle(self) -> Array:
        """The midpoint."""
        return 0.5 * (self.low + self.high)


def _outward(low: Array, high: Array, ulps: float = 1.0) -> Interval:
    """Widen by a relative amount, which keeps zero and infinity as they are."""
    step = ulps * _EPSILON
    return Interval(low * (1 - np.copysign(step, low)), high * (1 + np.copysign(step, high)))


def _past_overflow(a: Interval) -> Interval:
    return Interval(np.minimum(a.low, OVERFLOW), np.maximum(a.high, -OVERFLOW))


def _positive(a: Interval) -> Interval:
    """The enclosure of a positive function, from ends that may be out of range."""
    low = np.minimum(a.low, OVERFLOW)
    return Interval(low * (low > UNDERFLOW), np.maximum(a.high, UNDERFLOW))


def past_range(a: Interval, nonnegative: Array, nonpositive: Array) -> Interval:
    """An enclosure, from ends that may be out of range and from what is known of the sign."""
    low = np.where(np.abs(a.low) < UNDERFLOW, -UNDERFLOW * ~nonnegative, a.low)
    high = np.where(np.abs(a.high) < UNDERFLOW, UNDERFLOW * ~nonpositive, a.high)
    return _past_overflow(Interval(low, high))


@np.errstate(all="ignore", under="raise", over="raise")
def _in_range[**P](operation: Callable[P, Interval], *a: P.args, **k: P.kwargs) -> Interval:
    """The result, or FloatingPointError if the processor's flags show that it left the range."""
    return operation(*a, **k)


def _sum(a: Interval, b: Interval) -> Interval:
    return _outward(a.low + b.low, a.high + b.high)


def _difference(a: Interval, b: Interval) -> Interval:
    return _outward(a.low - b.high, a.high - b.low)


def _reciprocal(a: Interval) -> Interval:
    return _outward(np.divide(1, a.high), np.divide(1, a.low))


def _product(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) == 0:
        a, b = b, a
    if np.ndim(a.low) == 0 and a.high - a.low <= 8 * _EPSILON * abs(a.low):
        # The common case of a rounded constant: one product for each end.
        ends = a.low * b.low, a.low * b.high
        low, high = ends if a.low >= 0 else ends[::-1]
        return _outward(low, high, 1 if a.low == a.high else 10)
    p, q, r, s = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    return _outward(
        np.minimum(np.minimum(p, q), np.minimum(r, s)),
        np.maximum(np.maximum(p, q), np.maximum(r, s)),
    )


def _signs(a: Interval) -> tuple[Array, Array]:
    """Where the interval is nonnegative, and where it is nonpositive."""
    return np.greater_equal(a.low, 0), np.less_equal(a.high, 0)


def _rising(function: Unary, a: Interval) -> Interval:
    return _outward(function(a.low), function(a.high), 4)


def _nonnegative_part(a: Interval) -> Interval:
    return Interval(np.where(a.high >= 0, np.maximum(a.low, 0.0), np.nan), a.high)


def _wave(function: Unary, crest: float, a: Interval) -> Interval:
    """The range of a sine wave that has its maxima at `crest` + 2 k pi."""
    ends = function(a.low), function(a.high)
    low, high = _outward(np.minimum(*ends), np.maximum(*ends), 4)
    first, last = (a.low - crest) / (2 * np.pi), (a.high - crest) / (2 * np.pi)
    return Interval(
        np.where(np.ceil(first - 0.5) <= last - 0.5, -1.0, low),
        np.where(np.ceil(first) <= last, 1.0, high),
    )


class Intervals:
    """The operations of a `Tape` on `Interval`s."""

    digits = None
    bits = 53

    def active(self) -> AbstractContextManager[object]:
        """The context in which intervals must be combined."""
        return np.errstate(all="ignore")

    def number(self, ball: arb) -> Interval:
        """An interval that holds the ball."""
        middle = scalar(float(ball))
        if ball.is_exact() and ball == float(middle):
            return Interval(middle, middle)
        return self.enclose(ball)

    def enclose(self, values: Array) -> Interval:
        """Intervals that hold an array of balls."""
        middle = to_floats(values)
        with self.active():
            ends = _outward(*Interval.around(middle, to_floats(_radius(values))))
            size = np.abs(middle)
            if np.all((size > _WELL_IN_RANGE) & (size < OVERFLOW)):
                return ends
            ends = _outward(to_floats(_lower(values)), to_floats(_upper(values)))
        return past_range(ends, np.greater_equal(values, 0), np.less_equal(values, 0))

    def add(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        try:
            return _in_range(_sum, a, b)
        except FloatingPointError:
            return _past_overflow(_sum(a, b))  # Sums of subnormal numbers are exact.

    def sub(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        try:
            return _in_range(_difference, a, b)
        except FloatingPointError:
            return _past_overflow(_difference(a, b))

    def neg(self, a: Interval) -> Interval:  # noqa: D102
        return Interval(-a.high, -a.low)

    def mul(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        try:
            return _in_range(_product, a, b)
        except FloatingPointError:
            (a_up, a_down), (b_up, b_down) = _signs(a), _signs(b)
            zero = a_up & a_down | b_up & b_down
            alike, unlike = a_up & b_up | a_down & b_down, a_up & b_down | a_down & b_up
            return past_range(_product(a, b), alike | zero, unlike | zero)

    def div(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        try:
            low, high = _in_range(_reciprocal, b)
        except FloatingPointError:
            low, high = past_range(_reciprocal(b), *_signs(b))
        through_zero = (b.low <= 0) & (b.high >= 0)
        if through_zero.any():
            low, high = np.where(through_zero, -np.inf, low), np.where(through_zero, np.inf, high)
        return self.mul(a, Interval(low, high))

    def exp(self, a: Interval) -> Interval:  # noqa: D102
        return _positive(_outward(np.exp(a.low), np.exp(a.high), 4))

    def abs(self, a: Interval) -> Interval:  # noqa: D102
        return Interval(a.mignitude, a.magnitude)

    def powi(self, a: Interval, exponent: int) -> Interval:  # noqa: D102
        low, high = a if exponent % 2 else self.abs(a)
        ends = _outward(low**exponent, high**exponent, 1 if exponent == 2 else 4)
        return past_range(ends, *_signs(Interval(low, high)))

    def pow(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        if np.ndim(b.low) == 0 and b.low == b.high and float(b.low).is_integer():
            power = self.powi(a, abs(int(b.low))) if b.low else self.number(arb(1))
            return power if b.low >= 0 else self.div(self.number(arb(1)), power)
        corners = np.broadcast_arrays(*(np.power(x, y) for x in _nonnegative_part(a) for y in b))
        return _positive(_outward(np.min(corners, axis=0), np.max(corners, axis=0), 4))

    def sqrt(self, a: Interval) -> Interval:  # noqa: D102
        low, high = _nonnegative_part(a)
        return _outward(np.sqrt(low), np.sqrt(high))

    def log(self, a: Interval) -> Interval:  # noqa: D102
        low, high = _nonnegative_part(a)
        return _outward(np.log(low), np.log(high), 4)

    def atan(self, a: Interval) -> Interval:  # noqa: D102
        return _rising(DOUBLES.atan, a)

    def erf(self, a: Interval) -> Interval:  # noqa: D102
        return past_range(_rising(DOUBLES.erf, a), *_signs(a))

    def tanh(self, a: Interval) -> Interval:  # noqa: D102
        return _rising(DOUBLES.tanh, a)

    def sinh(self, a: Interval) -> Interval:  # noqa: D102
        return _past_overflow(_rising(DOUBLES.sinh, a))

    def cosh(self, a: Interval) -> Interval:  # noqa: D102
        return _past_overflow(_rising(np.cosh, self.abs(a)))

    def sin(self, a: Interval) -> Interval:  # noqa: D102
        return _wave(np.sin, np.pi / 2, a)

    def cos(self, a: Interval) -> Interval:  # noqa: D102
        return _wave(np.cos, 0.0, a)

    def tan(self, a: Interval) -> Interval:  # noqa: D102
        return self.div(self.sin(a), self.cos(a))

    def min(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        return Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high))

    def max(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))

    def apply(self, function: "Special", *operands: Interval) -> Interval:  # noqa: D102
        return function.in_intervals(*operands)

    def negative(self, a: Interval) -> Interval:  # noqa: D102
        return Interval(np.less(a.high, 0), ~np.greater_equal(a.low, 0))

    def both(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        return Interval(a.low & b.low, a.high & b.high)

    def either(self, a: Interval, b: Interval) -> Interval:  # noqa: D102
        return Interval(a.low | b.low, a.high | b.high)

    def opposite(self, a: Interval) -> Interval:  # noqa: D102
        return Interval(~a.high, ~a.low)

    def select(self, condition: Interval, a: Interval, b: Interval) -> Interval:  # noqa: D102
        surely, maybe = condition
        return Interval(
            np.where(surely, a.low, np.where(maybe, np.minimum(a.low, b.low), b.low)),
            np.where(surely, a.high, np.where(maybe, np.maximum(a.high, b.high), b.high)),
        )


_radius, _lower, _upper = elementwise(arb.rad), elementwise(arb.lower), elementwise(arb.upper)
INTERVALS = Intervals()
