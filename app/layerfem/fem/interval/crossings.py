"""Where a function of the unknowns passes a row of a table, so that a node can be put there.

Bisection would take dozens of rounds for each of these kinks.
"""

from functools import lru_cache

import numpy as np

from layerfem.coefficients.equations import Equations, state_of
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.special import Call
from layerfem.expressions.symbols import nodes_in
from layerfem.expressions.tables import Table
from layerfem.expressions.tape import Tape
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import CompiledModel
from layergrid.grid import Floats, Grid, Indices

# Heuristics.
_SAMPLES = np.linspace(0, 1, 17)
_SECANT_STEPS = 5
_NEAREST = 1e-11  # To a node, as a share of the cell.


@lru_cache(maxsize=16)
def _lookups(compiled: CompiledModel) -> list[tuple[Tape, Floats]]:
    """For each table of the unknowns: its argument, and its kinks."""
    calls = (node for node in nodes_in(*compiled.weak.expressions) if isinstance(node, Call))
    tables = [(Tape(c.ufl_operands), c.function) for c in calls if isinstance(c.function, Table)]
    return [(tape, to_floats(table.kinks)) for tape, table in tables if tape.inputs]


def with_crossings(equations: Equations, w: Field, marked: Array) -> tuple[Grid, Array]:
    """The grid with nodes at the crossings in the marked cells, and the marks that are left."""
    found = [_crossings(equations, w, marked, *lookup) for lookup in _lookups(equations.compiled)]
    if not any(len(cells) for cells, _ in found):
        return w.grid, marked
    cells, t = map(np.concatenate, zip(*found, strict=True))
    nearer = t > 0.5
    grid = w.grid.insert(cells + nearer, (t - nearer) * w.grid.widths[cells])
    left = marked.copy()
    left[cells] = False
    return grid, left[w.grid.locate(grid.inside(np.arange(grid.cells), 0.5))[0]]


def _crossings(
    equations: Equations, w: Field, marked: Array, tape: Tape, kinks: Floats
) -> tuple[Indices, Floats]:
    """The cell of each crossing, and its place in that."""
    w, pieces = w.converted(DOUBLES), equations.breakpoints

    def argument(cells: Indices, t: Floats) -> Floats:
        at, piece = w.grid.inside(cells, t), pieces.of_cells(w.grid)[cells]
        where = Coordinate(at.anchors, at.index, at.offsets, pieces.probes, piece)
        state = state_of(w.in_cells(cells, t, order) for order in (0, 1))
        return equations.evaluator(tape)(DOUBLES, [where], state)[0]

    cells, t = np.repeat(np.flatnonzero(marked), len(_SAMPLES)), np.tile(_SAMPLES, marked.sum())
    values = argument(cells, t)
    rows = np.searchsorted(kinks, values)
    counts = np.abs(np.diff(rows)) * (np.diff(cells) == 0)
    gaps = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(gaps)) - np.repeat(np.cumsum(counts) - counts, counts)
    levels, cells = kinks[np.minimum(rows[gaps], rows[gaps + 1]) + within], cells[gaps]
    a, b, at_a, at_b = t[gaps], t[gaps + 1], values[gaps] - levels, values[gaps + 1] - levels
    with DOUBLES.active():
        for _ in range(_SECANT_STEPS if len(gaps) else 0):
            step = np.nan_to_num(at_b * (b - a) / (at_b - at_a), posinf=0, neginf=0)
            a, at_a, b = b, at_b, np.clip(b - step, t[gaps], t[gaps + 1])
            at_b = argument(cells, b) - levels
    away = np.minimum(b, 1 - b) * w.grid.widths[cells]
    apart = away > np.maximum(
        _NEAREST * w.grid.widths[cells], 1e-13 * np.abs(w.grid.offsets[cells])
    )
    return cells[apart], b[apart]
