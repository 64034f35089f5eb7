"""The linear operator -d_1 u_xx - d_2 u_yy + c u on a tensor mesh, by sum factorisation."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from layerfem.fem.tensor.equation import Side
from layerfem.fem.tensor.quadrature import TensorRule
from layerfem.mesh.rules import gauss
from layergrid.grid import Floats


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
        (x, y), c = self.rule.rules, self.reaction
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
        ends = slice(None, -1), slice(1, None)
        for i, j in product((0, 1), repeat=2):
            for k, m in product((0, 1), repeat=2):
                result[ends[i], ends[j]] += self._moments[i + k][j + m] * values[ends[k], ends[m]]

    @cached_property
    def _moments(self) -> list[list[Floats]]:
        """For Q1, the nine distinct entries of each cell's reaction matrix: cheaper than points."""
        x, y = (rule.axis.grid for rule in self.rule.rules)
        t, weights = gauss(len(self.reaction) // x.cells)
        products = weights * np.array([(1 - t) ** 2, (1 - t) * t, t**2])
        areas, by_cell = np.outer(x.widths, y.widths), self.reaction.reshape(x.cells, len(t), -1)
        in_x = ((p @ by_cell).reshape(-1, len(t)) for p in products)
        return [[(half @ p).reshape(areas.shape) * areas for p in products] for half in in_x]
