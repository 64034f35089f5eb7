"""Numbers, formulas, UFL and Python functions, alone or in lists, read as expressions."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TypeGuard

import numpy as np
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import NOUGHT, literal
from layerfem.expressions.callables import Nested, call, components
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import Scope
from layerfem.expressions.text import canonical
from layerfem.limits import MAX_LIST, MAX_UNKNOWNS

type Given = (
    str | float | Fraction | Decimal | Expr | Callable[..., object] | np.ndarray | Sequence[Given]
)
"""What a user may give for a coefficient."""


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    """Whether a value is a list, a tuple or an array."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def listed(value: object) -> list[object]:
    """The entries of a list, or a lone value as a list."""
    if is_list(value) and len(value) > MAX_LIST:
        raise InputError(
            f"the list is too long; the limits are {MAX_LIST} entries and {MAX_UNKNOWNS} unknowns"
        )
    return list(value) if is_list(value) else [value]


def texts_in(value: object) -> list[str]:
    """The strings in a value, a list or a table."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [text for entry in value for text in texts_in(entry)]
    return [value] if isinstance(value, str) else []


def read(value: object, scope: Scope, *, of_unknown: bool = False) -> Nested:
    """A number, formula, UFL expression or function as an expression, or nested lists of them."""
    if isinstance(value, str):
        return parse_formula(value, scope)
    if isinstance(value, Expr):
        return components(value, scope)
    if is_list(value):
        return [read(entry, scope, of_unknown=of_unknown) for entry in listed(value)]
    if callable(value):
        return read(call(value, scope, of_unknown=of_unknown), scope)
    return literal(value[()] if isinstance(value, np.ndarray) else value)


def scalar(value: object, scope: Scope) -> Expr:
    """One expression."""
    expression = read(value, scope)
    if isinstance(expression, list):
        raise InputError("expected one number or formula, not a list")
    return expression


def constant(value: object, scope: Scope) -> Expr:
    """One expression in numbers and parameters."""
    return scope.require_data(scalar(value, scope), constant=True)


def vector(
    value: object, scope: Scope, *, spread: bool = True, of_unknown: bool = False
) -> list[Expr]:
    """One expression for each unknown, in order or by name; with `spread`, one stands for all."""
    if isinstance(value, Mapping):
        by_name = {canonical(str(name)): entry for name, entry in value.items()}
        complete = by_name.keys() == set(scope.unknowns)
        value = [by_name[name] for name in scope.unknowns] if complete else []
    count, entries = len(scope.unknowns), read(value, scope, of_unknown=of_unknown)
    if not isinstance(entries, list):
        entries = [entries] * (count if spread else 1)
    if len(entries) != count or any(isinstance(entry, list) for entry in entries):
        raise InputError(
            f"expected one entry for each unknown ({', '.join(scope.unknowns)}); correct the list,"
            " or name the unknowns in `unknowns`"
        )
    return entries


def matrix(value: object, count: int, scope: Scope) -> list[list[Expr]]:
    """A square matrix, from itself, from its diagonal or from one entry for the whole diagonal."""
    entries = read(value, scope)
    rows = entries if isinstance(entries, list) else [entries] * count
    if not any(isinstance(row, list) for row in rows):
        rows = [[e if i == j else NOUGHT for j in range(count)] for i, e in enumerate(rows)]
    if len(rows) != count or not all(
        isinstance(row, list) and len(row) == count and not any(map(is_list, row)) for row in rows
    ):
        raise InputError(f"expected one entry, a list of {count}, or a {count} by {count} matrix")
    return rows
