"""`study`: errors and rates over cells, degrees and parameters."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from layerfem import limits
from layerfem.errors import InputError
from layerfem.marked import marked
from layerfem.mesh.given import spec_of
from layerfem.options import SolverOptions, check_choice
from layerfem.problem.problem import Problem
from layerfem.problem.reading import Given
from layerfem.ranks import working_on
from layerfem.studies.norms import check_norms
from layerfem.studies.rates import add_rates, uniform_rows
from layerfem.studies.results import Study
from layerfem.studies.rows import Measuring, row_maker
from layergrid import Grid, MeshSpec

MAX_ROWS = 10_000
_COMPARED_WITH = {
    "exact": "Errors are against the exact solution.",
    "bisected": "Errors are against the solution on the twice bisected mesh, not an exact one.",
    "adaptive": "Errors are against an adaptive solution to nearly all digits, not an exact one.",
    "interpolant": "Errors are against the Gauss-Lobatto interpolant of the exact solution.",
}
_VARIABLES: tuple[Literal["steps", "cells", "degree"], ...] = "steps", "cells", "degree"
_RATES = {
    "steps": "A rate is the $p$ of $error ~ M^-p$ from its row to the next, with $M$ the steps.",
    "cells": "A rate is the $p$ of $error ~ N^-p$ from its row to the next, with $N$ the cells.",
    "degree": "A rate is the $b$ of $error ~ exp(-b p)$ to the next row, with $p$ the degree.",
}


@working_on(None)
def study(
    problem: Problem,
    *,
    mesh: str | MeshSpec | Grid | ArrayLike,
    cells: int | Iterable[int] | None = None,
    degree: int | Iterable[int] = 1,
    steps: int | Iterable[int] | None = None,
    stepper: str | None = None,
    parameters: Mapping[str, Given | Iterable[Given]] | None = None,
    norms: str | Collection[str] = ("max",),
    method: str = "galerkin",
    estimator: str | None = None,
    digits: int | None = None,
    quadrature: int | None = None,
    cell_type: str = "quadrilateral",
    against: str | None = None,
    relative: bool = False,
    error_quadrature: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Study:
    """Solve on a mesh for every combination of cells, degree and parameters, and measure errors.

    Args:
        problem: The problem.
        mesh: As for `solve`.
        cells: One count or several; per direction in 2D. They are taken in ascending order.
        degree: One degree or several. With one count of cells, rates are over the degree.
        steps: With time: one count of equal steps or several. Errors are those at the final time.
        stepper: With time, as for `solve`.
        parameters: For some names, one value or several: numbers or formulas.
        norms: Some of "max", "l2", "energy", "energy-sum" and "balanced".
        method: As for `solve`, or in 1D "interpolant" for the Gauss-Lobatto interpolant of `exact`.
        estimator: One of Linß's, which implies his scheme.
        digits: As for `solve`.
        quadrature: As for `solve`.
        cell_type: As for `solve`.
        against: "exact"; "bisected", the solution on the twice bisected mesh; or in 1D "adaptive",
            a solution to nearly all digits on a mesh of its own, or "interpolant", for
            supercloseness. By default "exact" if the problem has it.
        relative: Divide each error by that norm of the solution (1D).
        error_quadrature: Measure with a plain Gauss rule of this many points in each cell, as a
            paper may have, and not accurately (1D).
        progress: Called with the solves done and their total.

    Raises:
        InputError: If a setting is wrong or a solve is too large; found before the first solve.
        SolverError: If a solve fails.

    Example:
        >>> import layerfem as lf
        >>> found = lf.study(lf.load("linss"), mesh="bakhvalov", cells=[128, 256], degree=2)
        >>> round(found.rows[0]["rates"]["max"])
        3
    """
    if not isinstance(problem, Problem):
        raise InputError("study needs a Problem; make one with layerfem.Problem or layerfem.load")
    problem = problem.current()
    if mesh is None:
        raise InputError("a study needs a mesh, such as shishkin or bakhvalov")
    interpolant = method == "interpolant"
    against = against or ("exact" if problem.model.exact or interpolant else "")
    against = against or ("adaptive" if problem.time else "bisected")
    how = Measuring(check_norms(norms), against, relative, error_quadrature, interpolant)
    common = SolverOptions(
        mesh=mesh,
        method="galerkin" if interpolant else method,
        estimator=None if estimator == "none" else estimator,
        digits=digits,
        quadrature=quadrature,
        cell_type=cell_type,
        stepper=stepper,
    )
    _check_measuring(problem, common, how)
    given = {"degree": degree, "cells": cells, "steps": steps}
    sizes = {name: _ascending(problem, common, name, each) for name, each in given.items()}
    settings = [replace(common, degree=r, cells=n, steps=m) for r, n, m in product(*sizes.values())]
    values = {name: _several(name, given) for name, given in (parameters or {}).items()}
    total = len(settings) * int(np.prod([len(v) for v in values.values()], dtype=object))
    if total > MAX_ROWS:
        raise InputError(f"this study has {total} rows, and the limit is {MAX_ROWS}; split it")
    problems = [
        problem.with_parameters(**dict(zip(values, chosen, strict=True))) if values else problem
        for chosen in product(*values.values())
    ]
    make_row = row_maker(problems[0], settings[-1], how)

    rows, warnings = [], []
    report = progress or (lambda *_: None)
    report(0, total)
    for each, options in product(problems, settings):
        row, remarks = make_row(each, options, how)
        rows.append(row)
        warnings += remarks
        report(len(rows), total)

    varying = [name for name in _VARIABLES if len(sizes[name]) > 1]
    variable = varying[0] if varying else "cells"
    uniform = uniform_rows(rows, len(problems))
    for table in rows, uniform:
        add_rates(table, len(sizes[variable]), variable)
    notes = _notes(common, how, variable if len(settings) > 1 else None)
    name, spec = problem.title or problem.name, spec_of(mesh)
    return Study(
        rows,
        uniform,
        how.norms,
        ", ".join(
            filter(
                None, [name, f"mesh {spec or 'as given'}", method * (method != "galerkin"), stepper]
            )
        ),
        variable,
        [*notes, *dict.fromkeys(warnings)],
        tuple(name for name, given in values.items() if len(given) > 1),
    )


def _several[T](name: str, given: T | Iterable[T]) -> list[T]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(cast("Iterable[T]", given if many else [given]))
    if not values:
        raise InputError(f"{name} has no values; give at least one")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _ascending(
    problem: Problem, common: SolverOptions, name: str, given: int | Iterable[int] | None
) -> list[int | None]:
    values = _several(name, given)
    for value in values:
        if isinstance(value, Iterable) or (value is None and len(values) > 1):
            raise InputError(f"in a study, each value of {name} is one whole number, not {value}")
        replace(common, **{name: value}).check(problem.dimension)  # type: ignore[arg-type]
    return sorted(set(values), key=lambda value: value or 0)


def _check_measuring(problem: Problem, common: SolverOptions, how: Measuring) -> None:
    check_choice("reference", how.against, _COMPARED_WITH)
    most = 4 * limits.MAX_DEGREE
    if how.points is not None and not (isinstance(how.points, int) and 1 <= how.points <= most):
        raise InputError(f"error_quadrature must be a whole number from 1 to {most}")
    if how.against == "adaptive" and how.points:
        raise InputError("error_quadrature is not for the adaptive reference; leave it out")
    if how.against in ("exact", "interpolant") and not problem.model.exact:
        raise InputError("there is no `exact` to measure against; add it to the problem")
    if how.interpolant and (how.against != "exact" or common.estimator):
        raise InputError("the interpolant is measured against `exact`, with no estimator")


def _notes(common: SolverOptions, how: Measuring, variable: str | None) -> list[str]:
    spec = spec_of(common.mesh)
    notes = [_COMPARED_WITH[how.against]]
    if common.stepper:
        notes.append("They are those at the final time.")
    if how.relative:
        notes.append("Each is divided by the same norm of the solution.")
    if how.points:
        notes.append(f"They are measured at {how.points} Gauss points in each cell.")
    if how.against == "bisected" and common.estimator:
        notes.append("As in Linß's tables, the maximum is over $4r + 1$ points in each cell.")
    if how.against == "bisected" and spec is not None and spec.name == "uniform":
        notes.append("Where neither mesh resolves a layer, the true error can be far larger.")
    if how.against == "bisected" and spec is not None and spec.name == "hp":
        notes.append(
            "Both meshes miss a layer's tail in the coarse cell, so the true error can be far"
            " larger; in 1D, measure against adaptive."
        )
    if common.estimator == "linss-printed":
        notes.append("This estimator has the paper's sign slip, and is no theorem.")
    if variable:
        notes.append(_RATES[variable])
    if variable == "cells" and spec is not None and spec.name == "shishkin":
        notes.append("On a Shishkin mesh errors go with $ln(N)/N$, so rates stay below the order.")
    return list(map(marked, notes))
