"""What a solve reports, as data for JSON and as text."""

import textwrap
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from layerfem.environment import version_line, versions
from layerfem.estimators.slopes import first_derivative, meaningful
from layerfem.expressions.arithmetic import Array
from layerfem.fem.function import to_decimal
from layerfem.output.escaping import one_line
from layerfem.output.numbers import decimal_text, parameters_text, rounded_up, time_text
from layerfem.output.tables import Cell, Table
from layerfem.problem.problem import Problem
from layerfem.result import Number
from layerfem.solution import Solution

_MEANINGS = {
    "certified": "proved in ball arithmetic, with nothing sampled",
    "bound": "a theorem applies; its hypotheses and the residual were checked in floating point",
    "estimate": "no theorem applies, so the true error may be larger",
}
_STABILITY = {
    True: "yes: a small disturbance of this steady state dies out",
    False: "NO: a small disturbance of this steady state grows, so it would not be observed",
    None: "",
}
_MEASURES = (
    *("error", "errors", "guarantee", "cells", "degree", "dofs", "digits", "seconds", "details"),
    *("outputs", "unknown_parameters", "excluded", "stable"),
)
_SAMPLED = {
    1: ("values", "derivatives", "fluxes", "derivative_errors", "flux_errors"),
    2: ("values", "gradients", "gradient_errors"),
}
_WIDTH = 100


class Place(NamedTuple):
    """A point as the user wrote it, and its exact coordinates; time is the last."""

    text: str
    coordinates: tuple[Fraction, ...]


def solution_record(solution: Solution, places: Sequence[Place] = ()) -> dict[str, object]:
    """The object that `solve --json` prints, for `json_text`."""
    problem = solution.problem
    record = failure_record(problem, solution.reason, places)
    record["converged"] = bool(solution.converged)
    record |= {name: getattr(solution, name) for name in _MEASURES}
    if solution.times:
        record |= {"times": [float(time) for time in solution.times], "steps": solution.steps}
    values, slopes, errors = _sampled(solution, places)
    if problem.dimension == 1:
        columns = [values, *slopes, *errors]
    else:
        columns = [values, np.stack(slopes, axis=-1), np.stack(errors, axis=-1)]
    for key, column in zip(_SAMPLED[problem.dimension], columns, strict=True):
        record[key] = dict(zip(problem.unknowns, column.tolist(), strict=True))
    return record


def failure_record(
    problem: Problem, reason: str, places: Sequence[Place] = ()
) -> dict[str, object]:
    """The same object when there is no solution: whatever would be measured is None."""
    return {
        "converged": False,
        "reason": reason,
        **dict.fromkeys(_MEASURES),
        "at": [place.text for place in places],
        **dict.fromkeys(_SAMPLED[problem.dimension]),
        "title": problem.title,
        "parameters": problem.parameter_values,
        "versions": {name.lower(): number for name, number in versions().items()},
    }


def solution_text(solution: Solution, places: Sequence[Place] = ()) -> str:
    """The report for a terminal, with tables of the outputs and of the values at the places."""
    lines = [one_line(solution.problem.title or solution.problem.name)]
    for label, fact in (facts_of(solution) | {"versions": version_line()}).items():
        wrapper = textwrap.TextWrapper(_WIDTH, f"  {label:<12}", " " * 14, break_on_hyphens=False)
        lines += wrapper.wrap(one_line(fact))
    tables = [outputs_table(solution), _values_table(solution, places)]
    return "\n".join(["\n".join(lines) + "\n", *(table.text() for table in tables if table.rows)])


