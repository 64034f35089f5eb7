"""A bound for viscous conservation laws u_t + f(u)_x = k u_xx + source, such as Burgers' equation.

In a shock c = f''(u) u_x is near -1/k, so a constant barrier grows like exp(t/k). But the integral
v of the error solves v_t + β v_x - k v_xx = -ρ, with ρ the integral of the residual, and has no
such term. The heat kernel then bounds the error v_x by v. See docs/explanation/bounds-in-time.md.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.estimators.barrier import SAMPLING_ALLOWANCE
from layerfem.estimators.slab_residual import Jump, SlabResidual
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import is_zero, substitute
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import ZERO, T, X, symbols_in, unknown
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.profiles import initial_grid
from layerfem.fem.interval.slab import Slab
from layerfem.mesh import rules
from layerfem.problem.compiled import Entry
from layergrid.grid import Floats

_FRONT = 40.0
"""Heuristic: in units of k/|f'|, the width up to which the usual accuracy of a step suffices."""


def is_conservation_law(equations: TransientEquations) -> bool:
    """Whether it is a u_t + b(u, t) u_x = k u_xx + source(x, t), with constant a and k.

    The conditions must be periodic, or give the values at both ends, or one value and one slope.
    """
    if equations.diffuses != [True] or equations.linear or not equations.conditions.linear:
        return False
    u, slope, curvature = (unknown(0, order) for order in range(3))
    on_value, on_slope, on_curvature = (
        equations.strong.derivatives.get(Entry(0, 0, order), ZERO) for order in range(3)
    )
    plain = len(equations.conditions.derivatives) == 2 and bool(equations.owned_conditions)
    plain = plain and not all(equations.natural)
    varying = {X, T, u, slope, curvature}
    return (
        not symbols_in(on_curvature, equations.strong.expressions[1]) & varying
        and not symbols_in(on_slope) & {X, slope, curvature}
        and u in symbols_in(on_slope)
        and is_zero(substitute(on_value, {slope: ZERO}))
        and not any(X in symbols_in(flux) for flux in equations.fluxes.expressions)
        and (_slopes_agree(equations) if equations.periodic else plain)
    )


def _slopes_agree(equations: TransientEquations) -> bool:
    """Whether, with periodic values, the other condition says that the slopes are periodic too."""
    if T in symbols_in(*equations.conditions.expressions):
        return False
    values, slopes = np.array([0.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])
    state = state_of([[values] * 2, [slopes] * 2])
    return not np.any(equations.values(equations.conditions, DOUBLES, {}, state))


def front_scales(equations: TransientEquations) -> tuple[float, float]:
    """A guess of a shock's width, and of how much more than elsewhere its residual counts."""
    if not is_conservation_law(equations):
        return math.inf, 1.0
    cells = Cells(initial_grid(equations), DOUBLES, equations.breakpoints)
    where = {
        X: cells.coordinate(table(1, ("gauss", 5))),
        T: Coordinate(equations.span, 0, np.zeros(())),
    }
    zero = [np.zeros(())]
    state = state_of([equations.values(equations.initial, DOUBLES, where, {}), zero, zero])
    partials = equations.jacobian(equations.strong, DOUBLES, where, state)
    capacity = equations.values(equations.strong, DOUBLES, where, state)[1]
    b, k = (float(np.abs(partials[Entry(0, 0, order)] / capacity).max()) for order in (1, 2))
    if not (0 < b < math.inf and k > 0):
        return math.inf, 1.0
    duration = float(equations.span[1] - equations.span[0])
    return _FRONT * k / b, max(1.0, duration * b * b / (_FRONT * k))


def tube_radius(equations: TransientEquations, slabs: Sequence[Slab], radius: float) -> float:
    """At an end with a given slope the radius enters the bound squared, and must be small."""
    if equations.periodic or not any(equations.natural):
        return radius
    size = max(float(slab.sizes[0]) for slab in slabs)
    largest = size / (100 * _FRONT * front_scales(equations)[1])
    return min(radius, largest, math.sqrt(largest * radius / 10))


class Balance(NamedTuple):
    """What one step adds to the error of a conservation law.

    Attributes:
        duration: Its length.
        diffusion: k/a.
        speed: A bound of |f'(u)|/a over the tube.
        mass: A bound of the integral over the step of max|ρ|, with that of the jump into it.
        flux: A bound of max|ρ|; in a fan, of s max|ρ| times π/2.
        jump: A bound of the jump into it.
        defect: A bound of the error at the ends.
        is_fan: Whether it is a fan.
    """

    duration: float
    diffusion: float
    speed: float
    mass: float
    flux: float
    jump: float
    defect: float
    is_fan: bool


