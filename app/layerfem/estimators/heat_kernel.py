"""A bound on the error of a Q_k function from its strong residual, by the maximum principle.

docs/explanation/bounds-2d.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from layerfem.estimators.kernel import Direction, Loads, response
from layerfem.expressions.intervals import OVERFLOW, Interval
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import D_X, D_Y, VALUE, Field, Order
from layerfem.fem.tensor.remainders import EnclosedTerm, sample_intervals
from layerfem.mesh.rules import chebyshev
from layergrid.grid import Floats

REACH = 1e-3
"""A nonlinear term is checked this far from the function, relative to the function's size."""

_BETWEEN_SAMPLES = 2.0  # A polynomial of degree k exceeds 2k x 2k Chebyshev samples by no more.
_TAME = 0.1  # A heuristic: what samples may miss of dg/du, over its size.
_ROUNDING = 4 * np.finfo(float).eps


class Bound(NamedTuple):
    """The bound, or infinity and the hypothesis that failed; and the misfit on Dirichlet sides."""

    value: float
    misfit: float
    failure: str = ""


class Residual:
    """The residual of the sum of some fields on one mesh, on bands of its cells and mesh lines.

    Nonlinear terms are checked within `reach` of the sum; by default, `REACH` times its size.
    """

    def __init__(self, equation: Equation, *fields: Field, reach: float = 0.0) -> None:
        self._equation, self._fields, self._grids = equation, fields, fields[0].grids
        count = sample_intervals(fields[0].degree)
        self._samples = [Samples.each(grid, chebyshev(count)) for grid in self._grids]
        # The residual peaks at a cell's edges, so the bands are narrow there.
        self._edges = np.array([0, 1, 2, 4, 7, count - 7, count - 4, count - 2, count - 1, count])
        self._bands = np.diff(chebyshev(count)[self._edges])
        reach = reach or REACH * fields[0].scale
        self._shifts = [0.0] if equation.linear else [0.0, -reach, reach]
        self._reach, self._lost = max(self._shifts), False
        self._slopes = {
            side: self._enclosed(side, slope=True)
            for side in (None, *equation.sides)
            if not (side and side.fixed)
        }

    @property
    def is_tame(self) -> bool:
        """Whether samples show the sign of the derivatives in u, within reach of the function."""
        return all(
            ((values.low >= 0) | (dip <= _TAME * np.fmin(values.magnitude, OVERFLOW))).all()
            for dip, values in self._slopes.values()
        )

    def _enclosed(self, side: Side | None, *, slope: bool = False) -> tuple[Floats, Interval]:
        """By cell, of a term or its derivative in u: twice its remainders, and its range."""
        equation, given = self._equation, side.term if side else self._equation.terms.lower
        formulas = equation.formulas(given.slope if slope else given.value)
        term = EnclosedTerm(formulas, equation.breakpoints, self._fields[0], side)
        found = term.remainders(self._grids, self._reach * slope)
        self._lost |= term.lost
        total = 2 * found.along[0].sum(axis=0)
        if side:
            return total[side.index], Interval(*map(np.ravel, found.ranges[0]))
        return total, found.ranges[0]

    def _by_band(self, cells: Floats) -> Floats:
        for axis in range(cells.ndim):
            cells = np.repeat(cells, len(self._bands), axis)
        return cells

    def _lowered(self, least: Floats, side: Side | None) -> Floats:
        """The least derivative in u on each band, with what may lie between the samples."""
        dip, values = self._slopes[side]
        floor = self._by_band(np.broadcast_to(values.low, dip.shape))
        lowered = np.minimum(least, np.fmax(least - self._by_band(dip), floor))
        return np.where(lowered > -_ROUNDING * least.max(), np.maximum(lowered, 0), lowered)

    def bound(self) -> Bound:
        """The largest that |u - w| can be."""
        with np.errstate(all="ignore"):
            areas, least, most = self._in_cells()
            (x_lines, x_transfer), (y_lines, y_transfer) = self._on_lines(0), self._on_lines(1)
            areas, least = (
                areas + self._by_band(self._enclosed(None)[0]),
                self._lowered(least, None),
            )
            misfit, unseen = self.misfit(), self._unseen_misfit()
        terms = [self._equation.terms.lower, *(side.term for side in self._equation.sides)]
        if not np.isfinite(areas.sum() + x_lines.sum() + y_lines.sum() + least.sum()):
            return Bound(math.inf, misfit, "the residual is not finite everywhere")
        if self._lost:
            return Bound(math.inf, misfit, "no enclosure bounds the data beside a singular place")
        if any(term.may_jump for term in terms):
            return Bound(math.inf, misfit, "the problem may not be continuous in u")
        if least.min() < 0:
            return Bound(
                math.inf, misfit, f"the reaction dg/du falls to {least.min():.3g}, below zero"
            )
        if not np.min([*x_transfer, *y_transfer]) >= 0:
            return Bound(math.inf, misfit, "a flux condition lets more flow in as u rises")
        x, y = (
            Direction(d, np.outer(grid.widths, self._bands), self._closed(axis))
            for axis, (d, grid) in enumerate(
                zip(self._equation.diffusion, self._grids, strict=True)
            )
        )
        reaction = np.maximum(least - (most - least) / 4, 0)  # It may dip between the samples.
        rate, growth = float(reaction.min()), 1.0
        by_robin = max(x.robin_rate(max(x_transfer) / 2), y.robin_rate(max(y_transfer) / 2))
        if by_robin > 2 * (rate + x.decay + y.decay):
            rate, growth = by_robin, 2.0
        if rate + x.decay + y.decay == 0:
            return Bound(math.inf, misfit, "the reaction vanishes and no side has u given")

        def with_constant(constant: float) -> float:
            rest = np.maximum(areas - constant * reaction, 0)
            return constant + growth * response(x, y, rate, Loads(rest, (x_lines, y_lines)))

        # Where the reaction is well above its least value, a constant is the cheaper barrier.
        best = with_constant(0.0)
        while (
            reaction.max() > 4 * reaction.min() and (better := with_constant(best / 8)) < best / 2
        ):
            best = better
        value = _BETWEEN_SAMPLES * (best + misfit + unseen) + _ROUNDING * self._fields[0].scale
        if not self._equation.linear and value > max(self._shifts):
            return Bound(math.inf, misfit, "the residual is too large to bound a nonlinear error")
        return Bound(float(value), misfit)

    def _closed(self, axis: int) -> tuple[bool, bool]:
        first, last = (side.fixed for side in self._equation.sides if side.axis == axis)
        return first, last

    def _sum(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        return np.sum([field.on_tensor(x, y, order) for field in self._fields], axis=0)

    def _banded(self, values: Floats, axis: int, pick: np.ufunc = np.maximum) -> Floats:
        """The extreme value on each band along one axis; a band has both of its ends."""
        cells = np.moveaxis(values, axis, -1).reshape(
            values.shape[1 - axis], -1, self._edges[-1] + 1
        )
        extreme = pick(pick.reduceat(cells, self._edges[:-1], axis=-1), cells[..., self._edges[1:]])
        return np.moveaxis(extreme.reshape(len(cells), -1), -1, axis)

    def _in_cells(self) -> tuple[Floats, Floats, Floats]:
        """On each product of bands: the largest residual, and the least and greatest dg/du."""
        equation, (xs, y) = self._equation, self._samples
        (d_1, d_2), lower = equation.diffusion, equation.terms.lower
        rows = []
        for _, x in xs.parts(int(self._edges[-1]) + 1):
            w = self._sum(x, y)
            across, along = d_1 * self._sum(x, y, (2, 0)), d_2 * self._sum(x, y, (0, 2))
            g = equation.evaluate(lower.value, x, y, w)
            slopes = [equation.evaluate(lower.slope, x, y, w + shift) for shift in self._shifts]
            noise = _ROUNDING * (np.abs(across) + np.abs(along) + np.abs(slopes[0] * w))
            tables = [
                (np.abs(g - across - along) + noise, np.maximum),
                (np.broadcast_to(np.min(slopes, axis=0), w.shape), np.minimum),
                (np.broadcast_to(np.max(slopes, axis=0), w.shape), np.maximum),
            ]
            rows.append([self._banded(self._banded(t, 1, pick), 0, pick) for t, pick in tables])
        areas, least, most = np.concatenate(rows, axis=1)
        return areas, least, most

    def _on_lines(self, axis: int) -> tuple[Floats, list[float]]:
        """The jump of the flux on each line across an axis, and each side's least transfer."""
        equation, along = self._equation, self._samples[1 - axis]
        ends = Samples.each(self._grids[axis], [0, 1])
        slopes = self._sum(along, ends, D_Y).T if axis else self._sum(ends, along, D_X)
        flux = np.pad(equation.diffusion[axis] * slopes, [(1, 1), (0, 0)])
        jumps, transfer = flux[::2] - flux[1::2], [0.0, 0.0]
        unseen = np.zeros((len(jumps), self._grids[1 - axis].cells * len(self._bands)))
        for side in equation.sides:
            if side.axis == axis and side.fixed:
                jumps[-side.end] = 0
            elif side.axis == axis:
                w = self._trace(axis, side.end)
                jumps[-side.end] += equation.on_side(side.term.value, side, along, w)
                unseen[-side.end] = self._by_band(self._enclosed(side)[0])
                slopes = [
                    equation.on_side(side.term.slope, side, along, w + s) for s in self._shifts
                ]
                least = self._banded(np.min(slopes, axis=0)[None], 1, np.minimum)[0]
                transfer[side.end] = float(self._lowered(least, side).min())
        noise = _ROUNDING * (np.abs(flux[::2]) + np.abs(flux[1::2]))
        return self._banded(np.abs(jumps) + noise, 1) + unseen, transfer

    def _trace(self, axis: int, end: int) -> Floats:
        across, along = Samples.end(self._grids[axis], end), self._samples[1 - axis]
        return self._sum(along, across)[:, 0] if axis else self._sum(across, along)[0]

    def _unseen_misfit(self) -> float:
        """What the Dirichlet data may add to the distance between the samples."""
        equation, worst = self._equation, 0.0
        for side in (side for side in equation.sides if side.fixed):
            if remainder := self._enclosed(side)[0].max():
                factor = equation.on_side(side.term.slope, side, self._samples[1 - side.axis])
                worst = max(worst, remainder / np.abs(factor).min())
        return worst

    def misfit(self) -> float:
        """The largest sampled distance from the Dirichlet data."""
        misfits = [
            np.abs(
                self._trace(s.axis, s.end)
                - self._equation.given_values(s, self._samples[1 - s.axis])
            ).max()
            for s in self._equation.sides
            if s.fixed
        ]
        return float(max(misfits, default=0))
