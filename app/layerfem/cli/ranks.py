"""Under `mpiexec`: one answer, from the first rank, and no rank left waiting for another."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "OMPI_MCA_ess", "OMPI_MCA_orte")
_PATIENCE = 10.0
"""Seconds that a failed rank gives the others to end too."""


class Ranks:
    """This process's place among those that a launcher started. MPI is loaded only by `join`.

    Attributes:
        number: The rank, as the launcher's environment gives it.
        first: Whether this rank writes the results.
    """

    def __init__(self) -> None:
        given = [os.environ[n] for n in _RANK_VARIABLES if os.environ.get(n, "").isdecimal()]
        self._launched, self.number = bool(given), int(given[0]) if given else 0
        self.first = self.number == 0
        self._comm: Comm | None = None

    @contextmanager
    def one_voice(self) -> Iterator[None]:
        """Silence every rank but the first."""
        if self.first:
            yield
            return
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
            yield

    def join(self) -> None:
        """Start MPI and PETSc, which all ranks must do together, before any of them can fail."""
        if self._launched:
            from layerfem.environment import require_dolfinx

            require_dolfinx()
            from mpi4py import MPI

            # Our own copy: a failed rank's messages must not be taken for part of a solve.
            self._comm = MPI.COMM_WORLD.Dup() if MPI.COMM_WORLD.size > 1 else None

    def leave(self) -> None:
        """Forget the launcher, so that this process and its children each run as a serial one."""
        if self._launched:
            for name in [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]:
                del os.environ[name]

    def share[T](self, work: Callable[[], T]) -> T | None:
        """The result of work that the first rank does, or None on the others if it fails."""
        result = None
        try:
            result = work() if self.first else None
        finally:
            if self._comm is not None:
                result = self._comm.bcast(result)
        return result

    def finish(self, *, failed: bool) -> bool:
        """Wait for the other ranks without keeping a core busy; false if they never come."""
        if self._comm is None:
            return True
        arrival, began = self._comm.Ibarrier(), time.monotonic()
        while not arrival.Test():
            if failed and time.monotonic() - began > _PATIENCE:
                return False
            try:
                time.sleep(0.01)
            except KeyboardInterrupt:  # The first rank has it too, and reports it.
                continue
        return True

    def abort(self, status: int) -> None:
        """End all ranks: the others are waiting inside a solve that this one has left."""
        assert self._comm is not None
        self._comm.Abort(status)
