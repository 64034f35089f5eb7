"""Barriers: functions Z >= 0 with M Z >= |residual|, so that |u - w| <= Z.

A shape z is proposed, a constant or a finite element solution, and then checked. Nothing about the
way it was found enters the bound. docs/explanation/bounds.md has the argument.
"""

from dataclasses import dataclass

import numpy as np

from layerfem.estimators.operator import NodalCorrections, Operator
from layerfem.estimators.residual import ENDS, sample_with_rounding
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.intervals import UNDERFLOW
from layerfem.fem.interval.linearisation import Linearisation

SAMPLING_ALLOWANCE = 2.0
"""A polynomial of degree m = 2n/3 exceeds its n + 1 Chebyshev samples by at most this factor."""

_MISSING_END = 5.0
"""Its value at an end exceeds the others by at most 2n/(n - m) - 1, as Fejér's kernel shows."""

_POLYNOMIAL_ALLOWANCE = 1.42
_REPAIRS = 5
_CORRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Barrier:
    """Z = factor * z + cusps, with what the check of z found.

    Attributes:
        shape: The modal coefficients of z, by unknown, cell and mode.
        samples: z, z' and z'' at the samples, each with its radius.
        margin: A lower bound of M z at the samples, after paying for the cusps that z needs.
        factor: The smallest factor that makes Z a barrier; infinite if there is none.
        deficits: What the cusps make up at each node.
        corrections: The cusps.
    """

    shape: Array
    samples: list[tuple[Array, Array]]
    margin: Array
    factor: float
    deficits: Array
    corrections: NodalCorrections

    @property
    def heights(self) -> Array:
        """An upper bound of each unknown's Z."""
        if not np.isfinite(self.factor):
            return np.full(len(self.shape), np.inf)
        values, radii = self.samples[0]
        allowance = 1.0 if self.shape.shape[-1] == 2 else _POLYNOMIAL_ALLOWANCE
        corrections = (self.deficits / self.corrections.gain).max(axis=1)
        return self.factor * allowance * (values + radii).max(axis=(1, 2)) + corrections


def demand(operator: Operator, corrections: NodalCorrections) -> Array:
    """By unknown and cell: what M z must make up for, the cusps at the jumps of w included."""
    residual = operator.residual
    whole = np.broadcast_to(operator.valid, residual.inside.low.shape).all(axis=-1)
    allowance = SAMPLING_ALLOWANCE * np.where(whole, 1.0, _MISSING_END)
    # With R = p + e: |R| <= allowance max|p(x_j)| + |e|, and |p(x_j)| <= |R(x_j)| + |e|.
    remainder = np.where(np.isinf(residual.remainder), 0.0, residual.remainder)
    inside = allowance * (operator.largest(residual.inside.magnitude) + remainder) + remainder
    cusps = SAMPLING_ALLOWANCE * operator.largest(corrections.cost(residual.nodal.magnitude))
    # A residual that underflows is not zero, unless there is nothing to underflow.
    floor = 100 * UNDERFLOW if residual.local_sizes.any() else 0.0
    return inside + cusps + floor


def check(
    operator: Operator, corrections: NodalCorrections, shape: Array, needed: Array
) -> Barrier:
    """Scale a shape into a barrier, if M z is positive."""
    residual = operator.residual
    if shape.shape[-1] == 2:
        constant = shape[:, :1, :1]
        samples: list[tuple[Array, Array]] = [(constant, 0 * constant), (0.0, 0.0), (0.0, 0.0)]
    else:
        samples = sample_with_rounding(residual.cells, shape, residual.points)
    at_nodes = operator.at_nodes(samples)
    shortfall = np.maximum(-at_nodes, 0.0)
    margin = _less_dips(operator.in_cells(samples))
    if shortfall.any():
        margin -= corrections.cost(shortfall)
    margin = np.where(operator.valid, margin, np.inf)
    least, at_dirichlet = margin.min(axis=-1), at_nodes[:, ENDS][corrections.dirichlet]
    values, radii = samples[0]
    positive = least, at_dirichlet, values - radii, corrections.gain
    factor = np.inf
    if all((quantity > 0).all() for quantity in positive):
        defects = residual.nodal.magnitude[:, ENDS][corrections.dirichlet]
        factor = float(np.append(needed / least, defects / at_dirichlet).max())
    factor = np.inf if np.isnan(factor) else factor
    deficits = residual.nodal.magnitude + factor * shortfall
    return Barrier(shape, samples, margin, factor, deficits, corrections)


def _less_dips(samples: Array) -> Array:
    """Lower each local minimum by twice what a parabola could dip between its neighbours."""
    before, own, after = samples[..., :-2], samples[..., 1:-1], samples[..., 2:]
    dips = (before + after - 2 * own) / 4
    own -= np.where((own <= before) & (own <= after) & np.isfinite(dips), dips, 0.0)
    return samples


