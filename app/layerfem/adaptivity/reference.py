"""The error of any given function, from its distance to an adapted reference solution w.

By the triangle inequality, |u - u_h| <= |u_h - w| + |u - w|. The first term is the true error up to
the second, so w is made more accurate until the second is small beside it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.fem.protocols import Approximation, Discretisation
from layergrid.grid import Floats

# Heuristics. They decide how sharp the error is, not whether it is true.
_ROUNDS = 6
_SHARP = 4  # The distance over the error of w.
_TIGHTER = 10  # The distance over the next error that is aimed at.


class Comparison[F: Approximation](NamedTuple):
    """The error of a function in each unknown, and the solve that it was compared with."""

    errors: Floats
    adapted: Adapted[F]


def compare[F: Approximation](
    space: Discretisation[F],
    field: F,
    adapted: Adapted[F] | None = None,
    solve_to: Callable[[Goal, F], Adapted[F]] | None = None,
) -> Comparison[F]:
    """Bound the error of a function on any mesh.

    Args:
        space: The problem and the kind of mesh for w.
        field: The function.
        adapted: An adaptive solve to begin with. For a nonlinear problem it picks the branch.
        solve_to: In place of `adapt`; it takes the goal and the start.
    """
    solve_to = solve_to or partial(adapt, space)
    adapted = adapted or solve_to(Goal(space.loosest), field)
    rounding, found = space.rounding(field), []
    while True:
        w, unknown = adapted.reference, adapted.estimate.errors
        known = space.distance(field, w) + rounding
        found.append(Comparison(known + unknown, adapted))
        size = w.sizes.max() or 1.0
        # The distance may be the error of w itself, so in many digits go well past it.
        tighter = (known.max() / size) ** (1.6 if field.arithmetic.digits else 1)
        tighter = max(tighter / _TIGHTER * space.headroom**0.25, rounding.max() / size / 8)
        finest = unknown.max() <= space.finest * size
        if _SHARP * unknown.max() <= known.max() or finest or adapted.failure:
            break
        if len(found) == _ROUNDS:
            break
        adapted = solve_to(Goal(max(tighter, space.finest) or 1e-16), w)
    return min(found, key=lambda comparison: comparison.errors.max())
