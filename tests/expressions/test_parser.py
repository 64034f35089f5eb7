import contextlib
import re
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from expressions.oracle import by_python, close, evaluate, formulas
from layerfem.errors import InputError
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import number
from layerfem.expressions.tape import Tape

seeded = settings(max_examples=300, deadline=None, derandomize=True)
CONSTANTS = {"eps": Fraction(3, 7), "lambda": Fraction(5, 3), "mu_1": Fraction(11), "d": 2}
PARAMETERS = Parameters({name: number(value) for name, value in CONSTANTS.items()})
X, U, DU, DDU = Fraction(3, 10), Fraction(13, 10), Fraction(-17, 10), Fraction(19, 10)


def value(text):
    scope = Scope(CONSTANTS, 1, ["u"])
    expression = scope.expanded(parse_formula(text, scope))
    return evaluate(expression, {"x": X, "u0": U, "u0'": DU, "u0''": DDU}, PARAMETERS)


def expected(text):
    return by_python(text, x=X, u=U, du=DU, ddu=DDU, eps=CONSTANTS["eps"], lam=CONSTANTS["lambda"])


@seeded
@given(formulas("x", "eps", "u"))
def test_formulas_mean_what_they_mean_in_python(text):
    assert close(value(text), expected(text))


@seeded
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["+", "-", "*", "/", "*-", "/-"]),
            st.sampled_from(["x", "2", "0.3", "u^2", "2^-x", "u^x^2", "eps**3"]),
        ),
        min_size=1,
        max_size=20,
    )
)
def test_precedence_without_brackets(pairs):
    text = "-x^2" + "".join(sign + operand for sign, operand in pairs)
    assert close(value(text), expected(text))


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("−ε²u″ + λ(1 + x³)·u′", "-eps^2*ddu + lam*(1 + x^3)*du"),
        ("ϵu’’ – 𝜀 × 𝑥", "eps*ddu - eps*x"),
        ("2·10⁻³ + 1e−2 + .5 + 5.", "5.512"),
        ("μ₁ + µ_1", "22"),
        ("2x + 2 pi x + 3sin(πx)", "2*x + 2*pi*x + 3*sin(pi*x)"),
        ("x(1 + x)(2 - x)u", "x*(1 + x)*(2 - x)*u"),
        ("eps^2 u''(x) + u(x)", "eps^2*ddu + u"),
        ("e^{-x} + e^x + e²", "exp(-x) + exp(x) + exp(2)"),
        ("ln(x) + log10(1000) + arctan(x)", "log(x) + 3 + atan(x)"),
        ("sech(x) + coth(x)", "1/cosh(x) + 1/tanh(x)"),
        ("√ε + √(1 + x)/2", "sqrt(eps) + sqrt(1 + x)/2"),
        ("2*[x\u00a0+\u200b 1]", "2*(x + 1)"),
        ("u_xx + u_x + Δu", "2*ddu + du"),
        ("u'^2 + (u^2)' + (x*u')'", "du^2 + 2*u*du + du + x*ddu"),
        ("sin(x)'' + (u')'", "-sin(x) + ddu"),
        ("abs(abs(-x)) + min(3, x, 2) + max(1, 2, 3)", "2*x + 3"),
        ("where((x ≥ 0.3) & (x ≤ 0.3), 1, 2) + where(x < 0.3, 10, 20)", "21"),
        ("exp(0)/(exp(0) + exp(0) + cos(0))", "1/3"),
        ("0.1 + 0.2 - 0.3 + (-2)^3", "-8"),
    ],
)
def test_text_as_on_paper(text, meaning):
    assert close(value(text), expected(meaning))


@pytest.mark.parametrize(
    ("text", "column", "remedy"),
    [
        ("1/2x", 4, "(a/b)*c or a/(b*c)"),
        ("1/2 sin(x)", 5, "ambiguous"),
        ("e^2x", 4, "a^(b*c)"),
        ("e^-x/eps", 5, "exp(-a/b)"),
        ("u^2'", 4, "(u^2)' or (u')^2"),
        ("√2x", 1, "sqrt(...)"),
        ("1d-8", 2, "1e-8"),
        ("u(1 - u)", 1, "u*(...)"),
        ("eps(x)", 1, "not a function"),
        ("x 2", 3, "operator is missing"),
        ("0,5*x", 2, "decimals with a point"),
        ("sin x", 1, "sin(x)"),
        ("sin^2(x)", 1, "sin(x)^2"),
        ("Sin(x)", 1, "did you mean 'sin'"),
        ("1 + epsilon", 5, "did you mean 'eps'"),
        ("xu'", 1, "x*u"),
        ("v''", 1, 'unknowns = ["v"]'),
        ("du/dx^2", 1, "d^2u/dx^2 or (du/dx)^2"),
        ("2*e", 3, "exp(1)"),
        ("|x|", 1, "abs(x)"),
        ("\\sin(x)", 1, "LaTeX"),
        ("(1 + x", 1, "not closed"),
        ("1 + x)", 6, "closes nothing"),
        ("1 +", 4, "the formula ends"),
        ("", 1, "the formula ends"),
        ("(x < 1)*2", 8, "where("),
        ("where(x, 1, 2)", 1, "a comparison and two values"),
        ("where(x == 1, 1, 2)", 9, "compare with <"),
        ("min(x)", 1, "two arguments"),
        ("x/(1 - 1)", 2, "divides by zero"),
        ("(-8)^(1/3)", 5, "no real power"),
        ("u" + "'" * 17, 18, "limit of order 16"),
        ("9^9^9^9^9", 6, "past the limit"),
        ("1e999999999999999999999", 1, "past the limit"),
        ("(" * 5000 + "x" + ")" * 5000, 51, "limit of 50"),
        ("-" * 5000 + "x", 52, "limit of 50"),
        ("__import__('os')", 1, "unknown name"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_give_column_and_remedy(text, column, remedy):
    with pytest.raises(InputError, match=f"^column {column}: .*{re.escape(remedy)}"):
        value(text)


def test_a_sum_of_thousands_of_terms_can_be_differentiated():
    text = "(" + " + ".join(f"x^{k}" for k in range(2000)) + ")'"
    assert close(value(text), expected("1/(1 - x)^2"))


WORDS = [*"xu012+-*/^()(),'<=e ²′−ε√[]Δ.", "eps", "sin(", "where(", "min(", "abs(", "and", "1e308"]


@settings(seeded, max_examples=1500)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_formula_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert Tape([parse_formula(text, Scope(CONSTANTS, 1, ["u"]))]).outputs
