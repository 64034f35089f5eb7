"""Whether the solution of one equation is stable, in a nodal basis."""

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.protocols import Approximation, DiscreteSystem, Jacobian

_DIFFERENCE = 1e-6


def obeys_maximum_principle[F: Approximation](
    w: F, system: DiscreteSystem[F], jacobian: Jacobian
) -> bool | None:
    """Whether the principal eigenvalue of the linearised operator L is positive.

    Solve L z = |L 1|. If L is stable, then z >= 0. If not, the eigenvalue of L v = λ |L 1| v lies
    in [-1, 0), and testing with its positive adjoint eigenfunction shows that z <= -1 somewhere.
    """
    with DOUBLES.active():
        u, step = system.coefficients(w), _DIFFERENCE * (float(w.sizes[0]) or 1.0)
        z = jacobian.solve(np.abs(system.residual(u + step) - system.residual(u)) / step)
        lowest = -system.norms(np.minimum(z, 0.0))[0]
    return bool(lowest > -0.5) if np.isfinite(lowest) else None
