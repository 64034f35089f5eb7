"""The solver against a plain DOLFINx program, and its compile cache after a crash."""

from mpi4py import MPI  # noqa: F401

# isort: split
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import layerfem as lf
import layergrid
from layerfem.fem.jit import compile_form
from truth import problem_from


@pytest.mark.parametrize("degree", [1, 4, 30])
def test_galerkin_solution_is_that_of_dolfinx(degree):
    grid = layergrid.shishkin(8, 1e-2)
    equation, ends = "-(1e-2*(1 + x)*u')' + x*u' + 2*u = x^2", ["u(0) = 0", "u'(1) = 3 - u(1)"]
    ours = lf.solve(problem_from(equation, ends), mesh=grid, degree=degree, estimator="none")

    msh = lf.create_mesh(grid)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    a = (1e-2 * (1 + x) * u.dx(0) * v.dx(0) + (x * u.dx(0) + 2 * u) * v) * ufl.dx
    a += 2e-2 * u * v * ufl.ds
    L = x**2 * v * ufl.dx + 6e-2 * v * ufl.ds
    left = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] == 0)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, left), V)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    uh = LinearProblem(
        a, L, bcs=[bc], petsc_options_prefix=f"p{degree}", petsc_options=options
    ).solve()

    assert ours(V.tabulate_dof_coordinates()[:, 0]) == pytest.approx(uh.x.array, abs=1e-9)


def test_pure_convection_needs_pivoting():
    # Without diffusion to speak of, the diagonal is zero; the exact solution lies in the space.
    problem = problem_from("-1e-30*u'' + u' = 2*x - 2e-30", ["u(0) = 0", "u(1) = 1"])
    solution = lf.solve(problem, mesh="uniform", cells=7, degree=3, estimator="none")
    assert solution([0.2, 0.9]) == pytest.approx([0.04, 0.81], abs=1e-12)


@pytest.mark.parametrize("lost", ["*.cached", "*.so", "*.c"])
def test_a_damaged_cache_is_repaired(lost, tmp_path, monkeypatch):
    monkeypatch.setenv("LAYERFEM_CACHE", str(tmp_path))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    form = np.pi * ufl.dx(domain)
    compile_form(form)
    next(tmp_path.glob(f"*/{lost}")).unlink()
    compile_form(form)
    assert list(tmp_path.glob(f"*/{lost}"))


def test_unwritable_cache_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LAYERFEM_CACHE", str(tmp_path / "file"))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    with pytest.raises(lf.SolverError, match="LAYERFEM_CACHE"):
        compile_form(1 * ufl.dx(domain))
