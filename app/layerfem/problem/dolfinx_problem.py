"""The model of a problem that is given as a DOLFINx form, function and Dirichlet conditions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from mpi4py import MPI  # noqa: F401  It loads the MPI library that DOLFINx needs.

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions import algebra
from layerfem.expressions.affine import split
from layerfem.expressions.algebra import NOUGHT, UNIT, literal, multiply, subtract, total
from layerfem.expressions.calculus import substitute
from layerfem.expressions.parameters import Parameters
from layerfem.expressions.scope import RESERVED, LiveConstants, Scope
from layerfem.expressions.symbols import NORMAL, ZERO, Symbol, number, outward, unknown
from layerfem.limits import MAX_UNKNOWNS
from layerfem.problem.dirichlet_data import dirichlet_data
from layerfem.problem.domains import Box, Domain, Edges
from layerfem.problem.model import Condition, Equation, Model, Part, Side
from layerfem.problem.statement import Statement, read_functions, read_outputs
from layerfem.problem.user_mesh import UserMesh, scalar_spaces
from layerfem.problem.values import refreshed
from layerfem.problem.weak_form import WeakForm
from layergrid.grid import Floats


def read_form(form: object, u: object, bcs: object, given: Mapping[str, object]) -> Statement:
    """The statement for F(u; v) = 0; `given` has the keywords `exact`, `guess` and `outputs`."""
    if isinstance(form, ufl.equation.Equation):
        form = form.lhs - form.rhs if isinstance(form.rhs, ufl.Form) else form.lhs
    space = _checked_space(form, u)
    pairs = _checked_conditions(bcs, space)
    msh, names = UserMesh(space.mesh), _names(u, len(scalar_spaces(space)))
    live: LiveConstants = {}
    tests = [f"test {i}" for i in range(len(names))]
    weak = WeakForm(form, u, msh, Scope((), msh.dimension, [*names, *tests], live=live))
    scope = Scope((), msh.dimension, names, live=live)
    fluxes = [_flux(weak, i, name, msh.dimension) for i, name in enumerate(names)]
    traces = msh.traces(space, [bc for bc, _ in pairs])
    data = dirichlet_data(traces, pairs, msh, weak)
    residuals = [_residuals(i, fluxes[i], data[i], weak, msh) for i in range(len(names))]
    domain, conditions = _domain_and_conditions(residuals, msh)
    model = Model(
        coordinates=tuple(scope.axes),
        domain=domain,
        unknowns=tuple(names),
        orders=(2,) * len(names),
        equations=tuple(_equation(flux, weak.factor(i), i) for i, flux in enumerate(fluxes)),
        conditions=conditions,
        outputs=read_outputs(given["outputs"], scope),
        exact=read_functions("exact", given["exact"], scope),
        guess=read_functions("guess", given["guess"], scope),
    )
    sampled = [*weak.data, *(bc.g for bc, formula in pairs if formula is None)]
    guards = tuple(_guard(function) for function in sampled if hasattr(function, "x"))
    return Statement(model, refreshed(Parameters({}), live), (), live, guards)


def _checked_space(form: object, u: object) -> fem.FunctionSpace:
    if not isinstance(form, ufl.Form) or not isinstance(u, fem.Function | ufl.Argument):
        raise InputError("expected a UFL form F, or a == L, and the fem.Function u that it is in")
    space = u.ufl_function_space()
    try:
        arguments = form.arguments()
    except ValueError as error:
        raise InputError(f"the form's test and trial functions do not fit: {error}") from None
    if not arguments or any(v.ufl_function_space() != space for v in arguments):
        raise InputError("the form needs a test function, and any trial function, in u's own space")
    if (len(arguments) == 2) == (u in form.coefficients()):
        raise InputError(
            "the form must hold either u or a trial function, and not both; give the residual F of"
            " F(u; v) = 0, not its Jacobian, and the function that it was written with"
        )
    if not isinstance(space, fem.FunctionSpace) or space.mesh.geometry.x.dtype != np.float64:
        raise InputError("expected a DOLFINx function space, on a mesh in double precision")
    for leaf in scalar_spaces(space):
        element = leaf.ufl_element()
        if element.family_name != "P" or element.discontinuous or element.reference_value_shape:
            raise InputError("the unknown must be in a continuous Lagrange space, or several")
    if len(scalar_spaces(space)) != np.prod(u.ufl_shape) or np.prod(u.ufl_shape) > MAX_UNKNOWNS:
        raise InputError(f"the unknown must have independent components, at most {MAX_UNKNOWNS}")
    return space


def _checked_conditions(
    bcs: object, space: fem.FunctionSpace
) -> list[tuple[fem.DirichletBC, object]]:
    """Each condition, with the formula that was given for its data, if any."""
    pairs = []
    for k, entry in enumerate(bcs if isinstance(bcs, list | tuple) else [bcs] if bcs else []):
        bc, formula = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
        if not (isinstance(bc, fem.DirichletBC) and space._cpp_object.contains(bc.function_space)):
            raise InputError(f"bcs[{k}] is not a fem.dirichletbc on u's space or a part of it")
        pairs.append((bc, formula))
    return pairs


def _names(u: Expr, count: int) -> list[str]:
    name = getattr(u, "name", "f")  # DOLFINx calls every function f until it is named.
    if not (name.isascii() and name.isidentifier()) or name in (*RESERVED, "f", "x", "y"):
        name = "u"
    return [name] if count == 1 else [f"{name}{i + 1}" for i in range(count)]


def _gradient(i: int, dimension: int) -> list[Symbol]:
    return [unknown(i, 1 - axis, axis) for axis in range(dimension)]


def _flux(weak: WeakForm, i: int, name: str, dimension: int) -> list[Expr]:
    flux = [weak.factor(i, 1 - axis, axis) for axis in range(dimension)]
    for x, component, du in zip("xy", flux, _gradient(i, dimension), strict=False):
        if du not in algebra.variables_in(component):
            raise InputError(
                f"{name} has no diffusion in {x}: no term has its derivative times that of its own"
                " test function; add one, such as eps*dot(grad(u), grad(v))*dx"
            )
    return flux


def _conductivity(flux: Sequence[Expr], gradient: Sequence[Symbol]) -> Expr | None:
    """k, if the flux is k times the gradient."""
    try:
        terms = [split(component, gradient, "") for component in flux]
    except InputError:
        return None
    k = terms[0].get(gradient[0])
    return k if all(t == {du: k} for t, du in zip(terms, gradient, strict=True)) else None


def _equation(flux: Sequence[Expr], lower: Expr, i: int) -> Equation:
    lower, gradient = ZERO if lower is NOUGHT else lower, _gradient(i, len(flux))
    k = _conductivity(flux, gradient)
    if k is not None and not algebra.variables_in(k):
        return Equation(tuple(gradient), k, lower)
    return Equation(tuple(flux), UNIT, lower)


def _residuals(
    i: int, flux: Sequence[Expr], data: Mapping[int, Expr], weak: WeakForm, msh: UserMesh
) -> list[Expr]:
    """The condition of unknown i on each facet: its data, or else flux . n + g = 0."""
    gradient, known = _gradient(i, msh.dimension), {}
    residuals = []
    for facet in range(len(msh.nodes)):
        side = None if msh.sides is None else divmod(int(msh.sides[facet]), 2)
        g = tuple(term.factors[i] for term in weak.boundary if term.facets[facet])
        key = (data[facet],) if facet in data else (side, g)
        if key not in known and facet in data:
            known[key] = subtract(unknown(i), data[facet])
        elif key not in known:
            axes = range(msh.dimension) if side is None else side[:1]
            normal = [
                NORMAL[k] if side is None else number((2 * side[1] - 1) * (k == side[0]))
                for k in range(msh.dimension)
            ]
            outflow = total(list(map(multiply, normal, flux)))
            known[key] = algebra.add(
                outflow, substitute(total(g), dict(zip(NORMAL, normal, strict=False)))
            )
            # k u_n = 0 says nothing where k vanishes, as on an axis.
            across = [flux[k] for k in axes], [gradient[k] for k in axes]
            if total(g) is NOUGHT and _conductivity(*across) is not None:
                known[key] = outward(i) if side is None else gradient[side[0]]
        residuals.append(known[key])
    return residuals


def _domain_and_conditions(
    residuals: Sequence[Sequence[Expr]], msh: UserMesh
) -> tuple[Domain, tuple[Condition, ...]]:
    """A box if each of its sides has one condition for each unknown, else the mesh's edges."""
    if msh.sides is not None:
        on_sides = [
            Condition(residual, Side(*divmod(side, 2)), i if msh.dimension == 2 else None)
            for side in range(2 * msh.dimension)
            for i, own in enumerate(residuals)
            for residual in dict.fromkeys(
                own[k] for k in np.flatnonzero(msh.sides == side).tolist()
            )
        ]
        if len(on_sides) == 2 * msh.dimension * len(residuals):
            columns = msh.nodes.reshape(-1, msh.dimension).T
            return Box(tuple((literal(x.min()), literal(x.max())) for x in columns)), tuple(
                on_sides
            )
    if msh.dimension == 1:
        raise InputError("the mesh is not one interval; solve on each of its pieces")
    conditions: list[Condition] = []
    names = [set[str]() for _ in msh.nodes]
    for i, own in enumerate(residuals):
        parts = {r: f"part {len(conditions) + k + 1}" for k, r in enumerate(dict.fromkeys(own))}
        conditions += [Condition(r, Part(name=name, text=name), i) for r, name in parts.items()]
        for facet, residual in enumerate(own):
            names[facet].add(parts[residual])
    return Edges(msh.nodes, tuple(map(frozenset, names))), tuple(conditions)


def _guard(function: fem.Function) -> Callable[[], None]:
    return partial(_check_unchanged, function, function.x.array.copy())


def _check_unchanged(function: fem.Function, values: Floats) -> None:
    if not np.array_equal(function.x.array, values):
        raise InputError(
            f"the fem.Function {function.name!r} has changed since the problem was made, and only"
            " a fem.Constant is followed; call Problem.from_ufl again"
        )
