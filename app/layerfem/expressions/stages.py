"""A tape with its parameters set, run stage by stage at anchored points in any arithmetic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import numpy as np
from flint import arb

from layerfem.expressions.arithmetic import DOUBLES, Array, scalar
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.operations import ArrayOperations
from layerfem.expressions.parameters import PLACES, UNSET, Exact, Parameters, apply_exactly, as_ball
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import COORDINATES, Stage, Tape
from layerfem.expressions.underflow import Watch, is_in_range, shadow_of

CONDITIONS = ("negative", "both", "either", "opposite")
_UNIT = Fraction(0), Fraction(1)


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


type Points = Mapping[Symbol, Coordinate]
type Where = Sequence[Coordinate] | Points
"""Points, by coordinate: `{X: x, T: t}`. A sequence stands for x, or for x and y."""


def by_symbol(where: Where) -> Points:
    """The points, by coordinate."""
    return where if isinstance(where, Mapping) else dict(zip(COORDINATES, where, strict=False))


class StagedTape:
    """Runs the steps of a tape as they stand.

    Constants, and terms a*x + b at each anchor, are computed in many digits and rounded once. So
    (x - 1)/eps is accurate in doubles however small eps is. Results broadcast against the
    coordinates: one that is constant comes back as a single number.
    """

    def __init__(self, tape: Tape, parameters: Parameters) -> None:
        self.tape = tape
        self.constants = parameters.constants(tape, PLACES)
        self._affine = tape.read_after(Stage.AFFINE)
        self._switches = [
            (slot, symbol)
            for slot in tape.slots(Stage.DATA)
            if (step := tape.steps[slot]).jumps and len(step.coordinates) == 1
            for symbol in step.coordinates
        ]
        self._lost_constants = [
            slot for slot in tape.read_after(Stage.CONSTANT) if _is_lost(self.constants[slot])
        ]
        self._memo = parameters.memo
        self._rounded: dict[object, object] = {}
        self._exact: dict[tuple[Fraction, Stage], list[Exact]] = {}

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

    def lines[V](self, arithmetic: ArrayOperations[V], points: Points) -> list[V]:
        """The constants and the terms a*x + b that later steps read."""
        values = self._rounded_constants(arithmetic).copy()
        for slot in self._affine:
            values[slot] = self._affine_value(slot, arithmetic, points)[0]
        return values

    def every_step[V](self, arithmetic: ArrayOperations[V], where: Where) -> list[V]:
        """The value of each step that does not depend on the unknowns."""
        points = by_symbol(where)
        if not (self._affine or self.tape.slots(Stage.DATA)):
            return self.lines(arithmetic, points)
        with arithmetic.active():
            values = self.lines(arithmetic, points)
            self.tape.run(self._decide(arithmetic, points, values), arithmetic, values)
        return values

    def _decide[V](
        self, arithmetic: ArrayOperations[V], points: Points, values: list[V]
    ) -> list[int]:
        """Fill in the jumping steps that probes decide, and list the other steps of the data."""
        decided = set()
        for slot, symbol in self._switches:
            if points[symbol].probes:
                values[slot] = self.at_probes(slot, arithmetic, points[symbol])
                decided.add(slot)
        slots = self.tape.slots(Stage.DATA)
        return [slot for slot in slots if slot not in decided] if decided else slots

    def at_probes[V](self, slot: int, arithmetic: ArrayOperations[V], along: Coordinate) -> V:
        """A step that is constant on each piece of the data, from its value at the probes."""
        key = self.tape.fingerprints[slot], arithmetic, "probes"
        probes, table = cast(tuple[object, Array], self._memo.get(key, (None, None)))
        is_condition = self.tape.steps[slot].operation == "negative"
        if probes is not along.probes and probes != along.probes:
            exact = [self.exactly_at(probe)[slot] for probe in along.probes or ()]
            table = np.array([bool(v) if is_condition else _round(arithmetic, v) for v in exact])
            self._memo[key] = along.probes, table
        if is_condition:
            return _condition(arithmetic, table[along.subinterval])
        picked = table.T[..., along.subinterval]
        return cast(V, Interval(*picked) if arithmetic is INTERVALS else picked[()])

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
                    if self.tape.steps[slot].operation in CONDITIONS:
                        self._memo[key] = _condition(arithmetic, np.array(bool(exact))[()])
                    else:
                        self._memo[key] = _round(arithmetic, exact)
                values[slot] = self._memo[key]
            self._rounded[arithmetic] = values
        return cast(list[V], self._rounded[arithmetic])

    def line(
        self, slot: int, anchors: tuple[Fraction, ...]
    ) -> tuple[Sequence[Exact], Exact | None]:
        """An affine step's exact values at the anchors, and its slope; None stands for 1."""
        if not self.tape.steps[slot].arguments:
            return anchors, None
        at = [self.exactly_at(place, Stage.AFFINE)[slot] for place in (*_UNIT, *anchors)]
        with PLACES.active():
            slope = apply_exactly("sub", [at[1], at[0]], None, PLACES)
        return at[2:], None if slope == 1 else slope

    def _affine_value[V](
        self, slot: int, arithmetic: ArrayOperations[V], points: Points
    ) -> tuple[V, bool]:
        """The step's values, and whether its slope or a value at an anchor is out of range."""
        (symbol,) = self.tape.steps[slot].coordinates
        along, key = points[symbol], (self.tape.fingerprints[slot], arithmetic, "line")
        known = self._memo.get(key, (None, None, None, None))
        anchors, starts, slope, lost = cast(tuple[object, Array, V | None, bool], known)
        if anchors is not along.anchors and anchors != along.anchors:
            exact, rise = self.line(slot, along.anchors)
            starts = np.array([_round(arithmetic, value) for value in exact])
            slope = None if rise is None else _round(arithmetic, rise)
            lost = arithmetic is DOUBLES and any(map(_is_lost, (*exact, rise or 1)))
            self._memo[key] = along.anchors, starts, slope, lost
        offsets = cast(V, along.offsets)
        change = offsets if slope is None else arithmetic.mul(slope, offsets)
        if isinstance(change, Interval):
            return arithmetic.add(cast(V, Interval(*starts.T[:, along.index])), change), lost
        return arithmetic.add(starts[along.index], change), lost

    def watched_steps(self, points: Points) -> Watch:
        """`every_step` in doubles, with the shadows of steps that underflow or overflow."""
        values = self._rounded_constants(DOUBLES).copy()
        watch = Watch(values, {s: shadow_of(values[s], s) for s in self._lost_constants})
        if self._affine or self.tape.slots(Stage.DATA):
            with watch.active():
                for slot in self._affine:
                    values[slot], lost = self._affine_value(slot, DOUBLES, points)
                    watch.note(slot, suspect=lost)
                watch.run(self.tape, self._decide(DOUBLES, points, values))
        return watch


