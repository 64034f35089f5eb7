"""Pickling, process pools, threads and communicators."""

import math
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import layerfem as lf
from truth import assert_honest, closed_form, problem_from

LAYERS = "1 - (exp(-x/eps) + exp((x - 1)/eps))/(1 + exp(-1/eps))"


def layers(eps):
    return problem_from("-eps^2*u'' + u = 1", eps=eps)


@pytest.mark.parametrize(
    ("problem", "options", "point"),
    [
        (lambda: layers(1e-30), {"tol": 1e-25}, ["1e-30"]),
        (lambda: lf.Problem(diffusion=1, source=lambda x: x), {}, [0.3]),
        (lambda: problem_from("u'' = u", ["u(0) = 1", "u(inf) = 0"], (0, math.inf)), {}, [50]),
        (lambda: lf.load("corner"), {"mesh": "hp", "degree": 2, "backend": "dolfinx"}, [1e-4, 0.5]),
    ],
    ids=["digits", "python", "half-line", "rectangle"],
)
def test_a_solution_pickles(problem, options, point):
    solution = lf.solve(problem(), **options)
    assert solution.function is solution.function
    back = pickle.loads(pickle.dumps(solution))
    assert (back(*point), back.error, back.dofs) == (
        solution(*point),
        solution.error,
        solution.dofs,
    )
    assert (back.gradient(*point) == solution.gradient(*point)).all()
    assert lf.solve(back.problem, start=back, **options).converged


def test_a_loaded_solution_pickles_without_its_equation(tmp_path):
    lf.save(lf.solve(lf.Problem(diffusion=1, source=1, title="Rod")), tmp_path / "u.npz")
    back = pickle.loads(pickle.dumps(lf.load_solution(tmp_path / "u.npz")))
    assert back(0.5) == pytest.approx(1 / 8) and "Rod" in repr(back.problem)


def test_a_process_pool():
    widths = 1e-2, 1e-9
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solutions = list(pool.map(lf.solve, map(layers, widths)))
    for eps, solution in zip(widths, solutions, strict=True):
        assert_honest(solution, closed_form(LAYERS, eps=eps), 1e-8)


def test_solves_in_threads_give_what_they_give_alone():
    def work(k):
        solution = lf.solve(layers(1e-4 * (1 + k / 100)), tol=1e-8 if k % 4 else 1e-20)
        return solution.error, solution.precise("1e-4"), solution.function.x.array.sum()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(work, range(16)))
    finally:
        sys.setswitchinterval(interval)
    assert together == list(map(work, range(16)))


def test_comm_must_be_a_communicator():
    with pytest.raises(lf.InputError, match="COMM_SELF"):
        lf.solve(layers(0.1), comm=0)
