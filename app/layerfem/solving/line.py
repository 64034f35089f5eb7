"""Which method solves a steady problem in one dimension."""

import math
from typing import TYPE_CHECKING

from layerfem.errors import InadmissibleError, InputError
from layerfem.options import SolverOptions
from layerfem.problem.compiled import Terms, compile_model
from layerfem.problem.model import Model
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
    chosen = options.mesh is not None or options.certify
    if problem.model.is_two_point and (chosen or not _has_kinked_flux(problem.model)):
        from layerfem.solving.interval import IntervalSolver

        try:
            return IntervalSolver(problem, options)
        except InputError as error:
            if isinstance(error, InadmissibleError) or chosen:
                raise
            refusal = error
    from layerfem.solving.collocation import CollocationSolver

    return CollocationSolver(problem, options, refusal)


def _has_kinked_flux(model: Model) -> bool:
    """Whether a flux has a kink in the values of the unknowns, as a tabulated conductivity does.

    Galerkin's method then has no bound, and its estimate falls only like the width of a cell.
    """
    compiled = compile_model(model)
    if compiled.plain_flux or compiled.fluxes.linear or not compiled.fluxes.continuous:
        return False
    on_values = [d for entry, d in compiled.fluxes.derivatives.items() if entry.order == 0]
    return not Terms(on_values, compiled.size).continuous
