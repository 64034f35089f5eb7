"""The catalogue's disk at eps = 1e-4 to an error of 1e-6, beside NGSolve; and the cost of size.

Usage: ./run python tests/benchmarks/disk.py PYTHON

PYTHON is an interpreter of another environment, with ngsolve and scipy. Both sides are timed warm,
in processor time, as the least of five runs, from the shape to the solution. Ours includes the
choice of the mesh and the error estimate. For size, every interval of the adapted mesh is cut
evenly, and one solve with its estimate is timed.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from scipy.special import i0e

import layerfem as lf
from layerfem.estimators.two_level import TwoLevel
from layerfem.fem.mapped.discretisation import MappedGalerkin
from layerfem.fem.mapped.field import MappedField
from layerfem.mesh.patches import paired
from layerfem.solvers.newton import solve_on_mesh
from truth import true_error

EPS, TOL = 1e-4, 1e-6


def least(work, runs):
    times = []
    for _ in range(runs):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def exact(x, y):
    r = np.hypot(x, y)
    return 1 - i0e(r / EPS) / i0e(1 / EPS) * np.exp((r - 1) / EPS)


def cost_of_size(solution):
    space, mesh = MappedGalerkin(solution.problem, TOL), solution.field.mesh
    for parts in 1, 2, 4:
        shares, intervals = np.meshgrid(np.arange(parts) / parts, np.arange(len(mesh.strips)))
        finer = mesh.cut(intervals.ravel(), paired(shares.ravel()))
        w = MappedField.constant(finer, solution.degree, [0])
        seconds = least(lambda w=w: TwoLevel(space).estimate(solve_on_mesh(space, w), w.sizes), 2)
        print(f"{w.dofs:9,} unknowns: {seconds:.2f} s, {1e6 * seconds / w.dofs:.0f} us each")


def main(python):
    peer = [python, Path(__file__).with_name("disk_peer.py"), str(EPS), str(TOL)]
    theirs = json.loads(subprocess.check_output(peer, text=True).splitlines()[-1])
    solution = lf.solve(lf.load("disk", eps=EPS), tol=TOL)
    ours = least(lambda: lf.solve(lf.load("disk", eps=EPS), tol=TOL), 5)
    print(f"NGSolve: {theirs}")
    print(f"layerfem: {ours:.3f} s, {solution}, true error {true_error(solution, exact):.1e}")
    print(f"ratio {ours / theirs['seconds']:.1f}")
    cost_of_size(solution)


if __name__ == "__main__":
    main(sys.argv[1])
