"""One row of a study in time: equal steps on a mesh, and the errors at the final time."""

from typing import TYPE_CHECKING, cast

from layerfem.coefficients.transient import transient_equations
from layerfem.options import SolverOptions
from layerfem.problem.frozen import frozen
from layerfem.problem.problem import Problem
from layerfem.solving.stepping import reference, stepped
from layerfem.studies.exact import exact_of
from layerfem.studies.measure import measure
from layerfem.studies.results import Row

if TYPE_CHECKING:
    from layerfem.studies.rows import Measuring

_DOUBT = 0.1
"""Heuristic: the share of an error that its reference may be off by without a warning."""


def stepped_row(
    problem: Problem, options: SolverOptions, how: "Measuring"
) -> tuple[Row, list[str]]:
    """The row, and warnings about it."""
    equations, steady = transient_equations(problem), frozen(problem)
    history, details = stepped(equations, options)
    field, warnings = history.snapshot(), []
    near = None if how.against == "exact" else reference(equations)
    truth = near.history.snapshot() if near else exact_of(steady)
    errors = measure(steady, [truth, field], field, list(dict.fromkeys([*how.norms, "max"])))
    sizes = measure(steady, [truth], field, how.norms) if how.relative else {}
    if near and not near.errors.max() <= _DOUBT * errors["max"]:
        warnings.append(f"The adaptive solution may itself be off by {near.errors.max():.0e}.")
    row = Row(
        cells=field.grid.cells,
        degree=field.degree,
        dofs=field.dofs,
        parameters=problem.parameter_values,
        errors={name: errors[name] / (sizes.get(name) or 1.0) for name in how.norms},
        rates={},
    )
    figures: dict[str, float | None] = {"steps": options.steps, **details}
    if details:
        figures["effectivity"] = details["eta"] / errors["max"] if errors["max"] else None
    return cast(Row, {**row, **figures}), warnings
