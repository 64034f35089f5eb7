"""The data of DOLFINx Dirichlet conditions, as formulas."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.algebra import literal, multiply, subtract, total
from layerfem.expressions.symbols import X, Y, number
from layerfem.expressions.text import located
from layerfem.problem.user_mesh import Trace, UserMesh, scalar_spaces
from layerfem.problem.weak_form import WeakForm
from layergrid.grid import Floats

# A polynomial stands for Dirichlet data if it meets every dof to this share of the largest value:
# the rounding of the user's own interpolation, and of the fit.
_ROUNDING = 64 * np.finfo(float).eps
_MAX_FITTED_DEGREE = 6  # Beyond it, the monomials lose more than that.


def dirichlet_data(
    traces: Sequence[Sequence[Trace | None]],
    pairs: Sequence[tuple[fem.DirichletBC, object]],
    msh: UserMesh,
    weak: WeakForm,
) -> list[dict[int, Expr]]:
    """For each unknown, its value on each facet where that is prescribed."""
    data: list[dict[int, Expr]] = [{} for _ in traces]
    for k, (bc, formula) in enumerate(pairs):
        # A condition on a subspace numbers its components from the first of that subspace.
        whole = scalar_spaces(weak.space)
        held = [i for i, leaf in enumerate(whole) if bc.function_space.contains(leaf._cpp_object)]
        for component, i in enumerate(held):
            own = {f: trace for f, trace in enumerate(traces[i]) if trace and trace.condition == k}
            with located(f"bcs[{k}]"):
                if formula is None and hasattr(bc.g, "x"):
                    data[i] |= _side_by_side(own, msh)
                elif own:
                    given = bc.g if formula is None else formula
                    data[i] |= dict.fromkeys(own, _component(given, component, len(held), weak))
    return data


def _side_by_side(traces: Mapping[int, Trace], msh: UserMesh) -> dict[int, Expr]:
    """A function's values by facet: one polynomial, or on a box one for each side."""
    size = max((abs(trace.values).max() for trace in traces.values()), default=0.0)
    groups: dict[int, list[int]] = {}
    for facet in traces:
        groups.setdefault(0 if msh.sides is None else msh.sides[facet], []).append(facet)
    data: dict[int, Expr] = {}
    for facets in groups.values():
        polynomial = _polynomial([traces[f] for f in facets], msh.nodes[facets], _ROUNDING * size)
        data |= dict.fromkeys(facets, polynomial)
    return data


def _component(value: object, component: int, count: int, weak: WeakForm) -> Expr:
    """One component of a constant, or of the user's UFL."""
    if not isinstance(value, Expr) and hasattr(value, "value"):
        index = np.unravel_index(component, value.value.shape)
        return weak.scope.live_parameter(value, tuple(map(int, index)))
    if not isinstance(value, Expr | int | float) or np.prod(ufl.shape(value)) != count:
        raise InputError(
            f"expected its data as UFL in SpatialCoordinate, with {count} component(s)"
        )
    index = np.unravel_index(component, ufl.shape(value))
    return weak.scope.require_data(weak.expression(ufl.as_ufl(value), tuple(map(int, index))))


def _polynomial(traces: Sequence[Trace], edges: Floats, rounding: float) -> Expr:
    """The one polynomial that a function is on some facets.

    On a straight facet both are polynomials of the element's degree, so they are equal if they are
    at its dofs. Data that is no polynomial was only sampled by the function, and is refused.
    """
    points = np.concatenate([trace.points for trace in traces])
    values = np.concatenate([trace.values for trace in traces])
    if (values == values[0]).all():
        return literal(values[0].item())
    is_straight = np.allclose(np.diff(edges, n=2, axis=1), 0, atol=_ROUNDING * abs(edges).max())
    low, widths = points.min(axis=0), np.ptp(points, axis=0)
    axes = np.flatnonzero(widths > _ROUNDING * abs(points).max())
    scaled = (points - low)[:, axes] / widths[axes]
    for degree in range(1 + is_straight * min(len(traces[0].values) - 1, _MAX_FITTED_DEGREE)):
        powers = [p for p in np.ndindex((degree + 1,) * len(axes)) if sum(p) <= degree]
        table = np.stack([np.prod(scaled**p, axis=1) for p in map(np.array, powers)], axis=1)
        factors = np.linalg.lstsq(table, values)[0]
        factors += np.linalg.lstsq(table, values - table @ factors)[0]
        if abs(table @ factors - values).max() <= rounding:
            shifted = (subtract((X, Y)[k], literal(low[k])) for k in axes)
            s = list(map(algebra.divide, shifted, map(literal, widths[axes])))
            monomials = [
                algebra.combine(multiply, list(map(algebra.power, s, map(number, p))))
                for p in powers
            ]
            return total(list(map(multiply, map(literal, factors), monomials)))
    raise InputError(
        "its data is a fem.Function that is not one polynomial along the boundary, so it only"
        " samples the data that is meant; give the formula with it, as in"
        " bcs=[(bc, ufl.sin(x[0]))]"
    )
