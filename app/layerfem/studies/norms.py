"""Norms of an error on an interval, with the tails of layers and narrow cusps included.

The error is sampled in the working precision and only then rounded. Each cell is cut until the
error is a polynomial on every part, to five digits. The samples include the ends of a part, which
is where a layer's tail hides from Gauss's points.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import interpolation_table, table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.start import state_in
from layerfem.options import check_choice
from layerfem.studies.results import NORMS
from layergrid import Grid

_RESOLVED = 1e-5
_PARTS = 4
_MOST_ROUNDS = 250
_MOST_PARTS = 2**16
_POLISHED = 64


class Parts(NamedTuple):
    """Subintervals, by an anchor and two offsets, each with a cell of the grid that holds it."""

    index: Array
    low: Array
    high: Array
    cell: Array

    def take(self, chosen: slice | Array) -> "Parts":
        """Some of them."""
        return Parts(*(column[chosen] for column in self))

    def cut(self) -> "Parts":
        """Each in equal parts."""
        edges = self.offsets(np.linspace(0, 1, _PARTS + 1))
        index, cell = np.repeat(self.index, _PARTS), np.repeat(self.cell, _PARTS)
        return Parts(index, edges[:, :-1].ravel(), edges[:, 1:].ravel(), cell)

    def offsets(self, t: Array) -> Array:
        """The points at the fractions `t` of each, measured from the nearer end."""
        low, high = self.low[:, None], self.high[:, None]
        return np.where(t <= 0.5, low + (high - low) * t, high - (high - low) * (1 - t))


@dataclass(frozen=True, eq=False)
class Gap:
    """A function to measure, such as u_h - u.

    Attributes:
        grid: Nodes between which it is smooth, and which make its narrow features visible.
        degree: The degree of the finite element function in it.
        arithmetic: What it is evaluated in.
        sample: From points, their cells in `grid` and a number of derivatives (0 or 1): doubles by
            derivative, unknown, part and point.
        noise: The rounding of its values, by unknown.
    """

    grid: Grid
    degree: int
    arithmetic: Arithmetic
    sample: Callable[[Coordinate, Array, int], Array]
    noise: Array = 0.0


def gap_of(field: Field) -> Gap:
    """A piecewise polynomial as a function to measure."""
    field = field.converted(DOUBLES)

    def sample(where: Coordinate, cells: Array, orders: int) -> Array:
        return np.array([field.at(where, order, cells) for order in range(orders + 1)])

    return Gap(field.grid, field.degree, DOUBLES, sample, 8 * DOUBLES.epsilon * field.sizes)


def check_norms(norms: str | Collection[str]) -> tuple[str, ...]:
    """The names of some norms, each once."""
    names = tuple(dict.fromkeys([norms] if isinstance(norms, str) else norms))
    for name in names or [""]:
        check_choice("norm", name, NORMS)
    return names


def measure(
    equations: Equations,
    gap: Gap,
    norms: Collection[str],
    solution: Field,
    points: int | None = None,
) -> dict[str, float]:
    """The named norms. For a system, squares are summed, each with the d of its own equation.

    Args:
        equations: The problem, for its diffusion d.
        gap: The function.
        norms: Their names.
        solution: The solution, for a d that depends on it.
        points: Use a plain Gauss rule of this many points in each cell, as a paper may have.

    Raises:
        InputError: If the function is not finite.
    """
    sums = _Sums(equations, gap, solution, slopes=bool(set(norms) - {"max", "l2"}))
    with DOUBLES.active():
        if points:
            sums.add_plainly(points)
        else:
            sums.add_adaptively(integrals=set(norms) != {"max"})
    value, energy, balanced = np.sqrt(sums.squares).tolist()
    found = {
        "max": sums.largest,
        "l2": value,
        "energy": math.hypot(energy, value),
        "energy-sum": energy + value,
        "balanced": balanced + value,
    }
    if not all(math.isfinite(found[name]) for name in norms):
        raise InputError("`exact` or its derivative is not finite everywhere; check the formula")
    return {name: found[name] for name in norms}


class _Sums:
    """The largest value, and the integrals of v^2, d v'^2 and d^(1/2) v'^2, part by part."""

    def __init__(self, equations: Equations, gap: Gap, solution: Field, *, slopes: bool) -> None:
        self.equations, self.gap, self.orders = equations, gap, int(slopes)
        self.solution = solution.converted(DOUBLES)
        self.subinterval = equations.breakpoints.of_cells(gap.grid)
        self.largest, self.squares = 0.0, np.zeros(3)

    def add_plainly(self, points: int) -> None:
        rule, grid = table(1, ("gauss", points)), self.gap.grid
        cells = np.arange(grid.cells)
        inner = grid.inside(cells[:, None], rule.points)
        samples = self._samples(inner.index, inner.offsets, cells)
        self.largest = float(np.abs(samples[0]).max())
        self.squares[: len(samples)] = (samples**2 @ rule.weights @ grid.widths).sum(axis=1)

    def add_adaptively(self, *, integrals: bool) -> None:
        degree = self.gap.degree + 7
        knots = interpolation_table(degree)
        todo = _parts_of(self.gap.grid)
        most = _MOST_PARTS + 4 * len(todo.cell)
        size = (2**14 if self.gap.arithmetic.digits else 2**17) // degree
        for rounds in reversed(range(_MOST_ROUNDS)):
            final, unresolved = not rounds or len(todo.cell) > most, []
            for start in range(0, len(todo.cell), size):
                parts = todo.take(slice(start, start + size))
                values = self._samples(
                    parts.index[:, None], parts.offsets(knots.points), parts.cell
                )
                rough = self._add(parts, _mended(values) @ knots.interpolation, integrals, final)
                unresolved.append(parts.take(rough))
            todo = Parts(*map(np.concatenate, zip(*unresolved, strict=True))).cut()
            if not len(todo.cell):
                return

    def _add(self, parts: Parts, modes: Array, integrals: bool, final: bool) -> Array:
        """Add the parts on which the polynomials with these modes will do; return the others."""
        degree, widths = modes.shape[-1] - 1, parts.high - parts.low
        gauss = table(degree, ("gauss", degree + 1))
        squares = (modes @ gauss.derivatives[0]) ** 2 @ gauss.weights
        tails = np.abs(modes[..., -2:]).max(axis=-1) / degree
        noise = np.reshape(self.gap.noise, (-1, 1))
        peaks = np.abs(modes[0] @ table(degree, ("chebyshev", 4 * degree)).derivatives[0])
        peaks = peaks.max(axis=-1)
        rough = tails[0] > np.maximum(_RESOLVED * max(self.largest, peaks.max()), noise)
        if integrals:
            # Parts far below what is summed already need no digits of their own.
            known = self.squares[: len(modes), None, None]
            matters = tails * (tails + np.sqrt(squares)) * widths > 1e-3 * _RESOLVED * known
            own = matters & (tails > _RESOLVED * np.sqrt(squares))
            rough |= own.any(axis=0) & (tails[0] > noise)
        rough = rough.any(axis=0) & (widths > 1e-13 * np.abs(parts.low)) & (not final)
        self.squares[: len(modes)] += (squares[..., ~rough] @ widths[~rough]).sum(axis=1)
        highest = np.argsort(peaks[:, ~rough], axis=None)[-_POLISHED:]
        closely = table(degree, ("chebyshev", 40 * degree)).derivatives[0]
        tops = modes[0][:, ~rough].reshape(-1, degree + 1)[highest] @ closely
        self.largest = float(np.abs(tops).max(initial=self.largest))
        return rough

    def _samples(self, index: Array, offsets: Array, cells: Array) -> Array:
        """v, and with slopes d^(1/2) v' and d^(1/4) v'."""
        gap, equations = self.gap, self.equations
        frame = equations.breakpoints.probes, self.subinterval[cells, None]
        where = Coordinate(gap.grid.anchors, index, gap.arithmetic.array(offsets), *frame)
        samples = gap.sample(where, cells[:, None], self.orders)
        if not self.orders:
            return samples
        where = Coordinate(gap.grid.anchors, index, offsets, *frame)
        state = equations.typical_state
        if not equations.compiled.linear:
            state = state_in(self.solution)(where)
        diffusion = equations.evaluator(equations.compiled.diffusion)(DOUBLES, [where], state)
        d = np.abs([np.broadcast_to(each, offsets.shape) for each in diffusion])
        return np.array([samples[0], d**0.5 * samples[1], d**0.25 * samples[1]])


def _parts_of(grid: Grid) -> Parts:
    """The cells; one between two anchors as two halves, each measured from its own."""
    cell, low, high = np.arange(grid.cells), grid.offsets[:-1], grid.offsets[1:].copy()
    across = np.flatnonzero(np.diff(grid.index))
    ends, halves = high[across], grid.widths[across] / 2
    high[across] = low[across] + halves
    return Parts(
        np.append(grid.index[:-1], grid.index[across + 1]),
        np.append(low, ends - halves),
        np.append(high, ends),
        np.append(cell, across),
    )


def _mended(values: Array) -> Array:
    """The samples, with one that is not finite at an end of its part replaced by its neighbour."""
    for end, inner in (0, 1), (-1, -2):
        at_end = values[..., end]
        values[..., end] = np.where(np.isfinite(at_end), at_end, values[..., inner])
    return values
