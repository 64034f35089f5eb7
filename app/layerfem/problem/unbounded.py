"""A problem on a half-line or the whole line, as one on a finite interval.

Each infinite end is replaced by a cut, and what is asked at infinity is asked there. The cuts are
parameters, so one model serves them all, and the coordinate stays the user's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from ufl.core.expr import Expr

from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import (
    Integral,
    PointValue,
    Symbol,
    integral,
    number,
    parameter,
    point_value,
    symbols_in,
    unknown,
)
from layerfem.problem.domains import Box, Truncated
from layerfem.problem.model import Equation, Model
from layerfem.problem.problem import Problem

_CUTS = "left cut", "right cut"  # No user's parameter has a space in its name.


def truncated(problem: Problem, ends: Sequence[Fraction], model: Model | None = None) -> Problem:
    """The problem between two ends; those that are finite must be its own.

    `model` may stand in for the problem's, with the same parameters.
    """
    cuts = {name: number(end) for name, end in zip(_CUTS, ends, strict=True)}
    parameters = Parameters(problem.parameters.expressions | cuts)
    model = truncated_model(model or problem.model)
    return Problem.from_model(model, parameters, title=problem.title, name=problem.name)


@lru_cache(maxsize=16)
def truncated_model(model: Model) -> Model:
    """The model with a parameter for each infinite end."""
    assert isinstance(model.domain, Box)
    left, right = model.domain.ends[0]
    ends = [
        parameter(name) if end is None else end
        for name, end in zip(_CUTS, (left, right), strict=True)
    ]
    return replace(
        model,
        domain=Truncated(((ends[0], ends[1]),), (left is None, right is None)),
        equations=tuple(
            Equation(tuple(map(_moved, flux)), *map(_moved, rest))
            for flux, *rest in model.equations
        ),
        conditions=tuple(c._replace(residual=_moved(c.residual)) for c in model.conditions),
        outputs={name: _moved(output) for name, output in model.outputs.items()},
    )


def _moved(expression: Expr) -> Expr:
    """The expression with its values at infinity taken at the cuts."""
    replacements: dict[Symbol, Expr] = {}
    for symbol in symbols_in(expression):
        if isinstance(symbol, Integral):
            replacements[symbol] = integral(_moved(symbol.integrand))
        elif isinstance(symbol, PointValue) and isinstance(end := symbol.place[0], float):
            place = parameter(_CUTS[end == math.inf]), *symbol.place[1:]
            replacements[symbol] = point_value(unknown(symbol.unknown, *symbol.orders), place)
    return substitute(expression, replacements) if replacements else expression
