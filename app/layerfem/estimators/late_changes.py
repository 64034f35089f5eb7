"""What a solution at rest at a cut may do far beyond it: creep, or leave an unstable state.

Two cuts agree on either, since a rate of 1e-18 or a population of 1e-40 shows on neither interval.
Both are read from F(x, y) + A y' = 0, linearised at the values y at the cut, with B = dF/dy.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import arb_mat

from layerfem.coefficients.equations import state_of
from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.problem.model import Side
from layergrid.grid import Floats

# Heuristics.
_SAMPLES_PER_DECADE = 2
_STEP = 1.13  # Over the distance; no simple fraction, which would resonate with a power of x.
_AGREEMENT = 0.25  # Of two cuts on a change, relative to it.
_EXPONENTIAL = 100  # A rate times the distance, above which a mode is not a power of x.
_ROUNDED_RATE = 1e-6  # Over the largest rate: what rounding makes of a double zero.


def distances(reach: float, horizon: float) -> Floats:
    """The signed places at which to look, from a cut outwards."""
    count = int(_SAMPLES_PER_DECADE * math.log10(horizon / abs(reach))) + 2
    return np.geomspace(reach, math.copysign(horizon, reach), count)


def creep(equations: FirstOrderEquations, states: Sequence[Floats], x: Floats) -> Floats:
    """By component: the largest change over a distance x on which the states at two cuts agree.

    It is that of one implicit Euler step, (A/x + B) d = -F. That lets the fast unknowns relax, so
    a slow term shows even beside a far larger one. What is left of a tail or of rounding differs
    between the cuts, and does not count.
    """
    near, far = (_euler_step(equations, state, x) for state in states)
    with DOUBLES.active():
        agreed = np.abs(near - far) <= _AGREEMENT * np.abs(far)
    return np.asarray(np.abs(far).max(axis=0, where=agreed, initial=0.0))


def is_unstable(
    equations: FirstOrderEquations, states: Sequence[Floats], x: Floats, alive: Sequence[int]
) -> bool:
    """Whether more modes grow from both states than conditions can hold down.

    Args:
        equations: The system.
        states: The components at two cuts.
        x: Where to look.
        alive: The components to look at. An unknown that is zero throughout stays so.
    """
    other_end = Side(0, int(x[0] < 0))
    held = sum(condition.place != other_end for condition in equations.problem.model.conditions)
    if held >= len(alive):
        return False
    growing = [_growing_modes(equations, state, x, alive) for state in states]
    return bool((np.min(growing, axis=0) > held).any())


def _coordinate(x: Array) -> Coordinate:
    return Coordinate((Fraction(0),), np.zeros(len(x), dtype=np.intp), x)


def _euler_step(equations: FirstOrderEquations, values: Floats, x: Floats) -> Floats:
    """By place and component; nan where there is none."""
    form, size = equations.form, equations.size
    # A conserved sum gives the matrix an eigenvalue of x^-order, which rounding must not reach.
    balls = Balls(30 + max(form.model.orders) * math.ceil(math.log10(abs(x[-1]))))
    steps = np.full((len(x), size), np.nan)
    with balls.active():
        where, lengths = _coordinate(balls.array(x)), balls.array(x * _STEP)
        state = state_of([balls.array(values), balls.zeros(size)])
        residual, matrices = balls.zeros((len(x), size)), balls.zeros((len(x), size, size))
        for row, term in enumerate(equations.evaluator(form.terms.values)(balls, [where], state)):
            residual[:, row % size] += term
        entries = equations.evaluator(form.terms.jacobian)(balls, [where], state)
        for (row, column, order), entry in zip(form.terms.derivatives, entries, strict=True):
            matrices[:, row % size, column] += entry / lengths**order
        for step, matrix, defect in zip(steps, matrices, residual, strict=True):
            right = arb_mat(size, 1, defect.tolist())
            found = arb_mat(matrix.tolist()).solve(right, nonstop=True, algorithm="approx")
            step[:] = -to_floats(np.array(found.entries(), dtype=object))
    return steps


def _growing_modes(
    equations: FirstOrderEquations, values: Floats, x: Floats, alive: Sequence[int]
) -> Floats:
    """By place: how many modes grow exponentially outwards."""
    on_values, on_slopes = (
        matrix[:, alive][:, :, alive]
        for matrix in equations.matrices(_coordinate(x), state_of([values, 0 * values]))
    )
    counts = np.zeros(len(x))
    with DOUBLES.active():
        regular = np.abs(np.linalg.slogdet(on_slopes)[1]) < np.inf
        scaled = -np.linalg.solve(on_slopes[regular], on_values[regular]) * x[regular, None, None]
        rates = np.linalg.eigvals(np.nan_to_num(scaled, posinf=0.0, neginf=0.0))
        least = np.maximum(_ROUNDED_RATE * np.abs(rates).max(axis=1, keepdims=True), _EXPONENTIAL)
    counts[regular] = (rates.real > least).sum(axis=1)
    return counts
