"""Time-dependent problems: a travelling shock beside a peer, and how the cost grows.

    python tests/benchmarks/in_time.py [FOLDER]

FOLDER holds libebacoli.a and ebacoli95_mod.mod, from github.com/uofs-simlab/ebacoli built with
gfortran -O2. eBACOLI gets analytic Jacobians, kcol = 6 and a tolerance of 1e-8. Without it or
gfortran, the peer is SciPy's Radau on central differences with ten points to each eps.

Errors are the largest at 401 points across the shock at ten times. layerfem gets the peer's true
error as its tolerance, so its own true error is lower, and its time includes its bound. Times are
processor times, warm, and the least of three.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

import layerfem as lf

TIMES = np.arange(1, 11) / 10
FRONTS = {
    "Burgers": lf.load("travelling-shock"),
    "Nagumo": lf.Problem(
        equation="u_t = eps*u_xx + u*(1 - u)*(u - 1/4)/eps",
        boundary=["u = U"],
        initial="U",
        time=(0, 1),
        define={"U": "(1 - tanh((x - 0.2 - t/sqrt(8))/(sqrt(8)*eps)))/2"},
        parameters={"eps": 1e-3},
    ),
    "swinging": lf.Problem(
        equation="u_t + cos(3*t)*u_x/2 = eps^2*u_xx",
        boundary=["u(0) = -1", "u(1) = 1"],
        initial="erf((x - 0.5)/(2*eps))",
        time=(0, 1),
        parameters={"eps": 1e-3},
    ),
}


def exact(x, t, eps):
    return 0.5 - 0.5 * np.tanh((x - 0.5 * t - 0.25) / (4 * eps))


def timed(problem, repeats=3, **options):
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        solution = lf.solve(problem.with_parameters(), **options)
        seconds.append(time.process_time() - began)
    assert solution.converged, solution.reason
    return min(seconds), solution


def ebacoli(folder, scratch):
    source, program = Path(__file__).with_name("shock_peer.f90"), Path(scratch, "peer")
    command = ["gfortran", "-O2", f"-I{folder}", source, folder / "libebacoli.a", "-o", program]
    subprocess.run(command, check=True, cwd=scratch)

    def once(eps):
        done = subprocess.run(
            [program], input=f"{eps} 1e-8", capture_output=True, text=True, check=True
        )
        return tuple(map(float, done.stdout.split()[-2:]))

    return lambda eps: min(once(eps) for _ in range(3 if eps > 1e-4 else 1))


def radau(eps):
    x, h = np.linspace(0, 1, round(10 / eps) + 1, retstep=True)

    def rates(t, inner):
        u = np.concatenate([[exact(0, t, eps)], inner, [exact(1, t, eps)]])
        return eps * np.diff(u, 2) / h**2 - (u[2:] ** 2 - u[:-2] ** 2) / (4 * h)

    def jacobian(_, u):
        bands = [
            eps / h**2 + u[:-1] / (2 * h),
            -2 * eps / h**2 + 0 * u,
            eps / h**2 - u[1:] / (2 * h),
        ]
        return diags_array(bands, offsets=[-1, 0, 1], format="csc")

    began, start = time.process_time(), exact(x[1:-1], 0, eps)
    found = solve_ivp(rates, (0, 1), start, "Radau", TIMES, jac=jacobian, rtol=1e-5, atol=1e-5)
    return time.process_time() - began, np.abs(found.y - exact(x[1:-1, None], TIMES, eps)).max()


def beside(name, peer, widths):
    print(f"eps     {name:>12} s  its error  layerfem s  its error  its bound  ratio")
    for eps in widths:
        theirs, target = peer(eps)
        ours, solution = timed(FRONTS["Burgers"].with_parameters(eps=eps), tol=target)
        x = np.clip(0.25 + TIMES / 2 + np.arange(-200, 201)[:, None] * eps / 4, 0, 1)
        error = np.abs(solution(x, TIMES) - exact(x, TIMES, eps)).max()
        assert error <= solution.error <= target
        print(
            f"{eps:<7g} {theirs:14.3f} {target:10.1e} {ours:11.3f} {error:10.1e}"
            f" {solution.error:10.1e} {ours / theirs:6.2f}"
        )


def growth():
    for name, problem in FRONTS.items():
        (thick, _), (thin, last) = (timed(problem.with_parameters(eps=e)) for e in (1e-3, 1e-5))
        print(f"{name} front: {thick:.2f} s at 1e-3, {thin:.2f} s at 1e-5 ({last.guarantee})")
    for eps in 1e-1, 1e-4, 1e-8, 1e-12:
        seconds, solution = timed(lf.load("two-layers", eps=eps))
        print(f"two-layers, eps = {eps:g}: {seconds:.2f} s, {solution.steps} steps, {solution}")
    for periods in 10, 100:
        problem = lf.Problem(
            equation="u_t = u_xx + sin(pi*x)*cos(2*pi*t)", initial="0", time=(0, periods)
        )
        seconds, solution = timed(problem, 1, tol=1e-6)
        tracemalloc.start()
        lf.solve(problem, tol=1e-6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{periods} periods: {solution.steps} steps, {seconds:.2f} s, {peak / 1e6:.1f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1 and shutil.which("gfortran"):
        with tempfile.TemporaryDirectory() as scratch:
            beside(
                "eBACOLI", ebacoli(Path(sys.argv[1]).resolve(), scratch), [1e-2, 1e-3, 1e-4, 1e-5]
            )
    else:
        print("Without eBACOLI or gfortran, the peer is SciPy's Radau on a fine mesh.")
        beside("Radau", radau, [1e-2, 1e-3])
    growth()
