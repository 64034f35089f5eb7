"""Where Newton's method starts on curved cells, and how far that is from pure diffusion."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from layerfem.errors import SolverError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame
from layerfem.fem.mapped.system import MappedSystem
from layerfem.fem.mapped.terms import Terms
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.mesh.rules import gauss, lobatto
from layerfem.mesh.strips import StripMesh
from layergrid.grid import Floats


def simple_starts(
    mesh: StripMesh,
    degree: int,
    given: list[Floats],
    diffusion: Callable[[MappedField], MappedSystem],
) -> Iterator[MappedField]:
    """One step with diffusion alone, the mean of each unknown's `given` values, and one more."""
    w = MappedField.constant(mesh, degree, [each.mean() if len(each) else 0.0 for each in given])
    if all(map(len, given)) and any(map(np.ptp, given)):
        system = diffusion(w)
        u = system.coefficients(w)
        with suppress(SolverError), DOUBLES.active():
            u = u - system.linearise(u).solve(system.residual(u))
        if np.isfinite(system.norms(u)).all():
            yield system.function(u)
    yield w
    yield MappedField(mesh, w.values + 1)


def interpolant(formulas: Terms, mesh: StripMesh, degree: int) -> MappedField:
    """That of a guess, with zero where it has no value."""
    frame = Frame(mesh, np.arange(mesh.cells), lobatto(degree), lobatto(degree))
    values = np.array([np.broadcast_to(each, frame.shape) for each in formulas(frame.where)])
    return MappedField(mesh, np.nan_to_num(values, posinf=0, neginf=0))


def stiffness(form: WeakForm, w: MappedField) -> float:
    """The largest mean of (L |b| + L² (|c| + |G|/|w|))/K, where L is half the domain's size."""
    (points, weights), own = gauss(3), np.arange(form.size)
    frame = Frame(w.mesh, np.arange(w.mesh.cells), points, points)
    state, length = frame.state(w.values), w.mesh.patches.size / 2
    with DOUBLES.active():
        K, _, b, c = form.coefficients(frame.where, state)
        lower = np.abs(
            [np.broadcast_to(g, frame.shape) for g in form.terms(frame.where, state)[::3]]
        )
        c = np.abs(c[own, own]) + lower / np.where(w.sizes, w.sizes, 1)[:, None, None, None]
        terms = length * np.abs(b).sum(axis=(1, 2)) + length**2 * c
        ratios = np.nan_to_num(terms / np.minimum(K[own, own, 0, 0], K[own, own, 1, 1]), posinf=0)
    areas = frame.area * np.outer(weights, weights)
    return float((ratios * areas).sum(axis=(1, 2, 3)).max() / areas.sum())
