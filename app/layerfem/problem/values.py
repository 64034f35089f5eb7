"""Parameters and other named things: their names, their order and their values."""

import graphlib
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import literal
from layerfem.expressions.callables import components
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import RESERVED, LiveConstants, Scope
from layerfem.expressions.symbols import Number, Parameter, symbols_in
from layerfem.expressions.text import brief, canonical, located, suggestion, tokenize
from layerfem.limits import MAX_NAMES, MAX_NESTING

_LARGEST = 10**308


def declare(
    names: Iterable[object], taken: Collection[str] = (), reserved: Collection[str] = RESERVED
) -> list[str]:
    """New names in plain letters, each checked to be usable in a formula."""
    declared: dict[str, None] = {}
    for given in names:
        name = canonical(given.strip()) if isinstance(given, str) else ""
        if not (name.isidentifier() and len(name) <= 100 and len(tokenize(name, [name])) == 2):
            raise InputError(
                f"{brief(given)} is not a name; use up to 100 letters, digits and _, as in eps_1"
            )
        if name in reserved or name in taken or name in declared:
            raise InputError(f"the name {brief(name)} already has a meaning; choose another")
        declared[name] = None
        if len(declared) > MAX_NAMES:
            raise InputError(f"past the limit of {MAX_NAMES} names; use fewer")
    return list(declared)


def table(
    given: object, taken: Collection[str] = (), reserved: Collection[str] = RESERVED
) -> dict[str, object]:
    """A table of named values, with the names declared."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError("expected a table of names and values, such as eps = 1e-8")
    return dict(zip(declare(given, taken, reserved), given.values(), strict=True))


def in_order(uses: Mapping[str, Collection[str]]) -> list[str]:
    """The names, each after those that it uses."""
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1][::-1][:12])
        raise InputError(f"these use each other in a circle: {circle}; give one a value") from None
    depths: dict[str, int] = {}
    for name in order:
        depths[name] = 1 + max((depths[used] for used in uses.get(name, ())), default=0)
        if depths[name] > MAX_NESTING:
            raise InputError(
                f"{brief(name)} ends a chain of names past the limit of {MAX_NESTING}; shorten it"
            )
    return order


def read_parameters(given: object, live: LiveConstants) -> Parameters:
    """Parameters from a table of numbers and formulas; `live` gains the DOLFINx constants in it."""
    with located("parameters"):
        values = table(given)
    return _checked(dict.fromkeys(values), values, live)


def overridden(
    parameters: Parameters, values: Mapping[str, object], live: LiveConstants
) -> Parameters:
    """The parameters with some of them given new numbers or formulas."""
    known = parameters.expressions
    changes = {}
    for given, value in values.items():
        name = given if given in known else _parameter_meant(given, known)
        if name in changes:
            raise InputError(f"the parameter {brief(name)} is set twice; set it once")
        if name in live.values():
            raise InputError(f"{brief(name)} follows a fem.Constant; set that one's value")
        changes[name] = value
    return _checked(dict(known), changes, live)


def refreshed(parameters: Parameters, live: LiveConstants) -> Parameters:
    """The parameters with the present values of DOLFINx constants; the same if none has changed."""
    present = _present_values(live)
    if all(parameters.expressions.get(name) == value for name, value in present.items()):
        return parameters
    return _checked(dict(parameters.expressions), {}, live)


def _present_values(live: LiveConstants) -> dict[str, Expr]:
    with located("a fem.Constant"):
        return {name: literal(c.value[component].item()) for (c, component), name in live.items()}


def _parameter_meant(given: str, known: Collection[str]) -> str:
    spellings = [canonical(given), given.removesuffix("_")]
    if given.isidentifier() and not given.isascii():
        spellings += ["".join(token.text for token in tokenize(given, known))]
    for name in spellings:
        if name in known:
            return name
    listed = f"the parameters are {', '.join(known)}" if known else "the problem has no parameters"
    raise InputError(f"there is no parameter {brief(given)}; {suggestion(given, known) or listed}")


def _checked(
    expressions: dict[str, Expr], changes: Mapping[str, object], live: LiveConstants
) -> Parameters:
    scope = None
    for name, value in changes.items():
        with located(f"parameter {name}"):
            if isinstance(value, str | Expr):
                scope = scope or Scope(expressions, live=live)
                expressions[name] = _constant(value, scope)
            else:
                expressions[name] = literal(value)
    expressions |= _present_values(live)
    parameters = Parameters(expressions)
    uses = {
        name: [s.name for s in symbols_in(expression) if isinstance(s, Parameter)]
        for name, expression in expressions.items()
        if not isinstance(expression, Number)
    }
    order: Iterable[str] = expressions
    if uses:
        with located("parameters"):
            order = in_order(dict.fromkeys(expressions, ()) | uses)
    for name in order:
        if name in changes or name in uses:
            with located(f"parameter {name}"):
                constant_value(expressions[name], parameters)
    return parameters


def _constant(value: str | Expr, scope: Scope) -> Expr:
    if isinstance(value, str):
        return parse_formula(value, scope)
    if value.ufl_shape:
        raise InputError("expected one number, not a vector")
    return scope.require_data(components(value, scope), constant=True)


def constant_value(expression: Expr, parameters: Parameters) -> Fraction:
    """The value of a constant expression, quickly if it is a number or a parameter that is one."""
    if isinstance(expression, Parameter):
        expression = parameters.expressions[expression.name]
    if isinstance(expression, Number) and abs(expression.value) < _LARGEST:
        return expression.value
    return parameters.exact(expression)
