"""The terminals of a problem's UFL expressions: coordinates, unknowns, parameters, exact numbers.

All are `ufl.Constant`s. UFL folds its own literals in double precision (1/3 becomes 0.333...), so
every number in a formula is a `Number`, which UFL leaves alone.
"""

from fractions import Fraction
from functools import cache
from weakref import WeakValueDictionary

import basix.ufl
import ufl
from ufl.core.expr import Expr

_DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class Symbol(ufl.Constant):
    """A named scalar. Get one from `symbol`, so that equal names are one object."""

    def __init__(self, name: str) -> None:
        super().__init__(_DOMAIN)
        self.name = name

    def __str__(self) -> str:
        return self.name


class Parameter(Symbol):
    """A symbol whose value is fixed in one problem and may change in the next."""


class Number(Symbol):
    """An exact rational number."""

    def __init__(self, value: Fraction) -> None:
        super().__init__("number")
        self.value = value

    def __str__(self) -> str:
        return str(self.value)


_numbers: WeakValueDictionary[Fraction, Number] = WeakValueDictionary()


def number(value: Fraction | int) -> Number:
    """The UFL terminal that stands for exactly `value`."""
    value = Fraction(value)
    known = _numbers.get(value)
    if known is None:
        known = _numbers[value] = Number(value)
    return known


@cache
def symbol(name: str) -> Symbol:
    """The variable called `name`."""
    return Symbol(name)


@cache
def parameter(name: str) -> Parameter:
    """The parameter called `name`."""
    return Parameter(name)


@cache
def unknown(index: int, order: int = 0) -> Symbol:
    """The `order`-th derivative in x of unknown number `index`."""
    return symbol(f"u{index}" + "'" * order)


def symbols_in(*expressions: Expr) -> set[Symbol]:
    """Every symbol that occurs in the expressions."""
    found, seen, stack = set(), set(), list(expressions)
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            stack.extend(node.ufl_operands)
            if isinstance(node, Symbol):
                found.add(node)
    return found


X = symbol("x")
Y = symbol("y")
PI = symbol("pi")
ZERO = ufl.as_ufl(0)
ONE = ufl.as_ufl(1)

# The unknown of a problem in two dimensions, and its first derivatives.
U = unknown(0)
U_X = unknown(0, 1)
U_Y = symbol("u0_y")
