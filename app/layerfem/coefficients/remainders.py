"""What samples in a box can miss, by enclosures on Bernstein ellipses.

Let f be real on [-1, 1], and analytic with |Im f| <= Y inside the ellipse with these foci and
half-axes of sum rho. Im f on the ellipse is the sine series with the coefficients
a_k (rho^k - rho^-k)/2, where the a_k are f's Chebyshev coefficients. So these are at most
(8/pi) Y/(rho^k - rho^-k), and f is within 3 Y rho^-m/(rho - 1) of a polynomial of degree m. That
distance is the *remainder*. In several coordinates it is taken along each, for all real values of
the others.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.coefficients.cancellation import (
    degrees_of,
    expanded_polynomials,
    series_on,
    with_floor,
)
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.enclosures import SLOPES, Enclosure, Enclosures
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.exponents import Exponents, may_cancel
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import PLACES, as_ball
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Tape
from layergrid import Grid

type Boxes = Mapping[Symbol, Coordinate]
"""For each coordinate, the sides of the boxes: offsets are intervals, and the arrays broadcast."""

type Polynomials = Mapping[Symbol, Array]
"""For each unknown, its Legendre or Chebyshev series: by box, then by degree in each coordinate."""

_ELLIPSES = (2.0, 2.9, 4.2, 7.0, 16.0, 100.0, 1e3)
"""Heuristic: the sizes rho that are tried; the last two only for the degrees of many digits."""

_HUGE = 1e150
"""A constant whose square is near overflow, so that it may bring back what has underflowed."""

_ROUNDED_EXPONENT = 1e12
"""Heuristic: from here on, exponents that cancel are summed in many digits."""


class Remainders(NamedTuple):
    """By output of a tape: its remainder, by axis and box, infinite if unknown; and its range."""

    along: Array
    ranges: list[Interval]


def boxes_of(grids: Mapping[Symbol, Grid], pieces: Mapping[Symbol, Breakpoints]) -> Boxes:
    """The cells of a tensor grid, each measured from the end that is nearer to its anchor."""
    boxes = {}
    for axis, (symbol, grid) in enumerate(grids.items()):
        shape = [-1 if other == axis else 1 for other in range(len(grids))]
        from_right = np.abs(grid.offsets[1:]) < np.abs(grid.offsets[:-1])
        node = (np.arange(grid.cells) + from_right).reshape(shape)
        start, step = grid.offsets[node], (grid.widths * (1 - 2 * from_right)).reshape(shape)
        sides = Interval(start + np.minimum(step, 0), start + np.maximum(step, 0))
        own = pieces.get(symbol)
        piece = (own.probes, own.of_cells(grid).reshape(shape)) if own else ()
        boxes[symbol] = Coordinate(grid.anchors, grid.index[node], sides, *piece)
    return boxes


@lru_cache(maxsize=256)
def degree_of(tape: Tape, of_unknowns: int) -> float:
    """The degree of a tape's outputs, if they are polynomials; else infinity."""
    return max((degrees_of(tape, of_unknowns)[slot] for slot in tape.outputs), default=0)


