"""What a finite element solution is compared with: the exact one, its interpolant, a finer one."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.breakpoints import (
    MAX_BREAKPOINTS,
    Breakpoints,
    add_place,
    find_breakpoints,
)
from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import special_places
from layerfem.coefficients.roots import feature_places
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.symbols import X
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.sampling import resolution_for
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.solvers.newton import newton
from layerfem.solving.discrete import Discrete
from layerfem.solving.meshing import check_size
from layerfem.studies.norms import Gap
from layergrid import Grid

PARTS = 4
"""Two bisections."""


class Exact:
    """A problem's known solution.

    Attributes:
        guide: A grid with nodes on its kinks, in whose cells samples see all its features.
    """

    def __init__(self, equations: Equations) -> None:
        problem, tape = equations.problem, equations.compiled.exact
        if tape is None or problem.model.exact is None:
            equations.refuse("there is no `exact` to measure against; add it to the problem")
        self._size, self._evaluator = equations.size, equations.evaluator(tape)
        own = find_breakpoints(problem.model.exact, problem.parameters, equations.interval)
        places = list(special_places(equations))
        for place in [*own.places, *feature_places(self._evaluator, equations.interval)][
            :MAX_BREAKPOINTS
        ]:
            add_place(places, place)
        anchors = tuple(sorted(places))
        self._own = Breakpoints(anchors, own.singular)
        self.guide = _guide(self._evaluator, self._own)

    def __call__(self, arithmetic: Arithmetic, where: Coordinate, orders: int = 0) -> Array:
        """The values, and with `orders` = 1 the slopes, by derivative, unknown and point."""
        values = self._evaluator(arithmetic, [where], careful=True)[: (orders + 1) * self._size]
        stacked = np.array([np.broadcast_to(value, where.offsets.shape) for value in values])
        return stacked.reshape(orders + 1, self._size, *where.offsets.shape)

    def minus(self, field: Field, *, plainly: bool = False) -> Gap:
        """U - field. With `plainly`, its grid is the field's own."""
        grid = field.grid if plainly else field.grid.union(self.guide)
        parents = field.grid.locate(grid.inside(np.arange(grid.cells), 0.5))[0]
        subinterval = None if plainly else self._own.of_cells(grid)
        arithmetic = field.arithmetic

        def sample(where: Coordinate, cells: Array, orders: int) -> Array:
            ours = np.array([field.at(where, k, parents[cells]) for k in range(orders + 1)])
            if subinterval is None:
                where = replace(where, probes=None)
            else:
                where = replace(where, probes=self._own.probes, subinterval=subinterval[cells])
            with arithmetic.active():
                return to_floats(self(arithmetic, where, orders) - ours)

        noise = 16 * arithmetic.epsilon * field.sizes
        return Gap(grid, field.degree, arithmetic, sample, noise)

    def interpolant(self, grid: Grid, degree: int, arithmetic: Arithmetic) -> Field:
        """The Lagrange interpolant at the Gauss-Lobatto points."""
        cells = Cells(grid, arithmetic)
        return Field.interpolate(cells, degree, lambda x: self(arithmetic, x)[0], "lobatto")


def _guide(evaluator: Evaluator, breakpoints: Breakpoints) -> Grid:
    grid = Grid.from_nodes(breakpoints.places, breakpoints.places)
    return resolution_for(evaluator, grid, breakpoints, {}).grids[X]


exact_of = lru_cache(maxsize=4)(Exact)


@lru_cache(maxsize=4)
def adaptive_reference(
    equations: Equations, digits: int | None, near: Adapted[Field] | None
) -> Adapted[Field]:
    """The solution on a mesh of the solver's choice, to nearly all the digits of a study."""
    goal = Goal(10.0 ** (4 - min(max(digits or 0, 16), 300)))
    return adapt(IntervalGalerkin(equations), goal, near.reference if near else None)


