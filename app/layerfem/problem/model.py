"""The normal form that every way of writing a problem is brought to.

A model holds UFL expressions in the symbols of `layerfem.expressions.symbols`, with the parameters
still symbolic. The coordinates are X, Y and T by position; the user's names are only labels. Models
compare by identity: whatever is derived from one (Jacobians, tapes) is cached on it, and so shared
by all values of its parameters.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.expressions.algebra import multiply, unfolded, variables_in
from layerfem.expressions.calculus import partial
from layerfem.expressions.symbols import U_X, U_Y, ZERO, PointValue, U, X, Y, nodes_in
from layerfem.expressions.tables import Table
from layerfem.problem.domains import Box, Domain


class Equation(NamedTuple):
    """capacity * u_t - multiplier * div(flux) + lower = 0, for one unknown u of order n.

    Each term may depend on the coordinates, the unknown constants, and the derivatives of every
    unknown below its order. The normal flux is continuous where the data jumps: it is u' for
    `-a*u'' + ...` (multiplier a), and k u' for `-(k*u')' + ...` (multiplier 1). Signs are as the
    user wrote them, so the diffusion and the capacity may both be negative.

    Attributes:
        flux: One expression for each axis, which holds derivative n - 1 of u; none if n = 0.
    """

    flux: tuple[Expr, ...]
    multiplier: Expr
    lower: Expr
    capacity: Expr = ZERO


class Side(NamedTuple):
    """The lower (0) or upper (1) end of one axis of a `Box`."""

    axis: int
    end: int


@dataclass(frozen=True)
class Part:
    """Part of a plane boundary: a Gmsh physical name, or where some relations all hold.

    Attributes:
        equations: Expressions in X and Y that are zero there.
        inequalities: Expressions in X and Y that are negative there (or zero, at the part's ends).
        name: The physical name, or empty.
        text: What the user wrote after `on`, for messages.
    """

    equations: tuple[Expr, ...] = ()
    inequalities: tuple[Expr, ...] = ()
    name: str = ""
    text: str = ""


@dataclass(frozen=True)
class Nonlocal:
    """The place of a condition on both ends, on inner points, or on integrals."""


class Condition(NamedTuple):
    """residual = 0 at a place.

    Attributes:
        residual: On a `Side` it is in the coordinates, the unknowns and their derivatives across
            that side. Elsewhere on a plane boundary the derivatives are `outward(i)`, or those in x
            and y. If `Nonlocal`, it is in `PointValue` and `Integral` symbols.
        place: None is all of a plane boundary. On a `Box` that is spelt out side by side.
        unknown: In two dimensions, the unknown that it is a condition for. Where several for one
            unknown match, the earliest holds.
    """

    residual: Expr
    place: Side | Part | Nonlocal | None
    unknown: int | None = None


class TimeSpan(NamedTuple):
    """The two ends in time, and each unknown at the start as an expression in space."""

    start: Expr
    end: Expr
    initial: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """Differential equations on a domain, with their conditions.

    Attributes:
        coordinates: The user's names for X, or for X and Y.
        unknowns: The names of the unknown functions.
        orders: The highest derivative in space of each; 0 if it does not diffuse.
        equations: Equation i is solved for unknown i.
        conditions: In one dimension there are `sum(orders) + len(constants)`.
        constants: The starting value of each `UnknownConstant`, by name.
        outputs: By name, expressions in parameters, constants, point values, integrals and T.
        time: None if the problem is steady.
        exact: The solution, if known.
        guess: Where Newton's method starts.
        tables: The functions that are given by rows, by name.
    """

    coordinates: tuple[str, ...]
    domain: Domain
    unknowns: tuple[str, ...]
    orders: tuple[int, ...]
    equations: tuple[Equation, ...]
    conditions: tuple[Condition, ...]
    constants: dict[str, Expr] = field(default_factory=dict)
    outputs: dict[str, Expr] = field(default_factory=dict)
    time: TimeSpan | None = None
    exact: tuple[Expr, ...] | None = None
    guess: tuple[Expr, ...] | None = None
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        """The number of coordinates in space."""
        return len(self.coordinates)

    def conditions_at(self, side: Side) -> list[Expr]:
        """The residuals of the conditions on one end or side."""
        return [condition.residual for condition in self.conditions if condition.place == side]

    def end_of(self, side: Side) -> Expr:
        """The coordinate of a finite end or side."""
        assert isinstance(self.domain, Box)
        end = self.domain.ends[side.axis][side.end]
        assert end is not None
        return end

    @cached_property
    def point_values(self) -> list[tuple[str, PointValue]]:
        """Those in the conditions and in the outputs, each with the key that it stands under."""
        keyed = [("boundary", c.residual) for c in self.conditions if c.place == Nonlocal()]
        keyed += [(f"output {name}", expression) for name, expression in self.outputs.items()]
        return [(key, s) for key, e in keyed for s in nodes_in(e) if isinstance(s, PointValue)]

    @cached_property
    def is_two_point(self) -> bool:
        """Whether it is of second order on a finite interval, with half the conditions at each end.

        It then has no unknown constants. It may depend on time.
        """
        count = len(self.unknowns)
        return (
            self.dimension == 1
            and self._on_finite_box
            and set(self.orders) == {2}
            and not self.constants
            and all(len(self.conditions_at(Side(0, end))) == count for end in (0, 1))
        )

    @cached_property
    def is_reaction_diffusion_on_rectangle(self) -> bool:
        """Whether it is -d_1 u_xx - d_2 u_yy + g(x, y, u) = 0, with one condition on each side.

        d_1 and d_2 are then constant; see `diffusion`.
        """
        if self.dimension != 2 or not self._on_finite_box or self.orders != (2,) or self.time:
            return False
        (equation,) = self.equations
        fluxes = zip(equation.flux, (U_X, U_Y), strict=True)
        return (
            len(self.conditions) == 4
            and all(isinstance(condition.place, Side) for condition in self.conditions)
            and all(variables_in(flux) == {du} for flux, du in fluxes)
            and not variables_in(*self.diffusion)
            and variables_in(equation.lower) <= {X, Y, U}
        )

    @cached_property
    def diffusion(self) -> tuple[Expr, ...]:
        """The coefficients of -u_xx and of -u_yy in the first equation, if of second order."""
        flux, multiplier, _, _ = self.equations[0]
        pairs = zip(flux, (U_X, U_Y), strict=False)
        return tuple(multiply(multiplier, unfolded(partial(f, du))) for f, du in pairs)

    @property
    def _on_finite_box(self) -> bool:
        return isinstance(self.domain, Box) and self.domain.finite
