"""Newton's method with damping. For a linear problem it is iterative refinement."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from layerfem.errors import SolverError
from layerfem.fem.tensor.budget import check_time
from layergrid.grid import Floats

_MAX_STEPS = 100
_MAX_SHORT_STEPS = 10
_ROUNDING = 2e-14
_WORST_FLOOR = 1e-9
_NEAR = 1e-4  # A step this small needs neither damping nor a new Jacobian.


class System(Protocol):
    """Discrete equations in an array of values, of which this process may hold only a part."""

    linear: bool

    def residual(self, state: Floats) -> Floats:
        """What is left of the equations. It may be not finite."""

    def linearise(self, state: Floats) -> Callable[[Floats], Floats]:
        """The inverse of the Jacobian, as a function of a residual."""

    def size(self, values: Floats) -> float:
        """The maximum norm, the same on every process."""


def newton(system: System, state: Floats, *, polish: bool = False) -> tuple[Floats, Floats]:
    """Solve the equations to rounding.

    All tests are on the nodal values of a correction. A norm of the residual would not see a
    corner of area 1e-16.

    Args:
        system: The equations.
        state: Where to start; it holds the Dirichlet values.
        polish: Go on until the last correction is itself at the level of rounding.

    Returns:
        A state and its last correction. Their sum is the solution.

    Raises:
        SolverError: If the corrections do not vanish.
    """
    with np.errstate(all="ignore"):
        residual = system.residual(state)
        if not np.isfinite(system.size(residual)):
            raise SolverError(_failure(system, "is not finite where it starts"))
        inverse = system.linearise(state)
        step, before, short_steps = -inverse(residual), np.inf, 0
        for _ in range(_MAX_STEPS):
            check_time()
            size, scale = system.size(step), system.size(state)
            if not np.isfinite(size):
                break
            foreseen = np.isfinite(before) and not polish and size / before * size < 1e-15 * scale
            stalled = size > before / 2
            if size <= _ROUNDING * scale or (size <= _WORST_FLOOR * scale and stalled) or foreseen:
                return state, step
            if system.linear and stalled:
                break
            if (
                system.linear
                or size <= _WORST_FLOOR * scale
                or size <= min(_NEAR * scale, before / 100)
            ):
                state, before = state + step, size
                step = -inverse(system.residual(state))
                continue
            state, residual, share = _damped(system, inverse, state, step)
            before = size if share == 1 else np.inf
            short_steps += share < 0.5
            if short_steps > _MAX_SHORT_STEPS:
                break
            inverse = system.linearise(state)
            step = -inverse(residual)
    raise SolverError(_failure(system, "does not converge"))


def _damped(
    system: System, inverse: Callable[[Floats], Floats], state: Floats, step: Floats
) -> tuple[Floats, Floats, float]:
    """Shorten the step until the next correction is smaller: Deuflhard's monotonicity test."""
    size, share = system.size(step), 1.0
    shortest = min(0.1, max(1e-30, 1e-3 * system.size(state) / size))
    while share > shortest:
        trial = state + share * step
        residual = system.residual(trial)
        following = system.size(residual)
        if np.isfinite(following):
            following = system.size(inverse(residual))
        # A step so short that rounding hides its gain must only do no harm.
        if following <= (1 - share / 4 if share > 1e-6 else 1 + 1e-7) * size:
            return trial, residual, share
        share *= float(np.clip(np.nan_to_num((size / following) ** (1 / 3)), 0.01, 0.5))
    raise SolverError(_failure(system, "finds no step that helps"))


def _failure(system: System, what: str) -> str:
    if system.linear:
        return (
            f"the linear solve {what}: the problem is singular or too ill-conditioned for double"
            " precision; check the sign of the reaction term and the boundary conditions"
        )
    return f"Newton's method {what}; give a `guess` near the solution, if there is one"
