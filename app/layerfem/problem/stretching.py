"""Easier problems for continuation: with thicker layers in every term, or milder conditions."""

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from ufl.core.expr import Expr

from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import (
    Integral,
    PointValue,
    Symbol,
    Unknown,
    number,
    parameter,
    symbols_in,
)
from layerfem.problem.model import Model
from layerfem.problem.problem import Problem

_FACTOR = "easing factor"  # No user's parameter has a space in its name.


def _unknowns_in(expression: Expr) -> list[Symbol]:
    return [s for s in symbols_in(expression) if isinstance(s, Unknown | PointValue)]


@lru_cache(maxsize=16)
def has_nonlinear_slopes(model: Model) -> bool:
    """Whether, on an interval, a flux or a condition on a derivative is nonlinear."""
    terms = [*(f for e in model.equations for f in e.flux), *(c.residual for c in model.conditions)]
    return model.dimension == 1 and any(
        any(any(symbol.orders) for symbol in used)
        and any(_unknowns_in(partial(term, symbol)) for symbol in used)
        for term in terms
        for used in [_unknowns_in(term)]
    )


def stretched(problem: Problem, factor: float) -> Problem:
    """The problem with d/dx divided by a factor below 1, so that its layers are thicker by that."""
    return _with_factor(problem, _stretched(problem.model), factor)


def unloaded(problem: Problem, factor: float) -> Problem:
    """The problem whose conditions hold for u/factor, so that their data shrinks by the factor."""
    return _with_factor(problem, _unloaded(problem.model), factor)


def _with_factor(problem: Problem, model: Model, factor: float) -> Problem:
    parameters = problem.parameters.expressions | {_FACTOR: number(Fraction(factor))}
    return Problem.from_model(model, Parameters(parameters))


@lru_cache(maxsize=16)
def _unloaded(model: Model) -> Model:
    def eased(residual: Expr) -> Expr:
        read = (s for s in symbols_in(residual) if isinstance(s, Unknown | PointValue | Integral))
        return substitute(residual, {symbol: symbol / parameter(_FACTOR) for symbol in read})

    conditions = tuple(c._replace(residual=eased(c.residual)) for c in model.conditions)
    return replace(model, conditions=conditions)


@lru_cache(maxsize=16)
def _stretched(model: Model) -> Model:
    factor = parameter(_FACTOR)

    def scaled(term: Expr) -> Expr:
        derivatives = [s for s in _unknowns_in(term) if any(s.orders)]
        return substitute(term, {s: s / factor ** sum(s.orders) for s in derivatives})

    equations = tuple(
        e._replace(flux=tuple(scaled(f) / factor for f in e.flux), lower=scaled(e.lower))
        for e in model.equations
    )
    conditions = tuple(c._replace(residual=scaled(c.residual)) for c in model.conditions)
    return replace(model, equations=equations, conditions=conditions)
