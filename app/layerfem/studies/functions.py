"""The bound, Linß's estimator and the norms of a function from a user's own DOLFINx script."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from layerfem.adaptivity.reference import compare
from layerfem.coefficients.equations import Equations
from layerfem.errors import InputError
from layerfem.estimators import linss
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.lagrange import from_function
from layerfem.mesh.given import given_grid
from layerfem.options import LINSS_ESTIMATORS, check_choice
from layerfem.problem.problem import Problem
from layerfem.ranks import working_on
from layerfem.result import Result
from layerfem.solution import Solution
from layerfem.solving.discrete import distance_to
from layerfem.solving.meshing import adaptive_solution, line_equations
from layerfem.studies.exact import exact_of
from layerfem.studies.measure import measure
from layerfem.studies.norms import NORMS, check_norms

if TYPE_CHECKING:
    from dolfinx import fem


@working_on(None)
def error_bound(problem: Problem, uh: "fem.Function | Solution") -> Result:
    """The error of a function in the maximum norm, however it was computed.

    Args:
        problem: A problem on an interval.
        uh: A continuous Lagrange `dolfinx.fem.Function`, vector-valued for a system, or a
            `Solution`. Under MPI, all ranks must call this together.

    Returns:
        Its `error`, with the `guarantee` and `reason` that `solve` would give.
    """
    equations, field = _as_field(problem, uh)
    errors, adapted = compare(IntervalGalerkin(equations), field)
    return Result(
        problem=problem,
        error=float(errors.max()),
        guarantee=adapted.estimate.guarantee,
        converged=True,
        reason=adapted.estimate.reason,
    )


@working_on(None)
def linss_estimator(
    problem: Problem, uh: "fem.Function | Solution", estimator: str = "linss"
) -> linss.LinssEstimate:
    """Linß's `eta_I`, `eta_D` and `eta`, and the `indicators` of the cells from left to right.

    His theorem holds if `uh` solves his scheme (2.3) exactly; nothing here checks that. For an
    error that holds for any function, see `error_bound`.

    Args:
        problem: A reaction-diffusion problem on an interval.
        uh: As for `error_bound`. Its mesh must have a node on every kink and jump of the data.
        estimator: "linss", "linss-printed", "linss-talk" or "linss-talk-robust".

    Raises:
        InputError: If a hypothesis fails.
    """
    check_choice("estimator", estimator, LINSS_ESTIMATORS)
    equations, field = _as_field(problem, uh)
    linss.check_hypotheses(equations)
    if not set(equations.breakpoints.places) <= set(field.grid.anchors):
        grid = given_grid(equations.breakpoints.places, field.grid)
        if grid.cells != field.grid.cells:
            raise InputError(
                "Linß's estimators need a node on every kink and jump of the data; make the mesh"
                " with layerfem.create_grid"
            )
        field = Field(grid, field.coefficients, field.arithmetic)
    degrees = uh.degrees if isinstance(uh, Solution) else np.asarray(field.degree)
    radius = distance_to(field, adaptive_solution(equations, field))
    return linss.estimate(equations, field, degrees, estimator, radius)


@working_on(None)
def error_norms(
    problem: Problem, uh: "fem.Function | Solution", norms: str | Collection[str] = tuple(NORMS)
) -> dict[str, float]:
    """The error against the problem's `exact`, integrated accurately inside coarse cells too.

    Args:
        problem: A problem on an interval or in the plane, with `exact`.
        uh: As for `error_bound`. In 2D it is a `Solution`, and the ranks that solved it must call
            this together. Beyond reaction-diffusion on a rectangle, only Gauss points in the
            solution's own cells are used.
        norms: Some of "max", "l2", "energy", "energy-sum" and "balanced".
    """
    if isinstance(uh, Solution) and isinstance(problem, Problem) and problem.dimension == 2:
        if (uh.problem.domain, len(uh.field.sizes)) != (problem.domain, len(problem.unknowns)):
            raise InputError("the solution must have the problem's domain and as many unknowns")
        field, comm = uh.field, uh.comm
    else:
        field, comm = _as_field(problem, uh)[1], None
    problem = problem.current()
    return measure(problem, [exact_of(problem), field], field, check_norms(norms), comm=comm)


def _as_field(problem: Problem, uh: "fem.Function | Solution") -> tuple[Equations, Field]:
    equations = line_equations(problem)
    if isinstance(uh, Solution) and isinstance(uh.field, Field):
        field = uh.field
    elif hasattr(uh, "function_space"):
        field = from_function(uh, equations.interval)
    else:
        raise InputError("give a dolfinx.fem.Function, or a Solution on an interval")
    ends = field.grid.anchors[0], field.grid.anchors[-1]
    if len(field.coefficients) != equations.size or ends != equations.interval:
        raise InputError("the function must have the problem's domain and as many unknowns")
    if not np.isfinite(field.sizes).all():
        raise InputError("the function is not finite; check that its solve converged")
    return equations, field
