"""What no mesh can resolve: poles of the data, and jumps in the boundary values."""

from fractions import Fraction

import numpy as np

from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Grids
from layergrid.grid import Floats, Grid

_ANY_VALUE = 0.371


def check_poles(equation: Equation, grids: Grids) -> None:
    """Refuse data that is unbounded on a line through an anchor, or where two such lines cross."""

    def sizes(x: Samples, y: Samples) -> Floats:
        g = equation.evaluate(equation.terms.lower.value, x, y, equation.typical_value + _ANY_VALUE)
        return np.broadcast_to(np.abs(g), (len(x), len(y)))

    # Far inside any layer, only a pole can still grow.
    for axis, breakpoints in enumerate(equation.breakpoints):
        if breakpoints.singular:
            _check_sides(equation, axis, grids[axis])
            close = [_beside_anchors(grids[axis], share) for share in (1e-100, 1e-140)]
            pairs = [(equation.probes[0], c) if axis else (c, equation.probes[1]) for c in close]
            farther, nearer = (sizes(*pair) for pair in pairs)
            growing = ((nearer > 1.1 * farther) | np.isinf(nearer)).sum(axis=1 - axis)
            for k in np.flatnonzero(growing > 2).tolist():
                if (place := _anchor(close[0], k)) in breakpoints.singular:
                    _refuse_pole(equation, f"{'xy'[axis]} = {float(place):.12g}")
    points = [[_beside_anchors(grid, share) for grid in grids] for share in (1e-6, 1e-12, 1e-60)]
    far, near, nearest = (sizes(x, y) for x, y in points)
    inner = np.median(sizes(*equation.probes))
    for i, j in np.argwhere((near > 1e3 * np.maximum(far, inner)) & (nearest > 1e20 * near)):
        x, y = _anchor(points[0][0], i), _anchor(points[0][1], j)
        _refuse_pole(equation, f"(x, y) = ({float(x):.12g}, {float(y):.12g})")


def _check_sides(equation: Equation, axis: int, grid: Grid) -> None:
    """Refuse values that are unbounded along an axis, and fluxes that have no integral."""
    close = [_beside_anchors(grid, share) for share in (1e-20, 1e-40, 1e-60)]
    state = equation.typical_value + _ANY_VALUE
    for side in filter(lambda side: side.axis != axis, equation.sides):
        with np.errstate(all="ignore"):
            far, near, nearest = (
                equation.on_side(side.term.value, side, s, 0.0 if side.fixed else state)
                for s in close
            )
            # Equal steps are a logarithm; a flux may grow like any power short of 1/distance.
            first, last = np.abs(near - far), np.abs(nearest - near)
            growing = last > (0.99 if side.fixed else 1e19) * first + 1e-14 * np.abs(near)
        for k in np.flatnonzero(growing | np.isinf(nearest)).tolist():
            if (place := _anchor(close[0], k)) in equation.breakpoints[axis].singular:
                _refuse_pole(
                    equation, f"{'xy'[axis]} = {float(place):.12g} on {equation.name_of(side)}"
                )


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
