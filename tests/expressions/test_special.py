"""The special functions, against mpmath: in each arithmetic, and in problems with closed forms."""

import pickle
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import ufl
from flint import arb, arb_poly
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from expressions.oracle import mp, real
from expressions.test_evaluator import evaluator, parse
from layerfem.expressions.arithmetic import DOUBLES, Balls, to_fraction, working_precision
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import number
from layerfem.expressions.tape import Tape
from layerfem.proof.models import Model, Models, constant
from truth import assert_honest, closed_form, points_of, problem_from

ORDERS = ["0", "1", "-1", "7", "1/2", "1/3", "-2/3", "-5/2"]
CALLS = {"asin(x)": (-1, 1), "acos(x)": (-1, 1), "atanh(x)": (-1, 1), "acosh(x)": (1, 40)}
CALLS |= dict.fromkeys(["asinh(x)", "erfc(x)", "airyai(x)", "airybi(x)"], (-20, 20))
CALLS |= {f"bessel{kind}({order}, x)": (0, 40) for kind in "jyik" for order in ORDERS}
CALLS |= dict.fromkeys(["besselj(0, x)", "besselj(3, x)", "besseli(1, x)"], (-20, 20))
CALLS |= dict.fromkeys(["atan2(x, -2)", "atan2(-1, x)", "atan2(x, 3)", "sign(x)"], (-5, 4))
shares = st.floats(0.002, 0.998).filter(lambda share: abs(share - 5 / 9) > 1e-3)


def at(offsets):
    return [Coordinate((Fraction(0),), 0, offsets)]


def truth(text, x, order=0):
    with mpmath.workdps(36):
        f, x, h = closed_form(text), mpmath.mpf(x), mpmath.mpf("1e-14")
        return real((f(x + h) - f(x - h)) / (2 * h) if order else f(x))


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(CALLS)), shares, st.sampled_from([0, 1]), st.floats(-9, 0))
def test_values_and_slopes_in_doubles_balls_and_intervals(text, share, order, decades):
    (first, last), balls = CALLS[text], Balls(20)
    x = first + (last - first) * share
    subject, exact = evaluator(text + "'" * order), truth(text, x, order)
    size = abs(exact) + abs(truth(text, x, 1 - order))
    assert abs(float(np.ravel(subject(DOUBLES, at(np.array([x])))[0])[0]) - exact) <= 1e-12 * size
    (ball,) = np.ravel(subject(balls, at(balls.array([x])))[0])
    assert abs(real(to_fraction(ball)) - exact) <= 1e-19 * size
    assert (
        float(ball.rad()) <= 1e-19 * size or "/3" in text
    )  # Arb amplifies the rounding of an order.
    radius = min(x - first, last - x) * 10**decades * 0.999
    box = Interval(np.array([x - radius]), np.array([x + radius]))
    low, high = np.ravel(subject.every_step(INTERVALS, at(box))[subject.tape.outputs[0]])
    values = [truth(text, p, order) for p in np.linspace(*np.ravel(box), 4)]
    assert real(low) - 1e-19 * size <= min(values) and max(values) <= real(high) + 1e-19 * size
    if decades < -4:
        assert high - low <= 30 * (max(values) - min(values)) + (1e-10 + 30 * radius) * size


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(CALLS)[4:]), shares, st.sampled_from([4, 6]))
def test_taylor_models_enclose(text, share, terms):
    (first, last), tape = CALLS[text], Tape([parse(text)])
    x, step = first + (last - first) * share, (last - first) * min(share, 1 - share) / 200
    with working_precision(150):
        values = [None] * len(tape.steps)
        exact = evaluator(text).constants
        for slot, own in enumerate(tape.steps):
            if own.operation == "input":
                values[slot] = Model(arb_poly([x, step]))
            elif own.coordinates:
                tape.run([slot], Models(terms), values)
            elif isinstance(value := exact[slot], Fraction):
                values[slot] = constant(arb(value.numerator) / value.denominator)
            else:
                values[slot] = constant(value) if isinstance(value, arb) else value
        for t in -1, 0.25, 1:
            with mpmath.workdps(60):
                expected = arb(str(closed_form(text)(mpmath.mpf(x) + mpmath.mpf(step) * t)))
            found = values[tape.outputs[0]].polynomial(arb(t))
            assert found.is_finite() and found.overlaps(expected + arb(0, 1e-55))


@pytest.mark.parametrize(
    ("y", "x", "angle"),
    [(0, 0, 0), (0, -1, np.pi), (0, 2, 0), (3, 0, np.pi / 2), (-1, -1, -0.75 * np.pi)],
)
def test_the_angle_on_the_axes(y, x, angle):
    (value,) = evaluator("atan2(x, a)", x)(DOUBLES, at(np.array([float(y)])))
    assert value == pytest.approx(angle, abs=1e-15)


