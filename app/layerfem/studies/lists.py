"""The solutions at listed values of the parameters, on all cores or ranks.

The list is cut into chains of neighbours, whose length does not depend on the number of cores. So
neither do the results. Other cores are fresh processes that run this module, since a fork of MPI is
not safe and `multiprocessing` would run the user's script again.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, cast

from layerfem.errors import LayerfemError
from layerfem.problem.problem import Problem
from layerfem.solution import Solution
from layerfem.solving.solve import solve
from layerfem.studies.sweep_results import Failure

type Chain = Sequence[tuple[int, Problem]]
"""Neighbouring problems, each with its place in the list."""
type Settings = Mapping[str, object]
type Collect = Callable[[int, Solution | Failure], None]

# Heuristics.
_SECONDS_WORTH_A_PROCESS = 3.0  # Of work that is left; a process takes about one to start.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDI_")


def solve_row(problem: Problem, settings: Settings, near: Solution | None) -> Solution | Failure:
    """One solve from a neighbour; afresh if that fails, or may have led to another branch."""
    solver = cast(Callable[..., Solution], solve)
    if near is not None and not problem.model.time and near.problem.domain == problem.domain:
        with suppress(LayerfemError):
            solution = solver(problem, **{**settings, "start": near})
            if solution.converged and solution.stable is near.stable:
                return solution
    try:
        return solver(problem, **settings)
    except LayerfemError as error:
        return Failure(problem, str(error))


def solve_chain(chain: Chain, settings: Settings) -> Iterator[tuple[int, Solution | Failure]]:
    """Each problem in turn, from the last solution."""
    near = None
    for place, problem in chain:
        result = solve_row(problem, settings, near)
        near = result if isinstance(result, Solution) and result.converged else near
        yield place, result


def solve_chains(
    chains: Sequence[Chain], settings: Settings, workers: int, collect: Collect
) -> None:
    """Solve here, and in more processes once that is seen to pay. `collect` may be in a thread."""
    waiting, helpers = deque(chains), list[_Helper]()
    left, done, began = sum(map(len, chains)), 0, None
    try:
        while waiting or any(helper.wait() for helper in helpers) or waiting:
            with suppress(IndexError):  # A helper was quicker.
                for place, result in solve_chain(waiting.popleft(), settings):
                    collect(place, result)
                    # The first solve also loads the libraries, so it says nothing of the others.
                    began, done = began or time.perf_counter(), done + 1
                    each = (time.perf_counter() - began) / max(done - 1, 1)
                    if not helpers and each * (left - done) > _SECONDS_WORTH_A_PROCESS:
                        count = min(workers - 1, len(waiting))
                        helpers = [_Helper(waiting, settings, collect) for _ in range(count)]
    finally:
        for helper in helpers:
            helper.stop()


class _Helper:
    """A process that takes chains from a queue. If it dies, the rest of its chain goes back."""

    def __init__(self, waiting: deque[Chain], settings: Settings, collect: Collect) -> None:
        self._waiting, self._settings, self._collect = waiting, settings, collect
        kept = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=kept
            | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent, which then stops it.
        )
        self._thread = threading.Thread(target=self._feed, daemon=True)
        self._thread.start()

    def wait(self) -> bool:
        """Wait until it has no more to do; whether it left something undone."""
        self._thread.join()
        return bool(self._waiting)

    def stop(self) -> None:
        """End the process."""
        self._process.kill()
        self._thread.join()
        with suppress(OSError, ValueError):
            self._process.communicate()

    def _feed(self) -> None:
        requests, answers = (
            cast(IO[bytes], pipe) for pipe in (self._process.stdin, self._process.stdout)
        )
        chain: Chain = ()
        try:
            pickle.load(answers)  # It is ready.
            while chain := self._waiting.popleft():
                pickle.dump((chain, self._settings), requests)
                requests.flush()
                while chain:
                    self._collect(*pickle.load(answers))
                    chain = chain[1:]
        except (IndexError, EOFError, OSError, pickle.PickleError):
            if chain:
                self._waiting.append(chain)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    with suppress(EOFError):
        pickle.dump(None, answers)
        answers.flush()
        while True:
            for answer in solve_chain(*pickle.load(sys.stdin.buffer)):
                pickle.dump(answer, answers)
                answers.flush()


if __name__ == "__main__":
    _serve()
