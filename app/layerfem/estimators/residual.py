"""How far a piecewise polynomial is from solving the problem, sampled with its rounding."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from types import EllipsisType

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import Equations, state_of
from layerfem.estimators.masses import Correction, SingularCell
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import Number, Symbol, X, unknown
from layerfem.expressions.tape import Tape
from layerfem.fem.basis import Table, increments
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.sampling import remainders_along, sampling_table
from layerfem.problem.compiled import Terms

ENDS = [0, -1]

_SAMPLE_ROUNDING = 4 * DOUBLES.epsilon
"""Eight roundings of each term: its increment, two widths and the products with them, its mode and
the product with that, and the sum. The sum's own roundings are taken to add up to one.
"""

type Pick = EllipsisType | tuple[slice | int | list[int], ...]
"""An index into an array by cell and point."""


def sample_with_rounding(
    cells: Cells, coefficients: Array, points: Table
) -> list[tuple[Array, Array]]:
    """Values, slopes and second derivatives in doubles, each with a radius for its rounding.

    Coefficients in many digits are rounded only after their increments were taken.
    """
    samples, own = [], to_floats(coefficients)
    for order, modes in enumerate(points.derivatives):
        samples.append((own @ modes, _SAMPLE_ROUNDING * np.abs(own) @ np.abs(modes)))
        own = (own if order else to_floats(increments(coefficients))) * cells.inverse_widths
    return samples


def state_for(tape: Tape, enclosures: list[Interval], pick: Pick = ...) -> dict[Symbol, Interval]:
    """The state that a tape reads, picked from enclosures by order and unknown."""
    wanted = {tape.steps[slot].detail for slot in tape.inputs}
    return {
        unknown(i, order): Interval(low[i][pick], high[i][pick])
        for order, (low, high) in enumerate(enclosures)
        for i in range(len(low))
        if unknown(i, order) in wanted
    }


def stacked(values: list[Interval], shape: tuple[int, ...]) -> Interval:
    """One interval array, indexed by output first."""
    low, high = np.empty((2, len(values), *shape))
    for row, value in enumerate(values):
        low[row], high[row] = value
    return Interval(low, high)


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual of a function w, at `sampling_table`'s points.

    Attributes:
        equations: The problem.
        cells: The mesh, in doubles.
        points: The table of the points.
        where: The points, as intervals.
        enclosures: w, w' and w'' there, by unknown, cell and point.
        inside: Encloses -F' + G there, over `weights`.
        nodal: By unknown and node: encloses the jump of the flux, or at an end the condition.
        weights: What the equations are divided by; see `axis_weights`.
        w: The function.
        remainder: By unknown and cell: how far `inside` can be from a polynomial that the samples
            see; infinite where no enclosure shows that.
        shift: By unknown and cell: where the residual is that of w + phi, a bound of |phi|.
        doubts: By cell at a singular place: its correction, if that is only an estimate.
    """

    equations: Equations
    cells: Cells
    points: Table
    where: Coordinate
    enclosures: list[Interval]
    inside: Interval
    nodal: Interval
    weights: Array | None
    w: Field
    remainder: Array
    shift: Array
    doubts: dict[int, Correction]

    @cached_property
    def local_sizes(self) -> Array:
        """By unknown and cell: the largest |w|."""
        return self.enclosures[0].magnitude.max(axis=-1)

    @property
    def mostly_unseen(self) -> Array:
        """By unknown and cell: where the enclosures, and not the samples, make up the residual."""
        corrected = np.convolve(self.shift.any(axis=0), np.ones(3))[1:-1] > 0
        return corrected | (self.remainder > np.nanmax(self.inside.mignitude, axis=-1))

    @cached_property
    def on_singular_place(self) -> Array:
        """By cell and point: where the equation need not make sense, such as on an axis."""
        chosen = np.zeros((self.cells.count, self.points.rule[1]), dtype=bool)
        if singular := self.equations.breakpoints.singular:
            nodes = at_places(self.cells.grid, singular)
            chosen[:, 0], chosen[:, -1] = nodes[:-1], nodes[1:]
        return chosen


