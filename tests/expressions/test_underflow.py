"""Underflow and overflow inside a formula must not change the problem."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from expressions.oracle import by_python, real
from expressions.test_evaluator import A, evaluator, spread
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import U
from truth import assert_honest, closed_form, problem_from

OFFSETS = np.array([0.013, 0.21, 0.5, 0.93, 1.0])
ANCHORS, INDEX = (Fraction(0),), np.zeros(5, dtype=int)

# Positive, so that nothing cancels, and far out of range on the way.
FORMS = ["({} + {})", "({}*{})", "({}/{})", "({})^2", "({})^3", "({})^-4", "sqrt({})", "({})^0.01"]
FORMS += ["(1e200*{})", "(1e-200*{})", "atan({})", "min({}, {})", "max({}, {})"]
LEAVES = [
    "x",
    "u",
    "a",
    "(1e-170*a)",
    "(1e170*a)",
    "exp(-900*x)",
    "cosh(800*u)",
    "exp(-1000)",
    "exp(760)",
]
extreme = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=8,
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(extreme)
def test_doubles_are_right_and_intervals_enclose_through_any_range(text):
    subject, u = evaluator(text), OFFSETS[::-1]
    (values,) = subject(DOUBLES, [Coordinate(ANCHORS, INDEX, OFFSETS)], {U: u})
    data = subject.every_step(INTERVALS, [Coordinate(ANCHORS, INDEX, rounding_of(OFFSETS))])
    low, high = subject.with_state(INTERVALS, data, {U: Interval(u, u)})[subject.tape.outputs[0]]
    truths = [by_python(text, x=x, u=v, a=A) for x, v in zip(OFFSETS, u, strict=True)]
    largest = max(truth for truth in [0, *truths] if truth < 1e309)
    for k, truth in enumerate(truths):
        slack = truth * 1e-110  # The rounding of mpmath.
        assert not truth + slack < real(spread(low)[k]) and not truth - slack > real(
            spread(high)[k]
        )
        if truth < 1e240:
            assert abs(spread(values)[k] - truth) <= 1e-10 * truth + 1e-99 * largest + 1e-249


QUARTIC = "x*(1 - x)/2 + (x - x^6)/30"


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("-u'' = 1 + 1e200*(1e200*(1e-100*x)^4)", QUARTIC),
        ("-u'' = 1 + 1e-200*(1e-200*(1e100*x)^4)", QUARTIC),
        ("-u'' = 1 + 1e200*(1e200*((1e-200*x^2)*(1e-200*x^2)))", QUARTIC),
        ("-u'' = 1 + 1e200*(1e200/(1e100/(1 + x))^4)", "x*(1 - x)/2 + (1 + 63*x - (1 + x)^6)/30"),
        ("-u'' = 1e300*(1e48*exp(x - 800))", "1e348*exp(-800)*(1 + (exp(1) - 1)*x - exp(x))"),
        ("-u'' = exp(-800 - x)^0.001", "1e6*exp(-0.8)*(1 + (exp(-0.001) - 1)*x - exp(-x/1000))"),
        ("-u'' = where(exp(-2000*x) > 0, 2, 0)", "x*(1 - x)"),
        (
            "-u'' = 720^2*cosh(720*x)/cosh(720)",
            "(1 + (cosh(720) - 1)*x - cosh(720*x))/cosh(720)",
        ),
        ("-u'' + 1e200*(1e200*(1e-200*(1e-200*u))) = 1", "1 - cosh(x - 1/2)/cosh(1/2)"),
        ("-u'' + 1e200*(1e100*(1e-110*u)^3)*1e30 = 2 + (x*(1 - x))^3", "x*(1 - x)"),
        ("-u'' + 1e200*(1e200*(u*(1e-100*x)^4)) = 2 + x^5*(1 - x)", "x*(1 - x)"),
    ],
)
def test_a_problem_is_solved_as_it_is_written(equation, exact):
    assert_honest(lf.solve(problem_from(equation), tol=1e-8), closed_form(exact), 1e-8)


@pytest.mark.parametrize(
    "term",
    [
        "1e200*(1e200*(1e-100*x)^4)*y^4",
        "1e200*(1e200*((1e-100*x)^4*y^4))",
        "1e200*(1e200*(1e-100*x*y)^4)",
        "(1e-100*x)^4*(1e100*y)^4",
    ],
)
def test_so_is_a_problem_in_two_dimensions(term):
    problem = lf.Problem(
        equation=f"-u_xx - u_yy + u = 1 + x^4*y^4 - {term}",
        domain=[[0, 1], [0, 1]],
        boundary=["u = 1"],
    )
    solution = lf.solve(problem, tol=1e-6)
    assert solution.converged, solution.reason
    assert abs(solution(0.8, 0.8) - 1) <= solution.error <= 1.01e-6
