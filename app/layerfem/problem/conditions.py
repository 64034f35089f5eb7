"""Boundary and initial conditions as written, each sorted to its place."""

import re

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.affine import split
from layerfem.expressions.algebra import NOUGHT, divide, negate, subtract, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import parse_equalities
from layerfem.expressions.scope import Place, Scope
from layerfem.expressions.symbols import Integral, Number, Rate, Symbol, T, Unknown, UnknownConstant
from layerfem.expressions.text import located, tokenize
from layerfem.problem import reading
from layerfem.problem.domains import Box, Domain
from layerfem.problem.geometry import extents, read_parts
from layerfem.problem.model import Condition, Nonlocal, Part, Side
from layerfem.problem.normal_form import label
from layerfem.problem.places import Tie, coordinate_of, is_same, with_point_values
from layerfem.problem.values import refreshed


class ConditionReader:
    """Collects the conditions of one problem.

    Attributes:
        conditions: In the order given. Those that name no place have None for it.
        initial: The initial values that were given as conditions, by unknown.
        ties: The matches of places to ends that depend on the parameters.
    """

    def __init__(
        self,
        scope: Scope,
        domain: Domain,
        orders: tuple[int, ...],
        start: Expr | None,
        parameters: Parameters,
    ) -> None:
        """`start` is that of the time span, if there is one."""
        self._scope, self._domain, self._orders, self._start = scope, domain, orders, start
        self._parameters = parameters
        self._text = ""
        self.conditions: list[Condition] = []
        self.initial: dict[int, Expr] = {}
        self.ties: list[Tie] = []

    def read_all(self, given: object) -> None:
        """Add conditions as strings; or Dirichlet values, one for all or one for each side."""
        scope = self._scope
        with located("boundary"):
            entries = reading.listed(given)
            if len(scope.coordinates) == 2:
                entries = reading.listed([e for pair in entries for e in reading.listed(pair)])
        axes = range(len(self._domain.ends) if isinstance(self._domain, Box) else 0)
        sides = [Side(axis, end) for axis in axes for end in (0, 1)]
        for index, entry in enumerate(entries):
            with located(label("boundary", index, len(entries))):
                if isinstance(entry, str) and self._is_condition(entry):
                    self.read(entry)
                elif len(entries) not in (1, len(sides)):
                    values = f", or {len(sides)} values: one for each end" if sides else ""
                    raise InputError(f'expected a condition such as "u(0) = 1"{values}')
                else:
                    for u, value in zip(scope.values, reading.vector(entry, scope), strict=True):
                        if self._orders[u.index]:
                            side = sides[index] if len(entries) > 1 else None
                            self.add(subtract(u, scope.require_data(value)), side)

    def _is_condition(self, text: str) -> bool:
        """Without an equals sign, text with an unknown is still meant as a condition."""
        words = tokenize(self._split(text)[0], self._scope.names)
        return any(word.kind == "=" or word.text in self._scope.unknowns for word in words)

    def _split(self, text: str) -> list[str]:
        """The text, or what stands before and after `on`."""
        keywords = [word for word in ("on", "at") if word not in self._scope.names]
        pattern = rf"(?<=[\s)])(?:{'|'.join(keywords)})(?=\s+\S)"
        return re.split(pattern, text, maxsplit=1) if keywords else [text]

    def read(self, text: str, *, at_start: bool = False) -> None:
        """Add the conditions in a string, such as `u(0) = u(1) = 0` or `u = 1 on y = 0`.

        With `at_start`, one that names no place holds everywhere at the start of the time span.
        """
        scope, self._text = self._scope, text
        relations, *where = self._split(text)
        chains = parse_equalities(relations.rstrip(", "), scope, with_places=True)
        parts = read_parts(where[0], self._domain, scope) if where else []
        for chain in chains:
            if len(chain) > 2:
                chain.sort(key=lambda side: variables_in(side) <= set(scope.independent))
            for side in chain[:-1]:
                residual = scope.expanded(subtract(side, chain[-1]))
                for part in parts:
                    self._add_on(part, residual)
                if at_start and not parts and variables_in(residual).isdisjoint(scope.placed):
                    residual = scope.at(residual, (*scope.coordinates, self._start))
                if not parts:
                    self._add_as_placed(residual)

    def add(self, residual: Expr, place: Side | Part | Nonlocal | None) -> None:
        """Add the condition `residual` = 0."""
        scope = self._scope
        variables = variables_in(residual) - set(scope.independent)
        if not variables:
            raise InputError("the condition holds no unknown; write it as in u(0) = 1")
        if any(isinstance(symbol, Rate) for symbol in variables):
            raise InputError("a derivative in time is not supported in a condition; remove it")
        if isinstance(place, Nonlocal) and len(scope.coordinates) == 2:
            raise InputError(
                "in two dimensions a condition holds on one side or part, as in u(0, y) = 1;"
                " periodic conditions, points and integrals are not supported"
            )
        self.conditions.append(Condition(residual, place))

    def _check_orders(self, expression: Expr) -> None:
        fields = [symbol for symbol in variables_in(expression) if isinstance(symbol, Unknown)]
        for field in fields:
            name, order = self._scope.unknowns[field.index], self._orders[field.index]
            if not any(self._orders[other.index] for other in fields):
                raise InputError(f"{name} does not diffuse, so it takes no boundary condition")
            if sum(field.orders) >= max(order, 1):
                allowed = {0: "values", 1: "values", 2: "values and first derivatives"}
                raise InputError(
                    f"{name} is of order {order}, so a condition may hold its"
                    f" {allowed.get(order, f'derivatives up to order {order - 1}')} only; use the"
                    " equation to remove the higher derivative"
                )

    def _add_on(self, part: Part, residual: Expr) -> None:
        scope = self._scope
        if any(s in scope.placed or isinstance(s, Integral) for s in variables_in(residual)):
            raise InputError("the place is given twice; write u = 0 on x = 1, or u(1, y) = 0")
        place = self._line_of(part)
        if place is not None:
            self._add_as_placed(scope.at(residual, place))
        elif T in variables_in(*part.equations, *part.inequalities):
            raise InputError(
                "a part cannot depend on time; write the change with where(t < 1, a, b)"
            )
        elif len(scope.coordinates) == 1:
            raise InputError("on an interval, a place is one point; write it as in u(0) = 1")
        else:
            self._check_orders(residual)
            self.add(residual, part)

    def _line_of(self, part: Part) -> Place | None:
        """The place (a, y), (x, b) or (x, start), if that is all that a part says."""
        axes = self._scope.independent
        if len(part.equations) != 1 or part.inequalities or not isinstance(self._domain, Box):
            return None
        try:
            terms = split(part.equations[0], axes, "")
        except InputError:
            return None
        rest = terms.pop(None, NOUGHT)
        if len(terms) != 1 or variables_in(rest, *terms.values()):
            return None
        place = (divide(negate(rest), terms[x]) if x in terms else x for x in axes)
        return tuple(entry for entry in place if entry is not T)

    def _add_as_placed(self, residual: Expr) -> None:
        """Add a condition at the places that its own terms name."""
        scope, variables = self._scope, variables_in(residual)
        marks = {mark: scope.placed[mark] for mark in variables if mark in scope.placed}
        places = list({placed.place: None for placed in marks.values()})
        if any(len(place) > len(scope.coordinates) for place in places):
            self._add_initial(residual, set(marks))
            return
        local = substitute(residual, {mark: placed.value for mark, placed in marks.items()})
        self._check_orders(local)
        varying = variables - set(scope.independent)
        only_constants = all(isinstance(symbol, UnknownConstant) for symbol in varying)
        if not (varying and only_constants) and not any(isinstance(s, Integral) for s in varying):
            found = [self._side_at(place) for place in places]
            sides = {side for side, _ in found}
            if not places or (len(sides) == 1 and None not in sides):
                self.ties += [tie for _, tie in found if tie]
                self.add(local, sides.pop() if sides else None)
                return
            if len(places) == 1:
                residual = scope.at(local, places[0])
        self.add(residual, Nonlocal())  # Checked as written, for the better messages.
        self.conditions[-1] = Condition(with_point_values(residual, scope), Nonlocal())

    def _side_at(self, place: Place) -> tuple[Side | Part | None, Tie | None]:
        """The end, side or part that a place is, if any, and what must stay true for that."""
        coordinates, domain = self._scope.coordinates, self._domain
        fixed = [axis for axis, given in enumerate(place) if given is not coordinates[axis]]
        axis, given = fixed[0], place[fixed[0]]
        if len(fixed) != 1 or (not isinstance(given, float) and variables_in(given)):
            names = list(self._scope.axes)
            example = "u(0)" if len(place) == 1 else f"u(0, {names[1]}) or u({names[0]}, 1)"
            raise InputError(f"the place is not an end or a side; write it as in {example}")
        parameters = refreshed(self._parameters, self._scope.live)
        value, name = coordinate_of(given, parameters), self._scope.label(coordinates[axis])
        if not isinstance(domain, Box):
            if isinstance(given, float):
                raise InputError(f"{name} = {value} is outside the domain; give a finite place")
            line = subtract(coordinates[axis], given)
            return Part((line,), text=f"{name} = {float(value):.12g}"), None
        ends = extents(domain, parameters)[axis]
        for index, end in enumerate(domain.ends[axis]):
            if is_same(value, ends[index]):
                numbers = isinstance(given, Number) and isinstance(end, Number)
                stays = end is None or given == end or numbers
                return Side(axis, index), None if stays else Tie(self._text, given, end)
        if len(place) == 1 and ends[0] < value < ends[1]:
            return None, None
        raise InputError(
            f"{name} = {float(value)!r} is not exactly an end of the domain"
            f" [{float(ends[0])!r}, {float(ends[1])!r}]; write the place as in `domain`"
        )

    def _add_initial(self, residual: Expr, marks: set[Symbol]) -> None:
        scope = self._scope
        fault = f"write an initial condition as u({', '.join(list(scope.axes)[:-1])}, 0) = formula"
        (*space, time), *others = {scope.placed[mark].place for mark in marks}
        local = substitute(residual, {mark: scope.placed[mark].value for mark in marks})
        terms = split(local, scope.values, fault)
        rest = terms.pop(None, NOUGHT)
        whole = tuple(space) == scope.coordinates and not isinstance(time, float)
        if others or len(terms) != 1 or not whole or variables_in(time):
            raise InputError(f"{fault}, and a boundary condition with {scope.label(T)} for time")
        u = next(u for u in scope.values if u in terms)
        parameters = refreshed(self._parameters, scope.live)
        if not is_same(*(coordinate_of(t, parameters) for t in (time, self._start))):
            raise InputError(
                "an initial condition must be at the start of `time`; correct either, or for values"
                " at the end, let the time count what is left and change the sign of its derivative"
            )
        if u.index in self.initial:
            raise InputError(f"{scope.unknowns[u.index]} has two initial conditions; drop one")
        if time != self._start:
            self.ties.append(Tie(self._text, time, self._start))
        self.initial[u.index] = scope.require_data(divide(negate(rest), terms[u]))
