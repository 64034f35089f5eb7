"""How far the function of one time step is from solving the problem, sampled with its rounding."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.transient import TransientEquations
from layerfem.estimators.residual import ENDS, stacked, state_for
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS, UNDERFLOW, Interval
from layerfem.expressions.symbols import Symbol, T, X
from layerfem.expressions.tape import Tape
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.profiles import from_nodes, initial_grid, profile_of
from layerfem.fem.interval.sampling import sampling_table
from layerfem.fem.interval.slab import (
    Slab,
    coordinates,
    in_time,
    legendre_table,
    time_coordinate,
)
from layerfem.fem.protocols import Marks
from layerfem.mesh.rules import chebyshev
from layerfem.problem.compiled import Entry, Terms
from layergrid.grid import Floats, Indices

FIRST_SAMPLE = 1e-8
"""The first s at which a fan is sampled. At s = 0 its cells have no width."""

_ROUNDING = 6 * DOUBLES.epsilon
"""Of a sum over modes in s and in x: the two tables, the two sums, and the width."""

_PEAK = 8.0
"""Heuristic: room for what intervals overestimate."""


class Samples(NamedTuple):
    """A function, its two derivatives in x, and that in t, by unknown, time, cell and point."""

    value: Floats
    slope: Floats
    curvature: Floats
    rate: Floats


def sample_times(slab: Slab) -> Floats:
    """Chebyshev points in s, twice as many as determine a polynomial of the step."""
    s = chebyshev(2 * slab.stages)
    return np.maximum(s, FIRST_SAMPLE) if slab.mesh.power == 2 else s


def sample(slab: Slab, s: Floats, *, magnitudes: bool = False) -> Samples:
    """A slab at `sampling_table`'s points; or the sum of the magnitudes of its terms."""
    mesh, points = slab.mesh, sampling_table(slab.degree)
    signed = np.abs if magnitudes else np.asarray
    widths, in_x = mesh.widths(s)[..., None], [signed(d) for d in points.derivatives]
    values, rates = (signed(legendre_table(slab.stages, s, order)) for order in (0, 1))
    own, rises = signed(slab.modes), in_time(values, signed(increments(slab.modes)))
    slope = rises @ in_x[1] / widths
    in_s = in_time(rates, own) @ in_x[0] + signed(-mesh.velocities(s, points.points)) * slope
    curvature = rises @ in_x[2] / widths / widths
    return Samples(
        in_time(values, own) @ in_x[0], slope, curvature, in_s / mesh.pace(s)[:, None, None]
    )


