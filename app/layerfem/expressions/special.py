"""Functions beyond UFL's elementary ones: the node that applies one, and what each must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import numpy as np
import ufl
from flint import arb, arb_series, ctx
from ufl import classes
from ufl.core.expr import Expr

from layerfem.expressions.arithmetic import Array, Unary
from layerfem.expressions.far_field import FarField
from layerfem.expressions.intervals import UNDERFLOW, Interval, past_range
from layerfem.expressions.symbols import PI


class Special(ABC):
    """A function of one real argument. Further operands, such as an order, are constant.

    Attributes:
        name: Equal names mean equal functions, in every process.
        growth: A power of |a| that bounds |f(a)|, if f is defined for all a; else None.
        jumps: Whether it is piecewise constant.
        leaves_range: Whether it underflows or overflows for ordinary arguments.
    """

    name: str
    growth: float | None = None
    jumps = False
    leaves_range = False

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def in_doubles(self, a: Array, /, *constants: Array) -> Array:
        """The values, or nan outside the function's domain."""

    @abstractmethod
    def in_intervals(self, a: Interval, /, *constants: Interval) -> Interval:
        """Enclosures of the values."""

    @abstractmethod
    def at_ball(self, a: arb, /, *constants: arb) -> arb:
        """An enclosure of one value, at the precision in force."""

    @abstractmethod
    def derivative(self, a: Expr, /, *constants: Expr) -> Expr:
        """f'(a)."""

    def exactly(self, a: Fraction) -> Fraction | None:
        """The value, if the function keeps to fractions."""
        return None

    def series(self, a: arb, terms: int, /, *constants: arb) -> list[arb] | None:
        """Enclosures of f^(k)/k! on the ball, for k < terms; None if certificates cannot use f."""
        return None

    def steepness(self, x: Interval, y: Array, /, *constants: Interval) -> Array:
        """A bound of |f'| on the rectangle x + i[-y, y], infinite unless f is analytic there."""
        return np.full(np.shape(x.low), np.inf)

    def far_field(self, /, *constants: Interval) -> FarField | None:
        """Its exponential factor and the rest, if it grows or decays exponentially."""
        return None

    def singularities(self, a: Expr, /, *constants: Expr) -> list[Expr]:
        """Expressions at whose zeros f(a) may have a pole or a branch point."""
        return []


class Call(classes.MathFunction):
    """A special function of its operands, as a UFL expression."""

    def __init__(self, function: Special, *operands: Expr) -> None:
        classes.Operator.__init__(self, tuple(map(ufl.as_ufl, operands)))
        self.function = function

    def _ufl_expr_reconstruct_(self, *operands: Expr) -> "Call":
        return Call(self.function, *operands)

    def _ufl_compute_hash_(self) -> int:
        # UFL compares types and operands, but hashes first; so this tells the functions apart.
        return hash((self.function.name, *self.ufl_operands))

    def __reduce__(self) -> tuple[type["Call"], tuple[object, ...]]:
        return Call, (self.function, *self.ufl_operands)

    def __str__(self) -> str:
        return f"{self.function}({', '.join(map(str, reversed(self.ufl_operands)))})"

    def __repr__(self) -> str:
        return f"Call({self.function}, {', '.join(map(repr, self.ufl_operands))})"


def taylor_coefficients(
    function: Callable[[arb_series], arb_series], a: arb, terms: int
) -> list[arb]:
    """The first coefficients of a function of the series a + t."""
    # Arb cuts every series off at this length, without a word.
    before, ctx.cap = ctx.cap, terms + 1
    try:
        series = function(arb_series([a, 1], prec=terms))
        return [series[k] for k in range(terms)]
    except (ValueError, ZeroDivisionError):
        return [arb.nan()] * terms
    finally:
        ctx.cap = before


