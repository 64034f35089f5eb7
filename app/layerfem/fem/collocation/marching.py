"""A start for a nonlinear initial value problem, by SciPy's LSODA.

Continuation would have to stretch every oscillation of the solution into place.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.tape import Tape
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.trajectory import Trajectory
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layergrid.grid import Floats, Grid, Points

# Heuristics. Newton's method corrects the start, and the error is estimated as for any other.
_TOLERANCE, _FLOOR = 1e-8, 1e-6  # Relative; the size, over the first values, that counts as zero.
_MAX_STEPS, _STEPS_IN_A_CELL = 30_000, 8
_BESIDE_A_SINGULAR_END = 1e-9
_BLOW_UP = 1e12


def initial_end(equations: FirstOrderEquations) -> int | None:
    """The end at which conditions give every component, if there is one."""
    form = equations.form
    plain = sum(map(len, form.chains)) == form.size and not form.algebraic
    places = set(equations.places)
    if plain and len(places) == 1 and places <= set(equations.interval):
        return int(equations.interval.index(places.pop()))
    return None


def marched(equations: FirstOrderEquations, start: Trajectory, end: int) -> Trajectory | None:
    """The solution from the values of a start at that end; None if the steps do not get through.

    Raises:
        SolverError: If it blows up on the way.
    """
    from scipy.integrate import LSODA, OdeSolution  # As slow to import as DOLFINx.

    origin, length = equations.interval[end], (1 - 2 * end) * equations.length
    first = _BESIDE_A_SINGULAR_END * length * (origin in equations.breakpoints.singular)
    values = start.field.coefficients[:, -end, end]
    size = np.abs(values).max() or 1.0
    stepper = LSODA(
        _slopes(equations, end),
        first,
        values,
        length,
        rtol=_TOLERANCE,
        atol=_TOLERANCE * _FLOOR * size,
    )
    offsets: list[float] = [first]
    pieces: list[Callable[[float], Floats]] = []
    while stepper.status == "running" and len(pieces) < _MAX_STEPS:
        stepper.step()
        if (
            stepper.status == "failed"
            or stepper.t == offsets[-1]
            or not np.isfinite(stepper.y).all()
        ):
            break
        offsets.append(stepper.t)
        pieces.append(stepper.dense_output())
    if stepper.status != "finished":
        if (
            pieces
            and np.abs(pieces[-1](offsets[-1])).max() > _BLOW_UP * size
            and len(pieces) < _MAX_STEPS
        ):
            name = equations.problem.model.coordinates[0]
            raise SolverError(
                f"the solution blows up near {name} = {float(origin) + offsets[-1]:.6g}; end the"
                " domain before that"
            )
        return None
    path, nodes = (
        OdeSolution(offsets, pieces),
        np.array(offsets[:-_STEPS_IN_A_CELL:_STEPS_IN_A_CELL][1:]),
    )
    grid: Grid = start.grid.union(Points((origin,), np.zeros(len(nodes), dtype=np.intp), nodes))

    def along(where: Coordinate) -> Array:
        x = Points(where.anchors, np.asarray(where.index), np.asarray(where.offsets))
        return np.reshape(path(x.distance_from(origin).ravel()), (-1, *x.offsets.shape))

    return Trajectory.from_field(
        Field.interpolate(Cells(grid), start.degree, along), start.reported
    )


def _slopes(equations: FirstOrderEquations, end: int) -> Callable[[float, Floats], Floats]:
    """Y' as a function of the distance from an end and of y, from A y' + R(y, 0) = 0."""
    terms, size, anchors = equations.form.terms, equations.size, (equations.interval[end],)
    on_slopes = {entry: d for entry, d in terms.derivatives.items() if entry.order == 1}
    evaluator = equations.evaluator(Tape([*terms.expressions, *on_slopes.values()]))
    rows, columns = np.transpose([(row % size, column) for row, column, _ in on_slopes])
    zeros = np.zeros(size)

    def slopes(offset: float, y: Floats) -> Floats:
        where, matrix = Coordinate(anchors, 0, np.array(offset)), np.zeros((size, size))
        found = np.array(evaluator(DOUBLES, [where], state_of([y, zeros])), dtype=float)
        np.add.at(matrix, (rows, columns), found[2 * size :])
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(matrix, -found[:size] - found[size : 2 * size]))
        return np.full(size, np.nan)

    return slopes
