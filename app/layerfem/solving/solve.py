"""`solve`: one entry point for every kind of problem."""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from layerfem.environment import checked_imports
from layerfem.errors import InputError
from layerfem.options import Report, SolverOptions
from layerfem.problem.problem import Problem
from layerfem.ranks import require_same, working_on, world
from layerfem.solution import Solution
from layerfem.solving.choice import solver_for
from layerfem.solving.dead_cores import solve_kinetics
from layerfem.solving.table_ranges import check_table_ranges
from layergrid import Grid, MeshSpec

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


def solve(
    problem: Problem,
    *,
    tol: float = 1e-8,
    atol: float = 0.0,
    certify: bool = False,
    digits: int | None = None,
    start: Solution | None = None,
    mesh: str | MeshSpec | Grid | Sequence[Grid] | ArrayLike | None = None,
    cells: int | tuple[int, int] | None = None,
    degree: int | Sequence[int] | None = None,
    method: str = "galerkin",
    estimator: str | None = None,
    quadrature: int | None = None,
    cell_type: str = "quadrilateral",
    backend: str = "auto",
    times: Sequence[float | str | Fraction] | None = None,
    steps: int | None = None,
    stepper: str | None = None,
    progress: Report | None = None,
    at: Sequence[Sequence[float | str | Fraction]] = (),
    comm: "Comm | None" = None,
) -> Solution:
    """Solve a problem and report the error in the maximum norm.

    Without `mesh`, the mesh, degree and precision are chosen so that, for each unknown,
    error <= atol + tol * max|u|. With `mesh`, the problem is solved once on it.

    Args:
        problem: The problem.
        tol: The relative tolerance.
        atol: The absolute tolerance.
        certify: Prove the error in ball arithmetic (1D).
        digits: Work with this many decimal digits (1D).
        start: The solution of a similar problem, to start Newton's method from.
        mesh: A name with settings ("shishkin:sigma=2"), a file of nodes, an array of nodes, or a
            `layergrid.Grid`. On a rectangle, also one array or grid for each axis.
        cells: The number of cells of a named mesh; in 2D, per direction.
        degree: The polynomial degree on `mesh`; in 1D it may be one for each cell.
        method: "galerkin" or "sdfem" in 1D; "galerkin", "combination" or "mixed" in 2D.
        estimator: One of Linß's, which implies his scheme, or "none" to skip the error.
        quadrature: Gauss points in each cell of `mesh` (1D); by default, degree + 4.
        cell_type: "quadrilateral" or "triangle" (2D).
        backend: "tensor" for fast diagonalisation, "dolfinx" for assembly, or "auto" (2D).
        times: With time: those of files, pictures and outputs; by default ten, evenly spaced.
        steps: With time: take this many equal steps, on `mesh` if there is one.
        stepper: For those, "euler", "crank-nicolson", or "dg0", "dg1" and so on.
        progress: With time: called after each step with the work done, its total and a label.
        at: Points (x, y) that `excluded` must not hold, unless the boundary values jump there.
        comm: The MPI ranks that solve a 2D problem together; by default all. With `MPI.COMM_SELF`
            each rank solves its own, as it always does in 1D.

    Returns:
        If the tolerance or the proof was not reached, the best solution found, with `converged`
        false and the cause in `reason`.

    Raises:
        InputError: If the problem or a setting is wrong.
        SolverError: If no solution at all was found.

    Example:
        >>> import layerfem as lf
        >>> solution = lf.solve(lf.Problem(diffusion=1e-16, reaction=1, source=1), tol=1e-10)
        >>> round(float(solution(1e-8)), 8), solution.guarantee
        (0.63212056, 'bound')
    """
    if not isinstance(problem, Problem):
        raise InputError("solve needs a Problem; make one with layerfem.Problem or layerfem.load")
    options = SolverOptions(
        tol=tol,
        atol=atol,
        certify=certify,
        digits=digits,
        mesh=mesh,
        cells=cells,
        degree=degree,
        method=method,
        estimator=estimator,
        quadrature=quadrature,
        cell_type=cell_type,
        backend=backend,
        at=at,
        times=times,
        steps=steps,
        stepper=stepper,
        progress=progress,
    )
    began = time.perf_counter()
    with checked_imports(), working_on(comm):
        # In 1D, and with fast diagonalisation, each rank works by itself.
        together = world() if problem.dimension == 2 and backend != "tensor" else None
        if together is not None:
            require_same(together, "problems", problem.fingerprint)
            with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
                require_same(together, "options", repr(replace(options, progress=None)))
        options.check(problem.dimension)
        _check_start(problem, start)
        solution = solve_kinetics(problem, options, start)
        check_table_ranges(solution)
    solution.comm = together
    solution.seconds = time.perf_counter() - began
    return solution


def create_grid(
    problem: Problem,
    mesh: str | MeshSpec | Grid | ArrayLike,
    *,
    cells: int | tuple[int, int] | None = None,
    degree: int = 1,
) -> Grid | tuple[Grid, Grid]:
    """The nodes that `solve` uses for a mesh, with settings left out taken from the problem.

    On a rectangle there is a grid for each axis. Pass one to `create_mesh` for a DOLFINx mesh. For
    "deboor" it is the uniform start.

    Example:
        >>> import layerfem as lf
        >>> grid = lf.create_grid(lf.Problem(diffusion=1e-12, reaction=4), "hp", degree=8)
        >>> round(float(grid.nodes[1]), 12)
        4e-06

    Raises:
        InputError: If the mesh does not suit the problem or the number of cells.
    """
    if not isinstance(problem, Problem):
        raise InputError("this needs a Problem; make one with layerfem.Problem or layerfem.load")
    options = SolverOptions(mesh=mesh, cells=cells, degree=degree)
    options.check(problem.dimension)
    with checked_imports(), working_on(None):
        return solver_for(problem, options).grids()


def _check_start(problem: Problem, start: Solution | None) -> None:
    if start is not None and not (
        isinstance(start, Solution)
        and start.problem.domain == problem.domain
        and len(start.problem.unknowns) == len(problem.unknowns)
    ):
        raise InputError("start must be a solution with the same domain and as many unknowns")
