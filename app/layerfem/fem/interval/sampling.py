"""The points at which a residual is sampled, and what enclosures show that they can miss."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from layerfem.coefficients.breakpoints import Breakpoints, at_places
from layerfem.coefficients.equations import Equations, state_of
from layerfem.coefficients.remainders import Remainders, boxes_of, degree_of, remainders
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, Evaluator, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import Symbol, X
from layerfem.expressions.tape import Tape
from layerfem.fem.basis import Table, increments, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.kernels import kernels_for
from layerfem.mesh.resolution import Resolution, resolve
from layergrid import Grid

MAX_ADAPTIVE_CELLS = 20_000

_UNRESOLVED = 1e-3
"""Heuristic: a remainder above this share of a term says that no ellipse has served."""

_NARROW = 1e-6
"""Heuristic: a cell, over its distance from its anchor, on which rounding may be all there is."""

_MILD_DEGREE = 12
"""Heuristic: a polynomial of this degree in x and the unknowns has no narrow peak."""

_QUARTERINGS, _RISE = 150, 100.0
"""Heuristics: how near a singular place a source is looked for, and by what rise of the mass."""


class Data(Protocol):
    """A problem's data on an interval."""

    breakpoints: Breakpoints

    def evaluator(self, tape: Tape) -> Evaluator:
        """A tape with the parameters set."""


def sampling_table(degree: int, arithmetic: Arithmetic = DOUBLES) -> Table:
    """The n + 1 Chebyshev points of a cell of that degree."""
    return table(degree, ("chebyshev", 2 * degree + 9), arithmetic)


def seen_degree(degree: int) -> int:
    """M = 2n/3. A polynomial of degree m exceeds its samples by at most 1/cos(pi m/2n) = 2."""
    return 2 * (2 * degree + 8) // 3


def series_of(w: Field) -> dict[Symbol, Array]:
    """The Legendre series of the unknowns and of two derivatives, by cell, in doubles."""
    with w.arithmetic.active():
        own = to_floats(increments(w.coefficients))
    integral, derivative = _calculus(w.degree)
    values, slopes = own[..., 1:] @ integral, own[..., 1:] / w.grid.widths[:, None]
    values[..., 0] += to_floats(w.coefficients[..., 0])
    return state_of([values, slopes, slopes @ derivative / w.grid.widths[:, None]])


@lru_cache(maxsize=16)
def _calculus(degree: int) -> tuple[Array, Array]:
    """What takes a Legendre series in 2t - 1 to its integral from t = 0, and to its derivative."""
    unit = np.eye(degree)
    integral = legendre.legint(unit, lbnd=-1, scl=0.5, axis=1)
    integral[2:, 0] = 0  # But for rounding it is.
    return integral, legendre.legder(unit, scl=2, axis=1)


def remainders_along(
    equations: Data, tape: Tape, w: Field, tube: Mapping[Symbol, Array] | None = None
) -> Remainders | None:
    """The remainders of a tape with w put in, by cell; None if its outputs are such polynomials.

    A pole at a singular place is left out: it is an axis, or has been found to have an integral.
    """
    degree, pieces = seen_degree(w.degree), equations.breakpoints
    if degree_of(tape, w.degree) <= degree:
        return None
    boxes, state = boxes_of({X: w.grid}, {X: pieces}), series_of(w) if tape.inputs else {}
    return remainders(
        equations.evaluator(tape),
        boxes,
        degree,
        state,
        tube=tube,
        regular_poles=bool(pieces.singular),
    )


def resolution_for(
    evaluator: Evaluator,
    grid: Grid,
    breakpoints: Breakpoints | None,
    state: Mapping[Symbol, Array],
    accuracy: float = 1e-11,
    degree: int = 12,
) -> Resolution:
    """Refine a grid until the samples of cells of a degree see all of a tape's outputs.

    Args:
        evaluator: The data, as expressions in x.
        grid: The grid, with the places of `breakpoints` among its anchors.
        breakpoints: Where the data is smooth, if that is known.
        state: Constants for the unknowns.
        accuracy: What samples may miss, relative to the largest value.
        degree: The degree of the cells.
    """
    pieces = {X: breakpoints} if breakpoints else {}
    constants = {symbol: np.reshape(value, 1) for symbol, value in state.items()}
    singular = [breakpoints.singular] if breakpoints else []

    def enclose(grids: dict[Symbol, Grid]) -> Remainders:
        boxes = boxes_of(grids, pieces)
        found = remainders(evaluator, boxes, seen_degree(degree), constants)
        low, high = boxes[X].offsets
        if np.isinf(found.along).any() or (high - low < _NARROW * np.abs(low)).any():
            # No cut helps where the data is not real, or where its rounding is all that is left.
            middles = replace(boxes[X], offsets=(low + high) / 2)
            values = evaluator(DOUBLES, [middles], state)
            rounded = _ranges(
                evaluator, replace(middles, offsets=rounding_of((low + high) / 2)), state
            )
            for (own,), value, point, whole in zip(
                found.along, values, rounded, found.ranges, strict=True
            ):
                own[
                    np.isnan(value)
                    | (own < np.fmin(4 * point.width, _UNRESOLVED * whole.mignitude.max()))
                ] = 0
        return found

    if breakpoints and breakpoints.singular:
        grid = _towards_sources(evaluator, grid, breakpoints, state)
    return resolve(enclose, {X: grid}, accuracy, MAX_ADAPTIVE_CELLS, singular)


