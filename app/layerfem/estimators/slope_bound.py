"""A bound for the slope of a second-order problem's solution, from the bound B of its values.

On a stretch of length d inside a cell, the error e = u - w has |e'| <= 2B/d somewhere, by the mean
value theorem. From there, k e'' = b e' + c e + residual gives on the whole stretch

    |e'| <= (2B/d + d (|c| B + |residual|)/k)/(1 - d |b|/k).

The coefficients are enclosed for a wider range of slopes, so e' cannot leave that range.
"""

from fractions import Fraction
from functools import cached_property

import numpy as np
from flint import arb

from layerfem.coefficients.equations import Equations
from layerfem.estimators.barrier import SAMPLING_ALLOWANCE
from layerfem.estimators.operator import Operator
from layerfem.estimators.outputs import Reading
from layerfem.estimators.residual import Residual, sample_residual
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.symbols import PointValue
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.functionals import Subject, place_of, point_value
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.fluxes import WeakFluxes
from layerfem.mesh.points import locate_exactly
from layergrid.grid import Floats

_USEFUL = 1e5
"""A heuristic: a bound that loses more than this against that of the values is left unused."""


class Slopes:
    """Reads the slopes of a Galerkin solution whose values have the `errors`, bounds or not."""

    def __init__(self, equations: Equations, w: Field, errors: Floats, *, bounded: bool) -> None:
        self._equations, self._w, self._errors, self._bounded = equations, w, errors, bounded

    def __call__(self, w: DiscreteFunction, symbol: PointValue) -> Reading | None:
        """A slope with its bound; else at a wall, the estimate from the weak residual."""
        equations, i = self._equations, symbol.unknown
        assert isinstance(w, Field)
        if symbol.orders != (1, 0):
            return None
        place = Fraction(place_of(equations.problem, symbol)[0])
        value = arb(point_value(equations.problem, Subject(w), symbol))
        natural = self._errors[i] * (abs(float(value)) / (w.sizes[i] or 1) + 1 / equations.length)
        with DOUBLES.active():
            if self._bounded and w is self._w:
                cell = int(locate_exactly(w.grid, [place])[0][0])
                within = 2 * self._bound(i, cell, 0.0)
                if within < _USEFUL * natural and (error := self._bound(i, cell, within)) < within:
                    largest = self._residual.enclosures[1].magnitude[i, cell].max()
                    return Reading(
                        value, error + w.degree**2 * w.arithmetic.epsilon * largest, True
                    )
            if place in equations.interval:
                end = equations.interval.index(place)
                slopes, errors = WeakFluxes(equations, w, self._errors).wall_slopes(end)
                if errors[i] < np.inf:
                    return Reading(arb(slopes[i]), float(errors[i]), False)
        return None

    @cached_property
    def _residual(self) -> Residual:
        cells = Cells(self._w.grid, self._w.arithmetic, self._equations.breakpoints)
        return sample_residual(self._equations, self._w, cells)

    def _bound(self, i: int, cell: int, within: float) -> float:
        """The bound in a cell, provided that |e'| is `within` a range; else infinity."""
        residual, errors = self._residual, self._errors
        ones = np.ones(residual.inside.low.shape)
        operator = Operator(residual, [errors[:, None, None] * ones, within * ones, 0 * ones])
        k = operator.k.low[i, cell].min()
        if not k > 0 or residual.on_singular_place[cell].any() or operator.unresolved[cell]:
            return np.inf
        load = operator.c.magnitude[i, cell] * errors[i] + residual.inside.magnitude[i, cell]
        for (row, j), size in operator.couplings.items():
            if row == i:
                load = load + (size * ones[0])[cell] * errors[j]
        load = SAMPLING_ALLOWANCE * (load.max() + 1.5 * residual.remainder[i, cell]) / k
        drift = SAMPLING_ALLOWANCE * operator.b.magnitude[i, cell].max() / k
        d = np.nanmin([self._w.grid.widths[cell], 0.5 / drift, np.sqrt(2 * errors[i] / load)])
        return float((2 * errors[i] / d + d * load) / (1 - d * drift))