def test_two_functions_of_one_argument_stay_apart():
    assert parse("asin(x) + 1") != parse("acos(x) + 1") and parse("asin(x)") == parse("asin(x)")
    assert pickle.loads(pickle.dumps(parse("erfc(x)").function)) is parse("erfc(x)").function
    assert number(1) is parse("1")


@pytest.mark.parametrize(
    "exact",
    [
        "erfc(x/1e-6) + asinh((x - 0.3)/1e-4)",
        "asin(x/2)*acosh(2 + x) + acos(x/3)*atanh(0.999*x)",
        "besselj(0, 30*x) + bessely(1/3, 0.01 + 10*x)",
        "besseli(0, 1e5*x)/besseli(0, 1e5)",
        "besseli(1, 1500*(x - 0.5))/besseli(1, 750)",
        "besselk(0, 1e4*(1 + x))/besselk(0, 1e4)",
        "airyai(30*x - 20) + airybi(110*x)/airybi(110)",
        "atan2(x + 1e-3, 0.5 - x)",
    ],
)
def test_data_of_special_functions_keeps_the_bound(exact):
    ends = [re.sub(r"\bx\b", end, exact) for end in "01"]
    problem = lf.Problem(equation="-1e-4*u'' + u = manufactured", exact=exact, boundary=ends)
    solution = lf.solve(problem, tol=1e-9)
    assert solution.converged and solution.guarantee == "bound", solution.reason
    points = points_of(solution)
    points = points[:: len(points) // 60]  # mpmath takes milliseconds for one Bessel function.
    for point, value in zip(points, solution.precise(points), strict=True):
        with mpmath.workdps(22):
            expected = closed_form(exact)(mpmath.mpf(point.numerator) / point.denominator)
            assert abs(expected - mpmath.mpf(str(value))) <= solution.error


@pytest.mark.parametrize("term", ["asinh(u)", "1 - erfc(u)", "besseli(1, u)", "asinh(u')"])
@pytest.mark.parametrize("guarantee", ["bound", "certified"])
def test_a_special_function_of_the_unknown(term, guarantee):
    exact = "x*(1 - x)"
    problem = problem_from(f"-u'' + {term} = manufactured", exact=exact)
    solution = lf.solve(problem, certify=guarantee == "certified")
    assert_honest(solution, closed_form(exact), 1e-8, guarantee=guarantee)


def test_many_digits_and_a_certificate():
    problem = problem_from(
        "-u'' = 25*besselj(0, 5*x) - 25*(besselj(0, 5*x) + besselj(2, 5*x))/2",
        ["u(0) = 1", "u(1) = besselj(0, 5)"],
    )
    solution = lf.solve(pickle.loads(pickle.dumps(problem)), tol=1e-25, certify=True)
    assert_honest(solution, closed_form("besselj(0, 5*x)"), 1e-25, guarantee="certified")


def test_the_sign_is_a_breakpoint():
    solution = lf.solve(problem_from("-u'' = 2*sign(x - 1/3)", ["u(0) = 1/9", "u(1) = -4/9"]))
    assert_honest(solution, closed_form("-(x - 1/3)*abs(x - 1/3)"), 1e-8)


def test_a_root_at_the_end_of_the_domain():
    exact = "(2*x^2 + 1)*asin(x)/4 + 3*x*sqrt(1 - x^2)/4"
    solution = lf.solve(problem_from("u'' = asin(x)", ["u(0) = 0", "u(1) = 3*pi/8"]))
    assert_honest(solution, closed_form(exact), 1e-8)


def test_growth_in_the_slope_is_checked():
    solution = lf.solve(problem_from("-u'' + u + besseli(1, u') = 1"))
    assert solution.guarantee == "estimate" and "Nagumo" in solution.reason


def test_functions_of_ufl():
    def source(x):
        return ufl.bessel_I(0, x) + ufl.asin(x / 2) + ufl.atan2(x, 2) + ufl.sign(x - 0.5)

    text = "besseli(0, x) + asin(x/2) + atan2(x, 2) + sign(x - 0.5)"
    first, second = (lf.solve(lf.Problem(diffusion=1, source=f)) for f in (source, text))
    assert abs(first(0.3) - second(0.3)) <= first.error + second.error


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("besselj(x, 0)", "the order comes first"),
        ("besselj(x)", "takes two arguments"),
        ("besselk(5000, x)", "past the limit of 1000"),
        ("asin(2*x)", "not finite|singular"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(problem_from(f"-u'' = {term}"))


def test_a_parameter_may_have_the_name_of_a_function():
    assert float(mp.mpf(lf.solve(problem_from("-u'' = erfc", erfc=8))(0.5))) == pytest.approx(1)
