"""Slopes and fluxes: right to their last printed digit, also at a wall and past a jump."""

import csv
import json
import math
from decimal import Decimal
from fractions import Fraction

import mpmath
import pytest

import layerfem as lf
from layerfem.output.numbers import json_text
from layerfem.output.report import Place, solution_record, solution_text
from truth import closed_form, points_of, problem_from

WALL = problem_from("-u'' = 1/sqrt(x + 1e-30)", ["u(0) = 1", "u(1) = 0"])
CASES = {
    "thin cells at a wall": (WALL, "1/3 - 2*sqrt(x + 1e-30)"),
    "reaction": (problem_from("-1e-20*u'' + u = 1"), "1e10*(exp(-1e10*x) - exp(1e10*(x - 1)))"),
    "convection": (problem_from("-1e-9*u'' + u' = 1"), "1 - 1e9*exp(1e9*(x - 1))"),
    "insulated": (
        problem_from("-1e-16*u'' + u = x", ["u'(0) = 0", "u(1) = 1"]),
        "1 - exp(-1e8*x)",
    ),
    "conductor": (
        problem_from("-(where(x < 0.5, 1e15, 1)*u')' = 1", ["u'(0) = 0", "u(1) = 0"]),
        "-x/where(x < 0.5, 1e15, 1)",
    ),
    "sphere": (problem_from("-(x^2*u')'/x^2 = 6", ["u'(0) = 0", "u'(1) = -u(1)"]), "-2*x"),
    "nonlinear flux": (
        problem_from("-(u'^3 + u')' = -6*x^5 - 2*x", ["u(0) = 0", "u(1) = 1/3"]),
        "x^2",
    ),
}
LAYERS = {"reaction": 1e-10, "convection": 1e-9, "insulated": 1e-8}


def assert_within_errors(solution, slope):
    points = [*points_of(solution, 2)[::5], Fraction(1)]
    printed, errors = solution.precise(points, "derivative"), solution.derivative_error(points)
    with mpmath.workdps(60):
        for x, value, error in zip(points, printed, errors, strict=True):
            true = closed_form(slope)(mpmath.mpf(x.numerator) / x.denominator)
            # Rounding to the leading digit of the error adds at most half of it.
            assert abs(mpmath.mpf(str(value)) - true) <= 1.5 * error + 1e-50


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize("name", CASES)
def test_slopes_are_within_their_errors(name, tol):
    problem, slope = CASES[name]
    solution = lf.solve(problem, tol=tol)
    assert_within_errors(solution, slope)
    assert solution.derivative_error([0, 1]).max() <= 100 * tol / LAYERS.get(name, 1)


@pytest.mark.parametrize("mesh", ["uniform", "shishkin"])
@pytest.mark.parametrize("name", ["reaction", "convection"])
def test_slopes_on_a_given_mesh(name, mesh):
    problem, slope = CASES[name]
    assert_within_errors(lf.solve(problem, mesh=mesh, cells=16, degree=2), slope)


def test_the_slope_at_a_wall_in_every_output(tmp_path):
    solution = lf.solve(WALL)
    third = pytest.approx(1 / 3, rel=0, abs=1e-9)
    assert (solution.derivative(0.0), -solution.flux(0.0)) == (third, third)
    places = [Place("0", (Fraction(0),))]
    record = json.loads(json_text(solution_record(solution, places)))
    (text,), (error,) = record["derivatives"]["u"], record["derivative_errors"]["u"]
    assert abs(Decimal(text) - Decimal(1) / 3) <= 1.5 * error < 1e-8
    assert Decimal(text).as_tuple().exponent >= Decimal(error).adjusted()
    assert solution_text(solution, places).split()[-2:] == [text, f"-{text}"]
    lf.save(solution, tmp_path / "u.csv")
    with (tmp_path / "u.csv").open() as file:
        near = [float(row["u'"]) for row in csv.DictReader(file) if float(row["x"]) < 1e-20]
    assert near == [third] * len(near) != []


def test_a_slope_without_a_known_digit_says_so():
    solution = lf.solve(CASES["reaction"][0], mesh="uniform", cells=8, degree=1)
    assert "0 +- " in solution_text(solution, [Place("0.5", (Fraction(1, 2),))])


def test_a_gradient_ends_at_its_error():
    exact = "sin(pi*x)*sin(pi*y)"
    problem = problem_from("-u_xx - u_yy + u = manufactured", domain=[(0, 1), (0, 1)], exact=exact)
    place = Place("", (Fraction(1, 3), Fraction(1, 2)))
    record = solution_record(lf.solve(problem, tol=1e-6), [place])
    text, error = record["gradients"]["u"][0][0], record["gradient_errors"]["u"][0][0]
    assert abs(float(text) - mpmath.pi / 2) <= 1.5 * error < 1e-2
    assert Decimal(text).as_tuple().exponent >= Decimal(error).adjusted()


@pytest.mark.parametrize(
    "options",
    [{}, {"certify": True}, {"mesh": "uniform", "cells": 3, "degree": 2, "estimator": "none"}],
)
@pytest.mark.parametrize("k", ["where(x < 0.6, 1, 10)", "where(x^2 >= 0.36, 10, 1)"])
def test_the_flux_past_a_jump(k, options):
    solution = lf.solve(problem_from(f"-{k}*u'' = 0", ["u(0) = 0", "u(1) = 1"]), **options)
    fluxes = solution.flux(["0", "0.55", "0.6", "0.8", "1"])
    assert fluxes.tolist() == pytest.approx([-1, -1, -10, -10, -10])


def test_the_slope_at_the_wall_of_a_half_line():
    # The slope is the integral of exp(-x) times the source, less u(0).
    equation, boundary = "-u'' + u = exp(-x)/sqrt(x + 1e-30)", ["u(0) = 1", "u(inf) = 0"]
    solution = lf.solve(problem_from(equation, boundary, (0, "inf")))
    error = abs(solution.derivative(0.0) - (math.sqrt(math.pi / 2) - 1))
    assert error <= solution.derivative_error(0.0) < 1e-6


def test_a_slope_that_is_only_rounding_is_not_a_number():
    # Conditions that join the ends take a method without a weak residual.
    problem = problem_from("-u'' = 1/sqrt(x + 1e-30)", ["u(0) = 1 + u(1)", "u(1) = 0"])
    at_wall, inside = lf.solve(problem).derivative([0.0, 0.25])
    assert math.isnan(at_wall) and inside == pytest.approx(-2 / 3)


@pytest.mark.parametrize(
    ("equation", "slope"),
    [
        ("-u'' = 1/x", lambda x: -math.log(x) - 1),
        ("-(sqrt(x)*u')' = 1", lambda x: 1 / math.sqrt(9 * x) - math.sqrt(x)),
    ],
)
def test_an_infinite_slope_is_given_no_digits(equation, slope):
    solution = lf.solve(problem_from(equation))
    for quantity in "derivative", "flux":
        assert solution.precise("0", quantity).is_nan()
    for x in 1e-60, 1e-30, 1e-15, 1e-9, 0.5:
        assert abs(solution.derivative(x) - slope(x)) <= solution.derivative_error(x)
    assert solution.derivative_error(0.5) < 1e-5
