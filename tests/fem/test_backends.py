"""The tensor solver against DOLFINx, in one process and in two."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import layerfem as lf
import on_ranks
from layerfem.plane.norms import measure
from rectangles import LAPLACE, manufactured, problem

FLUXES = "u(0, y) = y", "u_x(2, y) = 1", "s*u_y(x, 0) = (1 + x)*u(x, 0)", "u_y(x, 1) = -u(x, 1)^3"


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    "case",
    [
        problem(f"{LAPLACE} + 2*u = 1 + x*y", s=1e-10),
        problem(f"{LAPLACE} + (1 + x + y^2)*u = 1", ["u = x"], s=1e-3),
        problem(f"{LAPLACE} + where(x < 0.5, where(y < 0.5, 1000, 1), 1)*u = 1", s=1e-3),
        problem("-s^2*u_xx - s*u_yy + (1 + x*y)*u + u^3 = 1", FLUXES, ((0, 2), (0, 1)), s=1e-3),
    ],
    ids=["constant", "separable", "contrast", "semilinear with fluxes"],
)
def test_both_backends_give_the_same_values(case, degree):
    options = {"mesh": "shishkin", "cells": (16, 24), "degree": degree, "estimator": "none"}
    tensor, assembled = (lf.solve(case, backend=b, **options) for b in ("tensor", "dolfinx"))
    assert np.abs(tensor.field.values - assembled.field.values).max() < 1e-11


@pytest.mark.parametrize("options", [{}, {"cell_type": "triangle"}], ids=str)
def test_a_polynomial_of_the_elements_degree_is_exact(options):
    exact = "x^3 - 2*x*y^2 + y"
    sides = f"u(0, y) = {exact}", "u_x(1, y) + u(1, y) = 4 - 4*y^2 + y", "u_y(x, 0) = 1"
    case = manufactured("-u_xx - 3*u_yy + u", exact, [*sides, f"u(x, 1) = {exact}"])
    solution = lf.solve(case, mesh="uniform", cells=(3, 2), degree=3, **options)
    assert max(measure(solution).values()) < 1e-12


def test_the_mixed_method_has_the_exact_flux_of_a_quadratic():
    exact = "x^2 + 2*y^2"
    sides = "u_x(0, y) = 0", "u_x(1, y) = 2", "u_y(x, 0) = 0", f"u_y(x, 1) + u(x, 1) = 4 + {exact}"
    case = manufactured("-u_xx - u_yy", exact, sides)
    solution = lf.solve(case, mesh="uniform", cells=(4, 3), method="mixed", estimator="none")
    assert solution.gradient(0.3, 0.9) == pytest.approx([0.6, 3.6])
    assert solution(0.1, 0.1) == pytest.approx(1 / 48 + 2 / 27)  # The mean in the first cell.


def test_changing_a_parameter_or_the_problem_compiles_nothing(monkeypatch):
    from dolfinx import fem

    options = {"mesh": "shishkin", "cells": 8, "backend": "dolfinx", "estimator": "none"}
    lf.solve(lf.load("corner"), **options)
    monkeypatch.setattr(fem, "compile_form", None)
    assert lf.solve(lf.load("roos-semilinear", eps=1e-3), **options).dofs == 81


def test_two_ranks_give_the_serial_answers():
    command = [
        Path(sys.executable).with_name("mpiexec"),
        "-n",
        "2",
        sys.executable,
        on_ranks.__file__,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    first, second = json.loads(done.stdout)
    serial = on_ranks.answers()
    assert first["figures"] == second["figures"] == pytest.approx(serial["figures"], rel=1e-6)
    assert first["failures"] == second["failures"] == serial["failures"]
    assert len(serial["failures"]) == 3
    assert 0 < first["own cells"] < first["own cells"] + second["own cells"] == serial["own cells"]
    assert first["apart"] == [1, 1, "different problems", "different options"]
    assert second["apart"] == [2, 2, "different problems", "different options"]
