"""Places where the data is not finite: an integrable pole, an axis, or a refusal.

At the distance d from an end, let an equation divided by its diffusion be

    -u'' - (n/d) u' + (m/d^2) u = f.

By Frobenius' method its homogeneous solutions go like d^s, with s^2 + (n - 1) s - m = 0. A bounded
solution then admits only one condition at d = 0:

- m = 0 and n > 0, an axis of symmetry: u' = 0.
- m > 0, an azimuthal mode: the value at which m u - d^2 f vanishes, usually u = 0.
- m = 0 and n <= 0, as for a stream function: any value.

If n >= 1 and the other terms grow like 1/d, it is the Robin condition at which they cancel.
"""

from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from flint import arb

from layerfem.errors import InadmissibleError, InputError
from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.expressions.parameters import PLACES, as_ball
from layerfem.expressions.symbols import Symbol, unknown
from layerfem.problem.compiled import Entry

if TYPE_CHECKING:
    from layerfem.coefficients.equations import Equations

TYPICAL_VALUE = 0.371
"""Stands for an unknown where only the data's dependence on x is of interest."""

_NEAR = Fraction(1, 10**180), Fraction(1, 10**240)
"""Two distances, relative to a subinterval, that are far inside the thinnest layer."""

_GROWTH = 1.1
"""The ratio between the values at `_NEAR` that tells a power or a logarithm from a constant."""

_TRIAL_VALUES = TYPICAL_VALUE, -1.913, 27.59
"""Unrelated values, at which a condition that asks for a zero slope must hold alike."""

_STEEPEST = 0.98
"""The highest order of a pole that counts as integrable; `_NEAR` gives 0.998 for 1/(d log d)."""

_NEWTON_STEPS = 20


class EndCondition(NamedTuple):
    """What an unknown's condition says: that its slope is zero, or its value, or neither."""

    zero_slope: bool = False
    value: arb | None = None


class LocalForm(NamedTuple):
    """The equation -u'' + b u' + c u + ... = 0 at the two distances `_NEAR` from a place.

    Attributes:
        distance: x minus the place.
        k: The diffusion, which the equation was divided by.
        b: The convection over the diffusion.
        c: By unknown, the derivative in its value, over the diffusion.
        rest: The equation over the diffusion, at the conditions' values and with u' = u'' = 0.
    """

    distance: Array
    k: Array
    b: Array
    c: list[Array]
    rest: Array


def symmetric_unknowns(
    equations: "Equations", place: Fraction, subinterval: int
) -> dict[int, float]:
    """The unknowns for which a place, seen from one subinterval, is an axis of symmetry.

    An integrable pole there is entered in `equations.poles`.

    Returns:
        For each, the power of the distance with which its diffusion vanishes: 2 for (x^2 u')'.

    Raises:
        InputError: If it is a pole, or a condition there is not one that the equation admits.
    """
    end = equations.interval.index(place) if place in equations.interval else None
    with PLACES.active():
        conditions = [
            EndCondition() if end is None else _condition(equations, end, i)
            for i in range(equations.size)
        ]
        forms = [
            _local_form(equations, place, subinterval, conditions, i) for i in range(equations.size)
        ]
        symmetric = {}
        for i, (form, condition) in enumerate(zip(forms, conditions, strict=True)):
            terms = form.rest, form.b, *form.c, *(c * form.distance for c in form.c)
            if orders := [order(term) for term in terms if grows(term) and not _diverges(term)]:
                equations.poles[place] = max(equations.poles.get(place, 0.0), *orders)
            if not any(map(_diverges, (form.b, form.c[i], form.rest))):
                continue
            name, at = equations.problem.unknowns[i], f"{float(place):.12g}"
            remedy = _POLE if end is None else _remedy(form, i, condition, f"{name}({at})")
            if remedy:
                hopeless = _has_no_solution(form, i, condition, pole=remedy == _POLE)
                equations.refuse(
                    f"the equation for {name} is singular at x = {at}: its data is not finite"
                    f" there, with a pole of an order above {_STEEPEST}, or its diffusion vanishes;"
                    f" {remedy}",
                    InadmissibleError if hopeless else InputError,
                )
            if condition.zero_slope:
                ratios = form.k[1] / form.k[0], form.distance[1] / form.distance[0]
                symmetric[i] = round(float(ratios[0].log() / ratios[1].log()), 9)
        if not _modes_decay(forms):
            equations.refuse(
                f"the terms in 1/x^2 do not fix the value of every unknown at x = {float(place):g};"
                " write the system for combinations of the unknowns in which they are uncoupled"
            )
    return symmetric


_POLE = "remove the pole or choose a domain without it"


def _remedy(form: LocalForm, i: int, condition: EndCondition, value: str) -> str:
    """What must change at a singular end, or nothing if the equation admits its condition."""
    scaled_b, scaled_c = form.b * form.distance, form.c[i] * form.distance * form.distance
    if grows(scaled_b) or grows(scaled_c):
        return _POLE
    n, m = -_limit(scaled_b), _limit(scaled_c)
    given = arb(TYPICAL_VALUE) if condition.value is None else condition.value
    bounded_source = not _diverges(form.rest - form.c[i] * given)
    if m > 0:
        if condition.value is not None and not grows(form.rest):
            return ""
        admitted = given - (form.rest / form.c[i])[1]
        if grows(form.rest + form.c[i] * (_nearest_simple(admitted) - given)):
            return _POLE
        return (
            f"every bounded solution has {value} = {float(_nearest_simple(admitted)):.12g}, so give"
            " that condition"
        )
    slope = value.replace("(", "'(", 1)
    if m == 0 and n > 0 and not _diverges(form.rest) and not _diverges(form.c[i]):
        advice = f"on the axis of a cylinder or a sphere, give the condition {slope} = 0"
        return "" if condition.zero_slope else advice
    is_robin = condition.value is None and not condition.zero_slope
    if m == 0 and n >= 1 and not (is_robin or grows(form.rest / form.b)):
        # As in Legendre's equation, b u' must cancel the other terms in 1/d.
        factor, constant = (_limit(a / form.b) for a in (-form.c[i], form.c[i] * given - form.rest))
        relation = f"{factor:.12g}*{value} {constant:+.12g}"
        return f"a bounded solution has {slope} = {relation} (linearised), so give that condition"
    if m == 0 and n <= 0 and (bounded_source or not _diverges(form.rest)):
        return "" if condition.value is not None else f"give a condition on the value {value}"
    return _POLE


