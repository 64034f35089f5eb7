"""An arithmetic that shows how near a formula is to a polynomial on a box.

On the box a value is g + e. Along one axis g is analytic inside a Bernstein ellipse, where it stays
in a rectangle of the complex plane, and |e| is at most `noise`. What has no such g, or is better
described by its range alone, becomes a constant and noise. So does an operation without a rule.

Arrays have a row for each ellipse, and then the boxes' axes. Row 0 is the real box itself: there
the rectangle is the range of the value, and nothing is noise.
"""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Array, scalar
from layerfem.expressions.far_field import Scaled
from layerfem.expressions.intervals import INTERVALS, UNDERFLOW, Interval
from layerfem.expressions.special import Special
from layerfem.expressions.tables import Table

_ZERO = scalar(0.0)
_ONE = Interval.point(1.0)


class Enclosure(NamedTuple):
    """The rectangle `real` x [-imag, imag] of the analytic part g, and a bound of the rest.

    Attributes:
        floor: Gives a lower bound of |g| on the ellipse that the rectangle may not show. If the
            range holds zero, it says that g vanishes only at an end of the box.
    """

    real: Interval
    imag: Array = _ZERO
    noise: Array = _ZERO
    floor: Callable[[], Array] = lambda: _ZERO

    @property
    def range(self) -> Interval:
        """The values on the real box."""
        low, high = self.real
        return Interval(low[0], high[0]) if np.ndim(low) else self.real

    @property
    def least(self) -> Array:
        """A lower bound of |g|."""
        return np.fmax(self.real.mignitude, self.floor())

    @property
    def largest(self) -> Array:
        """An upper bound of |g|."""
        return np.hypot(self.real.magnitude, self.imag)


def _cosh_floor(x: Interval, y: Array) -> Array:
    """|cosh(x + iy)|^2 = sinh(x)^2 + cos(y)^2."""
    return np.hypot(np.sinh(x.mignitude), np.where(y < 1.57, np.cos(y), 0.0))


SLOPES: dict[str, Callable[[Interval, Array], Array]] = {
    "exp": lambda x, _: np.exp(x.high) + UNDERFLOW,
    "log": lambda x, _: 1 / np.maximum(x.low, 0.0),
    "sin": lambda _, y: np.cosh(y),
    "cos": lambda x, y: np.hypot(np.minimum(x.magnitude, 1), np.sinh(y)),
    "tan": lambda x, _: INTERVALS.cos(x).mignitude ** -2.0,
    "atan": lambda x, y: 1 / np.hypot(x.mignitude, (1 - y).clip(0)) / np.hypot(x.mignitude, 1),
    "sinh": lambda x, _: np.cosh(x.magnitude),
    "cosh": lambda x, y: np.hypot(np.sinh(x.magnitude), np.minimum(y, 1)),
    "tanh": lambda x, y: _cosh_floor(x, y) ** -2.0,
    "erf": lambda x, y: 1.13 * np.exp(y * y - x.mignitude**2),
}
"""For each function: a bound of |f'| on the rectangle, infinite unless f is analytic there."""

_LIKE_THEIR_ARGUMENT = ("sin", "tan", "atan", "sinh", "tanh", "erf")
"""|f(z)| >= 0.75 |z| for |z| <= 1; the least of these ratios is tanh(1)."""


def _shrunk(x: Interval, factor: Array) -> Interval:
    """The interval times any number between the factor and 1."""
    ends = x.low * factor, x.high * factor
    return Interval(np.fmin(x.low, np.fmin(*ends)), np.fmax(x.high, np.fmax(*ends)))


def _turned(size: Interval, angle: Array) -> Interval:
    """The real parts of numbers of that signed size, turned by at most the angle."""
    return _shrunk(size, np.cos(np.minimum(angle, np.pi)))


def _widened(x: Interval, radius: Array) -> Interval:
    return Interval(x.low - radius, x.high + radius) if radius.ndim else x


