"""Integrals of a formula in x and a field, on cells that resolve what the formula adds."""

from collections.abc import Callable, Mapping

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints, at_places
from layerfem.coefficients.remainders import boxes_of, degree_of, remainders
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.symbols import Symbol, Unknown, X, unknown
from layerfem.fem.basis import table
from layerfem.fem.functionals import Quadrature
from layerfem.fem.interval import placement
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.sampling import seen_degree, series_of
from layergrid import Grid

# Heuristics. They steer the quadrature, whose error is measured.
_MAX_ROUNDS, _PATIENCE, _GAIN = 60, 5, 0.9
_ROUNDING, _CANCELLATION = 64, 1e6  # In last places; and a factor that an integrand may add.
_SLOW_RULE = 30  # At a pole or a jump, the finer rule is hardly better than the rough one.
_NO_FIT, _FAINT = 1e-3, 1e-7  # A remainder over the formula's size; a peak over its largest value.

type Held = Callable[[Unknown], tuple[int, int]]
"""Gives the row of the field that holds a derivative, and the order still to be taken of it."""


def gauss_rule(field: Field, held: Held, cells: Cells, count: int) -> Quadrature:
    """Gauss's rule on the field's cells, or on finer ones."""
    gauss = table(field.degree, ("gauss", count), field.arithmetic)
    where = cells.coordinate(gauss)

    def derivative(symbol: Unknown) -> Array:
        row, order = held(symbol)
        own = Field(field.grid, field.coefficients[row : row + 1], field.arithmetic)
        if cells.grid is field.grid:
            return cells.sample(own.coefficients, gauss, order)[0]
        return own.at(where, order)[0]

    with field.arithmetic.active():
        return Quadrature([where], cells.widths[:, None] * gauss.weights, derivative)


def adapted_rule(
    field: Field,
    held: Held,
    integrand: Evaluator,
    breakpoints: Breakpoints,
    counts: tuple[int, int],
    terms: Callable[[Quadrature], Array],
    known: Mapping[Symbol, Array],
) -> tuple[Quadrature, Array, float]:
    """Cut cells until two rules agree.

    Args:
        field: The function.
        held: Where its derivatives are.
        integrand: The formula.
        breakpoints: Its kinks, jumps and poles.
        counts: The points in a cell, of the rough and of the fine rule.
        terms: Gives the weights of a rule times the formula.
        known: The unknown constants in it.

    Returns:
        The fine rule, its terms, and the error of their sum, which is infinite if it diverges.
    """
    arithmetic, grid = field.arithmetic, field.grid
    if not set(breakpoints.places) <= set(grid.anchors):
        grid = grid.union(Grid.from_nodes(breakpoints.places, breakpoints.places))
    if (finer := placement.resolve_data(integrand, grid, breakpoints)).cells > grid.cells:
        grid = finer
    history: list[float] = []
    for _ in range(_MAX_ROUNDS):
        cells = Cells(grid, arithmetic, breakpoints)
        rough, rule = (gauss_rule(field, held, cells, count) for count in counts)
        fine = terms(rule)
        with DOUBLES.active(), arithmetic.active():
            differences = np.abs(to_floats(terms(rough).sum(axis=1) - fine.sum(axis=1)))
            excess = _beyond_samples(field, held, integrand, cells, known, fine / rule.weights)
        unbounded = np.isinf(excess)
        differences += np.where(unbounded, 0.0, excess * grid.widths)
        negligible = _ROUNDING * arithmetic.epsilon * np.abs(to_floats(fine)).sum()
        history.append(float(differences.sum()))
        if len(history) > _PATIENCE and history[-1] > _GAIN * max(history[-_PATIENCE:-1]):
            if history[-1] < _CANCELLATION * negligible:
                break
            worst = int(np.argmax(differences))
            if unbounded[worst] or at_places(grid, breakpoints.singular)[worst : worst + 2].any():
                return rule, fine, np.inf
        marked = differences > max(negligible, differences.max() / 30)
        finer = placement.refine(grid, marked, breakpoints.singular)
        if finer.cells == grid.cells or finer.cells > placement.MAX_ADAPTIVE_CELLS:
            break
        grid = finer
    return rule, fine, history[-1] * (_SLOW_RULE if len(history) > 1 else 1)


def _beyond_samples(
    field: Field,
    held: Held,
    integrand: Evaluator,
    cells: Cells,
    known: Mapping[Symbol, Array],
    samples: Array,
) -> Array:
    """By cell: how far a formula that no polynomial fits may go beyond its samples.

    That shows a peak in an unknown, such as exp(-(u/1e-9)^2), which both rules miss.
    """
    tape, grid = integrand.tape, cells.grid
    fields = [s for slot in tape.inputs if isinstance(s := tape.steps[slot].symbol, Unknown)]
    if not fields or degree_of(tape, field.degree) < np.inf:
        return np.zeros(grid.cells)
    series = series_of(field if grid is field.grid else field.converted(DOUBLES).on(grid))
    state: dict[Symbol, Array] = {symbol: series[unknown(*held(symbol))] for symbol in fields}
    state |= {symbol: np.array([float(value)]) for symbol, value in known.items()}
    boxes = boxes_of({X: grid}, {X: cells.breakpoints} if cells.breakpoints else {})
    ((remainder,),), (values,) = remainders(integrand, boxes, seen_degree(field.degree), state)
    seen = to_floats(samples)
    excess = np.maximum(values.high - seen.max(axis=1), seen.min(axis=1) - values.low)
    rough = ~(remainder < _NO_FIT * values.magnitude)
    return np.where(rough & (excess > _FAINT * np.abs(seen).max()), excess, 0.0)
