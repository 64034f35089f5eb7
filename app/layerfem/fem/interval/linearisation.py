"""The factored Jacobian of the discrete equations, from the kernels or from DOLFINx and PETSc."""

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.interval.assembled import AssembledJacobian
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.kernels import Fronts
from layergrid.grid import Floats


class Linearisation:
    """Solves for corrections with the Jacobian at `u`.

    Args:
        system: The discrete equations.
        u: The coefficients at which they are linearised.
        comparison: Replace each coupling between unknowns by the worst of its size, which gives the
            operator that barriers are computed with.
        inverse_step: 1/dt of a step in pseudo-time, in units of diffusion/length^2; or one for each
            unknown.
        assembled: Whether DOLFINx and PETSc must do it, as they do for every solution that is
            returned. Else the kernels do, where they can.

    Attributes:
        arithmetic: The precision of what `solve_precisely` gives.

    Raises:
        SingularError: If the Jacobian cannot be factored.
    """

    def __init__(
        self,
        system: WeakForm,
        u: Array,
        *,
        comparison: bool = False,
        inverse_step: float | Floats = 0.0,
        assembled: bool = False,
    ) -> None:
        self.system, fronts = system, None
        if system.kernels and not assembled:
            step = inverse_step if isinstance(inverse_step, float) else np.max(inverse_step)
            fronts = system.kernels.factors(u, system.homotopy, step / system.equations.length**2)
        self.factors: Fronts | AssembledJacobian
        if fronts:
            self.factors = fronts
        else:
            self.factors = AssembledJacobian(system, u, comparison, inverse_step)
        self.arithmetic = self.factors.arithmetic

    @property
    def shares(self) -> list[Floats]:
        """By end and unknown: the share of the weak residual in that row."""
        return self.factors.shares

    def solve(self, residual: Floats) -> Array:
        """The coefficients that the Jacobian takes to a residual of `WeakForm.residual`.

        They are doubles, unless both the system and the factors have more digits.
        """
        step = self.factors.solve(residual)
        return to_floats(step) if self.system.arithmetic is DOUBLES else step

    def solve_precisely(self, residual: Floats) -> Array:
        """`solve`, in the precision of the factors."""
        return self.factors.solve(residual)
