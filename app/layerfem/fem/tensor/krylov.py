"""Restarted GMRES. SciPy's takes as long to import as a solve, and adds a product to each."""

from collections.abc import Callable

import numpy as np

from layergrid.grid import Floats

_RESTART = 24


def gmres(
    apply: Callable[[Floats], Floats], load: Floats, rtol: float, rounds: int
) -> tuple[Floats, float]:
    """The solution from a zero start, and its residual relative to the load (Saad and Schultz)."""
    basis, found = np.empty((_RESTART + 1, len(load))), np.zeros(len(load))
    whole, left = np.linalg.norm(load), np.inf
    for restarts in range(rounds):
        residual = load - apply(found) if restarts else load
        hessenberg, target = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
        target[0] = np.linalg.norm(residual)
        np.divide(residual, target[0], out=basis[0])
        for k in range(1, _RESTART + 1):
            vector = apply(basis[k - 1])
            for _ in range(2):  # Gram-Schmidt by matrix products needs a second pass.
                shares = basis[:k] @ vector
                vector -= shares @ basis[:k]
                hessenberg[:k, k - 1] += shares
            hessenberg[k, k - 1] = np.linalg.norm(vector)
            if not np.isfinite(hessenberg).all():
                return found, np.inf
            weights = np.linalg.lstsq(hessenberg[:, :k], target)[0]
            left = float(np.linalg.norm(hessenberg[:, :k] @ weights - target) / whole)
            if left < rtol or not hessenberg[k, k - 1]:
                return found + weights @ basis[:k], left
            np.divide(vector, hessenberg[k, k - 1], out=basis[k])
        found += weights @ basis[:-1]
    return found, left
