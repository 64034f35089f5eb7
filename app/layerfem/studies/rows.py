"""One row of a study: a solve on a mesh, and its errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.errors import InputError, SolverError
from layerfem.expressions.arithmetic import DOUBLES, arithmetic_for
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solving.choice import solver_for
from layerfem.solving.discrete import Discrete, discretise
from layerfem.solving.meshing import adaptive_solution, check_size, degrees_of, grid_for
from layerfem.solving.solve import solve
from layerfem.studies.exact import Exact, exact_of
from layerfem.studies.measure import measure
from layerfem.studies.references import (
    PARTS,
    adaptive_reference,
    bisected,
    bisected_difference,
    chi,
    difference,
    interpolant,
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


type RowMaker = Callable[[Problem, SolverOptions, Measuring], tuple[Row, list[str]]]
"""Gives a row, and warnings about it."""


def row_maker(problem: Problem, largest: SolverOptions, how: Measuring) -> RowMaker:
    """What makes the rows of this kind of problem, once it is sure that it can make the largest."""
    if problem.time:
        return _in_time(problem, largest, how)
    if largest.steps is not None or largest.stepper is not None:
        raise InputError("steps and stepper are for a problem with `time`; leave them out")
    if problem.model.is_two_point:
        if isinstance(largest.cells, int):
            parts, degree = PARTS if how.against == "bisected" else 1, int(degrees_of(largest))
            check_size(equations_of(problem), largest.cells, degree, largest.digits, parts)
        return _interval_row
    if not problem.model.is_reaction_diffusion_on_rectangle:
        raise InputError(
            "a study is for second-order problems on an interval, and for reaction-diffusion on a"
            " rectangle; solve this one with several tolerances"
        )
    if how.against not in ("exact", "bisected") or how.interpolant or how.relative or how.points:
        raise InputError(
            "the interpolant, the adaptive reference, relative errors and error_quadrature are for"
            " problems in 1D; leave them out"
        )
    return _rectangle_row


def _in_time(problem: Problem, largest: SolverOptions, how: Measuring) -> RowMaker:
    from layerfem.coefficients.transient import transient_equations
    from layerfem.solving.stepping import check_stepping
    from layerfem.studies.in_time import stepped_row

    solver_for(problem, largest)  # It refuses the options that are for steady problems.
    check_stepping(transient_equations(problem), largest)
    if how.against not in ("exact", "adaptive") or how.interpolant or how.points:
        raise InputError(
            "with time, errors are against exact or adaptive, and there is no interpolant and no"
            " error_quadrature"
        )
    return stepped_row


def _rectangle_row(
    problem: Problem, options: SolverOptions, how: Measuring
) -> tuple[Row, list[str]]:
    names = "mesh", "cells", "degree", "method", "cell_type"
    solution = solve(problem, estimator="none", **{n: getattr(options, n) for n in names})
    reference = bisected(solution).field if how.against == "bisected" else exact_of(problem)
    field = solution.field
    errors = measure(problem, [reference, field], field, how.norms, comm=solution.comm)
    cells = max(grid.cells for grid in solution.grids)
    row = Row(
        cells=cells,
        degree=field.degree,
        dofs=solution.dofs,
        parameters=problem.parameter_values,
        errors=errors,
        rates={},
    )
    return row, _at_rounding(field, errors.get("max", 1.0), "")


def _interval_row(
    problem: Problem, options: SolverOptions, how: Measuring
) -> tuple[Row, list[str]]:
    equations, discrete = equations_of(problem), None
    if how.interpolant:
        grid = grid_for(equations, options, adaptive_solution(equations))
        degree, arithmetic = int(degrees_of(options)), arithmetic_for(options.digits)
        field = interpolant(exact_of(problem), grid, degree, arithmetic)
    else:
        discrete = discretise(equations, options)
        if discrete.stall:
            raise SolverError(discrete.stall)
        field = discrete.field
    error, reference = _compared(equations, field, discrete, how)
    # With his estimator, the maximum is Linß's own.
    sampled = options.estimator is not None and how.against == "bisected"
    norms = [name for name in dict.fromkeys([*how.norms, "max"]) if name != "max" or not sampled]
    errors = measure(problem, error, field, norms, points=how.points) if norms else {}
    if sampled and discrete and isinstance(error[0], Field):
        errors["max"] = chi(error[0], discrete.degrees)
    sizes = (
        measure(problem, [reference()], field, how.norms, points=how.points) if how.relative else {}
    )
    row = Row(
        cells=field.grid.cells,
        degree=field.degree,
        dofs=field.dofs,
        parameters=problem.parameter_values,
        errors={name: errors[name] / (sizes.get(name) or 1.0) for name in how.norms},
        rates={},
    )
    largest, digits, warnings = errors["max"], field.arithmetic.digits, []
    if discrete is not None:
        figures = {k: v for k, v in discrete.details.items() if options.estimator or k == "K"}
        effectivity = (
            {"effectivity": figures["eta"] / largest if largest else None}
            if options.estimator
            else {}
        )
        row = cast("Row", {**row, **figures, **effectivity})
        warnings = [f"{remark[0].upper()}{remark[1:]}." for remark in discrete.remarks]
        if how.against == "bisected" and field.dofs <= _CROSS_CHECKED_DOFS:
            warnings += _cross_check(equations, discrete, largest)
        if how.against == "adaptive":
            doubt = adaptive_reference(equations, digits, discrete.near).estimate.errors.max()
            if not doubt <= 0.01 * largest:
                warnings.append(f"The adaptive solution may itself be off by {doubt:.1e}.")
    remedy = f"; raise the digits, to {(digits or 16) + 14} say"
    return row, warnings + _at_rounding(field, largest, remedy)


def _compared(
    equations: Equations, field: Field, discrete: Discrete | None, how: Measuring
) -> tuple[list[Field | Exact], Callable[[], Field | Exact]]:
    """The error, as the terms of `measure`; and what gives the reference, for relative errors."""
    if discrete and how.against == "bisected":
        gap = bisected_difference(equations, discrete)
        return [gap], lambda: Field(
            gap.grid, gap.coefficients + field.converted(DOUBLES).split(PARTS)
        )
    if discrete and how.against == "adaptive":
        reference = adaptive_reference(equations, field.arithmetic.digits, discrete.near).reference
        return [reference, field], lambda: reference.converted(DOUBLES)
    exact = exact_of(equations.problem)
    if how.against == "interpolant":
        nodal = interpolant(exact, field.grid, field.degree, field.arithmetic)
        return [difference(nodal, field)], lambda: exact
    return [exact, field], lambda: exact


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


def _at_rounding(field: DiscreteFunction, error: float, remedy: str) -> list[str]:
    unit = 10.0**-digits if (digits := field.arithmetic.digits) else DOUBLES.epsilon
    if error > _ROUNDING_LEVEL * unit * field.sizes.max():
        return []
    return [f"Some errors are at the level of rounding, so their rates mean nothing{remedy}."]
