"""The comparison theorem, verified: w - Z and w + Z are lower and upper solutions.

Z = factor * z + nodal corrections. w, z and the reaches of the corrections are candidates from
floating point; every inequality that the conclusion rests on is decided in ball arithmetic. The
theorem and its notation are in docs/explanation/certificates.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from layerfem.coefficients.equations import Equations
from layerfem.estimators.hypotheses import structural_obstacle
from layerfem.expressions.arithmetic import Array, working_precision
from layerfem.fem.interval.field import Field
from layerfem.proof.breakpoints import check_enclosure
from layerfem.proof.context import Box, ProofContext, Tube
from layerfem.proof.errors import UnprovedError
from layerfem.proof.interior import Interior, Part
from layerfem.proof.nodes import sides_of
from layerfem.proof.polynomials import Piecewise, bits_for
from layerfem.proof.ranges import ZERO

# Heuristics. They affect the cost and the sharpness of a proof, not its validity.
_TIGHTNESS = 0.5, 0.95  # The share of M z that an enclosure must keep, at first and on a retry.
_TUBE_ROUNDS = 3
_BELOW_ROUNDING = 1000  # A barrier need not be lower than the rounding of w over this.


@dataclass(frozen=True, eq=False)
class Proof:
    """A solution exists within `errors` of `w`.

    Attributes:
        w: The function.
        errors: For each unknown.
        indicators: By unknown and cell: the enclosed residual as a local error.
    """

    w: Piecewise
    errors: list[arb]
    indicators: Array


class _Node(NamedTuple):
    """The correction of one unknown at one node has the height `fixed` + factor * `scaled`."""

    fixed: arb = ZERO
    scaled: arb = ZERO
    gain: arb = ZERO


class _CostlyCorrectionError(UnprovedError):
    """A nodal correction costs more than M z yields; tighter enclosures may yet pay for it."""


def prove(equations: Equations, w: Field, shape: Array, factor: float) -> Proof:
    """Prove that a solution lies near w.

    Args:
        equations: The problem.
        w: Any function on a grid with a node at each of the problem's breakpoints.
        shape: The modes of a candidate for z, on the same grid.
        factor: The multiple of z that is expected to do; a wrong one only costs time or sharpness.

    Raises:
        UnprovedError: With the hypothesis that could not be verified.
    """
    if obstacle := structural_obstacle(equations):
        raise UnprovedError(obstacle)
    with working_precision(bits_for(w)):
        context = ProofContext(equations, w, shape)
        rounding = w.arithmetic.epsilon * w.sizes.max() / _BELOW_ROUNDING / np.abs(shape).max()
        interior = Interior(context, arb(max(factor, rounding)))
        try:
            return _prove(context, interior, _TIGHTNESS[0])
        except _CostlyCorrectionError:
            return _prove(context, interior, _TIGHTNESS[1])


def _prove(context: ProofContext, interior: Interior, tightness: float) -> Proof:
    barrier = _Barrier(context, interior, None, tightness)
    if not context.compiled.linear:
        barrier = _inside_its_tube(context, interior, barrier, tightness)
    for node in context.enclosed:
        spare = [context.shift * own[node].gain for own in barrier.nodes]
        check_enclosure(context, node, interior.signs, barrier.extents, spare)
    # Theorem 3 pays 3 s for the breakpoint enclosures.
    errors = [max(cell[0] for cell in own) + 3 * context.shift for own in barrier.extents]
    return Proof(context.w, errors, barrier.indicators())


def _inside_its_tube(
    context: ProofContext, interior: Interior, barrier: "_Barrier", tightness: float
) -> "_Barrier":
    """A barrier that stays in the tube over which the coefficients of M were enclosed."""
    for _ in range(_TUBE_ROUNDS):
        tube = [[tuple((2 * e).upper() for e in cell) for cell in own] for own in barrier.extents]
        try:
            barrier = _Barrier(context, interior, tube, tightness)
        except UnprovedError as error:
            raise type(error)(f"in the tube round the solution, {error}", error.cell) from None
        if (np.array(barrier.extents) <= np.array(tube)).all():
            return barrier
    raise UnprovedError("the nonlinear terms vary too much for the barrier to stay in its tube")


class _Barrier:
    """The least Z of the given shape with M Z >= |R| in the cells and at the nodes.

    Attributes:
        nodes: By unknown and node, the corrections.
        extents: Upper bounds of |Z|, |Z'| and |Z''|.
    """

    def __init__(
        self, context: ProofContext, interior: Interior, tube: Tube | None, tightness: float
    ) -> None:
        self._context = context
        cells, unknowns = range(context.cells), range(context.size)
        self._parts = [interior.cover(cell, tube, tightness) for cell in cells]
        self._sides = [
            [sides_of(context, c, end, parts[-end].rows, interior.signs, tube) for end in (0, 1)]
            for c, parts in enumerate(self._parts)
        ]
        self._factor = ZERO
        self.nodes = [[self._node(i, node) for node in range(context.cells + 1)] for i in unknowns]
        self._demands = [[self._cell(i, cell) for cell in cells] for i in unknowns]
        self.extents: Tube = [[self._extents(i, cell) for cell in cells] for i in unknowns]

    def _require(self, factor: arb) -> None:
        self._factor = self._factor.max(factor).upper()

    def _place(self, cell: int, t: fmpq) -> str:
        return self._context.place(Box(cell, t, fmpq(0), False))

    def _node(self, i: int, node: int) -> _Node:
        """Meet M Z >= |defect| at a node: by a correction, or else by the factor."""
        context = self._context
        meeting = [(c, end) for c, end in ((node - 1, 1), (node, 0)) if 0 <= c < context.cells]
        sides = [side for c, end in meeting if (side := self._sides[c][end][i])]
        if not sides:
            return _Node()
        defect = sum((side.defect for side in sides), ZERO).abs_upper()
        margin = sum((side.margin for side in sides), ZERO).lower()
        gain = sum((side.gain for side in sides), ZERO).lower()
        if not sides[0].reach and margin > 0:
            self._require(defect / margin)
            return _Node()
        if not gain > 0:
            raise UnprovedError(
                "the maximum principle is not verified: the barrier fails the boundary or jump"
                f" condition {self._place(meeting[0][0], fmpq(meeting[0][1]))}",
                meeting[0][0],
            )
        fixed = defect / gain + (context.shift if node in context.enclosed else 0)
        return _Node(fixed.upper(), (ZERO.max(-margin) / gain).upper(), gain)

    def _corrections(self, i: int, cell: int, part: Part) -> list[tuple[int, _Node, arb, arb]]:
        """Those that reach into a part: end, node, length, and the largest 1 - distance/length."""
        found = []
        for end, gap in enumerate((part.start, 1 - part.stop)):
            side = self._sides[cell][end][i]
            if side and gap < side.reach:
                length = self._context.widths[cell] * side.reach
                found.append((end, self.nodes[i][cell + end], length, arb(1 - gap / side.reach)))
        return found

    def _cell(self, i: int, cell: int) -> arb:
        """Meet M Z >= |R| in a cell, and return the most that M z has to make up for there."""
        most = ZERO
        for part in self._parts[cell]:
            row, costs = part.rows[i], []
            for end, node, length, rise in self._corrections(i, cell, part):
                # M (1 - d/length)^2 >= -2 k/length^2 - 2 |b| (1 - d/length)/length - max(-c, 0).
                against = ZERO.max(-row.b.low if end else row.b.high)
                cost = 2 * (row.k.high / length + against * rise) / length + ZERO.max(-row.c.low)
                costs.append((node, cost))
            for j, size in row.couplings.items():
                costs += [(node, size) for _, node, _, _ in self._corrections(j, cell, part)]
            demand = row.residual + sum(node.fixed * cost for node, cost in costs)
            margin = row.margin - sum(node.scaled * cost for node, cost in costs)
            if not margin > 0:
                raise _CostlyCorrectionError(
                    "the maximum principle is not verified: the barrier has too sharp a kink"
                    f" {self._place(cell, part.start)}",
                    cell,
                )
            self._require(demand / margin)
            # Bridging the breakpoint enclosures must not let the lower solution pass the upper one.
            self._require(2 * self._context.shift / row.z[0].low)
            most = most.max(demand)
        return most

    def _extents(self, i: int, cell: int) -> tuple[arb, ...]:
        parts = self._parts[cell]
        sizes = [self._factor * max(p.rows[i].z[k].magnitude for p in parts) for k in range(3)]
        for end, sides in enumerate(self._sides[cell]):
            if (side := sides[i]) and side.reach:
                node, length = self.nodes[i][cell + end], self._context.widths[cell] * side.reach
                height = node.fixed + self._factor * node.scaled
                for k, multiple in enumerate((1, 2 / length, 2 / length**2)):
                    sizes[k] += height * multiple
        if not (sizes[0] < 1e300 and all(size.is_finite() for size in sizes)):
            raise UnprovedError("the enclosure of the residual is too wide to be of use")
        return tuple(size.upper() for size in sizes)

    def indicators(self) -> Array:
        """By unknown and cell: the demand over the size of the operator."""
        result = np.zeros((self._context.size, self._context.cells))
        for i, cell in np.ndindex(result.shape):
            parts, width = self._parts[cell], self._context.widths[cell]
            row = parts[len(parts) // 2].rows[i]
            scale = (row.k.high / width + row.b.magnitude) / width + row.c.magnitude
            result[i, cell] = float(self._demands[i][cell] / scale)
        return result
