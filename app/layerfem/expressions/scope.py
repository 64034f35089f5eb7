"""What the names in a problem's formulas stand for, and how their derivatives are taken."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra, functions
from layerfem.expressions.algebra import UNIT, divide, may_jump, unfolded, variables_in
from layerfem.expressions.calculus import chain_rule, substitute
from layerfem.expressions.symbols import (
    ONE,
    PI,
    Rate,
    Symbol,
    T,
    Unknown,
    UnknownConstant,
    X,
    Y,
    number,
    outward,
    parameter,
    rate,
    unknown,
)
from layerfem.expressions.tables import Table
from layerfem.expressions.text import brief, suggestion
from layerfem.limits import MAX_DEPTH, MAX_OPERATIONS, MAX_ORDER

FUNCTIONS: dict[str, Callable[..., Expr]] = {
    name: getattr(ufl, name)
    for name in ("exp", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf")
} | {
    "log": ufl.ln,
    "abs": algebra.absolute,
    "min": lambda *values: algebra.combine(classes.MinValue, values),
    "max": lambda *values: algebra.combine(classes.MaxValue, values),
    "where": classes.Conditional,
}
RESERVED = frozenset({*FUNCTIONS, "pi", "and", "or", "manufactured"})
"""No problem may declare these. Every other word of the language gives way to a declared name."""
FUNCTIONS |= {
    "ln": ufl.ln,
    "arctan": ufl.atan,
    "log10": lambda a: divide(ufl.ln(a), ufl.ln(number(10))),
    "sech": lambda a: divide(UNIT, ufl.cosh(a)),
    "coth": lambda a: divide(UNIT, ufl.tanh(a)),
    **{name: build for name, (_, build) in functions.FUNCTIONS.items()},
    **{f"arc{n}": functions.FUNCTIONS[f"a{n}"][1] for n in ("sin", "cos", "sinh", "cosh", "tanh")},
}

type Place = tuple[Expr | float, ...]
"""An entry for each coordinate, then one for time if that is fixed. A float is an infinite end."""

type LiveConstants = dict[tuple[ufl.Constant, tuple[int, ...]], str]
"""The name of the parameter that stands for each component of a `dolfinx.fem.Constant`."""


class Held(NamedTuple):
    """A derivative that is not expanded, because its operand may be a flux."""

    operand: Expr
    axis: Symbol


class Placed(NamedTuple):
    """An expression in the unknowns, taken at a place."""

    value: Expr
    place: Place


class Scope:
    """The names of one problem.

    Attributes:
        coordinates: X, or X and Y.
        independent: The coordinates, and T if there is time.
        axes: The same by the user's names, as they stand in derivatives.
        unknowns: The names of the unknowns; `values` has their symbols.
        names: What each name stands for.
        functions: The names that may be followed by a place, as in `u(0)` or `c(x)`.
        tables: The functions that are given by rows.
        held: What the symbols for `(F)'` stand for.
        placed: What the symbols for `u(0)` stand for.
        ends: The finite ends of the domain.
        live: The DOLFINx constants that were met.
        coordinates_assumed: Whether the problem neither states nor shows all their names.
        lacks_unknowns: Whether it has more equations than unknowns.
    """

    def __init__(
        self,
        parameters: Iterable[str],
        dimension: int = 0,
        unknowns: Sequence[str] = (),
        labels: Sequence[str] | None = None,
        live: LiveConstants | None = None,
    ) -> None:
        """`labels` name the coordinates, and then time if there is any."""
        labels = "xy"[:dimension] if labels is None else labels
        self.coordinates = (X, Y)[:dimension]
        self.independent = (*self.coordinates, T)[: len(labels)]
        self.axes = dict(zip(labels, self.independent, strict=True))
        self.unknowns = tuple(unknowns)
        self.values = [unknown(i) for i in range(len(unknowns))]
        self.names: dict[str, Expr] = {"pi": PI, **self.axes}
        self.names |= dict(zip(unknowns, self.values, strict=True))
        self.names |= {name: parameter(name) for name in parameters}
        self.functions = set(unknowns)
        self.tables: dict[str, Table] = {}
        self.held: dict[Symbol, Held] = {}
        self.placed: dict[Symbol, Placed] = {}
        self.ends: list[Expr] = []
        self.live = {} if live is None else live
        self.coordinates_assumed = self.lacks_unknowns = False
        self._marks: dict[Held | Placed, Symbol] = {}
        self._operations = 0

    def label(self, axis: Symbol) -> str:
        """The user's name for a coordinate."""
        return next(name for name, symbol in self.axes.items() if symbol is axis)

    def live_parameter(self, constant: ufl.Constant, component: tuple[int, ...]) -> Expr:
        """The parameter for a component of a DOLFINx constant. No user's name has a space."""
        key = constant, component
        return parameter(self.live.setdefault(key, f"Constant {len(self.live) + 1}"))

    def admit(self, expression: Expr) -> Expr:
        """The expression, once counted against the limits on the size of a problem."""
        depth, operations = algebra.extent(expression)
        self._operations += operations
        if depth > MAX_DEPTH or self._operations > MAX_OPERATIONS:
            raise InputError(
                f"written out in full, the formulas are past the limit of {MAX_OPERATIONS}"
                f" operations, {MAX_DEPTH} inside one another; simplify them"
            )
        return expression

    def subscripted(self, word: str) -> Expr | None:
        """The derivative that an undeclared word such as `u_xx` or `u_n` stands for, if any."""
        name, _, subscript = word.rpartition("_")
        value = self.names[name] if name in self.functions else name and self.subscripted(name)
        if not isinstance(value, Expr) or not variables_in(value):
            return None
        if subscript == "n" or split_subscript(subscript, self.axes):
            return self.by_subscript(value, subscript, piecewise=False)
        return None

    def by_subscript(self, expression: Expr, subscript: str, *, piecewise: bool) -> Expr:
        """The derivative in the coordinates that a subscript spells; `n` is the outward normal."""
        labels = split_subscript(subscript, self.axes)
        if not labels and subscript == "n" and expression in self.values:
            return outward(expression.index)
        if not labels:
            raise InputError(f"{brief(subscript)} is not a coordinate; {self.advice(subscript)}")
        for label in labels:
            expression = self.derivative(expression, self.axes[label], piecewise=piecewise)
        return expression

    def derivative(self, expression: Expr, axis: Symbol = X, *, piecewise: bool = False) -> Expr:
        """The derivative in a coordinate. With `piecewise`, data may jump."""
        if isinstance(expression, Unknown):
            return _next_derivative(expression, axis)
        variables = variables_in(expression)
        if marks := variables & self.placed.keys():
            places = {self.placed[mark].place for mark in marks}
            if len(places) > 1:
                raise InputError("this differentiates values at several places; write u'(0)")
            value = substitute(expression, {mark: self.placed[mark].value for mark in marks})
            return self.at(self.derivative(value, axis, piecewise=True), places.pop())
        if any(may_jump(self.held[s].operand) for s in variables & self.held.keys()):
            raise InputError(
                "this differentiates twice something that may jump; give the inner derivative a"
                " name in [define] if it is data, or else make it an unknown of its own"
            )
        expression = self.admit(self.expanded(expression))
        is_data = variables <= set(self.independent)
        if axis is T and not (is_data and piecewise) and _jumps_in_time(expression):
            raise InputError("this differentiates in time something that may jump; smooth it")
        if axis is T or (is_data and (piecewise or not may_jump(expression))):
            return self.admit(self.differentiated(expression, axis))
        return self._mark(Held(expression, axis), self.held)

    def at(self, value: Expr, place: Place) -> Symbol:
        """A symbol for the value at a place."""
        return self._mark(Placed(self.expanded(value), place), self.placed)

    def _mark[M: (Held, Placed)](self, meaning: M, table: dict[Symbol, M]) -> Symbol:
        mark = self._marks.setdefault(meaning, Symbol(f"mark {len(self._marks)}"))
        table[mark] = meaning
        return mark

    def differentiated(self, expression: Expr, axis: Symbol = X) -> Expr:
        """The total derivative in a coordinate by the chain rule, piece by piece."""
        seeds = {axis: ONE}
        for variable in variables_in(expression) - set(self.independent):
            if not isinstance(variable, UnknownConstant):
                seeds[variable] = _next_derivative(variable, axis)
        return unfolded(chain_rule(expression, seeds))

    def expanded(self, expression: Expr, keep: Iterable[Symbol] = ()) -> Expr:
        """The expression with the held derivatives, less those to `keep`, taken piece by piece."""
        marks = (variables_in(expression) & self.held.keys()) - set(keep) if self.held else ()
        if not marks:
            return expression
        taken = {mark: self.admit(self.differentiated(*self.held[mark])) for mark in marks}
        return substitute(expression, taken)

    def require_data(self, expression: Expr, *, constant: bool = False) -> Expr:
        """The expression, which must not hold an unknown, nor with `constant` a coordinate."""
        expression = self.expanded(expression)
        variables = variables_in(expression)
        if constant and variables and all(isinstance(s, UnknownConstant) for s in variables):
            raise InputError(
                "this must not hold an unknown parameter; for an end L that is to be found, write"
                " the problem in the coordinate x/L"
            )
        if constant and variables:
            raise InputError("this must be a constant; use only numbers and parameters")
        if not variables <= set(self.independent):
            constants = [s.name for s in variables if isinstance(s, UnknownConstant)]
            listed = ", ".join(map(brief, [*self.unknowns, *sorted(constants)]))
            alone = " and ".join(self.axes)
            raise InputError(f"this must not hold an unknown ({listed}); write it in {alone} alone")
        return expression

    def advice(self, name: str) -> str:
        """What to do about a name that is not declared.

        It may be a forgotten parameter, so that remedy is always among those offered.
        """
        stem, _, subscript = name.rpartition("_")
        letter = subscript[:1] if stem in self.unknowns else name
        declare = "give it a value under [parameters]"
        if name == "e":
            return "write exp(1) for Euler's number, or give e a value under [parameters]"
        if name == "manufactured":
            return "it must be the whole right-hand side of an equation"
        if not self.coordinates:
            if name in ("x", "y"):
                return f"this must be a constant; formulas in {name} belong under [define]"
        elif letter == "y" and name != letter and len(self.coordinates) == 1:
            return "for two dimensions give a rectangle, such as domain = [[0, 1], [0, 1]]"
        elif letter == "t" and T not in self.independent:
            declare += ", or for a problem in time add time = [0, 1] and `initial`"
        if self.lacks_unknowns:
            listed = ", ".join(f'"{each[:60]}"' for each in [*self.unknowns, name])
            declare = f"if it is to be found, add unknowns = [{listed}]; if not, {declare}"
        elif self.coordinates_assumed and stem not in self.unknowns:
            listed = f'"{name[:60]}"' + ", ..." * (len(self.coordinates) == 2)
            declare = (
                f"if it is a coordinate, add variables = [{listed}]; if it is a constant, {declare}"
            )
        else:
            declare += " or a formula under [define]"
        return self.likely_spelling(name, declare)

    def likely_spelling(self, name: str, otherwise: str) -> str:
        """A product or a known name that may be meant, before another remedy."""
        if len(factors := self._as_product(name)) > 1:
            return f"write {'*'.join(factors)} for a product; otherwise, {otherwise}"
        # r and R, or k1 and k2, are different quantities more often than slips of the hand.
        stem = _stem(name)
        known = [n for n in self.names if len(n) > 2 < len(name) and _stem(n) != stem]
        question = suggestion(name, [*FUNCTIONS, *known] if len(name) > 2 else [])
        return f"{question} If not: {otherwise}" if question else otherwise

    def _as_product(self, name: str) -> list[str]:
        factors: list[str] = []
        while name and len(factors) < 4:
            starts = [known for known in self.names if name.startswith(known)]
            if not starts:
                break
            factors.append(max(starts, key=len))
            name = name.removeprefix(factors[-1])
        return [] if name else factors


def split_subscript(subscript: str, labels: Iterable[str]) -> list[str]:
    """The coordinates that a subscript spells, as `xxy` or `etaeta` do; none if it does not."""
    pattern = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    found = re.findall(pattern, subscript) if pattern else []
    return found if "".join(found) == subscript else []


def _stem(name: str) -> str:
    return re.sub(r"_.*|\d+$", "", name).lower()


def _next_derivative(variable: Symbol, axis: Symbol) -> Symbol:
    if isinstance(variable, Unknown) and axis is not T:
        in_x, in_y = variable.orders
        if in_x + in_y >= MAX_ORDER:
            raise InputError(f"this derivative is past the limit of order {MAX_ORDER}")
        return unknown(variable.index, in_x + (axis is X), in_y + (axis is Y))
    if isinstance(variable, Unknown) and variable.orders == (0, 0):
        return rate(variable.index)
    if isinstance(variable, Unknown | Rate):
        raise InputError(
            "a derivative in time must be of first order and not mixed; u_tt and u_xt are not"
            " supported"
        )
    raise InputError("an outward derivative or an integral cannot be differentiated")


def _jumps_in_time(expression: Expr) -> bool:
    return bool(algebra.jump_variables(expression) - {X, Y})
