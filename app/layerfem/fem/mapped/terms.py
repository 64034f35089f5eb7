"""Expressions in x, y and the unknowns' jets, with their derivatives, at points in doubles."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from layerfem.expressions.algebra import jump_variables
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import is_zero, partial
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import Unknown, symbols_in
from layerfem.expressions.tape import Tape
from layerfem.fem.mapped.frames import JET, State
from layerfem.mesh.curves import Level, Points
from layerfem.mesh.patches import NO_ANCHORS
from layergrid.grid import Floats


class Entry(NamedTuple):
    """A partial derivative: of expression `row`, by entry `jet` of unknown `column`."""

    row: int
    column: int
    jet: int


def unknowns_in(*expressions: Expr) -> set[Unknown]:
    """The unknowns and their derivatives that occur."""
    return {symbol for symbol in symbols_in(*expressions) if isinstance(symbol, Unknown)}


def coordinates_of(points: Points) -> list[Coordinate]:
    """Doubles as points for an evaluator."""
    return [Coordinate(NO_ANCHORS[0], 0, np.array(part)) for part in (points.real, points.imag)]


def level_of(expression: Expr, parameters: Parameters) -> Level:
    """An expression in x and y as a function of points."""
    evaluator = Evaluator(Tape([expression]), parameters)

    def level(points: Points) -> Floats:
        # Without the repair of overflow in many digits: a level has no value on half the plane.
        values = evaluator.every_step(DOUBLES, coordinates_of(points))
        return np.broadcast_to(values[evaluator.tape.outputs[0]], points.shape)

    return level


class Terms:
    """Expressions with their parameters set. Results broadcast against the points."""

    def __init__(self, expressions: Sequence[Expr], parameters: Parameters) -> None:
        self.expressions, self._parameters = [ufl.as_ufl(e) for e in expressions], parameters

    @cached_property
    def values(self) -> Evaluator:
        """The evaluator of the expressions."""
        return Evaluator(Tape(self.expressions), self._parameters)

    @cached_property
    def derivatives(self) -> dict[Entry, Expr]:
        """The partial derivatives that are not zero by structure."""
        found = {
            Entry(row, symbol.index, JET.index(symbol.orders)): partial(expression, symbol)
            for row, expression in enumerate(self.expressions)
            for symbol in unknowns_in(expression)
        }
        return {entry: found[entry] for entry in sorted(found) if not is_zero(found[entry])}

    @cached_property
    def jumps(self) -> bool:
        """Whether an expression may jump as the unknowns change."""
        return any(unknowns_in(*jump_variables(each)) for each in self.expressions)

    @cached_property
    def linear(self) -> bool:
        """Whether the expressions are affine in the unknowns."""
        return not (self.jumps or unknowns_in(*self.derivatives.values()))

    def __call__(self, where: Sequence[Coordinate], state: State | None = None) -> list[Floats]:
        """The value of each expression."""
        return self.values(DOUBLES, where, state)

    def linearised(self, where: Sequence[Coordinate], state: State) -> dict[Entry, Floats]:
        """The values of the `derivatives`."""
        return dict(zip(self.derivatives, self._jacobian(DOUBLES, where, state), strict=True))

    @cached_property
    def _jacobian(self) -> Evaluator:
        return Evaluator(Tape(self.derivatives.values()), self._parameters)
