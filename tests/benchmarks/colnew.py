"""Speed in 1D beside COLNEW, SciPy's solve_bvp and another checkout, at a true error of 1e-8.

    python tests/benchmarks/colnew.py [FOLDER] [--beside CHECKOUT] [--only linear|nonlinear]

FOLDER holds colnew.o, from src/colnew.f of github.com/luchr/ODEInterface.jl built with gfortran -O2
-fPIC. COLNEW gets compiled callbacks with analytic Jacobians, up to 20,000 cells, a tolerance on u
alone, and the number of collocation points and the tolerance (in decades) with which it reaches
that error soonest. Without it or gfortran, the only peer is solve_bvp, set as in solve_bvp.py.

layerfem starts from the problem's text, with nothing kept for the parameter's value, and its time
includes its bound. All are warm and take turns; a time is the least processor time of all turns.
"""

import argparse
import ctypes
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from bvp_cases import CASH_LINEAR, CASH_NONLINEAR
from solve_bvp import TARGET, least_time, numeric, peer, problem_text

import layerfem as lf

CASES = {case.name: case for case in CASH_LINEAR + CASH_NONLINEAR}
MOST_CELLS, TURNS, REPEATS = 20_000, 3, 5

CALLBACKS = """
module given
  double precision :: eps, ends(2)
  double precision, parameter :: pi = 4*atan(1d0)
contains
  subroutine f(x, z, second)
    double precision :: x, z(2), second
    second = {second}
  end subroutine
  subroutine df(x, z, partials)
    double precision :: x, z(2), partials(2)
    partials(1) = {by_value}
    partials(2) = {by_slope}
  end subroutine
  subroutine g(i, z, defect)
    double precision :: z(2), defect
    defect = z(1) - ends(i)
  end subroutine
  subroutine dg(i, z, partials)
    double precision :: z(2), partials(2)
    partials = [1d0, 0d0]
  end subroutine
  subroutine guess(x, z, second)
    double precision :: x, z(2), second
    z = [ends(1) + x*(ends(2) - ends(1)), ends(2) - ends(1)]
    second = 0
  end subroutine
  subroutine run(numbers, ipar, ispace, fspace, flag) bind(c)
    double precision :: numbers(6), fspace(*)
    integer :: ipar(11), ispace(*), flag
    eps = numbers(1)
    ends = numbers(2:3)
    call colnew(1, [2], numbers(4), numbers(5), numbers(4:5), ipar, [1], numbers(6:6), [0d0], &
                ispace, fspace, flag, f, df, g, dg, guess)
  end subroutine
  subroutine values(count, x, ispace, fspace) bind(c)
    integer, value :: count
    double precision :: x(count), fspace(*), z(2)
    integer :: ispace(*)
    do i = 1, count
      call appsln(x(i), z, fspace, ispace)
      x(i) = z(1)
    end do
  end subroutine
end module
"""


def callbacks(case, folder, scratch):
    def fortran(formula):
        text = f"({formula})/({case.scale[0]})".replace("^", "**")
        text = re.sub(r"(?<![\d.])(?<!\*\*)(\d+\.?\d*)", r"\1d0", text)
        return re.sub(r"\bp\b", "z(2)", re.sub(r"\bu\b", "z(1)", text))

    source = Path(scratch, f"{case.name}.f90")
    formulas = {"second": case.second, "by_value": case.by_value[0], "by_slope": case.by_slope}
    source.write_text(CALLBACKS.format(**{key: fortran(f) for key, (f,) in formulas.items()}))
    library = source.with_suffix(".so")
    options = ["-O2", "-shared", "-fPIC", "-ffree-line-length-none", "-o", library]
    subprocess.run(["gfortran", *options, source, folder / "colnew.o"], check=True, cwd=scratch)
    return ctypes.CDLL(library)


def best_colnew(library, case, eps, ends, x, truth):
    """COLNEW at its quickest setting that reaches the error, or None."""
    best, flag = (np.inf, None), ctypes.c_int()
    for k in 7, 6, 5, 4:
        ispace = np.zeros(MOST_CELLS * (5 + k), np.intc)
        fspace = np.zeros(MOST_CELLS * (22 + (5 + k) * (k + 2)))
        nonlinear = int(case in CASH_NONLINEAR)
        ipar = np.array([nonlinear, k, 0, 1, len(fspace), len(ispace), 1, 0, nonlinear, 0, 0], "i")
        for tol in 10.0 ** np.arange(-3, -12, -1):
            arrays = np.array([eps, *ends, *case.domain, tol]), ipar, ispace, fspace
            pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]
            run, found = partial(library.run, *pointers, ctypes.byref(flag)), x.copy()
            seconds = least_time(run, 1)
            if flag.value != 1 or seconds > 3 * best[0] + 1e-3:
                break
            library.values(len(x), found.ctypes.data_as(ctypes.c_void_p), *pointers[2:])
            if np.abs(found - truth).max() <= TARGET * np.abs(truth).max():
                seconds = least_time(run, REPEATS if seconds < 0.02 else 1)
                best = min(best, (seconds, run), key=lambda pair: pair[0])
                break
    return best[1]


