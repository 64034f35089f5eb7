"""The picture of a solution in the plane: each unknown and the mesh, whole and zoomed."""

from typing import NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from layerfem.expressions.arithmetic import Array
from layerfem.output.style import COLOURS, GREY, caption, name_label, new_figure
from layerfem.solution import Solution

_MOST_UNKNOWNS = 4
_INK = "#333333"


class View(NamedTuple):
    """One column of the picture.

    Attributes:
        images: The values by unknown, y and x; masked outside the domain.
        extent: The limits in x and in y, in the units of the two `labels`.
        lines: The mesh, by line and point, as x + iy.
        where: Words for the place of a zoom.
        thinned: Words for a mesh that is shown in part.
    """

    images: Array
    extent: tuple[float, float, float, float]
    labels: list[str]
    lines: Array
    where: str = ""
    thinned: str = ""


def draw_views(solution: Solution, whole: View, near: View, place: complex, shape: float) -> Figure:
    """The figure, with the `place` of the zoom marked; `shape` is the domain's height to width."""
    names, widths = solution.problem.unknowns[:_MOST_UNKNOWNS], (min(1 / shape, 1.8), 1)
    height = 6.2 / sum(widths) + 0.65
    figure = new_figure(solution.problem.title, (7.6, 0.5 + height * (len(names) + 1)))
    body = figure.subfigures(squeeze=False)[0, 0]
    body.suptitle(caption(solution), color=GREY, fontsize=8.5)
    *rows, meshes = panels = body.subplots(len(names) + 1, 2, width_ratios=widths)
    for name, row, *images in zip(names, rows, whole.images, near.images, strict=False):
        norm = Normalize(min(map(np.min, images)), max(map(np.max, images)))
        for axes, view, image in zip(row, (whole, near), images, strict=True):
            shown = axes.imshow(image, origin="lower", extent=view.extent, norm=norm)
            axes.set_title((name_label(name) if len(names) > 1 else "Solution") + view.where)
        row[0].plot(place.real, place.imag, "s", mfc="none", color=COLOURS[1], ms=6)
        bar = body.colorbar(shown, cax=row[1].inset_axes((1.05, 0, 0.045, 1)))
        bar.ax.set_title(name_label(name))
        if image.max() - image.min() > 1e-6 * max(abs(each).max() for each in images):
            levels = np.linspace(image.min(), image.max(), 10)[1:-1]
            look = {"colors": "white", "linewidths": 0.5, "linestyles": "solid", "alpha": 0.7}
            row[1].contour(image, levels, extent=near.extent, **look)
    for column, view in enumerate((whole, near)):
        segments = list(np.stack([view.lines.real, view.lines.imag], axis=-1))
        lines = LineCollection(segments, colors=_INK, lw=0.3, rasterized=len(segments) > 1000)
        meshes[column].add_collection(lines, autolim=False)
        meshes[column].set_title("Mesh" + view.where + view.thinned)
        for axes in panels[:, column]:
            axes.set(xlim=view.extent[:2], ylim=view.extent[2:], aspect="auto")
            axes.set(xlabel=view.labels[0], ylabel=view.labels[1])
            axes.set_box_aspect(1.0 if column else shape)
            axes.locator_params(nbins=5)
            axes.grid(visible=False)
            axes.spines[:].set_visible(True)
    return figure
