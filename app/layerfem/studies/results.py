"""What a convergence study finds. Importing this loads no numerical library."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal, TypedDict, cast

if TYPE_CHECKING:
    from pandas import DataFrame


class Row(TypedDict):
    """One solve of a `Study`. Its `rates` are None where there is none."""

    cells: int
    degree: int
    dofs: int
    parameters: dict[str, float]
    errors: dict[str, float]
    rates: dict[str, float | None]


def figures_of(row: Row) -> dict[str, float]:
    """The row itself, for its single numbers by name: `cells`, or those of an estimator."""
    return cast("dict[str, float]", row)


class Tabulated:
    """A result that is a table with a picture. `layerfem.output.save` knows each `kind`."""

    kind: ClassVar[str]
    rows: Sequence[object]

    def to_pandas(self) -> "DataFrame":
        """A row for each solve, with the columns of the CSV file. This needs pandas."""
        from layerfem.output.notebook import data_frame

        return data_frame(self)

    def _repr_html_(self) -> str:
        from layerfem.output.notebook import result_html

        return result_html(self)


@dataclass(frozen=True)
class Study(Tabulated):
    """Errors and rates over cells, degrees and parameters.

    Attributes:
        rows: One for each solve, ready for JSON, with `cells` (per direction in 2D), `degree`,
            `dofs`, `parameters` (all of them, by name), and `errors` and `rates` (by norm). A rate
            stands on the coarser of its two rows, and is None where there is none. A Linß
            estimator adds `eta_I`, `eta_D`, `eta` and `effectivity`; the printed one also
            `eta_D_corrected`; and mesh movement `K`. The cells vary fastest, then the degree.
            With time there are `steps`, which vary faster still, and an estimator adds `eta_space`
            and `eta_time` in place of `eta_I` and `eta_D`.
        uniform: The largest errors over the parameters, and their rates, in the same shape but
            with empty `parameters`. There are none for a single set of parameters.
        norms: The names of the norms.
        title: The problem and the mesh.
        variable: What the rates are taken over: an order in "cells" or "steps", or an exponent in
            "degree".
        notes: Sentences on what the errors were compared with, and on how far to trust them.
        varied: The parameters that take more than one value.
    """

    kind: ClassVar[str] = "study"
    rows: list[Row]
    uniform: list[Row] = field(default_factory=list)
    norms: tuple[str, ...] = ("max",)
    title: str = ""
    variable: Literal["cells", "degree", "steps"] = "cells"
    notes: list[str] = field(default_factory=list)
    varied: tuple[str, ...] = ()
