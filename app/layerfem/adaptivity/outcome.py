"""From a companion with a bound to a solution with a sharp error.

The companion w is far more accurate than asked for. The solution is w cut off at a lower degree.
Its error is its known distance from w, up to w's small bound, so the report is close to the truth.
"""

from dataclasses import dataclass

import numpy as np

from layerfem.estimators.assessment import ErrorEstimate
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.interval.distance import distance, distance_by_cell, evaluation_rounding
from layerfem.fem.interval.field import Field

DOUBLE_TOLERANCE = 3e-14
"""The smallest relative tolerance that doubles can carry."""

_SHARP = 4.0


@dataclass(frozen=True)
class Goal:
    """error <= atol + tol * max|u| for each unknown, in `digits` digits if they are fixed."""

    tol: float
    atol: float = 0.0
    digits: int | None = None

    def allowed(self, field: Field) -> Array:
        """The error allowed in each unknown."""
        sizes = field.sizes
        # No tolerance relative to zero can be met, so such an unknown goes by the largest one.
        zero = 1e3 * field.arithmetic.epsilon * sizes.max() if field.arithmetic.digits else 0.0
        return self.atol + self.tol * np.where(sizes <= zero, sizes.max(), sizes)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution, the companion that it was cut from, and what is known about both.

    Attributes:
        field: The solution.
        errors: Its error in each unknown, the rounding of its values included.
        companion: The richer solution.
        assessment: The companion's error.
        shortfall: Why the goal was missed; empty if it was met.
    """

    field: Field
    errors: Array
    companion: Field
    assessment: ErrorEstimate
    shortfall: str = ""

    @property
    def indicators(self) -> Array:
        """The solution's error in each cell, as far as the companion shows it."""
        known = distance_by_cell(self.field, self.companion)
        return np.maximum(known, self.assessment.indicators).max(axis=0)


def cut_off(w: Field, assessment: ErrorEstimate, goal: Goal) -> tuple[Outcome, bool]:
    """The highest truncation of w whose error is known to a factor of 2 and allowed, else w.

    Returns:
        The outcome, and whether its error is that sharp.
    """
    allowed = goal.allowed(w)
    in_doubles = goal.digits is None and (allowed >= DOUBLE_TOLERANCE * w.sizes).all()
    whole = w.converted(DOUBLES) if in_doubles else w
    unknown = assessment.errors + evaluation_rounding(whole)
    # A truncation is at most this far from w.
    modes = np.abs(to_floats(w.coefficients)).max(axis=(0, 1)) / np.arange(1, w.degree + 2)
    reach = 4 * np.cumsum(modes[::-1])[::-1]
    for degree in range(w.degree - 1, 2, -1) if (unknown <= allowed).all() else ():
        if reach[degree + 1] < _SHARP * unknown.max():
            continue
        field = whole.with_degree(degree)
        known = distance(field, w)
        if (known + unknown > allowed).any():
            break
        if known.max() >= _SHARP * unknown.max():
            return Outcome(field, known + unknown, w, assessment), True
    rounded = 0 if whole.arithmetic is w.arithmetic else distance(whole, w)
    return Outcome(whole, unknown + rounded, w, assessment), False
