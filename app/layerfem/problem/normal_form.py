"""Equations as written, brought to the normal form of `layerfem.problem.model`."""

from collections.abc import Sequence
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.affine import Terms, eliminate, split
from layerfem.expressions.algebra import (
    NOUGHT,
    UNIT,
    divide,
    may_jump,
    multiply,
    negate,
    total,
    variables_in,
)
from layerfem.expressions.calculus import substitute
from layerfem.expressions.scope import Held, Scope
from layerfem.expressions.symbols import (
    ZERO,
    Rate,
    Symbol,
    T,
    Unknown,
    X,
    Y,
    number,
    outward,
    rate,
    unknown,
)
from layerfem.expressions.text import located
from layerfem.limits import MAX_MIXED_EQUATIONS
from layerfem.problem.matching import assign
from layerfem.problem.model import Equation

_NO_DIFFUSION = (
    "there is no diffusion, nor any derivative in space; add a term such as -eps*u''. A power is no"
    " derivative: write u'''' or d^4u/dx^4, not u^(4)"
)
_NOT_LINEAR = (
    "the equation is not linear in its highest derivatives (or in the derivative of something that"
    " jumps); solve it for the highest, or write it as -div(F) + g = 0 with F and g in lower ones"
)


class _Divergence(NamedTuple):
    """The term factor * d(flux)/d(axis)."""

    factor: Expr
    flux: Expr
    axis: Symbol


def label(key: str, index: int, count: int) -> str:
    """The name of one entry of a list, for messages."""
    return key if count == 1 else f"{key} {index + 1}"


def manufactured_source(left: Expr, exact: Sequence[Expr], scope: Scope) -> Expr:
    """The value of an equation's left side at the exact solution, piece by piece."""
    left, replacements = scope.expanded(left), {}
    for symbol in variables_in(left):
        if isinstance(symbol, Unknown | Rate):
            axes = (
                [T] if isinstance(symbol, Rate) else [X] * symbol.orders[0] + [Y] * symbol.orders[1]
            )
            replacements[symbol] = exact[symbol.index]
            for axis in axes:
                if len(axes) > 2:  # Each derivative may double the size.
                    scope.admit(replacements[symbol])
                replacements[symbol] = scope.differentiated(replacements[symbol], axis)
    return substitute(left, replacements)


def normal_form(
    residuals: Sequence[Expr], scope: Scope
) -> tuple[tuple[int, ...], tuple[Equation, ...]]:
    """The order of each unknown, and the equations `residuals` = 0, each at its unknown's place."""
    with located("equation"):
        form = _NormalForm(residuals, scope)
        rows = form.with_one_rate_each()
    equations = []
    for index, row in enumerate(rows):
        with located(label("equation", index, len(rows))):
            equations.append(form.equation(row.get(None, NOUGHT)))
    with located("equation"):
        found = [equation for equation in equations if equation is not None]
        if len(found) < len(equations):
            found = form.by_elimination()
        return form.orders, form.sorted_by_unknown(found, rows)


