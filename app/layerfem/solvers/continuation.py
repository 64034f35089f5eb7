"""A first solution of a nonlinear problem, by continuation from thick layers to thin ones.

All terms but the highest derivatives are multiplied by a homotopy parameter that grows to 1. That
thickens every layer alike, whatever the parameters are called. If that path stalls, there are three
more: by stretched derivatives, by load stepping, and by the discretisation's regularised problems.
"""

import math
from contextlib import suppress
from functools import lru_cache
from itertools import product

import numpy as np

from layerfem.errors import DivergenceError, LayerfemError, SolverError
from layerfem.fem.protocols import SMOOTHEST, Approximation, Discretisation
from layerfem.problem.stretching import has_nonlinear_slopes, stretched, unloaded
from layerfem.solvers.arclength import Family
from layerfem.solvers.branch import Branch, Pace
from layerfem.solvers.newton import Solved
from layerfem.solvers.rough import Member, RoughSolver, without_noise

# Heuristics. They steer the search, and no error bound depends on them.
_PACE = Pace(first=math.log(2), longest=math.log(1e6), change=0.4, move=0.08)
_PAST_A_FOLD = math.log(1.3)
_FIRST_LOADS = 1e-3, 1e-8, 1e-15
_MOST_ARCS = 12  # In a row; a front that moves may need thousands.


def first_solution[F: Approximation](space: Discretisation[F], earlier: F | None = None) -> F:
    """A rough solution, on a mesh that follows its layers.

    It starts from an earlier solution or the problem's guess if they lead to one, and else it is
    the solution that thick layers turn into. If that branch folds on the way, the discretisation's
    `remark` says so.

    Raises:
        SolverError: If no solution is found.
    """
    if earlier is not None and earlier is space.known:
        return earlier
    path = _Path(space)
    found = earlier and path.solver.attempt(Member(space), space.transfer(earlier))
    if earlier and found:
        return without_noise(space, found.solved.w, earlier.sizes)
    w = path.from_thick_layers()
    if space.problem.model.guess is None and (w is None or path.unstable):
        with suppress(LayerfemError):
            other = _Path(space)
            if (eased := other.by_stretching()) and not (w and other.unstable):
                path, w = other, eased
    if w is None and path.furthest is None and space.problem.model.guess is None:
        with suppress(LayerfemError):
            w = _Path(space).by_loading()
    if w is None and path.furthest is not None:
        with suppress(LayerfemError):
            w = _Path(space).by_regularisation(path.furthest, path.reached)
    if w is None and path.furthest is not None:
        w = path.by_any_start()
    if w is None and space.narrow_peak and path.fold is None:
        raise SolverError(
            f"{path.failure()}. Near {space.narrow_peak} there may be a pole or a narrow peak of a"
            " nonlinear term, which a `guess` must pass at the right place"
        )
    if w is None:
        raise path.failure()
    if path.fold is not None:
        space.remark = f"{_folds(path.fold)}; this is another solution, found past there"
    return w


def _folds(s: float) -> str:
    return f"the branch from thick layers folds at about {_diffusion_at(s)}"


def _diffusion_at(s: float) -> str:
    """In words, with the digits that tell it from the given one."""
    digits = max(3, 2 - math.floor(math.log10(max(abs(s), 1e-9))))
    return f"{math.exp(-s):.{digits}g} times the given diffusion"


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


