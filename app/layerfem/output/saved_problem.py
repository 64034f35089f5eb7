"""The problem inside a saved solution: its TOML text if it has one, and never any code."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NoReturn, NotRequired, Self, TypedDict

from layerfem.errors import InputError
from layerfem.fem.function import saved_fraction
from layerfem.problem.domains import MeshFile
from layerfem.problem.files import restated
from layerfem.problem.problem import Problem


class ProblemRecord(TypedDict):
    """A problem as data for JSON. Exact numbers are fractions as text."""

    title: str
    name: str
    text: str | None
    unknowns: list[str]
    coordinates: NotRequired[list[str]]
    domain: list[list[str]]
    time: NotRequired[list[str]]
    parameters: dict[str, float]
    changed: dict[str, str]
    tables: NotRequired[dict[str, list[list[str]]]]


class ProblemOutline(Problem):
    """The names, domain and parameter values of a problem whose equation was not saved."""

    def __init__(self, record: ProblemRecord, cause: str) -> None:
        self._record, self._cause = record, cause
        self.title, self.name, self.text = record["title"], record["name"], record["text"]
        intervals = tuple((_end(a), _end(b)) for a, b in record["domain"])
        self.domain = intervals[0] if len(intervals) == 1 else intervals
        span = record.get("time")
        self.time = (saved_fraction(span[0]), saved_fraction(span[1])) if span else None

    @property
    def dimension(self) -> int:
        """The number of coordinates in space."""
        return len(self._record["domain"])

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self._record.get("coordinates", "xy"[: self.dimension]))

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the unknowns."""
        return tuple(self._record["unknowns"])

    @property
    def parameter_values(self) -> dict[str, float]:
        """The nearest double to each parameter."""
        return {name: float(value) for name, value in self._record["parameters"].items()}

    def current(self) -> Self:
        """Itself."""
        return self

    def __reduce__(self) -> tuple[Callable[..., Problem], tuple[ProblemRecord, str]]:  # type: ignore[override]
        return ProblemOutline, (self._record, self._cause)

    def _repr_latex_(self) -> None:
        return None

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("model", "parameters"):
            raise AttributeError(name)
        raise InputError(
            f"this needs the equation, and the saved one {self._cause}; build the problem again and"
            " assign it to solution.problem"
        )


def _end(text: str) -> Fraction | float:
    return {"inf": math.inf, "-inf": -math.inf}.get(text) or saved_fraction(text)


def problem_record(problem: Problem) -> ProblemRecord:
    """What is saved of a problem."""
    if isinstance(problem, ProblemOutline):
        return problem._record
    changed = {}
    tables = {
        name: [[str(number) for number in row] for row in table.rows]
        for name, table in problem.model.tables.items()
    }
    # A mesh file is not stored, and the text means nothing without it.
    text = None if isinstance(problem.model.domain, MeshFile) else problem.text
    if text is not None:
        stated = restated(text, tables).parameters.expressions
        for name, expression in problem.parameters.expressions.items():
            if str(expression) != str(stated[name]):
                changed[name] = str(problem.parameters.exact(expression))
    intervals = [problem.domain] if problem.dimension == 1 else problem.domain
    return {
        "title": problem.title,
        "name": problem.name,
        "text": text,
        "unknowns": list(problem.unknowns),
        "coordinates": list(problem.coordinates),
        "domain": [[str(end) for end in interval] for interval in intervals],
        "time": [str(end) for end in problem.time or ()],
        "parameters": problem.parameter_values,
        "changed": changed,
        "tables": tables,
    }


def restored_problem(record: ProblemRecord) -> Problem:
    """The problem of a record, or its outline if the equation cannot be had.

    Raises:
        ValueError: Or another built-in error, if the record is damaged.
    """
    outline = ProblemOutline(record, "was defined in Python or on a mesh file, and is not stored")
    texts = [outline.title, outline.name, outline.text or "", *outline.unknowns]
    texts += outline.coordinates
    if not all(isinstance(text, str) for text in texts) or outline.dimension not in (1, 2):
        raise ValueError("its problem is ill formed")
    values = outline.parameter_values
    if outline.text is None:
        return outline
    changed = {name: saved_fraction(text) for name, text in record["changed"].items()}
    tables = {name: list(rows) for name, rows in record.get("tables", {}).items()}
    try:
        problem = restated(outline.text, tables, **changed)
    except InputError as error:
        return ProblemOutline(record, f"cannot be read ({error})")
    if (problem.unknowns, problem.parameter_values) != (outline.unknowns, values):
        raise ValueError("its problem's text does not match its unknowns and parameters")
    if problem.dimension != outline.dimension:
        raise ValueError("its problem's text does not match its domain")
    # An irrational end is known to 600 digits, and the mesh is anchored at the saved ones.
    problem.title, problem.name, problem.domain = outline.title, outline.name, outline.domain
    return problem
