"""What Newton's method, continuation and the adaptive loop ask of a discretisation.

They see nothing else, so they serve every dimension, order and kind of mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from layerfem.expressions.arithmetic import Arithmetic, Array
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

type Marks = NDArray[np.bool_]

SMOOTHEST = 1e-16
"""Where a path of regularised problems starts."""

# Rounded nodal values, times the Lebesgue constant of Lobatto points in two directions (below 8
# up to degree 24), and as much again for the sum.
_EVALUATION_ROUNDING = 16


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
        """R'(u) + M/dt. M is the mass matrix times diffusion/(size of the domain)^2."""

    def norms(self, u: Array) -> Floats:
        """The largest absolute coefficient of each unknown, the same on every rank."""

    def crosses_pole(self, before: Array, after: Array) -> bool:
        """Whether a denominator changes its sign between two iterates."""


class Discretisation[F: Approximation](ABC):
    """The meshes of one kind for one problem, and the discrete equations on each.

    A homotopy parameter below 1 multiplies all terms but the highest derivatives, which thickens
    every layer. The parts of a mesh are what can be refined by itself: the cells of an interval,
    the rows and columns of a tensor mesh. The numbers below are heuristics: they steer the search,
    and no error depends on them.

    Attributes:
        problem: The problem.
        linear: Whether its equations and conditions are linear.
        accuracy: Where Newton's method stops; None for the working precision.
        resolved: The tails at which a mesh is fine enough for continuation.
        headroom: The share of the tolerance that the first mesh aims at.
        aim: The share of the tolerance that each refinement aims at.
        loosest: The relative tolerance of a first reference solution, and the most that tails get.
        finest: The smallest that is asked of a reference solution.
        estimate_below: Before the first estimate, tails are brought below this many tolerances.
        remark: What the search for a first solution has to tell the user.
        narrow_peak: Where that search last met a pole or a narrow peak of a nonlinear term.
        known: A rough solution, from which the adaptive loop may start without a search.
        patience: The refinements without a gain after which the loop gives up.
    """

    problem: Problem
    linear: bool
    accuracy: float | None = None
    resolved = 1e-6
    headroom = 1.0
    aim = 0.4
    loosest = 1e-4
    finest = 0.0
    estimate_below = 1.0
    patience = 12
    remark = ""
    narrow_peak = ""
    known: F | None = None

    @abstractmethod
    def starts(self) -> Iterator[F]:
        """Where Newton's method may start, on coarse meshes: the user's guess, or simple ones."""

    @abstractmethod
    def transfer(self, earlier: F) -> F:
        """A function of a similar problem, on a mesh that this problem's data and it both need."""

    @abstractmethod
    def onto(self, w: F, other: F) -> F:
        """The interpolant of w with the mesh and the degree of another function."""

    @abstractmethod
    def adopt(self, w: F, source: "Discretisation[F]") -> F:
        """A function for other values of the parameters, with its mesh moved to this problem's.

        The coefficients stay. An InputError means that the two have no mesh in common.
        """

    @abstractmethod
    def stiffness(self, w: F) -> float:
        """The size of the other terms over that of the highest derivatives, on the whole domain."""

    @abstractmethod
    def with_layers(self, w: F, homotopy: float) -> F:
        """The function on a mesh with the layers of the equations linearised at it."""

    @abstractmethod
    def first_mesh(self, start: F | None, accuracy: float, arithmetic: Arithmetic) -> F:
        """The start, or zero, with the mesh and the degree that a relative accuracy should need."""

    @abstractmethod
    def system(self, w: F, homotopy: float = 1.0) -> DiscreteSystem[F]:
        """The discrete equations on the function's mesh, in its precision."""

    def final_system(self, w: F) -> DiscreteSystem[F]:
        """The same for a solution that may be returned, and is not only a step of a search."""
        return self.system(w)

    @abstractmethod
    def tails(self, w: F) -> Floats:
        """For each part of the mesh: the last Legendre modes, relative to the function's size."""

    @abstractmethod
    def refine(self, w: F, marked: Marks) -> F:
        """The function on a mesh with the marked parts refined; itself if none can be."""

    @abstractmethod
    def enrich(self, w: F) -> F:
        """The function in a clearly richer space, for the two-level estimate."""

    @abstractmethod
    def distance(self, first: F, second: F) -> Floats:
        """For each unknown: an upper bound of the maximum of the difference."""

    @abstractmethod
    def cells(self, w: F) -> int:
        """The number of cells of the function's mesh."""

    @abstractmethod
    def work(self, w: F) -> float:
        """The counted work of a solve on the function's mesh, as a share of its limit."""

    @abstractmethod
    def of_problem(self, problem: Problem) -> "Discretisation[F]":
        """The discretisation of this kind for a problem with other terms."""

    def improve(self, w: F, marked: Marks, gain: float) -> F:
        """The start of the next solve, whose error should be `gain` times that of w."""
        return self.refine(w, marked)

    def place_of(self, w: F, part: int) -> str:
        """Where a part of the mesh is, for a message; or nothing."""
        return ""

    def in_precision(self, w: F, arithmetic: Arithmetic) -> F | None:
        """The function in another arithmetic; None if this discretisation has only doubles."""
        return None

    def remedy(self, w: F) -> F | None:
        """After Newton's method failed from w: a start to try again from, if that can help."""
        return None

    def any_mesh_will_do(self) -> bool:
        """Whether each mesh has one discrete solution, so an unresolved one is a fair start."""
        return False

    def is_monotone(self) -> bool:
        """Whether the solution is known to be unique, so that Newton's method may go straight."""
        return False

    def is_stable(self, w: F, system: DiscreteSystem[F], jacobian: Jacobian) -> bool | None:
        """Whether a solution is a stable steady state; None unless a few solves can tell."""
        return None

    def loses_sign(self, before: F, after: F) -> bool:
        """Whether a concentration became negative, which no continuous change allows."""
        return False

    def mean(self, system: DiscreteSystem[F], change: Floats) -> Floats:
        """For each unknown: about the mean of |change| over the domain, or more."""
        return system.norms(change)

    def total(self, part: float) -> float:
        """The sum over the ranks that share a system's coefficients."""
        return part

    def regularised(self, w: F) -> "Callable[[float], Discretisation[F]] | None":
        """A path of problems with denominators moved from zero, from `SMOOTHEST` to this at 1."""
        return None

    def rounding(self, w: F) -> Floats:
        """For each unknown: how far a computed and printed value may be from the function's own."""
        return _EVALUATION_ROUNDING * w.arithmetic.epsilon * w.sizes

    def truncate(
        self, w: F, errors: Floats, allowed: Floats, *, to_doubles: bool
    ) -> tuple[F, Floats, bool]:
        """What to return for w, with its errors, and whether refining could not sharpen those."""
        return w, errors + self.rounding(w), True
