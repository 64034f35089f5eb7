import math
import re
import weakref
from decimal import Decimal
from fractions import Fraction

import basix.ufl
import numpy as np
import pytest
import ufl

from expressions.oracle import by_python, close, evaluate
from layerfem.errors import InputError
from layerfem.problem.problem import Problem
from problem.terms import fluxes, lowers, multipliers, residuals

POINT = {"x": "0.3", "y": "0.8", "u": "1.3", "du": "-1.7", "v": "0.6", "dv": "2.9"}
VALUES = dict(zip(("x", "y", "u0", "u0'", "u1", "u1'"), POINT.values(), strict=True))
SQUARE = ((0, 1), (0, 1))


def assert_equal(problem, expressions, meanings):
    for expression, meaning in zip(expressions, meanings, strict=True):
        expected = by_python(meaning, eps="0.01", **POINT)
        assert close(evaluate(expression, VALUES, problem.parameters), expected), meaning


def test_coefficients_are_exact():
    problem = Problem(
        diffusion=1e-16,
        convection=Fraction(1, 3),
        reaction=lambda x: 1.1 + x**2 + ufl.cos(2 * ufl.pi * x),
        source=lambda x: math.pi**2 * ufl.exp(-x[0]) / 3,
        domain=(np.float64(0.1), math.pi),
        boundary=(np.int64(1), Decimal("0.2")),
    )
    model = problem.model
    lower = "du/3 + (1.1 + x^2 + cos(2*pi*x))*u - pi^2*exp(-x)/3"
    assert_equal(
        problem, fluxes(model) + multipliers(model) + lowers(model), ["du", "1e-16", lower]
    )
    assert_equal(
        problem, model.domain.ends[0] + residuals(model), ["0.1", "pi", "u - 1", "u - 0.2"]
    )


@pytest.mark.parametrize(
    ("nonlinearity", "meaning"),
    [
        (lambda x, u, du: x * u * du, "x*u*du"),
        (lambda x, u, eps: u / eps, "u/eps"),
        (lambda t, w: t * w**2, "x*u^2"),
        (lambda c: c**3, "u^3"),
        (ufl.sinh, "sinh(u)"),
        (lambda u, k=3: (k * u**2).dx(0), "6*u*du"),
        (lambda x, u: ufl.sign(x - 0.5) * abs(u), "-u"),
        ("u*u'", "u*du"),
    ],
)
def test_nonlinearities(nonlinearity, meaning):
    problem = Problem(diffusion=1, nonlinearity=nonlinearity, parameters={"eps": 0.01})
    assert_equal(problem, lowers(problem.model), [meaning])


def layer(x, eps):
    return ufl.tanh(x / eps)


OWN_X = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))))


@pytest.mark.parametrize(
    ("source", "meaning"),
    [
        (lambda x, eps: layer(x, eps).dx(0).dx(0), "-2*tanh(x/eps)/cosh(x/eps)^2/eps^2"),
        (lambda x, eps: ufl.div(eps * ufl.grad(x**3)), "6*eps*x"),
        (lambda x: sum(x**k for k in range(300)).dx(0), "1/(1 - x)^2"),
        (lambda x: ufl.Dx(ufl.sin(x), 0) + x.dx(0), "cos(x) + 1"),
        (lambda x: ufl.inner(ufl.grad(x**2), ufl.grad(x**3)), "6*x^3"),
        (lambda x: ufl.conditional(x < 0.5, x**2, x).dx(0).dx(0), "2"),
        (ufl.div(OWN_X * OWN_X[0]), "2*x"),
    ],
)
def test_derivatives_in_a_function(source, meaning):
    problem = Problem(diffusion=1, source=source, parameters={"eps": 0.01})
    assert_equal(problem, lowers(problem.model), [f"-({meaning})"])


@pytest.mark.parametrize(
    "source",
    [
        lambda x, eps: -eps * ufl.div(ufl.grad(x[0] ** 3 * ufl.sin(x[1]))),
        lambda x, y, eps: -eps * ((x**3 * ufl.sin(y)).dx(0, 0) + (x**3 * ufl.sin(y)).dx(1, 1)),
        lambda p, eps: -eps * ufl.tr(ufl.grad(ufl.grad(p[0] ** 3 * ufl.sin(p[1])))),
        "manufactured",
    ],
)
def test_a_rectangle(source):
    problem = Problem(
        diffusion="eps",
        reaction=0,
        source=source,
        exact="x^3*sin(y)",
        domain=SQUARE,
        boundary=((0, "sin(y)"), (0, lambda x: x[0] ** 3)),
        parameters={"eps": 0.01},
    )
    model = problem.model
    assert_equal(
        problem, [*model.diffusion, *lowers(model)], ["eps", "eps", "eps*(6*x - x^3)*sin(y)"]
    )
    assert_equal(problem, residuals(model), ["u", "u - sin(y)", "u", "u - x^3"])


