"""Bessel and Airy functions, enclosed by way of their differential equations.

Let f'' + p f' + q f = 0 with |p| <= P and |q| <= s^2 on a convex set. Along any line in it,
E = (s^2 |f|^2 + |f'|^2)^(1/2) has |E'| <= (s + P) E. So at a distance r from a point m,

    |f'| <= E(m) exp((s + P) r),    |f''| <= (s + P) E(m) exp((s + P) r).

Doubles come from SciPy, and are trusted to `_ACCURACY` times their condition number.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from flint import arb, ctx
from ufl.core.expr import Expr

from layerfem.expressions.algebra import UNIT, add, subtract
from layerfem.expressions.arithmetic import Array, working_precision
from layerfem.expressions.far_field import FarField, Scaled
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.special import Call, Special
from layerfem.expressions.symbols import Number

_ACCURACY = 5e-14
"""Several times the largest error that a comparison with Arb has shown."""

_TINY, _HUGE = 1e-290, 1e290  # SciPy gives 0 or inf a little before doubles end.
_MAX_EXTRA_BITS = 20_000


def _scipy() -> ModuleType:
    from scipy import special  # Takes as long to import as DOLFINx; few problems need it.

    return special


class _Solution(Special):
    """A solution of f'' + p f' + q f = 0. The order is 0 where there is none."""

    leaves_range = True

    @abstractmethod
    def _values(self, x: Array, order: float) -> Array: ...

    @abstractmethod
    def _slopes(self, x: Array, order: float) -> Array: ...

    @abstractmethod
    def _rates(self, x: Interval, y: Array | float, order: float) -> tuple[Array, Array]:
        """The bounds s and P on a rectangle."""

    @abstractmethod
    def _condition(self, x: Array, order: float) -> Array:
        """The error of `_values` over `_ACCURACY`, relative to the local size of f."""

    @abstractmethod
    def _is_monotone(self, x: Interval, order: float) -> Array:
        """Where f is known to be monotone, with a small relative error."""

    @abstractmethod
    def _envelope(self, x: Interval, order: float) -> Array:
        """A bound of |f|."""

    def in_doubles(self, a: Array, /, *constants: Array) -> Array:
        return self._values(a, float(constants[0]) if constants else 0.0)

    def in_intervals(self, a: Interval, /, *constants: Interval) -> Interval:
        return self._enclose(Interval(*np.broadcast_arrays(*a)), _order(constants))

    def _enclose(self, x: Interval, order: float) -> Interval:
        ends = [self._at(end, order) for end in x]
        hull = Interval(
            np.minimum(ends[0].low, ends[1].low), np.maximum(ends[0].high, ends[1].high)
        )
        if (monotone := self._is_monotone(x, order)).all():
            return hull
        # The graph is within |f''| h^2/8 of its chord.
        s, drag = self._rates(x, 0.0, order)
        energy = self._energy(x, 0.0, order)
        error = _ACCURACY * self._condition(x.magnitude, order) * energy / s
        slack = np.where(monotone, 0.0, (s + drag) * energy * x.width**2 / 8 + error)
        most = np.where(monotone, np.inf, self._envelope(x, order) * (1 + 1e-6))
        return Interval(np.fmax(hull.low - slack, -most), np.fmin(hull.high + slack, most))

    def _at(self, x: Array, order: float) -> Interval:
        """Enclosures at points where f has a small relative error."""
        values = self._values(x, order)
        size, share = np.abs(values), np.minimum(_ACCURACY * self._condition(x, order), 1.0)
        least = np.where(size < _TINY, 0.0, np.minimum(size, _HUGE) * (1 - share))
        most = np.maximum(size * (1 + share), _TINY * (x != 0))
        down = np.signbit(values)
        return Interval(np.where(down, -most, least), np.where(down, -least, most))

    def _energy(self, x: Interval, y: Array | float, order: float) -> Array:
        """A bound of E on a rectangle."""
        s, drag = self._rates(x, y, order)
        start = np.hypot(s * self._values(x.middle, order), self._slopes(x.middle, order))
        growth = np.exp((s + drag) * np.hypot(x.width / 2, y))
        return np.fmin((start * (1 + 1e-6) + (1 + s) * _TINY) * growth, np.inf)

    def steepness(self, x: Interval, y: Array, /, *constants: Interval) -> Array:
        return self._energy(x, y, _order(constants))


def _order(constants: tuple[Interval, ...]) -> float:
    return float(constants[0].middle) if constants else 0.0


