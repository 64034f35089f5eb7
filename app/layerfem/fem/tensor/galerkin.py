"""What the discrete systems on a tensor mesh share: their options, and nodal values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Arithmetic
from layerfem.fem.protocols import Jacobian
from layerfem.fem.tensor.axis import Axis
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals
from layergrid.grid import Floats

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


@dataclass(frozen=True)
class Scheme:
    """How a problem is discretised, apart from the mesh and the degree.

    Attributes:
        method: "galerkin", "combination" or "mixed".
        cell_type: "quadrilateral" or "triangle".
        backend: What assembles and solves.
        comm: The ranks that solve together; None for one process.
    """

    method: str = "galerkin"
    cell_type: str = "quadrilateral"
    backend: Literal["tensor", "dolfinx"] = "tensor"
    comm: "Comm | None" = None


class NodalSystem(ABC):
    """A `DiscreteSystem` of one unknown in doubles, whose Dirichlet values never change."""

    arithmetic: Arithmetic = DOUBLES

    def __init__(self, equation: Equation) -> None:
        self.equation, self.linear = equation, equation.linear

    @abstractmethod
    def coefficients(self, w: Field) -> Floats:
        """The unknowns for a function that is given by its nodal values on this mesh."""

    @abstractmethod
    def function(self, u: Floats) -> Field:
        """The function, whole on every rank."""

    @abstractmethod
    def residual(self, u: Floats) -> Floats:
        """What is left of each equation."""

    @abstractmethod
    def linearise(self, u: Floats, inverse_step: float = 0.0) -> Jacobian:
        """The inverse of the Jacobian."""

    @abstractmethod
    def norms(self, u: Floats) -> Floats:
        """The maximum norm."""

    def crosses_pole(self, before: Floats, after: Floats) -> bool:
        """Only continuation starts far from a solution, and that runs on `TensorSystem`."""
        return False

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""


def interpolate(w: Field | None, grids: Grids, degree: int) -> Quadrilaterals:
    """The Q_k interpolant of a function on any tensor mesh, or zero."""
    x, y = (Axis(grid, degree).nodes for grid in grids)
    values = np.zeros((len(x), len(y))) if w is None else w.on_points(x.points, y.points)
    return Quadrilaterals(grids, degree, values)


def with_dirichlet_values(equation: Equation, w: Field) -> Floats:
    """The nodal values, overwritten on the Dirichlet sides; at a corner, by the mean of two."""
    nodes, values = [Axis(grid, w.degree).nodes for grid in w.grids], w.values.copy()
    given = {s: equation.given_values(s, nodes[1 - s.axis]) for s in equation.sides if s.fixed}
    for side, data in given.items():
        values[side.index] = data
    for side, data in given.items():
        for other in given:
            if (side.axis, other.axis) == (0, 1):
                values[-side.end, -other.end] = np.mean([data[-other.end], given[other][-side.end]])
    return values
