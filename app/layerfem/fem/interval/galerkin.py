"""The discrete equations of a problem on a mesh, and their residual in the working precision."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from layerfem.coefficients.breakpoints import at_places
from layerfem.coefficients.equations import Equations, state_of
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, Data
from layerfem.expressions.symbols import Symbol
from layerfem.expressions.tape import Tape
from layerfem.fem.basis import Table, increments, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.kernels import kernels_for
from layerfem.problem.compiled import Entry

type State = dict[Symbol, Array]

_KEPT_POINTS = 2**19
"""Up to this many quadrature points, the data is kept from one residual to the next."""


@dataclass(frozen=True)
class Scheme:
    """How the equations are discretised.

    Attributes:
        method: "galerkin"; "sdfem", which adds streamline diffusion; or "linss", which replaces
            the terms without a derivative on v by their interpolant at equispaced points
            (Linß 2014, (2.3)).
        quadrature: Gauss points in each cell; by default, four more than the degree.
        careful: Recompute in many digits the data that cancellation spoils in doubles.
    """

    method: Literal["galerkin", "sdfem", "linss"] = "galerkin"
    quadrature: int | None = None
    careful: bool = True

    def tables(self, degree: int, arithmetic: Arithmetic) -> tuple[Table, Table]:
        """The points at which the flux, and the lower-order terms, are evaluated."""
        gauss = table(degree, ("gauss", self.quadrature or degree + 4), arithmetic)
        if self.method != "linss":
            return gauss, gauss
        return gauss, table(degree, ("equispaced", degree + 1), arithmetic)


ADAPTIVE = Scheme(careful=False)
"""The scheme of the adaptive loop, whose bound notices cancellation."""


def sdfem_parameter(h: Array, r: int, k: Array, b: Array) -> Array:
    """delta_K = h/(2 r |b|) max(0, 1 - 1/Pe_K), with the Peclet number Pe_K = |b| h/(2 r k)."""
    peclet = b * h / (2 * r * k)
    return np.where(peclet > 1, h / (2 * r * b) * (1 - 1 / peclet), 0.0)


class WeakForm:
    """The equations (F, v') + homotopy (G, v) = boundary terms.

    At an end, the row of unknown i is share * (weak residual - n F_i) + n B_i, where n is the outer
    normal and share is (dB_i/du_i')/(dF_i/du_i'). That is the natural condition if B_i holds the
    slope, and B_i = 0 if it does not. On an axis the share is set to zero.

    Args:
        equations: The problem.
        cells: The mesh, in the working precision.
        degree: One degree, or one for each cell.
        scheme: The method.
        homotopy: A factor on G. Below 1 it thickens every layer, for continuation.
    """

    def __init__(
        self,
        equations: Equations,
        cells: Cells,
        degree: int | Array,
        scheme: Scheme,
        homotopy: float = 1.0,
    ) -> None:
        self.equations, self.cells, self.scheme, self.homotopy = equations, cells, scheme, homotopy
        self.arithmetic = cells.arithmetic
        self._degree = degree
        self.degree = degree if isinstance(degree, int) else int(np.max(degree))
        self.evaluations = 0
        self._data: dict[tuple[Tape, Table, int], Data[Array]] = {}
        plain = isinstance(degree, int) and scheme == ADAPTIVE and self.arithmetic is DOUBLES
        self.kernels = kernels_for(equations, cells.grid, self.degree) if plain else None

    @cached_property
    def degrees(self) -> Array:
        """The degree of each cell."""
        return np.full(self.cells.count, self._degree)

    @cached_property
    def groups(self) -> dict[int, Array]:
        """The cells of each degree."""
        return {r: np.flatnonzero(self.degrees == r) for r in sorted(set(self.degrees.tolist()))}

    def residual(self, u: Array) -> Array:
        """The residual against each mode, rounded to doubles only after all cancellation.

        A node's residual stands with the cell on its right; the right end's with the last cell.
        """
        self.evaluations += 1
        if self.kernels and (found := self.kernels.residual(u, self.homotopy)) is not None:
            return found
        result = np.zeros(u.shape)
        nodal = self.arithmetic.zeros((len(u), self.cells.count + 1))
        with self.arithmetic.active():
            for degree, group in self.groups.items():
                for batch in self.cells.batches(degree + 4):
                    chosen = group[batch]
                    if len(chosen):
                        local = self._integrals(u, degree, chosen)
                        result[:, chosen, 2 : degree + 1] = local[..., 2:]
                        nodal[:, chosen] += local[..., 0]
                        nodal[:, chosen + 1] += local[..., 1]
            for end, normal in (0, -1), (1, 1):
                nodal[:, -end] = self._end_rows(u, end, normal, nodal[:, -end])
        result[:, :, 0], result[:, -1, 1] = nodal[:, :-1], nodal[:, -1]
        return result

    def crosses_pole(self, before: Array, after: Array) -> bool:
        """Whether a denominator changes its sign on the way, which would land on a false branch."""
        tape = self.equations.compiled.denominators
        if tape is None:
            return False
        points, every = self.scheme.tables(self.degree, DOUBLES)[0], np.arange(self.cells.count)
        signs = []
        for u in before, after:
            where, state = self.in_doubles(u, points, every, (0, 1))
            signs.append(map(np.sign, self.equations.evaluator(tape)(DOUBLES, [where], state)))
        return any((a * b < 0).any() for a, b in zip(*signs, strict=True))

    def at_end(self, u: Array, end: int, arithmetic: Arithmetic) -> tuple[Coordinate, State]:
        """An end as a point, and the values and slopes of the unknowns there."""
        own, slopes = u[:, -end], None
        if 1 in self.equations.compiled.conditions[end].orders:
            sign = np.ones(self.degree) if end else (-1.0) ** np.arange(self.degree)
            slopes = (increments(own)[:, 1:] * sign).sum(axis=-1) / self.cells.widths[-end]
            slopes = arithmetic.array(slopes)
        state = state_of([arithmetic.array(own[:, end]), slopes])
        return self.equations.at_end(end, arithmetic.zero), state

    def shares(
        self, end: int, arithmetic: Arithmetic, where: Coordinate, state: State
    ) -> dict[int, Array]:
        """The share of the weak residual in the rows of an end, where it is not zero."""
        equations, compiled = self.equations, self.equations.compiled
        natural = [
            i
            for i in range(equations.size)
            if Entry(i, i, 1) in compiled.conditions[end].derivatives
            and (end, i) not in equations.symmetry_axes
        ]
        if not natural:
            return {}
        of_condition = equations.jacobian(compiled.conditions[end], arithmetic, where, state)
        of_flux = equations.jacobian(compiled.fluxes, arithmetic, where, state)
        return {i: of_condition[Entry(i, i, 1)] / of_flux[Entry(i, i, 1)] for i in natural}

    def streamline_weights(self, u: Array, degree: int, chosen: Array) -> Array:
        """SDFEM's delta_K b at the Gauss points; see `sdfem_parameter`."""
        where, state = self.in_doubles(u, self.scheme.tables(degree, DOUBLES)[0], chosen, range(3))
        k, b, _ = self.equations.coefficients(where, state)
        k_min, b_max = k.min(axis=-1, keepdims=True), np.abs(b).max(axis=-1, keepdims=True)
        with DOUBLES.active():
            delta = sdfem_parameter(self.cells.grid.widths[chosen, None], degree, k_min, b_max)
            return np.where(delta > 0, delta * b, 0.0)

    def in_doubles(
        self, u: Array, points: Table, chosen: Array, orders: Collection[int]
    ) -> tuple[Coordinate, State]:
        """Points of the chosen cells and the state there, in doubles."""
        cells = self.cells if self.arithmetic is DOUBLES else self.cells.doubles
        samples: list[Array | None] = [None] * 3
        for order in orders:
            with self.arithmetic.active():
                rounded = to_floats(increments(u) if order else u)
            samples[order] = cells.sample(rounded, points, order, chosen)
        return cells.coordinate(points, chosen), state_of(samples)

    def _integrals(self, u: Array, degree: int, chosen: Array) -> Array:
        arithmetic, compiled = self.arithmetic, self.equations.compiled
        gauss, lower = self.scheme.tables(degree, arithmetic)
        size, weak = len(u), compiled.weak
        terms = self._evaluate(weak.values, u, lower, chosen, compiled.sampled_orders)
        widths = self.cells.widths[chosen, None]
        total = arithmetic.matmul(terms[size:], lower.tests[0])
        if self.equations.poles and lower is gauss:
            self._integrate_poles(total, u, degree, chosen)
        total *= widths if self.homotopy == 1 else widths * self.homotopy
        if compiled.plain_flux:
            # The slopes of the modes are orthogonal.
            own = (
                increments(u[:, chosen, : degree + 1])[..., 1:] * self.cells.inverse_widths[chosen]
            )
            total[..., 0] -= own[..., 0]
            total[..., 1:] += own / arithmetic.array(2.0 * np.arange(degree) + 1)
        else:
            if lower is not gauss:
                terms = self._evaluate(weak.values, u, gauss, chosen, compiled.sampled_orders)
            total += arithmetic.matmul(terms[:size], gauss.tests[1])
        if self.scheme.method == "sdfem":
            strong = self._evaluate(compiled.strong.values, u, gauss, chosen, range(3))
            total += arithmetic.matmul(
                strong * self.streamline_weights(u, degree, chosen), gauss.tests[1]
            )
        return total

    def _integrate_poles(self, total: Array, u: Array, degree: int, chosen: Array) -> None:
        """Replace Gauss's integrals of G in the cells at a pole, which miss most of its mass."""
        nodes, compiled = at_places(self.cells.grid, self.equations.poles), self.equations.compiled
        if (beside := (nodes[:-1] | nodes[1:])[chosen]).any():
            rule = table(degree, ("tanh-sinh", 8 * degree + 129), self.arithmetic)
            terms = self._evaluate(
                compiled.weak.values, u, rule, chosen[beside], compiled.sampled_orders
            )[len(u) :]
            # Next to the pole a formula may cancel to nothing; the bound counts what that loses.
            terms[~np.isfinite(to_floats(terms))] = self.arithmetic.zero
            total[:, beside] = self.arithmetic.matmul(terms, rule.tests[0])

    def _evaluate(
        self, tape: Tape, u: Array, points: Table, chosen: Array, orders: Collection[int]
    ) -> Array:
        evaluator = self.equations.evaluator(tape)
        key = tape, points, chosen[0]
        data = self._data.get(key)
        if data is None:
            where = self.cells.coordinate(points, chosen)
            data = evaluator.data(self.arithmetic, [where], careful=self.scheme.careful)
            if self.cells.count * points.rule[1] <= _KEPT_POINTS:
                self._data[key] = data
        # A plain flux is an output that nobody reads, so it needs no slopes.
        unused = np.zeros(len(u))
        samples: list[Array] = [
            self.cells.sample(u, points, k, chosen) if k in orders else unused for k in range(3)
        ]
        outputs = evaluator.finish(self.arithmetic, data, state_of(samples))
        values = np.empty((len(outputs), len(chosen), points.rule[1]), dtype=u.dtype)
        for row, output in enumerate(outputs):
            values[row] = output
        return values

    def _end_rows(self, u: Array, end: int, normal: int, weak: Array) -> Array:
        equations, arithmetic = self.equations, self.arithmetic
        where, state = self.at_end(u, end, arithmetic)
        condition = equations.evaluator(equations.compiled.conditions[end].values)
        rows = normal * np.array(condition(arithmetic, [where], state), dtype=u.dtype)
        if shares := self.shares(end, arithmetic, where, state):
            flux = equations.evaluator(equations.compiled.fluxes.values)(arithmetic, [where], state)
            for i, share in shares.items():
                rows[i] += share * (weak[i] - normal * flux[i])
        return rows
