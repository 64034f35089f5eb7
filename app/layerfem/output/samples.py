"""A solution as CSV: points that resolve its layers, each an exact decimal, and all digits."""

import csv
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import repeat
from pathlib import Path

from layerfem.estimators.slopes import slopes_of
from layerfem.expressions.arithmetic import Array
from layerfem.fem.function import to_decimal
from layerfem.fem.interval.field import Field
from layerfem.output.escaping import for_spreadsheet
from layerfem.output.numbers import decimal_text, time_text
from layerfem.solution import Solution


def write_samples(solution: Solution, path: Path) -> None:
    """Write the coordinates and the unknowns, and in 1D their derivatives; time after time."""
    problem, digits = solution.problem, solution.digits
    headings = [*problem.coordinates, *(["t"] if solution.times else []), *problem.unknowns]
    if problem.dimension == 1:
        headings += [f"{name}'" for name in problem.unknowns]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(for_spreadsheet, headings))
        for time in solution.times or [None]:
            when = [] if time is None else [repeat(time_text(time))]
            for points, values in _samples(solution, time):
                columns = ([decimal_text(to_decimal(v, digits)) for v in row] for row in values)
                writer.writerows(zip(*points, *when, *columns, strict=False))


def _samples(
    solution: Solution, time: Fraction | None
) -> Iterator[tuple[list[Sequence[str]], Array]]:
    field, problem = solution.field, solution.problem
    if not (isinstance(field, Field) and solution.errors):
        return field.snapshot(time).samples()
    slopes = slopes_of(field, problem, tuple(solution.errors[name] for name in problem.unknowns))
    return field.samples(lambda cells, t: slopes.in_cells(cells, t).values)
