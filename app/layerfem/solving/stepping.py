"""A time-dependent problem on equal steps and one mesh, and its distance from an adaptive solve."""

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from numbers import Integral
from typing import NamedTuple, cast

import numpy as np

from layerfem.adaptivity.evolution import Evolved, evolve
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.marching import MAX_HISTORY_BYTES, MAX_STEPS
from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import InputError, SolverError
from layerfem.estimators.reconstruction import Reconstruction
from layerfem.fem.interval.admissible import check_parabolic, check_size
from layerfem.fem.interval.distance import distance
from layerfem.fem.interval.history import History
from layerfem.fem.interval.profiles import initial_profile, interpolant
from layerfem.mesh.rules import chebyshev
from layerfem.options import LINSS_ESTIMATORS, SolverOptions
from layerfem.problem.frozen import frozen
from layerfem.solvers.steppers import Stepper, take_steps
from layerfem.solving.interval import IntervalSolver
from layergrid.grid import Floats, Grid

_REFERENCE = Goal(1e-10)
_DEGREE = 12
_GRIDS = 4
_BETWEEN_TIMES = 1.1
"""Heuristic: the allowance for the distance between the times at which it is taken."""

COMPARED = "on equal steps, the error is the distance from an adaptive solution at sampled times"


class Stepped(NamedTuple):
    """A solution on equal steps, and the figures of its estimator."""

    history: History
    details: dict[str, float]


def check_stepping(equations: TransientEquations, options: SolverOptions) -> Stepper:
    """The stepper of the options.

    Raises:
        InputError: If they are incomplete, or past a limit.
    """
    if options.steps is None or options.stepper is None:
        raise InputError(
            "with time, steps and stepper go together, and a mesh needs both, as in --steps 64"
            " --stepper dg1; or leave all three to the solver"
        )
    if type(options.steps) is not int or not 1 <= options.steps <= MAX_STEPS:
        raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}")
    if not isinstance(options.degree, Integral | None):
        raise InputError("with time, all cells have the same degree; give one")
    stepper = Stepper.named(options.stepper)
    if isinstance(options.cells, int):
        _check_memory(
            equations, options.cells, cast(int, options.degree or 1), stepper, options.steps
        )
    return stepper


def stepped(equations: TransientEquations, options: SolverOptions) -> Stepped:
    """Take the steps of the options. Without a mesh, that of an adaptive solve serves."""
    stepper, count = check_stepping(equations, options), cast(int, options.steps)
    if options.mesh is None:
        grid, degree = _adapted_grid(equations, count), _DEGREE
    else:
        grid, degree = given_grid(equations, options), cast(int, options.degree or 1)
    _check_memory(equations, grid.cells, degree, stepper, count)
    check_parabolic(equations, interpolant(grid, degree, initial_profile(equations)))
    estimator = None
    if options.estimator in LINSS_ESTIMATORS:
        estimator = Reconstruction(equations, grid, degree, options.estimator)
    steps = []
    for step in take_steps(equations, grid, degree, stepper, count):
        steps.append(step)
        if options.progress:
            options.progress(len(steps), count, "steps")
    history = History([step.slab for step in steps], equations.span[1])
    return Stepped(history, estimator.estimate(steps, stepper) if estimator else {})


def given_grid(equations: TransientEquations, options: SolverOptions) -> Grid:
    """The nodes of the options' mesh, with the places where the initial values jump."""
    if options.mesh == "deboor":
        raise InputError("deboor moves the nodes for a steady problem; choose another mesh")
    steady = replace(options, estimator=None, steps=None, stepper=None, times=None)
    grid = cast(Grid, IntervalSolver(frozen(equations.problem), steady).grids())
    places = equations.breakpoints.places
    return grid if set(places) <= set(grid.anchors) else grid.union(Grid.from_nodes(places, places))


@lru_cache(maxsize=2)
def reference(equations: TransientEquations) -> Evolved:
    """An adaptive solution to nearly all digits.

    Raises:
        SolverError: If it does not reach the final time.
    """
    found = evolve(equations, _REFERENCE)
    if found.history.end < equations.span[1]:
        raise SolverError(f"there is no solution to compare with: {found.failure.split(';')[0]}")
    return found


def errors_of(equations: TransientEquations, history: History) -> Floats:
    """For each unknown: the distance from the reference over the whole time, plus its error."""
    near, own = reference(equations), history.instants
    shares = [Fraction(s) for s in chebyshev(2 * history.slabs[0].stages)]
    times = {a + (b - a) * s for a, b in pairwise(own) for s in shares}
    times |= {*near.history.instants, *(own[0] + (own[1] - own[0]) / 4**k for k in range(12))}
    gaps = [distance(history.snapshot(time), near.history.snapshot(time)) for time in times]
    return _BETWEEN_TIMES * np.max(gaps, axis=0) + near.errors


def _adapted_grid(equations: TransientEquations, steps: int) -> Grid:
    (start, end), near = equations.span, reference(equations).history
    grid = near.snapshot(end).grid
    for share in np.geomspace(1 / steps, 1, _GRIDS)[:-1]:
        grid = grid.union(near.snapshot(start + (end - start) * Fraction(share)).grid)
    return grid


def _check_memory(
    equations: TransientEquations, cells: int, degree: int, stepper: Stepper, steps: int
) -> None:
    check_size(equations, cells, degree, stepper.stages)
    needed = 16 * steps * cells * (degree + 1) * (stepper.stages + 1) * equations.size
    if needed > MAX_HISTORY_BYTES:
        raise InputError(
            f"these steps would take {needed / 1e9:.3g} GB to keep, and the limit is"
            f" {MAX_HISTORY_BYTES / 1e9:g} GB; take fewer steps or cells"
        )
