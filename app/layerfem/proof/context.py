"""What one proof works on, and the evaluation of the problem's tapes on a box."""

from fractions import Fraction
from typing import NamedTuple, cast

from flint import arb, arb_poly, fmpq

from layerfem.coefficients.equations import Equations
from layerfem.coefficients.roots import factors
from layerfem.expressions.arithmetic import Array
from layerfem.expressions.parameters import as_ball
from layerfem.expressions.symbols import Symbol, X, unknown
from layerfem.expressions.tape import Stage, Tape
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import Entry, Terms
from layerfem.problem.model import Side
from layerfem.proof.errors import UnprovedError
from layerfem.proof.models import Model, Models, Truth, constant
from layerfem.proof.polynomials import Piecewise, exact_nodes, rational
from layerfem.proof.ranges import ZERO

ENCLOSURE_RADIUS = fmpq(1, 10**390)
"""The radius of the enclosure of a breakpoint that is not known exactly, but to 400 decimals."""

_NEARLY_ZERO = arb(10) ** -300
_SWITCHING = {"negative", "abs", "min", "max", "sqrt", "pow", "apply"}

type Tube = list[list[tuple[arb, ...]]]
"""By unknown, cell and order of the derivative: how far from w the coefficients must hold."""

type Steps = list[Model | Truth]
"""The value of each step of a tape."""

type State = dict[Symbol, Model]


class Box(NamedTuple):
    """The part of a cell where t = origin + step * s, for s in the box of `Models`."""

    cell: int
    origin: fmpq
    step: fmpq
    one_sided: bool


