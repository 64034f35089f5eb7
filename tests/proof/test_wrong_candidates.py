"""The proof trusts nothing that floating point hands it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import layerfem as lf
from layerfem.adaptivity.certify import certify_field
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import adapt
from layerfem.coefficients.breakpoints import Breakpoints, Switches
from layerfem.coefficients.equations import Equations, equations_of
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.proof.errors import UnprovedError
from layerfem.proof.theorem import prove
from layergrid import Grid

GRID = Grid.from_nodes([0, 0.25, 0.5, 0.75, 1])
FLAT = np.ones((1, 4, 2))
SIZE = 1e-6


def posed(equation, left="u(0) = 0", right="u(1) = 0"):
    text = f'equation = "{equation}"\ndomain = [0, 1]\nboundary = ["{left}", "{right}"]'
    return Equations(lf.loads(text))


def field_of(function, grid=GRID, degree=6):
    def values(where):
        return function(np.array(where.anchors, dtype=float)[where.index] + where.offsets)[None]

    return Field.interpolate(Cells(grid), degree, values)


ZERO = field_of(lambda x: 0 * x)
ARCH = field_of(lambda x: 1 + 4 * x * (1 - x)).coefficients


def corrupted(field, fault):
    """The field, wrong by `SIZE` somewhere."""
    coefficients, cell = field.coefficients.copy(), field.grid.cells // 2
    if fault == "bump":
        coefficients[0, cell, 2] += 4 * SIZE
    elif fault == "kink":
        coefficients[0, cell - 1, 1] += SIZE
        coefficients[0, cell, 0] += SIZE
    else:
        coefficients[0, -1, 1] += SIZE
    return replace(field, coefficients=coefficients)


@pytest.fixture(
    scope="module",
    params=[
        ("-1e-8*u'' + u = cos(x)",),
        ("-1e-3*u'' + u' = 1",),
        ("-1e-4*u'' + sinh(u) = 1", "u(0) = 0", "u'(1) = -u(1)^3"),
        ("-u'' - 2*u'/x + 100*u = 0", "u'(0) = 0", "u(1) = 1"),
    ],
)
def solved(request):
    equations = equations_of(posed(*request.param).problem)
    return equations, adapt(IntervalGalerkin(equations), Goal(1e-9))


@pytest.mark.parametrize("fault", ["bump", "kink", "end"])
def test_the_certificate_grows_with_a_corrupted_solution(solved, fault):
    equations, adapted = solved
    certificate = certify_field(equations, corrupted(adapted.field, fault), adapted)
    assert certificate.guarantee == "certified"
    assert 0.999 * SIZE <= certificate.errors[0] <= 1.1 * SIZE


@pytest.mark.parametrize("fault", ["bump", "kink", "end"])
def test_the_theorem_covers_a_corrupted_companion(solved, fault):
    equations, adapted = solved
    w, barrier = adapted.reference, adapted.estimate.barrier
    assert prove(equations, w, barrier.shape, barrier.factor).errors[0] < SIZE / 1000
    assert prove(equations, corrupted(w, fault), barrier.shape, barrier.factor).errors[0] > SIZE


def test_a_spike_between_all_samples_is_found_in_a_function():
    grid = Grid.from_nodes([0, 0.3137, 0.3137 + 1e-13, 1])
    coefficients = np.zeros((1, 3, 3))
    coefficients[0, 1, 2] = 4 * SIZE
    certificate = certify_field(posed("-u'' + u = 0"), Field(grid, coefficients))
    assert certificate.guarantee == "certified"
    assert SIZE <= certificate.errors[0] <= 1.1 * SIZE


def test_a_source_between_all_samples_is_found():
    equations = posed("-u'' = exp(-((x - 0.3137)/1e-25)^2)/(1e-25*sqrt(pi))")
    assert prove(equations, ZERO, ARCH, 0.0).errors[0] >= 0.3137 * (1 - 0.3137)


def test_a_jump_of_the_source_that_the_root_search_missed_is_covered():
    equations = posed("-u'' = where(abs(x - 0.3137) < 1e-9, 5e8, 0)")
    equations.breakpoints = Breakpoints(equations.interval)
    assert prove(equations, ZERO, ARCH, 0.0).errors[0] >= 0.3137 * (1 - 0.3137)


@pytest.mark.parametrize(
    ("equation", "shape", "cause"),
    [
        ("-(where(abs(x - 0.3137) < 1e-9, 1e-9, 1)*u')' + u = 1", FLAT, "flux may jump"),
        ("-((1 - 2*exp(-((x - 0.3137)/1e-9)^2))*u')' + u = 1", FLAT, "diffusion coefficient"),
        ("-u'' + (1 - 2*exp(-((x - 0.3137)/1e-9)^2))*u = 1", FLAT, "M z > 0"),
        ("-u'' + u = sqrt(1 - 2*exp(-((x - 0.3137)/1e-9)^2))", FLAT, "defined and bounded"),
        ("-u'' = 1", FLAT, "M z > 0"),
        ("-u'' = 1", field_of(lambda x: 4 * x * (1 - x) - 0.1).coefficients, "z > 0"),
        ("-u'' + u = 1", field_of(lambda x: 1 + abs(x - 0.5)).coefficients, "kink"),
        ("-u'' + u - u^3 = 1", FLAT, "tube"),
    ],
)
def test_each_hypothesis_is_checked_by_the_proof_itself(equation, shape, cause, monkeypatch):
    # As if the search for special places had found none.
    monkeypatch.setattr(Switches, "breakpoints", lambda _, parameters, ends: Breakpoints(ends))
    equations = posed(equation)
    with pytest.raises(UnprovedError, match=cause):
        prove(equations, ZERO, shape, 1.0)


def test_a_boundary_term_of_the_wrong_sign_is_refused():
    with pytest.raises(UnprovedError, match=r"boundary or jump|kink"):
        prove(posed("-u'' + u = 1", right="u'(1) = 3*u(1)"), ZERO, FLAT, 1.0)


def test_a_slope_on_the_axis_is_refused():
    equations = posed("-u'' - u'/(x + 1) + u = 1", left="u'(0) = 1")
    equations.symmetry_axes[0, 0] = 0.0  # The proof must not rely on the solver's own check.
    with pytest.raises(UnprovedError, match="axis"):
        prove(equations, ZERO, FLAT, 1.0)


def test_a_jump_must_lie_in_its_enclosure():
    equations = posed("-(where(x^2 < 1/2, 1, 2)*u')' + u = 1")
    left, place, right = equations.breakpoints.places

    def attempt(node):
        equations.breakpoints = Breakpoints((left, node, right))
        grid = Grid.from_nodes([0, 0.25, node, 0.875, 1], [node])
        return prove(equations, field_of(lambda x: 0 * x, grid), FLAT, 1.0)

    assert attempt(place).errors[0] < 1.001
    with pytest.raises(UnprovedError, match="flux"):
        attempt(place + Fraction(1, 10**380))


def test_a_folded_mesh_is_refused():
    folded = Grid(GRID.anchors, np.array([0, 0, 0, 1, 1]), np.array([0, 0.25, 0.6, -0.5, 0]))
    with pytest.raises(UnprovedError, match="ascending"):
        prove(posed("-u'' + u = 1"), replace(ZERO, grid=folded), FLAT, 1.0)


def test_a_branch_that_is_zero_does_not_take_the_value_at_its_jump():
    # The source is 0 and then -1/2. A cancellation at the jump asks for the exact value there.
    source = "(where(x > 0.5, 0, 1)*0.5 + cos(x) - cos(0.5)) - (cos(x) - cos(0.5)) - 0.5"
    zero = field_of(lambda x: 0 * x, Grid.from_nodes([0, 0.5, 1]))
    proof = prove(posed(f"-u'' + u = {source}"), zero, FLAT[:, :2], 1.0)
    assert proof.errors[0] >= (1 - 1 / np.cosh(0.5)) / 4  # |u(1/2)|