def _centred(function: Callable[..., arb], slope: Callable[[arb], arb], a: arb, *order: arb) -> arb:
    """The mean value form, since Arb's series widen a ball exponentially."""
    bits, extra = ctx.prec, 16
    while True:  # They also cancel for arguments of middle size, so raise the precision as needed.
        with working_precision(bits + extra):
            value = function(a.mid(), *(ball.mid() for ball in order))
            if (
                not value.is_finite()
                or value.rel_accuracy_bits() >= bits
                or extra > _MAX_EXTRA_BITS
            ):
                if not all(ball.is_exact() for ball in order):
                    value += arb(0, abs(function(a.mid(), *order) - value).upper())
                break
        extra *= 4
    if a.is_exact():
        return +value
    value += slope(a) * arb(0, a.rad())
    return value if value.is_finite() else function(a, *order)


@dataclass(frozen=True)
class Bessel(_Solution):
    """J, Y, I or K, of any real order: x^2 f'' + x f' + (±x^2 - order^2) f = 0.

    Attributes:
        signs: Those in f' = (±f_(order - 1) ± f_(order + 1))/2.
    """

    kind: str
    signs: tuple[int, int]

    @property
    def name(self) -> str:  # type: ignore[override]  # noqa: D102
        return f"bessel{self.kind}"

    def _is_entire(self, order: float) -> bool:
        return self.kind in "ji" and order.is_integer()

    def _values(self, x: Array, order: float) -> Array:
        values = getattr(_scipy(), self.kind + "v")(order, x)
        if self.kind == "i" and not values.all():  # It underflows too early.
            values = np.where(values == 0, _scipy().ive(order, x) * np.exp(np.abs(x)), values)
        if self.kind in "ik":  # SciPy gives nan far beyond the range of doubles.
            return np.where(x > 1e6 + order**2, np.inf if self.kind == "i" else 0.0, values)[()]
        return values

    def _slopes(self, x: Array, order: float) -> Array:
        below, above = (self._values(x, order + k) for k in (-1, 1))
        return (self.signs[0] * below + self.signs[1] * above) / 2

    def _rates(self, x: Interval, y: Array | float, order: float) -> tuple[Array, Array]:
        drag = 1 / (x.mignitude if self._is_entire(order) else np.maximum(x.low, 0.0))
        return np.hypot(1, order * drag if order else 0 * x.low), drag

    def _condition(self, x: Array, order: float) -> Array:
        # x^order also feels the rounding of the order.
        size = np.abs(x)
        return (
            8
            + size / 8
            + (1 + abs(order)) * np.abs(np.log(np.clip(size, 1e-308, 1e3))) / 8
            + abs(order)
        )

    def _is_monotone(self, x: Interval, order: float) -> Array:
        # The first zeros of J' and Y exceed sqrt(order (order + 2)) and max(order, 0.89).
        size = abs(order)
        reach = {"j": math.sqrt(size * (size + 2)) or 2, "y": max(size, 0.5)}.get(self.kind, np.inf)
        return (x.high <= reach) & (order >= 0 or order.is_integer() or self.kind == "k")

    def _envelope(self, x: Interval, order: float) -> Array:
        if self.kind == "i":
            return np.full(x.low.shape, np.inf)
        # J^2 + Y^2 falls, by Nicholson's integral.
        modulus = np.hypot(_scipy().jv(order, x.low), _scipy().yv(order, x.low))
        return np.fmin(modulus, 1.0 if self.kind == "j" and order >= 0 else np.inf)

    def in_intervals(self, a: Interval, /, *constants: Interval) -> Interval:  # noqa: D102
        order, (low, high) = _order(constants), np.broadcast_arrays(*a)
        right = self._enclose(Interval(np.maximum(low, 0.0), np.maximum(high, 0.0)), order)
        if not self._is_entire(order):
            return Interval(*(np.where(high >= 0, end, np.nan) for end in right))
        if not (low < 0).any():
            return right
        left = self._enclose(Interval(np.maximum(-high, 0.0), np.maximum(-low, 0.0)), order)
        left = INTERVALS.neg(left) if order % 2 else left
        return INTERVALS.select(INTERVALS.negative(Interval(low, high)), left, right)

    def steepness(self, x: Interval, y: Array, /, *constants: Interval) -> Array:  # noqa: D102
        bound = super().steepness(x, y, *constants)
        if not self._is_entire(_order(constants)):
            return bound
        # From Bessel's integrals, which hold at 0 too.
        return np.fmin(bound, np.cosh(y if self.kind == "j" else x.magnitude))

    def at_ball(self, a: arb, /, *constants: arb) -> arb:  # noqa: D102
        function, (order,) = getattr(arb, f"bessel_{self.kind}"), constants
        if self.kind in "ji" and order > 0 and not order.is_integer() and a.contains(0):
            return (
                arb(0).union(a.abs_upper() ** order) if not a.is_zero() else a
            )  # |f| <= |a|^order

        def slope(x: arb) -> arb:
            below, above = function(x, order - 1), function(x, order + 1)
            return (self.signs[0] * below + self.signs[1] * above) / 2

        return _centred(function, slope, a, order)

    def derivative(self, a: Expr, /, *constants: Expr) -> Expr:  # noqa: D102
        below, above = (Call(self, a, step(constants[0], UNIT)) for step in (subtract, add))
        return (self.signs[0] * below + self.signs[1] * above) / 2

    def series(self, a: arb, terms: int, /, *constants: arb) -> list[arb]:  # noqa: D102
        row = [self.at_ball(a, constants[0] + shift) for shift in range(1 - terms, terms)]
        found = []
        for k in range(1, terms + 1):
            found.append(row[len(row) // 2])
            pairs = zip(row, row[2:], strict=False)
            row = [(self.signs[0] * p + self.signs[1] * q) / (2 * k) for p, q in pairs]
        return found

    def far_field(self, /, *constants: Interval) -> FarField | None:  # noqa: D102
        order = _order(constants)
        if self.kind in "jy":
            return None
        if self.kind == "k":
            return FarField(Scaled(abs(order), 0, 1))
        if order.is_integer():
            return FarField(Scaled(abs(order), 1, 0), parity=-1 if order % 2 else 1)
        return FarField(Scaled(abs(order), 1, 2 / math.pi * math.sin(-math.pi * min(order, 0))))

    def singularities(self, a: Expr, /, *constants: Expr) -> list[Expr]:  # noqa: D102
        (order,) = constants
        return [] if isinstance(order, Number) and self._is_entire(float(order.value)) else [a]


@dataclass(frozen=True)
class Airy(_Solution):
    """Ai, Ai', Bi or Bi', by its place in that list: f'' = x f."""

    index: int

    @property
    def name(self) -> str:  # type: ignore[override]  # noqa: D102
        return ("airyai", "airyai'", "airybi", "airybi'")[self.index]

    def _values(self, x: Array, order: float) -> Array:
        far = (0.0, -0.0, np.inf, np.inf)[self.index]  # Beyond 1e-298 and 1e297.
        return np.where(x > 102, far, _scipy().airy(np.minimum(x, 102))[self.index])[()]

    def _slopes(self, x: Array, order: float) -> Array:
        return Airy(self.index ^ 1)._values(x, order) * (x if self.index % 2 else 1)

    def _rates(self, x: Interval, y: Array | float, order: float) -> tuple[Array, Array]:
        return np.sqrt(1 + np.hypot(x.magnitude, y)), np.zeros_like(x.low)

    def _energy(self, x: Interval, y: Array | float, order: float) -> Array:
        if self.index % 2 == 0:
            return super()._energy(x, y, order)
        # With g = f': |g| <= E, |g'| = |x f| <= s E and |g''| = |f + x f'| <= 2 s^2 E.
        return 2 * self._rates(x, y, order)[0] * Airy(self.index - 1)._energy(x, y, order)

    def _condition(self, x: Array, order: float) -> Array:
        return 8 + np.abs(np.minimum(x, 102)) ** 1.5 / 2

    def _is_monotone(self, x: Interval, order: float) -> Array:
        return x.low >= 0

    def _envelope(self, x: Interval, order: float) -> Array:
        if self.index % 2:
            return np.full(x.low.shape, np.inf)
        # Ai^2 + Bi^2 rises. Ai is below 0.54 everywhere.
        modulus = np.hypot(*(Airy(index)._values(x.high, order) for index in (0, 2)))
        return modulus if self.index else np.minimum(modulus, 0.54)

    def at_ball(self, a: arb, /, *_: arb) -> arb:  # noqa: D102
        def slope(x: arb) -> arb:
            return x.airy()[self.index ^ 1] * (x if self.index % 2 else 1)

        return _centred(lambda x: x.airy()[self.index], slope, a)

    def derivative(self, a: Expr, /, *_: Expr) -> Expr:  # noqa: D102
        other = Call(Airy(self.index ^ 1), a)
        return a * other if self.index % 2 else other

    def far_field(self, /, *_: Interval) -> FarField:  # noqa: D102
        root, order = math.sqrt(3), (1 + self.index % 2) / 3
        parts = (0, 1 / (math.pi * root)), (0, -1 / (math.pi * root)), (2 / root, 1 / math.pi)
        return FarField(Scaled(order, *parts[min(self.index, 2)]), 1.5 * order, 1.5)

    def series(self, a: arb, terms: int, /, *_: arb) -> list[arb]:  # noqa: D102
        first = self.index - self.index % 2
        c = [arb(0), Airy(first).at_ball(a), Airy(first + 1).at_ball(a)]
        for k in range(terms):  # c[k + 1] belongs to t^k.
            c.append((a * c[k + 1] + c[k]) / ((k + 1) * (k + 2)))
        return [c[k + 2] * (k + 1) if self.index % 2 else c[k + 1] for k in range(terms)]


BESSEL = Bessel("j", (1, -1)), Bessel("y", (1, -1)), Bessel("i", (1, 1)), Bessel("k", (-1, -1))
