"""What samples alone would miss, and searches that would not end."""

import math

import mpmath
import numpy as np
import pytest

import layerfem as lf
from layerfem.errors import InputError, SolverError
from rectangles import LAPLACE, manufactured, problem
from truth import assert_honest, true_error

INSULATED = "u_y(x, 0) = 0", "u_y(x, 1) = 0"
FALLING = "u(0, y) = 1", "u(1, y) = 0", *INSULATED
THREE_SIDES = "u(1, y) = 0", "u(x, 0) = 0", "u(x, 1) = 0"


@pytest.fixture
def small_meshes(monkeypatch):
    monkeypatch.setattr("layerfem.fem.tensor.discretisation.MAX_DOFS", 20_000)


@pytest.mark.parametrize(
    ("peak", "area"),
    [
        ("1e3*exp(-((u - 0.5)/1e-6)^2)", 1e-3 * math.sqrt(math.pi)),
        ("1e3*max(0, 1 - abs(u - 0.5)/1e-6)", 1e-3),
        ("1e-19/((u - 0.5)^2 + 1e-30)", 1e-4 * math.pi),
    ],
)
def test_a_narrow_peak_in_u_counts(small_meshes, peak, area):
    solution = lf.solve(problem(f"{LAPLACE} + u + {peak} = 0", FALLING, s=1e-3), tol=1e-5)
    # Above the peak, (s u_x)^2 = u^2 + 2 * area.
    exact = math.cosh(0.25) - math.sqrt(1 + 2 * area) * math.sinh(0.25)
    assert abs(solution(0.25e-3, 0.5) - exact) <= solution.error
    assert solution.error <= 1e-5 or not solution.converged


def test_a_pole_in_u_that_the_solution_passes():
    with pytest.raises(SolverError, match="pole"):
        lf.solve(problem(f"{LAPLACE} + u + 1e-16/(u - 0.5)^2 = 0", FALLING, s=1e-3), tol=1e-5)


def test_a_pole_in_u_beside_the_solution_leaves_a_bound():
    exact = "exp(-x/s) + 0*y"
    case = manufactured(f"{LAPLACE} + u - 1e-9/(5e-4 + u)", exact, guess=exact, s=1e-2)
    solution = lf.solve(case, tol=1e-6)
    assert_honest(solution, exact, 1e-6)
    assert solution.error <= 1e-6


def test_a_narrow_peak_in_a_flux_condition(small_meshes):
    flux = "u_x(1, y) = 1e3*exp(-((u(1, y) - 0.43)/1e-6)^2)"
    sides = "u(0, y) = y", "u(x, 0) = 0", "u(x, 1) = 1", flux
    solution = lf.solve(problem("u_xx + u_yy = 0", sides), tol=1e-5)
    assert not solution.converged and "peak" in solution.reason and solution.error > 1e-3


def test_a_narrow_source_inside_a_nonlinear_term():
    source = "exp(-((x - 0.3)/1e-6)^2 - 1e-30*u)"
    sides = "u(0, y) = 0", "u(1, y) = 0", *INSULATED
    solution = lf.solve(problem(f"{LAPLACE} + u = {source}", sides, s=1e-8), tol=1e-5)
    # u = f + s^2 f'' + s^4 f'''' + ...
    assert abs(solution(0.3, 0.5) - (1 - 2e-4 + 1.2e-7)) <= solution.error <= 1e-5


def test_a_thin_slanted_strip_counts(small_meshes, monkeypatch):
    monkeypatch.setattr("layerfem.fem.tensor.scan.MAX_CELLS", 32)
    source = "1 + where(abs(x - y - 0.1234) < 1e-6, 1, 0)"
    solution = lf.solve(problem(f"{LAPLACE} + u = {source}", ["u = 1"], s=1e-8), tol=1e-2)
    assert not solution.converged and "strip" in solution.reason
    assert abs(solution(0.4234, 0.3) - 2) <= solution.error + 1e-12


@pytest.mark.parametrize(
    "side",
    [
        "u(0, y) = y*(1 - y)*(1 + 1e-30/(y*y - 0.3))",
        "u(0, y) = y*(1 - y)*(1 + 1e-12*log(abs(y - 0.3)))",
        "u_x(0, y) = 1e-30/(y - 0.3)^2",
    ],
)
def test_a_pole_on_a_side_is_refused(side):
    with pytest.raises(InputError, match="on the side x = 0"):
        lf.solve(problem("-u_xx - u_yy = 1", [side, *THREE_SIDES]), tol=1e-3)


