"""What Newton's method, continuation and the adaptive loop ask of a discretisation.

They see nothing else, so they serve every dimension, order and kind of mesh.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from layerfem.expressions.arithmetic import Arithmetic, Array
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

type Marks = NDArray[np.bool_]


class Approximation(Protocol):
    """A finite element function on its mesh."""

    @property
    def sizes(self) -> Floats:
        """The largest absolute value of each unknown at some points: at most its norm."""

    @property
    def arithmetic(self) -> Arithmetic:
        """The precision of its coefficients."""


class Jacobian(Protocol):
    """The derivative of a residual, ready to solve with, in doubles."""

    def solve(self, residual: Floats) -> Floats:
        """The coefficients that the Jacobian takes to a residual."""


class DiscreteSystem[F: Approximation](Protocol):
    """The equations R(u) = 0 on one mesh. Under MPI, an array holds this rank's part."""

    @property
    def linear(self) -> bool:
        """Whether R is affine."""

    @property
    def arithmetic(self) -> Arithmetic:
        """The working precision of u and of the residual."""

    def coefficients(self, w: F) -> Array:
        """The u of a function on this mesh, with the Dirichlet values if those are eliminated."""

    def function(self, u: Array) -> F:
        """The function with these coefficients."""

    def residual(self, u: Array) -> Floats:
        """R(u), rounded to doubles only after all cancellation. It may be not finite."""

    def linearise(self, u: Array, inverse_step: float = 0.0) -> Jacobian:
        """R'(u) + M/dt, where M is the mass matrix, weighted by the diffusion."""

    def norms(self, u: Array) -> Floats:
        """The largest absolute coefficient of each unknown, the same on every rank."""

    def crosses_pole(self, before: Array, after: Array) -> bool:
        """Whether a denominator changes its sign between two iterates."""


class Discretisation[F: Approximation](Protocol):
    """The meshes of one kind for one problem, and the discrete equations on each.

    A homotopy parameter below 1 multiplies all terms but the highest derivatives, which thickens
    every layer. The parts of a mesh are what can be refined by itself: the cells of an interval,
    the rows and columns of a tensor mesh.
    """

    @property
    def problem(self) -> Problem:
        """The problem."""

    @property
    def linear(self) -> bool:
        """Whether its equations and conditions are linear."""

    def starts(self) -> Iterator[F]:
        """Where Newton's method may start, on coarse meshes: the user's guess, or simple ones."""

    def transfer(self, earlier: F) -> F:
        """A function of a similar problem, on a mesh that this problem's data and it both need."""

    def stiffness(self, w: F) -> float:
        """The size of the other terms over that of the highest derivatives, on the whole domain."""

    def with_layers(self, w: F, homotopy: float) -> F:
        """The function on a mesh with the layers of the equations linearised at it."""

    def first_mesh(self, start: F | None, accuracy: float, arithmetic: Arithmetic) -> F:
        """The start, or zero, with the mesh and the degree that a relative accuracy should need."""

    def system(self, w: F, homotopy: float = 1.0) -> DiscreteSystem[F]:
        """The discrete equations on the function's mesh, in its precision."""

    def tails(self, w: F) -> Floats:
        """For each part of the mesh: the last Legendre modes, relative to the function's size."""

    def refine(self, w: F, marked: Marks) -> F:
        """The function on a mesh with the marked parts refined; itself if none can be."""

    def enrich(self, w: F) -> F:
        """The function in a clearly richer space, for the two-level estimate."""

    def distance(self, first: F, second: F) -> Floats:
        """For each unknown: an upper bound of the maximum of the difference."""

    def work(self, w: F) -> float:
        """The share of the limit on counted work that one solve on the function's mesh takes."""
