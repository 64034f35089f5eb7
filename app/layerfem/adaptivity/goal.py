"""The tolerance of a solve."""

from dataclasses import dataclass

import numpy as np

from layerfem.fem.protocols import Approximation
from layergrid.grid import Floats

DOUBLE_TOLERANCE = 3e-14
"""The smallest relative tolerance that doubles can carry."""


@dataclass(frozen=True)
class Goal:
    """error <= atol + tol * max|u| for each unknown, in `digits` digits if they are fixed."""

    tol: float
    atol: float = 0.0
    digits: int | None = None

    def allowed(self, w: Approximation) -> Floats:
        """The error allowed in each unknown."""
        sizes = w.sizes
        if len(sizes) == 1:
            return self.atol + self.tol * sizes
        # No tolerance relative to zero can be met, so such an unknown goes by the largest one.
        zero = 1e3 * w.arithmetic.epsilon * sizes.max() if w.arithmetic.digits else 0.0
        return self.atol + self.tol * np.where(sizes <= zero, sizes.max(), sizes)
