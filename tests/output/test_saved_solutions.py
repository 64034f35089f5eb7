import base64
import csv
import json
import math
from fractions import Fraction
from pathlib import Path
from xml.etree import ElementTree

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf

VERSION_1 = Path(__file__).parent / "version1"
"""Written by the first release. They are never written again: every release must open them."""

LAYERS = """
equation = "-eps^2*u'' + u = 1"
domain = [0, "L"]
boundary = ["u(0) = 0", "u(L) = 0"]
[parameters]
eps = "width"
width = 1e-8
L = 1
"""


@pytest.fixture(scope="module")
def thin():
    return lf.solve(lf.loads(LAYERS, width="1e-30"), tol=1e-25)


def reloaded(solution, folder):
    lf.save(solution, folder / "u.npz")
    return lf.load_solution(folder / "u.npz")


@pytest.mark.parametrize(
    ("name", "width", "tol"), [("doubles", "1e-8", 1e-8), ("digits", "1e-30", 1e-20)]
)
def test_version_1_on_an_interval(name, width, tol):
    solution = lf.load_solution(VERSION_1 / f"{name}.npz")
    assert solution.guarantee == "bound" and solution.converged
    assert solution.problem.parameter_values == {"eps": float(width)}
    with mpmath.workdps(50):
        value = mpmath.mpf(str(solution.precise([1 - Fraction(width)])[0]))
        assert abs(value - 1 + mpmath.exp(-1)) <= solution.error <= tol
    assert solution.flux(0) == pytest.approx(-float(width), rel=1e-6, abs=0)


def test_version_1_of_a_system_defined_in_python():
    solution = lf.load_solution(VERSION_1 / "python-system.npz")
    assert solution.problem.unknowns == ("u1", "u2")
    assert abs(solution(1e-8) - (1 - np.exp([-1, -1e-4]))).max() <= solution.error <= 1e-5


@pytest.mark.parametrize(
    ("name", "cells", "dofs"),
    [("quadrilaterals", 64, 289), ("triangles", 128, 289), ("mixed", 64, 208)],
)
def test_version_1_on_a_rectangle(name, cells, dofs):
    solution = lf.load_solution(VERSION_1 / f"{name}.npz")
    assert (solution.cells, solution.dofs) == (cells, dofs)
    assert abs(solution("1e-4", "0.5") - 1 + math.exp(-1)) <= solution.error < 0.8


def test_many_digits_come_back_to_the_last_bit(thin, tmp_path):
    back = reloaded(thin, tmp_path)
    assert (back.field.coefficients == thin.field.coefficients).all()
    assert back.grid.anchors == thin.grid.anchors and (back.grid.offsets == thin.grid.offsets).all()
    for name in "error", "errors", "guarantee", "converged", "reason", "digits", "dofs", "seconds":
        assert getattr(back, name) == getattr(thin, name)
    assert (back.indicators == thin.indicators).all()
    assert back.problem.text == thin.problem.text
    assert back.problem.with_parameters(width=0.5).parameter_values["eps"] == 0.5


def test_an_irrational_end_and_a_degree_for_each_cell(tmp_path):
    problem = lf.loads(LAYERS, L="pi", eps="sqrt(2)*1e-3")
    solution = lf.solve(problem, mesh="hp", degree=[3, 5, 3], estimator="linss")
    back = reloaded(solution, tmp_path)
    assert back.problem.domain == problem.domain and back.details == solution.details
    assert back.degrees.tolist() == [3, 5, 3]
    assert back.flux(math.pi) == solution.flux(math.pi)
    assert lf.solve(problem, start=back).converged


def test_a_python_problem_keeps_its_values_but_not_its_equation(tmp_path):
    problem = lf.Problem(diffusion="k", source=lambda x: x, parameters={"k": 2}, title="Rod")
    solution = lf.solve(problem)
    back = reloaded(reloaded(solution, tmp_path), tmp_path)
    assert back(0.3) == solution(0.3) and back.derivative(0.3) == solution.derivative(0.3)
    assert (back.problem.title, back.problem.parameter_values) == ("Rod", {"k": 2})
    for needs_equation in lambda: back.flux(0), lambda: lf.solve(back.problem):
        with pytest.raises(lf.InputError, match="defined in Python"):
            needs_equation()
    back.problem = problem
    assert back.flux(0) == pytest.approx(-1 / 6)


