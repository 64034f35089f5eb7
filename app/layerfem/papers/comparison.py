"""A section as tables, with each printed figure beside ours."""

from collections.abc import Sequence
from dataclasses import replace

from layerfem.marked import marked
from layerfem.output.tables import Cell, Column, Table
from layerfem.papers.recipe import Check, Entry, Section

_SIDE_BY_SIDE = 2
"""With more columns of checks than this, a row takes three lines on a screen."""

_SIGNS = {"=": "", ">=": " (at least)", "<=": " (at most)"}


def table_to_read(section: Section, *, on_paper: bool = False) -> Table:
    """The table for people. A figure that is not reproduced has the number of its cause."""
    columns, checked = _columns(section), _checked(section)
    causes = list(dict.fromkeys(check.reason for check in section.checks if check.reason))
    notes = [*section.notes, *(f"[{n}] Not reproduced. {c}" for n, c in enumerate(causes, 1))]

    def mark(check: Check) -> str:
        return (
            "FAILS"
            if check.fails
            else f"[{causes.index(check.reason) + 1}]"
            if check.reason
            else ""
        )

    def beside(i: int) -> list[tuple[Column, list[Cell]]]:
        """Our column; for checks also the printed one, the deviations and any marks."""
        column, cells = columns[i], [row[i] for row in section.rows]
        found = [(column, list(map(_cell, cells)))]
        if i not in checked:
            return found
        checks = [cell if isinstance(cell, Check) else None for cell in cells]
        relations = {check.relation for check in checks if check}
        heading = section.expected + (_SIGNS[relations.pop()] if len(relations) == 1 else "")
        relative = all(check.relative for check in checks if check)
        gaps: list[Cell] = [
            (c.deviation if relative else c.ours - c.printed) if c else None for c in checks
        ]
        form = (
            "+.2%" if relative else f"+{column.format}".replace(".3e", ".1e").replace(".2e", ".1e")
        )
        found.append(
            (
                Column(heading, column.format, follows=True),
                [c.printed if c else None for c in checks],
            )
        )
        found.append((Column("deviation", form, follows=True), gaps))
        marks: list[Cell] = [mark(check) if check else None for check in checks]
        return [*found, (Column("", follows=True), marks)] if any(marks) else found

    groups, keys = list(map(beside, range(len(columns)))), section.keys
    title, notes = marked(section.title), list(map(marked, notes))
    if on_paper or len(checked) <= _SIDE_BY_SIDE:
        wide, cells = zip(*(each for group in groups for each in group), strict=True)
        return Table(title, wide, zip(*cells, strict=True), notes, keys)
    lines: list[list[Cell]] = []
    for r in range(len(section.rows)):
        printed = [group[1][1][r] if group[1:] else None for group in groups[keys:]]
        deviations = [_deviation(group, r) for group in groups[keys:]]
        ours = [group[0][1][r] for group in groups]
        lines.append([*ours[:keys], section.expected, *printed])
        lines += [
            [*[None] * keys, "ours", *ours[keys:]],
            [*[None] * keys, "deviation", *deviations],
        ]
    return Table(title, [*columns[:keys], "", *columns[keys:]], lines, notes)


def table_of_data(section: Section) -> Table:
    """The table for programs: one line to a row, and five columns to a check."""
    checked, columns = _checked(section), []
    for i, column in enumerate(_columns(section)):
        extras = (section.expected, "deviation", "status", "reason") if i in checked else ()
        columns += [column.heading, *(f"{column.heading} {extra}" for extra in extras)]

    def spread(cell: Entry, is_checked: bool) -> list[Cell]:
        if not isinstance(cell, Check):
            return [_cell(cell), *[None] * (4 if is_checked else 0)]
        status = "fails" if cell.fails else "not reproduced" if cell.reason else "agrees"
        return [cell.ours, cell.printed, cell.deviation, status, marked(cell.reason)]

    rows = [[v for i, c in enumerate(row) for v in spread(c, i in checked)] for row in section.rows]
    return Table(section.title, columns, rows)


def failures(section: Section) -> list[str]:
    """A sentence for each check that fails."""
    columns, checked = _columns(section), _checked(section)
    return [
        f"{marked(section.title)}: {_row_name(columns, row[: checked[0]])}{column.heading} is"
        f" {cell.ours:.4g}, {section.expected} {cell.printed:.4g}{_SIGNS[cell.relation]}"
        for row in section.rows
        for column, cell in zip(columns, row, strict=True)
        if isinstance(cell, Check) and cell.fails
    ]


def _row_name(columns: list[Column], cells: Sequence[Entry]) -> str:
    pairs = zip(columns, cells, strict=False)
    return "".join(f"{column.heading} {_cell(cell)}, ".lstrip() for column, cell in pairs)


def _cell(entry: Entry) -> Cell:
    if isinstance(entry, Check):
        return entry.ours
    return marked(entry) if isinstance(entry, str) else entry


def _columns(section: Section) -> list[Column]:
    columns = (Column(c) if isinstance(c, str) else c for c in section.columns)
    return [replace(column, heading=marked(column.heading)) for column in columns]


def _checked(section: Section) -> list[int]:
    return sorted({i for row in section.rows for i, c in enumerate(row) if isinstance(c, Check)})


def _deviation(group: list[tuple[Column, list[Cell]]], row: int) -> str:
    """The deviation and the mark of one row, as text."""
    shown = ((column, cells[row]) for column, cells in group[2:] if cells[row] is not None)
    return " ".join(format(cell, column.format) for column, cell in shown).strip()
