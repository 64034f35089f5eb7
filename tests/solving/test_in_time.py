"""The promise in time: true error <= reported error <= tolerance, over all of x and t."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from layerfem.adaptivity import marching
from manufactured_in_time import KINDS, assert_honest, draw

YEAR = 365 * 86400


def in_time(equation, boundary=("u = 0",), initial="0", end=1, **more):
    return lf.Problem(
        equation=equation, boundary=list(boundary), initial=initial, time=(0, end), **more
    )


def assert_values(solution, values, unknown=0):
    """Printed values of 13 digits or more, at (x, t)."""
    assert solution.converged and solution.guarantee == "bound", solution.reason
    error = list(solution.errors.values())[unknown]
    for (x, t), value in values.items():
        assert abs(np.ravel(solution(x, t))[unknown] - value) <= error + 1e-13 * abs(value)


def test_two_layers_cost_the_same_however_thin():
    work = []
    for eps in 1e-1, 1e-4, 1e-8, 1e-12:
        solution = lf.solve(lf.load("two-layers", eps=eps))
        work.append(solution.steps * solution.cells)
        if eps < 0.1:
            values = {(eps, 1): 0.4827705909376, (0.5, 0.3): -math.expm1(-0.3)}
            assert_values(
                solution, values | {(f"0.{'9' * round(-math.log10(eps))}", 1): 0.4827705909376}
            )
        assert solution.guarantee == "bound" and not solution.excluded
    assert max(work[2:]) <= 1.5 * min(work[:2])


@pytest.mark.parametrize("eps", [1e-2, 1e-5])
def test_a_shock_travels_in_few_steps(eps):
    solution = lf.solve(lf.load("travelling-shock", eps=eps), tol=1e-6)
    assert_honest(solution, "0.5 - 0.5*tanh((x - 0.5*t - 0.25)/(4*eps))", 1e-6, eps=eps)
    assert solution.steps < 25


def test_a_shock_with_a_free_outflow():
    exact = "0.5 - 0.5*tanh((x - 0.5*t - 0.25)/4e-3)"
    problem = in_time("u_t + u*u_x = 1e-3*u_xx", ["u(0) = 1", "u_x(1) = 0"], exact)
    assert_honest(lf.solve(problem, tol=1e-4), exact, 1e-4)


def test_two_shocks_merge():
    a, b, c = "exp((0.5 - x - 4.95*t)*10)", "exp((0.5 - x - 0.75*t)*50)", "exp((0.375 - x)*100)"
    exact = f"(0.1*{a} + 0.5*{b} + {c})/({a} + {b} + {c})"
    problem = in_time("u_t + (u^2/2)_x = u_xx/200", [f"u = {exact}"], exact)
    assert_honest(lf.solve(problem, tol=1e-4), exact, 1e-4)


def test_a_flux_that_is_a_quotient():
    """Buckley and Leverett's flux. An enclosure of its slope over all of [0, 1] is not finite."""
    equation = "u_t + (u^2/(u^2 + (1 - u)^2/2))_x = u_xx/100"
    problem = in_time(equation, ["u(0) = 1", "u(1) = 0"], end=0.3)
    loose, x = lf.solve(problem, tol=1e-3), np.linspace(0, 1, 201)
    other = lf.solve(problem, tol=1e-7)
    assert loose.guarantee == other.guarantee == "bound"
    assert np.abs(loose(x, 0.3) - other(x, 0.3)).max() <= loose.error + other.error


def test_a_condition_with_many_solutions_gets_no_bound():
    solution = lf.solve(in_time("u_t = u_xx", ["u_x(0) = -u(0)^(2/3)", "u(1) = 0"], "1e-9"))
    assert solution.guarantee == "estimate"


