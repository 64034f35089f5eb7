"""Rates of convergence, and the parameter-uniform rows."""

import math
from collections.abc import Sequence

from layerfem.studies.results import Row, figures_of


def rate(errors: Sequence[float], sizes: Sequence[float], variable: str = "cells") -> float | None:
    """The p of error ~ size^-p, or the b of error ~ exp(-b degree), from two solves."""
    if min(errors) <= 0 or sizes[0] == sizes[1]:
        return None
    step = math.log(sizes[1] / sizes[0]) if variable != "degree" else sizes[1] - sizes[0]
    return (math.log(errors[0]) - math.log(errors[1])) / step


def add_rates(rows: list[Row], run: int, variable: str) -> None:
    """Give each row its rate to the next one, within each run of that many rows."""
    for number, row in enumerate(rows):
        pair = rows[number : number + 2] if (number + 1) % run else [row, row]
        sizes = [figures_of(each)[variable] for each in pair]
        row["rates"] = {
            n: rate([r["errors"][n] for r in pair], sizes, variable) for n in row["errors"]
        }


def uniform_rows(rows: list[Row], sets: int) -> list[Row]:
    """The largest figures over that many sets of parameters, whose rows follow each other."""
    count, uniform = len(rows) // sets, []
    for like in (rows[start::count] for start in range(count) if sets > 1):
        row = like[0].copy()
        row["parameters"] = {}
        row["errors"] = {norm: max(r["errors"][norm] for r in like) for norm in row["errors"]}
        for name in row.keys() - {"parameters", "errors", "rates"}:
            known = [value for r in like if (value := figures_of(r).get(name)) is not None]
            if known:
                figures_of(row)[name] = max(known)
        uniform.append(row)
    return uniform
