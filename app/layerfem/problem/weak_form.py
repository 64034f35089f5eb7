"""A user's residual form, sorted by what the test function is multiplied by.

    F(u; v) = integral of (flux . grad v + lower v) dx + integral of g v ds

is the weak form of -div(flux) + lower = 0, with flux . n + g = 0 where u is not prescribed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.affine import Terms, split
from layerfem.expressions.algebra import NOUGHT, add, literal, variables_in
from layerfem.expressions.callables import Lowering, summands
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import NORMAL, Unknown, nodes_in, unknown
from layerfem.limits import MAX_SUBDOMAINS
from layerfem.problem.user_mesh import UserMesh


class BoundaryTerm(NamedTuple):
    """g for each test function, and which exterior facets it is integrated over."""

    factors: list[Expr]
    facets: np.ndarray


class WeakForm(Lowering):
    """The terms of a form. The test functions count as further unknowns, after the real ones.

    Attributes:
        boundary: The terms on exterior facets.
        data: The functions whose present values have gone into the terms.
    """

    def __init__(self, form: ufl.Form, u: Expr, msh: UserMesh, scope: Scope) -> None:
        super().__init__(scope)
        self._u, self._mesh, self.scope = u, msh, scope
        self.space = u.ufl_function_space()
        self._count = len(scope.unknowns) // 2
        self._volume: Terms = {}
        self.boundary: list[BoundaryTerm] = []
        self.data: list[fem.Function] = []
        derivatives = classes.CoefficientDerivative | classes.VariableDerivative
        integrands = [integral.integrand() for integral in form.integrals()]
        if any(isinstance(node, derivatives) for node in nodes_in(*integrands)):
            form = expand_derivatives(form)
        for integral in form.integrals():
            for term in summands(integral.integrand()):
                with _naming(term, integral):
                    self._add(term, integral)

    def factor(self, i: int, order_x: int = 0, order_y: int = 0) -> Expr:
        """What multiplies test function i, or one of its derivatives, in the domain."""
        return self._volume.get(unknown(self._count + i, order_x, order_y), NOUGHT)

    def expression(self, node: Expr, component: tuple[int, ...] = ()) -> Expr:
        """One component of the user's UFL, in symbols."""
        return self.scope.admit(self.scope.expanded(self.scalar(node, component, {})))

    def _add(self, term: Expr, integral: ufl.Integral) -> None:
        kind = integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise InputError("only integrals over dx and ds have a meaning without the mesh")
        expression, on_boundary = self.expression(term), kind == "exterior_facet"
        variables = variables_in(expression)
        fields = [symbol for symbol in variables if isinstance(symbol, Unknown)]
        if any(sum(field.orders) > (not on_boundary) for field in fields):
            raise InputError(
                "derivatives on the boundary are not supported; give Dirichlet conditions in `bcs`"
                if on_boundary
                else "it has a second derivative; integrate by parts, and drop any stabilisation"
            )
        if not on_boundary and not variables.isdisjoint(NORMAL):
            raise InputError("the normal exists only on the boundary")
        chosen = self._chosen(integral, on_boundary)
        if chosen is not None and not on_boundary:
            expression = self._piecewise([(chosen, expression), (~chosen, NOUGHT)])
        tests = [field for field in fields if field.index >= self._count]
        terms = split(expression, tests, fault := "it is not linear in the test function")
        if None in terms:
            raise InputError(fault)
        if on_boundary:
            factors = [terms.get(v, NOUGHT) for v in self.scope.values[self._count :]]
            everywhere = np.ones(len(self._mesh.nodes), dtype=bool)
            self.boundary.append(BoundaryTerm(factors, everywhere if chosen is None else chosen))
        else:
            for v, factor in terms.items():
                self._volume[v] = add(self._volume.get(v, NOUGHT), factor)

    def _chosen(self, integral: ufl.Integral, on_boundary: bool) -> np.ndarray | None:
        ids = integral.subdomain_id()
        if ids == "everywhere":
            return None
        ids = list(ids) if isinstance(ids, tuple) else [ids]
        chosen = self._mesh.tagged(integral.subdomain_data(), ids, facets=on_boundary)
        if not chosen.any():
            raise InputError(f"no {'exterior facet' if on_boundary else 'cell'} has that tag")
        return chosen

    def _piecewise(self, pieces: list[tuple[np.ndarray, Expr]]) -> Expr:
        """The expression with these values in these cells."""
        pieces = [(cells, value) for cells, value in pieces if cells.any()]
        if len(pieces) == 1:
            return pieces[0][1]
        cases = [(self._mesh.indicator(cells), value) for cells, value in pieces]
        (_, result), *others = sorted(cases, key=lambda case: case[0] is not None)
        for inside, value in others:
            if inside is None:
                raise InputError(
                    f"its subdomains are not rectangles, or more than {MAX_SUBDOMAINS} intervals;"
                    " describe them by ufl.conditional in SpatialCoordinate"
                )
            result = classes.Conditional(inside, value, result)
        return result

    def terminal(self, node: Expr, component: tuple[int, ...]) -> Expr:
        """The symbol or the formula for one component of a terminal."""
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, classes.Argument):
            return unknown(flat if node.number() else self._count + flat)
        if node is self._u:
            return unknown(flat)
        if isinstance(node, classes.FacetNormal):
            return NORMAL[flat]
        if isinstance(node, fem.Function):
            return self._given_function(node, flat)
        is_position = isinstance(node, classes.SpatialCoordinate)
        if isinstance(node, classes.GeometricQuantity) and not is_position:
            raise InputError(
                f"{type(node).__name__} depends on the mesh, which is replaced; drop the term, as"
                " a mesh that resolves the layers needs no stabilisation"
            )
        return super().terminal(node, component)

    def _given_function(self, function: fem.Function, component: int) -> Expr:
        """A function that is constant on each of a few subdomains."""
        space = function.function_space
        is_lagrange = not space.ufl_element().is_mixed and space.ufl_element().family_name == "P"
        if is_lagrange and space.mesh is self.space.mesh:
            table = self._mesh.cell_values(function)[..., component]
            values = np.unique(table)
            if (table == table[:, :1]).all() and len(values) <= MAX_SUBDOMAINS:
                self.data.append(function)
                return self._piecewise([(table[:, 0] == v, literal(v.item())) for v in values])
        raise InputError(
            f"the fem.Function {function.name!r} is neither the unknown nor constant on a few"
            " subdomains, and between its nodes it is not the data that it samples; write that in"
            " SpatialCoordinate"
        )


@contextmanager
def _naming(term: Expr, integral: ufl.Integral) -> Iterator[None]:
    """Put the term before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        measures = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
        measure, ids = measures.get(integral.integral_type(), "d?"), integral.subdomain_id()
        text = " ".join(str(term).split())
        shown = text if len(text) <= 200 else text[:197] + "..."
        where = "" if ids == "everywhere" else f"({ids})"
        raise InputError(f"the term ({shown})*{measure}{where}: {error}") from None
