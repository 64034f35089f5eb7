"""What the picture of a solution on a tensor mesh shows: all of it, and a corner or a side."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from layerfem.output import zooms
from layerfem.output.escaping import math_name
from layerfem.output.panels import View, draw_views
from layerfem.output.zooms import Sampling, Zoom
from layerfem.solution import Solution
from layergrid import Grid, Points
from layergrid.grid import Floats

_PIXELS = 500
_MOST_LINES = 80


class _View(NamedTuple):
    """The part of one direction that a panel shows, as distances from an origin in some unit."""

    origin: Fraction
    low: float
    high: float
    unit: float
    label: str

    @property
    def limits(self) -> tuple[float, float]:
        return self.low / self.unit, self.high / self.unit

    def pixels(self) -> Points:
        distances = np.linspace(self.low, self.high, _PIXELS)
        return Points((self.origin,), np.zeros(_PIXELS, dtype=np.intp), distances)

    def nodes(self, grid: Grid) -> Floats:
        """The nodes in view, and the next one on each side."""
        nodes = grid.distance_from(self.origin)
        first, last = np.searchsorted(nodes, self.low), np.searchsorted(nodes, self.high, "right")
        return nodes[max(first - 1, 0) : last + 1] / self.unit


def draw_plane(solution: Solution) -> Figure:
    """The whole figure. Call it under `styled`."""
    whole = list(map(_whole, solution.grids, _names(solution)))
    near, where = _corner(solution, whole)
    place = complex(*(float(view.origin) for view in near))
    return draw_views(solution, _shown(solution, whole), _shown(solution, near, where), place, 1.0)


def layers_of(solution: Solution) -> list[list[Zoom]]:
    """The layers in x and the layers in y."""
    samplings = [Sampling.of(grid, 3 * solution.degree - 2, most=1100) for grid in solution.grids]
    values = solution.on_grid(*(sampling.points for sampling in samplings))
    return [
        zooms.find_zooms(sampling, zooms.relative_changes(lines[None], solution.error))
        for sampling, lines in zip(samplings, (values.T, values), strict=True)
    ]


def _names(solution: Solution) -> list[str]:
    return list(map(math_name, solution.problem.coordinates))


def _whole(grid: Grid, name: str) -> _View:
    return _View(Fraction(0), float(grid.anchors[0]), float(grid.anchors[-1]), 1.0, f"${name}$")


def _corner(solution: Solution, whole: list[_View]) -> tuple[list[_View], str]:
    """Views of the strongest layer in each direction, and words for where that is."""
    layers, views, places = layers_of(solution), list(whole), {}
    for axis, (grid, name) in enumerate(zip(solution.grids, _names(solution), strict=True)):
        if layers[axis]:
            strongest = max(zoom.change for zoom in layers[axis])
            zoom = next(zoom for zoom in layers[axis] if zoom.change > 0.9 * strongest)
        elif any(layers):
            continue
        else:
            reach = float(grid.anchors[-1] - grid.anchors[0]) / 8
            zoom = Zoom(grid.anchors[0], 1, reach, reach, 0.0)
        label = zooms.scaled_label(zoom, name)
        views[axis] = _View(zoom.centre, *zoom.window(grid, 1.2), 10.0**zoom.unit, label)
        places[name] = zooms.place_label(zoom)
    if len(places) == 2:
        return views, " near $({},\\ {})$".format(*places.values())
    return views, " near ${} = {}$".format(*places.popitem())


def _shown(solution: Solution, views: list[_View], where: str = "") -> View:
    """The values, and the mesh lines; of many, one in so many that they stay apart."""
    x, y = views
    nodes = x.nodes(solution.grids[0])[:, None] + 1j * y.nodes(solution.grids[1])
    stride = -(-(max(nodes.shape) - 1) // _MOST_LINES)
    lines = [nodes[::stride, [0, -1]], nodes[[0, -1], ::stride].T]
    if solution.cell_type == "triangle" and stride == 1:
        lines.append(np.stack([nodes[:-1, :-1].ravel(), nodes[1:, 1:].ravel()], axis=1))
    image, thinned = solution.on_grid(x.pixels(), y.pixels()), f", one line in {stride}"
    extent, labels = (*x.limits, *y.limits), [x.label, y.label]
    return View(
        image.T[None], extent, labels, np.vstack(lines), where, thinned if stride > 1 else ""
    )
