"""Half-lines and the whole line: the cut moves out until the solution no longer changes.

The error of the last solution is its own, plus its distance from the one before, plus what the data
beyond the cut could add. A second-order problem is then solved once more, for a bound.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import shortfall
from layerfem.errors import InputError, SolverError
from layerfem.estimators import cuts
from layerfem.estimators.outputs import places_in
from layerfem.expressions.arithmetic import to_floats
from layerfem.fem.collocation.first_order import first_order_system
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated, truncated_model
from layerfem.result import Output
from layerfem.solution import Solution
from layergrid.grid import Floats

# Heuristics. They choose the cuts, and what each adds to the error is measured.
_FIRST_REACH = 8  # Times the furthest place that the problem names, or 1.
_RATIO, _LARGEST_RATIO, _LARGEST_NONLINEAR_RATIO = 4, 2**16, 2**8  # Of two successive cuts.
_SHARE = 1 / 16  # Of the tolerance, for the solve on each interval.
_MAX_CUTS, _MAX_FAILURES, _MANY_CELLS = 24, 3, 1000
_ROUGHLY = 1e-2  # A relative error, below which the part where things happen has been reached.
_CUTS_TO_SHOW_GROWTH = 6  # Unless a condition asks for it: it may only be a slow approach.

_REASON = "the error beyond the cut of the infinite interval is estimated from two cuts"
_NO_LIMIT = (
    "the solution does not settle as the interval grows; the equation may have none that meets the"
    " conditions at infinity, or one that oscillates or approaches its limit too slowly"
)

type Solve = Callable[[Problem, SolverOptions, Solution | None], Solution]


@dataclass(eq=False)
class _Cut:
    """The solution for one cut. Errors are by unknown, unknown constant and output."""

    reach: float
    solution: Solution
    w: Extended
    errors: Floats
    window: float = math.inf
    excess: float = math.inf  # The change from the cut before, over what is allowed.
    drift: Floats | None = None  # By unknown and end: the change of the last value, over log x.

    @property
    def numbers(self) -> list[float]:
        """The unknown constants, then the outputs."""
        outputs = [output.value for output in _outputs(self.solution).values()]
        return [*self.solution.unknown_parameters.values(), *outputs]


class UnboundedSolver:
    """Solves a steady problem with an infinite end, given a way to solve on finite intervals."""

    def __init__(self, problem: Problem, options: SolverOptions, solve: Solve) -> None:
        if options.mesh is not None or options.certify:
            raise InputError(
                "a mesh and certify need a finite interval; leave them out, or give a finite domain"
            )
        self.problem, self.options, self._solve = problem, options, solve
        self._goal = Goal(float(options.tol), float(options.atol), options.digits)
        self._form = first_order_system(truncated_model(problem.model))
        self._data, self._share = cuts.FarData(problem), _SHARE
        self._infinite = math.isinf(problem.domain[0]), math.isinf(problem.domain[1])
        self._asked = [cuts.asked_at_infinity(problem.model, end) for end in (0, 1)]
        self._window = math.inf

    def solve(self, start: Solution | None) -> Solution:
        """The solution with the smallest error that the cuts give.

        Raises:
            SolverError: If none is even roughly right.
        """
        places = [*self._data.places, *places_in(self.problem)]
        reach = _FIRST_REACH * _power_of_two(
            max([1, *(abs(p) for p in places if abs(p) < math.inf)])
        )
        if start is not None and isinstance(start.field, Extended):
            reach = max(reach, float(max(map(abs, start.field.ends))) / _RATIO**2)
        done: list[_Cut] = []
        best, ratio, failures = None, float(_RATIO), []
        while len(done) < _MAX_CUTS and len(failures) < _MAX_FAILURES and reach <= cuts.HORIZON:
            try:
                cut = self._on_interval(reach, done[-1] if done else None, start)
            except SolverError as error:
                failures.append(error)
                if done and ratio <= _RATIO:
                    break
                reach, ratio = (done[-1].reach if done else reach) * _RATIO, _RATIO
                continue
            done.append(cut)
            if len(done) > 1:
                solution, final = self._assessed(done)
                if final or best is None or _relative(solution) <= _relative(best):
                    best = solution
                if final:
                    return self._with_bound(solution, cut)
                if cut.solution.cells > max(_MANY_CELLS, 3 * done[-2].solution.cells):
                    break  # Something oscillates, and further cuts would only cost more.
                ratio = self._next_ratio(done, ratio)
            reach *= ratio
        if best is not None and _relative(best) < _ROUGHLY:
            return best
        raise SolverError(_NO_LIMIT) if len(done) > 1 or not failures else failures[0]

    def _on_interval(self, reach: float, before: _Cut | None, start: Solution | None) -> _Cut:
        ends = cuts.ends_at(self.problem, reach)
        problem, share = truncated(self.problem, ends), self._share
        options = replace(self.options, tol=share * self._goal.tol, atol=_SHARE * self._goal.atol)
        earlier, w = (before.solution, before.w) if before else (start, start and start.field)
        starts = (
            [replace(earlier, field=w.between(ends))] if earlier and isinstance(w, Extended) else []
        )
        # A short interval may not have the branch that a guess or a starting value means.
        afresh = self.problem.model.guess is not None or self._form.is_eigenproblem
        if (
            starts
            and afresh
            and start is None
            and before
            and before.excess * self._goal.tol > _ROUGHLY
        ):
            with suppress(SolverError):
                return self._cut(reach, self._solve(problem, options, None))
        return self._cut(reach, self._solve(problem, options, starts[0] if starts else None))

    def _cut(self, reach: float, solution: Solution) -> _Cut:
        field = solution.field
        assert isinstance(field, Field)
        values, slopes = (field.evaluate([field.grid.nodes[[0, -1]]], (k,)) for k in (0, 1))
        slopes *= values * slopes * [-1, 1] > 0
        for end, asked in enumerate(self._asked):
            for i in range(len(slopes)):
                # Only a start for the next cut, until growth is shown.
                slopes[i, end] *= self._infinite[end] and (i, 0) not in asked
        errors = [*solution.errors.values(), *(o.error for o in _outputs(solution).values())]
        return _Cut(reach, solution, Extended(field, self._infinite, slopes), np.array(errors))

    def _assessed(self, done: list[_Cut]) -> tuple[Solution, bool]:
        """The last solution with its error on the infinite interval, and whether to stop at it."""
        near, far, goal = done[-2], done[-1], self._goal
        grows = self._growing(near, far)
        steady = [replace(cut.w, slopes=cut.w.slopes * grows) for cut in (near, far)]
        change, sizes = cuts.differences(*steady)
        if grows.any():
            inner = cuts.differences(*steady, near.reach)
            if (
                self._window == math.inf
                and (inner[0] <= _ROUGHLY * inner[1])[grows.any(axis=1)].all()
            ):
                self._window = _RATIO * near.reach
            far.window = min(self._window, near.reach)
            inner = cuts.differences(*steady, far.window)
            change, sizes = np.where(grows.any(axis=1), inner, (change, sizes))
            self._share = (
                _SHARE * float((sizes / np.maximum(far.w.sizes, 1e-300)).min() or 1) / _RATIO
            )
        else:
            constants = list(far.solution.unknown_parameters.values())
            change = change + sizes * self._data.disturbance(steady[1], constants)
        change = np.append(change, _changes(near.solution, far.solution))
        sizes = np.append(np.where(sizes > 0, sizes, sizes.max()), np.abs(far.numbers))
        allowed, noise = goal.atol + goal.tol * sizes, near.errors + far.errors
        far.excess = float((change / np.maximum(allowed, 4 * noise + 1e-300)).max())
        factor = 1.0 if (change <= 2 * noise).all() else _rest_of_the_way(done)
        errors = far.errors + min(factor, 1 / _ROUGHLY) * (change + noise)
        settled = factor < math.inf and cuts.derivatives_settle(self.problem.model, *steady)
        if not settled:
            errors[: len(grows)] = np.maximum(errors, _ROUGHLY * sizes)[: len(grows)]
        solution = self._solution(far, steady[1], errors, allowed)
        imposed = all(any(i == j for j, _ in self._asked[end]) for i, end in np.argwhere(grows))
        shown = not grows.any() or (
            far.window == self._window and (imposed or len(done) >= _CUTS_TO_SHOW_GROWTH)
        )
        stuck = not far.solution.converged and factor * far.excess <= 1
        return solution, settled and shown and (solution.converged or stuck)

    def _growing(self, near: _Cut, far: _Cut) -> np.ndarray:
        """By unknown and end: whether the value at the cut rises at least like a logarithm."""
        before, after = (
            to_floats(cut.w.field.coefficients[:, [0, -1], [0, 1]]) for cut in (near, far)
        )
        rise = np.abs(after) - np.abs(before)
        far.drift = rise / math.log(far.reach / near.reach)
        clear = (far.w.slopes != 0) & (rise > 1e-3 * far.w.sizes[:, None])
        return clear if near.drift is None else clear & (far.drift > 0.9 * near.drift)

    def _next_ratio(self, done: list[_Cut], ratio: float) -> float:
        """Reach the tolerance at the rate seen so far; without one, lengthen the steps."""
        largest = _LARGEST_RATIO if self._form.linear else _LARGEST_NONLINEAR_RATIO
        if len(done) < 3:
            return _RATIO
        if (rate := _rate(done)) <= 0:
            return min(ratio**2 if len(done) > 3 else ratio, largest)
        # The next change is about the error at the last cut.
        missing = math.log(4 * done[-1].excess + 1e-300) / rate - math.log(ratio)
        wanted = math.exp(min(max(missing, math.log(3) / rate), math.log(largest)))
        return max(_power_of_two(wanted), _RATIO)

    def _solution(self, cut: _Cut, w: Extended, errors: Floats, allowed: Floats) -> Solution:
        own, count = cut.solution, len(cut.solution.errors)
        pairs = zip(_outputs(own).items(), errors[count:].tolist(), strict=True)
        outputs = {name: Output(o.value, error, "estimate") for (name, o), error in pairs}
        failure = shortfall(outputs, self._goal)
        if not (errors <= allowed)[:count].all():
            failure = _NO_LIMIT if own.converged else own.reason
        name, window = self.problem.coordinates[0], f"{cut.window:.17g}"
        parts = [f"{name} < -{window}", f"{name} > {window}"]
        return replace(
            own,
            problem=self.problem,
            field=w,
            error=float(errors[: len(self.problem.unknowns)].max()),
            errors=dict(zip(own.errors, errors[:count].tolist(), strict=True)),
            guarantee="estimate",
            converged=not failure,
            reason="; ".join(
                filter(None, [failure, own.reason if own.converged and own.reason else _REASON])
            ),
            outputs=dict(outputs),
            excluded=" and ".join(p for p, s in zip(parts, w.slopes.any(axis=0), strict=True) if s),
        )

    def _with_bound(self, solution: Solution, cut: _Cut) -> Solution:
        if cut.solution.guarantee != "bound" or solution.excluded:
            return solution
        from layerfem.solving.tail import with_bound  # Only second-order problems need its modules.

        return with_bound(solution, self.options, cut.reach)


def _outputs(solution: Solution) -> dict[str, Output]:
    return {name: o for name, o in solution.outputs.items() if isinstance(o, Output)}


def _changes(near: Solution, far: Solution) -> list[float]:
    """Of the unknown constants and the outputs, in all their digits."""
    before, after = (
        [Output(v, None, None) for v in s.unknown_parameters.values()] + list(_outputs(s).values())
        for s in (near, far)
    )
    return [float(abs(a.precise - b.precise)) for a, b in zip(before, after, strict=True)]


def _rate(done: list[_Cut]) -> float:
    """The power p for which the last two changes go like reach^-p."""
    first, second, third = done[-3:]
    if not 0 < third.excess < second.excess < math.inf:
        return 0.0
    return math.log(second.excess / third.excess) / math.log(second.reach / first.reach)


def _rest_of_the_way(done: list[_Cut]) -> float:
    """The error at the last cut over the last change: twice the sum of a geometric series, or 1."""
    if len(done) < 3 or (rate := _rate(done)) <= 0:
        return math.inf
    return max(1.0, 2 / math.expm1(min(rate * math.log(done[-1].reach / done[-2].reach), 50)))


def _relative(solution: Solution) -> float:
    sizes = solution.field.sizes
    errors = np.array(list(solution.errors.values())[: len(sizes)])
    return float((errors / np.where(sizes > 0, sizes, sizes.max() or 1.0)).max())


def _power_of_two(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value))
