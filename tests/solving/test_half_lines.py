"""Half-lines and the whole line: the error covers all of them, or `excluded` says what not."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies

import layerfem as lf
from any_order import KINDS, draw_case
from truth import assert_honest, closed_form

HALF, WHOLE = (0, math.inf), (-math.inf, math.inf)


def solved(equation, boundary, domain=HALF, tol=1e-8, **more):
    problem = lf.Problem(equation=equation, boundary=boundary, domain=domain, **more)
    return lf.solve(problem, tol=tol)


def far_points(solution):
    cuts = zip(
        (solution.grid.anchors[0], solution.grid.anchors[-1]), solution.problem.domain, strict=True
    )
    return [
        cut * Fraction(3, 2) ** k for cut, end in cuts if math.isinf(end) for k in range(1, 60, 4)
    ]


def assert_output(solution, name, value, known_to):
    output = solution.outputs[name]
    assert solution.converged, solution.reason
    assert abs(output.value - value) <= output.error + known_to
    assert output.error <= 1e-8 * abs(value)


@pytest.mark.parametrize(
    ("equation", "boundary", "domain", "exact", "guarantee"),
    [
        ("1e-16*u'' = u", ["u(0) = 1", "u(inf) = 0"], HALF, "exp(-1e8*x)", "bound"),
        ("1e8*u'' = u - 1", ["u(0) = 0", "u'(inf) = 0"], HALF, "1 - exp(-x/1e4)", "bound"),
        ("u'' + 2*x*u' = 0", ["u(0) = 1", "u(inf) = 0"], HALF, "1 - erf(x)", "bound"),
        ("u'' = u'", ["u(0) = 1", "u(-inf) = 0"], (-math.inf, 0), "exp(x)", "bound"),
        ("u'' + 2*u'/x = 0", ["u(1) = 1", "u(inf) = 0"], (1, math.inf), "1/x", "bound"),
        (
            "u'' = u - exp(-abs(x))",
            ["u(-inf) = u(inf) = 0"],
            WHOLE,
            "(1 + abs(x))*exp(-abs(x))/2",
            "bound",
        ),
        ("u' = -u^2", ["u(0) = 1"], HALF, "1/(1 + x)", "estimate"),
        ("1e4*u' = 1 - u", ["u(0) = 0"], HALF, "1 - exp(-x/1e4)", "estimate"),
        (
            "u'''' + 4*u = 0",
            ["u(0) = 1", "u''(0) = 0", "u(inf) = u'(inf) = 0"],
            HALF,
            "exp(-x)*cos(x)",
            "estimate",
        ),
        # The first cuts see nothing of these sources.
        (
            "u' = exp(-(x - 1000)^2)",
            ["u(0) = 1"],
            HALF,
            "1 + sqrt(pi)*(1 + erf(x - 1000))/2",
            "estimate",
        ),
        (
            "u' = x^3*exp(-(x/1e6)^4)/1e24",
            ["u(0) = 1"],
            HALF,
            "1.25 - exp(-(x/1e6)^4)/4",
            "estimate",
        ),
    ],
)
def test_the_error_covers_the_whole_domain(equation, boundary, domain, exact, guarantee):
    solution = solved(equation, boundary, domain)
    far = far_points(solution)
    assert_honest(
        solution, closed_form(exact), 1e-8, guarantee=guarantee, extra_points=far, digits=30
    )
    assert not solution.excluded


@pytest.mark.parametrize(
    ("equation", "boundary", "index", "x", "value"),
    [
        # A decay chain, a fast equilibrium with a leak, and a long screening length.
        (["u' = -u", "v' = u - 5e-18*v"], ["u(0) = 1", "v(0) = 0"], 1, 2e17, math.exp(-1)),
        (
            ["u' = v - 2*u", "v' = 2*u - v - 3e-12*v"],
            ["u(0) = 3", "v(0) = 0"],
            0,
            5e11,
            math.exp(-1),
        ),
        (
            ["u'' = u", "v'' = 1e-24*v - u"],
            ["u(0) = 1", "u(-inf) = 0", "v(0) = 0", "v'(-inf) = 0"],
            1,
            -1e12,
            math.exp(-1),
        ),
        # A conserved sum and a tail like a power are no slow change.
        (["u' = v - 2*u", "v' = 2*u - v"], ["u(0) = 1", "v(0) = 0"], 0, 1e30, 1 / 3),
        (["u' = v", "v' = -3*v/(1 + x)"], ["u(0) = 0", "v(0) = 2"], 0, 1e30, 1),
    ],
)
def test_a_slow_change_beside_a_fast_one_is_followed(equation, boundary, index, x, value):
    solution = solved(equation, boundary, HALF if x > 0 else (-math.inf, 0))
    assert solution.converged
    assert abs(solution(x)[index] - value) <= solution.error + 2e-12


def test_a_rest_at_an_unstable_state_is_not_taken_for_the_limit():
    # The solution falls to exp(-5000), and comes back to 1 at x = 20,000.
    with pytest.raises(lf.SolverError, match="does not settle"):
        solved("u' = (x/1e4 - 1)*u*(1 - u)", ["u(0) = 0.5"])


def test_an_integral_that_diverges_has_no_finite_error():
    outputs = {"mass": "integral(u)", "energy": "integral(u^2)"}
    solution = solved("u' = -u^2", ["u(0) = 1"], tol=1e-4, outputs=outputs)
    assert not solution.converged and "mass grows with the interval" in solution.reason
    assert solution.outputs["mass"].error == math.inf
    assert abs(solution.outputs["energy"].value - 1) <= solution.outputs["energy"].error < 1e-4


@pytest.mark.parametrize(
    ("equation", "boundary", "integrand", "value"),
    [
        ("u' = -u", ["u(0) = 1"], "u + exp(-(x - 1e4)^2)", 1 + math.sqrt(math.pi)),
        ("u'' = u - 1e-14*exp(-x/1e14)", ["u(0) = 1", "u(inf) = 0"], "u", 2),
        # The rounding of the limit is no tail.
        ("u'' + 2*x*u' = 0", ["u(0) = 1.3", "u(inf) = 0.3"], "u - 0.3", math.pi**-0.5),
    ],
)
def test_an_integral_counts_what_lies_far_out(equation, boundary, integrand, value):
    solution = solved(equation, boundary, outputs={"total": f"integral({integrand})"})
    assert_output(solution, "total", value, 1e-15)


def test_a_faint_slope_at_infinity_is_growth():
    assert solved("u'' = exp(-x)", ["u(0) = 1", "u'(inf) = 1e-12"]).excluded


def test_many_digits():
    solution = solved("u'' = u", ["u(0) = 1", "u(inf) = 0"], tol=1e-22)
    assert_honest(solution, closed_form("exp(-x)"), 1e-22, extra_points=far_points(solution))


@settings(max_examples=3)
@given(strategies.integers(0, 10**6), strategies.sampled_from(KINDS[4:7]))
def test_a_half_line_and_its_map_onto_an_interval_agree(number, kind):
    case = draw_case(len(KINDS) * number + KINDS.index(kind))
    plain, mapped = (lf.solve(case.problem(form), tol=1e-5) for form in ("plain", "mapped"))
    assert_honest(plain, case.exact("plain"), 1e-5, extra_points=case.beyond(plain), digits=30)
    s = np.append(np.geomspace(1e-10, 0.5, 40), 1 - np.geomspace(1e-10, 0.5, 40))
    assert np.abs(plain(s / (1 - s)) - mapped(s)).max() <= plain.error + mapped.error


def test_blasius():
    solution = lf.solve(lf.load("blasius"))
    assert_output(solution, "shear", 0.33205733621519630, 1e-16)
    assert_output(solution, "displacement", 1.7207876575205, 1e-13)
    assert solution.excluded == "eta > 32"
    assert abs(solution(30) - (30 - 1.7207876575205)) <= solution.error + 1e-13


def test_thomas_fermi():
    assert_output(lf.solve(lf.load("thomas-fermi")), "slope", -1.588071022611375, 1e-15)


@pytest.mark.parametrize("eps", [1, 1e-4])
def test_the_oscillator(eps):
    solution = lf.solve(lf.load("oscillator", eps=eps))
    assert abs(solution.unknown_parameters["E"] - 5 * eps) <= solution.errors["E"] <= 5e-8 * eps
    x = np.linspace(-8, 8, 81)
    true = (1 - 2 * x**2) * np.exp(-(x**2) / 2)
    assert np.abs(solution(x * eps**0.5) - true).max() <= solution.error <= 2e-8


@pytest.mark.parametrize(("beta", "shear"), [(1, 1.2325876568), (-0.18, 0.1286362206)])
@pytest.mark.parametrize("viscosity", [1, 1e-10])
def test_falkner_skan_flow_is_the_attached_one(beta, shear, viscosity):
    equation = f"{viscosity}*f''' + f*f'' + ({beta})*(1 - f'^2) = 0"
    outputs = {"shear": f"sqrt({viscosity})*f''(0)"}
    solution = solved(equation, ["f(0) = f'(0) = 0", "f'(inf) = 1"], outputs=outputs)
    assert_output(solution, "shear", shear, 1e-7)


def test_crowded_ions_keep_their_bound():
    equation, boundary = (
        "psi'' = sinh(psi)/(1 + 0.02*sinh(psi/2)^2)",
        ["psi(0) = 11.87", "psi(inf) = 0"],
    )
    solution = solved(equation, boundary, outputs={"slope": "psi'(0)"})
    first_integral = -math.sqrt(200 * math.log(1 + 0.02 * math.sinh(11.87 / 2) ** 2))
    assert_output(solution, "slope", first_integral, 1e-13)
    assert solution.guarantee == solution.outputs["slope"].guarantee == "bound"
    assert abs(solution(1) - 1.874547049671178) <= solution.error


def test_the_speed_of_a_front():
    boundary = ["u(-inf) = 1", "u(inf) = 0", "u(0) = 0.5"]
    equation = "u'' + c*u' + u*(1 - u)*(u - 0.3) = 0"
    solution = solved(equation, boundary, WHOLE, unknown_parameters={"c": 0})
    assert abs(solution.unknown_parameters["c"] - 0.4 / math.sqrt(2)) <= solution.errors["c"] < 3e-9


@pytest.mark.parametrize(
    ("equation", "boundary"),
    [
        ("u'' = u", ["u(0) = 0", "u(inf) = 1"]),
        ("u'' = u", ["u(0) = 1", "u'(inf) = 1"]),
        ("u'' = 0", ["u(0) = 1", "u(inf) = 0"]),
        ("u'' + u = 0", ["u(0) = 1", "u(inf) = 0"]),
    ],
)
def test_a_condition_at_infinity_that_cannot_be_met_is_refused(equation, boundary):
    with pytest.raises(lf.SolverError, match="does not settle"):
        solved(equation, boundary)


def test_exponential_growth_is_refused():
    with pytest.raises(lf.SolverError, match="grows faster"):
        solved("u' = u", ["u(0) = 1"])


def test_points_files_and_starts_are_in_the_users_coordinate(tmp_path):
    text = 'equation = "u\'\' = u/a^2"\ndomain = [2, inf]\nboundary = ["u(2) = 1", "u(inf) = 0"]'
    solution = lf.solve(lf.loads(text + "\n[parameters]\na = 1"))
    for name in "u.npz", "u.csv", "u.vtu":
        lf.save(solution, tmp_path / name)
    saved, points = lf.load_solution(tmp_path / "u.npz"), [2, 3, 1e9, math.inf]
    assert saved(points) == pytest.approx([1, math.exp(-1), 0, 0], abs=1e-8)
    assert saved.flux(3) == pytest.approx(math.exp(-1), abs=1e-6)
    assert float(saved.precise("3")) == pytest.approx(math.exp(-1), abs=1e-8)
    x, u, _ = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).T
    assert u == pytest.approx(np.exp(2 - x), abs=1e-8)
    wider = lf.solve(solution.problem.with_parameters(a=5), start=saved)
    assert wider(7) == pytest.approx(math.exp(-1), abs=1e-8)
    with pytest.raises(lf.InputError, match=r"outside the domain \[2, inf\]"):
        solution(1)


def test_what_is_excluded_never_holds_a_point_that_was_asked_for():
    solution = lf.solve(lf.load("blasius"), at=[(500,)])
    assert float(solution.excluded.removeprefix("eta > ")) >= 500
    assert abs(solution(500) - (500 - 1.7207876575205)) <= solution.error + 1e-12
