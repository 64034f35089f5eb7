"""The discrete equations on one mesh: Galerkin's, with streamline diffusion where a flow rules.

That adds (G - div F, τ b.grad v) in each cell (Brooks and Hughes). The true solution satisfies it
for any τ, so τ changes only the stability.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

# isort: split
import numpy as np

from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.symbols import NORMAL
from layerfem.fem.mapped.assembly import Assembler, gauss_rule
from layerfem.fem.mapped.boundary import NODES_ON, Boundary, Wall, not_finite, sides_on
from layerfem.fem.mapped.condensation import CondensedJacobian, Integrands, cell_matrices
from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame, State, batches
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.fem.tensor.axis import tabulate
from layerfem.mesh.patches import ALONG
from layerfem.ranks import on_each
from layergrid.grid import Floats, Indices


class _Side(NamedTuple):
    """Sides with a flux condition; `rows` are their cells' places in the run."""

    wall: Wall
    side: int
    rows: Indices
    frame: Frame

    def state(self, values: Floats) -> State:
        normal = self.frame.normal(self.side)
        components = dict(zip(NORMAL, (normal.real, normal.imag), strict=True))
        return self.frame.state(values[:, self.rows]) | components

    @property
    def length(self) -> Floats:
        return np.abs(self.frame.tangents[ALONG[self.side]])


class _Run:
    """Some of this rank's cells, with all that does not change between iterates."""

    def __init__(self, system: "MappedSystem", rows: Indices, w: MappedField) -> None:
        form, cells, points = system.form, system.assembler.cells[rows], gauss_rule(w.degree)[0]
        self.rows, self.frame = rows, Frame(w.mesh, cells, points, points)
        self.data = form.terms.values.data(DOUBLES, self.frame.where)
        order = np.argsort(cells)
        self.sides = [
            _Side(
                wall,
                side,
                order[np.searchsorted(cells[order], on)],
                Frame.on_side(w.mesh, on, side, points),
            )
            for wall in system.boundary.walls
            if not wall.fixed
            for side, on in sides_on(w.mesh, wall.arcs, cells)
        ]
        self.upwind = self._upwind(system, w) if form.convects and system.homotopy else None

    def _upwind(self, system: "MappedSystem", w: MappedField) -> Floats:
        """τ b along s and t, with 1/τ = 2 k |b| + k^4 K/2 + |c| on the square, for the degree k."""
        frame, own, k = self.frame, np.arange(system.form.size), w.degree
        state = frame.state(w.values[:, frame.cells])
        found = system.form.coefficients(frame.where, state, system.homotopy)
        K, a, b, c = (coefficient[own, own] for coefficient in found)
        gradients = np.array([(g.real, g.imag) for g in frame.gradients])
        flow = np.einsum("ix...,rx...->ir...", b - a, gradients)
        diffusion = np.einsum("ixy...,rx...,ry...->i...", K, gradients, gradients)
        speed = 2 * k * np.hypot(flow[:, 0], flow[:, 1])
        rate = speed + k**4 * diffusion / 2 + np.abs(c)
        return np.nan_to_num(flow / rate[:, None])


