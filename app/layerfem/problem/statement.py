"""A problem as stated, by a file's keys or by Python's keywords, turned into a model."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import NOUGHT
from layerfem.expressions.calculus import is_zero, substitute
from layerfem.expressions.callables import call
from layerfem.expressions.notation import words
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_formula
from layerfem.expressions.scope import LiveConstants, Scope
from layerfem.expressions.symbols import T, unknown_constant
from layerfem.expressions.table_files import read_table
from layerfem.expressions.tables import Table
from layerfem.expressions.text import canonical, located
from layerfem.limits import MAX_FORMULA_LENGTH, MAX_TABLE_ROWS, MAX_UNKNOWNS
from layerfem.problem import boundary, geometry, reading, values
from layerfem.problem.conditions import ConditionReader
from layerfem.problem.domains import Box
from layerfem.problem.model import Equation, Model, TimeSpan
from layerfem.problem.names import find_names
from layerfem.problem.normal_form import normal_form
from layerfem.problem.places import Tie, with_point_values
from layerfem.problem.residuals import COEFFICIENTS, read_residuals


class Statement(NamedTuple):
    """A model with its parameters.

    Attributes:
        ties: What other values of the parameters must keep true.
        live: The parameters that follow a DOLFINx constant.
        guards: These raise an InputError if the user's data has changed in any other way.
    """

    model: Model
    parameters: Parameters
    ties: tuple[Tie, ...]
    live: LiveConstants
    guards: tuple[Callable[[], None], ...] = ()


def read_statement(given: Mapping[str, object]) -> Statement:
    """The model for the keywords of `Problem`; those that are None count as left out."""
    try:
        return _read_statement({key: value for key, value in given.items() if value is not None})
    except RecursionError:
        raise InputError("the formulas are nested too deeply; simplify them") from None


def _read_statement(given: dict[str, object]) -> Statement:
    formulas = reading.texts_in({key: value for key, value in given.items() if key != "tables"})
    if sum(len(text) + 1 for text in formulas) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"the formulas are past the limit of {MAX_FORMULA_LENGTH} characters in all; name"
            " repeated parts in [define]"
        )
    scope, parameters, constants = _declarations(given)
    with located("domain"):
        domain = geometry.read_domain(given["domain"], scope)
        box = geometry.extents(domain, values.refreshed(parameters, scope.live))
    if isinstance(domain, Box):
        scope.ends = [end for ends in domain.ends for end in ends if end is not None]
    span = _span(given, scope)
    exact, guess = (read_functions(key, given.get(key), scope) for key in ("exact", "guess"))
    orders, equations = normal_form(read_residuals(given, exact, scope), scope)
    reader = ConditionReader(scope, domain, orders, span[0] if span else None, parameters)
    reader.read_all(given.get("boundary", 0))
    time = TimeSpan(*span, _initial(given, reader, equations, span[0], scope)) if span else None
    with located("boundary"):
        if len(box) == 1:
            needs = dict(zip(scope.unknowns, orders, strict=True)) | dict.fromkeys(constants, 1)
            conditions = boundary.on_interval(reader.conditions, scope, box, needs)
        else:
            rectangle = box if isinstance(domain, Box) else None
            conditions = boundary.in_plane(reader.conditions, scope, rectangle)
    outputs = read_outputs(given.get("outputs"), scope)
    model = Model(
        coordinates=tuple(scope.axes)[: len(box)],
        domain=domain,
        unknowns=scope.unknowns,
        orders=orders,
        equations=equations,
        conditions=conditions,
        constants=constants,
        outputs=outputs,
        time=time,
        exact=exact,
        guess=guess,
        tables=scope.tables,
    )
    parameters = values.refreshed(parameters, scope.live)
    return Statement(model, parameters, tuple(reader.ties), scope.live)


def _declarations(given: Mapping[str, object]) -> tuple[Scope, Parameters, dict[str, Expr]]:
    """All the names; the parameters; and the starting values of the unknown parameters."""
    with located("domain"):
        dimension = geometry.dimension_of(given["domain"])
    live: LiveConstants = {}
    parameters = values.read_parameters(given.get("parameters"), live)
    with located("unknown_parameters"):
        starts = values.table(given.get("unknown_parameters"), parameters.expressions)
        if starts and (dimension == 2 or "time" in given):
            raise InputError("they are supported only in steady problems in one dimension")
    with located("define"):
        defined = values.table(given.get("define"), [*parameters.expressions, *starts])
    tables = _tables(given.get("tables"), [*parameters.expressions, *starts, *defined])
    declared = [*parameters.expressions, *starts, *defined, *tables]
    labels, unknowns, assumed = find_names(given, declared, dimension)
    if not unknowns:
        count = _count_unknowns(given, Scope(parameters.expressions, dimension, ["u"], labels))
        with located("unknowns"):
            if not 0 < count <= MAX_UNKNOWNS:
                raise InputError(f"expected from 1 to {MAX_UNKNOWNS}, but the lists have {count}")
            names = ["u"] if count == 1 else [f"u{i + 1}" for i in range(count)]
            unknowns = values.declare(names, [*declared, *labels])
    scope = Scope(parameters.expressions, dimension, unknowns, labels, live)
    scope.coordinates_assumed, scope.tables = assumed, tables
    written = given.get("equation")
    scope.lacks_unknowns = isinstance(written, list | tuple) and len(written) > len(unknowns)
    if assumed and labels[0] != "x" and labels[0] not in declared:
        del scope.names[labels[0]]
    constants = {}
    for name, start in starts.items():
        with located(f"unknown parameter {name}"):
            constants[name] = reading.constant(start, scope)
    scope.names |= {name: unknown_constant(name) for name in starts}
    _define(defined, scope)
    return scope, parameters, constants


def _tables(given: object, taken: list[str]) -> dict[str, Table]:
    with located("tables"):
        sources = values.table(given, taken)
    tables = {}
    for name, source in sources.items():
        with located(f"table {name}"):
            tables[name] = read_table(name, source)
            if sum(len(table.rows) for table in tables.values()) > MAX_TABLE_ROWS:
                raise InputError(
                    f"the tables have more than {MAX_TABLE_ROWS} rows in all, which is the limit;"
                    " keep fewer"
                )
    return tables


def _count_unknowns(given: Mapping[str, object], scope: Scope) -> int:
    """The length of the first list or vector among the coefficients."""
    by_direction = ("diffusion", "convection") if len(scope.coordinates) == 2 else ()
    keys = [key for key in (*COEFFICIENTS, "exact", "guess", "initial") if key not in by_direction]
    for value in sorted((given[key] for key in keys if key in given), key=callable):
        if callable(value) and not isinstance(value, Expr):
            with suppress(InputError):  # Reported with its key when the function is read.
                value = call(value, scope)
        if reading.is_list(value):
            return len(value)
        if isinstance(value, Expr) and value.ufl_shape:
            return value.ufl_shape[0]
    return 1


def _define(entries: Mapping[str, object], scope: Scope) -> None:
    declared = {*scope.names, *entries}
    uses = {}
    for name, value in entries.items():
        with located(f"define {name}"):
            texts = [w.text for w in words(value, declared)] if isinstance(value, str) else []
        stems = (text if text in declared else text.rpartition("_")[0] for text in texts)
        uses[name] = [stem for stem in stems if stem in entries]
    with located("define"):
        order = values.in_order(uses)
    for name in order:
        with located(f"define {name}"):
            scope.names[name] = reading.scalar(entries[name], scope)
        scope.functions.add(name)


def read_functions(key: str, value: object, scope: Scope) -> tuple[Expr, ...] | None:
    """A formula in the coordinates for each unknown, if the key was given."""
    if value is None:
        return None
    with located(key):
        return tuple(map(scope.require_data, reading.vector(value, scope, spread=key != "exact")))


def _span(given: Mapping[str, object], scope: Scope) -> tuple[Expr, Expr] | None:
    if "time" not in given:
        if "initial" in given:
            raise InputError(
                "initial: these are the values at the start of a problem in time; add"
                " time = [0, 1], or use `guess` for the start of Newton's method"
            )
        return None
    with located("time"):
        ends = reading.listed(given["time"])
        if len(ends) != 2:
            raise InputError("expected the start and the end, as in time = [0, 10]")
        return reading.constant(ends[0], scope), reading.constant(ends[1], scope)


def _initial(
    given: Mapping[str, object],
    reader: ConditionReader,
    equations: tuple[Equation, ...],
    start: Expr,
    scope: Scope,
) -> tuple[Expr, ...]:
    """The initial values. An unknown without a derivative in time needs none."""
    value, before = given.get("initial"), len(reader.conditions)
    texts = reading.texts_in(value)
    with located("initial"):
        if texts and all(any(w.kind == "=" for w in words(text, scope.names)) for text in texts):
            for text in texts:
                reader.read(text, at_start=True)
            if len(reader.conditions) > before:
                raise InputError('write a formula, or a condition such as "u(x, 0) = sin(x)"')
            value = None
        if value is not None and reader.initial:
            raise InputError("the conditions already have initial values; drop one of the two")
    if isinstance(value, Mapping):
        named = {canonical(str(name)) for name in value}
        needless = (
            n for n, e in zip(scope.unknowns, equations, strict=True) if is_zero(e.capacity)
        )
        value = {name: 0 for name in needless if name not in named} | dict(value)
    found = reader.initial | dict(enumerate(read_functions("initial", value, scope) or ()))
    for i, name in enumerate(scope.unknowns):
        if i not in found and not is_zero(equations[i].capacity):
            raise InputError(f'{name} has no initial values; add a line such as initial = "0"')
    return tuple(substitute(found.get(i, NOUGHT), {T: start}) for i in range(len(equations)))


def read_outputs(given: object, scope: Scope) -> dict[str, Expr]:
    """The outputs, each of which may use those before it."""
    with located("outputs"):
        entries = values.table(given, reserved=())
    outputs = {}
    for name, text in entries.items():
        with located(f"output {name}"):
            if not isinstance(text, str):
                raise InputError('expected a formula in quotes, such as "u(0.5)" or "integral(u)"')
            written = scope.expanded(parse_formula(text, scope, with_places=True))
            outputs[name] = with_point_values(written, scope)
        if name not in values.RESERVED and scope.subscripted(name) is None:
            scope.names.setdefault(name, outputs[name])
    return outputs
