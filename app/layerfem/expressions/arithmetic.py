"""The two working precisions: arrays of doubles, and arrays of Arb balls of any length.

Both kinds of array support NumPy's operators, so code written against `Arithmetic` runs in either.
"""

import math
import operator
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, cast

import numpy as np
from flint import arb, arb_mat, ctx, fmpq
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from layerfem.expressions.special import Special

type Array = np.ndarray
"""A NumPy array of doubles or of `arb` objects, or one such number."""

type Unary = Callable[[Array], Array]
type Binary = Callable[[Array, Array], Array]

_PRECISION_LOCK = threading.RLock()
# A child must not inherit the lock from a thread that it does not have.
os.register_at_fork(
    before=_PRECISION_LOCK.acquire,
    after_in_parent=_PRECISION_LOCK.release,
    after_in_child=_PRECISION_LOCK.release,
)


class working_precision:
    """Compute with balls of that many bits.

    python-flint has one precision for the whole process, so threads take turns here.
    """

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __enter__(self) -> None:
        _PRECISION_LOCK.acquire()
        self._before, ctx.prec = ctx.prec, self._bits

    def __exit__(self, *_: object) -> None:
        ctx.prec = self._before
        _PRECISION_LOCK.release()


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


def to_floats(values: ArrayLike | arb) -> Array:
    """The nearest doubles."""
    return np.asarray(values, dtype=float)


def scalar(value: float) -> Array:
    """One double, which broadcasts like an array and is quicker than an array without axes."""
    return cast(Array, np.float64(value))


class Arithmetic(ABC):
    """A working precision, with one method for each operation of a `Tape`.

    Attributes:
        digits: The decimal digits asked for, or None for double precision.
        bits: The bits of the significand.
    """

    digits: int | None
    bits: int
    zero: Array

    # Built-in functions and ufuncs do not bind to the instance.
    add: Binary = operator.add
    sub: Binary = operator.sub
    mul: Binary = operator.mul
    div: Binary = operator.truediv
    pow: Binary = np.power
    min: Binary = np.minimum
    max: Binary = np.maximum
    neg: Unary = np.negative
    abs: Unary = np.absolute
    sqrt: Unary = np.sqrt
    exp: Unary = np.exp
    log: Unary = np.log
    sin: Unary = np.sin
    cos: Unary = np.cos
    tan: Unary = np.tan
    atan: Unary = np.arctan
    sinh: Unary = np.sinh
    cosh: Unary = np.cosh
    tanh: Unary = np.tanh
    both: Binary = np.logical_and
    either: Binary = np.logical_or
    opposite: Unary = np.logical_not

    @abstractmethod
    def powi(self, base: Array, exponent: int) -> Array:
        """A positive whole power."""

    @abstractmethod
    def erf(self, values: Array) -> Array:
        """The error function."""

    @abstractmethod
    def apply(self, function: "Special", *operands: Array) -> Array:
        """A special function or a table."""

    @abstractmethod
    def negative(self, values: Array) -> Array:
        """Where the values, or the midpoints of balls, are below zero."""

    def select(self, condition: Array, then: Array, otherwise: Array) -> Array:
        """`then` where the condition holds, `otherwise` elsewhere."""
        return np.where(condition, then, otherwise)[()]

    @property
    def epsilon(self) -> float:
        """The spacing of numbers near 1."""
        return 2.0 ** (1 - self.bits)

    @abstractmethod
    def active(self) -> AbstractContextManager[object]:
        """The context in which arrays of this arithmetic must be combined."""

    @abstractmethod
    def array(self, values: ArrayLike | arb) -> Array:
        """Doubles or balls as an array of this arithmetic."""

    @abstractmethod
    def number(self, ball: arb) -> Array:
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
    zero = scalar(0)

    def active(self) -> AbstractContextManager[object]:  # noqa: D102
        return np.errstate(all="ignore")

    def array(self, values: ArrayLike | arb) -> Array:  # noqa: D102
        return to_floats(values)

    def number(self, ball: arb) -> Array:  # noqa: D102
        return scalar(float(ball))

    def matmul(self, values: Array, matrix: Array) -> Array:  # noqa: D102
        return values @ matrix

    def midpoints(self, values: Array) -> Array:  # noqa: D102
        return values

    def powi(self, base: Array, exponent: int) -> Array:  # noqa: D102
        return base**exponent

    def negative(self, values: Array) -> Array:  # noqa: D102
        return values < 0

    def apply(self, function: "Special", *operands: Array) -> Array:  # noqa: D102
        return function.in_doubles(*operands)

    def erf(self, values: Array) -> Array:  # noqa: D102
        from scipy.special import erf  # Takes as long to import as DOLFINx; few problems need it.

        return erf(values)


def elementwise(function: Callable[..., object], operands: int = 1) -> Callable[..., Array]:
    """A function of balls, for arrays of them."""
    return cast(Callable[..., Array], np.frompyfunc(function, operands, 1))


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


_as_ball, _midpoint, _erf = elementwise(arb), elementwise(arb.mid), elementwise(arb.erf)
_below_zero = elementwise(lambda ball: ball.mid() < 0)
_whole_powers = elementwise(_whole_power, 2)


@dataclass(frozen=True)
class Balls(Arithmetic):
    """Arb balls. A comparison goes by the midpoints, so results enclose only away from a jump."""

    digits: int
    zero = arb(0)

    pow, sqrt, atan = elementwise(_power, 2), elementwise(_root), elementwise(arb.atan)
    min, max = elementwise(arb.min, 2), elementwise(arb.max, 2)

    def __post_init__(self) -> None:
        # The spare bits absorb the conditioning of a solve, so that the digits are right.
        object.__setattr__(self, "bits", math.ceil(self.digits * math.log2(10)) + 28)

    def active(self) -> AbstractContextManager[object]:  # noqa: D102
        return working_precision(self.bits)

    def array(self, values: ArrayLike | arb) -> Array:  # noqa: D102
        values = np.asarray(values)
        return values if values.dtype == object else np.asarray(_as_ball(values), dtype=object)

    def number(self, ball: arb) -> Array:  # noqa: D102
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

    def powi(self, base: Array, exponent: int) -> Array:  # noqa: D102
        return base * base if exponent == 2 else _whole_powers(base, exponent)

    def erf(self, values: Array) -> Array:  # noqa: D102
        return _erf(values)

    def apply(self, function: "Special", *operands: Array) -> Array:  # noqa: D102
        return elementwise(function.at_ball, len(operands))(*operands)

    def negative(self, values: Array) -> Array:  # noqa: D102
        return np.asarray(_below_zero(values), dtype=bool)


DOUBLES = Doubles()


def arithmetic_for(digits: int | None) -> Arithmetic:
    """The arithmetic with at least that many decimal digits; None means double precision."""
    return DOUBLES if digits is None else Balls(digits)
