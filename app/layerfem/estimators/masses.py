"""The residual in a cell at a singular place, where it has an integral but maybe no maximum.

The cell is halved again and again towards the place. On each part the residual R is within its
remainder of a polynomial, so samples give its integrals. Let phi solve the linearised equation in
the cell with the load -R, and vanish at both nodes. Then w + phi has no residual in the cell, but
other slopes at the nodes. Over the diffusion k, the equation is phi'' = R/k + b phi' + c phi, so

    |phi'| <= P = m/(1 - theta),  m = integral of |R/k|,  theta = integral of |b| + h |c|,

and phi' at a node is the integral of R/k against that node's hat function, up to theta P. On an
axis b has no integral but damps: there phi has no slope, and of the other only the bound P is used.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from layerfem.coefficients.equations import Equations, state_of
from layerfem.coefficients.remainders import remainders
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS, UNDERFLOW, Interval
from layerfem.expressions.symbols import Symbol, X, symbols_in, unknown
from layerfem.fem.basis import increments, modes
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.sampling import seen_degree
from layerfem.mesh import rules
from layerfem.problem.compiled import Entry

_HALVINGS = 480
"""They leave 3e-145 of the cell, whose square is still a double."""

_LEAST_WEIGHT = 1e-100
"""A diffusion that vanishes, as x^2 does, is followed only this far, clear of underflow."""

_LINEAR = 2.0**-26
"""Below this share of a cell, w' - w'(0) is nearer to d w'' than to its value in doubles."""

_WIDEST_SLIVER = 1e-12
"""Relative to the domain: what a bound may leave to the assumption."""

_LEVEL = 16.0
"""Heuristic: masses within this factor of the least are rounding, not a rise."""

_NOT_INTEGRABLE = 1e-3
"""Heuristic: d |b| + d^2 |c| at the least distance d, above which the place is taken as an axis."""

_SAMPLED_PARTS = 8
"""The parts that the cell's own samples reach."""

_SUMMATION = 32
"""Units of rounding in the weights and in a sum of thousands of terms."""


class Correction(NamedTuple):
    """What is known of phi, by unknown.

    Attributes:
        slopes: phi' at both ends of the cell.
        steepest: P.
        doubt: Why these are only estimates; empty if they are bounds.
        coarse: Whether a smaller cell may remove the doubt.
        lost: Whether they are worth less than the cell's samples, for rounding has spoilt them.
    """

    slopes: Interval
    steepest: Array
    doubt: str = ""
    coarse: bool = False
    lost: bool = False


