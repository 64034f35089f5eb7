"""Expressions in x, y and u, evaluated on tensor products of samples.

Every part that depends on one coordinate alone is computed along that axis only. Such parts hold
the layers, and so nearly all of the cost and every overflow that must be repaired.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import substitute
from layerfem.expressions.evaluator import Coordinate, Evaluator, rounding_of
from layerfem.expressions.intervals import INTERVALS
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import PI, Number, Parameter, Symbol, X, Y, symbol
from layerfem.expressions.tape import Tape
from layerfem.fem.tensor.axis import Samples
from layergrid.grid import Floats, Indices

type State = Mapping[Symbol, Floats | float]

_IN_X, _IN_Y, _IN_STATE = 1, 2, 4
_INSIDE = 2.0**-53, 1 - 2.0**-53


@dataclass(frozen=True, eq=False)
class Split:
    """Expressions as tapes: their parts in x, their parts in y (renamed to x), and the rest."""

    whole: Tape
    parts: tuple[Tape, Tape]
    rest: Tape

    @classmethod
    def of(cls, expressions: Sequence[Expr]) -> "Split":
        """Split the expressions."""
        roots = [ufl.as_ufl(expression) for expression in expressions]
        parts: tuple[list[Expr], list[Expr]] = [], []
        uses: dict[int, int] = {}
        replaced: dict[int, Expr] = {}

        def depends(node: Expr) -> int:
            if id(node) not in uses:
                mask = 0
                if isinstance(node, Symbol) and not isinstance(node, Number | Parameter):
                    mask = (
                        _IN_X if node is X else _IN_Y if node is Y else _IN_STATE * (node is not PI)
                    )
                for operand in node.ufl_operands:
                    mask |= depends(operand)
                uses[id(node)] = mask
            return uses[id(node)]

        def replace(node: Expr) -> Expr:
            mask = depends(node)
            if not mask & (_IN_X | _IN_Y):
                return node
            if id(node) not in replaced:
                if mask in (_IN_X, _IN_Y):
                    own, truth = parts[mask - 1], isinstance(node, classes.Condition)
                    name = _part(mask - 1, len(own))
                    own.append(ufl.conditional(node, 1, 0) if truth else node)
                    replaced[id(node)] = ufl.gt(name, 0) if truth else name
                else:
                    operands = map(replace, node.ufl_operands)
                    replaced[id(node)] = node._ufl_expr_reconstruct_(*operands)
            return replaced[id(node)]

        rest = Tape([replace(root) for root in roots])
        in_y = Tape(substitute(part, {Y: X}) for part in parts[1])
        return cls(Tape(roots), (Tape(parts[0]), in_y), rest)


def _part(axis: int, number: int) -> Symbol:
    return symbol(f"part {number} in {'xy'[axis]}")


@cache
def _shadow(part: Symbol) -> Symbol:
    """The name under which a part's shadow (see `underflow`) goes along with it."""
    return symbol(f"shadow of {part}")