class _Path[F: Approximation]:
    """Follows families whose parameter s, a logarithm, ends at 0 with the given problem.

    Attributes:
        reached: The largest s that continuation got to.
        furthest: The solution there.
        fold: The s of the first fold that was met.
        unstable: Whether the last solution is known to be unstable.
    """

    def __init__(self, space: Discretisation[F]) -> None:
        self.space, self.solver = space, RoughSolver[F]()
        self.reached, self.unstable = -math.inf, False
        self.furthest: F | None = None
        self.fold: float | None = None

    def from_thick_layers(self) -> F | None:
        """The end of the path of the homotopy parameter."""
        space = self.space
        for start in space.starts():
            for homotopy, pseudo_time in _plans(space, start):
                found = self.solver.attempt(Member(space, homotopy), start, pseudo_time=pseudo_time)
                if found:
                    return self._thinned(space, math.log(homotopy), found.solved)
        return None

    def by_any_start(self) -> F | None:
        """A solution of the given problem straight from a start, since the path has stalled."""
        space, self.solver = self.space, RoughSolver[F]()
        for start, pseudo_time in product(space.starts(), (False, True)):
            found = self.solver.attempt(Member(space), start, pseudo_time=pseudo_time)
            if found and not space.loses_sign(self.furthest or start, found.solved.w):
                if self.fold is None:
                    space.remark = f"{self._stall()}; this solution may be on another branch"
                return found.solved.w
        return None

    def failure(self) -> SolverError:
        """Why there is no solution to return."""
        if self.furthest is None:
            return DivergenceError()
        if self.fold is not None:
            return SolverError(
                f"no solution was found: {_folds(self.fold)}, and there may be none past there."
                " `layerfem sweep` shows the branch; if you know of a solution, give a `guess`"
            )
        return SolverError(
            f"no solution was found: {self._stall()}. Past there the solution may not exist, not be"
            " smooth, or be too ill-conditioned (the place of a layer may depend exponentially on"
            " the data); if you know that there is one, give a `guess`"
        )

    def _stall(self) -> str:
        return f"continuation from thick layers stopped at {_diffusion_at(self.reached)}"

    def by_stretching(self) -> F | None:
        """The end of the path that eases nonlinear conditions and fluxes too."""
        space = self.space
        if not has_nonlinear_slopes(space.problem.model):
            return None

        @lru_cache(maxsize=4)
        def family(s: float) -> Member[F]:
            return Member(
                space.of_problem(stretched(space.problem, math.exp(s / 2))) if s else space
            )

        stiffness = max(space.stiffness(start) for start in space.starts())
        for share in 1, 1e-2, 1e-6, 1e-12:
            member = family(s := math.log(share * min(1.0, 2 / max(stiffness, 1.0))))
            for start in member.space.starts():
                found = self.solver.attempt(member, start)
                if found and member.space.is_stable(*found.solved) is not False:
                    return self._follow(family, s, found.solved)
        return None

    def by_loading(self) -> F | None:
        """The end of the path that raises the data of the conditions from nearly zero.

        Thicker layers do not ease a given flux: it drives their solution even further.
        """
        space = self.space

        @lru_cache(maxsize=4)
        def family(s: float) -> Member[F]:
            return Member(space.of_problem(unloaded(space.problem, math.exp(s))) if s else space)

        for s in map(math.log, _FIRST_LOADS):
            member = family(s)
            w = _Path(member.space).from_thick_layers()
            if found := w and self.solver.attempt(member, w):
                return self._follow(family, s, found.solved)
        return None

    def by_regularisation(self, w: F, s: float) -> F | None:
        """Go on from a stall: to the parameter 1 with smooth terms, and then to the given terms."""
        if (regularised := self.space.regularised(w)) is None:
            return None
        family = lru_cache(maxsize=4)(lambda s: Member(regularised(math.exp(s))))
        smooth = family(first := math.log(SMOOTHEST))
        found = self.solver.attempt(Member(smooth.space, math.exp(s)), w)
        thin = found and self._thinned(smooth.space, s, found.solved)
        found = self.solver.attempt(smooth, thin) if thin else None
        return self._follow(family, first, found.solved) if found else None

    def _thinned(self, space: Discretisation[F], s: float, solved: Solved[F]) -> F | None:
        return self._follow(lambda s: Member(space, math.exp(s)), s, solved)

    def _follow(self, family: Family[F], s: float, solved: Solved[F]) -> F | None:
        """Carry a solution to s = 0. Where its branch ends, pseudo-time may lead to another."""
        while s < 0:
            branch, arcs = Branch(family, s, solved, _PACE, self.solver), 0
            last = branch.point
            while last.s < 0 and arcs < _MOST_ARCS and branch.advance(-math.inf, 0.0):
                if branch.point.rate < 0:
                    self.fold = max(last.s, branch.point.s) if self.fold is None else self.fold
                    break
                last, arcs = branch.point, arcs + 1 if branch.arc else 0
            if last.s > self.reached:
                self.reached, self.furthest = last.s, last.w
            if last.s == 0:
                self.unstable = last.stable is False
                return last.w
            member = family(s := min(0.0, last.s + _PAST_A_FOLD))
            found = self.solver.attempt(member, last.w, pseudo_time=True)
            if found is None or member.space.loses_sign(last.w, found.solved.w):
                return None
            solved = found.solved
        if has_nonlinear_slopes(self.space.problem.model):
            self.unstable = self.space.is_stable(*solved) is False
        return solved.w
