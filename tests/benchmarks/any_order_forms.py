"""Solve drawn problems of any order and on the half-line, in equivalent forms, and count errors.

A reported error is low if the true error is above it, and wrong if it is a bound, or if the true
error is ten times as large.

Usage: ./run python tests/benchmarks/any_order_forms.py [--count 1000] [--first 0]
"""

import argparse
import re
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import layerfem as lf
from any_order import KINDS, draw_case


def extended(formula, x):
    """A closed form in long doubles, which is a hundred times quicker than mpmath."""
    code = re.sub(r"(?<![\w.])(\d+\.?\d*(?:e[-+]?\d+)?)", r"number('\1')", formula.format(x="x"))
    names = {"exp": np.exp, "sin": np.sin, "pi": 4 * np.arctan(np.longdouble(1))}
    return eval(code.replace("^", "**"), names | {"number": np.longdouble, "x": x})


def true_errors(solution, case, form):
    """At 2r + 3 Chebyshev points of every cell, and on a half-line at 40 past the cut."""
    nodes, shares = (
        solution.grid.nodes,
        np.sin(np.linspace(0, np.pi / 2, 2 * solution.degree + 3)) ** 2,
    )
    points = np.unique(np.minimum(nodes[:-1, None] + np.outer(np.diff(nodes), shares), nodes[-1]))
    if solution.problem.domain[1] == np.inf:
        points = np.append(points, nodes[-1] * np.geomspace(1, 1e20, 40))
    x = points.astype(np.longdouble)
    if form == "mapped":
        x = x / np.maximum(1 - x, 1e-100)
    pairs = zip(np.atleast_2d(solution(points)), case.derivatives, strict=False)
    return [float(np.abs(values - extended(formula, x)).max()) for values, formula in pairs]


def verdict(case, form):
    began = time.process_time()
    try:
        solution = lf.solve(case.problem(form), tol=case.tol)
    except lf.LayerfemError as error:
        return "refused", time.process_time() - began, str(error)
    seconds = time.process_time() - began
    errors = true_errors(solution, case, form)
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
