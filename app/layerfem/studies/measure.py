"""The norms of a function, or of the difference of two, on an interval or a rectangle."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from layerfem.coefficients.equations import equations_of
from layerfem.errors import InputError
from layerfem.fem.function import DiscreteFunction
from layerfem.fem.interval.field import Field
from layerfem.fem.tensor import fields
from layerfem.fem.tensor.equation import equation_of
from layerfem.problem.problem import Problem
from layerfem.studies.exact import Exact
from layerfem.studies.interval_quadrature import interval_parts
from layerfem.studies.norms import NORMS
from layerfem.studies.tensor_quadrature import Function, Integrals, integrate, maximum

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

MEASURED = "steady second-order problems on an interval, and reaction-diffusion on a rectangle"


def measure(
    problem: Problem,
    terms: Sequence[Exact | DiscreteFunction],
    solution: DiscreteFunction,
    norms: Sequence[str],
    *,
    points: int | None = None,
    comm: "Comm | None" = None,
) -> dict[str, float]:
    """The named norms.

    Args:
        problem: The problem, for its diffusion d.
        terms: A reference and the function to take from it; in 1D also one function alone.
        solution: The solution, for its mesh and for a d that depends on it.
        norms: Their names.
        points: In 1D, use a plain Gauss rule of this many points in each cell, as a paper may have.
        comm: In 2D, the ranks that share the work.
    """
    if isinstance(solution, Field):
        own = cast("Sequence[Exact | Field]", terms)
        parts = interval_parts(equations_of(problem), own, solution, norms, points)
    elif isinstance(solution, fields.Field):
        other, field = cast("tuple[Function, fields.Field]", terms)
        largest = maximum(field, other, comm) if "max" in norms else math.nan
        integrals = integrate(field, other, comm) if set(norms) - {"max"} else Integrals(0, 0, 0)
        parts = integrals.parts(equation_of(problem).diffusion, largest)
    else:
        raise InputError(f"norms are measured only for {MEASURED}; use the solution's error")
    errors = {name: NORMS[name](parts) for name in norms}
    if not all(map(math.isfinite, errors.values())):
        raise InputError("`exact` or its derivative is not finite everywhere; check the formula")
    return errors
