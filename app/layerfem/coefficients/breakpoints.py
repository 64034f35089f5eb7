"""The smooth pieces of a problem's data: its kinks, jumps and singular places along an axis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.coefficients.roots import SAME_PLACE, factors, find_zeros
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Array, to_fraction
from layerfem.expressions.evaluator import Evaluator
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.special import Call
from layerfem.expressions.symbols import Symbol, X, number
from layerfem.expressions.tables import Slope, Table
from layerfem.expressions.tape import Stage, Tape
from layergrid import Grid

MAX_BREAKPOINTS = 1000


@dataclass(frozen=True)
class Breakpoints:
    """An interval cut where the data is not smooth.

    Attributes:
        places: The ends and the cuts, ascending. Irrational ones are right to 400 decimals.
        singular: Those places where a denominator, or the argument of a root or logarithm, is zero.
        complete: False if interval arithmetic could not rule out further jumps.
    """

    places: tuple[Fraction, ...]
    singular: frozenset[Fraction] = frozenset()
    complete: bool = True

    @cached_property
    def probes(self) -> tuple[Fraction, ...]:
        """An inner point of each piece, off centre, where a double zero is unlikely to sit."""
        return tuple(a + (b - a) * Fraction(4_691_357, 10**7) for a, b in pairwise(self.places))

    def of_cells(self, grid: Grid) -> Array:
        """The piece of each cell of a grid that has all places among its anchors."""
        if len(self.places) == 2:
            return np.zeros(grid.cells, dtype=np.intp)
        return np.cumsum(at_places(grid, self.places)[:-1]) - 1


def at_places(grid: Grid, places: Iterable[Fraction]) -> Array:
    """Which nodes are one of the given anchors."""
    chosen = set(places)
    return np.array([anchor in chosen for anchor in grid.anchors])[grid.index] & (grid.offsets == 0)


class Switches:
    """The parts of some expressions at whose zeros they kink, jump or may be singular."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        kinks, singular, seen = [], [], set()
        self._lookups: dict[tuple[str, Expr], Table] = {}
        stack = [ufl.as_ufl(expression) for expression in expressions]
        while stack:
            node = stack.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            stack.extend(operands := node.ufl_operands)
            match node:
                case classes.LT() | classes.GT() | classes.LE() | classes.GE():
                    kinks.append(operands[0] - operands[1])
                case classes.MinValue() | classes.MaxValue():
                    kinks.append(operands[0] - operands[1])
                case classes.Abs():
                    kinks.append(operands[0])
                case Call(function=Table() as table) | Call(function=Slope(table=table)):
                    self._lookups[table.name, operands[0]] = table
                case Call():
                    singular += node.function.singularities(*operands)
                case classes.Division():
                    singular.append(operands[1])
                case classes.Sqrt() | classes.Ln():
                    singular.append(operands[0])
                case classes.Tan():
                    singular.append(ufl.cos(operands[0]))
                case classes.Power() if not _is_natural(operands[1]):
                    singular.append(operands[0])
        self.tape = Tape([*kinks, *singular])
        self._kinks = self._factors(self.tape.outputs[: len(kinks)])
        self._singular = self._factors(self.tape.outputs[len(kinks) :])

    def _factors(self, slots: Sequence[int]) -> set[int]:
        return {factor for slot in slots for factor in factors(self.tape, slot)}

    def breakpoints(
        self, parameters: Parameters, interval: tuple[Fraction, Fraction], axis: Symbol = X
    ) -> Breakpoints:
        """The pieces along `axis`, from the switches that depend on that coordinate alone."""
        found = self._from_switches(parameters, interval, axis)
        if not self._lookups:
            return found
        near = {float(place): [place] for place in found.places}
        places, complete = set(found.places), found.complete
        for (_, argument), table in self._lookups.items():
            rows, all_found = _places_of_rows(table, argument, parameters, found.places, axis)
            places.update(add_place(near.setdefault(float(row), []), row) for row in rows)
            complete &= all_found
        return Breakpoints(tuple(sorted(places)), found.singular, complete)

    def _from_switches(
        self, parameters: Parameters, interval: tuple[Fraction, Fraction], axis: Symbol
    ) -> Breakpoints:
        switches = sorted(self._kinks | self._singular)
        slots = [s for s in switches if self.tape.steps[s].coordinates == {axis}]
        if not slots:
            return Breakpoints(interval)
        evaluator = Evaluator(self.tape, parameters)
        places, singular, complete = list(interval), set(), True
        for slot in slots:
            zeros, all_found = find_zeros(evaluator, slot, interval, places)
            complete &= all_found or slot not in self._kinks
            if len(places) + len(zeros) > MAX_BREAKPOINTS:
                raise InputError(
                    f"the data has more than {MAX_BREAKPOINTS} kinks, jumps or poles, which is the"
                    " limit; solve on a shorter interval"
                )
            found = [add_place(places, zero) for zero in zeros]
            if slot in self._singular:
                singular.update(found)
        return Breakpoints(tuple(sorted(places)), frozenset(singular), complete)


def _places_of_rows(
    table: Table, argument: Expr, parameters: Parameters, known: Sequence[Fraction], axis: Symbol
) -> tuple[list[Fraction], bool]:
    """Where an argument in one coordinate passes a kink of the table, and whether that is all."""
    tape, interval = Tape([argument]), (known[0], known[-1])
    step = tape.steps[slot := tape.outputs[0]]
    if step.coordinates != {axis} or step.stage == Stage.STATE:
        return [], True
    if step.stage == Stage.AFFINE:
        evaluator = Evaluator(tape, parameters)
        ends = (evaluator.exactly_at(end)[slot] for end in interval)
        first, last = (end if isinstance(end, Fraction) else to_fraction(end) for end in ends)
        inside = (kink for kink in table.kinks if min(first, last) < kink < max(first, last))
        shares = ((kink - first) / (last - first) for kink in inside)
        return [interval[0] + (interval[1] - interval[0]) * share for share in shares], True
    places, complete = list[Fraction](), True
    for kink in table.kinks:
        tape = Tape([argument - number(kink)])
        zeros, all_found = find_zeros(Evaluator(tape, parameters), tape.outputs[0], interval, known)
        places, complete = places + zeros, complete and all_found
        if len(places) > MAX_BREAKPOINTS:
            raise InputError(
                f"the argument of {table.label} passes rows more than {MAX_BREAKPOINTS} times,"
                " which is the limit unless it is linear in the coordinate; keep fewer rows"
            )
    return places, complete


def add_place(places: list[Fraction], place: Fraction) -> Fraction:
    """Append a place unless it is already there, and return the entry that stands for it."""
    rounded = float(place)
    for other in places:
        if float(other) == rounded and abs(other - place) <= SAME_PLACE:
            return other
    places.append(place)
    return place


def _is_natural(exponent: Expr) -> bool:
    tape = Tape([exponent])  # It folds the 2 - 1 of a derivative.
    value = tape.steps[tape.outputs[0]].literal
    return value is not None and value >= 0 and value.denominator == 1


def find_breakpoints(
    expressions: Iterable[Expr],
    parameters: Parameters,
    interval: tuple[Fraction, Fraction],
    axis: Symbol = X,
) -> Breakpoints:
    """Cut an interval of one axis where the expressions kink, jump or may be singular."""
    return Switches(expressions).breakpoints(parameters, interval, axis)
