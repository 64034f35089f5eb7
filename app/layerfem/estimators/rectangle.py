"""The error of reaction-diffusion on a rectangle: the heat-kernel bound, where it holds."""

import math
from dataclasses import replace

import numpy as np

from layerfem.errors import SolverError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.estimators.heat_kernel import REACH, Bound, Residual
from layerfem.estimators.two_level import TwoLevel, tail_indicators
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.fem.tensor.discretisation import REFERENCE_SHARE, TensorGalerkin
from layerfem.fem.tensor.fields import Field, Quadrilaterals
from layerfem.fem.tensor.galerkin import interpolate
from layerfem.fem.tensor.scan import Scanned, scan_solution
from layerfem.solvers.newton import Solved
from layergrid.grid import Floats

_LEBESGUE = 8  # Of Lobatto points in two directions, up to degree 24.
_STALL = 1.5  # A heuristic: a bound that falls by less is not expected to fall much further.
_NEARER = 30, 1, 0.1  # Heuristics: the ranges to try, over the error that is asked for.
_CANCELLATION = "terms of the data cancel, so that doubles lose them; rewrite the formula"


class HeatKernelEstimator:
    """The bound; or the two-level estimate, if the bound fails or cannot reach the tolerance."""

    @staticmethod
    def applies[F: Approximation](space: Discretisation[F]) -> bool:
        """Whether it is -d_1 u_xx - d_2 u_yy + g(x, y, u) = 0, on a tensor mesh."""
        return isinstance(space, TensorGalerkin)

    def __init__(self, space: TensorGalerkin) -> None:
        self._space, self._last = space, math.inf

    def estimate(self, solved: Solved[Field], allowed: Floats) -> ErrorEstimate[Field]:
        """The error, with what the data may hide from samples.

        Raises:
            SolverError: If the solution passes a pole in u.
        """
        space, w, scanned = self._space, solved.w, self._space.scanned
        assert isinstance(w, Quadrilaterals)
        target = REFERENCE_SHARE * float(allowed[0])
        found = self._from_samples(solved, min(target, REACH / 10 * w.scale), target)
        missed = Scanned(w.grids)
        if found.reason or found.errors[0] > target:
            missed = scan_solution(space.equation, w, target, refine=not scanned.unresolved)
        # A bound holds what samples miss; an estimate does not.
        hidden = missed.hidden if found.reason else 0.0
        if hidden == math.inf and missed.grids == w.grids:
            raise SolverError(f"{missed.unresolved}; remove the pole, or widen the peak")
        if missed.grids != w.grids:
            self._last = math.inf  # Those grids serve the enclosures, so the bound need not fall.
        reason = scanned.doubt or found.reason
        if scanned.rounding > target / 10:
            reason = reason or _CANCELLATION
        return replace(
            found,
            errors=found.errors + scanned.rounding + hidden,
            guarantee="estimate" if reason else "bound",
            reason=reason,
            request=None if missed.grids == w.grids else interpolate(w, missed.grids, w.degree),
            obstacle=space.obstacle or (missed.unresolved if hidden else ""),
        )

    def _from_samples(
        self, solved: Solved[Field], reach: float, target: float
    ) -> ErrorEstimate[Field]:
        space, w = self._space, solved.w
        # The residual of the unrounded sum is free of the rounding of the nodal values.
        rest = Quadrilaterals(w.grids, w.degree, -solved.correction())
        indicators, rounding = tail_indicators(space, w, rest.sizes)
        bound = self._bound(w, rest, reach)
        value, stalled = bound.value + _LEBESGUE * rest.scale, bound.value > self._last / _STALL
        self._last = bound.value
        # The bound falls with the tails, and those cannot fall below rounding.
        room = indicators.max() / (40 * rounding.max()) if w.scale else 1.0
        if stalled or space.scanned.doubt or (value > target and space.work(space.enrich(w)) > 1):
            room = 1.0
        if value > max(room, 1.0) * target:
            found = TwoLevel(space).estimate(solved, np.array([target]))
            if (errors := found.errors + 2 * bound.misfit) < value:
                loose = f"the residual bounds the error only by {value:.2g}"
                return replace(found, errors=errors, reason=bound.failure or loose)
        return ErrorEstimate(np.array([value]), "bound", "", indicators, rounding)

    def _bound(self, w: Field, rest: Field, least_reach: float) -> Bound:
        """The bound, with nonlinear terms checked as far from w as they are tame and monotone."""
        assert isinstance(w, Quadrilaterals)
        equation, found = self._space.equation, None
        for reach in REACH * w.scale, *(share * least_reach for share in _NEARER):
            residual = Residual(equation, w, rest, reach=reach)
            if equation.linear or residual.is_tame:
                found = residual.bound()
                if equation.linear or not found.by_reach:
                    break
        peak = "a nonlinear term has a pole or a peak near u"
        return found or Bound(math.inf, residual.misfit(), peak)
