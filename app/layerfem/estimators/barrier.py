"""Barriers: functions Z >= 0 with M Z >= |residual|, so that |u - w| <= Z.

A shape z is proposed, a constant or one from `shapes`, and then checked. Nothing about the way it
was found enters the bound. docs/explanation/bounds.md has the argument.
"""

from dataclasses import dataclass

import numpy as np

from layerfem.estimators.operator import NodalCorrections, Operator
from layerfem.estimators.residual import ENDS, sample_with_rounding
from layerfem.expressions.arithmetic import Array, scalar
from layerfem.expressions.intervals import UNDERFLOW

SAMPLING_ALLOWANCE = 2.0
"""A polynomial of degree m = 2n/3 exceeds its n + 1 Chebyshev samples by at most this factor."""

_MISSING_END = 5.0
"""Its value at an end exceeds the others by at most 2n/(n - m) - 1, as Fejér's kernel shows."""

_POLYNOMIAL_ALLOWANCE = 1.42
"""z has a degree m below n/2, so it exceeds its samples by less than 1/cos(pi/4).

Both allowances are 1/cos(m pi/(2 n)), the inequality of Ehlich and Zeller (1964).
"""

_UNDERFLOWED_TERMS = 100
"""A residual that underflows is not zero. It is a sum of fewer terms than this, each that small."""

# Heuristics. A barrier is accepted only if it stays inside the tube that they lead to.
_TUBE_ROUNDS, _TUBE_WIDTH = 3, 2

_CLEARLY_NEGATIVE = 0.05  # Relative to the largest value. It only chooses a message.

_BETWEEN_SAMPLES = 0.1
"""The share of its largest value in a cell that z, z' or z'' may add to a sample beside it.

This is assumed, not derived. It enters only the check that Z stays in its tube.
"""


@dataclass(frozen=True, eq=False)
class ScaledShape:
    """The smooth part factor * z of a barrier.

    Attributes:
        shape: The modal coefficients of z, by unknown, cell and mode.
        factor: The smallest factor that makes Z a barrier; infinite if there is none.
    """

    shape: Array
    factor: float


@dataclass(frozen=True, eq=False)
class Barrier(ScaledShape):
    """Z = factor * z + nodal corrections, with what the check of z found.

    Attributes:
        samples: z, z' and z'' at the samples, each with its radius.
        margin: A lower bound of M z at the samples, less the cost of the corrections to z.
        deficits: What the corrections make up at each node.
        corrections: Their reaches, gains and costs.
    """

    samples: list[tuple[Array, Array]]
    margin: Array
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
    """By unknown and cell: what M z must make up for, the corrections to w included."""
    residual = operator.residual
    whole = np.broadcast_to(operator.valid, residual.inside.low.shape).all(axis=-1)
    allowance = SAMPLING_ALLOWANCE * np.where(whole, 1.0, _MISSING_END)
    # With R = p + e: |R| <= allowance max|p(x_j)| + |e|, and |p(x_j)| <= |R(x_j)| + |e|.
    remainder = np.where(np.isinf(residual.remainder), 0.0, residual.remainder)
    inside = allowance * (operator.largest(residual.inside.magnitude) + remainder) + remainder
    nodal = SAMPLING_ALLOWANCE * operator.largest(corrections.cost(residual.nodal.magnitude))
    floor = _UNDERFLOWED_TERMS * UNDERFLOW if residual.local_sizes.any() else 0.0
    return inside + nodal + floor


def check(
    operator: Operator, corrections: NodalCorrections, shape: Array, needed: Array
) -> Barrier:
    """Scale a shape into a barrier, if M z is positive."""
    residual = operator.residual
    if shape.shape[-1] == 2:
        constant = shape[:, :1, :1]
        zero = scalar(0), scalar(0)
        samples = [(constant, 0 * constant), zero, zero]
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
    return Barrier(shape, factor, samples, margin, deficits, corrections)


def _less_dips(samples: Array) -> Array:
    """Lower each local minimum by twice what a parabola could dip between its neighbours.

    A parabola through three samples a, b, c with b the least falls at most (a + c - 2 b)/8 below b.
    """
    before, own, after = samples[..., :-2], samples[..., 1:-1], samples[..., 2:]
    dips = (before + after - 2 * own) / 4
    own -= np.where((own <= before) & (own <= after) & np.isfinite(dips), dips, 0.0)
    return samples


def constant_barrier(operator: Operator, corrections: NodalCorrections, needed: Array) -> Barrier:
    """Z = 1, which works for positive reaction and for diagonally dominant systems."""
    return check(operator, corrections, np.ones((*needed.shape, 2)), needed)


def changes_sign(barrier: Barrier) -> bool:
    """Whether the response to a positive load is clearly negative: no maximum principle holds."""
    values = barrier.samples[0][0]
    return bool((values.min(axis=(1, 2)) < -_CLEARLY_NEGATIVE * values.max(axis=(1, 2))).any())


def check_in_tube(barrier: Barrier, operator: Operator) -> Barrier | None:
    """For a nonlinear problem: check again with coefficients that hold in a tube round w.

    Returns:
        The barrier, if it stays inside the tube that it was checked with.
    """
    for _ in range(_TUBE_ROUNDS):
        tube = [_TUBE_WIDTH * extent for extent in _extents(barrier)]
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
            barrier.factor * (size + _BETWEEN_SAMPLES * size.max(axis=-1, keepdims=True))
            + corrections
        )
    return extents


def is_elliptic(operator: Operator) -> bool:
    """Whether k > 0 at every sample and p >= 0 at every node."""
    return bool((operator.k.low > 0).all(where=operator.valid) and (operator.p.low >= 0).all())
