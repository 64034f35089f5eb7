"""Boundary conditions, sorted to the ends of an interval or the sides of a rectangle."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import negate, subtract, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_equalities
from layerfem.expressions.scope import U_N, Scope
from layerfem.expressions.symbols import U_X, U_Y, Number
from layerfem.expressions.text import brief, located
from layerfem.problem.normal_form import match
from layerfem.problem.values import constant_value

type End = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

_SAME_PLACE = Fraction(1, 10**500)  # Irrational places are known to 600 digits.


class Tie(NamedTuple):
    """A condition's place and the end it was matched to, which other parameters may part."""

    condition: str
    place: Expr
    end: Expr

    def check(self, parameters: Parameters) -> None:
        """Refuse parameters with which the place is no longer that end."""
        place, end = (constant_value(e, parameters) for e in (self.place, self.end))
        if not _same(place, end):
            raise InputError(
                f"boundary {brief(self.condition)}: with these parameters its place is"
                f" {float(place)!r}, but that end of the domain is {float(end)!r}; write the place"
                " and the end with the same formula"
            )


def _same(a: Fraction, b: Fraction) -> bool:
    return a == b or abs(a - b) <= _SAME_PLACE * abs(b)


class Boundary:
    """Collects the conditions of one problem.

    Attributes:
        ties: The matches of places to ends that depend on the parameters.
    """

    def __init__(
        self, scope: Scope, domain: Sequence[tuple[Expr, Expr]], parameters: Parameters
    ) -> None:
        self._scope, self._domain, self._parameters = scope, domain, parameters
        self.ends: list[End] = [(axis, end) for axis in range(len(domain)) for end in (0, 1)]
        self._placed: dict[End | None, list[Expr]] = {end: [] for end in (*self.ends, None)}
        self.ties: list[Tie] = []

    def add(self, residual: Expr, end: End | None) -> None:
        """Add the condition `residual` = 0 at one end; None stands for all that lack one."""
        scope = self._scope
        residual = scope.expanded(residual)
        variables = variables_in(residual) - set(scope.coordinates)
        if not variables:
            raise InputError("the condition holds no unknown; write it as in u(0) = 1")
        if not variables <= {*scope.values, *scope.slopes, U_Y, U_N}:
            raise InputError(
                "a condition may hold values and first derivatives only; use the equation to"
                " remove the second derivative"
            )
        self._placed[end].append(residual)

    def read(self, text: str) -> None:
        """Add the conditions in a string, such as `u(0) = 1` or `u(0) = u(1) = 0`."""
        data = set(self._scope.coordinates)
        for chain in parse_equalities(text, self._scope, with_places=True):
            if len(chain) > 2:
                chain.sort(key=lambda side: variables_in(side.expression) <= data)
            *sides, last = chain
            for side in sides:
                ends = {self._end_at(place, text) for place in side.places + last.places}
                if len(ends) > 1:
                    raise InputError(
                        "the condition joins different ends, and periodic conditions are not"
                        " supported; give each end its own (u' = 0 on a line of symmetry)"
                    )
                self.add(subtract(side.expression, last.expression), ends.pop() if ends else None)

    def _end_at(self, place: tuple[Expr, ...], text: str) -> End:
        coordinates = self._scope.coordinates
        fixed = [axis for axis, given in enumerate(place) if given is not coordinates[axis]]
        if len(fixed) != 1 or variables_in(place[fixed[0]]):
            example = "u(0)" if len(place) == 1 else "u(0, y) or u(x, 1)"
            raise InputError(f"the place is not an end or a side; write it as in {example}")
        axis, given = fixed[0], place[fixed[0]]
        value = constant_value(given, self._parameters)
        ends = [constant_value(end, self._parameters) for end in self._domain[axis]]
        for index, end in enumerate(self._domain[axis]):
            if _same(value, ends[index]):
                if not (given == end or (isinstance(given, Number) and isinstance(end, Number))):
                    self.ties.append(Tie(text, given, end))
                return axis, index
        raise InputError(
            f"{coordinates[axis]} = {float(value)!r} is not exactly an end of the domain"
            f" [{float(ends[0])!r}, {float(ends[1])!r}]; write the place as in `domain`"
        )

    def _describe(self, end: End) -> str:
        value = constant_value(self._domain[end[0]][end[1]], self._parameters)
        return f"{self._scope.coordinates[end[0]]} = {float(value):.12g}"

    def on_line(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        """The conditions at the left and at the right end."""
        scope, count = self._scope, len(self._scope.unknowns)
        left, right = (self._filled(end) for end in self.ends)
        if len(left) != count or len(right) != count:
            initial = len(left) + len(right) == 2 * count
            raise InputError(
                f"each end needs {count} condition{'s' * (count > 1)} (one for each unknown), but"
                f" {self._describe((0, 0))} has {len(left)} and {self._describe((0, 1))} has"
                f" {len(right)}; "
                + (
                    "initial value problems are not supported, so move"
                    if initial
                    else "add or drop"
                )
                + " conditions to make it so"
            )
        for end, conditions in zip(self.ends, (left, right), strict=True):
            # A clamped end, u = u' = 0, may leave another unknown free; u = 0 twice may not.
            held = [variables_in(condition) for condition in conditions]
            wanted = [{variable} for variable in (*scope.values, *scope.slopes)]
            if sum(owner is not None for owner in match(held, wanted)) < count:
                raise InputError(
                    f"the conditions at {self._describe(end)} repeat each other; each must hold a"
                    " value or a slope of its own"
                )
        self._check_all_used(count)
        return tuple(left), tuple(right)

    def on_rectangle(self) -> tuple[tuple[Expr, Expr], tuple[Expr, Expr]]:
        """The conditions by axis and end."""
        self._check_all_used(1)
        left, right, bottom, top = (self._on_side(end) for end in self.ends)
        return (left, right), (bottom, top)

    def _filled(self, end: End) -> list[Expr]:
        placed = self._placed[end]
        return placed + self._placed[None] if len(placed) < len(self._scope.unknowns) else placed

    def _check_all_used(self, count: int) -> None:
        if self._placed[None] and all(len(self._placed[end]) >= count for end in self.ends):
            raise InputError(
                "a condition without a place is left over, as every end has its own; drop it"
            )

    def _on_side(self, end: End) -> Expr:
        conditions = self._filled(end)
        with located(f"the side {self._describe(end)}"):
            if len(conditions) != 1:
                raise InputError(
                    f"it has {len(conditions)} conditions and needs one; write them as in"
                    ' "u(0, y) = 1", or "u = 0" for all sides without one of their own'
                )
            across, along = (U_X, U_Y) if end[0] == 0 else (U_Y, U_X)
            if along in variables_in(conditions[0]):
                raise InputError(
                    "its condition holds the derivative along the side; use the one across it"
                    f" (u_{'xy'[end[0]]}), or u_n for the outward derivative"
                )
        return substitute(conditions[0], {U_N: across if end[1] else negate(across)})
