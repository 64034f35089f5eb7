"""Linß's estimators: the printed figures, an independent solver, and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import direct_solver
import layerfem as lf
from layerfem.estimators.linss_formulas import paper_constants, talk_constants
from truth import closed_form, true_errors

THEOREMS = "linss", "linss-talk", "linss-talk-robust"
PAPER = {"mesh": "bakhvalov:gamma=1"}


def test_the_constants():
    printed = [
        (1 / 4, 3**0.5 / 36),
        (3**0.5 / 9, 1 / 16),
        (3 / 8, 0.1235184),
        (0.9881472, 3 / 8),
        (15 / 4, 1.434081520),
    ]
    assert np.array([talk_constants(r) for r in range(1, 6)]) == pytest.approx(np.array(printed))
    for r in 1, 2, 7, 10:
        assert paper_constants(r) == pytest.approx(direct_solver.constants(r), rel=1e-6)


@pytest.mark.parametrize(
    ("degree", "cells", "figures"),
    [
        (1, 64, (1.826e-03, 3.766e-05, 3.685e02, 1.648e02)),
        (2, 64, (7.026e-05, 5.796e-08, 4.615e00, 2.087e00)),
        (3, 64, (3.848e-06, 2.531e-10, 3.357e-02, 1.324e-02)),
        (4, 32, (5.774e-06, 1.799e-11, 1.296e-01, 4.469e-02)),
    ],
)
def test_figures_of_an_independent_program(degree, cells, figures):
    options = {"cells": cells, "degree": degree, **PAPER}
    row = lf.study(lf.load("linss"), estimator="linss", **options).rows[0]
    talk = lf.solve(lf.load("linss"), estimator="linss-talk", **options).details
    ours = row["errors"]["max"], row["eta_I"], row["eta_D"], talk["eta_D"]
    assert ours == pytest.approx(figures, rel=0.005, abs=0)


@pytest.mark.parametrize(("degree", "eps"), [(2, "1e-3"), (5, "1e-8"), (10, "1e-5")])
def test_many_digits_agree_with_a_direct_solver(degree, eps):
    problem = lf.load("linss", eps=eps)
    row = lf.study(problem, cells=64, degree=degree, estimator="linss", digits=50, **PAPER).rows[0]
    ours = {"chi": row["errors"]["max"], "eta_I": row["eta_I"], "eta_D": row["eta_D"]}
    assert ours == pytest.approx(direct_solver.table_row(64, degree, 200, eps), rel=1e-5, abs=0)


def test_degree_30():
    row = lf.study(lf.load("linss", eps=1e-3), cells=8, degree=30, estimator="linss", **PAPER).rows[
        0
    ]
    theirs = direct_solver.table_row(8, 30, 300, "1e-3")
    assert row["errors"]["max"] == pytest.approx(theirs["chi"], rel=1e-4, abs=0)
    assert row["errors"]["max"] < row["eta"]


def test_the_robust_estimator_stays_moderate_on_a_uniform_mesh():
    options = {"mesh": "uniform", "cells": 64, "degree": 3}
    plain = lf.solve(lf.load("linss"), estimator="linss", **options).details["eta_D"]
    robust = [
        lf.solve(lf.load("linss", eps=eps), estimator="linss-talk-robust", **options).details["eta"]
        for eps in (1e-7, 1e-8)
    ]
    assert plain == pytest.approx(4.249e10, rel=0.005)
    assert robust[1] / robust[0] == pytest.approx(10, rel=0.01)


LAYER = "(exp((2 - x)/eps) + 2*exp((x - 5)/eps))"
CASES = {
    "scaled, with the other sign": (
        {"equation": "3e5*eps^2*u'' - 3e5*(1 + x/5)*u = manufactured"},
        [f"sin(x) + {LAYER}"],
    ),
    "conservative": ({"equation": "-(eps^2*u')' + 2*u = manufactured"}, [f"cos(x) - {LAYER}"]),
    "variable diffusion": ({"equation": "-eps^2*x*u'' + x^2*u = manufactured"}, [f"1/x + {LAYER}"]),
    "semilinear": ({"equation": "-eps^2*u'' + u + u^3 = manufactured"}, [f"sin(x) + {LAYER}"]),
    "system": (
        {
            "unknowns": ["u", "v"],
            "equation": [
                "-eps^2*u'' + 2*u - x/4*v = manufactured",
                "-eps^2*v''/4 + u + (3 + sin(x))*v + v^3 = manufactured",
            ],
        },
        [f"sin(x) + {LAYER}", f"cos(x) - {LAYER}^2/4"],
    ),
}


def manufactured(name, eps):
    statement, exact = CASES[name]
    ends = [
        f"{unknown}({end}) = {formula.replace('exp', 'E').replace('x', end).replace('E', 'exp')}"
        for unknown, formula in zip(statement.get("unknowns", "u"), exact, strict=True)
        for end in "25"
    ]
    problem = lf.Problem(
        **statement, exact=exact, domain=(2, 5), boundary=ends, parameters={"eps": eps}
    )
    return problem, [closed_form(formula, eps=eps) for formula in exact]


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(
    st.sampled_from(THEOREMS),
    st.sampled_from([1e-1, 1e-3, 1e-5]),
    st.lists(st.integers(2, 4), min_size=24, max_size=24),
)
def test_the_theorems_hold_with_a_degree_for_each_cell(name, estimator, eps, degrees):
    problem, exact = manufactured(name, eps)
    solution = lf.solve(problem, mesh="bakhvalov", degree=degrees, estimator=estimator)
    errors, _ = true_errors(solution, exact, per_cell=5, digits=20)
    assert max(errors) <= solution.details["eta"] <= solution.error
    assert solution.dofs == len(exact) * (sum(degrees) + 1)


@pytest.mark.parametrize("name", CASES)
def test_the_estimator_is_sharp_on_a_fine_mesh(name):
    problem, _ = manufactured(name, 1e-2)
    found = lf.study(problem, mesh="bakhvalov", cells=[512, 1024], degree=2, estimator="linss")
    assert all(1 <= row["effectivity"] < 12 for row in found.rows)
    assert np.log2(found.rows[0]["eta"] / found.rows[1]["eta"]) == pytest.approx(3, abs=0.2)


def test_a_jump_takes_one_sided_limits():
    found = lf.study(
        lf.load("jump", eps=1e-2), mesh="shishkin", cells=256, degree=3, estimator="linss"
    )
    assert 1 <= found.rows[0]["effectivity"] < 4 and found.rows[0]["errors"]["max"] < 1e-4


def test_the_error_covers_a_source_between_the_samples():
    problem = lf.Problem(diffusion=1e-12, reaction=1, source="exp(-((x - 0.3)/1e-4)^2)")
    solution = lf.solve(problem, mesh="uniform", cells=8, estimator="linss")
    assert solution.details["eta"] < 1e-100 and solution.error > 0.99
    assert "between its samples" in solution.reason


def test_the_error_covers_rounding():
    problem = lf.Problem(diffusion=1, reaction=1, source="x/3", boundary=(0, "1/3"))
    for digits in None, 20:
        solution = lf.solve(problem, mesh="uniform", cells=7, estimator="linss", digits=digits)
        (error,), _ = true_errors(solution, [closed_form("x/3")], [Fraction(1, 3)])
        assert 0 < error <= solution.error < 1e-17


def test_precision_rises_until_the_estimator_is_above_rounding():
    solution = lf.solve(lf.load("linss"), cells=256, degree=5, estimator="linss", **PAPER)
    assert solution.details["eta_D"] == pytest.approx(1.104e-11, rel=1e-3, abs=0)
    assert solution.guarantee == "bound" and solution.digits


def test_the_printed_estimator_is_never_a_bound():
    solution = lf.solve(lf.load("linss"), degree=2, estimator="linss-printed", **PAPER)
    assert solution.guarantee == "estimate" and "sign slip" in solution.reason
    assert solution.details["eta_D_corrected"] == pytest.approx(4.615, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ({"convection": 1, "reaction": 1}, "convection"),
        ({}, "not positive"),
        ({"reaction": "x - 0.5"}, "not positive at x = 0"),
        ({"reaction": 1, "boundary": ["u(0) = 0", "u'(1) = 0"]}, "Dirichlet"),
        ({"reaction": 1, "diffusion": "1 + x", "conservative": True}, "constant multiple"),
        ({"reaction": [[1, 2], [2, 5]]}, "diagonally dominant"),
        ({"reaction": 1, "source": "sin(x)/x"}, "no value at the node x = 0"),
        ({"nonlinearity": "-sin(u)"}, "not positive"),
    ],
)
def test_failed_hypotheses_are_named(problem, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.solve(
            lf.Problem(**{"diffusion": 1, "source": 1} | problem), mesh="uniform", estimator="linss"
        )
