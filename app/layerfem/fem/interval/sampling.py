"""The points at which a residual is sampled, and the cells in which they may miss something."""

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.coefficients.features import hidden_between_samples
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.fem.basis import Table, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field


def sampling_table(degree: int, arithmetic: Arithmetic = DOUBLES) -> Table:
    """Chebyshev points, on which a polynomial of that degree reaches 70% of its maximum."""
    return table(degree, ("chebyshev", 2 * degree + 9), arithmetic)


def unseen_cells(equations: Equations, w: Field) -> Array:
    """The cells in which samples may miss what a nonlinear term does with w."""
    if equations.compiled.linear:
        return np.zeros(w.grid.cells, dtype=bool)
    cells, points = Cells(w.grid, DOUBLES, equations.breakpoints), sampling_table(w.degree)
    samples = [cells.sample(to_floats(w.coefficients), points, order) for order in (0, 1)]
    evaluator = equations.evaluator(equations.compiled.weak.values)
    gaps = cells.widths[:, None] * np.diff(points.points, append=1.0)
    return hidden_between_samples(evaluator, cells.coordinate(points), gaps, np.array(samples))
