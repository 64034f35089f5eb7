"""Tensor grids on whose cells samples see all of the data, and of the nonlinear terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints
from layerfem.coefficients.poles import TYPICAL_VALUE
from layerfem.coefficients.remainders import Remainders
from layerfem.coefficients.roots import find_zeros, inner_lines
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.intervals import Interval
from layerfem.expressions.symbols import Symbol, U, X, Y
from layerfem.fem.tensor.axis import Samples, gauss
from layerfem.fem.tensor.equation import Equation, Side
from layerfem.fem.tensor.fields import Field, Grids
from layerfem.fem.tensor.formulas import Formulas
from layerfem.fem.tensor.layers import layer_widths, least_rate
from layerfem.fem.tensor.remainders import EnclosedTerm
from layerfem.fem.tensor.singularities import check_poles
from layerfem.mesh.refinement import with_anchors
from layerfem.mesh.resolution import resolve
from layergrid.grid import Floats, Grid

MAX_CELLS = 128

# Heuristics. They steer the search, and no error bound depends on them.
_ROUGH = 1e-4  # Before any solve: the remainder, over the term's size in a cell, that is cut.
_FLAT = 1e-14  # Unless it is below this, over the term's largest size.
_AT_SINGULAR_PLACES = 1e-5  # The weight of their cells then, for each digit costs a row of cells.
_SHARE = 0.05  # After a solve: a remainder's effect, over the error that is asked for.
_STRIPS = 4.0  # The rows of cells within a layer whose effects may add up.
_MOMENT = 100.0  # The bound for a thin cell at a fixed side, over its load times its share squared.
_ORDINARY_LOSS = 1e-12


class Scanned(NamedTuple):
    """Grids on whose cells samples see all of some terms, and what they fail to show.

    Attributes:
        grids: The grids.
        curved: Whether the data kinks or jumps along a curve inside cells.
        unresolved: Where samples may still miss something, as a reason.
        hidden: About how much that can amount to in the solution.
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
    breakpoints: Sequence[Breakpoints],
    side: Side | None = None,
) -> Scanned:
    """Refine two grids, which have the places of `breakpoints` as anchors, for one expression.

    A constant stands for u. `hidden` is infinite if the expression may be unbounded, else zero.
    """
    x, y = (_with_centres(formulas, *each) for each in zip(grids, (X, Y), breakpoints, strict=True))
    term = EnclosedTerm(formulas, breakpoints, equation.typical_value + TYPICAL_VALUE, side)
    return _refined(term, (x, y), None)


def _with_centres(formulas: Formulas, grid: Grid, symbol: Symbol, pieces: Breakpoints) -> Grid:
    """Add the zeros of inner terms like x - m as anchors, which keep a feature there accurate."""
    evaluator, first, last = formulas.whole, pieces.places[0], pieces.places[-1]
    lines = [
        s for s in inner_lines(evaluator.tape) if symbol in evaluator.tape.steps[s].coordinates
    ]
    zeros = {zero for slot in lines for zero in find_zeros(evaluator, slot, (first, last))[0]}
    # A zero that only rounding parts from a cut would make a cell of no width.
    apart = (last - first) / 10**200
    places = sorted(z for z in zeros if all(abs(z - place) > apart for place in pieces.places))
    return with_anchors(grid, places) if places else grid


def _refined(
    term: EnclosedTerm, grids: Grids, allowed: float | None, widths: Sequence[float] = (0.0, 0.0)
) -> Scanned:
    """Cut until samples miss no more of the term than is allowed, or a small share of its size."""
    if term.is_polynomial:
        return Scanned(grids)
    rough = False

    def enclose(current: dict[Symbol, Grid]) -> Remainders:
        nonlocal rough
        found = term.remainders(both := (current[X], current[Y]))
        magnitudes = found.ranges[0].magnitude
        size = np.max(magnitudes, where=np.isfinite(magnitudes), initial=0.0)
        rough = bool((found.along > _ROUGH * size).any())
        limit, excess, shares = allowed or _FLAT * size, found.along[0], term.shares(both)
        if not allowed:
            excess = np.where(excess < _ROUGH * np.fmin(magnitudes, size), 0.0, excess)
            shares = np.where(shares < 1, _AT_SINGULAR_PLACES * shares, 1.0)
        if (excess * shares > limit).any() and (term.may_be_rough or (shares < 1).any()):
            # What samples show is left to them. At a singular place its moment still counts.
            left = np.where(shares < 1, np.minimum(_MOMENT * shares, 1), 1 - term.may_be_rough)
            excess = np.fmax(term.unseen(both, excess), left * excess)
        return Remainders(
            (excess * np.minimum(shares, _thinness(both, widths)))[None], [Interval.point(limit)]
        )

    found = resolve(enclose, {X: grids[0], Y: grids[1]}, 1.0, MAX_CELLS)
    scanned = Scanned((found.grids[X], found.grids[Y]), curved=rough and term.switches_in_space)
    if not found.failed.any():
        return scanned
    (x, y), hidden = found.places[:, 0], np.inf if np.isinf(found.found.along).any() else 0.0
    return scanned._replace(unresolved=_fault(x, y, hidden), hidden=hidden)


