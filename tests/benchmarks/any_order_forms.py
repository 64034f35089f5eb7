"""Solve drawn problems of any order and on the half-line, in equivalent forms, and count errors.

A reported error is low if the true error is above it, and wrong if it is a bound, or if the true
error is ten times as large.

Usage: ./run python tests/benchmarks/any_order_forms.py [--count 1000] [--first 0]
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import layerfem as lf
from any_order import KINDS, draw_case
from truth import true_errors


def verdict(case, form):
    began = time.process_time()
    try:
        solution = lf.solve(case.problem(form), tol=case.tol)
    except lf.LayerfemError as error:
        return "refused", time.process_time() - began, str(error)
    seconds = time.process_time() - began
    errors, _ = true_errors(solution, case.exact(form), case.beyond(solution), digits=30)
    ratio = max(true / told for true, told in zip(errors, solution.errors.values(), strict=True))
    detail = f"{solution}, true/reported {ratio:.1e}, tol {case.tol:g}: {solution.reason}"
    if ratio > 1:
        return "WRONG" if ratio > 10 or solution.guarantee == "bound" else "low", seconds, detail
    return solution.guarantee if solution.converged else "missed", seconds, detail


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    counts, times = {}, []
    for seed in range(options.first, options.first + options.count):
        case = draw_case(seed)
        form = case.forms[seed // len(KINDS) % len(case.forms)]
        outcome, seconds, detail = verdict(case, form)
        counts.setdefault((case.kind, form), Counter())[outcome] += 1
        times.append(seconds)
        if outcome not in ("bound", "estimate") or seconds > 3:
            print(
                f"{seed} {case.kind} {form}: {outcome} in {seconds:.1f} s; {detail}",
                file=sys.stderr,
            )
    total = sum(counts.values(), Counter())
    for name, count in [*sorted(counts.items()), (("all",), total)]:
        print(
            f"{' '.join(name):22}",
            ", ".join(f"{n} {outcome}" for outcome, n in count.most_common()),
        )
    print(f"median {sorted(times)[len(times) // 2]:.2f} s, slowest {max(times):.1f} s")
    return bool(total["WRONG"])


if __name__ == "__main__":
    sys.exit(main())
