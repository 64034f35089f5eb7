"""Where the nodes go during a time step: out of a rough start, or along with a front.

All numbers here are heuristics. Any motion gives a valid step.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy.linalg import solveh_banded

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.profiles import Profile
from layerfem.fem.interval.slab import Slab, coordinates, in_time, legendre_table, radau
from layerfem.mesh.moving import MovingMesh
from layerfem.problem.compiled import Entry
from layergrid.grid import Floats

_FAN = np.array([1.5, 3.2, 5.2, 8.0, 12.5])
"""In units of sqrt(t k/a). Beyond the last, erfc(x/2) is below the rounding of doubles."""

_FAN_SHARE = 0.4
_BESIDE = np.array([1e-3, 1 - 1e-3])
_SPEED_DEGREE = 4
_FAINTEST = 1e-7
_SOFT, _RIGID = 0.01, 20.0
_WORTH_MOVING = 0.4
_MOST_STRAIN = 3.0


def with_fans(
    equations: TransientEquations, mesh: MovingMesh, before: Profile, others: Floats
) -> MovingMesh:
    """The step with nodes that leave each breakpoint like sqrt(t), shortened until they fit.

    Where the start is rough the solution is a series in sqrt(t), of functions of x/sqrt(t). So on
    these nodes it is smooth in s = sqrt(t/length), right from t = 0.

    Args:
        equations: The problem.
        mesh: A step on which no node moves.
        before: The unknowns at its start.
        others: By unknown, values that it may also take, in case the diffusion depends on them.
    """
    diffusivities, rates = _scales(equations, mesh, before, others)
    nodes = np.flatnonzero(at_places(mesh.start, equations.breakpoints.places))
    sides = [(node, side) for node in nodes for side in (0, 1) if 0 <= node - side < mesh.cells]
    length, fans = mesh.length, []
    for node, side in sides:
        reaches = _reaches(diffusivities[:, node - side, side])
        if len(reaches):
            room = _FAN_SHARE * mesh.start.widths[node - side]
            length = min(length, (room / reaches[-1]) ** 2, 1 / rates[node - side, side])
            fans += [(node + 1 - side, node, reach * (1 - 2 * side)) for reach in reaches]
    if not fans:
        return replace(mesh, power=2)
    places, sources, speeds = map(np.array, zip(*sorted(fans), strict=True))
    still = replace(mesh, motion=np.zeros((1, mesh.cells + 1)), length=length, power=2)
    motion = np.sqrt(length) * speeds[None]
    return still.with_nodes(places, mesh.start.index[sources], np.zeros(len(fans)), motion)


def _reaches(diffusivities: Floats) -> Floats:
    """The nodes of one fan at t = 1, for the layers of all unknowns."""
    scales = np.sqrt(diffusivities[np.isfinite(diffusivities) & (diffusivities > 0)])
    kept: list[float] = []
    for reach in np.sort(np.outer(scales, _FAN).ravel())[::-1]:
        while kept and kept[-1] > 6 * reach:
            kept.append(kept[-1] / 4)
        if not kept or kept[-1] > 1.4 * reach:
            kept.append(reach)
    return np.array(kept[::-1])


def _scales(
    equations: TransientEquations, mesh: MovingMesh, before: Profile, others: Floats
) -> tuple[Floats, Floats]:
    """Beside both ends of each cell: each k/a, and the rate at which other terms start to count."""
    where = coordinates(equations, mesh, np.array([1e-6]), _BESIDE)
    own, size = before(mesh.start, _BESIDE)[:, None], equations.size
    diffusivities, rates = [], [np.full((mesh.cells, 2), 1e-300)]
    for values in own, *(0 * own + column[:, None, None, None] for column in others.T):
        state = state_of([values, 0 * own, 0 * own])
        capacities = equations.values(equations.weak, DOUBLES, where, state)[2 * size :]
        entries = equations.jacobian(equations.weak, DOUBLES, where, state)
        for i in range(size):
            k, b_in_flux, b, c = (
                np.abs(entries.get(Entry(row, i, order), 0.0) / capacities[i] + 0 * own[0])[0]
                for row, order in ((i, 1), (i, 0), (size + i, 1), (size + i, 0))
            )
            diffusivities.append(k)
            drift = np.where(b + b_in_flux < 100 * k / mesh.start.widths[:, None], 0, b + b_in_flux)
            rates.append(np.nan_to_num(np.maximum(drift**2 / k, c / 2), posinf=0.0))
    return np.array(diffusivities), np.max(rates, axis=0)


def following_fronts(mesh: MovingMesh, last: Slab, sizes: Floats) -> MovingMesh:
    """The step with nodes that continue the motion of the last one's fronts, if it had any.

    It is shortened until no cell is squeezed or stretched by much.
    """
    speeds = _front_speeds(last, sizes) if last.mesh.power == 1 else None
    if speeds is None:
        return mesh
    rule, ratio = radau(last.stages), mesh.length / last.mesh.length
    modes = rule.to_modes @ speeds
    # As with an asymptotic series, stop before the terms grow.
    terms = np.abs(modes).max(axis=1) * legendre_table(last.stages, np.array([1 + ratio]))[0]
    left_out = np.maximum(terms[1:-1], terms[2:])[: _SPEED_DEGREE + 1]
    count = 1 + int(np.argmin(left_out))
    paths = np.zeros((count, count))
    for k in range(count):
        speed = Legendre.basis(k)(Polynomial([1, 2 * ratio]))
        paths[: k + 1, k] = speed.integ().coef[1:]
    kept = last.mesh.end.locate(mesh.start)
    at_nodes = modes[:count, kept[0]] + kept[1] * np.diff(modes[:count])[:, kept[0]]
    at_nodes[:, mesh.start.offsets == 0] = 0.0
    mesh = replace(mesh, motion=mesh.length * paths @ at_nodes)
    s = np.linspace(0, 1, 65)
    while True:
        strains = mesh.widths(s) / mesh.start.widths
        fine = ((strains < _MOST_STRAIN) & (strains > 1 / _MOST_STRAIN)).all(axis=1)
        if fine.all():
            return mesh
        mesh = mesh.shortened(s[max(int(np.argmin(fine)) - 1, 1)])


def _front_speeds(slab: Slab, sizes: Floats) -> Floats | None:
    """By stage and node: the v that makes u_xt + v u_xx small without straining the thin cells.

    It minimises the sum over the cells of weight * mean((u_xt + v u_xx)^2) + stiffness (Δv/h)^2.
    The slope is used, and weights favour faint features, since a travelling kink shortens the
    steps as a front does. None if v does not remove most of u_xt where that is large.
    """
    mesh, rule = slab.mesh, radau(slab.stages)
    gauss, widths = table(slab.degree, ("gauss", slab.degree)), mesh.widths(rule.stages)
    own = increments(slab.coefficients(rule.stages)) / sizes[:, None, None, None]
    bends = own @ gauss.derivatives[2] / widths[..., None]
    slopes = own @ gauss.derivatives[1] / widths[..., None]
    in_s = in_time(rule.derivative, slopes - slopes[:, -1:]) * widths[..., None]
    rates = (in_s - mesh.velocities(rule.stages, gauss.points) * bends) / mesh.length
    xx, xt, tt = (p.sum(axis=0) @ gauss.weights for p in (bends**2, bends * rates, rates**2))
    heights = np.sqrt(xx.max(axis=0)) * widths[-1]
    rises = heights + np.abs(own[..., 1]).max(axis=(0, 1)) + _FAINTEST
    xx, xt, tt = (p / rises**1.5 for p in (xx, xt, tt))
    if not tt[-1].max() > 0:
        return None
    thin = np.clip(1 - 8 * widths[-1] / widths[-1].sum(), 0, 1)
    stiffness = (_SOFT + _RIGID * thin * heights**2 / rises**1.5) / widths**2
    diagonal, coupling, load = np.zeros((3, len(widths), mesh.cells + 1))
    for side in slice(None, -1), slice(1, None):
        diagonal[:, side] += xx / 4 + stiffness
        load[:, side] -= xt / 2
    coupling[:, 1:] = xx / 4 - stiffness
    fixed = np.flatnonzero(mesh.start.offsets == 0)
    load[:, fixed] = coupling[:, fixed] = coupling[:, fixed[:-1] + 1] = 0.0
    try:
        bands = np.array([coupling.ravel(), diagonal.ravel()])
        speeds = solveh_banded(bands, load.ravel()).reshape(load.shape)
    except (np.linalg.LinAlgError, ValueError):
        return None
    v = (speeds[-1, :-1] + speeds[-1, 1:]) / 2
    left = tt[-1] + 2 * v * xt[-1] + v * v * xx[-1]
    best = np.argmax(tt[-1] - left)
    return speeds if left[best] < _WORTH_MOVING**2 * tt[-1, best] else None