def remainders(
    evaluator: Evaluator,
    boxes: Boxes,
    degree: int,
    state: Polynomials,
    *,
    tube: Mapping[Symbol, Array] | None = None,
    regular_poles: bool = False,
) -> Remainders:
    """How far a tape's outputs can be from polynomials of a degree, along each side of the boxes.

    Args:
        evaluator: Expressions in the coordinates and the unknowns.
        boxes: The boxes. With probes, no kink or jump in one coordinate may lie inside one.
        degree: The degree m.
        state: The unknowns.
        tube: By box: how far from `state` the unknowns may be.
        regular_poles: Whether to leave out the principal part of a pole at a side of a box. That
            is for a caller who has checked that it vanishes, as in sin(x)/x, or is an axis.
    """
    sides = [along.offsets for along in boxes.values()]
    shape = np.broadcast_shapes(*(np.shape(side[0]) for side in sides))
    sizes, tails = _ellipses(len(boxes), len(shape), degree)
    arithmetic, tape = Enclosures(tails), evaluator.tape
    with DOUBLES.active():
        lines = evaluator.lines(INTERVALS, boxes)
        values = {slot: Enclosure(lines[slot]) for slot in tape.read_after(Stage.CONSTANT)}
        for slot in tape.read_after(Stage.AFFINE):
            (symbol,) = tape.steps[slot].coordinates
            values[slot] = _line(lines[slot], sizes[list(boxes).index(symbol)], regular_poles)
        exponents = _exponents(arithmetic, evaluator, boxes, sizes, values)
        for slot in tape.inputs:
            symbol = tape.steps[slot].symbol
            values[slot] = _polynomial(state[symbol], len(boxes), len(shape), degree)
            if tube:
                play = arithmetic.unresolved(Interval(-tube[symbol], tube[symbol]))
                values[slot] = arithmetic.add(values[slot], play)
        for slot in (*tape.slots(Stage.DATA), *tape.slots(Stage.STATE)):
            if operands := [values[argument] for argument in tape.steps[slot].arguments]:
                values[slot] = _step(arithmetic, evaluator, boxes, slot, operands)
                if exponents:
                    values[slot] = exponents.improved(
                        slot, tape.steps[slot], operands, values[slot]
                    )
            if tape.steps[slot].operation in ("add", "sub"):
                values[slot] = with_floor(tape, slot, values)
            if own := expanded_polynomials(tape).get(slot):
                values[slot] = _tightened(
                    values[slot], series_on(evaluator, boxes, slot, own), degree
                )
        along = np.empty((len(tape.outputs), len(tails), *shape))
        for row, slot in enumerate(tape.outputs):
            along[row] = arithmetic.distance(values[slot])
    best = along[:, 1:].reshape(len(along), len(boxes), -1, *shape).min(axis=2)
    return Remainders(best, [values[slot].range for slot in tape.outputs])


@lru_cache(maxsize=64)
def _ellipses(axes: int, dimensions: int, degree: int) -> tuple[Array, Array]:
    """By axis and row: rho, which is 1 for a real side. By row: the remainder for Y = 1."""
    tried = np.array(_ELLIPSES if degree > 40 else _ELLIPSES[:-2])
    sizes = np.hstack([np.zeros((axes, 1)), np.kron(np.eye(axes), tried - 1)]) + 1
    tails = np.append(0, np.tile(3 * tried**-degree / (tried - 1) + 1e-300, axes))
    return sizes.reshape(axes, -1, *[1] * dimensions), tails.reshape(-1, *[1] * dimensions)


def _exponents(
    arithmetic: Enclosures,
    evaluator: Evaluator,
    boxes: Boxes,
    rho: Array,
    given: dict[int, Enclosure],
) -> Exponents | None:
    """What keeps large factors apart, if the formula has some that may cancel."""
    constants = [s for s in given if evaluator.tape.steps[s].stage == Stage.CONSTANT]
    sizes = {s: given[s].real.high for s in constants if given[s].real.high.dtype != bool}
    if not (may_cancel(evaluator.tape) or any(abs(size) > _HUGE for size in sizes.values())):
        return None
    exponents = Exponents(arithmetic)
    for slot, value in given.items():
        if sizes.get(slot):
            exponents.note_constant(slot, evaluator.constants[slot])
        elif slot not in constants:
            exponents.note_line(slot, value)
            if np.max(value.range.magnitude) > _ROUNDED_EXPONENT:
                (symbol,) = evaluator.tape.steps[slot].coordinates
                along, own = boxes[symbol], rho[list(boxes).index(symbol)]
                starts, slope = evaluator.line(slot, along.anchors)
                with PLACES.active():
                    factor = INTERVALS.number(as_ball(slope or Fraction(1)))
                    balls = np.array([as_ball(start) for start in starts])[along.index]
                rest = _line(INTERVALS.mul(factor, Interval(*along.offsets)), own, False)
                exponents.note_start(slot, balls, rest)
    return exponents


def _line(values: Interval, rho: Array, regular_poles: bool) -> Enclosure:
    """A term a x + b, from its range. The ellipse is nearest to a focus at its vertex."""
    low, high = values
    beyond, imag = values.width * ((rho + 1 / rho) / 4 - 0.5), values.width * ((rho - 1 / rho) / 4)
    line = Enclosure(Interval(low - beyond, high + beyond), imag)
    if not regular_poles:
        return line
    return line._replace(floor=lambda: beyond * ((low == 0) | (high == 0)))


def _polynomial(series: Array, axes: int, dimensions: int, degree: int) -> Enclosure:
    """On the ellipse, |Re P_k| <= cosh(k log rho) and |Im P_k| <= sinh(k log rho), as for T_k."""
    cosh, sinh = _growth(series.shape[-axes:], dimensions, degree)
    if series.size == 1:
        return Enclosure(Interval.point(series.item()))
    flat = series.reshape(*series.shape[:-axes], -1)
    radius, imag = (np.moveaxis(np.abs(flat) @ part, -1, 0) for part in (cosh, sinh))
    return Enclosure(Interval.around(flat[..., 0], radius), imag)


