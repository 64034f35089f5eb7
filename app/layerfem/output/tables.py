"""One table as text, CSV, Markdown, LaTeX or HTML."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral

from layerfem.output.escaping import for_latex, for_markdown, for_spreadsheet, one_line

type Cell = str | int | float | Decimal | None

_POWER_OF_TEN = re.compile(r"([-+]?[\d.]+)e([-+]?\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column's heading and the look of its numbers.

    Attributes:
        heading: Plain text.
        format: A format specification for numbers, such as ".3e", ".2f" or "+.1%".
        latex: LaTeX code to stand in place of the heading; never a user's text.
    """

    heading: str
    format: str = ""
    latex: str = ""


class Table:
    """Rows of numbers, text, and None for an empty cell.

    Example:
        >>> table = Table("Errors", ["N", Column("error", ".1e")], [[8, 0.0123], [16, None]])
        >>> print(table.text(), end="")
        Errors
        <BLANKLINE>
         N    error
        --  -------
         8  1.2e-02
        16

    Args:
        title: Plain text, which may be empty.
        columns: A `Column` each, or just its heading.
        rows: One entry for each column.
        notes: Sentences to go below the table.
    """

    def __init__(
        self,
        title: str,
        columns: Iterable[Column | str],
        rows: Iterable[Sequence[Cell]],
        notes: Iterable[str] = (),
    ) -> None:
        self.title, self.notes = title, list(notes)
        self.columns = [Column(c) if isinstance(c, str) else c for c in columns]
        self.rows = [list(row) for row in rows]
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError(f"every row needs {len(self.columns)} entries")

    def text(self) -> str:
        """Aligned columns for a terminal."""
        head, *body = self._padded([self._headings(one_line), *self._cells(one_line)])
        lines = ["  ".join(row).rstrip() for row in (head, ["-" * len(h) for h in head], *body)]
        return _blocks([one_line(self.title)], lines, map(one_line, self.notes))

    def csv(self) -> str:
        """The headings and the numbers with all their digits; no title and no notes."""
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for row in self._headings(str), *self.rows:
            writer.writerow(for_spreadsheet(v) if isinstance(v, str) else v for v in row)
        return buffer.getvalue()

    def markdown(self) -> str:
        """A pipe table, as on GitHub."""
        head, *body = self._padded([self._headings(for_markdown), *self._cells(for_markdown)])
        rule = [
            "-" * max(len(heading) - 1, 2) + (":" if numeric else "-")
            for heading, numeric in zip(head, self._numeric(), strict=True)
        ]
        title = f"**{for_markdown(self.title).strip()}**" if self.title.strip() else ""
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        return _blocks([title], lines, *([for_markdown(note)] for note in self.notes))

    def latex(self) -> str:
        """A `table` environment, which needs the package booktabs."""
        headings = [column.latex or for_latex(column.heading) for column in self.columns]
        cells = self._padded([headings, *self._cells(for_latex, _latex_number)])
        head, *body = (" & ".join(row) + r" \\" for row in cells)
        alignment = "".join("r" if numeric else "l" for numeric in self._numeric())
        return _blocks(
            [
                r"% Needs \usepackage{booktabs}.",
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{for_latex(self.title)}}}" if self.title else "",
                rf"\begin{{tabular}}{{{alignment}}}",
                *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
                r"\end{tabular}",
                *(rf"\par\smallskip{{\footnotesize {for_latex(note)}\par}}" for note in self.notes),
                r"\end{table}",
            ]
        )

    def html(self) -> str:
        """A `<table>` whose numeric cells have the class "number", then a `<p>` for each note."""

        def escape(text: str) -> str:
            return html.escape(one_line(text))

        classes = [' class="number"' * numeric for numeric in self._numeric()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{kind}>{v}</{tag}>" for kind, v in zip(classes, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        return _blocks(
            [
                "<table>",
                f"<caption>{escape(self.title)}</caption>" if self.title else "",
                f"<thead>{line('th', self._headings(escape))}</thead>",
                *("<tbody>", *(line("td", row) for row in self._cells(escape)), "</tbody>"),
                "</table>",
                *(f'<p class="note">{escape(note)}</p>' for note in self.notes),
            ]
        )

    def _headings(self, escape: Callable[[str], str]) -> list[str]:
        return [escape(column.heading) for column in self.columns]

    def _cells(
        self, escape: Callable[[str], str], number: Callable[[str], str] = str
    ) -> list[list[str]]:
        def shown(value: Cell, column: Column) -> str:
            if value is None or isinstance(value, str):
                return escape(value or "")
            whole_or_long = isinstance(value, Integral | Decimal)
            return number(format(value if whole_or_long else float(value), column.format))

        return [list(map(shown, row, self.columns)) for row in self.rows]

    def _numeric(self) -> list[bool]:
        return [
            bool(column.format) or any(not isinstance(row[i], str | None) for row in self.rows)
            for i, column in enumerate(self.columns)
        ]

    def _padded(self, rows: list[list[str]]) -> list[list[str]]:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        layout = list(zip(widths, self._numeric(), strict=True))
        return [
            [
                cell.rjust(width) if numeric else cell.ljust(width)
                for cell, (width, numeric) in zip(row, layout, strict=True)
            ]
            for row in rows
        ]


def _latex_number(text: str) -> str:
    if not any(map(str.isdigit, text)):
        return for_latex(text)
    if parts := _POWER_OF_TEN.fullmatch(text):
        factor = "" if parts[1] == "1" else rf"{parts[1]} \cdot "
        text = f"{factor}10^{{{int(parts[2])}}}"
    return "$" + text.replace("%", r"\%").replace(",", r"\,") + "$"


def _blocks(*blocks: Iterable[str]) -> str:
    """Groups of lines with an empty line between them; empty lines and groups are left out."""
    return "\n\n".join(filter(None, ("\n".join(filter(None, block)) for block in blocks))) + "\n"
