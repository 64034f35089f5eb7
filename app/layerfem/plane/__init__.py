"""Released names from when a solution on a rectangle had a class of its own."""

from layerfem.output.archive import solution_from
from layerfem.solution import Solution


class _InThePlane(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Solution) and instance.problem.dimension == 2


class PlaneSolution(Solution, metaclass=_InThePlane):
    """Any `Solution` in two dimensions is an instance of this."""

    from_arrays = staticmethod(solution_from)
