"""Rough solutions for continuation: resolved, but with no error estimate."""

from collections.abc import Callable
from typing import NamedTuple

from layerfem.errors import DivergenceError, SingularError
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.solvers.newton import Solved, newton
from layerfem.solvers.pseudo_time import relax
from layergrid.grid import Floats

# Heuristics. They steer the search, and no error bound depends on them.
_FAILED_STEPS, _MOST_STEPS = 9, 25  # Of Newton's method.
_REFINEMENTS = 12
_MOST_CELLS = 1500
_HOPELESS_TAIL, _PASSABLE_TAIL = 3.0, 1e-3
_BUDGET = 600_000  # Residuals, each counted as its cells plus `_OVERHEAD`: a few seconds.
_OVERHEAD = 40
_VANISHED = 1e-12


class Member[F: Approximation](NamedTuple):
    """One problem of a family: a discretisation, and the factor on its lower terms."""

    space: Discretisation[F]
    homotopy: float = 1.0


class Found[F: Approximation](NamedTuple):
    """A rough solution, and the steps that Newton's method took on the first mesh."""

    solved: Solved[F]
    newton_steps: int


def without_noise[F: Approximation](space: Discretisation[F], w: F, sizes: Floats) -> F:
    """Zero for a function far below these sizes. Newton's method never quite reaches that."""
    if (w.sizes > _VANISHED * sizes).any():
        return w
    system = space.system(w)
    return system.function(0 * system.coefficients(w))


class RoughSolver[F: Approximation]:
    """Solves and refines, within a budget of counted work for all its solves together."""

    def __init__(self) -> None:
        self._spent = self._fewest_cells = 0

    @property
    def exhausted(self) -> bool:
        """Whether the budget is spent."""
        return self._spent >= _BUDGET + 500 * self._fewest_cells

    def renew(self) -> None:
        """Start a new budget."""
        self._spent = 0

    def charge(self, space: Discretisation[F], w: F, residuals: int) -> None:
        """Count some residuals on a function's mesh."""
        self._spent += residuals * (space.cells(w) + _OVERHEAD)

    def attempt(self, member: Member[F], w: F, *, pseudo_time: bool = False) -> Found[F] | None:
        """Solve from a start on any mesh; with `pseudo_time`, first relax it to a stable state."""
        space, homotopy = member
        try:
            w = space.with_layers(w, homotopy)
            if pseudo_time and not self.exhausted:
                most_cells = self._most_cells(space, w) // 4
                w = relax(space, w, homotopy, most_cells, lambda w, n: self.charge(space, w, n))
        except (DivergenceError, SingularError):
            return None
        return self.resolve(space, w, lambda w: self.newton(member, w))

    def resolve(
        self, space: Discretisation[F], w: F, solve: Callable[[F], Found[F]]
    ) -> Found[F] | None:
        """Solve on the mesh of w, and refine until the solution is resolved."""
        most_cells, first_steps = self._most_cells(space, w), 0
        if self.exhausted:
            return None
        try:
            for _ in range(_REFINEMENTS):
                solved, steps = solve(w)
                first_steps, tails = first_steps or steps, space.tails(solved.w)
                if tails.max() <= space.resolved:
                    return Found(solved, first_steps)
                if space.cells(w) > most_cells or tails.max() > _HOPELESS_TAIL:
                    return Found(solved, first_steps) if space.any_mesh_will_do() else None
                w = space.refine(solved.w, tails > max(space.resolved, tails.max() / 30))
        except (DivergenceError, SingularError):
            return None
        # A singularity may take more rounds than a layer; the adaptive loop goes on from here.
        passable = tails.max() <= _PASSABLE_TAIL or space.any_mesh_will_do()
        return Found(solved, first_steps) if passable else None

    def newton(self, member: Member[F], w: F) -> Found[F]:
        """Newton's method on the mesh of w."""
        space, homotopy = member
        system, steps = space.system(w, homotopy), _FAILED_STEPS
        try:
            start, accuracy = system.coefficients(w), space.resolved / 1000
            u, jacobian, _, steps = newton(system, start, accuracy=accuracy, max_steps=_MOST_STEPS)
        finally:
            self.charge(space, w, 2 * steps + 5)
        return Found(Solved(system.function(u), system, jacobian), steps)

    def _most_cells(self, space: Discretisation[F], w: F) -> int:
        self._fewest_cells = self._fewest_cells or space.cells(w)
        return _MOST_CELLS + 2 * self._fewest_cells
