"""Intervals with exact ends, and the range of a polynomial with balls as coefficients.

A ball cannot hold [1, 1e100] without holding zero, so ranges are kept by their ends.
"""

from collections.abc import Callable
from functools import lru_cache
from math import comb
from typing import NamedTuple

from flint import arb, arb_mat, arb_poly, ctx

from layerfem.expressions.arithmetic import working_precision

NAN, ZERO, ONE = arb.nan(), arb(0), arb(1)
_TO_UNIT = arb_poly([0.5, 0.5])


class Range(NamedTuple):
    """All numbers from `low` to `high`. An end that is not a number fails every comparison."""

    low: arb
    high: arb

    @classmethod
    def of(cls, *balls: arb) -> "Range":
        """The hull of some balls."""
        if not all(ball.is_finite() for ball in balls):
            return UNKNOWN
        return cls(min(ball.lower() for ball in balls), max(ball.upper() for ball in balls))

    @property
    def finite(self) -> bool:
        """Whether both ends are numbers."""
        return self.low.is_finite() and self.high.is_finite()

    @property
    def ball(self) -> arb:
        """A ball that holds the range."""
        return self.low.union(self.high) if self.finite else NAN

    @property
    def magnitude(self) -> arb:
        """The largest absolute value."""
        return max(-self.low, self.high) if self.finite else NAN

    def plus(self, other: "Range") -> "Range":
        """All sums."""
        return Range.of(self.low + other.low, self.high + other.high)

    def times(self, other: "Range") -> "Range":
        """All products."""
        return Range.of(*(a * b for a in self for b in other))

    def negated(self) -> "Range":
        """All negatives."""
        return Range.of(-self.high, -self.low)

    def absolute(self) -> "Range":
        """All absolute values."""
        if self.low >= 0 or not self.finite:
            return self
        return self.negated() if self.high <= 0 else Range(ZERO, self.magnitude)

    def image(self, monotone: Callable[[arb], arb]) -> "Range":
        """All values of a function that is monotone on the range."""
        return Range.of(monotone(self.low), monotone(self.high))

    def within(self, other: "Range") -> "Range":
        """The common part of two ranges of one quantity."""
        if not (self.finite and other.finite):
            return self if self.finite else other
        return Range(max(self.low, other.low), min(self.high, other.high))


UNKNOWN = Range(NAN, NAN)


def valuation(polynomial: arb_poly) -> int:
    """How many of the lowest coefficients are exactly zero."""
    return next((k for k in range(polynomial.length()) if not polynomial[k].is_zero()), 0)


@lru_cache(maxsize=64)
def _powers_in_chebyshev(count: int) -> arb_mat:
    def entry(power: int, k: int) -> arb:
        if k > power or (power - k) % 2:
            return ZERO
        return arb(comb(power, (power - k) // 2) * (2 if k else 1)) / 2**power

    with working_precision(count + 64):
        return arb_mat([[entry(power, k) for k in range(count)] for power in range(count)])


def chebyshev_range(polynomial: arb_poly, *, one_sided: bool = False) -> tuple[Range, arb]:
    """The range on [-1, 1], or on [0, 1], from the coefficients of Chebyshev's polynomials.

    Returns:
        The range, and the part of its half width that comes from the radii of the balls.
    """
    if polynomial.length() <= 1:
        return Range.of(polynomial[0]), polynomial[0].rad()
    powers = (polynomial(_TO_UNIT) if one_sided else polynomial).coeffs()
    powers += [ZERO] * (-len(powers) % 4)
    first, *others = (arb_mat([powers]) * _powers_in_chebyshev(len(powers))).entries()
    swing = sum(map(abs, others), ZERO)
    return Range.of(first - swing, first + swing), first.rad() + swing.rad()


@lru_cache(maxsize=16)
def _powers_at_extrema(count: int, bits: int) -> arb_mat:
    gaps = 4 * max(count - 1, 1)
    with working_precision(bits):
        points = [(arb(k) / gaps).cos_pi() for k in range(gaps + 1)]
        rows = [[ONE] * len(points)]
        while len(rows) < count:
            rows.append([power * point for power, point in zip(rows[-1], points, strict=True)])
        return arb_mat(rows)


def largest_value(polynomial: arb_poly) -> arb:
    """An upper bound of the absolute value on [-1, 1], at most 8.3% too large.

    Degree r is at most 1/cos(pi/8) times its largest value at 4r + 1 Chebyshev points (Ehlich and
    Zeller 1964).
    """
    powers = polynomial.coeffs() or [ZERO]
    values = (arb_mat([powers]) * _powers_at_extrema(len(powers), ctx.prec)).entries()
    return (Range.of(*values).magnitude / arb(0.125).cos_pi()).upper()
