"""The picture of a solution in time: profiles, all of x and t, the layers, and the outputs."""

from fractions import Fraction

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from layerfem.fem.basis import increments
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.history import History
from layerfem.output import zooms
from layerfem.output.escaping import math_name
from layerfem.output.line_picture import layers_of
from layerfem.output.style import COLOURS, GREY, caption, name_label, new_figure, plain
from layerfem.output.zooms import Sampling, Zoom
from layerfem.solution import Solution

_MOST_UNKNOWNS, _MOST_PROFILES, _MOST_ZOOMS, _MOST_OUTPUTS = 4, 6, 3, 6
_PIXELS = 240, 500
_VISIBLE = 1e-3
"""The change in a cell, relative to the size, from which on it is shown."""

type Profiles = list[tuple[Fraction, Field]]


def draw_time(solution: Solution) -> Figure:
    """The whole figure. Call it under `styled`."""
    history, names = solution.field, solution.problem.unknowns[:_MOST_UNKNOWNS]
    assert isinstance(history, History)
    chosen = np.linspace(0, len(solution.times) - 1, _MOST_PROFILES).round().astype(int)
    profiles = [(solution.times[k], history.snapshot(solution.times[k])) for k in np.unique(chosen)]
    variable, window = math_name(solution.problem.coordinates[0]), _window(history, profiles)
    hidden = (window[1] - window[0]) / 50
    layers = [z for z in layers_of(solution) if not z.order and z.inner < hidden][:_MOST_ZOOMS]
    outputs = list(solution.outputs)[:_MOST_OUTPUTS]
    rows = [outputs[k : k + 3] for k in range(0, len(outputs), 3)]
    heights = [*[2.6] * len(names), *[2.1] * (bool(layers) + len(rows))]
    figure = new_figure(solution.problem.title, (7.6, sum(heights) + 0.5))
    strips = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
    steps = f"{solution.steps:,} step{'s' * (solution.steps != 1)}"
    strips[0].suptitle(f"{caption(solution)};  {steps}", color=GREY, fontsize=8.5)
    times = np.linspace(float(history.instants[0]), float(history.end), _PIXELS[0])
    values = history.evaluate([np.linspace(*window, _PIXELS[1]), times[:, None]], (0, 0))
    for i, name in enumerate(names):
        strip = strips.pop(0)
        left, right = strip.subplots(1, 2)
        _profiles(left, profiles, i, window)
        left.set(xlabel=f"${variable}$", ylabel=name_label(name))
        extent = *window, times[0], times[-1]
        image = right.imshow(values[i], extent=extent, origin="lower", aspect="auto")
        right.set(xlabel=f"${variable}$", ylabel="$t$")
        right.grid(False)
        strip.colorbar(image, ax=right, label=name_label(name))
        if i == 0:
            strip.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    if layers:
        _layers(strips.pop(0), layers, profiles, solution)
    for strip, row in zip(strips, rows, strict=True):
        for axes, name in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            series = solution.outputs[name]
            assert isinstance(series, list)
            marker = "o" if len(series) <= 60 else ""
            axes.plot([*map(float, solution.times)], [o.value for o in series], marker=marker)
            axes.set(xlabel="$t$", title=plain(name))
    return figure


def _shades(count: int) -> list[tuple[float, ...]]:
    """From light to dark, as time goes on."""
    if count == 1:
        return [matplotlib.colors.to_rgba(COLOURS[0])]
    return [matplotlib.colormaps["viridis"](share) for share in np.linspace(0.85, 0, count)]


def _window(history: History, profiles: Profiles) -> tuple[float, float]:
    """The domain; or if all that happens is in a small part of it, that part."""
    (left, right), busy = profiles[0][1].grid.nodes[[0, -1]], []
    for w in history.slabs[0].end, *(w for _, w in profiles):
        changes = np.abs(increments(w.coefficients)).sum(axis=-1)
        varies = (changes > _VISIBLE * history.sizes[:, None]).any(axis=0)
        busy += [*w.grid.nodes[:-1][varies], *w.grid.nodes[1:][varies]]
    low, high = min(busy, default=left), max(busy, default=right)
    narrow = 1e-12 * max(abs(low), abs(high)) < high - low < 0.1 * (right - left)
    return (float(low), float(high)) if narrow else (float(left), float(right))


def _profiles(axes: Axes, profiles: Profiles, i: int, window: tuple[float, float]) -> None:
    for (time, w), colour in zip(profiles, _shades(len(profiles)), strict=True):
        own = Sampling.of(w.grid, max(4 * w.degree, 400 // w.grid.cells), most=10_000)
        x, values = own.points.distance_from(Fraction(0)), w.in_cells(own.cells, own.fractions)
        axes.plot(x, values[i], color=colour, label=f"$t$ = {float(time):.4g}")
    margin = 0.015 * (window[1] - window[0])
    axes.set_xlim(window[0] - margin, window[1] + margin)


def _layers(strip: SubFigure, layers: list[Zoom], profiles: Profiles, solution: Solution) -> None:
    """The layers of the last time, in the unknown that changes most in each."""
    variable, last = math_name(solution.problem.coordinates[0]), solution.field.snapshot()
    assert isinstance(last, Field)
    for axes, zoom in zip(strip.subplots(1, len(layers), squeeze=False)[0], layers, strict=True):
        distances = np.linspace(*zoom.window(last.grid), 500)
        points = zoom.points(distances)
        i = int(np.argmax(np.ptp(last.at(points), axis=1) / (last.sizes + 1e-300)))
        for (_, w), colour in zip(profiles, _shades(len(profiles)), strict=True):
            axes.plot(10.0**-zoom.unit * distances, w.at(points)[i], color=colour)
        axes.set_xlabel(zooms.scaled_label(zoom, variable))
        axes.set_ylabel(name_label(solution.problem.unknowns[i]))
        axes.set_title(f"Layer at ${variable} = {zooms.place_label(zoom)}$")
