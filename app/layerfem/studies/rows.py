"""One row of a study: a solve on a mesh, and its errors."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import DOUBLES, arithmetic_for
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solving.discrete import Discrete, discretise
from layerfem.solving.meshing import adaptive_solution, degrees_of, grid_for
from layerfem.solving.solve import solve
from layerfem.studies.norms import gap_of, measure
from layerfem.studies.references import (
    PARTS,
    adaptive_reference,
    bisected_difference,
    chi,
    difference,
    exact_of,
    gap_between,
)
from layerfem.studies.results import Row

_ROUNDING_LEVEL = 100
_CROSS_CHECKED_DOFS = 5000


@dataclass(frozen=True)
class Measuring:
    """The keywords of `study` that say how errors are measured."""

    norms: tuple[str, ...]
    against: str
    relative: bool = False
    points: int | None = None
    interpolant: bool = False


def line_row(problem: Problem, settings: SolverOptions, how: Measuring) -> tuple[Row, list[str]]:
    """A row for a problem on an interval, and warnings about it."""
    equations = equations_of(problem)
    discrete = None
    if how.interpolant:
        grid = grid_for(equations, settings, adaptive_solution(equations))
        degree, arithmetic = int(degrees_of(settings)), arithmetic_for(settings.digits)
        field = exact_of(equations).interpolant(grid, degree, arithmetic)
    else:
        discrete = discretise(equations, settings)
        if discrete.stall:
            raise SolverError(discrete.stall)
        field = discrete.field
    estimated = discrete is not None and settings.estimator is not None
    norms = tuple(dict.fromkeys([*how.norms, "max"]))
    errors, sizes = _line_errors(equations, field, discrete, replace(how, norms=norms), estimated)
    row = _row(problem, field.grid.cells, field.degree, errors, sizes, how)
    row["dofs"] = equations.size * (field.grid.cells * field.degree + 1)
    warnings = []
    if discrete is not None:
        row |= {k: v for k, v in discrete.details.items() if estimated or k == "K"}
        warnings = [f"{remark[0].upper()}{remark[1:]}." for remark in discrete.remarks]
    if discrete is not None and how.against == "bisected" and row["dofs"] <= _CROSS_CHECKED_DOFS:
        warnings += _cross_check(equations, discrete, errors["max"])
    if estimated:
        row["effectivity"] = row["eta"] / errors["max"] if errors["max"] else None
    digits = field.arithmetic.digits
    if discrete is not None and how.against == "adaptive":
        doubt = adaptive_reference(equations, digits, discrete.near).estimate.errors.max()
        if not doubt <= 0.01 * errors["max"]:
            warnings.append(f"The adaptive solution may itself be off by {doubt:.1e}.")
    unit = 10.0**-digits if digits else DOUBLES.epsilon
    if errors["max"] <= _ROUNDING_LEVEL * unit * field.sizes.max():
        warnings.append(_at_rounding(f"; raise the digits, to {(digits or 16) + 14} say"))
    return row, warnings


def _cross_check(equations: Equations, discrete: Discrete, error: float) -> list[str]:
    """A warning if the bisected mesh misses what the coarse one does: a layer, a narrow source."""
    try:
        adapted = discrete.near or _adapted(equations)
    except SolverError as failure:
        return [f"These errors may mean nothing, because an adaptive solve fails: {failure}."]
    ours, theirs = discrete.field.converted(DOUBLES), adapted.reference.converted(DOUBLES)
    doubt = adapted.estimate.errors.max() + 1e-12 * theirs.sizes.max()
    if distance(ours, theirs).max() <= 3 * (error + doubt):
        return []
    return [
        "In some rows the true error is over twice as large: the bisected mesh does not resolve the"
        " solution either. Use solve on that mesh for an error that holds."
    ]


@lru_cache(maxsize=1)
def _adapted(equations: Equations) -> Adapted[Field]:
    return adapt(IntervalGalerkin(equations), Goal(1e-7))


def _line_errors(
    equations: Equations, field: Field, discrete: Discrete | None, how: Measuring, estimated: bool
) -> tuple[dict[str, float], dict[str, float] | None]:
    """The errors, and if they are to be relative, the norms of what they were compared with."""

    def norms_of(gap: Any, norms: tuple[str, ...] = how.norms) -> dict[str, float]:
        return measure(equations, gap, norms, field, how.points) if norms else {}

    if how.against == "bisected":
        assert discrete is not None
        gap = bisected_difference(equations, discrete)
        errors = norms_of(gap_of(gap), tuple(n for n in how.norms if n != "max" or not estimated))
        if estimated:
            errors["max"] = chi(gap, discrete.degrees)
        if not how.relative:
            return errors, None
        finer = Field(gap.grid, gap.coefficients + field.converted(DOUBLES).split(PARTS))
        return errors, norms_of(gap_of(finer))
    if how.against == "adaptive":
        assert discrete is not None
        reference = adaptive_reference(equations, field.arithmetic.digits, discrete.near).reference
        errors = norms_of(gap_between(reference, field))
        return errors, norms_of(gap_of(reference)) if how.relative else None
    exact, plainly = exact_of(equations), how.points is not None
    if how.against == "interpolant":
        interpolant = exact.interpolant(field.grid, field.degree, field.arithmetic)
        errors = norms_of(gap_of(difference(interpolant, field)))
    else:
        errors = norms_of(exact.minus(field, plainly=plainly))
    if not how.relative:
        return errors, None
    zero = Field(field.grid, 0 * field.converted(DOUBLES).coefficients)
    whole = replace(exact.minus(zero, plainly=plainly), noise=DOUBLES.epsilon * 16 * field.sizes)
    return errors, norms_of(whole)


def plane_row(problem: Problem, settings: SolverOptions, how: Measuring) -> tuple[Row, list[str]]:
    """A row for a problem on a rectangle, and warnings about it."""
    from layerfem.studies import plane_norms as norms

    names = "mesh", "cells", "degree", "method", "cell_type"
    solution = solve(problem, estimator="none", **{n: getattr(settings, n) for n in names})
    reference = norms.bisected(solution) if how.against == "bisected" else None
    errors = norms.measure(solution, how.norms, reference)
    cells = max(grid.cells for grid in solution.grids)
    row = _row(problem, cells, solution.degree, errors, None, how) | {"dofs": solution.dofs}
    noisy = errors.get("max", 1.0) <= _ROUNDING_LEVEL * DOUBLES.epsilon * solution.field.scale
    return row, [_at_rounding("")] * noisy


def _row(
    problem: Problem,
    cells: int,
    degree: int,
    errors: dict[str, float],
    sizes: dict[str, float] | None,
    how: Measuring,
) -> Row:
    return {
        "cells": cells,
        "degree": degree,
        "dofs": 0,
        "parameters": problem.parameter_values,
        "errors": {n: errors[n] / ((sizes[n] or 1.0) if sizes else 1.0) for n in how.norms},
        "rates": {},
    }


def _at_rounding(remedy: str) -> str:
    return f"Some errors are at the level of rounding, so their rates mean nothing{remedy}."