def balance(residual: SlabResidual, jump: Jump, radius: float) -> Balance:
    """The figures of one step, for a solution within `radius` of w."""
    equations, mesh, s = residual.equations, residual.slab.mesh, residual.s
    capacity = float(residual.terms.middle[1].flat[0])
    value, *others = residual.enclosures
    # The speed depends on u and t alone, so the range of w at each time is all that it needs.
    low, high = (
        f(end, axis=(2, 3), keepdims=True) for f, end in ((np.min, value.low), (np.max, value.high))
    )
    margin = radius + 0.02 * (high - low)
    # It goes in pieces, since over all of it the enclosure of a quotient may hold a pole.
    shares = np.linspace(0, 1, value.low.shape[-1] + 1)
    cuts = (low - margin) * (1 - shares) + (high + margin) * shares
    tube = [Interval(cuts[..., :-1], cuts[..., 1:]), *[Interval(0 * low, 0 * low)] * 2]
    partials = residual.partials(equations.strong, tube)
    diffusion = -float(np.ravel(partials[Entry(0, 0, 2)].middle)[0]) / capacity
    speed = float(partials[Entry(0, 0, 1)].magnitude.max()) / abs(capacity)

    inside = Interval(*(np.where(residual.valid, end[0], 0.0) for end in residual.inside))
    widths = mesh.widths(s)[..., None] / capacity
    primitive = _primitive(inside.low.shape[-1])
    within = inside.middle @ primitive * widths
    slopes = others[0]
    kinks = INTERVALS.sub(
        Interval(*(end[0, :, :, -1] for end in slopes)),
        Interval(*(np.roll(end[0, :, :, 0], -1, axis=1) for end in slopes)),
    )
    crossing = within[..., -1] + diffusion * kinks.middle
    rho = within + (np.cumsum(crossing, axis=1) - crossing)[..., None]
    rounding = (inside.width @ primitive[:, -1] * np.abs(widths[..., 0])).sum(axis=1) / 2
    inner = slice(None, None if equations.periodic else -1)
    rounding += diffusion * kinks.width[:, inner].sum(axis=1) / 2
    # Any function of t may be taken off ρ, which leaves half of its range.
    size = (SAMPLING_ALLOWANCE * np.ptp(rho, axis=(1, 2)) + rounding) / 2
    defect = 0.0
    if equations.periodic:
        size = 2 * size + SAMPLING_ALLOWANCE * np.abs(crossing.sum(axis=1))
    else:
        of_conditions = residual.partials(equations.conditions, residual.enclosures)
        for (row, end, order), factor in of_conditions.items():
            missed = residual.defects[row] / factor.mignitude
            if order == 0:
                defect = float(missed.max(initial=defect))
                continue
            # There v_t + β v_x = k e_x - ρ, and a β that points inwards counts as a source.
            own = value.middle[:, :, -end, -end, None, None]
            near = [Interval.around(own, radius + 0 * own), *tube[1:]]
            outward = INTERVALS.mul(
                residual.partials(equations.strong, near)[Entry(0, 0, 1)],
                Interval.point((2 * end - 1) / capacity),
            )
            inflow = np.maximum(-outward.low, 0.0).max()
            size = size + SAMPLING_ALLOWANCE * (diffusion * missed + inflow * radius)
    paced = size * mesh.pace(s)
    mass = np.maximum(paced[:-1], paced[1:]) @ np.diff(s[1:], prepend=0.0)
    misplaced = (residual.misplacement[0, -1] @ primitive[:, -1]) @ mesh.end.widths
    mass += SAMPLING_ALLOWANCE * (jump.mass[0] + misplaced) / (1 if equations.periodic else 2)
    flux = (size * s).max() * math.pi / 2 if mesh.power == 2 else size.max()
    height = SAMPLING_ALLOWANCE * float(jump.height[0] + residual.misplacement[0, -1].max())
    defect *= SAMPLING_ALLOWANCE
    return Balance(mesh.length, diffusion, speed, mass, flux, height, defect, mesh.power == 2)


def conservation_bound(equations: TransientEquations, steps: list[Balance]) -> Floats:
    """A bound of the error up to the end of each step.

    With B the speed and τ = πk/(16 B^2), the error is at most twice the sum of V/sqrt(π k τ), the
    error at the ends, and what the steps within the last τ add directly. V bounds |v|.
    """
    figures = np.array(steps).T
    duration, diffusions, speeds, mass, flux, jump, defect, is_fan = figures
    k, speed = diffusions[0], max(speeds.max(), 1e-150)
    length, periodic = equations.length, bool(equations.periodic)
    if not (k > 0 and np.isfinite(figures).all()):
        return np.full(len(steps), np.inf)
    # v has the slope `defect` at the ends. Corrections of this reach make up for that.
    reach = min(length / 2, k / speed)
    potential = np.cumsum(mass + defect * (reach / 2 + duration * (k / reach + speed)))
    mean = np.cumsum(mass) / length * periodic
    potential += np.cumsum(2 * speed * duration * mean)
    if any(equations.natural) and not periodic:
        # The error is continued evenly across the end with a slope, which doubles these ranges.
        potential, speed, flux = 2 * potential, 2 * speed, 2 * flux
    window, ends = math.pi * k / (16 * speed**2), np.cumsum(duration)
    # In a fan ρ is of the order 1/sqrt(t), and adds as much in any time from its start.
    acting = np.where(is_fan, duration, np.minimum(duration, window))
    direct = jump + 2 * flux * np.sqrt(acting / (math.pi * k))
    # For a time in step n, the window reaches back to the first step that ends after this.
    first = np.searchsorted(ends, (ends - duration - window) * (1 - 1e-12))
    recent = np.array([direct[begin : n + 1].sum() for n, begin in enumerate(first)])
    remote = np.where(ends > window, potential / math.sqrt(math.pi * k * window), 0.0)
    return 2 * np.maximum.accumulate(remote + mean + np.maximum.accumulate(defect) + recent)


@cache
def _primitive(count: int) -> Floats:
    """What takes values at Chebyshev points to the integrals of their interpolant from 0."""
    x = 2 * rules.chebyshev(count - 1) - 1
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(x, count - 1)), lbnd=-1) / 2
    return (chebyshev.chebvander(x, count) @ series).T
