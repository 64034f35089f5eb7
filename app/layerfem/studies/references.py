"""What a finite element solution is compared with: the exact one, its interpolant, a finer one."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.equations import Equations
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.solution import Solution
from layerfem.solvers.newton import newton
from layerfem.solving.discrete import Discrete
from layerfem.solving.meshing import check_size
from layerfem.solving.solve import solve
from layerfem.studies.exact import Exact
from layergrid import Grid

PARTS = 4
"""Two bisections."""


def interpolant(exact: Exact, grid: Grid, degree: int, arithmetic: Arithmetic) -> Field:
    """The Lagrange interpolant at the Gauss-Lobatto points."""

    def values(x: Coordinate) -> Array:
        return exact.derivatives(arithmetic, x, None)[0]

    return Field.interpolate(Cells(grid, arithmetic), degree, values, "lobatto")


def bisected(solution: Solution, times: int = 2) -> Solution:
    """On a rectangle: the solution with every cell halved that often, without an error.

    A combination is compared with the Galerkin solution, since its three meshes would not nest.
    """
    assert solution.scheme is not None
    return solve(
        solution.problem,
        mesh=[grid.subdivide(2**times) for grid in solution.grids],
        degree=solution.degree,
        method=solution.scheme.method.replace("combination", "galerkin"),
        cell_type=solution.cell_type,
        backend=solution.scheme.backend,
        estimator="none",
        start=solution,
        comm=solution.comm,
    )


@lru_cache(maxsize=4)
def adaptive_reference(
    equations: Equations, digits: int | None, near: Adapted[Field] | None
) -> Adapted[Field]:
    """The solution on a mesh of the solver's choice, to nearly all the digits of a study."""
    goal = Goal(10.0 ** (4 - min(max(digits or 0, 16), 300)))
    return adapt(IntervalGalerkin(equations), goal, near.reference if near else None)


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
