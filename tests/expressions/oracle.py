"""UFL trees and formula text evaluated by mpmath, without any of layerfem's arithmetic."""

import operator
import re
from fractions import Fraction

import mpmath
from hypothesis import strategies as st
from ufl import classes

from layerfem.expressions.symbols import PI, Number, Parameter, Symbol

mp = mpmath.mp.clone()
mp.dps = 120

FUNCTIONS = ("exp", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf", "ln")
OPERATIONS = {name.title(): getattr(mp, name) for name in FUNCTIONS} | {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Abs": abs,
    "MinValue": min,
    "MaxValue": max,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "AndCondition": operator.and_,
    "OrCondition": operator.or_,
    "NotCondition": operator.not_,
}


def real(value):
    if isinstance(value, Fraction):
        return mp.mpf(value.numerator) / value.denominator
    return mp.mpf(value)


def evaluate(expression, values=None, parameters=None):
    """`values` go by the symbols' names: x, y, u0, u0', ..."""
    done = {}

    def visit(node):
        if id(node) not in done:
            done[id(node)] = work_out(node)
        return done[id(node)]

    def work_out(node):
        match node:
            case Number():
                return real(node.value)
            case Parameter():
                return visit(parameters.expressions[node.name])
            case Symbol():
                return +mp.pi if node is PI else real(values[node.name])
            case classes.Zero():
                return mp.zero
            case classes.RealValue():
                assert node.value() == int(node.value()), "a rounded literal"
                return mp.mpf(node.value())
            case classes.Conditional():
                condition, then, otherwise = node.ufl_operands
                return visit(then if visit(condition) else otherwise)
        return OPERATIONS[type(node).__name__](*map(visit, node.ufl_operands))

    return visit(expression)


def by_python(text, **values):
    """A formula's value by Python's own parser."""
    names = {name: getattr(mp, name) for name in (*FUNCTIONS, "log", "pi", "mpf")}
    names["where"] = lambda condition, then, otherwise: then if condition else otherwise
    code = re.sub(r"(?<![\w.])\d[\d.]*(e-?\d+)?", r"mpf('\g<0>')", text.replace("^", "**"))
    return eval(code, names | {name: real(value) for name, value in values.items()})


def close(a, b, tolerance=1e-100):
    return abs(a - b) <= tolerance * max(1, abs(b))


def formulas(*names, smooth=False):
    """Formulas that are finite, and of moderate size, for moderate values of the names."""
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}/(1.5 + sin({}))", "(1.1 + cos({}))^tanh({})"]
    forms += ["(-{})", "sin({})", "cos({})", "atan({})", "tanh({})", "erf({})", "tan(sin({}))"]
    forms += ["exp(cos({}))", "sinh(atan({}))", "cosh(atan({}))", "(1 - tanh({})^2)"]
    forms += ["log(2 + ({})^2)", "sqrt(1 + ({})^2)", "atan({})^3", "(2 + sin({}))^-2"]
    if not smooth:
        forms += ["abs({})", "min({}, {})", "max({}, {})", "where(x < 0.37109, {}, {})"]
        forms += ["where(0.20117 <= x < 0.71093 or x > 0.90313, {}, {})"]
    return st.recursive(
        st.sampled_from([*names, *names, "1", "2", "0.1", "3e-1", "7", "pi"]),
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=12,
    )
