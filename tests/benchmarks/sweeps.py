"""100 points of a sweep beside 100 separate solves, in processor time on one core.

Usage: ./run python tests/benchmarks/sweeps.py [--points 100] [NAME...]
"""

import argparse
import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import layerfem as lf

PELLET = ["u'(0) = 0", "u(1) = 1"]
CASES = {
    "bratu": ("u'' + p*exp(u) = 0", 0, (0, 1), 0.1, 3.5),
    "second-order-pellet": ("u'' + 2*u'/x = p^2*u^2", PELLET, (0, 1), 0.1, 1e3),
    "hot-pellet": ("u'' + 2*u'/x = p^2*u*exp(12*(1 - u)/(1.6 - 0.6*u))", PELLET, (0, 1), 1, 100),
    "allen-cahn": ("p*u'' + u - u^3 = sin(x)", (1, -1), (0, 10), 1e2, 1),
    "shock": ("p*u'' + u*u' - u = 0", (-1, 1.2), (0, 1), 1e-2, 1e-6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100)
    parser.add_argument("names", nargs="*", default=CASES)
    arguments = parser.parse_args()
    print(f"{'':20} {'solves':>8} {'range':>8} {'list':>8}")
    total = np.zeros(3)
    for name in arguments.names:
        equation, boundary, domain, first, last = CASES[name]
        problem = lf.Problem(
            equation=equation, boundary=boundary, domain=domain, parameters={"p": first}
        )
        values = np.geomspace(first, last, arguments.points)
        lf.solve(problem)
        times = [time.process_time()]
        assert all(lf.solve(problem.with_parameters(p=value)).converged for value in values)
        times.append(time.process_time())
        assert lf.sweep(problem, p=f"{first}..{last}", points=len(values), log=True).converged
        times.append(time.process_time())
        assert lf.sweep(problem, p=values, workers=1).converged
        show(name, *(seconds := np.diff([*times, time.process_time()])))
        total += seconds
    show("all", *total)


def show(name, solves, *sweeps):
    ratios = " ".join(f"{seconds / solves:8.2f}" for seconds in sweeps)
    print(f"{name:20} {solves:7.1f}s {ratios}", flush=True)


if __name__ == "__main__":
    main()
