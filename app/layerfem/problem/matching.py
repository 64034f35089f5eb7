"""Which equation or condition belongs to which unknown: the assignment problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from ufl.core.expr import Expr

from layerfem.expressions.symbols import Unknown, outward, symbols_in

_FORBIDDEN = 1e6  # More than any sum of costs, so that as many items as possible get a choice.
_VALUE, _DERIVATIVE, _BESIDE_A_DERIVATIVE = 0, 1, 3


def assign(costs: Sequence[Mapping[int, float]]) -> list[int | None]:
    """For each item a choice of its own, or None, at the least total cost.

    Args:
        costs: For each item, the choices that are open to it, with their costs.
    """
    # Usually each item can have one of its cheapest choices, and no assignment costs less.
    chosen: dict[int, int | None] = {}
    for item in sorted(range(len(costs)), key=lambda item: len(costs[item])):
        least = min(costs[item].values(), default=None)
        free = [k for k, cost in costs[item].items() if cost == least and k not in chosen.values()]
        if costs[item] and not free:
            return _by_scipy(costs)
        chosen[item] = min(free, default=None)
    return [chosen[item] for item in range(len(costs))]


def _by_scipy(costs: Sequence[Mapping[int, float]]) -> list[int | None]:
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    table = np.full((len(costs), 1 + max(max(options, default=0) for options in costs)), _FORBIDDEN)
    for item, options in enumerate(costs):
        table[item, list(options)] = list(options.values())
    pairs = dict(zip(*linear_sum_assignment(table), strict=True))
    return [int(pairs[i]) if pairs.get(i) in costs[i] else None for i in range(len(costs))]


def owners(conditions: Sequence[Expr], unknowns: int) -> list[int | None]:
    """For conditions at one place, an unknown of its own that each holds, or None.

    A condition with a derivative goes to the unknown of that derivative, if it can.
    """
    costs = []
    for condition in conditions:
        held = symbols_in(condition)
        fields = [symbol for symbol in held if isinstance(symbol, Unknown)]
        derived = {field.index for field in fields if any(field.orders)}
        derived |= {i for i in range(unknowns) if outward(i) in held}
        values = {field.index: _BESIDE_A_DERIVATIVE if derived else _VALUE for field in fields}
        costs.append(values | dict.fromkeys(derived, _DERIVATIVE))
    return assign(costs)
