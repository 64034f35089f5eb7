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
        ("-u'' - 2*u'/x + u/x = 0", "u(0) = 0", "pole"),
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
