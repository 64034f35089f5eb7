"""A bound on the error of a Q_k function from its strong residual, by the maximum principle.

docs/explanation/bounds-2d.md has the argument.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from layerfem.estimators.kernel import Direction, Green, Loads
from layerfem.expressions.intervals import OVERFLOW, Interval
from layerfem.fem.tensor.axis import Axis, Samples, tabulate
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import Field
from layerfem.fem.tensor.remainders import EnclosedTerm, sample_intervals
from layerfem.mesh.rules import chebyshev, lobatto
from layergrid.grid import Floats

REACH = 1e-3
"""A nonlinear term is checked this far from the function, relative to the function's size."""

_BETWEEN_SAMPLES = 2.0  # A polynomial of degree k exceeds 2k x 2k Chebyshev samples by no more.
_TAME = 0.1  # A heuristic: what samples may miss of dg/du, over its size.
_MOST_FEEDBACK = 0.9  # A heuristic: any share below 1 gives a bound.
_POINTS_AT_ONCE = 2**16
_ROUNDING = 4 * np.finfo(float).eps


class Bound(NamedTuple):
    """The bound, or infinity.

    Attributes:
        misfit: The distance from the data on Dirichlet sides.
        failure: The hypothesis that failed.
        by_reach: Whether it may hold nearer to the function.
    """

    value: float
    misfit: float
    failure: str = ""
    by_reach: bool = False


