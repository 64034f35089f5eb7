"""Refusing a mesh that would not fit into memory, before any is taken."""

import os
from pathlib import Path

from layerfem.errors import InputError
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.galerkin import Scheme
from layerfem.fem.tensor.layers import survey

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """The memory of the machine, or of the container if that has less."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return 0.8 * min(sizes)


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
    machines, direct = 1, equation.linear and least == most
    if scheme.comm is not None:
        from mpi4py import MPI

        found = scheme.comm.allgather((MPI.Get_processor_name(), available_bytes()))
        machines, each = len({name for name, _ in found}), min(size for _, size in found)
    else:
        each = available_bytes()
    needed, room = needed_bytes(scheme, x, y, degree, direct=direct), machines * each
    if needed <= room:
        return
    fits = 4
    while needed_bytes(scheme, 4 * fits, 4 * fits, degree, direct=direct) <= room:
        fits *= 4
    if scheme.method != "combination":
        fits *= 1 + (needed_bytes(scheme, 2 * fits, 2 * fits, degree, direct=direct) <= room)
    raise InputError(
        f"{x} x {y} cells of degree {degree} need about {needed / 1e9:.3g} GB, and"
        f" {room / 1e9:.3g} GB can be used; {fits} cells in each direction would fit"
    )
