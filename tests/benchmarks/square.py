"""-eps^2 (u_xx + u_yy) + u = 1 on the square, at eps = 1e-4, to an error of 1e-6, beside NGSolve.

Usage: ./run python tests/benchmarks/square.py PYTHON [--beside CHECKOUT]

PYTHON is an interpreter of another environment, with ngsolve and scipy. All are timed warm, in
processor time, as the least of some runs, from the equation to the solution. Ours includes the
choice of the mesh and the error bound.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from square_peer import exact

import layerfem as lf

EPS, TOL, RUNS = 1e-4, 1e-6, 20
PROBLEM = """
equation = "-eps^2*(u_xx + u_yy) + u = 1"
domain = [[0, 1], [0, 1]]
boundary = ["u = 0"]
parameters.eps = 1
"""


def ours():
    times = []
    for _ in range(RUNS):
        began = time.process_time()
        solution = lf.solve(lf.loads(PROBLEM, eps=EPS), tol=TOL)
        times.append(time.process_time() - began)
    x, y = np.meshgrid(*[np.geomspace(1e-4 * EPS, 0.5, 300)] * 2)
    error = float(np.abs(solution(x, y) - exact(x, y, EPS)).max())
    assert solution.guarantee == "bound" and error <= solution.error <= TOL
    return {"seconds": min(times), "error": error, "bound": solution.error}


def printed_by(*command, **options):
    output = subprocess.check_output(list(map(str, command)), text=True, **options)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("--beside", type=lambda text: Path(text).resolve())
    options = parser.parse_args()
    peer = Path(__file__).with_name("square_peer.py")
    peers = {"NGSolve": printed_by(options.python, peer, EPS, TOL)}
    if options.beside:
        paths = os.pathsep.join(str(options.beside / folder) for folder in ("app", "meshes"))
        environment = os.environ | {"PYTHONPATH": paths}
        peers["checkout"] = printed_by(sys.executable, __file__, "--serve", env=environment)
    print("layerfem:", own := ours())
    for name, theirs in peers.items():
        print(
            f"{name}: {theirs}; layerfem is {theirs['seconds'] / own['seconds']:.2f} times as fast"
        )


if __name__ == "__main__":
    print(json.dumps(ours())) if sys.argv[1:] == ["--serve"] else main()
