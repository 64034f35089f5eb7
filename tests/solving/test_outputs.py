"""Each output has its own error and guarantee, and meets the tolerance or says why not."""

import math

import mpmath
import pytest
from hypothesis import given, settings, strategies

import layerfem as lf
from truth import closed_form

PELLET = {"equation": "u'' + 2*u'/x = p^2*u", "boundary": ["u'(0) = 0", "u(1) = 1"]}


def assert_outputs(solution, expected, tol):
    assert solution.converged, solution.reason
    for name, (formula, guarantee) in expected.items():
        output = solution.outputs[name]
        with mpmath.workdps(80):
            true = closed_form(formula, **solution.problem.parameter_values)(0)
            assert abs(mpmath.mpf(str(output.precise)) - true) <= output.error, name
        assert output.error <= tol * abs(output.value)
        assert output.guarantee == guarantee, name


@settings(max_examples=8)
@given(strategies.integers(0, 8), strategies.sampled_from([1e-4, 1e-8, 1e-12]))
def test_an_effectiveness_factor_from_the_flux_and_from_the_integral(decades, tol):
    outputs = {"flux": "3*u'(1)/p^2", "mean": "3*integral(x^2*u)"}
    problem = lf.Problem(**PELLET, parameters={"p": 10**decades}, outputs=outputs)
    true = "3*(p/tanh(p) - 1)/p^2", "bound"
    assert_outputs(lf.solve(problem, tol=tol), dict.fromkeys(outputs, true), tol)


@pytest.mark.parametrize(
    ("output", "true", "guarantee"),
    [
        ("sqrt(u(0.5))/u'(0.25)", "1", "bound"),
        ("integral(where(x < 0.3, u, 0))", "0.036", "bound"),
        ("integral(u*exp(-((x - 0.3)/1e-6)^2))", "(0.21e-6 - 0.5e-18)*sqrt(pi)", "bound"),
        ("integral(u/x^1.5)", "4/3", "estimate"),
        ("integral(where(u > 0.16, 1, 0))", "0.6", "estimate"),
        ("integral(u'^2)", "1/3", "estimate"),
        ("u''(0.3)", "-2", "estimate"),
    ],
)
def test_outputs_of_a_parabola(output, true, guarantee):
    solution = lf.solve(lf.Problem(equation="-u'' = 2", outputs={"q": output}))
    assert_outputs(solution, {"q": (true, guarantee)}, 1e-8)


def test_a_value_far_below_the_solution_gets_its_own_digits():
    more = {"boundary": ["u'(0) = 0", "u(1) = 1"], "outputs": {"q": "u(0)", "log": "log(u(0))"}}
    solution = lf.solve(lf.Problem(equation="u'' = 2500*u", **more))
    assert_outputs(
        solution, {"q": ("1/cosh(50)", "bound"), "log": ("-log(cosh(50))", "bound")}, 1e-8
    )


def test_a_wall_flux_beside_a_pole():
    problem = lf.Problem(equation="-u'' = 1/sqrt(x)", outputs={"q": "u'(0)"})
    assert_outputs(lf.solve(problem), {"q": ("4/3", "estimate")}, 1e-8)


def test_an_output_that_is_zero_needs_an_absolute_tolerance():
    problem = lf.Problem(equation="-u'' = 2", outputs={"q": "u'(0.5)"})
    solution = lf.solve(problem)
    assert not solution.converged
    assert "give an absolute one" in solution.reason
    solution = lf.solve(problem, atol=1e-10)
    assert solution.converged
    assert abs(solution.outputs["q"].value) <= solution.outputs["q"].error <= 1e-10


@pytest.mark.parametrize("output", ["integral(1/x)", "log(-u(0.5))"])
def test_an_output_without_a_value_is_refused(output):
    with pytest.raises(lf.SolverError, match="the output q has no finite value"):
        lf.solve(lf.Problem(equation="-u'' = 2", outputs={"q": output}))


def test_on_a_given_mesh_an_output_is_that_of_the_mesh():
    problem = lf.Problem(equation="-u'' = 2", outputs={"q": "integral(u)"})
    output = lf.solve(problem, mesh="uniform", cells=4, degree=1).outputs["q"]
    trapezoids = 1 / 6 - 1 / 96
    assert output.value == pytest.approx(trapezoids, abs=1e-15)
    assert 1 / 96 <= output.error <= 1.001 / 96


def test_outputs_on_a_rectangle():
    outputs = {"mean": "integral(u)", "centre": "u(0.5, 0.5)", "slope": "u_x(0, 0.5)"}
    equation = "-u_xx - u_yy = 2*pi^2*sin(pi*x)*sin(pi*y)"
    problem = lf.Problem(equation=equation, domain=((0, 1), (0, 1)), outputs=outputs)
    expected = {"mean": ("4/pi^2", "bound"), "centre": ("1", "bound"), "slope": ("pi", "estimate")}
    assert_outputs(lf.solve(problem, tol=1e-6), expected, 1e-6)


def test_outputs_and_constants_are_saved(tmp_path):
    text = """
    equation = "-u'' = k^2*u"
    domain = [0, 1]
    boundary = ["u(0) = u(1) = 0", "u'(0) = k"]
    unknown_parameters = {k = 3}
    outputs = {q = "integral(k*u)"}
    """
    lf.save(lf.solve(lf.loads(text)), tmp_path / "u.npz")
    saved = lf.load_solution(tmp_path / "u.npz")
    assert_outputs(saved, {"q": ("2", "estimate")}, 1e-8)
    assert abs(saved.unknown_parameters["k"] - math.pi) <= saved.errors["k"]


@pytest.mark.parametrize(
    ("integrand", "value"),
    [
        ("1 + 1e6*exp(-((u - 0.3)/1e-6)^2)", 1 + math.sqrt(math.pi)),
        ("1 - exp(-((u - 0.3)/1e-5)^2)", 1 - 1e-5 * math.sqrt(math.pi)),
        ("1 + where(abs(u - 0.3) < 1e-6, 1, 0)", 1 + 2e-6),
    ],
)
def test_an_integral_sees_a_narrow_peak_in_the_unknown(integrand, value):
    boundary, outputs = ["u(0) = 0", "u(1) = 1"], {"total": f"integral({integrand})"}
    total = lf.solve(lf.Problem(equation="u'' = 0", boundary=boundary, outputs=outputs)).outputs
    assert abs(total["total"].value - value) <= total["total"].error + 1e-15 <= 1e-8 * value
