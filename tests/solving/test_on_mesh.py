"""Solving once on a given mesh: the mesh suits the problem, and the error is never too small."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
import layergrid
from layerfem.coefficients.equations import equations_of
from layerfem.solving import discrete
from layerfem.solving.layer_model import layers_of
from truth import closed_form, true_errors

LAYERS = "1 - (exp(-x/eps) + exp((x - 1)/eps))/(1 + exp(-1/eps))"
OUTFLOW = "x - (exp((x - 1)/eps) - exp(-1/eps))/(1 - exp(-1/eps))"


def reaction(eps):
    return lf.Problem(diffusion="eps^2", reaction=1, source=1, parameters={"eps": eps})


def layers(**problem):
    found = layers_of(equations_of(lf.Problem(source=1, **problem)))
    return sorted((float(one.place), one.side, one.kind, one.width) for one in found)


def layer(place, side, kind, width):
    return place, side, kind, pytest.approx(width, rel=1e-3)


def test_gamma_is_the_root_of_the_least_reaction():
    assert layers(diffusion=1e-12, reaction="4 + 5*x") == [
        layer(0, 1, "reaction", 5e-7),
        layer(1, -1, "reaction", 5e-7),
    ]


def test_convection_has_layers_at_the_outflow_and_before_a_jump():
    assert layers(diffusion=1e-8, convection="-2 - x") == [layer(0, 1, "convection", 5e-9)]
    assert layers(diffusion=1e-8, convection="where(x < 0.5, 1, 4)") == [
        layer(0.5, -1, "convection", 1e-8),
        layer(1, -1, "convection", 2.5e-9),
    ]


def test_two_small_parameters_give_the_roots_of_the_characteristic_equation():
    slow, fast = np.sort(np.abs(np.roots([-1e-10, 1e-3, 1])))
    assert layers(diffusion=1e-10, convection=1e-3, reaction=1) == [
        layer(0, 1, "reaction", 1 / slow),
        layer(1, -1, "convection", 1 / fast),
    ]


def test_turning_points():
    cusp = lf.Problem(diffusion=1e-10, convection="4*(0.3 - x)", reaction=1, source=1)
    found = layers_of(equations_of(cusp))
    assert {(one.place, one.side, one.kind) for one in found} == {
        (Fraction(3, 10), side, "cusp") for side in (-1, 1)
    }
    assert (found[0].exponent, found[0].width) == pytest.approx((0.25, 5e-6))
    repulsive = layers(diffusion=1e-10, convection="x - 0.5", reaction=1)
    assert repulsive == [layer(0, 1, "convection", 2e-10), layer(1, -1, "convection", 2e-10)]


def test_a_system_has_a_layer_for_each_equation():
    found = layers(diffusion=[1e-16, 1e-8], reaction=[[2, -1], [-1, 2]])
    assert found[:2] == [layer(0, 1, "reaction", 1e-8), layer(0, 1, "reaction", 1e-4)]


def test_a_shock_gets_its_nodes_from_the_solution():
    problem = lf.Problem(equation="-1e-4*u'' + u*u' + u = 0", boundary=["u(0) = 1", "u(1) = -1.2"])
    grid = lf.create_grid(problem, "bakhvalov", cells=64, degree=2)
    # The outer solutions 1 - x and -0.2 - x are opposite at x = 0.4.
    assert np.count_nonzero(abs(grid.nodes - 0.4) < 5e-3) > 24


@settings(max_examples=12)
@given(
    st.sampled_from(["uniform", "shishkin", "bakhvalov", "geometric", "hp"]),
    st.integers(1, 4),
    st.sampled_from([1, 1e-2, 1e-6, 1e-30]),
)
def test_the_error_is_true_and_sharp_on_any_mesh(mesh, degree, eps):
    cells = None if mesh in ("hp", "geometric") else 12
    solution = lf.solve(reaction(eps), mesh=mesh, cells=cells, degree=degree)
    near = [Fraction(eps) * k for k in (1, 3, 9, 27) if eps * k < 1]
    (error,), _ = true_errors(solution, [closed_form(LAYERS, eps=eps)], near, per_cell=9)
    assert solution.converged and solution.guarantee == "bound"
    assert error <= solution.error <= 2 * error
    assert solution.indicators.shape == (solution.cells,)


def test_many_digits_on_a_mesh():
    solution = lf.solve(reaction(1), mesh="uniform", cells=16, degree=10, digits=40)
    (error,), _ = true_errors(solution, [closed_form(LAYERS, eps=1)], per_cell=45)
    assert error <= solution.error < 1e-25
    assert solution.indicators.max() == pytest.approx(error, rel=0.3, abs=0)


def test_nodes_as_a_list_a_grid_or_a_file(tmp_path):
    problem = lf.Problem(diffusion=1, source="where(x < 0.3, 2, 0)", domain=(0.1, 0.7))
    (tmp_path / "nodes.txt").write_text("0.1\n0.2\n0.3\n0.7\n")
    nodes = [0.1, 0.2, 0.1 + 0.2, 0.7]
    for mesh in nodes, np.array(nodes), layergrid.Grid.from_nodes(nodes), tmp_path / "nodes.txt":
        solution = lf.solve(problem, mesh=mesh, degree=2)
        assert solution.cells == 3 and Fraction(3, 10) in solution.grid.anchors
        assert solution.error < 1e-14
    assert lf.solve(problem, mesh=[0.1, 0.5, 0.7], degree=2).error < 1e-14
    assert lf.solve(problem, mesh=nodes, cells=6, estimator="none").cells == 6


def test_no_estimator_means_no_error():
    solution = lf.solve(reaction(1e-8), mesh="shishkin", estimator="none")
    assert (solution.error, solution.guarantee, solution.cells) == (None, None, 64)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": "shiskin"}, "did you mean shishkin"),
        ({"mesh": "liseikin"}, "turning point"),
        ({"mesh": "shishkin", "cells": 2}, "at least"),
        ({"mesh": [0, 0.7, 0.5, 1]}, "ascending"),
        ({"mesh": [0, 0.5]}, "the domain is"),
        ({"mesh": [0]}, "two nodes"),
        ({"mesh": [0, math.nan, 1]}, "finite"),
        ({"mesh": 64}, "a mesh is a name"),
        ({"mesh": [0, 0.5, 1], "cells": 3}, "such as 4"),
        ({"mesh": "uniform", "cells": 4, "degree": [1, 2]}, "2 degrees for 4 cells"),
        ({"mesh": "uniform", "cells": (4, 4)}, "one number of cells"),
        ({"mesh": "uniform", "cells": 2**22, "degree": 64, "digits": 250}, r"\d+ cells would fit"),
    ],
)
def test_bad_meshes_are_refused(options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(reaction(1e-8), **options)


@pytest.mark.parametrize("mesh", ["uniform", [0, 1]])
def test_bad_data_is_refused(mesh):
    with pytest.raises(lf.InputError, match="not finite"):
        lf.solve(lf.Problem(diffusion=1, source="sqrt(-1 - x)"), mesh=mesh)


def test_a_stall_is_reported(monkeypatch):
    solve = discrete.newton

    def stalling(system, u, **options):
        return solve(system, u, accuracy=1e-12, **options)._replace(uncertainty=2e-13)

    monkeypatch.setattr(discrete, "newton", stalling)
    options = {"mesh": "uniform", "cells": 4, "digits": 40}
    solution = lf.solve(reaction(1), **options)
    assert not solution.converged and "12 of 40 digits" in solution.reason
    with pytest.raises(lf.SolverError, match="stalled"):
        lf.study(reaction(1), **options)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", ["shishkin", "bakhvalov"])
def test_streamline_diffusion_converges_uniformly(mesh, degree):
    problem = lf.Problem(
        equation="-eps*u'' + (1 + x)*u' + u = manufactured",
        exact="sin(2*x)*(1 - exp(2*(x - 1)/eps))",
        parameters={"eps": 1},
    )
    found = lf.study(
        problem,
        mesh=mesh,
        cells=[128, 256],
        degree=degree,
        parameters={"eps": [1e-5, 1e-10]},
        norms="energy",
        method="sdfem",
    )
    step = 1 if mesh == "bakhvalov" else math.log2(2 * 7 / 8)  # ln(N)/N
    assert found.uniform[0]["rates"]["energy"] / step == pytest.approx(degree, abs=0.1)


def test_streamline_diffusion_does_not_oscillate():
    problem = lf.Problem(diffusion=1e-6, convection=1, source=1)
    x = np.linspace(0, 1, 21)[:-1]
    stable, plain = (
        lf.solve(problem, mesh="uniform", cells=20, method=m) for m in ("sdfem", "galerkin")
    )
    assert stable(x) == pytest.approx(x, abs=1e-12)
    assert abs(plain(x) - x).max() > 1
    (error,), _ = true_errors(stable, [closed_form(OUTFLOW, eps=1e-6)])
    assert error <= stable.error


@pytest.mark.parametrize("name", ["convection", "becher", "jump", "viscous-shock"])
def test_mesh_movement_finds_the_layers(name):
    solution = lf.solve(lf.load(name), mesh="deboor", cells=64, degree=3)
    fitted = lf.solve(lf.load(name), mesh="liseikin" if name == "becher" else "bakhvalov", degree=3)
    assert solution.error < 2 * fitted.error and not solution.reason
