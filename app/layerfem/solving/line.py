"""Which method solves a steady problem in one dimension."""

import math
from typing import TYPE_CHECKING

from layerfem.errors import InadmissibleError, InputError
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem

if TYPE_CHECKING:
    from layerfem.solving.collocation import CollocationSolver
    from layerfem.solving.interval import IntervalSolver
    from layerfem.solving.unbounded import UnboundedSolver


def line_solver(
    problem: Problem, options: SolverOptions
) -> "IntervalSolver | CollocationSolver | UnboundedSolver":
    """Galerkin's method where it applies, since it gives bounds, and else collocation."""
    if any(map(math.isinf, problem.domain)):
        from layerfem.solving.unbounded import UnboundedSolver

        return UnboundedSolver(problem, options, lambda p, o, start: line_solver(p, o).solve(start))
    refusal = None
    if problem.model.is_two_point:
        from layerfem.solving.interval import IntervalSolver

        try:
            return IntervalSolver(problem, options)
        except InputError as error:
            if isinstance(error, InadmissibleError) or options.mesh is not None or options.certify:
                raise
            refusal = error
    from layerfem.solving.collocation import CollocationSolver

    return CollocationSolver(problem, options, refusal)
