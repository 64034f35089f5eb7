"""The Jacobian of the discrete equations: assembled by DOLFINx, factored by PETSc, in doubles.

Where that matrix is too ill-conditioned for doubles, `Condensation` takes its place.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array
from layerfem.expressions.parameters import PLACES
from layerfem.fem.basis import Table
from layerfem.fem.factors import Factors, interleave
from layerfem.fem.interval.assembly import Assembler, Kind, assembler_for
from layerfem.fem.interval.condensation import Condensation
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.lagrange import dofs_as_modes, modes_at_dofs
from layerfem.problem.compiled import Entry, Terms
from layergrid.grid import Floats

type Block = tuple[int, int]
type Orders = tuple[tuple[int, int], ...]
type Coefficients = dict[Block, dict[tuple[int, int], Array]]

_SECOND_ORDER = ((1, 1), (1, 0), (0, 1), (0, 0))
_FORM_INTERPOLATES_UP_TO = 16
"""The form for equispaced interpolation magnifies rounding by its Lebesgue constant squared."""

_ILL_CONDITIONED = 1e11
"""A heuristic: from this amplification on, factors in doubles gain too few digits in a step."""

_MAX_CONDENSATION = 200_000
"""Cells times unknowns cubed: the products in many digits that one factorisation may take."""


def _slopes_at(degree: int, end: int) -> Array:
    """The slopes of t and of the inner modes at an end of the unit cell."""
    return (2.0 * end - 1) ** np.arange(degree)


@cache
def _basis_at(degree: int, end: int) -> tuple[Array, Array]:
    """The values and the slopes of the Lagrange basis there."""
    return np.eye(degree + 1)[end], dofs_as_modes(degree) @ np.append(-1.0, _slopes_at(degree, end))


class AssembledJacobian:
    """The factors behind a `Linearisation`, which explains the arguments."""

    def __init__(
        self, system: WeakForm, u: Array, comparison: bool, inverse_step: float | Floats
    ) -> None:
        self.system = system
        self._comparison, self._inverse_step = comparison, inverse_step
        with DOUBLES.active():
            ends = [self._conditions(u, end) for end in (0, 1)]
            self.shares = [shares for shares, _ in ends]
            conditions = [terms for _, terms in ends]
            affordable = system.cells.count * len(u) ** 3 <= _MAX_CONDENSATION
            factors = None
            try:
                factors = self._factor(u, conditions)
            except SingularError:
                if not affordable:
                    raise
            self._factors: Factors | Condensation
            if factors and not (affordable and factors.amplification > _ILL_CONDITIONED):
                self._factors = factors
            else:
                self._factors = self._condense(u, conditions)

    @property
    def arithmetic(self) -> Arithmetic:
        """The precision of what `solve` gives."""
        return PLACES if isinstance(self._factors, Condensation) else DOUBLES

    def solve(self, residual: Floats) -> Array:
        """The coefficients that the Jacobian takes to a residual."""
        if isinstance(self._factors, Condensation):
            with DOUBLES.active():
                return self._factors.solve(residual)
        size, degree, dofs = len(residual), self.system.degree, self._dofs
        to_modes = dofs_as_modes(degree)
        with DOUBLES.active():
            local = residual[..., 2:] @ to_modes[:, 2:].T
            local[:, 0, 0] *= self.shares[0]
            local[:, -1, 1] *= self.shares[1]
            local[..., :2] += residual[..., :2]
            local[:, 1:, 0] += local[:, :-1, 1]
            local[:, :-1, 1] = local[:, 1:, 0]
            load = np.empty((len(dofs) * degree + 1, size))
            load.T[:, dofs] = local
            values = self._factors.solve(load.ravel()).reshape(-1, size).T[:, dofs]
            coefficients = (values - values[..., :1]) @ to_modes
        coefficients[..., :2] = values[..., :2]
        if len(self.system.groups) > 1:
            coefficients[:, np.arange(degree + 1) > self.system.degrees[:, None]] = 0.0
        return coefficients

    def _factor(self, u: Array, conditions: list[dict[Entry, float]]) -> Factors:
        system = self.system
        assembler = assembler_for(system.cells.count, system.degree)
        self._dofs = assembler.dofs
        blocks = self._assemble(assembler, u, system.degree)
        for degree in system.groups.keys() - {system.degree}:
            self._embed(assembler, blocks, u, degree)
        for end, row in enumerate(assembler.end_rows):
            for (i, _), entries in blocks.items():
                entries[row] *= self.shares[end][i]
            values, slopes = _basis_at(system.degree, end)
            basis = values, slopes / system.cells.grid.widths[-end]
            for (i, j, order), value in conditions[end].items():
                if (i, j) not in blocks:
                    blocks[i, j] = np.zeros(len(blocks[i, i]))
                blocks[i, j][row] += value * basis[order]
        matrix = interleave(assembler.structure, blocks, len(u))
        spare = assembler.spare[len(u)]
        del assembler, blocks
        return Factors(*matrix, spare=spare)

    def _condense(self, u: Array, conditions: list[dict[Entry, float]]) -> Condensation:
        """The same Jacobian, integrated cell by cell in the basis 1, t and the inner modes."""
        system, size, modes = self.system, len(u), self.system.degree + 1
        widths = system.cells.grid.widths
        elements = np.zeros((system.cells.count, modes, size, modes, size))
        for degree, chosen in system.groups.items():
            own = slice(degree + 1)
            for points, orders, coefficients in self._integrands(u, degree):
                for (i, j), given in coefficients.items():
                    for test, trial in given.keys() & orders:
                        weights = given[test, trial] * widths[chosen, None] ** (1 - test - trial)
                        tests, trials = (
                            points.tests[test].T.copy(),
                            points.derivatives[trial].copy(),
                        )
                        tests[0], trials[0] = tests[0] + tests[1], float(trial == 0)
                        elements[chosen, own, i, own, j] += (weights[:, None] * tests) @ trials.T
            for mode, i in product(range(degree + 1, modes), range(size)):
                elements[chosen, mode, i, mode, i] = 1.0
        rows = np.zeros((2, size, modes, size))
        for end, terms in enumerate(conditions):
            values = np.append([1.0, end], np.zeros(modes - 2))
            basis = values, np.append(0.0, _slopes_at(system.degree, end)) / widths[-end]
            for (i, j, order), value in terms.items():
                rows[end, i, :, j] += value * basis[order]
        return Condensation(elements, rows, self.shares)

    def _integrands(self, u: Array, degree: int) -> Iterator[tuple[Table, Orders, Coefficients]]:
        """For the cells of a degree: each rule, the terms that it integrates, and their factors."""
        system = self.system
        gauss, lower = system.scheme.tables(degree, DOUBLES)
        chosen = system.groups[degree]
        for points in dict.fromkeys((gauss, lower)):
            orders = tuple(o for o in _SECOND_ORDER if points is (gauss if o[0] else lower))
            coefficients = self._coefficients(u, points, chosen)
            if system.scheme.method == "sdfem":
                self._add_streamline_diffusion(coefficients, u, points, chosen)
                orders += ((1, 2),) if degree > 1 else ()
            yield points, orders, coefficients

    def _assemble(self, assembler: Assembler, u: Array, degree: int) -> dict[Block, Array]:
        """The blocks of the cells that have this degree, in the Lagrange space of that degree."""
        system, chosen = self.system, self.system.groups[degree]
        blocks: dict[Block, Array] = {}
        for points, orders, coefficients in self._integrands(u, degree):
            for block, given in coefficients.items():
                if points.rule[0] != "gauss" and degree > _FORM_INTERPOLATES_UP_TO:
                    local = self._interpolated(given, points, chosen)
                    np.add.at(blocks[block], assembler.positions(chosen), local)
                    continue
                if len(chosen) < system.cells.count:
                    given = {
                        key: self._spread(value, chosen, points) for key, value in given.items()
                    }
                entries = assembler.assemble(
                    system.cells.grid, Kind(degree, points.rule, orders), given
                )
                if block in blocks:
                    blocks[block] += entries
                else:
                    blocks[block] = entries.copy()
        return blocks

    def _interpolated(
        self, given: dict[tuple[int, int], Array], points: Table, chosen: Array
    ) -> Array:
        """The element matrices of (I (c u + b u'), v), straight from the tables."""
        widths = self.system.cells.grid.widths[chosen, None]
        to_modes = dofs_as_modes(points.degree)
        at_points = sum(
            (given.get((0, k), 0.0) * widths ** (1 - k))[..., None]
            * (to_modes @ points.derivatives[k]).T
            for k in (0, 1)
        )
        return (to_modes @ points.tests[0].T) @ at_points

    def _spread(self, values: Array, chosen: Array, points: Table) -> Array:
        everywhere = np.zeros((self.system.cells.count, points.rule[1]))
        everywhere[chosen] = values
        return everywhere

    def _partials(self, terms: Terms, u: Array, points: Table, chosen: Array) -> dict[Entry, Array]:
        system = self.system
        where, state = system.in_doubles(u, points, chosen, () if terms.linear else terms.orders)
        return system.equations.jacobian(
            terms, DOUBLES, where, state, careful=system.scheme.careful
        )

    def _coefficients(self, u: Array, points: Table, chosen: Array) -> Coefficients:
        system, size = self.system, len(u)
        plain = system.kernels and not np.count_nonzero(self._inverse_step)
        if plain and system.kernels and (found := system.kernels.partials(u)) is not None:
            found[2:] *= system.homotopy
            return {(0, 0): dict(zip(_SECOND_ORDER, found, strict=True))}
        partials = self._partials(system.equations.compiled.weak, u, points, chosen)
        coefficients: Coefficients = defaultdict(dict)
        for (row, j, order), value in partials.items():
            i = row % size
            if row < size:
                coefficients[i, j][1, order] = value
                continue
            if self._comparison and i != j:
                value = -np.abs(value) * np.sign(partials[Entry(i, i, 1)])
            coefficients[i, j][0, order] = system.homotopy * value
        if np.any(self._inverse_step):
            for i, step in enumerate(np.broadcast_to(self._inverse_step, size)):
                added = step / system.equations.length**2 * partials[Entry(i, i, 1)]
                coefficients[i, i][0, 0] = coefficients[i, i].get((0, 0), 0.0) + added
        return coefficients

    def _add_streamline_diffusion(
        self, coefficients: Coefficients, u: Array, points: Table, chosen: Array
    ) -> None:
        weights = self.system.streamline_weights(u, points.degree, chosen)
        strong = self.system.equations.compiled.strong
        for (i, j, order), value in self._partials(strong, u, points, chosen).items():
            coefficients[i, j][1, order] = (
                coefficients[i, j].get((1, order), 0.0) + weights[i] * value
            )

    def _embed(
        self, assembler: Assembler, blocks: dict[Block, Array], u: Array, degree: int
    ) -> None:
        """Add the cells of a lower degree, with equations that hold their higher modes at zero."""
        chosen, top = self.system.groups[degree], self.system.degree
        own = assembler_for(self.system.cells.count, degree)
        own_blocks = self._assemble(own, u, degree)
        source, target = own.positions(chosen), assembler.positions(chosen)
        to_modes = dofs_as_modes(top)
        project = to_modes[:, : degree + 1] @ modes_at_dofs(degree)
        unused = to_modes[:, degree + 1 :] @ to_modes[:, degree + 1 :].T
        for (i, j), entries in own_blocks.items():
            local = entries[source]
            local[:-1, 1, 1] *= np.diff(chosen) > 1  # Neighbours share their node's entry.
            embedded = project @ local @ project.T
            if i == j:
                embedded += unused * np.abs(local).max(axis=(1, 2), keepdims=True) / top**2
            np.add.at(blocks[i, j], target, embedded)

    def _conditions(self, u: Array, end: int) -> tuple[Floats, dict[Entry, float]]:
        """The shares of an end's weak rows, and the derivatives of n (B - share F) there."""
        system, equations = self.system, self.system.equations
        if system.kernels and (found := system.kernels.end_partials(u, end)):
            own = {Entry(0, 0, order): value for order, value in enumerate(found[1:]) if value}
            return np.array(found[:1]), own
        with system.arithmetic.active():
            where, state = system.at_end(u, end, DOUBLES)
        shares = np.zeros(len(u))
        for i, share in system.shares(end, DOUBLES, where, state).items():
            shares[i] = share
        parts = [(equations.compiled.conditions[end], np.ones(len(u)))]
        if shares.any():
            parts.append((equations.compiled.fluxes, -shares))
        derivatives: dict[Entry, float] = defaultdict(float)
        for terms, weights in parts:
            for entry, value in equations.jacobian(terms, DOUBLES, where, state).items():
                derivatives[entry] += (2 * end - 1) * weights[entry.row] * value
        return shares, derivatives
