"""Steps through time, each with the length and the cells that a local accuracy asks for.

All numbers here are heuristics. The global error is found afterwards, from the steps as they are.
"""

import math
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise

import numpy as np

from layerfem.adaptivity import motion, remeshing
from layerfem.adaptivity.local_error import Accuracy, Trial, counted_sizes, growth_rates, judge
from layerfem.adaptivity.remeshing import MAX_STEP_CELLS
from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import DivergenceError, SingularError, SolverError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.basis import table
from layerfem.fem.interval.admissible import MAX_STEP_BYTES, check_parabolic, step_bytes
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.profiles import initial_profile, initial_rounding, profile_of
from layerfem.fem.interval.slab import Slab, amplitudes, coordinates, radau
from layerfem.fem.interval.step import StepSystem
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
KEEP_BELOW = 0.06  # A linearisation costs as much as ten iterations.
_SURVEY_STEPS = 60
_AIM, _ACCEPTED = 0.2, 5.0


class Stopped(SolverError):
    """The steps cannot go on. `blow_up` says whether that is since the solution grows."""

    blow_up = False


class March:
    """One pass from the start to the end of the time.

    Attributes:
        slabs: The steps so far.
        sizes: The largest value of each unknown so far.
        unseen: Why samples may have missed some of the data; usually empty.
        work: The cells of all steps so far.
    """

    def __init__(
        self, equations: TransientEquations, accuracy: Accuracy, report: Report | None = None
    ) -> None:
        self.equations, self.accuracy, self._report = equations, accuracy, report
        self.unseen, self._data = "", DataCheck(equations)
        self.slabs: list[Slab] = []
        self.sizes = np.zeros(equations.size)
        self.work, self._bytes, self._suited = 0, 0, math.inf
        self._state = remeshing.resolved_start(equations, accuracy.degree, self._at_start)
        self._before = initial_profile(equations)
        self.sizes = self._state.sizes
        check_parabolic(equations, self._state)

    def run(self, most_work: float = math.inf) -> None:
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
                if self.work > most_work:
                    raise self._stopped(mesh, "a better accuracy takes too many steps")
                trial = self._step(self._seeing_data(mesh))
                self._accept(trial.slab)
                now = trial.slab.mesh.finish
                now = duration if duration - now <= 4 * DOUBLES.epsilon * duration else now
                length = self._next_length(trial)
                grid = self._next_grid(trial)

    def survey(self) -> None:
        """Take long steps whatever their errors, to learn how large the unknowns become."""
        self._data = DataCheck(self.equations, rough=True)
        with suppress(Stopped):
            for origin, end in pairwise(self.equations.epochs.places):
                duration, now, grid = float(end - origin), 0.0, self._state.grid
                length = duration
                while now < duration * (1 - 1e-9) and len(self.slabs) < _SURVEY_STEPS:
                    mesh = MovingMesh.fixed(grid, origin, now, min(length, duration - now))
                    mesh = self._seeing_data(mesh)
                    while (trial := self._try(mesh)) is None:
                        self._check_limits(mesh := mesh.shortened(0.1))
                    settled = self.sizes.all() and (trial.slab.sizes < 1.5 * self.sizes).all()
                    self._accept(trial.slab)
                    now, length, grid = mesh.finish, 4 * mesh.length, mesh.start
                    if settled:
                        break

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

    def _step(self, mesh: MovingMesh) -> Trial:
        """An acceptable step on this mesh, or on a finer or shorter one."""
        planned, calm, last = mesh, mesh.begin > 0, None
        for _ in range(_MOST_REJECTIONS):
            self._check_limits(mesh)
            trial = self._try(mesh, last.slab if last and not last.garbage else None)
            if trial is None:
                mesh, last = mesh.shortened(0.2), None
            elif trial.in_space.max() <= _ACCEPTED and trial.in_time.max() <= _ACCEPTED:
                return trial
            elif not calm and self._is_rough(trial):
                values = trial.slab.modes[:, 0, :, :2].reshape(self.equations.size, -1)
                fixed = MovingMesh.fixed(planned.start, mesh.origin, 0.0, mesh.length)
                mesh = motion.with_fans(self.equations, fixed, self._before, values[:, [0, -1]])
                calm, last = True, None
            elif (better := self._improved(trial, last)) is mesh:
                break
            else:
                mesh, last = better, trial
        raise self._stopped(mesh, "no step meets the tolerance")

    def _improved(self, trial: Trial, last: Trial | None) -> MovingMesh:
        """The mesh to try after a rejection."""
        mesh = old = trial.slab.mesh
        in_space, in_time = trial.in_space.max(), trial.in_time.max()
        shortened = last is not None and last.slab.mesh.length > mesh.length
        stalled = last is not None and in_time > last.in_time.max() / 2
        # An error in time also shows in x, so the cells wait until shorter steps do not help.
        if in_space > 1 and (in_time <= 30 or stalled or in_space > 1e3 * in_time):
            marked, excess = trial.in_space > max(1, 1e-3 * in_space), trial.in_space
            if last and not shortened and in_space > last.in_space.max() / 2:
                # A thin cell may only show the error of a wide neighbour.
                wider = remeshing.wider_neighbours(mesh.end, marked)
                marked, excess = marked | wider, np.inf + excess
            mesh = remeshing.refined(mesh, marked, excess)
        mesh = old if mesh.cells == old.cells else mesh
        if in_time > 1 and (mesh is old or trial.garbage or not (stalled and shortened)):
            share = (_AIM / in_time) ** (1 / max(self.accuracy.stages - 4, 4))
            mesh = mesh.shortened(0.1 if trial.garbage else max(share, 0.1))
        return mesh

    def _try(self, mesh: MovingMesh, near: Slab | None = None) -> Trial | None:
        accuracy, rule = self.accuracy, radau(self.accuracy.stages)
        system = StepSystem(self.equations, mesh, accuracy.degree, rule, self._before)
        try:
            aim = max(accuracy.space / 10, 4 * DOUBLES.epsilon)
            u = system.coefficients(near) if near and not system.linear else system.first_guess()
            u = newton(system, u, accuracy=aim, max_steps=_NEWTON_STEPS, keep_below=KEEP_BELOW).u
        except (DivergenceError, SingularError):
            return None
        slab = system.function(u)
        if not np.isfinite(slab.modes).all():
            return None
        return judge(system, slab, accuracy, self._units(np.maximum(self.sizes, slab.sizes)))

    def _is_rough(self, trial: Trial) -> bool:
        """Whether the errors of a first step are large beside an end or a jump of the data."""
        nodes = at_places(trial.slab.mesh.start, self.equations.breakpoints.places)
        errors = np.maximum(trial.in_space, trial.in_time)
        return bool(errors[nodes[:-1] | nodes[1:]].max() > max(1, 0.1 * errors.max()))

    def _accept(self, slab: Slab) -> None:
        self.slabs.append(slab)
        self.sizes = np.maximum(self.sizes, slab.sizes)
        self._state, self._before = slab.end, profile_of(slab.end)
        self._bytes += slab.modes.nbytes
        self.work += slab.mesh.cells
        if self._report:
            start, end = self.equations.span
            done = (float(slab.mesh.origin - start) + slab.mesh.finish) / float(end - start)
            self._report(round(100 * done), 100, f"step {len(self.slabs):,}, per cent of the time")

    def _next_length(self, trial: Trial) -> float:
        """The length that would have suited this step, changed as it did since the last one."""
        mesh, order = trial.slab.mesh, self.accuracy.stages - 2
        suited = mesh.length * (_AIM / max(trial.in_time.max(), 1e-9)) ** (1 / order)
        trend = np.clip(suited / self._suited, 0.5, 2.5) if mesh.begin > 0 else 1.0
        self._suited = suited / 2 if mesh.power == 2 else suited
        return min(float(0.7 * mesh.length if mesh.power == 2 else suited * trend), 6 * mesh.length)

    def _next_grid(self, trial: Trial) -> Grid:
        w = self._state
        grid = remeshing.coarsened(w, trial.allowed, graded=trial.convective)
        if len(cells := np.flatnonzero(trial.in_space > 0.7)):
            middles = w.grid.inside(cells, 0.5)
            index = np.append(grid.index, middles.index)
            grid = Grid.from_offsets(grid.anchors, index, np.append(grid.offsets, middles.offsets))
        grid = remeshing.with_buffers(grid, w, trial.allowed, graded=trial.convective)
        return grid.union(grid) if len(trial.slab.mesh.motion) else grid

    def _units(self, sizes: Floats) -> Floats:
        return np.maximum(np.maximum(sizes, self.accuracy.sizes), 1e-290)

    def _at_start(self, w: Field) -> Floats:
        equations, own = self.equations, amplitudes(w.coefficients)
        units, (start, end) = self._units(w.sizes)[:, None], equations.span
        if not equations.linear:
            mesh = MovingMesh.fixed(w.grid, start, 0.0, float(end - start))
            system = StepSystem(equations, mesh, w.degree, radau(1), profile_of(w))
            units = counted_sizes(own, units, mesh.length * growth_rates(system))
        noise = 2 * DOUBLES.epsilon * own + initial_rounding(equations, w.grid) / 8
        return self.accuracy.space / 2 * units + noise

    def _check_limits(self, mesh: MovingMesh) -> None:
        if len(self.slabs) >= MAX_STEPS or self._bytes > MAX_HISTORY_BYTES:
            cause = f"{MAX_STEPS:,} steps or {MAX_HISTORY_BYTES / 1e9:g} GB are the limit"
            raise self._stopped(mesh, cause, "shorten the time, or loosen the tolerance")
        if mesh.cells > MAX_STEP_CELLS:
            raise self._stopped(mesh, f"a step needs more than {MAX_STEP_CELLS:,} cells")
        shape = self.equations.size, mesh.cells, self.accuracy.degree, self.accuracy.stages
        if step_bytes(*shape) > MAX_STEP_BYTES:
            cause = f"a step needs more than {MAX_STEP_BYTES / 1e9:g} GB, which is the limit"
            raise self._stopped(mesh, cause, "take fewer unknowns, or loosen the tolerance")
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
