"""Real processes that share a cache of compiled forms, one of them stopped inside the compiler."""

import json
import os
import shlex
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress

import pytest

# The real compiler. At the step that HOLD names, its output is half written until a gate opens.
COMPILER = """#!/bin/sh
case " $* " in *" -c "*) step=compile ;; *) step=link ;; esac
echo $step >> "$FOLDER/steps"
{compiler} "$@" || exit
[ $step = "$HOLD" ] || exit 0
while [ "$1" != -o ]; do shift; done
mv "$2" "$FOLDER/whole" && head -c 1000 "$FOLDER/whole" > "$2"
touch "$FOLDER/held"
for _ in $(seq 2400); do [ -e "$FOLDER/gate" ] && break; sleep 0.05; done
mv "$FOLDER/whole" "$2"
"""

# The command line, leaving a mark once it has got as far as the cache.
PROGRAM = """
import os, signal, sys
from layerfem.cli import main

# A shell that starts the tests in the background leaves Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

def mark(event, arguments):
    if event == "open" and str(arguments[0]).startswith(os.environ["LAYERFEM_CACHE"]):
        os.makedirs(f"{os.environ['FOLDER']}/arrived-{os.getpid()}", exist_ok=True)

sys.addaudithook(mark)
sys.exit(main("solve convection --at 0.25 --json".split()))
"""


@pytest.fixture
def start(tmp_path):
    """Start a solve; all of them share one cache, which is empty at first."""
    compiler, started = tmp_path / "cc", []
    real = os.environ.get("CC") or sysconfig.get_config_var("CC")
    compiler.write_text(COMPILER.format(compiler=real))
    compiler.chmod(0o755)
    environment = os.environ | {
        "CC": shlex.quote(str(compiler)),
        "FOLDER": str(tmp_path),
        "LAYERFEM_CACHE": str(tmp_path / "cache"),
        "LAYERFEM_KERNELS": "0",  # With them, this solve needs no form.
    }

    def start(hold=""):
        process = subprocess.Popen(
            [sys.executable, "-c", PROGRAM],
            env=environment | {"HOLD": hold},
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.returncode is None:
            stop(process)


def stop(process, number=signal.SIGKILL):
    """Signal a run together with its compiler, as a terminal or a batch system does."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, number)
    return process.communicate(timeout=120)[1]


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, f"{path.name} never appeared"
        time.sleep(0.02)


def assert_solves(process):
    out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (0, "")
    result = json.loads(out)
    # Away from the layer, u = x to millions of digits.
    assert abs(float(result["values"]["u"][0]) - 0.25) <= result["error"] <= 1e-8


def test_runs_stopped_while_compiling_do_not_spoil_the_next(start, tmp_path):
    for step, number, status, message in [
        ("compile", signal.SIGINT, 130, "layerfem: interrupted\n"),
        ("compile", signal.SIGKILL, -signal.SIGKILL, ""),
        ("link", signal.SIGKILL, -signal.SIGKILL, ""),
    ]:
        process = start(hold=step)
        wait_for(tmp_path / "held", process)
        assert (stop(process, number), process.returncode) == (message, status)
        (tmp_path / "held").unlink()
    assert [library.stat().st_size for library in tmp_path.glob("cache/**/*.so")] == [1000]
    assert_solves(start())


def test_two_runs_at_once_compile_each_form_once(start, tmp_path):
    runs = [start(hold="link"), start(hold="link")]
    wait_for(tmp_path / "held", runs[0])
    for process in runs:
        wait_for(tmp_path / f"arrived-{process.pid}", process)
    (tmp_path / "gate").touch()
    for process in runs:
        assert_solves(process)
    libraries = list(tmp_path.glob("cache/**/*.so"))
    assert (tmp_path / "steps").read_text().split() == ["compile", "link"] * len(libraries)


def test_a_waiting_run_takes_over_from_a_killed_one(start, tmp_path):
    first = start(hold="link")
    wait_for(tmp_path / "held", first)
    second = start()
    wait_for(tmp_path / f"arrived-{second.pid}", second)
    stop(first)
    assert_solves(second)
