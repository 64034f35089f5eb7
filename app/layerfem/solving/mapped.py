"""What only a problem on curved quadrilaterals has: a part that the error may leave out."""

from dataclasses import replace
from typing import override

from layerfem.errors import InputError
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.fem.functionals import place_of
from layerfem.fem.mapped.discretisation import MappedGalerkin
from layerfem.fem.mapped.field import MappedField
from layerfem.mesh.curves import spelt
from layerfem.mesh.points import exact_point
from layerfem.options import SolverOptions
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.solving.solver import Solver
from layergrid.grid import Floats

_ONLY_AN_ESTIMATE = (
    "in two dimensions only reaction-diffusion on a rectangle has a bound; this error comes from a"
    " richer solution"
)


class MappedSolver(Solver[MappedField]):
    """Under MPI, all ranks must call each method together."""

    space: MappedGalerkin

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        if options.cell_type != "quadrilateral" or options.backend == "tensor":
            raise InputError(
                "triangles and the tensor backend are for reaction-diffusion on a rectangle; leave"
                " out the cell type and the backend"
            )
        super().__init__(
            MappedGalerkin(problem, options.tol or options.atol, _wanted(problem, options)), options
        )

    @override
    def earlier(self, start: Solution) -> MappedField:
        if not isinstance(start.field, MappedField):
            raise InputError(
                "start comes from the solver for reaction-diffusion on a rectangle, whose meshes"
                " do not suit this problem; give a `guess` instead"
            )
        return start.field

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
        estimate = estimate and replace(estimate, reason=_ONLY_AN_ESTIMATE)
        solution = super().solution(field, errors, estimate, failure)
        solution.excluded = self.space.excluded
        return solution


def _wanted(problem: Problem, options: SolverOptions) -> list[complex]:
    """The points at which the outputs or the caller will ask for values."""
    points = [place_of(problem, symbol) for _, symbol in problem.model.point_values]
    try:
        return [complex(exact_point(x), exact_point(y)) for x, y in (*points, *options.at)]
    except (TypeError, ValueError, OverflowError):
        raise InputError("at must be a list of points, such as [(0.5, 1e-6)]") from None