def gap_between(first: Field, second: Field) -> Gap:
    """First - second on any two grids, rounded to doubles after the subtraction."""
    arithmetic = max(first.arithmetic, second.arithmetic, key=lambda each: each.bits)
    fields = first.converted(arithmetic), second.converted(arithmetic)
    grid = first.grid.union(second.grid)
    middles = grid.inside(np.arange(grid.cells), 0.5)
    parents = [field.grid.locate(middles)[0] for field in fields]

    def sample(where: Coordinate, cells: Array, orders: int) -> Array:
        a, b = (
            np.array([field.at(where, k, own[cells]) for k in range(orders + 1)])
            for field, own in zip(fields, parents, strict=True)
        )
        with arithmetic.active():
            return to_floats(a - b)

    noise = 16 * arithmetic.epsilon * np.maximum(first.sizes, second.sizes)
    return Gap(grid, max(first.degree, second.degree), arithmetic, sample, noise)


def difference(first: Field, second: Field) -> Field:
    """First - second on one grid, rounded to doubles after the subtraction."""
    with first.arithmetic.active():
        return Field(first.grid, to_floats(first.coefficients - second.coefficients))


def bisected_difference(equations: Equations, discrete: Discrete) -> Field:
    """The solution on the twice bisected mesh minus the given one (Linß, Section 3.4), in doubles.

    A small difference is one Newton step from the given solution: its residual needs the many
    digits, but the step itself does not.
    """
    field = discrete.field
    check_size(equations, field.grid.cells, field.degree, field.arithmetic.digits, PARTS)
    degrees = np.repeat(discrete.degrees, PARTS)

    def system(arithmetic: Arithmetic) -> GalerkinSystem:
        cells = Cells(field.grid, arithmetic, equations.breakpoints, parts=PARTS)
        return GalerkinSystem(equations, cells, degrees, discrete.scheme)

    if field.arithmetic is not DOUBLES:
        # In this order, the many-digit arrays are gone before the matrix takes its memory.
        if discrete.estimate is not None and discrete.estimate._residual is not None:
            residual = _weak_residual(field, discrete.estimate._residual)
        else:
            residual = system(field.arithmetic).residual(field.split(PARTS))
        rounded = system(DOUBLES)
        step = Linearisation(rounded, field.converted(DOUBLES).split(PARTS)).solve(residual)
        if equations.compiled.linear or (np.abs(step).max(axis=(1, 2)) <= 1e-8 * field.sizes).all():
            return Field(rounded.cells.grid, -step)
    precise, u = system(field.arithmetic), field.split(PARTS)
    finer = newton(precise, u).u
    return difference(*(Field(precise.cells.grid, each, field.arithmetic) for each in (finer, u)))


def _weak_residual(field: Field, strong: Array) -> Array:
    """That of scheme (2.3) on the twice bisected mesh, from the strong one at its knots.

    Integrated by parts, it is the strong residual plus the kinks at the nodes. Both are small, so
    from here on doubles will do.
    """
    r = field.degree
    by_part = sliding_window_view(strong, r + 1, axis=-1)[:, :, ::r]
    tests = table(r, ("equispaced", r + 1)).tests[0]
    weak = by_part @ tests * (field.grid.widths / PARTS)[:, None, None]
    slopes = field.cells.sample(
        field.coefficients, table(r, ("equispaced", 2), field.arithmetic), 1
    )
    with field.arithmetic.active():
        weak[:, 1:, 0, 0] += to_floats(slopes[:, :-1, 1] - slopes[:, 1:, 0])
    weak = weak.reshape(len(weak), -1, r + 1)
    weak[:, 1:, 0] += weak[:, :-1, 1]
    weak[:, 0, 0] = weak[:, :, 1] = 0.0
    return weak


def chi(gap: Field, degrees: Array) -> float:
    """Linß's chi, Section 3.4: a `bisected_difference` at 4r + 1 points of each coarse cell."""
    degrees = np.repeat(degrees, PARTS)
    largest = 0.0
    for r in np.unique(degrees).tolist():
        values = gap.cells.sample(
            gap.coefficients, table(r, ("equispaced", r + 1)), 0, degrees == r
        )
        largest = max(largest, float(np.abs(values).max()))
    return largest
