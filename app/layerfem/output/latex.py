"""A table in LaTeX that fits the text width of an A4 article, at 10, 11 or 12 points.

Widths are estimated from the characters. A table that is too wide is set smaller, and then cut
into blocks of columns, which may go on over pages. Rows that fill a page make a longtable.
"""

import html
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import batched
from typing import NamedTuple

from layerfem.marked import Marked, parts_of
from layerfem.output.escaping import for_html, for_latex

# In em of the type. The text width is least at 11 points: 360 pt, in type 10.95 pt or 9.25 pt wide.
_NORMAL_WIDTH, _SMALL_WIDTH = 32.5, 38.5
_GAP = 0.9
_WIDEST_TEXT = 15.0
_LINES_ON_PAGE = 34
_LETTERS_IN_LINE = 70
_SHORT_NUMBER = 3
"""Numbers with no more digits than this are taken to be exact."""
_POWER_OF_TEN = re.compile(r"([-+]?)([\d.]+)e([-+]?\d+)")


class Figure(str):
    """A number as its column's format gives it."""


class LatexColumn(NamedTuple):
    """A column as code, its width in em, and its lines. If it `follows`, no cut goes before it."""

    heading: str
    cells: list[str]
    alignment: str
    width: float
    lines: int
    follows: bool


def latex_column(heading: str, code: str, cells: Sequence[str], follows: bool) -> LatexColumn:
    """A column of text and `Figure`s; `code`, if given, stands for the heading."""
    alike = iter(_alike([cell for cell in cells if isinstance(cell, Figure)]))
    cells = [Figure(next(alike)) if isinstance(cell, Figure) else cell for cell in cells]
    numeric = any(isinstance(cell, Figure) for cell in cells)
    needs = [_width(c) if isinstance(c, Figure) else _wrapped(c, _WIDEST_TEXT) for c in cells]
    width = max([*needs, _wrapped(heading, min(_width(heading) / 1.7, _WIDEST_TEXT))])

    def boxed(text: str, anchor: str) -> str:
        if isinstance(text, Figure):
            return _number(text)
        if _width(text) <= width:
            return for_latex(text)
        ragged = r"\raggedleft" if numeric else r"\raggedright"
        return rf"\parbox[{anchor}]{{{width:.1f}em}}{{{ragged}\strut {for_latex(text)}\strut}}"

    lines = sum(math.ceil(_width(text) / (width or 1)) or 1 for text in (heading, *cells))
    body = [boxed(cell, "t") for cell in cells]
    return LatexColumn(code or boxed(heading, "b"), body, "lr"[numeric], width, lines, follows)


