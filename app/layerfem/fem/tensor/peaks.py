"""Peaks and poles of a nonlinear term that lie between the sampled values of a solution."""

from typing import Any, NamedTuple

import numpy as np

from layerfem.coefficients.scan import MILD_POWER, Scan, watched_steps
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import Interval
from layerfem.expressions.symbols import U
from layerfem.expressions.tape import Stage
from layerfem.fem.tensor.axis import Samples, chebyshev
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import Grids, Quadrilaterals
from layerfem.fem.tensor.layers import layer_widths, least_rate
from layerfem.fem.tensor.scan import MAX_CELLS, MAX_LEVELS, SWITCHES, Span, boxes, margin
from layerfem.mesh.refinement import cut_both

_WHOLE, _MIDDLE = (0.0, 1.0), (0.5, 0.5)
_INTERVALS = 12
_OVERSHOOT = 0.05  # Of a smooth extremum beyond its samples, relative to its height in the cell.
_MAX_BOXES = 2**16


class Peaks(NamedTuple):
    """What samples of a field miss.

    Attributes:
        finer: Grids on which they would miss nothing, if such are needed and within the limits.
        reason: Where they miss something; empty if they do not.
        hidden: About the most that this can amount to in the solution.
    """

    finer: Grids | None = None
    reason: str = ""
    hidden: float = 0.0


class _Watch:
    """The equation's term, or that of a side, on the values that a field takes in each cell."""

    def __init__(self, equation: Equation, field: Quadrilaterals, side: Side | None) -> None:
        self._equation, self._field, self._side = equation, field, side
        self._formulas = equation.formulas((side.term if side else equation.terms.lower).value)
        tape = self._formulas.whole.tape
        self._scan = Scan(self._formulas.whole, {}, watched_steps(tape, in_unknowns=True))
        self._kinks = [s for s in tape.slots(Stage.STATE) if tape.steps[s].operation in SWITCHES]
        self.needed = bool(self._scan.watched or self._kinks)

    def wild(self, grids: Grids, x: Span = _WHOLE, y: Span = _WHOLE, reach: float = 0.0) -> Array:
        """The cells in which samples may miss something, within `reach` of the field."""
        scan, (where, values) = self._scan, self._boxes(grids, x, y)
        values = Interval(values.low - reach, values.high + reach)
        ranges, wild = self._enclose(where, *values), np.zeros(values.low.shape, dtype=bool)
        ends = [self._enclose(where, end, end) for end in values]
        for each in ranges, *ends:
            scan.note_sizes(each)
        if scan.wild(ranges).any():
            # What is singular at a sample, as 1/sqrt(u) is on a side, shows in the residual.
            first, second = (scan.singular(end) for end in ends)
            excused = {
                slot: self._is_mild(slot, ranges)
                | ((first[slot] | second[slot]) & self._on_given_side(grids) & (reach == 0))
                for slot in scan.watched
            }
            wild |= scan.wild(ranges, excused)
        for slot in self._kinks:
            first, second = (self._branch(slot, end, wild.shape) for end in ends)
            unseen = (
                (first == second) & (first != 0) & (self._branch(slot, ranges, wild.shape) == 0)
            )
            wild |= self._switches(slot, where, values, first * unseen)
        if self._side:
            on_side = np.zeros_like(wild)
            on_side[self._side.index] = True
            wild &= on_side
        return wild

    def effect(self, grids: Grids, wild: Array) -> float:
        """About the most that the term can do to the solution from these cells."""
        where, values = self._boxes(grids, _WHOLE, _WHOLE)
        widths = self._enclose(where, *values)[self._scan.tape.outputs[0]].width
        spread, equation = np.broadcast_to(widths, wild.shape)[wild].max(), self._equation
        if self._side:
            axis = self._side.axis
            spread *= 2 * layer_widths(equation, axis)[1] / equation.diffusion[axis]
        else:
            spread /= least_rate(equation)
        return float(spread) if np.isfinite(spread) else np.inf

    def _boxes(self, grids: Grids, *spans: Span) -> tuple[list[Coordinate], Interval]:
        """A part of each cell, and the range of the field on it."""
        if self._side:
            end = float(self._side.end), float(self._side.end)
            spans = (spans[0], end) if self._side.axis else (end, spans[1])
        x, y = (
            Samples.each(grid, a + (b - a) * chebyshev(_INTERVALS))
            for grid, (a, b) in zip(grids, spans, strict=True)
        )
        values = self._field.on_tensor(x, y).reshape(
            grids[0].cells, -1, grids[1].cells, _INTERVALS + 1
        )
        corners = values[:, ::_INTERVALS, :, ::_INTERVALS]
        extremes = ((pick(values, (1, 3)), pick(corners, (1, 3))) for pick in (np.min, np.max))
        low, high = (inner + _OVERSHOOT * (inner - outer) for inner, outer in extremes)
        return boxes(self._formulas, grids, *spans), Interval(low, high)

    def _enclose(self, where: list[Coordinate], low: Array, high: Array) -> list[Any]:
        self._scan.state = {U: Interval(low, high)}
        return self._scan.enclose(where)

    def _on_given_side(self, grids: Grids) -> Array:
        cells = np.zeros((grids[0].cells, grids[1].cells), dtype=bool)
        for side in self._equation.sides:
            cells[side.index] |= side.fixed
        return cells

    def _is_mild(self, slot: int, ranges: list[Any]) -> Array:
        step = self._scan.tape.steps[slot]
        if step.operation != "pow":
            return np.False_
        exponent = ranges[step.arguments[1]]
        return (exponent.low >= 0) & (exponent.high <= MILD_POWER)

    def _branch(self, slot: int, ranges: list[Any], shape: tuple[int, ...]) -> Array:
        """1 or -1 where a kink is surely on one of its branches, else 0."""
        low, high = margin(self._scan.tape.steps[slot], ranges)
        return np.broadcast_to(1 * (low > 0) - (high < 0), shape)

    def _switches(
        self, slot: int, where: list[Coordinate], values: Interval, usual: Array
    ) -> Array:
        """The cells in which bisection of the values finds another branch than the `usual` one."""
        found, (i, j) = np.zeros(usual.shape, dtype=bool), np.nonzero(usual)
        low, high = values.low[i, j], values.high[i, j]
        for _ in range(MAX_LEVELS):
            if not 0 < len(i) < _MAX_BOXES:
                break
            here, middle = (
                [_picked(*each) for each in zip(where, (i, j), strict=True)],
                (low + high) / 2,
            )
            other = self._branch(slot, self._enclose(here, middle, middle), i.shape) != usual[i, j]
            found[i[other], j[other]] = True
            kept = self._branch(slot, self._enclose(here, low, high), i.shape) == 0
            kept &= ~found[i, j]
            i, j = np.tile(i[kept], 2), np.tile(j[kept], 2)
            low, high = np.append(low[kept], middle[kept]), np.append(middle[kept], high[kept])
        found[i, j] = True
        return found


