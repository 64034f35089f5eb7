"""What only second-order problems on an interval have: proofs, Linß's estimators, given meshes."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, cast, override

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted
from layerfem.adaptivity.reference import compare
from layerfem.coefficients.equations import equations_of
from layerfem.errors import SolverError
from layerfem.estimators.outputs import SlopeReader
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, to_floats
from layerfem.fem.basis import table
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance_by_cell
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.stability import has_stable_spectrum
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.result import Guarantee
from layerfem.solution import Solution
from layerfem.solving.solver import Solver
from layergrid.grid import Floats, Grid

if TYPE_CHECKING:
    from layerfem.solving.discrete import Discrete

_NO_THEOREM = "the printed estimator has a sign slip, so it is no theorem"
_WELL_ABOVE = 1.3  # The error over Linß's estimator, from which a user is told why.


class IntervalSolver(Solver[Field]):
    """Proofs and given meshes are imported when needed, so that a plain solve starts sooner."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self.equations = equations_of(problem)
        super().__init__(IntervalGalerkin(self.equations), options)

    @override
    def certified(self, goal: Goal, earlier: Field | None) -> Adapted[Field]:
        from layerfem.adaptivity.certify import certify_goal

        adapted, certificate = certify_goal(self.equations, goal, earlier)
        failure = adapted.failure or certificate.reason
        # The proof may have had a reference solution of its own, on another mesh.
        estimate = replace(certificate.estimate, indicators=adapted.estimate.indicators)
        return replace(adapted, estimate=estimate, failure=failure)

    @override
    def on_mesh(self, earlier: Field | None) -> Solution:
        from layerfem.solving.discrete import discretise

        discrete = discretise(self.equations, self.options, earlier)
        if self.options.estimator == "none":
            solution = self.solution(discrete.field, failure=discrete.stall)
        else:
            solution = self._with_error(discrete)
        solution.degrees, solution.details = discrete.degrees, discrete.details
        solution.reason = "; ".join(filter(None, [solution.reason, *discrete.remarks]))
        return solution

    @override
    def is_stable(self, w: Field) -> bool | None:
        if self.equations.size == 1:
            return super().is_stable(w)
        w = w.converted(DOUBLES)
        with suppress(SolverError):
            return has_stable_spectrum(w, cast(WeakForm, self.space.system(w)))
        return None

    @override
    def grids(self) -> Grid:
        from layerfem.solving.meshing import adaptive_solution, grid_for

        return grid_for(self.equations, self.options, adaptive_solution(self.equations))

    @override
    def slopes(self, w: Field, errors: Floats, guarantee: Guarantee) -> SlopeReader:
        from layerfem.estimators.slope_bound import Slopes

        return Slopes(self.equations, w, errors, bounded=guarantee != "estimate")

    @override
    def local_errors(self, field: Field, reference: Field) -> Floats:
        if field.grid is reference.grid:
            return distance_by_cell(field, reference).max(axis=0)
        found = _sampled_distances(field, reference, DOUBLES)
        if field.arithmetic is DOUBLES or found.max() > 1e-12 * field.sizes.max():
            return found
        return _sampled_distances(field, reference, field.arithmetic)

    def _with_error(self, discrete: "Discrete") -> Solution:
        field, linss, failure = discrete.field, discrete.estimate, discrete.stall
        if self.options.certify:
            from layerfem.adaptivity.certify import certify_field

            certificate = certify_field(self.equations, field, discrete.near)
            errors, adapted = certificate.errors, certificate.adapted
            estimate, failure = certificate.estimate, failure or certificate.reason
        else:
            errors, adapted = compare(self.space, field, discrete.near)
            estimate = adapted.estimate
        if linss is not None and self.options.estimator is not None:
            # The theorem leaves out rounding and what its samples miss. The comparison does not.
            reasons = [estimate.reason]
            if errors.max() > _WELL_ABOVE * linss.eta:
                reasons.append(
                    f"the estimator is {linss.eta:.1e}, but it does not cover rounding or features"
                    " of the data between its samples, and the error does"
                )
            if self.options.estimator == "linss-printed":
                estimate = replace(estimate, guarantee="estimate")
                reasons.append(_NO_THEOREM)
            errors = np.maximum(errors, linss.eta)
            estimate = replace(estimate, reason="; ".join(filter(None, reasons)))
        solution = self.solution(field, errors, estimate, failure)
        solution.indicators = (
            self.local_errors(field, adapted.reference) if linss is None else linss.indicators
        )
        return solution


def _sampled_distances(field: Field, reference: Field, arithmetic: Arithmetic) -> Floats:
    """The largest distance at some points of each of the field's cells."""
    ours, theirs = field.converted(arithmetic), reference.converted(arithmetic)
    points = table(field.degree, ("chebyshev", 2 * field.degree + 3), arithmetic)
    found = np.zeros(field.grid.cells)
    for batch in ours.cells.batches(points.rule[1] * len(field.sizes)):
        values = ours.cells.sample(ours.coefficients, points, 0, batch)
        with arithmetic.active():
            gap = to_floats(values - theirs.at(ours.cells.coordinate(points, batch)))
        found[batch] = np.abs(gap).max(axis=(0, 2))
    return found
