"""The finite element solution on a given mesh, which solves and studies share."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from layerfem import limits
from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.coefficients.equations import Equations
from layerfem.errors import InputError, SolverError
from layerfem.estimators import linss
from layerfem.expressions.arithmetic import DOUBLES, Array, arithmetic_for
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance, distance_by_cell
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.galerkin import Scheme
from layerfem.fem.interval.system import GalerkinSystem
from layerfem.mesh.given import spec_of
from layerfem.options import LINSS_ESTIMATORS, SolverOptions
from layerfem.solvers.newton import newton
from layerfem.solving.meshing import adaptive_solution, degrees_of, fits, grid_for
from layergrid import Grid, GridError, equidistribute

type Method = Literal["galerkin", "sdfem", "linss"]

MAX_LINSS_DEGREE = 40
_UNDAMPED_MOVES, _MOST_MOVES = 24, 50
_DIGITS = 36, 80, 160, limits.MAX_DIGITS
_DOUBLES_UP_TO_DEGREE = 20
_NEGLIGIBLE = 1e-60
_NOISY = 1e-3
"""An estimator is recomputed in more digits if rounding could make this share of it."""


@dataclass(frozen=True, eq=False)
class Discrete:
    """A finite element solution, and how it came about.

    Attributes:
        field: The solution.
        degrees: The degree of each cell.
        scheme: The method.
        near: For a nonlinear problem, the adaptive solution that it started from.
        estimate: Linß's estimator, if one was asked for.
        stall: Why the digits that were asked for are not all right; else empty.
        remarks: What else a user should know.
        solves: The K of mesh movement.
    """

    field: Field
    degrees: Array
    scheme: Scheme
    near: Adapted[Field] | None
    estimate: linss.LinssEstimate | None = None
    stall: str = ""
    remarks: tuple[str, ...] = ()
    solves: int | None = None

    @property
    def details(self) -> dict[str, float]:
        """The figures of the estimator and of the mesh movement, by their names in the paper."""
        names = "eta_I", "eta_D", "eta", "eta_D_corrected"
        figures = {name: getattr(self.estimate, name, None) for name in names} | {"K": self.solves}
        return {name: value for name, value in figures.items() if value is not None}


def discretise(
    equations: Equations, settings: SolverOptions, earlier: Field | None = None
) -> Discrete:
    """Solve once on the mesh of the settings, or move its nodes if it is "deboor"."""
    spec = spec_of(settings.mesh)
    moving = spec is not None and spec.name == "deboor"
    if settings.estimator in LINSS_ESTIMATORS:
        linss.check_hypotheses(equations)
        if settings.quadrature:
            raise InputError("Linß's scheme has its own quadrature; leave that setting out")
        if degrees_of(settings).max() > MAX_LINSS_DEGREE:
            raise InputError(
                "Linß's scheme interpolates at equispaced points, which is unstable at this degree;"
                f" use at most {MAX_LINSS_DEGREE}, or leave out the estimator"
            )
    near = adaptive_solution(equations, earlier)
    grid = grid_for(equations, settings, near)
    if spec is None or not moving:
        return _estimated(equations, settings, grid, near)
    if settings.estimator not in LINSS_ESTIMATORS and _suits_linss(equations, settings, grid, near):
        settings = replace(settings, estimator="linss")
    return _moved(equations, settings, grid, near, spec.settings.get("gamma", 2.0))


def _suits_linss(
    equations: Equations, settings: SolverOptions, grid: Grid, near: Adapted[Field] | None
) -> bool:
    try:
        linss.check_hypotheses(equations, _start(equations, grid, 2, near), np.array(2))
    except InputError:
        return False
    plain = settings.method == "galerkin" and not settings.quadrature
    return plain and degrees_of(settings).max() <= _DOUBLES_UP_TO_DEGREE


def _start(
    equations: Equations, grid: Grid, degrees: Array | int, near: Adapted[Field] | None
) -> Field:
    degree = int(np.max(degrees))
    if near is None:
        return Field(grid, np.zeros((equations.size, grid.cells, degree + 1)))
    start = near.reference.converted(DOUBLES).on(grid, degree)
    kept = np.arange(degree + 1) <= np.reshape(degrees, (-1, 1))
    return Field(grid, start.coefficients * kept)


def _solved(
    equations: Equations, settings: SolverOptions, grid: Grid, near: Adapted[Field] | None
) -> Discrete:
    degrees, digits = degrees_of(settings), settings.digits
    start = _start(equations, grid, degrees, near)
    method = cast(Method, "linss" if settings.estimator in LINSS_ESTIMATORS else settings.method)
    if method == "linss":
        linss.check_hypotheses(equations, start, degrees)
        if not digits and start.degree > _DOUBLES_UP_TO_DEGREE:
            digits = _more_digits(equations, start)
    arithmetic = arithmetic_for(digits)
    scheme = Scheme(method, settings.quadrature)
    cells = Cells(grid, arithmetic, equations.breakpoints)
    u, jacobian = start.coefficients, None
    if arithmetic is not DOUBLES:
        # Doubles give the first digits, and Newton's long steps, at a fraction of the cost.
        with suppress(SolverError):
            u, jacobian, *_ = newton(GalerkinSystem(equations, cells.doubles, degrees, scheme), u)
    system = GalerkinSystem(equations, cells, degrees, scheme)
    u, _, uncertainty, _ = newton(system, arithmetic.array(u), jacobian=jacobian)
    stall = ""
    if uncertainty > (10.0 ** (1 - digits) if digits else 1e-6):
        stall = (
            f"the solve stalled with only {max(0, math.floor(-math.log10(uncertainty)))} of"
            f" {digits or 16} digits right, because the discrete system is"
            " ill-conditioned; use fewer cells, or a mesh that resolves the layers"
        )
    solution = Field(grid, arithmetic.midpoints(u), arithmetic)
    return Discrete(solution, system.degrees.astype(np.intp), scheme, near, stall=stall)


def _estimated(
    equations: Equations, settings: SolverOptions, grid: Grid, near: Adapted[Field] | None
) -> Discrete:
    """A solve with its Linß estimator, if any, in as many digits as that needs."""
    fixed = settings.digits is not None
    while True:
        discrete = _solved(equations, settings, grid, near)
        if settings.estimator not in LINSS_ESTIMATORS:
            return discrete
        radius = distance_to(discrete.field, near)
        found = linss.estimate(
            equations, discrete.field, discrete.degrees, settings.estimator, radius
        )
        discrete = replace(discrete, estimate=found)
        if found.rounding.max() <= _NOISY * found.eta:
            return discrete
        # A solution that the elements hold exactly leaves only rounding, in any precision.
        exact = found.rounding.max() < _NEGLIGIBLE * discrete.field.sizes.max()
        if fixed or exact or not (digits := _more_digits(equations, discrete.field)):
            remark = f"rounding may make up {found.rounding.max():.1e} of the estimator"
            return replace(discrete, remarks=(remark + ("; raise the digits" if fixed else ""),))
        settings = replace(settings, digits=digits)


def _more_digits(equations: Equations, solution: Field) -> int | None:
    """The next precision to try, if there is one and it fits into memory."""
    digits = next((d for d in _DIGITS if d > (solution.arithmetic.digits or 0)), None)
    return digits if fits(equations, solution.grid.cells, solution.degree, digits) else None


def distance_to(solution: Field, near: Adapted[Field] | None) -> float:
    """How far a solution of a nonlinear problem can be from the true one; 0 for a linear one."""
    if near is None:
        return 0.0
    ours, theirs = solution.converted(DOUBLES), near.reference.converted(DOUBLES)
    return float((distance(ours, theirs) + near.estimate.errors).max())


def _moved(
    equations: Equations,
    settings: SolverOptions,
    grid: Grid,
    near: Adapted[Field] | None,
    gamma: float,
) -> Discrete:
    """Linß's Section 4.1, with the weights Q~_i equidistributed, and not h_i Q~_i as printed."""
    monitor = _Monitor(equations, settings, near)
    remarks: tuple[str, ...] = ()
    best = math.inf, grid
    for solves in range(1, _MOST_MOVES + 1):
        weights = monitor.weights(grid)
        if weights.max() <= gamma * weights.mean():
            break
        best = min(best, (weights.max(), grid), key=lambda pair: pair[0])
        if solves > _UNDAMPED_MOVES:
            # Coarse meshes can swing for ever between two states; equal weights move no node.
            weights = weights + weights.mean() * (solves - _UNDAMPED_MOVES) / 4
        try:
            grid = equidistribute(grid, weights)
        except GridError as error:
            raise SolverError(f"the mesh movement failed: {error}") from None
    else:
        grid = best[1]
        remarks = (f"the nodes had not settled after {solves} steps; raise gamma or the cells",)
    discrete = monitor.last
    if discrete is None or discrete.field.grid is not grid or near is not None:
        discrete = _estimated(equations, monitor.settings, grid, near)
    return replace(discrete, solves=solves, remarks=discrete.remarks + remarks)


