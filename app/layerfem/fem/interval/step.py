"""The discrete equations of one time step: Galerkin in x, on moving cells, and dG in time."""

from functools import cache, cached_property

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import Symbol, T, X
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.elements import element_matrices
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.profiles import Profile, profile_of
from layerfem.fem.interval.slab import Slab, TimeRule, coordinates, in_time, time_coordinate
from layerfem.fem.interval.step_jacobian import StepJacobian
from layerfem.mesh.moving import MovingMesh
from layerfem.problem.compiled import Entry
from layergrid.grid import Floats

_NORMAL = np.array([-1.0, 1.0])


class StepSystem:
    """The equations of one step.

    At each stage, for each mode v on the reference cell, with h the width and x' = dx/ds:

        (a [h U_s - x' U_ξ + lift h(0) (U(0) - before)] + t' h G, v) + t' (F, v_ξ) = t' [F v].

    The slopes in the flux at the two ends of the domain are unknowns, and the conditions are their
    equations. Where no condition holds a slope, the flux itself takes its place. Coefficients are
    indexed by unknown, stage, cell and mode; one more cell holds those slopes in its first two
    modes. A residual has the same shape, and is not yet summed at the nodes.

    Args:
        equations: The problem.
        mesh: The step.
        degree: The degree in x.
        rule: The stages.
        before: The unknowns just before the step.
        damped: Give the last mode of each cell the viscosity of an upwind scheme. Without it, an
            error at an outflow would spread through all cells in which convection dominates.
    """

    arithmetic = DOUBLES

    def __init__(
        self,
        equations: TransientEquations,
        mesh: MovingMesh,
        degree: int,
        rule: TimeRule,
        before: Profile,
        *,
        damped: bool = True,
    ) -> None:
        self.equations, self.mesh, self.degree, self.rule = equations, mesh, degree, rule
        self.linear = equations.linear
        self.gauss = table(degree, ("gauss", degree + 4))
        s, points = rule.stages, self.gauss.points
        self.where = coordinates(equations, mesh, s, points)
        self.before = before(mesh.start, points)
        # What does not change during the step is kept, and assembled, only once.
        self._widths = mesh.widths(s if len(mesh.motion) else s[:1])[..., None]
        self._pace = mesh.pace(s if mesh.power > 1 else s[:1])[:, None, None]
        self._velocities = mesh.velocities(s, points)
        self._lift = rule.lift[:, None, None] * mesh.start.widths[:, None]
        pieces = np.array([0, len(equations.breakpoints.probes) - 1])
        ends = Coordinate(
            equations.interval, np.arange(2), np.zeros(2), equations.breakpoints.probes, pieces
        )
        self._ends = {X: ends, T: time_coordinate(equations, mesh, s[:, None])}
        self._times = {T: time_coordinate(equations, mesh, s)}
        self._weak = equations.evaluator(equations.weak.values)
        self._data = self._weak.data(DOUBLES, self.where)
        # An unknown that does not diffuse may jump where the data does.
        self._separate = np.diff(equations.breakpoints.of_cells(mesh.end)) > 0
        self._damping = np.zeros((equations.size, 1, 1))
        if damped:
            k, b, _, a = self.scales
            upwind = np.maximum(b - 2 * degree * np.abs(k) / self._widths[..., 0], 0.0)
            signs = np.sign(np.where(k == 0, a, k))
            self._damping = signs * self._pace[..., 0] * upwind / (2 * (2 * degree - 1) ** 2)

    @cached_property
    def scales(self) -> Floats:
        """k, |b|, c and a of a u_t - k u_xx + b u_x + c u, as the moving nodes see it.

        They are means by unknown, stage and cell, for the values before the step.
        """
        equations, size = self.equations, self.equations.size
        state = self._sample(self.first_guess())[0]
        capacities = self._weak.finish(DOUBLES, self._data, state)[2 * size :]
        partials = equations.jacobian(equations.weak, DOUBLES, self.where, state)
        scales = np.empty((4, size, len(self.rule.stages), self.mesh.cells))
        for i, a in enumerate(capacities):
            k, in_flux, b, c = (
                partials.get(Entry(row, i, order), 0.0)
                for row, order in ((i, 1), (i, 0), (size + i, 1), (size + i, 0))
            )
            drift = b - in_flux - a * self._velocities / self._pace
            for row, term in enumerate((k, np.abs(drift), c, a)):
                scales[row, i] = (term * self.gauss.weights).sum(axis=-1)
        return np.nan_to_num(scales, posinf=0.0, neginf=0.0)

    def first_guess(self) -> Floats:
        """The values before the step, carried along by the nodes."""
        own = self.before @ projection(self.degree)
        return self._packed(np.repeat(own[:, None], len(self.rule.stages), axis=1))

    def coefficients(self, w: Slab) -> Floats:
        """The stage values of a function of lower degrees, or on a longer or a coarser step."""
        reach = (self.mesh.length / w.mesh.length) ** (1 / w.mesh.power)
        own = w.coefficients(reach * self.rule.stages)
        if w.mesh.cells == self.mesh.cells:
            return self._packed(np.pad(own, ((0, 0), (0, 0), (0, 0), (0, self.degree - w.degree))))
        stages = Field(w.mesh.grid_at(reach), own.reshape(-1, *own.shape[2:]))
        found = profile_of(stages)(self.mesh.end, self.gauss.points) @ projection(self.degree)
        return self._packed(found.reshape(*own.shape[:2], *found.shape[1:]))

    def function(self, u: Floats) -> Slab:
        """The function with these stage values."""
        own = u[:, :, :-1]
        modes = in_time(self.rule.to_modes, own - own[:, -1:])
        modes[:, 0] += own[:, -1]
        return Slab(self.mesh, self._continuous(modes))

    def residual(self, u: Floats) -> Floats:
        """The equations above, and in the last cell the conditions."""
        equations, size, (values, slopes) = self.equations, len(u), self.gauss.tests
        state, change = self._sample(u)
        terms = self._weak.finish(DOUBLES, self._data, state)
        result = np.zeros(u.shape)
        for i, (flux, lower, capacity) in enumerate(
            zip(terms[:size], terms[size : 2 * size], terms[2 * size :], strict=True)
        ):
            result[i, :, :-1] = (capacity * change[i] + self._pace * self._widths * lower) @ values
            if equations.diffuses[i]:
                result[i, :, :-1] += (self._pace * flux) @ slopes
        result[:, :, :-1, -1] += self._damping * u[:, :, :-1, -1]
        at_ends, fluxes = _at_ends(u), u[:, :, -1, :2].copy()
        if any(equations.natural):
            natural = equations.values(equations.fluxes, DOUBLES, self._ends, state_of(at_ends))
            for end, chosen in enumerate(equations.natural):
                for i in chosen:
                    fluxes[i, :, end] = natural[i][:, end]
        result[:, :, 0, 0] += self._pace[:, 0, 0] * fluxes[..., 0]
        result[:, :, -2, 1] -= self._pace[:, 0, 0] * fluxes[..., 1]
        conditions = equations.values(equations.conditions, DOUBLES, self._times, _joined(at_ends))
        for (i, end), condition in zip(self.rows, conditions, strict=True):
            result[i, :, -1, end] = condition
        return result

    def linearise(self, u: Floats, inverse_step: float = 0.0) -> StepJacobian:
        """The Jacobian of all stages together. A step needs no pseudo-time."""
        equations, rule, cells = self.equations, self.rule, self.mesh.cells
        size, stages, modes = len(u), len(rule.stages), self.degree + 1
        state, change = self._sample(u)
        capacities = self._weak.finish(DOUBLES, self._data, state)[2 * size :]
        blocks: dict[tuple[int, int], dict[tuple[int, int], Floats]] = {
            (i, i): {(0, 1): -capacities[i] * self._velocities} for i in range(size)
        }
        partials = equations.jacobian(equations.weak, DOUBLES, self.where, state)
        for (row, j, order), value in partials.items():
            kind, i = divmod(row, size)
            weight = (self._pace, self._pace * self._widths, change[i])[kind]
            block, orders = blocks.setdefault((i, j), {}), (int(kind == 0), order)
            block[orders] = block.get(orders, 0.0) + weight * value / self._widths**order
        in_s = self._widths * rule.derivative[:, None] + self._lift * rule.at_start
        local = np.zeros((cells, modes, size, stages, modes, size, stages))
        for i, capacity in enumerate(capacities):
            mass = element_matrices(self.degree, {(0, 0): capacity * np.ones((1, 1, 1))})
            np.multiply(
                mass.transpose(1, 2, 0, 3)[..., None],
                in_s.transpose(1, 0, 2)[:, None, :, None],
                out=local[:, :, i, :, :, i],
            )
        for (i, j), block in blocks.items():
            diagonal = np.einsum("casbs->scab", local[:, :, i, :, :, j])
            diagonal += element_matrices(self.degree, block)
            diagonal[..., -1, -1] += self._damping[i] * (i == j)
        separate = np.outer(self._separate, np.logical_not(equations.diffuses))
        return StepJacobian(local, self._border(u), separate)

    def source(self, u: Floats, rates: Floats) -> Floats:
        """The residual of a term (capacity * rates), given at the Gauss points."""
        capacities = self._weak.finish(DOUBLES, self._data, self._sample(u)[0])[2 * len(u) :]
        loads = np.zeros(u.shape)
        for i, capacity in enumerate(capacities):
            loads[i, :, :-1] = self._pace * self._widths * capacity * rates[i] @ self.gauss.tests[0]
        return loads

    def norms(self, u: Floats) -> Floats:
        """The largest absolute coefficient of each unknown."""
        return np.abs(u[:, :, :-1]).max(axis=(1, 2, 3))

    def crosses_pole(self, before: Floats, after: Floats) -> bool:
        """Never: a step that jumps to a false branch is far from its start, and is rejected."""
        return False

    @property
    def rows(self) -> list[tuple[int, int]]:
        """Where each condition stands in the last cell. Any order serves."""
        return [(i, end) for end in (0, 1) for i, d in enumerate(self.equations.diffuses) if d]

    def _packed(self, own: Floats) -> Floats:
        """Stage values made continuous, with room for the slopes at the ends."""
        return np.pad(self._continuous(own), ((0, 0), (0, 0), (0, 1), (0, 0)))

    def _continuous(self, own: Floats) -> Floats:
        for i, diffuses in enumerate(self.equations.diffuses):
            shared = np.flatnonzero(~self._separate | diffuses)
            own[i][:, shared, 1] = own[i][:, shared + 1, 0]
        for i in self.equations.periodic:
            own[i, :, -1, 1] = own[i, :, 0, 0]
        return own

    def _sample(self, u: Floats) -> tuple[dict[Symbol, Floats], Floats]:
        """The state at the Gauss points, and the bracket that the capacity multiplies."""
        own, (modes, slopes, _) = u[:, :, :-1], self.gauss.derivatives
        values, in_xi = own @ modes, increments(own) @ slopes
        drift = (own - own[:, -1:]) @ modes
        jump = in_time(self.rule.at_start[None], drift) + (values[:, -1:] - self.before[:, None])
        change = self._widths * in_time(self.rule.derivative, drift) + self._lift * jump
        return state_of([values, in_xi / self._widths]), change - self._velocities * in_xi

    def _border(self, u: Floats) -> Floats:
        """By stage: the derivatives of the end terms and of the conditions.

        Rows and columns are indexed by value (0) or slope (1), end and unknown.
        """
        equations, (size, stages) = self.equations, u.shape[:2]
        border = np.zeros((stages, 2, 2, size, 2, 2, size))
        pace, at_ends = self._pace[:, 0] * -_NORMAL, _at_ends(u)
        for i, end in np.ndindex(size, 2):
            if not equations.diffuses[i]:
                border[:, 1, end, i, 1, end, i] = 1.0
            elif i not in equations.natural[end]:
                border[:, 0, end, i, 1, end, i] = pace[:, end]
        fluxes = equations.jacobian(equations.fluxes, DOUBLES, self._ends, state_of(at_ends))
        for (i, j, order), value in fluxes.items():
            for end in (end for end in (0, 1) if i in equations.natural[end]):
                border[:, 0, end, i, order, end, j] = (pace * value)[:, end]
        partials = equations.jacobian(equations.conditions, DOUBLES, self._times, _joined(at_ends))
        for (row, column, order), value in partials.items():
            i, end = self.rows[row]
            border[:, 1, end, i, order, column // size, column % size] = value
        return border.reshape(stages, 4 * size, 4 * size)


def _at_ends(u: Floats) -> Floats:
    """The values and the slopes, each by unknown, stage and end."""
    return np.array([u[:, :, [0, -2], [0, 1]], u[:, :, -1, :2]])


def _joined(at_ends: Floats) -> dict[Symbol, Floats]:
    return state_of(np.concatenate([at_ends[..., 0], at_ends[..., 1]], axis=1))


@cache
def projection(degree: int) -> Floats:
    """What takes values at the Gauss points to the coefficients of their projection in L^2."""
    gauss = table(degree, ("gauss", degree + 4))
    roots = np.sqrt(gauss.weights)
    return roots[:, None] * np.linalg.pinv(gauss.derivatives[0] * roots)
