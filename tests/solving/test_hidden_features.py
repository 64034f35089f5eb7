"""Data that samples could pass over, and data that is not finite."""

import math

import mpmath
import pytest

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

INSULATED = ["u'(0) = 0", "u(1) = 0"]


def green(place):
    """u(1/2) for -u'' = a unit point source, with zero ends."""
    return min(place, 1 - place) / 2


ROOT_PI = math.sqrt(math.pi)
SOURCES = {
    "1e4*10^(-((sin(x) - 0.3)/1e-4)^2)": ROOT_PI
    / math.sqrt(math.log(10) * 0.91)
    * green(math.asin(0.3)),
    "1e6*2^(-((x^2 - 0.5)/1e-6)^2)": ROOT_PI / math.sqrt(2 * math.log(2)) * green(0.5**0.5),
    "exp(700 + x)*exp(-750 - x)": math.exp(-50) / 8,
    "1e300*exp(-750)": 10 ** (300 - 750 / math.log(10)) / 8,
    "where(exp(-1000*x) > exp(-900), 0, 1)": 0.1 * green(0.95),
}


@pytest.mark.parametrize("source", SOURCES)
def test_source_is_found(source):
    solution = lf.solve(problem_from(f"-u'' = {source}"), tol=1e-6)
    assert solution(0.5) == pytest.approx(SOURCES[source], rel=1e-5, abs=0)


def assert_value(solution, place, expected, guarantee="bound"):
    """`expected` is right to twelve digits."""
    assert solution.converged and solution.guarantee == guarantee, solution.reason
    assert abs(solution(place) - expected) <= solution.error + 1e-12 * abs(expected)


def test_a_jump_narrower_than_doubles():
    problem = problem_from("-u'' = where((x - 0.3141593)^2 < 1e-34, 1e17, 0)")
    assert_value(lf.solve(problem, tol=1e-5), 0.5, 2 * green(0.3141593))


def test_a_peak_narrower_than_doubles_is_refused_with_the_remedy():
    with pytest.raises(lf.InputError, match=r"near x = 0\.707107.* x minus that place"):
        lf.solve(problem_from("-u'' = 1e17*exp(-((x^2 - 0.5)/1e-17)^2)"), tol=1e-5)


@pytest.mark.parametrize(("place", "mirrored"), [(1e-7, False), (1e-7, True), (1e-20, False)])
def test_a_source_beside_a_singularity(place, mirrored):
    x, ends = ("(1 - x)", ["u(0) = 0", "u'(1) = 0"]) if mirrored else ("x", INSULATED)
    solution = lf.solve(problem_from(f"-u'' = 1 + exp(-log({x}/{place})^2)/{x}", ends))
    assert_value(solution, int(mirrored), 0.5 + ROOT_PI * (1 - place * math.exp(0.25)))


def test_a_source_beside_a_singularity_without_a_maximum_principle():
    problem = problem_from("u' = 1 + exp(-log(x/1e-12)^2)/x", ["u(0) = 0"])
    assert_value(lf.solve(problem), 1, 1 + ROOT_PI, "estimate")


@pytest.mark.parametrize(("power", "depth"), [(8, 11), (2, 30), (3, 19)])
def test_a_source_made_of_nested_powers(power, depth):
    source = "(" * depth + "1 - (x - 0.3137)^2" + f")^{power}" * depth
    solution = lf.solve(problem_from(f"-u'' = 1 + 1e5*{source}", INSULATED))
    n = power**depth
    weight = 1e5 * ROOT_PI / math.sqrt(n + 0.75)  # The beta function B(1/2, n + 1).
    assert_value(solution, 0, 0.5 + weight * (1 - 0.3137))


