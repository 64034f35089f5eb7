"""The two working precisions: arrays of doubles, and arrays of Arb balls of any length.

Both kinds of array support NumPy's operators, so code written against `Arithmetic` runs in either.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx, fmpq

type Array = np.ndarray
"""A NumPy array of doubles or of `arb` objects, or one such number."""


def to_ball(value: Fraction) -> arb:
    """A ball round a rational number, at the precision in force."""
    return arb(fmpq(value.numerator, value.denominator))


def to_fraction(value: arb | float) -> Fraction:
    """A double, or the midpoint of a finite ball, exactly."""
    if not isinstance(value, arb):
        return Fraction(value)
    mantissa, exponent = value.mid().man_exp()
    # Far below anything that matters; exp(-1e100) as a fraction would fill the memory.
    if exponent + mantissa.bit_length() < -8000:
        return Fraction(0)
    return int(mantissa) * Fraction(2) ** int(exponent)


def to_floats(values: Array) -> Array:
    """The nearest doubles."""
    return np.asarray(values, dtype=float)


class Arithmetic(ABC):
    """A working precision, with one method for each operation of a `Tape`.

    Attributes:
        digits: The decimal digits asked for, or None for double precision.
        bits: The bits of the significand.
    """

    digits: int | None
    bits: int
    zero: Any

    add, sub, mul = map(staticmethod, (operator.add, operator.sub, operator.mul))
    div = staticmethod(operator.truediv)
    neg, abs = map(staticmethod, (np.negative, np.absolute))
    exp, log, sqrt, sin, cos = map(staticmethod, (np.exp, np.log, np.sqrt, np.sin, np.cos))
    tan, sinh, cosh, tanh = map(staticmethod, (np.tan, np.sinh, np.cosh, np.tanh))
    both, either, opposite = map(staticmethod, (np.logical_and, np.logical_or, np.logical_not))
    select = staticmethod(np.where)

    @property
    def epsilon(self) -> float:
        """The spacing of numbers near 1."""
        return 2.0 ** (1 - self.bits)

    @abstractmethod
    def active(self) -> AbstractContextManager[Any]:
        """The context in which arrays of this arithmetic must be combined."""

    @abstractmethod
    def array(self, values: Array) -> Array:
        """Doubles or balls as an array of this arithmetic."""

    @abstractmethod
    def number(self, ball: arb) -> Any:
        """One ball as a number of this arithmetic."""

    @abstractmethod
    def matmul(self, values: Array, matrix: Array) -> Array:
        """`values @ matrix`, for a two-dimensional `matrix`."""

    @abstractmethod
    def midpoints(self, values: Array) -> Array:
        """The values, taken as exact from here on."""

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        """An array of zeros."""
        return np.full(shape, self.zero)


class Doubles(Arithmetic):
    """IEEE double precision. Overflow and invalid operations give inf and nan, quietly."""

    digits = None
    bits = 53
    zero = np.float64(0)

    pow, atan, min, max = map(staticmethod, (np.power, np.arctan, np.minimum, np.maximum))

    def active(self) -> AbstractContextManager[Any]:  # noqa: D102
        return np.errstate(all="ignore")

    def array(self, values: Array) -> Array:  # noqa: D102
        return to_floats(values)

    def number(self, ball: arb) -> np.float64:  # noqa: D102
        return np.float64(float(ball))

    def matmul(self, values: Array, matrix: Array) -> Array:  # noqa: D102
        return values @ matrix

    def midpoints(self, values: Array) -> Array:  # noqa: D102
        return values

    @staticmethod
    def powi(base: Array, exponent: int) -> Array:
        """A positive whole power."""
        return base**exponent

    @staticmethod
    def negative(values: Array) -> Array:
        """Where the values are below zero."""
        return values < 0

    @staticmethod
    def erf(values: Array) -> Array:
        """The error function."""
        from scipy.special import erf  # Takes as long to import as DOLFINx; few problems need it.

        return erf(values)


def _elementwise(function: Callable[..., Any], operands: int = 1) -> Any:
    return staticmethod(np.frompyfunc(function, operands, 1))


def _power(base: arb, exponent: arb) -> arb:
    power = base**exponent
    if power.is_finite() or not (exponent > 0 and base.contains(0)):
        return power
    return arb(0).union(base.abs_upper() ** exponent) if not base.is_zero() else arb(0)


def _whole_power(base: arb, exponent: int) -> arb:
    power = base**exponent
    return power if power.is_finite() else arb(0, base.abs_upper() ** exponent)


def _root(value: arb) -> arb:
    return (value.nonnegative_part() if value.contains(0) else value).sqrt()


_as_ball = np.frompyfunc(arb, 1, 1)
_midpoint = np.frompyfunc(arb.mid, 1, 1)
_below_zero = np.frompyfunc(lambda ball: ball.mid() < 0, 1, 1)


@dataclass(frozen=True)
class Balls(Arithmetic):
    """Arb balls. A comparison goes by the midpoints, so results enclose only away from a jump."""

    digits: int
    zero = arb(0)

    pow, _powi = _elementwise(_power, 2), _elementwise(_whole_power, 2)
    sqrt, atan, erf = _elementwise(_root), _elementwise(arb.atan), _elementwise(arb.erf)
    min, max = _elementwise(arb.min, 2), _elementwise(arb.max, 2)

    def __post_init__(self) -> None:
        # The spare bits absorb the conditioning of a solve, so that the digits are right.
        object.__setattr__(self, "bits", math.ceil(self.digits * math.log2(10)) + 28)

    def active(self) -> AbstractContextManager[Any]:  # noqa: D102
        return ctx.workprec(self.bits)

    def array(self, values: Array) -> Array:  # noqa: D102
        values = np.asarray(values)
        return values if values.dtype == object else np.asarray(_as_ball(values), dtype=object)

    def number(self, ball: arb) -> arb:  # noqa: D102
        return +ball

    def matmul(self, values: Array, matrix: Array) -> Array:  # noqa: D102
        inner, columns = matrix.shape
        rows = values.size // inner
        left = arb_mat(rows, inner, values.ravel().tolist())
        product = left * arb_mat(inner, columns, matrix.ravel().tolist())
        entries = np.fromiter(product.entries(), dtype=object, count=rows * columns)
        return entries.reshape((*values.shape[:-1], columns))

    def midpoints(self, values: Array) -> Array:  # noqa: D102
        return _midpoint(values)

    def powi(self, base: Array, exponent: int) -> Array:
        """A positive whole power."""
        return base * base if exponent == 2 else self._powi(base, exponent)

    @staticmethod
    def select(condition: Array, then: Array, otherwise: Array) -> Array:  # type: ignore[override]
        """`then` where the condition holds, `otherwise` elsewhere."""
        return np.asarray(np.where(condition, then, otherwise))[()]

    @staticmethod
    def negative(values: Array) -> Array:
        """Where the midpoints are below zero."""
        return np.asarray(_below_zero(values), dtype=bool)


DOUBLES = Doubles()


def arithmetic_for(digits: int | None) -> Arithmetic:
    """The arithmetic with at least that many decimal digits; None means double precision."""
    return DOUBLES if digits is None else Balls(digits)
