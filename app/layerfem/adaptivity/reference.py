"""The error of any given function, from its distance to an adapted companion."""

from typing import NamedTuple

from layerfem.adaptivity.loop import Assessor, adapt
from layerfem.adaptivity.outcome import Goal, Outcome
from layerfem.coefficients.equations import Equations
from layerfem.estimators.assessment import assess
from layerfem.expressions.arithmetic import Array
from layerfem.fem.interval.distance import distance, evaluation_rounding
from layerfem.fem.interval.field import Field


class Comparison(NamedTuple):
    """The error of a function in each unknown, and the solution that it was compared with."""

    errors: Array
    reference: Outcome


def compare(
    equations: Equations,
    field: Field,
    reference: Outcome | None = None,
    assessor: Assessor = assess,
) -> Comparison:
    """Bound the error of a field on any mesh, tightening the companion until the bound is sharp.

    Args:
        equations: The problem.
        field: The function.
        reference: An adaptive solve to begin with. For a nonlinear problem it picks the branch.
        assessor: What bounds the companion's error.
    """
    reference = reference or adapt(equations, Goal(1e-7), field, assessor)
    best = None
    for _ in range(6):
        w, unknown = reference.companion, reference.assessment.errors
        known = distance(field, w) + evaluation_rounding(field)
        if best is None or (known + unknown).max() < best.errors.max():
            best = Comparison(known + unknown, reference)
        if unknown.max() <= known.max() / 4 or reference.shortfall:
            break
        # The distance may be the companion's own error, so in many digits go well past it.
        size = max(w.sizes.max(), 1e-300)
        relative = known.max() / size
        tighter = max(
            relative ** (1.6 if field.arithmetic.digits else 1) / 100,
            evaluation_rounding(field).max() / size / 8,
        )
        reference = adapt(equations, Goal(tighter or 1e-16), w, assessor)
    assert best is not None
    return best
