"""Linß 2014: Tables 1 to 4, the Shishkin mesh of Section 3.4, and two parts of his talk."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

from layerfem.output.tables import Column
from layerfem.papers import linss_green, linss_time
from layerfem.papers.linss_printed import AVERAGE_RATES, CELLS, TABLES
from layerfem.papers.recipe import LIGHT, Check, Entry, Job, Section, picture
from layerfem.problem.catalogue import path
from layerfem.problem.files import load
from layerfem.solving.meshing import needed_bytes
from layerfem.studies.rates import rate
from layerfem.studies.references import PARTS
from layerfem.studies.results import figures_of
from layerfem.studies.study import study

TITLE = "Linß 2014"
SOURCE = (
    "T. Linß, A posteriori error estimation for arbitrary order FEM applied to singularly perturbed"
    " one-dimensional reaction-diffusion problems, Appl. Math. 59 (2014), 241-256; and his talk in"
    " Prague, May 2012."
)

type Rows = dict[int, dict[str, float]]

_MATCH, _MATCH_MOVED, _MATCHED_UP_TO = 0.002, 0.1, 1024
_SENSITIVE = (
    "The mesh movement is ill-conditioned: for $N = 256$, a change of $1e-7$ in one constant of the"
    " estimator moves $chi$ by 5%. The paper does not say how precisely its program works."
)
_LAYER_SHARE = (
    "The layer adds a term of size $eps (ln(N)/N)^(r+1)$ to $eta_I$, which is the larger one at"
    " this $eps$. With a thinner layer the stated order appears."
)
_COLUMNS = {
    "chi": Column("$chi$", ".3e"),
    "rate": Column("rate", ".2f"),
    **{name: Column(f"${name}$", ".3e") for name in ("eta_I", "eta_D", "eta")},
    "effectivity": Column("$eta/chi$", ".3f"),
    "K": Column("$K$", "d"),
}


@dataclass(frozen=True)
class Experiment:
    """The settings of a table. The paper's gamma is 1; its sigma and alpha are our defaults."""

    title: str
    problem: str
    mesh: str
    degree: int
    digits: int
    estimator: str = "linss"
    eps: float = 1e-8


_BAKHVALOV = "bakhvalov:gamma=1"
EXPERIMENTS: dict[int | str, Experiment] = {
    1: Experiment("Table 1: (3.11) on a Bakhvalov mesh, $r = 5$", "linss", _BAKHVALOV, 5, 40),
    2: Experiment(
        "Table 2: (3.11) on a Bakhvalov mesh, $r = 10$",
        "linss",
        _BAKHVALOV,
        10,
        64,
        "linss-printed",
    ),
    3: Experiment(
        "Table 3: (4.2) on a Bakhvalov mesh, $r = 7$", "linss-singular", _BAKHVALOV, 7, 28
    ),
    4: Experiment(
        "Table 4: (4.2) on a moved mesh, $r = 7$", "linss-singular", "deboor:gamma=2", 7, 80
    ),
    "Shishkin": Experiment(
        "Section 3.4: (3.11) on a Shishkin mesh, $r = 5$", "linss", "shishkin:gamma=1", 5, 32
    ),
    "Shishkin, thinner": Experiment("", "linss", "shishkin:gamma=1", 5, 32, eps=1e-14),
}


def row(table: int | str, cells: int) -> dict[str, float]:
    """One row of one of the `EXPERIMENTS`, by the paper's names."""
    own = EXPERIMENTS[table]
    found = study(
        load(path(own.problem), eps=own.eps),
        mesh=own.mesh,
        cells=cells,
        degree=own.degree,
        digits=own.digits,
        estimator=own.estimator,
    ).rows[0]
    names = (*_COLUMNS, "eta_D_corrected")
    own_figures = {name: value for name, value in figures_of(found).items() if name in names}
    return {"chi": found["errors"]["max"]} | own_figures


def jobs(full: bool) -> dict[str, Job]:
    """The first rows of each table, or all."""
    found = {f"G({x})": Job(linss_green.green, {"x": x}) for x in linss_green.PLACES}
    found |= linss_time.jobs(full)
    for table, own in EXPERIMENTS.items():
        few, all_rows = (3, len(CELLS)) if table in TABLES else (2, 5)
        for cells in CELLS[: all_rows if full else few]:
            memory = 250e6 + needed_bytes(1, PARTS * cells, own.degree, own.digits)
            arguments = {"table": table, "cells": cells}
            found[_label(table, cells)] = Job(row, arguments, max(memory, LIGHT))
    return found


def sections(results: Mapping[str, dict[str, float]]) -> Iterator[Section]:
    """The tables, each with its picture."""
    rows = {
        table: {n: results[label] for n in CELLS if (label := _label(table, n)) in results}
        for table in EXPERIMENTS
    }
    for table in TABLES:
        yield _table(table, rows[table])
        if table == 2:
            yield _corrected(rows[2])
    if len(rows[4]) == len(CELLS):
        yield _average_rates(rows[4])
    yield from _shishkin(rows["Shishkin"], rows["Shishkin, thinner"], rows[1])
    yield linss_green.section(
        {x: cast("linss_green.Green", results[f"G({x})"]) for x in linss_green.PLACES}
    )
    yield from linss_time.sections(results)


