"""true error <= reported error <= tolerance, on rectangles."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from rectangles import LAPLACE, LAYERS, manufactured, problem, random_case
from truth import assert_honest, true_error

VARIABLE = f"{LAPLACE} + (1 + x*y + sin(3*x)^2)*u"
EXACT = f"{LAYERS}*exp(x*y)"


@pytest.mark.parametrize("s", [1e-2, 1e-8])
def test_the_tolerance_is_met_with_a_sharp_bound(s):
    solution = lf.solve(manufactured(VARIABLE, EXACT, s=s), tol=1e-8)
    assert_honest(solution, EXACT, 1e-8)
    assert solution.error <= min(1e-8 * np.e, 5 * true_error(solution, EXACT))


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_random_problems(seed):
    case, exact = random_case(seed)
    solution = lf.solve(case, tol=1e-5)
    assert solution.converged
    assert true_error(solution, exact) <= solution.error <= 1.01e-5 * solution.field.scale


@pytest.mark.parametrize(
    "options",
    [
        {"mesh": "uniform", "cells": 1},
        {"mesh": "uniform", "cells": (3, 5), "degree": 4},
        {"mesh": "bakhvalov", "cells": 16, "degree": 2},
        {"mesh": "deboor", "cells": 16},
        {"mesh": "hp", "degree": 6},
        {"mesh": "shishkin", "cells": 8, "degree": 3, "cell_type": "triangle"},
        {"mesh": "shishkin", "cells": 16, "method": "combination"},
        {"mesh": "shishkin", "cells": 8, "method": "mixed"},
    ],
    ids=str,
)
def test_the_error_on_a_given_mesh(options):
    solution = lf.solve(manufactured(VARIABLE, EXACT, s=1e-6), **options)
    true = true_error(solution, EXACT)
    assert solution.guarantee == "bound"
    assert true <= solution.error <= 2 * true


def test_a_source_that_the_mesh_misses_still_counts():
    exact = "x*y + exp(-((x - 0.3125)^2 + (y - 0.6875)^2)/1e-12)"
    solution = lf.solve(manufactured(f"{LAPLACE} + u", exact, s=1e-7), mesh="uniform", cells=4)
    assert 1 <= solution.error < 1.3


def test_a_feature_that_rounding_parts_from_a_node():
    exact = "exp(-((x - 0.35)^2 + (y - 0.14)^2)/1e-3)"  # The first mesh has nodes at 14 s and 35 s.
    solution = lf.solve(manufactured(f"{LAPLACE} + u", exact, s=0.01), tol=1e-6)
    assert solution.guarantee == "bound" and true_error(solution, exact) <= solution.error <= 1e-6


def test_triangles_reach_a_tolerance():
    case = manufactured(VARIABLE, EXACT, s=1e-4)
    solution = lf.solve(case, tol=1e-3, cell_type="triangle")
    assert solution.converged and true_error(solution, EXACT) <= solution.error <= 1e-3 * np.e


def test_a_tiny_disc_is_found_and_gets_no_bound(monkeypatch):
    monkeypatch.setattr("layerfem.fem.tensor.discretisation.MAX_DOFS", 200_000)
    source = "where((x - 0.3)^2 + (y - 0.6)^2 < 1e-12, 1, 0)"
    solution = lf.solve(problem(f"{LAPLACE} + u = {source}", s=1e-6), tol=0.05)
    assert solution.guarantee == "estimate" and "curve" in solution.reason
    assert abs(solution(0.3, 0.6) - (1 - 0.6019072301972346)) <= solution.error  # 1 - K_1(1)


def corner_series(x, y, s):
    """The solution for f = 1 on the unit square, as a sine series in y."""
    k = np.pi * np.arange(1, 60001, 2)
    rate, x, y = np.hypot(1 / s, k), x[:, None], y[:, None]
    sides = (np.exp(-rate * x) + np.exp(rate * (x - 1))) / (1 + np.exp(-rate))
    profile = 1 - (np.exp(-y / s) + np.exp((y - 1) / s)) / (1 + np.exp(-1 / s))
    return profile.T - sides * 4 / (k * (1 + (s * k) ** 2)) @ np.sin(k * y).T


@pytest.mark.parametrize(("s", "tol"), [(0.02, 1e-6), (1e-8, 1e-8)])
def test_corner_singularities(s, tol):
    solution = lf.solve(problem(f"{LAPLACE} + u = 1", s=s), tol=tol)
    # In units of the layer's width, a corner does not depend on that width.
    places = np.geomspace(5e-3, 10, 40)
    series = corner_series(0.02 * places, 0.02 * places, 0.02)
    true = np.abs(solution(s * places[:, None], s * places) - series).max()
    assert solution.guarantee == "bound" and true <= solution.error <= tol


def test_a_jump_in_the_source_along_a_mesh_line():
    exact = "where(x < 0.25, 1 - exp((x - 0.25)/s)/2, exp((0.25 - x)/s)/2) + 0*y"
    sides = "u(0, y) = 1", "u(1, y) = 0", "u_y(x, 0) = 0", "u_y(x, 1) = 0"
    solution = lf.solve(problem(f"{LAPLACE} + u = where(x < 0.25, 1, 0)", sides, s=1e-6))
    assert_honest(solution, exact, 1e-8)
    assert solution.error <= 1e-8


def test_a_nonlinear_flux_condition():
    sides = "s*u_x(0, y) = u(0, y)^3 - 2", "u(1, y) = 0", "u_y(x, 0) = 0", "u_y(x, 1) = 0"
    solution = lf.solve(problem(f"{LAPLACE} + u = 0", sides, s=1e-5))
    assert true_error(solution, "exp(-x/s) + 0*y") <= solution.error <= 1e-8


def test_a_layer_that_doubles_cannot_hold():
    solution = lf.solve(manufactured(f"{LAPLACE} + u", LAYERS, s=1e-20))
    value = solution("0.99999999999999999999", "2e-20")
    assert abs(value - np.expm1(-1) * np.expm1(-2)) <= solution.error <= 1e-8


def test_a_formula_that_overflows():
    exact = "(1 - cosh((x - 0.5)/s)/cosh(0.5/s))*(1 - cosh((y - 0.5)/s)/cosh(0.5/s))"
    solution = lf.solve(manufactured(f"{LAPLACE} + u", exact, s=1e-8))
    assert true_error(solution, LAYERS) <= solution.error <= 1e-8


def test_without_a_maximum_principle_the_error_is_an_estimate():
    solution = lf.solve(manufactured("u_xx + u_yy + 100*u", "sin(3*x + y)"))
    assert_honest(solution, "sin(3*x + y)", 1e-8, guarantee="estimate")
    assert "below zero" in solution.reason and solution.error <= 1e-8


def test_a_tolerance_below_rounding_is_not_reached():
    solution = lf.solve(manufactured("-u_xx - u_yy + u", "sin(3*x + y)"), tol=1e-17)
    assert not solution.converged and "rounding" in solution.reason
    assert true_error(solution, "sin(3*x + y)") <= solution.error < 1e-10


def test_boundary_values_that_disagree_at_a_corner():
    sides = "u(0, y) = 1", "u(1, y) = 0", "u(x, 0) = 0", "u(x, 1) = 0"
    solution = lf.solve(problem("u_xx + u_yy = 0", sides), tol=1e-4)
    assert solution.converged and solution.excluded == "within 1e-6 of (0, 0) and (0, 1)"
    assert abs(solution(0.5, 0.5) - 1 / 4) <= solution.error <= 1.1e-4
    solution = lf.solve(problem("u_xx + u_yy = 0", sides), backend="tensor")
    assert not solution.converged and "jump from 1 to 0 at (0, 0)" in solution.reason
    assert solution.error >= 0.5 and solution(0.5, 0.5) == pytest.approx(1 / 4, abs=1e-6)
