"""Steps through time, each with the length and the cells that a local accuracy asks for.

All numbers here are heuristics. The global error is found afterwards, from the steps as they are.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from layerfem.adaptivity import motion, remeshing
from layerfem.adaptivity.remeshing import MAX_STEP_CELLS
from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import DivergenceError, SingularError, SolverError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.symbols import T, X
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.slab import Slab, amplitudes, coordinates, radau
from layerfem.fem.interval.step import Profile, StepSystem
from layerfem.mesh.moving import MovingMesh
from layerfem.mesh.unseen import DataCheck
from layerfem.options import Report
from layerfem.solvers.newton import newton
from layergrid import Grid
from layergrid.grid import Floats

MAX_STEPS = 20_000
MAX_HISTORY_BYTES = 10**9

_SHORTEST = 1e-13
_MOST_REJECTIONS = 60
_NEWTON_STEPS = 8
_GARBAGE = 1e-3


@dataclass(frozen=True)
class Accuracy:
    """What each step aims at.

    Attributes:
        space: The last modes in x, relative to the unknown's size.
        time: The jump at the start of a step, likewise.
        sizes: What each unknown's size is taken to be at least.
        front: Errors in time count more in cells wider than this, in proportion.
    """

    space: float
    time: float
    sizes: Floats
    front: float = math.inf

    @property
    def degree(self) -> int:
        """The degree in x. There are few, because each is compiled once."""
        return 12 if self.space > 1e-13 else 16

    @property
    def stages(self) -> int:
        """The stages of a step. Its cost grows like the cube of stages times unknowns."""
        return 12 if self.time < 1e-8 and len(self.sizes) <= 2 else 8


class Stopped(SolverError):
    """The steps cannot go on. `blow_up` says whether that is since the solution grows."""

    blow_up = False


class _Trial(NamedTuple):
    """A solved step, with its errors over their allowances, by cell."""

    slab: Slab
    in_space: Floats
    in_time: Floats
    garbage: bool


class March:
    """One pass from the start to the end of the time.

    Attributes:
        slabs: The steps so far.
        sizes: The largest value of each unknown so far.
        unseen: Why samples may have missed some of the data; usually empty.
    """

    def __init__(
        self, equations: TransientEquations, accuracy: Accuracy, report: Report | None = None
    ) -> None:
        self.equations, self.accuracy, self._report = equations, accuracy, report
        self.unseen, self._data = "", DataCheck(equations)
        self.slabs: list[Slab] = []
        self.sizes = np.zeros(equations.size)
        self._bytes = 0
        self._state = remeshing.resolved_start(equations, accuracy.degree, self._at_start)
        self._before: Profile = remeshing.initial_values(equations)
        self.sizes = self._state.sizes

    def run(self) -> None:
        """Take all steps.

        Raises:
            Stopped: If they become too short or too many. `slabs` then holds those so far.
        """
        for origin, end in pairwise(self.equations.epochs.places):
            duration = float(end - origin)
            now, length, grid = 0.0, self._first_length(origin, duration), self._state.grid
            while now < duration:
                # Two like steps at the end serve better than a long and a tiny one.
                left = duration - now
                length = left if length >= left else min(length, left / 2)
                mesh = MovingMesh.fixed(grid, origin, now, length)
                if now > 0:
                    mesh = motion.following_fronts(mesh, self.slabs[-1], self._units(self.sizes))
                trial, rejected = self._step(self._seeing_data(mesh))
                self._accept(trial.slab)
                now = trial.slab.mesh.finish
                now = duration if duration - now <= 4 * DOUBLES.epsilon * duration else now
                length = trial.slab.mesh.length * self._growth(trial, rejected)
                grid = self._next_grid(trial)

    def _first_length(self, origin: Fraction, duration: float) -> float:
        """A step in which Newton's method converges, if u_t stays as it is."""
        equations, w = self.equations, self._state
        if equations.linear:
            return duration
        gauss = table(w.degree, ("gauss", w.degree))
        mesh = MovingMesh.fixed(w.grid, origin, 0.0, duration)
        where = coordinates(equations, mesh, np.zeros(1), gauss.points)
        state = state_of(w.cells.sample(w.coefficients, gauss, order) for order in range(3))
        terms, rate = equations.values(equations.strong, DOUBLES, where, state), 1 / duration
        for i in np.flatnonzero(np.array(equations.evolves) & (w.sizes > 0)):
            change = np.abs(terms[i] / terms[equations.size + i]) / self._units(w.sizes)[i]
            rate = max(rate, 4 * np.max(change, where=np.isfinite(change), initial=0.0))
        return 1 / min(rate, 1e15 / duration)

    def _seeing_data(self, planned: MovingMesh) -> MovingMesh:
        """The step, shortened and refined until no feature of the data fits between its samples."""
        if self.unseen or not self._data.needed:
            return planned
        mesh, sizes = planned, self._units(self.sizes)
        for _ in range(_MOST_REJECTIONS):
            in_time, in_space = self._data.excess(mesh, sizes, self.accuracy.time)
            if in_time.max() <= 1 and in_space.max() <= 1:
                return mesh
            if in_time.max() > 1:
                mesh = mesh.shortened(0.5 if in_time.max() < 1e6 else 0.25)
            if in_space.max() > (1 if in_time.max() <= 1 else in_time.max() / 2):
                mesh = remeshing.refined(mesh, in_space > 1, in_space)
            if mesh.cells > MAX_STEP_CELLS or mesh.length <= 10 * _SHORTEST * mesh.begin:
                break
        self.unseen = "interval arithmetic could not show that samples see all of the data"
        return planned

    def _step(self, mesh: MovingMesh) -> tuple[_Trial, bool]:
        """An acceptable step on this mesh or a finer one, and whether it had to be shortened."""
        planned, calm, earlier = mesh, mesh.begin > 0, math.inf
        for _ in range(_MOST_REJECTIONS):
            self._check_limits(mesh)
            trial = self._try(mesh)
            if trial is None:
                mesh = mesh.shortened(0.2)
                continue
            in_space, in_time = trial.in_space.max(), trial.in_time.max()
            if in_space <= 1 and in_time <= 1:
                return trial, mesh.length < planned.length and mesh.power == 1
            if not calm and self._is_rough(trial):
                values = trial.slab.modes[:, 0, :, :2].reshape(self.equations.size, -1)
                others = values[:, [0, -1]]
                fixed = MovingMesh.fixed(planned.start, mesh.origin, 0.0, mesh.length)
                mesh, calm = motion.with_fans(self.equations, fixed, self._before, others), True
                continue
            # An error in time also shows in x, so the cells wait until shorter steps do not help.
            cells, stalled, earlier = mesh.cells, in_time > earlier / 2, in_time
            if in_space > 1 and (in_time <= 2 or stalled or in_space > 1e3 * in_time):
                marked = trial.in_space > max(0.5, 1e-3 * in_space)
                mesh = remeshing.refined(mesh, marked, trial.in_space)
            if in_time > 1 and (mesh.cells == cells or not stalled or trial.garbage):
                share = (0.3 / in_time) ** (1 / self.accuracy.stages)
                mesh = mesh.shortened(0.1 if trial.garbage else max(share, 0.1))
            elif mesh.cells == cells:
                break
        raise self._stopped(mesh, "no step meets the tolerance")

    def _try(self, mesh: MovingMesh) -> _Trial | None:
        accuracy, rule = self.accuracy, radau(self.accuracy.stages)
        system = StepSystem(self.equations, mesh, accuracy.degree, rule, self._before)
        try:
            aim = max(accuracy.space / 100, 4 * DOUBLES.epsilon)
            u = newton(system, system.first_guess(), accuracy=aim, max_steps=_NEWTON_STEPS).u
        except (DivergenceError, SingularError):
            return None
        slab, own = system.function(u), u[:, :, :-1]
        if not np.isfinite(slab.modes).all():
            return None
        units = self._units(np.maximum(self.sizes, slab.sizes))[:, None]
        noise = self._noise(own[:, -1], mesh.end, X in self.equations.varies_with)
        if T in self.equations.varies_with:
            noise += 8 * DOUBLES.epsilon * mesh.finish / mesh.length * amplitudes(slab.modes[:, 1])
        start = slab.coefficients(np.zeros(1))[:, 0] @ system.gauss.derivatives[0]
        jumps = np.abs(start - system.before).max(axis=-1)
        jumps *= np.outer(self.equations.evolves, ~mesh.in_fan)
        errors = np.maximum(jumps, amplitudes(slab.modes[:, -1]) / 4)
        weights = np.maximum(mesh.end.widths / accuracy.front, 1.0)
        # A jump also holds the rounding of the nodes, and what the last cells did not resolve.
        floor = 4 * (self._noise(own[:, -1], mesh.end, True) + noise)
        in_time = errors / (np.maximum(accuracy.time / weights, accuracy.space) * units + floor)
        spills = remeshing.spills(slab, own[:, -1]) * np.array(self.equations.diffuses)[:, None]
        in_space = np.maximum(remeshing.tails(own).max(axis=1), spills)
        in_space /= accuracy.space * units + noise
        garbage = bool((errors > _GARBAGE * units).any())
        return _Trial(slab, in_space.max(axis=0), in_time.max(axis=0), garbage)

    def _is_rough(self, trial: _Trial) -> bool:
        """Whether the errors of a first step are large beside an end or a jump of the data."""
        nodes = at_places(trial.slab.mesh.start, self.equations.breakpoints.places)
        errors = np.maximum(trial.in_space, trial.in_time)
        return bool(errors[nodes[:-1] | nodes[1:]].max() > max(1, 0.1 * errors.max()))

    def _accept(self, slab: Slab) -> None:
        self.slabs.append(slab)
        self.sizes = np.maximum(self.sizes, slab.sizes)
        self._state, self._before = slab.end, slab.end.at
        self._bytes += slab.modes.nbytes
        if self._report:
            start, end = self.equations.span
            done = (float(slab.mesh.origin - start) + slab.mesh.finish) / float(end - start)
            self._report(round(100 * done), 100, f"step {len(self.slabs):,}, per cent of the time")

    def _growth(self, trial: _Trial, rejected: bool) -> float:
        gain = (0.25 / max(trial.in_time.max(), 1e-30)) ** (1 / self.accuracy.stages)
        if trial.slab.mesh.power == 2:
            return 1.0
        # Below some size the errors are noise, and say nothing about a longer step.
        return min(max(gain, 4.0 if trial.in_time.max() < 0.02 else 0), 1.1 if rejected else 4.0)

    def _next_grid(self, trial: _Trial) -> Grid:
        w = self._state
        allowed = self.accuracy.space * self._units(self.sizes)[:, None]
        allowed = allowed + self._noise(w.coefficients, w.grid, X in self.equations.varies_with)
        grid = remeshing.with_buffers(remeshing.coarsened(w, allowed), w, allowed)
        return grid.union(grid) if len(trial.slab.mesh.motion) else grid

    def _units(self, sizes: Floats) -> Floats:
        return np.maximum(np.maximum(sizes, self.accuracy.sizes), 1e-290)

    def _at_start(self, w: Field) -> Floats:
        units = self._units(w.sizes)[:, None]
        return self.accuracy.space / 4 * units + self._noise(w.coefficients, w.grid, True) / 4

    def _noise(self, coefficients: Floats, grid: Grid, with_places: bool) -> Floats:
        """By unknown and cell: the rounding of the values, and if asked that of x."""
        noise = amplitudes(coefficients)
        if with_places:
            reach = np.maximum(np.abs(grid.offsets[:-1]), np.abs(grid.offsets[1:]))
            noise = noise + np.abs(increments(coefficients)).sum(axis=-1) * reach / grid.widths
        return 2 * DOUBLES.epsilon * noise

    def _check_limits(self, mesh: MovingMesh) -> None:
        if len(self.slabs) >= MAX_STEPS or self._bytes > MAX_HISTORY_BYTES:
            cause = f"{MAX_STEPS:,} steps or {MAX_HISTORY_BYTES / 1e9:g} GB are the limit"
            raise self._stopped(mesh, cause, "shorten the time, or loosen the tolerance")
        if mesh.cells > MAX_STEP_CELLS:
            raise self._stopped(mesh, f"a step needs more than {MAX_STEP_CELLS:,} cells")
        if mesh.length <= _SHORTEST * mesh.begin or mesh.length < 1e-280:
            raise self._stopped(mesh, "the steps became too short for double precision")

    def _stopped(self, mesh: MovingMesh, cause: str, remedy: str = "") -> Stopped:
        now = float(mesh.origin + Fraction(mesh.begin))
        recent = np.array([slab.sizes for slab in self.slabs[-12:]])
        hurried = mesh.length < 1e-8 * mesh.begin and len(recent) == 12
        if hurried and (np.diff(recent, axis=0) > 0.01 * recent[1:]).all(axis=0).any():
            stop = Stopped(f"the solution blows up near t = {now:.7g}")
            stop.blow_up = True
            return stop
        remedy = remedy or "the solution may cease to exist there, or a term is not defined"
        return Stopped(f"stopped at t = {now:.7g}, since {cause}; {remedy}")
