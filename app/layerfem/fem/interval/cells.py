"""The cells of a grid in a working precision."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_ball
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import Table, increments
from layergrid import Grid

_POINTS_PER_BATCH = {True: 2**19, False: 2**14}
"""For doubles and for balls: enough to hide Python's overhead, few enough to need little memory."""

EVERY_CELL = slice(None)


class Cells:
    """Nodes and widths as numbers of one arithmetic.

    Args:
        grid: The grid. With `breakpoints`, all their places must be among its anchors.
        arithmetic: The working precision.
        breakpoints: The smooth pieces of the data, for one-sided limits at jumps.
        parts: Cut each cell into this many parts, equal to the working precision. `grid` is then
            the subdivided grid, whose doubles only come close to these nodes.
    """

    def __init__(
        self,
        grid: Grid,
        arithmetic: Arithmetic = DOUBLES,
        breakpoints: Breakpoints | None = None,
        parts: int = 1,
    ) -> None:
        self.grid = grid if parts == 1 else grid.subdivide(parts)
        self.arithmetic = arithmetic
        self.breakpoints = breakpoints
        self.count = self.grid.cells
        self._subinterval = breakpoints.of_cells(self.grid)[:, None] if breakpoints else None
        if arithmetic is DOUBLES:
            self.offsets, self.widths = self.grid.offsets, self.grid.widths
            return
        with arithmetic.active():
            self.offsets = arithmetic.array(grid.offsets)
            self.widths = np.diff(self.offsets)
            for cell in np.flatnonzero(np.diff(grid.index)).tolist():
                self.widths[cell] = to_ball(grid.exact(cell + 1) - grid.exact(cell))
            if parts > 1:
                part = np.arange(parts)
                from_right, width = 2 * part > parts, self.widths[:, None] / parts
                nearer = self.offsets[np.arange(grid.cells)[:, None] + from_right]
                starts = nearer + width * (part - parts * from_right)
                self.offsets = np.append(starts, self.offsets[-1:])
                self.widths = np.repeat(width, parts)

    @cached_property
    def doubles(self) -> "Cells":
        """The same cells in double precision."""
        return Cells(self.grid, DOUBLES, self.breakpoints)

    @cached_property
    def inverse_widths(self) -> Array:
        """One over each width, as a column."""
        with self.arithmetic.active():
            return 1 / self.widths[:, None]

    def batches(self, points: int) -> Iterator[slice]:
        """Runs of cells to work on together, at that many points in each."""
        size = max(1, _POINTS_PER_BATCH[self.arithmetic is DOUBLES] // points)
        return (slice(start, start + size) for start in range(0, self.count, size))

    def coordinate(self, table: Table, chosen: slice | Array = EVERY_CELL) -> Coordinate:
        """The table's points in the chosen cells, each measured from the nearer node's anchor."""
        node = np.arange(self.count)[chosen, None] + table.from_right
        with self.arithmetic.active():
            offsets = self.offsets[node] + self.widths[chosen, None] * table.displacements
        if self.breakpoints is None or self._subinterval is None:
            return Coordinate(self.grid.anchors, self.grid.index[node], offsets)
        return Coordinate(
            self.grid.anchors,
            self.grid.index[node],
            offsets,
            self.breakpoints.probes,
            self._subinterval[chosen],
        )

    def sample(
        self, coefficients: Array, table: Table, order: int = 0, chosen: slice | Array = EVERY_CELL
    ) -> Array:
        """A derivative in x at the table's points, indexed by unknown, chosen cell and point."""
        own = coefficients[:, chosen, : table.degree + 1]
        with self.arithmetic.active():
            if order == 0:
                return self.arithmetic.matmul(own, table.derivatives[0])
            own = increments(own)[..., 1:]
            for _ in range(order):
                own = own * self.inverse_widths[chosen]
            return self.arithmetic.matmul(own, table.derivatives[order][1:])
