"""The parts of the norms on an interval, with the tails of layers and narrow cusps included.

The error is sampled in the working precision and only then rounded. Each cell is cut until the
error is a polynomial on every piece, to five digits. The samples include the ends of a piece, which
is where a layer's tail hides from Gauss's points.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.basis import interpolation_table, table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.start import state_in
from layerfem.studies.exact import Exact
from layerfem.studies.norms import Parts
from layergrid import Grid

_RESOLVED = 1e-5
_PIECES = 4
_MOST_ROUNDS = 250
_MOST_PIECES = 2**16
_POLISHED = 64


class Pieces(NamedTuple):
    """Subintervals, by an anchor and two offsets, each with a cell of the grid that holds it."""

    anchor: Array
    low: Array
    high: Array
    cell: Array

    def take(self, chosen: slice | Array) -> "Pieces":
        """Some of them."""
        return Pieces(*(column[chosen] for column in self))

    def cut(self) -> "Pieces":
        """Each in equal pieces."""
        edges = self.offsets(np.linspace(0, 1, _PIECES + 1))
        index, cell = np.repeat(self.anchor, _PIECES), np.repeat(self.cell, _PIECES)
        return Pieces(index, edges[:, :-1].ravel(), edges[:, 1:].ravel(), cell)

    def offsets(self, t: Array) -> Array:
        """The points at the fractions `t` of each, measured from the nearer end."""
        low, high = self.low[:, None], self.high[:, None]
        return np.where(t <= 0.5, low + (high - low) * t, high - (high - low) * (1 - t))


def interval_parts(
    equations: Equations,
    terms: Sequence[Field | Exact],
    solution: Field,
    norms: Sequence[str],
    points: int | None,
) -> Parts:
    """Those parts of a function, or of the difference of two, that the norms need."""
    sums = _Sums(equations, terms, solution, bool(set(norms) - {"max", "l2"}), bool(points))
    with DOUBLES.active():
        if points:
            sums.add_plainly(points)
        else:
            sums.add_adaptively(integrals=set(norms) != {"max"})
    return Parts(sums.largest, *np.sqrt(sums.squares).tolist())


class _Sums:
    """The largest value, and the integrals of v^2, d v'^2 and d^(1/2) v'^2, piece by piece."""

    def __init__(
        self,
        equations: Equations,
        terms: Sequence[Field | Exact],
        solution: Field,
        slopes: bool,
        plainly: bool,
    ) -> None:
        self.equations, self.orders, self.plainly = equations, int(slopes), plainly
        self.solution = solution.converted(DOUBLES)
        fields = [term for term in terms if isinstance(term, Field)] or [self.solution]
        self.arithmetic = max((field.arithmetic for field in fields), key=lambda each: each.bits)
        self.degree = max(field.degree for field in fields)
        self.noise = 16 * self.arithmetic.epsilon * np.max([f.sizes for f in fields], axis=0)
        self.terms = [t.converted(self.arithmetic) if isinstance(t, Field) else t for t in terms]
        own = [term.grid if isinstance(term, Field) else term.grids[0] for term in terms]
        self.grid = (
            fields[0].grid if plainly else reduce(Grid.union, dict.fromkeys([fields[0].grid, *own]))
        )
        middles = self.grid.inside(np.arange(self.grid.cells), 0.5)
        self.parents = [grid.locate(middles)[0] for grid in own]
        self.subinterval = equations.breakpoints.of_cells(self.grid)
        self.largest, self.squares = 0.0, np.zeros(3)

    def add_plainly(self, points: int) -> None:
        rule, grid = table(1, ("gauss", points)), self.grid
        cells = np.arange(grid.cells)
        inner = grid.inside(cells[:, None], rule.points)
        samples = self._samples(inner.index, inner.offsets, cells)
        self.largest = float(np.abs(samples[0]).max())
        self.squares[: len(samples)] = (samples**2 @ rule.weights @ grid.widths).sum(axis=1)

    def add_adaptively(self, *, integrals: bool) -> None:
        degree = self.degree + 7
        knots = interpolation_table(degree)
        todo = _pieces_of(self.grid)
        most = _MOST_PIECES + 4 * len(todo.cell)
        size = (2**14 if self.arithmetic.digits else 2**17) // degree
        for rounds in reversed(range(_MOST_ROUNDS)):
            final, unresolved = not rounds or len(todo.cell) > most, []
            for start in range(0, len(todo.cell), size):
                pieces = todo.take(slice(start, start + size))
                values = self._samples(
                    pieces.anchor[:, None], pieces.offsets(knots.points), pieces.cell
                )
                rough = self._add(pieces, _mended(values) @ knots.interpolation, integrals, final)
                unresolved.append(pieces.take(rough))
            todo = Pieces(*map(np.concatenate, zip(*unresolved, strict=True))).cut()
            if not len(todo.cell):
                return

    def _add(self, pieces: Pieces, modes: Array, integrals: bool, final: bool) -> Array:
        """Add the pieces on which the polynomials with these modes will do; return the others."""
        degree, widths = modes.shape[-1] - 1, pieces.high - pieces.low
        gauss = table(degree, ("gauss", degree + 1))
        squares = (modes @ gauss.derivatives[0]) ** 2 @ gauss.weights
        tails = np.abs(modes[..., -2:]).max(axis=-1) / degree
        noise = np.reshape(self.noise, (-1, 1))
        peaks = np.abs(modes[0] @ table(degree, ("chebyshev", 4 * degree)).derivatives[0])
        peaks = peaks.max(axis=-1)
        rough = tails[0] > np.maximum(_RESOLVED * max(self.largest, peaks.max()), noise)
        if integrals:
            # Pieces far below what is summed already need no digits of their own.
            known = self.squares[: len(modes), None, None]
            matters = tails * (tails + np.sqrt(squares)) * widths > 1e-3 * _RESOLVED * known
            own = matters & (tails > _RESOLVED * np.sqrt(squares))
            rough |= own.any(axis=0) & (tails[0] > noise)
        rough = rough.any(axis=0) & (widths > 1e-13 * np.abs(pieces.low)) & (not final)
        self.squares[: len(modes)] += (squares[..., ~rough] @ widths[~rough]).sum(axis=1)
        highest = np.argsort(peaks[:, ~rough], axis=None)[-_POLISHED:]
        closely = table(degree, ("chebyshev", 40 * degree)).derivatives[0]
        tops = modes[0][:, ~rough].reshape(-1, degree + 1)[highest] @ closely
        self.largest = float(np.abs(tops).max(initial=self.largest))
        return rough

    def _samples(self, index: Array, offsets: Array, cells: Array) -> Array:
        """v, and with slopes d^(1/2) v' and d^(1/4) v'."""
        equations, arithmetic = self.equations, self.arithmetic
        frame = equations.breakpoints.probes, self.subinterval[cells, None]
        where = Coordinate(self.grid.anchors, index, arithmetic.array(offsets), *frame)
        values = []
        for term, parents in zip(self.terms, self.parents, strict=True):
            own = parents[cells, None]
            if isinstance(term, Field):
                values.append(np.array([term.at(where, k, own) for k in range(self.orders + 1)]))
            else:
                both = term.derivatives(arithmetic, where, None if self.plainly else own)
                values.append(both[: self.orders + 1])
        with arithmetic.active():
            samples = to_floats(reduce(np.subtract, values))
        if not self.orders:
            return samples
        where = Coordinate(self.grid.anchors, index, offsets, *frame)
        state = equations.typical_state
        if not equations.compiled.linear:
            state = state_in(self.solution)(where)
        diffusion = equations.evaluator(equations.compiled.diffusion)(DOUBLES, [where], state)
        d = np.abs([np.broadcast_to(each, offsets.shape) for each in diffusion])
        return np.array([samples[0], d**0.5 * samples[1], d**0.25 * samples[1]])


def _pieces_of(grid: Grid) -> Pieces:
    """The cells; one between two anchors as two halves, each measured from its own."""
    cell, low, high = np.arange(grid.cells), grid.offsets[:-1], grid.offsets[1:].copy()
    across = np.flatnonzero(np.diff(grid.index))
    ends, halves = high[across], grid.widths[across] / 2
    high[across] = low[across] + halves
    return Pieces(
        np.append(grid.index[:-1], grid.index[across + 1]),
        np.append(low, ends - halves),
        np.append(high, ends),
        np.append(cell, across),
    )


def _mended(values: Array) -> Array:
    """The samples, with one that is not finite at an end of its piece replaced by its neighbour."""
    for end, inner in (0, 1), (-1, -2):
        at_end = values[..., end]
        values[..., end] = np.where(np.isfinite(at_end), at_end, values[..., inner])
    return values
