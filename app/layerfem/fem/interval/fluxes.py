"""Fluxes from the weak residual, which needs no derivative of the solution in a thin cell.

Testing F' = G with 1 - t on a cell of width h gives the flux at its left node,

    F(left) = mean of F - integral of G (1 - t),

and the integral of G carries it to any other point. Each node takes the cell from which that is
most accurate. If |u - w| <= E, then by parts a cell's formula is off by about
E (2 k/h + |q| + 2 |b| + |c| h/2), and crossing a cell adds E (|c| h + the variation of b). Here k
and q are the derivatives of F in u' and u, and b and c those of G. These errors are estimates.
"""

from typing import NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import Equations, state_of
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import Entry, Terms
from layergrid.grid import Floats, Indices

_LEAST_POINTS = 20
"""The data was resolved for the reference solution, whose degree may be far above the field's."""

_TAIL = 4
"""The last Legendre coefficients of G, which stand for the error of its quadrature."""

_NEWTON_STEPS = 8


class Estimated(NamedTuple):
    """Numbers in a working precision, and an estimate of the error of each."""

    values: Array
    errors: Floats

    def or_better(self, other: "Estimated") -> "Estimated":
        """For each number, the one with the smaller error."""
        better = other.errors < self.errors
        return Estimated(
            np.where(better, other.values, self.values), np.where(better, other.errors, self.errors)
        )