def _label(table: int | str, cells: int) -> str:
    return f"table {table}, N = {cells}"


def _table(table: int, rows: Rows) -> Section:
    names = [name for name in _COLUMNS if name != "K" or table == 4]
    rates = {n: rate([rows[n]["chi"], rows[m]["chi"]], [n, m]) for n, m in pairwise(rows)}
    lines: list[list[Entry]] = []
    for (cells, ours), printed in zip(rows.items(), TABLES[table], strict=False):
        figures = ours | {"rate": rates.get(cells)}
        checks = (_check(table, cells, n, figures[n], getattr(printed, n)) for n in names)
        lines.append([cells, *checks])
    notes = ["$eta_D$ is computed with the paper's $D_-$, whose sign is wrong for even $r$."] * (
        table == 2
    )
    notes += ["The weights of the cells are equidistributed, and $K$ counts the solves."] * (
        table == 4
    )
    marks = {n: p._asdict() for n, p in zip(rows, TABLES[table], strict=False)}
    return Section(
        f"table-{table}",
        EXPERIMENTS[table].title,
        ["$N$", *(_COLUMNS[name] for name in names)],
        lines,
        notes,
        picture("beside_printed", {"ours": rows, "printed": marks}),
    )


def _check(
    table: int, cells: int, name: str, ours: float | None, printed: float | None
) -> Check | None:
    if ours is None or printed is None:
        return None
    tolerance = _MATCH_MOVED if table == 4 else _MATCH
    if name == "rate":
        # Two errors within the tolerance give this, and the print has two decimals.
        check = Check(ours, printed, atol=math.log2((1 + tolerance) / (1 - tolerance)) + 0.005)
    else:
        check = Check(ours, printed, rtol=0.0 if name == "K" else tolerance)
    finest = 2 * cells if name == "rate" else cells
    if table == 4 and finest > _MATCHED_UP_TO and name not in ("K", "eta_I"):
        return replace(check, reason=_SENSITIVE)
    return check


def _corrected(rows: Rows) -> Section:
    lines: list[list[Entry]] = []
    for cells, own in rows.items():
        eta = own["eta_I"] + own["eta_D_corrected"]
        figures = own["chi"], own["eta_D"], own["effectivity"], own["eta_D_corrected"]
        lines.append([cells, *figures, Check(eta / own["chi"], 1.0, relation=">=")])
    return Section(
        "table-2-corrected",
        "Table 2 with the sign of $D_-$ as printed, and corrected",
        [
            *("$N$", _COLUMNS["chi"], Column("$eta_D$ as printed", ".3e")),
            *(Column("$eta/chi$ as printed", ".3f"), Column("$eta_D$ corrected", ".3e")),
            Column("$eta/chi$ corrected", ".3f"),
        ],
        lines,
        ["Theorem 1 is proved for the corrected sign, which the talk has."],
        expected="proved",
    )


def _average_rates(rows: Rows) -> Section:
    ends = CELLS[0], CELLS[-1]
    ours = {name: rate([rows[n][name] for n in ends], ends) or 0.0 for name in AVERAGE_RATES}
    lines: list[list[Entry]] = [
        [f"${name}$", Check(ours[name], printed, reason=_SENSITIVE)]
        for name, printed in AVERAGE_RATES.items()
    ]
    lines.append(["$chi$, at least $r + 1/2$", Check(ours["chi"], 7.5, relation=">=")])
    return Section(
        "table-4-rates", "Table 4: average rates", ["quantity", Column("ours", ".2f")], lines
    )


def _shishkin(rows: Rows, thinner: Rows, bakhvalov: Rows) -> Iterator[Section]:
    """Section 3.4 says that eta_I goes with 1/N, but chi and eta_D with ln(N)/N."""
    names = "chi", "eta_I", "eta_D", "effectivity"
    yield Section(
        "shishkin",
        EXPERIMENTS["Shishkin"].title,
        ["$N$", *(_COLUMNS[name] for name in names), Column("$chi$ on Bakhvalov's", ".3e")],
        [[n, *(own[name] for name in names), bakhvalov[n]["chi"]] for n, own in rows.items()],
        picture=picture(
            "beside_printed", {"Shishkin": rows, "Bakhvalov": {n: bakhvalov[n] for n in rows}}
        ),
    )
    lines: list[list[Entry]] = []
    for name, table, key, reason in (
        ("chi", rows, "Shishkin", ""),
        ("eta_D", rows, "Shishkin", ""),
        ("eta_I", rows, "Shishkin", _LAYER_SHARE),
        ("eta_I", thinner, "Shishkin, thinner", ""),
    ):
        own, variable = EXPERIMENTS[key], "1/N" if name == "eta_I" else "ln(N)/N"
        for n, m in pairwise(table):
            step = m / n if name == "eta_I" else m / n * math.log(n, m)
            order = math.log(table[n][name] / table[m][name], step)
            check = Check(order, own.degree + 1, atol=0.5, reason=reason)
            lines.append([f"${name}$", f"${variable}$", own.eps, n, check])
    columns = "quantity", "in", Column("$eps$", "g"), "$N$", Column("order", ".2f")
    yield Section(
        "shishkin-orders", "Orders on the Shishkin mesh", columns, lines, expected="stated", keys=4
    )
