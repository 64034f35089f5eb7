"""Collocation: any order, any conditions, unknown constants, singular ends."""

import math
import tomllib

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies

import layerfem as lf
from any_order import KINDS, draw_case
from truth import assert_honest, closed_form

BEAM = tomllib.loads(lf.load("clamped-beam").text)["exact"]


def solved(equation, boundary, domain=(0, 1), tol=1e-8, **more):
    problem = lf.Problem(equation=equation, boundary=boundary, domain=domain, **more)
    return lf.solve(problem, tol=tol)


def assert_found(solution, name, value, known_to=0.0):
    assert solution.converged, solution.reason
    error = solution.errors[name]
    assert abs(solution.unknown_parameters[name] - value) <= error + known_to
    assert error <= 1e-8 * max(abs(value), 1)


@pytest.mark.parametrize(("eps", "tol"), [(0.1, 1e-8), (1e-7, 1e-12), (1e-16, 1e-8), (1e-2, 1e-25)])
def test_the_clamped_beam(eps, tol):
    solution = lf.solve(lf.load("clamped-beam", eps=eps), tol=tol)
    assert_honest(solution, closed_form(BEAM, eps=eps), tol, guarantee="estimate")
    moment = solution.outputs["moment"]
    with mpmath.workdps(50):
        e = mpmath.mpf(str(eps))
        true = e / 2 / mpmath.tanh(1 / (2 * e)) - e**2
        assert abs(mpmath.mpf(str(moment.precise)) - true) <= moment.error <= tol * true * 1.01


@pytest.mark.parametrize(
    ("equation", "boundary", "exact"),
    [
        ("1e-9*u' + u = 1", ["u(0) = 0"], "1 - exp(-1e9*x)"),
        ("1e-9*u' - u = 1", ["u(1) = 0"], "exp(1e9*(x - 1)) - 1"),
        ("u' = 20*u*(1 - u)", ["u(0) = 0.001"], "1/(1 + 999*exp(-20*x))"),
        ("u'' + 900*u = 0", ["u(0) = 1", "u'(0) = 0"], "cos(30*x)"),
        ("u''' = 6", ["u(0) = u(0.5) = u(1) = 0"], "x*(x - 0.5)*(x - 1)"),
        ("u'' = 2", ["u(0) = 0", "integral(u) = 1/3"], "x^2"),
        ("-u'' + u = cos(2*pi*x)", ["u(0) = u(1)", "u'(0) = u'(1)"], "cos(2*pi*x)/(1 + 4*pi^2)"),
        (
            "(where(x < 0.5, 1, 4)*u')' = 0",
            ["u(0) = 0", "u'(0) = 1"],
            "where(x < 0.5, x, 3/8 + x/4)",
        ),
        ("u' = where(x < 0.3, 1, -1)", ["u(0) = 0"], "where(x < 0.3, x, 0.6 - x)"),
        (
            "u' = exp(-((x - 0.3)/1e-7)^2)",
            ["u(0) = 0"],
            "1e-7*sqrt(pi)/2*(1 + erf((x - 0.3)/1e-7))",
        ),
        ("u'' + 2*u'/x + 3*u^5 = 0", ["u(0) = 1", "u'(0) = 0"], "1/sqrt(1 + x^2)"),
        ("(sqrt(x)*u')' = 0", ["u(0) = 0", "u(1) = 1"], "sqrt(x)"),
    ],
)
def test_kinds_of_equations_and_conditions(equation, boundary, exact):
    assert_honest(solved(equation, boundary), closed_form(exact), 1e-8, guarantee="estimate")


@settings(max_examples=5)
@given(strategies.integers(0, 10**6), strategies.sampled_from(KINDS[:4]))
def test_renaming_and_reduction_to_first_order_keep_the_promise(number, kind):
    case = draw_case(len(KINDS) * number + KINDS.index(kind))
    for form in "renamed", "reduced":
        solution = lf.solve(case.problem(form), tol=1e-6)
        assert_honest(solution, case.exact(form), 1e-6, guarantee="estimate", digits=30)


@pytest.mark.parametrize(("start", "mode"), [(5, 1), (45, 2), (1000, 10)])
@pytest.mark.parametrize("scaling", ["u'(0) = 1", "integral(u^2) = 1"])
def test_the_eigenvalue_is_the_one_nearest_to_its_start(start, mode, scaling):
    solution = solved("-u'' = m*u", ["u(0) = u(1) = 0", scaling], unknown_parameters={"m": start})
    assert_found(solution, "m", (mode * math.pi) ** 2)


