"""What a solution at rest at a cut may do far beyond it: creep, or leave an unstable state.

Two cuts agree on either, since a rate of 1e-18 or a population of 1e-40 shows on neither interval.
Both are read from F(x, y) + A y' = 0, linearised at the values y at the cut, with B = dF/dy.
A faint, wide tail of an integral is the creep of its running integral.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flint import arb_mat

from layerfem.coefficients.equations import state_of
from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import Integral, symbols_in
from layerfem.fem.basis import table
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.start import lift
from layerfem.fem.collocation.trajectory import at_gauss_points
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.extended import Extended
from layerfem.problem.model import Condition, Nonlocal, Side
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

# Heuristics.
_SAMPLES_PER_DECADE = 2
_STEP = 1.13  # Over the distance; no simple fraction, which would resonate with a power of x.
_AGREEMENT = 0.25  # Of two cuts on a change, relative to it.
_SHAKE = 2.0**-46  # Well above the rounding of a value.
_EXPONENTIAL = 100  # A rate times the distance, above which a mode is not a power of x.
_ROUNDED_RATE = 1e-6  # Over the largest rate: what rounding makes of a double zero.


type AtCut = tuple[Extended, Sequence[float]]
"""The solution for one cut, and its unknown constants."""


class LateChanges:
    """What may change far out, although two cuts agree.

    Args:
        equations: The problem, cut as far out as is to be looked.

    Attributes:
        with_integrals: The same, with a running integral for each integral in an output.
    """

    def __init__(self, equations: FirstOrderEquations) -> None:
        self._equations = self.with_integrals = equations
        problem, model = equations.problem, equations.problem.model
        self._read = {
            name: [s for s in sorted(symbols_in(output), key=repr) if isinstance(s, Integral)]
            for name, output in model.outputs.items()
        }
        if added := [Condition(s, Nonlocal()) for read in self._read.values() for s in read]:
            wider = replace(model, conditions=(*model.conditions, *added))
            self.with_integrals = FirstOrderEquations(Problem.from_model(wider, problem.parameters))

    def of_unknowns(self, near: AtCut, far: AtCut) -> Floats:
        """By unknown, up to its size."""
        equations, sizes = self._equations, far[0].sizes
        chains, changes = equations.form.chains, np.zeros(equations.size)
        alive = [c for size, chain in zip(sizes, chains, strict=True) if size for c in chain]
        for states, x in _beyond(equations, near, far):
            if _is_unstable(equations, states, x, alive):
                return sizes
            if equations.size > 1:  # Else the residual of the constant says the same.
                changes = np.maximum(changes, _creep(equations, states, x))
        return np.minimum(changes[: len(sizes)], np.where(sizes > 0, sizes, sizes.max()))

    def of_outputs(self, near: AtCut, far: AtCut) -> list[float]:
        """By output: the largest share, up to 1, that the far part adds to one of its integrals."""
        equations = self.with_integrals
        if equations is self._equations:
            return [0.0] * len(self._read)
        tails = sum(_creep(equations, *each) for each in _beyond(equations, near, far))
        shares = np.minimum(tails / (_absolute_integrals(equations, *far) + 1e-300), 1.0)
        running = equations.form.integrals
        return [max((shares[running[s]] for s in read), default=0) for read in self._read.values()]


def _beyond(
    equations: FirstOrderEquations, near: AtCut, far: AtCut
) -> Iterator[tuple[list[Floats], Floats]]:
    """For each infinite end: the states at both cuts, and the places at which to look."""
    for end in np.flatnonzero(far[0].cut).tolist():
        reach, horizon = float(far[0].ends[end]), float(equations.interval[end])
        count = int(_SAMPLES_PER_DECADE * math.log10(horizon / reach)) + 2
        # A limit such as 0.3 is rounded alike at both cuts, which must not pass for agreement.
        states = [_state(equations, *near, end) * (1 + _SHAKE), _state(equations, *far, end)]
        yield states, np.geomspace(reach, horizon, count)


def _state(
    equations: FirstOrderEquations, w: Extended, constants: Sequence[float], end: int
) -> Floats:
    """The components at a cut, with the slopes but no higher derivatives."""
    form, state = equations.form, np.zeros(equations.size)
    state[: form.reported] = *to_floats(w.field.coefficients[:, -end, end]), *constants
    slopes = to_floats(w.field.evaluate([np.array([float(w.ends[end])])], (1,)))
    for chain, (slope,) in zip(form.chains, slopes, strict=True):
        state[chain[1:2]] = slope
    return state


def _absolute_integrals(
    equations: FirstOrderEquations, w: Extended, constants: Sequence[float]
) -> Floats:
    """By running integral: roughly that of the integrand's absolute value, up to the cuts."""
    series, grid = lift(equations, w.field, np.array(constants)).doubles, w.field.grid
    values, slopes = (series @ matrix for matrix in at_gauss_points(w.degree))
    gauss = table(1, ("gauss", w.degree))
    where, state = Cells(grid).coordinate(gauss), state_of([values, slopes / grid.widths[:, None]])
    terms = equations.evaluator(equations.form.terms.values)(DOUBLES, [where], state)
    weights = grid.widths[:, None] * gauss.weights
    return np.array([np.nansum(np.abs(term) * weights) for term in terms[: equations.size]])


def _creep(equations: FirstOrderEquations, states: Sequence[Floats], x: Floats) -> Floats:
    """By component: the largest change over a distance x on which the states at two cuts agree.

    It is that of one implicit Euler step, (A/x + B) d = -F. That lets the fast unknowns relax, so
    a slow term shows even beside a far larger one. What is left of a tail or of rounding differs
    between the cuts, and does not count.
    """
    near, far = (_euler_step(equations, state, x) for state in states)
    with DOUBLES.active():
        agreed = np.abs(near - far) <= _AGREEMENT * np.abs(far)
    return np.asarray(np.abs(far).max(axis=0, where=agreed, initial=0.0))


def _is_unstable(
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
