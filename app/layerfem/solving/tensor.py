"""What only reaction-diffusion on a rectangle has: given meshes, methods and backends.

Fast diagonalisation gives every reference solution. Under MPI it runs on the first rank, which is
faster than DOLFINx on a few.
"""

import math
from contextlib import closing, suppress
from dataclasses import replace
from typing import override

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.adaptivity.reference import compare
from layerfem.errors import InputError, SolverError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.fem.tensor.axis import Axis, to_legendre
from layerfem.fem.tensor.discretisation import TensorGalerkin
from layerfem.fem.tensor.equation import Equation, equation_of
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals
from layerfem.fem.tensor.galerkin import Scheme, interpolate
from layerfem.fem.tensor.layers import layers_along
from layerfem.fem.tensor.memory import check_memory
from layerfem.mesh.given import axis_grid, spec_of
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.ranks import on_first, world
from layerfem.solution import Solution
from layerfem.solvers.continuation import first_solution
from layerfem.solvers.newton import solve_on_mesh
from layerfem.solving.solver import Solver
from layergrid import Grid, GridError, equidistribute
from layergrid.grid import Floats

MAX_PLANE_DEGREE = 24
_MAX_MONITOR_ORDER = 12
_MORE_FOR_TRIANGLES = 6  # P_k lacks the mixed terms of Q_k, and may need a higher degree.