class Enclosures:
    """The operations of a `Tape` on `Enclosure`s.

    Args:
        tails: For each row: the distance from polynomials that an imaginary part of 1 allows.
    """

    def __init__(self, tails: Array) -> None:
        self.tails = tails

    def distance(self, a: Enclosure) -> Array:
        """For each row: how far the value can be from a polynomial along that row's axis."""
        return np.fmin(a.imag * self.tails + a.noise, np.fmin(a.range.width / 2, np.inf))

    def neg(self, a: Enclosure) -> Enclosure:  # noqa: D102
        return Enclosure(INTERVALS.neg(a.real), a.imag, a.noise, a.floor)

    def sub(self, a: Enclosure, b: Enclosure) -> Enclosure:  # noqa: D102
        return self.add(a, self.neg(b))

    def add(self, a: Enclosure, b: Enclosure) -> Enclosure:  # noqa: D102
        def floor() -> Array:  # Rouché's theorem, for a term that has no zero.
            first, second = (
                np.where(p.range.mignitude > 0, p.least - q.largest, 0.0)
                for p, q in ((a, b), (b, a))
            )
            return np.fmax(first, second)

        real = INTERVALS.add(a.real, b.real)
        return Enclosure(real, a.imag + b.imag, a.noise + b.noise, cache(floor))

    def mul(self, a: Enclosure, b: Enclosure) -> Enclosure:  # noqa: D102
        if not b.imag.ndim:
            a, b = b, a
        real, imag, noise = INTERVALS.mul(a.real, b.real), a.real.magnitude * b.imag, _ZERO
        if a.imag.ndim:
            real, imag = _widened(real, a.imag * b.imag), imag + b.real.magnitude * a.imag
        if b.noise.ndim:
            noise = (a.range.magnitude + a.noise) * b.noise
        if a.noise.ndim:
            noise = noise + b.range.magnitude * a.noise
        for part in imag, noise:
            if part.ndim:
                part[0] = 0  # Not the nan of an infinite range.
        return Enclosure(real, imag, noise, cache(lambda: a.least * b.least))

    def div(self, a: Enclosure, b: Enclosure) -> Enclosure:  # noqa: D102
        x = _widened(b.real, b.noise)
        real = INTERVALS.div(_ONE, x)
        if not b.imag.ndim:
            return self.mul(a, Enclosure(real))
        least = b.least
        if b.noise.ndim:
            least = np.where(b.range.mignitude > 0, least - b.noise, least * (b.noise == 0)).clip(0)
        most = (1 + 4 * DOUBLES.epsilon) / least
        low, high = _shrunk(real, 1 / (1 + (b.imag / x.mignitude) ** 2))  # cos(arg z)^2/Re z
        real = Interval(np.fmax(low, -most), np.fmin(high, most))
        return self.mul(a, self._composed(b, real, (most, most), lambda: 1 / b.largest))

    def powi(self, a: Enclosure, exponent: int) -> Enclosure:  # noqa: D102
        if exponent != 2:
            return self._power(a, Interval.point(exponent), whole=True)
        x = _widened(a.real, a.noise)
        low, high = INTERVALS.powi(x, 2)
        real = Interval(low - a.imag * a.imag, high)
        return self._composed(a, real, (2 * x.magnitude,), lambda: a.least**2)

    def sqrt(self, a: Enclosure) -> Enclosure:  # noqa: D102
        return self._power(a, Interval.point(0.5), whole=False)

    def pow(self, a: Enclosure, b: Enclosure) -> Enclosure:  # noqa: D102
        if np.ndim(b.real.low):
            return self.function("exp", self.mul(b, self.function("log", a)))
        if b.real.width or not float(b.real.low).is_integer():
            return self._power(a, b.real, whole=False)
        power = self.powi(a, abs(int(b.real.low))) if b.real.low else Enclosure(_ONE)
        return power if b.real.low >= 0 else self.div(Enclosure(_ONE), power)

    def _power(self, a: Enclosure, p: Interval, *, whole: bool) -> Enclosure:
        """In polar form: z^p has the size |z|^p, the angle p arg z, and the slope p z^(p - 1)."""
        x, y, order = _widened(a.real, a.noise), a.imag, p.magnitude
        far = Interval(
            np.where(x.low < 0, -np.hypot(x.low, y), x.low),
            np.where(x.high >= 0, np.hypot(x.high, y), x.high),
        )
        size = INTERVALS.pow(far, p)
        real = _turned(size, order * np.arctan2(y, x.mignitude))
        if whole:
            slope = order * size.magnitude, 1 / far.magnitude
            return self._composed(a, real, slope, lambda: a.least**order)
        slope = order * size.magnitude, 1 / np.maximum(x.low, 0.0)
        return self._composed(a, real, slope, lambda: size.low)

    def function(self, name: str, a: Enclosure) -> Enclosure:
        """A function of `SLOPES`."""
        x, y = _widened(a.real, a.noise), a.imag
        size, slope = getattr(INTERVALS, name)(x), SLOPES[name](x, y)
        if not y.ndim:
            return Enclosure(size)
        if name in ("exp", "sinh", "cosh"):  # Re f(x + iy) = f(x) cos(y)
            real = _turned(size, y)
        elif name in ("sin", "cos"):  # Re f(x + iy) = f(x) cosh(y)
            real = INTERVALS.mul(size, Interval(np.ones_like(y), np.cosh(y)))
        else:
            real = _widened(size, np.where(y > 0, y * slope, 0.0))

        def floor() -> Array:
            if name in ("exp", "cosh"):
                return size.low if name == "exp" else _cosh_floor(x, y)
            small = (name in _LIKE_THEIR_ARGUMENT) & (a.largest <= 1)
            return np.maximum(0.75 * a.least * small, size.mignitude * (name == "sinh"))

        return self._composed(a, real, (slope,), floor)

    def apply(self, function: Special | Scaled, a: Enclosure, *constants: Enclosure) -> Enclosure:
        """A special function or a table."""
        x, y, fixed = _widened(a.real, a.noise), a.imag, [constant.real for constant in constants]
        if not y.ndim:
            return Enclosure(function.in_intervals(x, *fixed))
        if isinstance(function, Table):
            return self._broken_line(function, a)
        size, slope = function.in_intervals(x, *fixed), function.steepness(x, y, *fixed)
        real = _widened(size, np.where(y > 0, y * slope, 0.0))
        return self._composed(a, real, (slope,), lambda: _ZERO)

    def _broken_line(self, table: Table, a: Enclosure) -> Enclosure:
        """The line of the segment at the middle of the range; what others add is noise."""
        middle, (slope, gap) = a.range.middle, table.tangent(a.range)
        height, values = table.in_doubles(middle), table.in_intervals(a.range)
        step = self.sub(a, self.unresolved(Interval(middle, middle)))
        rise = self.mul(self.unresolved(Interval(slope, slope)), step)
        line = self.add(rise, self.unresolved(Interval.around(height, gap)))
        line.real.low[0], line.real.high[0] = values
        near = gap <= values.width / 2
        return self.select(Interval(near, near), line, self.unresolved(values))

    def _composed(
        self, a: Enclosure, real: Interval, slope: tuple[Array, ...], floor: Callable[[], Array]
    ) -> Enclosure:
        """f(a), from its real parts and a bound of |f'|, given as factors that do not overflow."""
        if not a.imag.ndim:
            return Enclosure(real)
        own, span = Interval(real.low[0], real.high[0]), a.range.width
        imag = prod(slope, start=a.imag)
        noise = prod(slope, start=a.noise) if a.noise.ndim else a.noise
        # The mean value theorem is sharper than the range where rounding makes that up.
        spread = np.fmin(np.fmin(own.width, prod((s[0] for s in slope), start=span)), np.inf) / 2
        # An argument with a pole on the box leaves the rectangle inside the ellipse.
        analytic = (imag * self.tails + noise <= spread) & np.isfinite(span)
        analytic[0] = True
        imag[0] = 0
        if analytic.all() and not noise.ndim:
            return Enclosure(real, imag, noise, floor)
        constant = a.imag + a.noise == 0
        noise = np.where(constant, 0.0, np.where(analytic, noise, spread))
        noise[0] = 0
        return Enclosure(
            Interval(
                np.where(analytic, real.low, own.low), np.where(analytic, real.high, own.high)
            ),
            np.where(analytic, imag, 0.0),
            noise,
            lambda: np.where(analytic, floor(), 0.0),
        )

    def unresolved(self, values: Interval) -> Enclosure:
        """A value of which only the range is known."""
        rows = np.ones_like(self.tails)
        noise = np.where(self.tails > 0, np.fmin(values.width / 2, np.inf), 0.0)
        return Enclosure(Interval(values.low * rows, values.high * rows), 0 * rows, noise)

    def select(self, condition: Interval, a: Enclosure, b: Enclosure) -> Enclosure:
        """`a` where the condition surely holds, `b` where it surely fails, else their range."""
        surely, maybe = condition
        if (surely != maybe).any():
            both = self.unresolved(INTERVALS.select(condition, a.range, b.range))
            b = self.select(Interval(maybe, maybe), both, b)
        rows = surely & (self.tails >= 0)
        return Enclosure(
            Interval(*(np.where(rows, p, q) for p, q in zip(a.real, b.real, strict=True))),
            np.where(rows, a.imag, b.imag),
            np.where(rows, a.noise, b.noise) if a.noise.ndim + b.noise.ndim else _ZERO,
            cache(lambda: np.where(rows, a.least, b.least)),
        )

    def max(self, a: Enclosure, b: Enclosure) -> Enclosure:
        """The one that is larger in most of the box; what the other may exceed it by is noise."""
        margin = INTERVALS.sub(a.range, b.range)
        first = margin.high > -margin.low
        larger = self.select(Interval(first, first), a, b)
        excess = np.maximum(np.minimum(margin.high, -margin.low), 0.0)
        if not excess.any():
            return larger
        larger.real.low[0], larger.real.high[0] = INTERVALS.max(a.range, b.range)
        return larger._replace(noise=larger.noise + np.where(self.tails > 0, excess, 0.0))
