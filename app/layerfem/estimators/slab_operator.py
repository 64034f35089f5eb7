"""The problem linearised about a slab w, with coefficients enclosed over a tube round w.

docs/explanation/bounds-in-time.md has the argument and the notation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from layerfem.estimators.residual import ENDS
from layerfem.estimators.slab_residual import Samples, SlabResidual
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.fem.interval.sampling import sampling_table
from layerfem.problem.compiled import Entry
from layergrid.grid import Floats, Indices

_NORMAL = np.array([-1.0, 1.0])
_NOTHING = Interval(np.zeros(()), np.zeros(()))


def _times(factor: Floats, value: Interval) -> Interval:
    ends = factor * value.low, factor * value.high
    return Interval(np.minimum(*ends), np.maximum(*ends))


def _least(coefficient: Interval, value: Floats) -> Floats:
    return np.minimum(coefficient.low * value, coefficient.high * value)


class Corrections(NamedTuple):
    """What makes up for the deficits at the nodes, for one unknown.

    Attributes:
        height: Of the tallest correction.
        slopes: By time and cell: the steepest slope of a correction.
        cost: At the samples: how much the corrections may take from L.
        lift: The constant that makes up for conditions on the value.
    """

    height: float
    slopes: Floats
    cost: Floats
    lift: float


class SlabOperator:
    """L z = z_t - k z_xx + b z_x + c z - sum |c_j| z_j for one unknown, divided by its capacity.

    At a node it is the sum of p n z_x + q z over the cells that meet there, with outer normals n.
    Arrays are indexed by time, cell, and point or end of the cell.

    Args:
        residual: The residual of w.
        tube: w, w_x, w_xx and w_t, the first two widened.
        partials: The derivatives of the strong terms over the tube.
        capacity: This unknown's capacity over the tube.
        i: The unknown.
    """

    q: Interval
    defects: Floats

    def __init__(
        self,
        residual: SlabResidual,
        tube: list[Interval],
        partials: dict[Entry, Interval],
        capacity: Interval,
        i: int,
    ) -> None:
        self.residual, self.i, size = residual, i, residual.equations.size
        self.shape = tube[0].low.shape[1:]
        rate = Interval(tube[3].low[i], tube[3].high[i])

        def coefficient(j: int, order: int) -> Interval:
            total = partials.get(Entry(i, j, order), _NOTHING)
            if (of_capacity := partials.get(Entry(size + i, j, order))) is not None:
                total = INTERVALS.add(total, INTERVALS.mul(of_capacity, rate))
            low, high = INTERVALS.div(total, capacity)
            return Interval(np.broadcast_to(low, self.shape), np.broadcast_to(high, self.shape))

        self.c, self.b, self.k = (
            coefficient(i, 0),
            coefficient(i, 1),
            INTERVALS.neg(coefficient(i, 2)),
        )
        others = {j for row, j, _ in partials if row % size == i and j != i}
        self.couplings = {j: coefficient(j, 0).magnitude for j in others}
        low, high = residual.inside
        self.demand = np.maximum(-low[i], high[i]) / capacity.mignitude
        self.diffuses = residual.equations.diffuses[i]
        self._sign = np.sign(np.broadcast_to(capacity.middle, self.shape)[-1, 0, 1])
        if self.diffuses:
            self._set_nodes(tube)

    def weigh(self, weight: Floats, slope: Floats, curvature: Floats) -> None:
        """Become the operator of the error over a weight φ, given as φ, φ'/φ and φ''/φ."""
        drift, bend = _times(slope, self.b), _times(-curvature, self.k)
        self.c = INTERVALS.add(self.c, INTERVALS.add(drift, bend))
        self.b = INTERVALS.add(self.b, _times(-2 * slope, self.k))
        self.demand = self.demand / weight
        # At a plain node the two sides cancel, since φ is smooth.
        outward = _NORMAL * slope[..., ENDS] * np.ones((1, self.shape[1], 2))
        plain = np.setdiff1d(np.arange(1, self.shape[1]), self.residual.at_breakpoints)
        outward[:, plain, 0] = outward[:, plain - 1, 1] = 0.0
        self.q = INTERVALS.add(self.q, _times(outward, self.p))
        self.defects = self.defects / np.append(weight[..., 0], weight[:, -1:, -1], axis=1)

    def _set_nodes(self, tube: list[Interval]) -> None:
        residual, equations, i = self.residual, self.residual.equations, self.i
        shape = *self.shape[:2], 2
        self.p, self.q = Interval(*np.ones((2, *shape))), Interval(*np.zeros((2, *shape)))
        self.defects = np.pad(residual.kinks.magnitude[i], ((0, 0), (1, 1)))

        def put(
            at: tuple[slice | int | Indices, ...], on_slope: Interval, on_value: Interval
        ) -> None:
            (self.p.low[at], self.p.high[at]), (self.q.low[at], self.q.high[at]) = (
                on_slope,
                on_value,
            )

        if len(nodes := residual.at_breakpoints):
            of_flux = residual.partials(equations.fluxes, tube)
            for cells, side in (nodes - 1, 1), (nodes, 0):
                q, p = (
                    Interval(*(np.broadcast_to(e, self.shape)[:, cells, -side] for e in entry))
                    for entry in (of_flux.get(Entry(i, i, order), _NOTHING) for order in (0, 1))
                )
                outward = _times(self._sign * _NORMAL[side], q)
                put((slice(None), cells, side), _times(self._sign, p), outward)
        of_conditions = residual.partials(equations.conditions, tube)
        sign = None
        for end, row in enumerate(equations.owned_conditions[i]):
            column = end * equations.size + i
            q, p = (of_conditions.get(Entry(row, column, order), _NOTHING) for order in (0, 1))
            p = _times(_NORMAL[end], p)
            if sign is None or i not in equations.periodic:
                sign = np.where(p.middle == 0, np.sign(q.middle), np.sign(p.middle))
            put((slice(None), -end, end), _times(sign, p), _times(sign, q))
            self.defects[:, -end] = residual.defects[row]

    @cached_property
    def is_parabolic(self) -> bool:
        """Whether k > 0 at every sample, and at every node p >= 0 and q is bounded below."""
        if not self.diffuses:
            return True
        at_nodes = (self.p.low >= 0) & (self.q.low > -np.inf)
        return bool((self.k.low > 0).all(where=self.residual.valid) and at_nodes.all())

    def in_cells(self, z: Samples) -> Floats:
        """A lower bound of L z at the samples."""
        value, slope, curvature, rate = (part[self.i] for part in z)
        total = rate + _least(self.c, value) + _least(self.b, slope) + _least(self.k, -curvature)
        for j, size in self.couplings.items():
            total -= size * z.value[j]
        return total

    def corrections(self, z: Samples | None, ceiling: float) -> Corrections:
        """Terms A (1 - |x - node|/reach)^2 for a barrier of z and a constant, below a ceiling."""
        if not self.diffuses:
            return Corrections(0.0, np.zeros(()), np.zeros(()), 0.0)
        deficits = self.defects + np.where(self.losses > 0, self.losses * ceiling, 0.0)
        if z is not None:
            deficits -= self._at_nodes(_least(self.p, _NORMAL * z.slope[self.i][..., ENDS]))
            values = np.append(z.value[self.i][..., 0], z.value[self.i][:, -1:, -1], axis=1)
            deficits -= np.maximum(-self.losses, 0.0) * values
        deficits = np.maximum(deficits, 0.0)
        reach, costs = self._geometry
        heights = deficits / self._at_nodes(2 * self.p.low / reach)
        lift = 0.0
        for end in 0, 1:
            on_value, on_slope = self.q.low[:, -end, end], self.p.high[:, -end, end]
            if (on_value * reach[:, -end, end] >= on_slope).all() and not self._periodic:
                lift = float((deficits[:, -end] / on_value).max(initial=lift))
                heights[:, -end] = 0.0
        tallest = heights.max(axis=0)
        left, right = tallest[:-1], tallest[1:]
        slopes = 2 * (left / reach[..., 0] + right / reach[..., 1])
        cost = left[:, None] * costs[0] + right[:, None] * costs[1]
        return Corrections(float(tallest.max()), slopes, cost, lift)

    @cached_property
    def losses(self) -> Floats:
        """By time and node: how much a constant 1 may take from L there."""
        return -self._at_nodes(self.q.low) if self.diffuses else np.zeros(())

    @cached_property
    def stiffness(self) -> Floats:
        """By cell: the largest rate k/h^2 + |b|/h + c, with b relative to the moving nodes."""
        mesh, s, middle = self.residual.slab.mesh, self.residual.s, self.shape[-1] // 2
        widths = mesh.widths(s)
        drift = self.b.middle[..., middle] - (self._speeds[..., 0] + self._speeds[..., 1]) / 2
        rates = (self.k.high[..., middle] / widths + np.abs(drift)) / widths
        return (rates + self.c.high[..., middle]).max(axis=0)

    @property
    def _periodic(self) -> bool:
        return self.i in self.residual.equations.periodic

    @cached_property
    def _speeds(self) -> Floats:
        mesh, s = self.residual.slab.mesh, self.residual.s
        speeds = mesh.velocities(s, np.array([0.0, 1.0])) / mesh.pace(s)[:, None, None]
        return np.broadcast_to(speeds, (*self.shape[:2], 2))

    def _at_nodes(self, sides: Floats) -> Floats:
        total = np.pad(sides[..., 0], ((0, 0), (0, 1)))
        total[:, 1:] += sides[..., 1]
        if self._periodic:
            total[:, ENDS] = total[:, ENDS].sum(axis=1, keepdims=True)
        return total

    @cached_property
    def _geometry(self) -> tuple[Floats, list[Floats]]:
        """The reach of the corrections, and at the samples the cost of a unit one on each side.

        A correction travels with its node. In a fan it widens like s, which only adds to L.
        """
        mesh, s = self.residual.slab.mesh, self.residual.s
        widths = mesh.widths(s)[..., None]
        k, b, c = (term.middle[..., ENDS] for term in (self.k, self.b, self.c))
        # At the start of a fan speeds are unbounded, but their integral is not.
        speeds = self._speeds[-1] if mesh.power == 2 else self._speeds
        inverse = np.fmax(np.abs(b - speeds) / k, np.sqrt((np.abs(c) + 1 / mesh.length) / k))
        limit = 1 / np.fmax(np.where(np.isfinite(inverse), inverse, 0.0), 1 / widths)
        fanning = np.append(mesh.in_fan, False) | np.append(False, mesh.in_fan)
        fanning = np.stack([fanning[:-1], fanning[1:]], axis=-1)
        scale = np.where(fanning, s[:, None, None], 1.0)
        reach = scale * (limit / scale).min(axis=0)
        points = sampling_table(self.residual.slab.degree).points
        loss, costs = np.maximum(-self.c.low, 0.0), []
        for side, normal in enumerate(_NORMAL):
            own, speed = reach[..., side, None], self._speeds[..., side, None]
            # One sample further than the reach, since the correction may end between two samples.
            distances = np.where(fanning[:, side, None], points, np.append(0.0, points[:-1]))
            near = widths * distances[:, :: -1 if side else 1] < own
            against = np.maximum(normal * speed - _least(self.b, normal), 0.0)
            costs.append(np.where(near, 2 * (self.k.high / own + against) / own + loss, 0.0))
        return reach, costs
