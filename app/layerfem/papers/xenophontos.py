"""Xenophontos and Oberbroeckling 2010: Figure 1.1, and Figures 4.1 to 4.5.

The paper prints no digits, and names neither kappa nor its values of eps. So the checks are
against an independent program, and against rates and limits that follow from the problems.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TypedDict, cast

import numpy as np

from layerfem.output.tables import Column
from layerfem.papers.recipe import Check, Entry, Job, Section, picture
from layerfem.problem.catalogue import path
from layerfem.problem.files import load
from layerfem.solving.solve import solve
from layerfem.studies.functions import error_norms
from layerfem.studies.rates import rate
from layerfem.studies.study import study

TITLE = "Xenophontos and Oberbroeckling 2010"
SOURCE = (
    "C. Xenophontos and L. Oberbroeckling, On the finite element approximation of systems of"
    " reaction-diffusion equations by p/hp methods (2010)."
)

type Curve = dict[str, list[float]]

EPS = 1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10

INDEPENDENT = {
    ("4.1", 1.0, 8): {1e-2: (9.714e-3, 1.125e-4), 1e-8: (1.150e-5, 3.522e-4)},
    ("4.1", 1.0, 16): {1e-2: (1.292e-5, 1.125e-7), 1e-8: (1.298e-8, 1.390e-7)},
    ("4.2", 1.0, 16): {1e-2: (3.654e-3, 1.655e-4), 1e-8: (3.526e-6, 1.625e-4)},
    ("4.2", 0.71, 16): {1e-2: (4.710e-4, 1.780e-5), 1e-8: (4.475e-7, 1.712e-5)},
}
"""By example, kappa, degree and eps: an independent program's percent and sampled maximum error."""

_MODES = {
    "4.1": [[[1.0]]],
    "4.2": [[[2, -1], [-2, 2.2 * math.e]], [[8, -2], [-math.sqrt(2), 2.2]]],
}
"""A at the ends. The source of 4.1 excites only the mode of eigenvalue 1."""

_RATE_DEGREES = 12, 16
_UNRESOLVED = 1e-6
_EPS = Column("$eps$", "g")
_NORMS = {"energy": "energy norm error, %", "max": "maximum norm error"}
_FIGURES = {"4.2": ("4.1", "energy"), "4.3": ("4.1", "max")}
_FIGURES |= {"4.4": ("4.2", "energy"), "4.5": ("4.2", "max")}


class Layers(TypedDict):
    """A solution at some points, with its true and its reported error."""

    x: list[float]
    u: list[list[float]]
    true: float
    reported: float


def layers() -> Layers:
    """The solution of Figure 1.1, with its true and its reported error."""
    problem = load(path("xenophontos-1.1"))
    solution = solve(problem, tol=1e-10)
    x = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
    true = error_norms(problem, solution, "max")["max"]
    return Layers(x=x.tolist(), u=solution(x).tolist(), true=true, reported=solution.error or 0.0)


def curve(example: str, kappa: float | None, eps: float, degrees: Sequence[int]) -> Curve:
    """The errors (4.1) and in the maximum norm; without `kappa`, on the mesh {0, 1/2, 1}."""
    problem = load(path(f"xenophontos-{example}"), eps=eps)
    run = partial(
        study,
        problem,
        # The paper's layer cell is kappa p eps, whatever A is.
        mesh=f"hp:kappa={kappa},gamma=1" if kappa else [0, 0.5, 1],
        degree=degrees,
        against="exact" if example == "4.1" else "adaptive",
    )
    energy, largest = run(norms="energy", relative=True).rows, run(norms="max").rows
    return {
        "degree": list(degrees),
        "unknowns": [row["dofs"] - 4 for row in energy],
        "energy": [100 * row["errors"]["energy"] for row in energy],
        "max": [row["errors"]["max"] for row in largest],
    }


def predicted_rate(example: str, kappa: float) -> float:
    """The b of error ~ exp(-b p) for large p, from the slowest of two errors of each layer mode.

    A mode exp(-k x/eps) leaves exp(-kappa k p) to the coarse cell. In the layer cell, its Chebyshev
    coefficient of degree p is 2 exp(-z p) I_p(z p) with z = kappa k/2; Debye's expansion of the
    Bessel function gives the rate of that.
    """
    z = kappa * np.sqrt(np.linalg.eigvals(np.array(_MODES[example])).real) / 2
    return float(np.minimum(2 * z, z + np.arcsinh(1 / z) - np.hypot(1, z)).min())


def jobs(full: bool) -> dict[str, Job]:
    """The even degrees up to 16, or all up to 20."""
    degrees = list(range(1, 21) if full else range(2, 17, 2))
    cases: dict[tuple[str, float | None, float], list[int]] = {
        (example, kappa, eps): [p]
        for (example, kappa, p), own in INDEPENDENT.items()
        for eps in own
    }
    for example, kappa in ("4.1", None), ("4.1", 1.0), ("4.2", 1.0):
        cases |= {(example, kappa, eps): degrees for eps in EPS}
    names = "example", "kappa", "eps", "degrees"
    return {"figure 1.1": Job(layers)} | {
        _label(*case): Job(curve, dict(zip(names, (*case, own), strict=True)))
        for case, own in cases.items()
    }


