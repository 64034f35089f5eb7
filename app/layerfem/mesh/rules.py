"""Gauss, Lobatto and Chebyshev points on [0, 1], in doubles."""

import math
from functools import cache

import basix
import numpy as np

from layergrid.grid import Floats


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The points and weights of Gauss's rule."""
    points, weights = np.array(np.polynomial.legendre.leggauss(count), dtype=float)
    return (points + 1) / 2, weights / 2


@cache
def lobatto(degree: int) -> Floats:
    """The degree + 1 nodes of DOLFINx's Lagrange element, ascending, with exact ends."""
    inner = basix.create_lattice(basix.CellType.interval, degree, basix.LatticeType.gll, False)[
        :, 0
    ]
    return np.array([0, *(inner - inner[::-1] + 1) / 2, 1], dtype=float)


def chebyshev(degree: int) -> Floats:
    """The degree + 1 extrema of a Chebyshev polynomial, both ends among them."""
    return np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2


def between_samples(density: int) -> float:
    """How far a polynomial of degree n can exceed its largest value at `chebyshev(density * n)`.

    The factor is 1/cos(pi/(2 density)), for each coordinate (Ehlich and Zeller 1964).
    """
    return 1 / math.cos(math.pi / (2 * density))
