"""A problem on a rectangle, with its parameters set and its data checked, ready to evaluate."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np

from layerfem.errors import InputError
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import U, X, Y
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.formulas import Formulas, Split
from layerfem.fem.tensor.terms import Term, terms_of
from layerfem.mesh.rules import chebyshev
from layerfem.problem.problem import Problem
from layergrid.grid import Floats, Grid

_HUGE = 1e30  # Stands for any value of u.


@dataclass(frozen=True, eq=False)
class Side:
    """One side of the rectangle, with its condition.

    Attributes:
        axis: The coordinate that is constant on it.
        end: 0 where that is least, 1 where it is greatest.
        fixed: Whether u is given there.
        term: If so, an expression that is linear in u and vanishes; else the flux -d du/dn.
    """

    axis: int
    end: int
    fixed: bool
    term: Term

    @property
    def index(self) -> tuple[int | slice, int | slice]:
        """Picks the side from an array over the lattice."""
        return (slice(None), -self.end) if self.axis else (-self.end, slice(None))


class Equation:
    """-d_1 u_xx - d_2 u_yy + g(x, y, u) = 0, with d_1 and d_2 positive.

    Attributes:
        diffusion: d_1 and d_2.
        lengths: Those of the rectangle.
        breakpoints: For each axis, where the data is smooth.
        outline: The coarsest grids that have the ends of the pieces as nodes.
        sides: Left, right, bottom and top.
        linear: Whether the equation and all conditions are.
    """

    def __init__(self, problem: Problem) -> None:
        model, exact = problem.model, problem.parameters.exact
        assert model.is_reaction_diffusion_on_rectangle
        self.problem = problem
        d_1, d_2 = (float(exact(d)) for d in model.diffusion)
        if not np.sign(d_1) * np.sign(d_2) > 0:
            self.refuse(
                f"the coefficients of u_xx and u_yy are {-d_1:g} and {-d_2:g}; they must have the"
                " same sign, and neither may be zero"
            )
        self.diffusion = abs(d_1), abs(d_2)
        self.terms = terms_of(model, 1 if d_1 > 0 else -1)
        x, y = (
            self.terms.switches.breakpoints(problem.parameters, ends, name)
            for ends, name in zip(problem.domain, (X, Y), strict=True)
        )
        self.breakpoints = x, y
        self.lengths = float(x.places[-1] - x.places[0]), float(y.places[-1] - y.places[0])
        self.outline = Grid.from_offsets(x.places, [], []), Grid.from_offsets(y.places, [], [])
        self._formulas: dict[Split, Formulas] = {}
        self.sides = [self._side(axis, end) for axis, end in self.terms.conditions]
        self.linear = self.terms.lower.linear and all(side.term.linear for side in self.sides)
        self._check_data()

    def formulas(self, split: Split, *, data: bool = True) -> Formulas:
        """Expressions with the parameters set; `data` unless they are `exact` or `guess`."""
        if split not in self._formulas:
            breakpoints = self.breakpoints if data else None
            self._formulas[split] = Formulas(split, self.problem.parameters, breakpoints)
        return self._formulas[split]

    def evaluate(self, split: Split, x: Samples, y: Samples, u: Floats | float = 0.0) -> Floats:
        """One expression on a tensor product; an axis on which it does not vary has length 1."""
        return self.formulas(split).on_tensor(x, y, {U: u})[0]

    def on_side(self, split: Split, side: Side, along: Samples, u: Floats | float = 0.0) -> Floats:
        """One expression at samples along a side."""
        across = self._ends[side.axis][side.end]
        if side.axis:
            values = self.evaluate(split, along, across, np.reshape(u, (-1, 1)))[:, 0]
        else:
            values = self.evaluate(split, across, along, u)[0]
        return np.broadcast_to(values, len(along))

    def given_values(self, side: Side, along: Samples) -> Floats:
        """The Dirichlet data of a side."""
        with np.errstate(all="ignore"):
            rest = self.on_side(side.term.value, side, along)
            values = 0.0 - rest / self.on_side(side.term.slope, side, along)
        self.check_finite(values, f"the condition on {self.name_of(side)}", side, along)
        return values

    @cached_property
    def probes(self) -> tuple[Samples, Samples]:
        """Samples for a first look at the data."""
        x, y = (Samples.each(g, chebyshev(max(4, 96 // g.cells))) for g in self.outline)
        return x, y

    @cached_property
    def typical_value(self) -> float:
        """The median of the Dirichlet data, or zero."""
        given = [self.given_values(s, self.probes[1 - s.axis]) for s in self.sides if s.fixed]
        return float(np.median(np.concatenate(given))) if given else 0.0

    def start(self, x: Samples, y: Samples) -> Floats:
        """Where Newton's method starts."""
        values: Floats | float = 0.0 if self.linear else self.typical_value
        if self.terms.guess is not None and not self.linear:
            values = self.formulas(self.terms.guess, data=False).on_tensor(x, y)[0]
        return np.array(np.broadcast_to(values, (len(x), len(y))))

    def is_monotone(self) -> bool:
        """Whether interval arithmetic shows that g and the outflows never fall as u rises."""
        whole = [
            Coordinate(each.places[:1], np.zeros(1, np.intp), Interval(np.zeros(1), np.array([n])))
            for each, n in zip(self.breakpoints, self.lengths, strict=True)
        ]
        state = {U: Interval(np.array([-_HUGE]), np.array([_HUGE]))}
        for term in self.terms.lower, *(side.term for side in self.sides if not side.fixed):
            slope = self.formulas(term.slope).whole
            steps = slope.with_state(INTERVALS, slope.every_step(INTERVALS, whole), state)
            enclosure = steps[slope.tape.outputs[0]]
            if term.may_jump or not np.all(enclosure.low >= 0):
                return False
        return True

    def name_of(self, side: Side) -> str:
        """A side, for a message."""
        place = self.breakpoints[side.axis].places[-side.end]
        return f"the side {'xy'[side.axis]} = {float(place):g}"

    def refuse(self, message: str) -> NoReturn:
        """Raise an InputError that names the problem."""
        raise InputError(f"{self.problem.name}: {message}" if self.problem.name else message)

    def check_finite(self, values: Floats, what: str, side: Side, along: Samples) -> None:
        """Refuse values along a side that are not finite."""
        if not np.isfinite(values).all():
            place = along.points.distance_from(Fraction(0))[np.argmin(np.isfinite(values))]
            self.refuse(
                f"{what} is not finite at {'yx'[side.axis]} = {place:g}; check for a division by"
                " zero, or a root or logarithm of a negative number"
            )

    @cached_property
    def _ends(self) -> list[list[Samples]]:
        return [[Samples.end(grid, end) for end in (0, 1)] for grid in self.outline]

    def _side(self, axis: int, end: int) -> Side:
        condition = self.terms.conditions[axis, end]
        side = Side(axis, end, True, condition.rest)
        where = f"the condition on {self.name_of(side)}"
        if not condition.solvable:
            self.refuse(
                f"{where} must give u_{'xy'[axis]} in terms of x, y and u; solve it for that"
            )
        if condition.outflow is not None:
            factor = self.on_side(condition.factor.value, side, self.probes[1 - axis])
            if (factor > 0).all() or (factor < 0).all():
                return Side(axis, end, False, condition.outflow)
            if factor.any():
                self.refuse(f"{where} gives u on one part and a flux on another; give one kind")
        if not condition.rest.linear:
            self.refuse(f"{where} is not linear in u; solve it for u")
        return side

    def _check_data(self) -> None:
        """Refuse values that are not real, and a problem without a unique solution."""
        u = self.typical_value
        if self.terms.lower.linear:
            values = self.evaluate(self.terms.lower.value, *self.probes, u)
            check_on_tensor(self, values, *self.probes)
        fluxes = [(s, self.probes[1 - s.axis]) for s in self.sides if not s.fixed]
        for side, along in fluxes:
            if side.term.linear:
                values = self.on_side(side.term.value, side, along, u)
                self.check_finite(values, f"the condition on {self.name_of(side)}", side, along)
        if self.linear and len(fluxes) == 4:
            slopes = [side.term.slope for side, _ in fluxes] + [self.terms.lower.slope]
            if all(self.formulas(slope).vanishes for slope in slopes):
                self.refuse(
                    "with no reaction term and only derivatives given on the boundary, u is"
                    " determined at best up to a constant; give u on one side"
                )


def check_on_tensor(equation: Equation, values: Floats, x: Samples, y: Samples) -> None:
    """Refuse values of the equation's data that are not finite, with their place."""
    if not np.isfinite(values).all():
        i, j = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        at_x, at_y = (s.points.distance_from(Fraction(0))[k] for s, k in ((x, i), (y, j)))
        equation.refuse(
            f"the data is not finite at (x, y) = ({at_x:g}, {at_y:g}); check for a division by"
            " zero, or a root or logarithm of a negative number"
        )


@lru_cache(maxsize=8)
def equation_of(problem: Problem) -> Equation:
    """The equation of a problem in two dimensions.

    Raises:
        InputError: If it is not elliptic, its data is not finite, or a condition cannot be used.
    """
    return Equation(problem)
