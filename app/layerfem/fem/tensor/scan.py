"""Narrow features of data on a rectangle, found by intervals and made visible to samples."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.coefficients.features import resolve_features
from layerfem.coefficients.roots import find_zeros
from layerfem.coefficients.scan import Scan
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import U
from layerfem.expressions.tape import COORDINATES, Stage, Step, Tape
from layerfem.fem.tensor.axis import Samples, chebyshev, gauss, lobatto, tabulate
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Grids
from layerfem.fem.tensor.formulas import Formulas
from layerfem.fem.tensor.layers import least_rate
from layerfem.fem.tensor.singularities import check_poles
from layerfem.mesh.refinement import cut_both, with_anchors
from layergrid.grid import Grid

MAX_CELLS = 128
MAX_LEVELS = 40
_FEW_BOXES = 24
_ORDINARY_LOSS = 1e-12
SWITCHES = ("negative", "abs", "min", "max")

type Span = tuple[float, float]
"""Two fractions of the way through a cell."""


class Scanned(NamedTuple):
    """Grids on whose cells samples see all of the data, and what they fail to show.

    Attributes:
        grids: The grids.
        curved: Whether the data kinks or jumps along a curve inside cells.
        unresolved: Where samples may still miss something, as a reason.
        hidden: How much that can amount to: in the data, or from `scan_data` in the solution.
        complete: Whether all kinks and jumps along lines were found.
        rounding: What cancellation in the data can amount to in the solution.
    """

    grids: Grids
    curved: bool = False
    unresolved: str = ""
    hidden: float = 0.0
    complete: bool = True
    rounding: float = 0.0

    @property
    def doubt(self) -> str:
        """Why a sampled residual gives no bound; empty if it does."""
        if self.curved:
            return "the data has a kink or a jump along a curve that is not a line of the mesh"
        if self.unresolved or not self.complete:
            return "samples may miss a part of the data"
        return ""


def scan(
    equation: Equation,
    formulas: Formulas,
    grids: Grids,
    breakpoints: tuple[Breakpoints, Breakpoints],
) -> Scanned:
    """Refine two grids, which have the places of `breakpoints` as anchors, for some expressions."""
    state = {U: equation.typical_value + 0.371}
    plane = Scan(formulas.whole, state)
    steps = formulas.whole.tape.steps
    switches = [
        slot
        for slot in formulas.whole.tape.slots(Stage.DATA)
        if len(steps[slot].coordinates) > 1 and steps[slot].operation in SWITCHES
    ]
    mixed = [slot for slot in plane.watched.values() if len(steps[slot].coordinates) > 1]
    refined = []
    for axis, grid in enumerate(grids):
        places = _centres(
            formulas.whole, [*plane.watched.values(), *switches], axis, breakpoints[axis]
        )
        if places:
            grid = with_anchors(grid, places)
        finer = resolve_features(formulas.parts[axis], grid, breakpoints[axis], {})
        refined.append(_pruned(formulas, axis, grid, finer))
    result = Scanned((refined[0], refined[1]))
    with DOUBLES.active():
        if mixed:
            result = _tamed(plane, formulas, result.grids)
        for slot in switches:
            result = _followed(plane, formulas, result, slot)
    return result


def _pruned(formulas: Formulas, axis: int, grid: Grid, finer: Grid) -> Grid:
    """Drop the new nodes where a polynomial on the old cell fits: each costs a row of cells."""
    if finer.cells == grid.cells:
        return grid
    checks = Samples.each(finer, chebyshev(16))
    nodes = Samples.each(grid, lobatto(16))
    table = tabulate(16, checks.within(grid).fractions)
    parents, lively = checks.within(grid).cells, np.zeros(finer.cells, dtype=bool)
    found = [formulas.parts[axis](DOUBLES, [formulas.coordinate(axis, s)]) for s in (nodes, checks)]
    with DOUBLES.active():
        for few, many in zip(*found, strict=True):
            fitted = np.einsum(
                "pk,pk->p", table, np.broadcast_to(few, len(nodes)).reshape(grid.cells, -1)[parents]
            )
            size = np.max(np.abs(many), where=np.isfinite(many), initial=0)
            lively |= ~(np.abs(fitted - many) <= 2e-14 * size).reshape(finer.cells, -1).all(axis=1)
    kept = np.flatnonzero(lively[:-1] | lively[1:]) + 1
    index, offsets = (
        np.append(grid.index, finer.index[kept]),
        np.append(grid.offsets, finer.offsets[kept]),
    )
    return Grid.from_offsets(grid.anchors, index, offsets)


def _centres(
    evaluator: Evaluator, slots: list[int], axis: int, breakpoints: Breakpoints
) -> list[Fraction]:
    """The zeros of terms like x - m in some steps, where an anchor keeps a feature accurate."""
    tape, (first, last) = evaluator.tape, (breakpoints.places[0], breakpoints.places[-1])
    terms = set(tape.read_after(Stage.AFFINE)).intersection(tape.needed_by(slots))
    zeros = {
        zero
        for slot in terms
        if tape.steps[slot].coordinates == {COORDINATES[axis]}
        for zero in find_zeros(evaluator, slot, (first, last))[0]
    }
    # A zero that only rounding parts from a cut would make a cell of no width.
    apart = (last - first) / 10**200
    return sorted(z for z in zeros if all(abs(z - place) > apart for place in breakpoints.places))


def _along(formulas: Formulas, axis: int, grid: Grid, span: Span, pick: Any) -> Coordinate:
    """The part of each cell between two fractions, shaped by the index `pick`."""
    # Measured from the end that is nearer to its anchor, which may be the anchor itself.
    end = np.abs(grid.offsets[1:]) < np.abs(grid.offsets[:-1])
    at = formulas.coordinate(axis, Samples(grid, np.arange(grid.cells), end.astype(float)))
    offsets = Interval(*((at.offsets + (t - end) * grid.widths)[pick] for t in span))
    subinterval = None if at.subinterval is None else at.subinterval[pick]
    return Coordinate(at.anchors, at.index[pick], offsets, at.probes, subinterval)


def boxes(formulas: Formulas, grids: Grids, x: Span, y: Span) -> list[Coordinate]:
    """The part of each cell between the two fractions `x` and the two fractions `y`."""
    across = _along(formulas, 0, grids[0], x, np.s_[:, None])
    return [across, _along(formulas, 1, grids[1], y, np.s_[None, :])]


def margin(step: Step, ranges: list[Any]) -> Interval:
    """The quantity whose sign picks the branch of a switch."""
    first, *second = (ranges[argument] for argument in step.arguments)
    return INTERVALS.sub(first, *second) if second else first


def _enclose(plane: Scan, formulas: Formulas, grids: Grids, x: Span, y: Span) -> list[Any]:
    return plane.enclose(boxes(formulas, grids, x, y))


def _tamed(plane: Scan, formulas: Formulas, grids: Grids) -> Scanned:
    """Cut cells until every operation on both coordinates has a tame argument or a flat result."""
    whole, middle, steps = (0, 1), (0.5, 0.5), plane.tape.steps
    for level in range(MAX_LEVELS + 1):
        excused: dict[int, Array] = {
            slot: np.bool_(
                len(steps[argument].coordinates) < 2 or _is_exponential(plane.tape, argument, slot)
            )
            for slot, argument in plane.watched.items()
        }
        ranges = _enclose(plane, formulas, grids, whole, whole)
        if not plane.wild(ranges, excused).any():
            return Scanned(grids)
        for s, t in (0, 0), (0, 1), (1, 0), (1, 1):
            corner = _enclose(plane, formulas, grids, (s, s), (t, t))
            plane.note_sizes(corner)
            excused = {slot: excused[slot] | bad for slot, bad in plane.singular(corner).items()}
        shape = grids[0].cells, grids[1].cells
        wild, in_x, in_y = (
            np.broadcast_to(plane.wild(_enclose(plane, formulas, grids, *box), excused), shape)
            for box in ((whole, whole), (whole, middle), (middle, whole))
        )
        if not wild.any():
            return Scanned(grids)
        finer = cut_both(grids, wild & (in_x | ~in_y), wild & (in_y | ~in_x))
        if level == MAX_LEVELS or max(grid.cells for grid in finer) > MAX_CELLS:
            break
        grids = finer
    fault = "is unbounded, or varies too fast for a tensor mesh to resolve"
    return _missed(Scanned(grids), wild, ranges[plane.tape.outputs[0]], fault)


def _missed(scanned: Scanned, cells: Array, data: Interval, fault: str) -> Scanned:
    """Add that samples may miss whatever the data does in some cells."""
    (x, y), (i, j) = scanned.grids, np.argwhere(cells)[0]
    spread = np.broadcast_to(data.width, cells.shape)[cells]
    return scanned._replace(
        unresolved=f"the data near ({x.nodes[i]:.4g}, {y.nodes[j]:.4g}) {fault}",
        hidden=max(scanned.hidden, float(np.nan_to_num(spread, nan=np.inf, posinf=np.inf).max())),
    )


def _is_exponential(tape: Tape, argument: int, slot: int) -> bool:
    """Whether a step divides by a power of exp or cosh, which is watched in its own right."""
    step = tape.steps[argument]
    base = tape.steps[step.arguments[0]] if step.operation == "powi" else step
    return tape.steps[slot].operation == "div" and base.operation in ("exp", "cosh")


def _followed(plane: Scan, formulas: Formulas, scanned: Scanned, slot: int) -> Scanned:
    """Refine until samples show each curve on which a step switches, however small it is."""
    step, grids = plane.tape.steps[slot], scanned.grids
    for level in range(MAX_LEVELS + 1):
        ranges = _enclose(plane, formulas, grids, (0, 1), (0, 1))
        low, high = margin(step, ranges)
        undecided = ~((low >= 0) | (high <= 0))
        if not undecided.any():
            return scanned
        centres = margin(step, _enclose(plane, formulas, grids, (0.5, 0.5), (0.5, 0.5)))
        unseen = undecided & ~(_near(centres.high < 0) & _near(centres.low > 0))
        if step.operation != "negative":  # A kink that only rounding reaches changes nothing.
            unseen &= ~(np.minimum(-low, high) < _ORDINARY_LOSS * (high - low))
        chosen = unseen if undecided.sum() > _FEW_BOXES else undecided
        finer = cut_both(grids, chosen, chosen)
        if not chosen.any() or level == MAX_LEVELS or max(g.cells for g in finer) > MAX_CELLS:
            break
        grids = finer
    scanned = scanned._replace(grids=grids, curved=True)
    if not unseen.any():
        return scanned
    fault = "may switch in a strip that is too thin for a tensor mesh to show"
    return _missed(scanned, unseen, ranges[plane.tape.outputs[0]], fault)


def _near(cells: Array) -> Array:
    """The cells within two steps of these: intervals overestimate by about that much."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(cells, 2), (5, 5)).any(axis=(2, 3))