class _Monitor:
    """The weights Q~_i of Linß's Section 4.

    Where his estimator does not apply, nu_i is the error of interpolating an adaptive solution.
    """

    def __init__(
        self, equations: Equations, settings: SolverOptions, near: Adapted[Field] | None
    ) -> None:
        self.equations, self.settings, self.near = equations, settings, near
        self.last: Discrete | None = None
        self._fixed, self._unit = settings.digits is not None, 0.0
        self._target = None
        if settings.estimator not in LINSS_ESTIMATORS:
            self._target = (
                near or adapt(IntervalGalerkin(equations), Goal(1e-12))
            ).reference.converted(DOUBLES)

    def weights(self, grid: Grid) -> Array:
        """The weight of each cell, in as many digits as its root of a tiny indicator needs."""
        if self._target is not None:
            degree = int(degrees_of(self.settings).max())
            pair = (self._target.on(grid, degree + more) for more in (0, 4))
            return self._from(grid, distance_by_cell(*pair).max(axis=0), self._target)
        while True:
            self.last = None
            discrete = _solved(self.equations, self.settings, grid, self.near)
            solution, name = discrete.field, str(self.settings.estimator)
            found = linss.estimate(self.equations, solution, discrete.degrees, name)
            weights = self._from(grid, found.indicators, solution)
            doubt = self._from(grid, found.indicators + found.rounding, solution) - weights
            if doubt.max() <= 10 * _NOISY * weights.mean():
                self.last = replace(discrete, estimate=found)
                return weights
            if self._fixed or not (digits := _more_digits(self.equations, solution)):
                return weights
            self.settings = replace(self.settings, digits=digits)

    def _from(self, grid: Grid, indicators: Array, solution: Field) -> Array:
        # The paper adds a length to an error. These units are both 1 in his example.
        self._unit = self._unit or 10.0 ** round(math.log10(solution.sizes.max() or 1.0))
        roots = (indicators / self._unit) ** (1 / (degrees_of(self.settings) + 1))
        return grid.widths / self.equations.length + roots
