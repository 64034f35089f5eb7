"""The diagram of a sweep: a panel for each quantity, unstable parts dashed and folds marked."""

from itertools import groupby, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from layerfem.output.numbers import parameters_text
from layerfem.output.style import COLOURS, name_label, new_figure, plain
from layerfem.output.sweep_table import quantities
from layerfem.solution import Solution
from layerfem.studies.sweep_results import Failure, Sweep
from layergrid.grid import Floats

type _Row = Solution | Failure

_MOST_PANELS, _MOST_IN_LEGEND = 6, 12
_DECADES_FOR_LOG = 2.0
_FOLD = {"marker": "o", "ms": 7, "mfc": "white", "mec": "black", "ls": "", "zorder": 3}


def draw_sweep(sweep: Sweep) -> Figure:
    """The whole figure. Call it under `styled`."""
    found = {id(row): quantities(sweep, row) for row in (*sweep.rows, *sweep.folds)}
    names = [*dict.fromkeys(name for own in found.values() for name in own)][:_MOST_PANELS] or [""]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    lines = -(-len(names) // columns)
    size = (6.4, 4.2) if len(names) == 1 else (1.5 + 3 * columns, 0.5 + 3.1 * lines)
    figure = new_figure(sweep.title, size)
    panels = figure.subplots(lines, columns, squeeze=False).ravel()
    for unused in panels[len(names) :]:
        unused.remove()
    abscissa = max(reversed(sweep.varied), key=lambda name: len(set(sweep[name])))
    curves = _curves(sweep, abscissa)
    for axes, name in zip(panels, names, strict=False):

        def points(rows: list[_Row], name: str = name) -> Floats:
            x = [row.problem.parameter_values[abscissa] for row in rows]
            return np.array([x, [found[id(row)].get(name, (np.nan,))[0] for row in rows]])

        for number, pieces in enumerate(curves.values()):
            for rows in pieces:
                _draw_curve(axes, rows, points(rows), COLOURS[number % len(COLOURS)])
        axes.plot(*points(sweep.folds), **_FOLD)  # type: ignore[arg-type]
        x, y = points(sweep.rows)
        axes.set_xscale(
            "log" if _spans_decades(x, 0 if sweep.log else _DECADES_FOR_LOG) else "linear"
        )
        axes.set_yscale("log" if _spans_decades(y, _DECADES_FOR_LOG) else "linear")
        axes.set_xlabel(name_label(abscissa))
        axes.set_ylabel(name_label(name) if name.isidentifier() else plain(name))
    _legend(panels[0], sweep, list(curves))
    return figure


def _curves(sweep: Sweep, abscissa: str) -> dict[str, list[list[_Row]]]:
    """By the values of the other parameters: the pieces of a curve, with the folds in place."""
    curves: dict[str, list[list[_Row]]] = {}
    for place, row in enumerate([*sweep.rows, None]):
        folds = [f for f, at in zip(sweep.folds, sweep.fold_places, strict=True) if at == place]
        values = (row or sweep.rows[-1]).problem.parameter_values if sweep.rows else {}
        others = {name: values[name] for name in sweep.varied if name != abscissa and values}
        pieces = curves.setdefault(parameters_text(others), [[]])
        pieces[-1] += folds
        if place == sweep.lost_at:
            pieces.append([])
        pieces[-1] += [row] if row else []
    return curves


def _draw_curve(axes: Axes, rows: list[_Row], points: Floats, colour: str) -> None:
    """A segment is dashed if one of its ends is unstable; a fold is neither."""
    unstable = [a.stable is False or b.stable is False for a, b in pairwise(rows)]
    start = 0
    for dashed, run in groupby(unstable):
        end = start + len(list(run))
        axes.plot(*points[:, start : end + 1], "--" if dashed else "-", color=colour, lw=1.4)
        start = end
    axes.plot(*points, ".", color=colour, ms=4)


def _spans_decades(values: Floats, decades: float) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 10**decades * finite.min())


def _legend(axes: Axes, sweep: Sweep, labels: list[str]) -> None:
    shown = labels if 1 < len(labels) <= _MOST_IN_LEGEND else []
    entries = [
        Line2D([], [], color=COLOURS[number % len(COLOURS)], label=plain(label))
        for number, label in enumerate(shown)
    ]
    if any(row.stable is False for row in sweep.rows):
        colour = "black" if shown else COLOURS[0]
        entries.append(Line2D([], [], color=colour, label="stable"))
        entries.append(Line2D([], [], color=colour, ls="--", label="unstable"))
    if sweep.folds:
        entries.append(Line2D([], [], label="fold", **_FOLD))  # type: ignore[arg-type]
    if entries:
        axes.legend(handles=entries)