def ends_of(where: Coordinate, pick: Pick = (slice(None), ENDS)) -> Coordinate:
    """Both ends of each cell, or another choice, from points that include them."""
    offsets = where.offsets
    offsets = (
        Interval(*(o[pick] for o in offsets)) if isinstance(offsets, Interval) else offsets[pick]
    )
    index = np.asarray(where.index)
    subinterval = np.broadcast_to(np.asarray(where.subinterval), index.shape)[pick]
    return replace(where, index=index[pick], offsets=offsets, subinterval=subinterval)


def sample_residual(equations: Equations, w: Field, cells: Cells) -> Residual:
    """The residual of a field on its cells, in the field's own precision."""
    doubles = cells if w.arithmetic is DOUBLES else cells.doubles
    points = sampling_table(w.degree)
    where = doubles.coordinate(points)
    where = replace(where, offsets=rounding_of(to_floats(where.offsets)))
    with DOUBLES.active(), w.arithmetic.active():
        if w.arithmetic is DOUBLES:
            enclosures = [
                Interval.around(*s) for s in sample_with_rounding(cells, w.coefficients, points)
            ]
            inside = _evaluate(equations, equations.compiled.strong.values, where, enclosures, ...)
            nodal = _nodal(equations, where, enclosures)
        else:
            enclosures, inside, nodal = _in_balls(equations, w, cells)
        if (weights := axis_weights(equations, cells.count, points)) is not None:
            inside = Interval(inside.low / weights, inside.high / weights)
        remainder = _remainder(equations, w)
        sampled = doubles, points, where, enclosures, inside, nodal, weights
        residual = Residual(equations, *sampled, w, remainder, np.zeros_like(remainder), {})
        return _with_corrections(residual) if equations.breakpoints.singular else residual


def _remainder(equations: Equations, w: Field) -> Array:
    """The remainder of the residual, divided on an axis as by `axis_weights`."""
    found = remainders_along(equations, equations.compiled.strong.values, w)
    remainder = np.zeros((equations.size, w.grid.cells)) if found is None else found.along[:, 0]
    for (end, i), power in equations.symmetry_axes.items():
        if power and remainder[i, -end]:
            tape = _over_distance(equations.compiled.strong, i, equations.interval[end], end, power)
            divided = remainders_along(equations, tape, w)
            assert divided is not None
            remainder[i, -end] = divided.along[0, 0, -end] * w.grid.widths[-end] ** power
    return remainder


@lru_cache(maxsize=16)
def _over_distance(terms: Terms, i: int, place: Fraction, end: int, power: float) -> Tape:
    distance = Number(place) - X if end else X - Number(place)
    return Tape([terms.expressions[i] / distance ** Number(Fraction(repr(power)))])


def _with_corrections(residual: Residual) -> Residual:
    """Where a singular place leaves no finite remainder, move the cell's residual to its nodes."""
    equations, w = residual.equations, residual.w
    singular = residual.on_singular_place[:, ENDS]
    cells = np.flatnonzero((singular.sum(axis=1) == 1) & np.isinf(residual.remainder).any(axis=0))
    if not len(cells):
        return residual
    inside = Interval(*np.array(np.broadcast_arrays(*residual.inside)))
    values, slopes = (Interval(*np.array(pair)) for pair in residual.enclosures[:2])
    at_nodes = Interval(*np.array(slopes))
    moved = np.zeros(residual.nodal.low.shape, dtype=bool)
    for cell in cells.tolist():
        phi = SingularCell(equations, w, cell, int(singular[cell, 1])).correction()
        if phi.doubt:
            residual.doubts[cell] = phi
        if phi.lost:  # The samples are all that there is.
            residual.remainder[:, cell] = 0
        if phi.lost or not np.isfinite(phi.slopes.width + phi.steepest[:, None]).all():
            continue
        shift = residual.shift[:, cell] = phi.steepest * w.grid.widths[cell]
        inside.low[:, cell] = inside.high[:, cell] = residual.remainder[:, cell] = 0
        for end, sign in enumerate((-1, 1)):
            values[end][:, cell] += sign * shift[:, None]
            slopes[end][:, cell] += sign * phi.steepest[:, None]
            at_nodes[end][:, cell, ENDS] += phi.slopes[end]
        moved[:, cell : cell + 2] |= phi.slopes.magnitude > 0
    for end, condition in enumerate(equations.compiled.conditions):
        moved[:, -end] &= 1 in condition.orders
    curvatures = residual.enclosures[2]
    # Refinement reduces what phi leaves uncertain, so it must not look like rounding.
    size = _nodal(
        equations, residual.where, [residual.enclosures[0], at_nodes, curvatures]
    ).magnitude
    pairs = zip((size - residual.nodal.width.clip(max=size), size), residual.nodal, strict=True)
    nodal = Interval(*(np.where(moved, new, old) for new, old in pairs))
    return replace(residual, enclosures=[values, slopes, curvatures], inside=inside, nodal=nodal)


