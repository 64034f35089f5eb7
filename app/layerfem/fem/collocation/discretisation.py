"""Gauss collocation of high degree on graded cells, for any steady problem on an interval."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast, override

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic
from layerfem.fem.collocation import layers, marching, start
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.system import CollocationSystem
from layerfem.fem.collocation.trajectory import Trajectory
from layerfem.fem.interval import placement
from layerfem.fem.interval.branches import moved_grid
from layerfem.fem.interval.distance import distance, evaluation_rounding
from layerfem.fem.interval.sampling import hidden_peaks
from layerfem.fem.interval.start import RESOLVED, from_earlier, from_guess
from layerfem.fem.protocols import DiscreteSystem, Discretisation, Marks
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Grid

# Heuristics. They steer the search, and no error depends on them.
_DEGREES = ((7, 10), (12.5, 14), (19, 18), (28, 24), (50, 36), (math.inf, 60))
"""By the digits that are wanted. Even, so that a cell multiplies no real mode by less than zero."""

_FIRST_DEGREE = _DEGREES[0][1]
_NEAREST = 1e-150  # Of a node to a singular place, over the length: its square is a double.
_UNSEEN_TAIL = 0.01
_MODE_MESHES, _MODE_TAIL, _MODE_WORK = 16, 1e-3, 0.1
_NEGLIGIBLE = 1e-10  # A component's size, over that of the unknown that it belongs to.
_MAX_ENTRIES_IN_DOUBLES, _MAX_ENTRIES_IN_BALLS = 1.2e7, 4e6  # Of the cells' matrices together.
_SINGULAR_GRADING = np.append(0.25 ** np.arange(1, 21), 0.25**20 * 1e-4 ** np.arange(1, 6))
"""Nodes that enrich a cell at a singular place. An error like h^0.05 falls to a quarter on the
first twenty, and the rest reach where nothing smooth hides a pole."""


class Collocation(Discretisation[Trajectory]):
    """The unknowns of a trajectory are the user's, followed by the unknown constants."""

    headroom, aim = 1e-2, 0.1
    estimate_below = math.inf  # Only the estimate tells which derivatives matter.

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations = problem, FirstOrderEquations(problem)
        self.linear = self.equations.form.linear
        self._marched: Trajectory | None = None

    @cached_property
    def _coarse(self) -> Grid:
        """The mesh that the data alone needs."""
        return self._with_features(
            placement.coarse_cells(self.problem, self.equations.anchors), RESOLVED
        )

    @override
    def starts(self) -> Iterator[Trajectory]:
        equations, form = self.equations, self.equations.form
        if form.guess is not None:
            guess = from_guess(self.problem, form.guess, self._coarse, _FIRST_DEGREE)
            yield start.lift(equations, guess, start.starting_constants(equations))
            return
        end = marching.initial_end(equations)
        for number, w in enumerate(start.polynomials(equations, self._coarse, _FIRST_DEGREE)):
            if end is not None and not number and (found := marching.marched(equations, w, end)):
                self._marched = found
                yield found
            if form.is_eigenproblem:
                w = self._nearest_mode(w)
            yield w

    def _nearest_mode(self, first: Trajectory) -> Trajectory:
        """On a mesh that resolves it: on a coarser one, another mode may seem the nearest."""
        grid = self._placed(first, first.grid, first.degree, RESOLVED)
        for _ in range(_MODE_MESHES):
            w = start.nearest_mode(self.equations, first.on(grid))
            tails = self.split_tails(w)[0]
            if not tails.max() > _MODE_TAIL or self.work(w) > _MODE_WORK:
                break
            grid = self.refine(w, tails > max(_MODE_TAIL, tails.max() / 30)).grid
        return w

    @override
    def transfer(self, earlier: Trajectory) -> Trajectory:
        """By way of the unknowns alone: a derivative may be mostly rounding."""
        count = len(self.equations.form.chains)
        moved = from_earlier(earlier.part(count), self._coarse, _FIRST_DEGREE)
        return start.lift(self.equations, moved, earlier.doubles[count : earlier.reported, 0, 0])

    @override
    def onto(self, w: Trajectory, other: Trajectory) -> Trajectory:
        return w.on(other.grid, other.degree)

    @override
    def adopt(self, w: Trajectory, source: Discretisation[Trajectory]) -> Trajectory:
        old = cast(Collocation, source).equations.anchors
        grid = moved_grid(w.grid, old, self.equations.anchors)
        return w if grid is w.grid else replace(w, grid=grid)

    @override
    def of_problem(self, problem: Problem) -> "Collocation":
        return Collocation(problem)

    @override
    def mean(self, system: DiscreteSystem[Trajectory], change: Floats) -> Floats:
        w = system.function(change)
        return np.abs(change[: w.reported]).max(axis=-1) @ w.grid.widths / self.equations.length

    @override
    def stiffness(self, w: Trajectory) -> float:
        """The mean of the lower terms over the leading one, with all derivatives of order 1."""
        form, length = self.equations.form, self.equations.length
        if form.is_eigenproblem or w is self._marched:
            return 0.0  # Thicker layers would only lead away from such a start.
        system, scales = self.system(w), self.scales(w)
        state = system.state(w.coefficients)
        on_values, on_slopes = self.equations.matrices(system.points, state)
        values = self.equations.evaluator(form.terms.values)(DOUBLES, [system.points], state)
        means = [0.0]
        with DOUBLES.active():
            for row in form.rows:
                leading = np.abs(on_slopes[..., row, :]) @ scales / length
                lower = np.abs(on_values[..., row, :]) @ scales + np.abs(values[form.size + row])
                ratio = np.nan_to_num(np.median(lower / leading, axis=1), posinf=0.0)
                means.append(float(ratio @ w.grid.widths) / length)
        return float(max(means))

    def scales(self, w: Trajectory) -> Floats:
        """The size of each component if the unknowns varied over the whole domain; 1 for zero."""
        sizes = np.where(w.field.sizes > 0, w.field.sizes, 1.0)
        for chain in self.equations.form.chains:
            sizes[chain] = sizes[chain[0]] / self.equations.length ** np.arange(len(chain))
        return sizes

    @override
    def with_layers(self, w: Trajectory, homotopy: float) -> Trajectory:
        widths = layers.layer_widths(self.equations, w, homotopy)
        return w.on(placement.resolve_layers(w.grid, widths, w.degree, RESOLVED, graded=True))

    @override
    def first_mesh(
        self, start: Trajectory | None, accuracy: float, arithmetic: Arithmetic
    ) -> Trajectory:
        accuracy = min(accuracy, RESOLVED)
        degree = next(degree for digits, degree in _DEGREES if -math.log10(accuracy) <= digits)
        grid = (
            placement.coarse_cells(self.problem, self.equations.anchors)
            if start is None
            else start.grid
        )
        grid = self._with_features(self._placed(start, grid, degree, accuracy), accuracy, degree)
        if start is None:
            return self._zero(grid, degree, arithmetic)
        return start.on(grid, degree).converted(arithmetic)

    @override
    def system(self, w: Trajectory, homotopy: float = 1.0) -> CollocationSystem:
        return CollocationSystem(self.equations, w, homotopy)

    @override
    def tails(self, w: Trajectory) -> Floats:
        """At a singular place a derivative may be unbounded, so its tail counts less there."""
        of_unknowns, of_the_rest = self.split_tails(w)
        singular = at_places(w.grid, self.equations.breakpoints.singular)
        shares = np.where(singular[:-1] | singular[1:], w.grid.widths / self.equations.length, 1.0)
        terms = self.equations.form.lower  # The leading terms may vanish at every sample.
        unseen = (
            np.zeros(len(shares))
            if terms.linear
            else hidden_peaks(self.equations, terms.values, w.field)
        )
        return np.max([of_unknowns, np.sqrt(shares) * of_the_rest, _UNSEEN_TAIL * unseen], 0)

    def split_tails(self, w: Trajectory) -> tuple[Floats, Floats]:
        """The tails of the user's unknowns, and of the other components.

        The multiple of P_r that an unresolved layer leaves is the same in all cells. So it gives
        the size of the tails, and the two terms before it show where they arise.
        """
        count, series, sizes = len(self.equations.form.chains), np.abs(w.doubles), self.sizes(w)
        local, last = series[..., -3:-1].max(axis=-1), series[..., -1].max(axis=-1, keepdims=True)
        with DOUBLES.active():
            magnified = np.nan_to_num(local / local.max(axis=-1, keepdims=True)) * last
        tails = np.maximum(local, magnified) / sizes[:, None]
        return tails[:count].max(axis=0), tails[count:].max(axis=0, initial=0.0)

    def strain(self, w: Trajectory) -> Floats:
        """For each cell at a singular place: the tail of what a condition reads there.

        A polynomial can meet any condition, also one that no solution of the equation meets. It
        then swings in the last cell, however small that is.
        """
        found, sizes, equations = np.zeros(w.grid.cells), self.sizes(w), self.equations
        for place, (c, cell, _, _) in zip(equations.places, self.system(w).probes, strict=True):
            if place in equations.breakpoints.singular:
                found[cell] = max(found[cell], np.abs(w.doubles[c, cell, -3:]).max() / sizes[c])
        return found

    @override
    def refine(self, w: Trajectory, marked: Marks) -> Trajectory:
        grid = placement.refine(w.grid, marked, self.equations.breakpoints.singular)
        return w if grid.cells == w.grid.cells else self._carried(w, grid)

    @override
    def enrich(self, w: Trajectory) -> Trajectory:
        """Halve the cells, or in many digits raise the degree; and grade at singular places."""
        if w.arithmetic is DOUBLES:
            grid = w.grid.subdivide(2)
        else:  # There, moving between meshes would cost more than the solve.
            grid, w = w.grid, w.on(w.grid, w.degree + 2 * (w.degree // 5))
        nodes: list[int] = []
        moves: list[float] = []
        for node in np.flatnonzero(at_places(grid, self.equations.breakpoints.singular)).tolist():
            for side in (side for side in (1, -1) if 0 <= node + side <= grid.cells):
                steps = grid.widths[node - (side < 0)] * _SINGULAR_GRADING
                steps = steps[steps > _NEAREST * self.equations.length]
                nodes += [node] * len(steps)
                moves += (side * steps).tolist()
        grid = grid.insert(nodes, moves) if nodes else grid
        return self._carried(w, grid)

    @override
    def distance(self, first: Trajectory, second: Trajectory) -> Floats:
        return distance(first.part(first.reported), second.part(second.reported))

    @override
    def cells(self, w: Trajectory) -> int:
        return w.grid.cells

    @override
    def work(self, w: Trajectory) -> float:
        limit = _MAX_ENTRIES_IN_DOUBLES if w.arithmetic is DOUBLES else _MAX_ENTRIES_IN_BALLS
        most_cells = limit / (self.equations.size * (w.degree + 1)) ** 2
        return w.grid.cells / min(most_cells, placement.MAX_ADAPTIVE_CELLS)

    @override
    def place_of(self, w: Trajectory, part: int) -> str:
        return f"{self.problem.model.coordinates[0]} = {w.grid.nodes[part]:.6g}"

    @override
    def in_precision(self, w: Trajectory, arithmetic: Arithmetic) -> Trajectory:
        return w.converted(arithmetic)

    @override
    def rounding(self, w: Trajectory) -> Floats:
        return evaluation_rounding(w.part(w.reported))

    def sizes(self, w: Trajectory) -> Floats:
        """Of all components, but not so small that rounding would look like a tail."""
        own = w.field.sizes
        sizes = np.maximum(own, _NEGLIGIBLE * own[: len(self.equations.form.chains)].max() + 1e-300)
        for chain in self.equations.form.chains:
            least = sizes[chain[0]] / self.equations.length ** np.arange(len(chain))
            sizes[chain[1:]] = np.maximum(own[chain], least)[1:]
        return sizes

    def _placed(self, w: Trajectory | None, grid: Grid, degree: int, accuracy: float) -> Grid:
        widths = layers.layer_widths(self.equations, w)
        widths += layers.at_singular_outputs(self.equations, accuracy)
        grid = placement.resolve_layers(grid, widths, degree, accuracy, graded=True)
        frequencies = layers.frequencies(self.equations, grid, w)
        return placement.resolve_waves(grid, frequencies, degree, accuracy)

    def _with_features(self, grid: Grid, accuracy: float, degree: int = _FIRST_DEGREE) -> Grid:
        data = self.equations.evaluator(self.equations.form.terms.values)
        return placement.resolve_data(data, grid, self.equations.breakpoints, accuracy, degree)

    def _carried(self, w: Trajectory, grid: Grid) -> Trajectory:
        fresh = self.linear and grid is not w.grid
        return self._zero(grid, w.degree, w.arithmetic) if fresh else w.on(grid)

    def _zero(self, grid: Grid, degree: int, arithmetic: Arithmetic) -> Trajectory:
        series = arithmetic.zeros((self.equations.size, grid.cells, degree + 1))
        return Trajectory(grid, series, self.equations.form.reported, arithmetic)
