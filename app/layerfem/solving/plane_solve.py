"""Solving a problem on a rectangle: to a tolerance, or once on a given mesh."""

import time
from functools import partial
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from layerfem.adaptivity.plane_reference import MAX_SECONDS, Companion, find_companion, spectrum
from layerfem.errors import InputError
from layerfem.fem.tensor.budget import OutOfTimeError, within
from layerfem.fem.tensor.distance import distance
from layerfem.fem.tensor.equation import Equation, equation_of
from layerfem.fem.tensor.fields import Field
from layerfem.fem.tensor.galerkin import Scheme, coarsened
from layerfem.fem.tensor.layers import named_grids, survey
from layerfem.fem.tensor.memory import check_memory
from layerfem.fem.tensor.singularities import check_poles
from layerfem.limits import MAX_CELLS
from layerfem.problem.problem import Problem
from layerfem.ranks import on_first, world
from layerfem.solution import Solution
from layerfem.solving.plane_moving import moved_grids
from layergrid import GridError, MeshSpec, parse_spec

MAX_PLANE_DEGREE = 24
_ROUNDING = 16 * float(np.finfo(float).eps)
_COMPANION_SHARE = 0.5


class _Outcome(NamedTuple):
    field: Field
    error: float | None = None
    doubt: str = ""
    obstacle: str = ""


def solve_plane(
    problem: Problem,
    *,
    tol: float = 1e-8,
    atol: float = 0.0,
    mesh: str | MeshSpec | None = None,
    cells: int | tuple[int, int] | None = None,
    degree: int | None = None,
    method: str = "galerkin",
    estimator: str | None = None,
    cell_type: Literal["quadrilateral", "triangle"] = "quadrilateral",
    backend: Literal["auto", "tensor", "dolfinx"] = "auto",
) -> Solution:
    """Solve -d_1 u_xx - d_2 u_yy + g(x, y, u) = 0. Under MPI, all ranks must call it together.

    Args:
        problem: A problem in two dimensions.
        tol: Without a mesh, refine until the error is at most `atol + tol * max|u|`.
        atol: See `tol`.
        mesh: The mesh of each direction; with it there is one solve, and the error that it has.
        cells: The cells in each direction, or in x and in y.
        degree: The degree on a given mesh; 1 by default.
        method: "galerkin", or on a given mesh "combination" or "mixed".
        estimator: "none" skips the error on a given mesh.
        cell_type: Quadrilaterals, or each cut into two triangles.
        backend: "auto" is "tensor" for quadrilaterals in one process, else "dolfinx".

    Raises:
        InputError: If a setting does not suit the problem, or the job would not fit into memory.
        SolverError: If a linear solve or Newton's method fails.
    """
    started = time.perf_counter()
    if problem.dimension != 2:
        raise InputError("this problem is on an interval, not on a rectangle; use layerfem.solve")
    scheme = _scheme(method, cell_type, backend)
    if estimator not in (None, "none"):
        raise InputError(
            f"the estimator {estimator!r} is for one dimension; on a rectangle leave it out, or"
            " give 'none' to skip the error"
        )
    equation = equation_of(problem)
    check_poles(equation, equation.outline)
    if mesh is not None:
        outcome = _on_mesh(equation, scheme, mesh, cells, degree, judge=estimator is None)
    elif method != "galerkin" or estimator or cells is not None or degree is not None:
        raise InputError(
            "without a mesh the cells, the degree, the method and the estimator are chosen for you;"
            " leave them out, or add a mesh such as --mesh shishkin --cells 64"
        )
    elif not (0 <= tol < np.inf and 0 <= atol < np.inf and tol + atol > 0):
        raise InputError(
            "tol and atol must not be negative, and one must be positive; try tol=1e-8"
        )
    else:
        outcome = _to_tolerance(equation, scheme, tol, atol)
    field, error, doubt, obstacle = outcome
    return Solution(
        problem=problem,
        field=field,
        scheme=scheme,
        error=error,
        guarantee=None if error is None else "estimate" if doubt else "bound",
        converged=not obstacle,
        reason="; ".join(filter(None, (obstacle, doubt))),
        seconds=time.perf_counter() - started,
    )


def _scheme(method: str, cell_type: str, backend: str) -> Scheme:
    for name, value, known in (
        ("method", method, ("galerkin", "combination", "mixed")),
        ("cell type", cell_type, ("quadrilateral", "triangle")),
        ("backend", backend, ("auto", "tensor", "dolfinx")),
    ):
        if value not in known:
            raise InputError(f"there is no {name} {value!r} on a rectangle; use {', '.join(known)}")
    if method != "galerkin" and cell_type == "triangle":
        raise InputError(f"the {method} method is for quadrilaterals; leave the cell type out")
    assembled, comm = method == "mixed" or cell_type == "triangle", world()
    if backend == "tensor" and assembled:
        raise InputError("the tensor backend has no triangles and no mixed method; use 'auto'")
    if backend == "dolfinx" or (backend == "auto" and (assembled or comm is not None)):
        return Scheme(method, cell_type, "dolfinx", comm)
    return Scheme(method, cell_type, "tensor")


