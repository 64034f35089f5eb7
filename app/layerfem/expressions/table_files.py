"""The two columns of a table, from a file as spreadsheets and programs save it."""

import math
import os
import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from layerfem.errors import InputError
from layerfem.expressions.tables import Row, Table
from layerfem.expressions.text import located
from layerfem.limits import MAX_FILE_BYTES, MAX_TABLE_ROWS
from layergrid import GridError
from layergrid.column import content_lines, delimiters_and_decimals, parse_number, split_row
from layergrid.textfile import read_text

_MAX_HEADING_LINES = 200
_STEEPEST = 10**300


class _Reading(NamedTuple):
    """The rows under one delimiter and decimal mark, by line, as far as they could be read."""

    rows: dict[int, Row]
    fault: str = ""


def read_table(name: str, source: object) -> Table:
    """The function in a file of two columns, the argument first; or in pairs of numbers.

    Raises:
        InputError: If the rows cannot be read, are not those of a function, or are too many.
    """
    if isinstance(source, str | os.PathLike):
        try:
            text = read_text(source, MAX_FILE_BYTES)
        except GridError as error:
            raise InputError(str(error)) from None
        with located(os.fspath(source)):
            return _from_lines(name, content_lines(text))
    is_list = isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim)
    pairs = list(cast(Sequence[object], source)[: 2 * MAX_TABLE_ROWS]) if is_list else [source]
    lines = []
    for line, pair in enumerate(pairs, 1):
        entries = [*map(str, np.array(pair, dtype=object).flat)]
        if len(entries) != 2 or any(parse_number(entry, ".") is None for entry in entries):
            raise InputError('expected the name of a file, such as "k.csv", or pairs of numbers')
        lines.append((line, " ".join(entries)))
    return _from_lines(name, lines)


def _from_lines(name: str, lines: list[tuple[int, str]]) -> Table:
    too_long = f"the table has more than {MAX_TABLE_ROWS} rows, which is the limit; keep fewer"
    if len(lines) > MAX_TABLE_ROWS + _MAX_HEADING_LINES:
        raise InputError(too_long)
    readings = [_read(lines, *marks) for marks in delimiters_and_decimals(lines)]
    # A wrong reading can take the first rows for a heading, so the earliest start counts most.
    best = max(
        readings,
        key=lambda r: (
            -min(r.rows, default=math.inf),
            not r.fault,
            len(r.rows),
        ),
    )
    fault = (
        best.fault or _disorder(best.rows) or (too_long if len(best.rows) > MAX_TABLE_ROWS else "")
    )
    if fault:
        raise InputError(fault)
    return Table(name, sorted(set(best.rows.values())))


def _read(lines: list[tuple[int, str]], delimiter: str, decimal: str) -> _Reading:
    rows: dict[int, Row] = {}
    entries, numbered, fault, spoilt = [], False, "", ""
    for line, text in lines:
        row = split_row(text, delimiter)
        fields = [entry for entry in row if entry]
        if numbered and fields[0].isdigit():
            fields = fields[1:]
        numbers = [n for entry in fields if (n := parse_number(entry, decimal)) is not None]
        leading = all(parse_number(entry, decimal) is not None for entry in fields[:2])
        if len(numbers) == 2 and leading and (delimiter != " " or len(fields) == 2):
            fault = "" if rows else spoilt
            rows[line] = numbers[0], numbers[1]  # Further columns are remarks.
            entries += fields[:2]
        elif len(fields) == len(numbers) > 2 or (rows and len(fields) != 2):
            count = f"{len(fields)} entries" if fields[1:] else "one entry"
            fault = f"line {line} has {count}; a table has two columns, the argument and the value"
        elif rows:
            entry = next(entry for entry in fields if parse_number(entry, decimal) is None)
            fault = f"line {line}: {entry[:40]!r} is not a number like those above it; correct it"
        else:
            # pandas and R number the rows, in a first column without a name.
            numbered = len(row) == 3 and len(fields) == 2 and not row[0] and not numbers
            # Half a row just above the numbers is no heading.
            is_half = len(numbers) == 1 and len(row) == 2 and delimiter != " "
            spoilt = f"line {line} has only one number; complete it, or remove it" * is_half
        if fault:
            return _Reading(rows or {line: (Fraction(0), Fraction(0))}, fault)
    return _Reading(rows, _thousands(entries, delimiter, decimal))


def _thousands(entries: list[str], delimiter: str, decimal: str) -> str:
    """A complaint, if the decimal mark is unusual in such a file and could group thousands."""
    marked = [entry for entry in entries if decimal in entry]
    unusual = (decimal == ",") != (delimiter == ";")
    if unusual and marked and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", e) for e in marked):
        return (
            f"{marked[0]!r} could be a decimal or a number of thousands; save the table without"
            " thousands separators, or with another number of decimals"
        )
    return ""


def _disorder(rows: dict[int, Row]) -> str:
    """A complaint, unless the rows are the graph of a function. A row may be repeated."""
    if len(set(rows.values())) < 2:
        return "a table needs at least two rows of two numbers, the argument and the value"
    for (first, a), (second, b) in pairwise(sorted(rows.items(), key=lambda item: item[1])):
        if a != b and (float(a[0]) == float(b[0]) or abs(b[1] - a[1]) > _STEEPEST * (b[0] - a[0])):
            return (
                f"lines {min(first, second)} and {max(first, second)} give two values at"
                f" {float(a[0]):.12g}; keep one, and write a jump with where(...)"
            )
    return ""
