"""Formulas as text, parsed straight into UFL. No text is ever run or passed on."""

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple, NoReturn

from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import combine, literal, multiply, negate, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.scope import FUNCTIONS, U_XX, U_YY, Scope
from layerfem.expressions.text import Token, brief, error_at, suggestion, tokenize
from layerfem.limits import MAX_NESTING

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_COMPARISONS = {"<": classes.LT, "<=": classes.LE, ">": classes.GT, ">=": classes.GE}
_STARTS_FACTOR = ("name", "number", "laplacian", "√", *_CLOSING)


class Side(NamedTuple):
    """One side of an equals sign (None for `manufactured`), and the places in it, as in u(0)."""

    expression: Expr | None
    places: list[tuple[Expr, ...]]


def parse_formula(text: str, scope: Scope) -> Expr:
    """One formula. Derivatives of data in it are taken piece by piece."""
    parser = _Parser(text, scope, piecewise=True)
    expression = parser.value()
    parser.finish()
    return scope.admit(expression)


def parse_equalities(text: str, scope: Scope, *, with_places: bool = False) -> list[list[Side]]:
    """Chains `a = b = c`, with commas between them; `with_places` allows `u(0)`."""
    parser = _Parser(text, scope, piecewise=with_places, with_places=with_places)
    chains = [parser.chain()]
    while parser.accept(",", ";", "and") and parser.next.kind != "end":
        chains.append(parser.chain())
    parser.finish()
    return chains


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str, scope: Scope, piecewise: bool, with_places: bool = False) -> None:
        self.text, self.scope = text, scope
        self.piecewise, self.with_places = piecewise, with_places
        self.tokens = tokenize(text, scope.names)
        self.position = self.nesting = 0
        self.places: list[tuple[Expr, ...]] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def upcoming(self, count: int) -> list[str]:
        return [token.kind for token in self.tokens[self.position : self.position + count]]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.next.kind in kinds else None

    def fail(self, token: Token, message: str) -> NoReturn:
        raise error_at(self.text, token.start, message) from None

    def apply(self, token: Token, operation: Callable[..., Expr], *operands: Any) -> Expr:
        """An operation on values, with any refusal pointed at the token."""
        for operand in operands:
            self.numeric(token, operand)
        try:
            return operation(*operands)
        except InputError as error:
            self.fail(token, str(error))

    def numeric(self, token: Token, operand: Expr) -> Expr:
        if isinstance(operand, classes.Condition):
            self.fail(token, "a comparison is not a number; write where(x < 0.5, 1, 0)")
        return operand

    def finish(self, expected: str = "the end of the formula") -> None:
        token = self.next
        if token.kind in _CLOSING.values():
            self.fail(token, f"this {token.text!r} closes nothing; check the brackets")
        if token.kind == ",":
            self.fail(token, "unexpected comma; write decimals with a point, as in 0.5")
        if token.kind in _COMPARISONS:
            self.fail(token, "a comparison belongs in where(x < 0.5, a, b); leave out any range")
        if token.kind != "end":
            self.fail(token, f"expected {expected}, not {brief(token.text)}; remove it")

    def chain(self) -> list[Side]:
        sides = [self.side()]
        while self.accept("="):
            sides.append(self.side())
        if len(sides) == 1:
            self.finish("'='")
            example = "u(0) = 0, with a point in decimals" if self.with_places else "-u'' + u = 1"
            self.fail(self.next, f"there is no '='; write both sides, as in {example}")
        return sides

    def side(self) -> Side:
        self.places = []
        after = self.tokens[self.position - 1].kind == "=" and not self.with_places
        word = self.next.text.lower()
        if after and word == "manufactured" and self.upcoming(2)[1] in ("end", ",", ";"):
            self.take()
            return Side(None, [])
        return Side(self.scope.admit(self.value()), self.places)

    def value(self) -> Expr:
        return self.numeric(self.next, self.sum())

    def logic(self, word: str = "or") -> Expr:
        start = self.next
        operands: list[Expr] = []
        while not operands or self.accept(word):
            operands.append(self.logic("and") if word == "or" else self.comparison())
        if len(operands) > 1 and not all(isinstance(o, classes.Condition) for o in operands):
            self.fail(start, f"'{word}' joins comparisons, as in x > 0 {word} x < 1")
        return combine(classes.OrCondition if word == "or" else classes.AndCondition, operands)

    def comparison(self) -> Expr:
        left, links = self.sum(), []
        while token := self.accept(*_COMPARISONS):
            right = self.sum()
            links.append(self.apply(token, _COMPARISONS[token.kind], left, right))
            left = right
        return combine(classes.AndCondition, links) if links else left

    def sum(self) -> Expr:
        terms: list[Expr] = []
        while (sign := self.accept("+", "-")) or not terms:
            term = self.product()
            if sign or self.next.kind in ("+", "-"):
                self.numeric(sign or self.next, term)
            terms.append(negate(term) if sign and sign.kind == "-" else term)
        return algebra.total(terms)

    def product(self) -> Expr:
        factors, divided = [self.signed()], False
        while self.next.kind in ("*", "/", *_STARTS_FACTOR):
            token = self.next
            self.numeric(token, factors[-1])
            if not self.accept("*", "/"):
                self.check_juxtaposition(divided)
            factor, divided = self.numeric(token, self.signed()), token.kind == "/"
            if divided:
                factors = [self.apply(token, algebra.divide, combine(multiply, factors), factor)]
            else:
                factors.append(factor)
        return combine(multiply, factors)

    def check_juxtaposition(self, divided: bool) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind == "number":
            self.fail(token, f"an operator is missing before {brief(token.text)}; write * or ^")
        if divided:
            self.fail(token, "a/b c is ambiguous; write (a/b)*c or a/(b*c)")
        if before.kind == "number" and re.match(r"[dD][-+]?\d", self.text[before.end :][:3]):
            self.fail(token, "this is ambiguous; write 1e-8 for a power of ten, or put in a *")

    def signed(self) -> Expr:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(self.next, f"nested past the limit of {MAX_NESTING} levels; simplify it")
        if sign := self.accept("+", "-"):
            operand = self.numeric(sign, self.signed())
            result = negate(operand) if sign.kind == "-" else operand
        else:
            result = self.power()
        self.nesting -= 1
        return result

    def power(self) -> Expr:
        euler = self.next.text == "e" and "e" not in self.scope.names
        if euler and self.upcoming(2)[1] in ("^", "superscript"):
            signed = self.upcoming(3)[1:] == ["^", "-"]
            value = self.apply(self.take(), FUNCTIONS["exp"], self.exponent())
            if signed and self.next.kind == "/":
                self.fail(self.next, "e^-a/b is ambiguous; write exp(-a/b) or exp(-a)/b")
            return value
        base = self.primes(self.atom())
        if self.next.kind in ("^", "superscript"):
            base = self.apply(self.next, algebra.power, base, self.exponent())
            if self.next.kind == "primes":
                self.fail(self.next, "a prime after a power is ambiguous; write (u^2)' or (u')^2")
        return base

    def exponent(self) -> Expr:
        token = self.take()
        if token.kind == "superscript":
            return self.number(token)
        exponent = self.signed()
        last = self.tokens[self.position - 1]
        if last.kind == "primes":
            self.fail(last, "a prime after a power is ambiguous; write (u^2)' or (u')^2")
        touching = self.next.kind in _STARTS_FACTOR and self.next.start <= last.end
        if touching and last.kind not in _CLOSING.values():
            self.fail(self.next, "a^bc is ambiguous; write a^b*c or a^(b*c)")
        return exponent

    def primes(self, operand: Expr) -> Expr:
        while token := self.accept("primes"):
            if len(self.scope.coordinates) == 2:
                self.fail(token, "in two dimensions write u_x, u_y, u_xx and u_yy, not primes")
            for _ in token.text:
                operand = self.apply(token, self.derivative, operand)
        return operand

    def derivative(self, operand: Expr) -> Expr:
        return self.scope.derivative(operand, piecewise=self.piecewise)

    def number(self, token: Token) -> Expr:
        try:
            value = Decimal(token.text)
        except InvalidOperation:  # An exponent past even Decimal's range.
            value = Decimal("1e999999")
        return self.apply(token, literal, value)

    def atom(self) -> Expr:
        token = self.next
        if token.kind not in _STARTS_FACTOR:
            found = "the formula ends" if token.kind == "end" else f"found {brief(token.text)}"
            self.fail(token, f"expected a number, a name or '(', but {found}; complete the term")
        if token.kind in _CLOSING:
            inside = self.brackets()
            if len(inside) > 1:
                self.fail(token, "these brackets hold a comma; write decimals as in 0.5")
            return inside[0]
        self.take()
        if token.kind == "number":
            return self.number(token)
        if token.kind == "√":
            return self.root(token)
        if token.text in self.scope.names:
            return self.named(token)
        if token.kind == "laplacian" or token.text == "Delta":
            return self.laplacian(token)
        if token.text in FUNCTIONS:
            return self.call(token)
        advice = self.scope.advice(token.text)
        if self.next.kind == "primes" and "*" not in advice:
            advice = f'if it is an unknown, list it: unknowns = ["{token.text[:60]}"]'
        elif self.next.kind == "(" and not self.with_places and "*" not in advice:
            advice = suggestion(token.text, FUNCTIONS) or advice
        self.fail(token, f"unknown name {brief(token.text)}; {advice}")

    def brackets(self) -> list[Expr]:
        opening, inside = self.take(), [self.logic()]
        while self.accept(","):
            inside.append(self.logic())
        if self.next.kind == "=":
            self.fail(self.next, "'=' inside brackets; close them first, or compare with < or <=")
        if not self.accept(_CLOSING[opening.kind]):
            self.fail(opening, f"this bracket is not closed; add {_CLOSING[opening.kind]!r}")
        return inside

    def root(self, token: Token) -> Expr:
        bracketed = self.next.kind in _CLOSING
        if self.next.kind not in ("name", "number", *_CLOSING):
            self.fail(token, "write sqrt(...), with brackets")
        operand = self.atom()
        if not bracketed and self.next.kind in (*_STARTS_FACTOR, "primes"):
            self.fail(token, "how far this root reaches is ambiguous; write sqrt(...)")
        return self.apply(token, FUNCTIONS["sqrt"], operand)

    def laplacian(self, token: Token) -> Expr:
        if self.next.text not in self.scope.unknowns:
            self.fail(token, "the Laplacian must stand before an unknown; write u_xx + u_yy")
        index = self.scope.unknowns.index(self.take().text)
        plane = len(self.scope.coordinates) == 2
        return algebra.add(U_XX, U_YY) if plane else self.scope.curvatures[index]

    def call(self, token: Token) -> Expr:
        name = token.text
        if self.next.kind not in _CLOSING:
            example = f"{name}(x)^2" if self.next.kind in ("^", "superscript") else f"{name}(x)"
            self.fail(token, f"{name} needs brackets straight after it; write {example}")
        arguments = self.brackets()
        if name == "where":
            if len(arguments) != 3 or not isinstance(arguments[0], classes.Condition):
                self.fail(token, "where takes a comparison and two values: where(x < 0.5, a, b)")
            values = [self.numeric(token, argument) for argument in arguments[1:]]
            return FUNCTIONS[name](arguments[0], *values)
        if (len(arguments) > 1) != (name in ("min", "max")):
            count = "one argument" if len(arguments) > 1 else "two arguments or more"
            self.fail(token, f"{name} takes {count}; decimals are written as in 0.5")
        return self.apply(token, FUNCTIONS[name], *arguments)

    def named(self, token: Token) -> Expr:
        name, value = token.text, self.scope.names[token.text]
        if name in self.scope.functions:
            value = self.primes(value)
            return self.at_place(token, value) if self.next.kind == "(" else value
        if self.upcoming(3) in (["(", "name", ")"], ["(", "name", ","], ["(", "number", ")"]):
            self.fail(token, f"{name} is not a function; write {name} alone, or {name}*(...)")
        return value

    def at_place(self, token: Token, value: Expr) -> Expr:
        """`u(0)`, `u'(x)`, `c(x)` or `k(u)`; anything else might be meant as a product."""
        scope, first = self.scope, self.position
        arguments = [self.numeric(token, argument) for argument in self.brackets()]
        variables = variables_in(scope.admit(value))
        own = {*scope.coordinates, *(variables if value not in scope.values else ())}
        if arguments == list(scope.coordinates) or variables <= set(arguments) <= own:
            return value
        fits = len(arguments) == len(scope.coordinates)
        if self.with_places and fits and variables_in(*arguments) <= set(scope.coordinates):
            if not variables <= set(scope.coordinates):
                self.places.append(tuple(arguments))
                return value
            if not any(t.kind in ("+", "-") for t in self.tokens[first + 2 : self.position]):
                return substitute(value, dict(zip(scope.coordinates, arguments, strict=True)))
        name = token.text
        if self.with_places:
            place = "0" if len(scope.coordinates) == 1 else "0, y"
            self.fail(token, f"write {name}({place}) for a value there, {name}*(...) for a product")
        self.fail(
            token,
            f"{name}(...) is ambiguous; write {name}*(...) for a product. Values at other places"
            " than x can stand only in the boundary conditions",
        )
