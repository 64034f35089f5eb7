"""The special functions of formulas, by name."""

from collections.abc import Callable
from functools import partial

from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import MINUS_ONE, NOUGHT, UNIT
from layerfem.expressions.bessel import BESSEL, Airy, Bessel
from layerfem.expressions.special import ACOS, ACOSH, ASIN, ASINH, ATANH, ERFC, Call
from layerfem.expressions.symbols import PI, Number, number
from layerfem.limits import MAX_BESSEL_ORDER


def _if_negative(a: Expr, then: Expr, otherwise: Expr) -> Expr:
    return classes.Conditional(classes.LT(a, NOUGHT), then, otherwise)


def _by_sign(a: Expr, below: Expr, at: Expr, above: Expr) -> Expr:
    return _if_negative(a, below, _if_negative(algebra.negate(a), above, at))


def sign(a: Expr) -> Expr:
    """-1, 0 or 1."""
    return _by_sign(a, MINUS_ONE, NOUGHT, UNIT)


def atan2(y: Expr, x: Expr) -> Expr:
    """The angle of (x, y) in (-pi, pi], by the half-angle formula, whose only pole is at 0."""
    radius = classes.Sqrt(algebra.add(*(algebra.power(side, number(2)) for side in (x, y))))
    half = classes.Atan(classes.Division(y, algebra.add(radius, algebra.absolute(x))))
    acute = algebra.multiply(number(2), _by_sign(y, half, NOUGHT, half))
    straight = _if_negative(y, algebra.negate(PI), PI)
    return _if_negative(x, algebra.subtract(straight, acute), acute)


def _bessel(function: Bessel, order: Expr, a: Expr) -> Expr:
    if algebra.variables_in(order):
        raise InputError(f"the order comes first, and must be constant: {function}(0, x)")
    if isinstance(order, Number) and abs(order.value) > MAX_BESSEL_ORDER:
        raise InputError(f"the order of {function} is past the limit of {MAX_BESSEL_ORDER}")
    return Call(function, a, order)


FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{f.name: (1, partial(Call, f)) for f in (ASIN, ACOS, ASINH, ACOSH, ATANH, ERFC)},
    **{f.name: (1, partial(Call, f)) for f in (Airy(0), Airy(2))},
    **{f.name: (2, partial(_bessel, f)) for f in BESSEL},
    "sign": (1, sign),
    "atan2": (2, atan2),
}
"""For each name: the number of arguments, and what makes the expression from them."""

FROM_UFL: dict[type, Callable[..., Expr]] = {
    getattr(classes, name): FUNCTIONS[name.lower()][1]
    for name in ("Asin", "Acos", "Atan2", "BesselJ", "BesselY", "BesselI", "BesselK")
}
"""The same for UFL's own nodes, from their operands."""
