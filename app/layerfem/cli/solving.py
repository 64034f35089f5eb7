"""What `solve`, `sweep` and `study` do: check everything, compute, write the files, print."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from fractions import Fraction
from functools import partial
from itertools import product
from typing import cast

import click

from layerfem.cli import arguments
from layerfem.cli.entry import DONE, INTERRUPTED, NOT_REACHED, OUT_OF_MEMORY, tell
from layerfem.cli.progress import Progress
from layerfem.cli.ranks import Ranks
from layerfem.environment import checked_imports, version_line
from layerfem.errors import InputError, SolverError
from layerfem.output import formats, save
from layerfem.output.files import check_path
from layerfem.output.numbers import json_text
from layerfem.output.report import Place, failure_record, solution_record, solution_text
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.studies.results import Tabulated


def run_solve(
    ranks: Ranks,
    *,
    source: str,
    values: Sequence[str],
    at: Sequence[str],
    out: Sequence[str],
    plot: Sequence[str],
    as_json: bool,
    **settings: object,
) -> int:
    """The command `solve`; `settings` go to `layerfem.solve` as they are."""
    overrides = arguments.parameter_values(values)

    def check_files(dimension: int) -> None:
        _check_outputs(out, plot, [source, settings["mesh"]])
        for path in out:
            save.check_solution_path(path, dimension)

    problem = _prepare(ranks, source, overrides, check_files)
    if problem is None:
        return DONE
    places = arguments.places(at, problem)
    settings["at"] = [place.coordinates for place in places]
    settings = _solve_keywords(problem, settings)
    with checked_imports():
        from layerfem.solving.solve import solve
    failure = failure_record(problem, "", places) if as_json else None
    with Progress("solve") as progress:
        solution = _computed(solve, problem, settings | {"progress": progress}, failure)
    if not ranks.first:
        return DONE
    with _then_files(solution, out, plot):
        if as_json:
            click.echo(json_text(solution_record(solution, places)), nl=False)
        else:
            click.echo(solution_text(solution, places or _landmarks(solution)), nl=False)
    if not solution.converged:
        tell(f"not reached: {solution.reason}")
        return NOT_REACHED
    if as_json and solution.guarantee == "estimate":
        tell(f"warning: the error is only an estimate: {solution.reason}")
    return DONE


def run_sweep(
    ranks: Ranks,
    *,
    source: str,
    values: Sequence[str],
    at: Sequence[str],
    out: Sequence[str],
    plot: Sequence[str],
    as_json: bool,
    **settings: object,
) -> int:
    """The command `sweep`; `settings` go to `layerfem.sweep` as they are."""
    lists = arguments.parameter_lists(values)

    def check_files(_: int) -> None:
        _check_outputs(out, plot, [source, settings["mesh"]])
        for path in out:
            check_path(path, formats.TABLES)

    problem = _prepare(ranks, source, {}, check_files, all_ranks=True)
    if problem is None:
        return DONE
    if at:  # Checked at the first values; later rows leave out a point that is not in their domain.
        first = {name: entries[0].partition("..")[0] for name, entries in lists.items()}
        places = arguments.places(at, problem.with_parameters(**first))
        settings["at"] = [place.coordinates for place in places] if problem.dimension == 2 else ()
    settings = _solve_keywords(problem, settings) | {"parameters": lists}
    with checked_imports():
        from layerfem.studies.sweep import sweep
    with Progress("sweep") as progress:
        settings["progress"] = progress
        result = _computed(sweep, problem, settings, {"rows": [], "folds": []} if as_json else None)
    result.places = partial(arguments.places, at)
    if ranks.first:
        with _then_files(result, out, plot):
            report = save.table_text(result, ".json" if as_json else ".txt")
            click.echo(report if as_json else f"{report}\n{version_line()}\n", nl=False)
    if result.interrupted:
        tell(f"interrupted after {len(result.rows)} rows")
        return INTERRUPTED
    if not result.converged:
        missed = sum(not row.converged for row in (*result.rows, *result.folds))
        tell(
            f"not reached: {missed} of the points" if missed else f"not reached: {result.notes[0]}"
        )
    return DONE if result.converged else NOT_REACHED


def _solve_keywords(problem: Problem, settings: dict[str, object]) -> dict[str, object]:
    """The options of one solve, with those read that are lists or files."""
    cells, degree, start = (cast(str | None, settings[key]) for key in ("cells", "degree", "start"))
    read: dict[str, object] = {
        "cells": arguments.cell_counts(cells, problem.dimension),
        "times": arguments.entries("--times", cast(Sequence[str], settings["times"])) or None,
    }
    if degree is not None:
        degrees = arguments.whole_numbers("--degree", [degree])
        read["degree"] = degrees[0] if len(degrees) == 1 else degrees
    if start is not None:
        with checked_imports():
            from layerfem.output.archive import load_solution

            read["start"] = load_solution(start)
    return settings | read


def run_study(
    ranks: Ranks,
    *,
    source: str,
    values: Sequence[str],
    cells: Sequence[str],
    degree: Sequence[str],
    steps: Sequence[str],
    norm: Sequence[str],
    out: Sequence[str],
    plot: Sequence[str],
    as_json: bool,
    **settings: object,
) -> int:
    """The command `study`; `settings` go to `layerfem.study` as they are."""
    lists: dict[str, object] = {
        "cells": arguments.whole_numbers("--cells", cells),
        "degree": arguments.whole_numbers("--degree", degree),
        "steps": arguments.whole_numbers("--steps", steps),
        "norms": [name.lower() for name in arguments.entries("--norm", norm)],
        "parameters": arguments.parameter_lists(values),
    }
    settings |= {name: given for name, given in lists.items() if given}

    def check_files(_: int) -> None:
        _check_outputs(out, plot, [source, settings["mesh"]])
        for path in out:
            check_path(path, formats.TABLES)

    problem = _prepare(ranks, source, {}, check_files)
    if problem is None:
        return DONE
    with checked_imports():
        from layerfem.studies.study import study
    with Progress("study") as progress:
        settings["progress"] = progress
        result = _computed(study, problem, settings, {"rows": []} if as_json else None)
    if ranks.first:
        with _then_files(result, out, plot):
            report = save.table_text(result, ".json" if as_json else ".txt")
            click.echo(report if as_json else f"{report}\n{version_line()}\n", nl=False)
    return DONE


def _prepare(
    ranks: Ranks,
    source: str,
    overrides: dict[str, str],
    check_files: Callable[[int], None],
    all_ranks: bool = False,
) -> Problem | None:
    """The problem, once the output files are checked; None on a rank that has nothing to do."""
    ranks.join()
    with checked_imports():
        from layerfem.problem.files import load

    def read() -> Problem:
        with redirect_stdout(sys.stderr):  # What a Python file prints is no result.
            problem = load(source, **overrides)
        check_files(problem.dimension)
        return problem

    # The text may come from a pipe, which only the first rank has.
    problem = ranks.share(read)
    return problem if ranks.first or all_ranks or (problem and problem.dimension == 2) else None


def _computed[R](
    work: Callable[..., R],
    problem: Problem,
    settings: dict[str, object],
    failure: dict[str, object] | None,
) -> R:
    """The result of the work. If there is none, `failure` is printed as JSON with the reason."""
    try:
        with checked_imports():
            return work(problem, **settings)
    except (SolverError, MemoryError) as error:
        if failure is not None:
            reason = OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error)
            click.echo(json_text(failure | {"reason": reason}), nl=False)
        raise


def _check_outputs(out: Sequence[str], plot: Sequence[str], inputs: Sequence[object]) -> None:
    for path in plot:
        check_path(path, formats.PICTURES)
    read = {os.path.realpath(os.path.expanduser(str(path))) for path in inputs if path}
    for path in (*out, *plot):
        if os.path.realpath(os.path.expanduser(path)) in read:
            raise InputError(f"{path}: this file is also an input; choose another name")


@contextmanager
def _then_files(
    result: Solution | Tabulated, out: Sequence[str], plot: Sequence[str]
) -> Iterator[None]:
    """Write the files after the report, even if that cannot be printed."""
    try:
        yield
    finally:
        for path in out:
            save.save(result, path)
        for path in plot:
            save.plot(result, path)


def _landmarks(solution: Solution) -> list[Place]:
    """Points to show when none are asked for: the ends and the middle, or in 2D the centre."""
    axes, found = [], []
    for a, b in arguments.intervals(solution.problem):
        marks = [a, (a + b) / 2, b] if solution.problem.dimension == 1 else [(a + b) / 2]
        axes.append([x for x in marks if isinstance(x, Fraction)] or [Fraction(0)])
    for point in product(*axes, *([solution.times[-1:]] if solution.times else [])):
        with suppress(InputError):  # The centre may lie in a hole.
            solution(*point)
            found.append(Place(":".join(f"{float(c):.15g}" for c in point), point))
    return found
