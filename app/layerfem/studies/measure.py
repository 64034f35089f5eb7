"""The norms of a function, or of the difference of two, on an interval or in the plane."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from layerfem.coefficients.equations import equations_of
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import partial
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.symbols import Unknown, X, Y, symbols_in, unknown
from layerfem.expressions.tape import Tape
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.functionals import Integrable
from layerfem.fem.interval.field import Field
from layerfem.fem.tensor import fields
from layerfem.fem.tensor.equation import equation_of
from layerfem.problem.problem import Problem
from layerfem.ranks import Communicator
from layerfem.studies.exact import Exact
from layerfem.studies.interval_quadrature import interval_parts
from layerfem.studies.norms import NORMS, Parts
from layerfem.studies.tensor_quadrature import Function, Integrals, integrate, maximum


def measure(
    problem: Problem,
    terms: Sequence[Exact | DiscreteFunction],
    solution: DiscreteFunction,
    norms: Sequence[str],
    *,
    points: int | None = None,
    comm: Communicator = None,
) -> dict[str, float]:
    """The named norms.

    Args:
        problem: The problem, for its diffusion d.
        terms: A reference and the function to take from it; in 1D also one function alone.
        solution: The solution, for its mesh and for a d that depends on it.
        norms: Their names.
        points: In 1D, use a plain Gauss rule of this many points in each cell, as a paper may have.
        comm: In 2D, the ranks that share the work.
    """
    if isinstance(solution, Field):
        own = cast("Sequence[Exact | Field]", terms)
        parts = interval_parts(equations_of(problem), own, solution, norms, points)
    elif isinstance(solution, fields.Field) and problem.model.is_reaction_diffusion_on_rectangle:
        other, field = cast("tuple[Function, fields.Field]", terms)
        largest = maximum(field, other, comm) if "max" in norms else math.nan
        integrals = integrate(field, other, comm) if set(norms) - {"max"} else Integrals(0, 0, 0)
        parts = integrals.parts(equation_of(problem).diffusion, largest)
    else:
        parts = _on_own_mesh(problem, solution)
    errors = {name: NORMS[name](parts) for name in norms}
    if not all(map(math.isfinite, errors.values())):
        raise InputError("`exact` or its derivative is not finite everywhere; check the formula")
    return errors


def _on_own_mesh(problem: Problem, solution: DiscreteFunction) -> Parts:
    """On any plane domain, against `exact`: by a Gauss rule, whose points also give the maximum."""
    model, rule = problem.model, cast("Integrable", solution).quadrature(3 * solution.degree + 4)
    largest, squares = 0.0, np.zeros(3)
    for i, (u, equation) in enumerate(zip(model.exact or (), model.equations, strict=True)):
        slopes = unknown(i, 1), unknown(i, 0, 1)
        terms = [u - unknown(i), partial(u, X) - slopes[0], partial(u, Y) - slopes[1]]
        terms += [equation.multiplier * d for d in map(partial, equation.flux, slopes)]
        state = {s: rule.derivative(s) for s in symbols_in(*terms) if isinstance(s, Unknown)}
        v, v_x, v_y, *d = Evaluator(Tape(terms), problem.parameters)(DOUBLES, rule.where, state)
        largest = max(largest, float(np.abs(v).max()))
        weighted = [
            sum(abs(k) ** p * dv**2 for k, dv in zip(d, (v_x, v_y), strict=False)) for p in (1, 0.5)
        ]
        squares += [np.sum(rule.weights * each) for each in (v**2, *weighted)]
    return Parts(largest, *np.sqrt(squares).tolist())
