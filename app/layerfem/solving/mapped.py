"""What only a problem on curved quadrilaterals has: a part that the error may leave out."""

from typing import override

from layerfem.errors import InputError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.fem.mapped.discretisation import MappedGalerkin
from layerfem.fem.mapped.field import MappedField
from layerfem.mesh.curves import spelt
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.solving.solver import Solver
from layergrid.grid import Floats


class MappedSolver(Solver[MappedField]):
    """Under MPI, all ranks must call each method together."""

    space: MappedGalerkin

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        if options.cell_type != "quadrilateral" or options.backend == "tensor":
            raise InputError(
                "triangles and the tensor backend are for reaction-diffusion on a rectangle; leave"
                " out the cell type and the backend"
            )
        super().__init__(MappedGalerkin(problem, options.tol or options.atol), options)

    @override
    def solution(
        self,
        field: MappedField,
        errors: Floats | None = None,
        estimate: ErrorEstimate[MappedField] | None = None,
        failure: str = "",
    ) -> Solution:
        if (place := self.space.unseen) is not None:
            failure = (
                f"the data has a feature near {spelt(place)} that is too narrow for the largest"
                " mesh, and the error leaves it out; widen it"
            )
        solution = super().solution(field, errors, estimate, failure)
        solution.excluded = self.space.excluded
        return solution
