"""A problem's layers in the terms that the named meshes ask for: a place, a kind and a rate."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import add_place
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import turning_points
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.start import state_in
from layergrid import Layer

# Fractions of the way through a segment: into the thinnest layer, and then evenly.
_NEAR_HALF = np.append(0.5 ** np.arange(470, 8, -1), np.arange(1, 129) / 256)
_THIN = 30.0
"""A layer that need not be there counts if this many of its widths fit into the segment."""


class _Profile(NamedTuple):
    """-d u'' + b u' + c u for one unknown, from a place through the segment on one side of it."""

    place: Fraction
    side: int
    distances: Array
    d: Array
    b_over_d: Array
    c_over_d: Array


def layers_of(equations: Equations, solution: Field | None = None) -> list[Layer]:
    """The layers at the ends, kinks, jumps and turning points, one for each equation.

    Args:
        equations: The problem.
        solution: For a nonlinear problem, a solution in doubles to linearise at.
    """
    places = list(equations.breakpoints.places)
    for place in turning_points(equations, orders=(1,)):
        add_place(places, place)
    layers = [
        layer
        for start, end in pairwise(sorted(places))
        for profile in _profiles(equations, start, end, solution)
        if (layer := _layer(profile, at_cut=profile.place in equations.breakpoints.places))
    ]
    return layers + (_fronts(solution, places) if solution else [])


def _profiles(
    equations: Equations, start: Fraction, end: Fraction, solution: Field | None
) -> Iterator[_Profile]:
    breakpoints, length = equations.breakpoints, float(end - start)
    near = length * _NEAR_HALF
    where = Coordinate(
        (start, end),
        np.repeat([0, 1], len(near)),
        np.append(near, -near[::-1]),
        breakpoints.probes,
        sum(place <= start for place in breakpoints.places) - 1,
    )
    state = state_in(solution)(where) if solution else equations.typical_state
    k, b, c = equations.coefficients(where, state)
    c = c * _coupling(equations, where, state)
    diffusion = equations.evaluator(equations.compiled.diffusion)(DOUBLES, [where], state)
    distances = np.append(near, length - near[::-1])
    for i, d in enumerate(diffusion):
        with DOUBLES.active():
            columns = np.array(np.broadcast_arrays(np.abs(d), b[i] / k[i], c[i] / k[i]))
        for place, side in (start, 1), (end, -1):
            on_axis = any(
                equations.interval[e] == place and j == i for e, j in equations.symmetry_axes
            )
            own = columns[:, ::side]
            usable = np.isfinite(own).all(axis=0) & (own[0] > 0)
            if usable.any() and not on_axis:
                yield _Profile(place, side, distances[usable], *own[:, usable])


def _coupling(equations: Equations, where: Coordinate, state: dict) -> Array | float:
    """The share of a_ii that is left to the slowest mode: the least eigenvalue of A/diag(A)."""
    if equations.size == 1:
        return 1.0
    matrix = np.zeros((len(where.offsets), equations.size, equations.size))
    strong = equations.compiled.strong
    for (i, j, order), value in equations.jacobian(strong, DOUBLES, where, state).items():
        if order == 0:
            matrix[:, i, j] = value
    with DOUBLES.active():
        matrix /= np.diagonal(matrix, axis1=1, axis2=2)[..., None].copy()
    least = np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0)).real.min(axis=1)
    # A singular matrix, as of a reversible reaction, has a mode that makes no layer at all.
    return np.where(least > 1e-3, least, 1.0)


def _layer(profile: _Profile, *, at_cut: bool) -> Layer | None:
    """The layer that the equation allows on one side of a place, if any."""
    place, side, distances, (d, *_), b, c = profile
    if (slope := _slope_at_zero(distances, side * b)) is not None:
        # Inside the domain, only a flow towards the turning point leaves a cusp.
        if slope < 0 or at_cut:
            exponent = float(max(c[0], 0) / abs(slope))
            return Layer(place, side, "cusp", float(d), float(abs(slope) * d), exponent)
        return None
    if not at_cut:
        return None
    with DOUBLES.active():
        drift, decay = side * b / 2, np.sqrt(np.maximum(c, 0))
        fast = np.abs(drift) + np.hypot(drift, decay)
        # The root of the characteristic equation whose solution decays into the segment.
        rates = np.where(drift > 0, decay * (decay / fast), fast)
    at = int(np.argmax(rates * distances >= 1)) or len(distances) - 1
    if drift[0] > decay[0] and _THIN * distances[at] > distances[-1]:
        return None  # An inflow end has a layer only if the convection is small too.
    if drift[at] < -decay[at]:
        speed = _least(np.maximum(-side * b, 0), distances, at)
        return Layer(place, side, "convection", float(d), float(speed * d))
    return Layer(place, side, "reaction", float(d), float(_least(rates, distances, at) * d**0.5))


def _slope_at_zero(distances: Array, values: Array) -> float | None:
    """The slope of a function at distance 0, if it has a simple zero there."""
    at = int(np.searchsorted(distances, 1e-9 * distances[-1]))
    near, farther = values[at : at + 2] / distances[at : at + 2]
    return float(near) if near and abs(farther / near - 1) < 1e-3 else None


def _least(rates: Array, distances: Array, at: int) -> float:
    """The least rate in the segment, as the papers take it, unless it nearly vanishes somewhere.

    Then it is the least over the layer's own reach, which starts at sample `at`.
    """
    own = rates[(distances >= distances[at] / 2) & (distances <= _THIN * distances[at])]
    local = own[own >= np.median(own) / 4].min()
    return float(rates.min() if rates.min() >= local / 10 else local)


def _fronts(solution: Field, places: list[Fraction]) -> list[Layer]:
    """Steep fronts away from the places: the interior layers that a nonlinear solution makes."""
    grid, points = solution.grid, table(solution.degree, ("equispaced", 65))
    where = grid.inside(np.arange(grid.cells)[:, None], points.points)
    values, slopes = (solution.cells.sample(solution.coefficients, points, k) for k in (0, 1))
    fronts, taken = [], list(places)
    for value, slope in zip(values, np.abs(slopes), strict=True):
        span = np.ptp(value)
        while span > 1e-9 * np.abs(value).max() and slope.max() * grid.widths.sum() > _THIN * span:
            peak = np.unravel_index(slope.argmax(), slope.shape)
            place, width = where.exact(tuple(map(int, peak))), float(span / slope.max() / 2)
            if all(abs(place - other) > 8 * width for other in taken):
                taken.append(place)
                fronts += [Layer(place, side, "reaction", width**2, 1.0) for side in (-1, 1)]
            slope[np.abs(where.distance_from(place)) <= 8 * width] = 0
    return fronts