def test_a_faint_source_where_the_diffusion_is_fainter():
    # The first source, 1e20 times as large, moves u by 1/8 at most.
    peak = "1e-15*exp(-((sin(x) - sin(0.75))/1e-5)^2)*cos(x)"
    equation = f"-(where(x < 0.5, 1, 1e-20)*u')' = where(x < 0.5, 1, {peak})"
    solution = lf.solve(problem_from(equation), tol=1e-6)
    assert solution.converged and solution.guarantee == "bound"
    assert solution(0.75) == pytest.approx(ROOT_PI / 8 + 1 / 16, rel=1e-4)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("-u'' = 1 + 1e-30/(1 - sin(3*x))", r"unbounded .* x = 0\.523599"),
        ("-u'' + u^3 = 1 + 1e-30/(1 - sin(3*x))", r"unbounded .* x = 0\.523599"),
        ("-u'' = 1/x", "x = 0: .* pole of an order above"),
        ("-u'' = 1/(x - 0.3)", "x = 0.3: .* pole of an order above"),
        ("-u'' = 1 + 1e-30/x^1.01", "x = 0: .* pole of an order above"),
        ("-u'' = 1/(x*log(x/2))", "x = 0: .* pole of an order above"),
    ],
)
def test_a_pole_without_an_integral_is_refused(equation, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(problem_from(equation, INSULATED))


@pytest.mark.parametrize(
    ("equation", "ends", "exact"),
    [
        ("-u'' = 1/sqrt(x)", INSULATED, "4*(1 - x^1.5)/3"),
        ("-u'' = 1/sqrt(1 - x)", ["u(0) = 0", "u'(1) + u(1) = 4/3"], "4*(1 - (1 - x)^1.5)/3"),
        ("-u'' = log(x)", INSULATED, "where(x > 0, -x^2*log(x + 1e-99)/2, 0) + 3*(x^2 - 1)/4"),
        ("-u'' = x^-0.9", INSULATED, "(1 - x^1.1)/0.11"),
        ("-u'' = x^-0.9", None, "(x - x^1.1)/0.11"),
        ("-u'' = abs(x - 0.3)^-0.5", None, "4*(0.3^1.5*(1 - x) + 0.7^1.5*x - abs(x - 0.3)^1.5)/3"),
        ("-u'' = (1 + x)^-2*(1 - x^2)^-0.5*(1 + x)^2.5", None, "4*(1 - x - (1 - x)^1.5)/3"),
        ("-u'' - 2*u'/x = 1/sqrt(x)", INSULATED, "(1 - x^1.5)/3.75"),
        ("-u'' + u/sqrt(x) = 1.75/sqrt(x) - x", INSULATED, "1 - x^1.5"),
        ("-u'' + u^3 = 0.75/sqrt(x) + (1 - x^1.5)^3", INSULATED, "1 - x^1.5"),
        ("-1e-8*u'' + u = 1 - x^1.5 + 0.75e-8/sqrt(x)", INSULATED, "1 - x^1.5"),
        ("-u'' = max(x, 0)^0.5", None, "(x - x^2.5)/3.75"),
        ("-u'' = max(x - 0.5, 0)^0.5", None, "(0.5^2.5*x - max(x - 0.5, 0)^2.5)/3.75"),
        ("-u'' = max(x - 0.5, 0)^1.5", None, "(0.5^3.5*x - max(x - 0.5, 0)^3.5)/8.75"),
        ("-u'' = sqrt(1 - sin(2*x)) - abs(cos(x) - sin(x)) + 2", None, "x*(1 - x)"),
        ("-u'' = x/(exp(x) - 1)*(exp(x) - 1)", None, "(x - x^3)/6"),
    ],
)
def test_integrable_singularities_get_a_bound(equation, ends, exact):
    assert_honest(lf.solve(problem_from(equation, ends)), closed_form(exact), 1e-8)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("-u'' + u'/sqrt(x) = 0.75/sqrt(x) - 1.5", "coefficient is too large, or unbounded"),
        ("-u'' - u/sqrt(x) = x - 0.25/sqrt(x)", "coefficient is too large, or unbounded"),
    ],
)
def test_an_unbounded_coefficient_gets_an_estimate(equation, cause):
    solution = lf.solve(problem_from(equation, INSULATED))
    assert_honest(solution, closed_form("1 - x^1.5"), 1e-8, guarantee="estimate")
    assert cause in solution.reason


