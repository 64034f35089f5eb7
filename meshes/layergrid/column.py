"""The column of x in a table of text, under each delimiter and decimal mark it might use."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑‒﹣－", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("[]{}\u200b\u200e\u200f", "")
    | {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,;+"}  # Full width.
)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d{1,400}(?:\.\d{0,400})?|\.\d{1,400})(?:e[+-]?0{0,3}\d{1,3})?"
    r"|\d{1,400}/(?!0+$)\d{1,400})",
    re.ASCII,
)
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?])")
_LARGEST = 10**300


@dataclass
class Column:
    """One reading of a table, as far as it got.

    Attributes:
        reading: How it was read, in words.
        headed: Whether it found a header x, which settles the delimiter.
        values: The numbers.
        sources: The line number and the text of each.
        fault: The line at which the reading failed, and why.
    """

    reading: str
    headed: bool = False
    values: list[Fraction] = field(default_factory=list)
    sources: list[tuple[int, str]] = field(default_factory=list)
    fault: tuple[int, str] | None = None


def read_columns(text: str) -> list[Column]:
    """Every reading that the marks in `text` allow. The caller keeps the one that makes sense."""
    lines = content_lines(text)
    columns = [_read(lines, *marks) for marks in delimiters_and_decimals(lines)]
    return [column for column in columns if column.headed] or columns


def content_lines(text: str) -> list[tuple[int, str]]:
    """The lines with their numbers, less comments, empty rows and rules."""
    lines = []
    for number, line in enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1):
        # A spreadsheet writes #N/A or #DIV/0! for a missing value, which is no comment.
        content = _COMMENT.split(line, maxsplit=1)[0].rstrip()
        if not _is_decoration(content):
            lines.append((number, content))
    return lines


def delimiters_and_decimals(lines: list[tuple[int, str]]) -> list[tuple[str, str]]:
    """Each pair of a delimiter and a decimal mark that the lines might use."""
    marks = [mark for mark in ";\t|," if any(mark in line for _, line in lines)]
    decimals = ".," if "," in marks else "."
    return [(delimiter, decimal) for delimiter in [*marks, " "] for decimal in decimals]


def _is_decoration(line: str) -> bool:
    """Whether a line is an empty row, a rule or a code fence."""
    rest = line.strip(" \t,;|\"'")
    return not rest or rest.startswith("```") or (len(rest) > 2 and not rest.strip(" |:=-"))


def _read(lines: list[tuple[int, str]], delimiter: str, decimal: str) -> Column:
    joins = decimal == "," and delimiter != ","
    column = Column("with decimal commas" if joins else f"as columns separated by {delimiter!r}")
    rows = ((number, split_row(line, delimiter)) for number, line in lines)
    position = 0
    for first in rows:
        fields = first[1]
        names = [name.lower() for name in fields]
        if names[:1] == ["x"] or ("x" in names and delimiter != " "):
            position, column.headed = names.index("x"), delimiter != " " or len(names) == 1
        elif column.headed and _is_units(names):
            continue
        elif column.headed or _starts_data(fields, position, decimal, delimiter):
            break
    else:
        return column
    if first[0] == lines[-1][0]:
        entries: Iterator[tuple[int, list[str]]] = ((first[0], [f]) for f in fields if f)
        position, count = 0, 1
    else:
        entries, count = chain([first], rows), len(fields)
    filled = _filled(fields)
    for number, row in entries:
        entry = row[position] if position < len(row) else ""
        if (value := parse_number(entry, decimal)) is None:
            column.fault = number, f"{entry[:40]!r} is not a number such as 0.25, 1e-8 or 1/3"
            break
        # A comma more or less may be a decimal comma, so it must not pass unnoticed.
        if delimiter in ", " and len(row) != count and _filled(row) != filled:
            cause = f"the row has {len(row)} fields, but line {first[0]} has {count}"
            column.fault = number, f"{cause}; write one node to a line, with a decimal point"
            break
        column.values.append(value)
        column.sources.append((number, entry))
    return column


def _starts_data(fields: list[str], position: int, decimal: str, delimiter: str) -> bool:
    """Whether a row is data. Among words, a number is part of a title."""
    needed = fields if delimiter == " " else fields[position : position + 1]
    return bool(needed) and all(_spelling(entry, decimal) for entry in needed)


def _is_units(names: list[str]) -> bool:
    """Whether a row below the header holds words, rather than numbers or marks for missing ones."""
    return not any(re.match(r"[-+(.,]*(\d|nan|inf|n/?a)", name.split(" ")[-1]) for name in names)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def split_row(line: str, delimiter: str) -> list[str]:
    """The entries of a line, without their quotes."""
    if delimiter == " ":
        fields = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    return [entry.strip(" \t\"'") for entry in fields]


def parse_number(entry: str, decimal: str) -> Fraction | None:
    """The entry exactly, if it is a number of at most 1e300."""
    spelt = _spelling(entry, decimal)
    return None if spelt is None or abs(value := Fraction(spelt)) > _LARGEST else value


def _spelling(entry: str, decimal: str) -> str | None:
    """The entry as Python spells it, if it is a number."""
    if decimal == "," and "." in entry:
        return None
    spelt = entry.replace(decimal, ".").lower().replace("d", "e")
    return spelt if _NUMBER.fullmatch(spelt) else None