def test_mathieu_s_equation_from_a_guess():
    boundary, more = ["y'(0) = y'(pi) = 0", "y(0) = 1"], {"unknown_parameters": {"a": 15}}
    solution = solved(
        "y'' + (a - 10*cos(2*x))*y = 0", boundary, (0, "pi"), guess="cos(4*x)", **more
    )
    assert_found(solution, "a", 17.09658168437, 1e-11)
    assert solution(1) == pytest.approx(-0.70368975496, abs=1e-10)


def test_constants_that_are_zero_or_that_newton_s_method_must_approach():
    boundary = ["u'(0) = u'(1) = 0", "integral(u) = 1"]
    assert_found(solved("-u'' = cos(pi*x) + c", boundary, unknown_parameters={"c": 1}), "c", 0)
    boundary = ["y(-1) = y(1) = 0", "integral(sqrt(1 + y'^2)) = 2*sinh(1)"]
    chain = solved("a*y'' = sqrt(1 + y'^2)", boundary, (-1, 1), unknown_parameters={"a": 2})
    assert_found(chain, "a", 1)
    again = lf.solve(chain.problem, start=chain)
    assert_found(again, "a", 1)


@pytest.mark.parametrize("length", [100, 1e5])
def test_ions_between_blocking_walls(length):
    equations = ["(p' + p*v')' = 0", "(n' - n*v')' = 0", "v'' = n - p"]
    boundary = ["v(0) = -1", "v(L) = 1", "integral(p) = L", "integral(n) = L"]
    boundary += ["p'(0) + p(0)*v'(0) = 0", "n'(0) - n(0)*v'(0) = 0"]
    more = {"parameters": {"L": length}, "unknowns": ["p", "n", "v"]}
    solution = solved(equations, boundary, (0, "L"), **more)
    p, n, v = solution([0, 1, 3, length / 2])
    assert solution.converged
    assert p * np.exp(v) == pytest.approx(n * np.exp(-v), rel=1e-8)
    if length == 100:
        assert p * np.exp(v) == pytest.approx(0.99639670205, abs=1e-10)
        assert v[1] == pytest.approx(-0.239067726, abs=1e-9)


def test_a_reactor_with_its_coolant_in_counterflow():
    rate = "exp(-19846/T)*(1 - X)"
    equations = [f"X' = 3.769911184e12*{rate}", "Tc' = 1.696460033*(Tc - T)"]
    equations.append(f"T' = 0.2056315191*(Tc - T) + 6.511664773e14*{rate}")
    solution = solved(equations, ["X(0) = 0", "T(0) = 673", "Tc(1) = 200"])
    _, coolant, temperature = solution([0, 0.5, 1])
    expected = [660.164914, 832.707824, 789.949707]
    assert [coolant[0], *temperature[1:]] == pytest.approx(expected, abs=1e-6)
    assert np.isnan(solution.flux(0.5)).all()


def test_a_shock_in_a_system_that_was_reduced_by_hand():
    solution = solved(["u' = v", "1e-4*v' = u - u*v"], ["u(0) = -1", "u(1) = 1.5"])
    assert solution([0.1, 0.24, 0.26])[0] == pytest.approx([-0.9, -0.76, 0.76], abs=1e-7)


def test_a_conductivity_from_a_table():
    rows = [(k / 20, 1 + (k / 20) ** 2) for k in range(21)]
    solution = solved("(k(u)*u')' = 0", ["u(0) = 0.1", "u(1) = 0.9"], tables={"k": rows})
    x = np.linspace(0, 1, 101)
    u, (at, k) = solution(x), np.transpose(rows)
    # Kirchhoff's transform is linear in x, and the trapezoidal rule is exact for it.
    ends = [np.append(at[at < each], each) for each in u]
    transform = np.array([np.trapezoid(np.interp(e, at, k), e) for e in ends])
    line = transform[0] + x * (transform[-1] - transform[0])
    assert np.abs(transform - line).max() <= 2 * solution.error <= 2e-8
    assert solution.stable


def test_smooth_data_in_many_digits():
    solution = solved("u' = 5*cos(5*x)", ["u(0) = 0"], tol=1e-30)
    assert_honest(solution, closed_form("sin(5*x)"), 1e-30, guarantee="estimate")


def test_an_output_that_is_infinite_is_not_reached():
    solution = solved("-u'' = 1/x", ["u(0) = u(1) = 0"], tol=1e-4, outputs={"slope": "u'(0)"})
    assert not solution.converged and "the output slope" in solution.reason


def test_unknowns_that_are_taken_for_data_are_explained():
    with pytest.raises(lf.InputError, match=r'add unknowns = \["u", "v"\]'):
        solved(["u' = -v", "v = u^2"], ["u(0) = 1"])
    boundary = ["u(0) = 1", "u(L) = u'(L) = 0"]
    with pytest.raises(lf.InputError, match="in the coordinate x/L"):
        solved("u'' = 1", boundary, (0, "L"), unknown_parameters={"L": 1})
    with pytest.raises(lf.InputError, match="E is an unknown parameter"):
        lf.load("oscillator", E=3)


