"""The cells of a time step: a first grid, cutting and merging. All numbers are heuristics."""

from collections.abc import Callable

import numpy as np

from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import SolverError
from layerfem.fem.basis import increments, table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.profiles import fitting, initial_grid, initial_profile, interpolant
from layerfem.fem.interval.slab import Slab
from layerfem.fem.protocols import Marks
from layerfem.mesh.moving import MovingMesh
from layergrid import Grid
from layergrid.grid import Floats

type Allowance = Callable[[Field], Floats]
"""The tail that each unknown may have in each cell."""

MAX_STEP_CELLS = 2000
_MERGE_BELOW = 0.05
_GRADING = 0.15
_ABRUPT = 20.0  # A ratio of neighbouring widths.
_BUFFER = 2.5
_MAX_LEVELS = 400


def tails(coefficients: Floats) -> Floats:
    """The size of the last two modes in x."""
    return np.abs(coefficients[..., -2:]).sum(axis=-1) / (2 * coefficients.shape[-1])


def resolved_start(equations: TransientEquations, degree: int, allowance: Allowance) -> Field:
    """The initial values, on a grid that is refined until it resolves them.

    Raises:
        SolverError: If that takes too many cells.
    """
    profile, grid = initial_profile(equations), initial_grid(equations)
    for _ in range(_MAX_LEVELS):
        w = interpolant(grid, degree, profile)
        excess = (tails(w.coefficients) / allowance(w)).max(axis=0)
        mesh = refined(MovingMesh.fixed(grid, equations.span[0], 0.0, 1.0), excess > 1, excess)
        if mesh.cells == grid.cells:
            break
        if mesh.cells > MAX_STEP_CELLS:
            raise SolverError(
                f"the initial values need more than {MAX_STEP_CELLS:,} cells, which is the limit;"
                " solve on a shorter interval, or loosen the tolerance"
            )
        grid = mesh.start
    while (grid := coarsened(w, allowance(w) / _MERGE_BELOW)).cells < w.grid.cells:
        w = interpolant(grid, degree, profile)
    return w


