"""The outputs of a solution, each with its error and guarantee.

An output is a formula in point values, integrals and unknown constants. Each of those is enclosed
in a ball, and the formula is evaluated in ball arithmetic. docs/explanation/bounds.md says when an
enclosure is a bound.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from flint import arb
from ufl.core.expr import Expr

from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import Balls
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.symbols import (
    Integral,
    PointValue,
    Symbol,
    T,
    UnknownConstant,
    symbols_in,
)
from layerfem.expressions.tape import Stage, Tape
from layerfem.fem.function import DiscreteFunction, to_decimal
from layerfem.fem.functionals import Subject, integral, point_value
from layerfem.problem.problem import Problem
from layerfem.result import Guarantee, Number, Output
from layergrid.grid import Floats

_SAMPLING_ALLOWANCE = 2.0  # As for a residual, what is sampled is doubled.
_TWO_LEVELS = 4.0  # 1/(1 - β), for a richer solution with at most β = 3/4 of the error.


class Reading(NamedTuple):
    """A number, its error, and whether that is a bound."""

    value: arb
    error: float
    bounded: bool


type SlopeReader = Callable[[DiscreteFunction, PointValue], Reading | None]
"""Gives a derivative at a point, where the equation tells more of it than a comparison."""


def measure(
    problem: Problem,
    subject: Subject,
    errors: Floats,
    guarantee: Guarantee,
    richer: Callable[[], Subject],
    slope: SlopeReader | None = None,
    *,
    compare: bool = False,
) -> dict[str, Output]:
    """The outputs of a problem.

    Args:
        problem: The problem.
        subject: A solution w.
        errors: The error of w, rounding included: for each unknown, then each unknown constant.
        guarantee: What stands behind them.
        richer: Gives a clearly better solution. It is called at most once, and only for what the
            errors of the values do not cover, such as derivatives.
        slope: Reads a derivative.
        compare: Estimate all integrals and derivatives from `richer`. That is often far sharper.

    Raises:
        SolverError: If an output is not a finite number.
    """
    reader = _Reader(problem, subject, errors, guarantee != "estimate", cache(richer), slope)
    reader.compare = compare
    outputs = {}
    for name, expression in problem.model.outputs.items():
        value, error, bounded = reader.formula(expression)
        if not value.is_finite() or error == math.inf:
            raise SolverError(
                f"the output {name} has no finite value that can be told; check it for an"
                " integral that diverges, a division by zero, or a root of a negative number"
            )
        digits = subject.function.arithmetic.digits
        error += abs(float(value)) * (10.0**-digits if digits else np.finfo(float).eps)
        outputs[name] = Output(
            Number(to_decimal(value, digits)), float(error), "bound" if bounded else "estimate"
        )
    return outputs


def numbers_in(expression: Expr) -> list[Symbol]:
    """The symbols of an expression whose values come from the solution."""
    kinds = PointValue | Integral | UnknownConstant
    return sorted((s for s in symbols_in(expression) if isinstance(s, kinds)), key=repr)


@lru_cache(maxsize=64)
def _tape(expression: Expr) -> Tape:
    return Tape([expression])


class _Reader:
    compare = False

    def __init__(
        self,
        problem: Problem,
        subject: Subject,
        errors: Floats,
        bounded: bool,
        richer: Callable[[], Subject],
        slope: SlopeReader | None,
    ) -> None:
        self._problem, self._subject, self._richer, self._slope = problem, subject, richer, slope
        self._errors, self._bounded = errors, bounded
        self._balls = Balls((subject.function.arithmetic.digits or 16) + 10)
        self._read = cache(self._reading)

    def formula(self, expression: Expr) -> Reading:
        """A formula in the readings, with the largest change that their errors allow."""
        readings = {symbol: self._read(symbol) for symbol in numbers_in(expression)}
        tape, balls, time = _tape(expression), self._balls, self._subject.time
        evaluator = Evaluator(tape, self._problem.parameters)
        where = {} if time is None else {T: Coordinate((time,), 0, arb(0))}
        with balls.active():
            middle: arb = evaluator(balls, where, {s: r.value for s, r in readings.items()})[0]
            wide = {s: r.value + arb(0, r.error) for s, r in readings.items()}
            steps: list[arb] = evaluator.with_state(balls, evaluator.every_step(balls, where), wide)
            error = float(abs(steps[tape.outputs[0]] - middle.mid()).upper())
        switches = [tape.steps[s] for s in tape.slots(Stage.STATE)]
        if math.isnan(error) or any(
            step.operation == "negative" and steps[step.arguments[0]].contains(0)
            for step in switches
        ):
            error = math.inf
        return Reading(middle.mid(), error, all(r.bounded for r in readings.values()))

    def _reading(self, symbol: Symbol) -> Reading:
        problem, subject = self._problem, self._subject
        if isinstance(symbol, UnknownConstant):
            index = len(problem.unknowns) + list(problem.model.constants).index(symbol.name)
            return Reading(arb(subject.constants[symbol]), float(self._errors[index]), False)
        if isinstance(symbol, Integral):
            return self._integral(symbol)
        assert isinstance(symbol, PointValue)
        value = arb(point_value(problem, subject, symbol))
        if not any(symbol.orders):
            return Reading(value, float(self._errors[symbol.unknown]), self._bounded)
        reading = self._slope and self._slope(subject.function, symbol)
        if reading and not self.compare:
            return reading
        richer = self._richer()
        if reading and self._slope and (better := self._slope(richer.function, symbol)):
            return self._compared(reading.value, better.value, 0.0)
        return self._compared(value, arb(point_value(problem, richer, symbol)), 0.0)

    def _integral(self, symbol: Integral) -> Reading:
        value, uncertainty, sensitivity = self._integrated(self._subject, symbol)
        if sensitivity is not None and not self.compare:
            error = _SAMPLING_ALLOWANCE * (uncertainty + sensitivity)
            return Reading(value, error, self._bounded)
        better, its_uncertainty, _ = self._integrated(self._richer(), symbol)
        return self._compared(value, better, uncertainty + its_uncertainty)

    def _integrated(self, subject: Subject, symbol: Integral) -> tuple[arb, float, float | None]:
        with np.errstate(all="ignore"):
            found = integral(self._problem, subject, symbol.integrand, self._errors)
        return arb(found.value), found.uncertainty, found.sensitivity

    def _compared(self, value: arb, better: arb, uncertainty: float) -> Reading:
        """The richer value, with the error of the poorer one.

        Two values may agree by chance or by sharing their rounding, so the relative error is never
        taken below that of the unknowns.
        """
        count = len(self._problem.unknowns)
        sizes = self._subject.function.sizes[:count]
        relative = (self._errors[:count] / np.maximum(sizes, self._errors[:count] + 1e-300)).min()
        with self._balls.active():
            error = _TWO_LEVELS * float(abs(better - value)) + relative * float(abs(better))
        return Reading(better, error + uncertainty, False)
