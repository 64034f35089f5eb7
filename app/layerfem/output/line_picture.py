"""The picture of a solution on an interval: all of it, each layer, the mesh, the indicators."""

from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.fem.interval.extended import Extended
from layerfem.fem.interval.field import Field
from layerfem.output import zooms
from layerfem.output.escaping import math_name
from layerfem.output.style import COLOURS, GREY, caption, name_label, new_figure
from layerfem.output.zooms import Sampling, Zoom
from layerfem.solution import Solution

_MOST_ZOOMS = 6
_MOST_MARKS = 150
_MOST_NAMES = 12
_DASHES = ("-", "--", "-.")


def draw_line(solution: Solution) -> Figure:
    """The whole figure. Call it under `styled`."""
    field, names, (x,) = _shown(solution), solution.problem.unknowns, solution.problem.coordinates
    layers = layers_of(solution)
    per_row = 2 if len(layers) == 4 else 3
    rows = [layers[i : i + per_row] for i in range(0, len(layers), per_row)]
    heights = [2.6, *[2.1] * len(rows), 1.8]
    figure = new_figure(solution.problem.title, (7.2, sum(heights) + 0.4))
    top, *middle, bottom = figure.subfigures(
        len(heights), squeeze=False, height_ratios=heights
    ).flat
    _overview(top.subplots(), field, names, math_name(x))
    top.suptitle(caption(solution), color=GREY, fontsize=8.5)
    for strip, row in zip(middle, rows, strict=True):
        for axes, zoom in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            _zoomed(axes, field, names, math_name(x), zoom)
    panels: dict[str, tuple[str, Array]] = {"Mesh": ("cell width", solution.grid.widths)}
    if solution.indicators is not None and (solution.indicators > 0).any():
        panels["Error indicators"] = "indicator", solution.indicators
    if solution.degrees.min() < solution.degrees.max():
        panels["Degrees"] = "degree", solution.degrees
    all_axes = bottom.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, (label, values)) in zip(all_axes, panels.items(), strict=True):
        _by_cell(axes, values)
        axes.set(title=title, ylabel=label)
    return figure


def layers_of(solution: Solution) -> list[Zoom]:
    """The strongest layers of the unknowns, and of their derivatives alone, from left to right."""
    field = _shown(solution)
    sampling = Sampling.of(field.grid, 4 * field.degree - 3)
    values = field.in_cells(sampling.cells, sampling.fractions)
    found = zooms.find_zooms(sampling, zooms.relative_changes(values, solution.error))
    found += _layers_in_slope(field, sampling, found, solution.error or 0.0)
    return sorted(sorted(found, key=lambda zoom: (zoom.order, -zoom.change))[:_MOST_ZOOMS])


def _shown(solution: Solution) -> Field:
    whole = solution.field
    field = whole.eventful() if isinstance(whole, Extended) else whole.snapshot()
    assert isinstance(field, Field)
    return field.converted(DOUBLES)


def _layers_in_slope(
    field: Field, sampling: Sampling, known: list[Zoom], error: float
) -> list[Zoom]:
    """Corner layers and weak layers, away from the known ones, whose slopes would dwarf theirs."""
    away = np.ones(len(sampling.cells), dtype=bool)
    for zoom in known:
        away &= np.abs(sampling.points.distance_from(zoom.centre)) > 10 * zoom.outer
    if not away.any():
        return []
    # Curvatures, not differences of slopes: a kink at a node is no layer.
    slopes, curvatures = (field.in_cells(sampling.cells, sampling.fractions, n) for n in (1, 2))
    ranges = np.ptp(slopes[:, away], axis=1) + 1e-300
    bends = np.abs(curvatures * away)[:, :-1] * sampling.steps / ranges[:, None]
    noise = max(error, 1e-13 * field.sizes.max())
    return [
        zoom._replace(order=1)
        for zoom in zooms.find_zooms(sampling, bends.max(axis=0))
        if zoom.change > 0.05
        and zoom.inner * zoom.change * ranges.max() > noise
        and all(abs(zoom.centre - z.centre) > 12 * z.outer + 3 * zoom.outer for z in known)
    ]


def _curves(axes: Axes, x: Array, values: Array, names: tuple[str, ...], order: int = 0) -> None:
    for i, (name, row) in enumerate(zip(names, values, strict=True)):
        dashes = _DASHES[i % len(_DASHES)]  # Unknowns often coincide away from the layers.
        axes.plot(x, row, dashes, color=COLOURS[i % len(COLOURS)], label=name_label(name))
    if len(names) == 1:
        axes.set_ylabel(name_label(names[0], order))
    elif order:
        axes.set_ylabel("derivatives")


