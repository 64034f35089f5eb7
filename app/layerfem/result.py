"""What is reported of a solution, and of the numbers that are computed from it."""

from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from layerfem.problem.problem import Problem

type Guarantee = Literal["certified", "bound", "estimate"]


@dataclass(eq=False, kw_only=True)
class Result:
    """A computed solution and how far it can be trusted.

    Attributes:
        problem: The problem that was solved.
        error: The error in the maximum norm, the largest over the unknowns, rounding included;
            None if it was not asked for.
        guarantee: What stands behind `error`: a proof, a theorem checked in floating point, or a
            comparison with a richer solution.
        converged: Whether the tolerance, and the proof if one was asked for, were reached.
        reason: Why not, or why the error is only an estimate; empty otherwise.
        seconds: The time the solve took.
    """

    problem: "Problem"
    error: float | None
    guarantee: Guarantee | None
    converged: bool
    reason: str = ""
    seconds: float = 0.0


class Number(float):
    """A double that keeps all computed digits in `precise`."""

    def __init__(self, value: float | str | Decimal) -> None:
        self.precise: Decimal = value.precise if isinstance(value, Number) else Decimal(str(value))


@dataclass
class Output:
    """A number asked for under `[outputs]`. Its error is that of `precise`."""

    value: float
    error: float | None
    guarantee: Guarantee | None

    def __post_init__(self) -> None:
        self.value = Number(self.value)

    @property
    def precise(self) -> Decimal:
        """The value with all computed digits."""
        return Number(self.value).precise
