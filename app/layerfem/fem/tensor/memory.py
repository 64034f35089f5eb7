"""The memory that a solve on a tensor mesh needs."""

from layerfem.fem.memory import available_bytes, too_large
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.galerkin import Scheme
from layerfem.fem.tensor.layers import survey


def needed_bytes(scheme: Scheme, x: int, y: int, degree: int, *, direct: bool) -> float:
    """About the peak memory of a solve on x * y cells; `direct` if the reaction is constant."""
    dofs = (x * degree + 1.0) * (y * degree + 1.0)
    if scheme.method == "combination":
        return 60 * dofs
    if scheme.method == "mixed":
        return 4000 * dofs
    if scheme.backend == "dolfinx":
        return (1500 if degree <= 2 else 2000 + 60 * degree**2) * dofs
    if max(x, y) > 16 * min(x, y):
        return 1500 * dofs
    return (60 if direct else 400) * dofs + 70 * (max(x, y) * degree) ** 2


def check_memory(equation: Equation, scheme: Scheme, x: int, y: int, degree: int) -> None:
    """Refuse a job that is too large, and name one that is not."""
    least, most = survey(equation)
    direct, room = equation.linear and least == most, available_bytes(scheme.comm)

    def fits(n: int) -> bool:
        nests = scheme.method != "combination" or n.bit_length() % 2 == 1
        return nests and needed_bytes(scheme, n, n, degree, direct=direct) <= room

    if (needed := needed_bytes(scheme, x, y, degree, direct=direct)) > room:
        job = f"{x} x {y} cells of degree {degree}"
        raise too_large(job, needed, room, fits, "cells in each direction")