class _NormalForm:
    """The derivatives of a system, sorted into the highest of each unknown and the lower ones."""

    def __init__(self, residuals: Sequence[Expr], scope: Scope) -> None:
        self.scope = scope
        self.orders = self._orders(residuals)
        self.highest: dict[Symbol, list[Held]] = {}
        self.in_flux: list[set[Symbol]] = []
        for i, order in enumerate(self.orders):
            if len(scope.coordinates) == 2:
                du_dx, du_dy = unknown(i, 1, 0), unknown(i, 0, 1)
                self.highest[unknown(i, 2, 0)] = [Held(du_dx, X)]
                self.highest[unknown(i, 0, 2)] = [Held(du_dy, Y)]
                self.highest[unknown(i, 1, 1)] = [Held(du_dy, X), Held(du_dx, Y)]
            elif order:
                self.highest[unknown(i, order)] = [Held(unknown(i, order - 1), X)]
            own = (s for s in self.highest if s.index == i)
            self.in_flux.append({held.operand for s in own for held in self.highest[s]})
        self.next_to_highest = set().union(*self.in_flux)
        # A derivative that is no flux is a term of lower order, like any other.
        self.fluxes = self.highest | {
            mark: [held]
            for mark, held in scope.held.items()
            if may_jump(held.operand) or variables_in(held.operand) & self.next_to_highest
        }
        self.residuals = [scope.expanded(residual, keep=self.fluxes) for residual in residuals]
        if scope.independent == (X,) and len(residuals) > 1:
            self._substitute_explicit()

    def _substitute_explicit(self) -> None:
        """Where an equation is not linear in v', use another that gives v' explicitly."""
        explicit: dict[Symbol | None, Expr] = {}
        nonlinear = []
        for index, residual in enumerate(self.residuals):
            try:
                terms = split(residual, self.fluxes, _NOT_LINEAR)
            except InputError:
                nonlinear.append(index)
                continue
            rest = negate(terms.pop(None, NOUGHT))
            if len(terms) == 1 and terms.keys() <= self.highest.keys():
                explicit |= {symbol: divide(rest, factor) for symbol, factor in terms.items()}
        for index in nonlinear:
            self.residuals[index] = substitute(self.residuals[index], explicit)

    def _orders(self, residuals: Sequence[Expr]) -> tuple[int, ...]:
        scope, orders = self.scope, [0] * len(self.scope.unknowns)
        symbols = variables_in(*residuals)
        held = (scope.held[symbol].operand for symbol in symbols & scope.held.keys())
        for raised, group in enumerate((symbols, variables_in(*held))):
            for symbol in group:
                if isinstance(symbol, Unknown):
                    orders[symbol.index] = max(orders[symbol.index], sum(symbol.orders) + raised)
                elif symbol in map(outward, range(len(orders))):
                    raise InputError(
                        "an outward derivative, u_n, can stand only in a boundary condition; if a"
                        " constant is meant, give it a value under [parameters]"
                    )
                elif raised and isinstance(symbol, Rate):
                    raise InputError("mixed derivatives in space and time are not supported")
        if not any(orders):
            raise InputError(_NO_DIFFUSION)
        for name, order in zip(scope.unknowns, orders, strict=True):
            if len(scope.coordinates) == 2 and order != 2:
                raise InputError(
                    f"{name} is of order {order}, and in two dimensions each unknown must be of"
                    " second order; " + ("write a system" if order > 2 else "add diffusion")
                )
        return tuple(orders)

    def with_one_rate_each(self) -> list[Terms]:
        """The equations split by derivatives in time, with at most one left in each."""
        rates = [rate(i) for i in range(len(self.orders))]
        fault = "the equation is not linear in its derivatives in time; solve it for u_t"
        rows = [split(residual, rates, fault) for residual in self.residuals]
        capacities = [row[symbol] for row in rows for symbol in row if symbol is not None]
        if T in self.scope.independent and not capacities:
            raise InputError("there is no derivative in time; add u_t, or leave out `time`")
        if variables_in(*capacities) & self.fluxes.keys():
            raise InputError("the factor of a derivative in time cannot hold a highest derivative")
        _check_mixing(rows, "derivatives in time")
        eliminate(rows, rates)
        if any(len(row.keys() - {None}) > 1 for row in rows):
            raise InputError("the equations cannot be solved for their derivatives in time")
        return rows

    def equation(self, residual: Expr) -> Equation | None:
        """One equation, or None if it mixes the highest derivatives of several unknowns."""
        scope, terms = self.scope, split(residual, self.fluxes, _NOT_LINEAR)
        lower = terms.pop(None, NOUGHT)
        parts = [
            _Divergence(divide(factor, number(len(self.fluxes[mark]))), *held)
            for mark, factor in terms.items()
            if mark is not None
            for held in self.fluxes[mark]
        ]
        if variables_in(*(part.flux for part in parts)).isdisjoint(self.next_to_highest):
            if parts:
                raise InputError("this differentiates a jump that is in no flux of an unknown")
            return Equation((), UNIT, _or_zero(lower))
        factors = [part.factor for part in parts]
        if len(parts) == 1 or (len(scope.coordinates) == 2 and len(set(factors)) == 1):
            flux = self._by_axis([part._replace(factor=UNIT) for part in parts])
            return Equation(flux, negate(factors[0]), _or_zero(lower))
        plain, varying = terms.keys() <= self.highest.keys(), variables_in(*factors)
        if plain and scope.independent == (X,):
            return None
        if not plain and varying and not any(may_jump(part.flux) for part in parts):
            return self.equation(scope.expanded(residual))
        if varying & self.next_to_highest or any(map(may_jump, factors)):
            raise InputError(
                "it is unclear which flux stays continuous; gather the flux under one derivative,"
                " as in -(k*u' - b*u)' or -div(k*grad(u))"
            )
        # c F' = (c F)' - c' F
        rest = [negate(multiply(scope.differentiated(c, axis), f)) for c, f, axis in parts]
        flux = self._by_axis([part._replace(factor=negate(part.factor)) for part in parts])
        return Equation(flux, UNIT, _or_zero(total([lower, *rest])))

    def _by_axis(self, parts: Sequence[_Divergence]) -> tuple[Expr, ...]:
        return tuple(
            total([multiply(part.factor, part.flux) for part in parts if part.axis is axis])
            for axis in self.scope.coordinates
        )

    def by_elimination(self) -> list[Equation]:
        """The equations with one highest derivative each, by Gauss-Jordan elimination."""
        scope = self.scope
        marks = variables_in(*self.residuals) & scope.held.keys()
        if any(may_jump(scope.held[mark].operand) for mark in marks):
            raise InputError(
                "highest derivatives of several unknowns in one equation cannot be combined with a"
                " flux that jumps; write each equation's flux under one derivative, (...)'"
            )
        rows = [split(scope.expanded(r), self.highest, _NOT_LINEAR) for r in self.residuals]
        _check_mixing(rows, "highest derivatives")
        eliminate(rows, list(self.highest))
        equations = []
        for row in rows:
            lower, symbol = row.pop(None, ZERO), next(iter(row), None)
            if symbol is None:
                equations.append(Equation((), UNIT, lower))
            else:
                (held,) = self.highest[symbol]
                equations.append(Equation((held.operand,), negate(row[symbol]), lower))
        return equations

    def sorted_by_unknown(
        self, equations: Sequence[Equation], rows: Sequence[Terms]
    ) -> tuple[Equation, ...]:
        """Each equation at the place of an unknown that it determines, with its capacity."""
        costs, capacities = [], []
        for item, (equation, row) in enumerate(zip(equations, rows, strict=True)):
            rates = {symbol.index: row[symbol] for symbol in row if isinstance(symbol, Rate)}
            capacities.append(next(iter(rates.values()), ZERO))
            if equation.flux:
                in_flux = variables_in(*equation.flux)
                able = {i for i, own in enumerate(self.in_flux) if own & in_flux}
            else:
                held = {s.index for s in variables_in(equation.lower) if isinstance(s, Unknown)}
                able = {i for i in held | rates.keys() if not self.orders[i]}
            costs.append({i: float(i != item) for i in (able & rates.keys() if rates else able)})
        items = {owner: item for item, owner in enumerate(assign(costs))}
        for i in range(len(equations)):
            self._check_determined(i, equations[items[i]] if i in items else None)
        ordered = (items[i] for i in range(len(equations)))
        return tuple(equations[item]._replace(capacity=capacities[item]) for item in ordered)

    def _check_determined(self, i: int, equation: Equation | None) -> None:
        name, order = self.scope.unknowns[i], self.orders[i]
        if equation is None:
            wanted = f"the derivative of order {order} of {name}" if order else name
            also = ", and with no other's derivative in time" * (T in self.scope.independent)
            raise InputError(
                f"no equation of its own gives {wanted}, so {name} has no diffusion and is not"
                f" determined; each unknown needs an equation independent of the others{also}"
            )
        if len(equation.flux) == 2:
            for axis, symbol in enumerate(self.scope.coordinates):
                if unknown(i, 1 - axis, axis) not in variables_in(equation.flux[axis]):
                    x = self.scope.label(symbol)
                    raise InputError(f"there is no diffusion in {x}; add a term -eps*{name}_{x}{x}")


def _check_mixing(rows: Sequence[Terms], what: str) -> None:
    if sum(len(row.keys() - {None}) > 1 for row in rows) > MAX_MIXED_EQUATIONS:
        raise InputError(
            f"at most {MAX_MIXED_EQUATIONS} equations may hold the {what} of several unknowns;"
            " solve for them, or write each flux under one derivative, (...)'"
        )


def _or_zero(expression: Expr) -> Expr:
    return ZERO if expression is NOUGHT else expression
