"""The error of cutting an infinite interval: how two cuts differ, and what the data does beyond."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.roots import feature_places
from layerfem.estimators.late_changes import LateChanges
from layerfem.expressions.arithmetic import DOUBLES, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import PointValue, Unknown, symbols_in
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.interval.distance import distance_by_cell
from layerfem.fem.interval.extended import Extended
from layerfem.problem.model import Model, Side
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layergrid.grid import Floats

HORIZON = 2**130
"""About 1e39. The data is examined this far out, and no cut lies further."""

_SAMPLES_PER_DECADE = 40
_SETTLED, _NEGLIGIBLE = 1e-2, 1e-4  # A derivative's change, over its limit and over its largest.


def ends_at(problem: Problem, reach: float) -> tuple[Fraction, Fraction]:
    """The domain with its infinite ends at -reach and reach."""
    left, right = (
        Fraction(math.copysign(reach, end)) if isinstance(end, float) else end
        for end in problem.domain
    )
    return left, right


def asked_at_infinity(model: Model, end: int) -> set[tuple[int, int]]:
    """The unknowns and orders of the derivatives that the conditions read at an infinite end."""
    read = set()
    for residual, place, _ in model.conditions:
        for symbol in symbols_in(residual):
            if isinstance(symbol, Unknown) and place == Side(0, end):
                read.add((symbol.index, symbol.orders[0]))
            elif isinstance(symbol, PointValue) and symbol.place[0] == (-math.inf, math.inf)[end]:
                read.add((symbol.unknown, symbol.orders[0]))
    return read


def differences(near: Extended, far: Extended, window: float = math.inf) -> tuple[Floats, Floats]:
    """By unknown: the distance between the solutions for two cuts, and the size of the second.

    Both are taken over the cells that reach into |x| < window.
    """
    first, second = near.between(far.ends), far.field
    grid, degree = first.grid.union(second.grid), max(first.degree, second.degree)
    first, second = first.on(grid, degree), second.on(grid, degree)
    inside = (grid.nodes[:-1] < window) & (grid.nodes[1:] > -window)
    if inside.all():
        return distance_by_cell(first, second).max(axis=1), far.sizes
    points = np.clip(grid.nodes, -window, window)
    sizes = np.abs(far.evaluate([points], (0,))).max(axis=1)
    return distance_by_cell(first, second)[:, inside].max(axis=1), sizes


def derivatives_settle(model: Model, near: Extended, far: Extended) -> bool:
    """Whether the derivatives that are given at infinity are near those values before the cut.

    If the equation does not admit them, they are met only by a layer at each cut.
    """
    for end in np.flatnonzero(far.cut).tolist():
        points = np.array([float(near.ends[end]), float(far.ends[end]), *far.field.grid.nodes])
        for index, order in asked_at_infinity(model, end):
            if order in (1, 2):
                before, last, *rest = far.field.evaluate([points], (order,))[index]
                if abs(before - last) > _SETTLED * abs(last) + _NEGLIGIBLE * np.abs(rest).max():
                    return False
    return True


class FarData:
    """The data of a problem out to the `HORIZON`.

    Attributes:
        places: Its finite end, and where it kinks, has a feature or is under a condition.
        late: What a solution and its integrals may do far beyond a cut.
    """

    def __init__(self, problem: Problem) -> None:
        self._equations = equations = FirstOrderEquations(
            truncated(problem, ends_at(problem, HORIZON))
        )
        self._values = equations.evaluator(equations.form.terms.values)
        self.late = LateChanges(equations)
        found = [
            place
            for each in dict.fromkeys([equations, self.late.with_integrals])
            for place in (
                *each.breakpoints.places,
                *feature_places(each.evaluator(each.form.terms.values), each.interval),
            )
        ]
        self.places = [place for place in found if abs(place) < HORIZON]

    def disturbance(self, w: Extended, constants: Sequence[float]) -> float:
        """The residual of the constant continuation, as a relative change of the unknowns.

        At the distance r it is divided by the size of the linearised equation on the scale r.
        """
        equations, form, largest = self._equations, self._equations.form, 0.0
        sizes = np.where(w.sizes > 0, w.sizes, w.sizes.max() or 1.0)
        for end in np.flatnonzero(w.cut).tolist():
            reach = float(abs(w.ends[end]))
            r = np.geomspace(
                reach, float(HORIZON), int(_SAMPLES_PER_DECADE * math.log10(HORIZON / reach)) + 2
            )
            where = Coordinate((Fraction(0),), np.zeros(len(r), dtype=np.intp), (2 * end - 1) * r)
            values, scales = np.zeros(form.size), np.zeros((len(r), 1, form.size))
            values[: form.reported] = *to_floats(w.field.coefficients[:, -end, end]), *constants
            for size, chain in zip(sizes, form.chains, strict=True):
                scales[:, 0, chain] = size / r[:, None] ** np.arange(len(chain))
            state = state_of([list(map(np.array, each)) for each in (values, 0 * values)])
            terms = self._values(DOUBLES, [where], state)
            with DOUBLES.active():
                on_values, on_slopes = map(np.abs, equations.matrices(where, state))
                response = ((on_values + on_slopes / r[:, None, None]) * scales).sum(axis=-1)
                for row in form.rows:
                    ratios = np.abs(terms[row] + terms[form.size + row]) / response[:, row]
                    largest = max(largest, ratios.max(where=np.isfinite(ratios), initial=0.0))
        return largest
