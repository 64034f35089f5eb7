"""Sums whose terms cancel, for which enclosures of the terms say too little near a zero."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from layerfem.expressions.arithmetic import Array
from layerfem.expressions.enclosures import Enclosure
from layerfem.expressions.evaluator import Coordinate, Evaluator, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Stage, Tape

_MAX_DEGREE = 12
_LEADING_TERMS = {"exp": (0.63, 1), "cos": (0.45, 2), "cosh": (0.45, 2)}
"""|f(z) - 1| >= c |z|^p for |z| <= 1, where c is 1 - 1/e or 1 - cos(1)."""


@lru_cache(maxsize=256)
def degrees_of(tape: Tape, of_unknowns: float) -> list[float]:
    """The degree of each step that is a polynomial; else infinity."""
    degrees: list[float] = []
    for operation, arguments, detail, stage, _ in tape.steps:
        own = [degrees[argument] for argument in arguments]
        if stage <= Stage.AFFINE or not own:
            degrees.append(of_unknowns if stage == Stage.STATE else int(stage))
        elif operation in ("add", "sub", "neg") or (operation == "div" and not own[1]):
            degrees.append(max(own))
        elif operation == "mul" or isinstance(detail, int):
            degrees.append(sum(own) * (detail if isinstance(detail, int) else 1))
        else:
            degrees.append(np.inf if any(own) else 0)
    return degrees


@lru_cache(maxsize=256)
def expanded_polynomials(tape: Tape) -> dict[int, int]:
    """With their degrees: sums like x^2 - x + c that reach a denominator, root or logarithm."""
    degrees, terms = degrees_of(tape, np.inf), list[int]()
    for step in tape.steps:
        terms.append(1 if step.stage == Stage.AFFINE else sum(terms[a] for a in step.arguments))
    sensitive = tape.needed_by(
        step.arguments[step.operation == "div"]
        for step in tape.steps
        if step.operation in ("div", "sqrt", "pow", "log")
    )
    return {
        slot: int(degrees[slot])
        for slot in sensitive
        if tape.steps[slot].operation in ("add", "sub")
        and len(tape.steps[slot].coordinates) == 1
        and terms[slot] > 1
        and degrees[slot] <= _MAX_DEGREE
    }


def series_on(
    evaluator: Evaluator, boxes: Mapping[Symbol, Coordinate], slot: int, degree: int
) -> Interval:
    """The Chebyshev series of such a sum: by box, then by degree in each coordinate."""
    (own,) = evaluator.tape.steps[slot].coordinates
    low, high = boxes[own].offsets
    s = chebyshev.chebpts2(degree + 1)
    offsets = low + (high - low) * ((1 + s) / 2).reshape(-1, *[1] * low.ndim)
    points = {**boxes, own: replace(boxes[own], offsets=rounding_of(offsets))}
    values = evaluator.lines(INTERVALS, points)
    steps = [
        n for n in evaluator.tape.needed_by([slot]) if evaluator.tape.steps[n].stage == Stage.DATA
    ]
    evaluator.tape.run(steps, INTERVALS, values)
    inverse = np.linalg.inv(chebyshev.chebvander(s, degree))
    counts = [degree + 1 if symbol is own else 1 for symbol in boxes]
    middle, radius = (
        (np.moveaxis(part, 0, -1) @ matrix.T).reshape(*part.shape[1:], *counts)
        for part, matrix in ((values[slot].middle, inverse), (values[slot].width, np.abs(inverse)))
    )
    return Interval.around(middle, radius)


def with_floor(tape: Tape, slot: int, values: Mapping[int, Enclosure]) -> Enclosure:
    """A sum; with the size of its leading term if it is exp(z), cos(z) or cosh(z), less 1."""
    step = tape.steps[slot]
    one, other = sorted((tape.steps[a] for a in step.arguments), key=lambda s: s.literal is None)
    if (
        one.literal != (1 if step.operation == "sub" else -1)
        or other.operation not in _LEADING_TERMS
    ):
        return values[slot]
    (factor, power), z = _LEADING_TERMS[other.operation], values[other.arguments[0]]
    # Where the function was taken as a constant, or z has a pole, this says nothing of the sum.
    analytic = (values[slot].noise == 0) & np.isfinite(z.range.width)

    def floor() -> Array:
        return np.where(analytic & (z.largest <= 1), factor * z.least**power, 0.0)

    return values[slot]._replace(floor=floor)
