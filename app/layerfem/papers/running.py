"""Running jobs: one after another, or on all cores within a memory budget, keeping each result."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from layerfem.errors import LayerfemError, SolverError
from layerfem.output.files import write_text
from layerfem.papers.recipe import LIGHT, Job

MEMORY_BUDGET = 3.7e9
"""For all workers together, in bytes. With the process that waits for them it is under 4 GB."""

_LIGHT_JOBS_TO_A_WORKER = 6
_WORKER = "from layerfem.papers.running import work; work()"

type Progress = Callable[[int, int], None]


class Task(NamedTuple):
    """A job, with the module of its paper and its label there."""

    module: str
    label: str
    job: Job


def run_in_turn(tasks: list[Task], progress: Progress) -> list[object]:
    """The results, computed in this process."""
    results: list[object] = []
    for task in tasks:
        progress(len(results), len(tasks))
        results.append(json.loads(_computed(task)))
    progress(len(results), len(tasks))
    return results


def run_on_all_cores(tasks: list[Task], store: Path, progress: Progress) -> list[object]:
    """The results. Each is kept in the folder `store` once it is there, and never computed twice.

    Raises:
        SolverError: If a job fails.
    """
    files = [_file(store, task) for task in tasks]
    todo = [(task, file) for task, file in zip(tasks, files, strict=True) if not _is_whole(file)]
    waiting = _bundles(todo)
    running: dict[subprocess.Popen[bytes], tuple[float, IO[bytes]]] = {}
    with ExitStack() as stack:
        while waiting or running:
            for bundle in list(waiting):
                memory, taken = bundle[0][0].job.memory, sum(m for m, _ in running.values())
                if not running or (len(running) < _cores() and taken + memory <= MEMORY_BUDGET):
                    waiting.remove(bundle)
                    log = stack.enter_context(tempfile.TemporaryFile())
                    worker = stack.enter_context(_started(bundle, log))
                    stack.callback(worker.kill)
                    running[worker] = memory, log
            progress(sum(file.exists() for file in files), len(files))
            time.sleep(0.1)
            for worker in [each for each in running if each.poll() is not None]:
                _check_ended_well(worker, running.pop(worker)[1])
    progress(len(files), len(files))
    return [json.loads(file.read_text("utf-8")) for file in files]


def forget(tasks: list[Task], store: Path) -> None:
    """Remove the kept results, so that the next run computes them afresh."""
    for task in tasks:
        _file(store, task).unlink(missing_ok=True)
    with suppress(OSError):
        store.rmdir()


def work() -> None:
    """A worker: compute the jobs named on the command line, and write each result to its file."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The process that started it ends it.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for module, label, file in json.loads(sys.argv[1]):
        task = Task(module, label, import_module(module).jobs(True)[label])
        try:
            write_text(file, _computed(task))
        except LayerfemError as error:
            sys.exit(str(error))


def _end_with_parent() -> None:
    """The pipe closes when the process that started this one ends, even if that was killed."""
    os.read(0, 1)
    os._exit(1)


def _computed(task: Task) -> str:
    try:
        result = task.job.function(**task.job.arguments)
    except SolverError as error:
        raise SolverError(f"{task.label}: {error}") from None
    return json.dumps(result, default=lambda value: np.asarray(value).tolist())


def _bundles(todo: list[tuple[Task, Path]]) -> list[list[tuple[Task, Path]]]:
    """What each worker does: a heavy job, or several light ones, since starting takes a second."""
    light = [each for each in todo if each[0].job.memory <= LIGHT]
    heavy = [each for each in todo if each[0].job.memory > LIGHT]
    count = max(min(_cores(), len(light)), -(-len(light) // _LIGHT_JOBS_TO_A_WORKER))
    bundles = [[each] for each in sorted(heavy, key=lambda each: -each[0].job.memory)]
    # One bundle of light jobs goes first, so that a failure or a result shows within seconds.
    quick = [light[start::count] for start in range(count)]
    return quick[:1] + bundles + quick[1:]


def _started(bundle: list[tuple[Task, Path]], log: IO[bytes]) -> subprocess.Popen[bytes]:
    orders = json.dumps([[task.module, task.label, str(file)] for task, file in bundle])
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", "-c", _WORKER, orders]
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log)


def _check_ended_well(worker: subprocess.Popen[bytes], log: IO[bytes]) -> None:
    if worker.returncode:
        log.seek(0)
        lines = log.read().decode(errors="replace").strip().splitlines()
        killed = worker.returncode < 0 or not lines
        cause = "it was killed, perhaps for lack of memory" if killed else lines[-1]
        raise SolverError(f"a job failed ({cause}); run again to go on from the finished ones")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _file(store: Path, task: Task) -> Path:
    """A name that changes with the job and with the code, so that no stale result is taken."""
    identity = repr((task.module, task.label, dict(task.job.arguments), _code_digest()))
    return store / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"


@cache
def _code_digest() -> str:
    digest = hashlib.sha256()
    for package in "layerfem", "layergrid":
        for file in sorted(Path(import_module(package).__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _is_whole(file: Path) -> bool:
    try:
        json.loads(file.read_text("utf-8"))
    except (OSError, ValueError):
        file.unlink(missing_ok=True)
        return False
    return True
