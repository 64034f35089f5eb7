"""The solution of a problem on a rectangle."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layerfem.errors import InputError
from layerfem.expressions.text import located
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.fields import (
    D_X,
    D_Y,
    VALUE,
    Field,
    Grids,
    Mixed,
    Order,
    Quadrilaterals,
    Triangles,
)
from layerfem.fem.tensor.galerkin import Scheme
from layerfem.mesh.points import locate_doubles, locate_exactly
from layerfem.problem.problem import Problem
from layerfem.result import Result
from layergrid.grid import Floats, Grid, Points

_POINTS_AT_ONCE = 2**16


@dataclass(eq=False, kw_only=True)
class PlaneSolution(Result):
    """A function on a rectangle, with its error.

    Attributes:
        field: The finite element function.
        scheme: How it was computed.
    """

    field: Field = field(repr=False)
    scheme: Scheme

    @property
    def grids(self) -> Grids:
        """The nodes in x and in y."""
        return self.field.grids

    @property
    def cells(self) -> int:
        """The number of all quadrilaterals or triangles."""
        return (
            self.grids[0].cells * self.grids[1].cells * (2 if self.cell_type == "triangle" else 1)
        )

    @property
    def cell_type(self) -> str:
        """Either "quadrilateral" or "triangle": half a rectangle, cut by its rising diagonal."""
        return self.scheme.cell_type

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return self.field.degree

    @property
    def dofs(self) -> int:
        """The number of unknowns with the boundary values; in a combination, of three solves."""
        if self.scheme.method != "combination":
            return self.field.dofs
        (x, y), k = (grid.cells for grid in self.grids), self.degree
        x, y, few_x, few_y = (k * n + 1 for n in (x, y, round(x**0.5), round(y**0.5)))
        return x * few_y + few_x * y + few_x * few_y

    def __call__(self, x: Any, y: Any = None) -> Any:
        """The values at the points (x, y), which broadcast; or at `x`, whose last axis is (x, y).

        A coordinate is a float, or exact: a decimal string, a Decimal or a Fraction.

        Raises:
            InputError: If a point is not in the rectangle.
        """
        return self._evaluate(x, y, VALUE)

    def gradient(self, x: Any, y: Any = None) -> Floats:
        """u_x and u_y along a new last axis. On a mesh line it is the limit from above."""
        return np.stack([self._evaluate(x, y, order) for order in (D_X, D_Y)], axis=-1)

    def on_grid(self, x: Points, y: Points) -> Floats:
        """The values on the tensor product of two lists of anchored points, indexed [x, y]."""
        return self.field.on_points(x, y)

    @cached_property
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function`. Under MPI, all ranks must ask together."""
        from layerfem.fem.tensor.index_mesh import create_function

        function = create_function(self.field, self.scheme.comm)
        function.name = self.problem.unknowns[0]
        return function

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Everything but the problem, as arrays of numbers and of text."""
        arrays: dict[str, ArrayLike] = {
            "kind": self.field.kind,
            "method": self.scheme.method,
            "degree": self.degree,
            "values": self.field.values,
            "error": np.nan if self.error is None else self.error,
            "guarantee": self.guarantee or "",
            "converged": self.converged,
            "reason": self.reason,
            "seconds": self.seconds,
        }
        for axis, (name, grid) in enumerate(zip("xy", self.grids, strict=True)):
            arrays[f"{name}_anchors"] = [str(anchor) for anchor in grid.anchors]
            arrays[f"{name}_index"], arrays[f"{name}_offsets"] = grid.index, grid.offsets
            if isinstance(self.field, Mixed):
                arrays[f"{name}_slopes"] = self.field.slopes[axis]
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The solution that `to_arrays` gave these for.

        Raises:
            InputError: If they do not make a solution of this problem.
        """
        try:
            restored, error = _field_of(problem, arrays), float(arrays["error"])
            guarantee: Any = str(arrays["guarantee"]) or None
            cell_type = "triangle" if restored.kind == "triangle" else "quadrilateral"
            tensor = isinstance(restored, Quadrilaterals)
            return cls(
                problem=problem,
                field=restored,
                scheme=Scheme(str(arrays["method"]), cell_type, "tensor" if tensor else "dolfinx"),
                error=None if np.isnan(error) else error,
                guarantee=guarantee,
                converged=bool(arrays["converged"]),
                reason=str(arrays["reason"]),
                seconds=float(arrays["seconds"]),
            )
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as cause:
            raise InputError(f"the saved solution is damaged ({cause}); solve again") from None

    def _evaluate(self, x: Any, y: Any, order: Order) -> Any:
        if y is None:
            points = _as_array(x)
            if points.shape[-1:] != (2,):
                raise InputError(
                    "a point on a rectangle has two coordinates; give x, y or [[x, y], ...]"
                )
            x, y = points[..., 0], points[..., 1]
        located = [_locate(*each) for each in zip(self.grids, (x, y), "xy", strict=True)]
        try:
            i, s, j, t = np.broadcast_arrays(*located[0], *located[1])
        except ValueError:
            raise InputError("x and y have different lengths; give one y for each x") from None
        values = np.empty(i.shape)
        for start in range(0, i.size, _POINTS_AT_ONCE):
            run = slice(start, start + _POINTS_AT_ONCE)
            across = Samples(self.grids[0], i.flat[run], s.flat[run])
            values.flat[run] = self.field.at(
                across, Samples(self.grids[1], j.flat[run], t.flat[run]), order
            )
        return values[()]


def _as_array(values: Any) -> NDArray[Any]:
    array = np.asarray(values)
    # NumPy would turn floats among strings into their shortest decimals.
    return array if array.dtype.kind in "fiu" else np.asarray(values, dtype=object)


def _locate(grid: Grid, values: Any, name: str) -> tuple[Any, Floats]:
    """The cell of each coordinate, and the fraction of the way through it."""
    array = _as_array(values)
    with located(name):
        if array.dtype == object:
            cells, exact = locate_exactly(grid, list(array.flat))
            fractions = np.array(exact, dtype=float)
        else:
            cells, fractions = locate_doubles(grid, array.astype(float).ravel())
    return cells.reshape(array.shape), fractions.reshape(array.shape)


def _field_of(problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Field:
    x, y = (
        Grid(
            tuple(
                Fraction(*map(int, text.split("/"))) for text in arrays[f"{name}_anchors"].tolist()
            ),
            arrays[f"{name}_index"].astype(np.intp),
            arrays[f"{name}_offsets"].astype(float),
        )
        for name in "xy"
    )
    for grid, ends in zip((x, y), problem.domain, strict=True):
        if (grid.anchors[0], grid.anchors[-1]) != tuple(ends) or not (grid.widths > 0).all():
            raise ValueError("its mesh does not fill the problem's rectangle")
    kind, degree, values = (
        str(arrays["kind"]),
        int(arrays["degree"]),
        arrays["values"].astype(float),
    )
    if kind == Mixed.kind:
        slopes = arrays["x_slopes"].astype(float), arrays["y_slopes"].astype(float)
        shapes = [(x.cells, y.cells), (x.cells + 1, y.cells), (x.cells, y.cells + 1)]
        if [array.shape for array in (values, *slopes)] == shapes:
            return Mixed((x, y), degree, values, slopes)
    elif degree > 0 and values.shape == (x.cells * degree + 1, y.cells * degree + 1):
        return {"quadrilateral": Quadrilaterals, "triangle": Triangles}[kind](
            (x, y), degree, values
        )
    raise ValueError("its values do not match its mesh")
