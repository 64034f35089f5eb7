"""A model on an interval as a first-order system with conditions at points.

The components are the unknowns, the unknown constants (c' = 0), the derivatives of each unknown
below its order, and one running integral (I' = f, I(a) = 0) for each integral(f). That is the
standard form of Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import Switches
from layerfem.errors import InputError
from layerfem.expressions.algebra import may_jump, variables_in
from layerfem.expressions.calculus import chain_rule, is_zero, partial, substitute
from layerfem.expressions.symbols import (
    ONE,
    ZERO,
    Integral,
    PointValue,
    Symbol,
    Unknown,
    X,
    symbols_in,
    unknown,
    unknown_constant,
)
from layerfem.expressions.tape import Stage, Tape
from layerfem.problem.compiled import Entry, Terms
from layerfem.problem.model import Model, Side


class Probe(NamedTuple):
    """A derivative of a component at a place, which is a constant expression."""

    component: int
    order: int
    place: Expr


class FirstOrderSystem:
    """The equations leading + homotopy * lower = 0, one for each component y_c.

    In them `unknown(c)` is y_c and `unknown(c, 1)` its derivative. In the conditions, `unknown(p)`
    is the value of probe p. Where data in a flux jumps, the flux itself takes the place of the last
    derivative, since it is the continuous one.

    Attributes:
        size: The number of components.
        reported: How many of them are the user's unknowns and constants, which come first.
        chains: For each unknown, the components that are its derivatives 0, 1, ...
        rows: For each unknown, the row of its own equation.
        algebraic: For each row without a derivative, the condition that repeats it at an end.
        terms: The leading terms of all rows, then the lower ones.
        lower: The lower ones alone.
        conditions: As many as there are components.
        probes: What the conditions read.
        integrals: For each integral in them, the component that runs up to it.
    """

    def __init__(self, model: Model) -> None:
        self.model, count = model, len(model.unknowns)
        self.size = self.reported = count + len(model.constants)
        self.probes: list[Probe] = []
        self.rows = list(range(count))
        self.algebraic: dict[int, int] = {}
        self._ends = model.end_of(Side(0, 0)), model.end_of(Side(0, 1))
        self._leading: dict[int, Expr] = {c: unknown(c, 1) for c in range(count, self.size)}
        self._lower: dict[int, Expr] = {}
        self._conditions: list[Expr] = []
        self.integrals: dict[Integral, int] = {}
        self._constants: dict[Symbol, int] = {
            unknown_constant(name): count + k for k, name in enumerate(model.constants)
        }
        self._jumps = any(_is_rough(flux) for equation in model.equations for flux in equation.flux)
        self.chains = [self._chain(i) for i in range(count)]
        for i in range(count):
            self._add_equation(i)
        for residual, place, _ in model.conditions:
            self._add_condition(residual, model.end_of(place) if isinstance(place, Side) else None)
        leading = [self._leading[row] for row in range(self.size)]
        lower = [self._lower.get(row, ZERO) for row in range(self.size)]
        self.terms = Terms([*leading, *lower], self.size)
        self.lower = Terms(lower, self.size)
        self.conditions = Terms(self._conditions, len(self.probes))

    def derivative(self, i: int, order: int) -> tuple[int, int]:
        """Derivative `order` of unknown i, as a component and the order still to be taken of it."""
        held = min(order, len(self.chains[i]) - 1)
        return self.chains[i][held], order - held

    @cached_property
    def linear(self) -> bool:
        """Whether the equations and the conditions are all linear."""
        return self.terms.linear and self.conditions.linear

    @cached_property
    def is_eigenproblem(self) -> bool:
        """Whether the equations are linear in the unknowns, with an unknown constant as factor."""
        constants = {unknown(c) for c in range(len(self.chains), self.reported)}
        on_fields = [
            {s for s in symbols_in(derivative) if isinstance(s, Unknown)}
            for (row, column, _), derivative in self.terms.derivatives.items()
            if row % self.size in self.rows and unknown(column) not in constants
        ]
        return any(on_fields) and all(held <= constants for held in on_fields)

    @cached_property
    def guess(self) -> Tape | None:
        """The user's first guess."""
        return Tape(self.model.guess) if self.model.guess else None

    @cached_property
    def switches(self) -> Switches:
        """Where the data is not smooth, or the factor of a highest derivative vanishes."""
        highest = [self.terms.derivatives.get(Entry(row, row, 1), ZERO) for row in self.rows]
        return Switches([*self.terms.expressions, *(1 / a for a in highest if not is_zero(a))])

    def _component(self) -> int:
        self.size += 1
        return self.size - 1

    def _keeps_flux(self, i: int) -> bool:
        order, flux = self.model.orders[i], self.model.equations[i].flux
        return self._jumps and order > 0 and flux[0] is not unknown(i, order - 1)

    def _chain(self, i: int) -> list[int]:
        """Components for the continuous derivatives of an unknown, with y_k' = y_(k+1)."""
        chain = [i]
        for _ in range(self.model.orders[i] - 1 - self._keeps_flux(i)):
            chain.append(self._component())
            self._leading[chain[-2]] = unknown(chain[-2], 1) - unknown(chain[-1])
        return chain

    def _add_equation(self, i: int) -> None:
        flux, multiplier, lower, _ = self.model.equations[i]
        row = self.chains[i][-1]
        if not flux:
            # An algebraic equation at the Gauss points leaves one coefficient free.
            self._leading[row] = self._in_components(lower)
            self.algebraic[row] = len(self._conditions)
            self._add_condition(lower, self._ends[0])
            return
        if self._keeps_flux(i) and self.model.orders[i] > 1:
            own, row = row, self._component()
            self._leading[own] = self._in_components(flux[0]) - unknown(row)
            divergence = unknown(row, 1)
        elif may_jump(flux[0]):
            raise InputError(
                f"{self.model.unknowns[i]} would jump with the data under its derivative; take the"
                " whole bracket as the unknown"
            )
        else:
            fields = [s for s in symbols_in(flux[0]) if isinstance(s, Unknown)]
            seeds: dict[Symbol, Expr] = {s: unknown(s.index, s.orders[0] + 1) for s in fields}
            divergence = self._in_components(chain_rule(flux[0], seeds | {X: ONE}))
        self.rows[i] = row
        self._leading[row] = -self._in_components(multiplier) * divergence
        self._lower[row] = self._in_components(lower)
        if self.model.orders[i] == 1 and _names_a_derivative(lower, i):
            # Scaled too, a system reduced by hand would take another path than its equation.
            self._leading[row] += self._lower.pop(row)

    def _in_components(self, expression: Expr) -> Expr:
        """An expression that holds along the interval."""
        replacements: dict[Symbol, Expr] = {}
        for symbol in symbols_in(expression):
            if symbol in self._constants:
                replacements[symbol] = unknown(self._constants[symbol])
            elif isinstance(symbol, Unknown):
                replacements[symbol] = unknown(*self.derivative(symbol.index, symbol.orders[0]))
        return substitute(expression, replacements)

    def _add_condition(self, residual: Expr, place: Expr | None) -> None:
        replacements: dict[Symbol, Expr] = {} if place is None else {X: place}
        for symbol in sorted(symbols_in(residual), key=repr):
            if isinstance(symbol, PointValue | Integral):
                replacements[symbol] = self._read(symbol)
            elif symbol in self._constants:
                replacements[symbol] = self._probe(self._constants[symbol], 0, self._ends[0])
            elif isinstance(symbol, Unknown):
                derivative = self.derivative(symbol.index, symbol.orders[0])
                replacements[symbol] = self._probe(*derivative, place)
        self._conditions.append(substitute(residual, replacements))

    def _read(self, symbol: PointValue | Integral) -> Expr:
        if isinstance(symbol, PointValue):
            return self._probe(*self.derivative(symbol.unknown, symbol.orders[0]), symbol.place[0])
        if symbol not in self.integrals:
            self.integrals[symbol] = running = self._component()
            self._leading[running] = unknown(running, 1) - self._in_components(symbol.integrand)
            self._conditions.append(self._probe(running, 0, self._ends[0]))
        return self._probe(self.integrals[symbol], 0, self._ends[1])

    def _probe(self, component: int, order: int, place: Expr) -> Expr:
        for number, (other, its_order, its_place) in enumerate(self.probes):
            if (other, its_order) == (component, order) and its_place is place:
                return unknown(number)
        self.probes.append(Probe(component, order, place))
        return unknown(len(self.probes) - 1)


def _is_rough(flux: Expr) -> bool:
    """Whether a flux jumps, or kinks as the unknowns change, so that its derivative jumps."""
    fields = [symbol for symbol in symbols_in(flux) if isinstance(symbol, Unknown)]
    slopes = Tape(partial(flux, field) for field in fields)
    return may_jump(flux) or any(slopes.steps[slot].jumps for slot in slopes.slots(Stage.STATE))


def _names_a_derivative(lower: Expr, i: int) -> bool:
    """Whether a first-order equation for unknown i says that it has another as its derivative."""
    match list(variables_in(lower)):
        case [Unknown() as other] if other.index != i:
            return not variables_in(partial(lower, other))
    return False


@lru_cache(maxsize=16)
def first_order_system(model: Model) -> FirstOrderSystem:
    """The first-order form of a steady model on a finite interval."""
    return FirstOrderSystem(model)
