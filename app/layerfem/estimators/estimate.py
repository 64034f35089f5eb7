"""What an estimator gives, and what the adaptive loop asks of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.result import Guarantee
from layerfem.solvers.newton import Solved
from layergrid.grid import Floats

if TYPE_CHECKING:
    from layerfem.estimators.barrier import ScaledShape


@dataclass(frozen=True, eq=False)
class ErrorEstimate[F: Approximation]:
    """What is known about max|u - w|.

    Attributes:
        errors: For each unknown.
        guarantee: What stands behind them.
        reason: For an estimate, the hypothesis that failed.
        indicators: By unknown and part of the mesh: the local error.
        rounding: The part of the indicators that rounding alone explains.
        barrier: The barrier function behind a bound, which a proof takes as its candidate.
        request: w on a finer mesh, on which the estimate may turn into a bound.
        obstacle: What in the problem keeps every mesh from meeting a tolerance.
    """

    errors: Floats
    guarantee: Guarantee
    reason: str
    indicators: Floats
    rounding: Floats
    barrier: "ScaledShape | None" = None
    request: F | None = None
    obstacle: str = ""


class Estimator[F: Approximation](Protocol):
    """Estimates the errors of one adaptive solve, round after round."""

    def estimate(self, solved: Solved[F], allowed: Floats) -> ErrorEstimate[F]:
        """The error of a discrete solution. `allowed` shows how much effort it is worth."""


class EstimatorKind(Protocol):
    """The class of an estimator, which is made from the discretisation that it applies to."""

    def applies[F: Approximation](self, space: Discretisation[F]) -> bool:
        """Whether the problem and its discretisation are of the form that the estimator needs."""
