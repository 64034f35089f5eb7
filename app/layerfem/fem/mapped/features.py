"""Narrow features of the data, which the quadrature points of a coarse mesh would miss.

Each part of a formula that is no polynomial is enclosed on boxes, by interval arithmetic. A box is
quartered while its enclosure is much wider than its samples. Where samples then show what was
hidden, one of them becomes a probe, and cells are cut until their Gauss points reproduce it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.expressions.algebra import variables_in
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import X, Y, nodes_in
from layerfem.expressions.tape import Tape
from layerfem.fem.mapped.frames import Frame
from layerfem.fem.mapped.terms import level_of
from layerfem.mesh.curves import Level, Points
from layerfem.mesh.patches import ALONG, END, NO_ANCHORS, Patches, paired
from layerfem.mesh.rules import gauss
from layerfem.mesh.strips import StripMesh
from layergrid.grid import Floats, Indices

# Heuristics.
_LEVELS = 36
_MOST_BOXES = 300
"""At one level. Along a thin ridge there would be ever more, so the search follows only some."""

_VISIBLE = 0.05
"""The share of a part's whole range from which a feature counts."""

_HUGE, _NEGLIGIBLE, _FLAT = 1e3, 1e-20, 1e-4
_ABOVE_NOISE = 100
_SAMPLES = np.array([1 / 6, 1 / 2, 5 / 6])
_MARGIN = 0.05
"""For the curvature between the points that span a box, as a share of its size."""


class Probes(NamedTuple):
    """Points (patch, s, t) at which `level` has features, the boxes' widths, and its range."""

    level: Level
    patch: Indices
    places: Floats
    widths: Floats
    spread: float


def find_probes(
    expressions: Sequence[Expr],
    parameters: Parameters,
    patches: Patches,
    arcs: Indices | None = None,
) -> list[Probes]:
    """The probes of the data in the domain, or only along some arcs."""
    if arcs is None:
        patch = np.arange(len(patches.cells))
        low, widths = np.zeros((2, len(patch))), np.ones((2, len(patch)))
    else:
        patch, side = np.nonzero(np.isin(patches.labels, arcs))
        widths = (ALONG[side] == np.array([[0], [1]])).astype(float)
        low = (1 - widths) * END[side]
    divisors = (
        n.ufl_operands[1] for n in nodes_in(*expressions) if isinstance(n, classes.Division)
    )
    dividing, found = set(nodes_in(*divisors)), []
    for part in _parts(expressions):
        probes = _search(part, parameters, patches, patch, low, widths)
        # The quotient is a part of its own, and is flat where its divisor is huge.
        if len(probes.patch) and not (part in dividing and probes.spread > _HUGE):
            found.append(probes)
    return found


def _parts(expressions: Sequence[Expr]) -> list[Expr]:
    """What can be narrow: functions, quotients, high powers, and the truth of comparisons."""
    parts = []
    for node in nodes_in(*expressions):
        operands = node.ufl_operands
        match node:
            case classes.Sum() | classes.Product() | classes.Conditional() | classes.Abs():
                pass
            case classes.Division():
                parts.append(1 / operands[1])
            case classes.MinValue() | classes.MaxValue():
                parts.append(ufl.conditional(ufl.lt(*operands), 1, 0))
            case classes.Condition():
                parts.append(ufl.conditional(node, 1, 0))
            case classes.Power() if getattr(operands[1], "value", None) in (2, 3, 4):
                pass
            case _ if operands:
                parts.append(node)
    return [part for part in dict.fromkeys(parts) if set() < variables_in(part) <= {X, Y}]


