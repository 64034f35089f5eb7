"""Cylinders and spheres: the conditions that an axis admits, and bounds beside it."""

import pytest

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

ON_A_MESH = {"mesh": "uniform", "cells": 8, "degree": 2}


@pytest.mark.parametrize("options", [{}, ON_A_MESH], ids=["adapted", "given"])
@pytest.mark.parametrize(
    ("equation", "condition", "remedy"),
    [
        ("-u'' - u'/x + u/x^2 = 0", "u(0) = 1", r"u\(0\) = 0,"),
        ("-u'' - u'/x + u/x^2 = 0", "u(0) = 1e-15", r"u\(0\) = 0,"),
        ("-u'' - u'/x + u/x^2 = 0", "u(0) = 1e-200", r"u\(0\) = 0,"),
        ("-u'' - u'/x + u/x^2 = 0", "u'(0) = 0", r"u\(0\) = 0,"),
        ("-u'' - u'/x + (u - 2)/x^2 = 0", "u(0) = 0", r"u\(0\) = 2,"),
        ("-u'' + 2*u/x^2 = 1", "u(0) = 1e-9", r"u\(0\) = 0,"),
        ("-u'' - 2*u'/x = 1", "u(0) = 0", r"u'\(0\) = 0"),
        ("-u'' - 2*u'/x = 1", "u'(0) = 1e-200", r"u'\(0\) = 0"),
        ("-u'' - 2*u'/x = 1", "u'(0) = 1e-20*u(0)", r"u'\(0\) = 0"),
        ("-u'' - 2*u'/x = 1", "x^2*u'(0) = 0", r"u'\(0\) = 0"),
        ("-u'' - 2*u'/x + u/x = 0", "u(0) = 0", r"u'\(0\) = 0.5\*u\(0\) \+0 "),
        ("-(x*u')' + u = 2", "u'(0) = 0", r"u'\(0\) = 1\*u\(0\) -2 "),
        ("-u'' + u'/x = 1", "u'(0) = 0", "on the value"),
    ],
)
def test_a_condition_that_the_axis_does_not_admit(equation, condition, remedy, options):
    with pytest.raises(lf.InputError, match=f"singular at x = 0.*{remedy}"):
        lf.solve(problem_from(equation, [condition, "u(1) = 1"]), **options)


def test_coupled_modes_that_leave_a_value_free():
    equations = [f"-{a}'' - {a}'/x + (u + v)/x^2 + {a} = 1" for a in "uv"]
    with pytest.raises(lf.InputError, match="do not fix the value"):
        lf.solve(problem_from(equations, unknowns=["u", "v"]))


@pytest.mark.parametrize(
    ("equation", "boundary", "exact"),
    [
        ("-u'' - u'/x + u/x^2 = 3", ["u(0) = 0", "u(1) = 0"], "x - x^2"),
        ("-u'' - u'/x + 4*(u - pi)/x^2 = 0", ["3*u(0) = 3*pi", "u(1) = 1 + pi"], "pi + x^2"),
        ("-u'' + u'/x = -8*x^2", ["u(0) = 1", "u(1) = 3"], "1 + x^2 + x^4"),
    ],
)
def test_a_value_that_the_axis_admits(equation, boundary, exact):
    assert_honest(lf.solve(problem_from(equation, boundary)), closed_form(exact), 1e-8)


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize(
    "equation",
    ["-(x^2*u')'/x^2 = 6", "-(x^2*u')' = 6*x^2", "-(x*u')'/x = 4", "-u'' - 2*u'/x = 6"],
)
def test_a_robin_end_on_a_sphere(equation, certify):
    solution = lf.solve(problem_from(equation, ["u'(0) = 0", "u'(1) = -u(1)"]), certify=certify)
    guarantee = "certified" if certify else "bound"
    assert_honest(solution, closed_form("3 - x^2"), 1e-8, guarantee=guarantee)


@pytest.mark.parametrize(
    ("operator", "domain", "exact"),
    [
        ("-u'' - cos(x)/sin(x)*u' + u", (0, "pi"), "cos(x)"),
        ("-(sin(x)*u')'/sin(x) + max(x - 1, 0)*u", (0, "pi"), "exp(cos(x))"),
        ("-((1 - x^2)^2*u')'/(1 - x^2)^2 + x^2*u", (-1, 1), "x^3 - 3*x"),
        ("-u'' - (1/x - 2/(1 - x))*u' + u", (0, 1), "cos(pi*x)"),
    ],
)
def test_an_axis_at_both_ends(operator, domain, exact):
    problem = problem_from(f"{operator} = manufactured", "u' = 0", domain, exact=exact)
    assert_honest(lf.solve(problem), closed_form(exact), 1e-8)


