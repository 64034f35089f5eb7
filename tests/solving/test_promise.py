"""True error <= reported error <= tolerance, against closed forms."""

import math
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from layerfem.estimators import barrier
from manufactured import KINDS, draw_case
from truth import assert_honest, assert_reference_is_honest, closed_form, problem_from

LEFT = "(exp(-x/w) - exp((x - 2)/w))/(1 - exp(-2/w))"
RIGHT = "(exp((x - 1)/w) - exp(-(x + 1)/w))/(1 - exp(-2/w))"
SMOOTH = f"cos(3*x) + {LEFT} - (2 + cos(3))*{RIGHT}"


def smooth(width):
    equation = "-w^2*u'' + u = (1 + 9*w^2)*cos(3*x)"
    return problem_from(equation, ["u(0) = 2", "u(1) = -2"], w=width), closed_form(SMOOTH, w=width)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize("width", ["1", "1e-2", "1e-5", "1e-10"])
def test_reaction_diffusion(width, tol):
    problem, exact = smooth(width)
    assert_honest(lf.solve(problem, tol=tol), exact, tol, sharp=True)


@pytest.mark.parametrize("tol", [1e-4, 1e-11])
@pytest.mark.parametrize("place", ["0.3", "pi/4"])
def test_jumps_in_reaction_and_source(place, tol):
    # Rates 1/w and 2/w; the slopes match at the jump when it takes the value (1 + 2*3)/3.
    equation = f"-w^2*u'' + where(x < {place}, 1, 4)*u = where(x < {place}, 1, 12)"
    exact = f"where(x < {place}, 1 + 4/3*exp((x - {place})/w), 3 - 2/3*exp(2*({place} - x)/w))"
    solution = lf.solve(problem_from(equation, ["u(0) = 1", "u(1) = 3"], w="1e-10"), tol=tol)
    assert_honest(solution, closed_form(exact, w="1e-10"), tol, sharp=True)


def reaction_dominated(exact):
    """The error is then the residual over the reaction, so a bound has little to spare."""
    problem = problem_from("-1e-20*u'' + u = manufactured", f"u = {exact}", exact=exact)
    return problem, closed_form(exact)


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
@pytest.mark.parametrize("exact", ["sin(40*x)", "1/(1 + 100*x^2)", "tanh(50*(x - 0.4))"])
def test_the_residual_bound_by_itself(exact, tol):
    assert_reference_is_honest(*reaction_dominated(exact), tol)


def test_the_harness_notices_a_weakened_residual_bound(monkeypatch):
    monkeypatch.setenv("LAYERFEM_KERNELS", "0")
    monkeypatch.setattr(barrier, "SAMPLING_ALLOWANCE", 0.2)
    with pytest.raises(AssertionError):
        assert_reference_is_honest(*reaction_dominated("sin(40*x)"), 1e-3)


def test_si_units():
    problem = problem_from(
        "D*u'' = k*(u - 2e-7)", ["u(1e-3) = 5e-6", "u(4e-3) = 0"], (1e-3, 4e-3), D=1e-13, k=1e5
    )
    exact = closed_form("2e-7 + 4.8e-6*exp((1e-3 - x)/1e-9) - 2e-7*exp((x - 4e-3)/1e-9)")
    assert_honest(lf.solve(problem, tol=1e-10), exact, 1e-10, sharp=True)


@pytest.mark.parametrize(("width", "tol"), [("1e-8", 1e-40), ("1e-30", 1e-12), ("1e-100", 1e-12)])
def test_beyond_double_precision(width, tol):
    problem, exact = smooth(width)
    assert_honest(lf.solve(problem, tol=tol), exact, tol, sharp=True, digits=160)


@pytest.mark.parametrize("eps", ["1e-2", "1e-14"])
@pytest.mark.parametrize("exponent", ["0.005", "0.5", "1", "2"])
def test_cusp_off_centre(exponent, eps):
    exact = (
        f"((x - 0.3)^2 + eps)^({exponent}/2) + (x - 0.3)*((x - 0.3)^2 + eps)^(({exponent} - 1)/2)"
    )
    ends = [f"u({at}) = {exact.replace('x', f'({at})')}" for at in (-1, 1)]
    equation = f"-eps*u'' - (x - 0.3)*u' + {exponent}*u = manufactured"
    solution = lf.solve(problem_from(equation, ends, (-1, 1), exact=exact, eps=eps), tol=1e-11)
    assert_honest(solution, closed_form(exact, eps=eps), 1e-11)


@pytest.mark.parametrize("size", [2, 3, 10])
def test_systems_with_unequal_diffusion(size):
    names = [f"v{i}" for i in range(size)]
    widths = [f"1e-{1 + i * 7 % 8}" for i in range(size)]
    exact = [
        f"1 + exp(-x/{own}) + {other}^2*exp((x - 1)/{other})"
        for own, other in zip(widths, reversed(widths), strict=True)
    ]
    equations = [
        f"-{widths[i]}^2*{name}'' + (3 + x)*{name} - {names[i - 1]} + x*{names[(i + 1) % size]}"
        " = manufactured"
        for i, name in enumerate(names)
    ]
    ends = [
        f"{name}({at}) = {formula.replace('exp', 'E').replace('x', str(at)).replace('E', 'exp')}"
        for name, formula in zip(names, exact, strict=True)
        for at in (0, 1)
    ]
    solution = lf.solve(problem_from(equations, ends, unknowns=names, exact=exact), tol=3e-11)
    assert_honest(solution, [closed_form(formula) for formula in exact], 3e-11)


