"""Which of several solutions is returned, and whether it is stable."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

PELLET = ["u'(0) = 0", "u(1) = 1"]
WEISZ_HICKS = "u'' + 2*u'/x = phi^2*u*exp(12*(1 - u)/(1 + 0.6*(1 - u)))"


@pytest.mark.parametrize(
    ("eps", "values"), [(2, {2: 0.68191908689, 5: 0.90347589286}), (1, {2: 0.40965631828})]
)
def test_forced_allen_cahn_stays_on_the_stable_branch(eps, values):
    problem = problem_from("eps*u'' + u - u^3 = sin(x)", (1, -1), (0, 10), eps=eps)
    solution = lf.solve(problem)
    assert solution.stable is True and not solution.reason
    for x, value in values.items():
        assert abs(solution(x) - value) <= solution.error + 1e-11


def test_a_saturating_rate_leaves_the_concentration_positive():
    solution = lf.solve(problem_from("u'' + 2*u'/x = 100*u^2/(1e-8 + u^2)", PELLET))
    assert solution.converged and solution.guarantee == "bound"
    assert solution(np.linspace(0, 1, 2001)).min() >= -solution.error
    # For a rate of order zero, the core's radius solves 100 (1 - 3 a^2 + 2 a^3) = 6.
    a = brentq(lambda a: 100 * (1 - 3 * a**2 + 2 * a**3) - 6, 0, 1)
    assert solution(0.95) == pytest.approx(
        100 / 6 * (0.95**2 + 2 * a**3 / 0.95 - 3 * a**2), abs=1e-3
    )


@pytest.mark.parametrize(
    ("rate", "order", "tol"), [("sqrt(u)", 0.5, 1e-8), ("max(u, 0)^0.25", 0.25, 1e-3)]
)
def test_a_dead_core(rate, order, tol):
    solution = lf.solve(problem_from(f"u'' = 100*{rate}", PELLET), tol=tol)
    exact = closed_form("max(0, 1 - 10*(1 - x)*(1 - p)/sqrt(2 + 2*p))^(2/(1 - p))", p=order)
    assert_honest(solution, exact, tol, guarantee="estimate", per_cell=3)


def test_a_root_of_a_negative_concentration_is_refused():
    with pytest.raises(lf.SolverError, match="no solution was found"):
        lf.solve(problem_from("u'' = 100*sqrt(u) + 50", PELLET), tol=1e-3)


def test_a_nonlinear_condition_is_eased():
    conditions = ["u'(0) = -2*k*u(0)^1.5 - 5*k*(1 - u(0))", "u(1) = 1/(1 + k)^2"]
    solution = lf.solve(problem_from("u'' = 6*k^2*u^2", conditions, k=1e7))
    assert solution.stable is True
    exact = closed_form("1/(1 + 1e7*x)^2")
    assert_honest(solution, exact, 1e-8, guarantee=solution.guarantee, per_cell=3)


def test_past_a_fold_the_report_says_so():
    solution = lf.solve(problem_from(WEISZ_HICKS, PELLET, phi=1))
    assert solution.stable is True and solution(0) < 1e-6
    # The homotopy weakens the term 2 u'/x too, so its fold is not that in phi.
    assert "the branch from thick layers folds" in solution.reason


def test_just_before_a_fold_there_is_nothing_to_say():
    solution = lf.solve(problem_from("u'' + 3.5138*exp(u) = 0"))
    assert solution.stable is True and "fold" not in solution.reason


def test_where_no_solution_lies_past_a_fold():
    with pytest.raises(lf.SolverError, match=r"folds at about 1\.1\d times"):
        lf.solve(problem_from("u'' + 4*exp(u) = 0"))


def test_a_guess_picks_the_unstable_branch():
    solution = lf.solve(problem_from("u'' + exp(u) = 0", guess="16*x*(1 - x)"))
    theta = brentq(lambda t: t - math.sqrt(2) * math.cosh(t / 4), 5, 20)
    assert solution.stable is False
    assert abs(solution(0.5) - 2 * math.log(math.cosh(theta / 4))) <= solution.error + 1e-11


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize(("factor", "stable"), [(0.98, True), (1.02, False), (30, False)])
def test_zero_loses_its_stability_at_the_first_eigenvalue(sign, factor, stable):
    line = problem_from(f"{sign}(u'' + a*pi^2*sin(u)) = 0", a=factor)
    assert lf.solve(line, atol=1e-9).stable is stable


@pytest.mark.parametrize("domain", [[(0, 1), (0, 1)], "disk((0, 0), 0.541276)"])
@pytest.mark.parametrize(("factor", "stable"), [(0.95, True), (1.05, False)])
def test_likewise_in_two_dimensions(domain, factor, stable):
    # The disk has the first eigenvalue of the square, 2 pi^2.
    problem = problem_from("u_xx + u_yy + 2*a*pi^2*sin(u) = 0", domain=domain, a=factor)
    assert lf.solve(problem, tol=1e-3, atol=1e-6).stable is stable


@pytest.mark.parametrize(("beta", "stable"), [(0.9, True), (1.1, False), (1e4, False)])
def test_an_end_can_be_what_is_unstable(beta, stable):
    problem = problem_from("u'' = u^3", ["u'(0) = -b*u(0)", "u(1) = 0"], b=beta)
    assert lf.solve(problem, atol=1e-9).stable is stable


@pytest.mark.parametrize(
    ("b", "d", "stable"), [(4.5, 1, True), (5.5, 1, False), (3.5, 20, False), (1.5, 20, True)]
)
def test_the_brusselator_oscillates_or_forms_a_pattern(b, d, stable):
    # With a = 2, Hopf's threshold is b = 5, and Turing's (1 + 2/sqrt(d))^2.
    problem = lf.Problem(
        equation=["0.002*u'' + 2 - (b + 1)*u + u^2*v = 0", "0.002*d*v'' + b*u - u^2*v = 0"],
        boundary=["u' = 0", "v' = 0"],
        guess=[2, "b/2"],
        parameters={"b": b, "d": d},
    )
    assert lf.solve(problem).stable is stable


def test_a_linear_problem_has_no_stability():
    assert lf.solve(problem_from("-u'' = 1")).stable is None


def shoot(centre, phi):
    """u(1) and u'(1) of the Weisz-Hicks pellet, from log u at the centre."""

    def rate(v):
        return phi**2 * math.exp(12 * (1 - math.exp(v)) / (1 + 0.6 * (1 - math.exp(v))))

    def slopes(x, y):
        return [y[1], rate(min(y[0], 0.5)) - y[1] ** 2 - 2 * y[1] / x]

    x, r = 1e-6, rate(centre)
    start = [centre + r * x**2 / 6, r * x / 3]
    v, dv = solve_ivp(slopes, (x, 1), start, method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return math.exp(v), dv * math.exp(v)


def test_the_weisz_hicks_curve_against_shooting():
    problem = lf.Problem(
        equation=WEISZ_HICKS, boundary=PELLET, parameters={"phi": 1}, outputs={"flux": "u'(1)"}
    )
    curve = lf.sweep(problem, phi="0.2..0.8", points=4)
    rows = [row for row in curve.rows if row.problem.parameter_values["phi"] == 0.4]
    assert curve.converged and [row.stable for row in rows] == [True, False, True]
    for row in rows:
        near = math.log(row(0))
        centre = brentq(lambda v: shoot(v, 0.4)[0] - 1, 1.01 * near, 0.99 * near, xtol=1e-14)
        assert abs(row(0) - math.exp(centre)) <= row.error + 1e-10
        flux = row.outputs["flux"]
        assert abs(flux.value - shoot(centre, 0.4)[1]) <= flux.error + 1e-9 * flux.value
    assert len(curve.folds) == 2
    for fold in curve.folds:
        phi, centre = fold.problem.parameter_values["phi"], math.log(fold(0))
        there, before, after = (
            brentq(
                lambda p, k=k, v=centre: shoot(v * k, p)[0] - 1, 0.9 * phi, 1.1 * phi, xtol=1e-14
            )
            for k in (1, 0.999, 1.001)
        )
        assert abs(phi - there) < 1e-9 and (before - there) * (after - there) > 0


@pytest.mark.parametrize("rate", ["where(u > 0, 50, 0)", "50*sign(u)"])
def test_a_rate_of_order_zero_has_a_dead_core(rate):
    problem = lf.Problem(equation=f"u'' = {rate}", boundary=["u'(0) = 0", "u(1) = 1"])
    solution, x = lf.solve(problem, tol=1e-6), np.linspace(0, 1, 401)
    assert solution.converged and solution.guarantee == "estimate"
    assert np.abs(solution(x) - 25 * np.maximum(x - 0.8, 0) ** 2).max() <= solution.error


def test_a_large_given_flux_is_raised_in_steps():
    """Gouy and Chapman's layer: u'(0) = -2 sinh(u(0)/2)."""
    problem = lf.Problem(
        equation="u'' = sinh(u)", boundary=["u'(0) = -1000", "u(60) = 0"], domain=(0, 60)
    )
    solution = lf.solve(problem)
    assert solution.converged and abs(solution(0) - 2 * np.arcsinh(500)) <= solution.error
