"""The compiled kernels' share of a solve of one equation in doubles.

Each function here has a twin in NumPy, and gives None where that one must do the work.
"""

from functools import cache, cached_property
from itertools import pairwise
from types import ModuleType
from weakref import WeakKeyDictionary

import numpy as np

from layerfem.coefficients.equations import Equations
from layerfem.coefficients.layers import Width
from layerfem.coefficients.poles import TYPICAL_VALUE
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.basis import Rule, table
from layerfem.kernels.formulas import Formulas, Pointer, program_of
from layerfem.kernels.library import library
from layergrid.grid import Floats, Grid

WELL_CONDITIONED = 1e9
"""A heuristic: the amplification below which the kernels' factors are kept."""

_HUGE = 1e150  # From here on, `remainders` keeps large factors apart.
_FORMULAS: WeakKeyDictionary[Equations, Formulas | None] = WeakKeyDictionary()


class Arrays:
    """Hands arrays, meshes and tables to the kernels, and keeps them alive meanwhile."""

    def __init__(self, module: ModuleType, grid: Grid) -> None:
        self.module, self.ffi, self.lib, self.grid = module, module.ffi, module.lib, grid
        index = self.ffi.from_buffer("ptrdiff_t[]", np.ascontiguousarray(grid.index, np.intp))
        self._parts = grid.cells, index, self.of(grid.offsets), self.of(grid.widths)
        self.mesh = self.ffi.new("Mesh *", self._parts)

    def of(self, array: Floats) -> Pointer:
        """An array of doubles; one that is to be written must be fresh from `np.empty`."""
        return self.ffi.from_buffer("double[]", np.ascontiguousarray(array, float))

    def modes(self, u: Floats | None) -> Pointer:
        """The coefficients of one unknown on this mesh, or none."""
        if u is None:
            return self.ffi.NULL
        assert u.shape[:2] == (1, self._parts[0]) and u.shape[2] <= self.lib.MAX_DEGREE + 1
        return self.of(u)

    def table(self, degree: int, rule: Rule) -> Pointer:
        """The modes at the points of a rule."""
        return _table(self.module, degree, rule)[0]


@cache  # The degrees are few, and none may be freed while a kernel reads it.
def _table(module: ModuleType, degree: int, rule: Rule) -> tuple[Pointer, list[Pointer]]:
    assert degree <= module.lib.MAX_DEGREE and rule[1] <= module.lib.MAX_POINTS
    own, ffi = table(degree, rule), module.ffi
    arrays = [own.points, own.displacements, *own.derivatives]
    arrays += own.tests if rule[0] == "gauss" else [own.interpolatory_weights]
    kept = [ffi.from_buffer("double[]", np.ascontiguousarray(array)) for array in arrays]
    rest = [kept[5:], ffi.NULL] if rule[0] == "gauss" else [[], kept[5]]
    return ffi.new("Table *", (degree, rule[1], *kept[:2], kept[2:5], *rest)), kept


def interpolated(source: Grid, u: Floats, grid: Grid, degree: int) -> Floats | None:
    """`Field.on`, between grids with the same anchors."""
    module = library() if len(u) == 1 and source.anchors == grid.anchors else None
    if module is None or max(degree, u.shape[-1] - 1) > module.lib.MAX_DEGREE:
        return None
    old, new = Arrays(module, source), Arrays(module, grid)
    rule, result = ("chebyshev", degree + 1), np.empty((1, grid.cells, degree + 1))
    target = new.mesh, new.table(degree, rule), new.of(table(degree, rule).interpolation)
    module.lib.interpolate(old.mesh, u.shape[-1] - 1, old.modes(u), *target, new.of(result))
    return result


