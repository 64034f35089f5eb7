"""The names of the coordinates and the unknowns, as a problem states them or its formulas show.

A name counts as shown only by a derivative or an argument list: `dc/dr`, `c_rr`, `c'`, `c(r)`. A
bare name that is not declared may be a forgotten parameter, and is never taken for either.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from layerfem.errors import InputError
from layerfem.expressions.notation import words
from layerfem.expressions.parser import INFINITY, LAPLACIANS
from layerfem.expressions.scope import FUNCTIONS, split_subscript
from layerfem.expressions.text import Token, located
from layerfem.limits import MAX_UNKNOWNS
from layerfem.problem import reading, values

_OPERATORS = (*LAPLACIANS, "grad", "∇")
_LANGUAGE = {*FUNCTIONS, *_OPERATORS, *INFINITY, "pi", "div", "dot", "integral", "manufactured"}
_USUAL_PAIRS = ("x y", "x z", "y z", "r z", "r theta", "r phi", "rho z", "xi eta", "x1 x2", "X Y")


class Names(NamedTuple):
    """The user's names.

    Attributes:
        labels: The coordinates, and then time if there is any.
        unknowns: The unknowns; empty if the problem is given by coefficients and names none.
        assumed: Whether a coordinate has its default name for want of a better.
    """

    labels: list[str]
    unknowns: list[str]
    assumed: bool


def find_names(given: Mapping[str, object], declared: Collection[str], dimension: int) -> Names:
    """The names in a problem's keywords; `declared` are its parameters and its other names."""
    with located("variables"):
        labels = _stated(given.get("variables"), declared)
        timed = "time" in given
        if "variables" in given and len(labels) not in (dimension, dimension + timed):
            raise InputError(
                f"expected {dimension} name{'s' * (dimension > 1)}, one for each coordinate of the"
                " domain; the functions to be found go in `unknowns`, and time needs `time`"
            )
    with located("unknowns"):
        unknowns = _stated(given.get("unknowns"), [*declared, *labels])
        if "unknowns" in given and not 0 < len(unknowns) <= MAX_UNKNOWNS:
            raise InputError(f"expected from 1 to {MAX_UNKNOWNS} names, such as ['u', 'v']")
    time = labels[dimension:] or ["t"] * timed
    evidence = _Evidence(given, declared, [*labels, *unknowns], dimension, time)
    space: list[str | None] = [*labels[:dimension]] or evidence.coordinates(unknowns)
    if not unknowns and "equation" in given:
        shown = [name or default for name, default in zip(space, "xy", strict=False)]
        unknowns = evidence.unknowns([*shown, *time], None in space and dimension == 1)
    if space == [None] and "x" in unknowns and not time:
        # x'' + x = 0. No formula can use the coordinate, as the problem has not named it.
        return Names(
            [next(name for name in ("t", "s", "_") if name not in unknowns)], unknowns, True
        )
    labels = [name or default for name, default in zip(space, "xy", strict=False)]
    if clash := set(labels) & {*declared, *unknowns} or set(time) & set(unknowns):
        raise InputError(
            f"the name {min(clash)!r} already has a meaning, as a coordinate; choose another, or"
            " name the coordinates in `variables`"
        )
    return Names([*labels, *time], unknowns, None in space)


def _stated(names: object, taken: Collection[str]) -> list[str]:
    if names is None:
        return []
    listed = names.replace(",", " ").split() if isinstance(names, str) else reading.listed(names)
    return values.declare(listed, taken)


