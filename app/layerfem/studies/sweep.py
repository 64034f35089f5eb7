"""`sweep`: the solutions over a range of one parameter, or over lists of several."""

import copy
import inspect
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import batched, product
from typing import TYPE_CHECKING, cast

import numpy as np

from layerfem.environment import checked_imports
from layerfem.errors import InputError
from layerfem.expressions.text import located
from layerfem.limits import MAX_SWEEP_POINTS
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.problem.reading import Given
from layerfem.problem.values import overridden
from layerfem.ranks import on_each, on_first, require_same, share_of, working_on, world
from layerfem.solution import Solution
from layerfem.solving.choice import solver_for
from layerfem.solving.solve import solve
from layerfem.studies.curves import Curve, Range
from layerfem.studies.lists import Chain, solve_chains, solve_row
from layerfem.studies.sweep_results import Failure, Sweep

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

type Report = Callable[[float, float, str], None]

_POINTS = 25
# Heuristics: a chain begins with a solve from scratch, but is what one core can take.
_LONGEST_CHAIN, _FEWEST_CHAINS = 25, 4


def sweep(
    problem: Problem,
    /,
    *,
    points: int | None = None,
    log: bool = False,
    parameters: Mapping[str, object] | None = None,
    workers: int | None = None,
    progress: Report | None = None,
    comm: "Comm | None" = None,
    **given: object,
) -> Sweep:
    """Solve for many values of the parameters.

    Over a range, `phi="0.01..100"`, this follows the branch from the first value, round its folds,
    until it leaves the range. Over lists, `phi=[1, 2, 5]`, it solves every combination, each from a
    neighbour. A single value sets a parameter. After Ctrl-C it returns the rows so far.

    Args:
        problem: The problem.
        points: The values in a range at which there are rows; 25 by default. A branch that folds
            passes some of them several times, and has further rows near its folds.
        log: Space those values in equal ratios.
        parameters: For names that are also keywords of this function or of `solve`.
        workers: The most processes for lists; by default one for each core.
        progress: Called with the work done, the total and a label.
        comm: The MPI ranks that share the work, and all get the result; by default all.
        **given: The parameters, and any keywords of `solve`.

    Raises:
        InputError: If a parameter or a setting is wrong. A point that fails is a row.

    Example:
        >>> import layerfem as lf
        >>> bratu = lf.Problem(equation="u'' + lam*exp(u) = 0", parameters={"lam": 1})
        >>> curve = lf.sweep(bratu, lam="2..4", points=3)
        >>> round(curve.folds[0].problem.parameter_values["lam"], 8), curve.rows[-1].stable
        (3.51383072, False)
    """
    if not isinstance(problem, Problem):
        raise InputError("sweep needs a Problem; make one with layerfem.Problem or layerfem.load")
    keywords = inspect.signature(solve).parameters
    settings = {key: value for key, value in given.items() if key in keywords}
    values = {key: value for key, value in given.items() if key not in keywords}
    problem, span, lists = _read(problem.current(), values | dict(parameters or {}))
    options = SolverOptions(**cast(dict, {k: v for k, v in settings.items() if k != "start"}))
    options.check(problem.dimension)
    if span is not None:
        lists = {span.name: list(_values_in(span, points, log))}
    elif points is not None or log:
        raise InputError("points and log are for a range, such as 0.1..10; leave them out")
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError("workers must be a whole number from 1 on")
    result = Sweep(tuple(lists), problem.title or problem.name, log=log)
    with checked_imports(), working_on(comm):
        ranks = world()
        if ranks is not None:
            require_same(ranks, "sweeps", repr((problem.fingerprint, lists)))
        with working_on(_alone() if ranks or comm else None):
            run = _Run(problem, settings, workers or _cores(), progress or (lambda *_: None))
            if span is None or not _may_fold(problem, span, options):
                return run.over_lists(result, lists, ranks)
            wanted = cast(list[Fraction], lists[span.name])
            return on_first(ranks, lambda: run.along_branch(result, span, wanted, options))


def _read(
    problem: Problem, values: Mapping[str, object]
) -> tuple[Problem, Range | None, dict[str, list[Given]]]:
    """The problem with the single values set, and the range or the lists."""
    ranges, lists = {}, {}
    for key, value in values.items():
        name = key if key in problem.parameters.expressions else key.removesuffix("_")
        many = np.ndim(cast(list[float], value)) > 0
        entries = list(cast(list[Given], value)[: MAX_SWEEP_POINTS + 1] if many else [value])
        if not entries:
            raise InputError(f"the list for {name} is empty; give at least one value")
        if any(isinstance(entry, str) and ".." in entry for entry in entries):
            if len(entries) > 1:
                raise InputError(f"{name} has a range and other values; give one or the other")
            ranges[name] = str(entries[0])
        else:
            lists[name] = cast(list[Given], entries)
    varied = {name: entries for name, entries in lists.items() if len(entries) > 1}
    if len(ranges) + bool(varied) > 1:
        raise InputError(
            "a range cannot be combined with another range or with lists; run several sweeps"
        )
    if not (ranges or lists):
        raise InputError("there is nothing to sweep; give a parameter a range, 0.1..10, or a list")
    varied = varied or ({} if ranges else dict([lists.popitem()]))
    if math.prod(map(len, varied.values())) > MAX_SWEEP_POINTS:
        raise InputError(f"there are more than {MAX_SWEEP_POINTS} combinations, which is the limit")
    problem = problem.with_parameters(**{n: v[0] for n, v in lists.items() if n not in varied})
    for name in (*ranges, *varied):
        if name not in problem.parameters.expressions:
            problem.with_parameters(**{name: 0})  # This names the parameters that there are.
    return problem, next((_range(problem, *item) for item in ranges.items()), None), varied


