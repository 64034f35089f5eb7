"""Becher's Figures 1 and 2, and a picture of his Lemma 3.9."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ERROR = r"$|||u - u_N|||_\varepsilon$"
_NAMES = {"lambda": r"$\lambda$", "alpha0": r"$\alpha_0$"}
_FIXED = {"lambda": r"$\alpha_0 = 1$", "alpha0": r"$\lambda = 0.005$"}


def orders(cells: Sequence[int], curves: Mapping[int, Sequence[float]]) -> "Figure":
    """Figure 1, from the errors of each degree."""
    figure, axes = _over_cells(cells, {f"$P_{k}$": own for k, own in curves.items()}, _ERROR)
    for k, own in curves.items():
        _slope(axes, cells, own[-1] / 4, k)
    return figure


def supercloseness(cells: Sequence[int], curves: Mapping[float, Sequence[float]]) -> "Figure":
    """The distances from the interpolant, for each eps."""
    named = {rf"$\varepsilon = 10^{{{math.log10(e):.0f}}}$": own for e, own in curves.items()}
    figure, axes = _over_cells(cells, named, r"$|||u_I - u_N|||_\varepsilon$")
    _slope(axes, cells, min(own[-1] for own in curves.values()) / 3, 2)
    return figure


def robustness(sweeps: Mapping[str, Mapping[float, Sequence[float]]]) -> "Figure":
    """Figure 2, from the errors of degrees 1, 2, ... at each value of lambda and of alpha0."""
    from layerfem.output.style import MARKERS, new_figure

    figure = new_figure(size=(6.8, 3.2))
    panels = figure.subplots(1, len(sweeps), sharey=True)
    for axes, (name, sweep) in zip(panels, sweeps.items(), strict=True):
        for k, errors in enumerate(zip(*sweep.values(), strict=True), 1):
            axes.loglog(list(sweep), errors, marker=MARKERS[k - 1], label=f"$P_{k}$")
        axes.set(xlabel=_NAMES[name], title=_FIXED[name])
    panels[0].set_ylabel(_ERROR)
    figure.legend(handles=panels[0].lines, loc="outside right center")
    return figure


def _over_cells(
    cells: Sequence[int], curves: Mapping[str, Sequence[float]], quantity: str
) -> tuple["Figure", "Axes"]:
    from layerfem.output.style import MARKERS, new_figure

    figure = new_figure(size=(6.4, 3.8))
    axes = figure.subplots()
    for marker, (label, errors) in zip(MARKERS, curves.items(), strict=False):
        axes.semilogy(cells, errors, marker=marker, label=label)
    axes.set(xlabel="$N$", ylabel=quantity)
    axes.set_xscale("log", base=2)
    axes.set_xlim(right=1.7 * cells[-1])
    figure.legend(loc="outside right center")
    return figure, axes


def _slope(axes: "Axes", cells: Sequence[int], last: float, order: int) -> None:
    """A line of N^-order that ends at the height `last`."""
    from layerfem.output.style import GREY

    axes.plot(cells, [last * (cells[-1] / n) ** order for n in cells], c=GREY, ls="--", lw=0.8)
    axes.text(1.08 * cells[-1], last, f"$N^{{-{order}}}$", color=GREY, va="center")
