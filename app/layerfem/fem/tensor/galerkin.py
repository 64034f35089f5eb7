"""One Galerkin solve on a given mesh, by either backend, and the combination of three."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from layerfem.errors import InputError, SolverError
from layerfem.fem.tensor.axis import Axis
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals, Triangles
from layerfem.fem.tensor.newton import System, newton
from layerfem.fem.tensor.system import TensorSystem, tensor_rule
from layergrid.grid import Floats, Grid


@dataclass(frozen=True)
class Scheme:
    """How a problem is discretised, apart from the mesh and the degree.

    Attributes:
        method: "galerkin", "combination" or "mixed".
        cell_type: "quadrilateral" or "triangle".
        backend: What assembles and solves.
        comm: The ranks that share the work of DOLFINx; None for one process.
    """

    method: str = "galerkin"
    cell_type: str = "quadrilateral"
    backend: Literal["tensor", "dolfinx"] = "tensor"
    comm: Any = None

    def solve(
        self, equation: Equation, grids: Grids, degree: int, start: Field | None = None
    ) -> Field:
        """The discrete solution. For a nonlinear problem, `start` picks the branch."""
        if self.method == "mixed":
            from layerfem.fem.tensor.mixed import solve_mixed

            return solve_mixed(equation, grids, self.comm, start)
        if self.method == "combination":
            return self._combination(equation, grids, degree, start)
        return self._galerkin(equation, grids, degree, start)

    def _galerkin(
        self, equation: Equation, grids: Grids, degree: int, start: Field | None
    ) -> Field:
        if self.backend == "tensor":
            values, correction = solve_tensor(equation, grids, degree, start)
            values += correction
            return Quadrilaterals(grids, degree, values)
        from layerfem.fem.tensor.assembled import AssembledSystem

        system = AssembledSystem(equation, grids, degree, self.cell_type, self.comm)
        try:
            starts = (values[system.places] for values in _starts(equation, grids, degree, start))
            state, correction = _first_solution(system, starts, polish=False)
        finally:
            system.destroy()
        kind = Triangles if self.cell_type == "triangle" else Quadrilaterals
        return kind(grids, degree, system.gather(state + correction))

    def _combination(
        self, equation: Equation, grids: Grids, degree: int, start: Field | None
    ) -> Field:
        """u(N, N^) + u(N^, N) - u(N^, N^) with N^ = sqrt(N), on the fine mesh: Roos, Section 3."""
        (x, y), (coarse_x, coarse_y) = grids, map(coarsened, grids)
        nodes = Axis(x, degree).nodes, Axis(y, degree).nodes
        first, second, both = (
            self._galerkin(equation, pair, degree, start).on_tensor(*nodes)
            for pair in ((x, coarse_y), (coarse_x, y), (coarse_x, coarse_y))
        )
        return Quadrilaterals(grids, degree, first + second - both)


def coarsened(grid: Grid) -> Grid:
    """Every sqrt(N)-th node, and the anchors. It keeps the transition points of a Shishkin mesh.

    Raises:
        InputError: If sqrt(N) is not a multiple of 4.
    """
    step = math.isqrt(grid.cells)
    if step**2 != grid.cells or step % 4:
        near = 4 * max(1, round(math.sqrt(grid.cells) / 4))
        raise InputError(
            "the combination technique needs N cells with sqrt(N) a multiple of 4 (16, 64, 144,"
            f" 256, ...), not {grid.cells}; use {near**2}"
        )
    return Grid.from_offsets(grid.anchors, grid.index[::step], grid.offsets[::step])


def solve_tensor(
    equation: Equation,
    grids: Grids,
    degree: int,
    start: Field | None = None,
    *,
    polish: bool = False,
) -> tuple[Floats, Floats]:
    """The nodal values of the Q_k solution, as a sum of two arrays: see `newton`."""
    system = TensorSystem(equation, tensor_rule(grids, degree))
    try:
        return _first_solution(system, _starts(equation, grids, degree, start), polish=polish)
    except SolverError:
        if not equation.linear:
            raise
    # Eigenvectors lose their accuracy once the cells' widths span some twenty decades.
    system.direct = False
    return _first_solution(system, _starts(equation, grids, degree, start), polish=polish)


def _first_solution(
    system: System, starts: Iterator[Floats], *, polish: bool
) -> tuple[Floats, Floats]:
    failures = []
    for start in starts:
        try:
            return newton(system, start, polish=polish)
        except SolverError as failure:
            failures.append(failure)
    raise failures[0]


def _starts(equation: Equation, grids: Grids, degree: int, start: Field | None) -> Iterator[Floats]:
    """Nodal values to start from, the most promising first."""
    axes = Axis(grids[0], degree), Axis(grids[1], degree)
    x, y = axes[0].nodes, axes[1].nodes
    if start is not None:
        yield with_given_values(equation, axes, start.on_points(x.points, y.points))
        return
    yield with_given_values(equation, axes, equation.start(x, y))
    if not equation.linear and equation.terms.guess is None:
        # At a round value, a term such as u^3 or log(u) may have no slope or no value.
        for shift in 0.5, -0.5:
            yield with_given_values(equation, axes, equation.start(x, y) + shift)


def with_given_values(equation: Equation, axes: tuple[Axis, Axis], values: Floats) -> Floats:
    """Overwrite the Dirichlet sides. Where two disagree at a corner, it gets their mean."""
    given = {s: equation.given_values(s, axes[1 - s.axis].nodes) for s in equation.sides if s.fixed}
    for side, data in given.items():
        values[side.index] = data
    for side, data in given.items():
        for other in given:
            if (side.axis, other.axis) == (0, 1):
                values[-side.end, -other.end] = np.mean([data[-other.end], given[other][-side.end]])
    return values
