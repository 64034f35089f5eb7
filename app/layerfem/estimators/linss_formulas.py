"""The formulas of Linß's maximum-norm estimators, for -u'' + c u = f on one cell of degree r.

The equation is divided by its diffusion, so his eps is 1. "The paper" is Appl. Math. 59 (2014),
241-256, and "the talk" is his in Prague, May 2012. docs/explanation/linss-estimator.md has proofs.
"""

from functools import cache
from math import comb, factorial

import numpy as np

from layerfem.expressions.arithmetic import Array
from layerfem.fem.basis import table


@cache
def talk_constants(r: int) -> tuple[float, float]:
    """alpha_r and beta_r of the talk: the largest (r-1)-th derivatives of p and p (t - 1/2).

    Here p = (t (t - 1))^r. By Rodrigues' formula they are r! and r!/2 times the integrals of the
    Legendre polynomials P_r and P_(r+1), which peak at the Gauss points.
    """
    alpha, beta = (
        float(np.abs(table(n + 1, ("gauss", n)).derivatives[0][-1]).max()) for n in (r, r + 1)
    )
    return factorial(r) * alpha, factorial(r) * beta / 2


def paper_constants(r: int) -> tuple[float, float]:
    """alpha_r and beta_r of the paper, above its (3.9)."""
    alpha, beta = talk_constants(r)
    return 2 * alpha, 2 * (r - 1) / (2 * r + 1) * beta


def difference_weights(r: int) -> list[list[int]]:
    """By point: the weights of D_+ and of the talk's D_-, without their factor (r/h)^(r-1)."""
    weights = [(-1) ** (r - 1 - j) * comb(r - 1, j) for j in range(r)]
    return [list(pair) for pair in zip([0, *weights], [*weights, 0], strict=True)]


def paper_theorem_1(r: int, total: Array, gap: Array) -> Array:
    """eta_D/h^2 of the paper's (3.10), from h^(r-1) times |D_+ + D_-| and |D_+ - D_-|."""
    alpha, beta = paper_constants(r)
    return (alpha * (total + gap) / 2 + r * beta * gap) / float(factorial(2 * r))


def talk_theorem_1(r: int, total: Array, gap: Array) -> Array:
    """The same for Theorem 1 of the talk."""
    alpha, beta = talk_constants(r)
    return (alpha * total + 2 * r / (2 * r + 1) * beta * gap) / float(factorial(2 * r))


def talk_theorem_1_prime(r: int, total: Array, gap: Array, h_gamma: Array) -> Array:
    """The same for Theorem 1' of the talk, which grows like 1/eps and not 1/eps^2."""
    alpha, beta = talk_constants(r)
    alpha_bar = np.minimum(2 * alpha, float(factorial(r)) / h_gamma)
    beta_bar = np.minimum(2 * beta, float(factorial(r)) / (2 * h_gamma))
    return 2 * (alpha_bar * total + r / (2 * r + 1) * beta_bar * gap) / float(factorial(2 * r))


def cell_term(name: str, r: int, h: Array, total: Array, gap: Array, gamma: Array) -> Array:
    """A cell's eta_D, from the absolute sum and difference of the two weighted sums of q."""
    if name == "linss-printed" and r % 2 == 0:
        total, gap = gap, total  # The printed D_- has the opposite sign.
    if name == "linss-talk-robust":
        term = talk_theorem_1_prime(r, total, gap, h * gamma)
    else:
        term = (talk_theorem_1 if name == "linss-talk" else paper_theorem_1)(r, total, gap)
    return float(r) ** (r - 1) * term * h * h
