"""The barrier bounds the error of any function, not only of one that the solver produced."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import adapt
from layerfem.coefficients.equations import equations_of
from layerfem.estimators.assessment import assess
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import Scheme
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.system import GalerkinSystem
from truth import problem_from

PROBLEMS = {
    "reaction": problem_from("1e-8*u'' = (1 + x)*u - 1"),
    "convection": problem_from("-1e-6*u'' + (1 + x)*u' = 1"),
    "diffusion": problem_from("-(where(x < 0.4, 1, 1e-3)*u')' = 1", ["u'(0) = 1", "u(1) = 0"]),
    "turning point": problem_from("-1e-6*u'' - (x - 0.5)*u' = 0", ["u(0) = 0", "u(1) = 1"]),
    "axis": problem_from("u'' + 2*u'/x = 400*u", ["u'(0) = 0", "u'(1) = 3*(1 - u(1))"]),
    "semilinear": problem_from("-1e-6*u'' + sinh(u) = 2"),
    "system": problem_from(
        ["-1e-8*u'' + 2*u + v = 1", "-1e-3*v'' + 3*v - x*u = x"], unknowns=["u", "v"]
    ),
}


def assessed(equations, field):
    cells = Cells(field.grid, field.arithmetic, equations.breakpoints)
    system = GalerkinSystem(equations, cells, field.degree, Scheme())
    return assess(field, Linearisation(system, field.coefficients), np.zeros(equations.size))[0]


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=12)
@given(where=st.floats(0, 1), mode=st.integers(0, 12), unknown=st.integers(0, 1))
def test_bound_covers_a_corruption(name, where, mode, unknown):
    equations = equations_of(PROBLEMS[name])
    good = adapt(IntervalGalerkin(equations), Goal(1e-8))
    w = good.reference.converted(DOUBLES)
    spoilt, change = w.coefficients.copy(), 1e-7 * w.sizes.max()
    own = spoilt[unknown % equations.size]
    if mode >= 2:
        own[round(where * (w.grid.cells - 1)), mode] += change
    else:
        node = round(where * w.grid.cells)
        own[node : node + 1, 0] += change
        own[max(node - 1, 0) : node, 1] += change
    field = Field(w.grid, spoilt)
    assessment = assessed(equations, field)
    assert good.estimate.guarantee == "bound"
    assert (assessment.errors >= distance(field, w) / 1.09 - good.estimate.errors).all()
    assert assessment.guarantee == "bound"


def test_smooth_error_with_a_small_residual():
    # sin(pi x) is nearly an eigenfunction, so a residual of 1e-9 hides an error of 1e-6.
    equations = equations_of(problem_from("-u'' - (pi^2 - 1e-3)*u = 1e-9*sin(pi*x)"))
    w = adapt(IntervalGalerkin(equations), Goal(1e-8)).reference.converted(DOUBLES)
    assessment = assessed(equations, Field(w.grid, 0 * w.coefficients))
    assert assessment.guarantee == "bound"
    assert 1e-6 <= assessment.errors[0] < 1e-4


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("-u'' - 12*u = 1", "maximum principle"),
        ("-u'' + u'^3 = 1", "Nagumo"),
        ("-u'' + where(u < 5, u, 0) = 1", "jumps"),
        ("-((1 + u'^2)*u')' = 1", "slope"),
    ],
)
def test_a_failed_hypothesis_is_named(equation, cause):
    assessment = adapt(IntervalGalerkin(equations_of(problem_from(equation))), Goal(1e-8)).estimate
    assert assessment.guarantee == "estimate"
    assert cause in assessment.reason