def test_bounded_roots_on_a_side_are_no_poles():
    sides = "u(0, y) = y^0.02*(1 - y)", "u_x(1, y) = log(y)", *THREE_SIDES[1:]
    options = {"mesh": "uniform", "cells": 2, "estimator": "none"}
    assert lf.solve(problem("u_xx + u_yy = 0", sides), **options)(0, 0.5) == pytest.approx(
        0.5**1.02
    )


def test_data_that_cancels_in_one_coordinate():
    sides = "u(0, y) = 1", "u(1, y) = 2", *INSULATED
    solution = lf.solve(problem("-u_xx - u_yy + u = 1 + 1e20*(exp(1e-20*x) - 1)", sides))
    assert true_error(solution, "1 + x + 0*y") <= solution.error <= 2e-8


def test_data_that_cancels_between_the_coordinates():
    solution = lf.solve(problem("-u_xx - u_yy = 1 + 1e18*(1 - cos(1e-9*x*y))"), tol=1e-4)
    assert not solution.converged and "cancel" in solution.reason


def test_a_flux_that_disagrees_with_the_values_at_a_corner():
    sides = "u(0, y) = 0", "s*u_y(x, 0) = -1", "u(1, y) = 0", "u(x, 1) = 0"
    solution = lf.solve(problem(f"{LAPLACE} + u = 0", sides, s=1e-8), tol=1e-5)
    places = np.geomspace(1e-9, 1, 19)
    exact = [  # 2/pi times the integral of K_0.
        t * mpmath.besselk(0, t) * mpmath.struvel(-1, t)
        + t * mpmath.besselk(1, t) * mpmath.struvel(0, t)
        for t in places
    ]
    true = np.abs(solution(1e-8 * places, 0) - np.array(exact, dtype=float)).max()
    assert solution.converged and true <= solution.error <= 1e-5


def test_a_search_ends_when_its_work_is_spent(monkeypatch):
    monkeypatch.setattr("layerfem.fem.tensor.discretisation.MAX_WORK", 3e5)
    solution = lf.solve(problem(f"{LAPLACE} + u = 1", s=1e-3), tol=1e-12)
    assert not solution.converged and "stopped at its limit" in solution.reason
    assert abs(solution(1e-3, 0.5) + math.expm1(-1)) <= solution.error


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("1 - 2*x^0.01", "x*(1 - x)/2 - 2*(x - x^2.01)/(1.01*2.01)"),
        ("max(x - 0.5, 0)^1.5", "(0.5^3.5*x - maximum(x - 0.5, 0)^3.5)/8.75"),
        ("6*x*log(x) + 5*x", "-x^3*log(x + 1e-99)"),
        ("sin(x)/x*x^2", "x*sin(x) + 2*cos(x) - 2 - x*(sin(1) + 2*cos(1) - 2)"),
    ],
)
def test_a_bounded_source_with_a_singular_line(source, exact):
    sides = "u(0, y) = 0", "u(1, y) = 0", *INSULATED
    solution = lf.solve(problem(f"-u_xx - u_yy = {source}", sides), tol=1e-6)
    assert_honest(solution, f"{exact} + 0*y", 1e-6)


def test_a_source_beside_a_singular_line():
    sides = "u_x(0, y) = 0", "u(1, y) = 0", *INSULATED
    solution = lf.solve(problem("-u_xx - u_yy = 1 + exp(-log(x/1e-7)^2)/x", sides), tol=1e-5)
    exact = 0.5 + math.sqrt(math.pi) * (1 - 1e-7 * math.exp(0.25))
    assert solution.converged and abs(solution(0, 0.5) - exact) <= solution.error


def test_a_source_made_of_nested_powers():
    source = "(" * 11 + "1 - (x - 0.3137)^2" + ")^8" * 11
    sides = "u(0, y) = 0", "u(1, y) = 0", *INSULATED
    solution = lf.solve(problem(f"-u_xx - u_yy = 1 + 1e5*{source}", sides), tol=1e-6)
    exact = 0.125 + 1e5 * math.sqrt(math.pi / 8**11) * 0.3137 / 2
    assert (
        solution.guarantee == "bound" and abs(solution(0.5, 0.5) - exact) <= solution.error + 1e-10
    )


def test_a_faint_pole_is_refused():
    with pytest.raises(InputError, match=r"near \(0\.5236, .* pole"):
        lf.solve(problem("-u_xx - u_yy = 1 + 1e-30/(1 - sin(3*x))"))