class _Evidence:
    """The tokens of a problem's formulas, searched for what only a coordinate or unknown can be."""

    def __init__(
        self,
        given: Mapping[str, object],
        declared: Collection[str],
        stated: Collection[str],
        dimension: int,
        time: Sequence[str],
    ) -> None:
        self.declared, self.dimension, self.time = {*declared}, dimension, time

        def tokens(*keys: str) -> list[Token]:
            found = []
            for text in reading.texts_in([given.get(key) for key in keys]):
                with suppress(InputError):  # The parser reports it, with its key.
                    found += words(text, {*declared, *stated})
            return found

        self.equation_count = sum(token.kind == "=" for token in tokens("equation"))
        self.equations = tokens("equation", "define")
        self.conditions = tokens("boundary", "initial")
        self.bare = {token.text for token in self.equations if self._is_free(token)}
        pairs = pairwise(self.equations)
        self.primed = {name.text for name, mark in pairs if mark.kind in ("primes", "by")}
        # Those with a condition, as u in u(0) = 0 or in u_x = 0.
        free = [token.text for token in self.conditions if self._is_free(token)]
        self.constrained = {*free, *(word.rpartition("_")[0] for word in free)}

    def _is_free(self, token: Token) -> bool:
        name = token.text
        return token.kind == "name" and name not in self.declared and name not in _LANGUAGE

    def _differentiated(self, tokens: Sequence[Token], labels: Iterable[str]) -> Iterator[str]:
        """The free names that stand in a derivative, in order."""
        for k, token in enumerate(tokens):
            before = [t.text for t in tokens[max(k - 2, 0) : k] if t.kind != "("][-1:]
            if token.kind != "name" or token.text in self.declared:
                continue
            stem = _stem(token.text, labels)
            operated = before and before[0] not in self.declared and before[0] in _OPERATORS
            marked = stem != token.text or tokens[k + 1].kind in ("primes", "by")
            laplacian = k and tokens[k - 1].kind == "laplacian"
            is_new = stem not in self.declared and stem not in FUNCTIONS and stem != "pi"
            if is_new and (marked or (self._is_free(token) and (operated or laplacian))):
                yield stem

    def unknowns(self, labels: Sequence[str], x_is_free: bool) -> list[str]:
        """The unknowns, in the order in which their derivatives first appear."""
        count = max(self.equation_count, 1)
        shown = dict.fromkeys(self._differentiated(self.equations, labels))
        found = [name for name in shown if name not in labels]
        # Under a bracket, as in (k*c)'', only its conditions tell an unknown from a parameter.
        placed = [name for name, _ in _calls(self.conditions) if name in self.bare]
        placed += self._differentiated(self.conditions, labels)
        if len(both := self.bare & self.constrained - {*found, *labels}) == count - len(found):
            placed += sorted(both)
        for name in (*["u"] * ("u" in self.bare), *placed, *["x"] * (x_is_free and "x" in shown)):
            is_new = name not in found and (name not in labels or (name == "x" and x_is_free))
            if len(found) < count and is_new:
                found.append(name)
        if x_is_free and "x" in found:
            found.sort(key=[*shown, *found].index)
        for likely in self.constrained, {"u"}:
            if len(found) > count == len(likely.intersection(found)):
                found = [name for name in found if name in likely]
        with located("equation"):
            if len(found) > MAX_UNKNOWNS:
                raise InputError(f"past the limit of {MAX_UNKNOWNS} unknowns; use fewer")
            return values.declare(found or ["u"], self.declared)

    def coordinates(self, unknowns: Sequence[str]) -> list[str | None]:
        """The name of each coordinate, or None where it is not shown."""
        positions = self._positions(unknowns)
        sure = [*positions.values()]
        for token in (*self.equations, *self.conditions):
            if token.kind in ("by", "subscript") and token.text != "n":
                sure += self._spelt(token.text) if token.kind == "subscript" else [token.text]
        doubtful = self._subscripts(unknowns, sure)
        shown = self._usable(sure)
        if len(shown) < self.dimension:
            shown = self._usable([*sure, *doubtful])
        return self._in_order(shown, positions)

    def _subscripts(self, unknowns: Sequence[str], sure: list[str]) -> list[str]:
        """Add the coordinates that subscripts show to `sure`; the result is those they may show.

        `c_s` may be a forgotten parameter. It counts only where the equation has no other notation
        for derivatives, or where s also stands alone.
        """
        operated = any(
            token.kind == "laplacian"
            or (token.text in _OPERATORS and token.text not in self.declared)
            or (token.kind == ")" and after.kind == "primes")
            for token, after in pairwise(self.equations)
        )
        other_notation = operated or any(token.kind == "primes" for token in self.equations)
        owners = {*unknowns} or self.constrained | {"u"}
        doubtful = []
        for word in dict.fromkeys(t.text for t in self.equations if self._is_free(t)):
            stem, _, subscript = word.rpartition("_")
            is_own = stem in owners or not (unknowns or self.conditions)
            if stem and is_own and word not in unknowns and word not in self.primed:
                letters = self._spelt(subscript)
                if len(letters) > 1 and (
                    letters[0] in self.bare or not (operated or stem in self.primed)
                ):
                    sure += letters
                elif not other_notation or (len(letters) == 1 and subscript in self.bare):
                    doubtful += letters
        fields = {*unknowns, *self.bare, *(word.rpartition("_")[0] for word in self.bare)}
        for word, arguments in _calls(self.conditions):  # c_r(0)
            stem, _, subscript = word.rpartition("_")
            is_place = all(t.kind not in ("+", "-") for argument in arguments for t in argument[1:])
            if stem and stem in fields and word not in {*self.declared, *unknowns} and is_place:
                doubtful += self._spelt(subscript) if word not in self.primed else []
        return doubtful

    def _usable(self, names: Iterable[str]) -> list[str]:
        taken = {*self.declared, *self.time, *FUNCTIONS, "pi"}
        return [name for name in dict.fromkeys(names) if name not in taken and name.isidentifier()]

    def _spelt(self, subscript: str) -> list[str]:
        """The coordinates in a subscript: `rr`, `xy`, `etaeta`. A word such as `max` has none."""
        repeated = re.fullmatch(r"([^\W\d_]\w{0,20}?)\1+", subscript)
        if repeated:
            return [repeated[1]] * (len(subscript) // len(repeated[1]))
        single = (len(subscript) == 1 and subscript != "n") or subscript in self.bare
        return [subscript] if single and subscript.isidentifier() else []

    def _positions(self, unknowns: Sequence[str]) -> dict[int, str]:
        """The coordinates that argument lists show: c(r) in an equation, c(0, z) in a condition."""
        count, found = self.dimension + len(self.time), dict[int, str]()
        fields = {*unknowns, *self.constrained, *self._differentiated(self.equations, ())}
        for tokens in self.equations, self.conditions:
            for name, arguments in _calls(tokens):
                free = {
                    k: argument[0].text
                    for k, argument in enumerate(arguments)
                    if len(argument) == 1 and self._is_free(argument[0])
                }
                if tokens is self.equations:
                    shows = name in fields and len(free) == len(arguments) <= count
                else:
                    shows = len(arguments) == count > 1 and len(free) == count - 1
                if shows and not {*free.values()} & {*unknowns, name}:
                    found |= {
                        k: x for k, x in free.items() if k < self.dimension and k not in found
                    }
        return found

    def _in_order(self, shown: list[str], positions: Mapping[int, str]) -> list[str | None]:
        if len(shown) > self.dimension and "t" in shown:
            raise InputError(
                "the equation has a derivative in t; for a problem in time, add time = [0, 1] and"
                ' the values at the start, as in initial = "0"'
            )
        defaults = "xy"[: self.dimension]
        if set(defaults) <= set(shown) or not shown:  # The parser points at any other name.
            return [name if shown else None for name in defaults]
        if len(shown) == self.dimension == 1:
            return [*shown]
        if len(shown) == 1 and shown[0] in defaults:
            return [name if name in shown else None for name in defaults]
        if len(shown) == self.dimension:
            for pair in shown, shown[::-1]:
                placed = positions and all(pair[k] == name for k, name in positions.items())
                if placed or (not positions and " ".join(pair) in _USUAL_PAIRS):
                    return [*pair]
        example = ", ".join(f'"{name[:60]}"' for name in [*shown, "..."][: self.dimension])
        raise InputError(
            f"the derivatives suggest the coordinates {', '.join(shown)[:200]}, for a domain in"
            f" {self.dimension}D; name them in the order of the domain, as in variables ="
            f" [{example}], and give any constant a value under [parameters]"
        )


def _stem(word: str, labels: Iterable[str]) -> str:
    """A word less its subscripts that spell coordinates."""
    stem, _, subscript = word.rpartition("_")
    return _stem(stem, labels) if stem and split_subscript(subscript, labels) else word


def _calls(tokens: Sequence[Token]) -> Iterator[tuple[str, list[list[Token]]]]:
    """Each name before a bracket, with the arguments in it. Inner brackets count as one token."""
    opened: list[tuple[str, list[list[Token]]]] = []
    name = ""
    for token in tokens:
        if token.kind == ")" and opened:
            closed = opened.pop()
            if closed[0] and closed[0] not in _LANGUAGE:
                yield closed
        elif token.kind == "," and opened:
            opened[-1][1].append([])
        elif opened:
            opened[-1][1][-1].append(token)
        if token.kind == "(":
            opened.append((name, [[]]))
        if token.kind not in ("primes", "by"):
            name = token.text if token.kind == "name" else ""
