"""The released way to the norms of a solution on a rectangle. See `layerfem.error_norms`."""

from collections.abc import Collection

from layerfem.errors import InputError
from layerfem.solution import Solution
from layerfem.studies import measure as measuring
from layerfem.studies.exact import exact_of
from layerfem.studies.norms import NORMS, check_norms
from layerfem.studies.references import bisected as bisected


def measure(
    solution: Solution,
    norms: str | Collection[str] = tuple(NORMS),
    reference: Solution | None = None,
) -> dict[str, float]:
    """The error in the named norms, against `exact` or a reference such as `bisected(solution)`."""
    problem, field = solution.problem, solution.field
    if reference is not None and reference.problem.domain != problem.domain:
        raise InputError("the reference is on another rectangle; solve the same problem for it")
    terms = exact_of(problem) if reference is None else reference.field, field
    return measuring.measure(problem, terms, field, check_norms(norms), comm=solution.comm)
