"""Problems with one solution, whose assembled matrix is singular in doubles."""

import mpmath
import pytest

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

WALL = ["u'(0) = 0", "u(1) = 0"]


def test_a_coefficient_that_is_zero_on_a_part():
    # A parabola, then 1 + A cosh(x - 1/2) + B sinh(x - 1/2); they join with the slope s - 1/2.
    s = "((9/8*cosh(1/2) + sinh(1/2)/2 - 1)/(cosh(1/2)/2 + sinh(1/2)))"
    right = f"1 + ({s}/2 - 9/8)*cosh(x - 1/2) + ({s} - 1/2)*sinh(x - 1/2)"
    exact = closed_form(f"where(x < 0.5, {s}*x - x^2/2, {right})")
    solution = lf.solve(problem_from("-u'' + where(x < 0.5, 0, 1)*u = 1"))
    assert_honest(solution, exact, 1e-8)
    assert solution.grid.widths.min() > 0.01


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize("c", ["1e-12", "1e-40"])
def test_a_weak_reaction(c, certify):
    solution = lf.solve(problem_from("-u'' + c*u = 1 + cos(pi*x)", "u' = 0", c=c), certify=certify)
    exact = closed_form("1/c + cos(pi*x)/(pi^2 + c)", c=c)
    assert_honest(solution, exact, 1e-8, guarantee="certified" if certify else "bound")


def test_a_weak_reaction_in_a_system():
    equations = ["-u'' + 1e-14*(2*u - v) = 1e-14", "-v'' + 1e-14*(2*v - u) = 4e-14"]
    solution = lf.solve(problem_from(equations, ["u' = 0", "v' = 0"], unknowns=["u", "v"]))
    assert_honest(solution, [closed_form("2"), closed_form("3")], 1e-8)


def test_a_weak_nonlinear_reaction():
    solution = lf.solve(problem_from("-u'' + 1e-14*(u + u^3) = 1e-13", "u' = 0"))
    assert_honest(solution, closed_form("2"), 1e-8)


def test_a_weak_robin_condition():
    solution = lf.solve(problem_from("-u'' = 1", ["u'(0) = 0", "u'(1) = -1e-30*u(1)"]), tol=1e-35)
    assert_honest(solution, closed_form("1e30 + (1 - x^2)/2"), 1e-35)


@pytest.mark.parametrize("width", ["1e-12", "1e-30"])
def test_a_thin_source_at_a_wall(width):
    solution = lf.solve(problem_from("-u'' = exp(-x/w)/w", WALL, w=width))
    assert_honest(solution, closed_form("1 - x - w*exp(-x/w)", w=width), 1e-8)


def test_a_good_conductor_behind_a_poor_one():
    solution = lf.solve(problem_from("-(where(x < 0.5, 1e15, 1)*u')' = 1", WALL))
    exact = closed_form("where(x < 0.5, 3/8 + (1/4 - x^2)/2e15, (1 - x^2)/2)")
    assert_honest(solution, exact, 1e-8)


@pytest.mark.parametrize("method", ["galerkin", "sdfem"])
def test_a_weak_reaction_on_a_given_mesh(method):
    problem = problem_from("-u'' + 1e-15*u = 1e-15", "u' = 0")
    solution = lf.solve(problem, mesh="uniform", cells=8, degree=3, method=method)
    assert_honest(solution, closed_form("1"), 1e-12)


def test_a_weak_reaction_whose_source_has_no_mean():
    c = "1e-16"  # Rounding in the residual, over c, is larger than the solution.
    solution = lf.solve(problem_from("-u'' + c*u = cos(pi*x)", "u' = 0", c=c))
    assert_honest(solution, closed_form("cos(pi*x)/(pi^2 + c)", c=c), 1e-8)


def test_nearly_resonant():
    solution = lf.solve(problem_from("-u'' - (pi^2 - 1e-13)*u = 1"))
    k = "sqrt(pi^2 - 1e-13)"
    exact = closed_form(f"(cos({k}*(x - 1/2))/cos({k}/2) - 1)/{k}^2")
    assert_honest(solution, exact, 1e-8, guarantee="estimate")


def test_a_layer_that_the_first_mesh_misses_is_no_singularity():
    # The reaction of u + v vanishes at 0.41, but that of neither equation by itself.
    equation = "-1e-10*{0}'' + (x - 0.41)^2*{0} = 1"
    pair = [f"{a} - {b} {equation.format(a)}" for a, b in ("uv", "vu")]
    both = lf.solve(problem_from(pair, unknowns=["u", "v"]))
    one = lf.solve(problem_from(equation.format("u")))
    assert (both.guarantee, both.converged) == ("bound", True)
    assert abs(both(0.41) - one(0.41)).max() <= both.error + one.error


def test_convection_away_from_a_flux_condition():
    solution = lf.solve(problem_from("-0.02*u'' + u' = 1", WALL))
    assert_honest(solution, closed_form("x - 1 + 0.02*(exp(50) - exp(50*x))"), 1e-8)


def test_convection_away_from_the_middle():
    # u' is a multiple of exp(25 x^2), so u - 1/2 is odd.
    solution = lf.solve(problem_from("-0.02*u'' + x*u' = 0", ["u(-1) = 0", "u(1) = 1"], (-1, 1)))
    assert (solution.guarantee, solution.converged) == ("bound", True)
    for x in 0, 0.9, -0.99:
        assert abs(solution(x) - (1 + mpmath.erfi(5 * x) / mpmath.erfi(5)) / 2) <= solution.error


def test_amplification_beyond_the_limit_is_refused():
    with pytest.raises(lf.SolverError, match="depend exponentially"):
        lf.solve(problem_from("-0.001*u'' + u' = 1", WALL))
