"""Taylor models hold the values that mpmath computes."""

import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import arb, arb_poly, ctx
from hypothesis import given, settings
from hypothesis import strategies as st

from layerfem.fem.interval.field import Field
from layerfem.proof.extremes import ExtremeModels
from layerfem.proof.models import Model, constant
from layerfem.proof.polynomials import value_rounding
from layerfem.proof.ranges import chebyshev_range, largest_value
from layergrid import Grid

UNARY = ["exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf"]
TRUTH = {name: getattr(mpmath, name) for name in UNARY} | {
    "abs": abs,
    "neg": lambda a: -a,
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "min": min,
    "max": max,
}


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(120), mpmath.workdps(90):
        yield


def as_ball(value):
    with ctx.workprec(400):
        return arb(mpmath.nstr(value, 88)) + arb(0, 1e-70) * (1 + abs(arb(mpmath.nstr(value, 5))))


def formula(rng, models, x, depth):
    """A random model, and the function of x that it stands for."""
    if depth == 0:
        slope, start = rng.choice([1, 1, -0.5, 3, 20]), rng.choice([0, 0, 0.25, 2])
        model = models.add(models.mul(constant(arb(slope)), x), constant(arb(start)))
        return model, lambda point: slope * point + start
    name = rng.choice(list(TRUTH))
    count = 1 if name in (*UNARY, "abs", "neg") else 2
    parts = [formula(rng, models, x, rng.randrange(depth)) for _ in range(count)]
    model = getattr(models, name)(*(part for part, _ in parts))
    return model, lambda point: TRUTH[name](*(function(point) for _, function in parts))


@settings(max_examples=800)
@given(st.integers(0, 10**9))
def test_models_enclose_random_formulas(seed):
    rng = random.Random(seed)
    one_sided, step = rng.random() < 0.5, rng.choice([1, -1]) * 2.0 ** -rng.randint(0, 6)
    origin = rng.choice([0, 0, 0.5, 1.25])
    models = ExtremeModels(rng.choice([3, 4, 7, 20]), one_sided=one_sided)
    model, function = formula(rng, models, Model(arb_poly([origin, step])), 3)
    if not model.polynomial(arb(1)).is_finite() or not abs(model.polynomial(arb(1))) < 1e300:
        return
    for t in (1, 0.6875, 2.0**-9, *(() if one_sided else (-0.3125, -1))):
        value = as_ball(function(origin + step * mpmath.mpf(t)))
        assert (model.polynomial(arb(t)) / arb(t) ** model.pole).overlaps(value)
        for values in models.range(model), models.close_range(model)[0]:
            assert not (value < values.low or value > values.high)


def test_a_smooth_model_starts_with_the_value_at_zero():
    rng = random.Random(1)
    for _ in range(400):
        models, size = ExtremeModels(rng.choice([3, 8, 20]), one_sided=True), rng.uniform(0.1, 10)
        argument = Model(arb_poly([0, *(size * rng.uniform(-1, 1) for _ in range(3))]))
        model = models.tanh(argument)
        assert not model.smooth or abs(model.polynomial[0]) < 1e-30


@pytest.mark.parametrize("name", UNARY)
def test_remainders_fall_with_the_order(name):
    model = getattr(ExtremeModels(30), name)(Model(arb_poly([0.75, 2.0**-4])))
    assert model.polynomial(arb(1)).rad() < 1e-28


def test_series_are_longer_than_the_cap_of_flint_and_leave_it_alone():
    before = ctx.cap
    assert ExtremeModels(60).exp(Model(arb_poly([0, 1]))).polynomial[50] > 0
    assert ctx.cap == before


def test_what_is_undefined_somewhere_has_no_enclosure():
    models, x = ExtremeModels(8), Model(arb_poly([0.25, 1]))
    one, zero = constant(arb(1)), constant(arb(0))
    for model in models.sqrt(x), models.div(one, x), models.mul(zero, models.log(x)):
        assert not models.range(model).finite
    assert models.negative(x) is None


def test_ranges_of_an_oscillating_polynomial_are_tight():
    before, chebyshev = arb_poly([1]), arb_poly([0, 1])
    for _ in range(29):
        before, chebyshev = chebyshev, 2 * chebyshev.left_shift(1) - before
    assert 1 <= chebyshev_range(chebyshev)[0].magnitude < 1.001
    assert 1 <= largest_value(chebyshev) < 1.09
    # The peak of 1 - (s - a)^2 lies between the Chebyshev points.
    assert 1 <= largest_value(1 - arb_poly([-0.1875, 1]) ** 2) < 1.09


@pytest.mark.parametrize("degree", [1, 5, 64])
def test_rounding_of_values_is_covered(degree):
    rng = np.random.default_rng(degree)
    field = Field(Grid.from_nodes([0, 1]), rng.normal(size=(1, 1, degree + 1)))
    points = [Fraction(int(k), 9973) for k in (1, 9972, *rng.integers(0, 9973, 15))]
    values = field.in_cells(np.zeros(len(points), dtype=int), np.array(points, dtype=float))[0]
    for point, value in zip(points, values, strict=True):
        t = mpmath.mpf(point.numerator) / point.denominator
        legendre = [mpmath.legendre(k, 2 * t - 1) for k in range(degree + 1)]
        modes = [(legendre[k] - legendre[k - 2]) / (4 * k - 2) for k in range(2, degree + 1)]
        exact = mpmath.fdot(field.coefficients[0, 0].tolist(), [1 - t, t, *modes])
        assert abs(mpmath.mpf(repr(float(value))) - exact) <= float(value_rounding(field)[0])
