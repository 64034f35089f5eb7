"""Everything that is derived from a model by calculus, once for all values of its parameters."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.expressions.algebra import quotients_in
from layerfem.expressions.calculus import is_zero, partial, substitute, total_derivative
from layerfem.expressions.symbols import ZERO, X, symbols_in, unknown
from layerfem.expressions.tape import Stage, Tape
from layerfem.problem.matching import owners
from layerfem.problem.model import Model, Side


class Entry(NamedTuple):
    """A partial derivative: of expression `row`, by derivative `order` of unknown `column`."""

    row: int
    column: int
    order: int


class Terms:
    """Expressions in x and the unknowns, as a tape, with a second for their derivatives."""

    def __init__(self, expressions: Sequence[Expr], unknowns: int) -> None:
        self.expressions = tuple(expressions)
        self._symbols = {
            unknown(j, order): (j, order) for j in range(unknowns) for order in range(3)
        }

    @cached_property
    def values(self) -> Tape:
        """The tape of the expressions."""
        return Tape(self.expressions)

    @cached_property
    def derivatives(self) -> dict[Entry, Expr]:
        """The partial derivatives that are not zero by structure."""
        found = {
            Entry(row, *self._symbols[symbol]): partial(expression, symbol)
            for row, expression in enumerate(self.expressions)
            for symbol in symbols_in(expression) & self._symbols.keys()
        }
        return {entry: found[entry] for entry in sorted(found) if not is_zero(found[entry])}

    @cached_property
    def jacobian(self) -> Tape:
        """The tape of `derivatives`, in their order."""
        return Tape(self.derivatives.values())

    @cached_property
    def orders(self) -> list[int]:
        """Which derivatives of the unknowns occur."""
        return sorted(
            {self._symbols[s][1] for s in symbols_in(*self.expressions) & self._symbols.keys()}
        )

    @cached_property
    def continuous(self) -> bool:
        """Whether nothing jumps as the unknowns change."""
        return not any(self.values.steps[s].jumps for s in self.values.slots(Stage.STATE))

    @cached_property
    def linear(self) -> bool:
        """Whether the expressions are affine in the unknowns."""
        return self.continuous and not self.jacobian.slots(Stage.STATE)

    @cached_property
    def denominators(self) -> Tape | None:
        """Those of `quotients_in` the expressions, if there are any."""
        below = [quotient.ufl_operands[1] for quotient in quotients_in(*self.expressions)]
        return Tape(below) if below else None


class CompiledModel:
    """The terms of the system -F' + G = 0, where G = g/m, in the shapes that the solver needs.

    Attributes:
        weak: The fluxes F, then the G.
        conditions: For each end, the condition B of each unknown, free of x.
    """

    def __init__(self, model: Model) -> None:
        self.size = len(model.unknowns)
        self.flux = tuple(equation.flux[0] for equation in model.equations)
        self.lower = tuple(equation.lower / equation.multiplier for equation in model.equations)
        self.weak = Terms([*self.flux, *self.lower], self.size)
        self.conditions = tuple(
            Terms(_by_unknown(_conditions_at(model, Side(0, end))), self.size) for end in (0, 1)
        )
        self.plain_flux = all(flux is unknown(i, 1) for i, flux in enumerate(self.flux))
        self.fluxes = Terms(self.flux, self.size)
        self._model = model

    @cached_property
    def strong(self) -> Terms:
        """The residuals -F' + G, with the derivative carried out."""
        pairs = zip(self.flux, self.lower, strict=True)
        return Terms(
            [lower - total_derivative(flux, self.size) for flux, lower in pairs], self.size
        )

    @cached_property
    def sampled_orders(self) -> list[int]:
        """The derivatives that the weak form needs at points; a plain flux needs none."""
        return Terms(self.lower, self.size).orders if self.plain_flux else self.weak.orders

    @cached_property
    def conductivity(self) -> list[Expr]:
        """The derivative of each flux by du of its own unknown."""
        return [self.fluxes.derivatives.get(Entry(i, i, 1), ZERO) for i in range(self.size)]

    @cached_property
    def diffusion(self) -> Tape:
        """The coefficient of -u'' in each equation, scaled as the user wrote it."""
        pairs = zip(self._model.equations, self.conductivity, strict=True)
        return Tape(equation.multiplier * k for equation, k in pairs)

    @property
    def denominators(self) -> Tape | None:
        """Those in the fluxes and the G that depend on the unknowns, if there are any."""
        return self.weak.denominators

    @cached_property
    def guess(self) -> Tape | None:
        """The user's first guess."""
        return Tape(self._model.guess) if self._model.guess else None

    @cached_property
    def linear(self) -> bool:
        """Whether the equations and the conditions are all linear."""
        return all(terms.linear for terms in (self.weak, *self.conditions))


def _conditions_at(model: Model, side: Side) -> list[Expr]:
    """The conditions with the end in place of x, so that a `where` in them is decided there."""
    end = model.end_of(side)
    return [substitute(condition, {X: end}) for condition in model.conditions_at(side)]


def _by_unknown(conditions: Sequence[Expr]) -> list[Expr]:
    """Each condition at the place of an unknown that it holds, or else of one that is left."""
    chosen = owners(conditions, len(conditions))
    left = (i for i in range(len(conditions)) if i not in chosen)
    places = [next(left) if owner is None else owner for owner in chosen]
    return [conditions[places.index(i)] for i in range(len(conditions))]


@lru_cache(maxsize=16)
def compile_model(model: Model) -> CompiledModel:
    """The tapes of a model."""
    return CompiledModel(model)
