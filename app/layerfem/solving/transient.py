"""From the options of `solve` to the `Solution` of a time-dependent problem."""

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from layerfem.adaptivity.evolution import Evolved, enriched, evolve
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import least_accurate, shortfall, unmet
from layerfem.coefficients.transient import TransientEquations, transient_equations
from layerfem.errors import InputError, SolverError
from layerfem.estimators.outputs import measure
from layerfem.expressions.text import located
from layerfem.fem.functionals import Subject
from layerfem.fem.interval.history import History
from layerfem.fem.interval.slab import amplitudes
from layerfem.mesh.points import exact_point, point_within
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.result import Output
from layerfem.solution import Solution
from layergrid import Grid

MAX_TIMES = 10_000
_DEFAULT_TIMES = 10
_EXCLUDED = 1e-12
"""Heuristic: the share of the first step that `excluded` names. The theorem covers all t > 0."""

_OUTPUT_PASSES = 2

type Outputs = dict[str, list[Output]]


class TransientSolver:
    """Solves a problem in x and t."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        if options.certify or options.digits or options.quadrature or options.method != "galerkin":
            raise InputError(
                "certify, digits, quadrature and method are for steady problems; leave them out"
            )
        self._unbounded = problem.dimension == 1 and any(map(math.isinf, problem.domain))
        if self._unbounded and not (
            options.mesh is None and options.steps is options.stepper is None
        ):
            raise InputError("a mesh and equal steps need a finite interval; leave them out")
        self.problem, self.options = problem, options
        self.goal = Goal(float(options.tol), float(options.atol))
        self.times: list[Fraction] = report_times(problem, options.times)

    def solve(self, start: Solution | None) -> Solution:
        """Solve as the options say."""
        if start is not None:
            raise InputError("a time-dependent problem starts from `initial`; leave out start")
        options = self.options
        if not (options.mesh is None and options.steps is None and options.stepper is None):
            return self._on_equal_steps()
        equations, found = self._evolved(self.goal)
        solution = self.solution(found)
        if self.problem.model.outputs:
            self._add_outputs(solution, equations, found)
        return solution

    def grids(self) -> Grid:
        """The nodes of the mesh of the options."""
        from layerfem.solving.stepping import given_grid

        return given_grid(transient_equations(self.problem), self.options)

    def _evolved(self, goal: Goal) -> tuple[TransientEquations, Evolved]:
        if self._unbounded:
            from layerfem.solving.half_line import evolve_unbounded

            return evolve_unbounded(self.problem, goal, self.options.progress)
        equations = transient_equations(self.problem)
        return equations, evolve(equations, goal, self.options.progress)

    def _on_equal_steps(self) -> Solution:
        from layerfem.solving import stepping  # An adaptive solve need not load the steady one.

        equations = transient_equations(self.problem)
        history, details = stepping.stepped(equations, self.options)
        exact = Evolved(history, np.zeros(equations.size), stepping.COMPARED, richer=history)
        if self.options.estimator == "none":
            unknown = replace(self.solution(exact), error=None, errors={})
            solution, near = replace(unknown, guarantee=None, reason=""), None
        else:
            solution = self.solution(replace(exact, errors=stepping.errors_of(equations, history)))
            near = _measured(equations, stepping.reference(equations), solution.times)
        solution.details = details
        for name, series in _measured(equations, exact, solution.times).items():
            solution.outputs[name] = [
                Output(
                    own.value,
                    abs(own.value - near[name][k].value) + (near[name][k].error or 0),
                    "estimate",
                )
                if near
                else Output(own.value, None, None)
                for k, own in enumerate(series)
            ]
        return solution

    def solution(self, found: Evolved) -> Solution:
        """A history with its errors. If it ends early, so do the times."""
        history, errors = found.history, found.errors.tolist()
        times = [time for time in self.times if time <= history.end]
        if self.problem.time and history.end < self.problem.time[1]:
            times.append(history.end)
        return Solution(
            problem=self.problem,
            field=history,
            error=max(errors),
            errors=dict(zip(self.problem.unknowns, errors, strict=True)),
            guarantee="estimate" if found.obstacle else "bound",
            converged=not found.failure,
            reason="; ".join(filter(None, [found.failure, found.obstacle])),
            excluded=_excluded(
                found, [*times, *(exact_point(point[-1]) for point in self.options.at)]
            ),
            times=tuple(dict.fromkeys(times)),
            steps=len(history.slabs),
        )

    def _add_outputs(
        self, solution: Solution, equations: TransientEquations, found: Evolved
    ) -> None:
        """Measure the outputs at all times, from more accurate passes if they need them."""
        outputs = _measured(equations, found, solution.times)
        for _ in range(_OUTPUT_PASSES):
            # A value that is zero to within its error would only take all passes in vain.
            every = {f"{name} {k}": o for name in outputs for k, o in enumerate(outputs[name])}
            factors = unmet(
                {k: o for k, o in every.items() if abs(o.value) > (o.error or 0)}, self.goal
            )
            if found.failure or not factors:
                break
            reached = float((found.errors / np.maximum(found.history.sizes, 1e-300)).max())
            goal = Goal(max(0.2 * reached / max(factors.values()), 1e-13))
            with suppress(SolverError):
                equations, found = self._evolved(goal)
                if found.history.end == equations.span[1]:
                    for name, better in _measured(equations, found, solution.times).items():
                        pairs = zip(outputs[name], better, strict=True)
                        outputs[name] = [min(pair, key=lambda o: o.error or 0.0) for pair in pairs]
        solution.outputs = dict(outputs)
        if solution.converged and (failure := shortfall(least_accurate(outputs), self.goal)):
            solution.converged = False
            solution.reason = "; ".join(filter(None, [failure, solution.reason]))


def report_times(problem: Problem, given: object) -> list[Fraction]:
    """The times of tables, files and outputs, ascending: numbers or formulas in the parameters.

    Raises:
        InputError: If one is outside the problem's time, or there are too many.
    """
    assert problem.time is not None
    start, end = (Fraction(each) for each in problem.time)
    if given is None:
        return [
            start + (end - start) * Fraction(k + 1, _DEFAULT_TIMES) for k in range(_DEFAULT_TIMES)
        ]
    entries = np.ravel(np.asarray(given, dtype=object)).tolist()
    if not 1 <= len(entries) <= MAX_TIMES:
        raise InputError(f"times: give from 1 to {MAX_TIMES:,} of them")
    times = set()
    for entry in entries:
        with located("times"):
            value = problem.constant(entry) if isinstance(entry, str) else entry
            # A float means its shortest decimal, as in the parameters.
            value = exact_point(repr(float(value)) if isinstance(value, float) else value)
            try:
                times.add(
                    point_within(value if start <= value <= end else float(value), start, end)
                )
            except (InputError, OverflowError):
                raise InputError(
                    f"{str(entry)[:40]} is outside the time [{float(start):.15g},"
                    f" {float(end):.15g}]; choose times inside it"
                ) from None
    return sorted(times)


def _excluded(found: Evolved, times: list[Fraction]) -> str:
    """The first instants after each start at which the solution jumps in x."""
    parts, history = [], found.history
    for slab in history.slabs:
        if not slab.mesh.in_fan.any():
            continue
        start = slab.coefficients(np.zeros(1))[:, 0, slab.mesh.in_fan]
        rises = amplitudes(start - start[..., :1] * (np.arange(slab.degree + 1) < 2))
        if (rises.max(axis=1) > found.errors).any():
            origin = slab.mesh.origin
            later = [float(time - origin) for time in times if time > origin]
            width = min([_EXCLUDED * slab.mesh.length, *later])
            width = 10.0 ** math.floor(math.log10(max(width, 1e-300)))
            if origin == 0 == history.instants[0]:
                parts.append(f"t < {width:g}")
            else:
                parts.append(f"{float(origin):.15g} < t < {float(origin):.15g} + {width:g}")
    return " and ".join(parts if len(parts) <= 3 else [*parts[:3], "as long after each later jump"])


def _measured(
    equations: TransientEquations, found: Evolved, times: tuple[Fraction, ...]
) -> Outputs:
    @cache
    def richer() -> History:
        better = found.richer or enriched(equations, found.history)
        if len(better.slabs) < len(found.history.slabs):
            raise SolverError("the outputs cannot be checked against a richer solution")
        return better

    outputs: Outputs = {name: [] for name in equations.problem.model.outputs}
    for time in times:
        measured = measure(
            equations.problem,
            Subject(found.history, time=time),
            found.errors,
            "estimate" if found.obstacle else "bound",
            lambda time=time: Subject(richer(), time=time),  # type: ignore[misc]
        )
        for name, output in measured.items():
            outputs[name].append(output)
    return outputs
