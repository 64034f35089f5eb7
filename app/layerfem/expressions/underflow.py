"""Noticing where underflow or overflow inside a formula changes its value in doubles.

exp(-x/eps) underflows in nearly every problem, and nearly always without harm. To tell, a step that
leaves the range of doubles gets a *shadow*: its values, with a tiny number in place of zero and a
huge one in place of infinity. The truth lies between the two. Later steps are computed from both,
and where a result differs from its shadow, it must be computed with more range.

This decides only what is recomputed. Bounds rest on intervals, which enclose through underflow.
"""

from collections.abc import Iterable

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.parameters import UNSET
from layerfem.expressions.tape import Tape

type Shadows = dict[int, Array]
"""By step. Only steps at or after an underflow or overflow have one."""

_SMALLEST, _LARGEST = np.finfo(float).smallest_normal, np.finfo(float).max
# Well inside the range, since arithmetic on subnormal numbers is slow.
_TINY, _HUGE = 1e-290, 1e290
# Heuristics: a difference is harmless below this size, or below this share of the largest value.
_HARMLESS_SIZE, _HARMLESS_SHARE = 1e-250, 1e-100


def is_in_range(value: float) -> bool:
    """Whether a double has all its digits."""
    return bool(_SMALLEST <= abs(value) <= _LARGEST)


def shadow_of(values: Array, slot: int) -> Array:
    """The values, with finite nonzero numbers in place of those that are out of range."""
    # Each step has its own stand-ins, so that the difference of two does not cancel.
    own, size = 1 + slot * 0.6180339887 % 1, np.abs(values)
    size = np.where(size < _SMALLEST, own * _TINY, np.where(size > _LARGEST, own * _HUGE, size))
    return np.copysign(size, values)


class Watch:
    """The steps of a tape in doubles, with shadows for those that set the processor's flags."""

    def __init__(self, values: list[Array], shadows: Shadows) -> None:
        self.values, self.shadows = values, shadows
        self._flagged = False

    def active(self) -> np.errstate:
        """The context in which steps are watched."""
        return np.errstate(all="ignore", under="call", over="call", call=self._flag)

    def _flag(self, kind: str, flags: int) -> None:
        self._flagged = True

    def run(self, tape: Tape, slots: Iterable[int]) -> None:
        """Like `Tape.run`."""
        values, shadows = self.values, self.shadows
        for slot in slots:
            step = tape.steps[slot]
            if not step.arguments:
                continue
            values[slot] = step.apply(DOUBLES, [values[a] for a in step.arguments])
            if shadows and not shadows.keys().isdisjoint(step.arguments):
                operands = [shadows.get(a, values[a]) for a in step.arguments]
                shadows[slot] = step.apply(DOUBLES, operands)
            if self._flagged or step.operation == "apply":  # SciPy clears the flags.
                self.note(slot, suspect=step.function is not None and step.function.leaves_range)

    def note(self, slot: int, *, suspect: bool = False) -> None:
        """Give the step that was just computed a shadow, if it left the range or may have."""
        if self._flagged or suspect:
            self.shadows[slot] = shadow_of(self.shadows.get(slot, self.values[slot]), slot)
            self._flagged = False

    def replace(self, slot: int, values: Array, chosen: Array) -> None:
        """Take values that are right to the nearest double at the chosen points."""
        self.values[slot] = values
        if slot in self.shadows:
            fresh = values if values.dtype == bool else shadow_of(values, slot)
            self.shadows[slot] = np.where(chosen, fresh, self.shadows[slot])

    def forget(self, slot: int) -> None:
        """Free a step that nothing reads any more."""
        self.values[slot] = UNSET
        self.shadows.pop(slot, None)

    def spoilt(self, slots: Iterable[int]) -> Array | None:
        """Where, if at all, one of these steps differs from its shadow by more than rounding."""
        found = None
        for slot in slots:
            if slot in self.shadows:
                own = _differs(self.values[slot], self.shadows[slot])
                if own.any():
                    found = own if found is None else found | own
        return found


def _differs(values: Array, shadow: Array) -> Array:
    if values.dtype == bool:
        return values != shadow
    gap = np.abs(values - shadow)
    if gap.max(initial=0) <= _HARMLESS_SIZE:
        return np.array(False)
    size = np.abs(values)
    largest = np.max(size, where=np.isfinite(size), initial=0)
    close = gap <= 4 * DOUBLES.epsilon * size + _HARMLESS_SHARE * largest + _HARMLESS_SIZE
    # More range mends neither what is huge in truth nor what is undefined.
    huge = np.minimum(size, np.abs(shadow)) > 1 / _HARMLESS_SIZE
    return ~(close & np.isfinite(size) | huge | np.isnan(values) & np.isnan(shadow))
