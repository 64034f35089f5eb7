"""Narrow features in one dimension: of the data, and of the nonlinear terms along a solution."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.roots import find_zeros
from layerfem.coefficients.scan import FLAT, MILD_POWER, Scan, watched_steps
from layerfem.errors import InputError, SolverError
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Step, Tape
from layergrid import Grid, Points

_KINKS = ("abs", "min", "max", "negative")
_PARTS = 4
_MAX_BOXES = 2**18
_MAX_LEVELS = 240


def feature_places(evaluator: Evaluator, interval: tuple[Fraction, Fraction]) -> list[Fraction]:
    """The zeros of terms like x - m inside nonlinear operations: where features tend to sit."""
    tape = evaluator.tape
    inner = tape.needed_by(watched_steps(tape).values())
    read = set(tape.read_after(Stage.AFFINE))
    return [z for slot in inner if slot in read for z in find_zeros(evaluator, slot, interval)[0]]


def hidden_between_samples(
    evaluator: Evaluator, where: Coordinate, gaps: Array, samples: Array
) -> Array:
    """The cells in which a term may peak, or have a pole, between two samples of the unknowns.

    Args:
        evaluator: Expressions in x and in the values and slopes of the unknowns.
        where: The points, by cell, in doubles.
        gaps: The distance from each point to the next in its cell.
        samples: The values and the slopes there, each by unknown.
    """
    tape = evaluator.tape
    watched = watched_steps(tape, in_unknowns=True)
    kinks = [s for s in tape.slots(Stage.STATE) if tape.steps[s].operation in _KINKS]
    hidden = np.zeros(where.index.shape, dtype=bool)
    if not (watched or kinks):
        return hidden.any(axis=-1)
    samples = np.asarray(samples)
    following = _following(samples)
    scan = Scan(evaluator, {}, watched)

    def enclose(low: Array, high: Array, reach: Array) -> list[Any]:
        scan.state = state_of(map(Interval, *ends) for ends in zip(low, high, strict=True))
        return scan.enclose(
            [replace(where, offsets=Interval(where.offsets, where.offsets + reach))]
        )

    with DOUBLES.active():
        ranges = enclose(np.minimum(samples, following), np.maximum(samples, following), gaps)
        scan.note_sizes(ranges)
        wild = scan.wild(ranges, None, 0.1).any()
        at_samples = enclose(samples, samples, 0.0) if kinks or wild else []
        if wild:
            excused = {}
            for slot, singular in scan.singular(at_samples).items():
                singular = np.broadcast_to(singular, hidden.shape)
                excused[slot] = singular | _following(singular) | _is_mild(tape.steps[slot], ranges)
            hidden |= scan.wild(ranges, excused, 0.1)
        for slot in kinks:
            # A switch that is on one side at two neighbours, yet may reach the other in between.
            between, at = (_switch(tape.steps[slot], values) for values in (ranges, at_samples))
            side = np.broadcast_to(1 * (at.low > 0) - (at.high < 0), hidden.shape)
            beyond = np.where(side > 0, -between.low, between.high) > 0
            hidden |= (side != 0) & (side == _following(side)) & beyond
    return hidden.any(axis=-1)


def _is_mild(step: Step, ranges: list[Any]) -> Array:
    """Whether the step is a small positive power, which has no peak where its base vanishes."""
    if step.operation != "pow":
        return False
    exponent = ranges[step.arguments[1]]
    return (exponent.low >= 0) & (exponent.high <= MILD_POWER)


def _following(samples: Array) -> Array:
    return np.concatenate([samples[..., 1:], samples[..., -1:]], axis=-1)


def _switch(step: Step, values: list[Any]) -> Interval:
    """The quantity whose sign picks the branch of a kink."""
    operands = [values[argument] for argument in step.arguments]
    return operands[0] if len(operands) == 1 else INTERVALS.sub(*operands)


def resolve_features(
    evaluator: Evaluator,
    grid: Grid,
    breakpoints: Breakpoints,
    state: Mapping[Symbol, float],
    flat: float = FLAT,
) -> Grid:
    """Refine a grid until samples in its cells see every feature of a tape's outputs.

    Args:
        evaluator: The data, as expressions in x.
        grid: The grid, with the places of `breakpoints` among its anchors.
        breakpoints: The smooth pieces of the data.
        state: Typical values of the unknowns.
        flat: The relative size below which a feature does not matter.

    Raises:
        InputError: At a pole that is not one of the pieces' singular places.
        SolverError: If the data varies too fast for any mesh within the limits.
    """
    scan = Scan(evaluator, state, flat=flat)
    if not scan.watched:
        return grid
    halves = grid.inside(np.arange(grid.cells)[:, None], [0.0, 1.0])
    index, edges, subinterval = halves.index, halves.offsets, breakpoints.of_cells(grid)
    # A cell between two anchors is searched as two boxes, each from its own anchor.
    across = np.flatnonzero(index[:, 0] != index[:, 1])
    second = edges[across, 1:] - grid.widths[across, None] * [0.5, 0]
    edges[across, 1] = edges[across, 0] + grid.widths[across] / 2
    index, edges = np.append(index[:, 0], index[across, 1]), np.vstack([edges, second])
    subinterval = np.append(subinterval, subinterval[across])

    levels = []
    with DOUBLES.active():
        for _ in range(_MAX_LEVELS):

            def along(
                offsets: Interval, index: Array = index, subinterval: Array = subinterval
            ) -> Coordinate:
                return Coordinate(
                    grid.anchors, index[:, None], offsets, breakpoints.probes, subinterval[:, None]
                )

            ranges = scan.enclose([along(Interval(edges[:, :1], edges[:, 1:]))])
            if not scan.wild(ranges).any():
                break
            cuts = _cuts(edges)
            samples = scan.enclose([along(Interval(cuts, cuts))])
            scan.note_sizes(samples)
            excused = {s: _at_either_end(bad, cuts) for s, bad in scan.singular(samples).items()}
            wild = np.broadcast_to(scan.wild(ranges, excused), (len(edges), 1))[:, 0]
            seen = wild & np.ravel(scan.wild(_hulls(scan.tape, samples, cuts), excused, 0.5))
            finest = np.diff(edges)[:, 0] < 1e-13 * np.abs(edges[:, 0])
            if (wild & finest).any() or np.count_nonzero(wild) > _MAX_BOXES // _PARTS:
                _refuse(Points(grid.anchors, index[wild], edges[wild, 0]), float(grid.widths.sum()))
            levels.append((wild, seen[wild], index[wild], cuts[wild]))
            edges = np.stack([cuts[wild, :-1].ravel(), cuts[wild, 1:].ravel()], axis=1)
            index, subinterval = (
                np.repeat(index[wild], _PARTS),
                np.repeat(subinterval[wild], _PARTS),
            )
            if not len(edges):
                break
    return _with_needed_cuts(grid, levels)


def _cuts(edges: Array) -> Array:
    """Equal parts of each box, or equal ratios if one end is far nearer to the anchor."""
    shares = np.linspace(0, 1, _PARTS + 1)
    ratio = edges[:, 1:] / edges[:, :1]
    lopsided = (ratio > 0) & np.isfinite(ratio) & (np.abs(np.log(ratio)) > 5)
    cuts = np.where(lopsided, edges[:, :1] * ratio**shares, edges[:, :1] + np.diff(edges) * shares)
    cuts[:, -1] = edges[:, 1]
    return cuts


def _at_either_end(flags: Array, cuts: Array) -> Array:
    flags = np.broadcast_to(flags, cuts.shape)
    return flags[:, :1] | flags[:, -1:]


def _hulls(tape: Tape, samples: list[Any], cuts: Array) -> list[Any]:
    """The range of each step over the samples of a box."""
    return [
        Interval(value.low.min(axis=1, keepdims=True), value.high.max(axis=1, keepdims=True))
        if value is not None and np.ndim(value.low) == cuts.ndim
        else value
        for value in samples
    ]


def _with_needed_cuts(grid: Grid, levels: list[tuple[Array, Array, Array, Array]]) -> Grid:
    """Keep the cuts that lead to something that samples confirmed: intervals overestimate."""
    index, offsets, below = [grid.index], [grid.offsets], None
    for wild, seen, anchors, cuts in reversed(levels):
        needed = seen if below is None else seen | below.reshape(-1, _PARTS).any(axis=1)
        index.append(np.repeat(anchors[needed], _PARTS - 1))
        offsets.append(cuts[needed, 1:-1].ravel())
        below = np.zeros(len(wild), dtype=bool)
        below[wild] = needed
    return Grid.from_offsets(grid.anchors, np.concatenate(index), np.concatenate(offsets))


def _refuse(wild: Points, length: float) -> None:
    places = wild.distance_from(Fraction(0))
    if np.ptp(places) < 1e-3 * length:
        raise InputError(
            f"the data is unbounded or cannot be resolved near x = {np.median(places):.6g}; remove"
            " the pole, or if there is none, write the formula in terms of x minus that place"
        )
    raise SolverError(
        f"the data varies too fast between x = {places.min():.6g} and {places.max():.6g} for any"
        " mesh within the limits; solve on a shorter interval, or average the oscillation"
    )
