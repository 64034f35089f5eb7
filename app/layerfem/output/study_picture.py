"""The picture of a convergence study: a panel for each norm, with reference slopes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from layerfem.output.numbers import parameters_text
from layerfem.output.style import COLOURS, GREY, MARKERS, new_figure, plain
from layerfem.studies.results import Row, Study, figures_of
from layergrid.grid import Floats

_NORMS = {"max": "maximum norm", "l2": "$L^2$ norm"}
_AXES = {"cells": "cells $N$", "degree": "degree $p$", "steps": "steps $M$"}
_MOST_IN_LEGEND = 16

type _Curves = dict[tuple[str, str], list[Row]]
"""Rows by the two labels of their curve; the first picks the colour, the second the marker."""


def draw_study(study: Study) -> Figure:
    """The whole figure. Call it under `styled`."""
    abscissa = _abscissa(study)
    curves = _curves(study, abscissa)
    colours, markers = (list(dict.fromkeys(labels)) for labels in zip(*curves, strict=True))
    count = len(study.norms)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (6.4, 4.2) if count == 1 else (1.5 + 3 * columns, 0.5 + 3.1 * rows)
    figure = new_figure(study.title, size)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for unused in panels[count:]:
        unused.remove()
    estimated = False
    for axes, norm in zip(panels, study.norms, strict=False):
        _scales(axes, abscissa, sorted({_x(row, abscissa) for row in study.rows}))
        axes.set_ylabel(f"error in the {_NORMS.get(norm, f'{plain(norm)} norm')}")
        lowest: dict[int, tuple[Floats, Floats]] = {}
        for (first, second), own in curves.items():
            colour = _look(COLOURS, colours, first)
            # Robust methods give curves that coincide; open markers keep them apart.
            marker = _look(MARKERS, markers, second) if second else _look(MARKERS, colours, first)
            x = np.array([_x(row, abscissa) for row in own], dtype=float)
            errors = _positive([row["errors"].get(norm) for row in own])
            axes.plot(x, errors, color=colour, marker=marker, mfc="none", ms=5, lw=1.2)
            if norm == "max" and any(row.get("eta") for row in own):
                eta = _positive([figures_of(row).get("eta") for row in own])
                axes.plot(x, eta, "--", color=colour, marker=marker, mfc="none", ms=3, lw=0.9)
                estimated = True
            # Of the curves of one degree, the lowest gets the reference slope.
            group = own[0]["degree"] if abscissa == "cells" else 0
            if group not in lowest or errors[-1] < lowest[group][1][-1]:
                lowest[group] = x, errors
        for x, errors in lowest.values() if abscissa in _AXES else ():
            _reference(axes, x, errors, exponential=abscissa == "degree")
    _legend(figure, colours, markers, estimated)
    return figure


def _abscissa(study: Study) -> str:
    """The study's variable; or, if that has one value, `=` and the name of a parameter."""
    single = len({figures_of(row)[study.variable] for row in study.rows}) == 1
    return f"={study.varied[0]}" if single and study.varied else study.variable


def _x(row: Row, abscissa: str) -> float:
    return figures_of(row)[abscissa] if abscissa in _AXES else row["parameters"][abscissa[1:]]


def _curves(study: Study, abscissa: str) -> _Curves:
    curves: _Curves = {}
    names = [name for name in study.varied if f"={name}" != abscissa]
    split = abscissa != "degree" and len({row["degree"] for row in study.rows}) > 1
    for row in study.rows:
        values: str = parameters_text({name: row["parameters"][name] for name in names})
        if abscissa == "steps" and len({each["cells"] for each in study.rows}) > 1:
            values = ", ".join(filter(None, [f"{row['cells']} cells", values]))
        labels = (f"degree {row['degree']}", values) if split else (values, "")
        curves.setdefault(labels, []).append(row)
    return {key: sorted(rows, key=lambda row: _x(row, abscissa)) for key, rows in curves.items()}


def _look(choices: tuple[str, ...], labels: list[str], label: str) -> str:
    return choices[labels.index(label) % len(choices)]