def _picked(along: Coordinate, cells: Array) -> Coordinate:
    offsets = Interval(*(end.ravel()[cells] for end in along.offsets))
    subinterval = along.subinterval.ravel()[cells]
    return Coordinate(along.anchors, along.index.ravel()[cells], offsets, along.probes, subinterval)


def _watches(equation: Equation, field: Quadrilaterals) -> list[_Watch]:
    sides = [] if equation.linear else [None, *(s for s in equation.sides if not s.fixed)]
    return [watch for side in sides if (watch := _Watch(equation, field, side)).needed]


def is_tame(equation: Equation, field: Quadrilaterals, reach: float) -> bool:
    """Whether samples see all that the nonlinear terms do within a distance of the field."""
    with DOUBLES.active():
        return not any(w.wild(field.grids, reach=reach).any() for w in _watches(equation, field))


def find_peaks(equation: Equation, field: Quadrilaterals) -> Peaks:
    """Cut the field's cells until its values in each span no narrow feature of a term."""
    grids, reason, hidden, resolved = field.grids, "", 0.0, True
    with DOUBLES.active():
        for watch in _watches(equation, field):
            if not (wild := watch.wild(field.grids)).any():
                continue
            i, j = np.argwhere(wild)[0]
            reason = (
                f"near ({field.grids[0].nodes[i]:.4g}, {field.grids[1].nodes[j]:.4g}) the solution"
                " passes a pole of a nonlinear term, or a peak that the mesh cannot resolve"
            )
            hidden += watch.effect(field.grids, wild)
            for _ in range(MAX_LEVELS):
                wild = watch.wild(grids)
                if not wild.any() or max(grid.cells for grid in grids) > MAX_CELLS:
                    break
                in_x, in_y = watch.wild(grids, y=_MIDDLE), watch.wild(grids, x=_MIDDLE)
                grids = cut_both(grids, wild & (in_x | ~in_y), wild & (in_y | ~in_x))
            resolved &= not wild.any()
    return Peaks(grids if reason and resolved else None, reason, hidden)
