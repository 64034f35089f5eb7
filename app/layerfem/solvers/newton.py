"""Newton's method with damping, which is also iterative refinement to many digits.

The residual is computed in the working precision and the correction in doubles, so each step gains
the digits that the double factorisation has. All tests are on the coefficients of a correction: a
norm of the residual would not see a layer, or a corner of area 1e-16.
"""

from typing import NamedTuple

import numpy as np

from layerfem.errors import DivergenceError, SingularError
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.fem.protocols import Approximation, DiscreteSystem, Discretisation, Jacobian
from layergrid.grid import Floats

# Heuristics. They steer the search, and no error bound depends on them.
_SMALLEST_DAMPING = 2.0**-10
_KEEP_JACOBIAN_BELOW = 1e-3  # A contraction.
_MAY_BE_ROUNDING = 1e-6  # A relative correction; of a linear problem, the next one.
_MAY_BE_LINEAR_ROUNDING = 1e-3
_SHORT_MOVE = 2.0**-8
_COLLAPSE = 1e-3  # After two steps that each shrink the iterate by this, zero is tried.


class Iterate(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        u: The coefficients.
        jacobian: The last linearisation.
        uncertainty: The estimated distance to the discrete solution, relative to each unknown.
        steps: The number of linearisations.
    """

    u: Array
    jacobian: Jacobian
    uncertainty: float
    steps: int


class Solved[F: Approximation](NamedTuple):
    """A discrete solution w, its equations, and their Jacobian at w or near it."""

    w: F
    system: DiscreteSystem[F]
    jacobian: Jacobian

    def correction(self) -> Floats:
        """One more Newton correction, to be subtracted. It shows the rounding of the solve."""
        return self.jacobian.solve(self.system.residual(self.system.coefficients(self.w)))


def solve_on_mesh[F: Approximation](space: Discretisation[F], start: F) -> Solved[F]:
    """Solve on the mesh of `start`; after a failure, with the discretisation's remedy for it."""
    while True:
        system = space.final_system(start)
        try:
            u, jacobian, *_ = newton(system, system.coefficients(start), accuracy=space.accuracy)
            return Solved(system.function(u), system, jacobian)
        except (DivergenceError, SingularError):
            if (again := space.remedy(start)) is None:
                raise
            start = again


def newton[F: Approximation](
    system: DiscreteSystem[F],
    u: Array,
    *,
    accuracy: float | None = None,
    max_steps: int = 40,
    jacobian: Jacobian | None = None,
    keep_below: float = _KEEP_JACOBIAN_BELOW,
) -> Iterate:
    """Iterate u <- u - λ R'(u)^-1 R(u) until `accuracy` is reached or rounding stops the progress.

    Args:
        system: The discrete equations R(u) = 0.
        u: The start, in their arithmetic.
        accuracy: Relative to each unknown; by default, that of the arithmetic.
        max_steps: The most linearisations.
        jacobian: A linearisation near `u` on the same mesh, to start with.
        keep_below: The contraction up to which a linearisation is kept; higher if one is costly.

    Raises:
        SingularError: If the Jacobian is singular, or a linear problem's corrections do not shrink.
        DivergenceError: If damping does not help.
    """
    arithmetic, linear = system.arithmetic, system.linear
    if accuracy is None:
        accuracy = 10.0**-arithmetic.digits if arithmetic.digits else arithmetic.epsilon
    with DOUBLES.active(), arithmetic.active():
        residual = system.residual(u)
        if not np.isfinite(system.norms(residual)).all():
            raise DivergenceError
        jacobian = jacobian or system.linearise(u)
        step, steps, sizes = jacobian.solve(residual), 1, system.norms(u)
        collapses = 0
        while True:
            search = _LineSearch(system, jacobian, u, step, sizes)
            length = search.length
            if length <= accuracy:
                return Iterate(u - arithmetic.array(step), jacobian, length, steps)
            if (move := search.damped()) is None:
                return Iterate(u, jacobian, length, steps)
            u, residual, step, damping, contraction = move
            if length > _MAY_BE_LINEAR_ROUNDING:
                before, sizes = sizes, system.norms(u)
                collapses = collapses + 1 if (sizes <= _COLLAPSE * before).all() else 0
                if collapses > 1 and (zero := _zero_solution(system, u)) is not None:
                    return Iterate(zero, jacobian, 0.0, steps)
            if damping == 1 and (linear or contraction < keep_below):
                # Applying the next correction leaves about `contraction` of it, with a reserve.
                left = length * contraction * min(1.0, contraction / _KEEP_JACOBIAN_BELOW)
                if left <= accuracy and (system.norms(step) <= _MAY_BE_ROUNDING * sizes).all():
                    return Iterate(u - arithmetic.array(step), jacobian, left, steps)
                continue
            if (steps := steps + 1) > max_steps:
                if length < _MAY_BE_ROUNDING:
                    return Iterate(u, jacobian, length, steps)
                raise DivergenceError
            jacobian = system.linearise(u)
            step = jacobian.solve(residual)


def _zero_solution[F: Approximation](system: DiscreteSystem[F], u: Array) -> Array | None:
    """Zero, if it solves the equations exactly. No accuracy relative to it can be reached."""
    zero = system.coefficients(system.function(0 * u))  # This puts the Dirichlet values back.
    solves = not system.norms(zero).any() and not system.norms(system.residual(zero)).any()
    return zero if solves else None


class _Move(NamedTuple):
    u: Array
    residual: Floats
    next_step: Floats
    damping: float
    contraction: float


class _LineSearch[F: Approximation]:
    """The damping λ of one step, by the natural monotonicity test.

    The next correction, with the same Jacobian, must be at most 1 - λ/4 times this one (Deuflhard,
    Newton Methods for Nonlinear Problems).
    """

    def __init__(
        self, system: DiscreteSystem[F], jacobian: Jacobian, u: Array, step: Floats, sizes: Floats
    ) -> None:
        self._system, self._jacobian, self._u, self._step = system, jacobian, u, step
        self._norms = system.norms(step)
        self._scale = np.maximum(np.maximum(sizes, self._norms), np.finfo(float).tiny)
        self.length = float((self._norms / self._scale).max())

    def damped(self) -> _Move | None:
        """The longest move that passes the test; None if the correction is only rounding."""
        system = self._system
        damping, curved = 1.0, self.length > _MAY_BE_ROUNDING and not system.linear
        while True:
            move = self._moved(damping)
            contraction = np.inf if system.crosses_pole(self._u, move.u) else move.contraction
            if contraction <= 1 - damping / (4 if curved else 2):
                return move
            curved = curved or self._is_curvature()
            if not curved or damping <= _SMALLEST_DAMPING:
                break
            damping /= 2 if contraction < 10 else 4
        rounding = _MAY_BE_LINEAR_ROUNDING if system.linear else _MAY_BE_ROUNDING
        if self._norms.max() <= rounding * self._scale.max() < np.inf:
            return None
        raise SingularError if system.linear else DivergenceError

    def _moved(self, damping: float) -> _Move:
        step = self._step if damping == 1 else damping * self._step
        u = self._u - self._system.arithmetic.array(step)
        residual = self._system.residual(u)
        next_step = self._jacobian.solve(residual)
        return _Move(u, residual, next_step, damping, self._relative(next_step))

    def _is_curvature(self) -> bool:
        """Rounding changes the correction after any move; curvature needs a long one."""
        if self._system.linear or not self.length > 1e3 * self._system.arithmetic.epsilon:
            return False
        return self._relative(self._moved(_SHORT_MOVE).next_step - self._step) < _SHORT_MOVE**0.5

    def _relative(self, step: Floats) -> float:
        return float((self._system.norms(step) / self._scale).max()) / self.length
