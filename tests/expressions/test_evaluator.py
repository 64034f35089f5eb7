from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from expressions.oracle import by_python, close, evaluate, formulas, mp, real
from layerfem.expressions.arithmetic import DOUBLES, Balls, to_fraction
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.evaluator import Coordinate, Evaluator, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import U, X, number
from layerfem.expressions.tape import Tape

seeded = settings(max_examples=150, deadline=None, derandomize=True)
A = Fraction(7, 10)
ANCHORS = (Fraction(0), Fraction(1, 3), Fraction(1))
INDEX, OFFSETS = np.array([0, 0, 1, 1, 2]), np.array([0.0, 0.21, -1e-9, 0.3, -0.05])
PLACES = [ANCHORS[i] + Fraction(offset) for i, offset in zip(INDEX, OFFSETS, strict=True)]


def parse(text):
    return parse_formula(text, Scope(["a"], 1, ["u"]))


def evaluator(text, a=A):
    return Evaluator(Tape([parse(text)]), Parameters({"a": number(a)}))


def spread(values, count=5):
    return np.broadcast_to(values, count)


@seeded
@given(formulas("x", "a", "u"))
def test_doubles_agree_with_mpmath(text):
    (values,) = evaluator(text)(
        DOUBLES, [Coordinate(ANCHORS, INDEX, OFFSETS)], {U: np.full(5, 0.25)}
    )
    for value, x in zip(spread(values), PLACES, strict=True):
        assert close(value, by_python(text, x=x, a=A, u=0.25), 1e-11)


@seeded
@given(formulas("x", "a", "u"))
def test_balls_enclose_mpmath_tightly(text):
    balls = Balls(60)
    points = Coordinate(ANCHORS, INDEX, balls.array(OFFSETS))
    (values,) = evaluator(text)(balls, [points], {U: balls.array(np.full(5, 0.25))})
    for ball, x in zip(spread(values), PLACES, strict=True):
        error = abs(real(to_fraction(ball)) - by_python(text, x=x, a=A, u=0.25))
        assert error - 1e-110 <= float(ball.rad()) < 1e-50


@seeded
@given(formulas("x", "a"), st.sampled_from([0.0, 1e-12, 1e-3, 0.2, 5.0]))
def test_intervals_enclose_every_point_in_them(text, radius):
    boxes = Coordinate(ANCHORS, INDEX, Interval(OFFSETS - radius, OFFSETS + radius))
    subject = evaluator(text)
    enclosure = subject.every_step(INTERVALS, [boxes])[subject.tape.outputs[0]]
    ends = zip(spread(enclosure.low), spread(enclosure.high), INDEX, OFFSETS, strict=True)
    for low, high, i, offset in ends:
        for share in -1, -0.3, 0, 0.6, 1:
            value = by_python(text, x=ANCHORS[i] + Fraction(offset + share * radius), a=A)
            assert not value < real(low) - 1e-110 and not value > real(high) + 1e-110
        assert radius > 1e-12 or high - low < 1e-6


@seeded
@given(formulas("x", "a", smooth=True))
def test_derivatives_agree_with_differences(text):
    first = partial(parse(text), X)
    subject = Evaluator(Tape([first, partial(first, X)]), Parameters({"a": number(A)}))
    balls, x = Balls(60), PLACES[3]
    results = subject(balls, [Coordinate(ANCHORS, INDEX, balls.array(OFFSETS))])
    for order, values in enumerate(results, 1):
        expected = mp.diff(lambda t: by_python(text, x=t, a=A), real(x), order, h=mp.mpf("1e-30"))
        assert close(real(to_fraction(spread(values)[3])), expected, 1e-45)


@pytest.mark.parametrize(
    ("text", "x", "slope"),
    [("abs(x - 1)", 0.5, -1), ("min(x, 1 - x)", 0.75, -1), ("max(x^2, x)", 2, 4)],
)
def test_derivatives_beside_a_kink(text, x, slope):
    assert evaluate(partial(parse(text), X), {"x": x}) == slope


@pytest.mark.parametrize(
    "text", ["exp((x - 1)/a)", "cosh(x/a)/cosh(1/a)", "sinh(x/a)/sinh(1/a)", "tanh((x - 1)/a)"]
)
@pytest.mark.parametrize("width", [Fraction(1, 10**4), Fraction(1, 10**40)])
def test_a_layer_thinner_than_doubles_is_resolved(text, width):
    offsets = -float(width) * np.array([0, 0.5, 3, 30])
    subject, index = evaluator(text, width), np.full(4, 2)
    (values,) = subject(DOUBLES, [Coordinate(ANCHORS, index, offsets)])
    (boxes,) = subject(INTERVALS, [Coordinate(ANCHORS, index, rounding_of(offsets))])
    for value, low, high, offset in zip(values, *boxes, offsets, strict=True):
        expected = by_python(text, x=1 + Fraction(offset), a=width)
        assert close(value, expected, 1e-14)
        assert low <= expected <= high


def test_the_second_derivative_of_a_shock_is_right_far_outside_it():
    width, offsets = Fraction(1, 10**10), np.array([1e-10, 3e-9, 0.5])
    (values,) = evaluator("tanh(x/a)''", width)(DOUBLES, [Coordinate(ANCHORS, INDEX[:1], offsets)])
    for value, x in zip(values, offsets, strict=True):
        expected = float(by_python("-2*tanh(x/a)/cosh(x/a)^2/a^2", x=x, a=width))
        assert value == pytest.approx(expected, rel=1e-13, abs=0)


def test_careful_doubles_repair_cancellation():
    text, points = "(exp(a*x) - 1)/a", Coordinate(ANCHORS, INDEX, OFFSETS)
    (values,) = evaluator(text, Fraction(1, 10**12))(DOUBLES, [points], careful=True)
    for value, x in zip(values, PLACES, strict=True):
        assert close(value, by_python(text, x=x, a="1e-12"), 1e-15)


def test_probes_give_one_sided_limits():
    probes = (Fraction(1, 6), Fraction(2, 3))
    points = Coordinate(ANCHORS, np.array([1, 1]), np.zeros(2), probes, np.array([0, 1]))
    assert list(evaluator("where(x < 1/3, 5, 7)")(DOUBLES, [points])[0]) == [5, 7]


def test_substituting_an_absolute_value_into_another():
    inner = parse("abs(x - 1)")
    assert evaluate(substitute(parse("2*abs(u)"), {U: inner}), {"x": -2}) == 6
    assert evaluate(inner, {"x": -2}) == 3
