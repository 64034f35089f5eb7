"""What samples in the cells of a tensor mesh can miss of one term, with a function put in for u."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from layerfem.coefficients.breakpoints import Breakpoints, at_places
from layerfem.coefficients.remainders import Boxes, Remainders, boxes_of, degree_of, remainders
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import Interval
from layerfem.expressions.symbols import U, X, Y
from layerfem.expressions.tape import Stage
from layerfem.fem.tensor.axis import Samples, gauss, lobatto
from layerfem.fem.tensor.equation import Side
from layerfem.fem.tensor.fields import Field, Grids
from layerfem.fem.tensor.formulas import Formulas
from layerfem.mesh.refinement import touches_anchor
from layergrid.grid import Floats, Grid

_SWITCHES = ("negative", "abs", "min", "max")

_ROUGH = ("sqrt", "pow", "log", "apply")

_DEPTHS = 10, 40, 80
"""Quarterings towards an anchor: as far as doubles hold any data, and two that tell a limit."""

# Heuristics. They decide which cells are cut, and no error bound depends on them.
_SEEN = 300.0  # A remainder over the last Legendre coefficients of samples, at a kink.
_FEW_POINTS = 7
_SLOW_DECAY = 1e-4  # Of those coefficients from few points to many, unless the term is smooth.
_SETTLED = 1.05


def sample_intervals(degree: int) -> int:
    """The n of the n + 1 Chebyshev points at which a residual is sampled along a cell."""
    return 2 * max(12, degree)


def _nearby(values: Array) -> Array:
    """The largest value within two cells of each."""
    padded = np.pad(values, 2, mode="edge")
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, (5, 5)).max(axis=(2, 3)))


class EnclosedTerm:
    """An expression in x, y and u, in the cells or along one side.

    Args:
        formulas: The expression.
        pieces: The breakpoints of both axes.
        w: What stands for u.
        side: Where the expression holds, if not in the cells.

    Attributes:
        lost: Whether the samples of a cell at a singular place had to be taken as they are.
        is_polynomial: Whether its degree is so low that samples miss nothing.
        switches_in_space: Whether it may kink or jump along a curve, whatever u is.
        may_be_rough: Whether it may fail to be analytic away from the mesh lines.
    """

    def __init__(
        self,
        formulas: Formulas,
        pieces: Sequence[Breakpoints],
        w: Field | float,
        side: Side | None = None,
    ) -> None:
        self._formulas, self._w, self._side, self.lost = formulas, w, side, False
        self._pieces = dict(zip((X, Y), pieces, strict=True))
        self._degree = 0 if isinstance(w, float) else w.degree
        self._open = np.zeros((1, 1), dtype=bool)
        self._count = sample_intervals(self._degree)
        self.is_polynomial = degree_of(formulas.whole.tape, self._degree) <= self._count
        mixed = {
            (step.operation, step.stage)
            for step in formulas.whole.tape.steps
            if len(step.coordinates) > 1 or step.stage == Stage.STATE
        }
        self.switches_in_space = any((name, Stage.DATA) in mixed for name in _SWITCHES)
        self._switches = any(name in _SWITCHES for name, _ in mixed)
        self.may_be_rough = self._switches or any(name in _ROUGH for name, _ in mixed)

    def remainders(self, grids: Grids, reach: float = 0.0) -> Remainders:
        """By axis and cell, for all functions within `reach` of w; zero away from the side."""
        along = np.zeros((1, 2, grids[0].cells, grids[1].cells))
        if self.is_polynomial:
            return Remainders(along, [Interval.point(0.0)])
        series = np.full((1, 1), self._w if isinstance(self._w, float) else 0.0)
        if not isinstance(self._w, float) and self._formulas.whole.tape.inputs:
            nodes = lobatto(self._degree)
            series = self._series(self._w.on_tensor(*self._samples(grids, nodes)), nodes)
        found = self._on(grids, series, reach)
        own = found.along[0]
        self._open = np.isinf(own).any(axis=0)
        if self._open.any():
            own = np.fmin(own, self._beside_anchors(grids, series, reach))
        if self._side:
            along[0, 1 - self._side.axis][self._side.index] = own[1 - self._side.axis].ravel()
        else:
            along[0] = own
        return Remainders(along, found.ranges)

    def unseen(self, grids: Grids, along: Array) -> Array:
        """By axis and cell: the remainders, but for those of a roughness that samples show.

        Along a kink or a root they never get small, but there the samples' own error is as large.
        Two sets of points must agree on that, since one may hit a narrow peak by chance.
        """
        (few, means), (many, _) = (
            self._roughness(grids, gauss(count)[0]) for count in (_FEW_POINTS, self._count)
        )
        shown = np.where(many >= _SLOW_DECAY * few, np.minimum(few, many), 0.0)
        if self.switches_in_space:  # A jump at a cell's edge shows in the means beside it.
            steps = (_nearby(means) + _nearby(-means)) / _SEEN
            shown = np.fmax(shown, np.fmin(self._roughness(grids, lobatto(_FEW_POINTS))[0], steps))
        if self._switches:  # A curve may clip a cell, or seem to, between its samples.
            shown = _nearby(shown)
        return np.where(along > _SEEN * shown, along, 0.0)

    def shares(self, grids: Grids) -> Array:
        """By cell: its share of the domain across a singular place that it touches, or else 1."""
        shares = np.ones((grids[0].cells, grids[1].cells))
        for axis, (grid, pieces) in enumerate(zip(grids, self._pieces.values(), strict=True)):
            nodes = at_places(grid, pieces.singular)
            singular, anchored, own = np.expand_dims(
                [nodes[:-1] | nodes[1:], touches_anchor(grid), grid.widths / grid.widths.sum()],
                2 - axis,
            )
            shares *= np.where(singular + anchored * self._open, own, 1.0)
        return shares

    def _on(self, grids: Grids, series: Array, reach: float) -> Remainders:
        return remainders(
            self._formulas.whole,
            self._boxes(grids),
            self._count,
            {U: series},
            tube={U: np.full((1, 1), reach)} if reach else None,
            regular_poles=any(pieces.singular for pieces in self._pieces.values()),
        )

    def _roughness(self, grids: Grids, points: Floats) -> tuple[Array, Array]:
        """By cell: the last third of the Legendre series, infinite if not real; and the mean."""
        x, y = self._samples(grids, points)
        u = self._w if isinstance(self._w, float) else self._w.on_tensor(x, y)
        with DOUBLES.active():
            values = np.broadcast_to(self._formulas.on_tensor(x, y, {U: u})[0], (len(x), len(y)))
            series, last = self._series(values, points), 2 * len(points) // 3
            sizes = np.abs(series)
            tails = sizes[:, :, last:].sum(axis=(2, 3)) + sizes[:, :, :last, last:].sum(axis=(2, 3))
        return np.nan_to_num(tails, nan=np.inf), series[:, :, 0, 0]

    def _samples(self, grids: Grids, points: Floats) -> tuple[Samples, Samples]:
        side = self._side
        x, y = (
            Samples.end(grid, side.end)
            if side and side.axis == axis
            else Samples.each(grid, points)
            for axis, grid in enumerate(grids)
        )
        return x, y

    def _series(self, values: Floats, points: Floats) -> Array:
        """The Legendre series of values at `_samples`, by cell and then by degree in x and y."""
        inverse = np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1))
        x, y = (np.eye(1) if self._side and self._side.axis == a else inverse for a in (0, 1))
        cells = values.reshape(-1, len(x), values.shape[1] // len(y), len(y))
        return np.asarray(x @ cells.swapaxes(1, 2) @ y.T)

    def _boxes(self, grids: Grids) -> Boxes:
        boxes = dict(boxes_of({X: grids[0], Y: grids[1]}, self._pieces))
        if side := self._side:
            symbol, zero = (X, Y)[side.axis], np.zeros((1, 1))
            grid, probes = grids[side.axis], self._pieces[symbol].probes
            end, piece = grid.index[-side.end], side.end * (len(probes) - 1)
            boxes[symbol] = Coordinate(grid.anchors, end, Interval(zero, zero), probes, piece)
        return boxes

    def _beside_anchors(self, grids: Grids, series: Array, reach: float) -> Array:
        """Remainders from parts of the open cells, graded towards anchors, less the last slivers.

        Across the parts the remainder is half the range. Where that grows without end or is lost
        to rounding, it is taken as zero and `lost` is set.
        """

        def largest(x_depth: int, y_depth: int) -> Array:
            """By cell: of the remainders along both axes, the values and their negatives."""
            (x, i, x_slivers), (y, j, y_slivers) = (
                self._graded(grids[axis], axis, depth)
                for axis, depth in enumerate((x_depth, y_depth))
            )
            found = self._on((x, y), series[np.ix_(i, j)] if series.ndim > 2 else series, reach)
            sizes = np.broadcast_arrays(*found.along[0], found.ranges[0].high, -found.ranges[0].low)
            parts = np.where(x_slivers[:, None] | y_slivers, -np.inf, np.fmin(sizes, np.inf))
            for axis, parents in enumerate((i, j), 1):
                parts = np.maximum.reduceat(parts, np.unique(parents, return_index=True)[1], axis)
            return parts

        halves = (largest(depth, depth)[2:].sum(axis=0) / 2 for depth in _DEPTHS)
        if np.isinf(shallow := next(halves))[self._open].all():
            return shallow
        deep, deepest = halves
        lost = self._open & np.isfinite(shallow) & (np.isinf(deep) | (deepest > _SETTLED * deep))
        self.lost |= bool(lost.any())
        along = largest(0, _DEPTHS[-1])[0], largest(_DEPTHS[-1], 0)[1]
        return np.where(lost, 0.0, np.fmin(along, deepest))

    def _graded(self, grid: Grid, axis: int, depth: int) -> tuple[Grid, Array, Array]:
        """The open cells quartered towards their anchors; each part's cell; and the slivers."""
        if self._side and self._side.axis == axis:
            return grid, np.zeros(1, dtype=np.intp), np.zeros(1, dtype=bool)
        chosen = self._open.any(axis=1 - axis) & (depth > 0)
        cells, end = np.nonzero(chosen[:, None] & (np.c_[grid.offsets[:-1], grid.offsets[1:]] == 0))
        steps = np.outer(grid.widths[cells] * (1 - 2 * end), 0.25 ** np.arange(1, depth + 1))
        finer = grid.insert(np.repeat(cells + end, depth), steps.ravel())
        parents = grid.locate(finer.inside(np.arange(finer.cells), 0.5))[0]
        return finer, parents, touches_anchor(finer) & chosen[parents]
