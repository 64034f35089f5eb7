"""Barriers in time: Z = C(t) + z(x, t) + corrections with L Z >= |residual|, so that |u - w| <= Z.

The shape z is only a candidate. Whatever it leaves unpaid goes into C, which solves a small system
of ordinary differential equations. docs/explanation/bounds-in-time.md has the argument.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from layerfem.errors import SingularError
from layerfem.estimators.barrier import SAMPLING_ALLOWANCE
from layerfem.estimators.slab_operator import Corrections, SlabOperator
from layerfem.estimators.slab_residual import Samples, SlabResidual
from layerfem.estimators.slab_shapes import bells, faded, responses
from layerfem.expressions.intervals import Interval
from layergrid.grid import Floats

_POLYNOMIAL_ALLOWANCE = 2.0
"""A polynomial in x and s is at most sqrt(2)^2 times its largest sample."""

# Heuristics of the search for a shape.
_STIFF = 10.0
_REPAIRS = 5


class Heights(NamedTuple):
    """For each unknown, bounds of Z: during a step and at its end.

    Attributes:
        in_tube: Whether Z and its slope stay where the coefficients were enclosed.
    """

    during: Floats
    at_end: Floats
    in_tube: bool


class SlabBarrier:
    """The search for a barrier on one step.

    Args:
        residual: The residual of w.
        radius: For each unknown, how far from w the coefficients of a nonlinear problem must hold.
            For the slope it is this over the cell's width.
        weight: For a linear scalar problem: φ, φ'/φ and φ''/φ at the samples. The barrier is then
            one for the error over φ.
    """

    def __init__(
        self, residual: SlabResidual, radius: Floats, weight: list[Floats] | None = None
    ) -> None:
        self.residual, equations = residual, residual.equations
        size, tube, terms = equations.size, list(residual.enclosures), residual.terms
        self._radius = radius
        widths = residual.slab.mesh.widths(residual.s)
        if (
            residual.slab.mesh.power == 2
        ):  # A correction at the edge of a fan is as steep as the fan.
            widths = np.minimum(widths, np.minimum(*(np.roll(widths, k, axis=1) for k in (-1, 1))))
        self._slope_radius = radius[:, None, None] / widths
        if not equations.linear:
            for order, r in enumerate((radius[:, None, None, None], self._slope_radius[..., None])):
                tube[order] = Interval(tube[order].low - r, tube[order].high + r)
        if any(entry.row >= size for entry in equations.strong.derivatives):
            terms = residual.evaluate(equations.strong, tube)
        partials = residual.partials(equations.strong, tube)
        self._weight = weight
        self.operators = [
            SlabOperator(residual, tube, partials, Interval(low, high), i)
            for i, (low, high) in enumerate(zip(terms.low[size:], terms.high[size:], strict=True))
        ]
        if weight:
            self.operators[0].weigh(*weight)
        self._pace = residual.slab.mesh.pace(residual.s)
        # In s, the matrix of C' = A C + r. No entry off its diagonal is negative.
        self._matrix = np.zeros((len(residual.s), size + 1, size + 1))
        for i, operator in enumerate(self.operators):
            for j, rates in {**operator.couplings, i: -operator.c.low}.items():
                self._matrix[:, i, j] = self._pace * self._largest(_with_crests(rates))

    def heights(self, start: Floats, enough: Floats) -> Heights:
        """The lowest barrier found that is at least `start` at first.

        The search ends once it rises by no more than `enough`.
        """
        fan = bool(self.residual.slab.mesh.in_fan.any())
        best, _ = self._checked(self._scaled_bells() if fan else None, start)
        stiffness = np.array([np.abs(o.stiffness) + 1 / self._pace[-1] for o in self.operators])
        stiff = stiffness * self._pace[-1] > _STIFF
        carried = self._integrate(start, np.zeros((len(self._pace), len(start))))[-1]
        if fan or not stiff.any() or (best.at_end <= carried + enough).all():
            return best
        loads = 1.5 * stiff * self._by_cell(self._unpaid(None, self._corrections(None, start)))
        with suppress(SingularError):
            response = responses(self.residual, stiffness)
            for repair in range(_REPAIRS):
                loads = faded(loads, stiffness)
                found, unpaid = self._checked(self._weighed(response(loads)), start)
                if (found.at_end / enough).max() < (best.at_end / enough).max():
                    best = found
                elif repair:
                    break
                missing = stiff * self._by_cell(unpaid)
                if (missing.max(axis=1) * self._pace[-1] <= enough).all():
                    break
                loads = loads + 3 * missing + np.where(missing > 0, loads, 0.0)
        return best

    def _weighed(self, z: Samples) -> Samples:
        """A response of the problem itself, over the weight. Its load was too small by as much."""
        if not self._weight:
            return z
        weight, slope, curvature = self._weight
        first = z.slope - slope * z.value
        parts = z.value, first, z.curvature - 2 * slope * first - curvature * z.value, z.rate
        return Samples(*(part * (weight.max() / weight) for part in parts))

    def _checked(self, z: Samples | None, start: Floats) -> tuple[Heights, Floats]:
        """Complete a shape to a barrier. Also return what the shape left unpaid."""
        ceiling = 2 * start
        for _ in range(3):
            corrections = self._corrections(z, ceiling)
            unpaid = self._unpaid(z, corrections)
            lifts = np.array([own.lift for own in corrections])
            # The lift is a constant too, so it is kept as a floor under C.
            rates = (
                self._pace[:, None] * self._largest(unpaid).T + self._matrix[:, :-1, :-1] @ lifts
            )
            constants = lifts + self._integrate(np.maximum(start - lifts, 0), np.maximum(rates, 0))
            rest = np.array([own.height for own in corrections]) + 0 * constants
            if z is not None:
                rest = rest + _POLYNOMIAL_ALLOWANCE * z.value.max(axis=(2, 3)).T
            during = constants.max(axis=0) + rest.max(axis=0)
            loses = [bool((o.losses > 0).any()) for o in self.operators]
            if (during <= ceiling)[loses].all():
                break
            ceiling = 2 * during
        else:
            during = constants = np.full((1, len(start)), np.inf)
        slopes = np.array([own.slopes + 0 * self._slope_radius[0] for own in corrections])
        if z is not None:
            slopes += _POLYNOMIAL_ALLOWANCE * np.abs(z.slope).max(axis=-1)
        steep = (slopes > self._slope_radius)[self.residual.equations.diffuses]
        inside = (during <= self._radius).all() and not steep.any()
        in_tube = self.residual.equations.linear or bool(inside)
        return Heights(during.ravel(), constants[-1] + rest[-1], in_tube), unpaid

    def _corrections(self, z: Samples | None, ceiling: Floats) -> list[Corrections]:
        return [
            o.corrections(z, float(top)) for o, top in zip(self.operators, ceiling, strict=True)
        ]

    def _unpaid(self, z: Samples | None, corrections: list[Corrections]) -> Floats:
        """At the samples: the residual and the cost of the corrections, less L z."""
        unpaid = []
        for operator, own in zip(self.operators, corrections, strict=True):
            needed = SAMPLING_ALLOWANCE * operator.demand
            if z is not None and self.residual.slab.mesh.power == 1:
                needed = needed.max(axis=-1, where=self.residual.valid, initial=0, keepdims=True)
            needed = needed + SAMPLING_ALLOWANCE * own.cost
            for j, size in operator.couplings.items():
                needed = needed + size * corrections[j].height
            unpaid.append(needed if z is None else needed - operator.in_cells(z))
        return np.array(unpaid)

    def _scaled_bells(self) -> Samples:
        """Bells high enough for all that is of the order 1/t, as the first samples show it."""
        shape, nothing = bells(self.operators), np.zeros(len(self.operators))
        needed = self._unpaid(None, self._corrections(None, nothing))[:, 0]
        paid = np.array([operator.in_cells(shape)[0] for operator in self.operators])
        counts = self.residual.valid & (paid > 1e-6 * np.nanmax(paid, axis=(1, 2), keepdims=True))
        factors = 1.5 * (needed / paid).max(axis=(1, 2), where=counts, initial=0.0)
        return Samples(*(factors[:, None, None, None] * part for part in shape))

    def _largest(self, samples: Floats) -> Floats:
        return samples.max(axis=(-2, -1), where=self.residual.valid, initial=-np.inf)

    def _by_cell(self, samples: Floats) -> Floats:
        return samples.max(axis=(1, 3), where=self.residual.valid[None, None], initial=0.0)

    def _integrate(self, start: Floats, rates: Floats) -> Floats:
        """C at the sample times. Between two, A and r are the larger of their values there."""
        matrix = self._matrix.copy()
        unit = rates.max() or 1.0
        matrix[:, :-1, -1] = rates / unit
        gaps = np.diff(self.residual.s[1:], prepend=0.0)
        steps = np.maximum(matrix[:-1], matrix[1:]) * gaps[:, None, None]
        if not np.isfinite(steps).all():
            return np.full(rates.shape, np.inf)
        path = [np.append(start, unit)]
        for propagator in np.abs(expm(steps)):
            path.append(propagator @ path[-1])
        return np.nan_to_num(np.array(path)[:, :-1], nan=np.inf, posinf=np.inf)


def _with_crests(samples: Floats) -> Floats:
    """Raise each local maximum by twice what a parabola could rise between its neighbours."""
    before, own, after = samples[..., :-2], samples[..., 1:-1], samples[..., 2:]
    rises = (2 * own - before - after) / 4
    raised = samples.copy()
    raised[..., 1:-1] += np.where((own >= before) & (own >= after) & np.isfinite(rises), rises, 0.0)
    return raised
