"""A solve in one dimension that chooses its own mesh, degree and precision."""

import numpy as np

from layerfem.adaptivity.loop import adapt
from layerfem.adaptivity.outcome import Goal
from layerfem.coefficients.equations import equations_of
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solution import Solution


def solve_to_tolerance(
    problem: Problem, settings: SolverOptions, start: Solution | None
) -> Solution:
    """Adapt until the error is within the tolerance, or say why it is not."""
    goal = Goal(float(settings.tol), float(settings.atol), settings.digits)
    equations, earlier = equations_of(problem), start.field if start else None
    if settings.certify:
        from layerfem.adaptivity.certify import certify_goal  # A plain solve need not load it.

        outcome, certificate = certify_goal(equations, goal, earlier)
        guarantee, reason = certificate.guarantee, certificate.reason
    else:
        outcome = adapt(equations, goal, earlier)
        guarantee, reason = outcome.assessment.guarantee, outcome.assessment.reason
    field = outcome.field
    return Solution(
        problem=problem,
        field=field,
        degrees=np.full(field.grid.cells, field.degree),
        error=float(outcome.errors.max()),
        errors=dict(zip(problem.unknowns, outcome.errors.tolist(), strict=True)),
        guarantee=guarantee,
        converged=not (outcome.shortfall or (settings.certify and reason)),
        reason="; ".join(filter(None, [outcome.shortfall, reason])),
        indicators=outcome.indicators,
    )
