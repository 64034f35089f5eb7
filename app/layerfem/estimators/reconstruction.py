"""The estimator of Linß's talk for u_t - k u_xx + c u = f, by elliptic reconstruction.

It bounds the error at the final time. docs/explanation/linss-estimator-in-time.md derives it.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Legendre

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.estimators.linss_formulas import cell_term, difference_weights
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.symbols import Symbol, T, X, symbols_in
from layerfem.fem.basis import table
from layerfem.fem.interval.profiles import initial_profile
from layerfem.fem.interval.sampling import sampling_table
from layerfem.fem.interval.slab import coordinates, in_time, legendre_table
from layerfem.fem.interval.step import projection
from layerfem.mesh.moving import MovingMesh
from layerfem.mesh.rules import chebyshev
from layerfem.problem.compiled import Entry
from layerfem.solvers.steppers import Step, Stepper, initial_rates
from layergrid.grid import Floats, Grid

_SAMPLING = 1.42
"""A polynomial reaches 1/sqrt(2) of its maximum on twice as many Chebyshev points."""

_FINE = np.linspace(0, 1, 2001)


class Reconstruction:
    """The estimator on one mesh.

    Args:
        equations: The problem.
        grid: The mesh.
        degree: The degree in x.
        name: Which of Linß's elliptic estimators to use.

    Raises:
        InputError: If the problem is not of that form.
    """

    def __init__(self, equations: TransientEquations, grid: Grid, degree: int, name: str) -> None:
        self.equations, self.grid, self.degree, self._name = equations, grid, degree, name
        self._gauss, self._samples = table(degree, ("gauss", degree + 4)), sampling_table(degree)
        # Functions of x are held at the Gauss points, and then at the samples.
        self._points = np.append(self._gauss.points, self._samples.points)
        self._modes = np.hstack([self._gauss.derivatives[0], self._samples.derivatives[0]])
        self._check_form()
        mesh = MovingMesh.fixed(grid, equations.span[0], 0.0, 1.0)
        where, state = coordinates(equations, mesh, np.zeros(1), self._points), _zero_state()
        self._a = equations.values(equations.strong, DOUBLES, where, state)[1]
        partials = equations.jacobian(equations.strong, DOUBLES, where, state)
        self._k = float(-partials[Entry(0, 0, 2)] / self._a)
        self._c = np.zeros((grid.cells, len(self._points))) + partials[Entry(0, 0, 0)] / self._a
        self._c = self._c.reshape(grid.cells, -1)
        self._initial = initial_profile(equations)(grid, self._points)[0]
        self._check_values()

    def estimate(self, steps: Sequence[Step], stepper: Stepper) -> dict[str, float]:
        """eta_space, eta_time and their sum eta."""
        nodes, length = stepper.nodes, steps[0].slab.mesh.length
        s = chebyshev(2 * len(nodes) + 2)
        to_modes = np.linalg.inv(legendre_table(len(nodes), nodes))
        lagrange, slopes = (legendre_table(len(nodes), s, order) @ to_modes for order in (0, 1))
        shape = Legendre([0, 0.5] if stepper.trapezoidal else to_modes[:, 0], domain=[0, 1])
        moments = 1 if stepper.trapezoidal else stepper.stages - 1
        areas = [np.abs(shape.integ(m, lbnd=0)(_FINE)).mean() * 1.01 for m in (0, moments)]
        variations = np.abs(np.diff(legendre_table(len(nodes), _FINE) @ to_modes, axis=0)).sum(
            axis=0
        )
        in_space = in_steps = 0.0
        for number, (slab, rates) in enumerate(steps):
            left = (len(steps) - 1 - number) * length
            decay = self._semigroup(0, left)
            f, between = self._source(slab.mesh, nodes), self._source(slab.mesh, s)
            w, w_t = slab.coefficients(nodes)[0] @ self._modes, rates[0] @ self._modes
            q = f - self._c * w - w_t
            missed = np.abs(between - in_time(lagrange, f[None])[0]).max()
            if number:
                drift = max(map(self._elliptic, in_time(slopes, (q - q[-1])[None])[0])) * _SAMPLING
            else:
                # The reconstruction at the start is the initial value itself.
                each = [np.abs(self._initial - w[0]).max() * _SAMPLING, *map(self._elliptic, q[1:])]
                drift = 1.01 * variations @ each + each[0]
                exact = initial_rates(self.equations, self.grid, self._points)[0]
                missed += np.abs(exact - w_t[0]).max() * np.abs(lagrange[:, 0]).max()
            start = slab.coefficients(nodes[:1], 1)[0, 0] @ self._modes / length
            defect = np.abs(start - w_t[0]).max() * (2 if stepper.trapezoidal else 1)
            smoothed = areas[1] * length**moments * self._semigroup(moments, left)
            in_space += decay * drift
            in_steps += (
                _SAMPLING
                * length
                * (_SAMPLING * decay * missed + defect * min(areas[0] * decay, smoothed))
            )
        in_space += self._elliptic(q[-1]) + 4 * len(steps) * DOUBLES.epsilon * np.abs(w).max()
        parts = {"eta_space": float(in_space), "eta_time": float(in_steps)}
        return parts | {"eta": sum(parts.values())}

    def _elliptic(self, q: Floats) -> float:
        """Linß's estimator for the w with k (w', v') = (q, v), where q holds -c w."""
        count, r = len(self._gauss.points), self.degree
        projected = q[:, :count] @ projection(r)
        oscillation = np.abs((q - projected @ self._modes) / self._c).max()
        knots = projected @ table(r, ("equispaced", r + 1)).derivatives[0] / self._k
        plus, minus = (knots @ np.array(difference_weights(r), dtype=float)).T
        gamma = np.full(self.grid.cells, math.sqrt(self._c.min() / self._k))
        sums = self.grid.widths, np.abs(plus + minus), np.abs(plus - minus), gamma
        # Theorem 1 divides by k, and so magnifies rounding in wide cells. Theorem 1' holds as well.
        eta_D = min(cell_term(name, r, *sums).max() for name in (self._name, "linss-talk-robust"))
        return float(_SAMPLING * oscillation + eta_D)

    def _semigroup(self, order: int, t: float) -> float:
        """A bound of the maximum norm of L^order exp(-t L), from Cauchy's formula on a circle."""
        low, high = float(self._c.min()), float(self._c.max())
        if not order or not t:
            return math.inf if order else math.exp(-low * t)
        span = min(t, order / high)
        exponent = -low * (t - span) - 0.1 * (high + low) * span + 1.17 * (high - low) * span
        return float(1.3 * math.factorial(order) * (1.25 / span) ** order * math.exp(exponent))

    def _source(self, mesh: MovingMesh, s: Floats) -> Floats:
        where = coordinates(self.equations, mesh, s, self._points)
        rest = self.equations.values(self.equations.strong, DOUBLES, where, _zero_state())[0]
        return np.zeros((len(s), *self._c.shape)) - rest / self._a

    def _check_form(self) -> None:
        equations, derivatives = self.equations, self.equations.strong.derivatives
        constants = [derivatives.get(Entry(0, 0, 2), X), equations.strong.expressions[-1]]
        if not (
            equations.linear
            and equations.diffuses == equations.evolves == [True]
            and derivatives.keys() == {Entry(0, 0, 0), Entry(0, 0, 2)}
            and not symbols_in(*constants) & {X, T}
            and T not in symbols_in(derivatives[Entry(0, 0, 0)])
            and not any(equations.natural)
            and len(equations.breakpoints.places) == len(equations.epochs.places) == 2
            and T not in symbols_in(*equations.conditions.expressions)
        ):
            self._refuse()

    def _check_values(self) -> None:
        ends = self._initial[[0, -1], [len(self._gauss.points), -1]]
        conditions = self.equations.conditions
        defects = self.equations.values(conditions, DOUBLES, {}, state_of([ends]))
        agree = np.abs(defects).max() <= 16 * DOUBLES.epsilon * np.abs(self._initial).max()
        if not (agree and self._k > 0 and self._c.min() > 0):
            self._refuse()

    def _refuse(self) -> None:
        self.equations.refuse(
            "with time, Linß's estimator is for u_t - k*u_xx + c(x)*u = f(x, t) with a constant k >"
            " 0, c > 0, smooth data, and constant values at the ends that u has at the start;"
            " leave out the estimator"
        )


def _zero_state() -> dict[Symbol, Floats]:
    return state_of([[np.zeros(())]] * 3)
