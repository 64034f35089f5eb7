"""The places in conditions and outputs: ends, sides and inner points of the domain."""

import math
from fractions import Fraction
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.scope import Place, Scope
from layerfem.expressions.symbols import (
    Integral,
    PointValue,
    Symbol,
    T,
    Unknown,
    UnknownConstant,
    point_value,
)
from layerfem.expressions.text import brief
from layerfem.problem.geometry import Extent
from layerfem.problem.values import constant_value

_SAME_PLACE = Fraction(1, 10**500)  # Irrational places are known to 600 digits.


class Tie(NamedTuple):
    """A condition's place and the end it was matched to, which other parameters may part."""

    condition: str
    place: Expr
    end: Expr

    def check(self, parameters: Parameters) -> None:
        """Refuse parameters with which the place is no longer that end."""
        place, end = (constant_value(e, parameters) for e in (self.place, self.end))
        if not is_same(place, end):
            raise InputError(
                f"boundary {brief(self.condition)}: with these parameters its place is"
                f" {float(place)!r}, but that end of the domain is {float(end)!r}; write the place"
                " and the end with the same formula"
            )


def is_same(a: Fraction | float, b: Fraction | float) -> bool:
    """Whether two places agree as far as they are known. A float is infinite."""
    if isinstance(a, float) or isinstance(b, float):
        return a == b
    return abs(a - b) <= _SAME_PLACE * abs(b)


def coordinate_of(entry: Expr | float, parameters: Parameters) -> Fraction | float:
    """The value of one entry of a place."""
    return entry if isinstance(entry, float) else constant_value(entry, parameters)


def with_point_values(expression: Expr, scope: Scope) -> Expr:
    """An expression for one number, in `PointValue` and `Integral` symbols, constants and T."""
    marks = variables_in(expression) & scope.placed.keys()
    expression = substitute(expression, {mark: _at(*scope.placed[mark], scope) for mark in marks})
    for symbol in variables_in(expression):
        if isinstance(symbol, Integral):
            inside = variables_in(symbol.integrand) - set(scope.independent)
            _require_fields(inside)
        elif not (symbol is T or isinstance(symbol, PointValue | UnknownConstant)):
            raise InputError(
                "this must be one number, but it varies over the domain; give each unknown and"
                " each formula in the coordinates a place, as in k(0)*u'(0), or put it in"
                " integral(...)"
            )
    return expression


def _at(value: Expr, place: Place, scope: Scope) -> Expr:
    if len(place) > len(scope.coordinates):
        raise InputError("a value at a fixed time cannot stand here; write t for the time")
    if variables_in(*(entry for entry in place if not isinstance(entry, float))):
        raise InputError("the place must be one point; give a number for each coordinate")
    variables = variables_in(value)
    _require_fields(variables - set(scope.independent))
    fields = {s: point_value(s, place) for s in variables if isinstance(s, Unknown)}
    used = {x: entry for x, entry in zip(scope.coordinates, place, strict=True) if x in variables}
    if any(isinstance(entry, float) for entry in used.values()):
        raise InputError("a formula in the coordinate has no value at infinity; write its limit")
    return substitute(value, fields | used)


def _require_fields(symbols: set[Symbol]) -> None:
    if not all(isinstance(symbol, Unknown | UnknownConstant) for symbol in symbols):
        raise InputError(
            "outward derivatives and derivatives in time cannot stand here; use those in the"
            " coordinates"
        )


def check_inside(
    point: PointValue, labels: tuple[str, ...], box: tuple[Extent, ...], parameters: Parameters
) -> None:
    """Refuse a point outside the box that holds the domain."""
    for name, entry, (start, end) in zip(labels, point.place, box, strict=True):
        x = coordinate_of(entry, parameters)
        inside = start < x < end or is_same(x, start) or is_same(x, end)
        if not inside or (x in (-math.inf, math.inf) and len(box) > 1):
            raise InputError(
                f"{name} = {float(x)!r} is outside the domain, where {name} is in"
                f" [{float(start)!r}, {float(end)!r}]; write an end exactly as in `domain`"
            )
