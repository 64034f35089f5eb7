"""How well one time step is resolved. All of this steers the search, and none enters a bound."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from layerfem.adaptivity import remeshing
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.symbols import T, X
from layerfem.fem.basis import increments
from layerfem.fem.interval.slab import Slab, amplitudes
from layerfem.fem.interval.step import StepSystem
from layergrid.grid import Floats

_GARBAGE = 1e-3
_CONVECTIVE = 30.0  # Cells that the flow crosses in a step.
_HARMLESS_GROWTH, _HOPELESS_GROWTH = 5.0, 300.0  # Exponents.


@dataclass(frozen=True)
class Accuracy:
    """What each step aims at.

    Attributes:
        space: The last modes in x, relative to the unknown's size.
        time: The jump at the start of a step, likewise.
        sizes: What each unknown's size is taken to be at least.
        front: Errors in time count more in cells wider than this, in proportion.
    """

    space: float
    time: float
    sizes: Floats
    front: float = math.inf

    @property
    def degree(self) -> int:
        """The degree in x. There are few, because each is compiled once."""
        return 12 if self.space > 1e-13 else 16

    @property
    def stages(self) -> int:
        """The stages of a step. Its cost grows like the cube of stages times unknowns."""
        if self.time > 1e-4:
            return 6
        return 12 if self.time < 1e-8 and len(self.sizes) == 1 else 9


class Trial(NamedTuple):
    """A solved step.

    Attributes:
        in_space: By cell, its error in x over what is allowed.
        in_time: Likewise in t.
        allowed: By unknown and cell, the error in x that is allowed.
        garbage: Whether it is too wrong to learn much from.
        convective: Whether a flow runs into a layer. A barrier then needs graded cells before it.
    """

    slab: Slab
    in_space: Floats
    in_time: Floats
    allowed: Floats
    garbage: bool
    convective: bool


def growth_rates(system: StepSystem) -> Floats:
    """By unknown and cell: the rate -c/a at which the reaction magnifies a small error."""
    _, _, c, a = system.scales[:, :, -1]
    return np.divide(-c, a, out=np.zeros_like(c), where=a != 0)


def counted_sizes(own: Floats, units: Floats, exponents: Floats) -> Floats:
    """What errors are relative to: also small values, if they will grow, as before a front."""
    excess = np.where(exponents < _HOPELESS_GROWTH, exponents - _HARMLESS_GROWTH, 0.0)
    return np.clip(own, units * np.exp(-np.maximum(excess, 0.0)), units)


def judge(system: StepSystem, slab: Slab, accuracy: Accuracy, sizes: Floats) -> Trial:
    """The last modes in x, and the jump at the start, against an accuracy and against rounding."""
    equations, mesh, units = system.equations, slab.mesh, sizes[:, None]
    own, grid = slab.coefficients(system.rule.stages), mesh.end
    k, b, c, a = np.abs(system.scales[:, :, -1])
    # The residual of a cell far thinner than this length adds up over all of it.
    reach = np.fmin(k / b, np.sqrt(k / (c + a / mesh.length)))
    for end, anchor in enumerate(equations.interval):
        held = np.array([i not in equations.natural[end] for i in range(equations.size)])
        distances = np.abs(grid.inside(np.arange(grid.cells), 0.5).distance_from(anchor))
        reach[held] = np.fmin(reach[held], distances)
    thinness = np.fmin(10 * grid.widths / np.fmin(reach, equations.length), 1.0)

    rises = np.abs(increments(own[:, -1])).sum(axis=-1)
    places = rises * np.maximum(np.abs(grid.offsets[:-1]), np.abs(grid.offsets[1:])) / grid.widths
    noise = amplitudes(own[:, -1]) * thinness + places * (X in equations.varies_with)
    if T in equations.varies_with:
        noise += 4 * mesh.finish / mesh.length * amplitudes(slab.modes[:, 1]) * thinness
    left = 0.0 if equations.linear else float(equations.span[1] - mesh.origin) - mesh.begin
    local = counted_sizes(amplitudes(own).max(axis=1), units, left * growth_rates(system))
    allowed = accuracy.space * local * thinness + 2 * DOUBLES.epsilon * noise
    spills = remeshing.spills(slab, own[:, -1]) * np.array(equations.diffuses)[:, None]
    in_space = np.maximum(remeshing.tails(own).max(axis=1), spills) / allowed

    start = slab.coefficients(np.zeros(1))[:, 0] @ system.gauss.derivatives[0]
    jumps = np.abs(start - system.before).max(axis=-1) * np.outer(equations.evolves, ~mesh.in_fan)
    errors = np.maximum(jumps, amplitudes(slab.modes[:, -1]) / 4)
    weights = np.maximum(grid.widths / accuracy.front, 1.0)
    # A jump also holds the rounding of the nodes, and what the last cells did not resolve.
    floor = 8 * DOUBLES.epsilon * (units + places + noise)
    in_time = errors / (np.maximum(accuracy.time / weights, accuracy.space) * units + floor)

    flows = (b * mesh.length > _CONVECTIVE * a * grid.widths) & (b * grid.widths > k)
    return Trial(
        slab,
        in_space.max(axis=0),
        in_time.max(axis=0),
        allowed,
        garbage=bool((errors > _GARBAGE * units).any()),
        convective=bool(flows.any()) and accuracy.front == math.inf,
    )
