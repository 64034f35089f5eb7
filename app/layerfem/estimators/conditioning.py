"""Telling a sensitive problem from a singular one, where no barrier vouches for its stability.

A discrete problem is only as near to singular as its discretisation error and rounding allow, so a
small residual and a moderate discrete response prove nothing. The response must also stay the same
on a finer mesh.
"""

import numpy as np

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import DOUBLES, Array, Balls, to_floats
from layerfem.fem.basis import table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.interval.system import GalerkinSystem

# Heuristics of an estimate; no bound depends on them. The first three are amplifications.
_HARMLESS = 1e3  # Below this, it is not checked.
_NEAR_ROUNDING = 1e7  # From here on, the factors are checked against the operator in more digits.
_HOPELESS = 1e15  # The rounding of the coefficients alone may cause this.
_AGREEMENT = 1.2  # The ratio between two meshes at which it has settled.
_INVERSE_ITERATIONS = 6
_PROBE = 1e-11  # The relative step of a central difference in `_PROBE_DIGITS`.
_PROBE_DIGITS = 40
_FAITHFUL = 0.2  # The relative error with which the factors must give a mode back.


def hidden_growth(w: Field, jacobian: Linearisation, weights: Array) -> float:
    """How much more the problem amplifies than its discretisation shows: a factor of at least 1.

    Args:
        w: The solution.
        jacobian: The linearisation there.
        weights: By unknown and cell, the size and sign of the operator.

    Raises:
        SingularError: If the amplification does not settle as the mesh is refined.
    """
    first, mode = _growth(jacobian, weights)
    if first < _HARMLESS:
        return 1.0
    system, w, previous = jacobian.system, w.converted(DOUBLES), first
    if first > _NEAR_ROUNDING and not _is_faithful(jacobian, w, mode):
        raise SingularError
    for parts in 2, 3:
        if not previous < _HOPELESS:
            break
        cells = Cells(w.grid, DOUBLES, system.equations.breakpoints, parts)
        finer = GalerkinSystem(system.equations, cells, w.degree, system.scheme)
        growth, _ = _growth(Linearisation(finer, w.split(parts)), np.repeat(weights, parts, axis=1))
        if 1 / _AGREEMENT < growth / previous < _AGREEMENT:
            return max(1.0, growth / first)
        previous = growth
    raise SingularError


def _growth(jacobian: Linearisation, weights: Array) -> tuple[float, Array]:
    """By inverse iteration: 1 over the least eigenvalue relative to the weights; its mode."""
    system = jacobian.system
    gauss = table(system.degree, ("gauss", system.degree + 4))
    mass = gauss.derivatives[0] @ gauss.tests[0]
    z = np.random.default_rng(0).uniform(-0.5, 1, (*weights.shape, system.degree + 1))
    growths = []
    for _ in range(_INVERSE_ITERATIONS):
        load = (weights * system.cells.grid.widths)[..., None] * (z @ mass)
        for end in 0, 1:
            load[:, -end, end] *= jacobian.shares[end]
        z = to_floats(jacobian.solve(load))
        growths.append(np.abs(z @ gauss.derivatives[0]).max())
        z /= growths[-1]
    # Two steps, since eigenvalues of both signs may take turns.
    return float(np.sqrt(growths[-1]) * np.sqrt(growths[-2])), z


def _is_faithful(jacobian: Linearisation, w: Field, mode: Array) -> bool:
    """Whether the factors undo the true operator on a mode, or its eigenvalue is their rounding."""
    system, precise = jacobian.system, Balls(_PROBE_DIGITS)
    cells = Cells(w.grid, precise, system.equations.breakpoints)
    exact = GalerkinSystem(system.equations, cells, w.degree, system.scheme)
    step = _PROBE * (w.sizes.max() or 1.0)
    with precise.active():
        centre, change = precise.array(w.coefficients), precise.array(step * mode)
        image = (exact.residual(centre + change) - exact.residual(centre - change)) / (2 * step)
    missed = np.abs(to_floats(jacobian.solve(image)) - mode).max()
    return bool(missed < _FAITHFUL * np.abs(mode).max())
