"""What a user does with a solution on a rectangle, and what is refused."""

import base64
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest

import layerfem as lf
from layergrid import Points
from rectangles import LAPLACE, manufactured, problem

CUBIC = manufactured("-u_xx - u_yy + u", "x^3 + x*y^2 - y", domain=((0, 0.3), (-1, 2)))
KINDS = [{"degree": 3}, {"degree": 3, "cell_type": "triangle"}, {"method": "mixed"}]


def cubic(x, y):
    return x**3 + x * y**2 - y


def solve(**options):
    return lf.solve(CUBIC, mesh="uniform", cells=(2, 3), estimator="none", **options)


@pytest.mark.parametrize("options", KINDS[:2], ids=str)
def test_values_at_points(options):
    solution, x, y = solve(**options), np.array([0.3, 0.01, 0.2]), np.array([2, -1, 0.7])
    assert solution(x, y) == pytest.approx(cubic(x, y))
    assert solution(np.stack([x, y], axis=1)) == pytest.approx(cubic(x, y))
    assert solution([["0.3", Fraction(1, 3)]]) == pytest.approx([cubic(0.3, 1 / 3)])
    assert solution.gradient(0.1, 0.2) == pytest.approx([0.07, -0.96])
    lists = (Points((Fraction(0),), np.zeros(3, dtype=int), v) for v in (x, y))
    assert solution.on_grid(*lists) == pytest.approx(cubic(x[:, None], y))


@pytest.mark.parametrize(
    "point",
    [
        (0.31, 0),
        ("0.300000000000000000001", 0),
        (np.nan, 0),
        ("one", 0),
        (0.1,),
        ("1e999999999", 0),
    ],
)
def test_bad_points(point):
    with pytest.raises(lf.InputError):
        solve()(*point)


@pytest.mark.parametrize("options", KINDS[:2], ids=str)
def test_the_dolfinx_function(options):
    function = solve(**options).function
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    assert function.x.array == pytest.approx(cubic(x, y), abs=1e-12)


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_arrays_hold_the_whole_solution(options, tmp_path):
    solution = solve(**options)
    lf.save(solution, tmp_path / "u.npz")
    arrays = dict(np.load(tmp_path / "u.npz"))
    back = lf.load_solution(tmp_path / "u.npz")
    assert (back.cells, back.dofs, back.error) == (solution.cells, solution.dofs, None)
    assert back(0.2, 0.1) == solution(0.2, 0.1)
    assert (back.gradient(0.2, 0.1) == solution.gradient(0.2, 0.1)).all()
    np.savez(tmp_path / "u.npz", **arrays | {"values": arrays["values"][1:]})
    with pytest.raises(lf.InputError, match="damaged"):
        lf.load_solution(tmp_path / "u.npz")


# The nodes of VTK's cubic Lagrange cells, in thirds of their first two sides.
VTK_NODES = {
    "quadrilateral": "00 30 33 03 10 20 31 32 13 23 01 02 11 21 12 22",
    "triangle": "00 30 03 10 20 21 12 02 01 11",
}


@pytest.mark.parametrize("cell_type", VTK_NODES)
def test_files_for_paraview(cell_type, tmp_path):
    solution = solve(degree=3, cell_type=cell_type)
    for name in "u.pvd", "u.bp", "u.bp":
        lf.save(solution, tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["u.bp", "u.pvd", "u.vtu"]
    piece = ElementTree.parse(tmp_path / "u.pvd").find(".//DataSet").get("file")
    arrays = {
        a.get("Name"): np.frombuffer(base64.b64decode(a.text)[8:], a.get("type").lower())
        for a in ElementTree.parse(tmp_path / piece).iter("DataArray")
    }
    points = arrays[None].reshape(-1, 3)[:, :2]
    assert arrays["u"] == pytest.approx(cubic(*points.T), abs=1e-12)
    nodes = np.array([list(map(int, pair)) for pair in VTK_NODES[cell_type].split()]) / 3
    cells = points[arrays["connectivity"].reshape(solution.cells, -1)]
    sides = cells[:, [1, 3 if cell_type == "quadrilateral" else 2]] - cells[:, :1]
    assert cells == pytest.approx(cells[:, :1] + nodes @ sides)
    assert (np.linalg.det(sides) > 0).all()
    with pytest.raises(lf.InputError, match="folder does not exist"):
        lf.save(solution, tmp_path / "missing" / "u.vtu")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": "shishkin", "cells": 60, "method": "combination"}, "use 64"),
        ({"mesh": "shishkin", "cells": 2}, "at least"),
        ({"mesh": "shishkin", "cells": 10**6}, r"GB.*\d+ cells in each direction would fit"),
        ({"mesh": "shishkin", "cells": 8, "degree": 2, "method": "mixed"}, "degree 1"),
        ({"mesh": "shishkin", "cells": 8, "degree": 25}, "1 to 24"),
        ({"mesh": "shishkin", "cells": 8, "estimator": "linss"}, "no estimator 'linss' in 2D"),
        ({"mesh": "shishkin", "cells": 8, "cell_type": "triangle", "backend": "tensor"}, "auto"),
        ({"method": "mixed"}, "only be set with a mesh; add one"),
        ({"method": "sdfem"}, "galerkin"),
    ],
    ids=str,
)
def test_settings_that_are_refused(options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(lf.load("corner"), **options)


INSULATED = "u_x(0, y) = 0", "u_x(1, y) = 0", "u_y(x, 0) = 0", "u_y(x, 1) = 0"


@pytest.mark.parametrize(
    ("equation", "boundary", "message"),
    [
        (f"{LAPLACE} + u = 1/(y - 0.3)", ["u = 0"], "y = 0.3"),
        (f"{LAPLACE} + u = 1/(x^2 + y^2)", ["u = 0"], r"\(0, 0\)"),
        (f"{LAPLACE} + u = 1/(x + y - 0.7)", ["u = 0"], "unbounded"),
        (f"{LAPLACE} + u = sqrt(x - y)", ["u = 0"], "not finite"),
        (f"{LAPLACE} + u = 1", ["u = log(x - 0.5)"], "not finite"),
        (f"{LAPLACE} = 1", INSULATED, "up to a constant"),
        ("s*u_xx - u_yy = 1", ["u = 0"], "sign"),
    ],
)
def test_problems_that_are_refused(equation, boundary, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(problem(equation, boundary, s=1e-3))


@pytest.mark.parametrize("backend", ["tensor", "dolfinx"])
def test_a_failed_solve_is_not_an_answer(backend):
    options = {"mesh": "uniform", "cells": 2, "estimator": "none", "backend": backend}
    with pytest.raises(lf.SolverError, match="Newton"):  # Bratu's problem beyond its fold
        lf.solve(problem("-u_xx - u_yy = 20*exp(u)"), **options)
    with pytest.raises(lf.SolverError, match="singular"):  # 24 is the eigenvalue of this mesh.
        lf.solve(problem("-u_xx - u_yy - 24*u = 1"), **options)
