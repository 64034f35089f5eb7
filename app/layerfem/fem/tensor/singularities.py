"""What no mesh can resolve: poles of the data, and jumps in the boundary values."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from layerfem.coefficients.poles import TYPICAL_VALUE
from layerfem.expressions.tape import Stage, Tape
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Grids
from layergrid.grid import Floats, Grid

_NEAR = 1e-100, 1e-120, 1e-140
"""Distances from a place, relative to a subinterval, that are far inside any layer."""


def check_poles(equation: Equation, grids: Grids) -> None:
    """Refuse data that is unbounded on a line through an anchor, or where two such lines cross.

    A flux may be unbounded, if it has an integral.
    """
    u = equation.typical_value + TYPICAL_VALUE

    def term(x: Samples, y: Samples) -> Floats:
        return np.broadcast_to(
            equation.evaluate(equation.terms.lower.value, x, y, u), (len(x), len(y))
        )

    for axis, pieces in enumerate(equation.breakpoints):
        if not pieces.singular:
            continue
        close = [_beside_anchors(grids[axis], share) for share in _NEAR]
        with np.errstate(all="ignore"):
            lines = [
                term(equation.probes[0], c).T if axis else term(c, equation.probes[1])
                for c in close
            ]
            poles = {"": _grows(lines, 0.99).sum(axis=1) > 2}
            for side in (side for side in equation.sides if side.axis != axis):
                values = [
                    equation.on_side(side.term.value, side, c, u * (not side.fixed)) for c in close
                ]
                poles[f" on {equation.name_of(side)}"] = _grows(
                    values, 0.99 if side.fixed else 1e19
                )
        for where, found in poles.items():
            for k in np.flatnonzero(found).tolist():
                if (place := _anchor(close[0], k)) in pieces.singular:
                    _refuse_pole(equation, f"{'xy'[axis]} = {float(place):.12g}{where}")
    if not _may_have_poles(equation.terms.lower.value.whole):
        return
    points = [[_beside_anchors(grid, share) for grid in grids] for share in (1e-6, 1e-12, 1e-60)]
    far, near, nearest = (np.abs(term(x, y)) for x, y in points)
    inner = np.median(np.abs(term(*equation.probes)))
    for i, j in np.argwhere((near > 1e3 * np.maximum(far, inner)) & (nearest > 1e20 * near)):
        x, y = _anchor(points[0][0], i), _anchor(points[0][1], j)
        _refuse_pole(equation, f"(x, y) = ({float(x):.12g}, {float(y):.12g})")


def _may_have_poles(tape: Tape) -> bool:
    """Whether something varies that is divided by, or goes into a function with a singularity."""
    return any(
        tape.steps[step.arguments[step.operation == "div"]].stage != Stage.CONSTANT
        for step in tape.steps
        if step.operation in ("div", "pow", "log", "tan", "apply")
    )


def _grows(values: list[Floats], ratio: float) -> NDArray[np.bool_]:
    """Where the second step at `_NEAR` is that many times the first: 1 for log(d), 1e20 for 1/d."""
    far, near, nearest = values
    return np.isinf(nearest) | (abs(nearest - near) > ratio * abs(near - far) + 1e-14 * abs(near))


def _beside_anchors(grid: Grid, share: float) -> Samples:
    """A point on each side of every anchor, at that share of the way to the next."""
    outline = Grid.from_offsets(grid.anchors, [], [])
    cells, steps = np.arange(outline.cells), share * outline.widths
    fine = outline.insert(np.append(cells, cells + 1), np.append(steps, -steps))
    return Samples(fine, np.repeat(3 * cells + 1, 2), np.tile([0.0, 1.0], len(cells)))


def _anchor(samples: Samples, number: int) -> Fraction:
    return samples.points.anchors[samples.points.index[number]]


def _refuse_pole(equation: Equation, place: str) -> None:
    equation.refuse(
        f"the data is not finite at {place}; remove the pole or choose a domain without it"
    )


def jump_in_values(equation: Equation) -> str:
    """Where the Dirichlet data is not continuous, as a reason; empty if it is."""
    limits: dict[tuple[Fraction, ...], list[float]] = {}
    size = 0.0
    for side in filter(lambda side: side.fixed, equation.sides):
        along, across = 1 - side.axis, equation.breakpoints[side.axis].places[-side.end]
        ends = Samples.each(equation.outline[along], [0, 1])
        for number, value in enumerate(equation.given_values(side, ends)):
            point = across, _anchor(ends, number)
            limits.setdefault(point[::-1] if side.axis else point, []).append(value)
        size = max(size, np.abs(equation.given_values(side, equation.probes[along])).max())
    for (x, y), values in limits.items():
        if np.ptp(values) > 1e-12 * size:
            return (
                f"the boundary values jump from {values[0]:.6g} to {values[-1]:.6g} at"
                f" ({float(x):g}, {float(y):g}), where no continuous function is near the solution;"
                " make them agree there"
            )
    return ""
