"""Users' own DOLFINx forms, against closed forms."""

import math
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

# isort: split
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import layerfem as lf
from layerfem.problem.domains import Box, Edges

POINTS = np.array([0, 1e-7, 1e-4, 0.013, 0.3, 0.5, 0.77, 1 - 1e-4, 1])


def on(msh, element=("Lagrange", 1)):
    V = fem.functionspace(msh, element)
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def interval(cells=4):
    return mesh.create_unit_interval(MPI.COMM_SELF, cells)


def square(cells=4, kind=mesh.CellType.triangle):
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells, kind)


def facets(msh, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, where)


def dirichlet(value, V, *where):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets(V.mesh, *where))
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value, dofs, V)


def measure(name, msh, entities):
    dimension = msh.topology.dim - (name == "ds")
    return ufl.Measure(name, msh, subdomain_data=mesh.meshtags(msh, dimension, entities, 7))(7)


def left(x):
    return x[0] == 0


def right(x):
    return x[0] == 1


def assert_solves(problem, exact, guarantee="bound", **options):
    solution = lf.solve(problem, **{"tol": 1e-8, **options})
    points = [POINTS] if problem.dimension == 1 else np.meshgrid(POINTS, POINTS[::2])
    assert solution.converged and guarantee in (None, solution.guarantee)
    assert np.abs(solution(*points) - exact(*points)).max() <= solution.error + 1e-14
    return solution


def test_constants_stay_live_and_a_form_is_certified():
    V, u, v, _ = on(msh := interval())
    eps, wall = fem.Constant(msh, 1e-3), fem.Constant(msh, 1.0)
    F = (eps**2 * inner(grad(u), grad(v)) + u * v) * dx
    problem = lf.Problem.from_ufl(F, u, [dirichlet(wall, V, left)])
    first = assert_solves(problem, lambda x: np.exp(-x / 1e-3))
    assert problem.current() is problem.current()
    eps.value, wall.value = 1e-7, 3.0
    assert_solves(problem, lambda x: 3 * np.exp(-x / 1e-7), "certified", certify=True)
    assert sorted(first.problem.parameter_values.values()) == [1e-3, 1]
    assert sorted(pickle.loads(pickle.dumps(problem)).parameter_values.values()) == [1e-7, 3]


@pytest.mark.parametrize("key", ["source", "parameters", "with_parameters"])
def test_a_constant_in_a_coefficient_is_live(key):
    f = fem.Constant(interval(), 1.0)
    problem = lf.Problem(diffusion=1, source="f", parameters={"f": f if key == "parameters" else 5})
    problem = problem.with_parameters(f=f) if key == "with_parameters" else problem
    problem = lf.Problem(diffusion=1, source=lambda x: f + 0 * x) if key == "source" else problem
    for f.value in 1.0, 2.0:
        solution = assert_solves(problem, lambda x: f.value * x * (1 - x) / 2)
        assert lf.error_bound(problem, solution.function).error < 1e-12
    f.value = math.nan
    with pytest.raises(lf.InputError, match=r"fem\.Constant: nan is not a finite"):
        lf.solve(problem)


def test_a_linear_problem_with_a_robin_end():
    V, _, v, x = on(msh := interval(), ("Lagrange", 2))
    u, end = ufl.TrialFunction(V), measure("ds", msh, facets(msh, right))
    a = (1 + x[0]) * u.dx(0) * v.dx(0) * dx + 2 * u * v * end
    L = -(2 + 4 * x[0]) * v * dx + 6 * v * end
    assert_solves(lf.Problem.from_ufl(a == L, fem.Function(V), dirichlet(0.0, V, left)), np.square)


def test_the_normal_and_a_convective_flux():
    V, u, v, _ = on(msh := interval())
    n = ufl.FacetNormal(msh)[0]
    F = (1e-3 * u.dx(0) - u) * v.dx(0) * dx + (n * u + 1e-3 * (n - 1) / 2 + (n + 1) / 2) * v * ds
    problem = lf.Problem.from_ufl(F, u, [dirichlet(0.0, V, left)])
    assert_solves(problem, lambda x: -np.exp((x - 1) / 1e-3))


