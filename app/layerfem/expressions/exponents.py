"""Enclosures with their exponentials kept apart, so that these cancel before they are bounded.

On a box where z runs from 50 to a million, the range of exp(z) says nothing about
exp(z)/(1 + exp(z)). So a value is held as m exp(n_1 z_1 + n_2 z_2 + ...), with numbers n that
may differ from box to box. Products add them, and a sum takes those of its larger term.
"""

from functools import lru_cache

import numpy as np

from layerfem.expressions.arithmetic import Array
from layerfem.expressions.enclosures import Enclosure, Enclosures
from layerfem.expressions.far_field import FarField
from layerfem.expressions.intervals import INTERVALS, UNDERFLOW, Interval
from layerfem.expressions.parameters import PLACES, Exact, as_ball
from layerfem.expressions.special import Special
from layerfem.expressions.tape import Step, Tape

type Powers = dict[int, Array]
"""The n, by the step of the tape that gave z."""

_EXPONENTIALS = ("exp", "sinh", "cosh")
_RATIONAL = ("add", "sub", "neg", "mul", "div", "powi")
_TAMING = ("sqrt", "pow", "log")
_IN_RANGE = 1e100
_LARGE = 30.0
"""Heuristic: the exponent from which a factor is kept apart."""
_AWAY = 8.0
"""Heuristic: the argument from which that of a Bessel or Airy function is."""


@lru_cache(maxsize=256)
def may_cancel(tape: Tape) -> bool:
    """Whether a tape may bring an exponential back in range: by another, a root or a logarithm."""
    holds: list[bool] = []
    for operation, arguments, detail, stage, _ in tape.steps:
        own = [holds[argument] for argument in arguments]
        both = operation in ("mul", "div") and all(own)
        if stage and (both or (operation in _TAMING and own[0])):
            return True
        grows = operation in _EXPONENTIALS or (isinstance(detail, Special) and detail.leaves_range)
        holds.append(grows or (operation in _RATIONAL and any(own)))
    return False


