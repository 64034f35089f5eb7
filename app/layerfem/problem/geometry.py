"""Domains and parts of their boundaries, read from what the user gave."""

import math
import os
import re
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import subtract, variables_in
from layerfem.expressions.grammar import COMPARISONS
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.parser import INFINITY, Parser
from layerfem.expressions.scope import Scope
from layerfem.expressions.text import CLOSING, MINUS_SIGNS, brief, located, suggestion
from layerfem.limits import MAX_NESTING
from layerfem.problem import reading
from layerfem.problem.domains import (
    Box,
    Difference,
    Disk,
    Domain,
    Edges,
    Ellipse,
    MeshFile,
    Point,
    Polygon,
    Shape,
    Union,
)
from layerfem.problem.model import Part
from layerfem.problem.values import constant_value

type Extent = tuple[Fraction | float, Fraction | float]
"""The least and the greatest value of a coordinate. Only an infinite one is a float."""

_SHAPES = {
    "disk": "disk((x, y), radius)",
    "ellipse": "ellipse((x, y), a, b)",
    "rectangle": "rectangle((x0, y0), (x1, y1))",
    "polygon": "polygon((x, y), (x, y), (x, y), ...)",
}
_EXPECTED = (
    "expected an interval [a, b], a rectangle [[a, b], [c, d]], a shape such as"
    ' "disk((0, 0), 1)", or a Gmsh file such as "part.msh"'
)


def is_mesh_file(domain: object) -> bool:
    """Whether a domain is given as a path."""
    is_text = isinstance(domain, str) and domain.strip().lower().endswith(".msh")
    return is_text or isinstance(domain, os.PathLike)


def dimension_of(domain: object) -> int:
    """The number of coordinates."""
    return 2 if isinstance(domain, str | os.PathLike) else len(_intervals(domain))


def read_domain(domain: object, scope: Scope) -> Domain:
    """An interval, a rectangle, a shape or a Gmsh file."""
    if isinstance(domain, str | os.PathLike) and is_mesh_file(domain):
        path = os.path.abspath(os.path.expanduser(os.fspath(domain).strip()))
        if not os.path.isfile(path):
            raise InputError(f"there is no file {path[-200:]!r}; put it beside the problem file")
        return MeshFile(Path(path))
    if isinstance(domain, str):
        parser = _ShapeParser(domain, scope)
        shape = parser.shapes()
        parser.finish("+, - or the end")
        return shape
    box = Box(tuple((_end(a, -1, scope), _end(b, 1, scope)) for a, b in _intervals(domain)))
    if len(box.ends) == 2 and not box.finite:
        raise InputError("infinite ends are supported only in one dimension; give finite ones")
    return box


def _intervals(domain: object) -> list[list[object]]:
    intervals = reading.listed(domain)
    if not any(map(reading.is_list, intervals)):
        intervals = [intervals]
    if len(intervals) > 2 or not all(reading.is_list(i) and len(i) == 2 for i in intervals):
        raise InputError(_EXPECTED)
    return list(map(reading.listed, intervals))


def _end(value: object, sign: int, scope: Scope) -> Expr | None:
    if isinstance(value, str):
        word = value.strip().lstrip(f"+-{MINUS_SIGNS} ")
        if word.lower() in INFINITY and word not in scope.names:
            value = -math.inf if value.strip()[0] in f"-{MINUS_SIGNS}" else math.inf
    if isinstance(value, float | Decimal) and Decimal(value).is_infinite():
        if (value > 0) != (sign > 0):
            raise InputError("the ends are not in order; put the smaller first")
        return None
    return reading.constant(value, scope)


def extents(domain: Domain, parameters: Parameters) -> tuple[Extent, ...]:
    """For each axis the ends of a box, or of a box round a shape; infinite for a Gmsh file.

    Raises:
        InputError: If ends are not in order, or a radius is not positive.
    """

    def value(expression: Expr) -> Fraction:
        return constant_value(expression, parameters)

    match domain:
        case Box(ends):
            return tuple(extent(a, b, parameters) for a, b in ends)
        case Disk(centre, radius):
            return extents(Ellipse(centre, (radius, radius)), parameters)
        case Ellipse(centre, semi_axes):
            if min(map(value, semi_axes)) <= 0:
                raise InputError("a radius is not positive, so that shape is empty; correct it")
            pairs = zip(map(value, centre), map(value, semi_axes), strict=True)
            return tuple((middle - half, middle + half) for middle, half in pairs)
        case Polygon(vertices):
            columns = [list(map(value, column)) for column in zip(*vertices, strict=True)]
            return tuple((min(column), max(column)) for column in columns)
        case Union(left, right) | Difference(left, right):
            first, second = extents(left, parameters), extents(right, parameters)
            both = zip(first, second if isinstance(domain, Union) else first, strict=True)
            return tuple((min(a[0], b[0]), max(a[1], b[1])) for a, b in both)
        case Edges(nodes):
            return tuple((Fraction(axis.min()), Fraction(axis.max())) for axis in nodes.T)
    return ((-math.inf, math.inf),) * 2