@pytest.mark.parametrize(
    "reaction",
    [
        [[2, "-x"], [-1, lambda x: 3 * x]],
        lambda x: ufl.as_matrix([[2, -x], [-1, 3 * x]]),
        lambda x: ufl.as_matrix([[2, -1], [-x, x]]).T + 2 * x * ufl.diag(ufl.as_vector([0, 1])),
    ],
)
def test_a_system(reaction):
    problem = Problem(
        diffusion=np.array([1e-2, 1e-4]),
        reaction=reaction,
        source=ufl.as_vector([1, 2]),
        nonlinearity=lambda x, u, du: u * du[0],
        boundary=([1, 2], 0),
    )
    model = problem.model
    assert problem.unknowns == ("u1", "u2")
    lower = ["2*u - x*v + u*du - 1", "-u + 3*x*v + v*du - 2"]
    assert_equal(problem, multipliers(model) + lowers(model), ["1e-2", "1e-4", *lower])
    assert_equal(problem, residuals(model), ["u - 1", "v - 2", "u", "v"])


def test_the_size_of_a_system_can_come_from_a_function():
    assert Problem(diffusion=1, source=lambda x: [x, 1, 2]).unknowns == ("u1", "u2", "u3")


def test_the_conservative_form():
    problem = Problem(diffusion=lambda x, u: 1 + x * u, conservative=True)
    assert_equal(problem, fluxes(problem.model) + multipliers(problem.model), ["(1 + x*u)*du", "1"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"diffusion": None}, "no diffusion"),
        ({"diffusion": 0}, "no diffusion"),
        ({"equation": "u'' = 1"}, "not both"),
        ({"source": math.nan}, "source: nan is not a finite"),
        ({"source": 1j}, "source: expected a real number"),
        ({"source": True}, "source: expected a real number"),
        ({"source": lambda x: None}, "source: expected a real number"),
        ({"source": lambda x: math.sin(2 * x)}, "use ufl.exp"),
        ({"source": lambda x: np.exp(x)}, "use ufl.exp"),
        ({"source": np.exp}, "use ufl.exp"),
        ({"source": math.exp}, "use ufl.exp"),
        ({"source": lambda x: 1 if x < 0.5 else 2}, "ufl.conditional"),
        ({"source": lambda x: x < 0.5}, "not a comparison"),
        ({"source": lambda x: ufl.imag(x)}, "Imag is not supported"),
        ({"source": lambda x: abs(abs(x))}, "too deeply"),
        ({"parameters": {"a": "sin(exp(1e5))"}}, "lost to cancellation"),
        ({"source": lambda x, eps: x}, "'eps' is not x, u, du or a parameter"),
        ({"nonlinearity": lambda x, u, k: k * u}, "'k' is not x, u, du or a parameter"),
        ({"nonlinearity": lambda u, k: k * u}, "'k' is not x, u, du or a parameter"),
        ({"reaction": [[1, 2], [3]]}, "2 by 2 matrix"),
        ({"reaction": [1, 2], "source": [1, 2, 3]}, "source: expected one entry for each"),
        ({"reaction": [1] * 65}, "to 64"),
        ({"exact": "u"}, "exact: this must not hold an unknown"),
        ({"domain": (1, 0)}, "domain: the ends 1.0 and 0.0 are not in order"),
        ({"domain": (math.inf, 0)}, "domain: the ends are not in order"),
        ({"domain": (0, "x")}, "domain: this must be a constant"),
        ({"domain": [(0, 1)] * 3}, "domain: expected an interval"),
        ({"parameters": {"x": 1}}, "already has a meaning"),
        ({"parameters": {"a b": 1}}, "not a name"),
        ({"parameters": {"a": "x"}}, "belong under [define]"),
        ({"parameters": {"a": "log(0)"}}, "parameter a: the value is not a finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Problem(**{"diffusion": 1, **keywords})


def test_other_parameters_share_the_model():
    first = Problem(
        diffusion=lambda d, lambda_: d * lambda_, parameters={"d": "eps^2", "eps": 0.1, "lambda": 2}
    )
    for eps in 1e-3, Fraction(1, 1000), Decimal("0.001"), "10^-3", "lambda/4000":
        second = first.with_parameters(eps=eps, lambda_=4)
        assert second.model is first.model
        assert second.parameters.exact(multipliers(second.model)[0]) == Fraction(4, 10**6)
    assert second.parameter_values == {"d": 1e-6, "eps": 1e-3, "lambda": 4}
    assert first.parameter_values == {"d": 0.01, "eps": 0.1, "lambda": 2}
    assert first.with_parameters(ε=0.5).parameter_values["d"] == 0.25
    assert len(weakref.WeakSet([first, second])) == 2
    assert Problem.from_model(first.model, second.parameters).parameter_values["eps"] == 1e-3


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"epsilon": 1}, "did you mean 'eps'"),
        ({"EPS": 1}, "did you mean 'eps'"),
        ({"Re": 1}, "the parameters are eps, k"),
        ({"eps": "2*k"}, "circle"),
        ({"eps": 0}, "parameter k: the value is not a finite"),
        ({"eps": "1,5"}, "parameter eps, column 2"),
        ({"eps": [1, 2]}, "not a list"),
    ],
    ids=str,
)
def test_refused_parameters(values, message):
    problem = Problem(diffusion="eps", parameters={"eps": 0.1, "k": "1/eps"})
    with pytest.raises(InputError, match=re.escape(message)):
        problem.with_parameters(**values)