def test_a_particle_with_a_given_flux():
    boundary = ["c_r(0, t) = 0", "1e-14*c_r(8.5e-6, t) = 1.656/(1.1167*96485.33212331001)"]
    problem = in_time(
        "c_t = 1e-14/r^2*(r^2*c_r)_r", boundary, "0.4952*51410", 3600, domain=(0, 8.5e-6)
    )
    values = {(8.5e-6, 1): 25633.48366318669, (8.5e-6, 3600): 47599.43935317997}
    assert_values(lf.solve(problem), values)


def test_a_start_that_disagrees_with_its_end():
    boundary = ["u(0) = 280", "u(20) = 0"]
    problem = in_time("0.18*u_t = 1e-8*u_xx - 1e-9*u", boundary, end=20 * YEAR, domain=(0, 20))
    solution = lf.solve(problem, times=[1e-9, YEAR])
    assert_values(solution, {(0.1, 86400): 86.05959634544986, (5, 20 * YEAR): 57.24487960309666})
    assert solution.excluded.startswith("t < ") and float(solution.excluded[4:]) <= 1e-9


def test_a_reactor_with_danckwerts_conditions():
    boundary = ["u(0) = 0.0022*u_x(0) + 2", "u_x(0.1) = 0"]
    problem = in_time(
        "u_t = -0.1*u_x + 0.00022*u_xx", boundary, "0.3*exp(1 - x)", 2, domain=(0, 0.1)
    )
    values = {(0, 0.1): 1.946786507764288, (0.1, 1): 1.450419673462843}
    assert_values(lf.solve(problem, tol=1e-6), values)


def test_traps_that_do_not_diffuse():
    equations = ["c_t = 1e-9*c_xx - 1000*c + 0.1*s", "s_t = 1000*c - 0.1*s"]
    problem = in_time(equations, ["c(0) = 1", "c(1e-3) = 0"], ["0", "0"], 10, domain=(0, 1e-3))
    solution = lf.solve(problem, tol=1e-6)
    assert_values(solution, {(2e-6, 10): 0.2547749640302})
    assert_values(solution, {(2e-6, 10): 1310.602611123}, unknown=1)


def test_an_unknown_that_does_not_diffuse_may_jump():
    equations = ["u_t = u_xx", "v_t = where(x < 0.5, 1, -1)*u"]
    solution = lf.solve(in_time(equations, initial=["sin(pi*x)", "0"], end=0.2), tol=1e-6)
    rise = -math.expm1(-0.2 * math.pi**2) / math.pi**2
    assert_values(solution, {(0.5 - 1e-9, 0.2): rise, (0.5 + 1e-9, 0.2): -rise}, unknown=1)


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_manufactured_problems(seed):
    case = draw(seed + 3 * len(KINDS), 3, 5)
    guarantee = "estimate" if case.kind == "elliptic" else "bound"
    assert_honest(lf.solve(case.problem, tol=case.tol), case.exact, case.tol, guarantee)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(-30, 30))
def test_units_do_not_matter(length, duration, height):
    scales = {"L": 10.0**length, "D": 10.0**duration, "H": 10.0**height}
    boundary = ["u(0) = H", "u(L) = 0"]
    problem = in_time(
        "u_t = 1e-3*L^2/D*u_xx", boundary, end="D", domain=(0, "L"), parameters=scales
    )
    assert_honest(lf.solve(problem), "H*(1 - erf(x/L/sqrt(4e-3*t/D)))", **scales)


def test_an_outflow_layer_that_grows_from_nothing():
    boundary = ["u(0) = sin(pi*t)^2", "u(1) = 0"]
    problem = in_time("u_t + u_x = 1e-12*u_xx", boundary, "sin(pi*x)^2", 0.1)
    values = {(0.5, 0.1): math.sin(0.4 * math.pi) ** 2}
    assert_values(lf.solve(problem, tol=1e-6), values)


def test_a_value_that_is_switched_on_later():
    solution = lf.solve(in_time("u_t = 1e-4*u_xx", ["u(0) = where(t < 0.5, 0, 1)", "u(1) = 0"]))
    assert_values(solution, {(0.01, 0.75): math.erfc(1), (0.01, 0.4): 0})
    assert solution.excluded.startswith("0.5 < t < 0.5 + ")


