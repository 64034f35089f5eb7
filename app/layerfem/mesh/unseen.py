"""Data that could hide between the samples of a time step, as enclosures show it."""

from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.remainders import degree_of, remainders
from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import partial, substitute
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import Interval
from layerfem.expressions.symbols import ZERO, Symbol, T, Unknown, X, symbol, symbols_in, unknown
from layerfem.expressions.tape import Tape
from layerfem.mesh.moving import MovingMesh
from layergrid.grid import Floats

_DEGREE = 20
"""Samples see a polynomial of about this degree: there are at least 33 in x, and 17 in t."""

_POLYNOMIAL_UP_TO = 8
_TYPICAL = 0.371
_TIMES = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2


class DataCheck:
    """Bounds the distance of the data from polynomials on the boxes of a step.

    A term such as x - t/2 stays small along a moving cell, which an enclosure of x and of t would
    not show. So each such term is a variable of its own, with its range along the cell.

    Args:
        equations: The problem.
        rough: Measure the data by its largest enclosure so far, which may be far too large.
    """

    def __init__(self, equations: TransientEquations, *, rough: bool = False) -> None:
        self.equations, self._rough, self._tops = equations, rough, np.zeros(())
        terms = [*equations.weak.expressions, *equations.conditions.expressions]
        self._frames = {node: symbol(f"frame {k}") for k, node in enumerate(_frames_in(terms))}
        paths = [substitute(node, {X: ZERO}) for node in self._frames]
        self._tape = Tape([*(substitute(term, self._frames) for term in terms), *paths])
        self._frame_tape = Tape(self._frames)

    @cached_property
    def needed(self) -> bool:
        """Whether the data could hide anything, and enclosures could rule that out."""
        equations = self.equations
        tapes = equations.weak.values, equations.conditions.values
        simple = all(degree_of(tape, 0) <= _POLYNOMIAL_UP_TO for tape in tapes)
        return not (simple or equations.has_moving_kink)

    def excess(self, mesh: MovingMesh, sizes: Floats, accuracy: float) -> Floats:
        """Along t and along x, by cell: the remainder over what is negligible."""
        excess = self._excess(mesh, sizes, accuracy, _TIMES)
        if excess[1].max() > 1 and (self._frames or len(mesh.motion)):
            # Where only the sweep of a cell is too long, the step must be shorter.
            swept = self._excess(mesh, sizes, accuracy, _TIMES[:1])[1] < 0.1
            excess[0, swept], excess[1, swept] = excess[:, swept].max(axis=0), 0.0
        return excess

    def _excess(self, mesh: MovingMesh, sizes: Floats, accuracy: float, s: Floats) -> Floats:
        equations, size = self.equations, self.equations.size
        state: dict[Symbol, Floats] = {
            unknown(i, order): np.full((1, 1), _TYPICAL * sizes[i % size] / equations.length**order)
            for i in range(2 * size)
            for order in (0, 1)
        }
        ends = mesh.points(s, np.array([0.0, 1.0]))
        pieces = equations.breakpoints.probes, equations.breakpoints.of_cells(mesh.end)[:, None]
        epoch = equations.epochs.places.index(mesh.origin)

        def at_times(times: Floats | Interval) -> Coordinate:
            return Coordinate(equations.epochs.places, epoch, times, equations.epochs.probes, epoch)

        if self._frames:
            x = Coordinate(ends.anchors, ends.index, ends.offsets, *pieces)
            where = {X: x, T: at_times(mesh.times(s)[:, None, None])}
            found = equations.evaluator(self._frame_tape)(DOUBLES, where)
            for name, values in zip(self._frames.values(), found, strict=True):
                low, high = values.min(axis=(0, 2)), values.max(axis=(0, 2))
                state[name] = np.stack([high + low, high - low], axis=-1)[None, :, None] / 2
        # Each cell's path, measured from the end that is nearer to its anchor.
        nearer = np.abs(ends.offsets).max(axis=0).argmin(axis=-1)
        cells = np.arange(mesh.cells)
        near = ends.offsets[:, cells, nearer]
        far = near + (1 - 2 * nearer) * mesh.widths(s[: len(near)])
        hull = Interval(
            np.minimum(near, far).min(axis=0)[None], np.maximum(near, far).max(axis=0)[None]
        )
        boxes = {
            T: at_times(Interval(np.full((1, 1), mesh.begin), np.full((1, 1), mesh.finish))),
            X: Coordinate(
                ends.anchors, ends.index[:1, cells, nearer], hull, pieces[0], pieces[1].T
            ),
        }
        along, ranges = remainders(equations.evaluator(self._tape), boxes, _DEGREE, state)
        tops = np.array(
            [np.max(r.magnitude, where=np.isfinite(r.width), initial=0) for r in ranges]
        )
        tops[size : 2 * size] += tops[2 * size : 3 * size] * sizes / mesh.length
        tops[3 * size : len(tops) - len(self._frames)] += 1e-3 * sizes.min()
        if self._rough:
            tops = self._tops = np.maximum(tops, self._tops)
        ratios = along[:, :, 0] / (accuracy * tops + 1e-300)[:, None, None]
        excess = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(axis=0)
        # Beside a place where a formula is singular no box would do. The samples must serve.
        singular = at_places(mesh.end, equations.breakpoints.singular)
        excess[:, singular[:-1] | singular[1:]] = 0.0
        if mesh.begin == 0 and mesh.origin in equations.epochs.singular:
            excess[:] = 0.0
        return excess


def _frames_in(expressions: list[Expr]) -> list[Expr]:
    """The largest parts of the form a x + g(t)."""
    found: dict[Expr, None] = {}
    waiting, seen = list(expressions), set()
    while waiting:
        if id(node := waiting.pop()) in seen or not {X, T} <= (used := symbols_in(node)):
            continue
        seen.add(id(node))
        is_data = node.ufl_shape == () and not any(isinstance(s, Unknown) for s in used)
        if is_data and type(node).__name__ in _LINEAR and not symbols_in(partial(node, X)) & {X, T}:
            found[node] = None
        else:
            waiting.extend(node.ufl_operands)
    return list(found)


_LINEAR = "Sum", "Product", "Division"
