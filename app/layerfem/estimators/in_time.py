"""The global error of a time-dependent solution: a bound if a theorem applies, else an estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from layerfem.coefficients.transient import TransientEquations
from layerfem.estimators.barrier import SAMPLING_ALLOWANCE
from layerfem.estimators.conservation import (
    balance,
    conservation_bound,
    is_conservation_law,
    tube_radius,
)
from layerfem.estimators.parabolic_barrier import SlabBarrier
from layerfem.estimators.slab_residual import SlabResidual, jump_into, sample_times
from layerfem.fem.interval.sampling import sampling_table
from layerfem.fem.interval.slab import Slab
from layergrid.grid import Floats

if TYPE_CHECKING:
    from layerfem.estimators.weight import Weight

_TUBE = 10.0
"""Heuristic: the radius of the tube for nonlinear terms, in tolerances. It is checked to hold Z."""

_HOPELESS = 1e8
"""Heuristic: at this many tolerances the search for a bound ends."""

_TWO_LEVELS = 4.0
"""1/(1 - β), for a richer solution with at most β = 3/4 of the error."""

_DEGENERATE = "the diffusion or the capacity may vanish, or a condition may not be smooth"

GROWS = (
    "the comparison principle gives no bound within the tolerance, as at an unstable state or"
    " front, or near rounding"
)


class Errors(NamedTuple):
    """By step and unknown: the error up to the end of that step.

    Attributes:
        obstacle: Why it is no bound; empty if it is one.
    """

    up_to: Floats
    obstacle: str = ""


def structural_obstacle(equations: TransientEquations) -> str:
    """The hypothesis of the comparison theorem that the problem's form fails, or nothing."""
    size, derivatives = equations.size, equations.strong.derivatives
    if not (equations.breakpoints.complete and equations.epochs.complete):
        return "interval arithmetic could not locate all kinks and jumps of the data"
    if equations.has_moving_kink:
        return "the data has a kink or a jump that moves"
    if not (equations.strong.continuous and equations.conditions.continuous):
        return "a term or its flux jumps as the solution changes"
    if not all(equations.evolves):
        return "an equation has no derivative in time"
    crossed = any(row != j for row, j, _ in equations.fluxes.derivatives)
    if crossed or any(order and row % size != j for row, j, order in derivatives):
        return "the equations are coupled through derivatives, so no maximum principle applies"
    if len(equations.owned_conditions) < sum(equations.diffuses):
        return "the conditions couple the unknowns or the ends, so no maximum principle applies"
    return ""


def bound(equations: TransientEquations, slabs: Sequence[Slab], allowed: Floats) -> Errors:
    """The lowest bound found. For a linear scalar problem, a weighted barrier is tried too."""
    found = _bound(equations, slabs, allowed)
    simple = equations.linear and equations.diffuses == [True] and not equations.periodic
    if not simple or found.obstacle not in ("", GROWS) or (found.up_to[-1] <= allowed).all():
        return found
    some = (SlabResidual(equations, slabs[n]) for n in {len(slabs) // 3, len(slabs) - 1})
    operators = [SlabBarrier(residual, allowed).operators[0] for residual in some]
    if all(np.nanmin(o.c.low) >= 0 and o.losses.max() <= 0 for o in operators):
        return found
    from layerfem.estimators.weight import find_weight  # It loads SciPy's optimisers.

    weight = find_weight(operators, sum(slab.mesh.length for slab in slabs))
    weighted = _bound(equations, slabs, allowed, weight) if weight else found
    return weighted if weighted.up_to[-1] < found.up_to[-1] else found


def _bound(
    equations: TransientEquations,
    slabs: Sequence[Slab],
    allowed: Floats,
    weight: "Weight | None" = None,
) -> Errors:
    """The lower of the bounds from a barrier and, for a conservation law, from its potential."""
    least, most = weight.extremes if weight else (1.0, 1.0)
    radius, duration = _TUBE * allowed, sum(slab.mesh.length for slab in slabs)
    heights, in_tube = np.full((len(slabs), equations.size), np.inf), True
    conserves, balances, roundings = is_conservation_law(equations), [], []
    near = tube_radius(equations, slabs, float(radius[0])) if conserves else 0.0
    carried, obstacle, before = np.zeros(equations.size), "", None
    for n, slab in enumerate(slabs):
        residual = SlabResidual(equations, slab)
        jump, before = jump_into(equations, slab, before), slab.end
        roundings.append(residual.rounding)
        if residual.hides_peak():
            return Errors(heights, "a nonlinear term may peak between the samples of the solution")
        if conserves:
            balances.append(balance(residual, jump, near))
        if not (carried <= (1 if conserves else _HOPELESS) * allowed).all():
            if conserves:
                continue
            return Errors(heights, obstacle or GROWS)
        barrier = SlabBarrier(residual, radius, weight.sample(residual) if weight else None)
        if not all(operator.is_parabolic for operator in barrier.operators):
            carried, obstacle = carried + np.inf, _DEGENERATE
            continue
        enough = allowed * (slab.mesh.length / duration + 1 / len(slabs)) / 8 / most
        found = barrier.heights(carried + SAMPLING_ALLOWANCE * jump.height / least, enough)
        carried = found.at_end + residual.misplacement[:, -1].max(axis=(1, 2)) / least
        heights[n], in_tube = most * found.during, in_tube and found.in_tube
    heights = np.maximum.accumulate(np.nan_to_num(heights, nan=np.inf, posinf=np.inf))
    if conserves:
        other = conservation_bound(equations, balances)
        if other[-1] < heights[-1, 0] or not in_tube:
            in_tube, obstacle = bool(other[-1] <= near), ""
            # Outside its tube it is no bound, and only says how much more accuracy is needed.
            heights = other[:, None] * (1 if in_tube else max(allowed[0] / near, 1))
    obstacle = obstacle or ("" if in_tube and np.isfinite(heights).all() else GROWS)
    return Errors(heights + np.maximum.accumulate(roundings), obstacle)


def two_level(
    equations: TransientEquations, slabs: Sequence[Slab], richer: Sequence[Slab]
) -> Floats:
    """By step and unknown: the estimate from higher degrees, on the same or on halved cells."""
    errors = np.full((len(slabs), equations.size), np.inf)
    for n, (slab, better) in enumerate(zip(slabs, richer, strict=False)):
        difference, own = better.modes.copy(), slab
        if better.mesh.cells > slab.mesh.cells:
            own = slab.halved()
        difference[:, : slab.stages, :, : slab.degree + 1] -= own.modes
        values = Slab(own.mesh, difference).coefficients(sample_times(better))
        distance = np.abs(values @ sampling_table(better.degree).derivatives[0]).max(axis=(1, 2, 3))
        errors[n] = _TWO_LEVELS * distance + SlabResidual(equations, slab).rounding
    return np.maximum.accumulate(errors)
