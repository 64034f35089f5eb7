"""How far the solution for one cut of an infinite interval is from that for no cut at all.

Its error is its own, plus its distance from the solution for the cut before, plus what the data
beyond the cut could add. An unknown that grows without bound is compared only within a window.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import shortfall
from layerfem.errors import SolverError
from layerfem.estimators import cuts
from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.problem.problem import Problem
from layerfem.result import Output
from layerfem.solution import Solution
from layergrid.grid import Floats

# Heuristics.
ROUGHLY = 1e-2  # A relative error, below which the part where things happen has been reached.
_WINDOW = 4  # Times the first cut that is roughly right.
_CUTS_TO_SHOW_GROWTH = 6  # Unless a condition asks for growth, it may be only a slow approach.
_FASTEST_POWER = 10
_CLEAR_RISE, _STEADY_RISE = 1e-3, 0.9  # Over the size; over the rise before.
_REACH_TO_SHOW_DIVERGENCE = 1e18  # Over the first cut.

NO_LIMIT = (
    "the solution does not settle as the interval grows; the equation may have none that meets the"
    " conditions at infinity, or one that oscillates or approaches its limit too slowly"
)
_REASON = "the error beyond the cut of the infinite interval is estimated from two cuts"


@dataclass(eq=False)
class Cut:
    """The solution for one cut.

    Attributes:
        reach: The distance of the cut from the origin.
        w: The solution, going on along its slope wherever it may be growing.
        change: The largest relative change of an unknown from the cut before.
        excess: The largest change of any kind, over what is allowed.
        rise: By unknown and end: how much the last value rose, over the logarithm of the ratio.
    """

    reach: float
    solution: Solution
    w: Extended
    change: float = math.inf
    excess: float = math.inf
    rise: Floats | None = None

    @property
    def outputs(self) -> dict[str, Output]:
        """Those on the finite interval."""
        return {name: o for name, o in self.solution.outputs.items() if isinstance(o, Output)}

    @property
    def numbers(self) -> list[Output]:
        """The unknown constants, then the outputs."""
        constants = self.solution.unknown_parameters.values()
        return [*(Output(value, None, None) for value in constants), *self.outputs.values()]

    @property
    def errors(self) -> Floats:
        """Of the unknowns, and then of the `numbers`."""
        return np.array([*self.solution.errors.values(), *(o.error for o in self.outputs.values())])


class Settling:
    """The solutions for a rising sequence of cuts.

    Attributes:
        done: The cuts so far.
        outgrown: The size of a growing unknown in its window, over that at the last cut.
    """

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.data, self._goal = problem, cuts.FarData(problem), goal
        self.done: list[Cut] = []
        self.outgrown, self._window = 1.0, math.inf
        self._asked = [{i for i, _ in cuts.asked_at_infinity(problem.model, e)} for e in (0, 1)]

    def cut(self, reach: float, solution: Solution) -> Cut:
        """The record of a solution on a finite interval."""
        field, (left, right) = solution.field, map(math.isinf, self.problem.domain)
        assert isinstance(field, Field)
        values, slopes = (field.evaluate([field.grid.nodes[[0, -1]]], (k,)) for k in (0, 1))
        slopes *= (values * slopes * [-1, 1] > 0) & [left, right]
        for end in 0, 1:
            for i, order in cuts.asked_at_infinity(self.problem.model, end):
                slopes[i, end] *= order > 0
        return Cut(reach, solution, Extended(field, (left, right), slopes))

    @property
    def rate(self) -> float:
        """The power p for which the last two changes go like reach^-p; zero if they do not fall."""
        if len(self.done) < 3 or not 0 < self.done[-1].excess < self.done[-2].excess < math.inf:
            return 0.0
        first, second, third = self.done[-3:]
        return math.log(second.excess / third.excess) / math.log(second.reach / first.reach)

    def assess(self) -> tuple[Solution, bool]:
        """The last solution with its error on the infinite interval, and whether to stop at it."""
        near, far = self.done[-2:]
        grows = self._growing(near, far)
        before, w = (replace(cut.w, slopes=cut.w.slopes * grows) for cut in (near, far))
        change, sizes = self._changes(before, w, grows.any(axis=1))
        far.change = float((change / sizes)[: len(grows)].max())
        allowed, noise = self._goal.atol + self._goal.tol * sizes, near.errors + far.errors
        far.excess = float((change / np.maximum(allowed, 4 * noise + 1e-300)).max())
        factor = 1.0 if (change <= 2 * noise).all() else self._rest_of_the_way()
        errors = far.errors + min(factor, 1 / ROUGHLY) * (change + noise)
        settled = factor < math.inf and cuts.derivatives_settle(self.problem.model, before, w)
        if not settled:
            errors[: len(grows)] = np.maximum(errors, ROUGHLY * sizes)[: len(grows)]
        if grows.any():
            imposed = all(i in self._asked[end] for i, end in np.argwhere(grows))
            settled &= self._window <= near.reach
            settled &= imposed or len(self.done) >= _CUTS_TO_SHOW_GROWTH
        solution = self._solution(w, errors, allowed)
        stuck = not far.solution.converged and factor * far.excess <= 1
        if self._diverging() and (errors <= allowed)[: len(grows)].all():
            return solution, far.reach > _REACH_TO_SHOW_DIVERGENCE * self.done[0].reach
        return solution, settled and (solution.converged or stuck)

    def _changes(self, before: Extended, w: Extended, growing: Array) -> tuple[Floats, Floats]:
        """The change from the cut before, and the size: of each unknown, constant and output."""
        near, far = self.done[-2:]
        change, sizes = cuts.differences(before, w)
        shares = [0.0] * len(far.outputs)
        if growing.any():
            if (w.sizes > before.sizes * (far.reach / near.reach) ** _FASTEST_POWER)[growing].any():
                raise SolverError(
                    "the solution grows faster than any low power, so it has no error on an"
                    " infinite interval; give a finite domain, or a condition that makes it decay"
                )
            inner, inner_sizes = cuts.differences(before, w, near.reach)
            if self._window == math.inf and (inner <= ROUGHLY * inner_sizes)[growing].all():
                self._window = _WINDOW * near.reach
            within = cuts.differences(before, w, min(self._window, near.reach))
            change, sizes = np.where(growing, within, (change, sizes))
            self.outgrown = float((sizes[growing] / w.sizes[growing]).min()) or 1.0
        else:
            earlier, constants = (list(c.solution.unknown_parameters.values()) for c in (near, far))
            change = change + sizes * self.data.disturbance(w, constants)
            both = (before, earlier), (w, constants)
            change = np.maximum(change, self.data.late.of_unknowns(*both))
            shares = self.data.late.of_outputs(*both)
        pairs = zip(near.numbers, far.numbers, strict=True)
        change = np.append(change, [float(abs(a.precise - b.precise)) for a, b in pairs])
        sizes = np.append(sizes, [abs(number.value) for number in far.numbers])
        change[len(far.solution.errors) :] += shares * sizes[len(far.solution.errors) :]
        # As on a finite interval, an unknown that is zero goes by the largest one.
        own = sizes[: len(far.solution.errors)]
        own[own <= far.errors[: len(own)]] = own.max() or 1.0
        return change, sizes

    def _growing(self, near: Cut, far: Cut) -> Array:
        """By unknown and end: whether the value at the cut rises at least like a logarithm."""
        before, after = (to_floats(c.w.field.coefficients[:, [0, -1], [0, 1]]) for c in (near, far))
        rise = np.abs(after) - np.abs(before)
        far.rise = rise / math.log(far.reach / near.reach)
        clear = (far.w.slopes != 0) & (rise > _CLEAR_RISE * far.w.sizes[:, None])
        return clear if near.rise is None else clear & (far.rise > _STEADY_RISE * near.rise)

    def _diverging(self) -> list[str]:
        """The outputs that have moved at least like a logarithm over the last four cuts."""
        last = self.done[-4:]
        names, steps = [], np.diff(np.log([cut.reach for cut in last]))
        for name in last[-1].outputs if len(last) == 4 else ():
            values, errors = np.array(
                [(c.outputs[name].value, c.outputs[name].error) for c in last]
            ).T
            rises = np.diff(values) * np.sign(values[-1] - values[0])
            clear, rates = rises > 2 * (errors[1:] + errors[:-1]), rises / steps
            if clear.all() and (rates[1:] > _STEADY_RISE * rates[:-1]).all():
                names.append(name)
        return names

    def _rest_of_the_way(self) -> float:
        """The error at the last cut over the last change: twice a geometric series, or 1."""
        ratio = self.done[-1].reach / self.done[-2].reach
        fall = math.expm1(min(self.rate * math.log(ratio), 50))
        return max(1.0, 2 / fall) if fall > 0 else math.inf

    def _solution(self, w: Extended, errors: Floats, allowed: Floats) -> Solution:
        near, far = self.done[-2:]
        own, count = far.solution, len(far.solution.errors)
        pairs = zip(far.outputs.items(), errors[count:].tolist(), strict=True)
        outputs = {name: Output(output.value, error, "estimate") for (name, output), error in pairs}
        failure = shortfall(outputs, self._goal)
        for name in self._diverging():
            outputs[name] = Output(outputs[name].value, math.inf, "estimate")
            failure = f"the output {name} grows with the interval, so it may have no finite value"
        if not (errors <= allowed)[:count].all():
            failure = NO_LIMIT if own.converged else own.reason
        name, window = self.problem.coordinates[0], f"{min(self._window, near.reach):.17g}"
        sides = zip((f"{name} < -{window}", f"{name} > {window}"), w.slopes.T, strict=True)
        return replace(
            own,
            problem=self.problem,
            field=w,
            error=float(errors[: len(self.problem.unknowns)].max()),
            errors=dict(zip(own.errors, errors[:count].tolist(), strict=True)),
            guarantee="estimate",
            converged=not failure,
            reason=failure or (own.converged and own.reason) or _REASON,
            outputs=dict(outputs),
            excluded=" and ".join(text for text, slopes in sides if slopes.any()),
        )
