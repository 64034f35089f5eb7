"""Half-lines and the whole line: the cut moves out until the solution no longer changes.

A second-order problem is then solved once more, for a bound.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.errors import InputError, SolverError
from layerfem.estimators.cuts import HORIZON, ends_at
from layerfem.fem.collocation.discretisation import Collocation
from layerfem.fem.collocation.first_order import first_order_system
from layerfem.fem.functionals import place_of
from layerfem.fem.interval.extended import Extended
from layerfem.mesh.points import exact_point
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated, truncated_model
from layerfem.solution import Solution
from layerfem.solving.settling import NO_LIMIT, ROUGHLY, Cut, Settling

# Heuristics. They choose the cuts, and what each adds to the error is measured.
_FIRST_REACH = 8  # Times the furthest place that the problem names, or 1.
_RATIO, _LARGEST_RATIO, _LARGEST_NONLINEAR_RATIO = 4, 2**16, 2**8  # Of two successive cuts.
_SHARE = 1 / 16  # Of the tolerance, for the solve on each interval.
_MAX_CUTS, _MAX_FAILURES, _MANY_CELLS = 24, 3, 1000
_MILD, _SHORTEST = 20.0, 1e-30  # The stiffness of the first interval of an approach; its length.
_APPROACH_TOLERANCE = 1e-3

type Solve = Callable[[Problem, SolverOptions, Solution | None], Solution]


class UnboundedSolver:
    """Solves a steady problem with an infinite end, given a way to solve on finite intervals."""

    def __init__(self, problem: Problem, options: SolverOptions, solve: Solve) -> None:
        if options.mesh is not None or options.certify:
            raise InputError(
                "a mesh and certify need a finite interval; leave them out, or give a finite domain"
            )
        self.problem, self.options, self._solve = problem, options, solve
        self._form = first_order_system(truncated_model(problem.model))
        goal = Goal(float(options.tol), float(options.atol), options.digits)
        self._settling = Settling(problem, goal)

    def solve(self, start: Solution | None) -> Solution:
        """The solution with the smallest error that the cuts give.

        Raises:
            SolverError: If none is even roughly right.
        """
        settling, done = self._settling, self._settling.done
        places: list[Fraction | float] = [1, *settling.data.places]
        places += [place_of(self.problem, point)[0] for _, point in self.problem.model.point_values]
        places += [exact_point(point[0]) for point in self.options.at]
        furthest = max(abs(float(p)) for p in places if math.isfinite(p))
        reach = _FIRST_REACH * _power_of_two(furthest)
        if reach > HORIZON / _RATIO**2:
            raise InputError(f"the point {furthest:.0e} is too far out; rescale")
        earlier = None
        if start is not None and isinstance(start.field, Extended):
            earlier = Cut(float(max(map(abs, start.field.ends))), start, start.field)
            reach = max(reach, earlier.reach / _RATIO**2)
        given, earlier = earlier is not None, earlier or self._approach(reach)
        best, ratio = None, float(_RATIO)
        failures: list[SolverError] = []
        while len(done) < _MAX_CUTS and len(failures) < _MAX_FAILURES and reach <= HORIZON:
            try:
                earlier = self._next_cut(reach, earlier, afresh=not given)
            except SolverError as error:
                failures.append(error)
                if done and ratio <= _RATIO:
                    break
                reach, ratio = (done[-1].reach if done else reach) * _RATIO, _RATIO
                continue
            done.append(earlier)
            if len(done) > 1:
                solution, final = settling.assess()
                if final:
                    return self._with_bound(solution, earlier)
                if best is None or _relative_error(solution) <= _relative_error(best):
                    best = solution
                if earlier.solution.cells > max(_MANY_CELLS, 3 * done[-2].solution.cells):
                    break  # Something oscillates, and further cuts would only cost more.
                ratio = self._next_ratio(ratio)
            reach *= ratio
        if best is not None and _relative_error(best) < ROUGHLY:
            return best
        raise SolverError(NO_LIMIT) if len(done) > 1 or not failures else failures[0]

    def _approach(self, reach: float) -> Cut | None:
        """A start for a nonlinear problem, from an interval so short that it is nearly linear.

        Lengthening that keeps to the branch of thin layers, such as attached flow, which thinning
        the layers on a long interval may leave.
        """
        model = truncated_model(self.problem.model)
        if self._form.linear or model.guess or model.constants or model.is_two_point:
            return None
        nearest = 2 * max([_SHORTEST, *(abs(float(p)) for p in self._settling.data.places)])
        plain, short, found = replace(self.problem.model, outputs={}), reach, None
        with suppress(SolverError):
            while short / _RATIO > nearest:
                space = Collocation(truncated(self.problem, ends_at(self.problem, short), plain))
                if (stiffness := space.stiffness(next(space.starts()))) < _MILD:
                    break
                # No term grows faster than the length to the power of the order.
                step = _power_of_two((stiffness / _MILD) ** (1 / (1 + max(model.orders))))
                short = max(short / step, _power_of_two(nearest))
            options = replace(self.options, tol=_APPROACH_TOLERANCE, atol=0.0, digits=None)
            for length in short * 2.0 ** np.array([0, 1, 3]):
                if length < reach:
                    ends = ends_at(self.problem, length)
                    solution = self._solve(
                        truncated(self.problem, ends, plain), options, _on(found, ends)
                    )
                    found = self._settling.cut(length, solution)
        return found

    def _next_cut(self, reach: float, earlier: Cut | None, *, afresh: bool) -> Cut:
        ends, outgrown = ends_at(self.problem, reach), self._settling.outgrown
        share = _SHARE if outgrown == 1 else _SHARE * outgrown / _RATIO
        problem = truncated(self.problem, ends)
        options = replace(
            self.options, tol=share * self.options.tol, atol=_SHARE * self.options.atol
        )
        # A short interval may not have the branch that a guess or a starting value means.
        chosen = self.problem.model.guess is not None or self._form.is_eigenproblem
        if afresh and chosen and earlier and earlier.change > ROUGHLY:
            with suppress(SolverError):
                return self._settling.cut(reach, self._solve(problem, options, None))
        return self._settling.cut(reach, self._solve(problem, options, _on(earlier, ends)))

    def _next_ratio(self, ratio: float) -> float:
        """Reach the tolerance at the rate seen so far; without one, lengthen the steps."""
        done, rate = self._settling.done, self._settling.rate
        largest = _LARGEST_RATIO if self._form.linear else _LARGEST_NONLINEAR_RATIO
        if not rate:
            return min(ratio**2, largest) if len(done) > 3 else _RATIO
        # The next change is about the error at the last cut.
        missing = math.log(4 * done[-1].excess) / rate - math.log(ratio)
        wanted = math.exp(min(max(missing, math.log(3) / rate), math.log(largest)))
        return max(_power_of_two(wanted), _RATIO)

    def _with_bound(self, solution: Solution, cut: Cut) -> Solution:
        if cut.solution.guarantee != "bound" or solution.excluded:
            return solution
        from layerfem.solving.tail import with_bound  # Only second-order problems need its modules.

        return with_bound(solution, self.options, cut.reach)


def _on(cut: Cut | None, ends: tuple[Fraction, Fraction]) -> Solution | None:
    """A solution as a start on another interval."""
    return None if cut is None else replace(cut.solution, field=cut.w.between(ends))


def _relative_error(solution: Solution) -> float:
    sizes = solution.field.sizes
    errors = np.array(list(solution.errors.values())[: len(sizes)])
    return float((errors / np.where(sizes > 0, sizes, sizes.max() or 1.0)).max())


def _power_of_two(value: float | Fraction) -> float:
    return float(2.0 ** math.ceil(math.log2(value)))
