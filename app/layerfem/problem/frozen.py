"""A steady problem with the layers of a time-dependent one, for named meshes and for norms."""

from dataclasses import replace
from functools import lru_cache

from layerfem.expressions.calculus import is_zero, partial, substitute, total_derivative
from layerfem.expressions.symbols import ONE, ZERO, T, symbols_in, unknown
from layerfem.problem.model import Condition, Equation, Model, Side
from layerfem.problem.problem import Problem


def frozen(problem: Problem) -> Problem:
    """Each equation linearised in its own unknown, at the initial values and the final time.

    One without a reaction gets capacity/duration as that, so that its layers have the width that
    diffusion reaches. `exact` is that at the final time.
    """
    model = _frozen_model(problem.model)
    return Problem.from_model(model, problem.parameters, title=problem.title, name=problem.name)


@lru_cache(maxsize=16)
def _frozen_model(model: Model) -> Model:
    assert model.time is not None
    start, end, initial = model.time
    state = {T: end}
    for i, value in enumerate(substitute(u, {T: start}) for u in initial):
        state |= {unknown(i): value, unknown(i, 1): total_derivative(value)}
    equations, conditions = [], []
    for i, (flux, multiplier, lower, capacity) in enumerate(model.equations):
        u, slope = unknown(i), unknown(i, 1)
        equation = Equation((slope,), ONE, ZERO)
        if flux:
            k, in_flux, b, c, m, a = (
                substitute(term, state)
                for term in (
                    *(partial(part, v) for part in (flux[0], lower) for v in (slope, u)),
                    multiplier,
                    capacity,
                )
            )
            reaction = a / (end - start) if is_zero(c) else c
            equation = Equation((k * slope + in_flux * u,), m, b * slope + reaction * u)
        equations.append(equation)
        for side in Side(0, 0), Side(0, 1):
            on_slope = slope in symbols_in(*model.conditions_at(side))
            conditions.append(Condition(slope if on_slope else u, side))
    return replace(
        model,
        orders=(2,) * len(equations),
        equations=tuple(equations),
        conditions=tuple(conditions),
        outputs={},
        time=None,
        exact=model.exact and tuple(substitute(u, {T: end}) for u in model.exact),
        guess=None,
    )
