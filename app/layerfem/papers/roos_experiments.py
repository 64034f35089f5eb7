"""The quantities that Roos estimates, computed for one eps on one Shishkin mesh.

The paper has no experiment. Its problems are given the manufactured solutions of the catalogue.
"""

from functools import cache, lru_cache

from layerfem.fem.tensor.equation import Equation, equation_of
from layerfem.fem.tensor.fields import Field, Mixed
from layerfem.papers import roos_projections as projections
from layerfem.problem.catalogue import path
from layerfem.problem.files import load
from layerfem.problem.problem import Problem
from layerfem.solving.solve import solve
from layerfem.studies.exact import exact_of
from layerfem.studies.norms import NORMS
from layerfem.studies.tensor_quadrature import integrate, maximum

type Figures = dict[str, float]

_SMOOTH_PART = "exp(x*y)"


@lru_cache(maxsize=4)
def _problem(name: str, eps: float) -> Problem:
    return load(path(name), eps=eps)


class _Case:
    """A catalogue problem on the paper's mesh, with c* = 1."""

    def __init__(self, name: str, eps: float, cells: int, lambda_0: float = 2) -> None:
        self.problem = _problem(name, eps)
        self.equation = equation_of(self.problem)
        self.exact, self._cells, self._sigma = exact_of(self.problem), cells, lambda_0

    def solve(
        self, degree: int = 1, method: str = "galerkin", cell_type: str = "quadrilateral"
    ) -> Field:
        field = solve(
            self.problem,
            mesh=f"shishkin:sigma={self._sigma},gamma=1",
            cells=self._cells,
            degree=degree,
            method=method,
            cell_type=cell_type,
            estimator="none",
        ).field
        assert isinstance(field, Field)
        return field

    def error(self, field: Field, other: Field | None = None) -> Figures:
        """The norms of a difference, ||v_x|| as "x", and eps^(1/4) |v|_1 as "slope"."""
        integrals = integrate(field, other or self.exact)
        parts = integrals.parts(self.equation.diffusion)
        norms = {name: norm(parts) for name, norm in NORMS.items()}
        return norms | {"x": integrals.in_x, "slope": parts.balanced}


@cache
def _smooth() -> Equation:
    domain = (0, 1), (0, 1)
    return equation_of(
        Problem(diffusion=1, reaction=1, source="manufactured", exact=_SMOOTH_PART, domain=domain)
    )


def galerkin(eps: float, cells: int, problem: str = "roos") -> Figures:
    """Q1 for (1), (12) or (18), and the projection that the proof rests on."""
    case, anisotropic = _Case(problem, eps, cells), problem == "roos-anisotropic"
    field = case.solve()
    projected = projections.projection(case.equation, field.grids, along_y=anisotropic)
    error, projection, gap = case.error(field), case.error(projected), case.error(field, projected)
    interpolated = projections.interpolant(case.equation, field.grids)
    part = "x" if anisotropic else "slope"
    return {
        "balanced": error["balanced"],
        "energy": error["energy-sum"],
        "projection": eps**0.25 * projection["x"] if anisotropic else projection["slope"],
        "stability": maximum(projected, case.exact) / maximum(interpolated, case.exact),
        "share": gap[part] / projection[part],
    }


def other_elements(eps: float, cells: int) -> Figures:
    """Theorem 1 for P1, and its remark for Q2 and Q3."""
    case = _Case("roos", eps, cells)
    return {
        "P1": case.error(case.solve(cell_type="triangle"))["balanced"],
        "Q2": case.error(case.solve(degree=2))["balanced"],
        "Q3": case.error(_Case("roos", eps, cells, 4).solve(degree=3))["balanced"],
    }


def supercloseness(eps: float, cells: int) -> Figures:
    """The distance of u^N from u^I, (20), and from Πu."""
    case = _Case("roos", eps, cells, 2.5)
    field = case.solve()
    gap = case.error(field, projections.interpolant(case.equation, field.grids))
    split = projections.split_projection(case.equation, _smooth(), field.grids)
    return {
        "interpolant, energy": gap["energy-sum"],
        "interpolant, balanced": gap["balanced"],
        "split projection": case.error(field, split)["slope"],
    }


def combination(eps: float, cells: int) -> Figures:
    """The error of the combination, and its distance from the solution on the full mesh, (22)."""
    case = _Case("roos", eps, cells, 2.5)
    combined, full = case.solve(method="combination"), case.solve()
    error = case.error(combined)["balanced"]
    return {
        "combination": error,
        "from the full mesh": case.error(combined, full)["balanced"],
        "loss": error / case.error(full)["balanced"],
    }


def mixed(eps: float, cells: int) -> Figures:
    """The two estimates (26), and the error of the piecewise constant u."""
    case = _Case("roos", eps, cells)
    field = case.solve(method="mixed")
    assert isinstance(field, Mixed)
    error, projected = (
        case.error(field),
        projections.flux_projection(case.equation, _smooth(), field),
    )
    return {
        "flux": error["slope"],
        "flux, from its projection": case.error(field, projected)["slope"],
        "value": error["l2"],
    }


def without_layers(eps: float) -> Figures:
    """The errors of the smooth part S, taken as an approximation that has no layer at all."""
    case = _Case("roos", eps, 4)
    smooth = projections.interpolant(_smooth(), case.equation.outline, 14)
    error = case.error(smooth)
    return {
        "energy": error["energy-sum"],
        "balanced": error["balanced"],
        "maximum": maximum(smooth, case.exact),
    }
