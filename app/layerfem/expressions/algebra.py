"""Arithmetic on expressions that keeps numbers exact, where UFL's own would round them."""

import math
import numbers
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from layerfem.errors import InputError
from layerfem.expressions.symbols import (
    PI,
    Number,
    Parameter,
    Symbol,
    Unknown,
    nodes_in,
    number,
    symbols_in,
)
from layerfem.limits import MAX_EXPONENT

NOUGHT, UNIT, MINUS_ONE = number(0), number(1), number(-1)

_MAX_FOLDED_BITS = 8000
_LARGEST = 10**MAX_EXPONENT
_OUT_OF_RANGE = (
    f"the number is past the limit of {MAX_EXPONENT} digits or of 1e-{MAX_EXPONENT} to"
    f" 1e{MAX_EXPONENT} in size; rescale the problem"
)


def literal(value: object) -> Expr:
    """A Python number as an exact expression.

    A float means its shortest decimal, unless it is a simple multiple of pi or of its square.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        shown = str(value).lower() if isinstance(value, bool) else f"a {type(value).__name__}"
        raise InputError(f"expected a real number or a formula, not {shown}")
    if isinstance(value, numbers.Rational):
        fraction = Fraction(int(value.numerator), int(value.denominator))
        if max(abs(fraction.numerator), fraction.denominator) > _LARGEST:
            raise InputError(_OUT_OF_RANGE)
        return number(fraction)
    decimal = value if isinstance(value, Decimal) else Decimal(str(value))
    if not decimal.is_finite():
        raise InputError(f"{value} is not a finite number; give a finite one")
    digits = len(decimal.as_tuple().digits)
    if digits > MAX_EXPONENT or abs(decimal.adjusted()) > MAX_EXPONENT:
        raise InputError(_OUT_OF_RANGE)
    if isinstance(value, float) and digits > 13 and (multiple := _multiple_of_pi(value)):
        return multiple[0]
    return number(Fraction(decimal))


def _multiple_of_pi(value: float) -> list[Expr]:
    for exponent in 1, 2:
        ratio = Fraction(value / math.pi**exponent).limit_denominator(16)
        close = abs(float(ratio) * math.pi**exponent - value) <= 2 * math.ulp(value)
        if close and 0 < abs(ratio.numerator) <= 1000:
            return [multiply(number(ratio), power(PI, number(exponent)))]
    return []


def unfolded(expression: Expr) -> Expr:
    """The expression, or a `Number` in place of one of UFL's literals, which UFL would fold."""
    if isinstance(expression, classes.Zero):
        return NOUGHT
    return literal(expression.value()) if isinstance(expression, classes.RealValue) else expression


def _foldable(a: Expr, b: Expr) -> bool:
    if not (isinstance(a, Number) and isinstance(b, Number)):
        return False
    return _bits(a.value) + _bits(b.value) < _MAX_FOLDED_BITS


def _bits(value: Fraction) -> int:
    return value.numerator.bit_length() + value.denominator.bit_length()


def add(a: Expr, b: Expr) -> Expr:
    """The sum."""
    if a is NOUGHT or b is NOUGHT:
        return b if a is NOUGHT else a
    return number(a.value + b.value) if _foldable(a, b) else classes.Sum(a, b)


def subtract(a: Expr, b: Expr) -> Expr:
    """The difference."""
    return NOUGHT if a is b else add(a, negate(b))


def negate(a: Expr) -> Expr:
    """The negative."""
    if isinstance(a, Number):
        return number(-a.value)
    if isinstance(a, classes.Product):
        for sign, other in a.ufl_operands, a.ufl_operands[::-1]:
            if sign is MINUS_ONE:
                return other
    return classes.Product(MINUS_ONE, a)


def multiply(a: Expr, b: Expr) -> Expr:
    """The product."""
    for factor, other in (a, b), (b, a):
        if factor is NOUGHT:
            return NOUGHT
        if factor is UNIT:
            return other
        if factor is MINUS_ONE:
            return negate(other)
    return number(a.value * b.value) if _foldable(a, b) else classes.Product(a, b)


def divide(a: Expr, b: Expr) -> Expr:
    """The quotient."""
    if b is NOUGHT:
        raise InputError("this divides by zero; correct the denominator")
    if b is UNIT or a is NOUGHT:
        return a
    return number(a.value / b.value) if _foldable(a, b) else classes.Division(a, b)


def power(base: Expr, exponent: Expr) -> Expr:
    """The power."""
    if exponent is NOUGHT or exponent is UNIT:
        return base if exponent is UNIT else UNIT
    if not (isinstance(base, Number) and isinstance(exponent, Number)):
        return classes.Power(base, exponent)
    if base is NOUGHT:
        return NOUGHT if exponent.value > 0 else divide(UNIT, NOUGHT)
    whole = exponent.value.denominator == 1
    if base.value < 0 and not whole:
        raise InputError("a negative number has no real power like this; take abs(...) of it first")
    decades = math.log10(abs(base.value.numerator)) - math.log10(base.value.denominator)
    if abs(Fraction(decades) * exponent.value) > MAX_EXPONENT:
        raise InputError(_OUT_OF_RANGE)
    if whole and abs(exponent.value) * _bits(base.value) < _MAX_FOLDED_BITS:
        return number(base.value ** int(exponent.value))
    return classes.Power(base, exponent)


def absolute(a: Expr) -> Expr:
    """The absolute value."""
    if isinstance(a, Number):
        return number(abs(a.value))
    return a if isinstance(a, classes.Abs) else classes.Abs(a)  # UFL's Abs(Abs(a)) holds itself.


def combine(operation: Callable[[Expr, Expr], Expr], operands: Sequence[Expr]) -> Expr:
    """The operands joined from left to right; many of them as a tree, to keep it shallow."""
    if len(operands) > 6:
        half = len(operands) // 2
        return operation(combine(operation, operands[:half]), combine(operation, operands[half:]))
    result = operands[0]
    for operand in operands[1:]:
        result = operation(result, operand)
    return result


def total(terms: Sequence[Expr]) -> Expr:
    """The sum of any number of terms."""
    return combine(add, terms) if terms else NOUGHT


def variables_in(*expressions: Expr) -> set[Symbol]:
    """The symbols that are not constant: coordinates, unknowns and their derivatives."""
    found = symbols_in(*expressions)
    return {s for s in found if s is not PI and not isinstance(s, Number | Parameter)}


def quotients_in(*expressions: Expr) -> list[classes.Division]:
    """The quotients whose denominators depend on the unknowns."""
    quotients = (node for node in nodes_in(*expressions) if isinstance(node, classes.Division))
    return [
        q for q in quotients if any(isinstance(s, Unknown) for s in nodes_in(q.ufl_operands[1]))
    ]


def jump_variables(expression: Expr) -> set[Symbol]:
    """The variables by which the expression chooses between values."""
    choices = (node for node in nodes_in(expression) if isinstance(node, classes.Conditional))
    return variables_in(*(choice.ufl_operands[0] for choice in choices))


def may_jump(expression: Expr) -> bool:
    """Whether the expression chooses between values by a condition that is not constant."""
    return bool(jump_variables(expression))


def extent(expression: Expr) -> tuple[int, int]:
    """The depth of an expression, and its operations with every shared part counted each time."""
    known: dict[Expr, tuple[int, int]] = {}
    for node in unique_post_traversal(expression):
        below = [known[operand] for operand in node.ufl_operands]
        depth = max((depth + 1 for depth, _ in below), default=0)
        known[node] = depth, sum(size for _, size in below) + bool(below)
    return known[expression]