def _thinness(grids: Grids, widths: Sequence[float]) -> Floats:
    """By cell: about the share of its effect that a load keeps if it is thinner than the layers."""
    x, y = (
        grid.widths / np.maximum(grid.widths, w / _STRIPS)
        for grid, w in zip(grids, widths, strict=True)
    )
    return np.minimum.outer(x, y)


def scan_data(equation: Equation, grids: Grids) -> Scanned:
    """Refine two grids for the equation and its boundary conditions.

    Raises:
        InputError: If the data has a pole.
    """
    curved, unresolved = False, ""
    for side in (*equation.sides, None):
        term = side.term if side else equation.terms.lower
        found = scan(equation, equation.formulas(term.value), grids, equation.breakpoints, side)
        if found.unresolved and not term.linear:
            continue  # The constant that stands for u may be at fault; the solution will tell.
        if found.hidden:
            equation.refuse(f"{found.unresolved}; remove the pole, or widen the feature")
        grids, curved, unresolved = (
            found.grids,
            curved or found.curved,
            unresolved or found.unresolved,
        )
    check_poles(equation, grids)
    complete = all(breakpoints.complete for breakpoints in equation.breakpoints)
    return Scanned(grids, curved, unresolved, 0.0, complete, _cancellation(equation))


def scan_solution(equation: Equation, w: Field, target: float, *, refine: bool) -> Scanned:
    """What samples miss of the terms with w put in; with `refine`, grids on which it is small."""
    grids, reason, hidden = w.grids, "", 0.0
    for side in (*equation.sides, None):
        split = (side.term if side else equation.terms.lower).value
        term = EnclosedTerm(equation.formulas(split), equation.breakpoints, w, side)
        found, gain = term.remainders(w.grids), _gain(equation, side)
        widths = [0.0 if side else layer_widths(equation, axis)[0] for axis in (0, 1)]
        shares = np.minimum(term.shares(w.grids), _thinness(w.grids, widths))
        if gain * found.along.max() <= _SHARE * target:
            continue
        effects = gain * term.unseen(w.grids, found.along[0]).sum(axis=0) * shares
        hidden += effects.max()
        if effects.max() > target:
            i, j = divmod(int(effects.argmax()), effects.shape[1])
            reason = _fault(w.grids[0].nodes[i], w.grids[1].nodes[j], effects.max())
        if (
            refine
            and not (finer := _refined(term, grids, _SHARE * target / gain, widths)).unresolved
        ):
            grids = finer.grids
    return Scanned(grids, unresolved=reason, hidden=float(hidden))


def _fault(x: float, y: float, effect: float) -> str:
    fault = "a pole, or is unbounded" if effect == np.inf else "a peak or strip too thin to mesh"
    return f"near ({x:.4g}, {y:.4g}) a term has {fault}"


def _gain(equation: Equation, side: Side | None) -> float:
    """About the most that a unit change of a term does to the solution."""
    if side is None:
        slowest = min(np.divide(equation.diffusion, np.square(equation.lengths)))
        return 1 / (least_rate(equation) or slowest)
    if side.fixed:
        return (
            1
            / np.abs(equation.on_side(side.term.slope, side, equation.probes[1 - side.axis])).min()
        )
    return 2 * layer_widths(equation, side.axis)[1] / equation.diffusion[side.axis]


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
