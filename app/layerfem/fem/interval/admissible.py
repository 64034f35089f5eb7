"""Refusing a time-dependent problem that is not parabolic or too large, before its first step."""

from typing import NoReturn

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.basis import table
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.slab import coordinates
from layerfem.fem.protocols import Marks
from layerfem.mesh.moving import MovingMesh
from layerfem.problem.compiled import Entry

MAX_STEP_BYTES = 2 * 10**9

_SOON = 1e-6
"""The share of the time at which the terms are looked at, since at the start they may vanish."""

_ROUNDED = 1e-10
"""Heuristic: a share of the largest diffusion that counts as zero. It only picks the message."""


def check_parabolic(equations: TransientEquations, w: Field) -> None:
    """Check the terms at the initial values w.

    Raises:
        InputError: If one is not finite, or a diffusion vanishes or has the wrong sign.
    """
    gauss, size = table(w.degree, ("gauss", w.degree + 4)), equations.size
    start, end = equations.epochs.places[:2]
    mesh = MovingMesh.fixed(w.grid, start, 0.0, float(end - start))
    where = coordinates(equations, mesh, np.array([_SOON]), gauss.points)
    state = state_of(w.cells.sample(w.coefficients, gauss, order)[:, None] for order in (0, 1))
    blank = np.zeros((1, w.grid.cells, len(gauss.points)))
    terms = [term + blank for term in equations.values(equations.weak, DOUBLES, where, state)]
    partials = equations.jacobian(equations.weak, DOUBLES, where, state)

    def refuse(bad: Marks, message: str) -> NoReturn:
        _, cell, point = np.unravel_index(np.argmax(bad), bad.shape)
        place = w.grid.nodes[cell] + w.grid.widths[cell] * gauss.points[point]
        equations.refuse(message.format(f"{equations.problem.coordinates[0]} = {place:.4g}"))

    for i, name in enumerate(equations.problem.unknowns):
        if (bad := ~np.isfinite(terms[i] + terms[size + i] + terms[2 * size + i])).any():
            refuse(
                bad,
                f"at the start, the equation for {name} is not finite near {{}}; check for zero"
                " diffusion, a division by zero, or a root or logarithm of a negative number",
            )
        if not (equations.diffuses[i] and equations.evolves[i]):
            continue
        k = partials.get(Entry(i, i, 1), 0.0) + blank
        # Where k depends on u, projecting the initial values leaves rounding in place of zero.
        backwards = np.sign(k) * np.sign(terms[2 * size + i]) < 0
        faint = not (backwards & (np.abs(k) > _ROUNDED * np.abs(k).max())).any()
        if (bad := (k == 0) | (backwards & faint)).any():
            refuse(bad, f"the diffusion of {name} vanishes near {{}}; add a small constant to it")
        if backwards.any():
            refuse(
                backwards,
                f"near {{}} the diffusion of {name} runs backwards in time, which has no stable"
                " solution; check the signs of the derivative in t and of the second derivative",
            )


def step_bytes(size: int, cells: int, degree: int, stages: int) -> int:
    """The memory of a step's Jacobian: the matrix of each cell, its factors, and what is left."""
    return 8 * cells * (size * stages) ** 2 * (2 * (degree + 1) ** 2 + 40)


def check_size(equations: TransientEquations, cells: int, degree: int, stages: int) -> None:
    """Refuse a step that would take too much memory."""
    if (needed := step_bytes(equations.size, cells, degree, stages)) > MAX_STEP_BYTES:
        equations.refuse(
            f"a step would take {needed / 1e9:.3g} GB, and the limit is {MAX_STEP_BYTES / 1e9:g}"
            " GB; take fewer cells, unknowns or stages, or a lower degree"
        )
