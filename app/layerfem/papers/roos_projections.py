"""The interpolants and projections of the exact solution by which Roos proves his estimates."""

import numpy as np

from layerfem.fem.tensor.axis import Axis, Samples, gauss_samples
from layerfem.fem.tensor.equation import Equation
from layerfem.fem.tensor.fields import D_X, D_Y, Grids, Mixed, Quadrilaterals
from layerfem.fem.tensor.quadrature import Rule, TensorRule
from layerfem.fem.tensor.system import TensorSystem
from layerfem.solvers.newton import newton
from layerfem.studies.exact import exact_of
from layerfem.studies.tensor_quadrature import pieces_for
from layergrid.grid import Floats


def interpolant(equation: Equation, grids: Grids, degree: int = 1) -> Quadrilaterals:
    """The Lagrange interpolant u^I."""
    x, y = (Axis(grid, degree).nodes for grid in grids)
    return Quadrilaterals(grids, degree, np.array(exact_of(equation.problem).on_tensor(x, y)))


def projection(
    equation: Equation, grids: Grids, degree: int = 1, *, along_y: bool = False
) -> Quadrilaterals:
    """Roos (14): (g(πu), v) = (g(u), v), with u^I on the boundary. All sides must have u given.

    With a constant reaction this is the L2 projection of Lemma 1. `along_y` adds (d_2 u_y, v_y) to
    both sides, which gives the projection for the anisotropic problem (18).
    """
    exact, start = exact_of(equation.problem), interpolant(equation, grids, degree)
    x, y = (
        Rule(axis, pieces, degree + 3)
        for axis, pieces in zip(start.axes, pieces_for(start, exact), strict=True)
    )
    rule, d_2 = TensorRule(x, y), equation.diffusion[1] * along_y

    def lower(_: slice, part: Samples, __: Floats) -> Floats:
        u = exact.on_tensor(part, y.samples)
        return equation.evaluate(equation.terms.lower.value, part, y.samples, u)

    load = rule.integrate(lower)
    if along_y:
        slopes = x.tests.apply(exact.on_tensor(x.samples, y.samples, D_Y))
        load += d_2 * y.axis.at(y.samples, 1).tested(y.weights).apply(slopes, 1)
    system = TensorSystem(equation, rule, diffusion=(0.0, d_2), load=load)
    return Quadrilaterals(grids, degree, newton(system, start.values).u)


def split_projection(equation: Equation, smooth: Equation, grids: Grids) -> Quadrilaterals:
    """Πu = ΠS + ΠE of Roos, Section 3, for Q1 on a Shishkin mesh.

    ΠS is the L2 projection of the smooth part. ΠE interpolates the layers E = u - S, but is zero on
    the closed coarse region, and so departs from E^I in the last strip of fine cells.

    Args:
        equation: The problem.
        smooth: A problem with a constant reaction whose exact solution is S.
        grids: The mesh.
    """
    layers = interpolant(equation, grids).values - interpolant(smooth, grids).values
    x, y = (slice(grid.cells // 4, 3 * grid.cells // 4 + 1) for grid in grids)
    layers[x, y] = 0
    return Quadrilaterals(grids, 1, projection(smooth, grids).values + layers)


def flux_projection(equation: Equation, smooth: Equation, solution: Mixed) -> Mixed:
    """A Πq for Roos (26), who leaves it open; the values in the cells are `solution`'s.

    It has the true flow through each edge, less that of the layers on the closed coarse region.
    With them, the flux at a transition point would fill a coarse cell, and grow as eps falls.
    """
    grids = solution.grids
    slopes = [_edge_means(equation, solution, axis) for axis in (0, 1)]
    for axis, slope in enumerate(slopes):
        x, y = (slice(g.cells // 4, 3 * g.cells // 4 + (a == axis)) for a, g in enumerate(grids))
        slope[x, y] = _edge_means(smooth, solution, axis)[x, y]
    return Mixed(grids, 1, solution.values, (slopes[0], slopes[1]))


def _edge_means(equation: Equation, solution: Mixed, axis: int) -> Floats:
    """The mean of the exact derivative along an axis on each edge across it."""
    exact, grid = exact_of(equation.problem), solution.grids[1 - axis]
    lines = Axis(solution.grids[axis], 1).nodes
    along, weights = gauss_samples(pieces_for(solution, exact)[1 - axis], 4)
    values = exact.on_tensor(along, lines, D_Y).T if axis else exact.on_tensor(lines, along, D_X)
    starts = np.searchsorted(along.within(grid).cells, np.arange(grid.cells))
    means = np.add.reduceat(values * weights, starts, axis=1) / grid.widths
    return means.T if axis else means
