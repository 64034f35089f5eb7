"""The barrier's bound from the compiled kernels, which leave every other outcome to NumPy."""

from typing import override

import numpy as np

from layerfem.coefficients.remainders import degree_of
from layerfem.estimators.assessment import BarrierEstimator
from layerfem.estimators.barrier import ScaledShape
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.estimators.hypotheses import structural_obstacle
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.kernels import WELL_CONDITIONED
from layerfem.fem.interval.sampling import sampling_table, seen_degree
from layerfem.solvers.newton import Solved
from layergrid.grid import Floats


class CompiledBarrierEstimator(BarrierEstimator):
    """The same bound. Of its barrier it keeps only the shape and the factor."""

    @override
    def estimate(self, solved: Solved[Field], allowed: Floats) -> ErrorEstimate[Field]:
        assert isinstance(solved.system, WeakForm)
        found = compiled_bound(solved.w, solved.system, self._space.aim * allowed)
        return found or super().estimate(solved, allowed)


def compiled_bound(w: Field, system: WeakForm, enough: Floats) -> ErrorEstimate[Field] | None:
    """`assessment.assess`, if the kernels apply and find a barrier."""
    equations, kernels = system.equations, system.kernels
    if not (kernels and kernels.encloses and w.degree >= 3):
        return None
    if structural_obstacle(equations) or not w.grid.widths.min() > 0:
        return None
    strong, seen = equations.compiled.strong, seen_degree(w.degree)
    assert w.grid is kernels.grid and w.degree == system.degree
    degrees = [seen * (degree_of(t, w.degree) > seen) for t in (strong.values, strong.jacobian)]
    modes = kernels.modes(w.coefficients)
    request = kernels.ffi.new(
        "Request *", (modes, equations.length, enough[0], WELL_CONDITIONED, degrees)
    )
    shape, local = np.empty(w.coefficients.shape), np.empty((2, 1, w.grid.cells))
    points, results = kernels.table(w.degree, sampling_table(w.degree).rule), (shape, local)
    found = kernels.lib.bound_error(
        *kernels.given, points, kernels.gauss(w.coefficients), request, *map(kernels.of, results)
    )
    if not found.height < np.inf:
        return None
    barrier = ScaledShape(np.ones((1, w.grid.cells, 2)) if found.constant else shape, found.factor)
    return ErrorEstimate(np.array([found.height]), "bound", "", local[0], local[1], barrier)
