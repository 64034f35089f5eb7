"""A problem's known solution, evaluated like a field; and grids on which to integrate errors."""

from functools import lru_cache

import numpy as np

from layerfem.coefficients.breakpoints import find_breakpoints
from layerfem.expressions.symbols import X, Y
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import VALUE, Field, Grids, Order
from layerfem.fem.tensor.layers import graded_into_layers, layer_widths
from layerfem.fem.tensor.scan import scan
from layergrid.grid import Floats, Grid

_FEWEST_PIECES = 16


class Exact:
    """The problem's `exact`.

    Attributes:
        grids: Grids on whose cells it is smooth and has no hidden feature.
    """

    def __init__(self, equation: Equation) -> None:
        problem, exact = equation.problem, equation.terms.model.exact
        assert exact is not None
        self._formulas = {
            order: equation.formulas(split, data=False)
            for order, split in equation.terms.exact.items()
        }
        x, y = (
            find_breakpoints(exact, problem.parameters, ends, name)
            for ends, name in zip(problem.domain, (X, Y), strict=True)
        )
        first, second = (
            layer_grid(equation, axis).union(Grid.from_offsets(breakpoints.places, [], []))
            for axis, breakpoints in enumerate((x, y))
        )
        self.grids = scan(equation, self._formulas[VALUE], (first, second), (x, y)).grids

    def on_tensor(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """As for a `Field`."""
        return np.broadcast_to(self._formulas[order].on_tensor(x, y)[0], (len(x), len(y)))

    def at(self, x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        """As for a `Field`."""
        return self._formulas[order].at(x, y)[0]


@lru_cache(maxsize=8)
def exact_of(equation: Equation) -> Exact:
    """The known solution of an equation that has one."""
    return Exact(equation)


def layer_grid(equation: Equation, axis: int) -> Grid:
    """Cells in which a few Gauss points integrate a layer, to the end of its tail."""
    thin, thick = layer_widths(equation, axis)
    distances = [thin / 64, thin / 16, thin / 4, thin]
    while distances[-1] < 36 * thick:
        far = distances[-1] > 36 * thin
        distances.append(distances[-1] + max(1.5 * thin, distances[-1] / (2 if far else 6)))
    return graded_into_layers(equation, axis, distances)


def pieces_for(equation: Equation, field: Field, other: Field | Exact | None) -> Grids:
    """The field's cells, cut where Gauss's rule would miss something of the other function."""
    breakpoints = []
    for axis, own in enumerate(field.grids):
        grid = own
        if isinstance(other, Field):
            grid = own if other.grids[axis] is own else _joined(own, other.grids[axis])
        elif other is not None:
            wide = own.widths > 1.5 * equation.lengths[axis] / _FEWEST_PIECES
            parts = int(np.ceil(own.widths.max() * _FEWEST_PIECES / equation.lengths[axis]))
            grid = _with_finer(own.subdivide(parts, np.flatnonzero(wide)), other.grids[axis])
        breakpoints.append(grid)
    return breakpoints[0], breakpoints[1]


def _joined(grid: Grid, other: Grid) -> Grid:
    """The union; if `other` refines `grid`, without slivers where nodes agree to rounding."""
    fractions = other.locate(grid)[1]
    nested = np.minimum(fractions, 1 - fractions).max() < 1e-9
    return other if nested and set(grid.anchors) <= set(other.anchors) else grid.union(other)


def _with_finer(grid: Grid, fine: Grid) -> Grid:
    """Add the anchors of `fine`, and those of its nodes that lie in a cell wider than its own."""
    spacing = np.minimum(np.append(fine.widths, np.inf), np.append(np.inf, fine.widths))
    chosen = grid.widths[grid.locate(fine)[0]] > 1.5 * spacing
    return grid.union(Grid.from_offsets(fine.anchors, fine.index[chosen], fine.offsets[chosen]))
