"""A convergence study as a table and as data for JSON."""

from dataclasses import asdict

from layerfem.environment import versions
from layerfem.marked import Marked, joined, marked
from layerfem.output.numbers import parameters_text
from layerfem.output.tables import Cell, Column, Table
from layerfem.studies.results import Row, Study, figures_of

_EXTRAS = (
    *(
        Column(Marked("", name), ".3e")
        for name in ("eta_I", "eta_D", "eta_space", "eta_time", "eta")
    ),
    Column("effectivity", ".2f"),
    Column(marked("$K$"), ".0f"),
)


def study_record(study: Study) -> dict[str, object]:
    """The object that `study --json` prints."""
    return asdict(study) | {"versions": {name.lower(): v for name, v in versions().items()}}


def study_table(study: Study, *, for_programs: bool = False) -> Table:
    """A line for each solve, then the parameter-uniform lines. For programs, no heading repeats."""
    extras = [c for c in _EXTRAS if any(row.get(c.heading) is not None for row in study.rows)]
    sizes = ["degree", "cells", *["steps"] * any("steps" in row for row in study.rows), "dofs"]
    columns = [
        *(Column(Marked("", name), ".12g") for name in study.varied),
        *map(Column, sizes),
    ]
    for norm in study.norms:
        rate = f"{norm} rate" if for_programs else "rate"
        columns += [
            Column(f"{norm} error", ".3e", r"$L^2$ error" if norm == "l2" else ""),
            Column(rate, ".2f", follows=True),
        ]

    def line(row: Row) -> list[Cell]:
        return [
            *(row["parameters"].get(name, "uniform") for name in study.varied),
            *(figures_of(row).get(key) for key in sizes),
            *(v for n in study.norms for v in (row["errors"].get(n), row["rates"].get(n))),
            *(figures_of(row).get(column.heading) for column in extras),
        ]

    notes = list(study.notes)
    if study.uniform:
        names = Marked("", ", ".join(study.varied))
        notes.append(joined("The uniform rows have the largest error over ", names, "."))
    first = study.rows[0]["parameters"] if study.rows else {}
    fixed = parameters_text({n: value for n, value in first.items() if n not in study.varied})
    title = joined(study.title, " (", fixed, ")") if fixed else study.title
    lines = map(line, [*study.rows, *study.uniform])
    return Table(title, columns + extras, lines, notes, keys=len(study.varied) + len(sizes) - 1)
