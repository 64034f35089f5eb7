"""The estimators in order. Each says whether it applies, and the last always does."""

from collections.abc import Callable, Iterator
from typing import cast

from layerfem.estimators.estimate import Estimator, EstimatorKind
from layerfem.fem.protocols import Approximation, Discretisation


def estimator_for[F: Approximation](space: Discretisation[F]) -> Estimator[F]:
    """The first estimator that applies."""
    kind = next(kind for kind in _kinds(space.problem.dimension) if kind.applies(space))
    return cast(Callable[[Discretisation[F]], Estimator[F]], kind)(space)


def _kinds(dimension: int) -> Iterator[EstimatorKind]:
    # Each is loaded in its turn, so that a solve starts with no more than its own path.
    if dimension == 2:
        from layerfem.estimators.rectangle import HeatKernelEstimator

        yield HeatKernelEstimator
    from layerfem.estimators.compiled import CompiledBarrierEstimator

    yield CompiledBarrierEstimator
    from layerfem.estimators.sensitivity import CollocationEstimator

    yield CollocationEstimator
    from layerfem.estimators.two_level import TwoLevel

    yield TwoLevel
