"""Seeded manufactured problems in time: is the reported error true, and how sharp is it?

    python tests/benchmarks/random_in_time.py [FIRST [LAST]]

It prints a line for each seed (by default 0 to 499) and a summary. tests/manufactured_in_time.py
draws them, with tolerances from 1e-3 to 1e-9.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import layerfem as lf
from manufactured_in_time import draw, true_errors


def run(seed):
    case, began = draw(seed), time.process_time()
    solution = lf.solve(case.problem, tol=case.tol)
    seconds = time.process_time() - began
    true = np.maximum(true_errors(solution, case.exact), 1e-300)
    ratio = float((np.array(list(solution.errors.values())) / true).min())
    outcome = solution.guarantee if solution.converged else "missed"
    print(
        seed,
        case.kind,
        case.tol,
        outcome,
        f"{ratio:.3g} {seconds:.2f} {solution.steps}",
        flush=True,
    )
    return outcome, ratio, seconds


def summarise(results):
    for outcome in "bound", "estimate", "missed":
        if ratios := [ratio for own, ratio, _ in results if own == outcome]:
            spread = ", ".join(f"{r:.3g}" for r in np.percentile(ratios, [0, 10, 50, 90, 100]))
            print(
                f"{len(ratios)} {outcome}: reported/true (least, 10%, median, 90%, most) {spread}"
            )
    seconds = [seconds for _, _, seconds in results]
    print(f"median {np.median(seconds):.2f} s, slowest {max(seconds):.1f} s")


if __name__ == "__main__":
    first, last = [*map(int, sys.argv[1:]), *[0, 499][len(sys.argv) - 1 :]]
    results = [run(seed) for seed in range(first, last + 1)]
    summarise(results)
    sys.exit(any(ratio < 1 for _, ratio, _ in results))