def extent(start: Expr | None, end: Expr | None, parameters: Parameters) -> Extent:
    """The ends of an interval, which must be in order."""
    a = -math.inf if start is None else constant_value(start, parameters)
    b = math.inf if end is None else constant_value(end, parameters)
    if a >= b:
        raise InputError(
            f"the ends {float(a)!r} and {float(b)!r} are not in order; put the smaller first"
        )
    return a, b


class _ShapeParser(Parser):
    """Shapes joined by + and -, from left to right, with brackets."""

    count = 0

    def shapes(self) -> Shape:
        shape = self._shape()
        while sign := self.accept("+", "-"):
            shape = (Union if sign.kind == "+" else Difference)(shape, self._shape())
        return shape

    def _shape(self) -> Shape:
        token = self.take()
        self.count += 1
        if self.count > 4 * MAX_NESTING:
            self.fail(token, f"past the limit of {4 * MAX_NESTING} shapes; use a Gmsh file")
        if token.kind in CLOSING and self.next.kind in ("name", "("):
            shape = self.shapes()
            if not self.accept(CLOSING[token.kind]):
                self.fail(token, f"this bracket is not closed; add {CLOSING[token.kind]!r}")
            return shape
        name = {"disc": "disk", "circle": "disk"}.get(token.text.lower(), token.text.lower())
        if name not in _SHAPES or self.next.kind not in CLOSING:
            self.fail(token, f"{_EXPECTED}. {suggestion(name, _SHAPES.keys() - {name})}".strip())
        arguments = self.brackets()
        points: list[Point] = [(a[0], a[1]) for a in arguments if isinstance(a, tuple)]
        numbers = [self.scalar(token, a) for a in arguments if not isinstance(a, tuple)]
        if variables_in(*numbers, *(entry for point in points for entry in point)):
            self.fail(token, "a shape must be constant; use only numbers and parameters")
        match name, len(points), len(numbers):
            case "disk", 1, 1:
                return Disk(points[0], numbers[0])
            case "ellipse", 1, 2:
                return Ellipse(points[0], (numbers[0], numbers[1]))
            case "rectangle", 2, 0:
                (x_0, y_0), (x_1, y_1) = points
                return Polygon(((x_0, y_0), (x_1, y_0), (x_1, y_1), (x_0, y_1)))
            case "polygon", corners, 0 if corners >= 3 + (points[0] == points[-1]):
                return Polygon(tuple(points[:-1] if points[0] == points[-1] else points))
        self.fail(token, f"write this shape as {_SHAPES[name]}")


def read_parts(text: str, domain: Domain, scope: Scope) -> list[Part]:
    """The parts of the boundary that the text after `on` lists, with `or` between them."""
    if re.search("[=<>≤≥⩽⩾]", text):
        with located(f"on {brief(text.strip())}"):
            return _relations(Parser(text.strip(), scope))
    if not isinstance(domain, MeshFile):
        example = f"on {next(iter(scope.axes))} = 0"
        raise InputError(
            f"only a Gmsh file has named parts such as {brief(text.strip())}; give the part by an"
            f' equation, as in "{example}"'
        )
    names = re.findall(
        r"""\s*(?:"([^"]*)"|'([^']*)'|(.+?))\s*(?:,|\s(?:or|and)\s|$)""", text[:1000]
    )
    return [Part(name=name, text=name) for name in map("".join, names)]


def _relations(parser: Parser) -> list[Part]:
    parts = [_conjunction(parser)]
    while parser.accept("or"):
        parts.append(_conjunction(parser))
    parser.finish("'and' or 'or'")
    return parts


def _conjunction(parser: Parser) -> Part:
    """Relations joined by `and` or commas, each a chain such as `0 < x < 1`."""
    equations: list[Expr] = []
    inequalities: list[Expr] = []
    first = parser.next
    while not (equations or inequalities) or parser.accept("and", ","):
        signs, sides = [], [parser.value()]
        while sign := parser.accept("=", *COMPARISONS):
            signs.append(sign.kind)
            sides.append(parser.value())
        if not signs:
            parser.fail(parser.next, "expected a relation, such as x = 0 or y > 1")
        for kind, (left, right) in zip(signs, pairwise(sides), strict=True):
            difference = subtract(right, left) if ">" in kind else subtract(left, right)
            difference = parser.scope.admit(parser.scope.expanded(difference))
            variables = variables_in(difference)
            if not variables or not variables <= set(parser.scope.independent):
                parser.fail(first, "write each relation in the coordinates and parameters alone")
            (equations if kind == "=" else inequalities).append(difference)
    if len(equations) > 1:
        parser.fail(first, "two equations together hold only at points; join parts with 'or'")
    text = parser.text[first.start : parser.next.start].strip()
    return Part(tuple(equations), tuple(inequalities), text=text)