class Formulas:
    """Split expressions with their parameters set. With `breakpoints`, jumps are one-sided."""

    def __init__(
        self,
        split: Split,
        parameters: Parameters,
        breakpoints: tuple[Breakpoints, Breakpoints] | None,
    ) -> None:
        self.whole = Evaluator(split.whole, parameters)
        self._breakpoints = breakpoints
        self.parts = [Evaluator(tape, parameters) for tape in split.parts]
        self._rest = Evaluator(split.rest, parameters)
        self._constants = self._rest.watched_steps({})

    @property
    def vanishes(self) -> bool:
        """Whether the expressions are the constant zero."""
        return all(self.whole.constants[slot] == 0 for slot in self.whole.tape.outputs)

    def on_tensor(self, x: Samples, y: Samples, state: State | None = None) -> list[Floats]:
        """The values with x along the first axis; where one does not vary, the length is 1."""
        parts = {name: value[:, None] for name, value in self._along(0, x).items()}
        return self._repaired(self._finish(parts | self._along(1, y), state), x.column(), y, state)

    def at(self, x: Samples, y: Samples, state: State | None = None) -> list[Floats]:
        """The values at the points (x, y), whose arrays broadcast."""
        parts = self._along(0, x) | self._along(1, y)
        return self._repaired(self._finish(parts, state), x, y, state)

    def picked(self, x: Samples, i: Indices, y: Samples, j: Indices, state: State) -> list[Floats]:
        """The values at the points (x[i], y[j]), among which coordinates repeat."""
        parts = {name: value[i] for name, value in self._along(0, x).items()}
        parts |= {name: value[j] for name, value in self._along(1, y).items()}
        return self._repaired(self._finish(parts, state), x[i], y[j], state)

    def rounding(self, x: Samples, y: Samples, state: Mapping[Symbol, float]) -> list[Floats]:
        """How much `on_tensor` can lose to rounding in joining the parts."""
        parts = {name: value[:, None] for name, value in self._along(0, x).items()}
        inputs = {**parts, **self._along(1, y), **state}
        ranges = {name: rounding_of(np.asarray(value)) for name, value in inputs.items()}
        return [np.atleast_2d(value.width) for value in self._rest(INTERVALS, [], ranges)]

    def coordinate(self, axis: int, samples: Samples) -> Coordinate:
        """Samples for the evaluator, each with the side of a jump that its cell is on."""
        points = samples.points
        if self._breakpoints is None:
            return Coordinate(points.anchors, points.index, points.offsets)
        breakpoints = self._breakpoints[axis]
        subinterval = breakpoints.of_cells(samples.grid)[samples.cells]
        return Coordinate(
            points.anchors, points.index, points.offsets, breakpoints.probes, subinterval
        )

    def _along(self, axis: int, samples: Samples) -> dict[Symbol, Floats]:
        evaluator = self.parts[axis]
        if not evaluator.tape.outputs:
            return {}
        if samples.whole:
            whole, run = samples.whole
            return {name: value[run] for name, value in self._along(axis, whole).items()}
        if evaluator not in samples.known:
            data = evaluator.data(DOUBLES, [self.coordinate(axis, samples)], careful=True)
            parts, shadows = {}, data.doubles.shadows if data.doubles else {}
            for n, slot in enumerate(evaluator.tape.outputs):
                parts[_part(axis, n)] = data.values[slot]
                if slot in shadows and np.any(shadows[slot] != data.values[slot]):
                    parts[_shadow(_part(axis, n))] = shadows[slot]
            shape = samples.cells.shape
            samples.known[evaluator] = {s: np.broadcast_to(v, shape) for s, v in parts.items()}
        known = samples.known[evaluator]
        assert isinstance(known, dict)
        return known

    def _finish(self, parts: dict[Symbol, Floats], state: State | None) -> list[Floats]:
        """The values from their parts, or nan where underflow or overflow has spoilt them."""
        shadows = {part: parts[_shadow(part)] for part in parts if _shadow(part) in parts}
        values, spoilt = self._rest.with_shadows(
            self._constants, parts | dict(state or {}), shadows
        )
        if spoilt is not None:
            values = [np.where(spoilt, np.nan, value) for value in values]
        return [np.atleast_2d(value) for value in values]

    def _repaired(
        self, values: list[Floats], x: Samples, y: Samples, state: State | None
    ) -> list[Floats]:
        """Recompute in one piece what left the range between the parts, or is 0/0 on an edge."""
        with DOUBLES.active():
            if all(np.isfinite(value.sum()) for value in values):
                return values
        values = [value.copy() for value in np.broadcast_arrays(x.cells, y.cells, *values)[2:]]
        spoilt = ~np.all(np.isfinite(values), axis=0)

        def there(array: np.ndarray | float) -> np.ndarray:
            return np.broadcast_to(array, spoilt.shape)[spoilt]

        coordinates = [
            self.coordinate(a, Samples(s.grid, there(s.cells), there(s.fractions).clip(*_INSIDE)))
            for a, s in enumerate((x, y))
        ]
        repairs = self.whole(DOUBLES, coordinates, {s: there(v) for s, v in (state or {}).items()})
        for value, repair in zip(values, repairs, strict=True):
            value[spoilt] = repair
        return values
