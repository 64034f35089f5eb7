"""A problem's known solution, to compare finite element functions with."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from layerfem.coefficients.breakpoints import (
    MAX_BREAKPOINTS,
    Breakpoints,
    add_place,
    find_breakpoints,
)
from layerfem.coefficients.equations import equations_of
from layerfem.coefficients.layers import special_places
from layerfem.coefficients.roots import feature_places
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Arithmetic, Array
from layerfem.expressions.calculus import partial
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.symbols import X, Y
from layerfem.expressions.tape import Tape
from layerfem.fem.function import Order
from layerfem.fem.interval.sampling import resolution_for
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.equation import Equation, equation_of
from layerfem.fem.tensor.fields import D_X, D_Y, VALUE
from layerfem.fem.tensor.formulas import Formulas, Split
from layerfem.fem.tensor.layers import graded_into_layers, layer_widths
from layerfem.fem.tensor.scan import scan
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Grid


class Exact:
    """The problem's `exact`."""

    def __init__(self, problem: Problem) -> None:
        if problem.model.exact is None:
            raise InputError("there is no `exact` to measure against; add it to the problem")
        self._problem, self._exact = problem, problem.model.exact

    def derivatives(self, arithmetic: Arithmetic, where: Coordinate, cells: Array | None) -> Array:
        """On an interval: u and u', by unknown and point; at a jump, from the cells of `grids`."""
        if cells is None:
            where = replace(where, probes=None)
        else:
            own = Breakpoints(self.grids[0].anchors)
            where = replace(
                where, probes=own.probes, subinterval=own.of_cells(self.grids[0])[cells]
            )
        values = self._with_slopes(arithmetic, [where], careful=True)
        shape = np.shape(where.offsets)
        return np.reshape([np.broadcast_to(value, shape) for value in values], (2, -1, *shape))

    def on_tensor(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """On a rectangle, as for a `Field`."""
        return np.broadcast_to(self._formulas[order].on_tensor(x, y)[0], (len(x), len(y)))

    def at(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """On a rectangle, as for a `Field`."""
        return self._formulas[order].at(x, y)[0]

    @cached_property
    def grids(self) -> tuple[Grid, ...]:
        """For each axis: nodes on its kinks, and cells in which samples see all its features."""
        problem = self._problem
        intervals = [problem.domain] if problem.dimension == 1 else problem.domain
        kinks = [
            find_breakpoints(self._exact, problem.parameters, ends, axis)
            for ends, axis in zip(intervals, (X, Y), strict=False)
        ]
        if self._problem.dimension == 2:
            equation, (x, y) = equation_of(self._problem), kinks
            across, along = (
                _layer_grid(equation, axis).union(Grid.from_offsets(own.places, [], []))
                for axis, own in enumerate((x, y))
            )
            return scan(equation, self._formulas[VALUE], (across, along), (x, y)).grids
        places = list(special_places(equations_of(self._problem)))
        features = feature_places(self._with_slopes, self._problem.domain)
        for place in [*kinks[0].places, *features][:MAX_BREAKPOINTS]:
            add_place(places, place)
        own = Breakpoints(tuple(sorted(places)), kinks[0].singular)
        grid = Grid.from_nodes(own.places, own.places)
        return (resolution_for(self._with_slopes, grid, own, {}).grids[X],)

    @cached_property
    def _with_slopes(self) -> Evaluator:
        slopes = [partial(u, X) for u in self._exact]
        return Evaluator(Tape([*self._exact, *slopes]), self._problem.parameters)

    @cached_property
    def _formulas(self) -> dict[Order, Formulas]:
        (u,) = self._exact
        parts = {VALUE: u, D_X: partial(u, X), D_Y: partial(u, Y)}
        return {
            o: Formulas(Split.of([v]), self._problem.parameters, None) for o, v in parts.items()
        }


exact_of = lru_cache(maxsize=8)(Exact)


def _layer_grid(equation: Equation, axis: int) -> Grid:
    """Cells in which a few Gauss points integrate a layer, to the end of its tail."""
    thin, thick = layer_widths(equation, axis)
    distances = [thin / 64, thin / 16, thin / 4, thin]
    while distances[-1] < 36 * thick:
        far = distances[-1] > 36 * thin
        distances.append(distances[-1] + max(1.5 * thin, distances[-1] / (2 if far else 6)))
    return graded_into_layers(equation, axis, distances)
