"""The two-level estimate, which needs no structure and so applies to every problem."""

import numpy as np

from layerfem.estimators.estimate import ErrorEstimate
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.solvers.newton import Solved, solve_on_mesh
from layergrid.grid import Floats

_SATURATION = 0.75
"""The assumed ratio β of the richer solution's error to that of w. Layers and smooth solutions
give far less; a kink, with errors like degree^-2, about a half."""

_SHARED_ROUNDING = 128  # In units of the last place. Both solves round the same data; a heuristic.
_ROUNDED_TAILS = 4  # Likewise.


class TwoLevel[F: Approximation]:
    """|u - w| <= |w+ - w|/(1 - β), where w+ is the solution in a richer space."""

    @staticmethod
    def applies[G: Approximation](space: Discretisation[G]) -> bool:
        """Always."""
        return True

    def __init__(self, space: Discretisation[F]) -> None:
        self._space = space

    def estimate(self, solved: Solved[F], allowed: Floats) -> ErrorEstimate[F]:
        """The estimate, with the rounding of the solve; the tails are the indicators."""
        space, w = self._space, solved.w
        noise = solved.system.norms(solved.correction())
        richer = solve_on_mesh(space, space.enrich(w))
        # With poor factors Newton's method stops at its start, which is w. What is left counts.
        change = space.distance(w, richer.w) + richer.system.norms(richer.correction())
        errors = change / (1 - _SATURATION) + 2 * noise
        errors += _SHARED_ROUNDING * w.arithmetic.epsilon * w.sizes
        reason = "no maximum principle is known for this kind of problem"
        return ErrorEstimate(errors, "estimate", reason, *tail_indicators(space, w, noise))


def tail_indicators[F: Approximation](
    space: Discretisation[F], w: F, noise: Floats
) -> tuple[Floats, Floats]:
    """The tails as local errors, and what rounding and a last correction `noise` explain."""
    indicators = np.outer(w.sizes, space.tails(w))
    rounding = np.maximum(_ROUNDED_TAILS * w.arithmetic.epsilon * w.sizes, noise / 80)
    return indicators, np.broadcast_to(rounding[:, None], indicators.shape)
