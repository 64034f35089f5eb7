"""The norms of an error v, from its parts."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from layerfem.options import check_choice


class Parts(NamedTuple):
    """max |v|, ||v||, ||d^(1/2) grad v|| and ||d^(1/4) grad v||, with d the diffusion.

    For a system the squares are summed, each with the d of its own equation.
    """

    largest: float
    value: float
    energy: float
    balanced: float


NORMS: dict[str, Callable[[Parts], float]] = {
    "max": lambda v: v.largest,
    "l2": lambda v: v.value,
    "energy": lambda v: math.hypot(v.energy, v.value),
    "energy-sum": lambda v: v.energy + v.value,  # Roos (2)
    "balanced": lambda v: v.balanced + v.value,  # Roos (5)
}


def check_norms(norms: str | Collection[str]) -> tuple[str, ...]:
    """The names of some norms, each once."""
    names = tuple(dict.fromkeys([norms] if isinstance(norms, str) else norms))
    for name in names or [""]:
        check_choice("norm", name, NORMS)
    return names
