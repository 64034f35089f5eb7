"""The arithmetic of formulas, by recursive descent from the loosest operator to the tightest."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import NoReturn

from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import combine, literal, multiply, negate
from layerfem.expressions.notation import words
from layerfem.expressions.scope import FUNCTIONS, Scope
from layerfem.expressions.text import CLOSING, Token, brief, error_at
from layerfem.limits import MAX_NESTING

COMPARISONS = {"<": classes.LT, "<=": classes.LE, ">": classes.GT, ">=": classes.GE}
DERIVATIVES = ("primes", "by", "subscript")
STARTS_FACTOR = ("name", "number", "laplacian", "∇", "∂", "√", *CLOSING)

type Value = Expr | tuple[Expr, ...]
"""A number, a comparison, or in two dimensions a vector."""


class Grammar(ABC):
    """Sums, products, powers, comparisons and brackets. A subclass says what the names mean."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope = text, scope
        self.tokens = words(text, scope.names)
        self.position = self.nesting = 0

    @abstractmethod
    def word(self, token: Token) -> Value:
        """What begins with a name or an operator such as the Laplacian, which has been taken."""

    @abstractmethod
    def suffixed(self, operand: Value) -> Value:
        """The operand with the derivatives that follow it."""

    @property
    def next(self) -> Token:
        """The token that has not been taken yet."""
        return self.tokens[self.position]

    def upcoming(self, count: int) -> list[str]:
        """The kinds of the next tokens."""
        return [token.kind for token in self.tokens[self.position : self.position + count]]

    def take(self) -> Token:
        """The next token."""
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, *kinds: str) -> Token | None:
        """The next token, if it is of one of these kinds."""
        return self.take() if self.next.kind in kinds else None

    def fail(self, token: Token, message: str) -> NoReturn:
        """Refuse the formula, pointing at a token."""
        raise error_at(self.text, token.start, message) from None

    def apply(self, token: Token, operation: Callable[..., Expr], *operands: Value) -> Expr:
        """An operation on numbers, with any refusal pointed at the token."""
        scalars = [self.scalar(token, operand) for operand in operands]
        try:
            return operation(*scalars)
        except InputError as error:
            self.fail(token, str(error))

    def scalar(self, token: Token, operand: Value) -> Expr:
        """The operand, which must be a number."""
        if isinstance(operand, classes.Condition):
            self.fail(token, "a comparison is not a number; write where(x < 0.5, 1, 0)")
        if isinstance(operand, tuple):
            message = "a vector is not a number; take div(...) or dot(a, b), or write decimals"
            self.fail(token, f"{message} as in 0.5")
        return operand

    def finish(self, expected: str = "the end of the formula") -> None:
        """Refuse whatever is left."""
        token = self.next
        if token.kind in CLOSING.values():
            self.fail(token, f"this {token.text!r} closes nothing; check the brackets")
        if token.kind == ",":
            self.fail(token, "unexpected comma; write decimals with a point, as in 0.5")
        if token.kind in COMPARISONS:
            self.fail(token, "a comparison belongs in where(x < 0.5, a, b); leave out any range")
        if token.kind != "end":
            self.fail(token, f"expected {expected}, not {brief(token.text)}; remove it")

    def value(self) -> Expr:
        """A whole formula for a number."""
        return self.scalar(self.next, self._sum())

    def brackets(self, entry: Callable[[], Value] | None = None) -> list[Value]:
        """The entries between an opening bracket and its end."""
        entry = entry or self.logic
        opening, inside = self.take(), [entry()]
        while self.accept(","):
            inside.append(entry())
        if self.next.kind == "=":
            self.fail(self.next, "'=' inside brackets; close them first, or compare with < or <=")
        if not self.accept(CLOSING[opening.kind]):
            self.fail(opening, f"this bracket is not closed; add {CLOSING[opening.kind]!r}")
        return inside

    def logic(self, word: str = "or") -> Value:
        """A number, a vector, or comparisons joined by `and` and `or`."""
        start = self.next
        operands: list[Value] = []
        while not operands or self.accept(word):
            operands.append(self.logic("and") if word == "or" else self._comparison())
        if len(operands) > 1 and not all(isinstance(o, classes.Condition) for o in operands):
            self.fail(start, f"'{word}' joins comparisons, as in x > 0 {word} x < 1")
        return combine(classes.OrCondition if word == "or" else classes.AndCondition, operands)

    def _comparison(self) -> Value:
        left, links = self._sum(), []
        while token := self.accept(*COMPARISONS):
            right = self._sum()
            links.append(self.apply(token, COMPARISONS[token.kind], left, right))
            left = right
        return combine(classes.AndCondition, links) if links else left

    def _sum(self) -> Value:
        terms: list[tuple[Token, Value]] = []
        while (sign := self.accept("+", "-")) or not terms:
            term = self._product()
            if sign and sign.kind == "-":
                term = self._each(sign, negate, term)
            terms.append((sign or self.next, term))
        if len(terms) == 1:
            return term
        if all(isinstance(term, tuple) for _, term in terms):
            return tuple(map(algebra.total, zip(*(term for _, term in terms), strict=True)))
        return algebra.total([self.scalar(*entry) for entry in terms])

    def _each(
        self, token: Token, operation: Callable[..., Expr], first: Value, *rest: Value
    ) -> Value:
        """An operation on a number, or on each component of a vector."""
        if isinstance(first, tuple):
            return tuple(self.apply(token, operation, component, *rest) for component in first)
        return self.apply(token, operation, first, *rest)

    def times(self, token: Token, a: Value, b: Value) -> Value:
        """The product; of two vectors, the scalar product."""
        if isinstance(a, tuple) and isinstance(b, tuple):
            return algebra.total(list(map(multiply, a, b)))
        return self._each(token, multiply, *((b, a) if isinstance(b, tuple) else (a, b)))

    def _product(self) -> Value:
        factors, divided = [self.signed()], False
        while self.next.kind in ("*", "/", *STARTS_FACTOR):
            token = self.next
            if not self.accept("*", "/"):
                self._check_juxtaposition(divided)
            factor, divided = self.signed(), token.kind == "/"
            if divided:
                factors = [self._each(token, algebra.divide, combine(multiply, factors), factor)]
            elif isinstance(factor, tuple) or isinstance(factors[-1], tuple):
                factors = [self.times(token, combine(multiply, factors), factor)]
            else:
                factors[-1:] = self.scalar(token, factors[-1]), self.scalar(token, factor)
        return combine(multiply, factors)

    def _check_juxtaposition(self, divided: bool) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind == "number":
            self.fail(token, f"an operator is missing before {brief(token.text)}; write * or ^")
        if divided:
            self.fail(token, "a/b c is ambiguous; write (a/b)*c or a/(b*c)")
        if before.kind == "number" and re.match(r"[dD][-+]?\d", self.text[before.end :][:3]):
            self.fail(token, "this is ambiguous; write 1e-8 for a power of ten, or put in a *")

    def signed(self) -> Value:
        """One factor, with its signs and its power."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(self.next, f"nested past the limit of {MAX_NESTING} levels; simplify it")
        if sign := self.accept("+", "-"):
            result = self._each(sign, negate if sign.kind == "-" else lambda a: a, self.signed())
        else:
            result = self._power()
        self.nesting -= 1
        return result

    def _power(self) -> Value:
        euler = self.next.text == "e" and "e" not in self.scope.names
        if euler and self.upcoming(2)[1] in ("^", "superscript"):
            signed = self.upcoming(3)[1:] == ["^", "-"]
            value = self.apply(self.take(), FUNCTIONS["exp"], self._exponent())
            if signed and self.next.kind == "/":
                self.fail(self.next, "e^-a/b is ambiguous; write exp(-a/b) or exp(-a)/b")
            return value
        base = self.suffixed(self._atom())
        if self.next.kind in ("^", "superscript"):
            base = self.apply(self.next, algebra.power, base, self._exponent())
            if self.next.kind == "primes":
                self.fail(self.next, "a prime after a power is ambiguous; write (u^2)' or (u')^2")
        return base

    def _exponent(self) -> Value:
        token = self.take()
        if token.kind == "superscript":
            return self._number(token)
        exponent = self.signed()
        last = self.tokens[self.position - 1]
        if last.kind in DERIVATIVES:
            self.fail(last, "a prime after a power is ambiguous; write (u^2)' or (u')^2")
        touching = self.next.kind in STARTS_FACTOR and self.next.start <= last.end
        if touching and last.kind not in CLOSING.values():
            self.fail(self.next, "a^bc is ambiguous; write a^b*c or a^(b*c)")
        return exponent

    def _number(self, token: Token) -> Expr:
        try:
            value = Decimal(token.text)
        except InvalidOperation:  # An exponent past even Decimal's range.
            value = Decimal("1e999999")
        return self.apply(token, lambda: literal(value))

    def _atom(self) -> Value:
        token = self.next
        if token.kind not in STARTS_FACTOR:
            found = "the formula ends" if token.kind == "end" else f"found {brief(token.text)}"
            self.fail(token, f"expected a number, a name or '(', but {found}; complete the term")
        if token.kind in CLOSING:
            inside = self.brackets()
            if len(inside) == len(self.scope.coordinates) == 2:
                return tuple(self.scalar(token, component) for component in inside)
            if len(inside) > 1:
                self.fail(token, "these brackets hold a comma; write decimals as in 0.5")
            return inside[0]
        self.take()
        if token.kind == "number":
            return self._number(token)
        return self._root(token) if token.kind == "√" else self.word(token)

    def _root(self, token: Token) -> Expr:
        bracketed = self.next.kind in CLOSING
        if self.next.kind not in ("name", "number", *CLOSING):
            self.fail(token, "write sqrt(...), with brackets")
        operand = self._atom()
        if not bracketed and self.next.kind in (*STARTS_FACTOR, "primes"):
            self.fail(token, "how far this root reaches is ambiguous; write sqrt(...)")
        return self.apply(token, FUNCTIONS["sqrt"], operand)
