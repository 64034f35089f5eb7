"""Where the layers of a problem on a rectangle are, and the named meshes fitted to them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from layerfem.fem.tensor.axis import Axis
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids
from layergrid import Grid, Layer


class Survey(NamedTuple):
    """The least and the greatest |dg/du|."""

    least: float
    most: float


@lru_cache(maxsize=2)
def survey(equation: Equation, w: Field | None = None) -> Survey:
    """A look at the reaction, which sets the widths of the layers: along w, or at the start."""
    x, y = equation.probes if w is None else (Axis(grid, w.degree).nodes for grid in w.grids)
    u = equation.start(x, y) if w is None else w.values
    c = equation.evaluate(equation.terms.lower.slope, x, y, u)
    c = np.abs(c[np.isfinite(c)])
    return Survey(float(c.min()), float(c.max())) if c.size else Survey(0, 0)


def least_rate(equation: Equation) -> float:
    """The load per unit of a barrier: a constant where there is reaction, else a parabola."""
    sizes = zip(equation.diffusion, equation.lengths, (0, 1), strict=True)
    closed = {side.axis for side in equation.sides if side.fixed}
    return max([survey(equation).least, *(2 * d / n**2 for d, n, a in sizes if a in closed)])


def layer_widths(
    equation: Equation, axis: int, w: Field | None = None, homotopy: float = 1.0
) -> tuple[float, float]:
    """The widths of the thinnest and of the thickest layer, at most that of the rectangle."""
    d, length = equation.diffusion[axis], equation.lengths[axis]
    # Diffusion along a layer makes it decay too, if u is given at an end of it.
    other = 1 - axis
    closed = sum(side.fixed for side in equation.sides if side.axis == other)
    along = equation.diffusion[other] * (closed * math.pi / 2 / equation.lengths[other]) ** 2
    thick, thin = (
        min(length, math.sqrt(d / (c + along))) if c + along else length
        for c in homotopy * np.array(survey(equation, w))
    )
    return thin, thick


def graded_into_layers(equation: Equation, axis: int, distances: list[float]) -> Grid:
    """The outline of an axis, with nodes at these distances from each end and each jump."""
    grid, near = equation.outline[axis], np.array(distances)
    cell, which = np.nonzero(near < 0.4 * grid.widths[:, None])
    return grid.insert(np.append(cell, cell + 1), np.append(near[which], -near[which]))


def first_grids(equation: Equation, w: Field | None = None, homotopy: float = 1.0) -> Grids:
    """Cells that double in width through each layer, until it has died away."""
    grids = []
    for axis in 0, 1:
        thin, thick = layer_widths(equation, axis, w, homotopy)
        distances = [2 * thin, 6 * thin, 14 * thin]
        # A nonlinear layer may decay like a power, and its tail must keep its sign.
        while distances[-1] < 25 * (min(thick, 5 * thin) if w is None else thick):
            distances.append(2.5 * distances[-1])
        grid = graded_into_layers(equation, axis, distances)
        grids.append(grid.subdivide(2, np.flatnonzero(np.diff(grid.index))))
    return grids[0], grids[1]


def layers_along(equation: Equation, axis: int, w: Field | None) -> list[Layer]:
    """The layers that a named mesh is fitted to: on each side of every breakpoint."""
    least, most = survey(equation, w)
    d, places, rate = equation.diffusion[axis], equation.breakpoints[axis].places, math.sqrt(least)
    if least <= 1e-6 * most:
        rate = math.sqrt(d) / layer_widths(equation, axis, w)[0]
    layers = [Layer(place, 1, "reaction", d, rate) for place in places[:-1]]
    return layers + [Layer(place, -1, "reaction", d, rate) for place in places[1:]]
