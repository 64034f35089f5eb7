"""Bridging the enclosure of an irrational breakpoint, where either branch of the data may hold.

This is Theorem 3 of docs/explanation/certificates.md.
"""

from flint import arb

from layerfem.expressions.symbols import unknown
from layerfem.expressions.tape import Tape
from layerfem.problem.compiled import Entry
from layerfem.proof.context import (
    ENCLOSURE_RADIUS,
    ProofContext,
    Steps,
    Tube,
    comparisons,
    entries,
    outputs,
)
from layerfem.proof.errors import UnprovedError
from layerfem.proof.models import Models, constant
from layerfem.proof.ranges import ONE, ZERO, Range, chebyshev_range


def check_enclosure(
    context: ProofContext, node: int, signs: list[int], extents: Tube, spare: list[arb]
) -> None:
    """Check that the lower and upper solutions can be continued across an enclosure.

    Args:
        context: The problem and w.
        node: The node in the enclosure.
        signs: The sign of each diffusion coefficient.
        extents: Bounds of the barrier and its derivatives.
        spare: By unknown, how much further than needed the flux of the barrier drops at the node.

    Raises:
        UnprovedError: If the data in the enclosure is too large, or the diffusion too small.
    """
    compiled, models, width = context.compiled, Models(3, lenient=True), arb(2 * ENCLOSURE_RADIUS)
    x = constant(arb(context.w.nodes[node]) + arb(0, ENCLOSURE_RADIUS))
    cells = [cell for cell in (node - 1, node) if 0 <= cell < context.cells]
    values, slopes = [], []
    for own, sizes in zip(context.w.polynomials, extents, strict=True):
        height = max(sizes[cell][0] for cell in cells) + 2 * context.shift
        values.append(own[cells[0]](arb(node - cells[0])) + arb(0, height))
        steepest = (
            chebyshev_range(own[c].derivative(), one_sided=True)[0].magnitude / context.widths[c]
            + sizes[c][1]
            for c in cells
        )
        slopes.append(Range.of(*steepest).high + context.shift)

    def run(tape: Tape, slopes: list[arb]) -> Steps:
        state = {}
        for i, (value, slope) in enumerate(zip(values, slopes, strict=True)):
            for order, ball in enumerate((value, arb(0, slope), ZERO)):
                state[unknown(i, order)] = constant(ball)
        return context.run_at(tape, models, x, state)

    def sizes_of(tape: Tape, slopes: list[arb]) -> list[arb]:
        return [models.range(out).magnitude for out in outputs(tape, run(tape, slopes))]

    found = entries(compiled.fluxes, run(compiled.fluxes.jacobian, slopes))
    least = [
        models.range(models.mul(constant(sign * ONE), found[Entry(i, i, 1)])).low
        for i, sign in enumerate(signs)
    ]
    if holds := all(k > 0 for k in least):
        fluxes = sizes_of(compiled.fluxes.values, slopes)
        inside = [2 * flux / k for flux, k in zip(fluxes, least, strict=True)]
        share = context.shift / len(context.enclosed)
        holds = all(width * slope <= share for slope in (*slopes, *inside))
    if holds and len(cells) == 2:
        sources = sizes_of(compiled.weak.values, inside)[context.size :]
        holds = all(width * source <= drop for source, drop in zip(sources, spare, strict=True))
    elif holds:
        steps = run(compiled.fluxes.values, slopes)
        residuals = sizes_of(compiled.strong.values, slopes)
        holds = all(
            steps[slot] is not None for slot in comparisons(compiled.fluxes.values)
        ) and all(
            width * residual <= k * share for residual, k in zip(residuals, least, strict=True)
        )
    if not holds:
        raise UnprovedError(
            "the data is not shown to be bounded, with positive diffusion, at the irrational place"
            f" x = {float(context.w.nodes[node]):.6g}"
        )
