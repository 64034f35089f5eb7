"""Becher: Tables 1 and 2, Figures 1 and 2, and the supercloseness of Lemma 3.9."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

from layerfem.output.tables import Column
from layerfem.papers.becher_printed import ROUND_OFF, TABLE_1, TABLE_1_CELLS, TABLE_2, TABLE_2_EPS
from layerfem.papers.recipe import Check, Entry, Job, Picture, Section, picture
from layerfem.problem.catalogue import path
from layerfem.problem.files import load
from layerfem.studies.results import Row, Study
from layerfem.studies.study import study

TITLE = "Becher"
SOURCE = (
    "S. Becher, FEM-analysis on graded meshes for turning point problems exhibiting an interior"
    " layer."
)

DEGREES = 1, 2, 3, 4
_CELLS = tuple(2**k for k in range(3, 11))
_DIGITS = 30
_NEAR_ROUNDING = 1.0, 1e-2
_SWEPT = {"lambda": range(-13, 0), "alpha0": range(-10, 1)}
"""The powers of ten in Figure 2."""
_SMALL, _FLAT, _ALMOST_FLAT = 1e-4, 1.01, 3.0
_ROUND_OFF = "The likely cause is round-off in the paper; see the next table."
_ERROR = r"$|||u - u_N|||_\varepsilon$"
_EPS = Column("$eps$", "g")


def errors(
    halves: Sequence[int], parameters: Mapping[str, float], alpha0: float = 1.0, **settings: object
) -> list[Row]:
    """Example 4.1 on Liseikin's mesh with N = `halves`; by default eps = 1e-8, lambda = 0.005."""
    run: Callable[..., Study] = partial(study, norms="energy", mesh=f"liseikin:alpha0={alpha0}")
    return run(load(path("becher"), **parameters), cells=[2 * n for n in halves], **settings).rows


def jobs(full: bool) -> dict[str, Job]:
    """Everything, but without `full` only every other point of Figure 2."""

    def job(halves: Sequence[int], parameters: Mapping[str, float], **settings: object) -> Job:
        return Job(errors, {"halves": halves, "parameters": parameters, **settings})

    found = {"figure 1": job(_CELLS, {}, degree=DEGREES)}
    for eps in TABLE_1:
        # These meshes resolve the cusp, so a plain rule measures the error well.
        row = partial(job, TABLE_1_CELLS, {"eps": eps}, error_quadrature=7)
        precise = eps in _NEAR_ROUNDING
        found[f"table 1, {eps}"] = row(degree=DEGREES[:-1] if precise else DEGREES)
        if precise:
            found[f"digits, {eps}"] = row(degree=DEGREES[-1], digits=_DIGITS)
        found[f"lemma, {eps}"] = job(_CELLS, {"eps": eps}, against="interpolant")
    for eps in TABLE_2_EPS:
        rules = {"quadrature": 2, "error_quadrature": 5}
        halves = [*TABLE_2, 2 * max(TABLE_2)]
        found[f"table 2, {eps}"] = job(halves, {"eps": eps}, norms=("energy", "l2"), **rules)
    for k in _SWEPT["lambda"][:: 1 if full else 2]:
        found[f"lambda, {k}"] = job([1024], {"lambda": 10.0**k}, degree=DEGREES)
    for k in _SWEPT["alpha0"][:: 1 if full else 2]:
        found[f"alpha0, {k}"] = job([1024], {}, alpha0=10.0**k, degree=DEGREES)
    return found


def sections(results: Mapping[str, list[Row]]) -> Iterator[Section]:
    """The tables and figures."""
    yield _table_1(results)
    yield _round_off(results)
    yield _table_2(results)
    yield _figure_1(results["figure 1"])
    yield _figure_2(results)
    yield _lemma(results)


def _energy(rows: list[Row]) -> list[float]:
    return [row["errors"]["energy"] for row in rows]


def _rate(row: Row, norm: str = "energy") -> float:
    return row["rates"][norm] or math.nan


def _orders(named: Mapping[str, list[float]], orders: Sequence[int], quantity: str) -> Picture:
    curves = {name: dict(zip(_CELLS, own, strict=True)) for name, own in named.items()}
    return picture("orders", curves, [{n: n**-k for n in _CELLS} for k in orders], quantity)


def _table_1(results: Mapping[str, list[Row]]) -> Section:
    entries = list(product(DEGREES, TABLE_1_CELLS))
    lines: list[list[Entry]] = []
    for eps, printed in TABLE_1.items():
        ours = _energy(results[f"table 1, {eps}"] + results.get(f"digits, {eps}", []))
        reasons = [_ROUND_OFF * (k == 4 and (eps, n) in ROUND_OFF) for k, n in entries]
        checks = [
            Check(a, b, rtol=0.01, reason=reason)
            for a, b, reason in zip(ours, printed, reasons, strict=True)
        ]
        lines.append([eps, *checks])
    return Section(
        "table-1",
        "Table 1: energy errors for Example 4.1, $lambda = 0.005$",
        [_EPS, *(Column(f"$P{k}$, {n}", ".2e") for k, n in entries)],
        lines,
        [
            "Columns give the element and $N$, which counts the cells of one half of the mesh.",
            f"$P_4$ is computed in {_DIGITS} digits for $eps >= 0.01$.",
        ],
    )


