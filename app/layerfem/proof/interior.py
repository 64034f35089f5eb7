"""Enclosures inside the cells: the residual R, the coefficients of M, and M z.

M z = -k z'' + b z' + c z - sum |c_ij| z_j, as in docs/explanation/certificates.md.
"""

from collections import deque
from dataclasses import dataclass

from flint import arb, arb_poly, fmpq

from layerfem.problem.compiled import Entry
from layerfem.proof.context import Box, ProofContext, Tube, comparisons, entries, outputs
from layerfem.proof.errors import UnprovedError
from layerfem.proof.extremes import ExtremeModels
from layerfem.proof.models import Model, Models, constant
from layerfem.proof.ranges import ONE, ZERO, Range, valuation

AXIS_SHARE = fmpq(1, 4)
"""A box on an axis takes at most this share of its cell, so no nodal correction reaches it."""

_BOXES_PER_CELL = 500
_SPARE_BOXES = 3000
"""Subdivision stops at this many boxes, plus 20 for each cell, so that a failure comes soon."""

_NOTHING = constant(ZERO)


@dataclass(frozen=True)
class Row:
    """One equation on one box, with the sign that makes k positive.

    Attributes:
        residual: An upper bound of |R|.
        margin: A lower bound of M z.
        k: The range of the diffusion; `b` and `c` are those of convection and reaction.
        couplings: Upper bounds of |c_ij|, by j.
        z: The ranges of z, z' and z''.
        at_ends: k, b and c at both ends of the box, roughly.
    """

    residual: arb
    margin: arb
    k: Range
    b: Range
    c: Range
    couplings: dict[int, arb]
    z: list[Range]
    at_ends: list[list[arb]]


@dataclass(frozen=True)
class Part:
    """The rows on the part of a cell from t = `start` to t = `stop`."""

    start: fmpq
    stop: fmpq
    rows: list[Row]


class _TooWideError(UnprovedError):
    """Smaller boxes may yet succeed."""


