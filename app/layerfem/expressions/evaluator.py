"""A tape with its parameters set, evaluated at anchored points in any arithmetic."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb

from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, to_floats
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import PLACES, Parameters, apply_exactly, as_ball
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Tape

_CONDITIONS = ("negative", "both", "either", "opposite")
_REPAIR = Balls(160)
_UNIT = Fraction(0), Fraction(1)
_REPAIR_ABOVE = 2e-13


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The values of one coordinate at an array of points: `anchors[index] + offsets`.

    Attributes:
        anchors: Exact places.
        index: The anchor of each point.
        offsets: Its distance from the anchor, in the arithmetic of the evaluation.
        probes: One inner point of each smooth piece of the data. If given, comparisons in this
            coordinate are decided there, which gives one-sided limits at jumps.
        subinterval: The piece of each point.
    """

    anchors: tuple[Fraction, ...]
    index: Array
    offsets: Any
    probes: tuple[Fraction, ...] | None = None
    subinterval: Array = None


class Evaluator:
    """Evaluates a tape in `DOUBLES`, in `Balls` or in `INTERVALS`.

    Constants, and terms a*x + b at each anchor, are computed in many digits and rounded once. So
    (x - 1)/eps is accurate in doubles however small eps is. Results broadcast against the
    coordinates: one that is constant comes back as a single number.
    """

    def __init__(self, tape: Tape, parameters: Parameters) -> None:
        self.tape = tape
        self.constants = parameters.constants(tape, PLACES)
        self._affine = tape.read_after(Stage.AFFINE)
        handed_on = tape.read_after(Stage.DATA)
        self._numeric = [s for s in handed_on if tape.steps[s].operation not in _CONDITIONS]
        self._intermediate = set(tape.slots(Stage.DATA)) - set(handed_on)
        self._memo = parameters.memo
        self._rounded: dict[Any, Any] = {}
        self._exact: dict[tuple[Fraction, Stage], list[Any]] = {}

    def __call__(
        self,
        arithmetic: Any,
        coordinates: Sequence[Coordinate],
        state: Mapping[Symbol, Any] | None = None,
        *,
        careful: bool = False,
    ) -> list[Any]:
        """The outputs at the points `coordinates` (x, or x and y) with the unknowns at `state`."""
        return self.finish(arithmetic, self.data(arithmetic, coordinates, careful=careful), state)

    def data(
        self, arithmetic: Any, coordinates: Sequence[Coordinate], *, careful: bool = False
    ) -> list[Any]:
        """The part of the work that does not depend on the unknowns, for `finish`.

        In doubles and intervals, values that overflow on the way are recomputed in balls; with
        `careful`, so are doubles that lose more than three digits to cancellation. Intervals here
        stand for rounded points; enclose the data over wide ones with `every_step`.
        """
        if not (self._affine or self.tape.slots(Stage.DATA)):
            return self._rounded_constants(arithmetic)
        values = self.every_step(arithmetic, coordinates)
        if arithmetic.digits is None and self._numeric:
            self._repair(arithmetic, values, coordinates, careful)
        for slot in self._intermediate:
            values[slot] = None
        return values

    def finish(
        self, arithmetic: Any, data: list[Any], state: Mapping[Symbol, Any] | None = None
    ) -> list[Any]:
        """The outputs, from the result of `data` and the values of the unknowns."""
        values = self.with_state(arithmetic, data, state or {})
        return [values[slot] for slot in self.tape.outputs]

    def with_state(
        self, arithmetic: Any, data: list[Any], state: Mapping[Symbol, Any]
    ) -> list[Any]:
        """`data` with the steps that depend on the unknowns filled in."""
        values = data.copy()
        for slot in self.tape.inputs:
            values[slot] = state[self.tape.steps[slot].detail]
        if len(steps := self.tape.slots(Stage.STATE)) > len(self.tape.inputs):
            with arithmetic.active():
                self.tape.run(steps, arithmetic, values)
        return values

    def every_step(self, arithmetic: Any, coordinates: Sequence[Coordinate]) -> list[Any]:
        """The value of each step that does not depend on the unknowns."""
        steps = self.tape.steps
        with arithmetic.active():
            values = self._rounded_constants(arithmetic).copy()
            for slot in self._affine:
                values[slot] = self._affine_value(slot, arithmetic, coordinates)
            for slot in self.tape.slots(Stage.DATA):
                axes = steps[slot].axes
                along = coordinates[axes - 1] if axes != 3 else None
                if steps[slot].operation == "negative" and along and along.probes:
                    table = [bool(self.exactly_at(p, Stage.DATA)[slot]) for p in along.probes]
                    values[slot] = _condition(arithmetic, np.array(table)[along.subinterval])
                else:
                    self.tape.run((slot,), arithmetic, values)
        return values

    def exactly_at(self, place: Fraction, stage: Stage = Stage.DATA) -> list[Any]:
        """The steps up to `stage` with every coordinate at `place`, as fractions or balls."""
        if (place, stage) not in self._exact:
            if len(self._exact) > 4096:
                self._exact.clear()
            before = (
                self.constants if stage == Stage.AFFINE else self.exactly_at(place, Stage.AFFINE)
            )
            values = before.copy()
            with PLACES.active():
                for slot in self.tape.slots(stage):
                    operation, arguments, detail, _, _ = self.tape.steps[slot]
                    operands = [values[argument] for argument in arguments]
                    values[slot] = (
                        apply_exactly(operation, operands, detail, PLACES) if operands else place
                    )
            self._exact[place, stage] = values
        return self._exact[place, stage]

    def _rounded_constants(self, arithmetic: Any) -> list[Any]:
        if arithmetic not in self._rounded:
            values: list[Any] = [None] * len(self.constants)
            for slot in self.tape.read_after(Stage.CONSTANT):
                key = self.tape.fingerprints[slot], arithmetic
                if key not in self._memo:
                    exact = self.constants[slot]
                    if self.tape.steps[slot].operation in _CONDITIONS:
                        self._memo[key] = _condition(arithmetic, np.bool_(exact))
                    else:
                        self._memo[key] = _round(arithmetic, exact)
                values[slot] = self._memo[key]
            self._rounded[arithmetic] = values
        return self._rounded[arithmetic]

    def _line(self, slot: int, anchors: tuple[Fraction, ...]) -> tuple[Sequence[Any], Any]:
        """An affine step's exact values at the anchors, and its slope; None stands for 1."""
        if not self.tape.steps[slot].arguments:
            return anchors, None
        at = [self.exactly_at(place, Stage.AFFINE)[slot] for place in (*_UNIT, *anchors)]
        with PLACES.active():
            slope = apply_exactly("sub", [at[1], at[0]], None, PLACES)
        return at[2:], None if slope == 1 else slope

    def _affine_value(self, slot: int, arithmetic: Any, coordinates: Sequence[Coordinate]) -> Any:
        along = coordinates[self.tape.steps[slot].axes - 1]
        key = self.tape.fingerprints[slot], arithmetic, "line"
        anchors, starts, slope = self._memo.get(key, (None, None, None))
        if anchors is not along.anchors and anchors != along.anchors:
            exact, slope = self._line(slot, along.anchors)
            starts = np.array([_round(arithmetic, value) for value in exact])
            slope = None if slope is None else _round(arithmetic, slope)
            self._memo[key] = along.anchors, starts, slope
        change = along.offsets if slope is None else arithmetic.mul(slope, along.offsets)
        if arithmetic is INTERVALS:
            return arithmetic.add(Interval(*(end[along.index] for end in starts.T)), change)
        return starts[along.index] + change

    def _repair(
        self, arithmetic: Any, values: list[Any], coordinates: Sequence[Coordinate], careful: bool
    ) -> None:
        spoilt: Array = np.False_
        with DOUBLES.active():
            ends = [values[slot] for slot in self._numeric]
            ends = ends if arithmetic is DOUBLES else [end for both in ends for end in both]
            if not careful and math.isfinite(sum(end.sum() for end in ends)):
                return
            for slot in self._numeric:
                value = values[slot]
                spoilt = spoilt | ~np.isfinite(value if arithmetic is DOUBLES else value.width)
            if careful and arithmetic is DOUBLES:
                boxes = [replace(c, offsets=rounding_of(c.offsets)) for c in coordinates]
                enclosures = self.every_step(INTERVALS, boxes)
                for slot in self._numeric:
                    size = np.max(np.abs(values[slot]), where=np.isfinite(values[slot]), initial=0)
                    spoilt = spoilt | ~(enclosures[slot].width <= _REPAIR_ABOVE * size)
            if not spoilt.any():
                return
            offsets = (c.offsets if arithmetic is DOUBLES else c.offsets.low for c in coordinates)
            spoilt = np.broadcast_arrays(spoilt, *offsets)[0]
            precise = self.every_step(_REPAIR, [_in_balls(c, spoilt) for c in coordinates])
            for slot in self._numeric:
                if arithmetic is DOUBLES:
                    values[slot] = _patched(values[slot], spoilt, to_floats(precise[slot]))
                else:
                    pairs = zip(values[slot], INTERVALS.enclose(precise[slot]), strict=True)
                    values[slot] = Interval(*(_patched(old, spoilt, new) for old, new in pairs))


