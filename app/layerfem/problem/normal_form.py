"""Equations as written, brought to the normal forms of `layerfem.problem.model`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import (
    NOUGHT,
    UNIT,
    add,
    divide,
    may_jump,
    multiply,
    negate,
    subtract,
    total,
    unfolded,
    variables_in,
)
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.scope import U_XX, U_YY, Scope
from layerfem.expressions.symbols import ZERO, Number, Symbol, U, X, Y
from layerfem.expressions.text import located
from layerfem.limits import MAX_MIXED_EQUATIONS

type Terms = dict[Symbol | None, Expr]
"""The factor of each of some symbols, and under None the rest."""

_NO_DIFFUSION = "there is no diffusion; add a second derivative, such as -eps*u''"


class Row(NamedTuple):
    """The equation -multiplier (flux)' + lower = 0."""

    flux: Expr
    multiplier: Expr
    lower: Expr


def label(key: str, index: int, count: int) -> str:
    """The name of one entry of a list, for messages."""
    return key if count == 1 else f"{key} {index + 1}"


def manufactured_source(left: Expr, exact: Sequence[Expr], scope: Scope) -> Expr:
    """The value of an equation's left side at the exact solution, piece by piece."""
    left = scope.expanded(left)
    replacements = dict(zip(scope.values, exact, strict=True))
    wanted = variables_in(left)
    for name, solution in zip(scope.unknowns, exact, strict=True):
        for axis in scope.coordinates:
            first, second = (scope.names[f"{name}_{axis.name * order}"] for order in (1, 2))
            if first in wanted or second in wanted:
                replacements[first] = _derivative(solution, axis)
                replacements[second] = _derivative(replacements[first], axis)
    return substitute(left, replacements)


def _derivative(expression: Expr, axis: Symbol) -> Expr:
    return unfolded(partial(expression, axis))


def plane_form(residual: Expr, scope: Scope) -> tuple[tuple[Expr, Expr], Expr]:
    """The two diffusion coefficients and the rest of the equation `residual` = 0."""
    terms = _split(residual, {U_XX, U_YY})
    for symbol, name in (U_XX, "xx"), (U_YY, "yy"):
        written = f"{scope.unknowns[0]}_{name}"
        if symbol not in terms:
            raise InputError(f"there is no diffusion in {name[0]}; add a term -eps*{written}")
        if variables_in(terms[symbol]):
            raise InputError(
                f"in two dimensions the factor of {written} must be constant; if both second"
                " derivatives share a factor that varies, divide the equation by it"
            )
    lower = terms.get(None, ZERO)
    if not variables_in(lower) <= {X, Y, U}:
        raise InputError(
            "first derivatives (convection) are not supported in two dimensions; the equation"
            " must have the form -a*u_xx - b*u_yy + g(x, y, u) = 0"
        )
    return (negate(terms[U_XX]), negate(terms[U_YY])), lower


def line_form(residuals: Sequence[Expr], scope: Scope) -> list[Row]:
    """The equations `residuals` = 0 as rows, in the order of the unknowns they are solved for."""
    fluxes = scope.held | dict(zip(scope.curvatures, scope.slopes, strict=True))
    rows = []
    for index, residual in enumerate(residuals):
        with located(label("equation", index, len(residuals))):
            rows.append(_row(_split(residual, fluxes), fluxes, scope))
    if None in rows:
        return _eliminate(residuals, scope)
    found = [row for row in rows if row is not None]
    owners = match([variables_in(row.flux) for row in found], [{s} for s in scope.slopes])
    if None in owners:
        raise _undetermined(scope.unknowns[owners.index(None)])
    return [found[owner] for owner in owners if owner is not None]


def match(items: Sequence[set[Symbol]], wanted: Sequence[set[Symbol]]) -> list[int | None]:
    """For each wanted set an item of its own that meets it, or None; in order where possible."""
    owners: list[int | None] = [None] * len(wanted)

    def place(item: int, tried: set[int]) -> bool:
        options = [k for k, symbols in enumerate(wanted) if not symbols.isdisjoint(items[item])]
        for k in sorted(options, key=lambda k: (owners[k] is not None, k != item)):
            if k not in tried:
                tried.add(k)
                if (owner := owners[k]) is None or place(owner, tried):
                    owners[k] = item
                    return True
        return False

    for item in range(len(items)):
        place(item, set())
    return owners