class SingularCell:
    """The residual of w in a cell whose left (0) or right (1) end is a singular place."""

    def __init__(self, equations: Equations, w: Field, cell: int, end: int) -> None:
        self._equations, self._inward, self._degree = equations, 1 - 2 * end, seen_degree(w.degree)
        self._width, anchor = w.grid.widths[cell], w.grid.index[cell + end]
        self._place, pieces = w.grid.anchors[anchor], equations.breakpoints
        t, weights, to_series = _parts(w.degree)
        lengths = self._width * t[:, 0]  # Each part is as long as it is far from the place.

        def at(distances: Interval) -> dict[Symbol, Coordinate]:
            offsets = INTERVALS.neg(distances) if end else distances
            piece = pieces.of_cells(w.grid)[cell]
            return {X: Coordinate(w.grid.anchors, anchor, offsets, pieces.probes, piece)}

        evaluator, samples = (
            equations.evaluator(equations.compiled.strong.values),
            _at(w, cell, end),
        )
        self._symmetric: dict[Symbol, Array] = {}
        self._boxes = at(Interval(lengths, 2 * lengths))
        self._series = {symbol: values.middle @ to_series for symbol, values in samples.items()}
        for i in range(equations.size):
            if (end, i) in equations.symmetry_axes and self._place == equations.interval[end]:
                # The slope on the axis is only rounding, which phi takes off; it must not meet 1/d.
                slopes, curvatures = (samples[unknown(i, order)].middle for order in (1, 2))
                tangent = self._inward * self._width * t * curvatures
                self._symmetric[unknown(i, 1)] = np.where(t < _LINEAR, tangent, slopes) @ to_series
        remainder = remainders(evaluator, self._boxes, self._degree, self._series).along[:, 0]
        steps = evaluator.every_step(INTERVALS, at(rounding_of(self._width * t)))
        steps = evaluator.with_state(INTERVALS, steps, samples)
        residual = Interval(*np.stack([steps[slot] for slot in evaluator.tape.outputs], axis=1))
        masses = lengths * (2 * residual.magnitude.max(axis=-1) + 3 * remainder)

        # The last sliver begins where the masses are least: past that, doubles have lost the data.
        total = np.fmin(masses.sum(axis=0), np.inf)
        if not equations.compiled.plain_flux:
            fluxes, points = equations.compiled.fluxes, at(rounding_of(lengths))[X]
            state = {symbol: Interval(*(e[:, 0] for e in ends)) for symbol, ends in samples.items()}
            found = equations.jacobian(fluxes, INTERVALS, points, state)
            for i in range(equations.size):
                k = np.broadcast_to(found[Entry(i, i, 1)].magnitude, lengths.shape)
                total = total[: np.count_nonzero(~(k[: len(total)] < _LEAST_WEIGHT * k[0]))]
        least = np.isfinite(total) & (total <= _LEVEL * total.min() + UNDERFLOW)
        count = np.flatnonzero(least).max(initial=0) + 1
        sliver = 2 * masses[:, count - 1] / (1 - equations.poles.get(self._place, 0.0))
        self._lengths, self._masses = lengths[:count], masses[:, :count]
        self._masses[:, -1] += sliver
        # The rule has positive weights, and is exact for the polynomials times a hat function.
        errors = lengths * (residual.width.max(axis=-1) + 2 * remainder)
        errors += _SUMMATION * DOUBLES.epsilon * masses
        self._errors = errors[:, :count].sum(axis=1) + sliver
        loads = (residual.middle * weights * lengths[:, None])[:, :count]
        self._moments = np.einsum("ipq,hpq->ih", loads, [t[:count] - 1, t[:count]])

    def correction(self) -> Correction:
        """Enclose phi, with the coefficients taken over a tube that holds w + phi."""
        entries = self._coefficients(np.zeros(len(self._masses)))
        found = self._correction(entries)
        if self._equations.compiled.linear:
            return found
        wide = self._correction(self._coefficients(2 * found.steepest))
        if (wide.steepest <= 2 * found.steepest).all():
            return wide
        return found._replace(doubt=self._doubt("a coefficient varies too much"), coarse=True)

    def _coefficients(self, steepest: Array) -> dict[Entry, Interval]:
        """The range of each derivative of the equations, by part."""
        strong, reach = self._equations.compiled.strong, steepest[:, None]
        evaluator, entries = self._equations.evaluator(strong.jacobian), {}
        # Let phi change u first, then u', then u''. So c is taken at w' and w'', and b at w''.
        parts = [(range(3), reach, self._series)]
        reactions = (c for entry, c in strong.derivatives.items() if entry.order == 0)
        if self._symmetric.keys() & symbols_in(*reactions):
            parts.append((range(1), 0 * reach, self._series | self._symmetric))
        for orders, slopes, series in parts:
            tube = state_of([reach * self._width, slopes, 0 * reach])
            found = remainders(evaluator, self._boxes, self._degree, series, tube=tube)
            for entry, ends in zip(strong.derivatives, found.ranges, strict=True):
                if entry.order in orders:
                    entries[entry] = Interval(*(np.resize(e, len(self._lengths)) for e in ends))
        return entries

    def _correction(self, entries: dict[Entry, Interval]) -> Correction:
        size, lengths = len(self._masses), self._lengths
        k = Interval(*-np.stack([entries[Entry(i, i, 2)] for i in range(size)], axis=1)[::-1])
        signs, over_k = np.sign(k.middle[:, 0]), 1 / k.mignitude
        # By row, column, order and part: the terms of theta, and those that do not damp.
        terms, against = np.zeros((2, size, size, 2, len(lengths)))
        for (i, j, order), value in entries.items():
            if order < 2:
                terms[i, j, order] = against[i, j, order] = value.magnitude * over_k[i]
            if order < 2 and i == j:
                damping = INTERVALS.mul(value, Interval.point(signs[i] * (-self._inward) ** order))
                against[i, i, order] = np.maximum(-damping.low, 0) * over_k[i]
        own = np.arange(size)
        on_axis = terms[own, own, :, -1] @ lengths[-1] ** np.array([2, 1]) > _NOT_INTEGRABLE
        against[~on_axis, :, 1], terms[on_axis] = terms[~on_axis, :, 1], against[on_axis]
        theta = (terms[:, :, 1] + self._width * terms[:, :, 0]) @ lengths
        rate = np.abs(np.linalg.eigvals(theta)).max() if np.isfinite(theta).all() else np.inf
        theta = theta if rate <= 0.5 else np.eye(size) / 2
        steepest = np.linalg.solve(np.eye(size) - theta, (self._masses * over_k).sum(axis=1))

        least, most = 1 / k.magnitude.max(axis=1), over_k.max(axis=1)
        slopes = self._inward * self._moments * (signs * least)[:, None]
        slack = most * self._errors + (most - least) * self._masses.sum(axis=1) + theta @ steepest
        slack = np.where(on_axis[:, None], np.outer(steepest, [0, 1]), slack[:, None])
        slopes = np.where(on_axis[:, None], 0.0, slopes)

        ends = np.s_[:, :: self._inward]
        found = Correction(Interval.around(slopes[ends], slack[ends]), steepest)
        if lengths[-1] > _WIDEST_SLIVER * self._equations.length:
            doubt = self._doubt("terms of the data cancel, so that doubles lose them,")
            return found._replace(doubt=doubt, lost=self._place not in self._equations.poles)
        unseen = (against.max(axis=-1) > 2 * against[..., :_SAMPLED_PARTS].max(axis=-1)).any()
        if rate > 0.5 or unseen:
            doubt = self._doubt("a coefficient is too large, or unbounded,")
            return found._replace(doubt=doubt, coarse=bool(rate > 0.5))
        return found

    def _doubt(self, cause: str) -> str:
        return f"{cause} beside the singular place x = {float(self._place):g}"


