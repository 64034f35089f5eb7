"""The barrier's bound from the compiled kernels, which leave every other outcome to NumPy."""

from typing import override

import numpy as np

from layerfem.coefficients.remainders import degree_of
from layerfem.estimators.assessment import BarrierEstimator
from layerfem.estimators.barrier import ScaledShape
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.estimators.hypotheses import structural_obstacle
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.kernels import Fronts
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.sampling import sampling_table, seen_degree
from layergrid.grid import Floats


class CompiledBarrierEstimator(BarrierEstimator):
    """The same bound. Of its barrier it keeps only the shape and the factor."""

    @override
    def assess(self, w: Field, jacobian: Linearisation, allowed: Floats) -> ErrorEstimate[Field]:
        found = compiled_bound(w, jacobian, self._space.aim * allowed)
        return found or super().assess(w, jacobian, allowed)


def compiled_bound(
    w: Field, jacobian: Linearisation, enough: Floats
) -> ErrorEstimate[Field] | None:
    """`assessment.assess`, if the kernels apply and find a barrier."""
    equations, factors = jacobian.system.equations, jacobian.factors
    if not (isinstance(factors, Fronts) and factors.kernels.encloses and w.degree >= 3):
        return None
    if structural_obstacle(equations) or not w.grid.widths.min() > 0:
        return None
    kernels, strong, seen = factors.kernels, equations.compiled.strong, seen_degree(w.degree)
    assert w.grid is kernels.grid and w.degree == jacobian.system.degree
    degrees = [seen * (degree_of(t, w.degree) > seen) for t in (strong.values, strong.jacobian)]
    modes = kernels.modes(w.coefficients)
    request = kernels.ffi.new("Request *", (modes, equations.length, enough[0], degrees))
    shape, local = np.empty(w.coefficients.shape), np.empty((2, 1, w.grid.cells))
    points, results = kernels.table(w.degree, sampling_table(w.degree).rule), (shape, local)
    found = kernels.lib.bound_error(
        *kernels.given, points, factors.pointer, request, *map(kernels.of, results)
    )
    if not found.height < np.inf:
        return None
    barrier = ScaledShape(np.ones((1, w.grid.cells, 2)) if found.constant else shape, found.factor)
    return ErrorEstimate(np.array([found.height]), "bound", "", local[0], local[1], barrier)