def _tightened(value: Enclosure, series: Interval, degree: int) -> Enclosure:
    """The common part of a polynomial's enclosure and of that from its series."""
    dimensions = value.imag.ndim - 1
    axes = series.low.ndim - dimensions
    other = _polynomial(series.magnitude, axes, dimensions, degree)
    constant = other.real.middle[0]
    lowest, highest = (
        end.reshape(*end.shape[:dimensions], -1)[..., 0] for end in (series.low, series.high)
    )
    low, high = (
        other.real.low - constant + lowest,
        other.real.high - constant + highest,
    )
    real = Interval(np.fmax(value.real.low, low), np.fmin(value.real.high, high))
    exact = value.noise == 0  # Else its analytic part is another function.
    real = Interval(*np.where(exact, real, value.real))
    return value._replace(
        real=real, imag=np.where(exact, np.fmin(value.imag, other.imag), value.imag)
    )


@lru_cache(maxsize=64)
def _growth(counts: tuple[int, ...], dimensions: int, degree: int) -> tuple[Array, Array]:
    """By term of a series and row: bounds of its real part, less the constant, and imaginary."""
    sizes = _ellipses(len(counts), dimensions, degree)[0].reshape(len(counts), -1)
    exponents = np.indices(counts).reshape(len(counts), -1).T @ np.log(sizes)
    cosh = np.cosh(exponents)
    cosh[0] = 0
    return cosh + 8 * DOUBLES.epsilon, np.sinh(exponents)


def _step(
    arithmetic: Enclosures,
    evaluator: Evaluator,
    boxes: Boxes,
    slot: int,
    operands: list[Enclosure],
) -> Enclosure:
    """One step of a tape. A condition is held as a range of truth values."""
    step = evaluator.tape.steps[slot]
    operation = step.operation
    if operation in ("add", "sub", "neg", "mul", "div", "sqrt", "pow"):
        result: Enclosure = getattr(arithmetic, operation)(*operands)
        return result
    if operation in SLOPES:
        return arithmetic.function(operation, *operands)
    if step.function:
        if step.jumps and step.stage == Stage.DATA and len(step.coordinates) == 1:
            along = boxes[next(iter(step.coordinates))]
            if along.probes:
                slopes = evaluator.at_probes(slot, DOUBLES, along)
                return arithmetic.unresolved(Interval(slopes, slopes))
        return arithmetic.apply(step.function, *operands)
    if operation == "powi":
        return arithmetic.powi(operands[0], step.exponent)
    if operation == "select":
        return arithmetic.select(operands[0].real, *operands[1:])
    if operation in ("abs", "min", "max", "negative"):
        below = _below(evaluator, boxes, slot)
        if operation == "negative":
            return Enclosure(below or INTERVALS.negative(operands[0].range))
        a, b = operands if operands[1:] else (operands[0], arithmetic.neg(operands[0]))
        if below:
            return arithmetic.select(below, *((a, b) if operation == "min" else (b, a)))
        if operation == "min":
            return arithmetic.neg(arithmetic.max(arithmetic.neg(a), arithmetic.neg(b)))
        return arithmetic.max(a, b)
    logical = operation in ("both", "either", "opposite")
    ranges = [Interval.point(0.0)] * (slot + 1)
    for argument, operand in zip(step.arguments, operands, strict=True):
        ranges[argument] = operand.real if logical else operand.range
    evaluator.tape.run([slot], INTERVALS, ranges)
    return Enclosure(ranges[slot]) if logical else arithmetic.unresolved(ranges[slot])


def _below(evaluator: Evaluator, boxes: Boxes, slot: int) -> Interval | None:
    """Where a switch's first operand is below the second, or zero, if the breakpoints tell."""
    step = evaluator.tape.steps[slot]
    if step.stage != Stage.DATA or len(step.coordinates) != 1:
        return None
    along = boxes[next(iter(step.coordinates))]
    if not along.probes:
        return None
    truth = []
    for probe in along.probes:
        with PLACES.active():
            first, *second = (as_ball(evaluator.exactly_at(probe)[a]) for a in step.arguments)
            truth.append(bool((first - sum(second)).mid() < 0))
    chosen = np.array(truth)[along.subinterval]
    return Interval(chosen, chosen)
