"""Layers and waves of a first-order system, from the eigenvalues of its linearisation.

With frozen coefficients, A y' + B y = 0 has the solutions exp(rate * x), where the rates are the
eigenvalues of -B/A. A mode that decays away from an anchor is a layer there.
"""

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.layers import THINNEST_LAYER, Width, crossing
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import PointValue, symbols_in
from layerfem.fem.basis import table
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.trajectory import Trajectory
from layerfem.fem.interval.cells import Cells
from layergrid.grid import Floats, Grid

# Heuristics. They place the first nodes, and no error depends on them.
_QUARTERINGS = 32, 230
_DAMPED = 0.02  # The real part of a rate, over its modulus, that makes it a layer.
_WAVES_DIE_AFTER = 30.0  # Factors of e over the domain.


def rates(
    equations: FirstOrderEquations, where: Coordinate, w: Trajectory | None, homotopy: float = 1.0
) -> Array:
    """The rates at some points, along a last axis by falling modulus; zero where there are none."""
    state = equations.typical_state
    if w is not None and not equations.form.terms.linear:
        state = state_of([w.field.at(where, order) for order in (0, 1)])
    on_values, on_slopes = equations.matrices(where, state, homotopy)
    with DOUBLES.active():
        # An algebraic equation counts as its own derivative.
        algebraic = ~on_slopes.any(axis=-1, keepdims=True)
        on_slopes, on_values = np.where(algebraic, on_values, on_slopes), ~algebraic * on_values
        scale = np.abs(on_slopes).max(axis=-1, keepdims=True)
        on_slopes, on_values = on_slopes / scale, on_values / scale
        regular = np.isfinite(on_slopes + on_values).all(axis=(-2, -1))
        regular[regular] = np.linalg.det(on_slopes[regular]) != 0
        matrices = np.zeros(on_values.shape)
        matrices[regular] = -np.linalg.solve(on_slopes[regular], on_values[regular])
        matrices[~np.isfinite(matrices).all(axis=(-2, -1))] = 0.0
    found = np.linalg.eigvals(matrices)
    return np.take_along_axis(found, np.argsort(-np.abs(found), axis=-1), axis=-1)


def layer_widths(
    equations: FirstOrderEquations, w: Trajectory | None, homotopy: float = 1.0
) -> list[Width]:
    """The layers beside the anchors: each ends where rate * distance first reaches 1.

    Raises:
        InputError: If one is thinner than `THINNEST_LAYER`.
    """
    anchors, breakpoints = equations.anchors, equations.breakpoints
    gaps = np.arange(len(anchors) - 1)
    index, sides = np.append(gaps, gaps + 1), np.repeat([1, -1], len(gaps))
    lengths = np.tile([float(anchors[gap + 1] - anchors[gap]) for gap in gaps], 2)
    places = set(breakpoints.places)
    cut = np.array([anchor in places for anchor in anchors])
    regular = np.array([anchor not in breakpoints.singular for anchor in anchors])[index]
    subinterval = np.tile(np.cumsum(cut[:-1]) - 1, 2)[:, None]
    for quarterings in _QUARTERINGS:
        distances = 2 * lengths[:, None] * 0.25 ** np.arange(quarterings, 0, -1)
        offsets = sides[:, None] * distances
        where = Coordinate(anchors, index[:, None], offsets, breakpoints.probes, subinterval)
        inward = -sides[:, None, None] * rates(equations, where, w, homotopy)
        nearest = regular * np.abs(inward[:, 0, 0]) * distances[:, 0]
        if not (nearest > 0.01).any():
            break
    if (nearest > 100).any():
        equations.refuse(
            f"a layer is thinner than {THINNEST_LAYER:g} of the domain, which is the limit; choose"
            " a larger factor for the highest derivative"
        )
    found = []
    moduli = np.abs(inward)
    decaying = -np.sort(-np.where(inward.real > _DAMPED * moduli, moduli, 0.0), axis=-1)
    for row, mode in np.ndindex(len(index), equations.size):
        anchor, side = int(index[row]), int(sides[row])
        width, at = crossing(moduli[row, :, mode], distances[row])
        if moduli[row, 0, mode] < 0.5 * moduli[row, at, mode]:
            found.append(Width(anchor, side, width, turning=True))
        if cut[anchor] and (width := crossing(decaying[row, :, mode], distances[row])[0]) < np.inf:
            found.append(Width(anchor, side, width, turning=False))
    return found


def at_singular_outputs(equations: FirstOrderEquations, accuracy: float) -> list[Width]:
    """Grading for the derivatives that outputs read at singular places, as if they had a root."""
    problem, anchors, found = equations.problem, equations.anchors, []
    read = symbols_in(*problem.model.outputs.values())
    for point in sorted((s for s in read if isinstance(s, PointValue)), key=repr):
        place = problem.parameters.exact(point.place[0])
        if point.orders[0] and place in equations.breakpoints.singular:
            number, width = (
                anchors.index(place),
                max(accuracy**2, THINNEST_LAYER) * equations.length,
            )
            sides = [side for side in (1, -1) if 0 <= number + side < len(anchors)]
            found += [Width(number, side, width, turning=True) for side in sides]
    return found


def frequencies(equations: FirstOrderEquations, grid: Grid, w: Trajectory | None) -> Floats:
    """For each cell: the highest frequency of the modes that cross the domain as waves."""
    where = Cells(grid, DOUBLES, equations.breakpoints).coordinate(table(1, ("gauss", 3)))
    found = rates(equations, where, w)
    damping = np.abs(found.real)
    lasting = (damping * equations.length < _WAVES_DIE_AFTER) | (damping < 1e-10 * np.abs(found))
    return np.where(lasting, np.abs(found.imag), 0.0).max(axis=(1, 2))