def facts_of(solution: Solution) -> dict[str, str]:
    """The lines of the report, by label."""
    error, guarantee, seconds = "not computed", solution.guarantee, solution.seconds
    if solution.error is not None:
        error = f"{rounded_up(solution.error)} in the maximum norm"
        if len(solution.errors) > 1:
            error += f" ({', '.join(f'{k}: {rounded_up(e)}' for k, e in solution.errors.items())})"
    degrees = " to ".join(map(str, sorted({int(solution.degrees.min()), solution.degree})))
    precision = f"{solution.digits} digits" if solution.digits else "double precision"
    found = solution.unknown_parameters.items()
    facts = {
        "parameters": parameters_text(solution.problem.parameter_values),
        "found": ", ".join(f"{name} = {decimal_text(Number(v).precise)}" for name, v in found),
        "error": error,
        "excluded": solution.excluded and f"the error does not cover {solution.excluded}",
        "guarantee": f"{guarantee}: {_MEANINGS[guarantee]}" if guarantee else "",
        "reason" if solution.converged else "NOT REACHED": solution.reason,
        "stable": _STABILITY[solution.stable],
        "estimator": ", ".join(f"{name} = {v:.4g}" for name, v in solution.details.items()),
        "mesh": f"{solution.field.mesh_text} of degree {degrees}, {solution.dofs:,} degrees of"
        f" freedom, {precision}",
        "steps": f"{solution.steps:,} in time" if solution.steps else "",
        "time": f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s",
    }
    return {label: fact for label, fact in facts.items() if fact}


def outputs_table(solution: Solution) -> Table:
    """The outputs with their errors; with time, a row for each time."""
    rows: list[list[Cell]] = []
    for name, given in solution.outputs.items():
        for number, output in enumerate(given if isinstance(given, list) else [given]):
            when = [time_text(solution.times[number])] if solution.times else []
            error = None if output.error is None else rounded_up(output.error)
            rows.append([name, *when, decimal_text(output.precise), error, output.guarantee])
    when = ["t"] if solution.times else []
    return Table("", ["output", *when, "value", "error", "guarantee"], rows)


def _sampled(solution: Solution, places: Sequence[Place]) -> tuple[Array, list[Array], list[Array]]:
    """By unknown and place: the values; the derivative and the flux, or the gradient; their errors.

    All but the errors are decimals, and derivatives end at the leading digit of their error.
    """
    problem, field = solution.problem, solution.field
    if not places:
        nothing = np.zeros((len(problem.unknowns), 0))
        return nothing, [nothing] * 2, [nothing] * 2

    def text(value: float, error: float) -> str | None:
        return decimal_text(meaningful(to_decimal(value, solution.digits), error))

    points = list(np.array([place.coordinates for place in places], dtype=object).T)
    # After a blow-up there are no values.
    late = points[-1] > getattr(field, "end", np.inf)
    points[-1][late] = solution.times[-1:]
    slopes = [
        first_derivative(field, problem, solution.errors, points, axis)
        for axis in (0, None if problem.dimension == 1 else 1)
    ]
    as_text = np.vectorize(text, [object])
    values = as_text(field.evaluate(points, (0,) * len(points)), 0.0)
    derivatives = [as_text(*slope) for slope in slopes]
    for column in values, *derivatives:
        column[:, late] = None
    return values, derivatives, [np.where(late, np.nan, slope.errors) for slope in slopes]


def _with_doubt(number: str | None, error: float) -> str | None:
    """A zero may only say that no digit is known."""
    return f"0 +- {rounded_up(error, 1)}" if number == "0" and error > 0 else number


def _values_table(solution: Solution, places: Sequence[Place]) -> Table:
    names, coordinates = solution.problem.unknowns, solution.problem.coordinates
    point = ":".join([*coordinates, *(["t"] if solution.times else [])])
    (values, derivatives, errors), system = _sampled(solution, places), len(names) > 1
    columns = [values, *map(np.vectorize(_with_doubt, [object]), derivatives, errors)]
    if len(coordinates) == 1:
        slopes = ["derivative" if system else f"{names[0]}'", "flux"]
    else:
        slopes = [f"d/d{axis}" if system else f"{names[0]}_{axis}" for axis in coordinates]
    rows = [
        [place.text, *([name] if system else []), *(column[k, i] for column in columns)]
        for i, place in enumerate(places)
        for k, name in enumerate(names)
    ]
    return Table("", [point, *(["unknown", "value"] if system else names), *slopes], rows)
