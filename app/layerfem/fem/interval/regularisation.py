"""Problems whose denominators are moved away from zero, as a second path of continuation.

A rate such as u/(K + u) switches off at a front whose width is set by K, not by the diffusion.
Thicker diffusion does not widen that front; a larger K does.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.expressions.algebra import quotients_in
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import number, parameter
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.start import state_in
from layerfem.fem.protocols import SMOOTHEST
from layerfem.problem.problem import Problem

_SHARE = "regularisation share"  # No user's parameter has a space in its name.


class Regularisation:
    """Adds to each denominator in the unknowns a share of its largest value along a field."""

    def __init__(self, equations: Equations, field: Field) -> None:
        model, compiled = equations.problem.model, equations.compiled
        assert compiled.denominators is not None
        where = Cells(field.grid, DOUBLES, equations.breakpoints).coordinate(table(1, ("gauss", 5)))
        sampled = equations.evaluator(compiled.denominators)(
            DOUBLES, [where], state_in(field)(where)
        )
        regularised = {}
        quotients = quotients_in(*compiled.weak.expressions)
        for quotient, values in zip(quotients, np.nan_to_num(sampled), strict=True):
            largest = number(Fraction(values.flat[np.abs(values).argmax()]))
            above, below = quotient.ufl_operands
            regularised[quotient] = above / (below + parameter(_SHARE) * largest)
        self._equations = equations
        changed = (e._replace(lower=substitute(e.lower, regularised)) for e in model.equations)
        self._model = replace(model, equations=tuple(changed))

    def at(self, progress: float) -> Equations:
        """The equations with a share of 1 at the progress `SMOOTHEST`, and the given ones at 1."""
        if progress == 1:
            return self._equations
        share = number(Fraction(SMOOTHEST * (1 / progress - 1)))
        parameters = Parameters(self._equations.problem.parameters.expressions | {_SHARE: share})
        return Equations(Problem.from_model(self._model, parameters))
