"""From the options of `solve` to a `Solution`, for any discretisation."""

from typing import cast

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.adaptivity.outputs import adapt_outputs, shortfall
from layerfem.errors import InputError, SolverError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.estimators.outputs import SlopeReader, measure
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.functionals import Subject
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.options import SolverOptions
from layerfem.result import Guarantee, Output
from layerfem.solution import Solution
from layerfem.solvers.newton import solve_on_mesh
from layergrid.grid import Floats, Grid

_NO_MESH = (
    "a mesh can be given only for second-order problems on an interval, and for reaction-diffusion"
    " on a rectangle; leave it out, and the solver chooses one"
)


class Solver[F: Approximation]:
    """Solves to a tolerance. A subclass adds what only its kind has, such as given meshes."""

    def __init__(self, space: Discretisation[F], options: SolverOptions) -> None:
        self.space, self.options = space, options

    def solve(self, start: Solution | None) -> Solution:
        """Solve as the options say, with Newton's method starting from an earlier solution."""
        return self._solved(self.earlier(start) if start else None)

    def complete(self, rough: F) -> Solution:
        """Solve as the options say, from a function that is roughly the solution already."""
        self.space.known = rough
        try:
            return self._solved(rough)
        finally:
            self.space.known = None

    def _solved(self, earlier: F | None) -> Solution:
        options, self.space.remark = self.options, ""
        goal = Goal(float(options.tol), float(options.atol), options.digits)
        if options.mesh is not None:
            solution = self.on_mesh(earlier)
            if self.space.problem.model.outputs:
                self._add_outputs_on_mesh(solution, goal)
            return solution
        adapted = self.certified(goal, earlier) if options.certify else self.adapted(goal, earlier)
        solution = self.solution(adapted.field, adapted.errors, adapted.estimate, adapted.failure)
        if (local := self.local_errors(adapted.field, adapted.reference)) is not None:
            solution.indicators = np.maximum(local, adapted.estimate.indicators.max(axis=0))
        solution.reason = "; ".join(filter(None, [solution.reason, self.space.remark]))
        if self.space.problem.model.outputs:
            self._add_outputs(solution, adapted, goal)
        model = self.space.problem.model
        if not (self.space.linear or model.constants) and set(model.orders) == {2}:
            # The barrier behind a bound is a positive supersolution of the linearised equations.
            bounded = adapted.estimate.guarantee != "estimate" and model.dimension == 1
            solution.stable = True if bounded else self.is_stable(adapted.reference)
        return solution

    def is_stable(self, w: F) -> bool | None:
        """Whether a solution is a stable steady state; None if that cannot be told."""
        w = self.space.in_precision(w, DOUBLES) or w
        system = self.space.system(w)
        try:
            return self.space.is_stable(w, system, system.linearise(system.coefficients(w)))
        except SolverError:
            return None

    def earlier(self, start: Solution) -> F:
        """The function that Newton's method takes from an earlier solution."""
        return cast(F, start.field)

    def shown(self, w: F) -> DiscreteFunction:
        """What a `Solution` holds of a function."""
        return cast(DiscreteFunction, w)

    def subject(self, w: F) -> Subject:
        """A function as the outputs read it."""
        return Subject(cast(DiscreteFunction, w))

    def richer(self, w: F) -> F:
        """The solution in a clearly richer space than that of w."""
        return solve_on_mesh(self.space, self.space.enrich(w)).w

    def slopes(self, w: F, errors: Floats, guarantee: Guarantee) -> SlopeReader | None:
        """What reads the derivatives of w by way of the equation, if anything does."""
        return None

    def outputs(self, w: F, estimate: ErrorEstimate[F], compare: bool = False) -> dict[str, Output]:
        """The outputs of a discrete solution, with the errors that its estimate leaves them."""
        errors = estimate.errors + self.space.rounding(w)
        return measure(
            self.space.problem,
            self.subject(w),
            errors,
            estimate.guarantee,
            lambda: self.subject(self.richer(w)),
            self.slopes(w, errors, estimate.guarantee),
            compare=compare,
        )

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
            field=self.shown(field),
            error=max(by_name.values(), default=None),
            errors=by_name,
            guarantee=estimate.guarantee if estimate else None,
            converged=not failure,
            reason="; ".join(dict.fromkeys(filter(None, reasons))),
        )

    def _accurate_outputs(self, adapted: Adapted[F], goal: Goal) -> dict[str, Output]:
        def outputs(found: Adapted[F], compare: bool) -> dict[str, Output]:
            return self.outputs(found.reference, found.estimate, compare)

        return adapt_outputs(adapted, goal, self.adapted, outputs, self.space.aim)

    def _add_outputs(self, solution: Solution, adapted: Adapted[F], goal: Goal) -> None:
        outputs = self._accurate_outputs(adapted, goal)
        solution.outputs = dict(outputs)
        if solution.converged and (failure := shortfall(outputs, goal)):
            solution.converged = False
            solution.reason = "; ".join(filter(None, [failure, solution.reason]))

    def _add_outputs_on_mesh(self, solution: Solution, goal: Goal) -> None:
        """Those of the function on a given mesh. Their errors come from an adaptive solve."""
        w = cast(F, solution.field)
        subject, exact = self.subject(w), np.zeros(len(w.sizes))
        own = measure(self.space.problem, subject, exact, "estimate", lambda: subject)
        solution.outputs = {name: Output(output.value, None, None) for name, output in own.items()}
        if solution.error is not None:
            for name, near in self._accurate_outputs(self.adapted(goal, w), goal).items():
                error = float(abs(own[name].precise - near.precise)) + (near.error or 0.0)
                solution.outputs[name] = Output(own[name].value, error, near.guarantee)