def _patched(values: Array, chosen: Array, replacements: Array) -> Array:
    patched = np.array(np.broadcast_to(values, chosen.shape))
    patched[chosen] = replacements
    return patched


def rounding_of(offsets: Array) -> Interval:
    """Intervals that hold the points of which `offsets` are the computed doubles."""
    return Interval.around(offsets, 2 * DOUBLES.epsilon * np.abs(offsets))


def _in_balls(coordinate: Coordinate, chosen: Array) -> Coordinate:
    def pick(array: Array) -> Array:
        return None if array is None else np.broadcast_to(array, chosen.shape)[chosen]

    # The middle of an interval: its rounding, times a slope that overflows, would say nothing.
    given = coordinate.offsets
    offsets = _REPAIR.array(pick(given.middle if isinstance(given, Interval) else given))
    return replace(
        coordinate,
        index=pick(coordinate.index),
        offsets=offsets,
        subinterval=pick(coordinate.subinterval),
    )


def _condition(arithmetic: Any, truth: Array) -> Any:
    return Interval(truth, truth) if arithmetic is INTERVALS else truth


def _round(arithmetic: Any, value: Fraction | arb) -> Any:
    if type(value) is Fraction and arithmetic.digits is None and _is_moderate(value):
        nearest = np.float64(value.numerator / value.denominator)
        if arithmetic is DOUBLES:
            return nearest
        exact = nearest.as_integer_ratio() == (value.numerator, value.denominator)
        return Interval.around(nearest, 0.0 if exact else abs(nearest) * DOUBLES.epsilon)
    with PLACES.active():
        ball = as_ball(value)
    with arithmetic.active():
        return arithmetic.number(ball)


def _is_moderate(value: Fraction) -> bool:
    return abs(value.numerator.bit_length() - value.denominator.bit_length()) < 1000
