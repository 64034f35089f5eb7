"""Solving by collocation: its trajectories hold more than the user's unknowns."""

from typing import override

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted
from layerfem.errors import InputError, SolverError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.expressions.symbols import unknown_constant
from layerfem.fem.collocation.discretisation import Collocation
from layerfem.fem.collocation.start import lift, starting_constants
from layerfem.fem.collocation.trajectory import Trajectory
from layerfem.fem.function import to_decimal
from layerfem.fem.functionals import Subject
from layerfem.fem.interval.field import Field
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.result import Number
from layerfem.solution import Solution
from layerfem.solving.solver import Solver
from layergrid.grid import Floats


class CollocationSolver(Solver[Trajectory]):
    """Any steady problem on a finite interval.

    Args:
        problem: The problem.
        options: The options.
        refusal: Why Galerkin's method does not take it. That stands, unless the cause is a
            singular end and a solution is found.
    """

    def __init__(
        self, problem: Problem, options: SolverOptions, refusal: InputError | None = None
    ) -> None:
        space = Collocation(problem)
        self.equations, self._refusal = space.equations, refusal
        singular = self.equations.breakpoints.singular
        if refusal and not (singular and singular <= set(problem.domain)):
            raise refusal
        super().__init__(space, options)

    @override
    def adapted(self, goal: Goal, earlier: Trajectory | None) -> Adapted[Trajectory]:
        try:
            adapted = super().adapted(goal, earlier)
        except SolverError as error:
            raise self._refusal or error from None
        if self._refusal and adapted.failure:
            raise self._refusal
        self._refusal = None
        return adapted

    @override
    def earlier(self, start: Solution) -> Trajectory:
        names, own = self.space.problem.model.constants, starting_constants(self.equations)
        constants = [start.unknown_parameters.get(n, c) for n, c in zip(names, own, strict=True)]
        assert isinstance(start.field, Field)
        return lift(self.equations, start.field, np.array(constants))

    @override
    def subject(self, w: Trajectory) -> Subject:
        names = map(unknown_constant, self.space.problem.model.constants)
        values = w.coefficients[len(self.equations.form.chains) :, 0, 0]
        constants = dict(zip(names, values, strict=False))
        return Subject(w.field, constants, held=self.equations.form.derivative)

    @override
    def solution(
        self,
        field: Trajectory,
        errors: Floats | None = None,
        estimate: ErrorEstimate[Trajectory] | None = None,
        failure: str = "",
    ) -> Solution:
        assert errors is not None
        count, digits = len(self.equations.form.chains), field.arithmetic.digits
        solution = super().solution(field.part(count), errors[:count], estimate, failure)
        constants = self.subject(field).constants.items()
        for (symbol, value), error in zip(constants, errors[count:].tolist(), strict=True):
            solution.unknown_parameters[symbol.name] = Number(to_decimal(value, digits))
            solution.errors[symbol.name] = error
        if estimate is not None:
            solution.indicators = estimate.indicators[:count].max(axis=0)
        return solution