def _range(problem: Problem, name: str, text: str) -> Range:
    with located(name):
        ends = text.split("..")
        if len(ends) != 2 or not all(end.strip() for end in ends) or "..." in text:
            raise InputError("a range has two ends and two dots, as in 0.1..10")
        first, last = map(problem.constant, ends)
        if abs(first - last) <= 1e-9 * abs(first):
            raise InputError("the ends of the range are too close; give a list of values instead")
    return Range(name, first, last)


def _values_in(span: Range, points: int | None, log: bool) -> list[Fraction]:
    points = _POINTS if points is None else points
    if not (isinstance(points, int | np.integer) and 2 <= points <= MAX_SWEEP_POINTS):
        raise InputError(f"points must be a whole number from 2 to {MAX_SWEEP_POINTS}")
    if log and span.first * span.last <= 0:
        raise InputError("with log, the ends of the range must have one sign and not be zero")
    return span.values(points, log)


def _may_fold(problem: Problem, span: Range, options: SolverOptions) -> bool:
    """Whether there is a branch to follow: a linear problem, or one in time, has one solution."""
    if problem.model.time:
        return False
    with suppress(InputError, AttributeError):
        return not solver_for(
            problem.with_parameters(**{span.name: span.first}), options
        ).space.linear
    return True


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _alone() -> "Comm":
    from mpi4py import MPI

    return MPI.COMM_SELF


class _Run:
    """The solves of one sweep."""

    def __init__(
        self, problem: Problem, settings: Mapping[str, object], workers: int, report: Report
    ) -> None:
        self._problem, self._settings, self._workers, self._report = (
            problem,
            settings,
            workers,
            report,
        )

    def over_lists(
        self, result: Sweep, lists: Mapping[str, list[Given]], ranks: "Comm | None" = None
    ) -> Sweep:
        """Add a row for every combination; the last name varies fastest."""
        rows: dict[int, Solution | Failure] = {}
        problems = list(
            enumerate(
                self._stated(dict(zip(lists, values, strict=True)))
                for values in product(*lists.values())
            )
        )
        length = len([*lists.values()][-1])
        most = min(_LONGEST_CHAIN, math.ceil(len(problems) / _FEWEST_CHAINS))
        chains: list[Chain] = [
            [(place, problem) for place, problem in chain if isinstance(problem, Problem)]
            for line in batched(problems, length)
            for chain in batched(line, 1 if self._problem.model.time else most)
        ]
        own = share_of(ranks, [chain for chain in chains if chain])

        def collect(place: int, row: Solution | Failure) -> None:
            rows[place] = row
            self._report(len(rows), sum(map(len, own)), "")

        def work() -> dict[int, Solution | Failure]:
            with suppress(KeyboardInterrupt):
                solve_chains(own, self._settings, 1 if ranks else self._workers, collect)
            return dict(rows)

        found: dict[int, Solution | Failure] = {
            place: row for place, row in problems if isinstance(row, Failure)
        }
        for part in on_each(ranks, work):
            found |= part
        result.rows += [found[place] for place in sorted(found)]
        result.interrupted = len(found) < len(problems)
        return result

    def along_branch(
        self, result: Sweep, span: Range, values: list[Fraction], options: SolverOptions
    ) -> Sweep:
        """Add the rows and the folds of the branch from the first value that has a solution."""
        curve, furthest = Curve(self._problem, span, values, options), 0.0
        try:
            for value in values:
                stated = self._stated({span.name: value})
                row = (
                    stated
                    if isinstance(stated, Failure)
                    else solve_row(stated, self._settings, None)
                )
                result.rows.append(row)
                if isinstance(row, Solution):
                    break
            else:
                return result
            for found in curve.follow(row):
                if found.is_fold:
                    result.fold_places.append(len(result.rows))
                (result.folds if found.is_fold else result.rows).append(found.result)
                furthest = max(furthest, found.share)
                label = f"{span.name} = {found.result.problem.parameter_values[span.name]:.4g}"
                self._report(round(furthest * len(values)), len(values), label)
        except KeyboardInterrupt:
            return replace(result, interrupted=True)
        if curve.note:
            result.lost_at = len(result.rows) if curve.lost or curve.unreached else None
            rest = " The rows after that are solves of their own." * bool(curve.unreached)
            result.notes.append(curve.note + rest)
        return (
            self.over_lists(result, {span.name: [*curve.unreached]}) if curve.unreached else result
        )

    def _stated(self, values: Mapping[str, Given]) -> Problem | Failure:
        """The problem for some values. One that is no number is an error, not a row."""
        parameters = overridden(self._problem.parameters, values, {})
        try:
            return self._problem.with_parameters(**values)
        except InputError as error:
            unchecked = copy.copy(self._problem)
            unchecked.parameters = parameters
            return Failure(unchecked, str(error))