def scan_data(equation: Equation, grids: Grids) -> Scanned:
    """Refine two grids for the equation and its boundary conditions.

    Raises:
        InputError: If the data has a pole, or a feature whose effect cannot even be bounded.
    """
    for side in equation.sides:
        grids = scan(
            equation, equation.formulas(side.term.value), grids, equation.breakpoints
        ).grids
    scanned = scan(
        equation, equation.formulas(equation.terms.lower.value), grids, equation.breakpoints
    )
    check_poles(equation, scanned.grids)
    hidden = scanned.hidden
    if hidden:
        hidden = hidden / rate if (rate := least_rate(equation)) else np.inf
    if hidden == np.inf:
        equation.refuse(f"{scanned.unresolved}; remove the pole, or widen the feature")
    complete = all(breakpoints.complete for breakpoints in equation.breakpoints)
    return scanned._replace(hidden=hidden, complete=complete, rounding=_cancellation(equation))


def _cancellation(equation: Equation) -> float:
    """About what digits lost between terms in both x and y do to the solution.

    Samples cannot show this, since 1 - cos(1e-9*x*y) is a smooth zero in doubles.
    """
    formulas, state = equation.formulas(equation.terms.lower.value), equation.typical_value
    x, y = (Samples.each(g, gauss(max(2, 12 // g.cells))[0]) for g in equation.outline)
    with DOUBLES.active():
        (lost,) = formulas.rounding(x, y, {U: state})
        value = equation.evaluate(equation.terms.lower.value, x, y, state)
        slope = equation.evaluate(equation.terms.lower.slope, x, y, state)
        effect = lost / (np.abs(slope) + least_rate(equation))
        counted = np.isfinite(effect) & (lost > _ORDINARY_LOSS * np.abs(value).max())
        return float(np.max(effect, where=counted, initial=0))
