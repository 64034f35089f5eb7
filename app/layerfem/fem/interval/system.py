"""The weak form on an interval together with its Jacobian, as Newton's method takes them."""

import numpy as np

from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.linearisation import Linearisation
from layergrid.grid import Floats


class GalerkinSystem(WeakForm):
    """A `DiscreteSystem` in the coefficients of the modes, by unknown, cell and mode.

    Attributes:
        searching: Whether its solution is only a step on the way, as in continuation.
    """

    searching = False

    @property
    def linear(self) -> bool:
        """Whether the equations and the conditions are linear."""
        return self.equations.compiled.linear

    def coefficients(self, w: Field) -> Array:
        """The coefficients of a field on this mesh."""
        return w.coefficients

    def function(self, u: Array) -> Field:
        """The field with these coefficients."""
        return Field(self.cells.grid, self.arithmetic.midpoints(u), self.arithmetic)

    def linearise(self, u: Array, inverse_step: float = 0.0) -> Linearisation:
        """The factored Jacobian."""
        return Linearisation(self, u, inverse_step=inverse_step, assembled=not self.searching)

    def norms(self, u: Array) -> Floats:
        """The largest absolute coefficient of each unknown."""
        return np.abs(to_floats(u)).max(axis=(1, 2))
