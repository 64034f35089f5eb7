"""The data of DOLFINx Dirichlet conditions, as formulas."""

from collections.abc import Sequence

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
            groups: dict[int, dict[int, Trace]] = {}
            for facet, trace in enumerate(traces[i]):
                if trace is not None and trace.condition == k:
                    groups.setdefault(0 if msh.sides is None else msh.sides[facet], {})[facet] = (
                        trace
                    )
            with located(f"bcs[{k}]"):
                for group in groups.values():
                    if formula is None and hasattr(bc.g, "x"):
                        value = _polynomial(list(group.values()), msh.nodes[list(group)])
                    else:
                        value = _component(
                            bc.g if formula is None else formula, component, len(held), weak
                        )
                    data[i] |= dict.fromkeys(group, value)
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


def _polynomial(traces: Sequence[Trace], edges: Floats) -> Expr:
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
    scaled, size = (points - low)[:, axes] / widths[axes], abs(values).max()
    for degree in range(1 + is_straight * min(len(traces[0].values) - 1, _MAX_FITTED_DEGREE)):
        powers = [p for p in np.ndindex((degree + 1,) * len(axes)) if sum(p) <= degree]
        table = np.stack([np.prod(scaled**p, axis=1) for p in map(np.array, powers)], axis=1)
        factors = np.linalg.lstsq(table, values)[0]
        factors += np.linalg.lstsq(table, values - table @ factors)[0]
        if abs(table @ factors - values).max() <= _ROUNDING * size:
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