def _positive(values: list[float | None]) -> Floats:
    return np.array([float(value) if value else np.nan for value in values])


def _scales(axes: Axes, abscissa: str, x: list[float]) -> None:
    axes.set_yscale("log")
    axes.set_xlabel(_AXES.get(abscissa) or plain(abscissa[1:]))
    if abscissa == "degree":
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    elif abscissa in _AXES:
        axes.set_xscale("log")
        ticks = x[:: -(-len(x) // 6)]
        axes.set_xticks(ticks, map(str, ticks))
        axes.xaxis.set_minor_locator(NullLocator())
    elif x[0] > 0 and x[-1] > 20 * x[0]:
        axes.set_xscale("log")


def _reference(axes: Axes, x: Floats, errors: Floats, *, exponential: bool) -> None:
    """A dotted line below the second half of a curve, with the round law nearest to it."""
    known = np.isfinite(errors)
    x, errors = x[known], errors[known]
    # Past its least error a curve shows only rounding.
    stop = int(np.argmin(errors)) + 1 if len(x) else 0
    x, y = x[:stop][(stop - 1) // 2 :], np.log(errors[:stop][(stop - 1) // 2 :])
    if len(x) < 2 or not (np.diff(x) > 0).all():
        return
    law, label = _exponential(x, y) if exponential else _algebraic(x, y)
    if law[-1] >= law[0]:
        return
    line = law + np.min(y - law) - 0.035 * np.ptp(np.log(axes.dataLim.intervaly))
    axes.plot(x, np.exp(line), ":", color=GREY, lw=1)
    place = (x[0] + x[-1]) / 2 if exponential else np.sqrt(x[0] * x[-1])
    place = place, np.exp((line[0] + line[-1]) / 2)
    axes.annotate(label, place, (0, -2), textcoords="offset points", ha="right", va="top", c=GREY)


def _rate(s: Floats, y: Floats) -> float:
    return float(np.median(-np.diff(y) / np.diff(s)))


def _exponential(p: Floats, y: Floats) -> tuple[Floats, str]:
    """The logarithm of exp(-b p), with b fitted to the logarithms `y`, and its label."""
    b = float(f"{_rate(p, y):.2g}")
    return -b * p, rf"$e^{{-{b:g}\,p}}$"


def _algebraic(n: Floats, y: Floats) -> tuple[Floats, str]:
    """Likewise for a round power of 1/N, or of ln(N)/N as on a Shishkin mesh."""
    laws = [(np.log(n), 1.0, 0.0, "$N^{{-{:g}}}$"), (np.log(n), 0.5, 0.25, "$N^{{-{:g}}}$")]
    if n[0] >= 4:
        laws.append((np.log(n / np.log(n)), 1.0, 0.08, r"$(N^{{-1}} \ln N)^{{{:g}}}$"))
    fits = []
    for s, step, handicap, label in laws:
        order = step * round(_rate(s, y) / step)
        fits.append((abs(_rate(s, y) - order) + handicap, -order * s, label.format(order)))
    _, law, label = min(fits, key=lambda fit: fit[0])
    return law, label.replace(r"(N^{-1} \ln N)^{1}", r"N^{-1} \ln N")


def _legend(figure: Figure, colours: list[str], markers: list[str], estimated: bool) -> None:
    def entry(label: str, colour: str = GREY, marker: str = "", dashes: str = "-") -> Line2D:
        return Line2D([], [], label=label, c=colour, ls=dashes, marker=marker, mfc="none", ms=5)

    shapes = ("",) if any(markers) else MARKERS
    entries = [
        entry(plain(c), _look(COLOURS, colours, c), _look(shapes, colours, c)) for c in colours if c
    ]
    entries += [entry(plain(m), GREY, _look(MARKERS, markers, m), "") for m in markers if m]
    if estimated:
        entries += [entry("error"), entry(r"estimator $\eta$", dashes="--")]
    if entries:
        columns = -(-len(entries) // _MOST_IN_LEGEND)
        figure.legend(handles=entries, loc="outside right center", ncols=columns)
