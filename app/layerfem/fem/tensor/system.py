"""The Galerkin equations of Q_k on a tensor mesh, without a matrix."""

from functools import cached_property
from typing import override

import numpy as np

from layerfem.expressions.symbols import U
from layerfem.fem.tensor.axis import Axis, Samples
from layerfem.fem.tensor.equation import Equation, Side, check_on_tensor
from layerfem.fem.tensor.fields import Field, Grids, Quadrilaterals
from layerfem.fem.tensor.galerkin import NodalSystem, with_dirichlet_values
from layerfem.fem.tensor.inverse import Inverse, Work
from layerfem.fem.tensor.operator import Operator
from layerfem.fem.tensor.quadrature import Rule, TensorRule
from layergrid.grid import Floats

_LINEAR_ACCURACY, _NEWTON_ACCURACY = 2e-8, 1e-5  # Of an iterative solve; heuristics.


def tensor_rule(grids: Grids, degree: int) -> TensorRule:
    """The rule with which the equations on a mesh are integrated."""
    return TensorRule(Rule(Axis(grids[0], degree)), Rule(Axis(grids[1], degree)))


class TensorSystem(NodalSystem):
    """(d_1 u_x, v_x) + (d_2 u_y, v_y) + (g(u), v) + <outflow(u), v> = `load`: Roos (6) and (13).

    The homotopy parameter divides the diffusion and the outflow. Without `direct`, linear solves
    iterate even if the operator separates. They leave errors below `floor`, relative to u.
    """

    def __init__(
        self,
        equation: Equation,
        rule: TensorRule,
        homotopy: float = 1.0,
        work: Work | None = None,
        *,
        direct: bool = True,
        floor: float = 0.0,
        diffusion: tuple[float, float] | None = None,
        load: Floats | None = None,
    ) -> None:
        super().__init__(equation)
        self.rule, self._homotopy, self._load = rule, homotopy, load
        self._work, self._direct = work or Work(), direct
        self._floor = max(floor, self.arithmetic.epsilon / 2)
        d_1, d_2 = diffusion or equation.diffusion
        self._diffusion = d_1 / homotopy, d_2 / homotopy
        self._lower = equation.terms.lower
        self._fixed = [side for side in equation.sides if side.fixed]
        self._open = [side for side in equation.sides if not side.fixed]

    @override
    def coefficients(self, w: Field) -> Floats:
        return with_dirichlet_values(self.equation, w)

    @override
    def function(self, u: Floats) -> Field:
        x, y = self.rule.x.axis, self.rule.y.axis
        return Quadrilaterals((x.grid, y.grid), x.degree, u)

    @override
    def residual(self, u: Floats) -> Floats:
        if self._lower.linear:
            residual = self._operator(u) + self._source if u.any() else self._source.copy()
        else:
            residual = self._operator(u) + self.rule.integrate(self._integrand, u)
        if not self._fixed:
            self._conserve(u, residual)
        for side in self._open:
            along = self.rule.rules[1 - side.axis]
            outflow = along.on_side(self.equation, side, u[side.index], slope=False)
            residual[side.index] += along.tests.apply(outflow) / self._homotopy
        if self._load is not None:
            residual -= self._load
        for side in self._fixed:
            residual[side.index] = 0
        return residual

    @override
    def linearise(self, u: Floats, inverse_step: float = 0.0) -> Inverse:
        reaction = self._operator.reaction if self._lower.linear else self._reaction(u)
        if inverse_step:
            scale = min(np.array(self._diffusion) / np.square(self.equation.lengths))
            reaction = reaction + inverse_step * scale
        transfer: dict[Side, Floats] = {}
        for side in self._open:
            along = self.rule.rules[1 - side.axis]
            slopes = along.on_side(self.equation, side, u[side.index], slope=True)
            transfer[side] = slopes / self._homotopy
        jacobian = self._operator
        if transfer or reaction is not jacobian.reaction:
            jacobian = Operator(self.rule, self._diffusion, reaction, transfer)
        accuracy = _LINEAR_ACCURACY if self.linear else _NEWTON_ACCURACY
        stop = accuracy, self._floor, self.norms(u)[0]
        return Inverse(jacobian, self._fixed, *stop, self._work, direct=self._direct)

    @override
    def norms(self, u: Floats) -> Floats:
        return np.array([np.maximum(u.max(), -u.min())])

    @override
    def crosses_pole(self, before: Floats, after: Floats) -> bool:
        if (denominators := self._lower.denominators) is None:
            return False
        (x, y), formulas = self.rule.rules, self.equation.formulas(denominators)
        first, second = (
            formulas.on_tensor(x.samples, y.samples, {U: x.values.apply(y.values.apply(u, 1))})
            for u in (before, after)
        )
        return any((np.sign(a) * np.sign(b) < 0).any() for a, b in zip(first, second, strict=True))

    def _conserve(self, u: Floats, residual: Floats) -> None:
        """Make the equations sum to the integral of g, as they do without rounding.

        With no Dirichlet side, that sum alone sets the mean of u, and a weak reaction magnifies
        the rounding of the diffusion terms in it.
        """
        x, y = (rule.tests.apply(np.ones(len(rule.weights))) for rule in self.rule.rules)
        excess = residual.sum() - self.rule.integrate(self._integrand, u).sum()
        residual -= np.outer(excess * x / x.sum(), y / y.sum())

    def _integrand(self, _: slice, x: Samples, u: Floats) -> Floats:
        return self.equation.evaluate(self._lower.value, x, self.rule.y.samples, u)

    @cached_property
    def _source(self) -> Floats:
        source = self.rule.integrate(self._integrand)
        if not np.isfinite(source.sum()):
            for run, x in self.rule.strips:
                values = self._integrand(run, x, np.zeros((1, 1)))
                check_on_tensor(self.equation, values, x, self.rule.y.samples)
        return source

    @cached_property
    def _operator(self) -> Operator:
        """The part of the equation that is linear, without the sides."""
        reaction = self._reaction(None) if self._lower.linear else np.zeros((1, 1))
        return Operator(self.rule, self._diffusion, reaction, {})

    def _reaction(self, u: Floats | None) -> Floats:
        """dg/du at the points of the rule."""
        x, y = self.rule.rules
        in_y = None if u is None else y.values.apply(u, 1)
        whole = np.empty((0, 0))
        for run, part in self.rule.strips:
            there = 0.0 if in_y is None else x.axis.at(part).apply(in_y)
            values = self.equation.evaluate(self._lower.slope, part, y.samples, there)
            if not whole.size and len(values) < len(part):
                return values
            if not whole.size:
                whole = np.empty((len(x.samples), values.shape[1]))
            whole[run] = values
        return whole