@pytest.mark.parametrize("laplacian", ["{0}'' + {0}'/x", "(x^2*{0}')'/x^2"])
@pytest.mark.parametrize("coupling", ["0", "1"])
def test_a_system_on_an_axis(laplacian, coupling):
    exact = ["1 - x^2", "cos(2*x) - cos(2)"]
    equations = [
        f"-({laplacian.format(a)}) + {coupling}*({a} - {b}) = manufactured" for a, b in ("uv", "vu")
    ]
    boundary = ["u'(0) = 0", "u(1) = 0", "v'(0) = 0", "v(1) = 0"]
    solution = lf.solve(problem_from(equations, boundary, unknowns=["u", "v"], exact=exact))
    assert_honest(solution, [closed_form(formula) for formula in exact], 1e-8)


def test_a_hot_pellet():
    # Prater's relation, T = 1 + 0.1 (1 - c), makes one equation of the two.
    rate, ends = "4*c*exp(10*(1 - 1/T))", ["c'(0) = 0", "c(1) = 1"]
    equations = [f"c'' + 2*c'/x = {rate}", f"T'' + 2*T'/x = -0.1*{rate}"]
    both = lf.solve(problem_from(equations, [*ends, "T'(0) = 0", "T(1) = 1"], unknowns=["c", "T"]))
    reduced = equations[0].replace("T", "(1.1 - 0.1*c)")
    one = lf.solve(problem_from(reduced, ends, unknowns=["c"]), tol=1e-12)
    assert (both.guarantee, both.converged) == ("bound", True)
    for x in 0, 0.3, 0.9:
        expected = [one(x), 1.1 - 0.1 * one(x)]
        assert both(x).tolist() == pytest.approx(expected, rel=0, abs=both.error + one.error)


def test_continuation_sees_no_layer_on_an_axis():
    equations = [f"{a} - {b} - 0.1*(x*{a}')'/x + {a}*abs({a}) = 1" for a, b in ("uv", "vu")]
    boundary = ["u'(0) = 0", "u(3) = 10", "v'(0) = 0", "v(3) = 10"]
    solution = lf.solve(problem_from(equations, boundary, (0, 3), unknowns=["u", "v"]))
    assert (solution.guarantee, solution.converged) == ("bound", True)
    assert solution.grid.widths.min() > 1e-4


def test_a_weight_that_underflows_beside_the_axis():
    equations = [f"{a} - {b} - 1e-8*(x^2*{a}')'/x^2 + {a} = 1" for a, b in ("uv", "vu")]
    boundary = ["u'(0) = 0", "u(1) = 0", "v'(0) = 0", "v(1) = 0"]
    solution = lf.solve(problem_from(equations, boundary, unknowns=["u", "v"]))
    exact = closed_form("where(x > 0.5, 1 - exp(1e4*(x - 1))/(x + 1e-99), 1)")
    assert_honest(solution, [exact, exact], 1e-8)


@pytest.mark.parametrize("flux", ["x^2*(1 + u)*u'", "x^2*exp(u)*u'"])
def test_a_conductivity_that_depends_on_the_solution(flux):
    boundary, exact = ["u'(0) = 0", "u(1) = cos(1)"], "cos(x)"
    problem = problem_from(f"-({flux})'/x^2 + u = manufactured", boundary, exact=exact)
    assert_honest(lf.solve(problem), closed_form(exact), 1e-8)


def test_uncoupled_copies_on_an_axis():
    boundary = ["u'(0) = 0", "u(1) = 0", "v'(0) = 0", "v(1) = 0"]
    problem = problem_from(["-u'' - u'/x = 4", "-v'' - v'/x = 4"], boundary, unknowns=["u", "v"])
    assert_honest(lf.solve(problem), [closed_form("1 - x^2")] * 2, 1e-8)


def test_the_condition_of_legendres_equation():
    boundary = ["u'(-1) = 0.5*u(-1) + 0.5", "u'(1) = -0.5*u(1) + 0.5"]
    solution = lf.solve(problem_from("-((1 - x^2)*u')' + u = x", boundary, (-1, 1)))
    assert_honest(solution, closed_form("x/3"), 1e-8, guarantee="estimate")