class MappedSystem:
    """R(u) = 0, where u is by unknown and by this rank's degrees of freedom, ghosts included."""

    arithmetic = DOUBLES

    def __init__(
        self,
        form: WeakForm,
        boundary: Boundary,
        w: MappedField,
        homotopy: float,
        assembler: Assembler,
    ) -> None:
        self.form, self.boundary, self.homotopy, self._w = form, boundary, homotopy, w
        self.linear = all(t.linear for t in (form.terms, *(wall.terms for wall in boundary.walls)))
        self.assembler = assembler
        given = boundary.values(w.mesh, w.degree)[:, assembler.cells]
        self._conditions = [assembler.dirichletbc(values) for values in given]
        self._fixed = np.zeros((form.size, assembler.size), dtype=bool)
        for fixed, condition in zip(self._fixed, self._conditions, strict=True):
            fixed[condition.dof_indices()[0]] = True
        points, self._weights = gauss_rule(w.degree)
        rows = batches(np.arange(len(assembler.cells)), form.size**2 * 2 * len(points) ** 2)
        with DOUBLES.active():
            self._runs = [_Run(self, run, w) for run in rows]
        # From values at the Gauss points of a side, to the polynomial with the same load.
        basis = tabulate(w.degree, points)
        tested = basis.T * self._weights
        self._projection = np.linalg.solve(tested @ basis, tested).T

    def coefficients(self, w: MappedField) -> Floats:
        """The nodal values, with those of the Dirichlet conditions."""
        u = np.empty(self._fixed.shape)
        u[:, self.assembler.dofs] = w.values[:, self.assembler.cells]
        for part, condition in zip(u, self._conditions, strict=True):
            part[:] = self.assembler.with_ghosts(part)
            condition.set(part)
        return u

    def function(self, u: Floats) -> MappedField:
        """The function, whole on every rank."""
        values = np.zeros(self._w.values.shape)
        values[:, self.assembler.cells] = u[:, self.assembler.dofs]
        self.assembler.comm.Allreduce(MPI.IN_PLACE, values)
        return MappedField(self._w.mesh, values)

    def norms(self, u: Floats) -> Floats:
        """The largest absolute value of each unknown; infinite if one is not finite."""
        sizes = np.nan_to_num(np.abs(u).max(axis=1, initial=0), nan=np.inf, posinf=np.inf)
        self.assembler.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return np.asarray(sizes)

    def residual(self, u: Floats) -> Floats:
        """What is left of the equation of each owned node."""
        dofs, count = self.assembler.dofs, len(self._weights)
        terms = np.zeros((self.form.size, len(dofs), count, count, 3))
        inflow = np.zeros((self.form.size, *dofs.shape, 2))
        for run in self._runs:
            values = u[:, dofs[run.rows]]
            terms[:, run.rows] = self._terms(run, values)
            for side in run.sides:
                load = -side.wall.terms(side.frame.where, side.state(values))[0] * side.length
                i, rows, (s, t) = side.wall.unknown, run.rows[side.rows], NODES_ON[side.side]
                inflow[i, rows, s, t, ALONG[side.side]] = load.reshape(-1, count) @ self._projection
        residual = np.array(
            [self.assembler.vector(*pair) for pair in zip(terms, inflow, strict=True)]
        )
        for part, condition in zip(residual, self._conditions, strict=True):
            condition.set(part, alpha=0.0)
        residual[:, self.assembler.owned :] = 0
        return residual

    def linearise(self, u: Floats, inverse_step: float = 0.0) -> CondensedJacobian:
        """The factors of R'(u) + M/dt."""
        with DOUBLES.active():
            return CondensedJacobian(self.assembler, self._fixed, self._matrices(u, inverse_step))

    def crosses_pole(self, before: Floats, after: Floats) -> bool:
        """Whether a denominator changes its sign at a quadrature point."""
        crossed = False
        for run in self._runs if self.form.denominators.expressions else ():
            dofs, frame = self.assembler.dofs[run.rows], run.frame
            old, new = (
                self.form.denominators(frame.where, frame.state(u[:, dofs]))
                for u in (before, after)
            )
            crossed |= any((a * b < 0).any() for a, b in zip(old, new, strict=True))
        return bool(self.assembler.comm.allreduce(crossed, MPI.LOR))

    def check_data(self) -> None:
        """Refuse a linear problem whose terms have no value at a quadrature point."""

        def check() -> None:
            for run in self._runs:
                values = np.zeros_like(self._w.values[:, run.frame.cells])
                if (bad := ~np.isfinite(self._terms(run, values)).all(axis=(0, -1))).any():
                    raise not_finite("the equation", run.frame.points[bad][0])
                for side in run.sides:
                    load = side.wall.terms(side.frame.where, side.state(values))[0] * side.length
                    if (bad := ~np.isfinite(load)).any():
                        what = "the normal derivative that a condition gives"
                        raise not_finite(what, side.frame.points[bad][0])

        with DOUBLES.active():
            on_each(self.assembler.comm, check)

    def _terms(self, run: _Run, values: Floats) -> Floats:
        """G, F_s and F_t on the square, by unknown, cell and point."""
        frame, form = run.frame, self.form
        state = frame.state(values, 3 if run.upwind is None else 6)
        rows = form.terms.values.finish(DOUBLES, run.data, state)
        terms = np.zeros((form.size, *frame.shape, 3))
        divergences = [] if run.upwind is None else form.divergences(frame.where, state)
        for i in range(form.size):
            lower = self.homotopy * rows[3 * i] if self.homotopy else 0.0
            terms[i, ..., 0] = lower
            for r in 1, 2:
                flux = frame.chain(1)[r] * rows[3 * i + 1] + frame.chain(2)[r] * rows[3 * i + 2]
                if run.upwind is not None:
                    flux += run.upwind[i, r - 1] * (lower - divergences[i])
                terms[i, ..., r] = flux
        return np.asarray(terms * frame.area[..., None])

    def _matrices(self, u: Floats, inverse_step: float) -> Iterator[Floats]:
        size, degree = self.form.size, self._w.degree
        nodes = (degree + 1) ** 2
        for run in self._runs:
            values = u[:, self.assembler.dofs[run.rows]]
            matrix = np.zeros((len(run.rows), size, nodes, size, nodes))
            for (i, j), integrands in self._integrands(run, values, inverse_step).items():
                matrix[:, i, :, j] = cell_matrices(run.frame, degree, integrands)
            for side in run.sides:
                weights = side.length * self._weights.reshape(side.frame.shape[1:])
                found = side.wall.terms.linearised(side.frame.where, side.state(values))
                for (_, j, jet), factor in found.items():
                    trials = side.frame.chain(jet).items()
                    integrands = {(0, r): -weights * factor * chain for r, chain in trials}
                    block = cell_matrices(side.frame, degree, integrands)
                    matrix[side.rows, side.wall.unknown, :, j] += block
            yield matrix.reshape(len(run.rows), size * nodes, size * nodes)

    def _integrands(
        self, run: _Run, values: Floats, inverse_step: float
    ) -> dict[tuple[int, int], Integrands]:
        """The derivative of `_terms`, by equation and unknown."""
        frame, form = run.frame, self.form
        state = frame.state(values, 3 if run.upwind is None else 6)
        weights = frame.area * np.outer(self._weights, self._weights)
        blocks: dict[tuple[int, int], Integrands] = defaultdict(dict)

        def add(i: int, j: int, tests: dict[int, Floats], jet: int, factor: Floats) -> None:
            for r, test in tests.items():
                weighted = weights * factor * test
                for c, trial in frame.chain(jet).items():
                    blocks[i, j][r, c] = blocks[i, j].get((r, c), 0.0) + weighted * trial

        def upwind(i: int) -> dict[int, Floats]:
            return {} if run.upwind is None else {1: run.upwind[i, 0], 2: run.upwind[i, 1]}

        for (row, j, jet), factor in form.terms.linearised(frame.where, state).items():
            i, entry = divmod(row, 3)
            if entry:
                add(i, j, frame.chain(entry), jet, factor)
            elif self.homotopy:
                add(i, j, frame.chain(0) | upwind(i), jet, self.homotopy * factor)
            if inverse_step and i == j and entry == jet > 0:
                add(i, i, frame.chain(0), 0, factor * inverse_step / self._w.mesh.patches.size**2)
        if run.upwind is not None:
            for (i, j, jet), factor in form.divergences.linearised(frame.where, state).items():
                add(i, j, upwind(i), jet, -factor)
        return blocks
