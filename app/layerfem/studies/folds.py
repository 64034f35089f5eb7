"""A fold to the tolerance. The equations are singular there, so its errors compare two meshes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.outputs import shortfall, unmet
from layerfem.errors import LayerfemError
from layerfem.estimators.outputs import measure
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.protocols import Approximation
from layerfem.options import SolverOptions
from layerfem.result import Output
from layerfem.solution import Solution
from layerfem.solvers.arclength import Arc, Fold, Point
from layerfem.solvers.branch import Branch
from layerfem.solvers.rough import Member
from layerfem.solving.solver import Solver

_REASON = "at a fold no maximum principle holds, so the errors come from a richer solution"
_NOT_LOCATED = "the fold could not be located to the tolerance in double precision; loosen it"
_ALLOWANCE = 2.0  # On the difference: enough if the richer solution has half the error.

# Heuristics. They steer the search, and no error depends on them.
_NEAR = 1e-3  # The arclength on each side of a rough fold from which the secant method starts.
_FINEST = 1e-12  # Of an arclength, in doubles.
_MOST_MESHES = 6


def locate_fold[F: Approximation](branch: Branch[F], before: Point[F]) -> Point[F]:
    """Roughly, the fold within the branch's last step; at worst, the end that is nearer to it."""
    after, family = branch.point, branch.family
    space = family(before.s).space
    with suppress(LayerfemError):
        arc = Arc(family, before, space.adopt(after.w, family(after.s).space))
        return arc.fold((0.0, branch.arc), space.resolved).point
    return min(before, after, key=lambda point: abs(point.rate))


def fold_solution[F: Approximation](
    solver_at: Callable[[float], Solver[F]], rough: Point[F], options: SolverOptions, name: str
) -> Solution:
    """The solution at a fold. Its `errors` have one for the parameter too.

    Raises:
        LayerfemError: If the fold is lost on a finer mesh.
    """
    goal, space = Goal(float(options.tol), float(options.atol), None), solver_at(rough.s).space
    tol = max(goal.tol + goal.atol / float(rough.scale.max()), _FINEST)
    # Where the range is far wider than the parameter is large, s needs more digits than it does.
    value, near = (solver_at(s).space.problem.constant(name) for s in (rough.s, rough.s - _NEAR))
    in_s = max(tol * min(1.0, _NEAR * float(abs(value / (value - near)))), _FINEST)

    def on(mesh: F) -> Fold[F]:
        arc = Arc(lambda s: Member(solver_at(s).space), rough, mesh)
        return arc.fold((-_NEAR, _NEAR), in_s)

    mesh = space.first_mesh(rough.w, tol * space.headroom, DOUBLES)
    for _ in range(_MOST_MESHES):
        solution = _compared(solver_at, on(mesh), on(space.enrich(mesh)), name, goal)
        tails = space.tails(mesh)
        finer = space.refine(mesh, tails > tails.max() / 30)
        if _is_final(solution, goal) or finer is mesh or space.work(space.enrich(finer)) > 1:
            break
        found = on(finer).point
        mesh = space.adopt(found.w, solver_at(found.s).space)
    return solution


def _is_final(solution: Solution, goal: Goal) -> bool:
    """Whether it meets the tolerance, but for outputs that are zero to within their errors."""
    outputs = {n: o for n, o in solution.outputs.items() if isinstance(o, Output)}
    lost = all(abs(outputs[n].value) <= (outputs[n].error or 0.0) for n in unmet(outputs, goal))
    return lost and _NOT_LOCATED not in solution.reason


def _compared[F: Approximation](
    solver_at: Callable[[float], Solver[F]],
    coarse: Fold[F],
    fine: Fold[F],
    name: str,
    goal: Goal,
) -> Solution:
    """The richer fold, with errors from its distance to the other and along the branch."""
    other, point = coarse.point, fine.point
    solver, before = solver_at(point.s), solver_at(other.s)
    space, along = solver.space, max(fine.along, coarse.along, _FINEST)
    distance = space.distance(space.adopt(other.w, before.space), point.w)
    errors = _ALLOWANCE * (distance + along * point.scale) + space.rounding(point.w)
    solution = solver.solution(point.w, errors)
    near = solver, before, solver_at(point.s - fine.error)
    value, earlier, beside = (float(own.space.problem.constant(name)) for own in near)
    solution.errors[name] = _ALLOWANCE * abs(value - earlier) + abs(value - beside)
    # A step along the branch shows how the outputs feel the place of the fold on it.
    new, old, ahead = (
        _outputs(own, w) for own, w in ((solver, point.w), (before, other.w), (solver, point.ahead))
    )
    outputs = {
        key: Output(v, _ALLOWANCE * (abs(v - old[key]) + along * abs(v - ahead[key])), "estimate")
        for key, v in new.items()
    }
    failure = shortfall(outputs, goal)
    wanted = (errors <= goal.allowed(point.w)).all()
    if not (wanted and solution.errors[name] <= goal.atol + goal.tol * abs(value)):
        failure = _NOT_LOCATED
    reason = "; ".join(filter(None, [failure, _REASON]))
    return replace(
        solution, outputs=dict(outputs), guarantee="estimate", converged=not failure, reason=reason
    )


def _outputs[F: Approximation](solver: Solver[F], w: F) -> dict[str, float]:
    if not solver.space.problem.model.outputs:
        return {}
    subject, exact = solver.subject(w), np.zeros(len(w.sizes))
    found = measure(solver.space.problem, subject, exact, "estimate", lambda: subject)
    return {name: output.value for name, output in found.items()}
