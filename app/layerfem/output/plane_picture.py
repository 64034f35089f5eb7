"""The picture of a solution on a rectangle: the field and the mesh, whole and near a corner."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from layerfem.output import zooms
from layerfem.output.escaping import math_name
from layerfem.output.style import GREY, caption, name_label, new_figure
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
    grids = solution.grids
    whole = [_whole(grid, name) for grid, name in zip(grids, _names(solution), strict=True)]
    near, where = _corner(solution, whole)
    images = [solution.on_grid(x.pixels(), y.pixels()) for x, y in (whole, near)]
    norm = Normalize(min(map(np.min, images)), max(map(np.max, images)))

    figure = new_figure(solution.problem.title, (7.2, 6.6))
    body = figure.subfigures(squeeze=False)[0, 0]
    body.suptitle(caption(solution), color=GREY, fontsize=8.5)
    fields, meshes = body.subplots(2, 2)
    for column, ((x, y), image) in enumerate(zip((whole, near), images, strict=True)):
        extent = (*x.limits, *y.limits)
        shown = fields[column].imshow(image.T, origin="lower", extent=extent, norm=norm)
        if column and np.ptp(image) > 1e-6 * np.abs(image).max():
            levels = np.linspace(image.min(), image.max(), 10)[1:-1]
            look = {"colors": "white", "linewidths": 0.5, "linestyles": "solid", "alpha": 0.7}
            fields[column].contour(image.T, levels, extent=extent, **look)
        stride = _mesh(meshes[column], x.nodes(grids[0]), y.nodes(grids[1]), solution.cell_type)
        fields[column].set_title(f"Solution {where}" if column else "Solution")
        thinned = f", one line in {stride}" if stride > 1 else ""
        meshes[column].set_title((f"Mesh {where}" if column else "Mesh") + thinned)
        for axes in fields[column], meshes[column]:
            axes.set(xlim=x.limits, ylim=y.limits, xlabel=x.label, ylabel=y.label, aspect="auto")
            axes.set_box_aspect(1)
            axes.grid(visible=False)
            axes.spines[:].set_visible(True)
    bar = body.colorbar(shown, cax=fields[1].inset_axes((1.05, 0, 0.045, 1)))
    bar.ax.set_title(name_label(solution.problem.unknowns[0]))
    return figure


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
        return views, "near $({},\\ {})$".format(*places.values())
    return views, "near ${} = {}$".format(*places.popitem())


def _mesh(axes: Axes, x: Floats, y: Floats, cell_type: str) -> int:
    """Draw the lines, or one in so many that they stay apart, and return that number."""
    stride = -(-(max(len(x), len(y)) - 1) // _MOST_LINES)
    ink, width = "#333333", 0.5 if max(len(x), len(y)) < 40 else 0.35
    axes.vlines(x[::stride], 0, 1, ink, transform=axes.get_xaxis_transform(), lw=width)
    axes.hlines(y[::stride], 0, 1, ink, transform=axes.get_yaxis_transform(), lw=width)
    if cell_type == "triangle" and stride == 1:
        corners = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
        diagonals = np.stack([corners[:-1, :-1], corners[1:, 1:]], axis=2).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(diagonals), colors=ink, lw=width), autolim=False)
    return stride