def test_convection_in_many_digits():
    solution = lf.solve(problem_from("-w*u'' + u' = 1", w="1e-9"), tol=1e-30)
    assert_honest(solution, closed_form("x - exp((x - 1)/1e-9)"), 1e-30, sharp=True)


def test_convection_that_jumps_through_zero():
    solution = lf.solve(problem_from("-1e-10*u'' + where(x < 0.2, 1, -1)*u' = 1", domain=(-1, 1)))
    left, right = "1 + x - 0.2*exp((x - 0.2)/1e-10)", "1 - x + 0.2*exp((0.2 - x)/1e-10)"
    shift = "1e-10*exp(-sqrt((x - 0.2)^2)/1e-10)"
    assert_honest(solution, closed_form(f"where(x < 0.2, {left}, {right}) - {shift}"), 1e-8)
    assert solution.cells < 100


def test_singular_source_at_an_end():
    solution = lf.solve(problem_from("-u'' = x^0.1"), tol=1e-11)
    assert_honest(solution, closed_form("(x - x^2.1)/(1.1*2.1)"), 1e-11)


@pytest.mark.parametrize("width", ["1e-4", "1e-9"])
@pytest.mark.parametrize("argument", ["(x - 0.37)", "(sin(x) - sin(0.37))"])
def test_narrow_source_is_found(argument, width):
    exact = f"x*(1 - x) + exp(-({argument}/{width})^2)"
    problem = problem_from(f"-{width}^2*u'' + u = manufactured", exact=exact)
    extra = [Fraction("0.37")]
    assert_honest(lf.solve(problem, tol=1e-7), closed_form(exact), 1e-7, extra_points=extra)


def test_faint_narrow_source_matters_at_a_tight_tolerance():
    bump = "sqrt((1 + 1e-15*exp(-((exp(x) - 1.37)/1e-5)^2))^2)"
    solution = lf.solve(problem_from(f"-u'' = {bump}"), tol=1e-26)
    # A point source of weight 1e-20 sqrt(pi)/1.37 at log(1.37), up to a relative 1e-9.
    extra = 1e-20 * math.sqrt(math.pi) / 1.37 * math.log(1.37) / 2
    assert float(solution.precise("0.5") - Decimal("0.125")) == pytest.approx(
        extra, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("seed", [17, 47, 58])
def test_layers_of_neighbouring_places_do_not_fold_the_mesh(seed):
    case = draw_case(seed)
    assert (lf.solve(case.problem, tol=1e-4).grid.widths > 0).all()


def test_negative_reaction_with_a_maximum_principle():
    equation = "-(eps + x^2)*u'' - 4*x*u' - 2*u = 0"
    problem = problem_from(equation, "u = 1/(1 + eps)", (-1, 1), eps="1e-8")
    assert_honest(lf.solve(problem), closed_form("1/(1e-8 + x^2)"), 1e-8)


def test_waves_get_an_estimate():
    solution = lf.solve(problem_from("u'' + 2500*u = 0", ["u(0) = 0", "u(1) = 1"]))
    assert_honest(solution, closed_form("sin(50*x)/sin(50)"), 1e-8, guarantee="estimate")
    assert "maximum principle" in solution.reason


def test_positive_definite_coupling_gets_an_estimate():
    # An Ekman layer: u + i v = 1 - exp(-(1 + i) x/w), and a little reaction.
    exact = ["1 - exp(-x/w)*cos(x/w)", "exp(-x/w)*sin(x/w)"]
    equations = ["-w^2*u'' + u/9 - 2*v = manufactured", "-w^2*v'' + 2*u + v/9 = manufactured"]
    ends = ["u(0) = 0", "v(0) = 0", "u(1) = 1", "v(1) = 0"]
    solution = lf.solve(problem_from(equations, ends, unknowns=["u", "v"], exact=exact, w="1e-6"))
    assert_honest(solution, [closed_form(e, w="1e-6") for e in exact], 1e-8, guarantee="estimate")
    assert "diagonally dominant" in solution.reason


def test_too_few_digits_are_reported():
    problem, _ = smooth("1e-3")
    solution = lf.solve(problem, tol=1e-25, digits=18)
    assert not solution.converged
    assert "digits" in solution.reason
    assert 1e-25 < solution.error < 1e-15


def test_an_unknown_that_vanishes():
    problem = problem_from(["-1e-8*u'' + u = 1", "v'' = v"], unknowns=["u", "v"])
    solution = lf.solve(problem)
    assert solution.converged
    assert solution(0.5).tolist() == pytest.approx([1, 0], abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_random_problems(kind, seed):
    case = draw_case(seed, kind)
    solution = lf.solve(case.problem, tol=case.tol)
    assert_honest(solution, case.exact, case.tol, extra_points=case.centres)
