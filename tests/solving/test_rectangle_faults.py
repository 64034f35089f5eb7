"""Ordinary problems on rectangles that need continuation, a Robin barrier or care with rounding."""

import mpmath
import numpy as np
import pytest

import layerfem as lf
import layergrid
from truth import problem_from

SQUARE = (0, 1), (0, 1)
LINE = np.linspace(0, 1, 41)


def robin_series(x, y):
    """-Δu = 1 with u_n + u = 0, by the eigenfunctions cos(k (y - 1/2)), where k tan(k/2) = 1."""
    total = (1 + y * (1 - y)) / 2 + 0 * x
    for n in range(600):
        k = 2 * np.pi * n + 1
        for _ in range(60):
            k = 2 * np.pi * n + 2 * np.arctan(1 / k) if n else (k + 2 * np.arctan(1 / k)) / 2
        share = 4 * np.sin(k / 2) / (k + np.sin(k)) / k**2
        sides = (np.exp(-k * x) + np.exp(k * (x - 1))) / (k + 1 + (1 - k) * np.exp(-k))
        total = total - share * sides * np.cos(k * (y - 0.5))
    return total


def test_robin_sides_give_a_bound_without_reaction():
    solution = lf.solve(problem_from("-(u_xx + u_yy) = 1", ["u_n + u = 0"], SQUARE))
    x, y = LINE[::4, None], LINE[::4]
    assert solution.guarantee == "bound"
    assert np.abs(solution(x, y) - robin_series(x, y)).max() <= solution.error <= 1e-8 * 0.33


@pytest.mark.parametrize("transfer", ["1e-3", "1e3"])
def test_one_robin_side_is_enough(transfer):
    sides = [f"u_x(1, y) + {transfer}*u(1, y) = 0", "u_n = 0"]
    solution = lf.solve(problem_from("-(u_xx + u_yy) = exp(x)", sides, SQUARE), tol=1e-6)
    exact = (np.e - 1) / float(transfer) + np.e - 1 + LINE - np.exp(LINE)
    assert solution.guarantee == "bound"
    assert np.abs(solution(LINE, 0.3) - exact).max() <= solution.error <= 1e-6 * exact.max()


def test_a_weak_reaction_is_not_singular():
    solution = lf.solve(problem_from("-(u_xx + u_yy) + 1e-6*u = cos(pi*x)", ["u_n = 0"], SQUARE))
    exact = np.cos(np.pi * LINE) / (np.pi**2 + 1e-6)
    assert solution.converged
    assert np.abs(solution(LINE, 0.3) - exact).max() <= solution.error <= 1e-8 * exact.max()


def test_waves_meet_a_loose_tolerance():
    exact = "sin(30*pi*x)*sin(30*pi*y)"
    problem = problem_from("-(u_xx + u_yy) = manufactured", domain=SQUARE, exact=exact)
    solution, x = lf.solve(problem, tol=1e-4), np.linspace(0, 1, 401)
    true = np.abs(solution(x[:, None], x) - np.outer(*[np.sin(30 * np.pi * x)] * 2)).max()
    assert solution.guarantee == "bound" and true <= solution.error <= 1e-4


@pytest.mark.parametrize(
    ("eps", "rate", "potential"),
    [
        (1e-6, "u^2", lambda u: u**3 / 3),
        (1e-2, "u/(0.01 + u)", lambda u: u - mpmath.log1p(100 * u) / 100),
        (1e-4, "u/(1 + 10*u)^2", lambda u: (mpmath.log1p(10 * u) - u / (0.1 + u)) / 100),
    ],
)
def test_rates_that_need_continuation(eps, rate, potential):
    # Far from the corners the layer is that of the half-line, where eps u'^2/2 is the potential.
    problem = problem_from(f"{eps}*(u_xx + u_yy) = {rate}", ["u = 1"], ((0, 1), (0, 2)))
    solution = lf.solve(problem, tol=1e-4)
    depth = mpmath.quad(lambda u: mpmath.sqrt(eps / (2 * potential(u))), [0.5, 1])
    assert solution.converged
    assert abs(solution(float(depth), 1.0) - 0.5) <= solution.error <= 1e-4


def test_a_start_keeps_the_upper_branch():
    sides = ["u(0, y) = 0", "u(1, y) = 0", "u_n = 0"]
    upper = problem_from("-(u_xx + u_yy) = 3.4*exp(u)", sides, SQUARE, guess="7*x*(1 - x)")
    problem = problem_from("-(u_xx + u_yy) = 3.3*exp(u)", sides, SQUARE)
    solution = lf.solve(problem, tol=1e-6, start=lf.solve(upper, tol=1e-4))
    theta = mpmath.findroot(lambda t: t - mpmath.sqrt(6.6) * mpmath.cosh(t / 4), 7)
    assert abs(solution(0.5, 0.5) - 2 * mpmath.log(mpmath.cosh(theta / 4))) <= solution.error


@pytest.mark.parametrize(
    "mesh", [layergrid.uniform(4), np.linspace(0, 1, 5), ([0, 0.25, 0.5, 0.75, 1],) * 2]
)
def test_nodes_as_the_mesh(mesh):
    problem, options = lf.load("corner"), {"degree": 2, "estimator": "none"}
    named = lf.solve(problem, mesh="uniform", cells=4, **options)
    assert lf.solve(problem, mesh=mesh, **options)(0.3, 0.6) == named(0.3, 0.6)


def test_create_grid_gives_one_for_each_axis():
    problem = lf.Problem(diffusion=(1e-8, 1e-4), reaction=1, domain=SQUARE)
    x, y = lf.create_grid(problem, "shishkin:sigma=2", cells=(8, 16))
    assert x.nodes[2] == pytest.approx(2e-4 * np.log(8))
    assert y.nodes[4] == pytest.approx(2e-2 * np.log(16))
