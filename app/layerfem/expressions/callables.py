"""Python functions that give UFL, turned into expressions in exact numbers and symbols."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import literal, unfolded, variables_in
from layerfem.expressions.functions import FROM_UFL
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import Parameter, Symbol, X, unknown
from layerfem.expressions.text import canonical, suggestion

type Nested = Expr | list[Nested]

_ARITHMETIC: dict[type, Callable[..., Expr]] = {
    **FROM_UFL,
    classes.Product: algebra.multiply,
    classes.Division: algebra.divide,
    classes.Power: algebra.power,
    classes.Abs: algebra.absolute,
    classes.EQ: lambda a, b: classes.AndCondition(classes.LE(a, b), classes.GE(a, b)),
    classes.NE: lambda a, b: classes.OrCondition(classes.LT(a, b), classes.GT(a, b)),
}
_ARITHMETIC |= {
    getattr(classes, name): getattr(classes, name)
    for name in (
        *("Exp", "Ln", "Sqrt", "Sin", "Cos", "Tan", "Atan", "Sinh", "Cosh", "Tanh", "Erf"),
        *("MinValue", "MaxValue", "LT", "LE", "GT", "GE"),
        *("AndCondition", "OrCondition", "NotCondition"),
    )
}
_COMPOUND = (classes.CompoundTensorOperator, classes.CompoundDerivative)
_USE_UFL = "use ufl.exp, ufl.conditional and the like, not math, NumPy or `if`"


class _StandIn(ufl.Constant):
    """A symbol as a user's function sees it. UFL takes the gradient of a constant to be zero."""

    def __init__(self, meaning: Symbol, dimension: int) -> None:
        super().__init__(_mesh(dimension))
        self.meaning = meaning

    def is_cellwise_constant(self) -> bool:
        return not variables_in(self.meaning)

    def __getitem__(self, component: object) -> Expr:
        """In one dimension `x[0]` is `x`, as DOLFINx users write it."""
        first = isinstance(component, int) and component == 0
        return self if first else super().__getitem__(component)

    def evaluate(self, *_: object, **__: object) -> float:
        raise TypeError(f"{self.meaning} is a symbol, not a number")


@cache
def _mesh(dimension: int) -> ufl.Mesh:
    cell = ("interval", "triangle")[dimension - 1]
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))


_stand_in = cache(_StandIn)


def call(function: Callable[..., object], scope: Scope, *, of_unknown: bool = False) -> object:
    """Call a function with the symbols that it asks for by name: x, y, u, du or a parameter.

    x may go by another name, and with `of_unknown` so may u. Nothing else may, or a parameter that
    was left undeclared would be taken for one of them.
    """
    try:
        slots = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{function!r} cannot take a symbol; {_USE_UFL}") from None
    labels = list(scope.axes)[: len(scope.coordinates)]
    second = labels[1:]
    named = _meanings(scope, apart=any(slot.name in second for slot in slots))
    roles = {}
    for slot in slots:
        name = canonical(slot.name if slot.name in named else slot.name.removesuffix("_"))
        variadic = slot.kind in (slot.VAR_POSITIONAL, slot.VAR_KEYWORD)
        if not variadic and (name in named or slot.default is slot.empty):
            roles[slot.name] = name
    free = [] if {"x", *labels[:1]} & set(roles.values()) else ["x"]
    if of_unknown and not {"u", *scope.unknowns} & set(roles.values()):
        free.append("u")
    strangers = [key for key, name in roles.items() if name not in named]
    if len(strangers) > len(free) or ("x" in free and "u" not in free and _late(strangers, roles)):
        parameters = [key for key, value in scope.names.items() if isinstance(value, Parameter)]
        advice = suggestion(strangers[-1], parameters) or "give it a value in `parameters`"
        raise InputError(f"the argument {strangers[-1]!r} is not x, u, du or a parameter; {advice}")
    roles |= zip(strangers[::-1], free[::-1], strict=False)
    keywords = {key: _stand_ins(named[name], scope) for key, name in roles.items()}
    positional = [
        keywords.pop(s.name) for s in slots if s.kind == s.POSITIONAL_ONLY and s.name in roles
    ]
    try:
        return function(*positional, **keywords)
    except Exception as error:
        raise InputError(f"the function raised {error!r}; {_USE_UFL}") from error


def _late(strangers: list[str], roles: dict[str, str]) -> bool:
    """Whether an argument that would have to be x is not the first."""
    return bool(strangers) and strangers[0] != next(iter(roles))


