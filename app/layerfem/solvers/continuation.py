"""A first solution of a nonlinear problem, by continuation from thick layers to thin ones.

All terms but the diffusion are multiplied by a strength that grows to 1. That thickens every layer
alike, whatever the parameters are called. If that path stalls, `softening` gives a second.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.errors import DivergenceError, LayerfemError, SingularError, SolverError
from layerfem.estimators.residual import unseen_cells
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.fem.basis import table
from layerfem.fem.interval import start as starts
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import Scheme
from layerfem.fem.interval.placement import coarse_grid, refine, with_features, with_layers
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.solvers.newton import newton
from layerfem.solvers.regularisation import SOFTEST, Regularisation
from layergrid import Grid

_DEGREE = 12
_SCHEME = Scheme(careful=False)
_MAX_CELLS = 1500
_SMALLEST_RATIO = 1.05
_BUDGET = 600_000
"""Residuals, each counted as its cells plus 40: a hopeless search ends within seconds."""

type _Found = tuple[Field, int] | None


def first_solution(equations: Equations, earlier: Field | None = None) -> Field:
    """A solution, right to about six digits, on a mesh that follows its layers.

    It starts from an earlier solution or the problem's guess if they lead to one, and else it is
    the solution that thick layers turn into.

    Raises:
        SolverError: If no solution is found.
    """
    search = _Search(equations)
    if earlier is not None:
        start = starts.from_earlier(earlier, search.coarse, _DEGREE)
        if found := search.attempt(start, 1.0):
            return found[0]
    for start in starts.candidates(equations, search.coarse, _DEGREE):
        thick = _strength_without_layers(equations, start)
        direct = [(1.0, False), (1.0, True)]
        gentle = [(thick, False), (thick / 10, False), (thick / 1e3, False), (thick, True)]
        plans = gentle + direct
        if equations.compiled.guess is not None:
            # Thin layers first: thick ones may not have the guess's branch.
            plans = direct + [(thick ** (k / 4), False) for k in (1, 2, 3)] + gentle
        for homotopy, relax in dict.fromkeys(plans):
            if homotopy < 1 and search.reached:
                continue
            found = search.attempt(start, homotopy, relax=relax)
            if found and (solution := search.follow(found[0], homotopy)):
                return solution
    if search.furthest is None:
        raise DivergenceError
    if equations.compiled.denominators is not None:
        with suppress(LayerfemError):
            if solution := _by_softening(equations, search.furthest, search.reached):
                return solution
    raise SolverError(
        f"no solution was found: continuation from thick layers stopped at {1 / search.reached:.3g}"
        " times the given diffusion. Past there the solution may not exist, not be smooth, or be"
        " too ill-conditioned (the place of a layer may depend exponentially on the data); if you"
        " know that there is one, give a `guess`"
    )


def _by_softening(equations: Equations, field: Field, homotopy: float) -> Field | None:
    """Go on from a stall: to full strength with soft denominators, then to the given ones."""
    softening = Regularisation(equations, field)
    search = _Search(softening.at(SOFTEST))

    def attempt(start: Field, progress: float, *, relax: bool = False) -> _Found:
        search.equations = softening.at(progress)
        # Wiggles of a poorly resolved solution would reach the pole.
        search.resolved = min(starts.RESOLVED, max(0.01 * SOFTEST / progress, 1e-13))
        return search.attempt(start, 1.0, relax=relax)

    found = search.attempt(field, homotopy)
    soft = found and search.follow(found[0], homotopy)
    return search.follow(soft, SOFTEST, attempt) if soft else None


def _strength_without_layers(equations: Equations, field: Field) -> float:
    """The strength at which diffusion balances the other terms over the whole domain."""
    cells, gauss = Cells(field.grid, DOUBLES, equations.breakpoints), table(1, ("gauss", 5))
    where = cells.coordinate(gauss)
    state = starts.state_in(field)(where)
    k, b, c = equations.coefficients(where, state)
    terms = equations.evaluator(equations.compiled.weak.values)(DOUBLES, [where], state)
    for i, size in enumerate(field.sizes):
        c[i] = np.abs(c[i]) + np.abs(terms[equations.size + i]) / (size or 1.0)
    stiffness = ((np.abs(b) + equations.length * c) / k @ gauss.weights) @ cells.widths
    return float(min(1.0, 2 / max(stiffness.max(), 1e-300)))


class _Search:
    """Solves at one strength after another, within a budget.

    Attributes:
        coarse: The mesh that the data alone needs.
        resolved: The size of the last modes at which refinement ends.
        reached: The largest strength that continuation got to.
        furthest: The solution there.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.coarse = with_features(equations, coarse_grid(equations))
        self.resolved = starts.RESOLVED
        self.reached = 0.0
        self.furthest: Field | None = None
        self._budget = _BUDGET + 500 * self.coarse.cells
        self._most_cells = _MAX_CELLS + 2 * self.coarse.cells

    def follow(
        self, field: Field, homotopy: float, attempt: Callable[..., _Found] | None = None
    ) -> Field | None:
        """Carry a solution from its strength to 1, or along the path of another `attempt`."""
        ratio, tidy, attempt = 4.0, field.grid.cells, attempt or self.attempt
        while homotopy < 1 and self._budget > 0:
            if homotopy > self.reached:
                self.reached, self.furthest = homotopy, field
            target = min(1.0, homotopy * ratio)
            found = attempt(field, target)
            if found is None and target / homotopy < _SMALLEST_RATIO:
                # The branch turns back here. Pseudo-time leads to another, if there is one.
                target, ratio = min(1.0, 1.3 * homotopy), 2.0
                if (found := attempt(field, target, relax=True)) is None:
                    return None
            if found is None:
                ratio = (target / homotopy) ** 0.4
                continue
            (field, effort), homotopy = found, target
            ratio = min(ratio ** (1.6 if effort <= 4 else 1.2 if effort <= 9 else 1.0), 1e6)
            if field.grid.cells > 1.5 * tidy + 30:
                # A layer that moves leaves fine cells behind.
                field = starts.from_earlier(field, self.coarse, _DEGREE)
                tidy = field.grid.cells
        return field if homotopy == 1 else None

    def attempt(self, field: Field, homotopy: float, *, relax: bool = False) -> _Found:
        """Solve at one strength and refine until resolved; also count the first solve's steps."""
        if self._budget <= 0:
            return None
        equations, state, effort = self.equations, starts.state_in(field), 0
        grid = with_layers(equations, field.grid, state, _DEGREE, 10 * starts.RESOLVED, homotopy)
        try:
            field = self._relax(field.on(grid), homotopy) if relax else field.on(grid)
            for _ in range(12):
                field, steps = self._newton(field, homotopy)
                effort = effort or steps
                tails = np.maximum(starts.tails(field), 0.01 * unseen_cells(equations, field))
                if tails.max() <= self.resolved:
                    return field, effort
                if field.grid.cells > self._most_cells or tails.max() > 3:
                    return None
                marked = tails > max(self.resolved, tails.max() / 30)
                field = field.on(refine(field.grid, marked, equations.breakpoints.singular))
        except (DivergenceError, SingularError):
            return None
        # A singularity may take more rounds than a layer; the final adaptation goes on from here.
        return (field, effort) if tails.max() <= 1e-3 else None

    def _system(self, grid: Grid, homotopy: float) -> GalerkinSystem:
        cells = Cells(grid, DOUBLES, self.equations.breakpoints)
        return GalerkinSystem(self.equations, cells, _DEGREE, _SCHEME, homotopy)

    def _newton(self, field: Field, homotopy: float) -> tuple[Field, int]:
        system = self._system(field.grid, homotopy)
        try:
            accuracy = self.resolved / 1000
            iterate = newton(system, field.coefficients, accuracy=accuracy, max_steps=25)
        finally:
            self._budget -= (system.evaluations + 5) * (field.grid.cells + 40)
        return Field(field.grid, iterate.u), iterate.steps

    def _relax(self, field: Field, homotopy: float) -> Field:
        """Follow the parabolic problem by implicit steps in pseudo-time, to a stable solution."""
        stiffness = max(1.0, homotopy / _strength_without_layers(self.equations, field))
        inverse_step = first = 4 * stiffness
        for _ in range(300):
            self._budget -= 3 * (field.grid.cells + 40)
            system, u = self._system(field.grid, homotopy), field.coefficients
            jacobian = system.linearise(u, inverse_step)
            step = jacobian.solve(system.residual(u))
            change = _relative(step, field)
            sound = change < 0.3 and np.isfinite(system.residual(u - step)).all()
            if not sound or system.crosses_pole(u, u - step):
                inverse_step *= 4
                continue
            field = Field(field.grid, u - step)
            if change < 1e-4 and inverse_step < 1e-6 * first:
                break
            inverse_step /= 2 if change < 0.03 else 1.1
            if (marked := starts.tails(field) > 1e-4).any():
                if field.grid.cells > self._most_cells // 4:
                    raise DivergenceError
                field = field.on(refine(field.grid, marked))
        return field


def _relative(step: Array, field: Field) -> float:
    sizes = np.where(field.sizes > 0, field.sizes, 1.0)
    return float((np.abs(step).max(axis=(1, 2)) / sizes).max())
