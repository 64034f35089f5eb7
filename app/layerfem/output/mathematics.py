"""A problem as typeset mathematics, in the normal form that is solved."""

import math
from collections.abc import Iterator
from typing import SupportsFloat

from ufl.core.expr import Expr

from layerfem.expressions import symbols
from layerfem.expressions.algebra import MINUS_ONE, extent, negate, unfolded
from layerfem.expressions.special import Call
from layerfem.marked import Marked
from layerfem.output.escaping import for_latex, math_name
from layerfem.problem.model import Condition, Part, Side
from layerfem.problem.problem import Problem

_MOST_OPERATIONS = 300
"""A longer expression, such as a manufactured source, is shown as dots."""
_RELATIONS = {
    **{"LT": "<", "GT": ">", "LE": r"\le", "GE": r"\ge", "EQ": "=", "NE": r"\ne"},
    **{"AndCondition": r"\land", "OrCondition": r"\lor"},
}
_FUNCTIONS = {"Ln": "log", "MinValue": "min", "MaxValue": "max", "NotCondition": "not"}


def problem_latex(problem: Problem) -> str:
    """The equations, their domain, the conditions and the parameters, one to a line."""
    model, printer = problem.model, _Printer(problem)
    intervals = [problem.domain] if problem.dimension == 1 else problem.domain
    where = r" \times ".join(f"({_number(a)}, {_number(b)})" for a, b in intervals)
    if not hasattr(model.domain, "ends"):
        where = rf"\Omega \subset {where}"
    if model.time:
        where += rf",\ {printer(model.time.start)} < t \le {printer(model.time.end)}"
    lines = [rf"{printer.equation(i)} && \text{{in }} {where}" for i in range(len(model.unknowns))]
    lines += map(printer.condition, model.conditions)
    for i, start in enumerate(model.time.initial if model.time else ()):
        lines.append(rf"{printer(symbols.unknown(i))} &= {printer(start)} && \text{{at the start}}")
    lines += [f"{math_name(n)} &= {_number(v)}" for n, v in problem.parameter_values.items()]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def _number(value: SupportsFloat) -> str:
    if math.isinf(value):
        return r"\infty" if float(value) > 0 else r"-\infty"
    return for_latex(Marked("", f"{float(value):.12g}")).strip("$")