def _towards_sources(
    evaluator: Evaluator, grid: Grid, breakpoints: Breakpoints, state: Mapping[Symbol, Array]
) -> Grid:
    """Grade the cells at singular places as far as the data's mass rises and then falls again."""
    singular = at_places(grid, breakpoints.singular)
    cells, ends = np.nonzero(np.c_[singular[:-1], singular[1:]])
    steps = np.outer(grid.widths[cells] * (1 - 2 * ends), 0.25 ** np.arange(1, _QUARTERINGS))
    sides = Interval(np.minimum(steps, 4 * steps), np.maximum(steps, 4 * steps))
    index, piece = grid.index[cells + ends, None], breakpoints.of_cells(grid)[cells, None]
    parts = Coordinate(grid.anchors, index, sides, breakpoints.probes, piece)
    rises = np.zeros(steps.shape, dtype=bool)
    with DOUBLES.active():
        for values in _ranges(evaluator, parts, state):
            masses = values.magnitude * np.abs(steps)
            before = np.fmin.accumulate(masses, axis=1) + DOUBLES.epsilon * masses[:, :1]
            after = np.fmin.accumulate(masses[:, ::-1], axis=1)[:, ::-1]
            rises |= (masses > _RISE * np.maximum(before, after)) & np.isfinite(masses)
    row, depth = np.nonzero(np.logical_or.accumulate(rises[:, ::-1], axis=1)[:, ::-1])
    return grid.insert((cells + ends)[row], steps[row, depth]) if len(row) else grid


def _ranges(
    evaluator: Evaluator, boxes: Coordinate, state: Mapping[Symbol, Array]
) -> list[Interval]:
    values = evaluator.every_step(INTERVALS, [boxes])
    values = evaluator.with_state(INTERVALS, values, {s: Interval(v, v) for s, v in state.items()})
    return [values[slot] for slot in evaluator.tape.outputs]


def unseen_cells(equations: Equations, w: Field) -> Array:
    """The cells in which a nonlinear term may have a peak that dwarfs all of its samples."""
    if equations.compiled.linear:
        return np.zeros(w.grid.cells, dtype=bool)
    tape = equations.compiled.weak.values
    if degree_of(tape, 1) > _MILD_DEGREE and w.arithmetic is DOUBLES:
        kernels = kernels_for(equations, w.grid, w.degree)
        if kernels and kernels.encloses:
            along, ranges = kernels.remainders(w.coefficients, seen_degree(w.degree))
            if (along <= _UNRESOLVED * np.abs(ranges).max(axis=1)).all() and along.max() < np.inf:
                return np.zeros(w.grid.cells, dtype=bool)
    return hidden_peaks(equations, tape, w)


def hidden_peaks(equations: Data, tape: Tape, w: Field) -> Array:
    """The same for the outputs of any tape in x and the values and slopes of w."""
    unseen, breakpoints = np.zeros(w.grid.cells, dtype=bool), equations.breakpoints
    if degree_of(tape, 1) <= _MILD_DEGREE:
        return unseen
    evaluator, found = equations.evaluator(tape), remainders_along(equations, tape, w)
    assert found is not None
    cells, points = Cells(w.grid, DOUBLES, breakpoints), table(w.degree, ("gauss", w.degree + 4))
    state = state_of(cells.sample(to_floats(w.coefficients), points, order) for order in (0, 1))
    samples = evaluator(DOUBLES, [cells.coordinate(points)], state)
    for (remainder,), values, seen in zip(found.along, found.ranges, samples, strict=True):
        unseen |= (remainder > np.abs(seen).max()) & ~(remainder < _UNRESOLVED * values.magnitude)
    singular = at_places(w.grid, breakpoints.singular)
    return unseen & ~(singular[:-1] | singular[1:])
