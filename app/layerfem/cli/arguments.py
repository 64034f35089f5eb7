"""The values of options: lists, ranges, parameters and points."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import TYPE_CHECKING

from layerfem.errors import InputError

if TYPE_CHECKING:
    from layerfem.output.report import Place
    from layerfem.problem.problem import Problem

_RANGE = re.compile(r"(\d{1,18})(?:\s*\.\.\s*(\d{1,18}))?")
_ASSIGNMENT = re.compile(r"\s*([^\s=<>()]+)\s*=(?!=)(.*)", re.DOTALL)
_LONGEST_RANGE = 1000


def entries(option: str, texts: Iterable[str]) -> list[str]:
    """The entries of comma-separated lists; a comma inside brackets separates nothing."""
    found = []
    for text in texts:
        depth = start = 0
        for position, character in enumerate(text):
            depth += (character == "(") - (character == ")")
            if character == "," and depth <= 0:
                found.append(text[start:position].strip())
                start = position + 1
        found.append(text[start:].strip())
    if "" in found:
        raise InputError(f"{option}: an entry is empty; put one comma between each two entries")
    return found


def whole_numbers(option: str, texts: Iterable[str]) -> list[int]:
    """The numbers in lists such as `1,2,4..6`."""
    numbers: list[int] = []
    for entry in entries(option, texts):
        parts = _RANGE.fullmatch(entry)
        if parts is None:
            raise InputError(
                f"{option}: {entry[:40]!r} is not a whole number; write 8, a list such as 8,16,32,"
                " or a range such as 1..6"
            )
        first, last = int(parts[1]), int(parts[2] or parts[1])
        if not 0 <= last - first < _LONGEST_RANGE:
            raise InputError(
                f"{option}: the range {entry} must ascend and have at most {_LONGEST_RANGE} numbers"
            )
        numbers += range(first, last + 1)
    return numbers


def parameter_lists(texts: Iterable[str]) -> dict[str, list[str]]:
    """The values of each parameter in `--set`, left as text so that decimals stay exact."""
    values: dict[str, list[str]] = {}
    for text in texts:
        name = None
        for entry in entries("--set", [text]):
            if assignment := _ASSIGNMENT.fullmatch(entry):
                name, entry = assignment[1], assignment[2].strip()
                if name in values:
                    raise InputError(f"--set: {name[:40]!r} is set twice; set it once")
            if name is None or not entry:
                raise InputError(f"--set: expected NAME=VALUE as in eps=1e-8, not {text[:40]!r}")
            values.setdefault(name, []).append(entry)
    return values


def parameter_values(texts: Iterable[str]) -> dict[str, str]:
    """The one value of each parameter in `--set`."""
    lists = parameter_lists(texts)
    for name, values in lists.items():
        if len(values) > 1:
            raise InputError(
                f"--set: solve takes one value of {name[:40]}, with a decimal point, not a comma;"
                " for several, use `layerfem sweep` or `layerfem study`"
            )
    return {name: values[0] for name, values in lists.items()}


def cell_counts(text: str | None, dimension: int) -> int | tuple[int, ...] | None:
    """`--cells` of one solve: a number, or on a rectangle also `64x32`."""
    if text is None:
        return None
    counts = whole_numbers("--cells", re.split("[x×]", text.lower()))
    if len(counts) > dimension:
        also = "one number or two, as in 64x32" if dimension == 2 else "one number"
        raise InputError(f"--cells: solve takes {also}; for several meshes, use `layerfem study`")
    return counts[0] if len(counts) == 1 else tuple(counts)


def intervals(problem: "Problem") -> Sequence[tuple[Fraction | float, Fraction | float]]:
    """The range of each coordinate in space."""
    return [problem.domain] if problem.dimension == 1 else problem.domain


def places(texts: Sequence[str], problem: "Problem") -> list["Place"]:
    """The points in `--at`, numbers or formulas in the parameters, each checked to be in range."""
    from layerfem.expressions.text import located
    from layerfem.mesh.points import exact_point, point_within
    from layerfem.output.report import Place

    def value(text: str) -> Fraction | str:
        with suppress(InputError):
            exact_point(text)
            return text
        with located(f"{text[:40]!r} is not a point"):
            return problem.constant(text)

    names = [*problem.coordinates, *(["t"] if problem.time else [])]
    ranges = [*intervals(problem), *([problem.time] if problem.time else [])]
    found = []
    for entry in entries("--at", texts):
        with located("--at"):
            parts = entry.split(":")
            if len(parts) != len(names):
                example = "0.1,0.5" if len(names) == 1 else "0.1:0.5,0.2:0.5"
                space = f"{problem.dimension}D{' and time' if problem.time else ''}"
                raise InputError(
                    f"{entry[:40]!r} is not a point in {space}; write {':'.join(names)}, as in"
                    f" {example}"
                )
            pairs = zip(map(value, parts), ranges, strict=True)
            found.append(Place(entry, tuple(point_within(x, *ends) for x, ends in pairs)))
    return found