class Exponents:
    """The steps of a tape that have large factors, as m and n."""

    def __init__(self, arithmetic: Enclosures) -> None:
        self._arithmetic = arithmetic
        self._logarithms: dict[int, Enclosure] = {}
        self._shared: dict[tuple[int, bool, float], int] = {}
        self._split: dict[int, tuple[Enclosure, Powers]] = {}
        self._anchored: dict[int, tuple[Array, Enclosure]] = {}

    def note_constant(self, slot: int, value: Exact) -> None:
        """Keep the size of a constant apart, if it is very large or small."""
        with PLACES.active():
            ball = as_ball(value)
            logarithm = abs(ball).log()
        size = np.array(float(logarithm))[()]
        if abs(size) > _LARGE:
            self._logarithms[slot] = Enclosure(Interval.around(size, 1e-15 * np.abs(size)))
            self._anchored[slot] = np.array(logarithm), Enclosure(Interval.point(0))
            self._split[slot] = (
                Enclosure(Interval.point(1 if ball > 0 else -1)),
                {slot: np.ones(())},
            )

    def note_line(self, slot: int, value: Enclosure) -> None:
        """The same for a term a x + b."""
        size = np.max(value.range.magnitude)
        if _LARGE < abs(np.log(size)) < np.inf:
            factor = Enclosure(Interval.point(size))
            self._logarithms[slot] = self._arithmetic.function("log", factor)
            self._split[slot] = self._arithmetic.div(value, factor), {slot: np.ones(())}

    def note_start(self, slot: int, starts: Array, rest: Enclosure) -> None:
        """Such a term as its values at the boxes' anchors, in balls, and what the offsets add."""
        self._anchored[~slot] = starts, rest

    def improved(
        self, slot: int, step: Step, operands: list[Enclosure], plain: Enclosure
    ) -> Enclosure:
        """On each box the tighter of a step's plain enclosure and that with its factors apart."""
        moderate = step.operation in ("add", "sub") and np.max(plain.range.magnitude) < _IN_RANGE
        if moderate and not self._split.keys() >= set(step.arguments):
            return plain  # What is tiny beside an ordinary term does not come back.
        if (apart := self._step(slot, step, operands)) is None or not plain.imag.ndim:
            return plain
        distance = self._arithmetic.distance
        # Summed in logarithms, so that every ellipse and axis has a say.
        own, other = (np.log(distance(e)[1:] + UNDERFLOW).sum(axis=0) for e in (plain, apart))
        tighter = (other < own) | np.isinf(own) & (np.fmin(apart.range.mignitude, 1) > 0)
        return self._arithmetic.select(Interval(tighter, tighter), apart, plain)

    def _step(self, slot: int, step: Step, operands: list[Enclosure]) -> Enclosure | None:
        """The value of a step that has a large factor, or else None."""
        if step.operation in _EXPONENTIALS and np.max(operands[0].range.magnitude) > _LARGE:
            self._split[slot] = self._exponential(step, *operands)
        elif step.function and (far := step.function.far_field(*(c.real for c in operands[1:]))):
            # Functions of one argument share their exponent, so that it cancels in a sum.
            key = self._shared.setdefault((step.arguments[0], bool(far.parity), far.rate), slot)
            self._split[slot] = self._special(key, step.function, far, *operands)
        elif step.operation in _RATIONAL and self._split.keys() & set(step.arguments):
            pairs = zip(step.arguments, operands, strict=True)
            self._split[slot] = self._rational(
                step, [self._split.get(s, (v, {})) for s, v in pairs]
            )
        elif step.operation in _TAMING and step.arguments[0] in self._split:
            (mantissa, powers), arithmetic = self._split[step.arguments[0]], self._arithmetic
            if step.operation == "log":
                return arithmetic.add(arithmetic.function("log", mantissa), self._exponent(powers))
            power = operands[1] if operands[1:] else Enclosure(Interval.point(0.5))
            self._logarithms[slot] = arithmetic.mul(power, self._exponent(powers))
            self._split[slot] = arithmetic.pow(mantissa, power), {slot: np.ones(())}
        else:
            return None
        return self._joined(*self._split[slot])

    def _exponential(self, step: Step, z: Enclosure) -> tuple[Enclosure, Powers]:
        """With s = +-1: cosh z = exp(s z) (1 + exp(-2 s z))/2, and sinh z is much the same."""
        key, arithmetic = ~step.arguments[0], self._arithmetic
        self._logarithms[key] = z
        if step.operation == "exp":
            return Enclosure(Interval.point(1)), {key: np.ones(())}
        sign = np.where(z.range.middle < 0, -1.0, 1.0)
        half = self._number(0.5 * (sign if step.operation == "sinh" else np.ones(())))
        join = arithmetic.sub if step.operation == "sinh" else arithmetic.add
        return join(half, self._joined(half, {key: -2 * sign})), {key: sign}

    def _special(
        self, slot: int, function: Special, far: FarField, z: Enclosure, *constants: Enclosure
    ) -> tuple[Enclosure, Powers]:
        """A Bessel or Airy function, whose factor is kept apart on the boxes away from 0."""
        arithmetic = self._arithmetic
        sign = np.where((z.range.middle < 0) & bool(far.parity), -1.0, 1.0)
        size = arithmetic.mul(self._number(sign), z)
        away = Interval(size.range.low > _AWAY, size.range.low > _AWAY)
        near = arithmetic.apply(function, z, *constants)
        w = size = arithmetic.select(away, size, Enclosure(Interval.point(_AWAY)))
        factor = self._number(np.where(sign < 0, far.parity, 1.0))
        if far.power:
            rate, power = (Enclosure(Interval.point(p)) for p in (far.rate, far.power))
            w, factor = (
                arithmetic.div(arithmetic.pow(size, rate), rate),
                arithmetic.pow(size, power),
            )
        mantissa = arithmetic.mul(factor, arithmetic.apply(far.mantissa, w))
        self._logarithms[slot] = w
        powers = {slot: away.low * (1.0 if far.mantissa.i else -1.0)}
        return arithmetic.select(away, mantissa, near), powers

    def _rational(
        self, step: Step, operands: list[tuple[Enclosure, Powers]]
    ) -> tuple[Enclosure, Powers]:
        (a, first), (b, second) = operands[0], operands[-1]
        operation = getattr(self._arithmetic, step.operation)
        if step.operation == "neg":
            return operation(a), first
        if step.operation == "powi":
            return operation(a, step.exponent), _combined({}, first, step.exponent)
        if step.operation in ("mul", "div"):
            return operation(a, b), _combined(first, second, 1 if step.operation == "mul" else -1)
        gap = _combined(second, first, -1)
        rise = self._exponent(gap).range.middle
        top = _combined(first, gap, np.greater(rise, 0))
        return operation(*(self._joined(m, _combined(n, top, -1)) for m, n in operands)), top

    def _joined(self, mantissa: Enclosure, powers: Powers) -> Enclosure:
        if not powers:
            return mantissa
        factor = self._arithmetic.function("exp", self._exponent(powers))
        return self._arithmetic.mul(mantissa, factor)

    def _exponent(self, powers: Powers) -> Enclosure:
        arithmetic, exponent = self._arithmetic, Enclosure(Interval.point(0))
        parts, anchored = self._logarithms, powers.keys() & self._anchored.keys()
        if len(anchored) > 1 and min(anchored) < 0:  # As in exp(x/eps)/exp(1/eps).
            with PLACES.active():
                start = sum(
                    np.asarray(powers[k]).astype(object) * self._anchored[k][0] for k in anchored
                )
                exponent = arithmetic.unresolved(INTERVALS.enclose(np.asarray(start)))
            exponent = Enclosure(exponent.real, exponent.imag)
            parts = parts | {key: self._anchored[key][1] for key in anchored}
        for key, n in powers.items():
            term = arithmetic.mul(self._number(n), parts[key])
            exponent = arithmetic.add(exponent, term)
        return exponent

    def _number(self, values: Array) -> Enclosure:
        exact = Interval(values, values)
        return self._arithmetic.unresolved(exact) if np.ndim(values) else Enclosure(exact)


def _combined(first: Powers, second: Powers, factor: Array | int) -> Powers:
    """The first plus a multiple of the second."""
    powers = first | {key: first.get(key, 0) + factor * n for key, n in second.items()}
    return {key: n for key, n in powers.items() if np.any(n)}
