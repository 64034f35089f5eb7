"""The equations as -div F + G = 0, whose weak form is (F, grad v) + (G, v) - <F.n, v> = 0.

On an axis, G holds -m F.grad(r)/r. Each equation is then multiplied by r^m, which moves that term
into the flux and leaves nothing singular.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Division
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import absolute, divide, multiply, power
from layerfem.expressions.calculus import chain_rule
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import ONE, ZERO, X, Y, nodes_in, number, unknown
from layerfem.expressions.tape import Tape
from layerfem.fem.mapped.frames import JET, State
from layerfem.fem.mapped.terms import Entry, Terms, coordinates_of, unknowns_in
from layerfem.mesh.curves import Points, spelt
from layerfem.mesh.outline import Outline
from layerfem.mesh.patches import NO_ANCHORS
from layerfem.problem.problem import Problem
from layergrid.grid import Floats

_BESIDE_AXIS = np.array([1e-7, 1e-9])
"""Two distances from a wall, as shares of the domain's size."""


class Coefficients(NamedTuple):
    """The linearised equations -div(K grad u + a u) + b.grad u + c u, by equation and unknown.

    Then come the components of vectors, then the points. Signs are such that K is positive.
    """

    K: Floats
    a: Floats
    b: Floats
    c: Floats


class WeakForm:
    """The terms of a problem.

    Attributes:
        size: The number of unknowns.
        fluxes: F_x and F_y of each equation.
        terms: G, F_x and F_y of each equation, in turn.
        on_axis: By unknown and arc of the outline, whether its weight r^m vanishes there.
    """

    def __init__(self, problem: Problem, outline: Outline | None = None) -> None:
        self.problem, self.size = problem, len(problem.unknowns)
        self.fluxes = [equation.flux for equation in problem.model.equations]
        self._lower = [divide(e.lower, e.multiplier) for e in problem.model.equations]
        self.terms = self._as_terms()
        self.on_axis = np.zeros((self.size, len(outline.arcs) if outline else 0), dtype=bool)
        if outline is not None:
            self._weigh(outline)

    @cached_property
    def divergences(self) -> Terms:
        """The divergence of each F, carried out."""

        def derivative(expression: Expr, axis: int) -> Expr:
            seeds = {
                unknown(i, j, k): unknown(i, j + 1 - axis, k + axis)
                for i in range(self.size)
                for j, k in JET[:3]
            }
            return chain_rule(expression, {(X, Y)[axis]: ONE, **seeds})

        sums = [derivative(f_x, 0) + derivative(f_y, 1) for f_x, f_y in self.fluxes]
        return Terms(sums, self.problem.parameters)

    @cached_property
    def denominators(self) -> Terms:
        """Those that depend on the unknowns."""
        nodes = nodes_in(*self.terms.expressions)
        found = [node.ufl_operands[1] for node in nodes if isinstance(node, Division)]
        return Terms(list(filter(unknowns_in, found)), self.problem.parameters)

    @cached_property
    def convects(self) -> bool:
        """Whether some G holds the gradient of its own unknown, or some F the value."""
        return any(
            row // 3 == column and (row % 3 == 0) != (jet == 0)
            for row, column, jet in self.terms.derivatives
        )

    def at_rest(self) -> State:
        """A state for coefficients that do not depend on it."""
        return {unknown(i, *order): np.zeros(()) for i in range(self.size) for order in JET[:3]}

    def coefficients(
        self, where: Sequence[Coordinate], state: State, homotopy: float = 1.0
    ) -> Coefficients:
        """The linearisation at a state, with G times the homotopy parameter."""
        shape = np.broadcast_shapes(*(np.shape(c.offsets) for c in where))
        found = np.zeros((self.size, self.size, 3, 3, *shape))
        for (row, column, jet), values in self.terms.linearised(where, state).items():
            found[row // 3, column, row % 3, jet] = values
        own = np.arange(self.size)
        with np.errstate(all="ignore"):
            found[:, :, 0] *= homotopy
            signs = np.sign(found[own, own, 1, 1] + found[own, own, 2, 2])
            found *= signs[:, None, None, None]
        return Coefficients(
            found[:, :, 1:, 1:], found[:, :, 1:, 0], found[:, :, 0, 1:], found[:, :, 0, 0]
        )

    def check_elliptic(self, points: Points, where: Sequence[Coordinate], state: State) -> None:
        """Refuse an equation whose own diffusion is not definite, with one sign, at the points."""
        found = self.terms.linearised(where, state)
        for i, name in enumerate(self.problem.unknowns):
            xx, xy, yx, yy = (
                np.broadcast_to(found.get(Entry(3 * i + row, i, jet), 0.0), points.shape)
                for row in (1, 2)
                for jet in (1, 2)
            )
            with np.errstate(all="ignore"):
                wrong = np.abs(xy + yx) / 2 >= np.sqrt(np.abs(xx)) * np.sqrt(np.abs(yy))
            sign = np.sign(np.median(np.sign(xx))) or 1
            if (wrong := wrong | (sign * xx < 0) | (sign * yy < 0)).any():
                raise InputError(
                    f"the equation for {name} is not elliptic at {spelt(points[wrong][0])}: its"
                    " diffusion vanishes or changes its sign there in some direction; in two"
                    " dimensions it needs diffusion of one sign in every direction, however small"
                )

    def is_monotone(self, box: tuple[complex, complex]) -> bool:
        """Whether it is one equation, linear but for a G that intervals show to rise with u."""
        derivatives, reaction = self.terms.derivatives, Entry(0, 0, 0)
        others = [d for entry, d in derivatives.items() if entry != reaction]
        if self.size > 1 or reaction not in derivatives or self.terms.jumps or unknowns_in(*others):
            return False
        where = [
            Coordinate(NO_ANCHORS[0], 0, Interval(*part[:, None]))
            for part in (np.real(box), np.imag(box))
        ]
        state = dict.fromkeys(self.at_rest(), Interval(np.array(-np.inf), np.array(np.inf)))
        tape = Tape([derivatives[reaction], derivatives.get(Entry(1, 0, 1), ZERO)])
        evaluator = Evaluator(tape, self.problem.parameters)
        steps = evaluator.with_state(INTERVALS, evaluator.every_step(INTERVALS, where), state)
        c, k = (steps[slot] for slot in tape.outputs)
        return bool(np.all((c.low >= 0) & (k.low >= 0)) or np.all((c.high <= 0) & (k.high <= 0)))

    def _as_terms(self) -> Terms:
        rows = [term for g, f in zip(self._lower, self.fluxes, strict=True) for term in (g, *f)]
        return Terms(rows, self.problem.parameters)

    def _weigh(self, outline: Outline) -> None:
        """Find the walls x = const or y = const at which b.n/K is m over the distance."""
        seen: dict[tuple[int, float], int] = {}
        for arc, (curve, *_) in enumerate(outline.arcs):
            if not (outline.arcs[arc].wall and curve.straight):
                continue
            normal, middle = -1j * np.sign(curve.tangent(0.5)), complex(curve(0.4691357))
            axis = int(abs(normal.imag) > 0.5)
            place, outward = (middle.real, middle.imag)[axis], (normal.real, normal.imag)[axis]
            if abs(outward) != 1:
                continue
            if (first := seen.setdefault((axis, place), arc)) != arc:
                self.on_axis[:, arc] = self.on_axis[:, first]
                continue
            distances = _BESIDE_AXIS * outline.size
            state = self.at_rest() | {unknown(i): np.ones(()) for i in range(self.size)}
            K, _, b, _ = self.coefficients(coordinates_of(middle - distances * normal), state)
            for i in range(self.size):
                with np.errstate(all="ignore"):
                    far, near = distances * outward * b[i, i, axis] / K[i, i, axis, axis]
                if near > 0.01 and abs(far - near) < 0.5 * near:
                    m = (100 * near - far) / 99  # Without the part that is linear in the distance.
                    self._multiply(i, axis, Fraction(repr(place)), Fraction(f"{m:.6f}"))
                    self.terms, self.on_axis[i, arc] = self._as_terms(), True

    def _multiply(self, i: int, axis: int, place: Fraction, exponent: Fraction) -> None:
        """-div(wF) + w (G + F.grad(w)/w), with w = |x - place|^exponent."""
        distance = (X, Y)[axis] - number(place)
        weight = power(absolute(distance), number(exponent))
        self._lower[i] = weight * (
            self._lower[i] + number(exponent) * self.fluxes[i][axis] / distance
        )
        self.fluxes[i] = tuple(multiply(weight, ufl.as_ufl(f)) for f in self.fluxes[i])
