"""The slopes of a solution, and an estimate of their error from that of its values."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.coefficients.layers import Width, layer_widths
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.fluxes import Estimated, WeakFluxes
from layerfem.fem.interval.placement import MAX_ADAPTIVE_CELLS
from layerfem.fem.interval.start import state_in
from layerfem.mesh.points import exact_point
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layergrid.grid import Floats, Grid, Indices

_FAR_BETTER = 1e4
"""A heuristic: inside the domain a polynomial keeps its own slope, unless that is so much worse."""

_THIN, _ROUGH = 1e-4, 1e-3
"""Heuristics: a cell's share of the domain, and a slope's relative error, at a singularity."""


def first_derivative(
    w: DiscreteFunction,
    problem: Problem,
    errors: Mapping[str, float],
    points: Sequence[Array],
    axis: int | None,
) -> Estimated:
    """By unknown and point: the derivative along an axis, or for None the flux, with its error.

    Args:
        w: The solution.
        problem: Its problem.
        errors: Those of its values, by name. Without them, the errors of the result are nan.
        points: As for `DiscreteFunction.evaluate`.
        axis: The number of a coordinate in space, or None.
    """
    if isinstance(w, Extended):
        inside, beyond = w.clipped(points[0])
        with suppress(InputError):  # A saved solution may have lost its equation.
            problem = truncated(problem, w.ends)
        found = first_derivative(w.field, problem, errors, [inside], axis)
        if axis is None:
            return found
        return found._replace(values=np.where(beyond != 0, w.evaluate(points, (1,)), found.values))
    sizes = tuple(errors.get(name, np.nan) for name in problem.unknowns)
    if isinstance(w, Field):
        own, cells, t = w.located(points[0])
        slopes = slopes_of(w, problem, sizes) if errors else Slopes(own, np.array(sizes), None)
        t = slopes.field.arithmetic.array(t)
        values, spread = slopes.in_cells(cells, t)
        if axis is None:
            with DOUBLES.active(), slopes.field.arithmetic.active():
                diffusion = slopes.field.diffusion(problem, cells, t, values)
                values = -diffusion * values
                spread = np.where(np.isinf(spread), spread, to_floats(diffusion) * spread)
        return Estimated(*(each.reshape(-1, *points[0].shape) for each in (values, spread)))
    values = w.evaluate(points, tuple(int(i == (axis or 0)) for i in range(len(points))))
    steepness = _inverse_estimate(w.degree, _widths(w, problem, points, axis))
    spread = np.multiply.outer(sizes, steepness)
    if axis is not None:
        return Estimated(values, spread)
    if (fluxes := w.flux(problem, points)) is None:
        return Estimated(np.full(values.shape, np.nan), np.nan * spread)
    with DOUBLES.active():
        return Estimated(fluxes, np.abs(to_floats(fluxes) / to_floats(values)) * spread)


def meaningful(value: Decimal, error: float) -> Decimal:
    """A number rounded to the leading digit of its error.

    >>> str(meaningful(Decimal("0.33333334"), 2e-5)), str(meaningful(Decimal(21), 3e14))
    ('0.33333', '0E+14')
    """
    exponent = value.as_tuple().exponent
    if math.isinf(error):
        return Decimal("nan")
    if not isinstance(exponent, int) or math.isnan(error) or not error:
        return value
    unit = Decimal((0, (1,), max(Decimal(error).adjusted(), exponent)))
    return value.quantize(unit, context=Context(prec=len(value.as_tuple().digits) + 1))


@lru_cache(maxsize=2)
def slopes_of(w: Field, problem: Problem, errors: tuple[float, ...]) -> "Slopes":
    """The `Slopes` of a solution, with the weak residual if its problem has one."""
    try:
        equations = equations_of(problem) if problem.model.is_two_point else None
    except InputError:
        equations = None  # A saved solution may have lost its equation.
    return Slopes(w, np.array(errors), equations, lambda: _singular_places(problem))


def _singular_places(problem: Problem) -> frozenset[Fraction]:
    """Where the data is not finite, or the factor of a highest derivative vanishes."""
    from layerfem.fem.collocation.equations import FirstOrderEquations  # Few solutions need it.

    try:
        return FirstOrderEquations(problem).breakpoints.singular
    except InputError:
        return frozenset()


def _inverse_estimate(degree: int, widths: Floats) -> Floats:
    """The slope of an error of size 1 on cells, by Markov's inequality for the next degree."""
    return 2 * (degree + 1) ** 2 / widths


def _widths(
    w: DiscreteFunction, problem: Problem, points: Sequence[Array], axis: int | None
) -> Floats:
    """The width of the cell at each point along an axis; nan if the mesh cannot tell."""
    if widths_at := getattr(w, "widths_at", None):
        return np.asarray(widths_at(points, axis))
    exact = np.frompyfunc(exact_point, 1, 1)
    points = np.broadcast_arrays(*(np.array(exact(p)) if p.dtype == object else p for p in points))
    x, widths = to_floats(points[axis or 0]), np.full(points[0].shape, np.nan)
    if problem.dimension > 1:
        grids = getattr(w, "grids", None)
        return _widths_near(grids[axis], x) if grids else widths
    times = points[1] if len(points) > 1 else np.zeros(x.shape)
    for time in set(times.ravel().tolist()):
        snapshot = w.snapshot(Fraction(time) if len(points) > 1 else None)
        if isinstance(snapshot, Field):
            widths[times == time] = _widths_near(snapshot.grid, x[times == time])
    return widths


