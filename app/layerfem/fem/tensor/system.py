"""The Galerkin equations of Q_k on a tensor mesh, without a matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from layerfem.fem.tensor.axis import Axis, Samples
from layerfem.fem.tensor.equation import Equation, Side, check_on_tensor
from layerfem.fem.tensor.fields import Grids
from layerfem.fem.tensor.inverse import Inverse
from layerfem.fem.tensor.operator import Operator
from layerfem.fem.tensor.quadrature import Rule, TensorRule
from layergrid.grid import Floats


def tensor_rule(grids: Grids, degree: int) -> TensorRule:
    """The rule with which the equations on a mesh are integrated."""
    return TensorRule(Rule(Axis(grids[0], degree)), Rule(Axis(grids[1], degree)))


class TensorSystem:
    """(d_1 u_x, v_x) + (d_2 u_y, v_y) + (g(u), v) + <outflow(u), v> = `load`: Roos (6) and (13)."""

    def __init__(
        self,
        equation: Equation,
        rule: TensorRule,
        *,
        diffusion: tuple[float, float] | None = None,
        load: Floats | None = None,
    ) -> None:
        self.equation, self.rule, self.linear = equation, rule, equation.linear
        self._diffusion, self._load = diffusion or equation.diffusion, load
        self.direct = True
        self._lower = equation.terms.lower
        self._fixed = [side for side in equation.sides if side.fixed]
        self._open = [side for side in equation.sides if not side.fixed]

    def residual(self, state: Floats) -> Floats:
        """What is left of the equation of each node."""
        if self._lower.linear:
            residual = self._operator(state) + self._source if state.any() else self._source.copy()
        else:
            residual = self._operator(state) + self.rule.integrate(self._integrand, state)
        for side in self._open:
            along = self.rule.rules[1 - side.axis]
            outflow = along.on_side(self.equation, side, state[side.index], slope=False)
            residual[side.index] += along.tests.apply(outflow)
        if self._load is not None:
            residual -= self._load
        for side in self._fixed:
            residual[side.index] = 0
        return residual

    def linearise(self, state: Floats) -> Callable[[Floats], Floats]:
        """The inverse of the Jacobian."""
        reaction = self._operator.reaction if self._lower.linear else self._reaction(state)
        transfer: dict[Side, Floats] = {
            side: self.rule.rules[1 - side.axis].on_side(
                self.equation, side, state[side.index], slope=True
            )
            for side in self._open
        }
        same = self._lower.linear and not transfer
        jacobian = (
            self._operator if same else Operator(self.rule, self._diffusion, reaction, transfer)
        )
        return Inverse(
            jacobian,
            self._fixed,
            2e-8 if self.linear else 1e-5,
            1e-16 * self.size(state),
            direct=self.direct,
        )

    def size(self, values: Floats) -> float:
        """The maximum norm."""
        return float(np.maximum(values.max(), -values.min()))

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

    def _reaction(self, state: Floats | None) -> Floats:
        """dg/du at the points of the rule."""
        x, y = self.rule.rules
        in_y = None if state is None else y.values.apply(state, 1)
        whole: Any = None
        for run, part in self.rule.strips:
            u = 0.0 if in_y is None else x.axis.at(part).apply(in_y)
            values = self.equation.evaluate(self._lower.slope, part, y.samples, u)
            if whole is None and len(values) < len(part):
                return values
            if whole is None:
                whole = np.empty((len(x.samples), values.shape[1]))
            whole[run] = values
        return whole
