"""A solution's values at its own sample points, as formulas take them."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import (
    PointValue,
    Symbol,
    T,
    Unknown,
    UnknownConstant,
    X,
    Y,
)
from layerfem.fem.interval.history import History
from layerfem.solution import Solution

type Samples = dict[Symbol, Array]
"""The coordinates of some points."""

_TIMES = 33  # At which a problem in time is sampled, besides those that were asked for.
_STEPS = 100  # The most ends of steps that are added to those.


def samples_of(solution: Solution) -> Iterator[Samples]:
    """In batches, the points that resolve the solution."""
    times: list[Fraction | None] = [None]
    if span := solution.problem.time:
        start, end = (Fraction(time) for time in span)
        times = [start + (end - start) * Fraction(k, _TIMES - 1) for k in range(_TIMES)]
        times += solution.times or ()
        if isinstance(solution.field, History):  # Short steps crowd where something happens.
            instants = solution.field.instants
            times += instants[1 :: 1 + len(instants) // _STEPS]
    for time in times:
        for columns, _ in solution.field.snapshot(time).samples():
            samples = {s: to_floats(column) for s, column in zip((X, Y), columns, strict=False)}
            yield samples if time is None else samples | {T: np.full_like(samples[X], float(time))}


def ends_early(solution: Solution) -> bool:
    """Whether it stopped before the end of its time, as at a blow-up."""
    span, field = solution.problem.time, solution.field
    return span is not None and isinstance(field, History) and field.end < span[1]


def as_coordinates(samples: Samples) -> dict[Symbol, Coordinate]:
    """The points for an evaluator."""
    return {symbol: Coordinate((Fraction(0),), 0, values) for symbol, values in samples.items()}


def state_at(symbol: Symbol, samples: Samples, solution: Solution) -> tuple[Array, float]:
    """The values of a symbol, which are nan if they are not at hand, and their error."""
    problem, points = solution.problem, list(samples.values())
    if isinstance(symbol, UnknownConstant):
        value = solution.unknown_parameters[symbol.name]
        return to_floats(float(value)), solution.errors.get(symbol.name, 0.0)
    if isinstance(symbol, PointValue):
        place = [p if isinstance(p, float) else problem.parameters.exact(p) for p in symbol.place]
        points[: len(place)], index = map(to_floats, place), symbol.unknown
    elif isinstance(symbol, Unknown):
        index = symbol.index
    else:
        return to_floats(np.nan), 0.0
    order = (*symbol.orders[: problem.dimension], *[0] * (T in samples))
    values = to_floats(solution.field.evaluate(points, order)[index])
    return values, solution.errors.get(problem.unknowns[index], 0.0)
