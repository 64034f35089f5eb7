"""The modal form of a cell's polynomial, and its tables at any precision.

On 0 <= t <= 1 the modes are 1 - t, t, and the integrals of the Legendre polynomials P_1, P_2, ...
in 2t - 1. They span the same space as the Lagrange element that DOLFINx assembles with. Solutions
are kept in this form because it is exact at any precision, because small high modes stay free of
the rounding of large values, and because a lower degree is a truncation.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np
from flint import arb, arb_mat

from layerfem.expressions.arithmetic import (
    DOUBLES,
    Arithmetic,
    Array,
    to_ball,
    to_floats,
    working_precision,
)
from layerfem.mesh.rules import chebyshev, lobatto

type Rule = tuple[str, int]
"""A kind of points in the cell ("gauss", "equispaced", "lobatto", "chebyshev") and their number.

The kind "tanh-sinh" is Takahasi and Mori's rule, for integrands with a pole at an end.
"""

_TANH_SINH_REACH = 5.25
"""Its points are 1/(1 + exp(-pi sinh s)) for |s| up to this, which is 1e-130 from the ends."""

_TANH_SINH_BITS = 450


def modes(degree: int, t: Array, order: int = 0) -> Iterator[Array]:
    """The derivative of that order of each mode in turn, at the points `t`."""
    s, zero = 2 * t - 1, 0 * t
    if order > 2:
        # From P'_k - P'_(k-2) = (2k - 1) P_(k-1), where the slope of mode k + 1 is P_k.
        lower, found = list(modes(degree, t, order - 1)), [zero, zero]
        for k in range(1, degree):
            found.append(found[k - 1] + (4 * k - 2) * lower[k])
        yield from found
        return
    one = zero + 1
    yield from ((one - t, t), (-one, one), (zero, zero))[order]
    before, current, slope = one, s, one
    for k in range(2, degree + 1):
        after = ((2 * k - 1) * s * current - (k - 1) * before) / k
        if order == 2:
            yield 2 * slope
            slope = k * current + s * slope
        else:
            yield current if order else (after - before) / (4 * k - 2)
        before, current = current, after


def increments(coefficients: Array) -> Array:
    """Coefficients with the left value taken off, so that derivatives do not carry its rounding."""
    result = coefficients.copy()
    result[..., 1] = coefficients[..., 1] - coefficients[..., 0]
    result[..., 0] = 0
    return result


@dataclass(frozen=True, eq=False)
class Table:
    """The modes up to a degree at the points of a rule, rounded to one arithmetic."""

    degree: int
    rule: Rule
    arithmetic: Arithmetic

    @cached_property
    def points(self) -> Array:
        """The points in [0, 1], ascending."""
        return self._rounded(self._points)

    @cached_property
    def from_right(self) -> Array:
        """Which points are nearer to the right end."""
        return to_floats(self._points) > 0.5

    @cached_property
    def displacements(self) -> Array:
        """The signed distance of each point from the nearer end."""
        with self._precisely():
            return self._rounded(self._points - self.from_right.astype(int))

    @cached_property
    def derivatives(self) -> list[Array]:
        """Values, slopes and second derivatives in t, each indexed by mode and point."""
        return [self._rounded(self._modes(order)) for order in range(3)]

    @cached_property
    def weights(self) -> Array:
        """The weights of a Gauss or tanh-sinh rule."""
        return self._rounded(self._weights)

    @cached_property
    def interpolatory_weights(self) -> Array:
        """In doubles: those that integrate the interpolant; at Chebyshev points, Clenshaw's."""
        count = self.rule[1]
        legendre = np.polynomial.legendre.legvander(2 * to_floats(self.points) - 1, count - 1)
        return np.linalg.solve(legendre.T, np.eye(count)[0])

    @cached_property
    def tests(self) -> list[Array]:
        """By point and mode: what takes values to integrals against the modes, and their slopes.

        For a rule without `weights`, it is the interpolant of the values that is integrated.
        """
        with self._precisely():
            if self.rule[0] in ("gauss", "tanh-sinh"):
                return [self._rounded((self._modes(o) * self._weights).T) for o in (0, 1)]
            gauss = table(self.degree, ("gauss", self.degree + 1), self.arithmetic)
            interpolant = self._inverse @ gauss._modes(0) * gauss._weights
            return [self._rounded(interpolant @ gauss._modes(order).T) for order in (0, 1)]

    @cached_property
    def interpolation(self) -> Array:
        """By point and mode: what takes values at degree + 1 points to coefficients."""
        return self._rounded(self._inverse)

    def restriction(self, part: int, parts: int) -> Array:
        """What takes a cell's coefficients to those on one of its equal parts."""
        with self._precisely():
            values = np.array(list(modes(self.degree, (self._points + part) / parts)))
            return self._rounded(values @ self._inverse)

    def _precisely(self) -> AbstractContextManager[None]:
        # Balls widen by more than a bit with each step of the recurrence.
        spare = 64 + _TANH_SINH_BITS * (self.rule[0] == "tanh-sinh")
        return working_precision(self.arithmetic.bits + 4 * self.degree + spare)

    @cached_property
    def _quadrature(self) -> list[tuple[arb, arb]]:
        """The points, descending, and the weights on [-1, 1]."""
        kind, count = self.rule
        with self._precisely():
            if kind == "gauss":
                return [arb.legendre_p_root(count, k, weight=True) for k in range(count)]
            step, quarter = arb(2 * _TANH_SINH_REACH) / (count - 1), arb.pi() / 2
            places = [_TANH_SINH_REACH - k * step for k in range(count)]
            pairs = [(quarter * s.sinh(), quarter * s.cosh()) for s in places]
            return [(z.tanh(), step * rate / z.cosh() ** 2) for z, rate in pairs]

    @cached_property
    def _points(self) -> Array:
        kind, count = self.rule
        with self._precisely():
            points: Sequence[arb]
            if kind in ("gauss", "tanh-sinh"):
                points = [(1 - root) / 2 for root, _ in self._quadrature]
            elif kind == "equispaced":
                points = [to_ball(Fraction(k, count - 1)) for k in range(count)]
            else:
                points = [arb(t) for t in (lobatto if kind == "lobatto" else chebyshev)(count - 1)]
            return np.array(points, dtype=object)

    @cached_property
    def _weights(self) -> Array:
        with self._precisely():
            return np.array([weight / 2 for _, weight in self._quadrature], dtype=object)

    @cached_property
    def _inverse(self) -> Array:
        with self._precisely():
            return np.array(arb_mat(self._modes(0).tolist()).inv().tolist(), dtype=object)

    def _modes(self, order: int) -> Array:
        with self._precisely():
            return np.array(list(modes(self.degree, self._points, order)), dtype=object)

    def _rounded(self, balls: Array) -> Array:
        if self.arithmetic is DOUBLES:
            return np.ascontiguousarray(
                np.where(_holds_zero(balls).astype(bool), 0.0, to_floats(balls))
            )
        with self.arithmetic.active():
            return +balls


_holds_zero = np.frompyfunc(lambda ball: ball.contains(0), 1, 1)


@lru_cache(maxsize=256)
def table(degree: int, rule: Rule, arithmetic: Arithmetic = DOUBLES) -> Table:
    """The table of a degree and a rule."""
    return Table(degree, rule, arithmetic)


def interpolation_table(degree: int, arithmetic: Arithmetic = DOUBLES) -> Table:
    """The table at degree + 1 points, both ends among them, at which interpolation is stable."""
    return table(degree, ("chebyshev", degree + 1), arithmetic)