def _round_off(results: Mapping[str, list[Row]]) -> Section:
    lines: list[list[Entry]] = []
    for (eps, n), independent in ROUND_OFF.items():
        rows, at = results[f"digits, {eps}"], TABLE_1_CELLS.index(n)
        ours, printed = _energy(rows)[at], TABLE_1[eps][-2:]
        excess = math.sqrt(max(printed[at] ** 2 - ours**2, 0))
        lines.append(
            [
                *(eps, n, printed[at], math.log2(printed[0] / printed[1])),
                Check(ours, independent, rtol=0.01),
                Check(_rate(rows[0]), 4.0, atol=0.01),
                Check(excess, rows[at]["dofs"] * sys.float_info.epsilon, relation="<="),
            ]
        )
    return Section(
        "round-off",
        f"Three entries of Table 1 for $P_4$, in {_DIGITS} digits",
        [
            *(_EPS, "$N$", Column("printed", ".2e"), Column("printed rate", ".2f")),
            *(Column("error", ".2e"), Column("rate", ".2f"), Column("excess", ".1e")),
        ],
        lines,
        [
            "The expected errors are from an independent program, and the rate from Theorem 3.5;"
            " rates are from $N = 512$ to 1024.",
            "The excess $(printed^2 - error^2)^(1/2)$ must be below the unknowns times the spacing"
            " of doubles.",
        ],
        expected="expected",
        keys=2,
    )


def _table_2(results: Mapping[str, list[Row]]) -> Section:
    kinds = list(product(TABLE_2_EPS, ("energy", "l2")))
    lines: list[list[Entry]] = []
    for at, (n, printed) in enumerate(TABLE_2.items()):
        checks = []
        for (eps, norm), error, rate in zip(kinds, printed[::2], printed[1::2], strict=True):
            row = results[f"table 2, {eps}"][at]
            last_digit = 10.0 ** (math.floor(math.log10(error)) - 2)
            checks.append(Check(row["errors"][norm], error, rtol=last_digit / error / 2))
            checks.append(Check(_rate(row, norm), rate, atol=0.001 / 2))
        lines.append([n, *checks])
    columns = [
        column
        for eps, norm in kinds
        for column in (
            Column(f"{norm}, ${eps:g}$", ".2e"),
            Column("rate", ".3f", follows=True),
        )
    ]
    return Section(
        "table-2",
        "Table 2: linear elements for Example 4.1, by norm and $eps$",
        ["$N$", *columns],
        lines,
        [
            "Each figure must round to the printed one.",
            "The paper names no quadrature. Its digits appear with 2 Gauss points in the method and"
            " 5 in the norms.",
        ],
    )


def _figure_1(rows: list[Row]) -> Section:
    by_degree = {k: [row for row in rows if row["degree"] == k] for k in DEGREES}
    curves = {k: _energy(own) for k, own in by_degree.items()}
    lines: list[list[Entry]] = [
        [k, curves[k][0], curves[k][-1], Check(_rate(own[-2]), k, atol=0.05)]
        for k, own in by_degree.items()
    ]
    ends = [Column(f"$N = {n}$", ".2e") for n in (_CELLS[0], _CELLS[-1])]
    return Section(
        "figure-1",
        "Figure 1: energy errors at $eps = 1e-8$, and the order of Theorem 3.5",
        ["$k$", *ends, Column("last rate", ".3f")],
        lines,
        picture=_orders({f"$P_{k}$": own for k, own in curves.items()}, DEGREES, _ERROR),
        expected="proved",
    )


def _figure_2(results: Mapping[str, list[Row]]) -> Section:
    sweeps = {
        name: {10.0**k: _energy(results[label]) for k in ks if (label := f"{name}, {k}") in results}
        for name, ks in _SWEPT.items()
    }
    lines: list[list[Entry]] = []
    for (name, sweep), (at, k) in product(sweeps.items(), enumerate(DEGREES)):
        every = [own[at] for own in sweep.values()]
        small = [own[at] for value, own in sweep.items() if value <= _SMALL]
        spreads = [
            Check(max(part) / min(part), most, relation="<=")
            for part, most in ((small, _FLAT), (every, _ALMOST_FLAT))
        ]
        lines.append([f"${name}$", min(sweep), k, every[0], *spreads])
    return Section(
        "figure-2",
        "Figure 2: energy errors at $N = 1024$, over $lambda$ and $alpha_0$",
        [
            *("over", Column("from", "g"), "$k$", Column("error there", ".3e")),
            *(Column(f"spread to ${_SMALL:g}$", ".4f"), Column("whole spread", ".3f")),
        ],
        lines,
        [
            "A spread is the largest error over the smallest. The paper prints no figures, so the"
            " limits are ours; $lambda$ changes the solution as well as the mesh."
        ],
        picture("robustness", sweeps, _ERROR),
        expected="flat",
        keys=3,
    )


def _lemma(results: Mapping[str, list[Row]]) -> Section:
    rows = {eps: results[f"lemma, {eps}"] for eps in TABLE_1}
    named = {f"ε = {eps:g}": _energy(own) for eps, own in rows.items()}
    lines: list[list[Entry]] = []
    for eps, own in rows.items():
        linear = results[f"table 1, {eps}"][:2]
        order = Check(_rate(own[-2]), 2.0, atol=0.05)
        lines.append(
            [eps, _energy(linear)[-1], linear[0]["rates"]["energy"], _energy(own)[-1], order]
        )
    return Section(
        "lemma-3.9",
        "Lemma 3.9: linear elements are superclose to the interpolant, $N = 1024$",
        [
            *(_EPS, Column("$u - u_N$", ".2e"), Column("rate", ".3f")),
            *(Column("$u_I - u_N$", ".2e"), Column("order", ".3f")),
        ],
        lines,
        ["Both are in the energy norm, with orders from $N = 512$ to 1024."],
        _orders(named, [2] * len(named), r"$|||u_I - u_N|||_\varepsilon$"),
        expected="proved",
    )
