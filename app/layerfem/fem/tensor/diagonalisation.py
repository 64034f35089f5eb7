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

    Attributes:
        modes: The eigenvalues and eigenvectors, for each part of `fold`.
    """

    def __init__(self, operator: Floats, mass: Floats, shift: float) -> None:
        self.shift = shift
        self._mirrored = len(mass) > 1 and _is_mirrored(operator) and _is_mirrored(mass)
        halves = ([self.fold(h.T)[k] for k, h in enumerate(self.fold(m))] for m in (operator, mass))
        self.modes = [_eigenpairs(a, m, shift) for a, m in zip(*halves, strict=True)]

    def fold(self, values: Floats) -> list[Floats]:
        """The even and the odd part of each column; without the symmetry, the whole."""
        if not self._mirrored:
            return [values]
        odd, mirror = len(values) // 2, values[::-1]
        return [values[:-odd] + mirror[:-odd], values[:odd] - mirror[:odd]]

    def unfold(self, parts: list[Floats]) -> Floats:
        """The transpose of `fold`."""
        if not self._mirrored:
            return parts[0]
        (even, odd), half = parts, len(parts[1])
        values = np.empty_like(even, shape=(len(even) + half, even.shape[1]))
        np.add(even[:half], odd, out=values[:half])
        np.subtract(even[:half], odd, out=values[::-1][:half])
        values[half:-half] = 2 * even[half:]
        return values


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
        shift = x.shift + y.shift
        self._factors = [
            [1 / (a[:, None] + b - shift * a[:, None] * b) for b, _ in y.modes] for a, _ in x.modes
        ]

    def __call__(self, load: Floats) -> Floats:
        """The solution for one load."""
        x, y, halves = self._x, self._y, []
        for (_, in_x), half, factors in zip(x.modes, x.fold(load), self._factors, strict=True):
            parts = []
            for (_, in_y), part, factor in zip(y.modes, y.fold(half.T), factors, strict=True):
                modes = in_x.T @ part.T @ in_y
                modes *= factor
                parts.append((in_x @ modes @ in_y.T).T)
            halves.append(y.unfold(parts).T)
        return x.unfold(halves)
