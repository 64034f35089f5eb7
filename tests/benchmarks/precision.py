"""One row of Linß's Table 2 (degree 10, 64 digits), beside a plain direct solver in gmpy2.

Both compute chi, eta_I and eta_D with the same bits, warm, on one core. They run in turn, five
times each, and the least CPU time of each counts.

Usage: ./run python tests/benchmarks/precision.py [--cells 2048]
"""

import argparse
import math
import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

import direct_solver
from layerfem.expressions.arithmetic import Balls
from layerfem.papers import linss


def timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=2048)
    cells = parser.parse_args().cells
    table = linss.EXPERIMENTS[2]
    linss.row(2, 16)
    bits, our_seconds, seconds = Balls(table.digits).bits, math.inf, math.inf
    for _ in range(5):
        ours, spent = timed(linss.row, 2, cells)
        our_seconds = min(our_seconds, spent)
        theirs, spent = timed(direct_solver.table_row, cells, table.degree, bits)
        seconds = min(seconds, spent)
    ours["eta_D"] = ours["eta_D_corrected"]
    print(f"{'N = ' + str(cells):10}{'chi':>12}{'eta_I':>12}{'eta_D':>12}{'seconds':>9}")
    for name, row, spent in ("layerfem", ours, our_seconds), ("gmpy2", theirs, seconds):
        print(f"{name:10}" + "".join(f"{row[key]:12.4e}" for key in theirs) + f"{spent:9.2f}")
    print(f"layerfem is {seconds / our_seconds:.1f} times as fast\n\n     N  seconds  ms per cell")
    for count in cells // 4, cells, 4 * cells:
        spent = our_seconds if count == cells else timed(linss.row, 2, count)[1]
        print(f"{count:6}{spent:9.2f}{1e3 * spent / count:13.2f}")
    if any(abs(ours[key] / theirs[key] - 1) > 1e-4 for key in theirs):
        sys.exit("the two solvers disagree")


if __name__ == "__main__":
    main()
