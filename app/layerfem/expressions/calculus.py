"""Derivatives and substitution for expressions in symbols, by UFL's own rules."""

from collections.abc import Mapping

import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.core.expr import Expr

from layerfem.expressions.special import Call
from layerfem.expressions.symbols import ONE, PI, ZERO, Symbol, X, unknown


class _Rules(GenericDerivativeRuleset):
    """UFL's rules, less those that overflow in a layer, round a constant or hide a kink."""

    def __init__(self, seeds: Mapping[Symbol, Expr]) -> None:
        super().__init__((), compress=False)
        self._seeds = seeds

    def process(self, node: Expr, **_: object) -> Expr:
        if node._ufl_is_terminal_:
            return self._seeds.get(node, ZERO)
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional):
            return _choose(operands[0], self(operands[1]), self(operands[2]))
        inner = [self(operand) for operand in operands]
        if all(map(is_zero, inner)):
            return ZERO
        match node:
            case Call():
                return inner[0] * node.function.derivative(*operands)
            case classes.Tanh():
                return inner[0] * (1 - node**2)
            case classes.Tan():
                return inner[0] * (1 + node**2)
            case classes.Erf():
                return inner[0] * 2 / ufl.sqrt(PI) * ufl.exp(-(operands[0] ** 2))
            case classes.Abs():
                return _choose(ufl.lt(operands[0], 0), -inner[0], inner[0])
            case classes.MinValue():
                return _choose(ufl.lt(*operands), inner[0], inner[1])
            case classes.MaxValue():
                return _choose(ufl.lt(*operands), inner[1], inner[0])
        return super().process(node)


def _choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if is_zero(then) and is_zero(otherwise):
        return ZERO
    return ufl.conditional(condition, then, otherwise)


def is_zero(expression: Expr) -> bool:
    """Whether the expression is zero by its structure, whatever the parameters."""
    return isinstance(expression, classes.Zero)


def chain_rule(expression: Expr, seeds: Mapping[Symbol, Expr]) -> Expr:
    """The derivative of an expression, given the derivatives of the symbols that vary."""
    return _Rules(seeds)(ufl.as_ufl(expression))


def partial(expression: Expr, variable: Symbol) -> Expr:
    """The partial derivative in one symbol."""
    return chain_rule(expression, {variable: ONE})


def total_derivative(expression: Expr, unknowns: int = 0) -> Expr:
    """d/dx of an expression in x and in the values and slopes of that many unknowns."""
    seeds = {unknown(i, k): unknown(i, k + 1) for i in range(unknowns) for k in (0, 1)}
    return chain_rule(expression, {X: ONE, **seeds})


def substitute(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """The expression with some symbols, or larger parts, replaced."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node._ufl_is_terminal_ or node in replacements:
            return ufl.as_ufl(replacements.get(node, node))
        if id(node) not in done:
            operands = [visit(operand) for operand in node.ufl_operands]
            untouched = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
            if isinstance(node, classes.Abs) and isinstance(operands[0], classes.Abs):
                return operands[0]  # UFL's Abs(Abs(a)) would come to hold itself in place of a.
            done[id(node)] = node if untouched else node._ufl_expr_reconstruct_(*operands)
        return done[id(node)]

    return visit(expression)
