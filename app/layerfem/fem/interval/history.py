"""A solution in x and t: the slabs of all steps, as a `Solution` holds them."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import transient_equations
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.symbols import T, X
from layerfem.fem.function import Order, require, saved_fraction
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.slab import Slab, time_coordinate
from layerfem.limits import MAX_DEGREE
from layerfem.mesh.moving import MovingMesh
from layerfem.mesh.points import Point, exact_point, locate, point_within
from layerfem.problem.problem import Problem
from layerfem.problem.unbounded import truncated
from layergrid.grid import Floats, Grid


@dataclass(frozen=True, eq=False)
class History:
    """The slabs in their order. A time between two belongs to the earlier.

    Attributes:
        slabs: All have the same degrees and anchors.
        end: The last time.
        cut: Whether each end in x stands for an infinite one. Beyond it the unknowns are constant.
    """

    kind: ClassVar[str] = "history"
    slabs: Sequence[Slab]
    end: Fraction
    cut: tuple[bool, bool] = False, False

    @property
    def arithmetic(self) -> Arithmetic:
        """Doubles."""
        return DOUBLES

    @cached_property
    def sizes(self) -> Floats:
        """The largest absolute value of each unknown at some points: at most its norm."""
        return np.array([slab.sizes for slab in self.slabs]).max(axis=0)

    @property
    def degree(self) -> int:
        """The degree in x."""
        return self.slabs[0].degree

    @cached_property
    def cell_count(self) -> int:
        """The most cells of any step."""
        return max(slab.mesh.cells for slab in self.slabs)

    @property
    def dofs(self) -> int:
        """The most degrees of freedom at one time."""
        return len(self.sizes) * (self.cell_count * self.degree + 1)

    @property
    def mesh_text(self) -> str:
        """The cells in words."""
        varies = any(slab.mesh.cells != self.cell_count for slab in self.slabs)
        return f"{'up to ' * varies}{self.cell_count:,} cell{'s' * (self.cell_count > 1)}"

    @cached_property
    def instants(self) -> list[Fraction]:
        """The start of each step, and the end of the last."""
        return [*(slab.mesh.origin + Fraction(slab.mesh.begin) for slab in self.slabs), self.end]

    def located(self, time: Point) -> tuple[Slab, float]:
        """The slab that holds a time, and its s there.

        Raises:
            InputError: If none does.
        """
        first = self.instants[0]
        try:
            exact = point_within(time, first, self.end)
        except InputError:
            raise InputError(
                f"the time {float(exact_point(time)):.15g} is outside [{float(first):.15g},"
                f" {float(self.end):.15g}], where the solution is known; choose one inside it"
            ) from None
        number = max(bisect_left(self.instants, exact) - 1, 0)
        slab = self.slabs[number]
        share = float(exact - self.instants[number]) / slab.mesh.length
        return slab, min(share, 1.0) ** (1 / slab.mesh.power)

    def snapshot(self, time: Fraction | None = None) -> Field:
        """The function of x at a time, by default the last."""
        slab, s = self.located(self.end if time is None else time)
        return slab.at(s)

    def evaluate(self, points: Sequence[Array], order: Order) -> Array:
        """A derivative in x at a user's points; at a node, from the right."""
        shape = np.broadcast_shapes(*(array.shape for array in points))
        values = np.empty((len(self.sizes), *shape))
        for chosen, x, slab, s in self._by_time(points):
            inside = self._clipped(x)
            own = slab.at(s).evaluate([inside], order[:1])
            values[:, chosen] = own * ((inside == x) | (order[0] == 0))
        return values

    def flux(self, problem: Problem, points: Sequence[Array]) -> Array:
        """-d u_x, where d > 0 is the coefficient of u_xx as written; nan where there is none."""
        anchors = self.slabs[0].mesh.start.anchors
        ends = anchors[0], anchors[-1]
        equations = transient_equations(truncated(problem, ends) if any(self.cut) else problem)
        fluxes = self.evaluate(points, (1, 0))
        for chosen, x, slab, s in self._by_time(points):
            w, pieces = slab.at(s), equations.breakpoints
            cells, t = locate(w.grid, self._clipped(x))
            t = t.astype(float)
            at = w.grid.inside(cells, t)
            sides = pieces.probes, pieces.of_cells(w.grid)[cells]
            when = time_coordinate(equations, slab.mesh, np.full(1, s))
            where = {X: Coordinate(at.anchors, at.index, at.offsets, *sides), T: when}
            state = state_of(w.in_cells(cells, t, order) for order in (0, 1))
            for i, d in enumerate(equations.values(equations.diffusion, DOUBLES, where, state)):
                fluxes[i, chosen] *= -np.abs(d) if equations.diffuses[i] else np.nan
        return fluxes

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The meshes and the coefficients of all steps, end to end."""
        meshes = [slab.mesh for slab in self.slabs]
        origins = sorted({mesh.origin for mesh in meshes})
        return {
            "anchors": [str(anchor) for anchor in meshes[0].start.anchors],
            "epochs": [str(time) for time in (*origins, self.end)],
            "layout": [(m.cells, len(m.motion), m.power, origins.index(m.origin)) for m in meshes],
            "spans": [(mesh.begin, mesh.length) for mesh in meshes],
            "index": np.concatenate([mesh.start.index for mesh in meshes]),
            "offsets": np.concatenate([mesh.start.offsets for mesh in meshes]),
            "motion": np.concatenate([mesh.motion.ravel() for mesh in meshes]),
            "coefficients": np.concatenate([slab.modes for slab in self.slabs], axis=2),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> Self:
        """The function of `to_arrays`."""
        anchors, epochs = (
            tuple(map(saved_fraction, arrays[name].tolist())) for name in ("anchors", "epochs")
        )
        left, right = (isinstance(end, float) for end in problem.domain)
        require((left or anchors[0] == problem.domain[0]), "domain")
        require((right or anchors[-1] == problem.domain[1]), "domain")
        layout, spans, index = arrays["layout"], arrays["spans"], arrays["index"].astype(np.intp)
        offsets, motion, modes = (arrays[name] for name in ("offsets", "motion", "coefficients"))
        numbers = spans, offsets, motion, modes
        require(all(a.dtype == float and np.isfinite(a).all() for a in numbers), "list of numbers")
        require(len(layout) and modes.ndim == 4 and modes.shape[2] == layout[:, 0].sum(), "mesh")
        require(modes.shape[1] and 2 <= modes.shape[3] <= 2 * MAX_DEGREE, "coefficient array")
        slabs, cell, node, moved = [], 0, 0, 0
        for (cells, degree, power, epoch), span in zip(layout.tolist(), spans, strict=True):
            grid = Grid(anchors, index[node : node + cells + 1], offsets[node : node + cells + 1])
            paths = motion[moved : moved + degree * (cells + 1)].reshape(degree, cells + 1)
            mesh = MovingMesh(grid, paths, epochs[epoch], float(span[0]), float(span[1]), power)
            require(power in (1, 2) and mesh.length > 0 and (mesh.end.widths > 0).all(), "mesh")
            slabs.append(Slab(mesh, modes[:, :, cell : cell + cells]))
            cell, node, moved = cell + cells, node + cells + 1, moved + paths.size
        history = cls(slabs, epochs[-1], (left, right))
        require(all(a < b for a, b in pairwise(history.instants)), "list of steps")
        return history

    def _by_time(self, points: Sequence[Array]) -> Iterator[tuple[Array, Array, Slab, float]]:
        """For each time among the points: which have it, their x, and its slab and s."""
        x, times = np.broadcast_arrays(*points)
        for time in set(points[1].ravel().tolist()):
            slab, s = self.located(time)
            chosen = np.asarray(times == time)
            yield chosen, x[chosen], slab, s

    def _clipped(self, x: Array) -> Array:
        """The points, with those beyond a cut moved onto it."""
        anchors = self.slabs[0].mesh.start.anchors
        for cut, end, sign in zip(self.cut, (anchors[0], anchors[-1]), (-1, 1), strict=True):
            if cut:
                given = [p if p in (np.inf, -np.inf) else exact_point(p) for p in x.tolist()]
                beyond = np.array([sign * p > sign * end for p in given], dtype=bool)
                x = np.where(beyond, np.array(end, dtype=object if x.dtype == object else float), x)
        return x