class Interior:
    """Covers each cell with boxes on which the enclosures are tight enough.

    Args:
        context: The problem, w and z.
        factor: The multiple of z that is expected to do. It only steers the subdivision.

    Attributes:
        signs: By unknown, the sign of the diffusion coefficient as it was written.
    """

    def __init__(self, context: ProofContext, factor: arb) -> None:
        self._context, self._factor = context, factor
        self._residuals: dict[Box, list[tuple[arb_poly, int]]] = {}
        self._most_boxes = _SPARE_BOXES + 20 * context.cells
        strong, box = context.compiled.strong, Box(context.cells // 2, fmpq(1, 2), fmpq(1), False)
        box = box._replace(step=fmpq(1, 2**40))
        state = context.state(box, context.restricted(context.w, box))
        found = entries(strong, context.run(strong.jacobian, Models(3), box, state))
        self.signs = [
            -1 if found[Entry(i, i, 2)].polynomial[0] > 0 else 1 for i in range(context.size)
        ]

    def cover(self, cell: int, tube: Tube | None, tightness: float) -> list[Part]:
        """The parts of a cell, ascending. Margins aim at `tightness` times their true value.

        Raises:
            UnprovedError: If some box fails a hypothesis, however small it is made.
        """
        waiting, parts = deque([(fmpq(0), fmpq(1))]), []
        for count in range(3 * _BOXES_PER_CELL):
            if not waiting:
                break
            start, stop = waiting.popleft()
            may_split = count < _BOXES_PER_CELL and len(self._residuals) < self._most_boxes
            try:
                rows, tight = self._enclose(cell, start, stop, tube, tightness)
            except _TooWideError:
                if not may_split:
                    raise
                tight = False
            if tight or not may_split:
                parts.append(Part(start, stop, rows))
            else:
                waiting += [(start, (start + stop) / 2), ((start + stop) / 2, stop)]
        assert not waiting
        return sorted(parts, key=lambda part: part.start)

    def _box(self, cell: int, start: fmpq, stop: fmpq) -> Box:
        special = self._context.special
        if start == 0 and cell in special:
            return Box(cell, start, stop, True)
        if stop == 1 and cell + 1 in special:
            return Box(cell, stop, start - stop, True)
        return Box(cell, (start + stop) / 2, (stop - start) / 2, False)

    def _enclose(
        self, cell: int, start: fmpq, stop: fmpq, tube: Tube | None, tightness: float
    ) -> tuple[list[Row], bool]:
        context, box = self._context, self._box(cell, start, stop)
        strong, fluxes = context.compiled.strong, context.compiled.fluxes.values
        on_axis = any(
            end * (context.cells - 1) == cell for end, _ in context.equations.symmetry_axes
        )
        if on_axis and stop - start > (AXIS_SHARE if context.axis_of(box) else fmpq(1, 2)):
            raise _TooWideError("the axis could not be set apart")
        w, z = context.restricted(context.w, box), context.restricted(context.z, box)
        models = ExtremeModels(context.degree + 8, one_sided=box.one_sided)
        state = context.state(box, w, tube)
        if switches := comparisons(fluxes):
            steps = context.run(fluxes, models, box, state)
            if any(steps[slot] is None for slot in switches):
                raise _TooWideError(f"the flux may jump {context.place(box)}, away from any node")
        found = entries(strong, context.run(strong.jacobian, models, box, state))
        if box not in self._residuals:
            fine = ExtremeModels(2 * context.degree + 6, one_sided=box.one_sided)
            steps = context.run(strong.values, fine, box, context.state(box, w))
            self._residuals[box] = [(r.polynomial, r.pole) for r in outputs(strong.values, steps)]
        rows, tight = [], True
        for i in range(context.size):
            row, least, slack = self._row(i, box, models, found, z)
            rows.append(row)
            tight &= slack <= (self._factor * row.margin / 2).max(row.residual / 16)
            tight &= row.margin >= tightness * least or float(stop - start) < (1 - tightness) / 8
        return rows, tight

    def _row(
        self, i: int, box: Box, models: Models, found: dict[Entry, Model], z: list[list[arb_poly]]
    ) -> tuple[Row, arb, arb]:
        """A row, the least M z at a few points, and the uncertainty of the residual."""
        context = self._context
        on_axis = i in context.axis_of(box)
        # On an axis the equation may carry a weight such as x^2, which is divided out.
        weight = valuation(found[Entry(i, i, 2)].polynomial) if on_axis else 0
        unit = Model(arb_poly([self.signs[i]]), pole=weight)

        def scaled(model: Model) -> Model:
            return models.mul(unit, model) if weight or self.signs[i] < 0 else model

        c, b, minus_k = (scaled(found.get(Entry(i, i, order), _NOTHING)) for order in range(3))
        others = {j: models.abs(scaled(v)) for (r, j, _), v in found.items() if r == i != j}
        total = _NOTHING
        for coefficient, derivative in zip((c, b, minus_k), z[i], strict=True):
            total = models.add(total, models.mul(coefficient, Model(derivative)))
        for j, size in others.items():
            total = models.sub(total, models.mul(size, Model(z[j][0])))
        own, pole = self._residuals[box][i]
        residual, slack = models.close_range(Model(own, pole=pole + weight))
        margin = models.close_range(total)[0]
        if not margin.low > 0:
            margin = margin.within(models.range(total))
        k = models.range(minus_k).negated()
        ends = (ZERO, ONE) if box.one_sided else (-ONE, ONE)
        row = Row(
            residual.magnitude,
            margin.low,
            k,
            _axis_convection(models, b, box) if on_axis else models.range(b),
            models.range(c),
            {j: models.range(size).magnitude for j, size in others.items()},
            [models.close_range(Model(derivative))[0] for derivative in z[i]],
            [
                [term.polynomial(end).mid() for term in (minus_k, b, c)]
                for end in (ends if box.step > 0 else ends[::-1])
            ],
        )
        values = [total.polynomial(point) for point in (*ends, (ends[0] + ends[1]) / 2)]
        _check(row, margin.finite and any(value <= 0 for value in values), context, box)
        return row, min(value.mid() for value in values), slack


def _axis_convection(models: Models, b: Model, box: Box) -> Range:
    """The range of t b. On an axis, b must be -n k/distance with n > 0."""
    values = models.range(Model(b.polynomial))
    if not (b.pole == 1 and (values.high < 0 if box.step > 0 else values.low > 0)):
        raise _TooWideError("the singular end is not shown to be the axis of a cylinder or sphere")
    return values


def _check(row: Row, refuted: bool, context: ProofContext, box: Box) -> None:
    """The hypotheses on one box: bounded data, ellipticity, z > 0 and M z > 0."""
    numbers = row.residual, row.margin, *row.k, *row.b, *row.c, *row.couplings.values()
    cell = None
    if not all(number.is_finite() for number in numbers):
        failed = "the equation is not shown to be defined and bounded"
    elif not row.k.low > 0:
        failed = "the diffusion coefficient is not shown to keep its sign"
    elif not (row.z[0].low > 0 and row.margin > 0):
        failed = "the maximum principle is not verified: the barrier fails z > 0 or M z > 0"
        cell = box.cell
    else:
        return
    raise (UnprovedError if refuted else _TooWideError)(f"{failed} {context.place(box)}", cell)
