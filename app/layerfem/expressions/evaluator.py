"""A tape with its parameters set, evaluated at anchored points in any arithmetic."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import cast

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, scalar, to_floats
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.operations import ArrayOperations
from layerfem.expressions.parameters import PLACES, UNSET, Exact, Parameters, apply_exactly, as_ball
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import COORDINATES, Stage, Tape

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
    index: Array | int
    offsets: Array | Interval
    probes: tuple[Fraction, ...] | None = None
    subinterval: Array | int | None = None


type Where = Sequence[Coordinate] | Mapping[Symbol, Coordinate]
"""Points, by coordinate: `{X: x, T: t}`. A sequence stands for x, or for x and y."""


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
        self._rounded: dict[object, object] = {}
        self._exact: dict[tuple[Fraction, Stage], list[Exact]] = {}

    def __call__[V](
        self,
        arithmetic: ArrayOperations[V],
        where: Where,
        state: Mapping[Symbol, V] | None = None,
        *,
        careful: bool = False,
    ) -> list[V]:
        """The outputs at some points, with the unknowns at `state`."""
        return self.finish(arithmetic, self.data(arithmetic, where, careful=careful), state)

    def data[V](
        self, arithmetic: ArrayOperations[V], where: Where, *, careful: bool = False
    ) -> list[V]:
        """The part of the work that does not depend on the unknowns, for `finish`.

        In doubles and intervals, values that overflow on the way are recomputed in balls; with
        `careful`, so are doubles that lose more than three digits to cancellation. Intervals here
        stand for rounded points; enclose the data over wide ones with `every_step`.
        """
        if not (self._affine or self.tape.slots(Stage.DATA)):
            return self._rounded_constants(arithmetic)
        values = self.every_step(arithmetic, where)
        if arithmetic.digits is None and self._numeric:
            self._repair(values, _by_symbol(where), careful)
        for slot in self._intermediate:
            values[slot] = UNSET
        return values

    def finish[V](
        self, arithmetic: ArrayOperations[V], data: list[V], state: Mapping[Symbol, V] | None = None
    ) -> list[V]:
        """The outputs, from the result of `data` and the values of the unknowns."""
        values = self.with_state(arithmetic, data, state or {})
        return [values[slot] for slot in self.tape.outputs]

    def with_state[V](
        self, arithmetic: ArrayOperations[V], data: list[V], state: Mapping[Symbol, V]
    ) -> list[V]:
        """`data` with the steps that depend on the unknowns filled in."""
        values = data.copy()
        for slot in self.tape.inputs:
            values[slot] = state[self.tape.steps[slot].symbol]
        if len(steps := self.tape.slots(Stage.STATE)) > len(self.tape.inputs):
            with arithmetic.active():
                self.tape.run(steps, arithmetic, values)
        return values

    def every_step[V](self, arithmetic: ArrayOperations[V], where: Where) -> list[V]:
        """The value of each step that does not depend on the unknowns."""
        steps, points = self.tape.steps, _by_symbol(where)
        with arithmetic.active():
            values = self._rounded_constants(arithmetic).copy()
            for slot in self._affine:
                (symbol,) = steps[slot].coordinates
                values[slot] = self._affine_value(slot, arithmetic, points[symbol])
            for slot in self.tape.slots(Stage.DATA):
                if steps[slot].operation == "negative" and len(steps[slot].coordinates) == 1:
                    (symbol,) = steps[slot].coordinates
                    if probes := points[symbol].probes:
                        table = np.array([bool(self.exactly_at(p)[slot]) for p in probes])
                        values[slot] = _condition(arithmetic, table[points[symbol].subinterval])
                        continue
                self.tape.run((slot,), arithmetic, values)
        return values

    def exactly_at(self, place: Fraction, stage: Stage = Stage.DATA) -> list[Exact]:
        """The steps up to `stage` with every coordinate at `place`, as fractions or balls."""
        if (known := self._exact.get((place, stage))) is not None:
            return known
        if len(self._exact) > 4096:
            self._exact.clear()
        before = self.constants if stage == Stage.AFFINE else self.exactly_at(place, Stage.AFFINE)
        values = before.copy()
        with PLACES.active():
            for slot in self.tape.slots(stage):
                operation, arguments, detail, _, _ = self.tape.steps[slot]
                operands = [values[argument] for argument in arguments]
                values[slot] = (
                    apply_exactly(operation, operands, detail, PLACES) if operands else place
                )
        self._exact[place, stage] = values
        return values

    def _rounded_constants[V](self, arithmetic: ArrayOperations[V]) -> list[V]:
        if arithmetic not in self._rounded:
            values: list[object] = [UNSET] * len(self.constants)
            for slot in self.tape.read_after(Stage.CONSTANT):
                key = self.tape.fingerprints[slot], arithmetic
                if key not in self._memo:
                    exact = self.constants[slot]
                    if self.tape.steps[slot].operation in _CONDITIONS:
                        self._memo[key] = _condition(arithmetic, np.array(bool(exact))[()])
                    else:
                        self._memo[key] = _round(arithmetic, exact)
                values[slot] = self._memo[key]
            self._rounded[arithmetic] = values
        return cast(list[V], self._rounded[arithmetic])

    def _line(
        self, slot: int, anchors: tuple[Fraction, ...]
    ) -> tuple[Sequence[Exact], Exact | None]:
        """An affine step's exact values at the anchors, and its slope; None stands for 1."""
        if not self.tape.steps[slot].arguments:
            return anchors, None
        at = [self.exactly_at(place, Stage.AFFINE)[slot] for place in (*_UNIT, *anchors)]
        with PLACES.active():
            slope = apply_exactly("sub", [at[1], at[0]], None, PLACES)
        return at[2:], None if slope == 1 else slope

    def _affine_value[V](self, slot: int, arithmetic: ArrayOperations[V], along: Coordinate) -> V:
        key = self.tape.fingerprints[slot], arithmetic, "line"
        known = self._memo.get(key, (None, None, None))
        anchors, starts, slope = cast(tuple[object, Array, V | None], known)
        if anchors is not along.anchors and anchors != along.anchors:
            exact, rise = self._line(slot, along.anchors)
            starts = np.array([_round(arithmetic, value) for value in exact])
            slope = None if rise is None else _round(arithmetic, rise)
            self._memo[key] = along.anchors, starts, slope
        offsets = cast(V, along.offsets)
        change = offsets if slope is None else arithmetic.mul(slope, offsets)
        if isinstance(change, Interval):
            return arithmetic.add(cast(V, Interval(*starts.T[:, along.index])), change)
        return arithmetic.add(starts[along.index], change)

    def _repair[V](
        self, values: list[V], points: Mapping[Symbol, Coordinate], careful: bool
    ) -> None:
        found = {slot: cast(Array | Interval, values[slot]) for slot in self._numeric}
        spoilt = np.array(False)
        with DOUBLES.active():
            ends = [end for value in found.values() for end in _ends(value)]
            if not careful and math.isfinite(sum(end.sum() for end in ends)):
                return
            for end in ends:
                spoilt = spoilt | ~np.isfinite(end)
            if careful and len(ends) == len(found):
                boxes = {
                    symbol: replace(along, offsets=rounding_of(cast(Array, along.offsets)))
                    for symbol, along in points.items()
                }
                enclosures = self.every_step(INTERVALS, boxes)
                for slot, end in zip(found, ends, strict=True):
                    size = np.max(np.abs(end), where=np.isfinite(end), initial=0)
                    spoilt = spoilt | ~(enclosures[slot].width <= _REPAIR_ABOVE * size)
            if not spoilt.any():
                return
            offsets = (_ends(along.offsets)[0] for along in points.values())
            spoilt = np.broadcast_arrays(spoilt, *offsets)[0]
            precise = self.every_step(_REPAIR, {s: _in_balls(c, spoilt) for s, c in points.items()})
            for slot, value in found.items():
                values[slot] = cast(V, _patched(value, spoilt, precise[slot]))


