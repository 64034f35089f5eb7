"""The bound on a rectangle, by itself."""

import numpy as np
import pytest

import layerfem as lf
from layerfem.estimators.heat_kernel import Residual
from layerfem.estimators.kernel import Direction, Green, Loads
from layerfem.fem.tensor.equation import equation_of
from layerfem.fem.tensor.fields import Quadrilaterals
from rectangles import problem


@pytest.mark.parametrize("node", [(0, 9), (1, 1), (8, 8), (5, 13), (16, 3)])
def test_the_bound_covers_a_corrupted_value(node):
    sides = "u(0, y) = y", "u_x(1, y) = 1", "u(x, 0) = x", "u(x, 1) = x + 1"
    case = problem("-u_xx/100 - u_yy + u = x + y", sides)
    field = lf.solve(case, mesh="uniform", cells=2, degree=8, estimator="none").field
    assert Residual(equation_of(case), field).bound().value < 1e-10
    field.values[node] += 1e-6
    corrupted = Quadrilaterals(field.grids, 8, field.values)
    assert 1e-6 <= Residual(equation_of(case), corrupted).bound().value < 1e-2


@pytest.mark.parametrize(
    ("reaction", "closed", "area", "line", "true"),
    [
        (4.0, (False, False), 1, 0, 1 / 4),
        (0.0, (True, True), 1, 0, 1 / 8),
        (0.0, (True, False), 1, 0, 1 / 2),
        (0.0, (True, True), 0, 1, 1 / 4),
        (100.0, (False, False), 0, 1, 1 / 20),
    ],
)
def test_the_kernel_bound_on_closed_forms(reaction, closed, area, line, true):
    bands = np.full((2, 8), 1 / 16)
    x, y = Direction(1.0, bands, closed), Direction(1.0, bands, (False, False))
    middle = np.outer([0, line, 0], np.ones(16))
    found = Green(x, y, reaction)(Loads(np.full((16, 16), float(area)), (middle, 0 * middle)))
    assert true <= found <= 6 * true