def _meanings(scope: Scope, apart: bool) -> dict[str, Sequence[Symbol]]:
    """The symbols behind each name of an argument; `apart` makes x one coordinate, not all."""
    named: dict[str, Sequence[Symbol]] = {"u": scope.values, "x": scope.coordinates}
    for i, name in enumerate(scope.unknowns):
        for axis, label in enumerate(list(scope.axes)[: len(scope.coordinates)]):
            named[f"{name}_{label}"] = [unknown(i, 1 - axis, axis)]
            named[f"{name}_{label * 2}"] = [unknown(i, 2 - 2 * axis, 2 * axis)]
    if len(scope.coordinates) == 1:
        du = [unknown(i, 1) for i in range(len(scope.unknowns))]
        named |= dict.fromkeys(("du", "up", "ux", "dudx", "uprime", "u_prime"), du)
        named |= {f"d{name}": [du[i]] for i, name in enumerate(scope.unknowns)}
    named |= {name: [value] for name, value in scope.names.items() if isinstance(value, Symbol)}
    if named["x"] == [X] and not apart:
        named["x"] = scope.coordinates
    return named


def _stand_ins(symbols: Sequence[Symbol], scope: Scope) -> Expr:
    parts = [_stand_in(symbol, len(scope.coordinates)) for symbol in symbols]
    return parts[0] if len(parts) == 1 else ufl.as_vector(parts)


def components(expression: Expr, scope: Scope) -> Nested:
    """A user's UFL as a scalar expression in symbols, or as nested lists of them."""
    if expression.ufl_free_indices or isinstance(expression, classes.Condition):
        raise InputError("expected a value, not a comparison or an expression with free indices")
    lowering = Lowering(scope)

    def nested(component: tuple[int, ...]) -> Nested:
        if len(component) == len(expression.ufl_shape):
            return scope.admit(lowering.scalar(expression, component, {}))
        return [nested((*component, i)) for i in range(expression.ufl_shape[len(component)])]

    return nested(())


def summands(node: Expr) -> list[Expr]:
    """The terms of a sum, which Python's `sum` nests as deep as it is long."""
    terms = []
    while isinstance(node, classes.Sum):
        node, term = sorted(node.ufl_operands, key=lambda o: not isinstance(o, classes.Sum))
        terms.append(term)
    return [node, *terms[::-1]]


class Lowering:
    """Index notation and derivatives, worked out one component at a time."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._done: dict[tuple[object, ...], tuple[Expr, Expr]] = {}

    def scalar(self, node: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> Expr:
        """One component of an expression, with these values of its free indices."""
        key = id(node), component, *indices.items()
        if key not in self._done:
            self._done[key] = node, self._work_out(node, component, indices)  # Keeps the id in use.
        return self._done[key][1]

    def _work_out(self, node: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> Expr:
        if node._ufl_is_terminal_:
            return self.terminal(node, component)
        operands = node.ufl_operands
        if type(node) in _ARITHMETIC:
            return _ARITHMETIC[type(node)](*(self.scalar(o, component, indices) for o in operands))
        match node:
            case classes.Sum():
                return algebra.total([self.scalar(t, component, indices) for t in summands(node)])
            case classes.Conditional():
                values = [self.scalar(operand, component, indices) for operand in operands[1:]]
                return classes.Conditional(self.scalar(operands[0], (), indices), *values)
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.scalar(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
                return self.scalar(operands[0], (), {**indices, **bound})
            case classes.IndexSum():
                each = ({**indices, node.index().count(): k} for k in range(node.dimension()))
                return algebra.total([self.scalar(operands[0], component, i) for i in each])
            case classes.ListTensor():
                return self.scalar(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.scalar(operands[0], component, indices)
            case classes.Grad():
                inner = self.scalar(operands[0], component[:-1], indices)
                return self._derivative(inner, component[-1])
        lowered = apply_algebra_lowering(node) if isinstance(node, _COMPOUND) else node
        if type(lowered) is not type(node):
            return self.scalar(lowered, component, indices)
        raise InputError(
            f"the UFL operation {type(node).__name__} is not supported; use arithmetic, exp, ln,"
            " sqrt, sin, cos, tan and their inverses, sinh, cosh, tanh, erf, Bessel functions, abs,"
            " sign, min_value, max_value, conditional, dx, grad and div"
        )

    def terminal(self, node: Expr, component: tuple[int, ...]) -> Expr:
        """One component of a terminal."""
        match node:
            case _StandIn():
                return node.meaning
            case Symbol():
                return node
            case classes.Zero() | classes.RealValue():
                return unfolded(node)
            case classes.Identity():
                return literal(int(component[0] == component[1]))
            case classes.SpatialCoordinate() if component[0] < len(self._scope.coordinates):
                return self._scope.coordinates[component[0]]
            case ufl.Constant() if hasattr(node, "value"):
                return self._scope.live_parameter(node, component)
        raise InputError(
            f"a UFL {type(node).__name__} cannot be used here; build the expression from real"
            " numbers and the function's arguments"
        )

    def _derivative(self, expression: Expr, axis: int) -> Expr:
        if axis >= len(self._scope.coordinates):
            raise InputError("this derivative is in a coordinate that the domain does not have")
        return self._scope.derivative(expression, self._scope.coordinates[axis], piecewise=True)
