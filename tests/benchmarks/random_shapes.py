"""Solve manufactured problems on drawn shapes, and compare each error with the true one.

Usage: ./run python tests/benchmarks/random_shapes.py [--count 200] [--first 0]
"""

import argparse
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import layerfem as lf
from shapes import draw_case
from truth import true_errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    ratios, times, reached = [], [], 0
    for seed in range(options.first, options.first + options.count):
        case, began = draw_case(seed), time.process_time()
        try:
            solution = lf.solve(case.problem, tol=case.tol)
        except lf.LayerfemError as error:
            print(f"{seed} {case.kind}: refused: {error}", flush=True)
            continue
        times.append(time.process_time() - began)
        errors, _ = true_errors(solution, case.exact)
        pairs = zip(solution.errors.values(), errors, strict=True)
        ratios.append(min(told / max(true, 1e-300) for told, true in pairs))
        reached += solution.converged
        print(
            f"{seed} {case.kind}: tol {case.tol:g}, {solution.cells} cells, {solution.guarantee}"
            f" {solution.error:.1e}, ratio {ratios[-1]:.3g}, {times[-1]:.1f} s",
            "" if solution.converged else f"MISSED: {solution.reason}",
            flush=True,
        )
    print(f"{reached} of {options.count} reach their tolerance")
    print(
        f"reported over true error: least {min(ratios):.3g}, median {statistics.median(ratios):.3g}"
    )
    print(f"median {statistics.median(times):.2f} s, slowest {max(times):.1f} s")
    return min(ratios) < 1


if __name__ == "__main__":
    sys.exit(main())