def test_data_that_cancels_far_from_its_singular_place_gets_an_estimate():
    solution = lf.solve(problem_from("-u'' = x^2/(x - sin(x))*(x - sin(x))"))
    assert_honest(solution, closed_form("(x - x^4)/12"), 1e-8, guarantee="estimate")
    assert "cancel" in solution.reason


@pytest.mark.parametrize(
    ("term", "ends", "message"),
    [
        ("0.1*exp(-((x - u)/1e-4)^2)/1e-4", (0.6, 0.6), "did not converge"),
        ("0.1*max(0, 1 - ((x - u)/1e-3)^2)/1e-3", (0.6, 0.6), "no solution was found"),
        ("1e3*(1 - (u - 0.3)^2)^100000000", (0, 1), "narrow peak"),
        ("1e-25*((u - 0.3)^2 + 1e-12)^(-2.5)", (0, 1), "narrow peak"),
        ("1 + max(0, 1e3 - 1e12*abs(u - 0.0537))", (0, 0), "narrow peak"),
    ],
)
def test_peak_of_a_nonlinear_term(term, ends, message):
    # Each is a point source whose place Newton's method would have to move by many widths.
    conditions = [f"u({at}) = {value}" for at, value in enumerate(ends)]
    with pytest.raises(lf.SolverError, match=message):
        lf.solve(problem_from(f"-u'' = {term}", conditions), tol=1e-5)


@pytest.mark.parametrize("guessed", [False, True])
def test_a_peak_of_a_nonlinear_term_is_followed(guessed):
    # By the first integral, u'^2 is its last value plus twice the area of the peak beyond u.
    rate, area = 1e4 * math.sqrt(math.log(2)), 0.1 * math.sqrt(math.pi / math.log(2))

    def length(last):
        def dx_du(u):
            return 1 / mpmath.sqrt(last**2 + area * mpmath.erfc(rate * (u - 0.3)))

        return mpmath.quad(dx_du, [0, 0.299, 0.3, 0.301, 1])

    last = float(mpmath.findroot(lambda slope: length(slope) - 1, 0.947, tol=1e-20))
    guess = f"min({math.sqrt(last**2 + 2 * area)}*x, 1 - {last}*(1 - x))"
    problem = problem_from(
        "-u'' = 1e3*2^(-1e8*(u - 0.3)^2)",
        ["u(0) = 0", "u(1) = 1"],
        guess=guess if guessed else None,
    )
    assert_value(lf.solve(problem, tol=1e-5), 0.5, 1 - last / 2)


def test_residual_that_underflows():
    problem = problem_from("-u'' + 1e-40*u = 0", ["u(0) = 1e-290", "u(1e20) = 0"], (0, 1e20))
    solution = lf.solve(problem, tol=1e-5)
    exact = 1e-290 * math.sinh(0.5) / math.sinh(1)
    assert not solution.converged and solution.guarantee == "bound"
    assert abs(solution(5e19) - exact) <= min(solution.error, 1e-12 * exact)


@pytest.mark.parametrize("condition", ["u'(0) = 1", "u'(0) = u(0)"])
def test_an_axis_takes_only_a_zero_slope(condition):
    with pytest.raises(lf.InputError, match=r"u'\(0\) = 0"):
        lf.solve(problem_from("-u'' - 2*u'/x + u = 0", [condition, "u(1) = 1"]))


def test_a_pole_in_a_strong_flow_from_an_end_with_a_given_slope():
    # To within 1e-6 it is u' + u = f, and the condition leaves u(0) = f(0) - u'(0).
    problem = problem_from("-1e-7*u'' + u' + u = log(abs(x - 0.42))", ["u'(0) = -1", "u(1) = 0"])
    solution = lf.solve(problem, tol=1e-6)
    carried = mpmath.quad(lambda x: mpmath.exp(x) * mpmath.log(abs(x - 0.42)), [0, 0.42, 0.8])
    reduced = math.exp(-0.8) * (math.log(0.42) + 1 + float(carried))
    assert solution.converged and solution.guarantee == "bound"
    assert abs(solution(0.8) - reduced) <= solution.error + 1e-6
