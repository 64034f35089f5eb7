"""The error of a collocation solution: two levels, the effect of rounding, and a test of stability.

Two discrete solutions can agree and both be wrong. They round the same data, and near a singular
problem, or one with a mode that grows against its conditions, both may miss the same amplification.
So the Jacobian is also applied to the rounding of the data, and to smooth loads, whose responses
must settle as the mesh is refined.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.errors import SingularError, SolverError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.evaluator import rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.tape import Stage
from layerfem.fem.collocation.discretisation import Collocation
from layerfem.fem.collocation.system import CondensedJacobian
from layerfem.fem.collocation.trajectory import Trajectory, at_gauss_points
from layerfem.fem.interval.sampling import remainders_along
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.solvers.newton import Solved, solve_on_mesh
from layergrid.grid import Floats

SATURATION = 0.75
"""The assumed ratio of the richer solution's error to that of w. Halved cells give 2^-r where the
solution is smooth, and about a half at a kink."""

# Heuristics of the test of stability.
_NEARLY_SOLVED = 1e-5  # The relative error below which the mesh should resolve the responses too.
_SETTLED = 0.1  # The relative change of a response from one mesh to the next.
_REFINEMENTS = 6
_LOST = 0.02  # The relative effect of rounding at which a response is that of a singular problem.
_ISOLATED = 0.01  # The amplification times the relative uncertainty of a nonlinear solution.
_RUNAWAY = 10.0  # The change on halved cells, over the size of w, that shows an unresolved growth.
_PATTERNS = 3
_CLEAR_STEP, _STEADY_STEP = 1e3, 0.99  # Over rounding; over the step in the next larger cell.
_NO_FIT = 1e-3  # A remainder, over the size of its term.
_DIP = 0.1  # The least value of a term in a cell, over its least sample there.

REASON = "no maximum principle is known for this kind of problem"


class CollocationEstimator:
    """|u - w| <= |w+ - w|/(1 - SATURATION) + rounding, where w+ is the solution on halved cells."""

    @staticmethod
    def applies[F: Approximation](space: Discretisation[F]) -> bool:
        """Whether the discretisation is collocation."""
        return isinstance(space, Collocation)

    def __init__(self, space: Collocation) -> None:
        self._space = space
        self._stable, self._runaways = False, 0

    def estimate(self, solved: Solved[Trajectory], allowed: Floats) -> ErrorEstimate[Trajectory]:
        """The estimate, with the tails as indicators.

        Raises:
            SingularError: If the problem is singular, or amplifies its data beyond doubles.
        """
        space, w = self._space, solved.w
        richer = solve_on_mesh(space, space.enrich(w))
        assert isinstance(solved.jacobian, CondensedJacobian)
        with DOUBLES.active():
            change = space.distance(w, richer.w)
            noise = _largest(solved.correction(), w) + _largest(richer.correction(), w)
            noise += w.arithmetic.epsilon * amplified_rounding(solved.jacobian, w)
            units, strain = np.maximum(w.sizes, allowed) + np.finfo(float).tiny, space.strain(w)
            strain = np.maximum(strain, _unseen(solved.jacobian, w, space.sizes(w)))
            change = np.maximum(change, strain.max() * w.sizes)
            errors = change / (1 - SATURATION) + 2 * noise
            relative = float((change / units).max())
            if not self._stable and ((errors <= allowed).all() or relative < _NEARLY_SOLVED):
                self._check_bounded(richer.w)
                amplification = self._amplification(solved, richer)
                # Beside a singular solution the Jacobian is regular, but only just (Kantorovich).
                doubt = amplification * float((noise / units).max())
                self._stable = space.linear or doubt < _ISOLATED
                if not self._stable:
                    errors, noise = np.maximum(errors, units), units
        # A derivative may be unresolved and still not matter: then the change is smaller.
        of_unknowns, of_the_rest = space.split_tails(w)
        tails = np.maximum(of_unknowns, np.minimum(np.maximum(of_the_rest, strain), relative))
        if relative > _RUNAWAY:
            # A growth is lost where w is still small, so no tail shows it.
            tails, self._runaways = np.ones_like(tails), self._runaways + 1
            if self._runaways > _REFINEMENTS:
                raise SingularError
        # Amplified, a tail may matter that is far smaller than the error it causes.
        indicators = np.outer(units, tails * max(1.0, relative / (tails.max() or 1.0)))
        floor = (noise + 8 * w.arithmetic.epsilon * units) / 4
        rounding = np.broadcast_to(units[:, None] * (floor / units).max(), indicators.shape)
        return ErrorEstimate(errors, "estimate", REASON, indicators, rounding)

    def _check_bounded(self, w: Trajectory) -> None:
        """Refuse a faint pole: on the graded cells beside it, the steps of w do not shrink."""
        space, count = self._space, len(self._space.problem.unknowns)
        values, steps = np.abs(w.doubles[:count, :, 0]), np.abs(w.doubles[:count, :, 1])
        for node in np.flatnonzero(
            at_places(w.grid, space.equations.breakpoints.singular)
        ).tolist():
            for cells in node + np.arange(1, 5), node - np.arange(2, 6):
                if cells.min() >= 0 and cells.max() < w.grid.cells:
                    clear = steps[:, cells] > _CLEAR_STEP * w.arithmetic.epsilon * values[:, cells]
                    ratios = steps[:, cells[:-1]] / steps[:, cells[1:]]
                    steady = ratios > _STEADY_STEP * np.maximum(
                        ratios.max(axis=1, keepdims=True), 1
                    )
                    if (clear.all(axis=1) & steady.all(axis=1)).any():
                        raise SolverError(
                            f"the solution is unbounded near {space.place_of(w, node)}; remove the"
                            " pole from the equation, or choose a domain without it"
                        )

    def _amplification(self, solved: Solved[Trajectory], richer: Solved[Trajectory]) -> float:
        """The largest relative response to a change of the data, once the responses settle."""
        space, w = self._space, solved.w.converted(DOUBLES)
        scales = space.scales(w)
        coarse, fine = solved.jacobian, richer.jacobian
        for _ in range(_REFINEMENTS):
            assert isinstance(coarse, CondensedJacobian)
            assert isinstance(fine, CondensedJacobian)
            tails, largest = [], 0.0
            for z, finer in zip(_responses(coarse, scales), _responses(fine, scales), strict=True):
                units = scales[: w.reported]
                size = (finer.sizes / units).max()
                lost = (DOUBLES.epsilon * amplified_rounding(fine, finer, data=False) / units).max()
                if not lost <= _LOST * size:
                    raise SingularError
                largest = max(largest, float(size))
                if (space.distance(z, finer) / units).max() > _SETTLED * size:
                    tails.append(space.tails(z) / space.tails(z).max())
            if not tails:
                return largest
            w = w.on(space.refine(w, np.max(tails, axis=0) > 0.03).grid)
            if space.work(w) > 1:
                break
            coarse, fine = (
                space.system(each).linearise(each.coefficients)
                for each in (w, w.on(space.enrich(w).grid))
            )
        raise SingularError


def _largest(series: Floats, w: Trajectory) -> Floats:
    return np.abs(series[: w.reported]).sum(axis=-1).max(axis=-1)


def _unseen(jacobian: CondensedJacobian, w: Trajectory, sizes: Floats) -> Floats:
    """By cell: the relative change of w that a peak or a kink between the points could cause.

    Both levels may miss it. It shows as an enclosure of a nonlinear term that no polynomial fits.
    """
    equations, unseen = jacobian.system.equations, np.zeros(w.grid.cells)
    terms = equations.form.terms
    if terms.linear or (found := remainders_along(equations, terms.values, w.field)) is None:
        return unseen
    entries = (
        np.abs(jacobian.on_values) + np.abs(jacobian.on_slopes) / w.grid.widths[:, None, None, None]
    )
    responses = (entries @ sizes).max(axis=1)
    system, tape = jacobian.system, terms.values
    samples = equations.evaluator(tape)(DOUBLES, [system.points], system.state(w.doubles))
    jumps = any(tape.steps[slot].jumps for slot in tape.slots(Stage.STATE))
    for row, ((remainder,), values) in enumerate(zip(found.along, found.ranges, strict=True)):
        size = np.fmin(remainder, values.width)
        rough = np.isfinite(size) & ~(remainder < _NO_FIT * values.magnitude)
        unseen = np.maximum(unseen, np.where(rough, size / responses[:, row % equations.size], 0.0))
        # However narrow, a dip in a rate may hold the solution for long, or for ever.
        seen = np.abs(np.broadcast_to(samples[row], (w.grid.cells, w.degree)))
        lowest = seen.min(axis=1)
        dips = (values.mignitude < _DIP * lowest) & (lowest > _DIP * seen.max(axis=1))
        if not jumps:
            unseen = np.maximum(unseen, _DIP * (rough & dips & (lowest > _NO_FIT * seen.max())))
    singular = at_places(w.grid, equations.breakpoints.singular)
    return np.minimum(unseen, 1.0) * ~(singular[:-1] | singular[1:])


def _responses(jacobian: CondensedJacobian, scales: Floats) -> Iterator[Trajectory]:
    """The solutions of the linearised problem for a smooth source, and for other conditions."""
    system, equations = jacobian.system, jacobian.system.equations
    form, grid, random = equations.form, system.cells.grid, np.random.default_rng(0)
    points = grid.inside(np.arange(grid.cells)[:, None], system.fractions)
    x = points.distance_from(equations.interval[0]) / equations.length
    source, conditions = np.zeros((2, form.size, grid.cells, system.degree + 1))
    sizes = np.hypot(jacobian.on_values, jacobian.on_slopes / equations.length) * scales
    for row in (row for row in form.rows if row not in form.algebraic):
        source[row, :, :-1] = sizes[..., row, :].sum(axis=-1) * np.cos(random.uniform(2, 3) * x - 1)
    # At a singular place, the equation admits neither any source nor any condition.
    for place in equations.breakpoints.singular:
        source[..., :-1] *= (points.distance_from(place) / equations.length) ** 2
    singular = [place in equations.breakpoints.singular for place in equations.places]
    probes = np.array([scales[p.component] / equations.length**p.order for p in form.probes])
    free = ~jacobian.on_probes[:, singular].any(axis=1)
    free[list(form.algebraic.values())] = False
    conditions[:, -1, -1] = (
        free * random.uniform(0.5, 1, form.size) * (abs(jacobian.on_probes) @ probes)
    )
    for load in source, conditions:
        if load.any():
            yield Trajectory(grid, jacobian.solve(load), form.reported)


def amplified_rounding(jacobian: CondensedJacobian, w: Trajectory, *, data: bool = True) -> Floats:
    """The response of the unknowns to rounding in the equations at w, in units of the last place.

    A rounded coefficient changes its term by the same share everywhere, which may be in resonance
    with the solution. The other roundings are as large as interval arithmetic shows, and of either
    sign from cell to cell.
    """
    system, u, random = jacobian.system, w.doubles, np.random.default_rng(0)
    values, slopes = (u @ matrix for matrix in at_gauss_points(w.degree))
    terms = jacobian.on_values * values.transpose(1, 2, 0)[:, :, None]
    slopes = slopes / w.grid.widths[:, None]
    terms = np.concatenate([terms, jacobian.on_slopes * slopes.transpose(1, 2, 0)[:, :, None]], -1)
    widths = _evaluation_rounding(jacobian, w) if data else 0.0
    joins = np.abs(u[..., :-1]).sum(axis=-1)
    joins[:, -1] = np.abs(jacobian.on_probes) @ np.abs(system.probed(u))
    load, largest = np.empty(u.shape), np.zeros(w.reported)
    for pattern in range(_PATTERNS):
        shares = random.uniform(0.5, 1.5, terms.shape[2:]) * random.choice([-1, 1], terms.shape[2:])
        signs = random.choice([-1.0, 1.0], (2, *joins.shape))
        load[..., :-1] = (terms * shares).sum(axis=-1).transpose(2, 0, 1)
        load[..., :-1] += widths * (signs[0, ..., None] if pattern else 1.0)
        load[..., -1] = signs[1] * joins
        largest = np.maximum(largest, _largest(jacobian.solve(load), w))
    return largest


def _evaluation_rounding(jacobian: CondensedJacobian, w: Trajectory) -> Floats:
    """By row, cell and Gauss point: half the width of the enclosure of the equation."""
    system, form = jacobian.system, jacobian.system.equations.form
    where = replace(system.points, offsets=rounding_of(np.asarray(system.points.offsets)))
    state = {symbol: Interval(value, value) for symbol, value in system.state(w.doubles).items()}
    terms = system.equations.evaluator(form.terms.values)(INTERVALS, [where], state)
    widths = np.zeros((form.size, w.grid.cells, w.degree))
    for row, term in enumerate(terms):
        widths[row % form.size] += np.nan_to_num(to_floats(term.width), posinf=0.0)
    return widths / (2 * DOUBLES.epsilon)
