"""A first solution of a nonlinear problem, by continuation from thick layers to thin ones.

All terms but the highest derivatives are multiplied by a homotopy parameter that grows to 1. That
thickens every layer alike, whatever the parameters are called. If that path stalls, the
discretisation's regularised problems give a second.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from layerfem.errors import DivergenceError, LayerfemError, SingularError, SolverError
from layerfem.fem.protocols import SMOOTHEST, Approximation, Discretisation
from layerfem.solvers.newton import newton
from layerfem.solvers.pseudo_time import relax

# Heuristics. They steer the search, and no error bound depends on them.
_FIRST_RATIO, _SMALLEST_RATIO, _LARGEST_RATIO = 4.0, 1.05, 1e6  # Of two successive parameters.
_RATIO_PAST_A_FOLD = 1.3
_EASY_STEPS, _HARD_STEPS, _MOST_STEPS = 4, 9, 25  # Of Newton's method.
_REFINEMENTS = 12
_MOST_CELLS = 1500
_HOPELESS_TAIL, _PASSABLE_TAIL = 3.0, 1e-3
_BUDGET = 600_000  # Residuals, each counted as its cells plus `_OVERHEAD`: a few seconds.
_OVERHEAD = 40


class _Found[F](NamedTuple):
    w: F
    newton_steps: int


type _Attempt[F] = Callable[[F, float, bool], _Found[F] | None]
"""Takes a start, the parameter, and whether to begin with steps in pseudo-time."""


def first_solution[F: Approximation](space: Discretisation[F], earlier: F | None = None) -> F:
    """A rough solution, on a mesh that follows its layers.

    It starts from an earlier solution or the problem's guess if they lead to one, and else it is
    the solution that thick layers turn into.

    Raises:
        SolverError: If no solution is found.
    """
    path = _Path(space)
    if earlier is not None and (found := path.attempt(space.transfer(earlier), 1.0)):
        return found.w
    for start in space.starts():
        for homotopy, pseudo_time in _plans(space, start):
            if homotopy < 1 and path.reached:
                continue
            found = path.attempt(start, homotopy, pseudo_time)
            if found and (solution := path.follow(found.w, homotopy)):
                return solution
    if path.furthest is None:
        raise DivergenceError
    with suppress(LayerfemError):
        if solution := _by_regularisation(space, path.furthest, path.reached):
            return solution
    raise SolverError(
        f"no solution was found: continuation from thick layers stopped at {1 / path.reached:.3g}"
        " times the given diffusion. Past there the solution may not exist, not be smooth, or be"
        " too ill-conditioned (the place of a layer may depend exponentially on the data); if you"
        " know that there is one, give a `guess`"
    )


def _plans[F: Approximation](space: Discretisation[F], start: F) -> list[tuple[float, bool]]:
    """The parameters to begin at, in order, each with whether to use pseudo-time."""
    thick = min(1.0, 2 / max(space.stiffness(start), np.finfo(float).tiny))
    direct = [(1.0, False), (1.0, True)]
    gentle = [(thick, False), (thick / 10, False), (thick / 1e3, False), (thick, True)]
    plans = gentle + direct
    if space.problem.model.guess is not None:
        # Thin layers first: thick ones may not have the guess's branch.
        plans = direct + [(thick ** (k / 4), False) for k in (1, 2, 3)] + gentle
    elif space.is_monotone():
        plans = direct[:1] + plans
    return list(dict.fromkeys(plans))


def _by_regularisation[F: Approximation](
    space: Discretisation[F], w: F, homotopy: float
) -> F | None:
    """Go on from a stall: to the parameter 1 with smooth terms, and then to the given terms."""
    if (regularised := space.regularised(w)) is None:
        return None
    path = _Path(regularised(SMOOTHEST))

    def attempt(start: F, progress: float, pseudo_time: bool) -> _Found[F] | None:
        path.space = regularised(progress)
        return path.attempt(start, 1.0, pseudo_time)

    found = path.attempt(w, homotopy)
    smooth = found and path.follow(found.w, homotopy)
    return path.follow(smooth, SMOOTHEST, attempt) if smooth else None


def _next_ratio(ratio: float, newton_steps: int) -> float:
    """Lengthen the continuation step after an easy Newton solve."""
    exponent = 1.6 if newton_steps <= _EASY_STEPS else 1.2 if newton_steps <= _HARD_STEPS else 1.0
    return float(min(ratio**exponent, _LARGEST_RATIO))


class _Path[F: Approximation]:
    """Solves at one homotopy parameter after another, within a budget of counted work.

    Attributes:
        reached: The largest parameter that continuation got to.
        furthest: The solution there.
    """

    def __init__(self, space: Discretisation[F]) -> None:
        self.space = space
        self.reached = 0.0
        self.furthest: F | None = None
        self._spent = self._fewest_cells = 0

    def follow(self, w: F, homotopy: float, attempt: _Attempt[F] | None = None) -> F | None:
        """Carry a solution from its parameter to 1, or along the path of another `attempt`."""
        ratio, tidy, attempt = _FIRST_RATIO, self.space.cells(w), attempt or self.attempt
        while homotopy < 1 and not self._exhausted:
            if homotopy > self.reached:
                self.reached, self.furthest = homotopy, w
            target = min(1.0, homotopy * ratio)
            found = attempt(w, target, False)
            if found is None and target / homotopy < _SMALLEST_RATIO:
                # The branch turns back here. Pseudo-time leads to another, if there is one.
                target, ratio = min(1.0, _RATIO_PAST_A_FOLD * homotopy), _FIRST_RATIO / 2
                if (found := attempt(w, target, True)) is None:
                    return None
            if found is None:
                ratio = (target / homotopy) ** 0.4
                continue
            w, homotopy, ratio = found.w, target, _next_ratio(ratio, found.newton_steps)
            if self.space.cells(w) > 1.5 * tidy + 30:
                w = self.space.transfer(w)  # A layer that moves leaves fine cells behind.
                tidy = self.space.cells(w)
        return w if homotopy == 1 else None

    def attempt(self, w: F, homotopy: float, pseudo_time: bool = False) -> _Found[F] | None:
        """Solve at one parameter, and refine until the solution is resolved."""
        space, first_steps = self.space, 0
        self._fewest_cells = self._fewest_cells or space.cells(w)
        most_cells = _MOST_CELLS + 2 * self._fewest_cells
        if self._exhausted:
            return None
        try:
            w = space.with_layers(w, homotopy)
            if pseudo_time:
                w = relax(space, w, homotopy, most_cells // 4, self._charge)
            for _ in range(_REFINEMENTS):
                w, steps = self._newton(w, homotopy)
                first_steps, tails = first_steps or steps, space.tails(w)
                if tails.max() <= space.resolved:
                    return _Found(w, first_steps)
                if space.cells(w) > most_cells or tails.max() > _HOPELESS_TAIL:
                    return None
                w = space.refine(w, tails > max(space.resolved, tails.max() / 30))
        except (DivergenceError, SingularError):
            return None
        # A singularity may take more rounds than a layer; the adaptive loop goes on from here.
        return _Found(w, first_steps) if tails.max() <= _PASSABLE_TAIL else None

    @property
    def _exhausted(self) -> bool:
        return self._spent >= _BUDGET + 500 * self._fewest_cells

    def _charge(self, w: F, residuals: int) -> None:
        self._spent += residuals * (self.space.cells(w) + _OVERHEAD)

    def _newton(self, w: F, homotopy: float) -> _Found[F]:
        system, steps = self.space.system(w, homotopy), _HARD_STEPS
        try:
            start, accuracy = system.coefficients(w), self.space.resolved / 1000
            u, _, _, steps = newton(system, start, accuracy=accuracy, max_steps=_MOST_STEPS)
        finally:
            self._charge(w, 2 * steps + 5)
        return _Found(system.function(u), steps)
