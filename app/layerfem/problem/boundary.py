"""Conditions without a place spread over the boundary, and the check that the count is right."""

from collections.abc import Sequence

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import negate, variables_in
from layerfem.expressions.calculus import substitute
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import Unknown, outward, unknown
from layerfem.expressions.text import brief, located
from layerfem.problem.geometry import Extent
from layerfem.problem.matching import assign, owners
from layerfem.problem.model import Condition, Nonlocal, Part, Side

_LEFT_OVER = "a condition without a place is left over, as every end has its own; drop it"


def on_interval(
    given: Sequence[Condition], scope: Scope, box: Sequence[Extent], needs: dict[str, int]
) -> tuple[Condition, ...]:
    """The conditions at the left end, at the right end, and then the others.

    Args:
        given: The conditions as read.
        scope: The problem's names.
        box: The interval.
        needs: The order of each unknown, and 1 for each unknown constant.
    """
    sides, needed = (Side(0, 0), Side(0, 1)), sum(needs.values())
    half = sum(needs[name] for name in scope.unknowns) / 2
    anywhere, others = _at(given, None), [c for c in given if isinstance(c.place, Nonlocal)]
    placed = [_at(given, side) for side in sides]
    ends = [_filled(own, anywhere, half) for own in placed]
    everywhere = [own + anywhere for own in placed]
    if sum(map(len, ends)) < needed - len(others) == sum(map(len, everywhere)):
        ends = everywhere
    count = sum(map(len, ends)) + len(others)
    if count != needed:
        why = [f"{n} for {name}" for name, n in needs.items() if n]
        has = [f"{_name(s, scope, box)} has {len(own)}" for s, own in zip(sides, ends, strict=True)]
        has += [f"{len(others)} joining ends or inside"] * bool(others)
        raise InputError(
            f"this problem needs {needed} condition{'s' * (needed > 1)} ({', '.join(why)[:200]}),"
            f" but has {count} ({', '.join(has)}); {'add' if count < needed else 'drop'}"
            f" {abs(needed - count)}"
        )
    if anywhere and ends == placed:
        raise InputError(_LEFT_OVER)
    conditions = []
    for side, residuals in zip(sides, ends, strict=True):
        residuals = [_across(residual, side, scope) for residual in residuals]
        _check_distinct(residuals, f"at {_name(side, scope, box)}", scope)
        conditions += [Condition(residual, side) for residual in residuals]
    _check_distinct([c.residual for c in others], "that join ends or are inside", scope)
    return (*conditions, *others)


def _at(conditions: Sequence[Condition], place: Side | Part | Nonlocal | None) -> list[Expr]:
    return [condition.residual for condition in conditions if condition.place == place]


def _filled(own: list[Expr], anywhere: list[Expr], share: float) -> list[Expr]:
    """An end that lacks its share gets those without a place; if too many, only the new ones."""
    if len(own) >= share:
        return own
    if len(own) + len(anywhere) > share:
        held = _unknowns_in(*own)
        new = [residual for residual in anywhere if not _unknowns_in(residual) <= held]
        if len(own) + len(new) == share:
            return own + new
    return own + anywhere


def _unknowns_in(*residuals: Expr) -> set[int]:
    return {symbol.index for symbol in variables_in(*residuals) if isinstance(symbol, Unknown)}


def _check_distinct(residuals: Sequence[Expr], where: str, scope: Scope) -> None:
    """A clamped end, u = u' = 0, may leave another unknown free; u = 0 twice may not."""
    held = [variables_in(residual) - set(scope.independent) for residual in residuals]
    numbers = {symbol: k for k, symbol in enumerate(sorted(set().union(*held), key=repr))}
    if None in assign([{numbers[symbol]: 0 for symbol in symbols} for symbols in held]):
        raise InputError(
            f"the conditions {where} repeat each other; each must hold a value or a derivative of"
            " its own"
        )


def in_plane(
    given: Sequence[Condition], scope: Scope, box: Sequence[Extent] | None
) -> tuple[Condition, ...]:
    """The conditions, each with its unknown, in the order in which they take precedence.

    `box` is the domain if that is a rectangle.
    """
    count = len(scope.unknowns)
    owned: dict[tuple[Expr, object], int | None] = {}
    for place in dict.fromkeys(condition.place for condition in given):
        residuals = _at(given, place)
        chosen = owners(residuals, count)
        if None in chosen:
            where = (
                f"the side {_name(place, scope, box)}" if box and isinstance(place, Side) else ""
            )
            where = f"the part {brief(place.text)}" if isinstance(place, Part) else where
            raise InputError(
                f"{where or 'the rest of the boundary'}: it has {len(residuals)} conditions, and"
                " takes one for each unknown; drop those that repeat one"
            )
        owned |= {(r, place): owner for r, owner in zip(residuals, chosen, strict=True)}
    conditions = [Condition(r, place, owned[r, place]) for r, place, _ in given]
    placed = [condition for condition in conditions if condition.place is not None]
    rest = [condition for condition in conditions if condition.place is None]
    for i, name in enumerate(scope.unknowns):
        if all(condition.unknown != i for condition in conditions):
            raise InputError(f'{name} has no condition; add one such as "{name} = 0"')
    if box is None:
        return (*placed, *rest)
    sides = [Side(axis, end) for axis in (0, 1) for end in (0, 1)]
    taken = {(condition.place, condition.unknown) for condition in placed}
    for condition in rest:
        free = [side for side in sides if (side, condition.unknown) not in taken]
        if not free:
            raise InputError(_LEFT_OVER)
        placed += [condition._replace(place=side) for side in free]
    if all(isinstance(condition.place, Side) for condition in placed):
        placed.sort(key=lambda condition: (condition.place, condition.unknown))
        for side in sides:
            if (found := len(_at(placed, side))) < count:
                where, u = _name(side, scope, box), next(iter(scope.unknowns))
                raise InputError(
                    f"the side {where}: it has {found} conditions and needs {count}; write them as"
                    f' in "{u}_n = 0 on {where}", or "{u} = 0" for all sides without one of their'
                    " own"
                )
    return tuple(_on_side(condition, scope, box) for condition in placed)


def _on_side(condition: Condition, scope: Scope, box: Sequence[Extent]) -> Condition:
    side = condition.place
    if not isinstance(side, Side):
        return condition
    with located(f"the side {_name(side, scope, box)}"):
        for symbol in variables_in(condition.residual):
            if isinstance(symbol, Unknown) and symbol.orders[1 - side.axis]:
                name, across = scope.unknowns[symbol.index], list(scope.axes)[side.axis]
                raise InputError(
                    "its condition holds the derivative along the side; use the one across it"
                    f" ({name}_{across}), or {name}_n for the outward derivative"
                )
    return condition._replace(residual=_across(condition.residual, side, scope))


def _across(residual: Expr, side: Side, scope: Scope) -> Expr:
    """The residual with each outward derivative as that along the axis."""
    du = [unknown(i, 1 - side.axis, side.axis) for i in range(len(scope.unknowns))]
    return substitute(
        residual, {outward(i): d if side.end else negate(d) for i, d in enumerate(du)}
    )


def _name(side: Side, scope: Scope, box: Sequence[Extent]) -> str:
    return f"{list(scope.axes)[side.axis]} = {float(box[side.axis][side.end]):.12g}"
