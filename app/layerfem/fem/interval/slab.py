"""The solution during one time step: polynomials in x and in time on a moving mesh."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import Symbol, T, X
from layerfem.fem.interval.field import Field
from layerfem.mesh.moving import MovingMesh
from layergrid.grid import Floats, Grid


def legendre_table(count: int, s: Floats, order: int = 0) -> Floats:
    """By point and mode: the first Legendre polynomials on [0, 1], or their derivatives."""
    values = np.asarray(legendre.legvander(2 * s - 1, count - 1), dtype=float)
    return values[..., : max(count - 1, 1)] @ _derivative(count) if order else values


@cache
def _derivative(count: int) -> Floats:
    return 2 * np.asarray(legendre.legder(np.eye(count)), dtype=float)


class TimeRule(NamedTuple):
    """The discontinuous Galerkin method dG(q - 1) with Radau's quadrature, which is Radau IIA.

    With U the polynomial through the q stage values, u' = f(u) becomes
    U'(c_i) + lift_i (U(0) - u_before) = f(U(c_i)), where lift_i = l_i(0)/weight_i.

    Attributes:
        stages: The points c_i in (0, 1]; the last is 1.
        to_modes: What takes stage values to Legendre modes.
        derivative: What takes them to U'(c_i).
        at_start: What takes them to U(0), that is the l_i(0).
    """

    stages: Floats
    to_modes: Floats
    derivative: Floats
    at_start: Floats
    lift: Floats


@cache
def radau(count: int) -> TimeRule:
    """The rule with that many stages. With one it is Euler's implicit method."""
    polynomial = legendre.Legendre([0] * (count - 1) + [-1, 1])
    roots = polynomial.roots().real
    stages = (1 + roots - polynomial(roots) / polynomial.deriv()(roots)) / 2
    stages[-1] = 1.0
    to_modes = np.linalg.inv(legendre_table(count, stages))
    at_start = (-1.0) ** np.arange(count) @ to_modes
    derivative = legendre_table(count, stages, 1) @ to_modes
    return TimeRule(stages, to_modes, derivative, at_start, at_start / to_modes[0])


def in_time(matrix: Floats, values: Floats) -> Floats:
    """Apply a matrix along the second axis, which counts stages or modes in time."""
    flat = matrix @ values.reshape(*values.shape[:2], -1)
    return flat.reshape(len(values), len(matrix), *values.shape[2:])


def amplitudes(coefficients: Floats) -> Floats:
    """About the largest value of each polynomial in x, and no less."""
    bubbles = np.abs(coefficients[..., 2:]) @ (1 / np.arange(3, 2 * coefficients.shape[-1] - 2, 2))
    return np.abs(coefficients[..., :2]).max(axis=-1) + bubbles


@dataclass(frozen=True, eq=False)
class Slab:
    """Coefficients by unknown, Legendre mode in s, cell and mode in x (see `basis`)."""

    mesh: MovingMesh
    modes: Floats

    @property
    def arithmetic(self) -> Arithmetic:
        """Doubles."""
        return DOUBLES

    @property
    def degree(self) -> int:
        """The degree in x."""
        return self.modes.shape[-1] - 1

    @property
    def stages(self) -> int:
        """One more than the degree in time."""
        return self.modes.shape[1]

    def coefficients(self, s: Floats, order: int = 0) -> Floats:
        """By unknown, time, cell and mode in x; or their derivatives in s."""
        return in_time(legendre_table(self.stages, s, order), self.modes)

    def at(self, s: float) -> Field:
        """The function of x at one time, without the cells of a fan that has not yet opened."""
        grid, coefficients = self.mesh.grid_at(s), self.coefficients(np.array([s]))[:, 0]
        if self.mesh.power == 2 and not (wide := grid.widths > 0).all():
            nodes = np.append(True, wide)
            grid = Grid(grid.anchors, grid.index[nodes], grid.offsets[nodes])
            coefficients = coefficients[:, wide]
        return Field(grid, coefficients)

    def halved(self) -> "Slab":
        """The same function on halved cells."""
        cells, flat = self.mesh.cells, self.modes.reshape(-1, *self.modes.shape[2:])
        modes = Field(self.mesh.end, flat).split(2).reshape(*self.modes.shape[:2], 2 * cells, -1)
        return Slab(self.mesh.cut(np.arange(cells), np.full(cells, 0.5)), modes)

    @cached_property
    def end(self) -> Field:
        """The function of x at the end."""
        return Field(self.mesh.end, self.modes.sum(axis=1))

    @cached_property
    def sizes(self) -> Floats:
        """The largest absolute value of each unknown at some points: at most its norm."""
        nodal = in_time(legendre_table(self.stages, radau(self.stages).stages), self.modes)
        return Field(self.mesh.start, nodal.reshape(len(nodal), -1, self.degree + 1)).sizes


def time_coordinate(equations: TransientEquations, mesh: MovingMesh, s: Floats) -> Coordinate:
    """Times of a step, in the shape of s. At a jump of the data they take the step's side."""
    places = equations.epochs.places
    epoch = places.index(mesh.origin)
    index = np.full(s.shape, epoch)
    return Coordinate(places, index, mesh.times(s), equations.epochs.probes, epoch)


def coordinates(
    equations: TransientEquations, mesh: MovingMesh, s: Floats, fractions: Floats
) -> dict[Symbol, Coordinate]:
    """Points of a step, which broadcast by time, cell and point."""
    points, breakpoints = mesh.points(s, fractions), equations.breakpoints
    pieces = breakpoints.of_cells(mesh.end)[:, None]
    x = Coordinate(points.anchors, points.index, points.offsets, breakpoints.probes, pieces)
    return {X: x, T: time_coordinate(equations, mesh, s[:, None, None])}
