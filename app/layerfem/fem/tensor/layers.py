"""Where the layers of a problem on a rectangle are, and the named meshes fitted to them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from layerfem.errors import InputError, SolverError
from layerfem.fem.tensor.axis import Axis, Samples
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids
from layerfem.fem.tensor.galerkin import Scheme
from layergrid import Grid, GridError, Layer, MeshSpec, create_grid
from layergrid.grid import Floats

_MAX_SURVEY_CELLS = 10_000


class Survey(NamedTuple):
    """The least and the greatest |dg/du|; for a nonlinear problem, at a rough solution `field`."""

    least: float
    most: float
    field: Field | None = None


@lru_cache(maxsize=8)
def survey(equation: Equation) -> Survey:
    """A first look at the reaction, which sets the widths of the layers."""

    def look(x: Samples, y: Samples, u: Floats, field: Field | None) -> Survey:
        c = equation.evaluate(equation.terms.lower.slope, x, y, u)
        c = np.abs(c[np.isfinite(c)])
        return Survey(float(c.min()), float(c.max()), field) if c.size else Survey(0, 0, field)

    found = look(*equation.probes, equation.start(*equation.probes), None)
    for _ in range(0 if equation.linear else 2):
        grids = first_grids(equation, found)
        if grids[0].cells * grids[1].cells > _MAX_SURVEY_CELLS:
            break
        try:
            field = Scheme().solve(equation, grids, 3, found.field)
        except SolverError:  # A finer mesh may still succeed, and else will say why not.
            break
        x, y = (Axis(grid, 3).nodes for grid in grids)
        found = look(x, y, field.values, field)
    return found


def least_rate(equation: Equation) -> float:
    """The load per unit of a barrier: a constant where there is reaction, else a parabola."""
    sizes = zip(equation.diffusion, equation.lengths, (0, 1), strict=True)
    closed = {side.axis for side in equation.sides if side.fixed}
    return max([survey(equation).least, *(2 * d / n**2 for d, n, a in sizes if a in closed)])


def layer_widths(equation: Equation, axis: int, found: Survey | None = None) -> tuple[float, float]:
    """The widths of the thinnest and of the thickest layer, at most that of the rectangle."""
    d, length = equation.diffusion[axis], equation.lengths[axis]
    # Diffusion along a layer makes it decay too, if u is given at an end of it.
    other = 1 - axis
    closed = sum(side.fixed for side in equation.sides if side.axis == other)
    along = equation.diffusion[other] * (closed * math.pi / 2 / equation.lengths[other]) ** 2
    thick, thin = (
        min(length, math.sqrt(d / (c + along))) if c + along else length
        for c in (found or survey(equation))[:2]
    )
    return thin, thick


def graded_into_layers(equation: Equation, axis: int, distances: list[float]) -> Grid:
    """The outline of an axis, with nodes at these distances from each end and each jump."""
    grid, near = equation.outline[axis], np.array(distances)
    cell, which = np.nonzero(near < 0.4 * grid.widths[:, None])
    return grid.insert(np.append(cell, cell + 1), np.append(near[which], -near[which]))


def first_grids(equation: Equation, found: Survey | None = None) -> Grids:
    """Cells that double in width through each layer, until it has died away."""
    grids = []
    for axis in 0, 1:
        thin, thick = layer_widths(equation, axis, found)
        distances = [2 * thin, 6 * thin, 14 * thin]
        while distances[-1] < 25 * min(thick, 5 * thin):
            distances.append(2.5 * distances[-1])
        grid = graded_into_layers(equation, axis, distances)
        grids.append(grid.subdivide(2, np.flatnonzero(np.diff(grid.index))))
    return grids[0], grids[1]


def named_grids(
    equation: Equation, spec: MeshSpec, cells: tuple[int | None, int | None], degree: int
) -> Grids:
    """A named mesh in each direction, with its settings taken from the problem unless given."""
    grids = []
    least, most, _ = survey(equation)
    for axis, breakpoints in enumerate(equation.breakpoints):
        d, places = equation.diffusion[axis], breakpoints.places
        rate = math.sqrt(least)
        if least <= 1e-6 * most:
            rate = math.sqrt(d) / layer_widths(equation, axis)[0]
        layers = [Layer(place, 1, "reaction", d, rate) for place in places[:-1]]
        layers += [Layer(place, -1, "reaction", d, rate) for place in places[1:]]
        try:
            grid = create_grid(
                spec,
                (places[0], places[-1]),
                cells=cells[axis],
                degree=degree,
                layers=layers,
                breakpoints=places[1:-1],
            )
        except GridError as error:
            raise InputError(f"the mesh in {'xy'[axis]}: {error}") from None
        grids.append(grid)
    return grids[0], grids[1]
