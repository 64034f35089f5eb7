"""What a paper's recipe is made of.

A paper is a module or package `layerfem.papers.<name>` with these four names (see `Paper`):

    TITLE = "Linß 2014"
    SOURCE = "T. Linß, A posteriori error estimation for ..."

    def jobs(full):
        return {f"N={n}": Job(row, {"cells": n}) for n in (64, 128)}

    def sections(results):
        rows = [[n, Check(results[f"N={n}"]["error"], PRINTED[n], rtol=0.01)] for n in (64, 128)]
        return [Section("table-1", "Table 1", ["N", Column("error", ".3e")], rows)]
"""

import math
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Protocol

from layerfem.output.tables import Cell, Column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Picture = Callable[[], Figure]

LIGHT = 400e6
"""The memory of a process that solves small problems, in bytes."""


@dataclass(frozen=True)
class Job:
    """A computation that needs no other, and so may run in a process of its own.

    Attributes:
        function: Gives numbers, text, lists and dicts with text keys: what JSON can hold.
        arguments: Its keywords, of the same kinds.
        memory: The peak memory of a process that runs it, in bytes. Heavy jobs start first.
    """

    function: Callable[..., object]
    arguments: Mapping[str, object] = field(default_factory=dict)
    memory: float = LIGHT


@dataclass(frozen=True)
class Check:
    """Our figure beside the paper's, as a cell of a `Section`.

    Attributes:
        ours: What was computed.
        printed: What the paper prints or proves.
        rtol: They agree within `atol + rtol * |printed|`.
        atol: See `rtol`. If it is the only tolerance, the deviation is shown as a difference.
        relation: With ">=" or "<=", ours may be any amount above or below the printed figure.
        reason: If given, the figure is not reproduced, and this is the likely cause. It is then
            shown with its deviation, but is no check and counts as none.
    """

    ours: float
    printed: float
    rtol: float = 0.0
    atol: float = 0.0
    relation: Literal["=", ">=", "<="] = "="
    reason: str = ""

    @property
    def relative(self) -> bool:
        """Whether the deviation is a share of the printed figure."""
        return bool(self.rtol and self.printed)

    @property
    def deviation(self) -> float:
        """Ours minus the printed figure, as a share of it if `relative`."""
        return (self.ours - self.printed) / (abs(self.printed) if self.relative else 1)

    @property
    def agrees(self) -> bool:
        """Whether ours is within the tolerance."""
        gap = self.ours - self.printed
        excess = {"=": abs(gap), ">=": -gap, "<=": gap}[self.relation]
        return math.isfinite(gap) and excess <= self.atol + self.rtol * abs(self.printed)

    @property
    def fails(self) -> bool:
        """Whether it is a check and deviates, or ours is no number."""
        return not (math.isfinite(self.ours) if self.reason else self.agrees)


type Entry = Cell | Check


@dataclass(frozen=True)
class Section:
    """One table or figure of a paper.

    Attributes:
        name: For its files, such as "table-1".
        title: Like all text here, it has its formulas between dollar signs.
        columns: As for a `Table`; none for a picture alone.
        rows: Numbers, text, None, or a `Check`, which is shown as printed, ours and deviation.
        notes: Sentences to go below the table.
        picture: Makes a figure (see `output.style.new_figure`). It is called under `styled`.
        expected: What the checks' second figure is called, such as "proved".
        keys: How many columns name the rows.
    """

    name: str
    title: str
    columns: Sequence[Column | str] = ()
    rows: Sequence[Sequence[Entry]] = ()
    notes: Sequence[str] = ()
    picture: Picture | None = None
    expected: str = "printed"
    keys: int = 1

    @property
    def checks(self) -> list[Check]:
        """All of them, row by row."""
        return [cell for row in self.rows for cell in row if isinstance(cell, Check)]


class Paper(Protocol):
    """The names that a paper's module has."""

    TITLE: str
    SOURCE: str

    def jobs(self, full: bool) -> Mapping[str, Job]:
        """The jobs by a short label: a few, or with `full` all of the paper's rows."""

    def sections(self, results: Mapping[str, object]) -> Iterable[Section]:
        """The tables and figures, from the results of those jobs by label."""


def picture(name: str, *arguments: object) -> Picture:
    """What draws a picture later, by a function of `layerfem.papers.pictures`."""
    return lambda: pkgutil.resolve_name(f"layerfem.papers.pictures:{name}")(*arguments)
