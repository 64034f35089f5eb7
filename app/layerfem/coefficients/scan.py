"""Judging by interval arithmetic whether samples in a box can miss something.

A formula can hide something between samples only where the argument of one of its nonlinear
operations ranges widely. So boxes are cut until, on each, every such operation has a tame argument
or a flat result. Then a few dozen samples in a cell see all that happens in it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from layerfem.expressions.arithmetic import Array
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Step, Tape

_TAME_WIDTH = {"exp": 30, "sinh": 30, "cosh": 30, "tanh": 20, "erf": 10, "sin": 20, "cos": 20}
_SINGULAR_AT_ZERO = ("div", "log", "sqrt", "pow")
MILD_POWER = 8
_TAME_RATIO = 1e3
FLAT = 1e-14
"""By default, what varies by less than this share of its size is not looked into."""


def watched_steps(tape: Tape, *, in_unknowns: bool = False) -> dict[int, int]:
    """The steps that could make a narrow feature in x, or in the unknowns, with their arguments."""
    watched = {}
    for slot in tape.needed_by(tape.outputs):
        operation, arguments, *_ = step = tape.steps[slot]
        nonlinear = operation in (*_TAME_WIDTH, *_SINGULAR_AT_ZERO, "atan", "tan")
        if nonlinear or (operation == "powi" and step.exponent > MILD_POWER):
            argument = arguments[1] if operation == "div" else arguments[0]
            if operation == "pow" and tape.steps[arguments[1]].stage > Stage.CONSTANT:
                argument = slot
            varies = tape.steps[argument]
            if not in_unknowns and varies.coordinates:
                watched[slot] = argument
            if in_unknowns and varies.stage == Stage.STATE and operation not in ("log", "sqrt"):
                watched[slot] = argument
    return watched


class Scan:
    """Judges boxes by the enclosures of a tape's steps on them."""

    def __init__(
        self,
        evaluator: Evaluator,
        state: Mapping[Symbol, float],
        watched: dict[int, int] | None = None,
        flat: float = FLAT,
    ) -> None:
        self.flat = flat
        self.evaluator = evaluator
        self.tape = evaluator.tape
        self.watched = watched_steps(self.tape) if watched is None else watched
        self.state = {s: Interval(np.float64(v), np.float64(v)) for s, v in state.items()}
        self._sizes: dict[int, float] = defaultdict(float)
        self._magnitudes: dict[int, float] = defaultdict(float)
        self._order = self.tape.needed_by(self.tape.outputs)[::-1]

    def enclose(self, boxes: Sequence[Coordinate]) -> list[Any]:
        """The enclosure of every step."""
        data = self.evaluator.every_step(INTERVALS, boxes)
        return self.evaluator.with_state(INTERVALS, data, self.state)

    def note_sizes(self, samples: list[Any]) -> None:
        """Learn from enclosures at points how large watched steps and products get."""
        for slot in self.watched:
            self._sizes[slot] = _largest(self._effect(slot, samples), self._sizes[slot])
        steps = self.tape.steps
        products = [
            s for s in self._order if steps[s].operation == "mul" and steps[s].stage > Stage.AFFINE
        ]
        for slot in {*products, *(a for product in products for a in steps[product].arguments)}:
            self._magnitudes[slot] = _largest(samples[slot], self._magnitudes[slot])

    def wild(
        self, ranges: list[Any], excused: Mapping[int, Array] | None = None, slack: float = 1.0
    ) -> Array:
        """The boxes on which a step that matters has a wide argument, unless it is excused."""
        matters: dict[int, Array] = dict.fromkeys(self.tape.outputs, np.True_)
        wild: Array = np.False_
        for slot in self._order:
            step = self.tape.steps[slot]
            if step.stage == Stage.CONSTANT or slot not in matters:
                continue
            handed = dict.fromkeys(step.arguments, matters[slot])
            if step.operation == "select":
                surely, maybe = ranges[step.arguments[0]]
                handed = {step.arguments[2]: matters[slot] & ~surely}
                handed[step.arguments[1]] = (
                    handed.get(step.arguments[1], False) | matters[slot] & maybe
                )
            elif step.operation == "mul" and step.stage > Stage.AFFINE and self._magnitudes:
                # Nothing need be resolved that a decayed factor wipes out.
                a, b, product = (
                    ranges[s].magnitude < self.flat * self._magnitudes[s]
                    for s in (*step.arguments, slot)
                )
                handed[step.arguments[0]] = matters[slot] & ~(b & ~a & product)
                handed[step.arguments[1]] = matters[slot] & ~(a & ~b & product)
            elif slot in self.watched:
                wide = matters[slot] & ~_is_tame(step, ranges, self.watched[slot], slack)
                flat = self._is_flat(slot, ranges)
                # Only saturation hides what is inside; a flat argument may still hold a feature.
                handed[self.watched[slot]] = matters[slot] & ~(wide & flat)
                untamed = wide & ~flat
                wild = wild | (untamed & ~excused[slot] if excused else untamed)
            for argument, mask in handed.items():
                matters[argument] = matters.get(argument, np.False_) | mask
        return wild

    def singular(self, samples: list[Any]) -> dict[int, Array]:
        """For each watched step, the points where its argument is singular or not finite."""
        return {
            slot: ~np.isfinite(samples[argument].width)
            | (samples[argument].mignitude == 0)
            & (self.tape.steps[slot].operation in _SINGULAR_AT_ZERO and argument != slot)
            for slot, argument in self.watched.items()
        }

    def _is_flat(self, slot: int, ranges: list[Any]) -> Array:
        depth = -np.log(self.flat)
        saturation = {"tanh": depth / 2, "erf": np.sqrt(depth), "atan": 1 / self.flat}
        if threshold := saturation.get(self.tape.steps[slot].operation):
            return ranges[self.watched[slot]].mignitude > threshold
        effect = self._effect(slot, ranges)
        return (effect.width <= self.flat * self._sizes[slot] + 1e-300) | (effect.mignitude > 1e300)

    def _effect(self, slot: int, ranges: list[Any]) -> Interval:
        if self.tape.steps[slot].operation != "div":
            return ranges[slot]
        return INTERVALS.div(Interval(np.float64(1), np.float64(1)), ranges[self.watched[slot]])


def _largest(samples: Interval, so_far: float) -> float:
    sizes = samples.mignitude
    return float(np.max(sizes, where=np.isfinite(sizes), initial=so_far))


def _is_tame(step: Step, ranges: list[Any], argument: int, slack: float) -> Array:
    span = ranges[argument]
    if step.operation in _TAME_WIDTH:
        return span.width <= slack * _TAME_WIDTH[step.operation]
    if step.operation == "tan":
        return span.width <= slack
    if step.operation == "atan":
        return span.width <= slack * 30 * (1 + span.mignitude)
    exponent = step.exponent if step.operation == "powi" else 1.0
    if step.operation == "pow" and argument == step.arguments[0]:
        exponent = ranges[step.arguments[1]].magnitude
    ratio = np.minimum(slack * _TAME_RATIO, np.exp(slack * 30 / exponent))
    return span.magnitude <= ratio * span.mignitude
