"""One table as text, CSV, Markdown, LaTeX or HTML."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral

from layerfem.output.escaping import for_html, for_markdown, for_spreadsheet, one_line
from layerfem.output.latex import Figure, latex_column, latex_table

type Cell = str | int | float | Decimal | None


@dataclass(frozen=True)
class Column:
    """A column's heading and the look of its numbers.

    Attributes:
        heading: Plain or `Marked` text, like all text in a table.
        format: A format specification for numbers, such as ".3e", ".2f" or "+.1%".
        latex: LaTeX code to stand in place of the heading; never a user's text.
        follows: Whether it belongs to the column before it, as a rate does to its error.
    """

    heading: str
    format: str = ""
    latex: str = ""
    follows: bool = False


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
        keys: How many columns name the rows.
    """

    def __init__(
        self,
        title: str,
        columns: Iterable[Column | str],
        rows: Iterable[Sequence[Cell]],
        notes: Iterable[str] = (),
        keys: int = 1,
    ) -> None:
        self.title, self.notes, self.keys = title, list(notes), keys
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
        rows: list[Sequence[Cell]] = [self._headings(str), *self.rows]
        for row in rows:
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
        """A table that fits an A4 page. Its first line names the packages that it needs."""
        rows = self._cells(lambda text: text)
        columns = [
            latex_column(column.heading, column.latex, [row[i] for row in rows], column.follows)
            for i, column in enumerate(self.columns)
        ]
        return latex_table(self.title, columns, self.keys, self.notes)

    def html(self) -> str:
        """A `<table>` that scrolls if it must, with numbers in the class "number"; then notes."""
        classes = [' class="number"' * numeric for numeric in self._numeric()]

        def line(tag: str, row: list[str]) -> str:
            cells = (f"<{tag}{kind}>{v}</{tag}>" for kind, v in zip(classes, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        lines = [
            '<div class="scrolls" tabindex="0" style="overflow-x: auto"><table>',
            f"<caption>{for_html(self.title)}</caption>" if self.title else "",
            f"<thead>{line('th', self._headings(for_html))}</thead>",
            *("<tbody>", *(line("td", row) for row in self._cells(for_html)), "</tbody>"),
            "</table></div>",
            *(f'<p class="note">{for_html(note)}</p>' for note in self.notes),
        ]
        # A fragment cannot name its encoding.
        return _blocks(lines).encode("ascii", "xmlcharrefreplace").decode()

    def _headings(self, escape: Callable[[str], str]) -> list[str]:
        return [escape(column.heading) for column in self.columns]

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        def shown(value: Cell, column: Column) -> str:
            if value is None or isinstance(value, str):
                return escape(value or "")
            text = format(
                value if isinstance(value, Integral | Decimal) else float(value), column.format
            )
            return Figure(text.lower()) if math.isfinite(value) else text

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


def _blocks(*blocks: Iterable[str]) -> str:
    """Groups of lines with an empty line between them; empty lines and groups are left out."""
    return "\n\n".join(filter(None, ("\n".join(filter(None, block)) for block in blocks))) + "\n"
