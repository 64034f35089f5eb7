"""A problem in one dimension, with its parameters set and its data checked, ready to evaluate."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np

from layerfem.coefficients.breakpoints import Switches
from layerfem.coefficients.poles import TYPICAL_VALUE, symmetric_unknowns
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, scalar, to_floats
from layerfem.expressions.calculus import is_zero
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.intervals import Interval
from layerfem.expressions.operations import ArrayOperations
from layerfem.expressions.symbols import Symbol, unknown
from layerfem.expressions.tape import Tape
from layerfem.problem.compiled import CompiledModel, Entry, Terms, compile_model
from layerfem.problem.model import Side
from layerfem.problem.problem import Problem

_NOT_FINITE = (
    "the equation for {name} is not finite near {place}; check for zero diffusion, a division by"
    " zero, a root or logarithm of a negative number, or a value beyond 1e308"
)
_NOT_ELLIPTIC = (
    "the diffusion coefficient of {name} vanishes or changes its sign near {place}; it must keep"
    " one sign on the whole domain"
)


def state_of[V](derivatives: Iterable[Iterable[V] | None]) -> dict[Symbol, V]:
    """Name `derivatives[order][i]` by the symbols of the unknowns; an order may be None."""
    return {
        unknown(i, order): value
        for order, values in enumerate(derivatives)
        if values is not None
        for i, value in enumerate(values)
    }


class Equations:
    """The evaluators of a problem's tapes, and the breakpoints of its data.

    Attributes:
        size: The number of unknowns.
        interval: The domain.
        breakpoints: Where the data is not smooth.
        symmetry_axes: For each (end, unknown) on the axis of a cylinder or a sphere, the power of
            the distance with which the diffusion vanishes there.
        poles: The places where the data is unbounded but integrable, each with the power of one
            over the distance with which it grows.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.model.is_two_point
        self.problem = problem
        self.compiled = compile_model(problem.model)
        self.size = self.compiled.size
        left, right = (
            problem.parameters.exact(problem.model.end_of(Side(0, end))) for end in (0, 1)
        )
        self.interval = left, right
        self.length = float(right - left)
        self.switches = _switches(self.compiled)
        self.breakpoints = self.switches.breakpoints(problem.parameters, self.interval)
        self._evaluators: dict[Tape, Evaluator] = {}
        self.poles: dict[Fraction, float] = {}
        self.symmetry_axes: dict[tuple[int, int], float] = {}
        for subinterval in range(len(self.breakpoints.probes)):
            for place in self.breakpoints.places[subinterval : subinterval + 2]:
                if place in self.breakpoints.singular:
                    for i, power in symmetric_unknowns(self, place, subinterval).items():
                        self.symmetry_axes[self.interval.index(place), i] = power

    def evaluator(self, tape: Tape) -> Evaluator:
        """One of the problem's tapes, with the parameters set."""
        if tape not in self._evaluators:
            self._evaluators[tape] = Evaluator(tape, self.problem.parameters)
        return self._evaluators[tape]

    def jacobian[V](
        self,
        terms: Terms,
        arithmetic: ArrayOperations[V],
        where: Coordinate,
        state: Mapping[Symbol, V],
        *,
        careful: bool = False,
    ) -> dict[Entry, V]:
        """The partial derivatives of some terms that are not zero by structure."""
        values = self.evaluator(terms.jacobian)(arithmetic, [where], state, careful=careful)
        return dict(zip(terms.derivatives, values, strict=True))

    def coefficients(
        self, where: Coordinate, state: Mapping[Symbol, Array]
    ) -> tuple[Array, Array, Array]:
        """k, b and c of -k u'' + b u' + c u, each equation linearised in its own unknown.

        They are doubles, indexed by unknown and then like the points, with the sign that makes k
        positive. Their scale is that of -F' + g/m, so only their ratios have a meaning.
        """
        return _normalised(self._diagonal(where, state))

    def checked_coefficients(
        self, where: Coordinate, state: Mapping[Symbol, Array]
    ) -> tuple[Array, Array, Array]:
        """`coefficients`, at points between the breakpoints.

        Raises:
            InputError: If the equations are not finite there, or the diffusion is not of one sign.
        """
        table = self._diagonal(where, state)
        total = np.abs(table).sum(axis=0)
        for i, value in enumerate(
            self.evaluator(self.compiled.strong.values)(DOUBLES, [where], state)
        ):
            total[i] += np.abs(value)
        signs = np.sign(table[2]).reshape(self.size, -1)
        for i, name in enumerate(self.problem.unknowns):
            if not signs[i].any():
                self.refuse(
                    f"the equation for {name} has no diffusion; give {name}'' a nonzero factor"
                )
            for bad, message in (
                (~np.isfinite(total[i].ravel()), _NOT_FINITE),
                (signs[i] != signs[i, 0], _NOT_ELLIPTIC),
            ):
                if bad.any():
                    places = to_floats(where.anchors)[where.index] + to_floats(where.offsets)
                    x = places.flat[np.argmax(bad)]
                    start = "" if self.compiled.linear else " at the starting guess (see `guess`)"
                    self.refuse(message.format(name=name, place=f"x = {x:.6g}{start}"))
        return _normalised(table)

    def _diagonal(self, where: Coordinate, state: Mapping[Symbol, Array]) -> Array:
        table = np.zeros((3, self.size, *np.shape(where.offsets)))
        for (i, j, order), value in self.jacobian(
            self.compiled.strong, DOUBLES, where, state
        ).items():
            if i == j:
                table[order, i] = value
        return table

    @cached_property
    def typical_state(self) -> dict[Symbol, Array]:
        """Constant unknowns, for questions about the data alone."""
        return state_of([[scalar(value)] * self.size for value in (TYPICAL_VALUE, 0.0, 0.0)])

    def at_end(self, end: int, zero: Array | Interval) -> Coordinate:
        """The left (0) or right (1) end as a single point; `zero` sets the arithmetic."""
        subinterval = len(self.breakpoints.probes) - 1 if end else 0
        return Coordinate(self.interval, end, zero, self.breakpoints.probes, subinterval)

    def refuse(self, message: str, kind: type[InputError] = InputError) -> NoReturn:
        """Raise an InputError that names the problem."""
        raise kind(f"{self.problem.name}: {message}" if self.problem.name else message)


@lru_cache(maxsize=16)
def _switches(compiled: CompiledModel) -> Switches:
    """Where the data is not smooth, or the diffusion vanishes."""
    inverses = (1 / k for k in compiled.conductivity if not is_zero(k))
    return Switches([*compiled.weak.expressions, *inverses])


def _normalised(table: Array) -> tuple[Array, Array, Array]:
    with DOUBLES.active():
        c, b, minus_k = table * -np.sign(table[2])
    return -minus_k, b, c


@lru_cache(maxsize=8)
def equations_of(problem: Problem) -> Equations:
    """The equations of a problem in one dimension.

    Raises:
        InputError: If the data has a pole.
    """
    return Equations(problem)
