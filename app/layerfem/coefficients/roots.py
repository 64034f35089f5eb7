"""The zeros of one step of a tape along an axis: none missed, each to full precision."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import numpy as np
from flint import arb

from layerfem.expressions.arithmetic import Array, to_fraction
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import PLACES, apply_exactly, as_ball
from layerfem.expressions.tape import COORDINATES, Stage, Tape

SAME_PLACE = Fraction(1, 10**400)
"""Places closer than this are one place, computed in two ways."""

_FINEST = SAME_PLACE / 10**100
_PARTS = 16
_LEVELS = 12
_MAX_BOXES = 2**14
_KEEP_ZEROS = ("neg", "abs", "sqrt", "powi", "sinh", "tanh", "atan", "erf")
_WITHOUT_FEATURES = ("add", "sub", "neg", "mul", "select", "both", "either", "opposite")
_MILD_POWER = 8


def factors(tape: Tape, slot: int) -> set[int]:
    """Steps in one coordinate, such that the given step vanishes where one of them does."""
    operation, arguments, _, stage, coordinates = tape.steps[slot]
    if stage == Stage.AFFINE:
        return {slot}
    if not coordinates or operation in ("exp", "cosh"):
        return set()
    if operation == "mul":
        return factors(tape, arguments[0]) | factors(tape, arguments[1])
    if operation in (*_KEEP_ZEROS, "div", "pow"):
        return factors(tape, arguments[0])
    return {slot} if stage == Stage.DATA and len(coordinates) == 1 else set()


def find_zeros(
    evaluator: Evaluator,
    slot: int,
    interval: tuple[Fraction, Fraction],
    known: Sequence[Fraction] = (),
) -> tuple[list[Fraction], bool]:
    """The zeros of a step in the closed interval, and whether all sign changes are among them.

    A zero without a change of sign is found only at a simple fraction or at one of `known`.
    """
    left, right = interval
    if evaluator.tape.steps[slot].stage == Stage.AFFINE:
        return _affine_zero(evaluator, slot, interval), True
    boxes, count, complete = _boxes_with_zeros(evaluator, slot, interval)
    zeros, tape = [], evaluator.tape
    # Two zeros too close for doubles most likely lie either side of the zero of a term x - m.
    lines = set(tape.needed_by([slot])) & set(tape.read_after(Stage.AFFINE))
    centres = [z for line in lines for z in _affine_zero(evaluator, line, interval) if len(boxes)]
    for run in np.split(boxes, np.flatnonzero(np.diff(boxes) > 1) + 1) if len(boxes) else []:
        start, stop = (
            left + (right - left) * Fraction(int(k), count) for k in (run[0], run[-1] + 1)
        )
        points = {start + (stop - start) * Fraction(k, 4) for k in range(5)}
        simple = ((start + stop) / 2).limit_denominator(10**5)
        points.update(p for p in (*known, *centres, simple) if start < p < stop)
        # The sign may change by a jump at a known place.
        beside = (p + side * _FINEST / 2 for p in known if start <= p <= stop for side in (-1, 1))
        points.update(p for p in beside if start < p < stop)
        samples = [(p, _value(evaluator, slot, p)) for p in sorted(points)]
        # Of a stretch on which the step vanishes, only the edge is a place.
        vanishing = [value == 0 for _, value in samples]
        for k, (place, _) in enumerate(samples):
            if vanishing[k] and not all(vanishing[max(k - 1, 0) : k + 2]):
                zeros.append(place)
        values = [value for _, value in samples if value is not None]
        if values and (min(values) > 0 or max(values) < 0):
            # A dip towards zero that neither doubles nor these points get to the bottom of.
            complete &= bool(2 * min(map(abs, values)) > max(map(abs, values)))
        for (a, at_a), (b, at_b) in pairwise(samples):
            if at_a is not None and at_b is not None and at_a * at_b < 0:
                zeros.append(_polish(evaluator, slot, (a, at_a), (b, at_b)))
    return zeros, complete


def feature_places(evaluator: Evaluator, interval: tuple[Fraction, Fraction]) -> list[Fraction]:
    """The zeros of terms like x - m inside nonlinear operations: where features tend to sit."""
    return [
        z for slot in inner_lines(evaluator.tape) for z in _affine_zero(evaluator, slot, interval)
    ]


@lru_cache(maxsize=64)
def inner_lines(tape: Tape) -> list[int]:
    """The terms a x + b that reach a function, a denominator or a high power."""
    inner: list[int] = []
    for slot in tape.needed_by(tape.outputs):
        step = tape.steps[slot]
        if step.operation == "div":
            inner.append(step.arguments[1])
        elif step.operation not in _WITHOUT_FEATURES and (
            step.operation != "powi" or step.exponent > _MILD_POWER
        ):
            inner += step.arguments
    return sorted(set(tape.needed_by(inner)) & set(tape.read_after(Stage.AFFINE)))


def _affine_zero(
    evaluator: Evaluator, slot: int, interval: tuple[Fraction, Fraction]
) -> list[Fraction]:
    at_0, at_1 = (evaluator.exactly_at(Fraction(p), Stage.AFFINE)[slot] for p in (0, 1))
    with PLACES.active():
        zero = apply_exactly(
            "div", [at_0, apply_exactly("sub", [at_0, at_1], None, PLACES)], None, PLACES
        )
    if not abs(zero) < 10**308:
        return []
    zero = zero if isinstance(zero, Fraction) else _simplified(to_fraction(zero))
    return [zero] if interval[0] - SAME_PLACE <= zero <= interval[1] + SAME_PLACE else []


def _boxes_with_zeros(
    evaluator: Evaluator, slot: int, interval: tuple[Fraction, Fraction]
) -> tuple[Array, int, bool]:
    """Which of how many equal boxes may hold a zero, and whether the search came to its end."""
    length = float(interval[1] - interval[0])
    boxes, count = np.zeros(1, dtype=np.int64), 1
    for _ in range(_LEVELS):
        boxes, count = (boxes[:, None] * _PARTS + np.arange(_PARTS)).ravel(), count * _PARTS
        offsets = Interval(
            boxes / count * length * (1 - 1e-15), (boxes + 1) / count * length * (1 + 1e-15)
        )
        along = Coordinate(interval[:1], np.zeros(1, dtype=np.intp), offsets)
        low, high = evaluator.every_step(INTERVALS, dict.fromkeys(COORDINATES, along))[slot]
        undefined = np.isnan(low) & np.isnan(high)
        clear = (low > 0) | (high < 0) | ((low == 0) & (high == 0)) | undefined
        boxes = boxes[~np.broadcast_to(clear, boxes.shape)]
        if not 0 < len(boxes) <= _MAX_BOXES:
            break
    return boxes, count, len(boxes) <= _MAX_BOXES


def _value(evaluator: Evaluator, slot: int, place: Fraction) -> arb | None:
    """The step's value as an exact ball: zero if it is rounding alone, None if it is undefined."""
    with PLACES.active():
        ball = as_ball(evaluator.exactly_at(place)[slot])
        if not ball.is_finite():
            return None
        return (
            arb(0) if ball.contains(0) or abs(ball) < as_ball(SAME_PLACE) / 10**150 else ball.mid()
        )


def _polish(
    evaluator: Evaluator, slot: int, left: tuple[Fraction, arb], right: tuple[Fraction, arb]
) -> Fraction:
    """Narrow a sign change by secant steps, and by bisection whenever they do not pay."""
    (a, at_a), b = left, right[0]
    (previous, at_previous), (last, at_last) = left, right
    stride = 2 * (b - a)
    with PLACES.active():
        while b - a > _FINEST:
            secant = as_ball(last) - at_last * as_ball(last - previous) / (at_last - at_previous)
            point = to_fraction(secant) if secant.is_finite() else a - 1
            if abs(point - last) < SAME_PLACE / 10**150 and a <= point <= b:
                return _simplified(point)
            if not a < point < b or abs(point - last) > stride / 2:
                point = (a + b) / 2
            value = _value(evaluator, slot, point)
            if value is None or value == 0:
                return _simplified(point)
            a, b = (point, b) if value * at_a > 0 else (a, point)
            stride = abs(point - last)
            previous, at_previous, last, at_last = last, at_last, point, value
    return _simplified(a)


def _simplified(place: Fraction) -> Fraction:
    simple = place.limit_denominator(10**40)
    return simple if abs(simple - place) < SAME_PLACE else place