def refined(mesh: MovingMesh, marked: Marks, excess: Floats) -> MovingMesh:
    """Halve the marked cells, or cut them near a far thinner neighbour or an anchor."""
    grid = mesh.end
    reach = np.maximum(np.abs(grid.offsets[:-1]), np.abs(grid.offsets[1:]))
    marked = marked & (grid.widths > 1e-14 * reach) & (grid.widths > 1e-140 * grid.widths.max())
    far, at_anchor = marked & (excess > 1e4), grid.offsets == 0
    shares = _neighbours(grid.widths) / grid.widths
    steep = marked & (shares < 1 / _ABRUPT)
    left, right = steep | far & np.array([at_anchor[:-1], at_anchor[1:]])
    cells, which = np.nonzero(np.stack([left, marked & ~steep.any(axis=0) | far, right], axis=1))
    fractions = np.where(steep, _BUFFER * shares, _GRADING)
    moves = np.array([fractions[0], 0.5 + 0 * fractions[0], -fractions[1]])
    finer = mesh.cut(cells, moves[which, cells])
    if mesh.power == 2:
        # A cell that is added to the edge of a fan belongs to it.
        added, node = cells + 1 + np.arange(len(cells)), cells + (which == 2)
        widens = (which != 1) & steep[which // 2, cells] & (mesh.start.offsets[node] == 0)
        finer.motion[0, added[widens]] += finer.start.offsets[added[widens]]
        finer.start.offsets[added[widens]] = 0.0
    return finer


def spills(slab: Slab, coefficients: Floats) -> Floats:
    """By unknown and cell: about how much of a far thinner neighbour's layer reaches into it.

    Its modes would not show that, but the kink at their common node does.
    """
    widths = slab.mesh.end.widths
    ends = table(slab.degree, ("chebyshev", 2)).derivatives[1]
    slopes = increments(coefficients) @ ends / widths[:, None]
    kinks = np.abs(slopes[:, :-1, 1] - slopes[:, 1:, 0]) * (slab.mesh.end.offsets[1:-1] != 0)
    beside = _neighbours(widths)
    lengths = np.where(beside < widths / _ABRUPT, beside / 10, 0.0)
    kinks = np.pad(kinks, ((0, 0), (1, 1)))
    # Part of a kink is only the thin cell's own error.
    own = np.pad(30 * tails(coefficients), ((0, 0), (1, 1)))
    return np.maximum(
        kinks[:, :-1] * lengths[0] - own[:, :-2], kinks[:, 1:] * lengths[1] - own[:, 2:]
    )


def with_buffers(grid: Grid, w: Field, allowed: Floats, *, graded: bool) -> Grid:
    """A spare cell wherever a layer of w fills the last thin one before a far wider one.

    If `graded`, as many as it takes for no cell to be far wider than its neighbour.
    """
    rough = _is_rough(w, allowed)[w.grid.locate(grid.inside(np.arange(grid.cells), 0.5))[0]]
    wanted, growth = _neighbours(rough.astype(float)) == 1, _BUFFER
    for _ in range(_MAX_LEVELS if graded else 1):
        beside = _neighbours(grid.widths)
        sides, cells = np.nonzero((beside < grid.widths / _ABRUPT) & (wanted | graded))
        if not len(cells):
            break
        grid = grid.insert(cells + sides, growth * beside[sides, cells] * (1 - 2 * sides))
        wanted, growth = np.zeros((2, grid.cells), dtype=bool), 0.4 * _ABRUPT
    return grid


def _neighbours(values: Floats) -> Floats:
    """For each cell: the value of the one on its left, and on its right; infinite at an end."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    return np.array([padded[:-2], padded[2:]])


def _is_rough(w: Field, allowed: Floats) -> Marks:
    return (np.abs(w.coefficients[..., 5:]).sum(axis=-1) > 10 * allowed).any(axis=0)


def coarsened(w: Field, allowed: Floats, *, graded: bool = False) -> Grid:
    """The grid without those nodes whose two cells one polynomial serves with room to spare."""
    grid, (samples, fit) = w.grid, fitting(w.degree)
    points = samples.points
    first, second = grid.widths[:-1, None], grid.widths[1:, None]
    x = points * (first + second)
    beyond = x > first
    cells = np.arange(grid.cells - 1)[:, None] + beyond
    t = np.where(beyond, 1 - (1 - points) * (first + second) / second, x / first)
    values = w.in_cells(cells, t.clip(0, 1))
    excess = tails((values - values[..., :1]) @ fit) / np.minimum(allowed[:, :-1], allowed[:, 1:])
    excess = np.where(grid.offsets[1:-1] == 0, np.inf, excess.max(axis=0))
    # The points may miss a thin cell beside a wide one, and a layer needs a spare one to grow into.
    rough = _is_rough(w, allowed)
    rough = rough | (_neighbours(rough.astype(float)) == 1).any(axis=0)
    abrupt = _ABRUPT / 2 * np.minimum(first, second)[:, 0] < np.maximum(first, second)[:, 0]
    excess[abrupt & np.where(first[:, 0] < second[:, 0], rough[:-1], rough[1:])] = np.inf
    if graded:
        outer = _neighbours(grid.widths)
        excess[(first + second)[:, 0] > _ABRUPT * np.minimum(outer[0, :-1], outer[1, 1:])] = np.inf
    keep = np.ones(grid.cells + 1, dtype=bool)
    for node in 1 + np.argsort(excess)[: np.count_nonzero(excess < _MERGE_BELOW)]:
        keep[node] = not (keep[node - 1] and keep[node + 1])
    return grid if keep.all() else Grid(grid.anchors, grid.index[keep], grid.offsets[keep])


def wider_neighbours(grid: Grid, marked: Marks) -> Marks:
    """The cells beside a marked one that is clearly thinner."""
    return (_neighbours(np.where(marked, grid.widths, np.inf)) < grid.widths / 3).any(axis=0)
