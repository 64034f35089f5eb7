"""layerfem beside SciPy's solve_bvp on other orders, conditions and domains, warm, in one process.

Each case has one known number, and is solved if that is right to a relative 1e-8. layerfem gets the
problem as typed, and its time includes the errors. solve_bvp gets it reduced to first order by
hand, with a cut for infinity, its singular term S, a rough guess on 41 nodes, up to 100,000 nodes,
its own difference Jacobians, and the loosest tolerance in decades that reaches the number. A wrong
success is, for it, success at a tolerance of 1e-6 or less with an error above 1e-4; for layerfem, a
true error above the reported one. Times are the least processor time of several runs.

Usage: ./run python tests/benchmarks/any_order_bvp.py
"""

import warnings
from collections.abc import Callable
from functools import partial
from math import inf, pi, sqrt, tanh
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_bvp as scipy_solve
from solve_bvp import least_time

import layerfem as lf

TARGET = 1e-8
HALF = 0, inf


class Case(NamedTuple):
    name: str
    typed: dict
    value: float
    rhs: Callable
    conditions: Callable
    interval: tuple
    guess: Callable
    read: Callable
    more: dict = {}  # noqa: RUF012


def typed(equation, boundary, output, domain=(0, 1), **more):
    return {
        "equation": equation,
        "boundary": boundary,
        "domain": domain,
        "outputs": {"q": output},
    } | more


def constants(*values):
    return lambda x: np.outer(values, np.ones_like(x))


def beam(e):
    return Case(
        f"beam, eps = {e:g}",
        typed(f"{e}^2*u'''' - u'' = 1", ["u(0) = u(1) = 0", "u'(0) = u'(1) = 0"], "u(0.5)"),
        1 / 8 - e * tanh(1 / (4 * e)) / 2,
        lambda x, y: np.vstack([*y[1:], (1 + y[2]) / e**2]),
        lambda a, b: np.array([a[0], a[1], b[0], b[1]]),
        (0, 1),
        constants(0, 0, 0, 0),
        lambda r: r.sol(0.5)[0],
    )


def relaxation(e):
    return Case(
        f"first order, eps = {e:g}",
        typed(f"{e}*u' + u = cos(x)", ["u(0) = 0"], f"u({e})"),
        (np.cos(e) + e * np.sin(e) - np.exp(-1)) / (1 + e**2),
        lambda x, y: (np.cos(x) - y) / e,
        lambda a, b: a,
        (0, 1),
        constants(0),
        lambda r: r.sol(e)[0],
    )


def periodic(e):
    return Case(
        f"periodic, eps = {e:g}",
        typed(f"-{e}^2*u'' + u = x^2", ["u(0) = u(1)", "u'(0) = u'(1)"], "u(0)"),
        0.5 + 2 * e**2 - e / tanh(1 / (2 * e)),
        lambda x, y: np.vstack([y[1], (y[0] - x**2) / e**2]),
        lambda a, b: a - b,
        (0, 1),
        constants(0, 0),
        lambda r: r.y[0, 0],
    )


def falkner_skan(name, a, beta, shear):
    return Case(
        name,
        typed(
            f"f''' + {a}*f*f'' + {beta}*(1 - f'^2) = 0",
            ["f(0) = f'(0) = 0", "f'(inf) = 1"],
            "f''(0)",
            HALF,
        ),
        shear,
        lambda x, y: np.vstack([y[1], y[2], -a * y[0] * y[2] - beta * (1 - y[1] ** 2)]),
        lambda a, b: np.array([a[0], a[1], b[1] - 1]),
        (0, 15),
        lambda x: np.vstack([x - 1 + np.exp(-x), 1 - np.exp(-x), np.exp(-x)]),
        lambda r: r.y[2, 0],
    )


def string(n):
    start = (n * pi) ** 2 * (1 - 0.4 / n)
    return Case(
        f"eigenvalue {n} of a string",
        typed("-u'' = m*u", ["u(0) = u(1) = 0", "u'(0) = 1"], "m", unknown_parameters={"m": start}),
        (n * pi) ** 2,
        lambda x, y, p: np.vstack([y[1], -p[0] * y[0]]),
        lambda a, b, p: np.array([a[0], b[0], a[1] - 1]),
        (0, 1),
        lambda x: np.vstack([np.sin(sqrt(start) * x) / sqrt(start), np.cos(sqrt(start) * x)]),
        lambda r: r.p[0],
        {"p": [start]},
    )