def axis_weights(equations: Equations, cells: int, points: Table) -> Array | None:
    """By unknown, cell and point: (distance/width)^n on an axis where k vanishes like that, else 1.

    A positive factor on an equation changes no inequality. Without it, the least M z in the cell
    on the axis, which is near zero, would have to pay for the largest residual there.
    """
    if not any(equations.symmetry_axes.values()):
        return None
    weights = np.ones((equations.size, cells, len(points.points)))
    for (end, i), power in equations.symmetry_axes.items():
        weights[i, -end] = np.abs(points.points - end) ** power
    return weights


def _evaluate(
    equations: Equations, tape: Tape, at: Coordinate, enclosures: list[Interval], pick: Pick
) -> Interval:
    outputs = equations.evaluator(tape)(INTERVALS, [at], state_for(tape, enclosures, pick))
    return stacked(outputs, np.shape(at.index))


def _nodal(equations: Equations, where: Coordinate, enclosures: list[Interval]) -> Interval:
    compiled, shape = equations.compiled, np.shape(where.index)
    ends = slice(None), ENDS
    if compiled.plain_flux:
        flux = Interval(*(end[..., ENDS] for end in enclosures[1]))
    else:
        flux = _evaluate(equations, compiled.fluxes.values, ends_of(where), enclosures, ends)
    low, high = np.empty((2, equations.size, shape[0] + 1))
    low[:, 1:-1] = flux.low[:, :-1, 1] - flux.high[:, 1:, 0]
    high[:, 1:-1] = flux.high[:, :-1, 1] - flux.low[:, 1:, 0]
    for end in 0, 1:
        at = equations.at_end(end, Interval.point(0))
        low[:, -end], high[:, -end] = _evaluate(
            equations, compiled.conditions[end].values, at, enclosures, (-end, -end)
        )
    return Interval(low, high)


def _in_balls(
    equations: Equations, w: Field, cells: Cells
) -> tuple[list[Interval], Interval, Interval]:
    compiled, arithmetic = equations.compiled, w.arithmetic
    points = sampling_table(w.degree, arithmetic)
    shape = equations.size, cells.count, points.rule[1]
    middles, (low, high) = np.empty((3, *shape)), np.empty((2, *shape))
    flux = np.empty((*shape[:2], 2), dtype=object)
    at_ends = np.empty((3, *flux.shape), dtype=object)
    for batch in cells.batches(points.rule[1]):
        where = cells.coordinate(points, batch)
        samples = np.array([cells.sample(w.coefficients, points, k, batch) for k in range(3)])
        middles[:, :, batch], at_ends[:, :, batch] = samples, samples[..., ENDS]
        inside = equations.evaluator(compiled.strong.values)(arithmetic, [where], state_of(samples))
        state = state_of(samples[..., ENDS])
        fluxes = equations.evaluator(compiled.fluxes.values)(arithmetic, [ends_of(where)], state)
        for i in range(equations.size):
            low[i, batch], high[i, batch] = INTERVALS.enclose(inside[i])
            flux[i, batch] = fluxes[i]
    nodal = np.empty((equations.size, cells.count + 1), dtype=object)
    nodal[:, 1:-1] = flux[:, :-1, 1] - flux[:, 1:, 0]
    for end in 0, 1:
        at, state = (
            equations.at_end(end, arithmetic.zero),
            state_of(at_ends[:, :, -end, end]),
        )
        nodal[:, -end] = equations.evaluator(compiled.conditions[end].values)(
            arithmetic, [at], state
        )
    enclosures = [Interval.around(m, DOUBLES.epsilon * np.abs(to_floats(m))) for m in middles]
    return enclosures, Interval(low, high), INTERVALS.enclose(nodal)