def best_scipy(case, eps, ends, x, truth):
    run = peer(case, eps, np.atleast_2d(ends))
    for tol in 10 ** np.arange(-1, -10.1, -0.5):
        if not (result := run(tol)).success:
            return None
        if np.abs(result.sol(x)[0] - truth).max() <= TARGET * np.abs(truth).max():
            return partial(run, tol)
    return None


def ours(name, eps):
    return lf.solve(lf.loads(problem_text(CASES[name]), eps=float(eps)), tol=TARGET)


def other_checkout(checkout):
    """What times a case in another checkout, in a process that stays warm."""
    paths = os.pathsep.join(str(checkout / folder) for folder in ("app", "meshes"))
    process = subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    assert Path(process.stdout.readline()).is_relative_to(checkout)

    def seconds(name, eps):
        print(name, eps, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


def compare(case, eps, peers, beside):
    """The times of layerfem and of each peer; nan for a failure."""
    reference = lf.solve(lf.loads(problem_text(case), eps=eps), tol=1e-11)
    nodes = reference.grid.nodes
    x = np.unique(nodes[:-1, None] + np.diff(nodes)[:, None] * np.linspace(0, 1, 40)[:-1])
    truth = numeric(case.exact[0], eps)(x=x) if case.exact else reference(x)
    solution, size = ours(case.name, eps), np.abs(truth).max()
    assert solution.converged, solution.reason
    assert np.abs(solution(x) - truth).max() <= solution.error + reference.error + 1e-12 * size
    runs = [best(case, eps, reference(case.domain), x, truth) for best in peers.values()]
    timers = [
        partial(least_time, run, REPEATS if least_time(run, 1) < 0.05 else 1) if run else None
        for run in [partial(ours, case.name, eps), *runs]
    ]
    timers += [partial(beside, case.name, eps)] if beside else []
    return np.min([[timer() if timer else np.nan for timer in timers] for _ in range(TURNS)], 0)


def table(cases, widths, groups, peers, beside):
    names = [*peers, *(["checkout"] if beside else [])]
    print(f"\n{'ms':6}{'eps':>7}" + "".join(f"{name:>11}" for name in ["layerfem", *names]))
    times = {}
    for case in cases:
        for eps in widths:
            row = times[case.name, eps] = compare(case, eps, peers, beside)
            print(f"{case.name:6}{eps:7.0e}" + "".join(f"{1e3 * t:11.2f}" for t in row), flush=True)
    for group in groups:
        for column, name in enumerate(names, 1):
            rows = [row for (_, eps), row in times.items() if eps in group]
            both = [row[column] / row[0] for row in rows if np.isfinite(row[column])]
            print(
                f"eps = {' and '.join(map(str, group))}: {geometric_mean(both):.2f} times as fast"
                f" as {name} (geometric mean of the {len(both)} of {len(rows)} that it solves)"
            )


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=lambda text: Path(text).resolve())
    parser.add_argument("--beside", type=lambda text: Path(text).resolve())
    parser.add_argument("--only", choices=["linear", "nonlinear"])
    options = parser.parse_args()
    peers, beside = {}, options.beside and other_checkout(options.beside)
    if options.folder and shutil.which("gfortran"):
        libraries = {name: callbacks(case, options.folder, scratch) for name, case in CASES.items()}
        peers["COLNEW"] = lambda case, *given: best_colnew(libraries[case.name], case, *given)
    else:
        print("Without COLNEW or gfortran, the only peer is solve_bvp.")
    scipy = {"solve_bvp": best_scipy}
    if options.only != "nonlinear":
        groups = [(1e-4,), (1e-6,), (1e-8,), (1e-6, 1e-8)]
        table(CASH_LINEAR, (1e-4, 1e-6, 1e-8), groups, peers or scipy, beside)
    if options.only != "linear":
        table(CASH_NONLINEAR, (1e-2,), [(1e-2,)], peers | scipy, beside)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--serve"]:
        print(lf.__file__, flush=True)
        for line in sys.stdin:
            print(least_time(partial(ours, *line.split()), REPEATS), flush=True)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(scratch)
