"""From the options of `solve` to a `Solution`, for any discretisation."""

from typing import cast

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.errors import InputError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.protocols import Discretisation
from layerfem.options import SolverOptions
from layerfem.solution import Solution
from layergrid.grid import Floats, Grid

_NO_MESH = (
    "a mesh can be given only for second-order problems on an interval, and for reaction-diffusion"
    " on a rectangle; leave it out, and the solver chooses one"
)


class Solver[F: DiscreteFunction]:
    """Solves to a tolerance. A subclass adds what only its kind has, such as given meshes."""

    def __init__(self, space: Discretisation[F], options: SolverOptions) -> None:
        self.space, self.options = space, options

    def solve(self, start: Solution | None) -> Solution:
        """Solve as the options say, with Newton's method starting from an earlier solution."""
        earlier, options = cast(F, start.field) if start else None, self.options
        if options.mesh is not None:
            return self.on_mesh(earlier)
        goal = Goal(float(options.tol), float(options.atol), options.digits)
        adapted = self.certified(goal, earlier) if options.certify else self.adapted(goal, earlier)
        solution = self.solution(adapted.field, adapted.errors, adapted.estimate, adapted.failure)
        if (local := self.local_errors(adapted.field, adapted.reference)) is not None:
            solution.indicators = np.maximum(local, adapted.estimate.indicators.max(axis=0))
        return solution

    def adapted(self, goal: Goal, earlier: F | None) -> Adapted[F]:
        """The adaptive solve."""
        return adapt(self.space, goal, earlier)

    def certified(self, goal: Goal, earlier: F | None) -> Adapted[F]:
        """The adaptive solve, with its error proved."""
        raise InputError(
            "only steady second-order problems on a finite interval can be certified; leave out"
            " certify"
        )

    def on_mesh(self, earlier: F | None) -> Solution:
        """One solve on the mesh of the options. No tolerance applies."""
        raise InputError(_NO_MESH)

    def grids(self) -> Grid | tuple[Grid, Grid]:
        """The nodes of the mesh of the options."""
        raise InputError(_NO_MESH)

    def local_errors(self, field: F, reference: F) -> Floats | None:
        """The distance from the reference solution in each cell, if that is offered."""
        return None

    def solution(
        self,
        field: F,
        errors: Floats | None = None,
        estimate: ErrorEstimate[F] | None = None,
        failure: str = "",
    ) -> Solution:
        """A function with its errors, the estimate that stands behind them, and what failed."""
        problem, reasons = self.space.problem, [failure, estimate.reason if estimate else ""]
        by_name = (
            {} if errors is None else dict(zip(problem.unknowns, errors.tolist(), strict=True))
        )
        return Solution(
            problem=problem,
            field=field,
            error=max(by_name.values(), default=None),
            errors=by_name,
            guarantee=estimate.guarantee if estimate else None,
            converged=not failure,
            reason="; ".join(dict.fromkeys(filter(None, reasons))),
        )
