"""Nonlinear problems with all their conditions at one end."""

import math

import mpmath
import numpy as np
import pytest

import layerfem as lf


@pytest.mark.parametrize("direction", [1, -1])
def test_twenty_swings_of_a_pendulum(direction):
    boundary, domain = ["u(0) = pi/2", "u'(0) = 0"], sorted([0, 150 * direction])
    solution = lf.solve(lf.Problem(equation="u'' + sin(u) = 0", boundary=boundary, domain=domain))
    quarters = direction * float(mpmath.ellipk(0.5)) * np.array([1, 78, 80])
    errors = solution(quarters) - [0, -math.pi / 2, math.pi / 2]
    assert np.abs(errors).max() <= solution.error + 1e-13 <= 2e-8


def test_a_blow_up_is_named():
    with pytest.raises(lf.SolverError, match="blows up near x = 1;"):
        lf.solve(lf.Problem(equation="u' = u^2", boundary=["u(0) = 1"], domain=(0, 2)))