def _search(
    part: Expr,
    parameters: Parameters,
    patches: Patches,
    patch: Indices,
    low: Floats,
    widths: Floats,
) -> Probes:
    level, evaluator = level_of(part, parameters), Evaluator(Tape([part]), parameters)
    least, most, found, unbounded = np.inf, -np.inf, [], False
    shift = np.spacing(np.abs(patches.vertices).max()) * (1 + 0.7j)

    def points(fractions: Floats) -> Points:
        s, t = low[..., None] + widths[..., None] * fractions
        origin = patches.cells[patch, :1, None]
        offsets = patches.map(
            patch[:, None, None], origin, paired(s[..., None]), paired(t[:, None])
        )
        return np.asarray(patches.vertices[origin] + offsets).reshape(len(patch), -1)

    for _ in range(_LEVELS):
        z = points(_SAMPLES)
        values, moved = np.nan_to_num(level(np.array([z, z + shift])), posinf=0, neginf=0)
        noise = _ABOVE_NOISE * np.median(np.abs(moved - values), axis=1) + _NEGLIGIBLE
        noise += _FLAT * np.abs(values).max(axis=1)
        lowest, highest = values.min(axis=1), values.max(axis=1)
        least, most = min(least, lowest.min()), max(most, highest.max())
        below, above = _enclosure(evaluator, points(np.array([0, 0.5, 1])))
        with np.errstate(all="ignore"):
            excess = np.maximum(lowest - below, above - highest)
            hidden = ~(excess <= np.maximum(highest - lowest, _VISIBLE * (most - least)))
            hidden &= ~(excess <= noise)
        odd = np.abs(values - np.median(values, axis=1, keepdims=True)).argmax(axis=1)
        places = low + widths * _SAMPLES[np.array(np.divmod(odd, len(_SAMPLES)))]
        found.append(
            (patch, *places, *widths, np.where(highest - lowest > noise, highest - lowest, 0))
        )
        if not len(kept := np.flatnonzero(hidden)):
            break
        unbounded = not np.isfinite(excess[kept]).all()
        if len(kept) > (count := _MOST_BOXES // 8) and len(found) > 1:
            spread = np.linspace(0, len(kept) - 1, count).astype(int)
            kept = kept[np.union1d(spread, np.argsort(excess[kept])[-count:])]
        halves = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
        patch, widths = np.repeat(patch[kept], 4), np.repeat(widths[:, kept], 4, axis=1) / 2
        low = np.repeat(low[:, kept], 4, axis=1) + widths * np.tile(halves, len(kept))
        distinct = ((widths > 0) | (np.tile(halves, len(kept)) == 0)).all(axis=0)
        patch, low, widths = patch[distinct], low[:, distinct], widths[:, distinct]
    patch, *columns, changes = (np.concatenate(each) for each in zip(*found, strict=True))
    # A pole shows in the solution. Its values would only lead the probes ever closer to it.
    pole = unbounded and len(found) == _LEVELS
    chosen = (changes > _VISIBLE * (most - least)) & (not pole)
    table = np.array(columns)[:, chosen]
    return Probes(level, patch[chosen], table[:2], table[2:], float(most - least))


def _enclosure(evaluator: Evaluator, points: Points) -> Interval:
    where = []
    for x in points.real, points.imag:
        margin = _MARGIN * np.ptp(x, axis=1)
        sides = Interval(x.min(axis=1) - margin, x.max(axis=1) + margin)
        where.append(Coordinate(NO_ANCHORS[0], 0, sides))
    return evaluator.every_step(INTERVALS, where)[evaluator.tape.outputs[0]]


def revealed(
    mesh: StripMesh, probes: list[Probes], degree: int, affordable: Callable[[StripMesh], bool]
) -> tuple[StripMesh, complex | None]:
    """The mesh with intervals halved until its cells see the probes; and a place that they miss."""
    while True:
        missed = [_missed(mesh, each, axis, degree) for each in probes for axis in (0, 1)]
        if not (missed := [each for each in missed if len(each[0])]):
            return mesh, None
        intervals, fractions = (np.concatenate([each[k] for each in missed]) for k in (0, 1))
        intervals, first = np.unique(intervals, return_index=True)
        # A cut close to the probe gains more than one in the middle.
        shares = np.where(
            fractions[first] < 0.125, 0.25, np.where(fractions[first] > 0.875, 0.75, 0.5)
        )
        finer = mesh.cut(intervals, paired(shares))
        if finer is mesh or not affordable(finer):
            return mesh, complex(missed[0][2][0])
        mesh = finer


def _missed(
    mesh: StripMesh, probes: Probes, axis: int, degree: int
) -> tuple[Indices, Floats, Points]:
    """The intervals along an axis whose Gauss points miss a probe, its fraction and its place."""
    pairs = [paired(fractions) for fractions in probes.places]
    cells = mesh.find(probes.patch, *pairs)
    at = [mesh.fractions(cells, a, pairs[a])[:, None] for a in (0, 1)]
    nodes, own, intervals = gauss(degree + 2)[0], at[axis], mesh.intervals[cells, axis]
    at[axis] = np.hstack([own, np.tile(nodes, (len(cells), 1))])
    points = Frame(mesh, cells, *at).points.reshape(len(cells), -1)
    values, vander = probes.level(points), np.polynomial.legendre.legvander
    weights = vander(2 * own[:, 0] - 1, degree + 1) @ np.linalg.inv(
        vander(2 * nodes - 1, degree + 1)
    )
    wrong = np.abs(values[:, 0] - (weights * values[:, 1:]).sum(axis=1)) > _VISIBLE * probes.spread
    # A jump is never reproduced, but the solution shows it once the cell is as small as the box.
    jump = np.ptp(values[:, 1:], axis=1) >= probes.spread
    wrong &= ~jump & (probes.widths[axis] > 0) & (mesh.widths[intervals] > probes.widths[axis])
    flipped = mesh.flipped[cells, axis]
    return intervals[wrong], np.where(flipped, 1 - own[:, 0], own[:, 0])[wrong], points[wrong, 0]
