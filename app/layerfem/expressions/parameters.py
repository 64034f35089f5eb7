"""The values of a problem's parameters, and of constant expressions in them, at any precision."""

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import cast

from flint import arb
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Balls, to_ball, to_fraction
from layerfem.expressions.special import Special
from layerfem.expressions.symbols import Number
from layerfem.expressions.tape import Detail, Stage, Step, Tape

type Exact = Fraction | arb
"""A fraction where the value is rational and short, else a ball. A condition is a bool."""

PLACES = Balls(600)
"""The precision of irrational places: enough for the most digits in the thinnest layer."""

_RATIONAL_OPERATIONS: dict[str, Callable[..., Fraction]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
}
_MAX_RATIONAL_BITS = 8192
UNSET: arb = None
"""In a list over the steps, the entry of one that has not been computed."""


class Parameters:
    """Parameters by name, each a constant expression that may use the others (without a cycle).

    Attributes:
        memo: What has been computed from the parameters, by the fingerprint of its step. A
            problem's tapes share most of their constants.
    """

    def __init__(self, expressions: Mapping[str, Expr]) -> None:
        self.expressions = dict(expressions)
        self.memo: dict[tuple[object, ...], object] = {}

    def constants(self, tape: Tape, arithmetic: Balls) -> list[Exact]:
        """A list over the steps with each constant: a fraction where it is one, else a ball."""
        values: list[Exact] = [UNSET] * len(tape.steps)
        for slot in tape.slots(Stage.CONSTANT):
            step = tape.steps[slot]
            if step.operation == "number":
                values[slot] = step.detail
                continue
            key = tape.fingerprints[slot], arithmetic.digits
            if key not in self.memo:
                with arithmetic.active():
                    self.memo[key] = self._constant(step, values, arithmetic)
            values[slot] = cast(Exact, self.memo[key])
        return values

    def _constant(self, step: Step, values: list[Exact], arithmetic: Balls) -> Exact:
        if step.operation == "pi":
            return arb.pi()
        if step.operation == "parameter":
            return self.value(self.expressions[step.symbol.name], arithmetic)
        operands = [values[argument] for argument in step.arguments]
        return apply_exactly(step.operation, operands, step.detail, arithmetic)

    def value(self, expression: Expr, arithmetic: Balls = PLACES) -> Exact:
        """A constant expression: a fraction if it is rational, else a ball (maybe not finite)."""
        if isinstance(expression, Number):
            return expression.value
        tape = Tape([expression])
        return self.constants(tape, arithmetic)[tape.outputs[0]]

    def exact(self, expression: Expr) -> Fraction:
        """A constant expression as a fraction: exact if it is rational, else right to `PLACES`.

        Raises:
            InputError: If it is not a real number in the range of doubles.
        """
        value = self.value(expression)
        if not abs(value) < 10**308:
            raise InputError(
                "the value is not a finite real number below 1e308; check for a division by zero,"
                " a root or logarithm of a negative number, or a huge power"
            )
        if isinstance(value, Fraction):
            return value
        if not value.rad() <= 1e-300 * (1 + abs(value)):
            raise InputError("the value is lost to cancellation, even in 600 digits; simplify it")
        return to_fraction(value)


def as_ball(value: Exact) -> arb:
    """A fraction as a ball at the precision in force; anything else as it is."""
    return to_ball(value) if type(value) is Fraction else value


def apply_exactly(
    operation: str, operands: list[Exact], detail: Detail, arithmetic: Balls
) -> Exact:
    """One step on fractions and balls. The result stays a fraction while that is cheap."""
    if operation == "select":
        return operands[1] if operands[0] else operands[2]
    first, last = operands[0], operands[-1]
    if type(first) is Fraction and type(last) is Fraction:
        size = (first.numerator * last.numerator).bit_length()
        size += (first.denominator * last.denominator).bit_length()
        if isinstance(detail, Special) and (value := detail.exactly(first)) is not None:
            return value
        if operation == "negative":
            return operands[0] < 0
        if isinstance(detail, int) and size * detail < _MAX_RATIONAL_BITS:
            return operands[0] ** detail
        defined = operation != "div" or operands[1] != 0
        if operation in _RATIONAL_OPERATIONS and defined and size < _MAX_RATIONAL_BITS:
            return _RATIONAL_OPERATIONS[operation](*operands)
    step = Step(operation, (), detail, Stage.CONSTANT)
    return step.apply(arithmetic, [as_ball(operand) for operand in operands])
