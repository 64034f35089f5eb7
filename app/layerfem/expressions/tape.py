"""UFL expressions flattened to a list of steps, which any arithmetic can run."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple, cast

import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.operations import Operations
from layerfem.expressions.special import Call, Special
from layerfem.expressions.symbols import PI, Number, Parameter, Symbol, T, X, Y

COORDINATES = X, Y, T

type Detail = Fraction | int | Symbol | Special | None


class Stage(IntEnum):
    """What a step depends on, which decides when and how carefully it is computed."""

    CONSTANT = 0
    AFFINE = 1  # a*x + b, in one coordinate
    DATA = 2  # the coordinates
    STATE = 3  # the unknowns


class Step(NamedTuple):
    """One operation.

    Attributes:
        operation: The name of the arithmetic's method, or "number", "pi", "parameter", "input".
        arguments: The numbers of the steps that give its operands.
        detail: The value of a number, the exponent of "powi", the function of "apply", or the
            symbol.
        stage: What it depends on.
        coordinates: Those that it depends on.
    """

    operation: str
    arguments: tuple[int, ...]
    detail: Detail
    stage: Stage
    coordinates: frozenset[Symbol] = frozenset()

    @property
    def literal(self) -> Fraction | None:
        """The value, if the step is a number."""
        return self.detail if isinstance(self.detail, Fraction) else None

    @property
    def exponent(self) -> int:
        """The exponent of a "powi"."""
        assert isinstance(self.detail, int)
        return self.detail

    @property
    def symbol(self) -> Symbol:
        """The symbol of an "input" or a "parameter"."""
        assert isinstance(self.detail, Symbol)
        return self.detail

    @property
    def function(self) -> Special | None:
        """The function, if the step is an "apply"."""
        return cast(Special, self.detail) if self.operation == "apply" else None

    @property
    def jumps(self) -> bool:
        """Whether the step is piecewise constant: a comparison, or the slope of a table."""
        return self.operation == "negative" or bool(self.function and self.function.jumps)

    def apply[Value, Truth](
        self, arithmetic: Operations[Value, Truth], operands: Sequence[Value]
    ) -> Value:
        """The result for these operands."""
        if isinstance(self.detail, int):
            return arithmetic.powi(operands[0], self.detail)
        if self.operation == "apply":
            return arithmetic.apply(cast(Special, self.detail), *operands)
        return getattr(arithmetic, self.operation)(*operands)


_OPERATIONS = {
    classes.Division: "div",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Sqrt: "sqrt",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Atan: "atan",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Erf: "erf",
    classes.Abs: "abs",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.Conditional: "select",
    classes.AndCondition: "both",
    classes.OrCondition: "either",
    classes.NotCondition: "opposite",
}
_LARGEST_INTEGER_POWER = 2**31


class Tape:
    """Steps that compute some expressions, with every common part computed once.

    Every comparison becomes the step "negative" on a difference.

    Attributes:
        steps: The steps, operands first.
        outputs: The step that gives each expression.
    """

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self.steps: list[Step] = []
        self._known: dict[tuple[str, tuple[int, ...], Detail], int] = {}
        roots = [ufl.as_ufl(expression) for expression in expressions]
        slots: dict[int, int] = {}
        stack = roots[::-1]
        while stack:
            node = stack[-1]
            waiting = [operand for operand in node.ufl_operands if id(operand) not in slots]
            if waiting:
                stack.extend(waiting)
            elif id(stack.pop()) not in slots:
                slots[id(node)] = self._translate(node, [slots[id(o)] for o in node.ufl_operands])
        self.outputs = [slots[id(root)] for root in roots]
        self._needed = self.needed_by(self.outputs)
        self._schedule = {
            stage: [slot for slot in self._needed if self.steps[slot].stage == stage]
            for stage in Stage
        }
        self._handed_on = {stage: self._find_handed_on(stage) for stage in Stage}

    @cached_property
    def fingerprints(self) -> list[bytes]:
        """For each step, a name that the same formula has in every tape."""
        names: list[bytes] = []
        for operation, arguments, detail, _, _ in self.steps:
            label = str(detail) if not isinstance(detail, Fraction) else _hexadecimal(detail)
            text = f"{operation} {label} ".encode() + b"".join(names[a] for a in arguments)
            names.append(blake2b(text, digest_size=20).digest())
        return names

    @cached_property
    def inputs(self) -> list[int]:
        """The steps that stand for an unknown or one of its derivatives."""
        return [slot for slot in self.slots(Stage.STATE) if not self.steps[slot].arguments]

    def needed_by(self, slots: Iterable[int]) -> list[int]:
        """The given steps and all that they depend on, in order."""
        needed = set(slots)
        for slot in reversed(range(len(self.steps))):
            if slot in needed:
                needed.update(self.steps[slot].arguments)
        return sorted(needed)

    def slots(self, stage: Stage) -> list[int]:
        """The steps of one stage that the outputs need, in order."""
        return self._schedule[stage]

    def read_after(self, stage: Stage) -> list[int]:
        """The steps of one stage that are outputs, or operands of a later stage."""
        return self._handed_on[stage]

    def _find_handed_on(self, stage: Stage) -> list[int]:
        read = set(self.outputs)
        for slot in self._needed:
            if self.steps[slot].stage > stage:
                read.update(self.steps[slot].arguments)
        return [slot for slot in self.slots(stage) if slot in read]

    def run[Value, Truth](
        self, slots: Iterable[int], arithmetic: Operations[Value, Truth], values: list[Value]
    ) -> None:
        """Compute the given steps into `values`, which holds their operands and all terminals."""
        for slot in slots:
            step = self.steps[slot]
            if step.arguments:
                values[slot] = step.apply(arithmetic, [values[a] for a in step.arguments])

    def _translate(self, node: Expr, operands: Sequence[int]) -> int:
        match node:
            case Number():
                return self._number(node.value)
            case classes.Zero():
                return self._number(Fraction(0))
            case classes.RealValue():
                return self._number(Fraction(repr(node.value())))
            case Parameter():
                return self._add(Step("parameter", (), node, Stage.CONSTANT))
            case Symbol():
                return self._input(node)
            case Call():
                return self._operation("apply", *operands, detail=node.function)
            case classes.Sum():
                return self._sum(*operands)
            case classes.Product():
                return self._product(*operands)
            case classes.Power():
                return self._power(*operands)
            case classes.LT() | classes.GT() | classes.LE() | classes.GE():
                return self._comparison(node, *operands)
        if type(node) not in _OPERATIONS:
            raise InputError(
                f"the UFL operation {type(node).__name__} is not supported; use arithmetic, exp,"
                " ln, sqrt, sin, cos, tan, atan, sinh, cosh, tanh, erf, abs, min_value, max_value"
                " and conditional with <, <=, > or >="
            )
        return self._operation(_OPERATIONS[type(node)], *operands)

    def _number(self, value: Fraction) -> int:
        return self._add(Step("number", (), value, Stage.CONSTANT))

    def _input(self, symbol: Symbol) -> int:
        if symbol is PI:
            return self._add(Step("pi", (), None, Stage.CONSTANT))
        if any(symbol is coordinate for coordinate in COORDINATES):
            return self._add(Step("input", (), symbol, Stage.AFFINE, frozenset({symbol})))
        return self._add(Step("input", (), symbol, Stage.STATE))

    def _literal(self, slot: int) -> Fraction | None:
        return self.steps[slot].literal

    def _sum(self, a: int, b: int) -> int:
        for first, second in (a, b), (b, a):
            if self._literal(second) == 0:
                return first
            if self.steps[second].operation == "neg":
                return self._difference(first, *self.steps[second].arguments)
        return self._operation("add", *sorted((a, b)))

    def _difference(self, a: int, b: int) -> int:
        if (
            self._literal(a) == 1
            and self.steps[b].operation == "powi"
            and self.steps[b].detail == 2
        ):
            base = self.steps[self.steps[b].arguments[0]]
            if base.operation == "tanh":
                # 1 - tanh^2 cancels outside a layer, and is then divided by the layer's width.
                cosh = self._operation("cosh", *base.arguments)
                return self._operation("div", a, self._operation("powi", cosh, detail=2))
        return self._operation("sub", a, b)

    def _product(self, a: int, b: int) -> int:
        for factor, other in (a, b), (b, a):
            if self._literal(factor) == 1:
                return other
            if self._literal(factor) == -1:
                return self._operation("neg", other)
        if a == b:
            return self._operation("powi", a, detail=2)
        return self._operation("mul", *sorted((a, b)))

    def _power(self, base: int, exponent: int) -> int:
        value = self._literal(exponent)
        if value is None or value.denominator != 1 or abs(value) > _LARGEST_INTEGER_POWER:
            return self._operation("pow", base, exponent)
        if value in (0, 1):
            return base if value else self._number(Fraction(1))
        power = base if value == -1 else self._operation("powi", base, detail=abs(int(value)))
        return power if value > 0 else self._operation("div", self._number(Fraction(1)), power)

    def _comparison(self, node: Expr, left: int, right: int) -> int:
        if isinstance(node, classes.GT | classes.LE):
            left, right = right, left
        strict = self._operation("negative", self._sum(left, self._operation("neg", right)))
        if isinstance(node, classes.LT | classes.GT):
            return strict
        return self._operation("opposite", strict)

    def _operation(self, operation: str, *arguments: int, detail: Detail = None) -> int:
        operands = [self.steps[argument] for argument in arguments]
        literals = [self._literal(argument) for argument in arguments]
        # Folded so that the exponents in derivatives stay whole numbers.
        if operation == "neg" and literals[0] is not None:
            return self._number(-literals[0])
        if operation == "add" and literals[0] is not None and literals[1] is not None:
            return self._number(literals[0] + literals[1])
        if operation == "div" and literals[1] == 1:
            return arguments[0]
        stage = max(operand.stage for operand in operands)
        coordinates = frozenset().union(*(operand.coordinates for operand in operands))
        is_affine = len(coordinates) == 1 and _keeps_affine(operation, operands)
        if stage == Stage.AFFINE and not is_affine:
            stage = Stage.DATA
        return self._add(Step(operation, arguments, detail, stage, coordinates))

    def _add(self, step: Step) -> int:
        slot = self._known.setdefault(step[:3], len(self.steps))
        if slot == len(self.steps):
            self.steps.append(step)
        return slot


def _hexadecimal(value: Fraction) -> str:
    # Python refuses to write very long integers in decimal.
    return f"{value.numerator:x}/{value.denominator:x}"


def _keeps_affine(operation: str, operands: Sequence[Step]) -> bool:
    if operation == "mul":
        return any(operand.stage == Stage.CONSTANT for operand in operands)
    if operation == "div":
        return operands[1].stage == Stage.CONSTANT
    return operation in ("add", "sub", "neg")
