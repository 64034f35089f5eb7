"""Fast diagonalisation (Lynch, Rice and Thomas): the inverse of A_x ⊗ M_y + M_x ⊗ A_y."""

import numpy as np

from layergrid.grid import Floats


class Pencil:
    """The eigenpairs of M v = mu (A + shift M) v in one direction, with V^T (A + shift M) V = I.

    If the direction is its own mirror image, even and odd vectors are found apart, which takes a
    quarter of the work and halves that of each product.

    Args:
        operator: A.
        mass: M.
        shift: Makes A + shift M positive definite.
    """

    def __init__(self, operator: Floats, mass: Floats, shift: float) -> None:
        self.shift = shift
        self._mirrored = len(mass) > 1 and _is_mirrored(operator) and _is_mirrored(mass)
        halves = (
            [self._fold(h.T)[k] for k, h in enumerate(self._fold(m))] for m in (operator, mass)
        )
        pairs = [_eigenpairs(a, m, shift) for a, m in zip(*halves, strict=True)]
        self.values = np.concatenate([values for values, _ in pairs])
        self._vectors = [vectors for _, vectors in pairs]

    def analyse(self, load: Floats) -> Floats:
        """V^T times an array."""
        return np.vstack([v.T @ h for v, h in zip(self._vectors, self._fold(load), strict=True)])

    def synthesise(self, modes: Floats) -> Floats:
        """V times an array."""
        if not self._mirrored:
            return self._vectors[0] @ modes
        count, values = len(self._vectors[0]), np.zeros(modes.shape)
        even, odd = self._vectors[0] @ modes[:count], self._vectors[1] @ modes[count:]
        values[:count] = even
        values[::-1][:count] += even
        values[: len(odd)] += odd
        values[::-1][: len(odd)] -= odd
        return values

    def _fold(self, values: Floats) -> list[Floats]:
        if not self._mirrored:
            return [values]
        odd, mirror = len(values) // 2, values[::-1]
        return [values[:-odd] + mirror[:-odd], values[:odd] - mirror[:odd]]


def _is_mirrored(matrix: Floats) -> bool:
    size = np.sqrt(np.abs(np.diag(matrix)))
    return bool((np.abs(matrix - matrix[::-1, ::-1]) <= 1e-11 * size * size[:, None]).all())


def _eigenpairs(operator: Floats, mass: Floats, shift: float) -> tuple[Floats, Floats]:
    """Posed this way round, all eigenvalues are bounded, however thin the cells are."""
    shifted = operator + shift * mass
    scale = 1 / np.sqrt(np.diag(shifted))
    mass = mass * scale * scale[:, None]
    inverse = _inverse_lower(np.linalg.cholesky(shifted * scale * scale[:, None]))
    diagonal = np.diag(mass)
    if diagonal.min() > 1e-7 * diagonal.max():
        values, vectors = np.linalg.eigh(inverse @ mass @ inverse.T)
    else:  # Cells graded into a corner: singular values keep twice as many decades apart.
        vectors, roots, _ = np.linalg.svd(inverse @ np.linalg.cholesky(mass))
        values = roots**2
    return values, scale[:, None] * _flushed(inverse.T @ _flushed(vectors))


def _flushed(matrix: Floats) -> Floats:
    """Entries decay exponentially, and products that underflow are very slow."""
    matrix[np.abs(matrix) < 1e-70] = 0
    return matrix


def _inverse_lower(lower: Floats) -> Floats:
    """The inverse of a triangular matrix. NumPy has none, and SciPy takes too long to import."""
    half = len(lower) // 2
    if half < 32:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = _inverse_lower(lower[:half, :half])
    second = inverse[half:, half:] = _inverse_lower(lower[half:, half:])
    inverse[half:, :half] = _flushed(-second @ (lower[half:, :half] @ first))
    return inverse


class FastInverse:
    """Solves the tensor system by four matrix products."""

    def __init__(self, x: Pencil, y: Pencil) -> None:
        self._x, self._y = x, y
        rows = y.values[:, None]
        self._eigenvalues = rows + x.values - (x.shift + y.shift) * rows * x.values

    def __call__(self, load: Floats) -> Floats:
        """The solution for one load."""
        modes = self._y.analyse(self._x.analyse(load).T)
        modes /= self._eigenvalues
        return self._x.synthesise(self._y.synthesise(modes).T)