def test_a_short_pulse_is_not_missed():
    problem = in_time("u_t = u_xx + exp(-((t - 0.613)/1e-6)^2)", ["u_x = 0"], "1e-6")
    assert_values(lf.solve(problem, tol=1e-5), {(0.5, 1): 1e-6 * (1 + math.sqrt(math.pi))})


def test_a_narrow_start_is_not_missed():
    problem = in_time("u_t = 1e-14*u_xx", initial="exp(-((x - 0.3)/1e-7)^2)")
    assert_values(lf.solve(problem, tol=1e-6), {(0.3, 1): 5**-0.5})


def test_a_peak_in_the_unknown_that_samples_miss_forbids_a_bound():
    problem = in_time("u_t = u_xx + 1 + exp(-((u - 0.4321)/1e-7)^2)", ["u_x = 0"], "0")
    solution = lf.solve(problem, tol=1e-5)
    assert solution.guarantee == "estimate" and "may peak" in solution.reason


def test_diffusion_outweighs_a_negative_reaction():
    problem = in_time("u_t = u_xx + 9*u", initial="sin(pi*x)", end=10)
    assert_honest(lf.solve(problem, tol=1e-6), "exp((9 - pi^2)*t)*sin(pi*x)", 1e-6)


def test_an_unstable_front_gets_an_estimate():
    exact = "1/(1 + exp(x - 5*t))^2"
    problem = in_time("u_t = u_xx + 6*u*(1 - u)", [f"u = {exact}"], exact, 2, domain=(-5, 15))
    assert_honest(lf.solve(problem), exact, guarantee="estimate")


def test_a_half_line_with_outputs():
    outputs = {"mass": "integral(u)", "flux": "-u_x(0)"}
    boundary = ["u(0) = 1", "u(inf) = 0"]
    problem = in_time("u_t = u_xx", boundary, end=4, domain=(0, "inf"), outputs=outputs)
    solution = lf.solve(problem, tol=1e-5, times=[1, 4])
    assert_honest(solution, "1 - erf(x/sqrt(4*t))", 1e-5, "estimate")
    assert solution(np.inf, 1) == 0
    for t, mass, flux in zip((1, 4), *solution.outputs.values(), strict=True):
        assert abs(mass.value - 2 * math.sqrt(t / math.pi)) <= mass.error <= 1e-5 * mass.value
        assert abs(flux.value - 1 / math.sqrt(t * math.pi)) <= flux.error <= 1e-5 * flux.value


def test_a_half_line_whose_data_rises_far_out():
    initial = "exp(-x^2) + tanh(x/1e5)^4"
    problem = in_time("u_t = u_xx", ["u_x(0) = 0", "u_x(inf) = 0"], initial, 0.1, domain=(0, "inf"))
    solution = lf.solve(problem, tol=1e-3)
    assert abs(solution(2e5, 0.1) - math.tanh(2) ** 4) <= solution.error <= 1e-3


def test_blow_up_leaves_the_solution_so_far():
    solution = lf.solve(in_time("u_t = u_xx + u^2", ["u_x = 0"], "1", 2), tol=1e-5)
    assert not solution.converged and "blows up near t = 1" in solution.reason
    last = solution.times[-1]
    assert 0.99 < last < 1
    assert abs(solution(0.5, last) - 1 / float(1 - last)) <= solution.error < 1
    with pytest.raises(lf.InputError, match="where the solution is known"):
        solution(0.5, 1.5)


def test_the_limit_on_steps_leaves_the_solution_so_far(monkeypatch):
    monkeypatch.setattr(marching, "MAX_STEPS", 5)
    solution = lf.solve(in_time("u_t = u_xx + cos(t)", ["u_x = 0"], end=1000))
    assert not solution.converged and "5 steps" in solution.reason
    assert abs(solution(0.5, solution.times[-1]) - math.sin(solution.times[-1])) <= solution.error


