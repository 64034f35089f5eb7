"""Pseudo-transient continuation: implicit Euler steps of u_t + R(u) = 0, to a stable solution."""

from collections.abc import Callable

import numpy as np

from layerfem.errors import DivergenceError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.protocols import Approximation, Discretisation

# Heuristics. The changes in one step are relative to each unknown.
_MOST_STEPS = 300
_LARGEST_CHANGE, _EASY_CHANGE, _STEADY_CHANGE = 0.3, 0.03, 1e-4
_STEADY_GROWTH, _BLOW_UP = 1e6, 1e6  # How far the time step grows, or shrinks.
_TAILS = 100  # Times those of continuation: the way need not be accurate.


def relax[F: Approximation](
    space: Discretisation[F],
    w: F,
    homotopy: float,
    most_cells: int,
    charge: Callable[[F, int], None],
) -> F:
    """Take steps (M/dt + R'(u)) du = -R(u), with dt growing as u settles.

    Args:
        space: The discretisation.
        w: The start.
        homotopy: The parameter of the equations.
        most_cells: The limit on refinement along the way.
        charge: Counts the work, as a number of residuals on a function's mesh.

    Raises:
        DivergenceError: If the way blows up, or needs more cells.
    """
    inverse_step = first = 4 * max(1.0, homotopy * max(1.0, space.stiffness(w) / 2))
    for _ in range(_MOST_STEPS):
        charge(w, 3)
        system = space.system(w, homotopy)
        with DOUBLES.active():
            u = system.coefficients(w)
            step = system.linearise(u, inverse_step).solve(system.residual(u))
            sizes = system.norms(u)
            change = (system.norms(step) / np.where(sizes > 0, sizes, 1.0)).max()
            sound = (
                change < _LARGEST_CHANGE
                and np.isfinite(system.norms(system.residual(u - step))).all()
                and not system.crosses_pole(u, u - step)
            )
        if not sound:
            inverse_step *= 4
            if inverse_step > _BLOW_UP * first:
                raise DivergenceError
            continue
        w = system.function(u - step)
        if change < _STEADY_CHANGE and inverse_step < first / _STEADY_GROWTH:
            break
        inverse_step /= 2 if change < _EASY_CHANGE else 1.1
        if (marked := space.tails(w) > _TAILS * space.resolved).any():
            if space.cells(w) > most_cells or space.work(w) > 1:
                raise DivergenceError
            w = space.refine(w, marked)
    return w