class _Printer:
    """UFL expressions as LaTeX, in the user's names."""

    def __init__(self, problem: Problem) -> None:
        self.model = problem.model
        self.axes = [math_name(name) for name in problem.coordinates]

    def __call__(self, expression: Expr) -> str:
        return self._sum(sorted((term[1:] for term in self._terms(expression)), key=lambda t: t[0]))

    def equation(self, i: int) -> str:
        """Equation i, with the data on the right."""
        flux, multiplier, lower, capacity = self.model.equations[i]
        terms = [self._term(capacity, rf"\partial_t {self(symbols.unknown(i))}")]
        for axis, part in enumerate(flux):
            if isinstance(part, symbols.Unknown):
                orders = (n + (k == axis) for k, n in enumerate(part.orders))
                slope = self(symbols.unknown(part.index, *orders))
            else:
                mark = "'" if len(flux) == 1 else f"_{{{self.axes[axis]}}}"
                slope = rf"\left({self(part)}\right){mark}"
            negative, text = self._term(multiplier, slope)
            terms.append((not negative, text))
        return self._relation(lower, terms)

    def condition(self, condition: Condition) -> str:
        """A condition and its place."""
        place, where = condition.place, r"\text{on the boundary}" if len(self.axes) == 2 else ""
        if isinstance(place, Side):
            end = self.model.domain.ends[place.axis][place.end]  # type: ignore[union-attr]
            value = _number(math.inf if place.end else -math.inf) if end is None else self(end)
            where = rf"\text{{at }} {self.axes[place.axis]} = {value}"
        elif isinstance(place, Part):
            relations = [f"{self(each)} = 0" for each in place.equations]
            relations += [rf"{self(each)} \le 0" for each in place.inequalities]
            where = r"\text{on }" + (r",\ ".join(relations) or math_name(place.name))
        return f"{self._relation(condition.residual, [])} && {where}"

    def _relation(self, residual: Expr, left: list[tuple[bool, str]]) -> str:
        """The terms with an unknown on the left, and the others on the right."""
        right = []
        for part, negative, text in self._terms(residual):
            found = symbols.symbols_in(part) - {symbols.X, symbols.Y, symbols.T, symbols.PI}
            if all(isinstance(each, symbols.Number | symbols.Parameter) for each in found):
                right.append((not negative, text))
            else:
                left.append((negative, text))
        return f"{self._sum(left)} &= {self._sum(right)}"

    def _terms(self, expression: Expr, negated: bool = False) -> Iterator[tuple[Expr, bool, str]]:
        """Each term of a sum with its sign and its text; a minus before brackets is taken in."""
        for part in _operands(expression, "Sum"):
            if type(part).__name__ == "Product" and any(f is MINUS_ONE for f in part.ufl_operands):
                yield from self._terms(negate(part), not negated)
            else:
                negative, text = self._term(part)
                yield part, negative != negated, text

    def _sum(self, terms: list[tuple[bool, str]]) -> str:
        signed = (f"{'-' if negative else '+'} {text}" for negative, text in terms if text)
        return " ".join(signed).removeprefix("+ ") or "0"

    def _term(self, expression: Expr, last: str = "") -> tuple[bool, str]:
        """Whether a product is negative, and its factors; no text if it is zero."""
        factors = [unfolded(each) for each in _operands(expression, "Product")]
        value = math.prod(each.value for each in factors if isinstance(each, symbols.Number))
        others = [each for each in factors if not isinstance(each, symbols.Number)]
        others.sort(key=lambda each: isinstance(each, symbols.Unknown))
        texts = [_number(abs(value))] if abs(value) != 1 else []
        texts += [*map(self._factor, others), *([last] if last else [])]
        return value < 0, (r"\,".join(texts) or "1") if value else ""

    def _factor(self, node: Expr) -> str:
        kind, operands = type(node).__name__, node.ufl_operands
        if isinstance(node, symbols.Symbol):
            return self._symbol(node)
        if extent(node)[1] > _MOST_OPERATIONS:
            return r"(\cdots)"
        if kind == "Sum":
            return rf"\left({self(node)}\right)"
        texts = list(map(self, operands))
        if kind == "Power":
            simple = isinstance(operands[0], symbols.Symbol) and not set(texts[0]) & set("'^-")
            return (texts[0] if simple else rf"\left({texts[0]}\right)") + f"^{{{texts[1]}}}"
        if kind in _RELATIONS:
            return f"[{texts[0]} {_RELATIONS[kind]} {texts[1]}]"
        forms = {
            "Division": r"\frac{{{0}}}{{{1}}}",
            "Sqrt": r"\sqrt{{{0}}}",
            "Abs": r"\left|{0}\right|",
            "Conditional": r"\begin{{cases}} {1} & {0} \\ {2} & \text{{otherwise}} \end{{cases}}",
        }
        if kind in forms:
            return forms[kind].format(*texts)
        if isinstance(node, Call):  # A table's name ends in a digest, and an order comes last.
            kind, texts = node.function.name.partition("#")[0], texts[::-1]
        name = math_name(_FUNCTIONS.get(kind, kind if isinstance(node, Call) else kind.lower()))
        return rf"{name}\left({', '.join(texts)}\right)"

    def _symbol(self, symbol: symbols.Symbol) -> str:
        if isinstance(symbol, symbols.Unknown):
            name, (in_x, in_y) = math_name(self.model.unknowns[symbol.index]), symbol.orders
            if len(self.axes) == 1:
                return name + "'" * in_x
            axes = " ".join([self.axes[0]] * in_x + [self.axes[1]] * in_y)
            return rf"\partial_{{{axes}}} {name}" if axes else name
        if isinstance(symbol, symbols.PointValue):
            place = (_number(c) if isinstance(c, float) else self(c) for c in symbol.place)
            return f"{self(symbols.unknown(symbol.unknown, *symbol.orders))}({', '.join(place)})"
        if isinstance(symbol, symbols.Integral):
            return rf"\int {self._factor(symbol.integrand)}"
        names = dict(zip((symbols.X, symbols.Y), self.axes, strict=False))
        for i, name in enumerate(self.model.unknowns):
            names[symbols.outward(i)] = rf"\partial_n {math_name(name)}"
        return names.get(symbol) or math_name(symbol.name)


def _operands(expression: Expr, kind: str) -> Iterator[Expr]:
    """The terms of a sum, or the factors of a product."""
    if type(expression).__name__ == kind and extent(expression)[1] <= 10 * _MOST_OPERATIONS:
        for operand in expression.ufl_operands:
            yield from _operands(operand, kind)
    else:
        yield expression
