"""A first-order system with its parameters set, ready to evaluate."""

from fractions import Fraction
from functools import cached_property
from typing import NoReturn

import numpy as np
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import MAX_BREAKPOINTS, Breakpoints, add_place
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.poles import TYPICAL_VALUE
from layerfem.coefficients.roots import factors, feature_places, find_zeros
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Tape
from layerfem.fem.collocation.first_order import first_order_system
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

_NO_DERIVATIVE = (
    "the highest derivative of {name} has the factor zero near {place}; give it a small one, or"
    " leave it out, with the conditions that it needs"
)
_NOT_REAL = (
    "the equation for {name} is not a real number near {place}; check for a root or logarithm of a"
    " negative number"
)


class FirstOrderEquations:
    """The evaluators of a first-order system, and the special places of its data.

    Attributes:
        form: The system.
        size: The number of components.
        breakpoints: Where the data is smooth.
        places: The place of each probe.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.form = problem, first_order_system(problem.model)
        self.size, self.interval = self.form.size, problem.domain
        self.length = float(self.interval[1] - self.interval[0])
        self._evaluators: dict[Tape, Evaluator] = {}
        found = self.form.switches.breakpoints(problem.parameters, self.interval)
        places = list(found.places)
        # A condition at an inner point may start a layer there, like a jump.
        self.places = [add_place(places, self._place(probe.place)) for probe in self.form.probes]
        self.breakpoints = Breakpoints(tuple(sorted(places)), found.singular, found.complete)
        self._check_data()

    def evaluator(self, tape: Tape) -> Evaluator:
        """One of the system's tapes, with the parameters set."""
        if tape not in self._evaluators:
            self._evaluators[tape] = Evaluator(tape, self.problem.parameters)
        return self._evaluators[tape]

    @cached_property
    def anchors(self) -> tuple[Fraction, ...]:
        """Breakpoints, zeros of the coefficients (turning points) and centres of features."""
        terms, places = self.form.terms, list(self.breakpoints.places)
        slots = {f for slot in terms.jacobian.outputs for f in factors(terms.jacobian, slot)}
        jacobian = self.evaluator(terms.jacobian)
        zeros = [
            z for s in sorted(slots) for z in find_zeros(jacobian, s, self.interval, places)[0]
        ]
        centres = feature_places(self.evaluator(terms.values), self.interval)
        for place in [*zeros, *centres][:MAX_BREAKPOINTS]:
            add_place(places, place)
        return tuple(sorted(places))

    @cached_property
    def typical_state(self) -> dict[Symbol, Array]:
        """Constant components, for questions about the data alone."""
        return state_of([[np.array(TYPICAL_VALUE)] * self.size] * 2)

    def matrices(
        self, where: Coordinate, state: dict[Symbol, Array], homotopy: float = 1.0
    ) -> tuple[Floats, Floats]:
        """B and A of the linearised system B y + A y' = 0, by point, row and column."""
        terms, size = self.form.terms, self.size
        result = np.zeros((2, *np.shape(where.offsets), size, size))
        values = self.evaluator(terms.jacobian)(DOUBLES, [where], state)
        with DOUBLES.active():
            for (row, column, order), value in zip(terms.derivatives, values, strict=True):
                result[order, ..., row % size, column] += value * (homotopy if row >= size else 1)
        return result[0], result[1]

    def defects(self, arithmetic: Arithmetic, probed: Array) -> Array:
        """The residuals of the conditions, from the values of the probes."""
        evaluator = self.evaluator(self.form.conditions.values)
        return np.array(evaluator(arithmetic, [], state_of([probed])), dtype=probed.dtype)

    def condition_matrix(self, probed: Floats) -> Floats:
        """The derivative of each condition by each probe."""
        conditions, matrix = self.form.conditions, np.zeros((self.size, len(probed)))
        values = self.evaluator(conditions.jacobian)(DOUBLES, [], state_of([probed]))
        for (row, probe, _), value in zip(conditions.derivatives, values, strict=True):
            matrix[row, probe] = value
        return matrix

    def refuse(self, message: str) -> NoReturn:
        """Raise an InputError that names the problem."""
        raise InputError(f"{self.problem.name}: {message}" if self.problem.name else message)

    def _check_data(self) -> None:
        """Refuse a highest derivative with the factor zero, and linear terms that are not real."""
        pieces, model = self.breakpoints, self.problem.model
        own = np.arange(len(pieces.probes))
        where = Coordinate(pieces.probes, own, np.zeros(len(own)), pieces.probes, own)
        on_values, on_slopes = self.matrices(where, self.typical_state)
        terms = self.evaluator(self.form.terms.values)(DOUBLES, [where], self.typical_state)
        for name, order, row in zip(model.unknowns, model.orders, self.form.rows, strict=True):
            lower = terms[self.size + row] + on_values[:, row].sum(axis=-1)
            for faulty, message in (
                (~on_slopes[:, row].any(axis=-1) & (order > 0), _NO_DERIVATIVE),
                (np.isnan(lower) & self.form.terms.linear, _NOT_REAL),
            ):
                if faulty.any():
                    place = f"{model.coordinates[0]} = {float(pieces.probes[faulty.argmax()]):.6g}"
                    self.refuse(message.format(name=name, place=place))

    def _place(self, expression: Expr) -> Fraction:
        place = self.problem.parameters.exact(expression)
        if not self.interval[0] <= place <= self.interval[1]:
            self.refuse(
                f"a condition is at {float(place):.12g}, outside the domain; move it inside"
            )
        return place
