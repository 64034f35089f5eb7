"""What a `Solution` asks of the function that it holds.

Reports, files and the archive see nothing else, so they serve every dimension and kind of mesh.
A new kind of function follows `DiscreteFunction` and adds its line to `KINDS`.
"""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import numpy as np
from flint import arb
from numpy.typing import ArrayLike

from layerfem.expressions.arithmetic import Array
from layerfem.fem.protocols import Approximation
from layerfem.problem.problem import Problem
from layerfem.ranks import Communicator
from layergrid import Grid

if TYPE_CHECKING:
    from dolfinx import fem

KINDS = {
    "interval": "layerfem.fem.interval.field:Field",
    "extended": "layerfem.fem.interval.extended:Extended",
    "history": "layerfem.fem.interval.history:History",
    "quadrilateral": "layerfem.fem.tensor.fields:Quadrilaterals",
    "triangle": "layerfem.fem.tensor.fields:Triangles",
    "mixed": "layerfem.fem.tensor.fields:Mixed",
    "mapped": "layerfem.fem.mapped.field:MappedField",
}
"""The class that reads each `kind` in a saved file."""

type Order = tuple[int, ...]
"""How often to differentiate in each coordinate. Time is the last."""


class DiscreteFunction(Approximation, Protocol):
    """The unknowns as functions of the problem's coordinates, and of time if it has any."""

    kind: ClassVar[str]

    @property
    def degree(self) -> int:
        """The highest degree in space."""

    @property
    def cell_count(self) -> int:
        """The number of cells in space."""

    @property
    def dofs(self) -> int:
        """The number of degrees of freedom, those on the boundary included."""

    @property
    def mesh_text(self) -> str:
        """The cells in words, such as "8 x 8 quadrilaterals"."""

    def evaluate(self, points: Sequence[Array], order: Order) -> Array:
        """A derivative by unknown and point, or an InputError for a point outside the domain.

        There is an array for each coordinate, and they broadcast. Doubles give doubles. Arrays of
        objects hold exact points (see `exact_point`), and give numbers of the own arithmetic.
        """

    def flux(self, problem: Problem, points: Sequence[Array]) -> Array | None:
        """Likewise -d u' on an interval, with nan where there is no d; None on other domains."""

    def snapshot(self, time: Fraction | None = None) -> "Snapshot":
        """What files and pictures show: the function at a time, or the part on a bounded domain."""

    def to_arrays(self) -> dict[str, ArrayLike]:
        """All of it, to the last bit, as arrays of numbers and of text."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: Problem) -> Self:
        """The function back; any built-in error means damage. The problem may have no model."""


class Snapshot(DiscreteFunction, Protocol):
    """A function of space on a bounded domain."""

    def samples(self) -> Iterator[tuple[list[Sequence[str]], Array]]:
        """For CSV, in batches: points that resolve it, as a column of decimals per coordinate.

        With them come the values by unknown and point; on an interval, then the derivatives.
        """

    def to_dolfinx(self, comm: Communicator = None) -> "fem.Function":
        """A Lagrange function in true coordinates, blocked for a system; by default on one rank."""


def to_decimal(value: arb | float, digits: int | None) -> Decimal:
    """A double as its shortest decimal, or a ball's midpoint with all the working digits."""
    if digits and isinstance(value, arb):
        return Decimal(value.mid().str(digits + 1, radius=False))
    return Decimal(repr(float(value)))


def require(condition: object, part: str) -> None:
    """Refuse a damaged part of a saved file."""
    if not condition:
        raise ValueError(f"its {part} is not valid")


def saved_fraction(text: str) -> Fraction:
    """A fraction from `p/q` or `p`. Unlike `Fraction`, this takes no huge exponent."""
    return Fraction(*map(int, text.split("/")))


def grid_arrays(grid: Grid, prefix: str = "") -> dict[str, ArrayLike]:
    """A grid for the archive."""
    anchors = [str(anchor) for anchor in grid.anchors]
    parts: dict[str, ArrayLike] = {"anchors": anchors, "index": grid.index, "offsets": grid.offsets}
    return {prefix + name: part for name, part in parts.items()}


def saved_grid(arrays: Mapping[str, Array], ends: Sequence[Fraction], prefix: str = "") -> Grid:
    """The grid of `grid_arrays`, which must have these ends."""
    anchors = tuple(map(saved_fraction, arrays[f"{prefix}anchors"].tolist()))
    index, offsets = arrays[f"{prefix}index"].astype(np.intp), arrays[f"{prefix}offsets"]
    require((anchors[0], anchors[-1]) == tuple(ends), "domain")
    require(index.ndim == 1 and index.shape == offsets.shape and len(index) > 1, "mesh")
    require(np.isfinite(offsets).all() and (np.diff(index) >= 0).all(), "mesh")
    require((index[0], index[-1], offsets[0], offsets[-1]) == (0, len(anchors) - 1, 0, 0), "mesh")
    grid = Grid(anchors, index, offsets.astype(float))
    require((grid.widths > 0).all(), "mesh")
    return grid


def packed(numbers: Array) -> Array:
    """Doubles as they are, and the midpoints of balls exactly, as text such as `-0x1fp-12`."""

    def text(value: arb) -> str:
        mantissa, exponent = arb(value).mid().man_exp()
        return f"{int(mantissa):#x}p{exponent}"

    return np.frompyfunc(text, 1, 1)(numbers).astype("S") if numbers.dtype == object else numbers


def unpacked(saved: Array, digits: int | None) -> Array:
    """The finite numbers of `packed`."""

    def ball(text: bytes) -> arb:
        mantissa, exponent = text.split(b"p")
        return arb((int(mantissa, 16), int(exponent)))

    require(saved.dtype.kind == ("S" if digits else "f"), "coefficient array")
    numbers = np.frompyfunc(ball, 1, 1)(saved) if digits else saved.astype(float)
    require(np.isfinite(numbers.astype(float)).all(), "coefficient array")
    return numbers
