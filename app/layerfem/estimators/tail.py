"""Carrying a barrier from a cut to infinity. docs/explanation/bounds.md has the argument.

Beyond the cut X, the solution w and the barrier Z go on as l + (w(X) - l) z and Z(X) z, where l is
the limit and z = (X/x)^p. The condition at the cut, x w' + p (w - l) = 0, makes that smooth.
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
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import PLACES
from layerfem.expressions.tape import Stage
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import Entry
from layerfem.solvers.newton import Solved
from layergrid.grid import Floats

_BOXES_PER_DECADE = 32

type Limits = dict[int, list[arb | None]]
"""For each end that is a cut, the limit of each unknown; None if its slope is to vanish."""

NO_DECAY = "the barrier could not be continued to infinity"
TOO_NEAR = "the solution is not yet near its limit at the cut"


class TailEstimator:
    """The barrier of a problem with cuts, which is a bound only if it reaches to infinity.

    Attributes:
        beyond: For each unknown: how far the last solution moves beyond the cuts.
    """

    def __init__(self, space: IntervalGalerkin, limits: Limits, power: float) -> None:
        self._space, self._limits, self._power = space, limits, power
        self._inside = BarrierEstimator(space)

    def estimate(self, solved: Solved[Field], allowed: Floats) -> ErrorEstimate[Field]:
        """The bound on the infinite interval, for the solution continued by its last values."""
        found = self._inside.estimate(solved, allowed)
        if found.barrier is None:
            return found
        gaps = np.zeros(len(found.errors))
        for end, limits in self._limits.items():
            with DOUBLES.active():
                gap, failure = self._check(solved.w, found.barrier, end, limits)
            if failure:
                return replace(found, guarantee="estimate", reason=failure, barrier=None)
            gaps = np.maximum(gaps, gap)
        return replace(found, errors=found.errors + gaps)

    def _check(
        self, w: Field, barrier: Barrier, end: int, given: list[arb | None]
    ) -> tuple[Floats, str]:
        """|w(X) - l|, and which of the inequalities beyond the cut fails."""
        equations, p, strong = (
            self._space.equations,
            self._power,
            self._space.equations.compiled.strong,
        )
        with PLACES.active():
            last = [arb(value) for value in w.coefficients[:, -end, end]]
            limits = np.array(
                [own if at is None else at for own, at in zip(last, given, strict=True)]
            )
            gap = np.abs(to_floats(np.array(last) - limits)) * (1 + DOUBLES.epsilon)
        values, radii = (
            np.broadcast_to(part, (len(gap), w.grid.cells, np.shape(part)[-1]))
            for part in barrier.samples[0]
        )
        least = barrier.factor * (values - radii)[:, -end, -end] - gap
        most = barrier.heights + gap
        reach = float(abs(equations.interval[end]))
        edges = np.geomspace(
            reach, float(HORIZON), int(_BOXES_PER_DECADE * np.log10(HORIZON / reach)) + 2
        )
        r = Interval(edges[:-1], edges[1:])
        x = r if end else INTERVALS.neg(r)
        where = Coordinate((Fraction(0),), np.zeros(len(r.low), dtype=np.intp), x)
        centres = INTERVALS.enclose(limits)
        at_limit = [Interval(low, high) for low, high in zip(*centres, strict=True)]
        spreads = [
            most[:, None] * factor for factor in (1 + 0 * r.low, p / r.low, p * (p + 1) / r.low**2)
        ]
        tube = [
            [
                Interval(centre.low * (order == 0) - s, centre.high * (order == 0) + s)
                for centre, s in zip(at_limit, spread, strict=True)
            ]
            for order, spread in enumerate(spreads)
        ]
        entries = dict(
            zip(
                strong.derivatives,
                _enclosed(equations, strong.jacobian, where, state_of(tube)),
                strict=True,
            )
        )
        sources = self._sources(where, limits, at_limit)
        zero, z = Interval.point(0.0), (reach / r.high) ** p
        for i, source in enumerate(sources):
            c, b, minus_k = (entries.get(Entry(i, i, order), zero) for order in range(3))
            if np.all(minus_k.low >= 0):
                c, b, minus_k = map(INTERVALS.neg, (c, b, minus_k))
            # M z/z = -k p (p + 1)/x^2 - b p/x + c.
            own = c.low + 0 * r.low
            if p:
                own = own + p * (p + 1) * minus_k.low / r.low**2 - p * INTERVALS.div(b, x).high
            others = sum(
                e.magnitude * most[j] for (row, j, _), e in entries.items() if row == i != j
            )
            if not np.all((minus_k.high <= 0) & (own >= 0)) or not (p or np.all(own > 0)):
                return gap, NO_DECAY
            if not (least[i] > 0 and np.all(z * (own * least[i] - others) >= source)):
                return gap, TOO_NEAR
        return gap, ""

    def _sources(
        self, where: Coordinate, limits: np.ndarray, at_limit: list[Interval]
    ) -> list[Floats]:
        """The size of each equation at the limits, in each box."""
        equations = self._space.equations
        tape, count = equations.compiled.strong.values, len(limits)
        if not tape.slots(Stage.AFFINE):  # Without x, it can be had to all the digits of a solve.
            state = state_of([limits, *[[arb(0)] * count] * 2])
            exact = equations.evaluator(tape)(PLACES, [], state)
            return [INTERVALS.enclose(np.array(value)).magnitude for value in exact]
        state = state_of([at_limit, *[[Interval.point(0.0)] * count] * 2])
        return [value.magnitude for value in _enclosed(equations, tape, where, state)]


def _enclosed(equations: Equations, tape, where: Coordinate, state) -> list[Interval]:
    evaluator = equations.evaluator(tape)
    steps = evaluator.with_state(INTERVALS, evaluator.every_step(INTERVALS, [where]), state)
    return [steps[slot] for slot in tape.outputs]