class WeakFluxes:
    """The fluxes F of a field that solves a problem to within `errors` in each unknown."""

    def __init__(self, equations: Equations, w: Field, errors: Floats) -> None:
        self._equations, self._w, self._errors = equations, w, errors
        arithmetic, count = w.arithmetic, max(w.degree + 4, _LEAST_POINTS)
        cells = Cells(w.grid, arithmetic, equations.breakpoints)
        points, gauss = (table(r, ("gauss", count), arithmetic) for r in (w.degree, count))
        state = [cells.sample(w.coefficients, points, order) for order in (0, 1)]
        with DOUBLES.active(), arithmetic.active():
            terms = _evaluate(
                equations, equations.compiled.weak, w, cells.coordinate(points), state
            )
            flux, lower = np.split(terms, 2)
            # The slopes of the modes are the Legendre polynomials, so these coefficients of G are
            # those of its antiderivative.
            scaled = lower * cells.widths[:, None]
            gains = arithmetic.matmul(scaled, gauss.tests[1])
            gains = gains * arithmetic.array(np.maximum(2.0 * np.arange(count + 1) - 1, 0))
            left = (flux * gauss.weights - scaled * gauss.tests[0][:, 0]).sum(axis=-1)
            quadrature = np.abs(to_floats(gains[..., -_TAIL:])).sum(axis=-1)
            quadrature += arithmetic.epsilon * np.abs(to_floats(scaled)).max(axis=-1)
            own, crossing = self._sensitivities(cells.doubles, state)
            self._crossing = crossing + quadrature
            nodes = at_places(w.grid, equations.poles)
            if len(beside := np.flatnonzero(nodes[:-1] | nodes[1:])):
                # Gauss's rule misses most of the mass of a pole.
                moments = self._moments(cells, beside)
                left[:, beside] = (flux[:, beside] * gauss.weights).sum(axis=-1) - moments[..., 0]
                gains[:, beside, 1] = moments[..., 0] + moments[..., 1]
                lost = np.abs(
                    to_floats(moments[..., :2] - self._moments(cells, beside, 2)[..., :2])
                )
                quadrature[:, beside] = lost.sum(axis=-1)
            own += quadrature
            self._nodal = _best_at_nodes(Estimated(left, own), gains[..., 1], self._crossing)
        self._gains = Field(w.grid, gains, arithmetic)

    def slopes(self, cells: Indices, t: Array) -> Estimated:
        """The slopes at which the fluxes are these, at the fractions t of the numbered cells."""
        w, equations = self._w, self._equations
        with DOUBLES.active(), w.arithmetic.active():
            flux = self._at(cells, t)
            if equations.compiled.plain_flux:
                return flux
            where = w.coordinate(cells, t, equations.breakpoints)
            return self._solved(equations.compiled.fluxes, flux, where, cells, t)

    def wall_slopes(self, end: int) -> Estimated:
        """By unknown, the slope at an end: from the flux, or from a condition that holds it."""
        w, equations = self._w, self._equations
        cells, t = np.array([end * (w.grid.cells - 1)]), w.arithmetic.array(np.array([float(end)]))
        shape = equations.size, 1
        with DOUBLES.active(), w.arithmetic.active():
            zero = Estimated(w.arithmetic.zeros(shape), np.zeros(shape))
            where = w.coordinate(cells, t, equations.breakpoints)
            given = self._solved(equations.compiled.conditions[end], zero, where, cells, t)
        values, errors = self.slopes(cells, t).or_better(given)
        return Estimated(values[:, 0], errors[:, 0])

    def _moments(self, cells: Cells, chosen: Indices, coarser: int = 1) -> Array:
        """The integrals of G against the modes, by the tanh-sinh rule or by a coarser one."""
        w, equations = self._w, self._equations
        rule = table(w.degree, ("tanh-sinh", (8 * w.degree + 128) // coarser + 1), w.arithmetic)
        state = [cells.sample(w.coefficients, rule, order, chosen) for order in (0, 1)]
        terms = _evaluate(
            equations, equations.compiled.weak, w, cells.coordinate(rule, chosen), state
        )
        lower = terms[equations.size :]
        lower[~np.isfinite(to_floats(lower))] = w.arithmetic.zero
        return w.arithmetic.matmul(lower * cells.widths[chosen, None], rule.tests[0])

    def _at(self, cells: Indices, t: Array) -> Estimated:
        """The fluxes, carried from the better node of each cell."""
        (values, errors), gains = self._nodal, self._gains
        gained, crossing = gains.in_cells(cells, t), self._crossing[:, cells]
        remaining, share = gains.coefficients[:, cells, 1] - gained, to_floats(t)
        left = Estimated(values[:, cells] + gained, errors[:, cells] + share * crossing)
        right = values[:, cells + 1] - remaining, errors[:, cells + 1] + (1 - share) * crossing
        return left.or_better(Estimated(*right))

    def _solved(
        self, terms: Terms, target: Estimated, where: Coordinate, cells: Indices, t: Array
    ) -> Estimated:
        """The slopes at which some terms take given values, each by Newton's method."""
        w, equations = self._w, self._equations
        values, slopes = w.in_cells(cells, t), w.in_cells(cells, t, 1)
        solvable = [
            i
            for i in range(equations.size)
            if [j for row, j, order in terms.derivatives if row == i and order] == [i]
        ]
        errors = np.full(slopes.shape, np.inf)
        if terms.linear:
            slopes[solvable] = w.arithmetic.zero  # The field's own may be huge, by rounding.
        for _ in range(0 if not solvable else 1 if terms.linear else _NEWTON_STEPS):
            defects = _evaluate(equations, terms, w, where, [values, slopes]) - target.values
            found = equations.jacobian(terms, w.arithmetic, where, state_of([values, slopes]))
            for i in solvable:
                step = defects[i] / found[Entry(i, i, 1)]
                slopes[i] = w.arithmetic.midpoints(slopes[i] - step)
                spread = target.errors[i] + sum(
                    np.abs(to_floats(found.get(Entry(i, j, 0), 0.0))) * error
                    for j, error in enumerate(self._errors)
                )
                errors[i] = spread / np.abs(to_floats(found[Entry(i, i, 1)]))
                errors[i] += w.arithmetic.epsilon * np.abs(to_floats(slopes[i]))
                errors[i] += 0 if terms.linear else np.abs(to_floats(step))
        return Estimated(slopes, np.where(np.isnan(errors), np.inf, errors))

    def _sensitivities(self, cells: Cells, state: list[Array]) -> Floats:
        """By unknown and cell: the error of the cell's own formula, and that of crossing it."""
        equations, widths = self._equations, cells.grid.widths
        where = cells.coordinate(table(1, ("gauss", state[0].shape[-1])))
        found = equations.jacobian(
            equations.compiled.weak, DOUBLES, where, state_of(map(to_floats, state))
        )
        own, crossing = both = np.zeros((2, equations.size, cells.count))
        for (row, j, order), value in found.items():
            value = np.broadcast_to(value, state[0].shape[1:]) * self._errors[j]
            i, size = row % equations.size, np.abs(value).max(axis=-1)
            if row < equations.size:
                own[i] += 2 * size / widths if order else size
            else:
                own[i] += 2 * size if order else size * widths / 2
                crossing[i] += np.abs(np.diff(value)).sum(axis=-1) if order else size * widths
        return both


def _evaluate(
    equations: Equations, terms: Terms, w: Field, where: Coordinate, state: list[Array]
) -> Array:
    outputs = equations.evaluator(terms.values)(w.arithmetic, [where], state_of(state))
    return np.array([np.broadcast_to(output, state[0].shape[1:]) for output in outputs])


def _best_at_nodes(left: Estimated, gains: Array, crossing: Floats) -> Estimated:
    """By unknown and node: the best of all cells' fluxes, found by a sweep in each direction."""
    values = np.hstack([left.values, left.values[:, -1:] + gains[:, -1:]])
    errors = np.nan_to_num(np.hstack([left.errors, left.errors[:, -1:]]), nan=np.inf)
    for i, (flux, error) in enumerate(zip(values, errors, strict=True)):
        for cell in range(gains.shape[1]):
            if left.errors[i, cell] < error[cell + 1]:
                flux[cell + 1] = left.values[i, cell] + gains[i, cell]
                error[cell + 1] = left.errors[i, cell]
            if (carried := error[cell] + crossing[i, cell]) < error[cell + 1]:
                flux[cell + 1], error[cell + 1] = flux[cell] + gains[i, cell], carried
        for cell in reversed(range(gains.shape[1])):
            if (carried := error[cell + 1] + crossing[i, cell]) < error[cell]:
                flux[cell], error[cell] = flux[cell + 1] - gains[i, cell], carried
    return Estimated(values, errors)