def test_an_algebraic_equation():
    solution = solved(["u' = v", "v = cos(x)*u"], ["u(0) = 1"], unknowns=["u", "v"])
    exact = [closed_form("exp(sin(x))"), closed_form("cos(x)*exp(sin(x))")]
    assert_honest(solution, exact, 1e-8, guarantee="estimate")


def test_diffusion_that_vanishes_at_an_end():
    equation = "0.02*K^2*F''(K) - 3.45*F'(K) - 3.45 = 0.08*F(K)"
    solution = solved(equation, ["F(0) = 63.09", "F(700) = 0"], (0, 700))
    errors = np.abs(solution([10, 100]) - [41.20211942006823, -24.06120939576862])
    assert errors.max() <= solution.error <= 1e-8 * 63.09
    assert solution.flux(10) == pytest.approx(-2 * solution.derivative(10))


@pytest.mark.parametrize(
    ("equation", "boundary"),
    [
        ("u'''' = pi^4*u", ["u(0) = u(1) = 0", "u''(0) = u''(1) = 0"]),
        ("u'' = cos(2*pi*x)", ["u(0) = u(1)", "u'(0) = u'(1)"]),
        ("u'' + 4*pi^2*u = 1", ["u(0) = u(1)", "u'(0) = u'(1)"]),
        # The true solution is of size exp(1e12); both meshes give sin(x), to 1e-12.
        ("1e-12*u' = u - sin(x)", ["u(0) = 0"]),
    ],
)
def test_singular_problems_are_refused(equation, boundary):
    with pytest.raises(lf.SolverError, match="singular"):
        solved(equation, boundary)


def test_bad_data_is_named():
    with pytest.raises(lf.InputError, match="highest derivative of u has the factor zero"):
        lf.solve(lf.load("clamped-beam", eps=0))
    with pytest.raises(lf.InputError, match="not a real number near"):
        solved("u' = sqrt(x - 0.5)", ["u(0) = 0"])


def test_derivatives_of_any_order():
    solution = solved("u'''' = 16*u", [f"u{k * chr(39)}(0) = {2**k}" for k in range(4)])
    for order in 3, 4:
        assert solution.derivative(0.4, order=order) == pytest.approx(2**order * math.exp(0.8))


def test_a_faint_pole_is_refused():
    with pytest.raises(lf.SolverError, match="unbounded near x = 0"):
        solved("u' = 1 + 1e-12/x", ["u(0) = 0"])


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("start", [35, 40, 50])
def test_a_double_eigenvalue_is_refused(start, tol):
    boundary = ["u(0) = u(1) = 1", "u'(0) = u'(1)"]
    with pytest.raises(lf.SolverError, match="double"):
        solved("-u'' = m*u", boundary, unknown_parameters={"m": start}, tol=tol)


def test_a_solution_that_grows_by_many_orders():
    exact = closed_form("exp(50*x) + (sin(x) + 0.02*(cos(x) - exp(50*x)))/1.0004")
    assert_honest(solved("0.02*u' = u - sin(x)", ["u(0) = 1"]), exact, 1e-8, guarantee="estimate")


def test_the_error_covers_rounded_data_near_a_resonance():
    solution = solved(
        "u'' + 39.4784176*u = cos(2*pi*x)", ["u(0) = u(1)", "u'(0) = u'(1)"], tol=1e-4
    )
    exact = closed_form("cos(2*pi*x)/(39.4784176 - 4*pi^2)")
    assert_honest(solution, exact, 1e-4, guarantee="estimate")


def test_a_condition_that_no_solution_meets_on_an_axis_is_not_passed():
    boundary = ["u'(0) = 0.001", "u(0.5) = 1", "u(1) = 0"]
    solution = solved("u'' + u'/x = c", boundary, unknown_parameters={"c": 1})
    assert not solution.converged
    assert "near x = 0" in solution.reason


def test_what_only_second_order_problems_have_is_refused():
    for options, message in ({"mesh": "uniform"}, "a mesh"), ({"certify": True}, "certif"):
        for name in "clamped-beam", "blasius":
            with pytest.raises(lf.InputError, match=message):
                lf.solve(lf.load(name), **options)


def test_a_narrow_dip_in_a_rate_is_within_the_error():
    # The solution waits at 0.3 for sqrt(pi)/10.
    solution = solved("u' = 1/(1 + 1e6*exp(-((u - 0.3)/1e-7)^2))", ["u(0) = 0"], tol=1e-4)
    assert abs(solution(1) - (1 - math.sqrt(math.pi) / 10)) <= solution.error
