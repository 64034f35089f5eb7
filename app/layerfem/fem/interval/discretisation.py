"""The Galerkin method of high degree on graded cells, for second-order problems on an interval."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast, override

import numpy as np

from layerfem import limits
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import State, layer_widths
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic
from layerfem.fem.basis import table
from layerfem.fem.interval import branches, placement, start
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.crossings import with_crossings
from layerfem.fem.interval.distance import distance, evaluation_rounding, truncate
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import ADAPTIVE
from layerfem.fem.interval.kernels import kernels_for
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.regularisation import Regularisation
from layerfem.fem.interval.sampling import unseen_cells
from layerfem.fem.interval.stability import obeys_maximum_principle
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.fem.protocols import SMOOTHEST, DiscreteSystem, Discretisation, Jacobian, Marks
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Grid

# Heuristics. They steer the search, and no error bound depends on them.
_DEGREES = ((9.5, 12), (13.5, 16), (19, 20), (28, 28), (50, 40), (math.inf, limits.MAX_DEGREE))
"""The degree by the digits that are wanted. Few, because each is compiled once."""

_FIRST_DEGREE = _DEGREES[0][1]
_LEAST_ACCURACY = 1e-8
_UNSEEN_TAIL = 0.01
_MAX_WORK_IN_DOUBLES, _MAX_WORK_IN_BALLS = 4e7, 3e6  # Cells times unknowns times degree^2.


class IntervalGalerkin(Discretisation[Field]):
    """The reference solution is far more accurate than asked, and truncated to a lower degree."""

    headroom, aim = 1e-4, 1e-3
    estimate_below = math.inf  # The residual is cheap, and marks better than the tails.
    loosest, finest = 1e-7, 0.0

    def __init__(self, equations: Equations) -> None:
        self.equations, self.problem = equations, equations.problem
        self.linear = equations.compiled.linear

    @cached_property
    def _coarse(self) -> Grid:
        """The mesh that the data alone needs."""
        return placement.with_features(self.equations, placement.coarse_grid(self.equations))

    @override
    def starts(self) -> Iterator[Field]:
        return start.candidates(self.equations, self._coarse, _FIRST_DEGREE)

    @override
    def transfer(self, earlier: Field) -> Field:
        return start.from_earlier(earlier, self._coarse, _FIRST_DEGREE)

    @override
    def onto(self, w: Field, other: Field) -> Field:
        return w.on(other.grid, other.degree)

    @override
    def adopt(self, w: Field, source: Discretisation[Field]) -> Field:
        old = cast(IntervalGalerkin, source).equations.breakpoints.places
        grid = branches.moved_grid(w.grid, old, self.equations.breakpoints.places)
        return w if grid is w.grid else Field(grid, w.coefficients, w.arithmetic)

    @override
    def is_stable(self, w: Field, system: DiscreteSystem[Field], jacobian: Jacobian) -> bool | None:
        if self.equations.size > 1:
            return None
        return obeys_maximum_principle(w, cast(Linearisation, jacobian))

    @override
    def is_monotone(self) -> bool:
        return branches.is_monotone(self.equations)

    @override
    def loses_sign(self, before: Field, after: Field) -> bool:
        return branches.loses_sign(self.equations, before, after)

    @override
    def mean(self, system: DiscreteSystem[Field], change: Floats) -> Floats:
        widths = system.function(change).grid.widths
        return np.abs(change).max(axis=-1) @ widths / self.equations.length

    @override
    def of_problem(self, problem: Problem) -> "IntervalGalerkin":
        return IntervalGalerkin(Equations(problem))

    @override
    def stiffness(self, w: Field) -> float:
        """The integral of (|b| + length (|c| + |g|/|w|))/k, for the stiffest equation."""
        equations, gauss = self.equations, table(1, ("gauss", 5))
        where, state = start.at_five_points(equations, w)
        k, b, c = equations.coefficients(where, state)
        terms = equations.evaluator(equations.compiled.weak.values)(DOUBLES, [where], state)
        for i, size in enumerate(w.sizes):
            c[i] = np.abs(c[i]) + np.abs(terms[equations.size + i]) / (size or 1.0)
        return float(
            (((np.abs(b) + equations.length * c) / k @ gauss.weights) @ w.grid.widths).max()
        )

    @override
    def with_layers(self, w: Field, homotopy: float) -> Field:
        return w.on(self._layered(w.grid, w, w.degree, 10 * start.RESOLVED, homotopy))

    @override
    def first_mesh(self, start: Field | None, accuracy: float, arithmetic: Arithmetic) -> Field:
        equations, accuracy = self.equations, min(accuracy, _LEAST_ACCURACY)
        degree = next(degree for digits, degree in _DEGREES if -math.log10(accuracy) <= digits)
        grid = placement.coarse_grid(equations) if start is None else start.grid
        grid = self._layered(grid, start, degree, accuracy)
        w = start and start.on(grid, degree)
        kernels = kernels_for(equations, grid, degree)
        waves = kernels.wave_frequencies(w.coefficients if w else None) if kernels else None
        if waves is None:
            waves = placement.wave_frequencies(equations, grid, self._state(start))
        grid = placement.resolve_waves(grid, waves, degree, accuracy)
        grid = placement.with_features(equations, grid, accuracy, degree)
        if start is None or w is None:
            return self._zero(grid, degree, arithmetic)
        return (w if grid is w.grid else start.on(grid, degree)).converted(arithmetic)

    @override
    def system(self, w: Field, homotopy: float = 1.0) -> GalerkinSystem:
        cells = Cells(w.grid, w.arithmetic, self.equations.breakpoints)
        system = GalerkinSystem(self.equations, cells, w.degree, ADAPTIVE, homotopy)
        system.searching = True
        return system

    @override
    def final_system(self, w: Field) -> GalerkinSystem:
        system = self.system(w)
        system.searching = False
        return system

    @override
    def tails(self, w: Field) -> Floats:
        unseen = unseen_cells(self.equations, w)
        if unseen.any():
            self.narrow_peak = self.place_of(w, int(unseen.argmax()))
        return np.maximum(start.tails(w), _UNSEEN_TAIL * unseen)

    @override
    def refine(self, w: Field, marked: Marks) -> Field:
        grid, marked = with_crossings(self.equations, w, marked)
        grid = placement.refine(grid, marked, self.equations.breakpoints.singular)
        if grid.cells == w.grid.cells:
            return w
        if self.linear:  # Interpolation costs more than the solve that it would save.
            return self._zero(grid, w.degree, w.arithmetic)
        return w.converted(DOUBLES).on(grid).converted(w.arithmetic)

    @override
    def enrich(self, w: Field) -> Field:
        grid, _ = with_crossings(self.equations, w, np.ones(w.grid.cells, dtype=bool))
        return w.on(grid.subdivide(2))

    @override
    def distance(self, first: Field, second: Field) -> Floats:
        return distance(first, second)

    @override
    def cells(self, w: Field) -> int:
        return w.grid.cells

    @override
    def work(self, w: Field) -> float:
        limit = _MAX_WORK_IN_DOUBLES if w.arithmetic is DOUBLES else _MAX_WORK_IN_BALLS
        most_cells = min(limit / (len(w.sizes) * w.degree**2), placement.MAX_ADAPTIVE_CELLS)
        return w.grid.cells / most_cells

    @override
    def place_of(self, w: Field, part: int) -> str:
        return f"x = {w.grid.nodes[part]:.6g}"

    @override
    def in_precision(self, w: Field, arithmetic: Arithmetic) -> Field:
        return w.converted(arithmetic)

    @override
    def remedy(self, w: Field) -> None:
        """None; but bad data, which is the likelier cause, is named."""
        if self.linear:
            cells = Cells(w.grid, DOUBLES, self.equations.breakpoints)
            where = cells.coordinate(ADAPTIVE.tables(w.degree, DOUBLES)[0])
            self.equations.checked_coefficients(where, self.equations.typical_state)

    @override
    def regularised(self, w: Field) -> Callable[[float], Discretisation[Field]] | None:
        if self.equations.compiled.denominators is None:
            return None
        regularisation = Regularisation(self.equations, w)

        def at(progress: float) -> IntervalGalerkin:
            space = IntervalGalerkin(regularisation.at(progress))
            # Wiggles of a poorly resolved solution would reach the pole.
            space.resolved = min(self.resolved, max(0.01 * SMOOTHEST / progress, 1e-13))
            return space

        return at

    @override
    def rounding(self, w: Field) -> Floats:
        return evaluation_rounding(w)

    @override
    def truncate(
        self, w: Field, errors: Floats, allowed: Floats, *, to_doubles: bool
    ) -> tuple[Field, Floats, bool]:
        return truncate(w, errors, allowed, DOUBLES if to_doubles else w.arithmetic)

    def _layered(
        self, grid: Grid, w: Field | None, degree: int, accuracy: float, homotopy: float = 1.0
    ) -> Grid:
        """The grid, which is that of w, with the layers of the equations linearised there."""
        kernels = kernels_for(self.equations, grid, w.degree if w else 1)
        found = kernels and kernels.layer_widths(w.coefficients if w else None, homotopy)
        layers, graded = found or layer_widths(
            self.equations, grid.anchors, self._state(w), homotopy
        )
        return placement.resolve_layers(grid, layers, degree, accuracy, graded=graded)

    def _state(self, w: Field | None) -> State:
        return (lambda _: self.equations.typical_state) if w is None else start.state_in(w)

    def _zero(self, grid: Grid, degree: int, arithmetic: Arithmetic) -> Field:
        shape = self.equations.size, grid.cells, degree + 1
        return Field(grid, arithmetic.zeros(shape), arithmetic)
