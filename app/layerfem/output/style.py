"""The look of all pictures. They need no screen and leave pyplot and its settings alone."""

import io
import logging
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
from matplotlib.figure import Figure

from layerfem.output.escaping import one_line
from layerfem.output.files import PathLike, check_path, replacing
from layerfem.output.formats import PICTURES
from layerfem.output.numbers import parameters_text, rounded_up
from layerfem.solution import Solution

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GREY = "#666666"

_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "figure.titlesize": 11,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "xtick.minor.size": 1.5,
    "ytick.minor.size": 1.5,
    "savefig.dpi": 180,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "layerfem",
}
# Without a date, the same picture gives the same file.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
}


@contextmanager
def styled() -> Iterator[None]:
    """The settings to draw under; also a decorator, as `@styled()`."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        logging.getLogger("fontTools").setLevel(logging.WARNING)
        yield


def plain(text: str) -> str:
    """A user's title or name as a label: dollar signs in it start no mathematics."""
    text = one_line(text).replace("$", r"\$")
    # A legend leaves out the labels that start with an underscore.
    return f" {text}" if text.startswith("_") else text


def name_label(name: str, primes: int = 0) -> str:
    """An unknown's name, in italics if it is a letter with an index, and plain otherwise."""
    if parts := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name):
        return f"${parts[1]}" + "'" * primes + (f"_{{{parts[2]}}}$" if parts[2] else "$")
    return plain(name) + "′" * primes


def caption(solution: Solution) -> str:
    """A line with a solution's parameters, its mesh and its error."""
    cells = f"{solution.cells:,} cell{'s' * (solution.cells > 1)}"
    facts = [
        textwrap.shorten(
            parameters_text(solution.problem.parameter_values), 50, placeholder=" ..."
        ),
        f"{cells}, degree {solution.degree}",
        f"error {rounded_up(solution.error, 2)} ({solution.guarantee})"
        if solution.error is not None
        else "",
        "" if solution.converged else "not converged",
    ]
    return plain(";  ".join(filter(None, facts)))


def new_figure(title: str = "", size: tuple[float, float] = (6.4, 4.2)) -> Figure:
    """An empty figure with a plain-text title and a size in inches. Draw on it under `styled`."""
    figure = Figure(figsize=size, layout="constrained")
    if title:
        lines = textwrap.wrap(one_line(title), int(11 * size[0]), max_lines=3, placeholder=" ...")
        figure.suptitle("\n".join(map(plain, lines)))
    return figure


@styled()
def save_figure(figure: Figure, path: PathLike) -> None:
    """Replace a .png, .pdf or .svg file by the figure."""
    kind = check_path(path, PICTURES).suffix.lower()[1:]
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, metadata=_METADATA[kind])


@styled()
def svg_text(figure: Figure) -> str:
    """The figure as an `<svg>` element, to put in a page."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=_METADATA["svg"])
    text = buffer.getvalue()
    return text[text.index("<svg") :]
