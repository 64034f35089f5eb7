"""Roos's methods against values from an independent program, and against his theorems."""

import math

import pytest

import layerfem as lf
from layerfem.fem.tensor.equation import equation_of
from layerfem.papers import roos, roos_experiments
from layerfem.papers.comparison import failures
from layerfem.plane.norms import bisected, measure
from layerfem.studies.exact import exact_of
from layerfem.studies.tensor_quadrature import integrate

PROBLEM = lf.load("roos", eps=1e-8)
CELLS = 16, 64, 256


def solve(cells, sigma=2, **options):
    mesh = f"shishkin:sigma={sigma},gamma=1"
    return lf.solve(PROBLEM, mesh=mesh, cells=cells, estimator="none", **options)


@pytest.mark.parametrize(
    ("options", "norm", "values"),
    [
        ({}, "balanced", [0.76514, 0.30455, 0.10236]),
        ({"cell_type": "triangle"}, "balanced", [0.81512, 0.31829, 0.10590]),
        ({"degree": 2}, "balanced", [0.13236, 0.020319, 0.0022886]),
        ({}, "energy-sum", [1.0298e-2, 3.4302e-3, 1.0666e-3]),
        ({"method": "combination", "sigma": 2.5}, "balanced", [0.92170, 0.37905, 0.12825]),
    ],
    ids=["Q1", "P1", "Q2", "energy", "combination"],
)
def test_reference_errors(options, norm, values):
    errors = [lf.error_norms(PROBLEM, solve(n, **options), [norm])[norm] for n in CELLS]
    assert errors == pytest.approx(values, rel=1e-3)


def test_reference_distance_from_the_interpolant():
    gaps = [roos_experiments.supercloseness(1e-8, n)["interpolant, balanced"] for n in CELLS]
    assert gaps == pytest.approx([0.18530, 0.036270, 0.0042697], rel=1e-3)


def test_reference_flux_errors():
    diffusion = equation_of(PROBLEM).diffusion
    fields = (solve(n, method="mixed").field for n in CELLS)
    errors = [integrate(field, exact_of(PROBLEM)).parts(diffusion).balanced for field in fields]
    assert errors == pytest.approx([0.16747, 0.028812, 0.0049514], rel=3e-3)


def test_every_proved_order_is_met(monkeypatch):
    monkeypatch.setattr(roos, "_EPSILONS", (1e-4, 1e-8, 1e-12))
    for name, own in roos.EXPERIMENTS.items():
        few = own.cells[-2:] if name in ("supercloseness", "combination") else (32, 64)
        monkeypatch.setitem(roos.EXPERIMENTS, name, own._replace(cells=few))
    results = {label: job.function(**job.arguments) for label, job in roos.jobs(False).items()}
    sections = list(roos.sections(results))
    assert sum(len(section.checks) for section in sections) > 60
    assert [line for section in sections for line in failures(section)] == []
    assert sections[0].picture().axes and sections[1].picture().axes


def test_the_norms_of_a_layer_in_one_coarse_cell():
    # The source is zero on purpose, so the solution is zero and the error is `exact` itself.
    s = 1e-6
    case = lf.Problem(
        diffusion=[s * s, 16], reaction=1, source=0, domain=((0, 1), (0, 2)), exact=f"y*exp(-x/{s})"
    )
    solution = lf.solve(case, mesh="uniform", cells=2, degree=4, estimator="none")
    value, in_x, in_y = math.sqrt(4 * s / 3), math.sqrt(4 / (3 * s)), math.sqrt(s)
    gradient = math.hypot(s * in_x, 4 * in_y)
    assert measure(solution) == pytest.approx(
        {
            "max": 2,
            "l2": value,
            "energy": math.hypot(gradient, value),
            "energy-sum": gradient + value,
            "balanced": s**0.5 * in_x + 2 * in_y + value,
        },
        rel=1e-6,
    )


@pytest.mark.parametrize("options", [{}, {"cell_type": "triangle"}], ids=str)
def test_the_bisected_solution_stands_in_for_the_exact_one(options):
    solution = solve(16, **options)
    assert measure(solution, reference=bisected(solution)) == pytest.approx(
        measure(solution), rel=0.06
    )
