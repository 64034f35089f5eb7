"""The parabolic problem of Linß's talk: the orders of its three methods, and its estimator.

The talk prints no figures for it. The orders are the classical ones at the end of a step.
"""

from collections.abc import Iterator, Mapping
from typing import cast

from layerfem.output.tables import Column
from layerfem.papers.recipe import Check, Entry, Job, Section
from layerfem.problem.catalogue import path
from layerfem.problem.files import load
from layerfem.studies.results import figures_of
from layerfem.studies.study import study

ORDERS = {"euler": 1, "crank-nicolson": 2, "dg1": 3, "dg2": 5}
_ORDER_WITHIN = 0.25

type Rows = list[dict[str, float]]


def rows(stepper: str, full: bool) -> Rows:
    """For each count of steps: the largest figures over eps, and the least effectivity."""
    steps = [4, 8, 16, 32][: 4 if full and stepper != "dg2" else 2]
    found = study(
        load(path("two-layers")),
        mesh="bakhvalov",
        cells=64,
        degree=8,
        steps=steps,
        stepper=stepper,
        estimator="linss",
        parameters={"eps": [1e-2, 1e-4, 1e-8, 1e-12] if full else [1e-2, 1e-8]},
    )
    least = [
        min(figures_of(row)["effectivity"] for row in found.rows[k :: len(steps)])
        for k in range(len(steps))
    ]
    return [
        {name: figures_of(row)[name] for name in ("steps", "eta_space", "eta_time")}
        | {"error": row["errors"]["max"], "rate": row["rates"]["max"] or 0.0, "least": ratio}
        for row, ratio in zip(found.uniform, least, strict=True)
    ]


def jobs(full: bool) -> dict[str, Job]:
    """One for each method."""
    return {f"In time, {name}": Job(rows, {"stepper": name, "full": full}) for name in ORDERS}


def sections(results: Mapping[str, object]) -> Iterator[Section]:
    """The table of orders."""
    lines: list[list[Entry]] = []
    for name, order in ORDERS.items():
        own = cast(Rows, results[f"In time, {name}"])
        for row in own:
            rate = None if row is own[-1] else Check(row["rate"], order, atol=_ORDER_WITHIN)
            figures = row["eta_space"], row["eta_time"], Check(row["least"], 1, relation=">=")
            lines.append([name, int(row["steps"]), row["error"], rate, *figures])
    yield Section(
        "in-time",
        "The talk's problem in time, $u_t - eps^2 u_xx + u = 1$",
        [
            *("method", "steps", Column("error", ".3e"), Column("order", ".2f")),
            *(Column("$eta_space$", ".2e"), Column("$eta_time$", ".2e")),
            Column("least $eta$/error", ".1f"),
        ],
        lines,
        ["Errors are the largest over $eps$ at $t = 1$, on 64 Bakhvalov cells of degree 8."],
        expected="proved",
        keys=2,
    )
