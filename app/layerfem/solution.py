"""The solution of a problem in one dimension."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layerfem.coefficients.equations import equations_of, state_of
from layerfem.errors import InputError
from layerfem.expressions.arithmetic import DOUBLES, Array, to_ball, to_floats
from layerfem.expressions.evaluator import Coordinate
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.lagrange import to_function
from layerfem.mesh.points import locate_doubles, locate_exactly
from layerfem.result import Result
from layergrid import Grid

_ORDERS = {"value": 0, "derivative": 1, "flux": 1}


@dataclass(eq=False, kw_only=True, repr=False)
class Solution(Result):
    """A piecewise polynomial with its error.

    Points may be doubles, or exact: decimal strings, `Decimal`s or `Fraction`s. For a system,
    results have the unknown as their first index.

    Attributes:
        errors: The error of each unknown, by name; empty if `error` is None.
        degrees: The degree of each cell.
        indicators: Each cell's share of the error, as the estimator sees it.
        details: Further figures of the method, such as Linß's `eta_I`, `eta_D` and `eta`.
    """

    _field: Field
    degrees: NDArray[np.intp]
    errors: dict[str, float] = field(default_factory=dict)
    indicators: NDArray[np.float64] | None = None
    details: dict[str, float] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        """The nodes."""
        return self._field.grid

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.grid.cells

    @property
    def degree(self) -> int:
        """The highest degree of any cell."""
        return self._field.degree

    @property
    def dofs(self) -> int:
        """The number of degrees of freedom, those on the boundary included."""
        return len(self.problem.unknowns) * (int(self.degrees.sum()) + 1)

    @property
    def digits(self) -> int | None:
        """The digits that the solution is held in, or None for double precision."""
        return self._field.arithmetic.digits

    @cached_property
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function` in doubles, on `MPI.COMM_SELF`."""
        return to_function(self._field, "_".join(self.problem.unknowns))

    def __call__(self, x: ArrayLike) -> NDArray[np.float64]:
        """The values at `x`, as doubles. For more digits, see `precise`."""
        return self._in_doubles(x, "value")

    def derivative(self, x: ArrayLike) -> NDArray[np.float64]:
        """The derivative at `x`; at a jump, from the right. `error` does not cover it."""
        return self._in_doubles(x, "derivative")

    def flux(self, x: ArrayLike) -> NDArray[np.float64]:
        """The diffusive flux -d u' at `x`, where d > 0 is the coefficient of u'' as written."""
        return self._in_doubles(x, "flux")

    def precise(self, x: Any, quantity: str = "value") -> Any:
        """The "value", "derivative" or "flux" at `x`, as `Decimal`s with all computed digits."""
        if quantity not in _ORDERS:
            raise InputError(f"unknown quantity {quantity!r}; choose one of {', '.join(_ORDERS)}")
        digits = self.digits

        def decimal(value: Any) -> Decimal:
            return Decimal(
                value.mid().str(digits + 1, radius=False) if digits else repr(float(value))
            )

        points = np.asarray(x, dtype=object)
        values = self._evaluate(self._field, *self._exact_places(points), quantity)
        return self._shaped(np.frompyfunc(decimal, 1, 1)(values), points.shape)

    def __repr__(self) -> str:
        error = "no error" if self.error is None else f"error {self.error:.2e} ({self.guarantee})"
        return f"<Solution: {self.cells} cells of degree {self.degree}, {error}>"

    @cached_property
    def _rounded(self) -> Field:
        return self._field.converted(DOUBLES)

    def _in_doubles(self, x: ArrayLike, quantity: str) -> NDArray[np.float64]:
        points = np.asarray(x)
        # Doubles would add their rounding to an error that is too small to cover it.
        needs_digits = self.digits and (self.error or 0.0) < 1e-10 * self._field.sizes.max()
        if points.dtype.kind in "fiu" and not needs_digits:
            places = locate_doubles(self.grid, points.astype(float).ravel())
            values = self._evaluate(self._rounded, *places, quantity)
        else:
            places = self._exact_places(np.asarray(x, dtype=object))
            values = to_floats(self._evaluate(self._field, *places, quantity))
        return self._shaped(values, points.shape)

    def _exact_places(self, points: Array) -> tuple[Array, Array]:
        cells, fractions = locate_exactly(self.grid, points.ravel().tolist())
        if self.digits is None:
            return cells, to_floats(fractions)
        with self._field.arithmetic.active():
            return cells, np.array([to_ball(t) for t in fractions], dtype=object)

    def _evaluate(self, own: Field, cells: Array, t: Array, quantity: str) -> Array:
        values = own.in_cells(cells, t, _ORDERS[quantity])
        if quantity != "flux":
            return values
        equations, grid = equations_of(self.problem), self.grid
        from_right = to_floats(t) > 0.5
        with own.arithmetic.active():
            offsets = own.cells.offsets[cells + from_right] + own.cells.widths[cells] * (
                t - 1 * from_right
            )
            subinterval = equations.breakpoints.of_cells(grid)[cells]
            where = Coordinate(
                grid.anchors,
                grid.index[cells + from_right],
                offsets,
                equations.breakpoints.probes,
                subinterval,
            )
            state = state_of([own.in_cells(cells, t), values])
            diffusion = equations.evaluator(equations.compiled.diffusion)(
                own.arithmetic, [where], state
            )
            return np.array([-abs(d) * slope for d, slope in zip(diffusion, values, strict=True)])

    def _shaped(self, values: Array, shape: tuple[int, ...]) -> Any:
        values = values.reshape((len(values), *shape))
        return values[0] if len(values) == 1 else values
