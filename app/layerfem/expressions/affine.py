"""Expressions that are affine in some symbols: their coefficients, and elimination."""

from collections.abc import Container, Sequence

from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from layerfem.errors import InputError
from layerfem.expressions.algebra import (
    NOUGHT,
    UNIT,
    add,
    divide,
    multiply,
    subtract,
    unfolded,
    variables_in,
)
from layerfem.expressions.symbols import Number, Symbol

type Terms = dict[Symbol | None, Expr]
"""The factor of each of some symbols, and under None the rest."""


def split(expression: Expr, symbols: Container[Symbol], fault: str) -> Terms:
    """The terms of an expression; `fault` is the message if it is not affine in the symbols."""
    known: dict[Expr, Terms] = {}  # Only the parts that hold one of the symbols.
    for node in unique_post_traversal(expression):
        parts = [known.get(operand) for operand in node.ufl_operands]
        if isinstance(node, Symbol) and node in symbols:
            known[node] = {node: UNIT}
        elif any(parts):
            known[node] = _combine(node, parts, fault)
    found = known.get(expression, {None: expression})
    return {key: factor for key, factor in found.items() if factor is not NOUGHT}


def _combine(node: Expr, parts: list[Terms | None], fault: str) -> Terms:
    operands = [unfolded(operand) for operand in node.ufl_operands]
    whole = [part or {None: operand} for part, operand in zip(parts, operands, strict=True)]
    a, b = whole[-2:] if len(whole) > 1 else (whole[0], whole[0])
    match node:
        case classes.Sum():
            return {key: add(a.get(key, NOUGHT), b.get(key, NOUGHT)) for key in a | b}
        case classes.Product() if not all(parts):
            scaled, factor = (a, operands[1]) if parts[0] else (b, operands[0])
            return {key: multiply(factor, entry) for key, entry in scaled.items()}
        case classes.Division() if not parts[1]:
            return {key: divide(entry, operands[1]) for key, entry in a.items()}
        case classes.Conditional() if not parts[0]:
            return {
                key: classes.Conditional(operands[0], a.get(key, NOUGHT), b.get(key, NOUGHT))
                for key in a | b
            }
    raise InputError(fault)


def eliminate(rows: Sequence[Terms], symbols: Sequence[Symbol]) -> None:
    """Gauss-Jordan elimination in place: each pivot symbol is left in one row only."""
    waiting = list(rows)
    while candidates := [(row, symbol) for row in waiting for symbol in symbols if symbol in row]:
        pivot, symbol = min(candidates, key=lambda candidate: _pivot_rank(*candidate))
        waiting = [row for row in waiting if row is not pivot]
        for row in rows:
            if symbol in row and row is not pivot:
                _clear(row, pivot, symbol)


def _pivot_rank(row: Terms, symbol: Symbol) -> tuple[bool, bool, bool]:
    """Lone symbols first, then the factors least likely to vanish somewhere."""
    factor = row[symbol]
    return len(row.keys() - {None}) > 1, not isinstance(factor, Number), bool(variables_in(factor))


def _clear(row: Terms, pivot: Terms, symbol: Symbol) -> None:
    factor = row.pop(symbol)
    ratio = UNIT if factor == pivot[symbol] else divide(factor, pivot[symbol])
    for key, entry in pivot.items():
        if key is not symbol:
            row[key] = subtract(row.get(key, NOUGHT), multiply(ratio, entry))
            if row[key] is NOUGHT:
                del row[key]
