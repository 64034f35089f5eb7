"""Formulas as text, parsed straight into UFL. No text is ever run or passed on."""

import math
from functools import partial

from ufl import classes
from ufl.core.expr import Expr

from layerfem.expressions import functions
from layerfem.expressions.algebra import total, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.grammar import DERIVATIVES, Grammar, Value
from layerfem.expressions.scope import FUNCTIONS, Scope
from layerfem.expressions.symbols import Integral, T, UnknownConstant, integral
from layerfem.expressions.text import CLOSING, Token, brief, suggestion

INFINITY = ("inf", "infinity", "∞")
LAPLACIANS = ("Delta", "laplacian", "laplace")


def parse_formula(text: str, scope: Scope, *, with_places: bool = False) -> Expr:
    """One formula. Derivatives of data in it are taken piece by piece.

    `with_places` allows `u(0)` and `integral(u)`.
    """
    parser = Parser(text, scope, piecewise=True, with_places=with_places)
    expression = parser.value()
    parser.finish()
    return scope.admit(expression)


def parse_equalities(
    text: str, scope: Scope, *, with_places: bool = False
) -> list[list[Expr | None]]:
    """Chains `a = b = c`, with commas between them. None stands for `manufactured`."""
    parser = Parser(text, scope, piecewise=with_places, with_places=with_places)
    chains = [parser.chain()]
    while parser.accept(",", ";", "and") and parser.next.kind != "end":
        chains.append(parser.chain())
    parser.finish()
    return chains


