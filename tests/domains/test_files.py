"""Gmsh files going in, and every format coming out."""

import base64
import csv
from xml.etree import ElementTree

import gmsh
import numpy as np
import pytest

import layerfem as lf
from layerfem import limits
from layerfem.mesh import gmsh_file

PROBLEM = """
equation = "u_xx + u_yy = 0"
domain = "part.msh"
boundary = ["u = 1 on hole", "u = 0 on 7"]
"""


def write_ring(path, order=1, **options):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        inner, outer = (shapes.addCircle(0, 0, 0, radius) for radius in (1, 2))
        ring = shapes.addPlaneSurface([shapes.addCurveLoop([curve]) for curve in (outer, inner)])
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(1, [inner], name="hole")
        gmsh.model.addPhysicalGroup(1, [outer], 7)
        gmsh.model.addPhysicalGroup(2, [ring])
        for name, value in {"MeshSizeMin": 0.7, "MeshSizeMax": 0.7, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


@pytest.fixture
def part(tmp_path):
    (tmp_path / "ring.toml").write_text(PROBLEM)
    return tmp_path / "part.msh"


def solve(part):
    return lf.solve(lf.load(part.with_name("ring.toml")), tol=1e-3)


@pytest.mark.parametrize("options", [{"Binary": 1}, {"MshFileVersion": 2.2, "RecombineAll": 1}])
def test_a_curved_gmsh_mesh_with_names(part, options):
    write_ring(part, order=4, **options)
    solution, r = solve(part), np.array([1.01, 1.5, 1.99])
    assert solution.converged
    assert solution(0.6 * r, 0.8 * r) == pytest.approx(np.log2(2 / r), abs=1e-5)


def test_a_script_is_never_run(part):
    trace = part.with_name("trace.txt")
    script = f'Printf("ran") > "{trace}";\n'
    part.write_text(script)
    with pytest.raises(lf.InputError, match="not a Gmsh mesh"):
        solve(part)
    write_ring(part)
    part.write_bytes(b"\xef\xbb\xbf" + part.read_bytes().replace(b"\n", b"\r\n"))
    part.with_suffix(".msh.opt").write_text(script)
    assert set().union(*gmsh_file.read_edges(part).names) >= {"hole", "7"}
    assert not trace.exists()


def test_faulty_mesh_files(part, monkeypatch):
    with pytest.raises(lf.InputError, match="no file"):
        solve(part)
    write_ring(part)
    whole = part.read_bytes()
    part.with_name("ring.toml").write_text(PROBLEM.replace("hole", "inlet"))
    with pytest.raises(lf.InputError, match=r"`on inlet` matches no part.*hole"):
        solve(part)
    middle = whole.index(b"$EndNodes")
    for content, cause in (
        (whole[:middle], "cut short"),
        (whole[: middle - 400] + whole[middle:], "cannot be used"),
    ):
        part.write_bytes(content)
        with pytest.raises(lf.InputError, match=cause):
            solve(part)
    part.write_bytes(whole + b"\n")
    monkeypatch.setattr(gmsh_file, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        solve(part)
    monkeypatch.setattr(limits, "MAX_MESH_BYTES", 100)
    with pytest.raises(lf.InputError, match="larger than the limit"):
        solve(part)


@pytest.fixture(scope="module")
def solution():
    problem = lf.Problem(
        equation=["u_xx + u_yy = 2", "v_xx + v_yy = u - x^2"],
        domain="ellipse((0, 0), 2, 1)",
        boundary=["u = x^2", "v = x*y"],
        outputs={"slope": "u_x(2, 0)", "moment": "integral(u)"},
    )
    return lf.solve(problem, tol=1e-5)


def test_values_gradients_and_a_point_outside(solution):
    assert solution("0.5", "1/4") == pytest.approx([0.25, 0.125], abs=solution.error)
    assert solution.gradient(1, 0.5) == pytest.approx(np.array([[2, 0], [0.5, 1]]), abs=1e-7)
    with pytest.raises(lf.InputError, match=r"\(1.9, 0.9\) is outside"):
        solution([0, 1.9], [0, 0.9])


def test_outputs(solution):
    for name, value in {"slope": 4, "moment": 2 * np.pi}.items():
        assert abs(solution.outputs[name].value - value) <= solution.outputs[name].error < 1e-4


def test_the_dolfinx_function_has_true_coordinates(solution):
    V = solution.function.function_space
    x, y, _ = V.tabulate_dof_coordinates().T
    assert abs(solution.function.x.array.reshape(-1, 2).T - [x**2, x * y]).max() <= solution.error


def test_every_format(solution, tmp_path):
    for suffix in "npz", "csv", "vtu":
        lf.save(solution, tmp_path / f"u.{suffix}")
    back = lf.load_solution(tmp_path / "u.npz")
    assert (back(0.3, [0.1, 0.9]) == solution(0.3, [0.1, 0.9])).all()
    assert (back.errors, back.dofs) == (solution.errors, solution.dofs)
    with open(tmp_path / "u.csv") as file:
        x, y, *values = np.array(list(csv.reader(file))[1:], dtype=float).T
    assert 2 * len(x) == solution.dofs
    assert abs(np.array(values) - [x**2, x * y]).max() <= solution.error
    arrays = {
        each.get("Name"): np.frombuffer(base64.b64decode(each.text)[8:])
        for each in ElementTree.parse(tmp_path / "u.vtu").iter("DataArray")
        if each.get("type") == "Float64"
    }
    x, y, _ = arrays[None].reshape(-1, 3).T
    assert abs(arrays["v"] - x * y).max() <= solution.error


def test_the_picture_zooms_into_the_layer():
    figure = lf.plot(lf.solve(lf.load("disk", eps=1e-6), tol=1e-3))
    whole, near = (image.get_array() for axes in figure.axes for image in axes.images)
    assert whole.count() / whole.size == pytest.approx(np.pi / 4, abs=0.01)
    assert 0.05 < ((near > 0.1) & (near < 0.9)).mean() < 0.9
