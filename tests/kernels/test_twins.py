"""The kernels against their twins in NumPy, DOLFINx and PETSc."""

from fractions import Fraction

import numpy as np
import pytest

import layerfem as lf
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import adapt
from layerfem.coefficients.equations import equations_of
from layerfem.estimators.assessment import assess
from layerfem.estimators.compiled import compiled_bound
from layerfem.fem.interval.assembled import AssembledJacobian
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.kernels import Fronts
from layerfem.solvers.newton import solve_on_mesh
from layergrid import Grid
from truth import problem_from

FIXED = ["u(0) = 1", "u(1) = 0.3"]
PROBLEMS = {
    "reaction": ("-1e-8*u'' + (1 + x)*u = exp(x)", FIXED),
    "convection": ("-1e-9*u'' + (2 + cos(pi*x))*u' = sin(3*x)", FIXED),
    "turning": ("1e-5*u'' + (x - 0.4)*u' = 0", FIXED),
    "robin": ("-(1e-3*(1 + x)*u')' + u' + u = x", ["u'(0) = 2*u(0) - 1", "u'(1) = 3 - u(1)"]),
    "signs": ("(1e-2*exp(x)*u' + u/9)' - 2*u = 1", ["0 = u(0) - 1", "u'(1) = 0"]),
    "waves": ("-u'' - 7*u = 1/(0.01 + (x - 0.3)^2)", FIXED),
    "cubic": ("-1e-6*u'' + u + u^3 = exp(-x/1e-3)", FIXED),
    "burgers": ("1e-2*u'' + u*u' - u = 0", ["u(0) = -1", "u(1) = 3/2"]),
    "flux": ("-(1e-2*(1 + u^2)*u')' + sinh(u) = x", ["u(0) = 1", "u'(1) = -u(1)^3"]),
}


@pytest.fixture(params=PROBLEMS)
def space(request):
    return IntervalGalerkin(equations_of(problem_from(*PROBLEMS[request.param])))


@pytest.fixture
def both(monkeypatch):
    def both(compute):
        with monkeypatch.context() as patch:
            patch.setenv("LAYERFEM_KERNELS", "0")
            generic = compute()
        return compute(), generic

    return both


def close(first, second, share):
    return np.abs(first - second).max() <= share * np.abs(second).max()


@pytest.mark.parametrize(("homotopy", "inverse_step"), [(1.0, 0.0), (0.01, 30.0)])
def test_residuals_and_corrections_agree(space, both, homotopy, inverse_step):
    random, rough = np.random.default_rng(0), adapt(space, Goal(1e-4)).reference
    w = Field(rough.grid, rough.coefficients * random.uniform(0.99, 1, rough.coefficients.shape))
    systems = both(lambda: space.system(w, homotopy))
    assert close(*(system.residual(w.coefficients) for system in systems), 1e-11)
    jacobians = [system.linearise(w.coefficients, inverse_step) for system in systems]
    assert [isinstance(jacobian.factors, Fronts) for jacobian in jacobians] == [True, False]
    load = random.uniform(-1, 1, w.coefficients.shape)
    assert close(*(jacobian.solve(load) for jacobian in jacobians), 1e-8)


def test_dolfinx_assembles_the_same_matrix_from_the_coefficients_of_the_kernels(space, both):
    w = adapt(space, Goal(1e-4)).reference
    jacobians = both(lambda: solve_on_mesh(space, w).jacobian)
    assert [bool(jacobian.system.kernels) for jacobian in jacobians] == [True, False]
    assert all(isinstance(jacobian.factors, AssembledJacobian) for jacobian in jacobians)
    load = np.random.default_rng(0).uniform(-1, 1, w.coefficients.shape)
    assert close(*(jacobian.solve(load) for jacobian in jacobians), 1e-8)


@pytest.mark.parametrize("enough", [0.0, 1.0])
def test_bounds_of_a_disturbed_solution_agree_and_hold(space, enough):
    exact = adapt(space, Goal(1e-11)).reference
    coefficients = exact.coefficients.copy()
    coefficients[0, 3, 4] += 1e-7
    coefficients[0, 0, 0] += 1e-9
    w = Field(exact.grid, coefficients)
    jacobian, enough = space.system(w).linearise(coefficients), np.array([enough])
    ours, (theirs, _) = compiled_bound(w, jacobian.system, enough), assess(w, jacobian, enough)
    assert ours.guarantee == theirs.guarantee == "bound"
    assert ours.errors == pytest.approx(theirs.errors, rel=1e-4, abs=0)
    assert close(ours.indicators, theirs.indicators, 1e-4)
    assert ours.errors >= space.distance(w, exact)


def test_solves_agree(space, both):
    ours, theirs = both(lambda: lf.solve(space.problem, tol=1e-9))
    assert ours.guarantee == theirs.guarantee == "bound"
    assert ours.grid.offsets == pytest.approx(theirs.grid.offsets, rel=1e-6, abs=0)
    assert ours.error == pytest.approx(theirs.error, rel=0.3, abs=1e-11)
    assert space.distance(ours.field, theirs.field) <= ours.error + theirs.error


@pytest.mark.parametrize("degree", [3, 12, 20])
def test_interpolants_agree(both, degree):
    anchors, random = (Fraction(0), Fraction(1, 3), Fraction(1)), np.random.default_rng(degree)
    old = Grid.from_offsets(anchors, [0, 0, 1, 1, 2], [1e-30, 0.3, -1e-9, 0.6, -1e-40])
    new = Grid.from_offsets(anchors, [0, 1, 1, 2, 2], [3e-31, -0.2, -1e-12, -0.4, -3e-41])
    coefficients = random.uniform(-1, 1, (1, old.cells, 8))
    coefficients[:, 1:, 0] = coefficients[:, :-1, 1]
    assert close(*both(lambda: Field(old, coefficients).on(new, degree).coefficients), 1e-11)
