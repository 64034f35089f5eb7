"""Placing nodes: a first mesh from the coefficients, and refinement of marked cells."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from fractions import Fraction
from itertools import pairwise

import numpy as np

from layerfem.coefficients.breakpoints import Breakpoints, at_places
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import State, Width, special_places
from layerfem.coefficients.poles import TYPICAL_VALUE
from layerfem.coefficients.remainders import Remainders, degree_of
from layerfem.errors import InputError, SolverError
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.intervals import Interval
from layerfem.expressions.symbols import Symbol, X
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.kernels import MeshKernels, kernels_for
from layerfem.fem.interval.sampling import MAX_ADAPTIVE_CELLS, resolution_for, seen_degree
from layerfem.mesh.resolution import resolve
from layerfem.problem.domains import Truncated
from layerfem.problem.problem import Problem
from layergrid import Grid

_COARSE_CELLS = 4
_ONE_PLACE = 1e-2  # Of the domain.
_PLAIN_FEATURES = 100  # Cells.
_GRADING = 4.0
_CLOSEST_RATIO = 1.3


def coarse_grid(equations: Equations) -> Grid:
    """A few cells, with the problem's special places as anchors."""
    return coarse_cells(equations.problem, special_places(equations))


def coarse_cells(problem: Problem, anchors: tuple[Fraction, ...]) -> Grid:
    """A few cells between anchors. Where an infinite interval was cut, they grow geometrically."""
    index, offsets, whole = [], [], float(anchors[-1] - anchors[0])
    domain = problem.model.domain
    cut = domain.cut if isinstance(domain, Truncated) else (False, False)
    for gap in range(len(anchors) - 1):
        length = float(anchors[gap + 1] - anchors[gap])
        parts = max(2, math.ceil(_COARSE_CELLS * length / whole))
        for part in range(1, parts):
            from_right = 2 * part > parts
            index.append(gap + from_right)
            offsets.append(length * (part / parts - from_right))
        steps = _GRADING ** np.arange(math.log(length / parts / 1.5, _GRADING) if any(cut) else 0)
        for anchor, side in (gap, 1), (gap + 1, -1):
            if not (cut[0] and anchor == 0) and not (cut[1] and anchor == len(anchors) - 1):
                index += [anchor] * len(steps)
                offsets += [side * step for step in steps]
    return Grid.from_offsets(anchors, index, offsets)


def _cell_length(degree: int, accuracy: float, depth: float) -> float:
    """The cell, `depth` widths into a layer, on which exp(-x) has a residual of `accuracy`."""
    order = degree - 1
    return 4 * math.exp((math.lgamma(order + 1) + math.log(accuracy) + depth) / order)


def _distances(
    layer: Width, limit: float, degree: int, accuracy: float, *, graded: bool
) -> list[float]:
    """The nodes of one layer, as distances from its anchor up to `limit`."""
    depths, end = [0.0], limit / layer.width
    if layer.turning:
        # A power of x converges on [a, ratio * a] as fast as this Bernstein ellipse allows.
        ellipse = accuracy ** (-0.85 / degree)
        ratio = min(((ellipse + 1) / (ellipse - 1)) ** 2, _GRADING)
        first = 0.3 * _cell_length(degree, accuracy, 0)
        while depths[-1] < end:
            depths.append(depths[-1] + max(first, (ratio - 1) * depths[-1]))
    else:
        while depths[-1] < min(end, 8 - math.log(accuracy)):
            step = _cell_length(degree, accuracy, depths[-1])
            depths.append(depths[-1] + min(step, max(_GRADING * depths[-1], 8)))
        while graded and depths[-1] < end:
            depths.append(_GRADING * depths[-1])
    return [depth * layer.width for depth in depths[1:] if depth < end]


def resolve_layers(
    grid: Grid, layers: list[Width], degree: int, accuracy: float, *, graded: bool
) -> Grid:
    """Add the nodes of layers; if `graded`, also geometric cells from them to the outer region."""
    wanted: dict[tuple[int, int], list[list[float]]] = defaultdict(list)
    for layer in layers:
        limit = 0.4 * abs(
            float(grid.anchors[layer.anchor + layer.side] - grid.anchors[layer.anchor])
        )
        distances = _distances(layer, limit, degree, accuracy, graded=graded)
        wanted[layer.anchor, layer.side].append(distances)
    index, offsets = grid.index.tolist(), grid.offsets.tolist()
    for (anchor, side), sequences in wanted.items():
        taken = [side * d for i, d in zip(index, offsets, strict=True) if i == anchor]
        taken = [d for d in taken if d > 0]
        for distances in sorted(sequences):
            fresh, taken = [], sorted(taken)
            for before, d in pairwise([0.0, *distances]):
                near = min(0.4 * (d - before), (_CLOSEST_RATIO - 1) * d)
                if bisect_right(taken, d - near) >= bisect_left(taken, d + near):
                    fresh.append(d)
            taken += fresh
            index += [anchor] * len(fresh)
            offsets += [side * d for d in fresh]
    if len(index) == len(grid.index):
        return grid
    grid = Grid.from_offsets(grid.anchors, index, offsets)
    # Refinement may have carried a neighbouring anchor's nodes in among the new ones.
    return grid if (grid.widths > 0).all() else grid.union(grid)


