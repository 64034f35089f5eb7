"""One loop for Newton's method and for refinement to many digits.

The residual is computed in the working precision and the correction in doubles, so each step gains
the digits that the double factorisation has.
"""

from typing import NamedTuple

import numpy as np

from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.factors import SingularError
from layerfem.fem.interval.galerkin import GalerkinSystem
from layerfem.fem.interval.linearisation import Linearisation

_SMALLEST_DAMPING = 2.0**-10
_ROUNDING_BELOW = 1e-6
_KEEP_JACOBIAN_BELOW = 1e-3


class DivergenceError(SolverError):
    """Newton's method found no solution from its start."""

    def __init__(self) -> None:
        super().__init__(
            "Newton's method did not converge; the problem may have no solution, or need a `guess`"
            " nearer to one, or a mesh that resolves its layers"
        )


class Iterate(NamedTuple):
    """Where the loop ended.

    Attributes:
        u: The coefficients.
        jacobian: The last linearisation.
        uncertainty: The estimated distance to the discrete solution, relative to each unknown.
        steps: The number of linearisations.
    """

    u: Array
    jacobian: Linearisation
    uncertainty: float
    steps: int


def _sizes(coefficients: Array) -> Array:
    return np.abs(to_floats(coefficients)).max(axis=(1, 2))


def newton(
    system: GalerkinSystem,
    u: Array,
    *,
    accuracy: float | None = None,
    max_steps: int = 40,
    jacobian: Linearisation | None = None,
) -> Iterate:
    """Iterate from `u` until the relative `accuracy` is reached or rounding stops the progress.

    Steps are damped by the natural monotonicity test (Deuflhard, Newton Methods for Nonlinear
    Problems): the next correction, with the same Jacobian, must be smaller than this one.

    Args:
        system: The discrete equations.
        u: The start, in their arithmetic.
        accuracy: By default, that of the arithmetic.
        max_steps: The most linearisations.
        jacobian: A linearisation near `u` on the same cells, to start with.

    Raises:
        SingularError: If the Jacobian is singular, or a linear problem's corrections do not shrink.
        DivergenceError: If damping does not help.
    """
    arithmetic, linear = system.arithmetic, system.equations.compiled.linear
    if accuracy is None:
        accuracy = 10.0**-arithmetic.digits if arithmetic.digits else arithmetic.epsilon
    residual = system.residual(u)
    if not np.isfinite(residual).all():
        raise DivergenceError
    jacobian = jacobian or Linearisation(system, u)
    step, steps, sizes = jacobian.solve(residual), 1, _sizes(u)
    with DOUBLES.active(), arithmetic.active():
        while True:
            scale = np.maximum(np.maximum(sizes, _sizes(step)), 1e-300)
            length = float((_sizes(step) / scale).max())
            if length <= accuracy:
                return Iterate(u - arithmetic.array(step), jacobian, length, steps)
            damping, smooth = 1.0, length > _ROUNDING_BELOW and not linear
            while True:
                trial = u - arithmetic.array(damping * step)
                following = jacobian.solve(residual := system.residual(trial))
                contraction = float((_sizes(following) / scale).max()) / length
                if system.crosses_pole(u, trial):
                    contraction = np.inf
                if contraction <= 1 - damping / (4 if smooth else 2):
                    break
                if not (smooth or linear) and length > 1e3 * arithmetic.epsilon:
                    # Rounding changes the correction after any move; curvature needs a long one.
                    near = jacobian.solve(system.residual(u - arithmetic.array(step / 256)))
                    smooth = float((_sizes(near - step) / scale).max()) < length / 16
                stuck = not smooth or damping <= _SMALLEST_DAMPING
                if stuck and _sizes(step).max() <= 1e-3 * scale.max() * (1 if linear else 1e-3):
                    return Iterate(u, jacobian, length, steps)
                if stuck:
                    raise SingularError if linear else DivergenceError
                damping /= 2 if contraction < 10 else 4
            u, step = trial, following
            if length > 1e-3:
                sizes = _sizes(u)
            if damping == 1 and (linear or contraction < _KEEP_JACOBIAN_BELOW):
                # Applying the next correction leaves about `contraction` of it, on a like mesh.
                left = length * contraction * min(1.0, 1e3 * contraction)
                if left <= accuracy and (_sizes(step) <= 1e-6 * sizes).all():
                    return Iterate(u - arithmetic.array(step), jacobian, left, steps)
                continue
            if (steps := steps + 1) > max_steps:
                if length < _ROUNDING_BELOW:
                    return Iterate(u, jacobian, length, steps)
                raise DivergenceError
            jacobian = Linearisation(system, u)
            step = jacobian.solve(residual)
