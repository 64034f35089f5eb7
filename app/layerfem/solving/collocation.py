"""Solving by collocation: its trajectories hold more than the user's unknowns."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice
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
from layerfem.problem.model import Condition, Side
from layerfem.problem.problem import Problem
from layerfem.result import Number
from layerfem.solution import Solution
from layerfem.solvers.continuation import first_solution
from layerfem.solving.solver import Solver
from layergrid.grid import Floats

_FROZEN_TRIALS = 2  # A heuristic.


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
            if self.equations.form.is_eigenproblem:
                raise SolverError(
                    "no eigenvalue was found near the start: the nearest may be double or complex,"
                    " or its mode may not meet the condition that fixes the scale; give another"
                    " starting value or a `guess`, or use symmetry to separate the modes"
                ) from None
            if self._refusal or (start := self._with_frozen_constants()) is None:
                raise self._refusal or error from None
            adapted = super().adapted(goal, start)
        if self._refusal and adapted.failure:
            raise self._refusal
        self._refusal = None
        return adapted

    @override
    def is_stable(self, w: Trajectory) -> bool | None:
        """For a second-order problem, as Galerkin's method finds it on the same mesh."""
        problem = self.space.problem
        if not problem.model.is_two_point:
            return None
        from layerfem.solving.interval import IntervalSolver

        try:
            return IntervalSolver(problem, self.options).is_stable(w.part(len(problem.unknowns)))
        except InputError:
            return None  # It does not take this singular end.

    @override
    def earlier(self, start: Solution) -> Trajectory:
        names, own = self.space.problem.model.constants, starting_constants(self.equations)
        constants = [start.unknown_parameters.get(n, c) for n, c in zip(names, own, strict=True)]
        assert isinstance(start.field, Field)
        return lift(self.equations, start.field, np.array(constants))

    @override
    def shown(self, w: Trajectory) -> Field:
        return w.part(len(self.equations.form.chains))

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
        solution = super().solution(field, errors[:count], estimate, failure)
        constants = self.subject(field).constants.items()
        for (symbol, value), error in zip(constants, errors[count:].tolist(), strict=True):
            solution.unknown_parameters[symbol.name] = Number(to_decimal(value, digits))
            solution.errors[symbol.name] = error
        if estimate is not None:
            solution.indicators = estimate.indicators[:count].max(axis=0)
        return solution

    def _with_frozen_constants(self) -> Trajectory | None:
        """A start: the solution with the constants held at their starting values.

        As many conditions are left out, those on integrals and inner points first.
        """
        problem = self.space.problem
        model, count = problem.model, len(problem.model.constants)
        if not count or self.space.linear:
            return None
        held = [
            Condition(unknown_constant(name) - value, Side(0, 0))
            for name, value in model.constants.items()
        ]
        ordered = sorted(reversed(model.conditions), key=lambda c: isinstance(c.place, Side))
        for dropped in islice(combinations(range(len(ordered)), count), _FROZEN_TRIALS):
            kept = [condition for k, condition in enumerate(ordered) if k not in dropped]
            frozen = replace(model, conditions=(*kept, *held), outputs={})
            with suppress(SolverError):
                w = first_solution(Collocation(Problem.from_model(frozen, problem.parameters)))
                return lift(
                    self.equations, w.part(len(model.unknowns)), starting_constants(self.equations)
                )
        return None
