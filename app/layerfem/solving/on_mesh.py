"""A solve in one dimension on a given mesh, with the error that it has."""

import numpy as np

from layerfem.adaptivity.reference import compare
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.basis import table
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.solving.discrete import Discrete, discretise

_NO_THEOREM = "the printed estimator has a sign slip, so it is no theorem"


def solve_on_mesh(problem: Problem, settings: SolverOptions, start: Solution | None) -> Solution:
    """Solve once on the mesh of the settings. No tolerance applies."""
    equations = equations_of(problem)
    discrete = discretise(equations, settings, start.field if start else None)
    solution = Solution(
        problem=problem,
        field=discrete.field,
        degrees=discrete.degrees,
        error=None,
        guarantee=None,
        converged=not discrete.stall,
        details=discrete.details,
    )
    reasons = [discrete.stall, *discrete.remarks]
    if settings.estimator != "none":
        reasons += _add_error(solution, equations, discrete, settings)
    solution.reason = "; ".join(filter(None, reasons))
    return solution


def _add_error(
    solution: Solution, equations: Equations, discrete: Discrete, settings: SolverOptions
) -> list[str]:
    """Fill in the error, its guarantee and the indicators; return what qualifies them."""
    field, estimate = discrete.field, discrete.estimate
    if settings.certify:
        from layerfem.adaptivity.certify import certify_field  # A plain solve need not load it.

        certificate = certify_field(equations, field, discrete.near)
        errors, reference = certificate.errors, certificate.reference
        solution.guarantee, reasons = certificate.guarantee, [certificate.reason]
        solution.converged &= not certificate.reason
    else:
        errors, reference = compare(equations, field, discrete.near)
        solution.guarantee, reasons = reference.assessment.guarantee, [reference.assessment.reason]
    if estimate is not None:
        solution.indicators = estimate.indicators
    else:
        solution.indicators = _by_cell(field, reference.companion, errors.max())
    if estimate is not None and settings.estimator is not None:
        # The theorem leaves out rounding and what its samples miss. The comparison does not.
        if errors.max() > 1.3 * estimate.eta:
            reasons.append(
                f"the estimator is {estimate.eta:.1e}, but it does not cover rounding or features"
                " of the data between its samples, and the error does"
            )
        errors = np.maximum(errors, estimate.eta)
        if settings.estimator == "linss-printed":
            solution.guarantee = "estimate"
            reasons.append(_NO_THEOREM)
    solution.error = float(errors.max())
    solution.errors = dict(zip(solution.problem.unknowns, errors.tolist(), strict=True))
    return reasons


def _by_cell(field: Field, companion: Field, error: float) -> Array:
    """The largest distance from the companion at some points of each cell."""
    arithmetic = field.arithmetic if error < 1e-12 * field.sizes.max() else DOUBLES
    ours, theirs = field.converted(arithmetic), companion.converted(arithmetic)
    points = table(field.degree, ("chebyshev", 2 * field.degree + 3), arithmetic)
    found = np.zeros(field.grid.cells)
    for batch in ours.cells.batches(points.rule[1] * len(field.sizes)):
        values = ours.cells.sample(ours.coefficients, points, 0, batch)
        with arithmetic.active():
            gap = to_floats(values - theirs.at(ours.cells.coordinate(points, batch)))
        found[batch] = np.abs(gap).max(axis=(0, 2))
    return found
