"""Candidates for the part of a barrier in time that depends on x. Each is checked before use."""

from collections.abc import Callable

import numpy as np

from layerfem.estimators.shapes import joined
from layerfem.estimators.slab_operator import SlabOperator
from layerfem.estimators.slab_residual import Samples, SlabResidual, sample
from layerfem.fem.interval.profiles import profile_of
from layerfem.fem.interval.sampling import sampling_table
from layerfem.fem.interval.slab import radau
from layerfem.fem.interval.step import StepSystem
from layergrid.grid import Floats

_BELL_WIDTH = 6.0
"""In units of sqrt(k t). Above 2, the bell exp(-(x/width)^2) is a supersolution."""

_MOST_BELLS = 24
_FADING = 0.2  # Heuristic: from cell to cell, of a load over the stiffness.


def bells(operators: list[SlabOperator]) -> Samples:
    """For each unknown: bells that spread like sqrt(t) from the middle of each fan.

    There the residual is of the order 1/t, which no function of t alone can pay for. With
    y = (x/(W s))^2 and r = k length/W^2, the bell exp(-y) has t L = (y + r (2 - 4 y)) exp(-y) to
    leading order. An unknown that does not diffuse gets exp(-|x|/(W s)).
    """
    residual = operators[0].residual
    mesh, s, places = residual.slab.mesh, residual.s, residual.equations.breakpoints.places
    points = mesh.points(s, sampling_table(residual.slab.degree).points)
    pieces = residual.equations.breakpoints.of_cells(mesh.end)
    parts = np.zeros((4, len(operators), *points.offsets.shape))
    for piece, side in np.ndindex(len(places) - 1, 2):
        cells = np.flatnonzero(pieces == piece)
        inward = cells[:: -1 if side else 1]
        fan = inward[: np.argmin(mesh.in_fan[inward])]
        if not len(fan):
            continue
        widest = mesh.end.widths[fan].sum() / 2
        x = points.distance_from(places[piece + side])[:, cells]
        for i, operator in enumerate(operators):
            power, narrowest = 1, mesh.end.widths[fan[0]]
            if operator.diffuses:
                k = np.nanmax(operator.k.high[-1, fan, 1:-1])
                power, narrowest = 2, min(_BELL_WIDTH * np.sqrt(k * mesh.length), widest)
            count = np.clip(np.nan_to_num(np.log(widest / narrowest) + 1), 1, _MOST_BELLS)
            for width in np.geomspace(widest, narrowest, int(count)):
                scale = (1 - 2 * side) / (width * s[:, None, None])
                y = (x * scale) ** power
                bell = np.exp(-y)
                parts[0, i][:, cells] += bell
                parts[3, i][:, cells] += bell * y * power / 2 / mesh.times(s)[:, None, None]
                parts[1, i][:, cells] -= bell * power * (x * scale) ** (power - 1) * scale
                parts[2, i][:, cells] += bell * (4 * y - 2) * scale**2 * (power == 2)
    return Samples(*parts)


def faded(loads: Floats, stiffness: Floats) -> Floats:
    """Loads that fall off slowly. Else z has a tail that the next cell does not resolve."""
    sizes = loads / stiffness
    for cell in range(1, sizes.shape[1]):
        sizes[:, cell] = np.maximum(sizes[:, cell], _FADING * sizes[:, cell - 1])
        sizes[:, -1 - cell] = np.maximum(sizes[:, -1 - cell], _FADING * sizes[:, -cell])
    return sizes * stiffness


def responses(residual: SlabResidual, stiffness: Floats) -> Callable[[Floats], Samples]:
    """What takes a load, by unknown and cell, to the discrete z with L z = load that starts at 0.

    The load is first made continuous, so that z has no layers of its own.

    Raises:
        SingularError: If the step's Jacobian cannot be factored.
    """
    slab = residual.slab
    rule, before = radau(slab.stages), profile_of(slab.at(0.0))
    system = StepSystem(residual.equations, slab.mesh, slab.degree, rule, before)
    u = system.coefficients(slab)
    jacobian, t = system.linearise(u), system.gauss.points
    # Where the last cell is too wide for a layer, z takes the end value that leaves it none.
    outflows = []
    for i, rows in residual.equations.owned_conditions.items():
        for end, row in enumerate(rows):
            (owner, side), cell, values = system.rows[row], -2 * end, np.zeros(u.shape)
            values[slot := (owner, slice(None), -1, side)] = 1.0
            unit = jacobian.solve(values)[i, :, cell]
            if (np.abs(unit[:, -1]) > np.abs(unit[:, end])).all():
                outflows.append((i, cell, slot, unit[:, -1]))

    def response(loads: Floats) -> Samples:
        sides = joined(stiffness, loads)[:, None]
        load = sides[..., :1] * (1 - t) + sides[..., 1:] * t
        found = jacobian.solve(system.source(u, load))
        for i, cell, slot, unit in outflows:
            values = np.zeros(u.shape)
            values[slot] = found[i, :, cell, -1] / unit
            found = found - jacobian.solve(values)
        z = sample(system.function(found), residual.s)
        return z._replace(value=z.value - z.value.min(axis=(1, 2, 3), keepdims=True))

    return response
