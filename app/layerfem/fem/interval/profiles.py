"""What a time step starts from, at the points of its own cells.

Points count from their cell's node. Counted from a far anchor, their rounding would add noise to a
thin front at every step.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS
from layerfem.expressions.symbols import X
from layerfem.fem.basis import Table, table
from layerfem.fem.interval import placement
from layerfem.fem.interval.field import Field
from layergrid.grid import Floats, Grid

type Profile = Callable[[Grid, Floats], Floats]
"""Gives the unknowns at fractions of each cell of a grid, by unknown, cell and point."""


def profile_of(w: Field) -> Profile:
    """A field in doubles, for grids with the same anchors."""

    def values(grid: Grid, fractions: Floats) -> Floats:
        own = np.arange(grid.cells)[:, None]
        cells, rough = w.grid.locate(grid.inside(own, fractions))
        node, beyond = own + (fractions > 0.5), grid.widths[own] * (fractions - (fractions > 0.5))
        t = (grid.offsets[node] - w.grid.offsets[cells] + beyond) / w.grid.widths[cells]
        return w.in_cells(cells, np.where(grid.index[node] == w.grid.index[cells], t, rough))

    return values


def from_nodes(equations: TransientEquations, grid: Grid, fractions: Floats) -> Coordinate:
    """Those points, with every node as an anchor."""
    nodes = tuple(grid.exact(node) for node in range(grid.cells + 1))
    own, pieces = np.arange(grid.cells)[:, None], equations.breakpoints
    cuts = np.array([anchor in pieces.places for anchor in grid.anchors])
    passed = np.cumsum(cuts)[grid.index[own]] - (cuts[grid.index[own]] & (grid.offsets[own] < 0))
    offsets = grid.widths[own] * (fractions - (fractions > 0.5))
    piece = np.minimum(passed, len(pieces.probes)) - 1
    return Coordinate(nodes, own + (fractions > 0.5), offsets, pieces.probes, piece)


def initial_profile(equations: TransientEquations) -> Profile:
    """The initial values. It raises an InputError at points where they are not finite."""

    def values(grid: Grid, fractions: Floats) -> Floats:
        shape = grid.cells, len(fractions)
        where = {X: from_nodes(equations, grid, fractions)}
        found = equations.values(equations.initial, DOUBLES, where, {})
        result = np.array([np.broadcast_to(value, shape) for value in found])
        if not (finite := np.isfinite(result).all(axis=0)).all():
            places = grid.nodes[:-1, None] + grid.widths[:, None] * fractions
            equations.refuse(
                f"the initial value is not finite near {places[~finite][0]:.6g}; check for a"
                " division by zero, or a root or logarithm of a negative number"
            )
        return result

    return values


def initial_rounding(equations: TransientEquations, grid: Grid) -> Floats:
    """By unknown and cell: about how much the formulas of the initial values lose to rounding."""
    x = from_nodes(equations, grid, np.array([0.1, 0.5, 0.9]))
    where = {X: replace(x, offsets=rounding_of(np.asarray(x.offsets)))}
    found = equations.values(equations.initial, INTERVALS, where, {})
    widths = np.array([np.broadcast_to(value.width, (grid.cells, 3)) for value in found])
    return np.nan_to_num(widths.min(axis=-1), posinf=0.0)


@lru_cache(maxsize=8)
def initial_grid(equations: TransientEquations) -> Grid:
    """Coarse cells, on which samples see every feature of the initial values."""
    grid = placement.coarse_cells(equations.problem, equations.anchors)
    evaluator = equations.evaluator(equations.initial.values)
    return placement.resolve_data(evaluator, grid, equations.breakpoints)


def interpolant(grid: Grid, degree: int, profile: Profile) -> Field:
    """The nearest polynomial in each cell, which need not meet its neighbours."""
    points, fit = fitting(degree)
    values = profile(grid, points.points)
    coefficients = (values - values[..., :1]) @ fit
    coefficients[..., :2] += values[..., :1]
    return Field(grid, coefficients)


@cache
def fitting(degree: int) -> tuple[Table, Floats]:
    """Points of a cell, and what takes values there to the nearest polynomial's modes."""
    points = table(degree, ("chebyshev", 2 * degree + 1))
    return points, np.linalg.pinv(points.derivatives[0])
