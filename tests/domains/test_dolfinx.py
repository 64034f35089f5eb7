"""Meshes for a user's own script, and several ranks."""

import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

# isort: split
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

import layerfem as lf

DEMO = Path(__file__).parents[2] / "docs" / "demos" / "layer_mesh.py"
ON_RANKS = """
import json, layerfem as lf
problem = lf.Problem(
    equation="-0.1*(u_xx + u_yy) + u_x + u^3 = 1",
    domain="ellipse((0, 0), 1, 0.7)",
    boundary=["0.1*u_n + u = 0"],
    outputs={"total": "integral(u)"},
)
solution = lf.solve(problem, tol=1e-2)
cells = solution.function.function_space.mesh.topology.index_map(2)
if solution.comm is None or solution.comm.rank == 0:
    values = [*solution([-0.5, 0, 0.99], [0.2, 0.69, 0]), solution.outputs["total"].value]
    print(json.dumps([values, solution.error, solution.cells, cells.size_local]))
"""


def run(ranks, *arguments):
    launcher = Path(sys.executable).with_name("mpiexec")
    command = [launcher if launcher.exists() else "mpiexec", "-n", str(ranks), sys.executable]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_ranks_give_the_values_of_one_on_a_curved_domain():
    (values, error, cells, _), two = (json.loads(run(ranks, "-c", ON_RANKS)) for ranks in (1, 2))
    assert two[0] == pytest.approx(values, abs=1e-10)
    assert two[1] == pytest.approx(error, rel=1e-6)
    assert two[2] == cells
    assert 0.4 * cells < two[3] < 0.6 * cells


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_demo(ranks):
    assert DEMO.read_text().count("# +\n") == 3
    assert float(run(ranks, DEMO).split()[-2]) == pytest.approx(4 - 16e-6 / np.pi, abs=2e-5)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_a_curved_mesh_is_refined_at_the_facets_and_keeps_its_walls(kind):
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType[kind])
    element = basix.ufl.element("Lagrange", kind, 2, shape=(2,))
    V = fem.functionspace(square, element)
    x, y, _ = V.tabulate_dof_coordinates().T
    msh = mesh.create_mesh(MPI.COMM_SELF, V.dofmap.list, element, np.stack([x, y + x**2], axis=1))
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], x[0] ** 2))
    x, y, _ = lf.refine_to_layers(msh, bottom, width=1e-7, degree=4).geometry.x.T
    height = y - x**2
    assert abs(height.min()) + abs(height.max() - 1) < 1e-14
    assert 1e-13 < height[height > 1e-14].min() < 1e-7
    assert kind == "triangle" or height[height < 1 - 1e-13].max() < 0.99


@pytest.mark.parametrize(
    ("facets", "settings", "cause"),
    [([], {}, "no facets"), ([99], {}, "indices"), ([0], {"width": 1e-15}, "at least 1e-12")],
)
def test_refusals(facets, settings, cause):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    with pytest.raises(lf.InputError, match=cause):
        lf.refine_to_layers(msh, facets, **{"width": 1e-3, "degree": 2} | settings)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_a_layer_is_held_up_to_the_walls_that_have_none(kind):
    msh, width = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType[kind]), 1e-5
    left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    msh = lf.refine_to_layers(msh, left, width=width, degree=4)
    u, finer = (fem.Function(fem.functionspace(msh, ("Lagrange", k))) for k in (4, 7))
    u.interpolate(lambda x: np.exp(-x[0] / width))
    finer.interpolate(u)
    x = finer.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.abs(finer.x.array - np.exp(-x / width)).max() < 3e-4
