"""Point values and integrals of a finite element function, in its own precision.

A function that is not on an interval is integrated by its snapshot's `quadrature`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, Protocol, cast

import numpy as np
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import Switches
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.evaluator import Coordinate, Evaluator, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import (
    PointValue,
    Symbol,
    T,
    Unknown,
    number,
    symbols_in,
)
from layerfem.expressions.tape import Stage, Tape
from layerfem.fem.function import DiscreteFunction
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

_MORE_POINTS = 3  # Than the degree, in the rough rule. The fine one has twice as many.
_POLYNOMIAL = ("add", "sub", "neg", "mul", "powi")


class Quadrature(NamedTuple):
    """A rule on a function's mesh.

    Attributes:
        where: The points, for each coordinate.
        weights: Their weights.
        derivative: Gives an unknown, or one of its derivatives, at the points.
    """

    where: Sequence[Coordinate]
    weights: Array
    derivative: Callable[[Unknown], Array]


class Integrable(Protocol):
    """A function on a plane domain that `integral(...)` can be taken of."""

    def quadrature(self, count: int) -> Quadrature:
        """Gauss's rule with that many points in each cell and direction."""


class Subject(NamedTuple):
    """A discrete solution, as the outputs read it.

    Attributes:
        function: The unknowns, and perhaps some of their derivatives.
        constants: The value of each `UnknownConstant`.
        time: The time, if the problem has one.
        held: For an unknown and an order in x: the row of `function` to read, and the order that
            is still to be taken of it.
    """

    function: DiscreteFunction
    constants: dict[Symbol, Array] = {}  # noqa: RUF012  (never changed)
    time: Fraction | None = None
    held: Callable[[int, int], tuple[int, int]] = lambda index, order: (index, order)


class Integrated(NamedTuple):
    """An integral of f(x, w).

    Attributes:
        value: In the function's arithmetic.
        uncertainty: The difference from a rule with half the points, and the rounding.
        sensitivity: The integral of the sum of max|df/du_i| errors_i, with the maximum over all u
            within the errors of w; None if that does not bound the change of the integral.
    """

    value: Array
    uncertainty: float
    sensitivity: float | None


def place_of(problem: Problem, symbol: PointValue) -> list[Fraction | float]:
    """The exact coordinates of a point value."""
    return [c if isinstance(c, float) else problem.parameters.exact(c) for c in symbol.place]


def point_value(problem: Problem, subject: Subject, symbol: PointValue) -> Array:
    """An unknown or a derivative at a point; where that jumps, from the right."""
    row, order = _held(problem, subject, symbol.unknown, symbol.orders[0])
    place = place_of(problem, symbol)[: problem.dimension]
    orders = (order, symbol.orders[1])[: problem.dimension]
    if subject.time is not None:
        place, orders = [*place, subject.time], (*orders, 0)
    points = [np.array([c], dtype=object) for c in place]
    try:
        return cast(Array, subject.function.evaluate(points, orders)[row, 0])
    except InputError as error:
        raise InputError(f"outputs: {error}") from None


def integral(problem: Problem, subject: Subject, integrand: Expr, errors: Floats) -> Integrated:
    """The integral over the domain.

    Args:
        problem: The problem.
        subject: The solution.
        integrand: In the coordinates, the unknowns and the unknown constants.
        errors: The error of each unknown.
    """
    if subject.time is not None and T in symbols_in(integrand):
        integrand = substitute(integrand, {T: number(subject.time)})
    form, function = _integrand(integrand), subject.function.snapshot(subject.time)
    known = {s: value for s, value in subject.constants.items() if s in symbols_in(integrand)}
    evaluator, arithmetic = Evaluator(form.values, problem.parameters), function.arithmetic
    counts = function.degree + _MORE_POINTS, 2 * (function.degree + _MORE_POINTS) + 1

    def terms(rule: Quadrature) -> Array:
        state = {field: rule.derivative(field) for field in form.fields} | known
        with DOUBLES.active(), arithmetic.active():
            return rule.weights * evaluator(arithmetic, rule.where, state, careful=True)[0]

    if problem.dimension == 1:
        # Imported here, so that outputs on a rectangle do not load the interval's modules.
        from layerfem.fem.interval.field import Field
        from layerfem.fem.interval.integration import adapted_rule

        def held(symbol: Unknown) -> tuple[int, int]:
            return _held(problem, subject, symbol.index, symbol.orders[0])

        assert isinstance(function, Field)
        ends = function.grid.anchors[0], function.grid.anchors[-1]
        pieces = form.switches.breakpoints(problem.parameters, ends)
        rule, fine, difference = adapted_rule(
            function, held, evaluator, pieces, counts, terms, known
        )
        seen = not pieces.singular  # Samples of df/du say nothing of a pole.
    else:
        rough, rule = map(cast(Integrable, function).quadrature, counts)
        fine = terms(rule)
        difference = abs(float(terms(rough).sum() - fine.sum()))
        seen = form.is_polynomial_in_space  # Nothing has looked for narrow features.
    with arithmetic.active():
        total = fine.sum()
    rounding = 16 * arithmetic.epsilon * float(np.abs(to_floats(fine)).sum())
    sensitivity = _sensitivity(problem, form, rule, errors) if seen and not known else None
    return Integrated(total, difference + rounding, sensitivity)


class _Integrand:
    def __init__(self, integrand: Expr) -> None:
        self.fields = sorted((s for s in symbols_in(integrand) if isinstance(s, Unknown)), key=repr)
        self.values, self.switches = Tape([integrand]), Switches([integrand])
        self.derivatives = Tape(partial(integrand, field) for field in self.fields)
        steps = self.values.steps
        self.jumps = any(steps[s].jumps for s in self.values.slots(Stage.STATE))
        self.is_polynomial_in_space = all(
            step.operation in _POLYNOMIAL
            for step in steps
            if step.coordinates and step.stage > Stage.AFFINE
        )


_integrand = lru_cache(maxsize=64)(_Integrand)


def _held(problem: Problem, subject: Subject, index: int, order: int) -> tuple[int, int]:
    row, left = subject.held(index, order)
    if left > (2 if problem.dimension == 1 else 1):
        raise InputError(
            f"outputs: derivative {order} of {problem.unknowns[index]} is too high for its"
            " equation; use the equation to write it in lower ones"
        )
    return row, left


def _sensitivity(
    problem: Problem, form: _Integrand, rule: Quadrature, errors: Floats
) -> float | None:
    if form.jumps or any(any(field.orders) for field in form.fields):
        return None
    where = [_enclosed(coordinate) for coordinate in rule.where]
    with DOUBLES.active():
        tube: dict[Symbol, Interval] = {
            field: Interval.around(to_floats(rule.derivative(field)), errors[field.index])
            for field in form.fields
        }
        slopes = Evaluator(form.derivatives, problem.parameters)(INTERVALS, where, tube)
        pairs = zip(form.fields, slopes, strict=True)
        change = sum(errors[field.index] * slope.magnitude for field, slope in pairs)
        total = float((to_floats(rule.weights) * change).sum())
    return total if np.isfinite(total) else None


def _enclosed(where: Coordinate) -> Coordinate:
    return replace(where, offsets=rounding_of(to_floats(cast(Array, where.offsets))))
