"""Pseudo-arclength steps along a branch R(u, s) = 0, and the folds between them (Keller 1977).

With z = du/ds = -R_u^-1 R_s, a step of length h from (u0, s0) along the tangent (t, r) solves

    R(u, s) = 0,    a <t, u - u0>/<t, t> + (1 - a) (s - s0)/r = h,

by Newton's method with bordering, which needs only solves with R_u. The weight a is the share of u
in the tangent's length. At a fold r = 0 and a = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from layerfem.errors import DivergenceError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.protocols import Approximation, DiscreteSystem, Discretisation, Jacobian
from layerfem.solvers.newton import Solved
from layerfem.solvers.rough import Member
from layergrid.grid import Floats

type Family[F: Approximation] = Callable[[float], Member[F]]

# Heuristics. They steer the search, and no error bound depends on them.
_DIFFERENCE = 1e-6  # In s, for R_s. Its error slows Newton's method a little, and moves no fold.
_LONGEST_DIFFERENCE = 1e-3
_MOST_STEPS = 8
_CONTRACTION = 0.6
_MAY_BE_ROUNDING = 1e-8
_MOST_SECANTS = 20
_FINEST = 1e-12
_NODES, _NODE_RATE = np.array([-5.0, -3, -1, 1, 3, 5]), 0.1


@dataclass(frozen=True, eq=False)
class Point[F: Approximation]:
    """A solution on a branch, with its direction.

    The tangent (t, r) has length 1 in the norm max(|t|/scale, |r|).

    Attributes:
        s: The parameter.
        w: The solution.
        ahead: w + t, on the same mesh; a function, so that it can be taken to another.
        rate: r, which changes its sign at a fold.
        scale: For each unknown, the size that changes are measured by.
        stable: Whether it is a stable steady state, if that is known.
    """

    s: float
    w: F
    ahead: F
    rate: float
    scale: Floats
    stable: bool | None = None


class Fold[F: Approximation](NamedTuple):
    """A fold of the discrete equations, and how far it may be off: in arclength, and in s."""

    point: Point[F]
    along: float
    error: float


def slope_in_parameter[F: Approximation](
    family: Family[F], s: float, w: F, jacobian: Jacobian, near: float | None = None
) -> Floats:
    """du/ds, with R_s by the difference from a nearby s. It may be not finite."""
    near = s - _DIFFERENCE if near is None else near
    found = []
    with DOUBLES.active():
        for space, homotopy in family(s), family(near):
            # Each from the same function, on which a stabilisation may depend.
            system = space.system(own := space.adopt(w, family(s).space), homotopy)
            u = system.coefficients(own)  # The parameter may be in the Dirichlet values.
            found.append((u, system.residual(u)))
        (u, residual), (other_u, other_residual) = found
        return (u - other_u - jacobian.solve(residual - other_residual)) / (s - near)


class Arc[F: Approximation]:
    """The branch beyond a point, on the mesh of one function of that point's problem."""

    def __init__(self, family: Family[F], point: Point[F], mesh: F) -> None:
        self._family, self._point = family, point
        self._space, homotopy = family(point.s)
        self._system = system = self._space.system(mesh, homotopy)
        self.origin, ahead = (
            values_on(self._space, system, w, mesh) for w in (point.w, point.ahead)
        )
        self.tangent = ahead - self.origin
        length = float((system.norms(self.tangent) / point.scale).max())
        self._weight = length**2 / (length**2 + point.rate**2)
        self._normal = self.tangent * self._weight / (self._inner(self.tangent, self.tangent) or 1)
        self._across = point.rate / (length**2 + point.rate**2)

    def at(self, length: float, accuracy: float) -> tuple[Point[F], Solved[F], int]:
        """The point at that distance, its equations, and the steps that Newton's method took.

        Raises:
            DivergenceError: If the corrections do not shrink.
        """
        point, before = self._point, np.inf
        u, s = self.origin + length * self.tangent, point.s + length * point.rate
        near, earlier = None, point.s
        with DOUBLES.active():
            for steps in range(1, _MOST_STEPS + 1):
                space, homotopy = self._family(s)
                system = space.system(w := self._function(u, s), homotopy)
                residual = system.residual(u := system.coefficients(w))
                if not np.isfinite(system.norms(residual)).all():
                    break
                # Setting a problem up costs more than a step, so earlier ones serve for R_s.
                if _DIFFERENCE < abs(s - earlier) < _LONGEST_DIFFERENCE:
                    near = earlier
                elif near is None or not _DIFFERENCE / 2 < abs(s - near) < _LONGEST_DIFFERENCE:
                    near = s - _DIFFERENCE
                jacobian = system.linearise(u)
                z = slope_in_parameter(self._family, s, w, jacobian, near)
                step, speed = -jacobian.solve(residual), self._along(z, 1.0)
                ds = (length - self._along(u + step - self.origin, s - point.s)) / speed
                step = step + ds * z
                size = max(float((system.norms(step) / point.scale).max()), abs(ds))
                stalled = not size <= _CONTRACTION * before
                if size <= accuracy or (stalled and size <= _MAY_BE_ROUNDING):
                    new = self._oriented(s + ds, u + step, z / speed, 1 / speed)
                    return new, Solved(new.w, system, jacobian), steps
                if stalled or size > 1 or system.crosses_pole(u, u + step):
                    break
                u, earlier, s, before = u + step, s, s + ds, size
        raise DivergenceError

    def fold(self, bracket: tuple[float, float], accuracy: float) -> Fold[F]:
        """The extremum of s near two distances.

        R_u is singular there, so the fold is interpolated from three points on each side. Leaving
        out the outer two shows the error.

        Raises:
            DivergenceError: If there is none near.
        """
        rate = (
            _NODE_RATE * accuracy**0.25
        )  # At the inner points; the error goes like its 4th power.
        centre, curvature = self._near_fold(bracket, max(accuracy / 100, _FINEST), rate)
        spacing = rate / max(curvature, 1.0)
        points = [self.at(centre + spacing * x, max(accuracy / 100, _FINEST))[0] for x in _NODES]
        s = np.array([point.s for point in points])
        curves = [
            Polynomial.fit(_NODES[k], s[k] - s[2], 2 * n - 1)
            for k, n in (np.s_[:, 3], np.s_[1:-1, 2])
        ]
        best, other = map(_extremum, curves)
        weights = np.linalg.solve(np.vander(_NODES).T, np.vander([best], len(_NODES))[0])
        own = (self._space.adopt(point.w, self._family(point.s).space) for point in points)
        u = np.tensordot(weights, [self._system.coefficients(w) for w in own], axes=1)
        turning = float(s[2] + curves[0](best))
        w, ahead = (self._function(v, turning) for v in (u, u + self.tangent))
        error = abs(curves[0](best) - curves[1](other)) + max(accuracy / 100, _FINEST)
        point = Point(turning, w, ahead, 0.0, self._point.scale)
        return Fold(point, spacing * abs(best - other), float(error))

    def _near_fold(
        self, bracket: tuple[float, float], accuracy: float, rate: float
    ) -> tuple[float, float]:
        """By the secant method: where r is well below `rate`, and the size of its slope there."""
        (a, b), span = bracket, abs(bracket[1] - bracket[0])
        before, after = (self.at(length, accuracy)[0].rate for length in bracket)
        for _ in range(_MOST_SECANTS):
            slope = (after - before) / (b - a) or np.inf
            a, b = b, b - float(np.clip(after / slope, -span, span))
            if abs(after) < rate * min(abs(slope), 1.0):
                return b, abs(slope)
            # Aim beside the fold, where R_u still has good factors.
            b += np.sign(a - b) * rate / 4 / max(abs(slope), 1.0)
            before, after = after, self.at(b, accuracy)[0].rate
        raise DivergenceError

    def _along(self, du: Floats, ds: float) -> float:
        return self._inner(self._normal, du) + self._across * ds

    def _inner(self, a: Floats, b: Floats) -> float:
        return self._space.total(float(np.vdot(a, b)))

    def _function(self, u: Floats, s: float) -> F:
        return self._family(s).space.adopt(self._system.function(u), self._space)

    def _oriented(self, s: float, u: Floats, t: Floats, r: float) -> Point[F]:
        scale = self._point.scale
        length = max(float((self._system.norms(t) / scale).max()), abs(r))
        return Point(s, self._function(u, s), self._function(u + t / length, s), r / length, scale)


def _extremum(curve: Polynomial) -> float:
    roots = np.asarray(curve.deriv().roots(), dtype=complex)
    inside = roots.real[(roots.imag == 0) & (np.abs(roots) < _NODES[-2])]
    if len(inside) != 1:
        raise DivergenceError
    return float(inside[0])


def values_on[F: Approximation](
    space: Discretisation[F], system: DiscreteSystem[F], w: F, mesh: F
) -> Floats:
    """The coefficients of any function in a system, which is on the mesh of another."""
    return system.coefficients(space.onto(w, mesh))
