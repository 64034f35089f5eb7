"""The linear operator -d_1 u_xx - d_2 u_yy + c u on a tensor mesh, by sum factorisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from layerfem.fem.tensor.equation import Side
from layerfem.fem.tensor.quadrature import Rule, TensorRule
from layerfem.mesh.rules import gauss
from layergrid.grid import Floats

_NODES_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Operator:
    """The Galerkin matrix, with no rows taken out for Dirichlet conditions.

    Attributes:
        rule: The quadrature, and with it the elements.
        diffusion: d_1 and d_2.
        reaction: c at the points of the rule; an axis on which it does not vary has length 1.
        transfer: For sides with a flux condition, the outflow per unit of u at the points.
    """

    rule: TensorRule
    diffusion: tuple[float, float]
    reaction: Floats
    transfer: dict[Side, Floats]

    def __call__(self, values: Floats) -> Floats:
        """The product with nodal values."""
        (x, y), c, values = self.rule.rules, self.reaction, np.ascontiguousarray(values)
        # The stiffness comes first in each product: it must see the values before any rounding.
        across = x.stiffness.apply(values)
        across *= self.diffusion[0]
        along = y.stiffness.apply(values, 1)
        along *= self.diffusion[1]
        if c.shape[1] == 1:
            across += x.values.gram(x.weights * c[:, 0]).apply(values)
        elif c.shape[0] == 1:
            along += y.values.gram(y.weights * c[0]).apply(values, 1)
        result = y.mass.apply(across, 1)
        result += x.mass.apply(along)
        own_cells = all(rule.samples.grid is rule.axis.grid for rule in (x, y))
        if 1 not in c.shape and x.axis.degree == 1 and own_cells:
            self._add_bilinear(values, result)
        elif 1 not in c.shape:
            result += self.rule.integrate(lambda run, _, u: c[run] * u, values)
        for side, transfer in self.transfer.items():
            rule = self.rule.rules[1 - side.axis]
            result[side.index] += rule.tests.apply(transfer * rule.values.apply(values[side.index]))
        return result

    def _add_bilinear(self, values: Floats, result: Floats) -> None:
        """The reaction term of Q1 as a symmetric stencil, on runs that stay in the cache."""
        values, sums = values.reshape(-1), np.reshape(result, -1, copy=False)
        for start in range(0, len(values), _NODES_AT_ONCE):
            for step, weights in self._stencil.items():
                stop = min(start + _NODES_AT_ONCE, len(values) - step)
                here, there = slice(start, stop), slice(start + step, stop + step)
                sums[here] += weights[here] * values[there]
                if step:
                    sums[there] += weights[here] * values[here]

    @cached_property
    def _stencil(self) -> dict[int, Floats]:
        """The diagonals of that matrix, by their distance above the main one."""

        def couplings(rule: Rule, c: Floats) -> tuple[Floats, Floats]:
            """Along the first axis: of each node with itself, and with the next."""
            widths = rule.axis.grid.widths
            t, weights = gauss(len(c) // len(widths))
            products = weights * np.array([(1 - t) ** 2, (1 - t) * t, t**2])
            cells = (widths[:, None, None] * products) @ c.reshape(len(widths), len(t), -1)
            own, following = np.zeros((2, len(widths) + 1, c.shape[1]))
            own[:-1], following[:-1] = cells[:, 0], cells[:, 1]
            own[1:] += cells[:, 2]
            return own, following

        (own, in_y), (in_x, in_both) = (
            [part.T.ravel() for part in couplings(self.rule.y, np.ascontiguousarray(half.T))]
            for half in couplings(self.rule.x, self.reaction)
        )
        row, stencil = self.rule.y.axis.size, {0: own, 1: in_y}
        stencil |= {row: in_x, row + 1: in_both}
        stencil[row - 1] = stencil.get(row - 1, 0) + np.roll(in_both, 1)
        return stencil