def _undetermined(name: str) -> InputError:
    return InputError(
        f"equation: no equation of its own gives {name}'', so {name} has no diffusion; each unknown"
        " needs a second-order equation, independent of the others"
    )


def _row(terms: Terms, fluxes: dict[Symbol, Expr], scope: Scope) -> Row | None:
    """One equation as a row, or None if it mixes the second derivatives of several unknowns."""
    lower = terms.get(None, NOUGHT)
    parts = [(factor, fluxes[mark]) for mark, factor in terms.items() if mark is not None]
    if variables_in(*(flux for _, flux in parts)).isdisjoint(scope.slopes):
        raise InputError(_NO_DIFFUSION)
    if len(parts) == 1:
        return Row(parts[0][1], negate(parts[0][0]), _or_zero(lower))
    if all(flux in scope.slopes for _, flux in parts):
        return None
    varying = variables_in(*(factor for factor, _ in parts))
    if varying and not any(may_jump(flux) for _, flux in parts):
        expanded = total([lower, *(multiply(c, scope.differentiated(f)) for c, f in parts)])
        return _row(_split(expanded, set(scope.curvatures)), fluxes, scope)
    if not varying.isdisjoint(scope.slopes) or any(may_jump(factor) for factor, _ in parts):
        raise InputError(
            "where the data jumps, it is unclear which flux stays continuous; gather the flux under"
            " one derivative, as in -(k*u' - b*u)'"
        )
    # c F' = (c F)' - c' F
    flux = total([multiply(negate(c), f) for c, f in parts])
    rest = [negate(multiply(scope.differentiated(c), f)) for c, f in parts]
    return Row(flux, UNIT, _or_zero(total([lower, *rest])))


def _or_zero(expression: Expr) -> Expr:
    return ZERO if expression is NOUGHT else expression


def _eliminate(residuals: Sequence[Expr], scope: Scope) -> list[Row]:
    """Gauss-Jordan elimination of the second derivatives, which leaves one in each equation."""
    if any(may_jump(scope.held[s]) for s in variables_in(*residuals) if s in scope.held):
        raise InputError(
            "equation: second derivatives of several unknowns in one equation cannot be combined"
            " with a flux that jumps; write each equation's flux under one derivative, (...)'"
        )
    rows = [_split(scope.expanded(residual), set(scope.curvatures)) for residual in residuals]
    if sum(len(row.keys() - {None}) > 1 for row in rows) > MAX_MIXED_EQUATIONS:
        raise InputError(
            f"equation: at most {MAX_MIXED_EQUATIONS} equations may hold the second derivatives of"
            " several unknowns; solve for them, or write each flux under one derivative, (...)'"
        )
    solved: dict[Symbol, Terms] = {}
    while candidates := [(row, s) for row in rows for s in scope.curvatures if s in row]:
        pivot, symbol = min(candidates, key=lambda candidate: _pivot_rank(*candidate))
        rows = [row for row in rows if row is not pivot]
        for row in (*rows, *solved.values()):
            if symbol in row:
                _clear(row, pivot, symbol)
        solved[symbol] = pivot
    result = []
    for name, slope, symbol in zip(scope.unknowns, scope.slopes, scope.curvatures, strict=True):
        if symbol not in solved:
            raise _undetermined(name)
        row = solved[symbol]
        result.append(Row(slope, negate(row[symbol]), row.get(None, ZERO)))
    return result


def _pivot_rank(row: Terms, symbol: Symbol) -> tuple[bool, bool, bool]:
    """Lone second derivatives first, then the factors least likely to vanish somewhere."""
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


def _split(expression: Expr, symbols: Collection[Symbol]) -> Terms:
    """The terms of an expression that is affine in the symbols."""
    done: dict[int, Terms | None] = {}

    def terms(node: Expr) -> Terms | None:
        """None for a part without the symbols."""
        if node._ufl_is_terminal_:
            return {node: UNIT} if isinstance(node, Symbol) and node in symbols else None
        if id(node) not in done:
            parts = [terms(operand) for operand in node.ufl_operands]
            done[id(node)] = _combine(node, parts) if any(parts) else None
        return done[id(node)]

    found = terms(expression) or {None: expression}
    return {key: factor for key, factor in found.items() if factor is not NOUGHT}


def _combine(node: Expr, parts: list[Terms | None]) -> Terms:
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
    raise InputError(
        "the equation is not linear in its second derivatives (or in the derivative of something"
        " that jumps); solve it for u'', or write it as -(F)' + g = 0 with F and g in x, u and u'"
    )
