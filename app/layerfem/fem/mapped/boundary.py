"""Which condition holds on which wall, its values or its flux, and where boundary values jump."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import divide
from layerfem.expressions.calculus import chain_rule, is_zero, partial, substitute
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import NORMAL, ONE, ZERO, number, outward, unknown
from layerfem.fem.mapped.frames import Frame
from layerfem.fem.mapped.geometry import Geometry
from layerfem.fem.mapped.places import Place
from layerfem.fem.mapped.terms import Terms, coordinates_of, unknowns_in
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.mesh.curves import Points, spelt
from layerfem.mesh.patches import SIDES
from layerfem.mesh.rules import gauss, lobatto
from layerfem.mesh.strips import ALL, StripMesh
from layerfem.problem.model import Part
from layergrid.grid import Floats, Indices


@dataclass(frozen=True, eq=False)
class Wall:
    """A condition for one unknown, and the arcs on which it holds.

    Attributes:
        fixed: Whether it gives the unknown's values.
        terms: Those values, or else the outward flux F.n.
    """

    unknown: int
    arcs: Indices
    residual: Expr
    fixed: bool
    terms: Terms


class Boundary:
    """The conditions of a problem on its geometry.

    Raises:
        InputError: If a condition matches nothing or cannot be taken, or a wall has none.
    """

    def __init__(self, form: WeakForm, geometry: Geometry) -> None:
        self._form, self._geometry, self._problem = form, geometry, form.problem
        arcs = geometry.outline.arcs
        free = np.tile([arc.wall for arc in arcs], (form.size, 1))
        self.walls: list[Wall] = []
        for condition in self._problem.model.conditions:
            assert condition.unknown is not None
            place = Place(condition.place, geometry.region, self._problem.parameters)
            matches = np.array([arc.wall and place.holds(arc.curve) for arc in arcs])
            if isinstance(condition.place, Part) and not matches.any():
                raise place.unmatched()
            if len(taken := np.flatnonzero(matches & free[condition.unknown])):
                wall = self._wall(condition.residual, condition.unknown, taken)
                self.walls += [wall] if wall.fixed else self._off_axis(wall)
                free[condition.unknown, taken] = False
        for i, arc in np.argwhere(free)[:1]:
            name = self._problem.unknowns[i]
            raise InputError(
                f"{name} has no condition at {spelt(complex(arcs[arc].curve(0.5)))}; add one for"
                f' the rest of the boundary, such as "{name} = 0" or "{name}_n = 0", at the end'
            )

    def values(self, mesh: StripMesh, degree: int) -> Floats:
        """The given values by unknown, cell and node; nan where there is none.

        They are extrapolated from Gauss points, and so are one-sided where the data jumps. A
        vertex gets the mean of its sides.
        """
        points = gauss(degree + 1)[0]
        spread = legendre.legvander(2 * lobatto(degree) - 1, degree) @ np.linalg.inv(
            legendre.legvander(2 * points - 1, degree)
        )
        values = np.full((self._form.size, mesh.cells, degree + 1, degree + 1), np.nan)
        sums, counts = np.zeros((2, self._form.size, mesh.topology.max() + 1))
        for wall in (wall for wall in self.walls if wall.fixed):
            for side, cells in sides_on(mesh, wall.arcs):
                frame = Frame.on_side(mesh, cells, side, points)
                given = np.broadcast_to(wall.terms(frame.where)[0], frame.shape)
                if not np.isfinite(given).all():
                    raise not_finite("a boundary value", frame.points[~np.isfinite(given)][0])
                given = given.reshape(len(cells), -1)
                nodal = given[:, :1] + (given - given[:, :1]) @ spread.T
                s, t = NODES_ON[side]
                values[wall.unknown, cells, s, t] = nodal
                ends = mesh.topology[cells][:, SIDES[side]]
                np.add.at(sums[wall.unknown], ends, nodal[:, [0, -1]])
                np.add.at(counts[wall.unknown], ends, 1)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        values[:, :, [0, -1, 0, -1], [0, 0, -1, -1]] = means[:, mesh.topology]
        return values

    @cached_property
    def ranges(self) -> list[Floats]:
        """For each unknown: its given values at some points."""
        found: list[list[float]] = [[] for _ in range(self._form.size)]
        for wall in (wall for wall in self.walls if wall.fixed):
            arcs = self._geometry.outline.arcs
            points = np.concatenate([arcs[arc].curve(gauss(16)[0]) for arc in wall.arcs])
            values = np.broadcast_to(wall.terms(coordinates_of(points))[0], points.shape)
            found[wall.unknown] += values[np.isfinite(values)].tolist()
        return [np.array(values) for values in found]

    def jumps(self, tolerance: float) -> Points:
        """The points at which given values differ by more than that share of their size."""
        outline = self._geometry.outline
        limits: dict[tuple[int, int], list[float]] = {}
        for wall in (wall for wall in self.walls if wall.fixed):
            arcs = [outline.arcs[arc] for arc in wall.arcs]
            ends = np.array([(arc.start, arc.end) for arc in arcs]).ravel()
            inwards = np.array([np.sign(arc.curve.tangent([0, 1])) * [1, -1] for arc in arcs])
            values = self._limits(wall, outline.points[ends], inwards.ravel())
            for end, value in zip(ends.tolist(), values.tolist(), strict=True):
                limits.setdefault((wall.unknown, end), []).append(value)
        sizes = [np.abs(values).max(initial=0) for values in self.ranges]
        jumping = {
            end
            for (i, end), values in limits.items()
            if np.ptp(values) > max(tolerance, 1e-12) * max(sizes[i], *np.abs(values))
        }
        return outline.points[sorted(jumping)]

    def _limits(self, wall: Wall, points: Points, directions: Points) -> Floats:
        """The values at some points, extrapolated from two that are just beside them."""
        patches = self._geometry.patches
        step = 1e-60 if patches.upright else 1e-14 * (patches.size + np.abs(points).max())
        vertices = np.abs(points[:, None] - patches.vertices).argmin(axis=1)
        index, rest = patches.anchored
        offsets = rest[vertices] + step * np.array([[1], [2]]) * directions
        where = [
            Coordinate(patches.anchors[axis], index[axis][vertices], part)
            for axis, part in enumerate((offsets.real, offsets.imag))
        ]
        near, far = np.broadcast_to(wall.terms(where)[0], offsets.shape)
        if (poles := ~(np.abs(near - far) <= 0.1 * np.abs(self.ranges[wall.unknown]).max())).any():
            raise not_finite("a boundary value", points[poles][0])
        return np.asarray(2 * near - far)

    def _off_axis(self, wall: Wall) -> list[Wall]:
        """The wall without its arcs on an axis. Nothing flows through those, and F may be 0/0."""
        form, on_axis = self._form, self._form.on_axis[wall.unknown, wall.arcs]
        for arc in wall.arcs[on_axis]:
            points = self._geometry.outline.arcs[arc].curve(gauss(16)[0])
            level = {unknown(i): number(Fraction(3, 7)) for i in range(form.size)}
            flat = dict.fromkeys(unknowns_in(wall.residual), ZERO) | level
            defect = Terms(
                [substitute(wall.residual, flat | dict.fromkeys(NORMAL, ONE))],
                self._problem.parameters,
            )
            if (np.abs(defect(coordinates_of(points))[0]) > 0).any():
                name = self._problem.unknowns[wall.unknown]
                raise InputError(
                    f"{spelt(points[8])} is on an axis, where a bounded {name} has no slope; write"
                    f' "{name}_n = 0" there, or leave a hole round the axis'
                )
        return [] if on_axis.all() else [replace(wall, arcs=wall.arcs[~on_axis])]

    def _wall(self, residual: Expr, i: int, arcs: Indices) -> Wall:
        (n_x, n_y), name, parameters = NORMAL, self._problem.unknowns[i], self._problem.parameters
        along_normal = {
            outward(j): n_x * unknown(j, 1) + n_y * unknown(j, 0, 1) for j in range(self._form.size)
        }
        residual = substitute(residual, along_normal)
        seeds = {unknown(i, 1): n_x, unknown(i, 0, 1): n_y}
        if not is_zero(slope := chain_rule(residual, seeds)):
            # The flux at the normal derivative that the condition gives. It is F.n if that holds.
            flux = self._form.fluxes[i][0] * n_x + self._form.fluxes[i][1] * n_y
            flux -= chain_rule(flux, seeds) * residual / slope
            return Wall(i, arcs, residual, False, Terms([flux], parameters))
        factor = partial(residual, unknown(i))
        if unknowns_in(residual) != {unknown(i)} or unknowns_in(factor):
            raise InputError(
                f"in two dimensions a condition on {name} must give its values, as in {name} ="
                f" sin(x), or hold its normal derivative, as in {name}_n + {name}^2 = 1"
            )
        value = divide(-substitute(residual, {unknown(i): ZERO}), factor)
        return Wall(i, arcs, residual, True, Terms([value], parameters))


NODES_ON: list[tuple[slice | int, slice | int]] = [(ALL, 0), (0, ALL), (-1, ALL), (ALL, -1)]
"""The nodes of each side, as indices by s and t."""


def sides_on(
    mesh: StripMesh, arcs: Indices, cells: Indices | None = None
) -> list[tuple[int, Indices]]:
    """For each side of the square that occurs: those cells which have it on one of the arcs."""
    cells = np.arange(mesh.cells) if cells is None else cells
    on = np.isin(mesh.labels[cells], arcs)
    return [(side, cells[on[:, side]]) for side in range(4) if on[:, side].any()]


def not_finite(what: str, point: complex) -> InputError:
    """The error for data without a value."""
    return InputError(
        f"{what} is not finite at {spelt(point)}; check for a division by zero, or a root or"
        " logarithm of a negative number"
    )