@lru_cache(maxsize=8)
def _parts(degree: int) -> tuple[Array, Array, Array]:
    """By part, its Chebyshev points in [0, 1]; Clenshaw-Curtis weights; and samples to series."""
    points = rules.chebyshev(2 * degree + 8)
    to_series = np.linalg.inv(chebyshev.chebvander(2 * points - 1, len(points) - 1)).T
    weights = to_series[:, ::2] @ (1 / (1 - np.arange(0, len(points), 2.0) ** 2))
    return (
        np.outer(0.5 ** np.arange(1, _HALVINGS + 1), 1 + points),
        weights,
        to_series[:, : degree + 1],
    )


@lru_cache(maxsize=2)
def _modes(degree: int) -> list[tuple[Array, Array]]:
    """The modes and two derivatives at the points of `_parts`, each with a bound of its size."""
    t = _parts(degree)[0]
    slopes, curvatures = (np.array(list(modes(degree, t, order))) for order in (1, 2))
    # Legendre's equation gives values that keep their digits as t goes to zero.
    k = np.arange(2, degree + 1)[:, None, None]
    values = np.concatenate([[1 - t, t], t * (t - 1) * curvatures[2:] / (k * (k - 1))])
    sizes = np.abs(curvatures).max(axis=(1, 2), keepdims=True)
    return [
        (values, np.array([1 + 0 * t] + [t] * degree)),
        (slopes, 1 + 0 * sizes),
        (curvatures, sizes),
    ]


def _at(w: Field, cell: int, end: int) -> dict[Symbol, Interval]:
    """Enclosures of w and two derivatives at the points of `_parts`, counted from one end."""
    own = w.coefficients[:, cell].copy()
    with w.arithmetic.active():
        if end:
            own[:, :2], own[:, 3::2] = own[:, 1::-1].copy(), -own[:, 3::2]
        values, rises = to_floats(own), to_floats(increments(own))
    samples = []
    for order, (table, sizes) in enumerate(_modes(w.degree)):
        scaled = (rises if order else values) / ((1 - 2 * end) * w.grid.widths[cell]) ** order
        radii = w.degree * DOUBLES.epsilon * np.tensordot(np.abs(scaled), sizes, 1)
        samples.append(list(map(Interval.around, np.tensordot(scaled, table, 1), radii)))
    return state_of(samples)