def constant_barrier(operator: Operator, corrections: NodalCorrections, needed: Array) -> Barrier:
    """Z = 1, which works for positive reaction and for diagonally dominant systems."""
    return check(operator, corrections, np.ones((*needed.shape, 2)), needed)


def response(
    operator: Operator, jacobian: Linearisation, load: Array, at_ends: Array = 0.0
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
    weights = operator.residual.cells.widths
    integrals = np.zeros((*left.shape, operator.residual.points.degree + 1))
    integrals[..., 0] = weights * (2 * left + right) / 6
    integrals[..., 1] = weights * (left + 2 * right) / 6
    integrals[..., 2] = -weights * (left + right) / 12
    integrals[..., 3] = weights * (left - right) / 60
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


def _joined(operator: Operator, loads: Array) -> Array:
    """A load for each end of each cell, at least the cell's own, continuous where that matters.

    A jump in the load would give z a layer that the mesh does not resolve. Beside a far smaller
    cell the jump stays, since that cell resolves it.
    """
    ratio = operator.scale[:, :-1] / operator.scale[:, 1:]
    sides = np.stack([loads, loads], axis=-1)
    sides[:, :-1, 1] = np.maximum(loads[:, :-1], loads[:, 1:] * np.minimum(1, 64 * ratio))
    sides[:, 1:, 0] = np.maximum(loads[:, 1:], loads[:, :-1] * np.minimum(1, 64 / ratio))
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
    base = _precise_response(operator, jacobian, _joined(operator, floor), 1.0)
    t = operator.residual.points.points
    share = 0.0
    # Cells that are tiny even for the diffusion spoil the solve by rounding; correct that first.
    well_scaled = jacobian.arithmetic is not DOUBLES or (operator.scale < 1e6 * floor).all()
    for repair in range(_REPAIRS):
        sides = _joined(operator, loads)
        shape = _precise_response(operator, jacobian, sides, corrections.dirichlet_defects / unit)
        # Some of the natural load keeps M z clear of zero where the demand is negligible.
        share = share or float((_height(shape) / _height(base)).min() or 1.0)
        sides = sides + share * _joined(operator, floor)
        expected = sides[..., :1] * (1 - t) + sides[..., 1:] * t
        shape = shape + share * base
        for _ in range(_CORRECTIONS if repair else 0):
            shape = shape + _correction(operator, corrections, jacobian, shape, expected)
        barrier = check(operator, corrections, shape, needed)
        missing = np.maximum(0.5 * expected - barrier.margin, 0.0).max(axis=-1)
        enough = np.isfinite(barrier.factor) and (missing <= 0.3 * sides.min(axis=-1)).all()
        if enough or not np.isfinite(missing).all() or changes_sign(barrier):
            break
        if repair or well_scaled:
            loads = loads + 4 * missing + np.where(missing > 0, sides.max(axis=-1), 0.0)
    return barrier


def _correction(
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
    residual, count = operator.residual, load.shape[-1]
    legendre = np.polynomial.legendre.legvander(2 * residual.points.points - 1, count - 1)
    rule = np.linalg.solve(legendre.T, np.eye(count)[0])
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


def changes_sign(barrier: Barrier) -> bool:
    """Whether the response to a positive load is clearly negative: no maximum principle holds."""
    values = barrier.samples[0][0]
    return bool((values.min(axis=(1, 2)) < -0.05 * values.max(axis=(1, 2))).any())


def check_in_tube(barrier: Barrier, operator: Operator) -> Barrier | None:
    """For a nonlinear problem: check again with coefficients that hold in a tube round w.

    Returns:
        The barrier, if it stays inside the tube that it was checked with.
    """
    for _ in range(3):
        tube = [2 * extent for extent in _extents(barrier)]
        wide = Operator(operator.residual, tube)
        corrections = NodalCorrections(wide, barrier.corrections.reach)
        barrier = check(wide, corrections, barrier.shape, demand(wide, corrections))
        if not (np.isfinite(barrier.factor) and is_elliptic(wide)) or wide.unresolved.any():
            return None
        if all((e <= r).all() for e, r in zip(_extents(barrier), tube, strict=True)):
            return barrier
    return None


def _extents(barrier: Barrier) -> list[Array]:
    """Bounds of |Z|, |Z'| and |Z''| at the samples, with room for what z does between them."""
    extents = []
    for (value, radius), corrections in zip(
        barrier.samples, barrier.corrections.sizes(barrier.deficits), strict=True
    ):
        size = np.broadcast_to(np.abs(value) + radius, corrections.shape)
        extents.append(
            barrier.factor * (size + 0.1 * size.max(axis=-1, keepdims=True)) + corrections
        )
    return extents


def is_elliptic(operator: Operator) -> bool:
    """Whether k > 0 at every sample and p >= 0 at every node."""
    return bool((operator.k.low > 0).all(where=operator.valid) and (operator.p.low >= 0).all())