def latex_table(title: str, columns: list[LatexColumn], keys: int, notes: Sequence[str]) -> str:
    """The code of a table. Its first `keys` columns name the rows, so every block repeats them."""
    blocks = _blocks(columns, keys)
    size = r"\footnotesize" if _total(columns) > _NORMAL_WIDTH else ""
    setup = rf"{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"
    caption = [rf"\caption{{{for_latex(title)}}}"] if title else []
    below = [rf"\par\smallskip{{\footnotesize {for_latex(note)}\par}}" for note in notes]
    room = _LINES_ON_PAGE - sum(1 + len(text) // _LETTERS_IN_LINE for text in (title, *notes))
    lines = 2 + max(column.lines for column in columns)
    too_wide = max(map(_total, blocks)) > _SMALL_WIDTH  # A word or a number is wider than the page.
    if lines > room and not too_wide:
        # On a page with floats, a longtable runs over the bottom margin.
        code = [r"% Needs \usepackage{booktabs,longtable}.", r"\clearpage\begingroup" + setup]
        for number, block in enumerate(blocks):
            head, *body = _rows(block)
            first = [rf"{caption[0]} \\", head, r"\endfirsthead"] if caption and not number else []
            code += [rf"\begin{{longtable}}{_layout(block)}", *first, head, r"\endhead"]
            code += [r"\bottomrule\endfoot", *body, r"\end{longtable}"]
            code += [] if first else [r"\addtocounter{table}{-1}"]
        return "\n".join([*code, *below, r"\endgroup", ""])
    code = [rf"% Needs \usepackage{{booktabs{',graphicx' if too_wide else ''}}}."]
    for page in batched(blocks, max(1, room // lines)):
        code += [r"\begin{table}[htbp]", r"\centering", *caption, setup]
        for block in page:
            tabular = [rf"\begin{{tabular}}{_layout(block)}", *_rows(block), r"\bottomrule"]
            tabular.append(r"\end{tabular}")
            if _total(block) > _SMALL_WIDTH:
                tabular = [r"\resizebox{\linewidth}{!}{%", *tabular, "}"]
            code += [r"\par\medskip", *tabular]
        code += [*(below if page[-1] is blocks[-1] else []), r"\end{table}"]
        caption = [r"\addtocounter{table}{-1}\caption[]{(continued)}"] if title else []
    return "\n".join([*code, ""])


def _blocks(columns: list[LatexColumn], keys: int) -> list[list[LatexColumn]]:
    """As few blocks as fit, and of about equal width."""
    groups: list[list[LatexColumn]] = []
    for column in columns[keys:]:
        fits = groups and _total([*columns[:keys], *groups[-1], column]) <= _SMALL_WIDTH
        if column.follows and fits:
            groups[-1].append(column)
        else:
            groups.append([column])

    def filled(limit: float) -> list[list[LatexColumn]]:
        blocks = [columns[:keys]]
        for group in groups:
            if len(blocks[-1]) > keys and _total(blocks[-1] + group) > limit:
                blocks.append(columns[:keys])
            blocks[-1] += group
        return blocks

    return min(map(filled, (_SMALL_WIDTH * share / 10 for share in range(5, 11))), key=len)


def _total(columns: list[LatexColumn]) -> float:
    return sum(column.width + _GAP for column in columns) - _GAP


def _layout(block: list[LatexColumn]) -> str:
    return f"{{@{{}}{''.join(column.alignment for column in block)}@{{}}}}"


def _rows(block: list[LatexColumn]) -> list[str]:
    head, *body = zip(*([column.heading, *column.cells] for column in block), strict=True)
    return [rf"\toprule {' & '.join(head)} \\ \midrule", *(" & ".join(r) + r" \\" for r in body)]


def _alike(figures: list[Figure]) -> Sequence[str]:
    """The numbers in one format: all with a power of ten or none, and with equal decimals."""
    shapes = {("e" in each, len(each.partition(".")[2].partition("e")[0])) for each in figures}
    if len(shapes) < 2 or any(each.endswith("%") for each in figures):
        return figures
    numbers, sign = list(map(Decimal, figures)), "+" if any("+" in f[0] for f in figures) else ""
    digits = max(len(number.normalize().as_tuple().digits) for number in numbers)
    # Zeros added to a rounded number would pass for its digits.
    padded = (
        digits > _SHORT_NUMBER and max(map(Decimal.adjusted, numbers)) + max(shapes)[1] >= digits
    )
    if padded or any(powers for powers, _ in shapes):
        return [f"{number:{sign}.{digits - 1}e}" if number else "0" for number in numbers]
    return [f"{number:{sign}.{max(shapes)[1]}f}" for number in numbers]


def _number(text: str) -> str:
    if parts := _POWER_OF_TEN.fullmatch(text):
        factor = "" if parts[2] == "1" else rf"{parts[2]} \cdot "
        text = f"{parts[1]}{factor}10^{{{int(parts[3])}}}"
    return "$" + text.replace("%", r"\%") + "$"


def _width(text: str) -> float:
    """At least the width of a text or a number in Computer Modern, in em."""
    if isinstance(text, Figure):
        mantissa, _, exponent = text.partition("e")
        power = 1.8 + 0.45 * len(str(int(exponent))) + 0.25 if exponent else 0.0
        return power + sum(0.5 if c.isdigit() else 0.28 if c == "." else 0.84 for c in mantissa)
    # On a page, a name such as eps is one letter too.
    return sum(map(_letter_width, html.unescape(re.sub("</?su[bp]>", "", for_html(text)))))


def _letter_width(letter: str) -> float:
    if not letter.isascii():
        return 0.8 if len(for_latex(letter)) < 20 else 5.0  # Else its code point is printed.
    if letter in " .,:;'!|[]fijlrst()":
        return 0.4
    return 0.57 if letter.isdigit() or (letter.islower() and letter not in "mw") else 1.03


def _wrapped(text: str, limit: float) -> float:
    """The width that a text needs if it may break between words, once it is wider than `limit`."""
    parts = parts_of(text)
    words = [word for part in parts[::2] for word in part.split()]
    words += [Marked("", formula) for formula in parts[1::2]]
    return max([min(_width(text), limit), *map(_width, words)])
