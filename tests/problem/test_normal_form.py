import re
from fractions import Fraction

import pytest

from expressions.oracle import by_python, close, evaluate
from layerfem.errors import InputError
from layerfem.problem.problem import Problem
from problem.terms import fluxes, lowers, multipliers, residuals

POINT = {"x": "0.3", "y": "0.8", "u": "1.3", "du": "-1.7", "v": "0.6", "dv": "2.9", "uy": "4.1"}
SYMBOLS = {"u": "u0", "du": "u0'", "v": "u1", "dv": "u1'", "uy": "u0_y"}
DEFINE = {"k": "where(x < 0.5, 2, 7)", "b": "where(x < 0.4, 3, 1)", "q": "1 + u^2"}
SQUARE = ((0, 1), (0, 2))


def stated(equation, **keywords):
    keywords.setdefault("unknowns", ["u"] if isinstance(equation, str) else ["u", "v"])
    return Problem(equation=equation, define=DEFINE, parameters={"a": 0.7}, **keywords)


def assert_equal(problem, expressions, meanings):
    values = {SYMBOLS.get(name, name): value for name, value in POINT.items()}
    for expression, meaning in zip(expressions, meanings, strict=True):
        expected = by_python(meaning, a="0.7", k=2, b=3, **POINT)
        assert close(evaluate(expression, values, problem.parameters), expected), meaning


@pytest.mark.parametrize(
    ("equation", "flux", "multiplier", "lower"),
    [
        ("-a*u'' + u = x", "du", "a", "u - x"),
        ("u = a*u'' + x*u''", "du", "a + x", "u"),
        ("-k*u'' = 1", "du", "k", "-1"),
        ("a*(u'' - u)/2 = 0", "du", "-a/2", "-a*u/2"),
        ("-(k*u')' + u = 0", "k*du", "1", "u"),
        ("-(q(u)*u')' = 0", "(1 + u^2)*du", "1", "0"),
        ("(x^2*u')'/x^2 = u", "x^2*du", "-1/x^2", "-u"),
        ("-(k*u')' - a*u'' = 0", "(k + a)*du", "1", "0"),
        ("-a*u'' + (b*u)' = 0", "a*du - b*u", "1", "0"),
        ("-a*u'' + (x*u^2)' = 0", "du", "a", "u^2 + 2*x*u*du"),
        ("-(1 + x)*u'' + (b*u)' = 0", "(1 + x)*du - b*u", "1", "du"),
        ("-u'' = b'", "du + b", "1", "0"),
        ("-x*u'' - (exp(x)*u')' = 0", "du", "x + exp(x)", "-exp(x)*du"),
        ("-(x*u)'' = 0", "u + x*du", "1", "0"),
        ("where(x < 0.5, -a*u'' + u, -u'') = 0", "du", "a", "u"),
        ("-a*u'' + x*u' + u^2 = manufactured", "du", "a", "x*du + u^2 + 6*a*x - 3*x^3 - x^6"),
        ("-(k*u')' = manufactured", "k*du", "1", "6*k*x"),
    ],
)
def test_one_equation(equation, flux, multiplier, lower):
    problem = stated(equation, exact="x^3")
    model = problem.model
    assert_equal(
        problem, fluxes(model) + multipliers(model) + lowers(model), [flux, multiplier, lower]
    )


@pytest.mark.parametrize(
    ("equations", "expected", "second_derivatives"),
    [
        (["-v'' = u", "a*u'' = v"], ["du", "dv"], ["v/a", "-u"]),
        (["-a*v'' = u", "(u' + u*v')' = 0"], ["du + u*dv", "dv"], ["0", "-u/a"]),
        (["(u' + v')' = 1", "u'' = 2"], ["du", "du + dv"], ["2", "1"]),
        (["u'' + v'' = u", "u'' - v'' = v"], ["du", "dv"], ["(u + v)/2", "(u - v)/2"]),
        (["x*u'' + v'' = 1", "(exp(x)*u')' = 0"], ["du", "dv"], ["-du", "1 + x*du"]),
    ],
)
def test_systems(equations, expected, second_derivatives):
    problem = stated(equations)
    model = problem.model
    quotients = [g / m for g, m in zip(lowers(model), multipliers(model), strict=True)]
    assert_equal(problem, [*fluxes(model), *quotients], expected + second_derivatives)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("0*u'' + u = 1", "no diffusion"),
        ("u'' + u = u''", "no diffusion"),
        ("u''^2 = 1", "not linear in its highest"),
        ("where(u'' < 0, 1, 2) + u'' = 0", "not linear in its highest"),
        ("(k*u')'' = 1", "twice something that may jump"),
        ("(k*u)'' = 1", "twice something that may jump"),
        ("-k*u'' + (b*u)' = 0", "which flux"),
        ("-k*u'' - k'*u' = 0", "which flux"),
        ("u'' + u", "no '='"),
        ("u'' = u = 0", "one '='"),
        ("u'' = u(0)", "only in the boundary"),
        ("u'' = manufactured", "give `exact`"),
        ("u'' = 2*manufactured", "whole right-hand side"),
        ("u_xx + u_yy = 1", "give a rectangle"),
        (["u'' = v"], "1 given"),
        (["u'' = v", "u'' = u"], "v has no diffusion"),
        (["u'' = v", "u = 1"], "no equation of its own gives v"),
        (["u'' + v'' = u", "2*u'' + 2*v'' = v"], "has no diffusion"),
        (["u'' + v'' = u", "(k*u')' = v"], "flux that jumps"),
    ],
    ids=str,
)
def test_refused_equations(equation, cause):
    with pytest.raises(InputError, match=f"^(?=equation).*{re.escape(cause)}"):
        stated(equation)


