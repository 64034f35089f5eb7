"""Problems with several solutions: is ours the one that a slow continuation finds?

The reference uses finite differences on 1,000 cells, and thins the layers in at least 400 steps,
each of which may change the solution by 0.02 at most. A problem is kept if Newton's method finds a
second solution from one of eight other starts.

Usage: ./run python tests/benchmarks/branches.py [--count 200] [--first-seed 0]
"""

import argparse
import os
import sys
from collections import Counter
from itertools import count

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy.linalg import solve_banded

import layerfem as lf

CELLS = 1000
X = np.linspace(0, 1, CELLS + 1)
REACTIONS = [
    "u - u^3 + a*sin(k*x + p)",
    "sin(3*u) + a*cos(k*x + p)",
    "u*(1 - u)*(u - 0.5 - a*sin(k*x + p)/2)*4",
    "(1 + a*cos(k*x + p))*u - u^5 + a*(x - 0.5)",
    "2*tanh(2*u) - 2*u + a*sin(k*x + p)",
]


def draw(seed):
    """eps u'' + b u' + f(x, u) = 0, with its values at the ends."""
    rng = np.random.default_rng(seed)
    values = {
        "eps": 10 ** rng.uniform(-2.8, -1.3),
        "a": rng.uniform(0.05, 1),
        "k": rng.uniform(2, 12),
        "p": rng.uniform(0, 6),
        "b": rng.choice([0, 0, 0.03]) * rng.normal(),
    }
    values = {name: round(float(value), 5) for name, value in values.items()}
    return REACTIONS[seed % len(REACTIONS)], values, rng.uniform(-1, 1, 2).round(3).tolist()


def newton(code, values, u, homotopy, steps):
    eps, b = values["eps"] * CELLS**2, values["b"] * homotopy * CELLS / 2
    names, u = {"sin": np.sin, "cos": np.cos, "tanh": np.tanh, "x": X[1:-1], **values}, u.copy()
    bands = np.repeat([[eps + b], [0], [eps - b]], CELLS - 1, axis=1)
    for _ in range(steps):
        f = homotopy * eval(code, names | {"u": u[1:-1] + 1e-30j})
        bands[1] = f.imag * 1e30 - 2 * eps
        residual = eps * np.diff(u, 2) + b * (u[2:] - u[:-2]) + f.real
        step = solve_banded((1, 1), bands, residual, check_finite=False)
        u[1:-1] -= step / max(1, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-5:
            return u
    return None


def slowly(code, values, ends):
    """The end of the branch from thick layers, or None if it folds."""
    s, step = np.log(values["eps"] / 10), 0.02
    u = newton(code, values, np.linspace(*ends, CELLS + 1), np.exp(s), 20)
    longest = -s / 400
    while s < 0 and step > 1e-7:
        step = min(step, longest, -s)
        new = newton(code, values, u, np.exp(s + step), 4)
        if new is None or np.abs(new - u).max() > 0.02:
            step /= 3
        else:
            u, s, step = new, s + step, 1.5 * step
    return u if s >= 0 else None


def has_several(code, values, ends):
    line = np.linspace(*ends, CELLS + 1)
    starts = [line + sign * np.sin(n * np.pi * X) for n in range(1, 5) for sign in (1, -1)]
    found = [u for u in (newton(code, values, u, 1.0, 30) for u in starts) if u is not None]
    return any(np.abs(u - found[0]).max() > 0.1 for u in found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, outcomes = parser.parse_args(), Counter()
    for seed in count(arguments.first_seed):
        if outcomes.total() == arguments.count:
            break
        reaction, values, ends = draw(seed)
        code = compile(reaction.replace("^", "**"), "reaction", "eval")
        if not has_several(code, values, ends):
            continue
        equation = f"eps*u'' + b*u' + {reaction} = 0"
        reference = slowly(code, values, ends)
        try:
            solution = lf.solve(lf.Problem(equation=equation, boundary=ends, parameters=values))
        except lf.SolverError:
            outcome = "fold, no solution" if reference is None else "WRONG: no solution"
        else:
            told = "folds" in solution.reason
            if reference is None:
                outcome = (
                    f"fold, {'' if solution.stable else 'un'}stable, {'' if told else 'not '}told"
                )
            elif np.abs(solution(X) - reference).max() > 0.01:
                outcome = "WRONG: another solution"
            else:
                outcome = "same, but a fold is told" if told else "same"
        outcomes[outcome] += 1
        if outcome not in ("same", "fold, stable, told"):
            print(f"seed {seed}: {outcome}", flush=True)
        if outcomes.total() % 5 == 0 or outcomes.total() == arguments.count:
            print(f"seeds {arguments.first_seed} to {seed}:", dict(outcomes), flush=True)
    return any(outcome.startswith("WRONG") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