def _widths_near(grid: Grid, x: Floats) -> Floats:
    """The width of the thinnest cell that each double may stand in."""
    first = np.clip(np.searchsorted(grid.nodes, x.ravel(), "left") - 1, 0, grid.cells - 1)
    last = np.clip(np.searchsorted(grid.nodes, x.ravel(), "right") - 1, 0, grid.cells - 1)
    pairs = zip(first.tolist(), last.tolist(), strict=True)
    return np.reshape([grid.widths[a : b + 1].min() for a, b in pairs], x.shape)


class Slopes:
    """The slopes of a field whose values are right to within `errors`.

    Args:
        w: The field.
        errors: For each unknown.
        equations: The problem, if it is of second order. Then the slopes at the ends, and where
            cells are too thin to be differentiated, come from the weak residual.
        singular: Gives the places at which a slope may be infinite.
    """

    def __init__(
        self,
        w: Field,
        errors: Floats,
        equations: Equations | None,
        singular: Callable[[], frozenset[Fraction]] = frozenset,
    ) -> None:
        self.field, self._errors, self._singular = w, errors, singular
        self._equations = equations if w.grid.cells <= MAX_ADAPTIVE_CELLS else None

    def in_cells(self, cells: Indices, t: Array) -> Estimated:
        """By unknown and point, at the fractions t of the numbered cells."""
        w, share = self.field, to_floats(t)
        values = w.in_cells(cells, t, 1)
        steepness = _inverse_estimate(w.degree, w.grid.widths[cells])
        own = np.outer(self._errors, steepness) + self._unbounded_slopes(cells, share)
        if self._equations is None:
            # Where rounding is above the slope, and above any plain slope, nothing is known.
            plain = w.sizes[:, None] / w.grid.widths.sum()
            rounding = np.outer(w.arithmetic.epsilon * w.sizes, steepness)
            lost = rounding > np.maximum(np.abs(to_floats(values)), plain)
            return Estimated(np.where(lost, np.nan, values), own)
        with DOUBLES.active(), w.arithmetic.active():
            errors = own + self._hidden_layers(cells, share)
            weak = self._fluxes.slopes(cells, t)
            errors = np.fmin(errors, np.abs(to_floats(values - weak.values)) + weak.errors)
            better = weak.errors * _FAR_BETTER < errors
            for end, wall in enumerate(self._walls):
                there = (cells == end * (w.grid.cells - 1)) & (share == end)
                weak.values[:, there], weak.errors[:, there] = (each[:, None] for each in wall)
                better |= there & (weak.errors < errors)
        return Estimated(
            np.where(better, weak.values, values), np.where(better, weak.errors, errors)
        )

    @cached_property
    def _fluxes(self) -> WeakFluxes:
        assert self._equations is not None
        return WeakFluxes(self._equations, self.field, self._errors)

    @cached_property
    def _walls(self) -> list[Estimated]:
        return [self._fluxes.wall_slopes(end) for end in (0, 1)]

    @cached_property
    def _layers(self) -> list[Width]:
        assert self._equations is not None
        w = self.field.converted(DOUBLES)
        return layer_widths(self._equations, w.grid.anchors, state_in(w))[0]

    @cached_property
    def _steepening(self) -> Array:
        """By unknown, cell and side: whether the slope may be infinite at that node.

        That is a singular place, towards which a slope with few digits rises in a thin cell.
        """
        w, widths = self.field, self.field.grid.widths
        found = np.zeros((len(self._errors), len(widths), 2), dtype=bool)
        anchors = at_places(w.grid, frozenset(w.grid.anchors))
        cells = np.flatnonzero((anchors[:-1] | anchors[1:]) & (widths < _THIN * widths.sum()))
        ends = [w.arithmetic.array(np.full(len(cells), t)) for t in (0.0, 1.0)]
        slopes = np.abs(np.stack([to_floats(w.in_cells(cells, t, 1)) for t in ends], axis=-1))
        errors = np.outer(self._errors, _inverse_estimate(w.degree, widths[cells]))[..., None]
        found[:, cells] = (slopes > slopes[..., ::-1]) & (errors > _ROUGH * slopes)
        if found.any():
            singular = at_places(w.grid, self._singular())
            found &= np.stack([singular[:-1], singular[1:]], axis=-1)
        return found

    def _unbounded_slopes(self, cells: Indices, t: Floats) -> Floats:
        """By unknown: 2 E/d, the slope of an error E that goes like a root of the distance d."""
        with DOUBLES.active():
            distances = np.stack([t, 1 - t], axis=-1) * self.field.grid.widths[cells, None]
            slopes = np.multiply.outer(2 * self._errors, 1 / distances)
        return np.asarray(slopes.sum(axis=-1, where=self._steepening[:, cells]))

    def _hidden_layers(self, cells: Indices, t: Floats) -> Floats:
        """By unknown: the slope of the tails of layers, as far as they fit into the errors."""
        grid, total = self.field.grid, np.zeros((len(self._errors), len(t)))
        errors, ranges = self._errors[:, None], (2 * self.field.sizes + self._errors)[:, None]
        node = cells + (t > 0.5)
        offsets = grid.offsets[node] + grid.widths[cells] * (t - (t > 0.5))
        for layer in self._layers:
            depths = layer.side * offsets / layer.width
            beside = (grid.index[node] == layer.anchor) & (depths >= 0)
            total[:, beside] += np.minimum(errors, ranges * np.exp(-depths[beside])) / layer.width
        return total