class Parser(Grammar):
    """Names, functions, derivatives and places."""

    def __init__(
        self, text: str, scope: Scope, *, piecewise: bool = True, with_places: bool = False
    ) -> None:
        super().__init__(text, scope)
        self.piecewise, self.with_places = piecewise, with_places

    def chain(self) -> list[Expr | None]:
        """The sides of `a = b = c`."""
        sides = [self._side()]
        while self.accept("="):
            sides.append(self._side())
        if len(sides) == 1:
            self.finish("'='")
            example = "u(0) = 0, with a point in decimals" if self.with_places else "-u'' + u = 1"
            self.fail(self.next, f"there is no '='; write both sides, as in {example}")
        return sides

    def _side(self) -> Expr | None:
        after = self.tokens[self.position - 1].kind == "=" and not self.with_places
        word = self.next.text.lower()
        if after and word == "manufactured" and self.upcoming(2)[1] in ("end", ",", ";"):
            self.take()
            return None
        return self.scope.admit(self.value())

    def word(self, token: Token) -> Value:
        """A declared name, a derivative such as `u_x`, or a function with its arguments."""
        scope, name = self.scope, token.text
        if name in scope.tables:
            return self._call(token)
        if name in scope.functions:
            return self._with_arguments(token, scope.names[name])
        if name in scope.names:
            if self.upcoming(3) in (["(", "name", ")"], ["(", "name", ","], ["(", "number", ")"]):
                self.fail(token, f"{name} is not a function; write {name} alone, or {name}*(...)")
            return scope.names[name]
        if (derivative := self.apply(token, lambda: scope.subscripted(name))) is not None:
            return self._with_arguments(token, derivative)
        is_operator = token.kind in ("laplacian", "∇") or name in (*LAPLACIANS, "div", "grad")
        if is_operator and scope.coordinates:
            return self._operator(token)
        if name in FUNCTIONS or name in ("dot", "integral"):
            return self._call(token)
        if token.kind == "∂":
            self.fail(token, "write derivatives as ∂u/∂x, ∂²u/∂x² or ∂/∂x(...)")
        if name.lower() in INFINITY:
            self.fail(token, "infinity can only be an end of the domain, or the place in u(inf)")
        advice = scope.advice(name)
        if self.next.kind in DERIVATIVES:
            listed = f'if it is an unknown, list it: unknowns = ["{name[:60]}"]'
            advice = scope.likely_spelling(name, f"{listed}; if it is data, put it under [define]")
        elif self.next.kind == "(" and not self.with_places and "*" not in advice:
            meant = suggestion(name, FUNCTIONS) if len(name) > 2 else ""
            advice = meant or "give it a formula under [define], or its rows under [tables]"
        self.fail(token, f"unknown name {brief(name)}; {advice}")

    def suffixed(self, operand: Value) -> Value:
        """The operand with the derivatives that follow it, and the place in `(k*u')(0)`."""
        bracketed = self.tokens[self.position - 1].kind in CLOSING.values()
        value = self._derivatives(operand)
        if bracketed and self.with_places and self._is_plain_bracket() and self._is_field(value):
            token, start = self.next, self.position
            if any(isinstance(a, float) or a in self.scope.ends for a in self._arguments()):
                self.position = start
                return self._with_arguments(token, value)
            self.position = start
        return value

    def _is_plain_bracket(self) -> bool:
        """Whether a short bracket comes next that holds no other, so that it may be read twice."""
        kinds = self.upcoming(20)
        return kinds[0] == "(" and ")" in kinds and "(" not in kinds[1 : kinds.index(")")]

    def _is_field(self, value: Value) -> bool:
        """Whether it holds an unknown function, and no value of one at a place."""
        if isinstance(value, tuple):
            return False
        varying = variables_in(value) - set(self.scope.independent)
        fields = {s for s in varying if not isinstance(s, UnknownConstant | Integral)}
        return bool(fields) and fields.isdisjoint(self.scope.placed)

    def _derivatives(self, operand: Value) -> Value:
        scope = self.scope
        while token := self.accept(*DERIVATIVES):
            if token.kind != "primes":
                by = partial(scope.by_subscript, subscript=token.text, piecewise=self.piecewise)
                operand = self.apply(token, by, operand)
            elif len(scope.coordinates) == 2:
                self.fail(token, "in two dimensions write u_x, u_y, u_xx and u_yy, not primes")
            else:
                for _ in token.text:
                    operand = self._derivative(token, operand, 0)
        return operand

    def _derivative(self, token: Token, operand: Value, axis: int) -> Expr:
        coordinate = (self.scope.coordinates or (T,))[axis]
        take = partial(self.scope.derivative, axis=coordinate, piecewise=self.piecewise)
        return self.apply(token, take, operand)

    def _operator(self, token: Token) -> Value:
        """The gradient, divergence or Laplacian. In one dimension a vector is a number."""
        name = "div" if token.kind == "∇" and self.accept("*") else token.text
        if self.next.kind in CLOSING:
            operand, *more = self.brackets()
        elif self.next.text in self.scope.unknowns or self.next.kind == "∇":
            operand, more = self.signed(), []
            if self.tokens[self.position - 1].kind in ("superscript", "number"):
                self.fail(token, "how far this reaches is ambiguous; put its operand in brackets")
        else:
            self.fail(token, "this must stand before an unknown or a bracket, as in Δu or grad(u)")
        if more:
            self.fail(token, f"{token.text} takes one argument")
        axes = range(len(self.scope.coordinates))
        if name != "div":
            gradient = tuple(self._derivative(token, operand, axis) for axis in axes)
            operand = gradient if len(gradient) > 1 else gradient[0]
            if name in ("grad", "∇"):
                return operand
        components = operand if isinstance(operand, tuple) else (operand,)
        if len(components) != len(axes):
            self.fail(token, "div takes a vector, as in div(k*grad(u))")
        return total([self._derivative(token, components[axis], axis) for axis in axes])

    def _call(self, token: Token) -> Value:
        name = token.text
        if self.next.kind not in CLOSING:
            example = f"{name}(x)^2" if self.next.kind in ("^", "superscript") else f"{name}(x)"
            self.fail(token, f"{name} needs brackets straight after it; write {example}")
        arguments = self.brackets()
        if name in self.scope.tables:
            if len(arguments) != 1:
                self.fail(token, f"a table takes one argument, as in {name}(x)")
            return self.apply(token, self.scope.tables[name], *arguments)
        if name == "integral":
            return self._integral(token, arguments)
        if name == "dot":
            if len(arguments) != 2:
                self.fail(token, "dot takes two vectors, as in dot((1, 0), grad(u))")
            return self.times(token, *arguments)
        if name == "where":
            if len(arguments) != 3 or not isinstance(arguments[0], classes.Condition):
                self.fail(token, "where takes a comparison and two values: where(x < 0.5, a, b)")
            values = [self.scalar(token, argument) for argument in arguments[1:]]
            return FUNCTIONS[name](arguments[0], *values)
        if name in functions.FUNCTIONS and functions.FUNCTIONS[name][0] == 2:
            if len(arguments) != 2:
                example = "y, x" if name == "atan2" else "order, x"
                self.fail(token, f"{name} takes two arguments: {name}({example})")
        elif (len(arguments) > 1) != (name in ("min", "max")):
            count = "one argument" if len(arguments) > 1 else "two arguments or more"
            self.fail(token, f"{name} takes {count}; decimals are written as in 0.5")
        return self.apply(token, FUNCTIONS[name], *arguments)

    def _integral(self, token: Token, arguments: list[Value]) -> Expr:
        if not self.with_places:
            self.fail(
                token,
                "an integral can stand only in conditions and outputs; name it under"
                " [unknown_parameters], with a condition such as m = integral(u)",
            )
        if len(arguments) > 1:
            self.fail(token, "integral(f) is over the domain; for a part, use where(x < a, f, 0)")
        integrand = self.apply(token, self.scope.expanded, arguments[0])
        if any(isinstance(s, Integral) or s in self.scope.placed for s in variables_in(integrand)):
            self.fail(token, "an integrand cannot hold an integral or a value at a place")
        return integral(self.scope.admit(integrand))

    def _arguments(self) -> list[Value | float]:
        """The entries of a bracket that may be a place."""

        def entry() -> Value | float:
            start = self.position
            sign, word = self.accept("+", "-"), self.next.text
            if word.lower() in INFINITY and word not in self.scope.names:
                self.take()
                return -math.inf if sign and sign.kind == "-" else math.inf
            self.position = start
            return self.logic()

        return self.brackets(entry)

    def _with_arguments(self, token: Token, value: Expr) -> Value:
        """`u`, `u(0)`, `u'(x)`, `c(x)` or `k(u)`; any other bracket might be meant as a factor."""
        scope, value = self.scope, self._derivatives(value)
        if self.next.kind != "(":
            return value
        first, space = self.position, list(scope.coordinates)
        place = [a if isinstance(a, float) else self.scalar(token, a) for a in self._arguments()]
        if T in scope.independent and place[len(space) :] == [scope.names[scope.label(T)]]:
            place = place[:-1]
        variables = variables_in(scope.admit(scope.expanded(value)))
        needed = {s for s in variables if not isinstance(s, UnknownConstant)}
        own = {*scope.independent, *(variables if value not in scope.values else ())}
        if place == space or needed <= set(place) <= own:
            return value
        finite = [entry for entry in place if not isinstance(entry, float)]
        fits = len(place) in (len(space), len(scope.independent))
        if self.with_places and fits and variables_in(*finite) <= set(space):
            if self._is_field(value):
                return scope.at(value, tuple(place))
            signs = any(t.kind in ("+", "-") for t in self.tokens[first + 2 : self.position])
            if not signs and finite == place:
                axes = [T] if needed == {T} and len(place) == 1 else scope.independent
                return substitute(scope.expanded(value), dict(zip(axes, place, strict=False)))
        name = token.text if token.kind == "name" else "(...)"
        if self.with_places:
            at = ", ".join(["0", *list(scope.axes)[1:]])
            self.fail(token, f"write {name}({at}) for a value there, {name}*(...) for a product")
        self.fail(
            token,
            f"{name}(...) is ambiguous; write {name}*(...) for a product. Values at other places"
            f" than {', '.join(scope.axes)} can stand only in the boundary conditions and outputs",
        )
