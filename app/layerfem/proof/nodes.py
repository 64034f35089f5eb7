"""Enclosures at the nodes, where M z is the sum of p n z' + q z over the cells that meet there."""

from dataclasses import dataclass

from flint import arb, ctx, fmpq

from layerfem.expressions.symbols import unknown
from layerfem.problem.compiled import Entry, Terms
from layerfem.proof.context import (
    ENCLOSURE_RADIUS,
    Box,
    ProofContext,
    State,
    Tube,
    comparisons,
    entries,
    outputs,
)
from layerfem.proof.errors import UnprovedError
from layerfem.proof.extremes import ExtremeModels
from layerfem.proof.interior import AXIS_SHARE, Row
from layerfem.proof.models import Model, Models, constant
from layerfem.proof.ranges import ONE, ZERO

_NORMAL = -1, 1
_LIMIT_TERMS = 8
"""The length of the Taylor models for a one-sided limit, which lets a zero cancel a pole."""


@dataclass(frozen=True)
class Side:
    """One unknown at one end of one cell.

    Attributes:
        defect: What w adds to the defect at the node: n F, or at an end the condition.
        margin: What z adds to M z there.
        gain: What a nodal correction of height 1 adds: 2 p/length + q.
        reach: The share of the cell that the correction covers; zero if there is none.
    """

    defect: arb
    margin: arb
    gain: arb
    reach: fmpq


def sides_of(
    context: ProofContext, cell: int, end: int, rows: list[Row], signs: list[int], tube: Tube | None
) -> list[Side | None]:
    """The side of each unknown at one end of a cell; None on an axis, where nothing is owed.

    Raises:
        UnprovedError: If a flux or a boundary condition fails a hypothesis.
    """
    normal, node = _NORMAL[end], cell + end
    # One-sided limits, from a box too small to matter.
    box = Box(cell, fmpq(end), fmpq(-normal, 2**ctx.prec), True)
    w, z = (
        [
            [own[cell](arb(end)), own[cell].derivative()(arb(end)) / context.widths[cell]]
            for own in f
        ]
        for f in (context.w.polynomials, context.z.polynomials)
    )
    on_boundary = node in (0, context.cells)
    if on_boundary:
        terms = _condition(context, box, w, tube)
    elif context.compiled.plain_flux:
        terms = [(normal * slope, ONE, ZERO) for _, slope in w]
    else:
        terms = _flux(context, box, signs, tube)
    sides: list[Side | None] = []
    for i, (defect, p, q) in enumerate(terms):
        if i in context.axis_of(box):
            sides.append(None)
            continue
        if not ((defect + q).is_finite() and p >= 0):
            raise UnprovedError(
                f"the {'boundary condition' if on_boundary else 'flux'} {context.place(box)} is not"
                " shown to be defined, and monotone in the slope"
            )
        reach = _reach(context, cell, rows[i].at_ends[end], p, q)
        length = context.widths[cell] * reach
        if on_boundary and not q.mid() * length <= p.mid():
            reach = fmpq(0)  # Nearly a Dirichlet condition, so a correction would be costly.
        gain = 2 * p / length + q if reach else ZERO
        sides.append(Side(defect, p * normal * z[i][1] + q * z[i][0], gain, reach))
    return sides


def _reach(context: ProofContext, cell: int, coefficients: list[arb], p: arb, q: arb) -> fmpq:
    """The local length scale over the width. Any share in (0, 1] would be valid."""
    k, b, c = map(abs, coefficients)
    rates = [float(rate.mid() * context.widths[cell]) for rate in (b / k, (c / k).sqrt(), -q / p)]
    share = fmpq(*(1 / max([1.0, *(r for r in rates if 1 < r < 1e308)])).as_integer_ratio())
    on_axis = any(end * (context.cells - 1) == cell for end, _ in context.equations.symmetry_axes)
    return min(share, 1 - AXIS_SHARE) if on_axis else share


def _balls(models: Models, found: dict[Entry, Model], i: int) -> list[arb]:
    """The derivatives of row i by its own value and slope."""
    return [models.range(found.get(Entry(i, i, order), constant(ZERO))).ball for order in (0, 1)]


def _flux(
    context: ProofContext, box: Box, signs: list[int], tube: Tube | None
) -> list[tuple[arb, arb, arb]]:
    """By unknown: n F, p and q."""
    fluxes, models = context.compiled.fluxes, ExtremeModels(_LIMIT_TERMS, one_sided=True)
    w, normal = context.restricted(context.w, box), 1 if box.step < 0 else -1
    steps = context.run(fluxes.values, models, box, context.state(box, w))
    if any(steps[slot] is None for slot in comparisons(fluxes.values)):
        raise UnprovedError(f"the limit of the flux {context.place(box)} could not be found")
    found = entries(fluxes, context.run(fluxes.jacobian, models, box, context.state(box, w, tube)))
    result = []
    for i, flux in enumerate(outputs(fluxes.values, steps)):
        on_value, on_slope = _balls(models, found, i)
        defect = normal * models.range(flux).ball
        result.append((defect, signs[i] * on_slope, signs[i] * normal * on_value))
    return result


def _condition(
    context: ProofContext, box: Box, w: list[list[arb]], tube: Tube | None
) -> list[tuple[arb, arb, arb]]:
    """By unknown: the boundary condition's defect, p and q."""
    end, models = int(box.step < 0), Models(3)
    terms: Terms = context.compiled.conditions[end]
    node = box.cell + end
    x = constant(arb(context.w.nodes[node]) + arb(0, ENCLOSURE_RADIUS * (node in context.enclosed)))
    axis = context.axis_of(box)

    def state(wide: bool) -> State:
        values = {}
        for i, own in enumerate(w):
            for order, value in enumerate(own):
                radius = context.shift + (tube[i][box.cell][order] if tube and wide else 0)
                symmetric = order == 1 and i in axis
                values[unknown(i, order)] = constant(ZERO if symmetric else value + arb(0, radius))
        return values

    defects = outputs(terms.values, context.run_at(terms.values, models, x, state(False)))
    found = entries(terms, context.run_at(terms.jacobian, models, x, state(True)))
    result = []
    for i, model in enumerate(defects):
        defect, (on_value, on_slope) = models.range(model).ball, _balls(models, found, i)
        if i in axis and not (defect.is_zero() and on_value.is_zero() and on_slope != 0):
            raise UnprovedError("the condition on the axis is not that the slope vanishes")
        leading = on_value if on_slope.is_zero() else _NORMAL[end] * on_slope
        sign = -1 if leading < 0 else 1
        result.append((defect, sign * _NORMAL[end] * on_slope, sign * on_value))
    return result
