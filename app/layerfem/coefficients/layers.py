"""Where the coefficients allow a layer, and how wide it is."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import MAX_BREAKPOINTS, add_place
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.roots import factors, feature_places, find_zeros, inner_lines
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import Symbol

type State = Callable[[Coordinate], dict[Symbol, Array]]
"""Gives the values and derivatives of the unknowns at points."""

THINNEST_LAYER = 1e-135
"""Relative to the domain. Below it, the square of a width leaves the range of doubles."""

_HALVINGS = 64, 460
_BESIDE = Fraction(1, 10**150)

_NEAREST_TO_AN_AXIS = 1e-10
"""Relative to its coordinate. Nearer, doubles lose a factor such as sin(x) at pi."""


class Width(NamedTuple):
    """A possible layer beside an anchor.

    Attributes:
        anchor: The number of the anchor.
        side: +1 if the layer lies to its right, -1 if to its left.
        width: The distance over which it falls by about e.
        turning: Whether the coefficient that makes it vanishes at the anchor, so that its tail
            may be a power and not an exponential.
    """

    anchor: int
    side: int
    width: float
    turning: bool


def turning_points(equations: Equations, orders: Sequence[int] = (0, 1)) -> list[Fraction]:
    """The zeros of the reaction (order 0) and of the convection (1) that the data alone causes."""
    strong = equations.compiled.strong
    slots = {
        factor
        for (i, j, order), slot in zip(strong.derivatives, strong.jacobian.outputs, strict=True)
        if i == j and order in orders
        for factor in factors(strong.jacobian, slot)
    }
    if not slots:
        return []
    (left, right), evaluator = equations.interval, equations.evaluator(strong.jacobian)
    step = (right - left) * _BESIDE
    return [
        zero
        for slot in sorted(slots)
        for zero in find_zeros(evaluator, slot, equations.interval, equations.breakpoints.places)[0]
        # A coefficient that is zero on a whole subinterval does not turn there.
        if not any(
            left < beside < right and evaluator.exactly_at(beside)[slot] == 0
            for beside in (zero - step, zero + step)
        )
    ]


def special_places(equations: Equations) -> tuple[Fraction, ...]:
    """Ends, kinks, jumps, turning points and centres of features: the anchors of a mesh."""
    places = list(equations.breakpoints.places)
    found, weak = turning_points(equations), equations.compiled.weak.values
    if inner_lines(weak):
        found += feature_places(equations.evaluator(weak), equations.interval)
    for place in found[:MAX_BREAKPOINTS]:
        add_place(places, place)
    return tuple(sorted(places))


def layer_widths(
    equations: Equations, anchors: tuple[Fraction, ...], state: State, homotopy: float = 1.0
) -> tuple[list[Width], bool]:
    """The layers of the equations linearised at a state, and whether convection dominates anywhere.

    Near an anchor, solutions of -k u'' + b u' + c u = 0 vary like exp(-rate * distance). The width
    is the distance at which rate * distance first reaches 1, which also holds at turning points.

    Raises:
        InputError: If a layer is thinner than `THINNEST_LAYER`.
    """
    gaps = np.arange(len(anchors) - 1)
    index, sides = np.append(gaps, gaps + 1), np.repeat([1, -1], len(gaps))
    lengths = np.tile([float(anchors[gap + 1] - anchors[gap]) for gap in gaps], 2)
    places = set(equations.breakpoints.places)
    cut = np.array([anchor in places for anchor in anchors])
    subinterval = np.tile(np.cumsum(cut[:-1]) - 1, 2)
    nearest = np.zeros((len(index), 1))
    for end, _ in equations.symmetry_axes:
        nearest[-end] = min(_NEAREST_TO_AN_AXIS * abs(float(anchors[-end])), lengths[-end] / 4)
    for halvings in _HALVINGS:
        distances = np.maximum(lengths[:, None] * 0.5 ** np.arange(halvings, 0, -1), nearest)
        where = Coordinate(
            anchors,
            index[:, None],
            sides[:, None] * distances,
            equations.breakpoints.probes,
            subinterval[:, None],
        )
        k, b, c = equations.coefficients(where, state(where))
        with DOUBLES.active():
            drift, decay = homotopy * sides[:, None] * b / k / 2, np.sqrt(homotopy * np.abs(c / k))
            fast = np.abs(drift) + np.hypot(drift, decay)
            fast[~np.isfinite(fast)] = 0.0
            inward = np.where((drift > 0) & (fast > 0), decay * (decay / fast), fast)
        if not (fast[..., 0] * distances[:, 0] > 0.01).any():
            break
    if (inward[..., 0] * distances[:, 0] > 100).any(where=nearest[:, 0] == 0):
        equations.refuse(
            f"a layer is thinner than {THINNEST_LAYER:g} of the domain, which is the limit;"
            " choose a larger diffusion"
        )
    found, convective = [], bool((np.abs(drift) * distances > 4).any())
    for i, row in np.ndindex(fast.shape[:2]):
        width, at = crossing(fast[i, row], distances[row])
        vanishes = convective and abs(drift[i, row, 0]) < 0.01 * abs(drift[i, row, at])
        turning = bool(vanishes or fast[i, row, 0] < 0.5 * fast[i, row, at])
        if not turning:
            width = crossing(inward[i, row], distances[row])[0] if cut[index[row]] else np.inf
        if np.isfinite(width):
            found.append(Width(int(index[row]), int(sides[row]), width, turning))
    if equations.size > 1:
        # On an axis the rates are those of its terms in 1/x, which make no layer.
        singular = (fast[..., 0] * distances[:, 0] > 0.01).any(axis=0)
        singular[[-end for end, _ in equations.symmetry_axes]] = True
        rows = np.flatnonzero(cut[index] & ~singular)
        beside = Coordinate(
            anchors, index[rows], (sides * distances[:, 0])[rows], where.probes, subinterval[rows]
        )
        rates, coupled = _coupled_rates(equations, beside, state(beside), homotopy)
        convective |= coupled
        for row, own in zip(rows.tolist(), rates * sides[rows, None], strict=True):
            for rate in own[(own.real < -0.1 * np.abs(own)) & (np.abs(own) * lengths[row] > 2)]:
                for width in {1 / abs(rate), -1 / rate.real}:
                    found.append(Width(int(index[row]), int(sides[row]), float(width), False))
    return found, convective


def _coupled_rates(
    equations: Equations, where: Coordinate, state: dict[Symbol, Array], homotopy: float
) -> tuple[Array, bool]:
    """The rates of exp(rate * x) that solve a system frozen at points; and whether it convects."""
    size, count = equations.size, np.size(where.index)
    parts = np.zeros((3, count, size, size))
    entries = equations.jacobian(equations.compiled.strong, DOUBLES, where, state)
    for (i, j, order), value in entries.items():
        parts[order, :, i, j] = value
    # The companion matrix of the quadratic eigenvalue problem.
    companion = np.zeros((count, 2 * size, 2 * size))
    companion[:, :size, size:] = np.eye(size)
    with DOUBLES.active():
        diagonal = np.diagonal(parts[2], axis1=1, axis2=2)[..., None]
        companion[:, size:] = -homotopy * np.concatenate(parts[:2], axis=-1) / diagonal
    companion[~np.isfinite(companion).all(axis=(1, 2))] = 0.0
    return np.linalg.eigvals(companion), any(i != j and order == 1 for i, j, order in entries)


def crossing(rates: Array, distances: Array) -> tuple[float, int]:
    """The distance at which rate * distance first passes 1, and its number; else infinity."""
    reach = rates * distances
    # On an axis the reach does not fall to zero.
    threshold = 1 + 1.5 * reach[0]
    at = int(np.argmax(reach > threshold))
    if at == 0:
        return np.inf, 0
    return max(threshold / rates[at], distances[at] / 2), at
