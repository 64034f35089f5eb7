"""Shapes become meshes that cover them exactly, or are refused with the cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from layerfem.fem.mapped.field import MappedField
from layerfem.mesh.coarse import patches_of
from layerfem.mesh.location import locate
from layerfem.mesh.outline import elliptic_region, outline_of, polygonal_region
from layerfem.mesh.patches import SIDES, paired
from layerfem.mesh.strips import ALL, StripMesh
from truth import problem_from


def area(mesh):
    return MappedField.constant(mesh, 1, [1]).quadrature(10).weights.sum()


def refined(region, seed):
    mesh, random = StripMesh.of(patches_of(outline_of(region))), np.random.default_rng(seed)
    for _ in range(3):
        intervals = random.integers(len(mesh.strips), size=4)
        mesh = mesh.cut(intervals, paired(10 ** random.uniform(-4, -0.1, 4)))
    return mesh


@settings(max_examples=10)
@given(st.lists(st.floats(0.3, 2), min_size=3, max_size=9), st.integers(0, 99))
def test_a_refined_star_conforms_and_has_its_area(radii, seed):
    corners = np.array(radii) * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii))
    mesh = refined(polygonal_region(corners) - elliptic_region(0, 0.1, 0.05), seed)
    shoelace = (corners.conj() * np.roll(corners, -1)).imag.sum() / 2
    assert area(mesh) == pytest.approx(shoelace - np.pi * 0.005, rel=1e-12)
    sides = np.sort(mesh.topology[:, SIDES]).reshape(-1, 2)
    _, edge, uses = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
    assert (uses[edge] == np.where(mesh.labels.ravel() < 0, 2, 1)).all()
    t = np.linspace(0, 1, 4)
    points, numbers = mesh.points(ALL, t[None, :, None], t[None, None]), mesh.node_numbers(3)
    shared = np.empty(numbers.max() + 1, dtype=complex)
    shared[numbers] = points
    assert abs(shared[numbers] - points).max() < 1e-14


@settings(max_examples=10)
@given(st.floats(0.05, 1.9), st.floats(0, 6.3))
def test_two_disks_have_the_area_of_their_lens_once(distance, angle):
    first, second = (elliptic_region(z, 1, 1) for z in (0, distance * np.exp(1j * angle)))
    lens = 2 * np.arccos(distance / 2) - distance / 2 * np.sqrt(4 - distance**2)
    assert area(refined(first + second, 0)) == pytest.approx(2 * np.pi - lens, rel=1e-12)
    assert area(refined(first - second, 0)) == pytest.approx(np.pi - lens, rel=1e-11)


def test_a_point_is_found_in_its_own_thin_cell():
    mesh = refined(elliptic_region(1 + 2j, 2, 1), 5)
    points = mesh.points(ALL, np.array([0.3]), np.array([0.6]))
    assert (mesh.find(*locate(mesh.patches, points)[:3]) == np.arange(mesh.cells)).all()


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        ("rectangle((0, 0), (2, 1)) + disk((2, 0.5), 0.5)", 2 + np.pi / 8),
        ("rectangle((0, 0), (1, 1)) + polygon((1, 0), (2, 0), (1, 1), (1, 0))", 1.5),
        ("disk((0, 0), 1) + disk((5, 0), 1)", 2 * np.pi),
        ("disk((1e3, 0), 1e-3) - rectangle((0, 0), (2e3, 1))", np.pi / 2 * 1e-6),
        ("polygon((0, 0), (50, 0), (50, 1))", 25),
    ],
)
def test_shapes_that_touch_or_differ_in_scale(domain, expected):
    problem = problem_from("u_xx + u_yy = 0", ["u = 1"], domain)
    assert area(lf.solve(problem, tol=1e-3).field.mesh) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"domain": "disk((0, 0), 1) - disk((0, 0), 2)"}, "empty"),
        ({"domain": "polygon((0, 0), (1, 1), (1, 0), (0, 1))"}, r"crosses.* \(0.5, 0.5\)"),
        ({"domain": "polygon((0, 0), (1, 1), (2, 2))"}, "empty|no area"),
        ({"domain": "disk((0, 0), 1) - disk((0.5, 0), 0.5)"}, r"near \(1, 0\).*cusp"),
        ({"boundary": ["u = 1 on x^2 + y^2 = 2", "u = 0"]}, "matches no part"),
        ({"boundary": ["u = 1 on x > 0"]}, r"no condition at \(-"),
        ({"boundary": ["u_n = 0"]}, "any constant"),
        ({"boundary": ["u^2 = 1"]}, "must give its values"),
        ({"boundary": ["u = log(x)"]}, "not finite"),
        ({"equation": "u_xx - u_yy = 1"}, "not elliptic"),
        ({"equation": "u_xx + u_yy = sqrt(x)"}, r"not finite at \(-"),
    ],
)
def test_refusals(change, cause):
    keys = {"equation": "u_xx + u_yy = 1", "domain": "disk((0, 0), 1)", "boundary": ["u = 0"]}
    with pytest.raises(lf.InputError, match=cause):
        lf.solve(lf.Problem(**keys | change), tol=1e-3)
