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
    problem = problem.current()
    model, solver = problem.model, object()
    if model.time:
        from layerfem.solving.transient import TransientSolver

        solver = TransientSolver(problem, options)
    elif not (options.times is None and options.steps is None and options.stepper is None):
        raise InputError(
            "times, steps and stepper are for a problem with `time`; add that, or leave them out"
        )
    elif model.is_reaction_diffusion_on_rectangle:
        from layerfem.solving.tensor import TensorSolver

        solver = TensorSolver(problem, options)
    elif model.dimension == 2:
        from layerfem.solving.mapped import MappedSolver

        solver = MappedSolver(problem, options)
    else:
        from layerfem.solving.line import line_solver

        solver = line_solver(problem, options)
    return cast(Solver[DiscreteFunction], solver)
