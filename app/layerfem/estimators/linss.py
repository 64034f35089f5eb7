"""Linß's maximum-norm estimators for a solution of his scheme (2.3).

They cover -d u'' + g(x, u) = 0 with dg/du > 0, and systems whose dg/du is diagonally dominant.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NoReturn

import numpy as np

from layerfem.coefficients.equations import Equations, state_of
from layerfem.estimators.linss_formulas import cell_term, difference_weights
from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.expressions.evaluator import Coordinate, rounding_of
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.expressions.symbols import X, symbols_in, unknown
from layerfem.fem.basis import Table, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.problem.compiled import Entry

_SAMPLES = 4
"""Section 3.4 samples each cell at 4r + 1 equispaced points."""


@dataclass(frozen=True, eq=False)
class LinssEstimate:
    """An estimator, sampled as in Section 3.4 of the paper.

    The theorem behind it assumes that scheme (2.3) is solved exactly and that the samples miss
    nothing, so by itself it does not cover rounding or narrow features of the data.

    Attributes:
        interpolation: Each cell's share of eta_I.
        differences: Each cell's share of eta_D.
        rounding: About how much of each cell's indicator could be due to rounding alone.
        eta_D_corrected: For "linss-printed", the eta_D with the right sign of D_-.
    """

    interpolation: Array
    differences: Array
    rounding: Array
    eta_D_corrected: float | None = None
    _residual: Array | None = None  # See `_Sampler.residual`.

    @property
    def eta_I(self) -> float:
        """The oscillation of the data."""
        return float(self.interpolation.max())

    @property
    def eta_D(self) -> float:
        """The part from difference quotients."""
        return float(self.differences.max())

    @property
    def eta(self) -> float:
        """The estimator of (3.10)."""
        return self.eta_I + self.eta_D

    @property
    def indicators(self) -> Array:
        """nu_i of Section 4."""
        return self.interpolation + self.differences


def obstacle(equations: Equations) -> str:
    """The hypothesis that the form of a problem fails, or nothing."""
    compiled, size = equations.compiled, equations.size
    if any(order and row >= size for row, _, order in compiled.weak.derivatives):
        return "the equation has a convection term"
    for i, flux in enumerate(compiled.flux):
        variables = {X, *(unknown(j, order) for j in range(size) for order in range(2))}
        if symbols_in(flux) & variables != {unknown(i, 1)} or not compiled.fluxes.linear:
            return "the flux under the outer derivative is not a constant multiple of the slope"
    if any(i != j or order for end in compiled.conditions for i, j, order in end.derivatives):
        return "a boundary condition is not a Dirichlet value"
    if not compiled.weak.continuous:
        return "a term jumps as the solution changes"
    return ""


def check_hypotheses(
    equations: Equations, field: Field | None = None, degrees: Array | int | None = None
) -> None:
    """Refuse a problem whose form, or whose reaction near a field, does not suit the theorems."""
    if cause := obstacle(equations):
        _refuse(equations, cause)
    if field is None:
        return
    _Sampler(equations, field, field.degree if degrees is None else degrees, 0.0).scan()
    # The scheme takes the data at the nodes, where a formula such as sin(x)/x may have no value.
    breakpoints, weak = equations.breakpoints, equations.evaluator(equations.compiled.weak.values)
    subinterval = np.repeat(np.arange(len(breakpoints.probes)), 2)
    index = subinterval + np.arange(len(subinterval)) % 2
    ends = Coordinate(
        breakpoints.places, index, np.zeros(len(subinterval)), breakpoints.probes, subinterval
    )
    values = [field.converted(DOUBLES).at(ends), np.zeros(equations.size)]
    for value in weak(DOUBLES, [ends], state_of(values)):
        if not (finite := np.isfinite(value)).all():
            place = float(breakpoints.places[index[np.argmin(finite)]])
            _refuse(equations, f"the data has no value at the node x = {place:.6g}")


def estimate(
    equations: Equations,
    field: Field,
    degrees: Array | int,
    name: str = "linss",
    radius: float = 0.0,
) -> LinssEstimate:
    """One of the four estimators, with a degree of its own in each cell (Remark 4).

    Args:
        equations: The problem.
        field: The solution of scheme (2.3), in any precision.
        degrees: One degree, or one for each cell.
        name: "linss", "linss-printed", "linss-talk" or "linss-talk-robust".
        radius: For a nonlinear problem, how far the field can be from the solution. The reaction
            is the least dg/du within that distance.

    Raises:
        InputError: If a hypothesis fails.
    """
    check_hypotheses(equations)
    sampler = _Sampler(equations, field, degrees, radius)
    gamma, coupling = sampler.scan()
    parts = np.zeros((4, field.grid.cells))
    for r, chosen in sampler.batches():
        parts[:, chosen] = sampler.parts(name, r, chosen, gamma).max(axis=1)
    parts /= 1 - coupling
    corrected = float(parts[3].max()) if name == "linss-printed" else None
    return LinssEstimate(parts[0], parts[1], parts[2], corrected, sampler.residual)


class _Sampler:
    """q = f - c u and c, both divided by the diffusion, at the points of Section 3.4.

    Attributes:
        residual: -u'' - q at those points, by unknown and cell, once `parts` has been there. It
            spares a study the many-digit work on the twice bisected mesh, whose knots they are.
            None unless there are many digits, one degree, and no factor under the derivative.
    """

    def __init__(
        self, equations: Equations, field: Field, degrees: Array | int, radius: float
    ) -> None:
        self.equations, self.field, self.radius = equations, field, radius
        self.degrees = np.broadcast_to(degrees, field.grid.cells)
        self.cells = Cells(field.grid, field.arithmetic, equations.breakpoints)
        self.rounded = to_floats(field.coefficients)
        conductivity = equations.jacobian(
            equations.compiled.fluxes,
            DOUBLES,
            equations.at_end(0, DOUBLES.zero),
            equations.typical_state,
        )
        self.k = np.array([conductivity[Entry(i, i, 1)] for i in range(equations.size)])
        self.residual: Array | None = None
        if field.arithmetic.digits and equations.compiled.plain_flux and not np.ptp(degrees):
            self.residual = np.empty((*self.rounded.shape[:2], _SAMPLES * field.degree + 1))

    def batches(self) -> list[tuple[int, Array]]:
        """A degree and some cells that have it."""
        groups = {r: np.flatnonzero(self.degrees == r) for r in np.unique(self.degrees).tolist()}
        return [
            (r, group[batch])
            for r, group in groups.items()
            for batch in self.cells.batches(_SAMPLES * r * self.equations.size)
            if len(group[batch])
        ]

    def scan(self) -> tuple[Array, float]:
        """For each unknown gamma, and the largest ratio of a row's coupling to its diagonal."""
        least, coupling = np.full(self.equations.size, np.inf), 0.0
        for r, chosen in self.batches():
            where, _, c, others = self._reaction(r, chosen)
            for bad, cause in (
                (~np.isfinite(c + others), "the reaction is not finite"),
                (c <= 0, "the reaction (the derivative dg/du) is not positive"),
                (others >= c, "the reaction matrix is not diagonally dominant"),
            ):
                self._refuse_where(bad, where, cause)
            least = np.minimum(least, c.min(axis=(1, 2)))
            coupling = max(coupling, (others / c).max())
        return np.sqrt(least)[:, None], float(coupling)

    def parts(self, name: str, r: int, chosen: Array, gamma: Array) -> Array:
        """By unknown and chosen cell: eta_I, eta_D, their rounding, and eta_D of Theorem 1."""
        arithmetic, h = self.field.arithmetic, self.field.grid.widths[chosen]
        points, knots = (table(r, ("equispaced", n * r + 1), arithmetic) for n in (_SAMPLES, 1))
        where, u, c, _ = self._reaction(r, chosen)
        lagrange, functionals = _from_knots(r, arithmetic)
        between, oscillation = np.arange(u.shape[-1]) % _SAMPLES > 0, np.zeros(u.shape)
        with arithmetic.active():
            q = self._lower_terms(points, chosen)
            at_knots = q[..., ::_SAMPLES]
            products = arithmetic.matmul(at_knots, functionals)
            oscillation[..., between] = to_floats(q[..., between] - products[..., :-2])
            sums = to_floats(products[..., -2:])
            if self.residual is not None:
                defect = at_knots - self.cells.sample(self.field.coefficients, knots, 2, chosen)
                self.residual[:, chosen] = oscillation + to_floats(defect) @ lagrange
        self._refuse_where(~np.isfinite(oscillation), where, "the data is not finite")
        k = np.abs(self.k)[:, None]
        total, gap = np.abs(np.moveaxis(sums, -1, 0)) / k
        unit = 10.0**-arithmetic.digits if arithmetic.digits else DOUBLES.epsilon
        noise = unit * (c * np.abs(u).max(axis=0)).max(axis=-1)
        lebesgue = np.abs(lagrange).sum(axis=0).max()
        return np.array(
            [
                (np.abs(oscillation) / c).max(axis=-1) / k,
                cell_term(name, r, h, total, gap, gamma),
                cell_term(name, r, h, 2.0**r * noise, 2.0**r * noise, gamma)
                + lebesgue * noise / c.min(axis=-1),
                cell_term("linss", r, h, total, gap, gamma),
            ]
        )

    def _lower_terms(self, points: Table, chosen: Array) -> Array:
        equations, cells = self.equations, self.cells
        u = cells.sample(self.field.coefficients, points, 0, chosen)
        outputs = equations.evaluator(equations.compiled.weak.values)(
            cells.arithmetic,
            [cells.coordinate(points, chosen)],
            state_of([u, np.zeros(len(u))]),
            careful=True,
        )
        return np.array([np.broadcast_to(g, u.shape[1:]) for g in outputs[len(u) :]])

    def _reaction(self, r: int, chosen: Array) -> tuple[Coordinate, Array, Array, Array]:
        """The points, and by unknown: u, the least a_ii, and the most the other |a_ij| sum to."""
        equations, cells = self.equations, self.cells.doubles
        points = table(r, ("equispaced", _SAMPLES * r + 1))
        where, u = cells.coordinate(points, chosen), cells.sample(self.rounded, points, 0, chosen)
        entries: dict[Entry, Interval]
        if self.radius:
            boxes = [[Interval.around(v, self.radius) for v in each] for each in (u, 0 * u)]
            near = replace(where, offsets=rounding_of(to_floats(where.offsets)))
            entries = equations.jacobian(equations.compiled.weak, INTERVALS, near, state_of(boxes))
        else:
            values = equations.jacobian(
                equations.compiled.weak, DOUBLES, where, state_of([u, 0 * u])
            )
            entries = {entry: Interval(value, value) for entry, value in values.items()}
        c, others = np.zeros((2, *u.shape))
        for (row, j, _), value in entries.items():
            if (i := row - len(u)) == j:
                c[i] = np.minimum(value.low / self.k[i], value.high / self.k[i])
            elif i >= 0:
                others[i] += value.magnitude / abs(self.k[i])
        return where, u, c, others

    def _refuse_where(self, bad: Array, where: Coordinate, cause: str) -> None:
        if bad.any():
            x = to_floats(where.anchors)[where.index] + where.offsets
            place = x.flat[np.argmax(bad.any(axis=0))]
            near = f", within {self.radius:.2g} of the computed solution" if self.radius else ""
            _refuse(self.equations, f"{cause} at x = {place:.6g}{near}")


@lru_cache(maxsize=64)
def _from_knots(r: int, arithmetic: Arithmetic) -> tuple[Array, Array]:
    """What takes values at the r + 1 knots to their interpolant at all samples, in doubles.

    Then, in the arithmetic: what takes them to it between the knots, to D_+ + D_- and to D_+ - D_-.
    """
    points, knots = (table(r, ("equispaced", n * r + 1), arithmetic) for n in (_SAMPLES, 1))
    weights = np.array(difference_weights(r), dtype=object) @ [[1, 1], [1, -1]]
    with arithmetic.active():
        lagrange = arithmetic.matmul(knots.interpolation, points.derivatives[0])
    between = np.delete(lagrange, np.s_[::_SAMPLES], axis=1)
    return to_floats(lagrange), np.hstack([between, arithmetic.array(weights)])


def _refuse(equations: Equations, cause: str) -> NoReturn:
    equations.refuse(
        f"Linß's estimators do not apply: {cause}; leave out the estimator, for an error that"
        " needs no such hypothesis"
    )
