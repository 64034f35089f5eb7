"""The terminals of a problem's UFL expressions: coordinates, unknowns, parameters, exact numbers.

All are `ufl.Constant`s. UFL folds its own literals in double precision (1/3 becomes 0.333...), so
every number in a formula is a `Number`, which UFL leaves alone.

Symbols are compared with `is`. Get them from the functions of this module, which give one object
for equal arguments, in every thread and after pickling.
"""

from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction
from itertools import count
from threading import RLock
from typing import cast
from weakref import WeakValueDictionary

import basix.ufl
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

_DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
_counter = count()  # UFL's own numbers a user's constants, which must agree between MPI ranks.


class Symbol(ufl.Constant):
    """A named scalar."""

    arguments: tuple[Hashable, ...]

    def __init__(self, name: str) -> None:
        super().__init__(_DOMAIN, count=next(_counter))
        self.name = name

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        # UFL sorts operands by this. Its own holds a counter, which differs between processes.
        return f"{type(self).__name__}({self.name})"

    def __reduce__(self) -> tuple[Callable[..., "Symbol"], tuple[Hashable, ...]]:
        return _interned, (type(self), *self.arguments)


class Parameter(Symbol):
    """A symbol whose value is fixed in one problem and may change in the next."""


class UnknownConstant(Symbol):
    """A number that is found along with the solution, such as an eigenvalue."""


class Number(Symbol):
    """An exact rational number."""

    def __init__(self, value: Fraction) -> None:
        super().__init__(f"{value.numerator:#x}/{value.denominator:#x}")
        self.value = value

    def __str__(self) -> str:
        return str(self.value)


class Unknown(Symbol):
    """Unknown number `index`, differentiated `orders[0]` times in x and `orders[1]` times in y."""

    def __init__(self, index: int, orders: tuple[int, int]) -> None:
        super().__init__(f"u{index}" + "'" * orders[0] + ("_" + "y" * orders[1]) * (orders[1] > 0))
        self.index, self.orders = index, orders


class Rate(Symbol):
    """The derivative in time of unknown number `index`. A model has a capacity in its place."""

    def __init__(self, index: int) -> None:
        super().__init__(f"u{index}_t")
        self.index = index


class PointValue(Symbol):
    """The value of `unknown(self.unknown, *self.orders)` at a place.

    The place has one entry for each coordinate: a constant expression, or for an infinite end the
    float `math.inf` or `-math.inf`.
    """

    def __init__(
        self, index: int, orders: tuple[int, int], place: tuple[Expr | float, ...]
    ) -> None:
        super().__init__(f"{unknown(index, *orders)}({', '.join(map(str, place))})")
        self.unknown, self.orders, self.place = index, orders, place


class Integral(Symbol):
    """The integral over the domain of an expression in the coordinates and the unknowns."""

    def __init__(self, integrand: Expr) -> None:
        super().__init__(f"integral({integrand})")
        self.integrand = integrand


_known: WeakValueDictionary[tuple[Hashable, ...], Symbol] = WeakValueDictionary()
_lock = RLock()


def _interned[S: Symbol](kind: type[S], *arguments: Hashable) -> S:
    with _lock:
        found = _known.get((kind, *arguments))
        if found is None:
            found = _known[kind, *arguments] = cast(Callable[..., S], kind)(*arguments)
            found.arguments = arguments
    return cast(S, found)


def number(value: Fraction | int) -> Number:
    """The UFL terminal that stands for exactly `value`."""
    return _interned(Number, Fraction(value))


def symbol(name: str) -> Symbol:
    """The variable called `name`."""
    return _interned(Symbol, name)


def parameter(name: str) -> Parameter:
    """The parameter called `name`."""
    return _interned(Parameter, name)


def unknown_constant(name: str) -> UnknownConstant:
    """The unknown parameter called `name`."""
    return _interned(UnknownConstant, name)


_unknowns: dict[tuple[int, int, int], Unknown] = {}  # The solvers ask for these all the time.


def unknown(index: int, order_x: int = 0, order_y: int = 0) -> Unknown:
    """Unknown number `index`, or one of its derivatives in space."""
    key = index, order_x, order_y
    if key not in _unknowns:
        _unknowns[key] = _interned(Unknown, int(index), (int(order_x), int(order_y)))
    return _unknowns[key]


def rate(index: int) -> Rate:
    """The derivative in time of unknown number `index`."""
    return _interned(Rate, index)


def outward(index: int) -> Symbol:
    """The derivative of unknown number `index` along the outward normal."""
    return symbol(f"u{index}_n")


def point_value(field: Unknown, place: tuple[Expr | float, ...]) -> PointValue:
    """An unknown, or one of its derivatives, at a place."""
    return _interned(PointValue, field.index, field.orders, place)


def integral(integrand: Expr) -> Integral:
    """The integral over the domain."""
    return _interned(Integral, integrand)


def nodes_in(*expressions: Expr) -> Iterator[Expr]:
    """Every part of the expressions, once. Integrands and places count as hidden."""
    visited: set[Expr] = set()
    for expression in expressions:
        yield from unique_pre_traversal(expression, visited)


def symbols_in(*expressions: Expr) -> set[Symbol]:
    """Every symbol that occurs in the expressions."""
    return {node for node in nodes_in(*expressions) if isinstance(node, Symbol)}


X = symbol("x")
Y = symbol("y")
T = symbol("t")
PI = symbol("pi")
NORMAL = symbol("normal x"), symbol("normal y")  # Outward, in a condition on a plane boundary.
ZERO = ufl.as_ufl(0)
ONE = ufl.as_ufl(1)

# The first unknown, and its first derivatives in two dimensions.
U = unknown(0)
U_X = unknown(0, 1)
U_Y = unknown(0, 0, 1)