def sections(results: Mapping[str, Curve]) -> Iterator[Section]:
    """The figures, each with what it shows as a table."""
    yield _figure_1_1(cast("Layers", results["figure 1.1"]))
    yield _fixed_mesh({eps: results[_label("4.1", None, eps)] for eps in EPS})
    for figure, (example, norm) in _FIGURES.items():
        curves = {eps: results[_label(example, 1.0, eps)] for eps in EPS}
        yield _variable_mesh(figure, example, norm, curves)
    yield _independent(results)


def _label(example: str, kappa: float | None, eps: float) -> str:
    return f"example {example}, {f'kappa = {kappa}' if kappa else 'fixed mesh'}, eps = {eps}"


def _error(own: Curve, norm: str, degree: int) -> float:
    return own[norm][own["degree"].index(degree)]


def _rate(own: Curve, norm: str) -> float:
    return rate([_error(own, norm, p) for p in _RATE_DEGREES], _RATE_DEGREES, "degree") or 0.0


def _figure_1_1(found: Layers) -> Section:
    named = {f"$u_{i}$": (found["x"], u) for i, u in enumerate(found["u"], 1)}
    middle = [u[len(u) // 2] for u in found["u"]]
    return Section(
        "figure-1.1",
        "Figure 1.1: both unknowns have layers, $eps = 0.01$",
        ["quantity", Column("ours", ".3e")],
        [
            ["$u1(1/2)$, from $A u = f$", Check(middle[0], 5 / 3, rtol=1e-9)],
            ["$u2(1/2)$, from $A u = f$", Check(middle[1], 4 / 3, rtol=1e-9)],
            [
                "true error, at most the reported",
                Check(found["true"], found["reported"], relation="<="),
            ],
        ],
        picture=picture("curves", named, ("$x$", "")),
        expected="expected",
    )


def _fixed_mesh(curves: Mapping[float, Curve]) -> Section:
    p = _RATE_DEGREES[-1]
    lines: list[list[Entry]] = []
    for eps, own in curves.items():
        energy, largest = (_error(own, norm, p) for norm in _NORMS)
        slope = _rate(own, "energy")
        line: list[Entry] = [eps, slope, energy, largest]
        if eps >= 1 / p:
            line[1] = Check(slope, predicted_rate("4.1", 1.0), relation=">=")
        if eps <= _UNRESOLVED:
            line[2] = Check(energy, 100 / (p + 1), rtol=0.01)
        lines.append(line)
    return Section(
        "figure-4.1",
        f"Figure 4.1: the $p$ version on the mesh {{0, 1/2, 1}} degrades; errors at $p = {p}$",
        [_EPS, Column("rate", ".3f"), Column("energy, %", ".3e"), Column("max", ".3e")],
        lines,
        [
            "For $eps >= 1/p$ the rate is at least that of Figure 4.2.",
            "As $eps$ falls, the method tends to the best $L^2$ fit of 1 that is 0 at the ends,"
            " whose error is $1/(p + 1)$.",
        ],
        picture("exponential", curves, "energy", _NORMS["energy"]),
        expected="expected",
    )


def _variable_mesh(figure: str, example: str, norm: str, curves: Mapping[float, Curve]) -> Section:
    least = predicted_rate(example, 1.0)
    lines: list[list[Entry]] = [
        [
            *(eps, *(_error(own, norm, p) for p in (4, 8, *_RATE_DEGREES))),
            Check(_rate(own, norm), least, rtol=0.05, relation=">="),
        ]
        for eps, own in curves.items()
    ]
    notes = [
        "The rate is the $b$ of $exp(-b p)$ from $p = 12$ to 16. The predicted one is that of"
        " polynomials for the layer modes. At $eps = 0.1$ the mesh is one cell from $p = 5$ on."
    ]
    notes += ["The reference is an adaptive solution to $1e-12$."] * (example == "4.2")
    return Section(
        f"figure-{figure}",
        f"Figure {figure}: {_NORMS[norm]}, Section {example}, variable mesh, $kappa = 1$",
        [
            _EPS,
            *(Column(f"$p = {p}$", ".3e") for p in (4, 8, *_RATE_DEGREES)),
            Column("rate", ".3f"),
        ],
        lines,
        notes,
        picture("exponential", curves, norm, _NORMS[norm]),
        expected="predicted",
    )


def _independent(results: Mapping[str, Curve]) -> Section:
    lines: list[list[Entry]] = []
    for (example, kappa, p), theirs in INDEPENDENT.items():
        for eps, (energy, largest) in theirs.items():
            own = results[_label(example, kappa, eps)]
            checks = (
                Check(_error(own, "energy", p), energy, rtol=0.01),
                Check(_error(own, "max", p), largest, rtol=0.03),
            )
            lines.append([example, kappa, p, eps, *checks])
    return Section(
        "values",
        "Errors beside those computed by an independent program",
        [
            "section",
            Column("$kappa$", "g"),
            "$p$",
            _EPS,
            Column("energy, %", ".3e"),
            Column("max", ".3e"),
        ],
        lines,
        [
            "The paper prints none of these. The other program samples its maxima, so they can be"
            " low.",
            "The energy norm is $(eps^2 |v|_1^2 + ||v||^2)^(1/2)$, as in (2.6) if $alpha = 1$.",
        ],
        expected="independent",
        keys=4,
    )
