"""Errors on a rectangle in the maximum, L2, energy and balanced norms."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from layerfem.errors import InputError
from layerfem.fem.tensor.axis import Samples, chebyshev, gauss, gauss_samples
from layerfem.fem.tensor.equation import Equation, equation_of
from layerfem.fem.tensor.fields import D_X, D_Y, VALUE, Field, Grids, Order, Triangles
from layerfem.fem.tensor.memory import check_memory
from layerfem.fem.tensor.quadrature import strips
from layerfem.ranks import on_each, share_of
from layerfem.solution import Solution
from layerfem.solving.tensor import solve_on_grids
from layerfem.studies.plane_exact import Exact, exact_of, pieces_for
from layergrid.grid import Floats

NORMS = ("max", "l2", "energy", "energy-sum", "balanced")
_CANDIDATES = 12

type Function = Field | Exact


class Parts(NamedTuple):
    """The L2 norms of a function and of its two derivatives, and the diffusion coefficients."""

    value: float
    in_x: float
    in_y: float
    diffusion: tuple[float, float]

    def seminorm(self, power: float) -> float:
        """d^power |v|_1."""
        d_1, d_2 = self.diffusion
        return math.hypot(d_1**power * self.in_x, d_2**power * self.in_y)

    def balanced(self) -> float:
        """Roos (5); if d_1 != d_2, the norm of his anisotropic problem (18)."""
        d_1, d_2 = self.diffusion
        if d_1 == d_2:
            return self.seminorm(1 / 4) + self.value
        return d_1**0.25 * self.in_x + d_2**0.25 * self.in_y + self.value

    def by_name(self) -> dict[str, float]:
        """All norms but the maximum. The sum is Roos (2)."""
        return {
            "l2": self.value,
            "energy": math.hypot(self.seminorm(1 / 2), self.value),
            "energy-sum": self.seminorm(1 / 2) + self.value,
            "balanced": self.balanced(),
        }


def measure(
    solution: Solution, norms: Iterable[str] = NORMS, reference: Solution | None = None
) -> dict[str, float]:
    """The error of a solution in the named norms. Under MPI, all ranks must call this together.

    For the mixed method, its flux stands for the gradient.

    Args:
        solution: The solution.
        norms: Some of "max", "l2", "energy", "energy-sum" and "balanced".
        reference: What to compare with, such as `bisected(solution)`; by default `exact`.

    Raises:
        InputError: If a norm is unknown, or there is nothing to compare with.
    """
    names, equation = (
        [norms] if isinstance(norms, str) else list(norms),
        equation_of(solution.problem),
    )
    for name in names:
        if name not in NORMS:
            raise InputError(f"there is no norm {name!r}; use {', '.join(NORMS)}")
    if reference is None and solution.problem.model.exact is None:
        equation.refuse("there is no `exact` to measure against; give a reference solution")
    if reference is not None and reference.problem.domain != solution.problem.domain:
        raise InputError("the reference is on another rectangle; solve the same problem for it")
    other = exact_of(equation) if reference is None else reference.field
    field, comm, errors = solution.field, solution.comm, {}
    if set(names) - {"max"}:
        errors = integrate(equation, field, other, comm).by_name()
    if "max" in names:
        errors["max"] = maximum(equation, field, other, comm)
    if not all(map(math.isfinite, errors.values())):
        equation.refuse("`exact` or its gradient is not finite everywhere; check the formula")
    return {name: errors[name] for name in names}


def bisected(solution: Solution, times: int = 2) -> Solution:
    """The solution with every cell halved that often in both directions, without an error.

    A combination is compared with the Galerkin solution, since its three meshes would not nest.
    """
    x, y = (grid.subdivide(2**times) for grid in solution.grids)
    scheme, equation = solution.scheme, equation_of(solution.problem)
    if scheme.method == "combination":
        scheme = replace(scheme, method="galerkin")
    check_memory(equation, scheme, x.cells, y.cells, solution.degree)
    field = solve_on_grids(equation, scheme, (x, y), solution.degree, solution.field)
    return Solution(
        problem=solution.problem,
        field=field,
        scheme=scheme,
        comm=solution.comm,
        error=None,
        guarantee=None,
        converged=True,
    )


def integrate(equation: Equation, field: Field, other: Function, comm: Any = None) -> Parts:
    """The norms of field - other, by Gauss's rule on pieces that follow the layers' tails."""
    breakpoints = pieces_for(equation, field, other)
    count = max(field.degree, other.degree) + 1 if isinstance(other, Field) else field.degree + 3
    (xs, x_weights), (y, y_weights) = (gauss_samples(grid, count) for grid in breakpoints)
    cut = next((f for f in (other, field) if isinstance(f, Triangles)), None)

    def squares(run: slice, x: Samples) -> Floats:
        if cut is None:
            gaps = (field.on_tensor(x, y, o) - other.on_tensor(x, y, o) for o in (VALUE, D_X, D_Y))
            return np.array([x_weights[run] @ gap**2 @ y_weights for gap in gaps])
        across, along, weights = _beside_diagonals(cut.grids, x, breakpoints, count)
        gaps = (field.at(across, along, o) - other.at(across, along, o) for o in (VALUE, D_X, D_Y))
        return np.array([x_weights[run] @ (weights * gap**2).sum(axis=1) for gap in gaps])

    own = share_of(comm, strips(xs, y))
    sums = on_each(comm, lambda: sum((squares(*strip) for strip in own), np.zeros(3)))
    value, in_x, in_y = np.sqrt(np.sum(sums, axis=0)).tolist()
    return Parts(value, in_x, in_y, equation.diffusion)


def _beside_diagonals(
    grids: Grids, x: Samples, breakpoints: Grids, count: int
) -> tuple[Samples, Samples, Floats]:
    """For each x, a rule in y that is split where it crosses the diagonal of a cell of `grids`."""
    y = breakpoints[1]
    low, high = Samples.each(y, [0, 1]).within(grids[1]).fractions.reshape(-1, 2).T
    with np.errstate(all="ignore"):
        crossing = np.nan_to_num((x.within(grids[0]).fractions[:, None] - low) / (high - low)).clip(
            0, 1
        )
    starts, lengths = np.stack([0 * crossing, crossing], -1), np.stack([crossing, 1 - crossing], -1)
    t, w = gauss(count)
    fractions = (starts[..., None] + lengths[..., None] * t).reshape(len(x), -1)
    weights = (y.widths[:, None, None] * lengths[..., None] * w).reshape(len(x), -1)
    cells = np.repeat(np.arange(y.cells), 2 * count)
    return x.column(), Samples(y, np.broadcast_to(cells, fractions.shape), fractions), weights


def maximum(equation: Equation, field: Field, other: Function, comm: Any = None) -> float:
    """The largest |field - other|: sampled in every piece, and then closely where it is largest."""
    breakpoints = pieces_for(equation, field, other)
    t = chebyshev(2 * max(field.degree, getattr(other, "degree", 0)) + 4)
    xs, y = (Samples.each(grid, t) for grid in breakpoints)

    def gap(x: Samples, y: Samples, order: Order = VALUE) -> Floats:
        return np.abs(field.on_tensor(x, y, order) - other.on_tensor(x, y, order))

    def peaks() -> list[tuple[float, int, int]]:
        found = []
        for _, x in share_of(comm, strips(xs, y)):
            gaps = np.nan_to_num(gap(x, y), nan=np.inf, posinf=np.inf)
            rows = zip(gaps.max(axis=1), x.cells, y.cells[gaps.argmax(axis=1)], strict=True)
            found += [(float(size), int(i), int(j)) for size, i, j in rows]
        return found

    ranked = sorted((peak for part in on_each(comm, peaks) for peak in part), reverse=True)
    best = ranked[0][0]
    for cells in list(dict.fromkeys((i, j) for _, i, j in ranked))[:_CANDIDATES]:
        fractions = [chebyshev(4 * len(t))] * 2
        for _ in range(2):
            close = [
                Samples(g, np.full(len(f), c), f)
                for g, c, f in zip(breakpoints, cells, fractions, strict=True)
            ]
            gaps = gap(close[0], close[1])
            best, top = max(best, float(gaps.max())), np.unravel_index(gaps.argmax(), gaps.shape)
            fractions = [
                np.linspace(f[max(k - 1, 0)], f[min(k + 1, len(f) - 1)], 17)
                for f, k in zip(fractions, map(int, top), strict=True)
            ]
    return best