class TensorSolver(Solver[Field]):
    """Under MPI, all ranks must call each method together."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self.equation, self.scheme = equation_of(problem), _scheme(options)
        self._fast = TensorGalerkin(self.equation)
        super().__init__(TensorGalerkin(self.equation, self.scheme), options)

    @override
    def solve(self, start: Solution | None) -> Solution:
        """If no tensor mesh can follow a jump, at a point or along a curve, curved cells try."""
        solution, options = super().solve(start), self.options
        if solution.converged or options.mesh is not None:
            return solution
        from layerfem.solving.mapped import MappedSolver  # Only this needs DOLFINx.

        with suppress(InputError, SolverError):
            solver = MappedSolver(self.space.problem, options)
            if solver.space.excluded or not solver.space.geometry.patches.upright:
                other = solver.solve(None)
                if other.converged or (other.error or 0.0) < (solution.error or 0.0) / 2:
                    return other
        return solution

    @override
    def adapted(self, goal: Goal, earlier: Field | None) -> Adapted[Field]:
        """If DOLFINx is asked for: the lowest degree that meets the goal on that mesh."""
        adapted = self._reference(goal, earlier)
        if self.options.backend != "dolfinx" and self.scheme.cell_type == "quadrilateral":
            return adapted
        w, allowed = adapted.reference, goal.allowed(adapted.reference)
        more = self.scheme.cell_type == "triangle" and not adapted.failure
        for degree in range(adapted.field.degree, w.degree + 1 + more * _MORE_FOR_TRIANGLES):
            field = solve_on_grids(self.equation, self.scheme, w.grids, degree, w)
            errors = (
                self.space.distance(field, w) + adapted.estimate.errors + self.space.rounding(w)
            )
            if (errors <= allowed).all():
                return replace(adapted, field=field, errors=errors)
        failure = adapted.failure or "no degree on this mesh reaches the tolerance; loosen it"
        return replace(adapted, field=field, errors=errors, failure=failure)

    @override
    def on_mesh(self, earlier: Field | None) -> Solution:
        near = self._near(earlier)
        grids = self.grids(near)
        if (spec := spec_of(self._meshes[0])) and spec.name == "deboor":
            order = min(self._degree + 1, _MAX_MONITOR_ORDER)
            w = self._reference(Goal(10.0 ** -(3 + order / 2)), near).reference
            x, y = (_equidistributed(w, axis, order, grids[axis].cells) for axis in (0, 1))
            grids = x, y
        field = solve_on_grids(self.equation, self.scheme, grids, self._degree, near)
        if self.options.estimator == "none":
            return self.solution(field)
        first = self._reference(Goal(self.space.loosest), near)
        errors, adapted = compare(self.space, field, first, self._reference)
        return self.solution(field, errors, adapted.estimate, adapted.estimate.obstacle)

    @override
    def solution(
        self,
        field: Field,
        errors: Floats | None = None,
        estimate: ErrorEstimate[Field] | None = None,
        failure: str = "",
    ) -> Solution:
        solution = super().solution(field, errors, estimate, failure)
        solution.scheme = self.scheme
        return solution

    @override
    def grids(self, near: Field | None = None) -> Grids:
        """The mesh of the options, with settings left out taken from the problem.

        Raises:
            InputError: If it does not suit, or the solve would not fit into memory.
        """
        equation, cells, degree = self.equation, self.options.cells, self._degree
        counts = tuple(cells) if isinstance(cells, tuple | list) else (cells, cells)
        if len(counts) != 2:
            raise InputError(f"cells is a whole number, or one for x and one for y, not {cells!r}")
        if counts[0] and counts[1]:
            check_memory(equation, self.scheme, counts[0], counts[1], degree)
        near = near or self._near(None)

        def along(axis: int) -> Grid:
            places, layers = equation.breakpoints[axis].places, layers_along(equation, axis, near)
            try:
                return axis_grid(self._meshes[axis], places, counts[axis], degree, lambda: layers)
            except GridError as error:
                name = equation.problem.coordinates[axis]
                raise InputError(f"the mesh in {name}: {error}") from None

        x, y = on_first(self.scheme.comm, lambda: (along(0), along(1)))
        check_memory(equation, self.scheme, x.cells, y.cells, degree)
        return x, y

    @property
    def _meshes(self) -> list[object]:
        """One mesh for both axes, or a pair of them."""
        mesh = self.options.mesh
        pair = list(mesh) if isinstance(mesh, tuple | list | np.ndarray) else []
        if len(pair) == 2 and (isinstance(pair[0], Grid) or np.ndim(pair[0]) == 1):
            return pair
        return [mesh, mesh]

    @property
    def _degree(self) -> int:
        degree = np.asarray(self.options.degree or 1)
        if degree.ndim or degree > MAX_PLANE_DEGREE:
            raise InputError(f"on a rectangle the degree is 1 to {MAX_PLANE_DEGREE}, not {degree}")
        if self.scheme.method == "mixed" and degree != 1:
            raise InputError("the mixed method has the lowest order only; use degree 1")
        return int(degree)

    def _reference(self, goal: Goal, earlier: Field | None) -> Adapted[Field]:
        return on_first(self.scheme.comm, lambda: adapt(self._fast, goal, earlier))

    def _near(self, earlier: Field | None) -> Field | None:
        """For a nonlinear problem, a rough solution: it picks the branch and shows the layers."""
        if self.equation.linear:
            return None
        with suppress(SolverError):  # The given mesh may still succeed, and else will say why not.
            return on_first(self.scheme.comm, lambda: first_solution(self._fast, earlier))
        return earlier or next(self._fast.starts())


def solve_on_grids(
    equation: Equation, scheme: Scheme, grids: Grids, degree: int, start: Field | None
) -> Field:
    """The discrete solution on a given mesh. For a nonlinear problem, `start` picks the branch."""
    if scheme.method == "combination":
        return _combination(equation, replace(scheme, method="galerkin"), grids, degree, start)

    def solve() -> Field:
        with closing(TensorGalerkin(equation, scheme, to_rounding=False)) as space:
            first = interpolate(None if space.linear else start, grids, degree)
            return solve_on_mesh(space, first).w

    return on_first(scheme.comm, solve) if scheme.backend == "tensor" else solve()


def _scheme(options: SolverOptions) -> Scheme:
    method, cell_type, backend = options.method, options.cell_type, options.backend
    if method != "galerkin" and cell_type == "triangle":
        raise InputError(f"the {method} method is for quadrilaterals; leave the cell type out")
    assembled, comm = method == "mixed" or cell_type == "triangle", world()
    if backend == "tensor" and assembled:
        raise InputError("the tensor backend has no triangles and no mixed method; use 'auto'")
    if backend == "dolfinx" or assembled:
        return Scheme(method, cell_type, "dolfinx", comm)
    return Scheme(method, cell_type, "tensor", comm if backend == "auto" else None)


def _combination(
    equation: Equation, scheme: Scheme, grids: Grids, degree: int, start: Field | None
) -> Field:
    """u(N, N^) + u(N^, N) - u(N^, N^) with N^ = sqrt(N), on the fine mesh: Roos, Section 3."""
    (x, y), (coarse_x, coarse_y) = grids, map(_coarsened, grids)
    first, second, both = (
        interpolate(solve_on_grids(equation, scheme, pair, degree, start), grids, degree).values
        for pair in ((x, coarse_y), (coarse_x, y), (coarse_x, coarse_y))
    )
    return Quadrilaterals(grids, degree, first + second - both)


def _coarsened(grid: Grid) -> Grid:
    """Every sqrt(N)-th node, and the anchors. It keeps the transition points of a Shishkin mesh."""
    step = math.isqrt(grid.cells)
    if step**2 != grid.cells or step % 4:
        near = 4 * max(1, round(math.sqrt(grid.cells) / 4))
        raise InputError(
            "the combination technique needs N cells with sqrt(N) a multiple of 4 (16, 64, 144,"
            f" 256, ...), not {grid.cells}; use {near**2}"
        )
    return Grid.from_offsets(grid.anchors, grid.index[::step], grid.offsets[::step])


def _equidistributed(w: Field, axis: int, order: int, cells: int) -> Grid:
    """De Boor's mesh along an axis, with the monitor max |d^order w|^(1/order)."""
    fine, along = w.grids[axis].subdivide(4), Axis(w.grids[1 - axis], w.degree).nodes
    across = Axis(fine, order).nodes
    values = w.on_tensor(along, across).T if axis else w.on_tensor(across, along)
    local = np.lib.stride_tricks.sliding_window_view(values, order + 1, 0)[::order]
    weights = np.abs(local @ to_legendre(order)[-1]).max(axis=1) ** (1 / order)
    # A quarter of the weight is spread evenly, so that no cell grows without limit.
    weights += (weights.sum() / 3 or 1) * fine.widths / fine.widths.sum()
    try:
        return equidistribute(fine, weights, cells)
    except GridError as error:
        raise InputError(f"the mesh in {'xy'[axis]}: {error}") from None