def _by_symbol(where: Where) -> Mapping[Symbol, Coordinate]:
    return where if isinstance(where, Mapping) else dict(zip(COORDINATES, where, strict=False))


def _ends(value: Array | Interval) -> tuple[Array, ...]:
    return value if isinstance(value, Interval) else (value,)


def _patched(value: Array | Interval, chosen: Array, balls: Array) -> Array | Interval:
    """Doubles or intervals, with the chosen entries taken from balls."""
    ends = [np.array(np.broadcast_to(end, chosen.shape)) for end in _ends(value)]
    if isinstance(value, Interval):
        ends[0][chosen], ends[1][chosen] = INTERVALS.enclose(balls)
        return Interval(*ends)
    ends[0][chosen] = to_floats(balls)
    return ends[0]


def rounding_of(offsets: Array) -> Interval:
    """Intervals that hold the points of which `offsets` are the computed doubles."""
    return Interval.around(offsets, 2 * DOUBLES.epsilon * np.abs(offsets))


def _in_balls(coordinate: Coordinate, chosen: Array) -> Coordinate:
    def pick(array: Array | int) -> Array:
        return np.broadcast_to(array, chosen.shape)[chosen]

    # The middle of an interval: its rounding, times a slope that overflows, would say nothing.
    given = coordinate.offsets
    offsets = _REPAIR.array(pick(given.middle if isinstance(given, Interval) else given))
    return replace(
        coordinate,
        index=pick(coordinate.index),
        offsets=offsets,
        subinterval=None if coordinate.subinterval is None else pick(coordinate.subinterval),
    )


def _condition[V](arithmetic: ArrayOperations[V], truth: Array) -> V:
    return cast(V, Interval(truth, truth) if arithmetic is INTERVALS else truth)


def _round[V](arithmetic: ArrayOperations[V], value: Exact) -> V:
    if type(value) is Fraction and arithmetic in (DOUBLES, INTERVALS) and _is_moderate(value):
        nearest = value.numerator / value.denominator
        if arithmetic is DOUBLES:
            return cast(V, scalar(nearest))
        exact = nearest.as_integer_ratio() == (value.numerator, value.denominator)
        return cast(V, Interval.around(scalar(nearest), 0 if exact else abs(nearest) * 2**-52))
    with PLACES.active():
        ball = as_ball(value)
    with arithmetic.active():
        return arithmetic.number(ball)


def _is_moderate(value: Fraction) -> bool:
    return abs(value.numerator.bit_length() - value.denominator.bit_length()) < 1000
