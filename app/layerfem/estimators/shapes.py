"""Candidates for the shape z of a barrier: finite element solutions of M z = a positive load.

Nothing here enters a bound, since `barrier.check` verifies whatever comes out. So every number in
this module is a heuristic.
"""

import numpy as np

from layerfem.estimators.barrier import Barrier, changes_sign, check
from layerfem.estimators.operator import NodalCorrections, Operator
from layerfem.estimators.residual import ENDS, sample_with_rounding
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.interval.linearisation import Linearisation

_REPAIRS = 5  # Rounds of raising the load.
_REFINEMENTS = 3  # Steps of iterative refinement in each.
_RESOLVES_A_JUMP = 64  # The ratio of scales at which a cell resolves a jump of the load beside it.
_WELL_SCALED = 1e6  # The largest scale over the natural load at which one solve is accurate.
_KEPT_SHARE, _MISSED_SHARE = 0.5, 0.3  # M z should keep the first of its load, less the second.
_OVERSHOOT = 4  # The load is raised by this multiple of what is missing.


def response(
    operator: Operator, jacobian: Linearisation, load: Array, at_ends: Array | float = 0.0
) -> Array:
    """The finite element solution of M z = load, given at both ends of each cell.

    Where a boundary condition allows it, z is held near `at_ends`.
    """
    return to_floats(_precise_response(operator, jacobian, load, at_ends))


def _precise_response(
    operator: Operator, jacobian: Linearisation, load: Array, at_ends: Array | float
) -> Array:
    """`response`, in the precision of the factors."""
    left, right = load[..., 0], load[..., 1]
    # The integrals of a linear load against 1 - t, t and the first two inner modes.
    widths = operator.residual.cells.widths
    integrals = np.zeros((*left.shape, operator.residual.points.degree + 1))
    integrals[..., 0] = widths * (2 * left + right) / 6
    integrals[..., 1] = widths * (left + 2 * right) / 6
    integrals[..., 2] = -widths * (left + right) / 12
    integrals[..., 3] = widths * (left - right) / 60
    if operator.residual.weights is not None:
        t = operator.residual.points.points
        integrals = _integrals(operator, load[..., :1] * (1 - t) + load[..., 1:] * t)
    on_value = np.maximum(operator.q.middle[:, ENDS, [0, 1]], 0.0)
    return _solve(operator, jacobian, integrals, on_value * at_ends)


def natural_load(operator: Operator) -> Array:
    """By unknown and cell: a load to which a stable problem responds with about 1 for each cell."""
    diffusion, convection, reaction = operator.parts
    residual = operator.residual
    return diffusion * residual.cells.widths / residual.equations.length + convection + reaction


def joined(scale: Array, loads: Array) -> Array:
    """A load for each end of each cell, at least the cell's own, continuous where that matters.

    A jump in the load would give z a layer that the mesh does not resolve. Beside a far smaller
    cell the jump stays, since that cell resolves it.
    """
    ratio = scale[:, :-1] / scale[:, 1:]
    sides = np.stack([loads, loads], axis=-1)
    sides[:, :-1, 1] = np.maximum(
        loads[:, :-1], loads[:, 1:] * np.minimum(1, _RESOLVES_A_JUMP * ratio)
    )
    sides[:, 1:, 0] = np.maximum(
        loads[:, 1:], loads[:, :-1] * np.minimum(1, _RESOLVES_A_JUMP / ratio)
    )
    return sides


def computed_barrier(
    operator: Operator, corrections: NodalCorrections, needed: Array, jacobian: Linearisation
) -> Barrier:
    """Z from M z = a load above the demand, raised wherever the check finds z falling short."""
    with jacobian.arithmetic.active():
        return _repaired_barrier(operator, corrections, needed, jacobian)


def _repaired_barrier(
    operator: Operator, corrections: NodalCorrections, needed: Array, jacobian: Linearisation
) -> Barrier:
    # In units of the demand, which may be near underflow.
    unit = float(np.append(needed / operator.scale, corrections.dirichlet_defects).max()) or 1.0
    loads = needed / unit
    floor = natural_load(operator)
    base = _precise_response(operator, jacobian, joined(operator.scale, floor), 1.0)
    t = operator.residual.points.points
    share = 0.0
    # Cells that are tiny even for the diffusion spoil the solve by rounding; correct that first.
    well_scaled = (
        jacobian.arithmetic is not DOUBLES or (operator.scale < _WELL_SCALED * floor).all()
    )
    for repair in range(_REPAIRS):
        sides = joined(operator.scale, loads)
        shape = _precise_response(operator, jacobian, sides, corrections.dirichlet_defects / unit)
        # Some of the natural load keeps M z clear of zero where the demand is negligible.
        share = share or float((_height(shape) / _height(base)).min() or 1.0)
        sides = sides + share * joined(operator.scale, floor)
        expected = sides[..., :1] * (1 - t) + sides[..., 1:] * t
        shape = shape + share * base
        for _ in range(_REFINEMENTS if repair else 0):
            shape = shape + _refinement(operator, corrections, jacobian, shape, expected)
        barrier = check(operator, corrections, shape, needed)
        missing = np.maximum(_KEPT_SHARE * expected - barrier.margin, 0.0).max(axis=-1)
        close = (missing <= _MISSED_SHARE * sides.min(axis=-1)).all()
        enough = np.isfinite(barrier.factor) and close
        if enough or not np.isfinite(missing).all() or changes_sign(barrier):
            break
        if repair or well_scaled:
            loads = loads + _OVERSHOOT * missing + np.where(missing > 0, sides.max(axis=-1), 0.0)
    return barrier


def _refinement(
    operator: Operator,
    corrections: NodalCorrections,
    jacobian: Linearisation,
    shape: Array,
    load: Array,
) -> Array:
    """A step of iterative refinement for M z = load, from the defect at the samples."""
    residual = operator.residual
    exact = [(v, 0 * v) for v, _ in sample_with_rounding(residual.cells, shape, residual.points)]
    defect = np.where(operator.valid, load - operator.in_cells(exact), 0.0)
    integrals = _integrals(operator, defect)
    at_nodes = -operator.at_nodes(exact)
    integrals[:, 1:, 0] += at_nodes[:, 1:-1]
    at_ends = np.where(corrections.dirichlet, 0.0, np.maximum(at_nodes[:, ENDS], 0.0))
    return _solve(operator, jacobian, integrals, at_ends)


def _integrals(operator: Operator, load: Array) -> Array:
    """The integrals against the modes of a load at the samples, by Clenshaw and Curtis' rule."""
    residual = operator.residual
    rule = residual.points.interpolatory_weights
    if residual.weights is not None:
        rule = rule * residual.weights
    return (load * rule) @ residual.points.derivatives[0].T * residual.cells.widths[:, None]


def _solve(operator: Operator, jacobian: Linearisation, integrals: Array, at_ends: Array) -> Array:
    """The z for which M z has these integrals against the modes, and these values at the ends."""
    integrals = integrals * operator.signs[:, None, None]
    for end in 0, 1:
        integrals[:, -end, end] *= jacobian.shares[end]
        integrals[:, -end, end] += (2 * end - 1) * operator.end_signs[:, end] * at_ends[:, end]
    return jacobian.solve_precisely(integrals)


def _height(shape: Array) -> Array:
    return np.abs(to_floats(shape)).max(axis=(1, 2))
