"""A tape's values at points, recomputed in balls where doubles do not suffice."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from flint import arb

from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, elementwise
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.operations import ArrayOperations
from layerfem.expressions.parameters import UNSET, Parameters
from layerfem.expressions.stages import CONDITIONS, Coordinate, Points, StagedTape, Where, by_symbol
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Tape
from layerfem.expressions.underflow import Watch

type Rounded = Array | Interval

_REPAIR, _QUICK_REPAIR = Balls(160), Balls(20)
_REPAIR_ABOVE = 2e-13  # A heuristic: three digits lost.


class Data[V](NamedTuple):
    """The steps that do not depend on the unknowns. `doubles` is None if nothing needs watching."""

    values: list[V]
    points: Points
    doubles: Watch | None


class Evaluator(StagedTape):
    """Evaluates a tape in `DOUBLES`, in `Balls` or in `INTERVALS`.

    In doubles and intervals, points at which underflow or overflow spoils a result are recomputed
    in balls. Intervals of coordinates here stand for rounded points; enclose the data over wide
    ones with `every_step` and `with_state`.
    """

    def __init__(self, tape: Tape, parameters: Parameters) -> None:
        super().__init__(tape, parameters)
        read = tape.read_after(Stage.DATA)
        self._numeric = [s for s in read if tape.steps[s].operation not in CONDITIONS]
        self._handed_on = [*(slot for slot in self._affine if slot in tape.outputs), *read]
        self._intermediate = set(tape.slots(Stage.DATA)) - set(read)
        self._late_outputs = [s for s in tape.outputs if tape.steps[s].stage == Stage.STATE]
        self._symbols = {slot: tape.steps[slot].symbol for slot in tape.inputs}
        late = [tape.steps[slot] for slot in tape.slots(Stage.STATE)]
        self._may_amplify = any(s.operation not in ("input", "add", "sub", "neg") for s in late)
        self._jumps = any(step.jumps for step in late)
        # Bessel functions are slow in many digits, and most often need only more range.
        is_slow = any(step.function and step.function.leaves_range for step in tape.steps)
        self._repairs = (_QUICK_REPAIR, _REPAIR) if is_slow else (_REPAIR,)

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
    ) -> Data[V]:
        """The part of the work that does not depend on the unknowns, for `finish`.

        With `careful`, doubles that lose more than three digits to cancellation are recomputed too.
        """
        points, doubles = by_symbol(where), None
        if arithmetic in (DOUBLES, INTERVALS) and (self._handed_on or self._may_amplify):
            doubles = self.watched_steps({s: _middle(along) for s, along in points.items()})
        if doubles and arithmetic is DOUBLES:
            values = cast(list[V], doubles.values)
        else:
            values = self.every_step(arithmetic, points)
        if doubles and self._handed_on:
            with DOUBLES.active():
                self._repair(cast(list[Rounded], values), points, doubles, careful)
        for slot in self._intermediate:
            values[slot] = UNSET
            if doubles:
                doubles.forget(slot)
        return Data(values, points, doubles)

    def finish[V](
        self, arithmetic: ArrayOperations[V], data: Data[V], state: Mapping[Symbol, V] | None = None
    ) -> list[V]:
        """The outputs, from the result of `data` and the values of the unknowns."""
        state = state or {}
        # Balls decide a comparison by their midpoints, so they enclose nothing that jumps.
        watched = self._may_amplify and (arithmetic is DOUBLES or not self._jumps)
        if not (data.doubles and watched):
            values = self.with_state(arithmetic, data.values, state)
            return [values[slot] for slot in self.tape.outputs]
        given = {symbol: cast(Rounded, state[symbol]) for symbol in self._symbols.values()}
        middles = {s: v.middle if isinstance(v, Interval) else v for s, v in given.items()}
        doubles, spoilt = self.with_shadows(data.doubles, middles, {})
        outputs: list[Rounded] = [*doubles]
        if arithmetic is not DOUBLES:
            values = self.with_state(arithmetic, data.values, state)
            outputs = [cast(Rounded, values[slot]) for slot in self.tape.outputs]
        if spoilt is not None:
            spoilt, precise = self._in_balls(data.points, given, spoilt)
            pairs = zip(outputs, self.tape.outputs, strict=True)
            outputs = [_patched(output, spoilt, precise[slot]) for output, slot in pairs]
        return cast(list[V], outputs)

    def with_shadows(
        self, data: Watch, state: Mapping[Symbol, Array], shadows: Mapping[Symbol, Array]
    ) -> tuple[list[Array], Array | None]:
        """The outputs in doubles, and where, if at all, underflow or overflow has spoilt one.

        `shadows` belong to those entries of `state` that are results of another tape.
        """
        watch = Watch(data.values.copy(), data.shadows.copy())
        for slot, symbol in self._symbols.items():
            watch.values[slot] = state[symbol]
            if shadows and symbol in shadows:
                watch.shadows[slot] = shadows[symbol]
        with watch.active():
            watch.run(self.tape, self.tape.slots(Stage.STATE))
            spoilt = watch.spoilt(self._late_outputs)
        return [watch.values[slot] for slot in self.tape.outputs], spoilt

    def _repair(self, values: list[Rounded], points: Points, doubles: Watch, careful: bool) -> None:
        """Recompute in balls the points at which the data is spoilt."""
        faults = [] if (lost := doubles.spoilt(self._handed_on)) is None else [lost]
        ends = [end for slot in self._numeric for end in _ends(values[slot])]
        if not math.isfinite(sum(end.sum() for end in ends)):
            faults += [~np.isfinite(end) for end in ends]
        if careful and values is doubles.values and self._numeric:
            boxes = {s: _rounded(along) for s, along in points.items()}
            enclosures = self.every_step(INTERVALS, boxes)
            for slot, end in zip(self._numeric, ends, strict=True):
                size = np.max(np.abs(end), where=np.isfinite(end), initial=0)
                faults.append(~(enclosures[slot].width <= _REPAIR_ABOVE * size))
        if any(fault.any() for fault in faults):
            spoilt = np.any(np.broadcast_arrays(*faults), axis=0)
            spoilt, precise = self._in_balls(points, None, spoilt)
            for slot in self._handed_on:
                values[slot] = _patched(values[slot], spoilt, precise[slot])
                mended = _patched(doubles.values[slot], spoilt, precise[slot])
                doubles.replace(slot, cast(Array, mended), spoilt)

    def _in_balls(
        self, points: Points, state: Mapping[Symbol, Rounded] | None, chosen: Array
    ) -> tuple[Array, list[Array]]:
        """`chosen` in the shape of all points, and every step at the chosen ones."""
        # The middle of an interval: its rounding, times a slope that overflows, would say nothing.
        points = {symbol: _middle(along) for symbol, along in points.items()}
        arrays = [a for along in points.values() for a in (along.offsets, along.index)]
        arrays += [end for value in (state or {}).values() for end in _ends(value)]
        chosen = np.broadcast_arrays(chosen, *arrays)[0]

        def pick(array: Array | int) -> Array:
            return np.broadcast_to(array, chosen.shape)[chosen]

        def as_balls(value: Rounded) -> Array:
            ends = [_REPAIR.array(pick(end)) for end in _ends(value)]
            return _hull(*ends) if len(ends) == 2 else ends[0]

        picked = {
            symbol: replace(
                along,
                index=pick(along.index),
                offsets=as_balls(along.offsets),
                subinterval=None if along.subinterval is None else pick(along.subinterval),
            )
            for symbol, along in points.items()
        }
        wanted = self._numeric if state is None else self._late_outputs
        for balls in self._repairs:
            with balls.active():
                values = self.every_step(balls, picked)
                if state is not None:
                    values = self.with_state(balls, values, {s: as_balls(state[s]) for s in state})
                if balls is _REPAIR or all(np.all(_fills_a_double(values[s])) for s in wanted):
                    break
        return chosen, values


def rounding_of(offsets: Array) -> Interval:
    """Intervals that hold the points of which `offsets` are the computed doubles."""
    return Interval.around(offsets, 2 * DOUBLES.epsilon * np.abs(offsets))


def _middle(along: Coordinate) -> Coordinate:
    offsets = along.offsets
    return replace(along, offsets=offsets.middle) if isinstance(offsets, Interval) else along


def _rounded(along: Coordinate) -> Coordinate:
    return replace(along, offsets=rounding_of(cast(Array, along.offsets)))


def _ends(value: Rounded) -> tuple[Array, ...]:
    return value if isinstance(value, Interval) else (value,)


def _patched(value: Rounded, chosen: Array, balls: Array) -> Rounded:
    """Doubles, intervals or conditions, with the chosen entries taken from balls."""
    ends = [np.array(np.broadcast_to(end, chosen.shape)) for end in _ends(value)]
    is_enclosure = isinstance(value, Interval) and ends[0].dtype != bool
    with DOUBLES.active():
        for end, new in zip(
            ends, INTERVALS.enclose(balls) if is_enclosure else (balls, balls), strict=False
        ):
            end[chosen] = new
    return Interval(*ends) if isinstance(value, Interval) else ends[0]


_fills_a_double = elementwise(lambda ball: arb(ball).rel_accuracy_bits() >= DOUBLES.bits)
_hull = elementwise(lambda low, high: low.union(high), 2)