class MeshKernels(Arrays):
    """The kernels for one equation on one mesh."""

    def __init__(self, formulas: Formulas, grid: Grid) -> None:
        super().__init__(formulas.program.module, grid)
        self.formulas = formulas
        self.given = formulas.at(grid.anchors), self.mesh

    @cached_property
    def encloses(self) -> bool:
        """Whether the kernels' remainders are as tight as those of `coefficients.remainders`."""
        return self.formulas.program.plain_enclosures and self.formulas.largest_constant < _HUGE

    def residual(self, u: Floats, homotopy: float) -> Floats | None:
        """`WeakForm.residual`."""
        result = np.empty(u.shape)
        arguments = self.gauss(u), homotopy, self.modes(u), self.of(result)
        return result if self.lib.weak_residual(*self.given, *arguments) else None

    def partials(self, u: Floats) -> Floats | None:
        """dF/du', dF/du, dG/du' and dG/du, each by cell and Gauss point."""
        result = np.empty((4, self.grid.cells, u.shape[-1] + 3))
        found = self.lib.weak_partials(*self.given, self.gauss(u), self.modes(u), self.of(result))
        return result if found else None

    def end_partials(self, u: Floats, end: int) -> list[float] | None:
        """The share of an end's weak row, and the derivatives of n (B - share F) by u and u'."""
        result = self.ffi.new("double[3]")
        found = self.lib.end_partials(*self.given, u.shape[-1] - 1, self.modes(u), end, result)
        return list(result) if found else None

    def factors(self, u: Floats, homotopy: float, added: float) -> "Fronts | None":
        """The factored Jacobian with `added` times the diffusion as a mass, if well conditioned."""
        own = self.lib.factor_jacobian(*self.given, self.gauss(u), homotopy, added, self.modes(u))
        fronts = Fronts(self, own) if own else None
        return fronts if own and own.amplification < WELL_CONDITIONED else None

    def layer_widths(self, u: Floats | None, homotopy: float) -> tuple[list[Width], bool] | None:
        """`coefficients.layers.layer_widths`, at u or at the typical state."""
        lengths = [float(b - a) for a, b in pairwise(self.grid.anchors)]
        gaps = len(lengths)
        layers, convective = self.ffi.new("Layer[]", 2 * gaps), self.ffi.new("bool *")
        arguments = *self._state(u), homotopy, lengths, layers, convective
        if not self.lib.layer_widths(*self.given, *arguments):
            return None
        return [
            Width(row % gaps + row // gaps, 1 - 2 * (row // gaps), layer.width, layer.turning)
            for row, layer in enumerate(layers)
            if layer.width < np.inf
        ], convective[0]

    def wave_frequencies(self, u: Floats | None) -> Floats | None:
        """`placement.wave_frequencies`, at u or at the typical state."""
        points = self.table(1 if u is None else u.shape[-1] - 1, ("gauss", 5))
        result = np.empty(self.grid.cells)
        arguments = points, self.modes(u), TYPICAL_VALUE, self.of(result)
        return result if self.lib.wave_frequencies(*self.given, *arguments) else None

    def remainders(self, u: Floats | None, degree: int) -> tuple[Floats, Floats]:
        """Of the flux and the other terms, by cell: the remainders, and the ends of the ranges."""
        along, ranges = np.empty((2, self.grid.cells)), np.empty((2, 2, self.grid.cells))
        (f, mesh), results = self.given, (self.ffi.NULL, self.of(along), self.of(ranges))
        self.lib.remainders(f, self.lib.WEAK, mesh, degree, *self._state(u), *results)
        return along, ranges

    def _state(self, u: Floats | None) -> tuple[int, Pointer, float]:
        """The degree and the modes of u; without it, the unknown is a constant."""
        return 0 if u is None else u.shape[-1] - 1, self.modes(u), TYPICAL_VALUE

    def gauss(self, u: Floats) -> Pointer:
        """The table of the weak form, for these coefficients."""
        return self.table(u.shape[-1] - 1, ("gauss", u.shape[-1] + 3))


class Fronts:
    """LU factors with pivoting, in the modes, for the many small solves of a search."""

    arithmetic = DOUBLES

    def __init__(self, kernels: MeshKernels, own: Pointer) -> None:
        self.kernels, self.pointer = kernels, kernels.ffi.gc(own, kernels.lib.free)

    @property
    def shares(self) -> list[Floats]:
        """Those of the weak residual in the rows of the ends."""
        return [np.array([share]) for share in self.pointer.shares]

    def solve(self, residual: Floats) -> Floats:
        """The coefficients that the Jacobian takes to a residual."""
        assert residual.shape[-1] == self.pointer.degree + 1
        kernels, result = self.kernels, np.empty(residual.shape)
        kernels.lib.solve_factored(self.pointer, kernels.modes(residual), kernels.of(result))
        return result


def kernels_for(equations: Equations, grid: Grid, degree: int = 1) -> MeshKernels | None:
    """The kernels, for one equation whose data is smooth and made of elementary functions."""
    pieces = equations.breakpoints
    if equations.size > 1 or pieces.singular or len(pieces.places) > 2:
        return None
    if (module := library()) is None or degree > module.lib.MAX_DEGREE:
        return None
    if equations not in _FORMULAS:
        program = program_of(module, equations.compiled)
        _FORMULAS[equations] = Formulas(program, equations.problem.parameters) if program else None
    formulas = _FORMULAS[equations]
    return MeshKernels(formulas, grid) if formulas else None
