"""A bound for the slope of a second-order problem's solution, from the bound B of its values.

On a stretch of length d inside a cell, the error e = u - w has |e'| <= 2B/d somewhere, by the mean
value theorem. From there, k e'' = b e' + c e + residual gives on the whole stretch

    |e'| <= (2B/d + d (|c| B + |residual|)/k)/(1 - d |b|/k).

The coefficients are enclosed for slopes within twice that, so e' cannot leave that range.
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
from layerfem.fem.functionals import Subject, place_of, point_value
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.mesh.points import locate_exactly
from layergrid.grid import Floats

_USEFUL = 1e5
"""A heuristic: a bound that loses more than this against that of the values is left unused."""


class Slopes:
    """Bounds slopes of a Galerkin solution whose values have the bounds `errors`."""

    def __init__(self, equations: Equations, w: Field, errors: Floats) -> None:
        self._equations, self._w, self._errors = equations, w, errors

    def __call__(self, symbol: PointValue) -> Reading | None:
        """The slope with its bound, or None for a higher derivative or at a singular place."""
        problem, w, i = self._equations.problem, self._w, symbol.unknown
        if symbol.orders != (1, 0):
            return None
        value = arb(point_value(problem, Subject(w), symbol))
        (cell,), _ = locate_exactly(w.grid, [Fraction(place_of(problem, symbol)[0])])
        if self._residual.on_singular_place[cell].any():
            return None
        with DOUBLES.active():
            first = self._bound(i, cell, 0.0)
            error = self._bound(i, cell, 2 * first)
        # Twice the first is the range that the second was checked for.
        natural = self._errors[i] * (
            abs(float(value)) / (w.sizes[i] or 1) + 1 / self._equations.length
        )
        if not error <= min(2 * first, _USEFUL * natural):
            return None
        rounding = np.abs(self._residual.enclosures[1].magnitude[i, cell]).max()
        return Reading(value, error + w.degree**2 * w.arithmetic.epsilon * rounding, True)

    @cached_property
    def _residual(self) -> Residual:
        cells = Cells(self._w.grid, self._w.arithmetic, self._equations.breakpoints)
        return sample_residual(self._equations, self._w, cells)

    def _bound(self, i: int, cell: int, slopes: float) -> float:
        errors = self._errors
        operator = Operator(
            self._residual, [errors[:, None, None], np.array(slopes), np.array(0.0)]
        )
        k = operator.k.low[i, cell]
        load = operator.c.magnitude[i, cell] * errors[i]
        for (row, j), size in operator.couplings.items():
            load = (
                load
                + (row == i) * np.broadcast_to(size, operator.k.low.shape[1:])[cell] * errors[j]
            )
        load = SAMPLING_ALLOWANCE * ((load + self._residual.inside.magnitude[i, cell]) / k).max()
        drift = SAMPLING_ALLOWANCE * (operator.b.magnitude[i, cell] / k).max()
        if not (k > 0).all():
            return np.inf
        d = np.nanmin([self._w.grid.widths[cell], 0.5 / drift, np.sqrt(2 * errors[i] / load)])
        return float((2 * errors[i] / d + d * load) / (1 - d * drift))
