"""PETSc's factors, and the reuse of its objects."""

import gc

import numpy as np
import pytest
from scipy import sparse

from layerfem.fem.factors import Factors


def factored(diagonal, spare):
    matrix = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(9, 9)).tocsr()
    return matrix, Factors(matrix.indptr, matrix.indices, matrix.data, spare=spare)


def test_factors_in_use_do_not_share_a_workspace():
    spare = []
    factored(5.0, spare)
    assert len(spare) == 1
    for matrix, factors in [factored(2.0, spare), factored(3.0, spare)]:
        assert matrix @ factors.solve(np.ones(9)) == pytest.approx(np.ones(9))


def test_a_workspace_outlives_factors_in_a_dead_cycle():
    spare = []
    cycle = [factored(2.0, spare)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert len(spare) == 1
    matrix, factors = factored(3.0, spare)
    assert matrix @ factors.solve(np.ones(9)) == pytest.approx(np.ones(9))