def _marks(axes: Axes, x: Array, values: Array) -> None:
    """The nodes, unless they would hide the curve."""
    if len(x) * len(values) <= _MOST_MARKS:
        for i, row in enumerate(values):
            axes.plot(x, row, "o", color=COLOURS[i % len(COLOURS)], mfc="white", ms=3.2, mew=0.8)


def _overview(axes: Axes, field: Field, names: tuple[str, ...], variable: str) -> None:
    grid = field.grid
    own = Sampling.of(grid, 4 * field.degree, most=20_000)
    length = float(grid.anchors[-1] - grid.anchors[0])
    even = Zoom(grid.anchors[0], 1, 0, 0, 0).points(np.linspace(0, length, 1000)[1:-1])
    cells, t = grid.locate(even)
    cells, t = np.append(own.cells, cells), np.append(own.fractions, t)
    order = np.lexsort((t, cells))
    x = grid.inside(cells[order], t[order]).distance_from(Fraction(0))
    _curves(axes, x, field.in_cells(cells[order], t[order]), names)
    if grid.cells < _MOST_MARKS:
        _marks(axes, grid.nodes, field.at(grid))
    axes.set_xlabel(f"${variable}$")
    axes.margins(x=0.015)
    if 1 < len(names) <= _MOST_NAMES:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _zoomed(axes: Axes, field: Field, names: tuple[str, ...], variable: str, zoom: Zoom) -> None:
    nodes = field.grid.distance_from(zoom.centre)
    if zoom.logarithmic:
        low, high = zoom.window(field.grid, 10)
        ladder = np.geomspace(zoom.inner / 10, max(-low, high), 800)
        distances = np.concatenate([-ladder, ladder, np.linspace(-1, 1, 41) * zoom.inner])
        scale = _logarithmic_axis(axes, variable, zoom, max(-low, high))
    else:
        low, high = zoom.window(field.grid)
        distances, scale = np.linspace(low, high, 600), 10.0**-zoom.unit
        axes.set_xlabel(zooms.scaled_label(zoom, variable))
        axes.margins(x=0.02)
    nearest = zoom.inner / 10 if zoom.logarithmic and zoom.side else 0

    def shown(d: Array) -> Array:
        return np.unique(d[(low <= d) & (d <= high) & (np.abs(d) >= nearest)])

    nodes = shown(nodes)
    distances = shown(np.append(distances, nodes[:: 1 + len(nodes) // 2000]))
    values = field.at(zoom.points(distances), zoom.order)
    _curves(axes, scale * distances, values, names, zoom.order)
    if 0 < len(nodes) <= 40:
        _marks(axes, scale * nodes, field.at(zoom.points(nodes), zoom.order))
    what = "Layer in the derivative" if zoom.order else "Layer"
    axes.set_title(f"{what} at ${variable} = {zooms.place_label(zoom)}$")


def _logarithmic_axis(axes: Axes, variable: str, zoom: Zoom, reach: float) -> float:
    """Set the axis up, and return the sign that distances are to be drawn with."""
    if zoom.side:
        axes.set_xscale("log")
        axes.xaxis.set_inverted(zoom.side < 0)
        place = zooms.place_label(zoom) if zoom.centre else ""
        label = zooms.distance_label(zoom, variable) if zoom.side > 0 else f"{place} - {variable}"
        axes.set_xlabel(f"${label}$")
        return zoom.side
    first, last = int(np.floor(np.log10(zoom.inner))), int(np.floor(np.log10(reach)))
    axes.set_xscale("symlog", linthresh=10.0**first, linscale=0.3)
    ticks = 10.0 ** np.arange(last, first + (last - first) / 4, -np.ceil((last - first) / 2))
    axes.set_xticks([*-ticks, 0, *ticks[::-1]])
    axes.set_xlabel(f"${zooms.distance_label(zoom, variable)}$")
    return 1


def _by_cell(axes: Axes, values: Array) -> None:
    """A value for each cell over the cell's number: over x, a layer's cells would coincide."""
    numbers, whole = np.arange(1, len(values) + 1), values.dtype.kind == "i"
    shown = values if whole else np.where(values > 0, values, np.nan)
    marker = "o" if len(values) <= 80 else ""
    axes.plot(numbers, shown, marker=marker, ms=3, lw=1, color=GREY)
    axes.set_xlabel("cell, from left to right")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if whole:
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return
    axes.set_yscale("log")
    low, high = np.nanmin(shown), np.nanmax(shown)
    if high < 30 * low:
        axes.set_ylim(np.sqrt(low) * np.sqrt(high) / 12, np.sqrt(low) * np.sqrt(high) * 12)
