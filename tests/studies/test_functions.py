"""The mesh, bound, estimator and norms inside a plain DOLFINx program."""

import numpy as np
import pytest

import layerfem as lf

PROBLEM = lf.Problem(
    diffusion=1e-6,
    reaction=1,
    source="manufactured",
    exact="1 - (exp(-1000*x) + exp(1000*(x - 1)))/(1 + exp(-1000))",
)


@pytest.fixture(scope="module")
def uh():
    msh = lf.create_mesh(lf.create_grid(PROBLEM, "bakhvalov", cells=128, degree=2))
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import LinearProblem

    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    msh.topology.create_connectivity(0, 1)
    ends = fem.locate_dofs_topological(V, 0, mesh.exterior_facet_indices(msh.topology))
    return LinearProblem(
        (1e-6 * u.dx(0) * v.dx(0) + u * v) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, ends, V)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="users_own_",
    ).solve()


def test_the_figures_of_a_users_function_are_those_of_our_own_solve(uh):
    # With constant data, Galerkin's method is Linß's scheme.
    norms = ["max", "energy"]
    row = lf.study(
        PROBLEM, mesh="bakhvalov", cells=128, degree=2, estimator="linss", norms=norms
    ).rows[0]
    estimate, bound = lf.linss_estimator(PROBLEM, uh), lf.error_bound(PROBLEM, uh)
    assert lf.error_norms(PROBLEM, uh, norms) == pytest.approx(row["errors"], rel=1e-5)
    assert (estimate.eta, len(estimate.indicators)) == (pytest.approx(row["eta"], rel=1e-5), 128)
    assert bound.guarantee == "bound"
    assert row["errors"]["max"] <= bound.error <= 1.5 * row["errors"]["max"]


def test_the_bound_sees_a_spoilt_value(uh):
    spoilt = uh.copy()
    spoilt.x.array[100] += 0.01
    assert 0.0099 < lf.error_bound(PROBLEM, spoilt).error < 0.015
    spoilt.x.array[100] = np.nan
    with pytest.raises(lf.InputError, match="not finite"):
        lf.error_bound(PROBLEM, spoilt)


def test_what_does_not_fit_is_refused(uh):
    jump = lf.Problem(diffusion=1e-6, reaction=1, source="where(x < 0.3, 1, 0)")
    for call, message in (
        (lambda: lf.linss_estimator(jump, uh), "a node on every kink"),
        (lambda: lf.error_norms(jump, uh), "no `exact`"),
        (lambda: lf.error_bound(lf.Problem(diffusion=1, domain=(0, 2)), uh), "domain"),
        (lambda: lf.error_bound(lf.load("two-scales"), uh), "as many unknowns"),
        (lambda: lf.error_bound(PROBLEM, np.zeros(3)), "dolfinx.fem.Function"),
    ):
        with pytest.raises(lf.InputError, match=message):
            call()


def on_quadratic_geometry(middles):
    """The values that x(1 - x)/2 has on two straight cells, with the middle nodes moved."""
    from mpi4py import MPI

    # isort: split
    import basix.ufl
    import ufl
    from dolfinx import fem, mesh

    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 2, shape=(1,)))
    x = np.array([0, 0.5, 1, *middles])[:, None]
    msh = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 3], [1, 2, 4]]), geometry, x)
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    straight = np.rint(4 * function.function_space.tabulate_dof_coordinates()[:, 0]) / 4
    function.x.array[:] = straight * (1 - straight) / 2
    return function


@pytest.mark.parametrize("measure", [lf.error_bound, lf.error_norms, lf.linss_estimator])
def test_curved_geometry_is_refused(measure):
    with pytest.raises(lf.InputError, match="curved geometry"):
        measure(PROBLEM, on_quadratic_geometry([0.2, 0.75]))


def test_straight_cells_of_quadratic_geometry_are_taken():
    problem = lf.Problem(diffusion=1, source=1)
    assert lf.error_bound(problem, on_quadratic_geometry([0.25, 0.75])).error < 1e-14


def test_norms_on_a_shape():
    # The solution is zero, so the error is `exact` itself, whose integrals are known.
    problem = lf.Problem(diffusion=16, domain="disk((0, 0), 1)", exact="1 - x^2 - y^2")
    value, slope = np.sqrt(np.pi / 3), np.sqrt(2 * np.pi)
    found = lf.error_norms(problem, lf.solve(problem, atol=1e-8))
    assert found.pop("max") == pytest.approx(1, rel=1e-3)
    assert found == pytest.approx(
        {
            "l2": value,
            "energy": np.hypot(4 * slope, value),
            "energy-sum": 4 * slope + value,
            "balanced": 2 * slope + value,
        },
        rel=1e-6,
    )


@pytest.mark.parametrize("measure", [lf.error_bound, lf.error_norms, lf.linss_estimator])
def test_other_kinds_on_an_interval_are_refused(measure, uh):
    with pytest.raises(lf.InputError, match="second order"):
        measure(lf.Problem(equation="u' = u", boundary=["u(0) = 1"], exact="exp(x)"), uh)
