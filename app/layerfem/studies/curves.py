"""The solutions along one branch over a range of a parameter, and the folds between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from layerfem.errors import LayerfemError
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layerfem.solution import Solution
from layerfem.solvers.arclength import Point
from layerfem.solvers.branch import Branch, Pace
from layerfem.solvers.continuation import first_solution
from layerfem.solvers.rough import Member, RoughSolver, without_noise
from layerfem.solving.choice import solver_for
from layerfem.solving.solver import Solver
from layerfem.solving.table_ranges import check_table_ranges
from layerfem.studies.folds import fold_solution, locate_fold
from layerfem.studies.sweep_results import Failure
from layergrid import Grid

type F = DiscreteFunction

# Heuristics. They steer the search, and no error depends on them.
_PACE = Pace(first=0.2, longest=1.0, change=0.25, move=0.03)
_LINEAR_LENGTH = 4.0  # In s, of a range that is not taken logarithmically.
_MOST_STEPS = 1000
_SPIRAL_FOLDS = 6
_SWELLING = 1.5
_SAME_VALUE = 1e-12
_STEEP_RATE, _STEEP_GROWTH = 1e-5, 1.3  # Such growth at so small a rate shows an asymptote.


@dataclass(frozen=True)
class Range:
    """A parameter from one value to another. s is 0 at the first, and rises towards the last."""

    name: str
    first: Fraction
    last: Fraction

    @property
    def _is_logarithmic(self) -> bool:
        return self.first * self.last > 0

    @property
    def length(self) -> float:
        """The s of the last value."""
        return self.s_of(self.last)

    def s_of(self, value: Fraction) -> float:
        """The s of a value."""
        if self._is_logarithmic:
            return abs(math.log(value / self.first))
        return _LINEAR_LENGTH * float((value - self.first) / (self.last - self.first))

    def value_at(self, s: float) -> Fraction:
        """The value at any s, as a double."""
        if self._is_logarithmic:
            sign = 1 if abs(self.last) > abs(self.first) else -1
            return Fraction(float(self.first) * math.exp(sign * s))
        return Fraction(float(self.first + (self.last - self.first) * Fraction(s / _LINEAR_LENGTH)))

    def values(self, count: int, log: bool) -> list[Fraction]:
        """Values in equal steps or ratios, as short decimals."""
        spaced = (np.geomspace if log else np.linspace)(float(self.first), float(self.last), count)
        inner = [_short(v, float(min(map(abs, np.diff(spaced))))) for v in spaced[1:-1]]
        return list(dict.fromkeys([self.first, *inner, self.last]))


def _short(value: float, gap: float) -> Fraction:
    """A decimal within a millionth of the gap between values."""
    spelt = (Fraction(f"{value:.{digits}g}") for digits in range(1, 18))
    near = (
        v
        for v in (Fraction(0), *spelt)
        if abs(float(v) - value) <= 1e-6 * min(gap, abs(value) or gap) + 1e-15 * gap * (v == 0)
    )
    return next(near)


def _is_spiral(turns: list[float]) -> bool:
    """Whether each of the last folds lies far nearer to the one before, as for a burning sphere."""
    gaps = np.abs(np.diff(turns[-_SPIRAL_FOLDS:]))
    return len(turns) >= _SPIRAL_FOLDS and bool((gaps[1:] < gaps[:-1] / 2).all())


class Found(NamedTuple):
    """A row or a fold, and the share of the range that lies behind it."""

    result: Solution | Failure
    is_fold: bool
    share: float


class Curve:
    """Follows the branch with rough solutions, and solves to the tolerance at the wanted values.

    Attributes:
        unreached: The wanted values beyond where the branch was lost, if it was.
        note: Where it ended, if that was inside the range.
        lost: Whether it went on there, but could not be followed.
    """

    def __init__(
        self, problem: Problem, span: Range, values: list[Fraction], options: SolverOptions
    ) -> None:
        self._problem, self._span, self._options = problem, span, options
        self._wanted = {span.s_of(value): value for value in values}
        self._solver_at = lru_cache(maxsize=8)(self._new_solver)
        self._far: Extended | None = None
        self._last_grid: Grid | None = None
        self._most_cells = 0.0
        self.unreached, self.note, self.lost = values, "", True

    def follow(self, start: Solution) -> Iterator[Found]:
        """From the solution at one of the wanted values, until the branch leaves the range."""
        s, span, rough = self._s_of(start), self._span, RoughSolver[F]()
        self._reach(s)
        if isinstance(start.field, Extended):
            self._far, start = start.field, replace(start, field=start.field.field)
        try:
            member = self._family(s)
            w = first_solution(member.space, self._solver_at(s).earlier(start))
            branch = Branch(self._family, s, rough.newton(member, w).solved, _PACE, rough)
        except LayerfemError as error:
            self.note = f"The branch could not be followed ({error})."
            return
        held: list[Point[F]] = []  # Steps since the last row, which are rows if a fold is near.
        near_fold, sizes, turns = False, branch.point.w.sizes, list[float]()
        for _ in range(_MOST_STEPS):
            rough.renew()
            before = branch.point
            if not branch.advance(0.0, span.length):
                break
            points, on_fold = [before, branch.point], None
            if before.rate * branch.point.rate < 0:
                points.insert(1, locate_fold(branch, before))
                fold = self._fold(branch, before, points[1])
                on_fold = self._wanted_at(fold.result)
                turns.append(points[1].s)
            for leg, (first, second) in enumerate(pairwise(points), 2):
                for wanted in (s for s in self._between(first.s, second.s) if s != on_fold):
                    yield self._row(self._wanted[wanted], branch, first, second)
                    held, near_fold = [], False
                if leg < len(points):  # It ends at the fold, which may be an end of the step.
                    yield from (self._row(None, branch, point, point) for point in held)
                    if on_fold is not None:  # There Newton's method alone would fail.
                        self._reach(on_fold)
                        yield fold._replace(is_fold=False)
                    yield fold
                    held, near_fold = [], True
            point = branch.point
            self._reach(point.s)
            if point.s in (0.0, span.length):
                self.unreached, self.lost = [], False
                return
            # The largest so far: between two close folds a small solution is steep too.
            sizes = np.maximum(sizes, point.w.sizes) if abs(point.rate) > _STEEP_RATE else sizes
            if (point.w.sizes > _STEEP_GROWTH * sizes).any():
                value = float(span.value_at(point.s))
                self.note = f"The solution grows without bound near {span.name} = {value:.4g}."
                self.lost = False
                self.unreached = self.unreached if point.rate > 0 else []
                return
            if _is_spiral(turns):
                value = float(span.value_at(turns[-1]))
                self.note = (
                    f"The branch winds round {span.name} = {value:.3g} in ever smaller folds, and"
                    " was left there."
                )
                self.unreached, self.lost = [], False
                return
            if point.s in self._wanted:
                continue
            if near_fold or point.rate < 0:
                yield self._row(None, branch, point, point)
            else:
                held.append(point)
        value = float(span.value_at(branch.point.s))
        self.note = f"The branch could not be followed past {span.name} = {value:.9g}."

    def _s_of(self, solution: Solution) -> float:
        return self._span.s_of(solution.problem.constant(self._span.name))

    def _wanted_at(self, fold: Solution | Failure) -> float | None:
        """The s of a wanted value that a fold lies on, to within its error."""
        if isinstance(fold, Failure):
            return None
        value, error = fold.problem.constant(self._span.name), fold.errors[self._span.name]
        near = error + _SAME_VALUE * abs(value)
        return next((s for s, wanted in self._wanted.items() if abs(wanted - value) <= near), None)

    def _reach(self, s: float) -> None:
        self.unreached = [value for value in self.unreached if self._span.s_of(value) > s]

    def _between(self, start: float, end: float) -> list[float]:
        """The wanted s after the start and up to the end, in the order in which they are met."""
        inside = [s for s in self._wanted if s != start and min(start, end) <= s <= max(start, end)]
        return inside if start < end else inside[::-1]

    def _at(self, value: Fraction) -> Problem:
        return self._problem.with_parameters(**{self._span.name: value})

    def _finite(self, problem: Problem) -> Problem:
        """On an infinite domain, the branch is that of the first solution's cut."""
        return truncated(problem, self._far.ends) if self._far else problem

    def _new_solver(self, s: float) -> Solver[F]:
        problem = self._at(self._wanted.get(s, self._span.value_at(s)))
        return solver_for(self._finite(problem), SolverOptions(tol=self._options.tol or 1e-8))

    def _family(self, s: float) -> Member[F]:
        return Member(self._solver_at(s).space)

    def _row(
        self, value: Fraction | None, branch: Branch[F], first: Point[F], second: Point[F]
    ) -> Found:
        s = first.s if value is None else self._span.s_of(value)
        problem = self._problem
        try:
            problem = self._at(self._span.value_at(s) if value is None else value)
            w = second.w if s == second.s else branch.between(first, second, s)
            solver = solver_for(self._finite(problem), self._options)
            solution = self._completed(solver, without_noise(solver.space, w, second.scale))
            if self._far:
                solution = solver_for(problem, self._options).solve(self._extended(solution))
            check_table_ranges(solution)
        except LayerfemError as error:
            return Found(Failure(problem, str(error)), False, s / self._span.length)
        return Found(solution, False, s / self._span.length)

    def _completed(self, solver: Solver[F], w: F) -> Solution:
        """On an interval, from the mesh of the last row, until a moving layer has swollen it."""
        last = self._last_grid
        if not isinstance(w, Field):
            return solver.complete(w)
        if last and last.anchors == w.grid.anchors and last.cells <= self._most_cells:
            solution = solver.complete(w.on(last))
        else:
            solution = solver.complete(w)
            self._most_cells = _SWELLING * solution.cells
        self._last_grid = cast(Field, solution.field).grid
        return solution

    def _extended(self, solution: Solution) -> Solution:
        field = solution.field
        assert self._far and isinstance(field, Field)
        slopes = field.evaluate([field.grid.nodes[[0, -1]]], (1,)) * (self._far.slopes != 0)
        return replace(solution, field=replace(self._far, field=field, slopes=slopes))

    def _fold(self, branch: Branch[F], before: Point[F], fold: Point[F]) -> Found:
        span = self._span
        result: Solution | Failure
        try:
            result = fold_solution(self._solver_at, fold, self._options, span.name)
        except LayerfemError:
            reason = "the branch folds about here, but the fold could not be located more closely"
            result = Failure(self._at(span.value_at(fold.s)), reason)
        if self._far and isinstance(result, Solution):
            cut = ", ".join(f"{float(end):g}" for end in self._far.ends)
            problem = self._at(result.problem.constant(span.name))
            result = replace(self._extended(result), problem=problem)
            result.excluded = f"all outside [{cut}]"
            result.reason += f"; it is the fold on [{cut}], and the error leaves out that cut"
        return Found(result, True, fold.s / span.length)
