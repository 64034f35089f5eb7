"""The pictures of the papers. Only a report imports this, so that jobs need no Matplotlib."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from layerfem.output.escaping import math_name
from layerfem.output.style import COLOURS, GREY, MARKERS, new_figure

type Curve = Mapping[float, float]


def curves(
    named: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    labels: tuple[str, str],
    ceiling: tuple[str, float] | None = None,
) -> Figure:
    """Some functions by name, and perhaps a level that they stay below."""
    figure, axes = _panel(*labels)
    for name, (x, values) in named.items():
        axes.plot(x, values, label=name)
    if ceiling:
        axes.axhline(ceiling[1], color=GREY, ls="--", lw=1, label=ceiling[0])
    return _with_legend(figure)


def beside_printed(tables: Mapping[str, Mapping[int, Mapping[str, float]]]) -> Figure:
    """Linß's errors and estimators: the first table as lines, and the second as rings."""
    figure, axes = _over_cells("")
    for colour, name in zip(COLOURS, ("chi", "eta_I", "eta_D"), strict=False):
        for (kind, rows), look in zip(tables.items(), (".-", "o"), strict=True):
            label, values = f"${math_name(name)}$, {kind}", [r[name] for r in rows.values()]
            size, face = (7, "none") if look == "o" else (4, colour)
            axes.plot(list(rows), values, look, c=colour, label=label, ms=size, mfc=face)
    return _with_legend(figure)


def orders(named: Mapping[str, Curve], laws: Sequence[Curve], quantity: str = "") -> Figure:
    """Errors over N, each with its proved law as a dotted line that ends above it."""
    figure, axes = _over_cells(quantity)
    for (name, own), law, colour, marker in zip(
        named.items(), laws, COLOURS, MARKERS, strict=False
    ):
        cells, errors, proved = list(own), list(own.values()), np.array([law[n] for n in own])
        axes.plot(cells, errors, c=colour, marker=marker, mfc="none", label=name)
        axes.plot(cells, 1.3 * errors[-1] * proved / proved[-1], c=colour, ls=":")
    axes.plot([], [], c="black", ls=":", label="proved order")
    return _with_legend(figure)


def robustness(sweeps: Mapping[str, Mapping[float, Sequence[float]]], quantity: str) -> Figure:
    """Becher's Figure 2, from the errors of degrees 1, 2, ... over lambda and over alpha0."""
    figure = new_figure(size=(6.8, 3.2))
    panels = figure.subplots(1, len(sweeps), sharey=True)
    fixed = r"$\alpha_0 = 1$", r"$\lambda = 0.005$"
    for axes, (name, sweep), title in zip(panels, sweeps.items(), fixed, strict=True):
        for k, errors in enumerate(zip(*sweep.values(), strict=True), 1):
            axes.loglog(list(sweep), errors, marker=MARKERS[k - 1], label=f"$P_{k}$")
        axes.set(xlabel=f"${math_name(name)}$", title=title)
    panels[0].set_ylabel(quantity)
    figure.legend(handles=panels[0].lines, loc="outside right center")
    return figure


def exponential(by_eps: Mapping[float, Mapping[str, list[float]]], norm: str, label: str) -> Figure:
    """The errors of Xenophontos and Oberbroeckling over the degrees of freedom."""
    figure, axes = _panel("degrees of freedom", label)
    for i, (eps, own) in enumerate(by_eps.items()):
        points = np.array([own["unknowns"], own[norm]])
        # The line breaks where three cells become one.
        x, y = np.insert(points, np.flatnonzero(np.diff(points[0]) < 0) + 1, np.nan, axis=1)
        # Open markers of falling size keep curves apart that lie on each other.
        name = rf"$\varepsilon = 10^{{{math.log10(eps):.0f}}}$"
        axes.semilogy(x, y, label=name, marker=MARKERS[i], mfc="none", ms=8 - 0.8 * i, lw=1.1)
    return _with_legend(figure)


def weak_norm(errors: Mapping[float, Mapping[str, float]]) -> Figure:
    """Roos's solution along a line, and the errors of a function that has no layer."""
    figure = new_figure(size=(6.4, 3.2))
    cut, norms = figure.subplots(1, 2)
    x = np.logspace(-7, -0.5, 200)
    for eps, colour in zip(list(errors)[::2], COLOURS, strict=False):
        cut.plot(x, -np.expm1(-x / eps**0.5) * np.exp(x / 2), c=colour, label=f"ε = {eps:g}")
    cut.plot(x, np.exp(x / 2), c=GREY, ls="--", label="no layer")
    cut.set(xlabel="$x$", ylabel="$u(x, 1/2)$", xscale="log")
    for i, norm in enumerate(("maximum", "balanced", "energy")):
        values = [own[norm] for own in errors.values()]
        norms.plot(list(errors), values, c=COLOURS[3 + i], marker=MARKERS[i], label=norm)
    norms.set(xlabel="ε", ylabel="error without the layer", xscale="log", yscale="log")
    figure.legend(*cut.get_legend_handles_labels(), loc="outside upper left", ncols=4)
    norms.legend()
    return figure


def _panel(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = new_figure(size=(6.4, 3.4))
    return figure, figure.add_subplot(xlabel=xlabel, ylabel=ylabel)


def _over_cells(quantity: str) -> tuple[Figure, Axes]:
    figure, axes = _panel("$N$", quantity)
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    figure.legend(loc="outside right center")
    return figure
