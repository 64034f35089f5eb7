"""From what a user gives as a mesh to a grid that suits the problem."""

from functools import lru_cache

import numpy as np

from layerfem import limits
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, arithmetic_for
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.placement import coarse_grid
from layerfem.fem.interval.start import state_in
from layerfem.fem.memory import available_bytes, too_large
from layerfem.mesh.given import axis_grid, spec_of
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solving.layer_model import layers_of
from layergrid import Grid, GridError, Layer

DEFAULT_CELLS = 64
_COUNT_THEMSELVES = ("hp", "geometric", "file")
_MOST_ENTRIES = 2**31 - 1
"""PETSc numbers the entries of a matrix with 32 bits."""


def line_equations(problem: Problem) -> Equations:
    """The equations of a problem, which must be a steady two-point problem."""
    if not isinstance(problem, Problem) or problem.dimension != 1:
        raise InputError("this needs a Problem on an interval; make one with layerfem.load")
    if not problem.model.is_two_point or problem.time:
        raise InputError(
            "this is for steady problems of second order on a finite interval, with half the"
            " conditions at each end; for others, use the error that solve reports"
        )
    return equations_of(problem.current())


@lru_cache(maxsize=4)
def adaptive_solution(equations: Equations, earlier: Field | None = None) -> Adapted[Field] | None:
    """For a nonlinear problem: the solution that picks the branch and shows the layers."""
    return (
        None
        if equations.compiled.linear
        else adapt(IntervalGalerkin(equations), Goal(1e-7), earlier)
    )


def degrees_of(settings: SolverOptions) -> Array:
    """One degree, or one for each cell, as an array."""
    return np.asarray(1 if settings.degree is None else settings.degree)


def grid_for(equations: Equations, settings: SolverOptions, near: Adapted[Field] | None) -> Grid:
    """The grid of the settings, with every kink and jump of the data as a node and an anchor.

    Args:
        equations: The problem.
        settings: Its mesh, cells, degree and digits.
        near: The result of `adaptive_solution`.

    Raises:
        InputError: If the mesh does not suit, the job is too large, or the data is not finite.
    """
    cells, degrees = settings.cells, degrees_of(settings)
    if isinstance(cells, tuple | list) or degrees.ndim > 1:
        raise InputError("in 1D, give one number of cells, and one degree or one for each cell")
    degree, spec = int(degrees.max()), spec_of(settings.mesh)
    if cells is None and spec is not None and spec.name not in _COUNT_THEMSELVES:
        cells = degrees.size if degrees.ndim else DEFAULT_CELLS
    if cells is not None:
        check_size(equations, int(cells), degree, settings.digits)
    solution = near.reference.converted(DOUBLES) if near else None
    _check_data(equations, coarse_grid(equations).subdivide(8), solution)
    try:
        places = equations.breakpoints.places
        grid = axis_grid(settings.mesh, places, cells, degree, lambda: _layers(equations, near))
    except GridError as error:
        equations.refuse(str(error))
    if degrees.ndim and degrees.size != grid.cells:
        raise InputError(
            f"there are {degrees.size} degrees for {grid.cells} cells; give one degree, or one for"
            " each cell (a kink or jump of the data may have added a node)"
        )
    check_size(equations, grid.cells, degree, settings.digits)
    _check_data(equations, grid, solution)
    return grid


def needed_bytes(unknowns: int, cells: int, degree: int, digits: int | None) -> float:
    """About the peak memory of a solve: the matrix and its factors, then the many-digit arrays."""
    numbers = unknowns * (degree + 1)
    ball = 0 if digits is None else 96 + arithmetic_for(digits).bits / 8
    return cells * (600 + 56 * numbers**2 + (3 * numbers + 6) * ball)


def fits(equations: Equations, cells: int, degree: int, digits: int | None) -> bool:
    """Whether a solve is within the limits and the memory of this machine."""
    return (
        cells <= limits.MAX_CELLS
        and cells * (equations.size * (degree + 1)) ** 2 <= _MOST_ENTRIES
        and needed_bytes(equations.size, cells, degree, digits) <= available_bytes()
    )


def check_size(
    equations: Equations, cells: int, degree: int, digits: int | None, parts: int = 1
) -> None:
    """Refuse a solve on `parts` * `cells` cells that is too large, with a count that is not."""
    if not fits(equations, parts * cells, degree, digits):
        job = f"{cells} cells of degree {degree}{f' in {digits} digits' if digits else ''}"
        job += f", with a reference on {parts} times as many," if parts > 1 else ""
        needed = needed_bytes(equations.size, parts * cells, degree, digits)
        raise too_large(
            job,
            needed,
            available_bytes(),
            lambda n: fits(equations, parts * n, degree, digits),
            "cells",
        )


@lru_cache(maxsize=4)
def _layers(equations: Equations, near: Adapted[Field] | None) -> list[Layer]:
    return layers_of(equations, near.reference.converted(DOUBLES) if near else None)


def _check_data(equations: Equations, grid: Grid, solution: Field | None) -> None:
    cells = Cells(grid, DOUBLES, equations.breakpoints)
    for batch in cells.batches(16 * equations.size):
        where = cells.coordinate(table(1, ("gauss", 3)), batch)
        state = state_in(solution)(where) if solution else equations.typical_state
        equations.checked_coefficients(where, state)
