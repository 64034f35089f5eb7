"""The collocation equations on one mesh, and their Jacobian.

A function of degree r solves the system at r Gauss points in each cell. That is the finite element
method with continuous trial functions and discontinuous test functions of degree r - 1, under Gauss
quadrature. A residual has the shape of the coefficients: r values for each component and cell, then
the jump to the next cell, or in the last cell a condition.
"""

from functools import cached_property

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import state_of
from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, Data
from layerfem.expressions.symbols import Symbol
from layerfem.fem.basis import table
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.trajectory import Trajectory, at_end, at_gauss_points
from layerfem.fem.factors import Factors
from layerfem.fem.interval.cells import Cells
from layergrid.grid import Floats

_NOISE = 0.1
"""A heuristic. No norm is below this times sqrt(epsilon) times the largest, or else the rounding
in an unknown that is zero would look like a correction that does not shrink."""


class CollocationSystem:
    """A `DiscreteSystem` on the mesh of a trajectory, in its precision."""

    def __init__(
        self, equations: FirstOrderEquations, w: Trajectory, homotopy: float = 1.0
    ) -> None:
        self.equations, self.homotopy = equations, homotopy
        self.linear, self.arithmetic, self.degree = equations.form.linear, w.arithmetic, w.degree
        self.cells = Cells(w.grid, w.arithmetic, equations.breakpoints)
        self._values = equations.evaluator(equations.form.terms.values)

    def coefficients(self, w: Trajectory) -> Array:
        """The coefficients of a trajectory on this mesh."""
        return w.coefficients

    def function(self, u: Array) -> Trajectory:
        """The trajectory with these coefficients."""
        reported, arithmetic = self.equations.form.reported, self.arithmetic
        return Trajectory(self.cells.grid, arithmetic.midpoints(u), reported, arithmetic)

    def residual(self, u: Array) -> Floats:
        """The equations at the Gauss points, the jumps, and the conditions."""
        arithmetic, size, degree = self.arithmetic, len(u), self.degree
        result = np.empty(u.shape)
        with DOUBLES.active(), arithmetic.active():
            terms = self._values.finish(arithmetic, self._data, self._state(u, self.cells))
            for row in range(size):
                lower = (
                    terms[size + row] if self.homotopy == 1 else self.homotopy * terms[size + row]
                )
                result[row, :, :degree] = terms[row] + lower
            ends = np.stack([at_end(degree, 0), at_end(degree, 1)], axis=1)
            values = arithmetic.matmul(u, arithmetic.array(ends))
            result[:, :-1, degree] = values[:, :-1, 1] - values[:, 1:, 0]
            result[:, -1, degree] = self.equations.defects(arithmetic, self.probed(u))
        return result

    def linearise(self, u: Array, inverse_step: float = 0.0) -> "CondensedJacobian":
        """The factored Jacobian."""
        return CondensedJacobian(self, to_floats(u), inverse_step)

    def norms(self, u: Array) -> Floats:
        """The largest absolute coefficient of each of the user's unknowns and constants."""
        norms = np.abs(to_floats(u)).max(axis=(1, 2))
        own = norms[: self.equations.form.reported] + 0 * norms.sum()  # Any nan must show.
        return np.maximum(own, _NOISE * self.arithmetic.epsilon**0.5 * own.max())

    def crosses_pole(self, before: Array, after: Array) -> bool:
        """Whether a denominator changes its sign on the way, which would land on a false branch."""
        if (tape := self.equations.form.terms.denominators) is None:
            return False
        evaluator = self.equations.evaluator(tape)
        old, new = (evaluator(DOUBLES, [self.points], self.state(u)) for u in (before, after))
        return any((np.sign(a) * np.sign(b) < 0).any() for a, b in zip(old, new, strict=True))

    @cached_property
    def points(self) -> Coordinate:
        """The Gauss points, in doubles."""
        return self.cells.doubles.coordinate(table(self.degree + 1, ("gauss", self.degree)))

    @property
    def fractions(self) -> Floats:
        """The Gauss points in [0, 1]."""
        return table(self.degree + 1, ("gauss", self.degree)).points

    def state(self, u: Array) -> dict[Symbol, Array]:
        """The components and their derivatives at the Gauss points, in doubles."""
        return self._state(to_floats(u), self.cells.doubles)

    @cached_property
    def probes(self) -> list[tuple[int, int, int, Floats]]:
        """For each probe: its component, its cell, its order, and its weights in t."""
        grid, found = self.cells.grid, []
        for probe, place in zip(self.equations.form.probes, self.equations.places, strict=True):
            node = int(np.argmax(at_places(grid, [place])))
            end = int(node == grid.cells)
            weights = at_end(self.degree, end, probe.order)
            found.append((probe.component, node - end, probe.order, weights))
        return found

    def probed(self, u: Array) -> Array:
        """The values that the conditions read, in the precision of u."""
        widths = self.cells.widths if u.dtype == object else self.cells.grid.widths
        values = [
            (u[component, cell] * weights).sum() / widths[cell] ** order
            for component, cell, order, weights in self.probes
        ]
        return np.array(values, dtype=u.dtype)

    @cached_property
    def _data(self) -> Data[Array]:
        gauss = table(self.degree + 1, ("gauss", self.degree), self.arithmetic)
        return self._values.data(self.arithmetic, [self.cells.coordinate(gauss)])

    def _state(self, u: Array, cells: Cells) -> dict[Symbol, Array]:
        arithmetic = cells.arithmetic
        values, slopes = (arithmetic.matmul(u, m) for m in at_gauss_points(self.degree, arithmetic))
        return state_of([values, slopes * cells.inverse_widths])


