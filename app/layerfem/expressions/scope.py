"""What the names in a problem's formulas stand for, and how their derivatives are taken."""

from collections.abc import Callable, Iterable, Sequence

import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import UNIT, divide, may_jump, unfolded, variables_in
from layerfem.expressions.calculus import substitute, total_derivative
from layerfem.expressions.symbols import PI, U_Y, Symbol, X, Y, number, parameter, symbol, unknown
from layerfem.expressions.text import brief, suggestion
from layerfem.limits import MAX_DEPTH, MAX_OPERATIONS

U_XX, U_YY, U_N = unknown(0, 2), unknown(0, 0, 2), symbol("u0_n")

FUNCTIONS: dict[str, Callable[..., Expr]] = {
    name: getattr(ufl, name)
    for name in ("exp", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf")
} | {
    "log": ufl.ln,
    "abs": algebra.absolute,
    "min": lambda *values: algebra.combine(classes.MinValue, values),
    "max": lambda *values: algebra.combine(classes.MaxValue, values),
    "where": classes.Conditional,
}
RESERVED = frozenset({*FUNCTIONS, "x", "pi", "and", "or", "manufactured"})
FUNCTIONS |= {
    "ln": ufl.ln,
    "arctan": ufl.atan,
    "log10": lambda a: divide(ufl.ln(a), ufl.ln(number(10))),
    "sech": lambda a: divide(UNIT, ufl.cosh(a)),
    "coth": lambda a: divide(UNIT, ufl.tanh(a)),
}


class Scope:
    """The names of one problem.

    Attributes:
        coordinates: x, or x and y.
        unknowns: The names of the unknowns.
        names: What each name stands for.
        functions: The names that may be followed by a place, as in `u(0)` or `c(x)`.
        values: The symbols of the unknowns; likewise `slopes` and `curvatures` (in x).
        held: Derivatives `(F)'` that are not expanded, because F may be a flux: a symbol for
            each, with its F.
    """

    def __init__(
        self, parameters: Iterable[str], dimension: int = 0, unknowns: Sequence[str] = ()
    ) -> None:
        self.coordinates = (X, Y)[:dimension]
        self.unknowns = tuple(unknowns)
        self.values, self.slopes, self.curvatures = (
            [unknown(i, order) for i in range(len(unknowns))] for order in range(3)
        )
        self.held: dict[Symbol, Expr] = {}
        self.names: dict[str, Expr] = {}
        for i, name in enumerate(unknowns):
            self.names |= {f"{name}_x": self.slopes[i], f"{name}_xx": self.curvatures[i]}
            if dimension == 2:
                self.names |= {f"{name}_y": U_Y, f"{name}_yy": U_YY, f"{name}_n": U_N}
        self.names |= dict(zip(unknowns, self.values, strict=True))
        self.names |= {name: parameter(name) for name in parameters}
        self.functions = {name for name, value in self.names.items() if variables_in(value)}
        self.names |= {"pi": PI} | {coordinate.name: coordinate for coordinate in self.coordinates}
        self._operations = 0

    def admit(self, expression: Expr) -> Expr:
        """The expression, once counted against the limits on the size of a problem."""
        depth, operations = algebra.extent(expression)
        self._operations += operations
        if depth > MAX_DEPTH or self._operations > MAX_OPERATIONS:
            raise InputError(
                f"written out in full, the formulas are past the limit of {MAX_OPERATIONS}"
                f" operations, {MAX_DEPTH} inside one another; simplify them"
            )
        return expression

    def derivative(self, expression: Expr, *, piecewise: bool = False) -> Expr:
        """`(expression)'`. With `piecewise`, data that may jump is taken piece by piece."""
        if expression in self.values or expression in self.slopes:
            return unknown(expression.index, expression.orders[0] + 1)
        inner = [self.held[s] for s in variables_in(expression) if s in self.held]
        expression = self.admit(self.expanded(expression))
        variables = variables_in(expression)
        if not variables.isdisjoint(self.curvatures):
            raise InputError(
                "derivatives past the second are not supported; write a system of second-order"
                " equations, with a new unknown such as v = u''"
            )
        if any(map(may_jump, inner)):
            raise InputError(
                "this differentiates twice something that may jump; give the derivative a name"
                " in [define], where it is taken piece by piece"
            )
        is_flux = not variables.isdisjoint(self.slopes)
        if is_flux or (may_jump(expression) and not (piecewise and variables <= {X})):
            mark = Symbol("(...)'")
            self.held[mark] = expression
            return mark
        return self.admit(self.differentiated(expression))

    def differentiated(self, expression: Expr) -> Expr:
        """The derivative in x by the chain rule, piece by piece."""
        return unfolded(total_derivative(expression, len(self.unknowns)))

    def expanded(self, expression: Expr) -> Expr:
        """The expression with every held derivative taken by the chain rule."""
        marks = variables_in(expression) & self.held.keys() if self.held else ()
        if not marks:
            return expression
        return substitute(expression, {m: self.differentiated(self.held[m]) for m in marks})

    def advice(self, name: str) -> str:
        """What to do about a name that is not declared."""
        spelt = self._as_product(name)
        if name == "e":
            return "write exp(1) for Euler's number, or give e a value under [parameters]"
        if name == "manufactured":
            return "it must be the whole right-hand side of an equation"
        if name in ("x", "y") and not self.coordinates:
            return f"this must be a constant; formulas in {name} belong under [define]"
        if name.removesuffix("_xy").removesuffix("_yx") in self.unknowns:
            return "mixed derivatives are not supported"
        if name.removesuffix("_y").removesuffix("_yy") in self.unknowns:
            return "for two dimensions give a rectangle, such as domain = [[0, 1], [0, 1]]"
        if name[0] == "d" and name.lstrip("d2") in (*self.unknowns, "x"):
            return "write derivatives as u' and u''"
        if len(spelt) > 1:
            return f"write {'*'.join(spelt)} for a product"
        declare = "give it a value under [parameters] or a formula under [define]"
        plain = [known for known in self.names if known.rpartition("_")[0] not in self.unknowns]
        return suggestion(name, [*FUNCTIONS, *plain]) or declare

    def _as_product(self, name: str) -> list[str]:
        factors: list[str] = []
        while name and len(factors) < 4:
            starts = [known for known in self.names if name.startswith(known)]
            if not starts:
                break
            factors.append(max(starts, key=len))
            name = name.removeprefix(factors[-1])
        return [] if name else factors

    def require_data(self, expression: Expr, *, constant: bool = False) -> Expr:
        """The expression, which must not hold an unknown, nor with `constant` a coordinate."""
        expression = self.expanded(expression)
        variables = variables_in(expression)
        if constant and variables:
            raise InputError("this must be a constant; use only numbers and parameters")
        if not variables <= set(self.coordinates):
            listed = ", ".join(map(brief, self.unknowns))
            raise InputError(f"this must not hold an unknown ({listed}); write it in x alone")
        return expression
