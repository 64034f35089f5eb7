"""Equal steps: the methods are the classical ones, with their orders and Linß's estimator."""

import pytest

import layerfem as lf

LAYER = lf.Problem(
    equation="u_t - eps^2*u_xx + (1 + x)*u = manufactured",
    exact="sin(2*t)*(1 - exp(-x/eps))*(1 - x)",
    initial="0",
    time=(0, 1),
    parameters={"eps": 1e-3},
)


@pytest.mark.parametrize(
    ("stepper", "factor"),
    [
        ("euler", lambda z: 1 / (1 + z)),
        ("crank-nicolson", lambda z: (2 - z) / (2 + z)),
        ("dg1", lambda z: (6 - 2 * z) / (6 + 4 * z + z * z)),
    ],
)
def test_a_step_multiplies_by_the_pade_approximant(stepper, factor):
    problem = lf.Problem(
        equation="u_t = u_xx - 3*u", boundary=["u_x = 0"], initial="1", time=(0, 1)
    )
    solution = lf.solve(problem, steps=4, stepper=stepper)
    assert solution(0.3, 1) == pytest.approx(factor(3 / 4) ** 4, rel=1e-12)
    assert abs(solution(0.3, 0.6) - 0.16529888822158656) <= solution.error < 0.3


@pytest.mark.parametrize(
    ("stepper", "order"), [("dg0", 1), ("crank-nicolson", 2), ("dg1", 3), ("dg2", 5)]
)
def test_orders_are_uniform_and_the_estimator_is_above_the_error(stepper, order):
    found = lf.study(
        LAYER,
        mesh="bakhvalov:gamma=1",
        cells=48,
        degree=8,
        steps=[4, 8],
        stepper=stepper,
        estimator="linss",
        parameters={"eps": [1e-3, 1e-7]},
    )
    assert [row["steps"] for row in found.rows] == [4, 8, 4, 8]
    assert [row["rates"]["max"] for row in found.rows[::2]] == pytest.approx([order] * 2, abs=0.25)
    for row in found.rows:
        assert row["errors"]["max"] <= row["eta"] == row["eta_space"] + row["eta_time"]
        assert row["effectivity"] < (200 if order < 5 else 1000)


def test_the_estimator_sees_the_error_in_space():
    options = {"steps": 8, "stepper": "dg2", "estimator": "linss"}
    rows = lf.study(LAYER, mesh="bakhvalov:gamma=1", cells=[16, 32], degree=1, **options).rows
    assert rows[0]["rates"]["max"] == pytest.approx(2, abs=0.3)
    assert all(row["eta_time"] < row["errors"]["max"] <= row["eta_space"] for row in rows)


def test_the_estimator_refuses_other_equations():
    with pytest.raises(lf.InputError, match="Linß's estimator is for"):
        lf.study(
            lf.load("travelling-shock"),
            mesh="uniform",
            cells=8,
            steps=4,
            stepper="euler",
            estimator="linss",
        )