def _has_no_solution(form: LocalForm, i: int, condition: EndCondition, *, pole: bool) -> bool:
    """Whether a refused condition is surely not met by one solution, which another method finds."""
    if pole:
        # If only the source has no integral, every solution has an infinite slope there.
        return condition.value is None and not any(map(_diverges, (form.b, *form.c)))
    n, m = -_limit(form.b * form.distance), _limit(form.c[i] * form.distance * form.distance)
    if m > 0:
        return not (condition.zero_slope and m > n)  # Then s > 1, and d^s has no slope.
    return not (condition.value is not None and n < 1)  # Then d^(1 - n) is bounded.


def _modes_decay(forms: list[LocalForm]) -> bool:
    """Whether the matrix m of the azimuthal modes has its eigenvalues in the right half-plane."""
    squares = forms[0].distance * forms[0].distance
    m = np.array([[_limit(c * squares) for c in form.c] for form in forms])
    modes = np.flatnonzero(m.diagonal() > 0)
    eigenvalues = np.linalg.eigvals(m[np.ix_(modes, modes)])
    return bool((eigenvalues.real > 1e-9 * m.diagonal().max()).all())


def _local_form(
    equations: "Equations",
    place: Fraction,
    subinterval: int,
    conditions: list[EndCondition],
    i: int,
) -> LocalForm:
    probes, strong = equations.breakpoints.probes, equations.compiled.strong
    inward = probes[subinterval] - place
    distance = np.array([as_ball(inward * near) for near in _NEAR], dtype=object)
    where = Coordinate((place,), np.zeros(2, dtype=np.intp), distance, probes, subinterval)
    state: dict[Symbol, Array] = {}
    for j, (zero_slope, value) in enumerate(conditions):
        slope = 0.0 if zero_slope else TYPICAL_VALUE
        for order, given in enumerate((TYPICAL_VALUE if value is None else value, slope, 0.0)):
            state[unknown(j, order)] = np.full(2, arb(given))
    entries = equations.jacobian(strong, PLACES, where, state)
    state[unknown(i, 1)] = PLACES.zeros(2)
    rest = equations.evaluator(strong.values)(PLACES, [where], state)[i]
    k = PLACES.zeros(2) - entries[Entry(i, i, 2)]
    c = [entries.get(Entry(i, j, 0), PLACES.zero) / k for j in range(equations.size)]
    return LocalForm(distance, k, entries.get(Entry(i, i, 1), PLACES.zero) / k, c, rest / k)


def _condition(equations: "Equations", end: int, i: int) -> EndCondition:
    terms, where = equations.compiled.conditions[end], equations.at_end(end, PLACES.zero)
    held = [entry for entry in terms.derivatives if entry.row == i]

    def linearised(value: arb, order: int) -> tuple[arb, arb]:
        """The defect at a value and zero slopes, and its derivative in that value or its slope."""
        state = {unknown(j, 1): PLACES.zero for j in range(equations.size)}
        state |= {unknown(j): value * (1 + abs(j - i)) for j in range(equations.size)}
        defect = equations.evaluator(terms.values)(PLACES, [where], state)[i]
        return defect, equations.jacobian(terms, PLACES, where, state)[Entry(i, i, order)]

    if Entry(i, i, 1) in held:
        trials = [linearised(arb(value), 1) for value in _TRIAL_VALUES]
        defined = [(defect, factor) for defect, factor in trials if (defect + factor).is_finite()]
        zero_slope = all(defect.contains(0) and factor != 0 for defect, factor in defined)
        return EndCondition(zero_slope=bool(defined) and zero_slope)
    if held != [Entry(i, i, 0)]:
        return EndCondition()
    value = arb(TYPICAL_VALUE)
    for _ in range(_NEWTON_STEPS):
        defect, factor = linearised(value.mid(), 0)
        value = value.mid() - defect / factor
        if not value.is_finite() or defect.contains(0):
            break
    return EndCondition(value=value if value.is_finite() else None)


def _nearest_simple(value: arb) -> arb:
    """Zero, in place of a number that is as small as the distances `_NEAR` make it."""
    return arb(0) if not abs(value) > float(_NEAR[0]) ** 0.5 else value


def _limit(values: Array) -> float:
    """The limit of a bounded quantity, from its values at `_NEAR`."""
    near, nearer = np.abs(values)
    return float(values[1]) if nearer > 0 and nearer * _GROWTH > near else 0.0


def order(values: Array) -> float:
    """The a of a quantity that grows like distance^-a, from its values at `_NEAR`."""
    near, nearer = np.abs(values)
    return float((nearer / near).log() / as_ball(_NEAR[0] / _NEAR[1]).log())


def _diverges(values: Array) -> bool:
    """Whether a quantity has no integral, from its values at `_NEAR`."""
    return grows(values) and not order(values) <= _STEEPEST


def grows(values: Array) -> bool:
    """Whether a quantity is unbounded, from its values at `_NEAR`."""
    near, nearer = np.abs(values)
    return bool(nearer > _GROWTH * near and to_floats(nearer) > 1e-280)
