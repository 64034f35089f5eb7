"""Which discretisation serves which kind of problem. A new kind gets its branch here."""

from typing import cast

from layerfem.errors import InputError
from layerfem.fem.function import DiscreteFunction
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solving.solver import Solver


def solver_for(problem: Problem, options: SolverOptions) -> Solver[DiscreteFunction]:
    """The solver of a problem; its `space` is the discretisation.

    Each is imported when it is chosen, so that a solve loads only its own path.
    """
    model, solver = problem.model, object()
    if model.is_reaction_diffusion_on_rectangle:
        from layerfem.solving.tensor import TensorSolver

        solver = TensorSolver(problem, options)
    elif model.dimension == 2 and not model.time:
        from layerfem.solving.mapped import MappedSolver

        solver = MappedSolver(problem, options)
    elif not model.time:
        from layerfem.solving.line import line_solver

        solver = line_solver(problem, options)
    else:
        raise InputError("problems of this kind cannot be solved yet")
    return cast(Solver[DiscreteFunction], solver)
