"""Whether a solution on an interval is a stable steady state of u_t = the equation as written."""

from collections.abc import Callable

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.expressions.arithmetic import DOUBLES, Array, to_floats
from layerfem.fem.basis import Table
from layerfem.fem.interval.branches import gauss_samples, gauss_table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import WeakForm
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.problem.compiled import Entry
from layergrid.grid import Floats

_CLEARLY_NEGATIVE = 0.05  # Of a response that an instability takes below -1.

# Heuristics for Arnoldi's method.
_STEPS, _MOST_SHIFTS, _SHIFT_RATIO = 30, 4, 100.0
_NEUTRAL = 1e-8  # A growth rate, over the shift.


def _load(values: Floats, cells: Cells, points: Table, jacobian: Linearisation) -> Floats:
    """The residual of a source with these values at the Gauss points."""
    load = values @ points.tests[0] * cells.widths[:, None]
    load[:, 1:, 0] += load[:, :-1, 1]
    load[:, :-1, 1] = 0
    for end in 0, 1:
        load[:, -end, end] *= jacobian.shares[end]
    return load


def obeys_maximum_principle(w: Field, jacobian: Linearisation) -> bool:
    """Whether the principal eigenvalue of one linearised equation L is positive.

    Solve L z = m, where m > |c| for the reaction c, with likewise weighted loads at Robin ends. If
    L is stable, then z >= 0. If not, the eigenvalue of L v = λ m v lies in (-1, 0), and testing
    with its positive adjoint eigenfunction shows that z <= -1 somewhere.
    """
    system, points = jacobian.system, gauss_table(w)
    equations, cells = system.equations, w.converted(DOUBLES).cells
    with DOUBLES.active():
        k, c = _diffusion_and_reaction(system, w)
        weight = k / equations.length**2 + np.sign(k) * system.homotopy * np.abs(c)
        load = _load(np.where(np.isfinite(weight), weight, 0.0)[None], cells, points, jacobian)
        for end in (end for end in (0, 1) if jacobian.shares[end].any()):
            at, state = system.at_end(to_floats(w.coefficients), end, DOUBLES)
            own = equations.jacobian(equations.compiled.conditions[end], DOUBLES, at, state)
            robin = abs(own.get(Entry(0, 0, 0), 0.0)) * np.sign(own.get(Entry(0, 0, 1), 0.0))
            load[0, -end, end] += robin
        z = cells.sample(to_floats(jacobian.solve(load)), points, 0)
    return bool(z.min() >= -_CLEARLY_NEGATIVE * min(1.0, np.abs(z).max()))


def _diffusion_and_reaction(system: WeakForm, w: Field) -> tuple[Floats, Floats]:
    """The coefficients k and c of the linearised equation, by cell and Gauss point."""
    equations = system.equations
    if system.kernels and equations.compiled.plain_flux:
        partials = system.kernels.partials(w.coefficients)
        if partials is not None:
            return partials[0], partials[3]
    cells, samples = gauss_samples(equations, w)
    where, zero = cells.coordinate(gauss_table(w)), np.zeros(samples.shape[2:])
    found = equations.jacobian(equations.compiled.strong, DOUBLES, where, state_of(samples))
    return zero - found[Entry(0, 0, 2)], zero + found.get(Entry(0, 0, 0), 0.0)


def has_stable_spectrum(w: Field, system: WeakForm) -> bool | None:
    """Whether every eigenvalue of L v = λ M v has a positive real part; None if that is unclear.

    The eigenvalues of (L + σ M)^-1 σ M are σ/(σ + λ). The stable ones lie in the disc on the
    diameter [0, 1], so Arnoldi's method finds others first. The shifts σ go from the fastest
    reaction down to the slowest diffusion.
    """
    equations, points, size = system.equations, gauss_table(w), system.equations.size
    cells, samples = gauss_samples(equations, w)
    with DOUBLES.active():
        where, state = cells.coordinate(points), state_of(samples)
        found = equations.jacobian(equations.compiled.strong, DOUBLES, where, state)
        written = equations.evaluator(equations.compiled.diffusion)(DOUBLES, [where], state)
        diffusion = np.array([np.median(np.abs(values)) for values in written])
        mass = np.zeros(samples.shape[1:])
        for i in range(size):
            mass[i] = -found[Entry(i, i, 2)] / diffusion[i]
        slowest = diffusion.min() / equations.length**2
        rates = (np.max(np.abs(c / mass[i])) for (i, j, k), c in found.items() if i == j and not k)
        fastest = max([slowest, *rates])
        if not np.isfinite(fastest / slowest):
            return None
        count = min(1 + int(np.log(fastest / slowest) / np.log(_SHIFT_RATIO) + 0.5), _MOST_SHIFTS)
        doubtful = False
        for shift in np.geomspace(fastest, slowest, count):
            steps = shift * equations.length**2 / diffusion
            jacobian = Linearisation(system, w.coefficients, inverse_step=steps)

            def apply(v: Floats, shift: float = shift, own: Linearisation = jacobian) -> Floats:
                source = shift * mass * cells.sample(v, points, 0)
                return to_floats(own.solve(_load(source, cells, points, own)))

            values, errors = _ritz_values(apply, w)
            outside = np.abs(values - 0.5) - 0.5 - _NEUTRAL
            if (outside > 10 * errors).any():
                return False
            doubtful |= bool((outside > errors / 10).any())
    return None if doubtful else True


def _ritz_values(apply: Callable[[Floats], Floats], w: Field) -> tuple[Array, Floats]:
    """Arnoldi's method, in about the L2 product of the scaled unknowns; with the residuals."""
    sizes = np.where(w.sizes > 0, w.sizes, 1.0)[:, None, None]
    weights = np.sqrt(w.grid.widths)[:, None] / sizes
    start = np.random.default_rng(0).normal(size=w.coefficients.shape) * sizes
    basis, hessenberg = [apply(start) * weights], np.zeros((_STEPS + 1, _STEPS))
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(_STEPS):
        v = apply(basis[k] / weights) * weights
        for _ in range(2):  # Once leaves too much of the earlier vectors.
            parts = np.tensordot(basis, v, axes=3)
            v, hessenberg[: k + 1, k] = (
                v - np.tensordot(parts, basis, 1),
                hessenberg[: k + 1, k] + parts,
            )
        hessenberg[k + 1, k] = np.linalg.norm(v)
        basis.append(v / (hessenberg[k + 1, k] or 1.0))
    values, vectors = np.linalg.eig(hessenberg[:-1])
    return values, hessenberg[-1, -1] * np.abs(vectors[-1])