@pytest.mark.parametrize(
    ("equation", "keys", "options", "message"),
    [
        ("u_t = -u_xx", {}, {}, "backwards in time"),
        ("u_t = (u*u_x)_x", {}, {}, "diffusion of u vanishes"),
        ("u_t + u_x = 0", {"boundary": ["u(0) = 1"]}, {}, "add a small diffusion"),
        ("u_t = u_xx", {"boundary": ["u(0) = 1", "u(0.5) = 0"]}, {}, "no inner point"),
        ("u_t = u_xx", {"initial": "sqrt(x - 0.5)"}, {}, "not finite|not defined"),
        ("u_t = u_xx", {}, {"certify": True}, "for steady problems"),
        ("u_t = u_xx", {}, {"times": [2]}, "outside the time"),
        ("u_t = u_xx", {}, {"steps": 4}, "steps and stepper go together"),
        ("u_t = u_xx", {}, {"steps": 4, "stepper": "rk4"}, "no stepper 'rk4'"),
        ("u_t = u_xx", {}, {"steps": 10**6, "stepper": "euler"}, "from 1 to 20,000"),
    ],
)
def test_refusals(equation, keys, options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(in_time(equation, **keys), **options)


def test_a_fisher_front_over_forty_growth_times():
    problem = in_time(
        "u_t = u_xx + 6*u*(1 - u)",
        ["u = U"],
        "U",
        7,
        domain=(-5, 150),
        define={"U": "1/(1 + exp(x - 5*t))^2"},
    )
    solution, x = lf.solve(problem, tol=1e-5), np.linspace(-5, 150, 1000)
    assert solution.converged and solution.guarantee == "estimate"
    assert np.abs(solution(x, 7) - 1 / (1 + np.exp(x - 35)) ** 2).max() <= solution.error


def test_the_estimate_covers_what_leaks_ahead_of_a_fisher_front():
    problem = in_time(
        "u_t = u_xx + u*(1 - u)", ["u_x = 0"], "where(x < 10, 1, 0)", 24, domain=(0, 300)
    )
    solution = lf.solve(problem, tol=1e-4)
    # By the linearised equation, u < 1e-15 there.
    assert solution.converged
    assert np.abs(solution(np.linspace(90, 300, 2000), 24)).max() <= solution.error


def test_an_error_that_blows_up_is_not_called_a_blow_up():
    """u = 1 + sin(t)/2 is unstable, and whatever leaves it blows up."""
    problem = in_time(
        "u_t = u_xx + cos(t)/2 + 20*(u - U)*(1 + (u - U)^2)",
        ["u_x = 0"],
        "U",
        4,
        define={"U": "1 + sin(t)/2"},
    )
    solution = lf.solve(problem, tol=1e-4)
    assert not solution.converged and "magnifies" in solution.reason
    end = float(solution.times[-1])
    assert abs(solution(0.5, end) - 1 - math.sin(end) / 2) <= solution.error < 1e-3


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_rate_of_half_order_uses_all_up(tol):
    problem = in_time("c_t = c_xx - sqrt(c)", ["c_x = 0"], "1", 3, outputs={"left": "integral(c)"})
    solution, t = lf.solve(problem, tol=tol), np.linspace(0, 3, 601)
    assert solution.converged and solution.guarantee == "estimate"
    assert np.abs(solution(0.5, t) - np.maximum(1 - t / 2, 0) ** 2).max() <= solution.error
    assert abs(solution.outputs["left"][-1].value) <= solution.outputs["left"][-1].error


def test_a_root_that_stays_positive_keeps_its_bound():
    solution = lf.solve(in_time("c_t = c_xx - sqrt(c)", ["c_x = 0"], "1"))
    assert_values(solution, {(0.5, 1): 0.25})
