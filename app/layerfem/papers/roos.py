"""Roos 2016: each estimate of the paper, with the measured order beside the proved one."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from layerfem.output.tables import Column
from layerfem.papers import roos_experiments as experiments
from layerfem.papers.recipe import LIGHT, Check, Entry, Job, Section, picture
from layerfem.papers.roos_estimates import RESULTS, STEPS, Result

TITLE = "Roos 2016"
SOURCE = (
    "H.-G. Roos, Error estimates in balanced norms of finite element methods on Shishkin meshes for"
    " reaction-diffusion problems, Model. Anal. Inf. Syst. 23 (2016), 357-363."
)

type Series = dict[float, dict[int, float]]
"""A quantity by eps and by N."""

_EPSILONS = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
_ORDER_SLACK = 0.05
_GROWTH_SLACK = 0.1


class Experiment(NamedTuple):
    """A function of eps and N; its N by default and in a full run; its bytes for each cell."""

    function: Callable[..., experiments.Figures]
    arguments: Mapping[str, str] = {}
    cells: tuple[int, ...] = (16, 32, 64)
    more_cells: tuple[int, ...] = (128, 256, 512, 1024)
    memory: float = 1200


EXPERIMENTS = {
    "linear": Experiment(experiments.galerkin),
    "semilinear": Experiment(experiments.galerkin, {"problem": "roos-semilinear"}),
    "anisotropic": Experiment(experiments.galerkin, {"problem": "roos-anisotropic"}),
    "elements": Experiment(experiments.other_elements, more_cells=(128, 256, 512), memory=3000),
    "supercloseness": Experiment(experiments.supercloseness, {}, (32, 64, 128), (256, 512, 1024)),
    "combination": Experiment(experiments.combination, cells=(16, 64, 256), more_cells=(1024,)),
    "mixed": Experiment(experiments.mixed, more_cells=(128, 256, 512), memory=5000),
}


def jobs(full: bool) -> dict[str, Job]:
    """Three values of eps and the first N; or five, and N up to 1024."""
    found = {
        f"no layers, {eps:g}": Job(experiments.without_layers, {"eps": eps}) for eps in _EPSILONS
    }
    for name, own in EXPERIMENTS.items():
        for eps in _EPSILONS if full else _EPSILONS[::2]:
            for cells in own.cells + own.more_cells * full:
                arguments = {"eps": eps, "cells": cells, **own.arguments}
                memory = max(LIGHT, 250e6 + own.memory * cells**2)
                found[_label(name, eps, cells)] = Job(own.function, arguments, memory)
    return found


def sections(results: Mapping[str, experiments.Figures]) -> Iterator[Section]:
    """Why the energy norm is too weak; then each estimate; then the inequalities of the proofs."""

    def series(name: str, quantity: str) -> Series:
        cells = EXPERIMENTS[name].cells + EXPERIMENTS[name].more_cells
        return {
            eps: {
                n: results[key][quantity] for n in cells if (key := _label(name, eps, n)) in results
            }
            for eps in _EPSILONS
            if _label(name, eps, cells[0]) in results
        }

    yield _weak_norm({eps: results[f"no layers, {eps:g}"] for eps in _EPSILONS})
    for result in RESULTS:
        yield _orders(result, series(result.experiment, result.quantity))
    rows = []
    for name in "linear", "semilinear", "anisotropic":
        stability, share = series(name, "stability"), series(name, "share")
        for eps, by_cells in stability.items():
            # The L2 projection onto linear splines has norm at most 3, so 9 on a tensor mesh.
            stable = Check(max(by_cells.values()), 1 + 9, relation="<=")
            rows.append([name, eps, stable, Check(max(share[eps].values()), 1, relation="<=")])
    yield Section(
        "stability",
        "Lemmas 1 to 3, (9) and (16): the projections are stable, and $u^N$ is near them",
        [
            "problem",
            Column("$eps$", "g"),
            Column("$max|u - πu|/max|u - u^I|$", ".3f"),
            Column("$|πu - u^N|_1/|u - πu|_1$", ".3f"),
        ],
        rows,
        ["The largest over $N$. The paper leaves the first constant open; 10 holds for Lemma 1."],
        expected="limit",
        keys=2,
    )
    yield _by_cells(
        "combination-loss",
        "The combination's balanced error over that of the full mesh",
        series("combination", "loss"),
        "It is proved to stay bounded only if $eps <= 1/N^2$.",
    )
    yield _by_cells(
        "close-balanced",
        "$u^N - u^I$ in the balanced norm",
        series("supercloseness", "interpolant, balanced"),
        "The paper asks whether this is superclose too. The order in $ln(N)/N$ tends to 2.",
    )


def _label(name: str, eps: float, cells: int) -> str:
    return f"{name}, eps = {eps:g}, N = {cells}"


def _cell_columns(series: Series) -> list[Column]:
    return [Column("$eps$", "g"), *(Column(f"$N={n}$", ".3e") for n in series[_EPSILONS[0]])]


def _by_cells(name: str, title: str, series: Series, note: str) -> Section:
    rows = [[eps, *values.values()] for eps, values in series.items()]
    return Section(name, title, _cell_columns(series), rows, [note])


def _orders(result: Result, series: Series) -> Section:
    """The order on the last two meshes, and that no error grows as eps falls."""
    estimate, (*_, n, m) = result.estimate, series[_EPSILONS[0]]
    step = STEPS[estimate.step]
    rows: list[list[Entry]] = []
    for eps, values in series.items():
        order = math.log(values[n] / values[m], step(n) / step(m))
        met = Check(order, estimate.order, atol=_ORDER_SLACK * estimate.order, relation=">=")
        constant = max(value / estimate.bound(cells, eps) for cells, value in values.items())
        growth = max(value / series[_EPSILONS[0]][cells] for cells, value in values.items())
        uniform = Check(growth, 1, atol=_GROWTH_SLACK, relation="<=") if rows else None
        proved = not result.thin_only or eps <= m**-2
        rows.append(
            [eps, *values.values(), constant, *((met, uniform) if proved else (order, None))]
        )
    notes = [
        f"Proved: at most $C ({estimate.text})$. The order is in ${estimate.step}$, on the last"
        " two meshes. Growth is the largest ratio of an error to that in the first row.",
        *filter(None, [result.note]),
    ]
    columns = [
        *_cell_columns(series),
        Column("$C$", ".3f"),
        Column("order", ".2f"),
        Column("growth", ".3f"),
    ]
    law = {cells: step(cells) ** estimate.order for cells in series[_EPSILONS[0]]}
    drawn = picture(
        "orders", {f"ε = {eps:g}": own for eps, own in series.items()}, [law] * len(series)
    )
    return Section(result.name, result.title, columns, rows, notes, drawn, "proved")


def _weak_norm(errors: Mapping[float, Mapping[str, float]]) -> Section:
    rows: list[list[Entry]] = []
    for before, eps in pairwise([0.0, *errors]):
        own = errors[eps]
        powers = [
            Check(math.log(own[norm] / errors[before][norm], eps / before), power, atol=0.02)
            if before
            else None
            for norm, power in (("energy", 1 / 4), ("balanced", 0))
        ]
        rows.append([eps, own["maximum"], own["energy"], own["balanced"], *powers])
    return Section(
        "weak-norm",
        "Section 1: the errors of a function that has no layers at all",
        [
            Column("$eps$", "g"),
            *(Column(norm, ".3e") for norm in ("maximum", "energy", "balanced")),
            *(Column(f"power of $eps$, {norm}", ".3f") for norm in ("energy", "balanced")),
        ],
        rows,
        ["The function is the smooth part of $u$. The energy norm takes it for a good solution."],
        picture("weak_norm", errors),
        "proved",
    )