class ProofContext:
    """A problem, a function w and the shape z of a barrier, at the precision in force.

    Attributes:
        enclosed: The nodes at breakpoints that are only known to within `ENCLOSURE_RADIUS`.
        shift: A bound of all that bridging their enclosures adds to w; the s of Theorem 3.
        edges: The two ends of each cell, which stay clear of those enclosures.
        special: The nodes where the data may switch or be singular.
    """

    def __init__(self, equations: Equations, w: Field, shape: Array) -> None:
        self.equations, self.compiled = equations, equations.compiled
        self.size, self.cells, self.degree = equations.size, w.grid.cells, w.degree
        nodes = exact_nodes(w.grid)
        self.w = Piecewise.of(nodes, w.coefficients, equations.symmetry_axes)
        self.z = Piecewise.of(nodes, shape, equations.symmetry_axes)
        numbers = {node: number for number, node in enumerate(nodes)}
        if not all(rational(place) in numbers for place in equations.breakpoints.places):
            raise UnprovedError("the mesh lacks a node at an end, a kink or a jump")
        places = {numbers[rational(p)]: p for p in equations.breakpoints.places}
        self.enclosed = {node for node, place in places.items() if self._is_inexact(place)}
        # Any s > 0 is valid if `check_enclosure` passes; this one is far below the rounding of w.
        self.shift = arb(max(float(w.sizes.max()), 1e-30) if self.enclosed else 0)
        self.shift *= arb(2) ** -(w.arithmetic.bits + 40)
        gaps = [ENCLOSURE_RADIUS * (node in self.enclosed) for node in range(len(nodes))]
        self.edges = [(nodes[c] + gaps[c], nodes[c + 1] - gaps[c + 1]) for c in range(self.cells)]
        self.widths = [arb(stop - start) for start, stop in self.edges]
        tape = self.compiled.strong.values
        switching = any(tape.steps[s].operation in _SWITCHING for s in tape.slots(Stage.DATA))
        smooth_ends = set() if switching or len(places) > 2 else set(equations.interval)
        smooth_ends -= equations.breakpoints.singular
        self.special = {node for node, place in places.items() if place not in smooth_ends}
        self._constants: dict[Tape, Steps] = {}

    def _is_inexact(self, place: Fraction) -> bool:
        equations = self.equations
        if place in equations.interval:
            end = equations.interval.index(place)
            true = equations.problem.parameters.value(equations.problem.model.end_of(Side(0, end)))
            if isinstance(true, arb) and not true.is_exact():
                if not true.rad() < arb(ENCLOSURE_RADIUS) / 2:
                    raise UnprovedError("an end of the domain is not known to 390 decimals")
                return True
            if any(axis == end for axis, _ in equations.symmetry_axes):
                return False
        tape = equations.switches.tape
        values = equations.evaluator(tape).exactly_at(place)
        near = (as_ball(values[s]) for slot in tape.outputs for s in factors(tape, slot))
        return any(abs(value) < _NEARLY_ZERO and not value.is_zero() for value in near)

    def axis_of(self, box: Box) -> list[int]:
        """The unknowns for which the box starts on the axis of a cylinder or a sphere."""
        return [
            i
            for end, i in self.equations.symmetry_axes
            if box.one_sided and box.origin == end and box.cell == end * (self.cells - 1)
        ]

    def place(self, box: Box) -> str:
        """Where a box is, for a message."""
        start, stop = self.edges[box.cell]
        return f"near x = {float(start + (stop - start) * box.origin):.6g}"

    def restricted(self, function: Piecewise, box: Box) -> list[list[arb_poly]]:
        """By unknown and order: w or z and two derivatives in x, as polynomials on the box."""
        onto, per_x = arb_poly([box.origin, box.step]), 1 / (self.widths[box.cell] * box.step)
        axis, result = self.axis_of(box), []
        for i, polynomials in enumerate(function.polynomials):
            value = polynomials[box.cell](onto)
            if i in axis:
                value[1] = 0  # `Piecewise.of` made it so, but balls cannot tell.
            slope = value.derivative() * per_x
            result.append([value, slope, slope.derivative() * per_x])
        return result

    def state(self, box: Box, w: list[list[arb_poly]], tube: Tube | None = None) -> State:
        """The unknowns at w, or anywhere in a tube round it."""
        state, axis = {}, self.axis_of(box)
        for i, own in enumerate(w):
            radii = tube[i][box.cell] if tube else (ZERO,) * 3
            widening = [arb_poly([arb(0, radius)]) for radius in radii]
            widening[0] += arb(0, self.shift)
            if i in axis:
                # Z' is zero on the axis, so it is at most the distance times |Z''|.
                widening[1] = widening[2].left_shift(1) * (self.widths[box.cell] * box.step)
            for order in range(3):
                state[unknown(i, order)] = Model(own[order] + widening[order], False)
        return state

    def run(self, tape: Tape, models: Models, box: Box, state: State) -> Steps:
        """Every step of a tape on a box."""
        start, stop = self.edges[box.cell]
        origin = start + (stop - start) * box.origin
        x = Model(arb_poly([origin, self.widths[box.cell] * box.step]))
        return self.run_at(tape, models, x, state, origin if box.one_sided else None)

    def run_at(
        self, tape: Tape, models: Models, x: Model, state: State, origin: fmpq | None = None
    ) -> Steps:
        """Every step of a tape. Values near zero at an `origin` are settled in more digits."""
        values = self._constants_of(tape).copy()
        for stage in Stage.AFFINE, Stage.DATA, Stage.STATE:
            for slot in tape.slots(stage):
                step = tape.steps[slot]
                if step.operation == "input":
                    values[slot] = x if step.detail is X else state[step.symbol]
                    continue
                tape.run((slot,), models, cast(list[Model], values))
                value = values[slot]
                if origin is None or stage == Stage.STATE or not isinstance(value, Model):
                    continue
                if value.smooth and not value.pole and value.polynomial[0].contains(0):
                    values[slot] = self._settled(tape, slot, value, origin)
        return values

    def _settled(self, tape: Tape, slot: int, value: Model, origin: fmpq) -> Model:
        place = Fraction(int(origin.p), int(origin.q))
        start = +as_ball(self.equations.evaluator(tape).exactly_at(place)[slot])
        if not start.rad() < value.polynomial[0].rad():
            return value
        return Model(value.polynomial.right_shift(1).left_shift(1) + start, True, value.rule)

    def _constants_of(self, tape: Tape) -> Steps:
        if tape not in self._constants:
            exact = self.equations.evaluator(tape).constants
            values: Steps = [None] * len(exact)
            for slot in tape.slots(Stage.CONSTANT):
                step, value = tape.steps[slot], as_ball(exact[slot])
                if step.operation == "negative":
                    compared = as_ball(exact[step.arguments[0]])
                    if not (compared < 0 or compared >= 0):
                        raise UnprovedError("a comparison of two constants could not be decided")
                values[slot] = constant(+value) if isinstance(value, arb) else bool(value)
            self._constants[tape] = values
        return self._constants[tape]


def outputs(tape: Tape, values: Steps) -> list[Model]:
    """The outputs among the steps."""
    return [cast(Model, values[slot]) for slot in tape.outputs]


def entries(terms: Terms, values: Steps) -> dict[Entry, Model]:
    """The partial derivatives among the steps of `terms.jacobian`."""
    return dict(zip(terms.derivatives, outputs(terms.jacobian, values), strict=True))


def comparisons(tape: Tape) -> list[int]:
    """The steps that compare something that varies with x."""
    return [s for s in tape.slots(Stage.DATA) if tape.steps[s].operation == "negative"]
