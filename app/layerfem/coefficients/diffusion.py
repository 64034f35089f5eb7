"""The coefficient d of the flux -d u', for any problem on a finite interval."""

from functools import lru_cache
from typing import NamedTuple

from layerfem.coefficients.breakpoints import Breakpoints, find_breakpoints
from layerfem.expressions.algebra import variables_in
from layerfem.expressions.calculus import partial
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.symbols import ONE, X, unknown
from layerfem.expressions.tape import Tape
from layerfem.problem.problem import Problem


class Diffusion(NamedTuple):
    """The coefficient of -u'' in each equation, as the user wrote it.

    Attributes:
        values: Gives them from x and the values and slopes of the unknowns.
        defined: Whether each unknown is of second order, with a coefficient in those alone.
        breakpoints: Those of the coefficients, which the weak form may have divided out.
    """

    values: Evaluator
    defined: list[bool]
    breakpoints: Breakpoints


@lru_cache(maxsize=8)
def diffusion_of(problem: Problem) -> Diffusion:
    """The diffusion of a steady problem."""
    model = problem.model
    known = {X, *(unknown(i, order) for i in range(len(model.unknowns)) for order in (0, 1))}
    coefficients, defined = [], []
    for i, (flux, multiplier, _, _) in enumerate(model.equations):
        d = multiplier * partial(flux[0], unknown(i, 1)) if model.orders[i] == 2 else ONE
        defined.append(model.orders[i] == 2 and variables_in(d) <= known)
        coefficients.append(d if defined[i] else ONE)
    breakpoints = find_breakpoints(coefficients, problem.parameters, problem.domain)
    return Diffusion(Evaluator(Tape(coefficients), problem.parameters), defined, breakpoints)
