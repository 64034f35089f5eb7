"""Following one branch of solutions of a family of problems, round its folds.

A step predicts along the tangent and corrects at a fixed parameter. It is taken back if the
corrector moves far, or if the stability changes, since either may be a jump to another branch.
Where such steps stall, pseudo-arclength steps take over.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from layerfem.errors import DivergenceError, InputError, SingularError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.protocols import Approximation
from layerfem.solvers.arclength import Arc, Family, Point, slope_in_parameter, values_on
from layerfem.solvers.newton import Solved
from layerfem.solvers.rough import Found, RoughSolver
from layergrid.grid import Floats

# Heuristics. They steer the search, and no error bound depends on them. The parameter s is scaled
# like a logarithm, and changes of the solution are relative to each unknown.
_STALLED_STEP = 0.05  # Of s: below this, go by arclength.
_SHORTEST_ARC, _FIRST_ARC, _LONGEST_ARC = 1e-6, 0.1, 0.3
_BIFURCATION_ARC = 2e-3  # A change of stability within so short a step is the branch's own.
_FLAT_RATE = 0.5  # The share of s in the tangent from which arclength is no longer needed.
_LONGEST_PREDICTION = 0.5  # A layer that thins does not go on along the tangent.
_EASY_STEPS, _HARD_STEPS = 4, 9  # Of Newton's method.
_SMALLEST_SCALE = 0.02  # Of an unknown's largest size so far.
_MOST_LOST_SIGNS = 6


class Pace(NamedTuple):
    """How carefully a branch is followed: heuristics.

    Attributes:
        first: The first step in s.
        longest: The longest.
        change: The most that a step may be expected to change the solution, in the mean.
        move: What the corrector should move it by, in the mean; twice that is too much.
    """

    first: float
    longest: float
    change: float
    move: float


class Branch[F: Approximation]:
    """The solutions that one turns into as s rises, and after a fold, as it falls.

    Attributes:
        point: The last that was reached.
        arc: The length of the last step if it went by arclength, else 0.
    """

    def __init__(
        self, family: Family[F], s: float, solved: Solved[F], pace: Pace, solver: RoughSolver[F]
    ) -> None:
        self.family, self._pace, self._solver = family, pace, solver
        self._largest = np.zeros(len(solved.w.sizes))
        self._step, self._arc, self.arc = pace.first, 0.0, 0.0
        self._tidy, self._lost_signs = family(s).space.cells(solved.w), 0
        self.point = self._with_tangent(s, solved, 1.0, family(s).space.is_stable(*solved))

    def advance(self, low: float, high: float) -> bool:
        """Take one step, which ends at `low` or `high` or between them; False if none can be."""
        while not self._solver.exhausted and self._lost_signs < _MOST_LOST_SIGNS:
            try:
                found = self._by_arclength(low, high) if self._arc else self._natural(low, high)
            except (InputError, DivergenceError, SingularError):
                found = None  # A value of the parameter may make no sense, such as a negative one.
                self._shorten(0.4)
            if found is not None:
                self.point = found
                return True
            if 0 < self._arc < _SHORTEST_ARC:
                break
        return False

    def between(self, first: Point[F], second: Point[F], s: float) -> F:
        """A start for Newton's method at a parameter between two points; either may be a fold."""
        space, homotopy = self.family(s)
        share = (s - first.s) / (second.s - first.s)
        # s is a parabola in the arclength, with the slopes of the two points.
        a, b = abs(first.rate), abs(second.rate)
        share *= (a + b) / (a + np.sqrt(a * a + (b * b - a * a) * share) or 1.0)
        own = [space.adopt(point.w, self.family(point.s).space) for point in (first, second)]
        mesh = max(own, key=space.cells)
        system = space.system(mesh, homotopy)
        before, after = (values_on(space, system, w, mesh) for w in own)
        return system.function(before + share * (after - before))

    def _shorten(self, factor: float) -> None:
        self._arc, self._step = self._arc * factor, self._step * factor
        if not self._arc and self._step < _STALLED_STEP:
            self._arc = min(_FIRST_ARC, self._step / abs(self.point.rate))

    def _natural(self, low: float, high: float) -> Point[F] | None:
        point, pace = self.point, self._pace
        source, homotopy = self.family(point.s)
        system = source.system(point.w, homotopy)
        tangent = system.coefficients(point.ahead) - system.coefficients(point.w)
        slope = float((source.mean(system, tangent) / point.scale).max()) / abs(point.rate)
        if pace.change < slope * _STALLED_STEP:
            self._arc = _FIRST_ARC
            return None
        step = min(self._step, pace.longest, pace.change / (slope or 1e-300))
        s = min(max(point.s + step * np.sign(point.rate), low), high)
        self._step, member = max(abs(s - point.s), _STALLED_STEP / 2), self.family(s)
        reach = min(abs((s - point.s) / point.rate), _LONGEST_PREDICTION)
        start = system.function(system.coefficients(point.w) + reach * tangent)
        start, plain = (member.space.adopt(w, source) for w in (start, point.w))
        if member.space.loses_sign(plain, start):
            start = plain
        found = self._solver.attempt(member, start)
        move = np.inf if found is None else self._move(s, found.solved, start, plain)
        if found is None or move > 2 * pace.move:
            self._shorten(0.4)
            return None
        stable = member.space.is_stable(*found.solved)
        if stable != point.stable:
            self._shorten(0.4)
            return None
        self._step *= _growth(move / pace.move, found.newton_steps)
        self.arc, solved = 0.0, found.solved
        if member.space.cells(solved.w) > 1.5 * self._tidy + 30:
            # A layer that moves leaves fine cells behind.
            solved = (self._solver.attempt(member, member.space.transfer(solved.w)) or found).solved
            self._tidy = member.space.cells(solved.w)
        return self._with_tangent(s, solved, np.sign(point.rate), stable)

    def _by_arclength(self, low: float, high: float) -> Point[F] | None:
        point, length = self.point, self._arc
        space, homotopy = self.family(point.s)
        reached: list[Point[F]] = []

        def solve(w: F) -> Found[F]:
            mesh = space.adopt(w, self.family(reached[-1].s).space) if reached else w
            self._solver.charge(space, w, 15)
            new, solved, steps = Arc(self.family, point, mesh).at(length, space.resolved / 10)
            reached.append(new)
            return Found(solved, steps)

        mesh = space.transfer(point.w) if space.cells(point.w) > 1.5 * self._tidy + 30 else point.w
        self._tidy = self._tidy if mesh is point.w else space.cells(mesh)
        found = self._solver.resolve(space, space.with_layers(mesh, homotopy), solve)
        if found is None:
            self._shorten(0.4)
            return None
        new, own = reached[-1], self.family(reached[-1].s).space
        w, ahead, plain = own.adopt(point.w, space), own.adopt(point.ahead, space), found.solved.w
        system = found.solved.system
        u, origin, target = (values_on(own, system, v, plain) for v in (plain, w, ahead))
        gap = system.norms(u - origin - length * (target - origin)) / point.scale
        # The corrector's move over the step's length is half of the angle that the branch turns by.
        turn = max(float(gap.max()), abs(new.s - point.s - length * point.rate)) / length
        stable, folded = own.is_stable(*found.solved), new.rate * point.rate < 0
        jumped = stable != point.stable and not folded and length > _BIFURCATION_ARC
        lost = own.loses_sign(w, plain)
        self._lost_signs += lost
        if jumped or lost or (turn > 4 * self._pace.move and length > _BIFURCATION_ARC):
            self._shorten(0.4)
            return None
        if folded and length > _BIFURCATION_ARC**2:
            # A fold that may lie beyond the range must not hide the end from both points.
            turning = point.s + length * point.rate**2 / (point.rate - new.rate)
            if not low <= turning <= high:
                self._shorten(0.4)
                return None
        if not low <= new.s <= high:
            return self._at_end(new, min(max(new.s, low), high), folded)
        self.arc, growth = length, _growth(turn / (4 * self._pace.move), found.newton_steps)
        self._arc = min(length * growth, _LONGEST_ARC)
        if abs(new.rate) > _FLAT_RATE and self._arc * abs(new.rate) > 2 * _STALLED_STEP:
            self._arc, self._step = 0.0, self._arc * abs(new.rate)
        return self._rescaled(replace(new, stable=stable), found.solved)

    def _at_end(self, beyond: Point[F], s: float, folded: bool) -> Point[F] | None:
        """The point at an end of the range, which a step has passed."""
        member, point = self.family(s), self.point
        found = None if folded else self._solver.attempt(member, self.between(point, beyond, s))
        if found is None:
            self._shorten(0.4)
            return None
        self.arc, stable = 0.0, member.space.is_stable(*found.solved)
        return self._with_tangent(s, found.solved, np.sign(point.rate), stable)

    def _move(self, s: float, solved: Solved[F], start: F, before: F) -> float:
        """How far the corrector went, in the mean; infinite if a concentration became negative."""
        space, (w, system, _) = self.family(s).space, solved
        if space.loses_sign(before, w):
            self._lost_signs += 1
            return np.inf
        gap = system.coefficients(w) - values_on(space, system, start, w)
        return float((space.mean(system, gap) / np.maximum(self.point.scale, w.sizes)).max())

    def _scale(self, w: F) -> Floats:
        self._largest = np.maximum(self._largest, w.sizes)
        scale = np.maximum(w.sizes, _SMALLEST_SCALE * self._largest)
        return np.maximum(scale, DOUBLES.epsilon * scale.max())

    def _with_tangent(
        self, s: float, solved: Solved[F], direction: float, stable: bool | None
    ) -> Point[F]:
        w, system, jacobian = solved
        z = slope_in_parameter(self.family, s, w, jacobian)
        self._solver.charge(self.family(s).space, w, 3)
        if not np.isfinite(slopes := system.norms(z)).all():
            z, slopes = np.zeros_like(z), np.zeros_like(slopes)
        # An unknown that starts from zero has no size of its own yet.
        self._largest = np.maximum(
            self._largest, slopes / _SMALLEST_SCALE * (w.sizes < 1e-9 * slopes)
        )
        scale = self._scale(w)
        scale = np.where(scale > 0, scale, 1.0)
        rate = direction / max(float((slopes / scale).max()), 1.0)
        return Point(s, w, system.function(system.coefficients(w) + rate * z), rate, scale, stable)

    def _rescaled(self, point: Point[F], solved: Solved[F]) -> Point[F]:
        system, scale = solved.system, np.where(self._scale(point.w) > 0, self._scale(point.w), 1.0)
        u = system.coefficients(point.w)
        tangent = system.coefficients(point.ahead) - u
        length = max(float((system.norms(tangent) / scale).max()), abs(point.rate))
        space = self.family(point.s).space
        ahead = space.system(point.w).function(u + tangent / length)
        return replace(point, ahead=ahead, rate=point.rate / length, scale=scale)


def _growth(share_of_move: float, newton_steps: int) -> float:
    """The factor on the next step. The corrector's move goes like the square of the step."""
    most = 2.0 if newton_steps <= _EASY_STEPS else 1.4 if newton_steps <= _HARD_STEPS else 1.0
    return min(most, 0.8 / np.sqrt(share_of_move + 1e-9))
