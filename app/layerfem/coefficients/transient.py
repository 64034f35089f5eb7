"""A problem in x and t, as a u_t - F_x + G = 0 with its parameters set, ready to evaluate."""

from collections import defaultdict
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import product
from typing import NoReturn

import numpy as np
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import MAX_BREAKPOINTS, Switches, add_place
from layerfem.coefficients.roots import feature_places, find_zeros
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import is_zero, substitute, total_derivative
from layerfem.expressions.evaluator import Evaluator, Where
from layerfem.expressions.operations import ArrayOperations
from layerfem.expressions.symbols import (
    ZERO,
    Integral,
    PointValue,
    Symbol,
    T,
    X,
    symbols_in,
    unknown,
)
from layerfem.expressions.tape import Stage, Tape
from layerfem.problem.compiled import Entry, Terms
from layerfem.problem.model import Condition, Side
from layerfem.problem.problem import Problem

_POLYNOMIAL = "input", "add", "sub", "neg", "mul", "powi", "select"
_SWITCHES = "abs", "min", "max", "negative"


class TransientEquations:
    """The terms of a time-dependent problem, and the pieces of its data.

    Attributes:
        size: The number of unknowns.
        diffuses: Whether each has a flux F, and so takes two conditions.
        evolves: Whether each has a capacity a.
        weak: The F, then the G, then the a.
        strong: The -F_x + G with the derivative carried out, then the a.
        conditions: In t and in the unknowns at both ends. At the right end, unknown i has the
            number `size + i`.
        initial: The values at the start.
        breakpoints: Where the data and the initial values are smooth in x.
        epochs: Where the data is smooth in t.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, model = problem, problem.model
        assert model.time is not None
        self._check_kind()
        self.size = size = len(model.unknowns)
        self.interval: tuple[Fraction, Fraction] = problem.domain
        self.length = float(self.interval[1] - self.interval[0])
        start, end = map(problem.parameters.exact, model.time[:2])
        self.span = start, end
        flux = [equation.flux[0] if equation.flux else ZERO for equation in model.equations]
        lower = [equation.lower / equation.multiplier for equation in model.equations]
        capacity = [equation.capacity / equation.multiplier for equation in model.equations]
        self.diffuses = [order == 2 for order in model.orders]
        self.evolves = [not is_zero(a) for a in capacity]
        self.fluxes = Terms(flux, size)
        self.weak = Terms([*flux, *lower, *capacity], size)
        steady = [g - total_derivative(f, size) for f, g in zip(flux, lower, strict=True)]
        self.strong = Terms([*steady, *capacity], size)
        self.conditions = Terms([self._at_ends(c) for c in model.conditions], 2 * size)
        self.initial = Terms(
            [substitute(u, {T: model.time.start}) for u in model.time.initial], size
        )
        self.linear = (
            self.weak.linear
            and self.conditions.linear
            and all(entry.row < 2 * size for entry in self.weak.derivatives)
        )
        conductivity = [k for e, k in self.fluxes.derivatives.items() if e == (e.row, e.row, 1)]
        data = [*self.weak.expressions, *(1 / k for k in conductivity)]
        self.switches = Switches([*data, *self.conditions.expressions])
        in_space = Switches([*data, *self.initial.expressions])
        self.breakpoints = in_space.breakpoints(problem.parameters, self.interval, X)
        self.epochs = self.switches.breakpoints(problem.parameters, self.span, T)
        self.varies_with = symbols_in(*data, *self.conditions.expressions) & {X, T}
        self._evaluators: dict[Tape, Evaluator] = {}

    def evaluator(self, tape: Tape) -> Evaluator:
        """One of the problem's tapes, with the parameters set."""
        if tape not in self._evaluators:
            self._evaluators[tape] = Evaluator(tape, self.problem.parameters)
        return self._evaluators[tape]

    def values[V](
        self, terms: Terms, arithmetic: ArrayOperations[V], where: Where, state: dict[Symbol, V]
    ) -> list[V]:
        """Some terms at some points."""
        return self.evaluator(terms.values)(arithmetic, where, state)

    def jacobian[V](
        self, terms: Terms, arithmetic: ArrayOperations[V], where: Where, state: dict[Symbol, V]
    ) -> dict[Entry, V]:
        """Their partial derivatives that are not zero by structure."""
        values = self.evaluator(terms.jacobian)(arithmetic, where, state)
        return dict(zip(terms.derivatives, values, strict=True))

    @cached_property
    def anchors(self) -> tuple[Fraction, ...]:
        """The nodes that never move: breakpoints, and each m of a term x - m that stays put."""
        tape = self.weak.values
        travelling = {
            argument
            for step in tape.steps
            if T in step.coordinates and step.operation in ("add", "sub")
            for argument in step.arguments
        }
        places = list(self.breakpoints.places)
        for slot in set(tape.read_after(Stage.AFFINE)) - travelling:
            if tape.steps[slot].coordinates == {X} and len(places) < MAX_BREAKPOINTS:
                for zero in find_zeros(self.evaluator(tape), slot, self.interval)[0]:
                    add_place(places, zero)
        return tuple(sorted(places))

    @cached_property
    def initial_places(self) -> list[Fraction]:
        """Where the features of the initial values tend to sit."""
        return feature_places(self.evaluator(self.initial.values), self.interval)

    @cached_property
    def natural(self) -> list[set[int]]:
        """For each end, the unknowns whose slope there matters to a condition."""
        found: dict[int, set[int]] = defaultdict(set)
        for _, column, order in self.conditions.derivatives:
            if order == 1:
                found[column // self.size].add(column % self.size)
        crossed = [(i, j) for i, j, order in self.fluxes.derivatives if order == 1]
        return [found[end] | {j for i, j in crossed if i in found[end]} for end in (0, 1)]

    @cached_property
    def periodic(self) -> dict[int, int]:
        """For each unknown that has the same value at both ends: the condition that says so."""
        found, derivatives = {}, self.conditions.derivatives
        for i, (row, condition) in product(
            range(self.size), enumerate(self.conditions.expressions)
        ):
            left, right = unknown(i), unknown(self.size + i)
            read = [(column, order) for own, column, order in derivatives if own == row]
            if read == [(i, 0), (self.size + i, 0)] and T not in symbols_in(condition):
                terms = Terms([condition], 2 * self.size)
                values = np.array([0.0, 1.0])
                equal = self.values(terms, DOUBLES, {}, {left: values, right: values})[0]
                if terms.linear and not equal.any():
                    found[i] = row
        return found

    @cached_property
    def owned_conditions(self) -> dict[int, tuple[int, int]]:
        """For each unknown whose conditions are its own: that of the left and of the right end.

        If it is periodic, both are the one on its slopes.
        """
        columns: dict[int, set[int]] = defaultdict(set)
        for row, column, _ in self.conditions.derivatives:
            columns[row].add(column)
        owned = {}
        for i in range(self.size):
            ends = [{i, self.size + i}] * 2 if i in self.periodic else [{i}, {self.size + i}]
            left, right = (
                [row for row in columns if columns[row] == end and row != self.periodic.get(i)]
                for end in ends
            )
            if len(left) == len(right) == 1:
                owned[i] = left[0], right[0]
        return owned

    @cached_property
    def has_moving_kink(self) -> bool:
        """Whether the data kinks or jumps along a curve in x and t."""
        tape = self.weak.values
        steps = (tape.steps[slot] for slot in tape.slots(Stage.DATA))
        return any(s.operation in _SWITCHES and len(s.coordinates) > 1 for s in steps)

    @cached_property
    def nonlinear_steps(self) -> list[int]:
        """The steps of the weak terms that are not polynomial in the unknowns."""
        steps = self.weak.values.steps
        return [
            slot
            for slot in self.weak.values.slots(Stage.STATE)
            if (step := steps[slot]).operation not in _POLYNOMIAL
            and (step.operation != "div" or steps[step.arguments[1]].stage == Stage.STATE)
        ]

    @cached_property
    def diffusion(self) -> Terms:
        """The coefficient of -u_xx in each equation, scaled as the user wrote it."""
        return Terms(
            [
                equation.multiplier * self.fluxes.derivatives.get(Entry(i, i, 1), ZERO)
                for i, equation in enumerate(self.problem.model.equations)
            ],
            self.size,
        )

    def refuse(self, message: str) -> NoReturn:
        """Raise an InputError that names the problem."""
        raise InputError(f"{self.problem.name}: {message}" if self.problem.name else message)

    def _check_kind(self) -> None:
        model = self.problem.model
        if model.dimension != 1:
            self.refuse("time-dependent problems are solved in one space dimension only")
        if model.constants:
            self.refuse("a time-dependent problem cannot have unknown parameters; fix their values")
        for name, order in zip(model.unknowns, model.orders, strict=True):
            if order not in (0, 2):
                remedy = "add a small diffusion" if order == 1 else "write it as a system"
                self.refuse(
                    f"the equation for {name} is of order {order} in {model.coordinates[0]}, and"
                    f" with time the order must be 2 or 0; {remedy}"
                )

    def _at_ends(self, condition: Condition) -> Expr:
        """A condition in the numbering of `conditions`."""
        if isinstance(side := condition.place, Side):
            renamed: dict[Expr, Expr] = {
                unknown(i, order): unknown(side.end * self.size + i, order)
                for i in range(self.size)
                for order in (0, 1)
            }
            return substitute(condition.residual, {**renamed, X: self.problem.model.end_of(side)})
        renamed = {}
        for symbol in symbols_in(condition.residual):
            if isinstance(symbol, PointValue):
                place = self.problem.parameters.exact(symbol.place[0])
                if place in self.interval:
                    first = self.interval.index(place) * self.size
                    renamed[symbol] = unknown(first + symbol.unknown, symbol.orders[0])
                    continue
            if isinstance(symbol, PointValue | Integral):
                self.refuse(
                    "with time, a condition can hold values and slopes at the two ends only, and"
                    " no inner point or integral"
                )
        return substitute(condition.residual, renamed)


@lru_cache(maxsize=8)
def transient_equations(problem: Problem) -> TransientEquations:
    """The equations of a time-dependent problem.

    Raises:
        InputError: If it is of a kind that is not supported.
    """
    return TransientEquations(problem)
