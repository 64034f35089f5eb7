"""The solution of a problem, in any dimension."""

import dataclasses
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from layerfem.errors import InputError
from layerfem.estimators.slopes import first_derivative, meaningful
from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.fem.function import DiscreteFunction, to_decimal
from layerfem.mesh.points import Point
from layerfem.options import check_choice
from layerfem.problem.problem import Problem
from layerfem.ranks import exclusive
from layerfem.result import Number, Output, Result
from layergrid.grid import Floats, Grid, Indices, Points

if TYPE_CHECKING:
    from dolfinx import fem
    from mpi4py.MPI import Comm

    from layerfem.fem.interval.field import Field
    from layerfem.fem.tensor.fields import Field as TensorField
    from layerfem.fem.tensor.galerkin import Scheme

type Coordinates = ArrayLike | Point | list[Point] | list[tuple[Point, ...]]

_ORDERS = {"value": 0, "derivative": 1, "flux": None}


@dataclasses.dataclass(eq=False, kw_only=True, repr=False)
class Solution(Result):
    """A piecewise polynomial with its error.

    Points may be doubles, or exact: decimal strings, `Decimal`s or `Fraction`s. Arrays of
    coordinates broadcast. For a system, results have the unknown as their first index.

    Attributes:
        field: The finite element function.
        errors: The error of each unknown and unknown parameter, by name; empty if `error` is None.
        degrees: The degree of each cell.
        indicators: Each cell's share of the error, as the estimator sees it.
        details: Further figures of the method, such as Linß's `eta_I`, `eta_D` and `eta`.
        outputs: Those of the problem, by name; with time, a list of each over `times`.
        unknown_parameters: The values that were found, by name.
        excluded: In words, the part of the domain that `error` leaves out; usually empty.
        stable: Whether it is a stable steady state; None if that was not decided.
        times: The times of tables, files, pictures and outputs; none for a steady problem.
        steps: The number of steps in time.
        scheme: On a rectangle, the method, the cell type and the backend.
        comm: The ranks that solved it together; None for one process.
    """

    field: DiscreteFunction
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    degrees: Indices = dataclasses.field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    indicators: Floats | None = None
    details: dict[str, float] = dataclasses.field(default_factory=dict)
    outputs: dict[str, Output | list[Output]] = dataclasses.field(default_factory=dict)
    unknown_parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    excluded: str = ""
    stable: bool | None = None
    times: tuple[Fraction, ...] = ()
    steps: int | None = None
    scheme: "Scheme | None" = None
    comm: "Comm | None" = None

    def __post_init__(self) -> None:
        if not len(self.degrees):
            self.degrees = np.full(self.cells, self.degree)
        if self.error is not None and not self.errors:
            self.errors = dict.fromkeys(self.problem.unknowns, self.error)
        self.unknown_parameters = {k: Number(v) for k, v in self.unknown_parameters.items()}

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.field.cell_count

    @property
    def degree(self) -> int:
        """The highest degree of any cell."""
        return self.field.degree

    @property
    def dofs(self) -> int:
        """The degrees of freedom, those on the boundary included; of a combination, all three's."""
        if self.scheme and self.scheme.method == "combination":
            (x, y), k = (grid.cells for grid in self.grids), self.degree
            x, y, few_x, few_y = (k * n + 1 for n in (x, y, round(x**0.5), round(y**0.5)))
            return x * few_y + few_x * y + few_x * few_y
        return self.field.dofs - len(self.problem.unknowns) * int(sum(self.degree - self.degrees))

    @property
    def digits(self) -> int | None:
        """The digits that the solution is held in, or None for double precision."""
        return self.field.arithmetic.digits

    @property
    def grid(self) -> Grid:
        """In 1D: the nodes."""
        return cast("Field", self.field.snapshot()).grid

    @property
    def grids(self) -> tuple[Grid, Grid]:
        """On a rectangle: the nodes in x and in y."""
        return cast("TensorField", self.field).grids

    @property
    def cell_type(self) -> str:
        """In 2D: "quadrilateral", or "triangle" for half of one, cut by its rising diagonal."""
        return cast("TensorField", self.field).cell_type

    @cached_property
    def function(self) -> "fem.Function":
        """The solution as a `dolfinx.fem.Function` in doubles; with time, the last.

        In 2D it is shared among the ranks of the solve, which must all ask together.
        """
        with exclusive:
            function = self.field.snapshot().to_dolfinx(self.comm)
        function.name = "_".join(self.problem.unknowns)
        return function

    def __call__(
        self, x: Coordinates, y: Coordinates | None = None, *, t: Coordinates | None = None
    ) -> Floats:
        """The values at x, (x, t) or (x, y), as doubles. In 2D, `x` alone may hold pairs."""
        return self._in_doubles(self._points(x, y, t), 0)

    def derivative(self, x: Coordinates, t: Coordinates | None = None, *, order: int = 1) -> Floats:
        """A derivative in x; at a jump, from the right. See `derivative_error`, not `error`."""
        return self._in_doubles(self._points(x, t), order)

    def derivative_error(self, x: Coordinates, t: Coordinates | None = None) -> Floats:
        """An estimate of the error of the first `derivative`; nan if `error` is None."""
        errors = np.asarray(self._evaluate(self._points(x, t), 1)[1])
        return errors[0] if len(errors) == 1 else errors

    def gradient(self, x: Coordinates, y: Coordinates | None = None) -> Floats:
        """The derivatives in space, along a new last axis. On a mesh line, those from above."""
        points, axes = self._points(x, y), range(self.problem.dimension)
        return np.stack([self._in_doubles(points, 1, axis) for axis in axes], axis=-1)

    def flux(self, x: Coordinates, t: Coordinates | None = None) -> Floats:
        """The diffusive flux -d u' in 1D, where d > 0 is the coefficient of u'' as written."""
        return self._in_doubles(self._points(x, t), None)

    def precise(
        self, x: Coordinates, quantity: str = "value", *, t: Coordinates | None = None
    ) -> Array:
        """The "value", "derivative" or "flux" at `x`, as `Decimal`s.

        A value has all computed digits; the others end at the leading digit of their error.
        """
        check_choice("quantity", quantity, _ORDERS)
        exact = [array.astype(object) for array in self._points(x, t)]
        values, errors = self._evaluate(exact, _ORDERS[quantity])
        values = np.frompyfunc(to_decimal, 2, 1)(values, self.digits)
        values = np.frompyfunc(meaningful, 2, 1)(values, errors)
        return values[0] if len(values) == 1 else values

    def on_grid(self, x: Points, y: Points) -> Floats:
        """On a rectangle: the values on the product of two lists of points, indexed [x, y]."""
        return cast("TensorField", self.field).on_points(x, y)

    def to_arrays(self) -> dict[str, Array]:
        """Everything but the problem, as the arrays of a saved file."""
        from layerfem.output.archive import solution_arrays

        return solution_arrays(self)

    def __reduce__(self) -> tuple[Callable[..., "Solution"], tuple[object, ...]]:
        """The field goes as in a saved file, since balls do not pickle; the ranks stay behind."""
        state = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        state |= {
            "comm": None,
            "scheme": self.scheme and dataclasses.replace(self.scheme, comm=None),
        }
        arrays = {name: np.asarray(part) for name, part in state.pop("field").to_arrays().items()}
        return _unpickled, (type(self.field).from_arrays, arrays, self.problem, state)

    def __repr__(self) -> str:
        error = "no error" if self.error is None else f"error {self.error:.2e} ({self.guarantee})"
        return f"<Solution: {self.field.mesh_text} of degree {self.degree}, {error}>"

    def _repr_html_(self) -> str:
        from layerfem.output.notebook import result_html

        return result_html(self)

    def _points(self, *given: Coordinates | None) -> list[Array]:
        """An array for each coordinate, of doubles or of exact points."""
        arrays = [_as_array(each) for each in given if each is not None]
        if self.problem.dimension == 2 and len(arrays) == 1 and arrays[0].shape[-1:] == (2,):
            arrays = [arrays[0][..., 0], arrays[0][..., 1]]
        names = [*self.problem.coordinates, *(["t"] if self.times else [])]
        if len(arrays) != len(names):
            raise InputError(f"give {' and '.join(names)}, as in solution({', '.join(names)})")
        try:
            np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            raise InputError(f"{' and '.join(names)} have different lengths; pair them") from None
        return arrays

    def _in_doubles(self, points: list[Array], order: int | None, axis: int = 0) -> Floats:
        # Doubles would add their rounding to an error that is too small to cover it.
        if self.digits and (self.error or 0.0) < 1e-10 * self.field.sizes.max():
            points = [array.astype(object) for array in points]
        values = to_floats(self._evaluate(points, order, axis)[0])
        return values[0] if len(values) == 1 else values

    def _evaluate(
        self, points: list[Array], order: int | None, axis: int = 0
    ) -> tuple[Array, Floats | float]:
        """A derivative along an axis, or for the order None the flux; and its error, or nan."""
        if order is not None and order != 1:
            orders = tuple(order if i == axis else 0 for i in range(len(points)))
            return self.field.evaluate(points, orders), np.nan
        if order is None and self.problem.dimension > 1:
            raise InputError("this solution has no flux; use the derivative or the gradient")
        along = None if order is None else axis
        return first_derivative(self.field, self.problem, self.errors, points, along)


def _unpickled(
    read: Callable[[dict[str, Array], Problem], DiscreteFunction],
    arrays: dict[str, Array],
    problem: Problem,
    state: dict[str, object],
) -> Solution:
    solution = Solution.__new__(Solution)
    solution.__dict__.update(state, field=read(arrays, problem))
    return solution


def _as_array(values: Coordinates) -> Array:
    array = np.asarray(values)
    # NumPy would turn floats among strings into their shortest decimals.
    return array if array.dtype.kind in "fiu" else np.asarray(values, dtype=object)