class CondensedJacobian:
    """The Jacobian, with each cell condensed onto m = 2 y(left) + y(right).

    Given y(left) alone, a cell's matrix is nearly singular for a mode that grows fast. Given m it
    is singular only if the cell multiplies some mode by exactly -2, which no real mode and no
    undamped wave does. PETSc factors the equations for the m, with pivoting.

    Attributes:
        on_values: B of the linearised system B y + A y', by cell, Gauss point, row and column.
        on_slopes: A.
        on_probes: The derivative of each condition by each probe.

    Raises:
        SingularError: If there are no factors.
    """

    def __init__(self, system: CollocationSystem, u: Floats, inverse_step: float = 0.0) -> None:
        self.system, equations = system, system.equations
        with DOUBLES.active():
            self.on_values, self.on_slopes = equations.matrices(
                system.points, system.state(u), system.homotopy
            )
            self.on_probes = equations.condition_matrix(system.probed(u))
            if inverse_step:
                self._add_mass(inverse_step)
            self._inverses = self._local_inverses()
            self._factors = Factors(*self._condensed(), pivoting=True)

    def solve(self, residual: Floats) -> Floats:
        """The coefficients that the Jacobian takes to a residual."""
        size, cells, count = residual.shape
        load = residual.transpose(1, 0, 2).copy()
        joins, load[..., -1] = load[..., -1].copy(), 0.0
        with DOUBLES.active():
            local = (self._inverses @ load.reshape(cells, -1, 1)).reshape(cells, size, count)
            joins[:-1] -= local[:-1] @ at_end(count - 1, 1) - local[1:] @ at_end(count - 1, 0)
            joins[-1] -= self.on_probes @ self.system.probed(local.transpose(1, 0, 2))
            means = self._factors.solve(joins.ravel()).reshape(cells, 1, size, 1)
            return (local + (self._by_mean @ means)[..., 0]).transpose(1, 0, 2)

    @property
    def _by_mean(self) -> Floats:
        """The solutions of the homogeneous equations in a cell: by cell, component, k and m."""
        size, count = self.system.equations.size, self.system.degree + 1
        return self._inverses[:, :, count - 1 :: count].reshape(-1, size, count, size)

    def _add_mass(self, inverse_step: float) -> None:
        """Pseudo-time for the derivative that diffuses, or for an unknown of first order itself."""
        equations = self.system.equations
        for row, chain in zip(equations.form.rows, equations.form.chains, strict=True):
            column = chain[-2] if row == chain[-1] and len(chain) > 1 else chain[-1]
            weight = 1 / equations.length if column == row else -1 / equations.length**2
            self.on_values[..., row, column] += (
                inverse_step * weight * self.on_slopes[..., row, row]
            )

    def _local_inverses(self) -> Floats:
        degree, widths = self.system.degree, self.system.cells.grid.widths
        cells, size = len(widths), self.system.equations.size
        values, slopes = (matrix.T[:, None] for matrix in at_gauss_points(degree))
        on_values = self.on_values.transpose(0, 2, 1, 3)
        on_slopes = self.on_slopes.transpose(0, 2, 1, 3) / widths[:, None, None, None]
        scale = np.ones((cells, size, degree + 1))
        scale[..., :degree] = 1 / (np.abs(on_values) + np.abs(on_slopes)).max(axis=-1)
        if not (np.isfinite(scale) & (scale > 0)).all():
            raise SingularError
        matrix = np.zeros((cells, size, degree + 1, size, degree + 1))
        rows = scale[..., :degree, None]
        matrix[:, :, :degree] = (rows * on_values)[..., None] * values
        matrix[:, :, :degree] += (rows * on_slopes)[..., None] * slopes
        own = np.arange(size)
        matrix[:, own, degree, own] = 2 * at_end(degree, 0) + at_end(degree, 1)
        try:
            inverses = np.linalg.inv(matrix.reshape(cells, size * (degree + 1), -1))
        except np.linalg.LinAlgError:
            raise SingularError from None
        return inverses * scale.reshape(cells, 1, -1)

    def _condensed(self) -> tuple[Array, Array, Floats]:
        """The jumps and then the conditions, in terms of the m, as compressed rows."""
        by_mean, system = self._by_mean, self.system
        cells, size = by_mean.shape[:2]
        left, right = (at_end(system.degree, end) @ by_mean for end in (0, 1))
        jumps = np.concatenate([right[:-1], -left[1:]], axis=-1)
        beside = np.repeat(size * np.arange(cells - 1), size)[:, None] + np.arange(2 * size)
        read = sorted({cell for _, cell, _, _ in system.probes})
        conditions = np.zeros((size, len(read), size))
        for on_probe, (c, cell, order, weights) in zip(
            self.on_probes.T, system.probes, strict=True
        ):
            probed = weights @ by_mean[cell, c] / system.cells.grid.widths[cell] ** order
            conditions[:, read.index(cell)] += np.outer(on_probe, probed)
        their_columns = np.tile((size * np.array(read)[:, None] + np.arange(size)).ravel(), size)
        lengths = np.repeat([2 * size, len(read) * size], [len(beside), size])
        starts = np.append(0, np.cumsum(lengths))
        return starts, np.append(beside, their_columns), np.append(jumps, conditions)
