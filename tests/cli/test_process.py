"""What only a process of its own shows: imports, signals, pipes, other DOLFINx builds, MPI."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

LAYERFEM = [sys.executable, "-m", "layerfem"]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
under_mpi = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec")


def finished(command, **options):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=120, **options)


def after(preamble, line):
    """A command that runs some Python and then the command line."""
    code = f"import sys\n{preamble}\nfrom layerfem.cli import main\nsys.exit(main())"
    return [sys.executable, "-c", code, *line.split()]


@pytest.mark.parametrize(
    ("line", "spared"),
    [
        ("--help", {"dolfinx", "mpi4py", "numpy", "rich"}),
        ("list", {"dolfinx", "mpi4py", "numpy", "rich"}),
        ("solve linss", {"matplotlib", "scipy", "rich"}),
    ],
)
def test_a_command_imports_only_what_it_needs(line, spared):
    listing = "import atexit; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    result = finished(after(listing, line))
    modules = set(result.stderr.split())
    assert result.returncode == 0 and "layerfem.cli" in modules and not spared & modules


def test_a_closed_pipe_costs_no_file_and_shows_no_traceback(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    result = finished([*LAYERFEM, "solve", "linss", "--out", tmp_path / "u.csv"], stdout=writer)
    os.close(writer)
    assert result.returncode == 141 and result.stderr.count("\n") == 1
    assert (tmp_path / "u.csv").exists()


def test_ctrl_c_while_writing_keeps_the_old_file(tmp_path):
    (tmp_path / "u.csv").write_text("old")
    preamble = (
        "import os, signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"os.fsync = lambda _: signal.raise_signal({signal.SIGINT.value})"
    )
    result = finished(after(preamble, "solve linss --out u.csv"), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (130, "layerfem: interrupted\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("preamble", "words"),
    [
        ("sys.modules['dolfinx'] = sys.modules['ufl'] = None", "dolfinx cannot be imported"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'", "DOLFINx 0.9.0 is"),
        (
            "import mpi4py.MPI, dolfinx, numpy; dolfinx.default_scalar_type = numpy.cdouble",
            "complex",
        ),
    ],
)
def test_an_unsuitable_dolfinx_is_named(preamble, words):
    result = finished(after(preamble, "solve linss"))
    assert result.returncode == 2 and result.stderr.count("\n") == 1
    assert words in result.stderr and "0.11" in result.stderr


@under_mpi
@pytest.mark.parametrize(
    "line",
    [
        "solve linss --at 0.5 --json",
        "solve roos --mesh shishkin --cells 8 --estimator none --at 0.5:0.5 --json --out u.npz",
    ],
)
def test_two_ranks_give_the_serial_answer_once(run, line):
    result = finished([MPIEXEC, "-n", "2", *LAYERFEM, *line.split()])
    assert result.returncode == 0, result.stderr
    (ours,), (serial,) = json.loads(result.stdout)["values"]["u"], run(line).json["values"]["u"]
    assert float(ours) == pytest.approx(float(serial), rel=1e-9)


@under_mpi
@pytest.mark.parametrize(
    ("line", "status"), [("list", 0), ("solve roos --out missing/u.csv", 2), ("reproduce x", 2)]
)
def test_two_ranks_speak_once_and_end(run, line, status):
    result = finished([MPIEXEC, "-n", "2", *LAYERFEM, *line.split()])
    assert result.returncode == status
    assert (status, result.stdout, result.stderr) == run(line)


@under_mpi
def test_a_failure_of_one_rank_ends_all():
    preamble = (
        "import os, layerfem.cli.ranks, layerfem.solving.solve\n"
        "layerfem.cli.ranks._PATIENCE = 0.2\n"
        "def fail(*_, **__): raise MemoryError\n"
        "from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 1: layerfem.solving.solve.solve = fail"
    )
    result = finished([MPIEXEC, "-n", "2", *after(preamble, "solve roos --mesh uniform --cells 8")])
    assert result.returncode != 0 and result.stdout.count("error") == 0
    assert "rank 1: error: out of memory" in result.stderr
