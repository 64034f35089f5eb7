"""What is derived from a model once, for all values of its parameters."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import ufl
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import Switches
from layerfem.expressions.algebra import jump_variables, quotients_in
from layerfem.expressions.calculus import is_zero, partial, substitute
from layerfem.expressions.symbols import U_X, U_Y, ZERO, U, X, Y, symbols_in
from layerfem.fem.tensor.formulas import Split
from layerfem.problem.model import Model, Side


@dataclass(frozen=True, eq=False)
class Term:
    """An expression in x, y and u."""

    expression: Expr

    @cached_property
    def value(self) -> Split:
        """The expression."""
        return Split.of([self.expression])

    @cached_property
    def slope(self) -> Split:
        """Its derivative in u."""
        return Split.of([partial(self.expression, U)])

    @cached_property
    def may_jump(self) -> bool:
        """Whether it compares u with something, and so may not be continuous in u."""
        return U in jump_variables(self.expression)

    @cached_property
    def denominators(self) -> Split | None:
        """Those that depend on u, if there are any."""
        below = [quotient.ufl_operands[1] for quotient in quotients_in(self.expression)]
        return Split.of(below) if below else None

    @cached_property
    def linear(self) -> bool:
        """Whether it is c*u - f."""
        return U not in symbols_in(partial(self.expression, U)) and not self.may_jump


@dataclass(frozen=True, eq=False)
class Condition:
    """A boundary condition a * (the derivative across the side) + h(u) = 0.

    Attributes:
        factor: a.
        rest: h.
        outflow: The flux -d du/dn as a function of u; None if a is zero by its structure.
        solvable: Whether a is free of u and of the derivative.
    """

    factor: Term
    rest: Term
    outflow: Term | None
    solvable: bool


class Terms:
    """The model with positive diffusion: -d_1 u_xx - d_2 u_yy + g = 0."""

    def __init__(self, model: Model, sign: int) -> None:
        self.model = model
        self.lower = Term(ufl.as_ufl(sign * model.equations[0].lower))
        self.conditions = {
            (axis, end): _condition(model, axis, end, sign) for axis in (0, 1) for end in (0, 1)
        }
        parts = [term for c in self.conditions.values() for term in (c.factor, c.rest)]
        self.switches = Switches(term.expression for term in (self.lower, *parts))

    @cached_property
    def guess(self) -> Split | None:
        """Where Newton's method starts."""
        return None if self.model.guess is None else Split.of(self.model.guess)


def _condition(model: Model, axis: int, end: int, sign: int) -> Condition:
    across, place = (U_X, U_Y)[axis], {(X, Y)[axis]: model.end_of(Side(axis, end))}
    whole = substitute(ufl.as_ufl(model.conditions_at(Side(axis, end))[0]), place)
    factor, rest = partial(whole, across), substitute(whole, {across: ZERO})
    solvable = not symbols_in(factor) & {U, U_X, U_Y} and not symbols_in(rest) & {U_X, U_Y}
    if is_zero(factor) or not solvable:
        return Condition(Term(factor), Term(rest), None, solvable)
    outflow = (2 * end - 1) * sign * model.diffusion[axis] * rest / factor
    return Condition(Term(factor), Term(rest), Term(ufl.as_ufl(outflow)), solvable)


@lru_cache(maxsize=32)
def terms_of(model: Model, sign: int) -> Terms:
    """The terms of a model whose diffusion has that sign."""
    return Terms(model, sign)
