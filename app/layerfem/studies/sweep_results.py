"""What a sweep finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import ClassVar

import numpy as np

from layerfem.errors import InputError
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.solving.samples import ends_early
from layerfem.studies.results import Tabulated
from layergrid.grid import Floats

type Places = Callable[[Problem], Sequence[tuple[str, tuple[Fraction, ...]]]]


def _nowhere(_: Problem) -> tuple[()]:
    return ()


@dataclass(frozen=True)
class Failure:
    """A point of a sweep at which there is no solution, and why."""

    problem: Problem
    reason: str
    converged: ClassVar[bool] = False
    error: ClassVar[None] = None
    guarantee: ClassVar[None] = None
    stable: ClassVar[None] = None


@dataclass(eq=False, repr=False)
class Sweep(Tabulated):
    """Solutions over parameters. `sweep["eta"]` is a parameter or an output in every row.

    Attributes:
        varied: The parameters that were swept.
        title: That of the problem.
        rows: In order along the branch, or with the last list varying fastest.
        folds: Where the branch turns back, in order. Their `errors` have one for the parameter.
        fold_places: For each fold, the number of rows before it.
        lost_at: The number of rows before the branch was lost, if it was.
        log: Whether the values are spaced in equal ratios.
        interrupted: Whether Ctrl-C ended it early.
        notes: Sentences on where the branch was lost.
        places: The points at which tables show each row's values, by their text.
    """

    kind: ClassVar[str] = "sweep"
    varied: tuple[str, ...]
    title: str = ""
    rows: list[Solution | Failure] = field(default_factory=list)
    folds: list[Solution | Failure] = field(default_factory=list)
    fold_places: list[int] = field(default_factory=list)
    lost_at: int | None = None
    log: bool = False
    interrupted: bool = False
    notes: list[str] = field(default_factory=list)
    places: Places = _nowhere

    @property
    def converged(self) -> bool:
        """Whether it ran to its end, and every row and fold met the tolerance."""
        whole = not self.interrupted and self.lost_at != len(self.rows)
        return whole and all(row.converged for row in (*self.rows, *self.folds))

    def __getitem__(self, name: str) -> Floats:
        """A parameter, known or unknown, or an output (at the last time); nan where it failed."""
        return np.array([_value(row, name) for row in self.rows])

    def __repr__(self) -> str:
        folds = f", {len(self.folds)} folds" if self.folds else ""
        return f"<Sweep over {', '.join(self.varied)}: {len(self.rows)} rows{folds}>"


def _value(row: Solution | Failure, name: str) -> float:
    model, parameters = row.problem.model, row.problem.parameter_values
    names = [*model.outputs, *model.constants, *parameters]
    if name not in names:
        raise InputError(f"{name!r} is no output or parameter; there are {', '.join(names)}")
    if name not in (*model.outputs, *model.constants):
        return parameters[name]
    if isinstance(row, Failure) or ends_early(row):
        return np.nan
    if name not in row.outputs:
        return float(row.unknown_parameters[name])
    output = row.outputs[name]
    return float((output[-1] if isinstance(output, list) else output).value)