class Residual:
    """The residual of the sum of some fields on one mesh, on bands of its cells and mesh lines.

    Nonlinear terms are checked within `reach` of the sum; by default, `REACH` times its size.
    """

    def __init__(self, equation: Equation, *fields: Field, reach: float = 0.0) -> None:
        self._equation, self._fields, self._grids = equation, fields, fields[0].grids
        self._axes = [Axis(grid, fields[0].degree) for grid in self._grids]
        self._values = sum((field.values for field in fields[1:]), fields[0].values)
        count = sample_intervals(fields[0].degree)
        self._points = chebyshev(count)
        self._samples = [Samples.each(grid, self._points) for grid in self._grids]
        # The residual peaks at a cell's edges, so the bands are narrow there.
        self._edges = [0, 1, 2, 4, 7, count - 7, count - 4, count - 2, count - 1, count]
        self._bands = np.diff(self._points[self._edges])
        reach = reach or REACH * fields[0].scale
        self._shifts = [0.0] if equation.linear else [0.0, -reach, reach]
        self._reach, self._lost, self._falls = max(self._shifts), False, False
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
        return np.minimum(least, np.fmax(least - self._by_band(dip), floor))

    def bound(self) -> Bound:
        """The largest that |u - w| can be."""
        with np.errstate(all="ignore"):
            areas, least, most = self._in_cells()
            areas, least = (
                areas + self._by_band(self._enclosed(None)[0]),
                self._lowered(least, None),
            )
            lines, transfers = zip(self._on_lines(0), self._on_lines(1), strict=True)
            misfit, unseen = self.misfit(), self._unseen_misfit()
        terms = [self._equation.terms.lower, *(side.term for side in self._equation.sides)]
        if not np.isfinite(sum(part.sum() for part in (areas, least, *lines, *transfers))):
            return Bound(math.inf, misfit, "the residual is not finite everywhere")
        if self._lost:
            return Bound(math.inf, misfit, "no enclosure bounds the data beside a singular place")
        if any(term.may_jump for term in terms):
            return Bound(math.inf, misfit, "the problem may not be continuous in u")
        reaction = np.maximum(least - (most - least) / 4, 0)  # It may dip between the samples.
        green = self._green(float(reaction.min()), transfers)
        # Where dg/du or a transfer is negative, the error feeds itself: that part is a load.
        sources = Loads(np.maximum(-least, 0), [np.maximum(-t, 0) for t in transfers])
        feedback = _BETWEEN_SAMPLES * green(sources)
        if not feedback <= _MOST_FEEDBACK or not green.rate:
            return Bound(math.inf, misfit, _without_barrier(least, transfers), not self._falls)

        def with_constant(constant: float) -> float:
            return constant + green(Loads(np.maximum(areas - constant * reaction, 0), lines))

        # Where the reaction is well above its least value, a constant is the cheaper barrier.
        best = with_constant(0.0)
        while (
            reaction.max() > 4 * reaction.min() and (better := with_constant(best / 8)) < best / 2
        ):
            best = better
        value = _BETWEEN_SAMPLES * (best + misfit + unseen) / (1 - feedback)
        value += _ROUNDING * self._fields[0].scale
        if not self._equation.linear and value > max(self._shifts):
            return Bound(math.inf, misfit, "the residual is too large to bound a nonlinear error")
        return Bound(float(value), misfit)

    def _green(self, reaction: float, transfers: Sequence[Floats]) -> Green:
        """Green's function for the least reaction, or for that which a Robin side is worth."""
        directions, by_robin = [], 0.0
        for axis, (d, grid) in enumerate(zip(self._equation.diffusion, self._grids, strict=True)):
            first, last = (side.fixed for side in self._equation.sides if side.axis == axis)
            directions.append(Direction(d, np.outer(grid.widths, self._bands), (first, last)))
            transfer = max(transfers[axis][0].min(), transfers[axis][-1].min(), 0)
            by_robin = max(by_robin, directions[-1].robin_rate(transfer / 2))
        x, y = directions
        plain = Green(x, y, reaction)
        return Green(x, y, by_robin, 2.0) if by_robin > 2 * plain.rate else plain

    def _derivative(self, axis: int, fractions: Floats, order: int) -> Floats:
        """Across an axis, times the diffusion: by cell, fraction, and node along the other."""
        parts = (f.values.T if axis else f.values for f in self._fields)
        first, *others = (self._axes[axis].in_cells(part, fractions, order) for part in parts)
        return self._equation.diffusion[axis] * sum(others, first)

    def _banded(self, values: Floats, pick: np.ufunc = np.maximum) -> Floats:
        """The extreme on each band, of samples on the last axis but one. A band has both ends."""
        if values.shape[-2] == 1:
            return values
        bands = (values[..., a : b + 1, :] for a, b in pairwise(self._edges))
        return np.stack([pick.reduce(band, axis=-2) for band in bands], axis=-2)

    def _in_cells(self) -> tuple[Floats, Floats, Floats]:
        """On each product of bands: the largest residual, and the least and greatest dg/du.

        Arrays go by cell in x, point in x, point in y and cell in y, so that all rows are long.
        """
        equation, lower, (x_axis, y_axis) = self._equation, self._equation.terms.lower, self._axes
        nodes, count, rows = lobatto(x_axis.degree), len(self._points), y_axis.grid.cells
        table = tabulate(x_axis.degree, self._points)
        y = self._samples[1][np.arange(rows * count).reshape(rows, count).T.ravel()]

        def by_cells(axis: Axis, values: Floats) -> Floats:
            cells = axis.by_cell(values.reshape(-1, axis.size).T).transpose(2, 1, 0)
            return cells.reshape(*values.shape[:2], len(nodes), -1)

        def sampled(cells: Floats) -> Floats:
            in_y = (table @ cells).reshape(len(cells), len(nodes), -1)
            return (table @ in_y).reshape(-1, len(y))

        def banded(values: Floats, pick: np.ufunc) -> Floats:
            """Of a strip. An axis along which the values do not vary keeps the length 1."""
            in_x, in_y = (min(count, length) for length in values.shape)
            values = self._banded(values.reshape(-1, in_x, values.shape[1]), pick)
            return self._banded(values.reshape(*values.shape[:2], in_y, -1), pick)

        def size(cells: Floats) -> Floats:
            return np.abs(cells).max(axis=1).max(axis=1)[:, None, None]

        w = np.ascontiguousarray(by_cells(y_axis, x_axis.by_cell(self._values)))
        across = by_cells(y_axis, self._derivative(0, nodes, 2))
        along = by_cells(x_axis, self._derivative(1, nodes, 2)).transpose(3, 2, 1, 0)
        diffusion = np.add(across, along, order="C")
        areas, least, most = np.empty((3, len(w), len(self._bands), len(self._bands), rows))
        for run, x in self._samples[0].parts(count * max(1, _POINTS_AT_ONCE // (count * len(y)))):
            own = slice(run.start // count, run.stop // count)
            u, residual = sampled(w[own]), sampled(diffusion[own])
            residual -= equation.evaluate(lower.value, x, y, u)
            areas[own] = banded(np.abs(residual, out=residual), np.maximum)
            slopes = [equation.evaluate(lower.slope, x, y, u + s if s else u) for s in self._shifts]
            self._falls |= bool(slopes[0].min() < 0)
            least[own] = banded(reduce(np.minimum, slopes), np.minimum)
            most[own] = banded(reduce(np.maximum, slopes), np.maximum)
        areas += _ROUNDING * (size(across) + size(along) + np.maximum(most, -least) * size(w))
        shape = -1, rows * len(self._bands)
        areas, least, most = (t.swapaxes(2, 3).reshape(shape) for t in (areas, least, most))
        return areas, least, most

    def _on_lines(self, axis: int) -> tuple[Floats, Floats]:
        """By line across an axis and band: the jump of the flux, and the least transfer."""
        equation, along, count = self._equation, self._samples[1 - axis], len(self._points)

        def banded(values: Floats, pick: np.ufunc) -> Floats:
            cells = np.ascontiguousarray(values.reshape(-1, count).T)
            return self._banded(cells, pick).T.reshape(*values.shape[:-1], -1)

        flux = self._derivative(axis, np.array([0.0, 1.0]), 1)
        flux = self._along(1 - axis, flux.reshape(-1, flux.shape[-1]))
        flux = np.pad(flux, [(1, 1), (0, 0)])
        jumps = flux[::2] - flux[1::2]
        unseen, transfer = np.zeros((2, len(jumps), along.grid.cells * len(self._bands)))
        for side in equation.sides:
            if side.axis == axis and side.fixed:
                jumps[-side.end] = 0
            elif side.axis == axis:
                w = self._trace(side)
                jumps[-side.end] += equation.on_side(side.term.value, side, along, w)
                unseen[-side.end] = self._by_band(self._enclosed(side)[0])
                slopes = [
                    equation.on_side(side.term.slope, side, along, w + s) for s in self._shifts
                ]
                transfer[-side.end] = self._lowered(banded(np.min(slopes, 0), np.minimum), side)
        noise = _ROUNDING * (np.abs(flux[::2]) + np.abs(flux[1::2]))
        return banded(np.abs(jumps) + noise, np.maximum) + unseen, transfer

    def _along(self, axis: int, lines: Floats) -> Floats:
        """Rows of nodal values along an axis, at its samples."""
        return self._axes[axis].in_cells(lines.T, self._points).reshape(-1, len(lines)).T

    def _trace(self, side: Side) -> Floats:
        return self._along(1 - side.axis, self._values[side.index][None])[0]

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
            np.abs(self._trace(s) - self._equation.given_values(s, self._samples[1 - s.axis])).max()
            for s in self._equation.sides
            if s.fixed
        ]
        return float(max(misfits, default=0))


def _without_barrier(reaction: Floats, transfers: Sequence[Floats]) -> str:
    if reaction.min() < 0:
        return f"the reaction dg/du falls to {reaction.min():.3g}, below zero"
    if any(transfer.min() < 0 for transfer in transfers):
        return "a flux condition lets more flow in as u rises"
    return "the reaction falls to zero, and no side has u given or an outflow that rises with u"
