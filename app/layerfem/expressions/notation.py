"""Leibniz's notation for derivatives, rewritten to the one form that the parser knows.

That form is the operand, then a token of kind "by" for each derivative, whose text is the name of
the coordinate: `d^2u/dx^2` becomes `u`, by `x`, by `x`. A subscript on a bracket, `(k*u_x)_x`, is a
token of kind "subscript", which may name several coordinates.

A word that the problem declares, such as a parameter `dx`, is never part of a derivative.
"""

import re
from collections.abc import Container

from layerfem.expressions.text import CLOSING, Token, error_at, tokenize
from layerfem.limits import MAX_NESTING, MAX_ORDER

_NUMERATOR = re.compile(r"d([0-9]{0,2})(.*)")
_FACTORS = ("name", "number", "*", "/", "^", "superscript")


def words(text: str, names: Container[str]) -> list[Token]:
    """The tokens of a formula, with its derivatives rewritten; `names` are the ones declared."""
    tokens, position = tokenize(text, names), 0
    while tokens[position].kind != "end":
        token = tokens[position]
        after_bracket = position and tokens[position - 1].kind in CLOSING.values()
        if token.kind == "∂" or (token.kind == "name" and token.text[0] == "d"):
            reader = _Leibniz(text, tokens, position, names)
            if rewritten := reader.derivative():
                tokens[position : reader.position] = rewritten
                continue
        elif after_bracket and token.text[0] == "_" and token.text not in names:
            tokens[position] = token._replace(kind="subscript", text=token.text[1:])
        position += 1
    return tokens


class _Leibniz:
    """Reads `du/dx`, `d^2u/dx^2`, `d(F)/dx`, `d/dx(F)`, `∂²u/∂x∂y` or `∂_x u` from one position."""

    def __init__(self, text: str, tokens: list[Token], start: int, names: Container[str]) -> None:
        self.text, self.tokens, self.position, self.names = text, tokens, start, names

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def derivative(self) -> list[Token]:
        """The rewritten tokens, or none if this is no derivative."""
        first = self.take()
        if first.kind == "∂" and self.next.text.startswith("_"):
            subscript = self.take()
            by = subscript._replace(kind="subscript", text=subscript.text[1:])
            return [*self.operand_after(first), by]
        numerator = _NUMERATOR.fullmatch("d" if first.kind == "∂" else first.text)
        assert numerator is not None
        digits, name = numerator.groups()
        if (digits or name) and first.text in self.names:
            return []
        order = int(digits or 1) if name or digits else self.power(bare=first.kind == "∂")
        operand = [first._replace(text=name)] if name else []
        if not name and self.next.kind == "name":
            operand = [self.take()]
        place = self.bracket()
        if not operand:
            operand, place = place, []
        if self.next.kind != "/" or not 0 < order <= MAX_ORDER:
            return []
        self.take()
        denominator = self.denominator(order)
        if not denominator:
            return []
        if len(denominator) != order:
            message = "the orders above and below differ; write d^2u/dx^2 or (du/dx)^2"
            raise error_at(self.text, first.start, message)
        return [*(operand or self.operand_after(first)), *denominator, *place]

    def power(self, *, bare: bool = False) -> int:
        """The whole number in `^2`, `^{2}` or `²`, or with `bare` in `2`; 1 if there is none."""
        kinds = [token.kind for token in self.tokens[self.position : self.position + 4]]
        for pattern in ["superscript"], ["^", "number"], ["^", "{", "number", "}"], ["number"]:
            if kinds[: len(pattern)] == pattern and (bare or pattern != ["number"]):
                digits = self.tokens[self.position + len(pattern) // 2].text
                self.position += len(pattern)
                return int(digits) if digits.isdecimal() and len(digits) < 3 else 0
        return 1

    def denominator(self, order: int) -> list[Token]:
        found: list[Token] = []
        while len(found) < order:
            token = self.next
            if token.text in ("d", "∂") and self.tokens[self.position + 1].kind == "name":
                if token.text in self.names:
                    break
                self.take()
                name = self.take().text
            elif token.kind == "name" and re.match(r"d\D", token.text):
                if token.text in self.names:
                    break
                name = self.take().text[1:]
            else:
                break
            count = self.power()
            if count == 1 and order > 1 and name.endswith(str(order)):  # d2u/dx2
                name, count = name.removesuffix(str(order)), order
            found += [Token("by", name, token.start, self.tokens[self.position - 1].end)] * count
        return found

    def bracket(self) -> list[Token]:
        """The tokens from an opening bracket to its end; none if there is no such bracket."""
        depth = 0
        for position in range(self.position, len(self.tokens)):
            kind = self.tokens[position].kind
            depth += (kind in CLOSING) - (kind in CLOSING.values())
            if depth > MAX_NESTING:  # The parser refuses it.
                break
            if depth <= 0:
                if position == self.position:
                    return []
                start, self.position = self.position, position + 1
                return self.tokens[start : self.position]
        return []

    def operand_after(self, first: Token) -> list[Token]:
        """What `d/dx` applies to: a bracket, or a name that is not followed by a factor."""
        if self.next.kind == "name" and self.tokens[self.position + 1].kind not in _FACTORS:
            name = self.take()
            if self.next.kind not in CLOSING:
                return [name]
        elif inside := self.bracket():
            return inside
        message = "how far this derivative reaches is unclear; write d/dx(...), with brackets"
        raise error_at(self.text, first.start, message)
