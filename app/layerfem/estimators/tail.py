"""Carrying a barrier from a cut to infinity. docs/explanation/bounds.md has the argument.

Beyond the cut X, the solution w and the barrier Z go on as l + (w(X) - l) z and Z(X) z, where l is
the limit and z = (X/x)^p. The condition at the cut, x w' + p (w - l) = 0, makes that smooth. The
coefficients there are enclosed on boxes, out to the `HORIZON`.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from flint import arb

from layerfem.coefficients.equations import Equations, state_of
from layerfem.estimators.assessment import BarrierEstimator
from layerfem.estimators.barrier import Barrier
from layerfem.estimators.cuts import HORIZON
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import PLACES
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Tape
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import Entry
from layerfem.solvers.newton import Solved
from layergrid.grid import Floats

_BOXES_PER_DECADE = 32
_ZERO = Interval.point(0.0)

type Limits = dict[int, list[arb | None]]
"""For each end that is a cut, the limit of each unknown; None if its slope is to vanish."""

NO_DECAY = "the barrier could not be continued to infinity"
TOO_NEAR = "the solution is not yet near its limit at the cut"


class Tail:
    """The problem beyond one cut of a solution w.

    Attributes:
        gaps: For each unknown, |w(X) - l|.
    """

    def __init__(
        self, equations: Equations, w: Field, end: int, given: list[arb | None], power: float
    ) -> None:
        self._equations, self._end, self._power = equations, end, power
        with PLACES.active():
            last = [arb(value) for value in w.coefficients[:, -end, end]]
            pairs = zip(last, given, strict=True)
            self._limits = np.array([own if limit is None else limit for own, limit in pairs])
            self.gaps = np.abs(to_floats(np.array(last) - self._limits)) * (1 + DOUBLES.epsilon)
        reach = float(abs(equations.interval[end]))
        count = int(_BOXES_PER_DECADE * np.log10(HORIZON / reach)) + 2
        edges = np.geomspace(reach, float(HORIZON), count)
        self._r, self._z = Interval(edges[:-1], edges[1:]), (reach / edges[1:]) ** power
        self._x = self._r if end else INTERVALS.neg(self._r)

    def margin(self, heights: Floats) -> float:
        """The least sign of M z, for a barrier of these heights."""
        with DOUBLES.active():
            own, others = self._operator(heights)
            return float(np.nan_to_num(np.sign(own * heights[:, None] - others), nan=-1.0).min())

    def failure(self, barrier: Barrier) -> str:
        """Which inequality fails for the continued barrier; empty if it holds."""
        values, radii = barrier.samples[0]
        least = barrier.factor * (values - radii)[:, -self._end, -self._end] - self.gaps
        own, others = self._operator(barrier.heights + self.gaps)
        if not (own >= 0).all():
            return NO_DECAY
        enough = self._z * (own * least[:, None] - others) >= self._sources()
        return "" if (least > 0).all() and enough.all() else TOO_NEAR

    def _operator(self, heights: Floats) -> tuple[Floats, Floats]:
        """By unknown and box: a lower bound of M z/z, less couplings; and sum |c_ij| heights_j."""
        strong, p, r = self._equations.compiled.strong, self._power, self._r.low
        spreads = [np.outer(heights, size) for size in (1 + 0 * r, p / r, p * (p + 1) / r**2)]
        found = self._enclosed(strong.jacobian, self._state(spreads))
        entries = dict(zip(strong.derivatives, found, strict=True))
        own, others = np.zeros((2, len(heights), len(r)))
        for i in range(len(heights)):
            c, b, minus_k = (entries.get(Entry(i, i, order), _ZERO) for order in range(3))
            if np.all(minus_k.low >= 0):
                c, b, minus_k = map(INTERVALS.neg, (c, b, minus_k))
            # M z/z = c - b p/x - k p (p + 1)/x^2.
            own[i] = np.where(minus_k.high < 0, c.low, np.nan)
            if p:
                own[i] += p * (p + 1) * minus_k.low / r**2 - p * INTERVALS.div(b, self._x).high
        for (i, j, _), entry in entries.items():
            others[i] += entry.magnitude * heights[j] if i != j else 0.0
        return own, others

    def _sources(self) -> Floats:
        """By unknown and box: the size of the equation at the limits."""
        tape, flat = self._equations.compiled.strong.values, [arb(0)] * len(self._limits)
        if tape.slots(Stage.AFFINE):
            values = self._enclosed(tape, self._state([np.zeros(len(flat))] * 3))
            return np.array([value.magnitude + 0 * self._z for value in values])
        # Without x, it can be had to all the digits of a solve.
        exact = self._equations.evaluator(tape)(PLACES, [], state_of([self._limits, flat, flat]))
        return INTERVALS.enclose(np.array(exact)).magnitude[:, None]

    def _state(self, spreads: list[Array]) -> dict[Symbol, Interval]:
        """The limits and zero derivatives, each within its spread."""
        low, high = INTERVALS.enclose(self._limits)
        values = [Interval(a - s, b + s) for a, b, s in zip(low, high, spreads[0], strict=True)]
        return state_of([values, *([Interval(-s, s) for s in spread] for spread in spreads[1:])])

    def _enclosed(self, tape: Tape, state: dict[Symbol, Interval]) -> list[Interval]:
        evaluator = self._equations.evaluator(tape)
        where = Coordinate((Fraction(0),), np.zeros(len(self._z), dtype=np.intp), self._x)
        steps = evaluator.with_state(INTERVALS, evaluator.every_step(INTERVALS, [where]), state)
        return [steps[slot] for slot in tape.outputs]


class TailEstimator:
    """The barrier of a problem with cuts, which is a bound only if it reaches to infinity."""

    def __init__(self, space: IntervalGalerkin, limits: Limits, power: float) -> None:
        self._equations, self._limits, self._power = space.equations, limits, power
        self._inside = BarrierEstimator(space)

    def estimate(self, solved: Solved[Field], allowed: Floats) -> ErrorEstimate[Field]:
        """The bound on the infinite interval, for the solution continued by its last values."""
        found = self._inside.estimate(solved, allowed)
        if not isinstance(found.barrier, Barrier):
            return found
        tails = [Tail(self._equations, solved.w, *end, self._power) for end in self._limits.items()]
        for tail in tails:
            with DOUBLES.active():
                if failure := tail.failure(found.barrier):
                    return replace(found, guarantee="estimate", reason=failure, barrier=None)
        return replace(found, errors=found.errors + np.max([tail.gaps for tail in tails], axis=0))