def with_features(
    equations: Equations, grid: Grid, accuracy: float = 1e-12, degree: int = 12
) -> Grid:
    """Add the nodes that make every narrow feature of the data visible.

    This only saves solves: the error bound has its own enclosures, on the final mesh.
    """
    tape = equations.compiled.weak.values
    if degree_of(tape, 0) <= degree:
        return grid
    if (kernels := kernels_for(equations, grid)) and kernels.encloses:

        def enclose(grids: dict[Symbol, Grid]) -> Remainders:
            own = MeshKernels(kernels.formulas, grids[X])
            along, ranges = own.remainders(None, seen_degree(degree))
            return Remainders(along[:, None], [Interval(*ends) for ends in ranges])

        # Data that is not real, or only rounding, makes many cells; the general way knows those.
        found = resolve(enclose, {X: grid}, 10 * accuracy, grid.cells + _PLAIN_FEATURES)
        if not found.failed.any():
            return found.grids[X]
    evaluator = equations.evaluator(tape)
    return resolve_data(evaluator, grid, equations.breakpoints, 10 * accuracy, degree)


def resolve_data(
    evaluator: Evaluator,
    grid: Grid,
    breakpoints: Breakpoints,
    accuracy: float = 1e-13,
    degree: int = 12,
) -> Grid:
    """The same for any expressions in x and the unknowns, for which constants are put in.

    Raises:
        InputError: At a pole that is not among the singular places.
        SolverError: If the data varies too fast for any mesh within the limits.
    """
    tape = evaluator.tape
    if degree_of(tape, 0) <= degree:
        return grid
    failures = []
    # A constant may be at fault, unless another fails at the same place.
    for value in TYPICAL_VALUE, 1.0:
        state = {tape.steps[slot].symbol: np.array(value) for slot in tape.inputs}
        found = resolution_for(evaluator, grid, breakpoints, state, accuracy, degree)
        if not found.failed.any():
            return found.grids[X]
        failures.append(found.places[0])
    places, near = np.concatenate(failures), _ONE_PLACE * grid.widths.sum()
    if np.ptp(places) > near > max(map(np.ptp, failures)):
        return grid
    if np.ptp(places) <= near:
        raise InputError(
            f"the data is unbounded or cannot be resolved near x = {np.median(places):.6g}; remove"
            " the pole, or if there is none, write the formula in terms of x minus that place"
        )
    raise SolverError(
        f"the data varies too fast between x = {places.min():.6g} and {places.max():.6g} for"
        f" {MAX_ADAPTIVE_CELLS} cells, which is the limit; solve on a shorter interval, or average"
        " the oscillation"
    )


def wave_frequencies(equations: Equations, grid: Grid, state: State) -> Array:
    """By cell: the highest frequency of the waves that a negative reaction makes."""
    where = Cells(grid, DOUBLES, equations.breakpoints).coordinate(table(1, ("gauss", 5)))
    k, b, c = equations.coefficients(where, state(where))
    if not (c < 0).any():
        return np.zeros(grid.cells)
    with DOUBLES.active():
        return np.sqrt(np.maximum(-c / k - (b / k / 2) ** 2, 0.0)).max(axis=(0, 2))


def resolve_waves(grid: Grid, frequency: Array, degree: int, accuracy: float) -> Grid:
    """Cut each cell into equal parts that resolve waves of its frequency.

    Raises:
        SolverError: If there are too many waves.
    """
    lengths = frequency * grid.widths / _cell_length(degree, accuracy, 0)
    if lengths.max() <= 1:
        return grid
    parts = np.ceil(np.nan_to_num(lengths, posinf=0.0))
    if not parts.sum() < MAX_ADAPTIVE_CELLS:
        waves = float((frequency * grid.widths).sum() / (2 * np.pi))
        raise SolverError(
            f"the reaction is negative, so the solution has no layers but about {waves:.2g} waves,"
            " too many to resolve, and it may not be unique; check the sign of the reaction term"
        )
    cells = np.repeat(np.arange(grid.cells), np.maximum(parts - 1, 0).astype(int))
    fractions = (np.arange(len(cells)) - np.searchsorted(cells, cells) + 1) / parts[cells]
    return grid.insert(
        cells + (fractions > 0.5), (fractions - (fractions > 0.5)) * grid.widths[cells]
    )


def refine(grid: Grid, marked: Array, singular: frozenset[Fraction] = frozenset()) -> Grid:
    """Bisect the marked cells, and grade those that touch an anchor or a far smaller cell."""
    nodes, moves = [], []
    at_singularity = at_places(grid, singular)
    for cell in np.flatnonzero(marked).tolist():
        width = grid.widths[cell]
        if width < 1e-14 * abs(grid.offsets[cell]) or width < 1e-145 * grid.widths.max():
            continue
        nodes.append(cell)
        moves.append(width / 2)
        for node, side in (cell, 1), (cell + 1, -1):
            gap = side * grid.offsets[node]
            if at_singularity[node]:
                steps = [width / 2 / 2.5**k for k in range(1, 7)]
            elif gap == 0:
                steps = [width / 6]
            else:
                steps = [s for s in gap * (2.5 ** np.arange(1, 4) - 1) if 0 < s < width / 4]
            nodes += [node] * len(steps)
            moves += [side * step for step in steps]
    return grid.insert(nodes, moves)