def test_a_rectangle_comes_back(tmp_path):
    problem = lf.Problem(diffusion=1e-60, reaction=1, source="x", domain=((0, 2), (0, 1)))
    solution = lf.solve(problem, mesh="shishkin", cells=8, degree=2, estimator="none")
    back, point = reloaded(solution, tmp_path), (2 - Fraction(1, 10**30), "0.5")
    assert back(*point) == solution(*point) and back.error is None
    lf.save(back, tmp_path / "u.csv")
    rows = list(csv.reader((tmp_path / "u.csv").read_text().splitlines()))
    assert rows[0] == ["x", "y", "u"]
    for x, y, u in rows[1::37]:
        assert float(u) == pytest.approx(solution(x, y), abs=1e-14)
    for _ in range(2):
        lf.save(back, tmp_path / "u.bp")
    assert (tmp_path / "u.bp" / "md.idx").exists()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file ran code",)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 3}, "update layerfem"),
        ({"format_version": None}, "not a saved solution"),
        ({"offsets": None}, "damaged"),
        ({"offsets": np.zeros(15)}, "damaged"),
        ({"anchors": ["0", "1e999999999"]}, "damaged"),
        ({"coefficients": np.zeros((1, 2, 3))}, "damaged"),
        ({"coefficients": np.array([Trap()])}, "damaged"),
        ({"guarantee": "perfect"}, "damaged"),
        ({"problem": json.dumps({"title": 1})}, "damaged"),
    ],
)
def test_altered_files_are_refused(tmp_path, change, words):
    arrays = dict(np.load(VERSION_1 / "doubles.npz")) | change
    np.savez(tmp_path / "u.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(lf.InputError, match=words):
        lf.load_solution(tmp_path / "u.npz")


@settings(max_examples=50)
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_gives_the_same_numbers(tmp_path_factory, place, bits, cut):
    data = bytearray((VERSION_1 / "doubles.npz").read_bytes())
    position = int(place * len(data))
    data[position] ^= bits
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(data[:position] if cut else data)
    try:
        solution = lf.load_solution(path)
    except lf.InputError:
        return
    whole = lf.load_solution(VERSION_1 / "doubles.npz")
    assert solution.error == whole.error and solution(1e-8) == whole(1e-8)


def test_csv_resolves_a_layer_of_1e_30_at_the_right_end(thin, tmp_path):
    lf.save(thin, tmp_path / "u.csv")
    head, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    x = [Fraction(row[0]) for row in rows]
    assert head == ["x", "u", "u'"] and (x[0], x[-1]) == (0, 1) and x == sorted(set(x))
    assert sum(0 < 1 - point < 5e-30 for point in x) >= 10
    with mpmath.workdps(100):
        for point, value, _ in rows:
            tails = (mpmath.exp(-d * 10**30) for d in (mpmath.mpf(point), 1 - mpmath.mpf(point)))
            assert abs(mpmath.mpf(value) - 1 + sum(tails)) <= thin.error


def test_csv_stays_inside_an_irrational_domain(tmp_path):
    solution = lf.solve(lf.Problem(diffusion=1e-40, reaction=1, source=1, domain=("-1/3", "pi")))
    lf.save(solution, tmp_path / "u.csv")
    x, u, _ = zip(*list(csv.reader((tmp_path / "u.csv").read_text().splitlines()))[1:], strict=True)
    left, right = solution.problem.domain
    assert 0 <= Fraction(x[0]) - left < 1e-30 and 0 <= right - Fraction(x[-1]) < 1e-30
    assert np.array(u, dtype=float) == pytest.approx(solution(list(x)), abs=1e-14)


def test_paraview_gets_lagrange_curves_of_the_full_degree(tmp_path):
    problem = lf.Problem(diffusion=1, source="-20*x^3", boundary=(0, 1))
    lf.save(lf.solve(problem, mesh="uniform", cells=2, degree=5), tmp_path / "u.pvd")
    piece = ElementTree.parse(tmp_path / "u.pvd").find(".//DataSet").get("file")
    arrays = {
        each.get("Name"): np.frombuffer(base64.b64decode(each.text)[8:], each.get("type").lower())
        for each in ElementTree.parse(tmp_path / piece).iter("DataArray")
    }
    x = arrays[None][::3]
    assert arrays["types"].tolist() == [68, 68] and arrays["offsets"].tolist() == [6, 12]
    assert x[arrays["connectivity"][:6]] == pytest.approx([0, 0.5, 0.1, 0.2, 0.3, 0.4])
    assert arrays["u"] == pytest.approx(x**5, abs=1e-14)


def test_only_results_are_saved(tmp_path):
    with pytest.raises(lf.InputError, match="a solution, a study or a sweep"):
        lf.save(lf.load("linss"), tmp_path / "u.npz")


def test_a_solution_on_a_mesh_file_is_saved_without_that_file(tmp_path):
    pytest.importorskip("gmsh")
    (tmp_path / "part.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    )
    text = 'equation = "u_xx + u_yy = 0"\ndomain = "part.msh"\nboundary = ["u = x + y"]'
    (tmp_path / "part.toml").write_text(text)
    lf.save(lf.solve(lf.load(tmp_path / "part.toml"), tol=1e-4), tmp_path / "u.npz")
    (tmp_path / "part.msh").unlink()
    assert lf.load_solution(tmp_path / "u.npz")(0.2, 0.3) == pytest.approx(0.5)