CASES = [
    *map(beam, (1e-2, 1e-4, 1e-6, 1e-8)),
    *map(relaxation, (1e-2, 1e-5, 1e-8)),
    *map(periodic, (1e-2, 1e-5, 1e-8)),
    falkner_skan("Blasius", 0.5, 0, 0.33205733621519630),
    falkner_skan("stagnation flow", 1, 1, 1.2325876568202811),
    *map(string, (1, 10)),
    Case(
        "oscillator",
        typed(
            "-u'' + x^2*u = E*u",
            ["u(-inf) = u(inf) = 0", "u(0) = 1"],
            "E",
            (-inf, inf),
            unknown_parameters={"E": 4.5},
        ),
        5,
        lambda x, y, p: np.vstack([y[1], (x**2 - p[0]) * y[0]]),
        lambda a, b, p: np.array([a[0] - 1, a[1], b[0]]),
        (0, 8),
        lambda x: np.exp(-(x**2) / 2) * np.vstack([1 - 2 * x**2, 2 * x**3 - 5 * x]),
        lambda r: r.p[0],
        {"p": [4.5]},
    ),
    Case(
        "Thomas-Fermi",
        typed("y'' = y^1.5/sqrt(x)", ["y(0) = 1", "y(inf) = 0"], "y'(0)", HALF),
        -1.588071022611375,
        lambda s, y: np.vstack([2 * s * y[1], 2 * np.abs(y[0]) ** 1.5]),  # In s = sqrt(x).
        lambda a, b: np.array([a[0] - 1, b[0]]),
        (0, 12),
        lambda s: np.vstack([1 / (1 + s**2), -1 / (1 + s**2) ** 2]),
        lambda r: r.y[1, 0],
    ),
    Case(
        "Lane-Emden, n = 3",
        typed(
            "y'' + 2*y'/x + R^2*y^3 = 0",
            ["y(0) = 1", "y'(0) = y(1) = 0"],
            "R",
            unknown_parameters={"R": 5},
        ),
        6.896848619376960,
        lambda x, y, p: np.vstack([y[1], -(p[0] ** 2) * y[0] ** 3]),
        lambda a, b, p: np.array([a[0] - 1, a[1], b[0]]),
        (0, 1),
        lambda x: np.vstack([1 - x**2, -2 * x]),
        lambda r: r.p[0],
        {"p": [5], "S": np.diag([0, -2])},
    ),
    Case(
        "algebraic decay",
        typed("u'' + 2*u'/x = 0", ["u(1) = 1", "u(inf) = 0"], "u(2)", (1, inf)),
        0.5,
        lambda x, y: np.vstack([y[1], -2 * y[1] / x]),
        lambda a, b: np.array([a[0] - 1, b[0]]),
        (1, 1e9),
        constants(0, 0),
        lambda r: r.sol(2)[0],
    ),
    Case(
        "crowded ions",
        typed(
            "u'' = sinh(u)/(1 + 0.02*sinh(u/2)^2)", ["u(0) = 11.87", "u(inf) = 0"], "u'(0)", HALF
        ),
        -sqrt(200 * np.log1p(0.02 * np.sinh(11.87 / 2) ** 2)),
        lambda x, y: np.vstack([y[1], np.sinh(y[0]) / (1 + 0.02 * np.sinh(y[0] / 2) ** 2)]),
        lambda a, b: np.array([a[0] - 11.87, b[0]]),
        (0, 20),
        lambda x: 11.87 * np.exp(-x) * [[1], [-1]],
        lambda r: r.y[1, 0],
    ),
    Case(
        "vanishing diffusion",
        typed(
            "0.02*x^2*u'' - 3.45*u' - 3.45 = 0.08*u",
            ["u(0) = 63.09", "u(700) = 0"],
            "u(10)",
            (0, 700),
        ),
        41.20211942006823,
        lambda x, y: np.vstack([y[1], (3.45 * y[1] + 3.45 + 0.08 * y[0]) / (0.02 * x**2 + 1e-12)]),
        lambda a, b: np.array([a[0] - 63.09, b[0]]),
        (0, 700),
        constants(0, 0),
        lambda r: r.sol(10)[0],
    ),
]


def ours(case):
    """The time or None, and whether it was a wrong success."""

    def run():
        return lf.solve(lf.Problem(**case.typed), tol=TARGET)

    try:
        solution = run()
    except lf.SolverError:
        return None, False
    output = solution.outputs["q"]
    error = abs(output.value - case.value)
    solved = solution.converged and error <= TARGET * abs(case.value)
    return least_time(run, 3) if solved else None, error > output.error + 2e-15 * abs(case.value)


def theirs(case):
    x, wrong, failures = np.linspace(*case.interval, 41), False, 0
    for tol in 10.0 ** np.arange(-1, -11, -1):
        run = partial(
            scipy_solve,
            case.rhs,
            case.conditions,
            x,
            case.guess(x),
            tol=tol,
            max_nodes=100_000,
            **case.more,
        )
        result = run()
        error = abs(case.read(result) / case.value - 1)
        wrong |= bool(result.success and tol <= 1e-6 and error > 1e-4)
        if result.success and error <= TARGET:
            return least_time(run, 3), wrong
        if (failures := failures + (not result.success)) == 2:
            break
    return None, wrong


def main():
    print(f"{'case':28}{'layerfem ms':>13}{'solve_bvp ms':>14}{'ratio':>8}")
    results = []
    for case in CASES:
        results.append((ours(case), theirs(case)))
        (own, _), (other, _) = results[-1]
        a, b = ("failed" if t is None else f"{1e3 * t:.1f}" for t in (own, other))
        print(
            f"{case.name:28}{a:>13}{b:>14}{f'{other / own:.2f}' if own and other else '':>8}",
            flush=True,
        )
    for side, solver in enumerate(["layerfem", "solve_bvp"]):
        times = [result[side][0] for result in results if result[side][0]]
        wrong = sum(result[side][1] for result in results)
        print(
            f"{solver}: {len(times)} of {len(CASES)} solved, {wrong} wrong successes,"
            f" median {median(times):.3f} s"
        )
    both = [b / a for (a, _), (b, _) in results if a and b]
    print(
        f"solve_bvp takes {geometric_mean(both):.2f} of our time on the {len(both)} that both solve"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
