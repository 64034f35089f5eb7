"""From a problem to its coarse mesh, whose lines follow all that the data and the flow suggest."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from layerfem.coefficients.breakpoints import find_breakpoints
from layerfem.expressions.algebra import absolute, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.symbols import Number, X, Y, nodes_in, number
from layerfem.fem.mapped.places import Place
from layerfem.fem.mapped.streamlines import streamlines
from layerfem.fem.mapped.terms import level_of
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.mesh.coarse import patches_of
from layerfem.mesh.contours import contours, steepness
from layerfem.mesh.curves import Curve, segment, sign_changes
from layerfem.mesh.outline import Outline, Region, outline_of
from layerfem.mesh.patches import Patches
from layerfem.mesh.regions import region_of
from layerfem.mesh.triangulation import MeshingError
from layerfem.problem.problem import Problem

# Heuristics.
_STEEP = 30
"""The change across the domain, at its slope there, from which the argument of tanh is a front."""

_MAX_PATCHES = 2500
_FEW_CUTS, _MAX_CUTS = 8, 100


class Geometry(NamedTuple):
    """A domain. The labels of the patches are the numbers of the outline's arcs."""

    region: Region
    outline: Outline
    patches: Patches


def geometry_of(problem: Problem) -> Geometry:
    """The domain, cut where the data jumps, kinks or is steep, and along streamlines.

    Cuts only make the mesh cheaper, so those that cannot be meshed are left out.

    Raises:
        InputError: If the domain is empty, or cannot be read or meshed.
    """
    model, parameters = problem.model, problem.parameters
    region, exact = region_of(model.domain, parameters)
    data = [term for e in model.equations for term in (*e.flux, e.multiplier, e.lower)]
    cuts = _cuts(region, data, parameters, exact)
    marks = _marks(region, problem)
    outline = outline_of(region, cuts, marks)
    flow = streamlines(WeakForm(problem, outline), region, outline)

    def meshed(chosen: list[Curve]) -> tuple[Outline, Patches] | None:
        with suppress(MeshingError):
            finer = outline if chosen == cuts else outline_of(region, chosen, marks)
            if len((patches := patches_of(finer)).cells) <= _MAX_PATCHES:
                return finer, patches
        return None

    # All of them; those of the data; or those but one, which may touch a wall.
    fewer = ([*cuts[:k], *cuts[k + 1 :]] for k in range(len(cuts) if len(cuts) <= _FEW_CUTS else 0))
    choices = filter(None, [[*cuts, *flow], cuts if flow else [], *fewer])
    if (found := next(filter(None, map(meshed, choices)), None)) is None:
        outline = outline_of(region, (), marks) if cuts else outline
        found = outline, patches_of(outline)
    return Geometry(region, found[0], _anchored(found[1], exact))


def _cuts(
    region: Region, data: list[Expr], parameters: Parameters, exact: tuple[set[Fraction], ...]
) -> list[Curve]:
    """The curves on which the data is rough. Exact places along the axes are added to `exact`."""
    kinks, fronts = _switches(data)
    fronts = [f for f in fronts if steepness(level_of(f, parameters), region) > _STEEP]
    (low, high), cuts = region.box, []
    for axis, ends in enumerate(((low.real, high.real), (low.imag, high.imag))):
        known = {float(place): place for place in exact[axis]}
        first, last = (known.get(end, Fraction(end)) for end in ends)
        rough = [*data, *map(absolute, fronts)]
        places = find_breakpoints(rough, parameters, (first, last), (X, Y)[axis]).places[1:-1]
        exact[axis].update(places)
        for place in map(float, places):
            if axis == 0:
                cuts.append(segment(complex(place, low.imag), complex(place, high.imag)))
            else:
                cuts.append(segment(complex(low.real, place), complex(high.real, place)))
    for switch in dict.fromkeys([*kinks, *fronts]):
        if variables_in(switch) == {X, Y}:
            cuts += contours(level_of(switch, parameters), region)
    return cuts if len(cuts) <= _MAX_CUTS else []


def _marks(region: Region, problem: Problem) -> list[complex]:
    """The points of the boundary at which a condition ends, or its data is rough."""
    found = []
    for condition in problem.model.conditions:
        place = Place(condition.place, region, problem.parameters)
        kinks, fronts = (
            [level_of(switch, problem.parameters) for switch in switches]
            for switches in _switches([condition.residual])
        )
        levels = [
            *place.inequalities,
            *kinks,
            *(f for f in fronts if steepness(f, region) > _STEEP),
        ]
        for curve in filter(place.carries, region.curves if levels else ()):
            found += [z for level in levels for z in sign_changes(curve, level)]
    return [complex(_tidy(z.real, region.size), _tidy(z.imag, region.size)) for z in found]


def _tidy(value: float, size: float) -> float:
    """The short decimal that bisection has missed by its rounding, if there is one."""
    short = round(float(value), 9 - int(np.floor(np.log10(size))))
    return short if abs(short - value) <= 4e-16 * (size + abs(value)) else float(value)


def _switches(expressions: Iterable[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Expressions in x and y at whose zeros the data kinks or jumps; and may have a front."""
    kinks: list[Expr] = []
    fronts: list[Expr] = []
    for node in nodes_in(*expressions):
        match node:
            case classes.LT() | classes.GT() | classes.LE() | classes.GE():
                kinks += _factors(node.ufl_operands[0] - node.ufl_operands[1])
            case classes.MinValue() | classes.MaxValue():
                kinks += _factors(node.ufl_operands[0] - node.ufl_operands[1])
            case classes.Abs():
                kinks += _factors(node.ufl_operands[0])
            case classes.Tanh() | classes.Atan() | classes.Erf() | classes.Cosh():
                fronts.append(node.ufl_operands[0])
            case classes.Exp():
                fronts += _ridge(node.ufl_operands[0])

    def in_space(found: list[Expr]) -> list[Expr]:
        return [e for e in dict.fromkeys(found) if set() < variables_in(e) <= {X, Y}]

    return in_space(kinks), in_space(fronts)


def _ridge(exponent: Expr) -> list[Expr]:
    """The g of an exponent -g^2."""
    match [factor for factor in _factors(exponent) if variables_in(factor)]:
        case [classes.Power(ufl_operands=(base, Number(value=2))) as square]:
            return [base * ufl.sqrt(absolute(substitute(exponent, {square: number(1)})))]
    return []


def _factors(expression: Expr) -> Iterator[Expr]:
    if isinstance(expression, classes.Sum):
        terms = [t for t in expression.ufl_operands if not _is_zero_number(t)]
        expression = terms[0] if len(terms) == 1 else expression
    if isinstance(expression, classes.Product | classes.Division):
        for operand in expression.ufl_operands:
            yield from _factors(operand)
    else:
        yield expression


def _is_zero_number(term: Expr) -> bool:
    if isinstance(term, classes.Product):
        return any(map(_is_zero_number, term.ufl_operands))
    return bool(getattr(term, "value", None) == 0)


def _anchored(patches: Patches, exact: tuple[set[Fraction], ...]) -> Patches:
    """Upright patches with exact coordinates: the stated ones, or else the shortest decimals."""
    if not patches.upright:
        return patches
    x, y = (
        tuple(
            {float(place): place for place in known}.get(value, Fraction(repr(value)))
            for value in np.unique(values).tolist()
        )
        for known, values in zip(exact, (patches.vertices.real, patches.vertices.imag), strict=True)
    )
    return replace(patches, anchors=(x, y))