def test_the_derivative_of_an_energy_on_a_sphere():
    V, u, v, x = on(interval())
    energy = x[0] ** 2 * (u.dx(0) ** 2 / 2 - 6 * u) * dx
    problem = lf.Problem.from_ufl(ufl.derivative(energy, u, v), u, [dirichlet(0.0, V, right)])
    assert_solves(problem, lambda x: 1 - x**2)


@pytest.mark.parametrize("way", ["tags", "function"])
@pytest.mark.parametrize("make", [interval, square])
def test_two_materials(way, make):
    V, u, v, _ = on(msh := make())
    cells = mesh.locate_entities(msh, msh.topology.dim, lambda x: x[0] >= 0.5)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.x.array[:], k.x.array[cells] = 1, 3
    F = k * inner(grad(u), grad(v)) * dx
    if way == "tags":
        F = inner(grad(u), grad(v)) * dx + 2 * inner(grad(u), grad(v)) * measure("dx", msh, cells)
    problem = lf.Problem.from_ufl(F, u, [dirichlet(0.0, V, left), dirichlet(2.0, V, right)])
    assert_solves(problem, lambda x, *_: np.minimum(3 * x, 1 + x), None)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_system(mixed):
    line = basix.ufl.element("Lagrange", "interval", 1)
    element = basix.ufl.mixed_element([line, line]) if mixed else ("Lagrange", 1, (2,))
    V, u, v, x = on(interval(), element)
    F = (inner(grad(u), grad(v)) + 2 * v[0] + (u[0] - x[0] ** 2) * v[1]) * dx
    bcs = [dirichlet(1.0, V.sub(0), right), dirichlet(4.0, V.sub(1), right)]
    if not mixed:
        bcs = [dirichlet(np.array([1.0, 4.0]), V, right)]
    assert_solves(lf.Problem.from_ufl(F, u, bcs), lambda x: np.array([x**2, 4 + 0 * x]), None)


def test_dirichlet_data_in_a_function():
    V, u, v, x = on(square(), ("Lagrange", 2))
    F, g = (inner(grad(u), grad(v)) + 6 * v) * dx, fem.Function(V, name="g")
    g.interpolate(lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    problem = lf.Problem.from_ufl(F, u, [bc := dirichlet(g, V)])
    assert isinstance(problem.model.domain, Box)
    assert_solves(problem, lambda x, y: 1 + x**2 + 2 * y**2)
    g.interpolate(lambda x: np.sin(x[0]) * np.exp(x[1]) + 3 * x[0] ** 2)
    with pytest.raises(lf.InputError, match="has changed since"):
        lf.solve(problem)
    with pytest.raises(lf.InputError, match=r"bcs\[0\]: .* give the formula"):
        lf.Problem.from_ufl(F, u, [bc])
    problem = lf.Problem.from_ufl(F, u, [(bc, ufl.sin(x[0]) * ufl.exp(x[1]) + 3 * x[0] ** 2)])
    assert_solves(problem, lambda x, y: np.sin(x) * np.exp(y) + 3 * x**2)


def test_functions_on_the_parts_of_a_mixed_space():
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [6, 3])
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    vector = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    W, w, q, _ = on(msh, basix.ufl.mixed_element([scalar, vector]))
    bcs = []
    for k, data in enumerate([lambda x: x[0] * x[1], lambda x: np.array([x[0] + 1, 2 * x[1]])]):
        V, _ = W.sub(k).collapse()
        (g := fem.Function(V)).interpolate(data)
        dofs = fem.locate_dofs_topological((W.sub(k), V), 1, facets(msh))
        bcs.append(fem.dirichletbc(g, dofs, W.sub(k)))
    problem = lf.Problem.from_ufl(inner(grad(w), grad(q)) * dx, w, bcs)
    assert_solves(problem, lambda x, y: np.array([x * y, x + 1, 2 * y]), None)


