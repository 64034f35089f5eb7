"""Where Newton's method starts: a straight line, the user's guess, or an earlier solution."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from layerfem.coefficients.equations import Equations, state_of
from layerfem.coefficients.layers import State
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.symbols import Symbol, X
from layerfem.expressions.tape import Tape
from layerfem.expressions.text import located
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.placement import refine
from layerfem.fem.interval.sampling import resolution_for
from layerfem.problem.problem import Problem
from layergrid import Grid

RESOLVED = 1e-6
"""A function counts as resolved, for continuation, when its last modes are below this."""

_MAX_ROUNDS = 60
_MAX_CELLS = 2000


def state_in(field: Field) -> State:
    """The state that a field gives at any points."""

    def state(where: Coordinate) -> dict[Symbol, Array]:
        cells, t = field.place(where)
        return state_of([field.in_cells(cells, t, order) for order in range(3)])

    return state


def tails(field: Field) -> Array:
    """The size of each cell's last two modes, relative to the unknown where that is largest."""
    sizes = np.maximum(field.sizes, 1e-12 * field.sizes.max() + 1e-300)
    return (np.abs(field.coefficients[..., -2:]).max(axis=-1) / sizes[:, None]).max(axis=0)


def straight_lines(equations: Equations, level: float, *, slopes: bool) -> Field:
    """The linear functions nearest to a constant that meet the conditions, or those on values."""
    size, length = equations.size, equations.length
    values = np.full((size, 2), level)
    for _ in range(50):
        defects, matrix = np.zeros((2, size)), np.zeros((2, size, size, 2))
        for end, terms in enumerate(equations.compiled.conditions):
            where = equations.at_end(end, DOUBLES.zero)
            state = state_of([values[:, end], np.diff(values)[:, 0] / length])
            defects[end] = equations.evaluator(terms.values)(DOUBLES, [where], state)
            for (i, j, order), value in equations.jacobian(terms, DOUBLES, where, state).items():
                matrix[end, i, j] += value * (
                    np.array([-1, 1]) / length if order else np.eye(2)[end]
                )
            for i, _, order in () if slopes else terms.derivatives:
                if order:
                    matrix[end, i] = defects[end, i] = 0.0
        rows = matrix.reshape(2 * size, -1)
        if not np.isfinite(rows).all() or not np.isfinite(defects).all():
            break
        scale = np.abs(rows).max(axis=1) + 1e-300
        step = np.linalg.lstsq(rows / scale[:, None], defects.ravel() / scale)[0].reshape(size, 2)
        values -= step
        linear = all(terms.linear for terms in equations.compiled.conditions)
        if linear or np.abs(step).max() <= 1e-12 * np.abs(values).max():
            break
    return Field(Grid.from_nodes(equations.interval), values[:, None, :])


def candidates(equations: Equations, grid: Grid, degree: int) -> Iterator[Field]:
    """The guess, or else straight lines at which the equations make sense.

    Raises:
        InputError: If there is no such start.
    """
    fields: Iterable[Field] = (line.on(grid, degree) for line in _distinct_lines(equations))
    if equations.compiled.guess is not None:
        fields = [from_guess(equations.problem, equations.compiled.guess, grid, degree)]
    errors, found = [], False
    for field in fields:
        try:
            equations.checked_coefficients(*at_five_points(equations, field))
        except InputError as error:
            errors.append(error)
        else:
            found = True
            yield field
    if not found:
        raise errors[0]


def at_five_points(equations: Equations, w: Field) -> tuple[Coordinate, dict[Symbol, Array]]:
    """The five Gauss points of each cell, and the state there."""
    cells, points = Cells(w.grid, DOUBLES, equations.breakpoints), table(w.degree, ("gauss", 5))
    derivatives = (cells.sample(to_floats(w.coefficients), points, order) for order in range(3))
    return cells.coordinate(points), state_of(derivatives)


def _distinct_lines(equations: Equations) -> Iterator[Field]:
    seen = set()
    for level, slopes, lift in (0.0, True, 0), (0.0, False, 0), (1.0, False, 0), (1.0, False, 1):
        line = straight_lines(equations, level, slopes=slopes)
        coefficients = line.coefficients + lift
        if (key := coefficients.astype(np.float32).tobytes()) not in seen:
            seen.add(key)
            yield Field(line.grid, coefficients)


def from_guess(problem: Problem, tape: Tape, grid: Grid, degree: int) -> Field:
    """The user's guess, on a refinement of the grid that resolves it."""
    evaluator = Evaluator(tape, problem.parameters)

    def guess(where: Coordinate) -> Array:
        values = evaluator(DOUBLES, [replace(where, probes=None)])
        array = np.array([np.broadcast_to(value, np.shape(where.offsets)) for value in values])
        if not np.isfinite(array).all():
            with located(problem.name):
                raise InputError("`guess` is not finite on the whole domain; give one that is")
        return array

    grid = resolution_for(evaluator, grid, None, {}, RESOLVED).grids[X]
    return _resolved(grid, lambda finer: Field.interpolate(Cells(finer), degree, guess), rounds=8)


def from_earlier(earlier: Field, grid: Grid, degree: int) -> Field:
    """An earlier solution on a refinement of the grid. Its own nodes would pile up in a sweep."""
    earlier = earlier.converted(DOUBLES)

    nodal = np.append(earlier.coefficients[..., 0], earlier.coefficients[:, -1:, 1], axis=1)

    def misses(field: Field) -> Array:
        cells, t = field.grid.locate(earlier.grid)
        error = np.abs(field.in_cells(cells, t) - nodal)
        by_cell = np.zeros(field.grid.cells)
        np.maximum.at(by_cell, cells, (error / (earlier.sizes[:, None] + 1e-300)).max(axis=0))
        return np.maximum(by_cell, tails(field))

    return _resolved(grid, lambda finer: earlier.on(finer, degree), _MAX_ROUNDS, misses)


def _resolved(
    grid: Grid,
    interpolant: Callable[[Grid], Field],
    rounds: int,
    misses: Callable[[Field], Array] = tails,
) -> Field:
    for _ in range(rounds):
        field = interpolant(grid)
        marked = misses(field) > 3 * RESOLVED
        if not marked.any() or grid.cells > _MAX_CELLS:
            break
        grid = refine(grid, marked)
    return field
