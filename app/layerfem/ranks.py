"""Work under `mpiexec`, such that all ranks get the same result or the same error; and threads."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, cast

from layerfem.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

type Communicator = Comm | None
"""Ranks that work together, or None for one process."""

_LAUNCHERS = ("PMI_SIZE", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")
_chosen: ContextVar[Communicator] = ContextVar("comm", default=None)

exclusive = threading.RLock()
"""Held while DOLFINx, PETSc or Matplotlib works: none is safe in threads, so these take turns."""


def world() -> Communicator:
    """The ranks that work together, or None for one. A plain run does not start MPI to ask."""
    comm = _chosen.get()
    if comm is None and ("mpi4py.MPI" in sys.modules or any(n in os.environ for n in _LAUNCHERS)):
        from mpi4py.MPI import COMM_WORLD as comm
    return comm if comm is not None and comm.size > 1 else None


@contextmanager
def working_on(comm: Communicator) -> Iterator[None]:
    """Take this thread's turn, with `comm` as the `world` if it is given."""
    if comm is not None and not (hasattr(comm, "allgather") and comm):
        raise InputError("comm must be an mpi4py communicator, such as MPI.COMM_SELF")
    token = _chosen.set(_chosen.get() if comm is None else comm)
    try:
        with exclusive:
            yield
    finally:
        _chosen.reset(token)


def on_each[T](comm: Communicator, work: Callable[[], T]) -> list[T]:
    """Every rank's result of work that does not communicate; one rank's error is raised on all."""
    if comm is None or comm.size == 1:
        return [work()]
    outcome: tuple[T | None, Exception | None]
    try:
        outcome = work(), None
    except Exception as error:
        outcome = None, error
    outcomes = comm.allgather(outcome)
    for _, failure in outcomes:
        if failure is not None:
            raise failure
    return [result for result, _ in outcomes]


def on_first[T](comm: Communicator, work: Callable[[], T]) -> T:
    """The result of work that the first rank does for all."""
    return cast("T", on_each(comm, lambda: work() if comm is None or comm.rank == 0 else None)[0])


def require_same(comm: "Comm", what: str, own: str) -> None:
    """Refuse, on all ranks, a text that is not the same on all."""
    if len(set(comm.allgather(hashlib.sha256(own.encode()).digest()))) > 1:
        raise InputError(
            f"the ranks solve this together, but were given different {what}; give all the same, or"
            " pass comm=MPI.COMM_SELF for a solve on each"
        )


def share_of[T](comm: Communicator, items: list[T]) -> list[T]:
    """This rank's part of a list."""
    return items if comm is None else items[comm.rank :: comm.size]
