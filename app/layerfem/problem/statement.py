"""A problem as stated, by a file's keys or by Python's keywords, turned into a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import NOUGHT, UNIT, literal, multiply, subtract, total
from layerfem.expressions.callables import call, components
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_equalities, parse_formula
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import U_X, U_Y
from layerfem.expressions.text import located, tokenize
from layerfem.limits import MAX_FORMULA_LENGTH, MAX_UNKNOWNS
from layerfem.problem import values
from layerfem.problem.conditions import Boundary, End, Tie
from layerfem.problem.domains import Box
from layerfem.problem.model import Condition, Equation, Model, Side
from layerfem.problem.normal_form import label, line_form, manufactured_source, plane_form

COEFFICIENTS = ("diffusion", "convection", "reaction", "source", "nonlinearity")


class Statement(NamedTuple):
    """A model, its parameters as stated, and what other values of them must keep true."""

    model: Model
    parameters: Parameters
    ties: tuple[Tie, ...]


def read_statement(given: Mapping[str, Any]) -> Statement:
    """The model for the keywords of `Problem`; those that are None count as left out."""
    try:
        return _read_statement({key: value for key, value in given.items() if value is not None})
    except RecursionError:
        raise InputError("the formulas are nested too deeply; simplify them") from None


def _read_statement(given: dict[str, Any]) -> Statement:
    if _characters(given) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"the formulas are past the limit of {MAX_FORMULA_LENGTH} characters in all; name"
            " repeated parts in [define]"
        )
    with located("domain"):
        intervals = _intervals(given["domain"])
    plane = len(intervals) == 2
    parameters = values.read_parameters(given.get("parameters"), ["y"] * plane)
    names = _unknowns(given, parameters, len(intervals))
    scope = Scope(parameters.expressions, len(intervals), names)
    _define(given.get("define"), scope)
    with located("domain"):
        domain = [(_end(start, scope), _end(end, scope)) for start, end in intervals]
    for interval in domain:
        values.interval_values(interval, parameters)
    exact, guess = (_functions(key, given.get(key), scope) for key in ("exact", "guess"))
    if "equation" in given:
        residuals = _equations(given, exact, scope)
    else:
        residuals = _from_coefficients(given, exact, scope)
    boundary = Boundary(scope, domain, parameters)
    if plane:
        with located("equation"):
            (d_1, d_2), lower = plane_form(residuals[0], scope)
        equations = [Equation((multiply(d_1, U_X), multiply(d_2, U_Y)), UNIT, lower)]
    else:
        equations = [Equation((f,), m, g) for f, m, g in line_form(residuals, scope)]
    _read_boundary(given.get("boundary", 0), boundary, scope)
    with located("boundary"):
        if plane:
            sides = zip(boundary.ends, sum(boundary.on_rectangle(), ()), strict=True)
            conditions = [Condition(residual, Side(*side), 0) for side, residual in sides]
        else:
            ends = enumerate(boundary.on_line())
            conditions = [Condition(r, Side(0, end)) for end, residuals in ends for r in residuals]
    model = Model(
        ("x", "y")[: len(domain)],
        Box(tuple(domain)),
        scope.unknowns,
        (2,) * len(names),
        tuple(equations),
        tuple(conditions),
        exact=exact,
        guess=guess,
    )
    return Statement(model, parameters, tuple(boundary.ties))


def _characters(value: Any) -> int:
    if isinstance(value, Mapping):
        return sum(map(_characters, value.values()))
    if isinstance(value, list | tuple):
        return len(value) + sum(map(_characters, value))
    return len(value) if isinstance(value, str) else 0


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _listed(value: Any) -> list[Any]:
    entries = list(value) if _is_list(value) else [value]
    if len(entries) > 2 * MAX_UNKNOWNS:
        raise InputError(f"the list is too long; the limit is {MAX_UNKNOWNS} unknowns")
    return entries


def _read(value: Any, scope: Scope, of_unknown: bool = False) -> Any:
    """A number, formula, UFL expression or function as an expression, or nested lists of them."""
    if isinstance(value, str):
        return parse_formula(value, scope)
    if isinstance(value, Expr):
        return components(value, scope)
    if _is_list(value):
        return [_read(entry, scope, of_unknown) for entry in _listed(value)]
    if callable(value):
        return _read(call(value, scope, of_unknown=of_unknown), scope)
    return literal(value[()] if isinstance(value, np.ndarray) else value)


def _intervals(domain: Any) -> list[Any]:
    intervals = _listed(domain)
    if not any(map(_is_list, intervals)):
        intervals = [intervals]
    if len(intervals) > 2 or not all(_is_list(i) and len(i) == 2 for i in intervals):
        raise InputError("expected an interval [a, b] or a rectangle [[a, b], [c, d]]")
    return intervals


def _end(value: Any, scope: Scope) -> Expr:
    end = _read(value, scope)
    if isinstance(end, list):
        raise InputError("an end must be one number or formula, not a list")
    return scope.require_data(end, constant=True)


def _unknowns(given: Mapping[str, Any], parameters: Parameters, dimension: int) -> list[str]:
    names = given.get("unknowns")
    if names is None:
        count = 1 if "equation" in given else _count_unknowns(given, parameters, dimension)
        names = ["u"] if count == 1 else [f"u{i + 1}" for i in range(min(count, MAX_UNKNOWNS + 1))]
    with located("unknowns"):
        names = names.replace(",", " ").split() if isinstance(names, str) else _listed(names)
        if not 0 < len(names) <= MAX_UNKNOWNS:
            raise InputError(f"expected from 1 to {MAX_UNKNOWNS} names, such as ['u', 'v']")
        if dimension == 2 and len(names) > 1:
            raise InputError("systems are not supported in two dimensions; give one unknown")
        return values.declare(names, [*parameters.expressions, *["y"] * (dimension == 2)])


def _count_unknowns(given: Mapping[str, Any], parameters: Parameters, dimension: int) -> int:
    """The length of the first list or vector among the coefficients."""
    if dimension == 2:
        return 1
    entries = [given[key] for key in (*COEFFICIENTS, "exact", "guess") if key in given]
    for value in sorted(entries, key=callable):
        if callable(value) and not isinstance(value, Expr):
            try:
                value = call(value, Scope(parameters.expressions, dimension, ["u"]))
            except InputError:
                continue  # Reported with its key when the function is read.
        if _is_list(value):
            return len(value)
        if isinstance(value, Expr) and value.ufl_shape:
            return value.ufl_shape[0]
    return 1


def _define(given: Any, scope: Scope) -> None:
    with located("define"):
        entries = values.table(given, scope.names)
    declared = {*scope.names, *entries}
    uses = {}
    for name, value in entries.items():
        with located(f"define {name}"):
            words = tokenize(value, declared) if isinstance(value, str) else []
        uses[name] = [word.text for word in words if word.text in entries]
    with located("define"):
        order = values.in_order(uses)
    for name in order:
        with located(f"define {name}"):
            expression = _read(entries[name], scope)
            if isinstance(expression, list):
                raise InputError("expected one formula, not a list")
        scope.names[name] = expression
        scope.functions.add(name)


def _vector(
    value: Any, scope: Scope, *, spread: bool = True, of_unknown: bool = False
) -> list[Expr]:
    """One expression for each unknown; with `spread`, a single one stands for all."""
    count, entries = len(scope.unknowns), _read(value, scope, of_unknown)
    if not isinstance(entries, list):
        entries = [entries] * (count if spread else 1)
    if len(entries) != count or any(isinstance(entry, list) for entry in entries):
        raise InputError(
            f"expected one entry for each unknown ({', '.join(scope.unknowns)}); correct the list,"
            " or name the unknowns in `unknowns`"
        )
    return entries


def _functions(key: str, value: Any, scope: Scope) -> Any:
    if value is None:
        return None
    with located(key):
        return tuple(map(scope.require_data, _vector(value, scope, spread=key == "guess")))


def _source(left: Expr, exact: Sequence[Expr] | None, scope: Scope) -> Expr:
    if exact is None:
        raise InputError("`manufactured` derives the right-hand side from `exact`; give `exact`")
    return manufactured_source(left, exact, scope)


def _equations(given: Mapping[str, Any], exact: Any, scope: Scope) -> list[Expr]:
    if clash := [key for key in (*COEFFICIENTS, "conservative") if key in given]:
        raise InputError(f"give either `equation` or coefficients such as `{clash[0]}`, not both")
    with located("equation"):
        texts, residuals = _listed(given["equation"]), []
    for index, text in enumerate(texts):
        with located(label("equation", index, len(texts))):
            if not isinstance(text, str):
                raise InputError("expected a string, such as \"-eps*u'' + u = 1\"")
            for left, right, *more in parse_equalities(text, scope):
                if more:
                    raise InputError("an equation has one '='; list several for a system")
                source = right.expression
                if source is None:
                    source = _source(left.expression, exact, scope)
                residuals.append(subtract(left.expression, source))
    if len(residuals) != len(scope.unknowns):
        raise InputError(
            f"equation: {len(residuals)} given, but each of the unknowns"
            f" ({', '.join(scope.unknowns)}) needs exactly one; correct `equation` or `unknowns`"
        )
    return residuals


def _matrix(value: Any, count: int, scope: Scope) -> list[list[Expr]]:
    """A square matrix, from itself, from its diagonal or from one entry for the whole diagonal."""
    entries = _read(value, scope)
    rows = entries if isinstance(entries, list) else [entries] * count
    if not any(isinstance(row, list) for row in rows):
        rows = [[e if i == j else NOUGHT for j in range(count)] for i, e in enumerate(rows)]
    if len(rows) != count or not all(
        isinstance(row, list) and len(row) == count and not any(map(_is_list, row)) for row in rows
    ):
        raise InputError(f"expected one entry, a list of {count}, or a {count} by {count} matrix")
    return rows


def _from_coefficients(given: Mapping[str, Any], exact: Any, scope: Scope) -> list[Expr]:
    """The residuals of -d u'' + b u' + c u + g = f, or of -(d u')' + ... if conservative."""
    if "diffusion" not in given:
        raise InputError("there is no diffusion; give `diffusion`, or a whole `equation`")

    def applied(key: str, operands: Sequence[Expr]) -> list[Expr]:
        if key not in given:
            return [NOUGHT] * len(operands)
        with located(key):
            rows = _matrix(given[key], len(operands), scope)
            if plane and any(rows[i][1 - i] is not NOUGHT for i in range(2) if len(rows) == 2):
                raise InputError("mixed derivatives are not supported; give two numbers")
        return [total(list(map(multiply, row, operands))) for row in rows]

    plane = len(scope.coordinates) == 2
    if plane:
        name = scope.unknowns[0]
        second = [total(applied("diffusion", [scope.names[f"{name}_{a}"] for a in ("xx", "yy")]))]
        first = [total(applied("convection", [scope.names[f"{name}_{a}"] for a in "xy"]))]
    else:
        first = applied("convection", scope.slopes)
        if given.get("conservative"):
            second = [scope.derivative(flux) for flux in applied("diffusion", scope.slopes)]
        else:
            second = applied("diffusion", scope.curvatures)
    with located("nonlinearity"):
        nonlinear = _vector(given.get("nonlinearity", 0), scope, of_unknown=True)
    terms = zip(second, first, applied("reaction", scope.values), nonlinear, strict=True)
    lefts = [subtract(total(rest), diffusive) for diffusive, *rest in terms]
    with located("source"):
        source = given.get("source", 0)
        if isinstance(source, str) and source.strip() == "manufactured":
            return [subtract(left, _source(left, exact, scope)) for left in lefts]
        return list(map(subtract, lefts, _vector(source, scope)))


def _read_boundary(given: Any, boundary: Boundary, scope: Scope) -> None:
    """Conditions as strings; or Dirichlet values, one for all or one for each end."""
    with located("boundary"):
        entries = _listed(given)
        if len(scope.coordinates) == 2:
            entries = _listed([entry for pair in entries for entry in _listed(pair)])
    ends: list[End | None] = [*boundary.ends] if len(entries) > 1 else [None]
    for index, entry in enumerate(entries):
        with located(label("boundary", index, len(entries))):
            # Without an equals sign, text with an unknown is still meant as a condition.
            words = tokenize(entry, scope.names) if isinstance(entry, str) else []
            if any(word.kind == "=" or word.text in scope.unknowns for word in words):
                boundary.read(entry)
            elif len(entries) != len(ends):
                raise InputError(
                    f'expected a condition such as "u(0) = 1", or {len(boundary.ends)} values:'
                    " one for each end"
                )
            else:
                for symbol, value in zip(scope.values, _vector(entry, scope), strict=True):
                    boundary.add(subtract(symbol, scope.require_data(value)), ends[index])
