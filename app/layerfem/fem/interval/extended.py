"""A function on a half-line or the whole line: a field between two cuts, continued beyond them."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from layerfem.expressions.arithmetic import Arithmetic, Array, to_ball, to_floats
from layerfem.fem.function import Order, require, saved_fraction
from layerfem.fem.interval.field import Field
from layerfem.mesh.points import Point, exact_point, point_within
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layergrid.grid import Floats, Grid

_VISIBLE = 0.01  # A change, over the whole range.


@dataclass(frozen=True, eq=False)
class Extended:
    """Beyond a cut each unknown is constant, or if it grows, a straight line.

    Attributes:
        field: The function between the cuts.
        cut: Whether each end is a cut.
        slopes: By unknown and end: the slope beyond it.
    """

    kind: ClassVar[str] = "extended"
    field: Field
    cut: tuple[bool, bool]
    slopes: Floats

    @property
    def ends(self) -> tuple[Fraction, Fraction]:
        """The ends of the field."""
        return self.field.grid.anchors[0], self.field.grid.anchors[-1]

    @property
    def sizes(self) -> Floats:
        """Those between the cuts."""
        return self.field.sizes

    @property
    def arithmetic(self) -> Arithmetic:
        """The field's."""
        return self.field.arithmetic

    @property
    def degree(self) -> int:
        """The field's."""
        return self.field.degree

    @property
    def cell_count(self) -> int:
        """The cells between the cuts."""
        return self.field.cell_count

    @property
    def dofs(self) -> int:
        """The field's."""
        return self.field.dofs

    @property
    def mesh_text(self) -> str:
        """The field's."""
        return self.field.mesh_text

    def evaluate(self, points: Sequence[Array], order: Order) -> Array:
        """A derivative at a user's points, infinity among them."""
        inside, beyond = self.clipped(points[0])
        values = self.field.evaluate([inside], order)
        slopes, outside = self.slopes[:, (beyond > 0).astype(int)], beyond != 0
        with self.arithmetic.active(), np.errstate(invalid="ignore"):
            if order[0] == 0:
                return values + np.where(slopes != 0, slopes * beyond, 0.0)
            return np.where(outside, 0 * values + slopes * (order[0] == 1), values)

    def flux(self, problem: Problem, points: Sequence[Array]) -> Array | None:
        """-d u'; beyond a cut, that at the cut."""
        return self.field.flux(truncated(problem, self.ends), [self.clipped(points[0])[0]])

    def snapshot(self, time: Fraction | None = None) -> Field:
        """The part between the cuts."""
        return self.field

    def eventful(self) -> Field:
        """The part that a picture should show: beyond it all is flat, or straight if it grows."""
        grid = self.field.grid
        values, slopes = (self.field.evaluate([grid.nodes], (order,)) for order in (0, 1))
        nodes = [0, grid.cells]
        for end in np.flatnonzero(self.cut).tolist():
            shown = np.where(self.slopes.any(axis=1, keepdims=True), slopes, values)
            apart = np.abs(shown - shown[:, [-end]]) > _VISIBLE * np.ptp(
                shown, axis=1, keepdims=True
            )
            if len(moving := np.flatnonzero(apart.any(axis=0))):
                nodes[end] = int(np.clip(moving[-end] + 4 * end - 2, 0, grid.cells))
        return self.between([grid.exact(node) for node in nodes])

    def between(self, ends: Sequence[Fraction]) -> Field:
        """The function as a field on another interval; to rounding, if that is shorter."""
        wider = self._widened(min(ends[0], self.ends[0]), max(ends[1], self.ends[1]))
        grid = wider.grid
        if (grid.anchors[0], grid.anchors[-1]) == tuple(ends):
            return wider
        nodes = [x for x in map(grid.exact, range(grid.cells + 1)) if ends[0] < x < ends[1]]
        anchors = [anchor for anchor in grid.anchors if ends[0] < anchor < ends[1]]
        return wider.on(Grid.from_nodes([ends[0], *nodes, ends[1]], anchors))

    def _widened(self, *ends: Fraction) -> Field:
        grid, modes, arithmetic = self.field.grid, self.field.coefficients, self.arithmetic
        parts = [modes]
        with arithmetic.active():
            for end, (old, new) in enumerate(zip(self.ends, ends, strict=True)):
                if new != old:
                    cell = arithmetic.zeros((len(modes), 1, modes.shape[-1]))
                    cell[:, 0, 1 - end] = modes[:, -end, end]
                    step = arithmetic.number(to_ball(new - old))
                    cell[:, 0, end] = modes[:, -end, end] + self.slopes[:, end] * step
                    parts.insert(end * len(parts), arithmetic.midpoints(cell))
        anchors = tuple(sorted({*grid.anchors, *ends}))
        wider = Grid.from_offsets(anchors, grid.index + (ends[0] != self.ends[0]), grid.offsets)
        return Field(wider, np.concatenate(parts, axis=1), arithmetic)

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The field's, and the slopes."""
        return self.field.to_arrays() | {"slopes": self.slopes}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> Self:
        """The function of `to_arrays`."""
        saved = [saved_fraction(text) for text in arrays["anchors"][[0, -1]].tolist()]
        left, right = (math.isinf(end) for end in problem.domain)
        require(left or right, "domain")
        ends = [s if math.isinf(end) else end for s, end in zip(saved, problem.domain, strict=True)]
        finite = copy.copy(problem)
        finite.domain = tuple(ends)
        field, slopes = Field.from_arrays(arrays, finite), to_floats(arrays["slopes"])
        require(slopes.shape == (len(field.coefficients), 2) and np.isfinite(slopes).all(), "slope")
        return cls(field, (left, right), slopes)

    def clipped(self, x: Array) -> tuple[Array, Floats]:
        """The points, with those beyond a cut moved onto it, and how far beyond it they were."""
        given = np.array(np.frompyfunc(_point, 1, 1)(x)) if x.dtype == object else x.astype(float)
        inside, beyond = x.astype(given.dtype), np.zeros(x.shape)
        domain = [
            sign * math.inf if c else e
            for sign, c, e in zip((-1, 1), self.cut, self.ends, strict=True)
        ]
        for sign, cut, end in zip((-1, 1), self.cut, self.ends, strict=True):
            place = end if x.dtype == object else float(end)
            past = np.asarray(sign * given > sign * place)
            if cut:
                inside[past], beyond[past] = place, given[past] - place
            else:
                for point in x[past]:
                    point_within(point, *domain)  # It may be the end, rounded.
        return inside, beyond


def _point(given: Point) -> Fraction | float:
    """An exact point, or infinity."""
    text = str(given).strip().lower().replace("−", "-")
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return -math.inf if text.startswith("-") else math.inf
    return exact_point(given)