@dataclass(frozen=True, eq=False)
class SlabResidual:
    """The residual of a slab w. Arrays are indexed by unknown, time, and cell and point."""

    equations: TransientEquations
    slab: Slab

    @cached_property
    def s(self) -> Floats:
        """The times."""
        return sample_times(self.slab)

    @cached_property
    def enclosures(self) -> list[Interval]:
        """w, w_x, w_xx and w_t."""
        pairs = zip(
            sample(self.slab, self.s), sample(self.slab, self.s, magnitudes=True), strict=True
        )
        return [Interval.around(middle, _ROUNDING * size) for middle, size in pairs]

    @cached_property
    def where(self) -> dict[Symbol, Coordinate]:
        """The points, as intervals."""
        fractions = sampling_table(self.slab.degree).points
        return _rounded(coordinates(self.equations, self.slab.mesh, self.s, fractions))

    @cached_property
    def terms(self) -> Interval:
        """-F_x + G of each unknown, and then a."""
        return self.evaluate(self.equations.strong, self.enclosures)

    @cached_property
    def inside(self) -> Interval:
        """Encloses a w_t - F_x + G."""
        size, (low, high) = self.equations.size, self.terms
        change = INTERVALS.mul(Interval(low[size:], high[size:]), self.enclosures[3])
        return INTERVALS.add(change, Interval(low[:size], high[:size]))

    @cached_property
    def valid(self) -> Marks:
        """By cell and point: where the equation must make sense, which it need not on an axis."""
        chosen = np.ones(self.enclosures[0].low.shape[2:], dtype=bool)
        nodes = at_places(self.slab.mesh.end, self.equations.breakpoints.singular)
        chosen[:, 0], chosen[:, -1] = ~nodes[:-1], ~nodes[1:]
        return chosen

    @cached_property
    def at_breakpoints(self) -> Indices:
        """The inner nodes at which the flux is continuous, and not the slope."""
        return 1 + np.flatnonzero(np.diff(self.equations.breakpoints.of_cells(self.slab.mesh.end)))

    @cached_property
    def kinks(self) -> Interval:
        """By inner node: the slope from the left minus that from the right, or the flux."""
        low, high = (end[..., ENDS] for end in self.enclosures[1])
        left, right = (
            Interval(low[..., :-1, 1], high[..., :-1, 1]),
            (low[..., 1:, 0], high[..., 1:, 0]),
        )
        kinks = INTERVALS.sub(left, Interval(*right))
        if len(nodes := self.at_breakpoints):
            low, high = self.evaluate(self.equations.fluxes, self.enclosures)
            kinks.low[..., nodes - 1] = low[..., nodes - 1, -1] - high[..., nodes, 0]
            kinks.high[..., nodes - 1] = high[..., nodes - 1, -1] - low[..., nodes, 0]
        return kinks

    @cached_property
    def defects(self) -> Floats:
        """By condition and time: the size of its residual."""
        where, state = self._at_ends(self.equations.conditions.values, self.enclosures)
        found = self.equations.values(self.equations.conditions, INTERVALS, where, state)
        return stacked(found, self.s.shape).magnitude

    def evaluate(self, terms: Terms, enclosures: list[Interval]) -> Interval:
        """Some terms at all samples."""
        state = state_for(terms.values, enclosures[:3])
        found = self.equations.values(terms, INTERVALS, self.where, state)
        return stacked(found, enclosures[0].low.shape[1:])

    def partials(self, terms: Terms, enclosures: list[Interval]) -> dict[Entry, Interval]:
        """The derivatives of some terms, or of the conditions."""
        if terms is self.equations.conditions:
            where, state = self._at_ends(terms.jacobian, enclosures)
        else:
            where, state = self.where, state_for(terms.jacobian, enclosures[:3])
        return self.equations.jacobian(terms, INTERVALS, where, state)

    def hides_peak(self) -> bool:
        """Whether a nonlinear term may have a peak or a pole between the sampled values of w.

        Some step of its formula is then far larger between neighbouring samples than at any.
        """
        if not (slots := self.equations.nonlinear_steps):
            return False
        tape = self.equations.weak.values
        evaluator = self.equations.evaluator(tape)
        data = evaluator.every_step(INTERVALS, self.where)
        hulls = [
            Interval(_between(np.minimum, low), _between(np.maximum, high))
            for low, high in self.enclosures[:2]
        ]
        narrow, wide = (
            evaluator.with_state(INTERVALS, data, state_for(tape, enclosures))
            for enclosures in (self.enclosures[:2], hulls)
        )
        for slot in slots:
            seen, between = (np.where(self.valid, v[slot].magnitude, 0.0) for v in (narrow, wide))
            if not between.max() <= _PEAK * seen.max() + UNDERFLOW:
                return True
        return False

    @cached_property
    def rounding(self) -> Floats:
        """For each unknown: how far a computed value may be from w, as x and t are rounded too."""
        mesh, (value, _, _, rate) = self.slab.mesh, self.enclosures
        shifts = np.abs(rate.middle) * mesh.times(self.s)[:, None, None]
        return (2 * value.width + 2 * DOUBLES.epsilon * shifts + self.misplacement).max(
            axis=(1, 2, 3)
        )

    @cached_property
    def misplacement(self) -> Floats:
        """What rounding the moving nodes does to the function."""
        reach = np.abs(cast(Interval, self.where[X].offsets).middle) * bool(
            len(self.slab.mesh.motion)
        )
        return 2 * DOUBLES.epsilon * reach * self.enclosures[1].magnitude

    def _at_ends(
        self, tape: Tape, enclosures: list[Interval]
    ) -> tuple[dict[Symbol, Coordinate], dict[Symbol, Interval]]:
        joined = [
            Interval(*(np.concatenate([end[..., 0, 0], end[..., -1, -1]]) for end in enclosure))
            for enclosure in enclosures[:2]
        ]
        times = time_coordinate(self.equations, self.slab.mesh, self.s)
        return _rounded({T: times}), state_for(tape, joined)


def _between(extreme: np.ufunc, samples: Floats) -> Floats:
    """The extreme of each sample and the next, in time and in the cell."""
    for axis in 1, 3:
        following = np.minimum(np.arange(samples.shape[axis]) + 1, samples.shape[axis] - 1)
        samples = extreme(samples, samples.take(following, axis))
    return samples


def _rounded(where: dict[Symbol, Coordinate]) -> dict[Symbol, Coordinate]:
    return {
        symbol: replace(c, offsets=rounding_of(np.asarray(c.offsets)))
        for symbol, c in where.items()
    }


class Jump(NamedTuple):
    """For each unknown: the largest sample of a difference, and the integral of its size."""

    height: Floats
    mass: Floats


def jump_into(equations: TransientEquations, slab: Slab, before: Field | None) -> Jump:
    """By how much a slab starts off from the end of the last one, or from the initial values."""
    after = slab.at(0.0)
    earlier = before.grid if before else initial_grid(equations)
    same = earlier is after.grid
    grid = after.grid if same else after.grid.union(earlier)
    # Gauss points stay clear of the nodes, where an unknown that does not diffuse may jump.
    gauss = table(slab.degree, ("gauss", 2 * slab.degree + 9))
    own = (
        after.coefficients @ gauss.derivatives[0] if same else profile_of(after)(grid, gauss.points)
    )
    if before is None:
        where = from_nodes(equations, grid, gauss.points)
        found = equations.values(equations.initial, INTERVALS, _rounded({X: where}), {})
        low, high = stacked(found, own.shape[1:])
        gaps = np.maximum(high - own, own - low)
    else:
        other = (
            before.coefficients @ gauss.derivatives[0]
            if same
            else profile_of(before)(grid, gauss.points)
        )
        gaps = np.abs(own - other)
    gaps += DOUBLES.epsilon * np.abs(own)
    return Jump(gaps.max(axis=(1, 2)), gaps @ gauss.weights @ grid.widths)
