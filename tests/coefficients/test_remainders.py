"""The remainder of a formula on a box is true, and small where the formula is smooth."""

import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st

from layerfem.coefficients.equations import equations_of
from layerfem.coefficients.remainders import boxes_of, remainders
from layerfem.expressions.symbols import X, unknown
from layerfem.expressions.tape import Tape
from layergrid import Grid
from truth import closed_form, problem_from

UNARY = ["exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf", "abs"]
LEAVES = [
    "x",
    "x",
    "(x - 0.7)",
    "(40*x)",
    "(3 - 9*x)",
    "(x + 0.3)",
    "(2 + x*x)",
    "(x*x - x + 0.26)",
]


def draw(rng, depth):
    """A formula of the grammar, which need not be defined everywhere."""
    if not depth:
        return rng.choice(LEAVES)
    a, b, c = (draw(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            *(f"{rng.choice(UNARY)}({a})" for _ in range(4)),
            *(f"({a} {sign} {b})" for sign in "+-*/"),
            f"({a})^{rng.choice(['2', '3', '8', '0.3', '(-1.5)', b])}",
            f"{rng.choice(['min', 'max'])}({a}, {b})",
            f"where({a} < 0.5, {b}, {c})",
        ]
    )


def remainder(formula, left, right, degree, series=(0.0,), **options):
    """On one box, with no breakpoints to help. In the formula, u is that Chebyshev series."""
    problem = problem_from("-u'' = 0", exact=formula) if "u" not in formula else None
    equations = equations_of(problem or problem_from(f"-u'' + {formula} = 0"))
    tape = Tape(problem.model.exact) if problem else equations.compiled.weak.values
    boxes = boxes_of({X: Grid.from_nodes([Fraction(left), Fraction(right)])}, {})
    state = {unknown(0): np.array([series]), unknown(0, 1): np.zeros(1)}
    found = remainders(equations.evaluator(tape), boxes, degree, state, **options)
    return found.along[0 if problem else 1].item()


def chebyshev(count):
    return [mpmath.sinpi(mpmath.mpf(k) / (2 * count)) ** 2 for k in range(count + 1)]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(), st.sampled_from([0.01, 0.3, 0.69, 2.0]), st.sampled_from([0.003, 0.05, 0.6]))
def test_no_polynomial_is_further_off_than_the_remainder(seed, left, width):
    formula, degree = draw(random.Random(seed), 4), 3 + seed % 12
    bound = remainder(formula, left, left + width, degree)
    assume(bound < 1e100)
    with mpmath.workdps(60):
        function = closed_form(formula)
        try:
            values = [function(mpmath.mpf(left) + width * t) for t in chebyshev(degree + 1)]
        except (ZeroDivisionError, TypeError):
            reject()
        assume(all(mpmath.isfinite(value) and not mpmath.im(value) for value in values))
        # De la Vallée Poussin: no polynomial of that degree is nearer than this alternating mean.
        terms = [(-1) ** k * value for k, value in enumerate(values)]
        least = abs(sum(terms) - (terms[0] + terms[-1]) / 2) / (degree + 1)
        assert least <= bound + 1e-55 * max(map(abs, values)), formula


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("exp(-x)*sin(3*x)", 0, 1),
        ("1 + x + exp(-x/1e-9)", 1e-7, 1),
        ("1/(1e-12 + x^2)", 1, 1.8),
        ("1/cosh(x/1e-3)^2", 0, 5e-4),
        ("exp(x/1e-6)/(1 + exp(x/1e-6))", 1e-4, 1),
        ("sinh(x/1e-5)/sinh(1/1e-5)", 1 - 2e-5, 1),
        ("sinh(x/1e-5)/sinh(1/1e-5)", 0, 0.999),
        ("1e200*(1e200*(1e-100*x)^4)", 0, 1),
        ("1e-6*log(cosh(x/1e-6))", 1e-4, 1),
        ("exp(-800 - x)^0.001", 0, 1),
        ("sinh(x/1e-20)/sinh(1/1e-20)", 1 - Fraction(2, 10**20), 1),
        ("1e-7/(x^2 - x + 0.2500001)", 0.5, 0.5001),
        ("abs(x - 2)^1.5", 0, 0.5),
    ],
)
def test_smooth_data_is_resolved(formula, left, right):
    assert remainder(formula, left, right, 21) < 1e-11


@pytest.mark.parametrize("formula", ["sin(x)/x", "(x - sin(x))/x^3", "x/sinh(x)", "x/(exp(x) - 1)"])
def test_a_removable_pole_is_left_out_only_on_request(formula):
    assert remainder(formula, 0, 0.2, 21) == np.inf
    assert remainder(formula, 0, 0.2, 21, regular_poles=True) < 1e-11


@pytest.mark.parametrize("formula", ["exp(-1/x)/x", "x/(x^2 + 1e-20)", "1/(1 + 1e-9/x)"])
def test_what_lies_beside_a_pole_is_not_left_out(formula):
    assert remainder(formula, 0, 0.2, 21, regular_poles=True) > 0.1


def test_a_peak_in_the_unknown_counts_only_where_the_polynomial_passes_it():
    peak = "exp(-((u - 0.5)/1e-9)^2)"
    assert remainder(peak, 0, 1, 21, series=(0.4, 0.2)) >= 0.5
    assert remainder(peak, 0, 1, 21, series=(0.2, 0.2)) < 1e-300
