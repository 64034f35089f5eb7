"""Whole processes on Roos's problem, eps = 1e-8: layerfem beside a plain DOLFINx script.

    python tests/benchmarks/plane.py [--cells 1024] [--repeats 3] [CASE ...]

Each program first runs on a small mesh, so that no time goes to compiling. The answers must agree.
Memory is the peak of the largest process. The large case needs about 5 GB for the peer.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

CASES = "constant", "variable", "large", "ranks", "accuracy"
PEER = Path(__file__).with_name("plane_peer.py")
MPIEXEC = Path(sys.executable).with_name("mpiexec")
PROBLEM = """
equation = "-eps*(u_xx + u_yy) + ({c})*u = manufactured"
domain = [[0, 1], [0, 1]]
boundary = ["u = 0"]
exact = "wx*wy*exp(x*y)"
parameters.eps = 1e-8
define.wx = "1 - exp(-x/sqrt(eps)) - exp((x - 1)/sqrt(eps))"
define.wy = "1 - exp(-y/sqrt(eps)) - exp((y - 1)/sqrt(eps))"
"""
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Run(NamedTuple):
    seconds: float
    cpu: float
    megabytes: float
    output: str


def run(command, ranks=1):
    launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
    began = time.perf_counter()
    arguments = list(map(str, [*launcher, sys.executable, *command]))
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=ONE_THREAD) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(arguments)}")
    cpu = usage.ru_utime + usage.ru_stime
    return Run(time.perf_counter() - began, cpu, usage.ru_maxrss / 1024, output)


def ours(file, *options):
    return ["-m", "layerfem", "solve", file, "--at=0.5:0.5", "--json", *options]


def on_mesh(file, cells):
    mesh = "shishkin:sigma=2,gamma=1"
    return ours(file, "--mesh", mesh, "--cells", cells, "--degree", 1, "--estimator", "none")


def compare(title, commands, repeats, ranks=1, agreement=1e-7):
    """Print the fastest of some runs of each command; the first is layerfem's."""
    rounds = [{name: run(c, ranks) for name, c in commands.items()} for _ in range(repeats)]
    best = {name: min(each[name] for each in rounds) for name in commands}
    own, *peers = best.values()
    value = float(json.loads(own.output)["values"]["u"][0])
    assert all(abs(float(peer.output) - value) <= agreement for peer in peers), best
    print(title)
    for name, each in best.items():
        print(f"  {name:28}{each.seconds:8.2f} s{each.cpu:8.2f} s CPU{each.megabytes:8.0f} MB")
    fastest = min(peers)
    print(
        f"  the fastest peer takes {fastest.seconds / own.seconds:.1f} times the time,"
        f" {fastest.cpu / own.cpu:.1f} times the CPU time"
        f" and {fastest.megabytes / own.megabytes:.1f} times the memory\n",
        flush=True,
    )


def fewest_cells(file, degree, error):
    """The smallest Shishkin mesh with that maximum error; finding it is not charged to the peer."""
    import layerfem
    from layerfem.plane.norms import measure

    problem, mesh = layerfem.load(file), f"shishkin:sigma={degree + 1},gamma=1"
    for cells in range(16, 1024, 16):
        found = layerfem.solve(problem, mesh=mesh, cells=cells, degree=degree, estimator="none")
        if measure(found, ["max"])["max"] <= error:
            return cells
    raise AssertionError("no mesh is fine enough")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=CASES)
    parser.add_argument("--cells", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = {kind: Path(folder) / f"{kind}.toml" for kind in ("constant", "variable")}
        for file, reaction in zip(files.values(), ("2", "2 + x*y"), strict=True):
            file.write_text(PROBLEM.format(c=reaction))

        def q1(kind, cells, solvers=("icc", "mumps")):
            peers = {f"DOLFINx, {solver}": [PEER, cells, 1, 2, kind, solver] for solver in solvers}
            return {"layerfem": on_mesh(files[kind], cells), **peers}

        for case in options.cases or CASES:
            kind = "variable" if case in ("variable", "ranks") else "constant"
            ranks = 1 + (case == "ranks")
            for command in q1(kind, 16, ["icc"]).values():
                run(command, ranks)
            if case == "accuracy":
                commands = {"layerfem, with a bound": ours(files[kind], "--tol", 0, "--atol", 1e-4)}
                for k in 2, 3, 4:
                    run([PEER, 16, k, k + 1, kind, "icc"])
                    # Elsewhere, since a child's peak memory starts at that of this process.
                    with ProcessPoolExecutor(1) as pool:
                        cells = pool.submit(fewest_cells, files[kind], k, 1e-4).result()
                    for solver in "icc", "mumps":
                        name = f"DOLFINx, {solver}, Q{k}, N = {cells}"
                        commands[name] = [PEER, cells, k, k + 1, kind, solver]
                compare("To a maximum error of 1e-4", commands, options.repeats, agreement=2e-4)
            elif case == "large":
                cells = 4 * round(options.cells * 10**0.5 / 4)
                compare(f"Q1, N = {cells}: ten times the unknowns", q1(kind, cells, ["icc"]), 1)
            else:
                title = f"Q1, N = {options.cells}, {kind} reaction, {ranks} rank{'s' * (ranks - 1)}"
                compare(title, q1(kind, options.cells), options.repeats, ranks)


if __name__ == "__main__":
    main()
