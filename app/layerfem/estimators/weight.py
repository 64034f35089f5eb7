"""A weight φ(x) > 0 for the barrier, where a negative c would make a constant grow.

The error over φ solves a like problem, with L φ/φ in place of c and q + p n φ'/φ in place of q.
Diffusion can make those positive. φ is only a candidate: the barrier is checked with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import linprog

from layerfem.estimators.slab_operator import SlabOperator
from layerfem.estimators.slab_residual import SlabResidual
from layerfem.fem.interval.sampling import sampling_table
from layergrid.grid import Floats

# Heuristics of the search.
_DEGREE = 14
_ROWS = 150
_HIGHEST = 1e3
_RATES = -3, -1, 0, 2, 5  # Over the duration.
_ROOM = 1e-3


@dataclass(frozen=True, eq=False)
class Weight:
    """A polynomial on the whole domain, by its Legendre coefficients."""

    series: Floats

    @property
    def extremes(self) -> tuple[float, float]:
        """Its least and its largest value."""
        turning = legendre.legroots(legendre.legder(self.series)).real.clip(-1, 1)
        values = legendre.legval(np.append(turning, [-1, 1]), self.series)
        return float(values.min()), float(values.max())

    def sample(self, residual: SlabResidual) -> list[Floats]:
        """φ, φ'/φ and φ''/φ at the samples of a step."""
        x, scale = _places(residual), 2 / residual.equations.length
        value, slope, curvature = (
            np.asarray(legendre.legval(x, legendre.legder(self.series, order, scale)), dtype=float)
            for order in range(3)
        )
        return [value, slope / value, curvature / value]


def find_weight(operators: Sequence[SlabOperator], duration: float) -> Weight | None:
    """For a scalar problem: the φ in [1, `_HIGHEST`] with L φ >= -λ φ for a low λ.

    For each λ this is a linear programme, with constraints from the samples of some steps.
    """
    cells, values, nodes = map(np.concatenate, zip(*map(_constraints, operators), strict=True))
    chosen = np.isfinite(cells).all(axis=1)
    cells, values = cells[chosen], values[chosen]

    def least(rate: float) -> Floats | None:
        rows = np.vstack([cells + rate * values, nodes])
        rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
        limits = np.concatenate([np.zeros(len(rows)), np.repeat([-1, _HIGHEST], len(values))])
        found = linprog(
            np.eye(_DEGREE + 1)[0], np.vstack([-rows, -values, values]), limits, bounds=(None, None)
        )
        return found.x if found.success else None

    # Some decay is asked first, so that L φ stays positive between the samples.
    for rate in _RATES:
        if (series := least(rate / duration)) is not None:
            return Weight(series) if Weight(series).extremes[0] > 0 else None
    return None


def _places(residual: SlabResidual) -> Floats:
    """The samples, with the domain taken to [-1, 1]."""
    equations, slab = residual.equations, residual.slab
    points = slab.mesh.points(residual.s, sampling_table(slab.degree).points)
    return 2 * points.distance_from(equations.interval[0]) / equations.length - 1


def _constraints(operator: SlabOperator) -> tuple[Floats, Floats, Floats]:
    """What takes φ's coefficients to L φ and to φ at some samples, and to L φ at the two ends."""
    x = np.broadcast_to(_places(operator.residual), operator.shape)[-1]
    spaced = np.searchsorted(x.ravel(), -np.cos(np.linspace(0, np.pi, _ROWS))).clip(0, x.size - 1)
    scale, eye = 2 / operator.residual.equations.length, np.eye(_DEGREE + 1)
    value, slope, curvature = (
        legendre.legval(x.ravel()[spaced], legendre.legder(eye, order, scale)).T
        for order in range(3)
    )
    c, b, k = (
        term.middle[-1].ravel()[spaced, None] for term in (operator.c, operator.b, operator.k)
    )
    ends = [
        (operator.q.low[-1, -end, end] - _ROOM * abs(operator.q.low[-1, -end, end])) * value[-end]
        + (2 * end - 1) * operator.p.low[-1, -end, end] * slope[-end]
        for end in (0, 1)
    ]
    return c * value + b * slope - k * curvature, value, np.array(ends)
