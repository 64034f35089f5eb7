"""What cannot be solved is refused with its cause, and never answered wrongly."""

import pytest

import layerfem as lf
from truth import problem_from


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("-u'' = 1/(x - 0.3)", "singular at x = 0.3"),
        ("-u'' = 1/(1 - cos(x - 0.3))", "singular at x = 0.3"),
        ("-u'' = tan(2*x)", "singular at x = 0.785398"),
        ("-u'' = log(x)/x^2", "singular at x = 0"),
        ("-u'' = 1/(x^2 - sqrt(2)*x + 1/2)", "near x = 0.7071"),
        ("-u'' = sqrt(x - 0.5)", "not finite"),
        ("-(x - 0.4)*u'' + u = 1", "x = 0.4"),
        ("-where(x < 0.5, 1, -1)*(2 - 2)*u'' + u = 1", "diffusion"),
        ("u'' + 2*u'/x = u", r"u'\(0\) = 0"),
        ("-1e-290*u'' + u = 1", "thinner"),
    ],
)
def test_bad_data(equation, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(problem_from(equation))


@pytest.mark.parametrize("eps", ["1e-2", "1e-3", "1e-8"])
def test_resonance(eps):
    # Cash and Mazzia's T16: any multiple of sin(pi x/(2 eps)) solves it.
    with pytest.raises(lf.SolverError, match="unique"):
        lf.solve(problem_from("eps^2*u'' + pi^2/4*u = 0", eps=eps))


@pytest.mark.parametrize("eps", ["1e-3", "1e-6", "1e-8"])
@pytest.mark.parametrize("right", [1, 1.3])
def test_exponentially_ill_conditioned(eps, right):
    # Cash and Mazzia's T35, also without the symmetry that makes a discrete answer right by luck.
    ends = ["u(-1) = 1", f"u({right}) = 2"]
    with pytest.raises(lf.SolverError, match="ill-conditioned"):
        lf.solve(problem_from("-eps*u'' + x*u' - u = 0", ends, (-1, right), eps=eps))


@pytest.mark.parametrize("source", ["1", "cos(pi*x)"])
def test_pure_neumann(source):
    with pytest.raises(lf.SolverError, match="singular"):
        lf.solve(problem_from(f"-u'' = {source}", "u' = 0"))


def test_no_solution_past_a_fold():
    with pytest.raises(lf.SolverError, match=r"folds at about 1\.14"):
        lf.solve(problem_from("u'' + 4*exp(u) = 0"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"tol": 1e-300}, "at least"),
        ({"digits": 10**9}, "digits"),
        ({"cells": 64}, "with a mesh"),
        ({"mesh": "uniform", "cells": 10**12}, "cells"),
        ({"mesh": "uniform", "degree": 0}, "degree"),
        ({"mesh": "uniform", "method": "galerkn"}, "did you mean 'galerkin'"),
        ({"start": 3}, "start"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(lf.load("linss"), **options)


def test_a_solution_below_the_range_of_doubles_is_named():
    solution = lf.solve(problem_from("-u'' = exp(-800*(1 + x))"))
    assert not solution.converged and "smaller units" in solution.reason