def test_a_curved_cell_keeps_its_shape():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    _, u, v, x = on(msh := mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], shape, nodes))
    F = (inner(grad(u), grad(v)) + (u - x[0]) * v) * dx - ufl.FacetNormal(msh)[0] * v * ds
    solution = lf.solve(lf.Problem.from_ufl(F, u, outputs={"area": "integral(1)"}), tol=1e-6)
    assert abs(solution(0.6, 0.7) - 0.6) <= solution.error + 1e-15
    # Archimedes: a parabolic segment is 4/3 of its triangle.
    assert float(solution.outputs["area"].value) == pytest.approx(0.5 + 0.2 * 4 / 3, abs=1e-9)


def test_a_skew_mesh_with_anisotropic_diffusion_and_a_flux_on_a_part():
    msh = square(2, mesh.CellType.quadrilateral)
    wall, inlet = facets(msh, left), facets(msh, lambda x: (x[1] == 0) & (x[0] <= 0.5))
    msh.geometry.x[:, 0] *= 1 + msh.geometry.x[:, 1] / 2
    V, u, v, x = on(msh)
    K, exact, n = ufl.as_matrix([[2, 1], [1, 3]]), x[0] ** 2 + x[0] * x[1], ufl.FacetNormal(msh)
    F = (inner(K * grad(u), grad(v)) + ufl.div(K * grad(exact)) * v) * dx
    F += (u - exact) * v * measure("ds", msh, inlet) - inner(K * grad(exact), n) * v * ds
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, wall), V)
    problem = lf.Problem.from_ufl(F, u, [bc])
    assert isinstance(problem.model.domain, Edges)
    assert_solves(problem, lambda x, y: x**2 + x * y, None, tol=1e-6)


def test_what_has_no_meaning_without_the_mesh_is_refused_by_its_term():
    V, u, v, _ = on(msh := square())
    base, n = inner(grad(u), grad(v)) * dx, ufl.FacetNormal(msh)
    f = fem.Function(V, name="heat")
    f.interpolate(lambda x: x[0])
    triangle = mesh.locate_entities(msh, 2, lambda x: x[1] <= x[0])
    for term, cause in [
        (ufl.CellDiameter(msh) * u.dx(0) * v.dx(0) * dx, "*dx: CellDiameter depends on the mesh"),
        (ufl.jump(u) * ufl.jump(v) * ufl.dS, "*dS: only integrals over dx and ds"),
        (inner(grad(u), n) * v * ds, "*ds: derivatives on the boundary"),
        (ufl.div(grad(u)) * v * dx, "second derivative"),
        (f * v * dx, "the fem.Function 'heat'"),
        (v * v * dx, "not linear in the test function"),
        (u * dx, "not linear in the test function"),
        (v * ds(3), "*ds(3): its measure has no tags"),
        (v * measure("dx", msh, triangle), "not rectangles"),
    ]:
        with pytest.raises(lf.InputError, match=f"^the term .*{re.escape(cause)}"):
            lf.Problem.from_ufl(base + term, u)
    corner = fem.dirichletbc(0.0, np.array([0], dtype=np.int32), V)
    _, w, q, _ = on(msh, ("DG", 1))
    for arguments, cause in [
        ((u.dx(0) * v * dx, u), "no diffusion in x"),
        ((base, u, [corner]), "no whole exterior facet"),
        ((base, u, [0]), "bcs[0] is not"),
        ((base, f), "either u or a trial function"),
        ((ufl.derivative(u * u * v * dx, u), u), "not its Jacobian"),
        (("-u'' = 1", u), "expected a UFL form"),
        ((inner(grad(w), grad(q)) * dx, w), "continuous Lagrange"),
    ]:
        with pytest.raises(lf.InputError, match=re.escape(cause)):
            lf.Problem.from_ufl(*arguments)


def test_the_demo_in_serial_and_on_two_ranks():
    demo = Path(__file__).parents[2] / "docs" / "demos" / "own_form.py"
    found = runpy.run_path(str(demo))
    solution = found["solution"]
    assert found["overshoot"] > 0.2 and solution.guarantee == "bound"
    assert abs(solution(1e-6, 0.5) - (1 - math.exp(-1))) <= solution.error <= 1e-8
    launcher = Path(sys.executable).with_name("mpiexec")
    command = [launcher if launcher.exists() else "mpiexec", "-n", "2", sys.executable, demo]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert done.stdout.count("u(eps, 0.5) = 0.63212056, bound") == 2