@pytest.mark.parametrize(
    ("boundary", "left", "right"),
    [
        (["u'(1) = a*(1 - u(1)^4)", "u(0) = x + 2"], "u - x - 2", "du - a*(1 - u^4)"),
        (["u(0) = u(1) = 2"], "u - 2", "u - 2"),
        (["u(0) = 2 = u'(1)"], "u - 2", "du - 2"),
        ("u(0) = 1, u_x(2/2) = 3", "u - 1", "du - 3"),
        (["u = 1", "k*u'(0) = q"], "k*du - 1 - u^2", "u - 1"),
        (["q(0) = 2", "k(1)*u'(1) = 1"], "u^2 - 1", "7*du - 1"),
        ((1, "u'(1) = a"), "u - 1", "du - a"),
        (("a", 0.1), "u - a", "u - 0.1"),
    ],
    ids=str,
)
def test_conditions(boundary, left, right):
    problem = stated("u'' = 0", boundary=boundary)
    assert_equal(problem, residuals(problem.model), [left, right])


@pytest.mark.parametrize(
    ("boundary", "cause"),
    [
        ([], "x = 0 has 0"),
        (["u(0) = 0"], "x = 1 has 0"),
        (["u(0) = 0", "u(1) = 0", "u'(1) = 0"], "x = 1 has 2"),
        (["u(0) = 0", "u(1) = 0", "u = 0"], "left over"),
        (["u(0) = u(1)"], "needs 2 conditions"),
        (["u(0) = 0", "u(1.00000000000000000001) = 0"], "not exactly an end"),
        (["u(0) = 0", "u''(1) = 0"], "first derivatives only"),
        (["u(0) = 0", "u(1)"], "no '='"),
        (["u(0) = 0", "u(1) = 0,5"], "point in decimals"),
        (["u(0) = 0", "a = 1"], "no unknown"),
        ((0, 1, 2), "2 values"),
    ],
    ids=str,
)
def test_refused_conditions(boundary, cause):
    with pytest.raises(InputError, match=f"^boundary.*{re.escape(cause)}"):
        stated("u'' = 0", boundary=boundary)


def test_each_unknown_needs_a_condition_at_each_end():
    equations = ["u'' = v", "v'' = u"]
    problem = stated(equations, boundary=["u(0) = v(0)", "u'(0) = 1", "u(1) = v(1) = 0"])
    assert_equal(problem, residuals(problem.model), ["u - v", "du - 1", "u", "v"])
    with pytest.raises(InputError, match="x = 0 repeat each other"):
        stated(equations, boundary=["u(0) = 0", "u(0) = 1", "u(1) = v(1) = 0"])


def test_places_follow_the_parameters_or_are_refused():
    follows = stated("u'' = 0", domain=(0, "2*pi*a"), boundary="u(0) = u(a*pi + pi*a) = 0")
    assert float(follows.with_parameters(a=0.5).domain[1]) == 3.141592653589793
    fixed = stated("u'' = 0", domain=(0, "a"), boundary="u(0) = u(0.7) = 0")
    assert fixed.with_parameters(a="7/10").domain == (0, Fraction(7, 10))
    with pytest.raises(InputError, match=r"place is 0.7, but that end of the domain is 2"):
        fixed.with_parameters(a=2)
    with pytest.raises(InputError, match="not in order"):
        follows.with_parameters(a=-1)


def test_a_rectangle():
    boundary = ["u = 0", "u(0, y) = sin(y)", "u_y(x, 2) = -u(x, 2)", "u_n(x, 0) = a"]
    problem = stated("a*Δu + u_yy = u^3 - x*y", domain=SQUARE, boundary=boundary)
    model = problem.model
    assert (problem.dimension, problem.domain) == (2, SQUARE)
    assert_equal(problem, [*model.diffusion, *lowers(model)], ["-a", "-a - 1", "x*y - u^3"])
    assert_equal(problem, residuals(model), ["u - sin(y)", "u", "-uy - a", "uy + u"])


@pytest.mark.parametrize(
    ("equation", "boundary", "cause"),
    [
        ("u_xx + u = 1", "u = 0", "no diffusion in y"),
        ("u_xxxx + u_yy = 1", "u = 0", "must be of second order"),
        ("-k*u_xx - b*u_yy = 1", "u = 0", "which flux"),
        ("u'' = 1", "u = 0", "not primes"),
        ("Δu = 1", "u(0, y) = 0", "the side x = 1: it has 0"),
        ("Δu = 1", "u(0, 0) = 0", "not an end or a side"),
        ("Δu = 1", "u(0) = 0", "u(0, y)"),
        ("Δu = 1", "u_x = 0", "along the side"),
        (["Δu = v", "Δv = u"], "u = 0", "v has no condition"),
    ],
    ids=str,
)
def test_refused_on_a_rectangle(equation, boundary, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        stated(equation, domain=SQUARE, boundary=boundary)
