"""Values, derivatives and the DOLFINx function of a solution."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import ufl

import layerfem as lf
from layerfem.fem.interval import assembly
from truth import problem_from


def layers(width, **options):
    return lf.solve(lf.Problem(diffusion=f"{width}^2", reaction=1, source=1), **options)


def test_shapes_follow_the_points():
    solution = layers(1e-3)
    assert solution(0.5).shape == ()
    assert solution(np.full((2, 3), 0.5)).shape == (2, 3)
    assert solution([]).shape == (0,)
    assert solution.derivative(0.0) == pytest.approx(1e3)
    assert solution.flux([0.0, 1.0]) == pytest.approx([-1e-3, 1e-3])


def test_exact_points_in_a_layer_that_doubles_cannot_enter():
    solution = layers(1e-30)
    inside = "0." + "9" * 30
    for point in inside, Decimal(inside), 1 - Fraction(1, 10**30):
        assert solution(point) == pytest.approx(1 - math.exp(-1), abs=solution.error)
    assert solution([np.nextafter(1, 0), 1.0]) == pytest.approx([1, 0], abs=solution.error)


def test_doubles_near_an_end_that_is_no_double():
    solution = lf.solve(problem_from("-1e-20*u'' + u = 1", domain=(0.1, 0.7)), tol=1e-11)
    x = 0.7 - np.geomspace(1e-15, 1e-9, 40)
    depth = np.array([float(Fraction("0.7") - Fraction(value)) for value in x]) / 1e-10
    assert np.abs(solution(x) + np.expm1(-depth)).max() <= solution.error
    assert solution([0.1, 0.7]) == pytest.approx([0, 0], abs=1e-15)


@pytest.mark.parametrize("point", [1.5, float("nan"), "1.000000000000000000001", "half"])
def test_bad_points(point):
    with pytest.raises(lf.InputError):
        layers(1e-3)(point)


@pytest.mark.parametrize("width", [1e-4, 1e-30])
def test_function_is_an_ordinary_dolfinx_function(width):
    from dolfinx import fem

    uh = layers(width, tol=1e-11).function
    assert isinstance(uh, fem.Function)
    assert fem.assemble_scalar(fem.form(uh * ufl.dx)) == pytest.approx(1 - 2 * width, abs=1e-11)


def test_neither_a_parameter_nor_a_formula_compiles_anything():
    layers(1e-3)
    before = assembly._compiled.cache_info().misses
    layers(1e-7)
    lf.solve(problem_from("-1e-5*u'' + (2 + sin(x))*u' = exp(x)"))
    assert assembly._compiled.cache_info().misses == before


def test_the_exact_solution_is_never_used():
    plain = lf.solve(problem_from("-1e-6*u'' + u = 1"))
    misled = lf.solve(problem_from("-1e-6*u'' + u = 1", exact="x"))
    assert (misled.error, misled(1e-3)) == (plain.error, plain(1e-3))