def _on_mesh(
    equation: Equation,
    scheme: Scheme,
    mesh: str | MeshSpec,
    cells: int | tuple[int, int] | None,
    degree: int | None,
    *,
    judge: bool,
) -> _Outcome:
    degree = 1 if degree is None else degree
    if not (isinstance(degree, Integral) and 1 <= degree <= MAX_PLANE_DEGREE):
        raise InputError(f"on a rectangle the degree is 1 to {MAX_PLANE_DEGREE}, not {degree}")
    if scheme.method == "mixed" and degree != 1:
        raise InputError("the mixed method has the lowest order only; use degree 1")
    counts = tuple(cells) if isinstance(cells, tuple | list) else (cells, cells)
    if len(counts) != 2 or not all(n is None or isinstance(n, Integral) for n in counts):
        raise InputError(f"cells is a whole number, or one for x and one for y, not {cells!r}")
    if counts[0] and counts[1] and min(counts[0], counts[1]) > 0:
        check_memory(equation, scheme, counts[0], counts[1], degree)
        if max(counts[0], counts[1]) > MAX_CELLS:
            raise InputError(f"{cells} cells are too many; use at most {MAX_CELLS} in a direction")
    try:
        spec = mesh if isinstance(mesh, MeshSpec) else parse_spec(mesh)
    except GridError as error:
        raise InputError(str(error)) from None
    grids = on_first(
        scheme.comm, lambda: named_grids(equation, spec, (counts[0], counts[1]), degree)
    )
    check_memory(equation, scheme, grids[0].cells, grids[1].cells, degree)
    if spec.name == "deboor":
        grids = on_first(scheme.comm, partial(moved_grids, equation, grids, degree))
    if scheme.method == "combination":
        for grid in grids:
            coarsened(grid)
    if not judge:
        return _Outcome(scheme.solve(equation, grids, degree, survey(equation).field))
    first = on_first(scheme.comm, lambda: find_companion(equation, 1e-4, 0))
    field, companion = (
        scheme.solve(equation, grids, degree, None if equation.linear else first.field),
        first,
    )
    for _ in range(3):
        gap = distance(field, companion.field, scheme.comm, rough=True)
        if companion.obstacle or companion.error <= gap / 8:
            break
        wanted = max(gap / 16, 2e-11 * field.scale)
        if companion.error <= wanted:
            break
        finer = partial(find_companion, equation, 0, wanted, companion)
        companion = on_first(scheme.comm, finer)
    fault = companion.obstacle if companion.hopeless else ""
    return _Outcome(field, _error(field, companion, scheme), companion.doubt, fault)


def _to_tolerance(equation: Equation, scheme: Scheme, tol: float, atol: float) -> _Outcome:
    """The lowest degree that meets the tolerance on the companion's mesh: its error is sharp."""
    share = _COMPANION_SHARE
    companion = on_first(scheme.comm, lambda: find_companion(equation, share * tol, share * atol))
    rich = companion.field
    allowed = atol + tol * max(0.0, rich.scale - companion.error)
    by_order = spectrum(rich, 0).max(axis=0) + spectrum(rich, 1).max(axis=0)
    dropped = np.cumsum(by_order[::-1])[::-1]
    enough = np.flatnonzero(dropped[2:] <= max(allowed - companion.error, 0))
    first = int(enough[0]) + 1 if len(enough) else rich.degree
    # P_k lacks the mixed terms of Q_k, and may need a higher degree than the companion's.
    last = rich.degree + (6 if scheme.cell_type == "triangle" and companion.error < allowed else 0)
    deadline = time.thread_time() + MAX_SECONDS / 4
    for degree in range(first, last + 1):
        known = degree == rich.degree and scheme.backend == "tensor"
        try:
            # The companion is itself an answer of the tensor backend, only with more unknowns.
            with within(deadline - time.thread_time() if scheme.backend == "tensor" else np.inf):
                field = rich if known else scheme.solve(equation, rich.grids, degree, rich)
        except OutOfTimeError:
            continue
        error = _error(field, companion, scheme)
        if error <= allowed:
            return _Outcome(field, error, companion.doubt)
    obstacle = companion.obstacle or "no degree on this mesh reaches the tolerance"
    return _Outcome(field, error, companion.doubt, f"the tolerance was not reached: {obstacle}")


def _error(field: Field, companion: Companion, scheme: Scheme) -> float:
    """|u - u_h| <= |u_h - w| + |u - w|, and the rounding of a value that is asked for later."""
    gap = 0.0 if field is companion.field else distance(field, companion.field, scheme.comm)
    return gap + companion.error + _ROUNDING * field.scale
