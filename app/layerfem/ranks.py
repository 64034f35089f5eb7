"""Work under `mpiexec`, such that all ranks get the same result or the same error."""

import os
import sys
from collections.abc import Callable
from typing import Any

_LAUNCHERS = ("PMI_SIZE", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")


def world() -> Any:
    """COMM_WORLD if it has several ranks, else None. A plain run does not start MPI to ask."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _LAUNCHERS):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def on_each[T](comm: Any, work: Callable[[], T]) -> list[T]:
    """Every rank's result of work that does not communicate; one rank's error is raised on all."""
    if comm is None or comm.size == 1:
        return [work()]
    outcome: tuple[Any, Exception | None]
    try:
        outcome = work(), None
    except Exception as error:
        outcome = None, error
    outcomes = comm.allgather(outcome)
    for _, failure in outcomes:
        if failure is not None:
            raise failure
    return [result for result, _ in outcomes]


def on_first[T](comm: Any, work: Callable[[], T]) -> T:
    """The result of work that the first rank does for all."""
    results: list[Any] = on_each(comm, lambda: work() if comm is None or comm.rank == 0 else None)
    return results[0]


def share_of[T](comm: Any, items: list[T]) -> list[T]:
    """This rank's part of a list."""
    return items if comm is None else items[comm.rank :: comm.size]