@dataclass(frozen=True, eq=False)
class Monotone(Special):
    """A monotone function on an interval, which is singular at its finite ends.

    Attributes:
        slope: f'(a), written for UFL and for Arb's series alike, with their square root.
        slope_bound: `steepness`.
        ulps: The error of `values`, in units of the last place.
    """

    name: str
    values: Unary
    slope: Callable[[Expr, Callable[[Expr], Expr]], Expr]
    slope_bound: Callable[[Interval, Array], Array]
    domain: tuple[float, float] = (-np.inf, np.inf)
    growth: float | None = None
    leaves_range: bool = False
    ulps: Callable[[Array], Array | float] = lambda _: 4

    def __reduce__(self) -> str:
        return self.name.upper()

    def in_doubles(self, a: Array, /, *_: Array) -> Array:  # noqa: D102
        return self.values(a)

    def in_intervals(self, a: Interval, /, *_: Interval) -> Interval:  # noqa: D102
        first, last = self.domain
        outside = (a.high < first) | (a.low > last)
        points = [np.where(outside, np.nan, np.clip(end, first, last)) for end in a]
        ends = [self.values(point) for point in points]
        step = 2.0**-52 * np.maximum(self.ulps(points[0]), self.ulps(points[1]))
        low, high = np.minimum(*ends), np.maximum(*ends)
        wider = Interval(low * (1 - np.copysign(step, low)), high * (1 + np.copysign(step, high)))
        return past_range(wider, low >= 0, (high <= 0) & (not self.leaves_range))

    def at_ball(self, a: arb, /, *_: arb) -> arb:  # noqa: D102
        function = getattr(arb, self.name)
        value = function(a)
        first, last = map(arb, self.domain)
        if value.is_finite() or not (a.is_finite() and (a.overlaps(first) or a.overlaps(last))):
            return value
        # Rounding has carried the ball over an end of the domain.
        return function(a.lower().max(first)).union(function(a.upper().min(last)))

    def derivative(self, a: Expr, /, *_: Expr) -> Expr:  # noqa: D102
        if self is ERFC:
            return -2 / ufl.sqrt(PI) * ufl.exp(-(a**2))
        return self.slope(a, ufl.sqrt)

    def series(self, a: arb, terms: int, /, *_: arb) -> list[arb]:  # noqa: D102
        slopes = taylor_coefficients(lambda s: self.slope(s, arb_series.sqrt), a, terms)
        return [self.at_ball(a), *(slopes[k - 1] / k for k in range(1, terms))]

    def steepness(self, x: Interval, y: Array, /, *_: Interval) -> Array:  # noqa: D102
        return self.slope_bound(x, y)

    def singularities(self, a: Expr, /, *_: Expr) -> list[Expr]:  # noqa: D102
        return [a - int(end) for end in self.domain if np.isfinite(end)]


def _erfc(a: Array) -> Array:
    from scipy.special import erfc  # Takes as long to import as DOLFINx; few problems need it.

    return cast(Array, erfc(a))


def _inside(x: Interval) -> Array:
    """A lower bound of |1 - z^2| for |Re z| < 1; else zero."""
    return np.maximum((1 - x.magnitude) * (1 + x.magnitude), 0.0)


def _asinh_bound(x: Interval, y: Array) -> Array:
    """|1 + z^2| = |z - i| |z + i|, and the cuts lie on the imaginary axis beyond i and -i."""
    return (np.hypot(x.mignitude, np.maximum(1 - y, 0.0)) * np.hypot(x.mignitude, 1)) ** -0.5


ASIN = Monotone(
    "asin",
    np.arcsin,
    lambda a, sqrt: 1 / sqrt((1 - a) * (1 + a)),
    lambda x, _: _inside(x) ** -0.5,
    (-1, 1),
)
ACOS = Monotone("acos", np.arccos, lambda a, sqrt: -ASIN.slope(a, sqrt), ASIN.slope_bound, (-1, 1))
ATANH = Monotone(
    "atanh", np.arctanh, lambda a, _: 1 / ((1 - a) * (1 + a)), lambda x, _: 1 / _inside(x), (-1, 1)
)
ACOSH = Monotone(
    "acosh",
    np.arccosh,
    lambda a, sqrt: 1 / (sqrt(a - 1) * sqrt(a + 1)),
    lambda x, _: np.maximum(x.low - 1, 0.0) ** -0.5 * np.maximum(x.low + 1, 1.0) ** -0.5,
    (1, np.inf),
)
ASINH = Monotone("asinh", np.arcsinh, lambda a, sqrt: 1 / sqrt(1 + a**2), _asinh_bound, growth=1)
ERFC = Monotone(
    "erfc",
    _erfc,
    lambda a, _: (a * -a).exp() * (-2 / arb.const_sqrt_pi()),
    lambda x, y: 1.13 * np.exp(y * y - x.mignitude**2) + UNDERFLOW,  # 2/sqrt(pi) < 1.13
    growth=0,
    leaves_range=True,
    ulps=lambda a: 16 + np.clip(a, 0, 30) ** 2,  # SciPy rounds a^2 in exp(-a^2).
)
