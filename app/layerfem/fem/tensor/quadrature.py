"""Integrals against the basis of a tensor mesh, one direction at a time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from layerfem.fem.tensor.axis import Axis, Samples, gauss_samples
from layerfem.fem.tensor.banded import Banded
from layerfem.fem.tensor.equation import Equation, Side
from layergrid.grid import Floats, Grid

_POINTS_AT_ONCE = 2**17


def gauss_count(degree: int) -> int:
    """The points in each cell and direction with which the equations are integrated."""
    return degree + 2


class Rule:
    """Gauss's rule on an axis, in its own cells or in the finer cells of `pieces`."""

    def __init__(self, axis: Axis, pieces: Grid | None = None, count: int | None = None) -> None:
        self.axis = axis
        self.samples, self.weights = gauss_samples(
            pieces or axis.grid, count or gauss_count(axis.degree)
        )
        self.values = axis.at(self.samples)
        self.tests = self.values.tested(self.weights)

    @cached_property
    def mass(self) -> Banded:
        """The integrals of products of basis functions."""
        return self.values.gram(self.weights)

    @cached_property
    def stiffness(self) -> Banded:
        """The integrals of products of their derivatives."""
        return self.axis.at(self.samples, 1).gram(self.weights)

    def on_side(self, equation: Equation, side: Side, trace: Floats, *, slope: bool) -> Floats:
        """The outflow of a flux condition at the points, or its derivative in u."""
        split = side.term.slope if slope else side.term.value
        return equation.on_side(split, side, self.samples, self.values.apply(trace))


def strips(x: Samples, y: Samples) -> list[tuple[slice, Samples]]:
    """Runs of x, each of which makes with y an array that stays in the processor's cache."""
    return list(x.parts(max(4, _POINTS_AT_ONCE // len(y))))


class TensorRule:
    """The product of two rules."""

    def __init__(self, x: Rule, y: Rule) -> None:
        self.rules = self.x, self.y = x, y
        self.strips = strips(x.samples, y.samples)

    def integrate(
        self, integrand: Callable[[slice, Samples, Floats], Floats], state: Floats | None = None
    ) -> Floats:
        """The integrals of a function against every basis function.

        Args:
            integrand: Takes a run of the points in x, as a slice and as samples, and the values of
                `state` on that strip.
            state: Nodal values; zero if left out.
        """
        in_y = None if state is None else self.y.values.apply(state, 1)
        half = np.zeros((self.x.axis.size, len(self.y.samples)))
        for run, part in self.strips:
            basis = self.x.axis.at(part)
            u = np.zeros((1, 1)) if in_y is None else basis.apply(in_y)
            values = np.broadcast_to(integrand(run, part, u), (len(part), half.shape[1]))
            for rows, columns, matrix in basis.blocks:
                half[columns] += (matrix.T * self.x.weights[run][rows]) @ values[rows]
        return self.y.tests.apply(half, 1)