def rounded_with_ends(value: Exact) -> tuple[float, float, float, bool]:
    """The nearest double, the ends of an interval that holds the value, and whether it is lost."""
    if type(value) is Fraction and _is_moderate(value):
        nearest, radius = _nearest(value)
        return nearest, nearest - radius, nearest + radius, False
    is_sharp = not isinstance(value, Fraction) and value.rel_accuracy_bits() > 60
    if is_sharp and 1e-290 < abs(nearest := float(value)) < 1e290:
        radius = 0.0 if value == nearest else abs(nearest) * 2**-52
        return nearest, nearest - radius, nearest + radius, False
    low, high = _round(INTERVALS, value)
    return float(_round(DOUBLES, value)), float(low), float(high), _is_lost(value)


def _nearest(value: Fraction) -> tuple[float, float]:
    """The nearest double to a moderate fraction, and a bound of the difference."""
    numerator, denominator = ratio = value.as_integer_ratio()
    nearest = numerator / denominator
    return nearest, 0.0 if nearest.as_integer_ratio() == ratio else abs(nearest) * 2**-52


def _is_lost(value: Exact) -> bool:
    """Whether a number is out of the range of doubles, or nearly."""
    if type(value) is Fraction:
        return not _is_moderate(value)
    return isinstance(value, arb) and not (value.contains(0) or is_in_range(float(value)))


def _condition[V](arithmetic: ArrayOperations[V], truth: Array) -> V:
    return cast(V, Interval(truth, truth) if arithmetic is INTERVALS else truth)


def _round[V](arithmetic: ArrayOperations[V], value: Exact) -> V:
    if type(value) is Fraction and arithmetic in (DOUBLES, INTERVALS) and _is_moderate(value):
        nearest, radius = _nearest(value)
        middle = scalar(nearest)
        return cast(V, middle if arithmetic is DOUBLES else Interval.around(middle, radius))
    with PLACES.active():
        ball = as_ball(value)
    with arithmetic.active():
        return arithmetic.number(ball)


def _is_moderate(value: Fraction) -> bool:
    return abs(value.numerator.bit_length() - value.denominator.bit_length()) < 1000
