"""A `where` outside the equation's weak form takes the branch of its own place."""

import pytest

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

OPTIONS = [{}, {"certify": True}, {"mesh": "uniform", "cells": 3, "degree": 2}]


@pytest.mark.parametrize("options", OPTIONS, ids=["adapted", "certified", "given"])
@pytest.mark.parametrize(
    ("boundary", "exact"),
    [
        (["u(0) = 0", "u'(1) = where(x < 0.6, 5, 25)*(1 - u(1))"], "25*x/26"),
        (["u = where(x < 0.5, 0, 1)"], "x"),
        (["u = where(x < 0.1, 0, 1)"], "x"),
        (["u = where(x > 0, 1, 0)"], "x"),
        (["u = where(x < 1, 0, 1)"], "x"),
        (["u(0) = 0", "where(x < 0.9, u(1), u'(1)) = 2"], "2*x"),
    ],
)
def test_where_in_a_condition(boundary, exact, options):
    solution = lf.solve(problem_from("-u'' = 0", boundary), **options)
    guarantee = "certified" if "certify" in options else "bound"
    assert_honest(solution, closed_form(exact), 1e-8, guarantee=guarantee)


@pytest.mark.parametrize("switch", ["x < 0.9", "x < 1"])
def test_where_in_a_condition_on_a_rectangle(switch):
    boundary = ["u(0, y) = 0", f"u(1, y) = where({switch}, 5, 1)", "u_n = 0"]
    solution = lf.solve(problem_from("-u_xx - u_yy + u = x", boundary, [(0, 1), (0, 1)]))
    assert solution([(0.75, 0.3)])[0] == pytest.approx(0.75, abs=solution.error)


def test_a_kink_that_cannot_be_located_keeps_the_bound():
    # In doubles, log(1 + x^2) is zero for all x below 1e-8.
    solution = lf.solve(problem_from("-u'' = exp(abs(log(1 + x^2)))"))
    assert_honest(solution, closed_form("x*(1 - x)/2 + (x - x^4)/12"), 1e-8)
