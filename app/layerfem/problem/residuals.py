"""The residual of each equation, from its text or from the coefficients of the standard form."""

from collections.abc import Mapping, Sequence

from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import NOUGHT, multiply, subtract, total
from layerfem.expressions.parser import parse_equalities
from layerfem.expressions.scope import Scope
from layerfem.expressions.symbols import T, X, rate
from layerfem.expressions.text import located
from layerfem.problem import reading
from layerfem.problem.normal_form import label, manufactured_source

COEFFICIENTS = ("diffusion", "convection", "reaction", "source", "nonlinearity", "capacity")

type Exact = Sequence[Expr] | None


def read_residuals(given: Mapping[str, object], exact: Exact, scope: Scope) -> list[Expr]:
    """The left side less the right side of each equation."""
    if "equation" not in given:
        return _from_coefficients(given, exact, scope)
    if clash := [key for key in (*COEFFICIENTS, "conservative") if key in given]:
        raise InputError(f"give either `equation` or coefficients such as `{clash[0]}`, not both")
    with located("equation"):
        texts, residuals = reading.listed(given["equation"]), []
    for index, text in enumerate(texts):
        with located(label("equation", index, len(texts))):
            if not isinstance(text, str):
                raise InputError("expected a string, such as \"-eps*u'' + u = 1\"")
            for left, right, *more in parse_equalities(text, scope):
                if more:
                    raise InputError("an equation has one '='; list several for a system")
                source = _manufactured(left, exact, scope) if right is None else right
                residuals.append(subtract(left, source))
    if len(residuals) != len(scope.unknowns):
        raise InputError(
            f"equation: {len(residuals)} given, but each of the unknowns"
            f" ({', '.join(scope.unknowns)}) needs exactly one; correct `equation` or `unknowns`,"
            " or put what is known under [parameters] or [define]"
        )
    return residuals


def _manufactured(left: Expr, exact: Exact, scope: Scope) -> Expr:
    if exact is None:
        raise InputError("`manufactured` derives the right-hand side from `exact`; give `exact`")
    return manufactured_source(left, exact, scope)


def _from_coefficients(given: Mapping[str, object], exact: Exact, scope: Scope) -> list[Expr]:
    """The residuals of m u_t - d u'' + b u' + c u + g = f; if conservative, with -(d u')'."""
    if "diffusion" not in given:
        raise InputError("there is no diffusion; give `diffusion`, or a whole `equation`")
    count, axes = len(scope.unknowns), scope.coordinates

    def applied(key: str, operands: Sequence[Expr], default: int = 0) -> list[Expr]:
        with located(key):
            rows = reading.matrix(given.get(key, default), len(operands), scope)
        return [total(list(map(multiply, row, operands))) for row in rows]

    def diffusive(gradient: Sequence[Expr], directions: Sequence[Expr]) -> list[Expr]:
        """Entry k is d_kl times the derivative of `gradient[l]` along `directions[k]`."""
        if given.get("conservative"):
            return list(map(scope.derivative, applied("diffusion", gradient), directions))
        with located("diffusion"):
            rows = reading.matrix(given["diffusion"], len(gradient), scope)
        return [
            total(
                [
                    multiply(d, scope.derivative(du, axis))
                    for d, du in zip(row, gradient, strict=True)
                ]
            )
            for row, axis in zip(rows, directions, strict=True)
        ]

    gradients = [[scope.derivative(u, axis) for axis in axes] for u in scope.values]
    if count == 1:  # A list or a matrix then goes by direction, not by unknown.
        second = [total(diffusive(gradients[0], axes))]
    else:
        by_axis = [diffusive([du[k] for du in gradients], [x] * count) for k, x in enumerate(axes)]
        second = list(map(total, zip(*by_axis, strict=True)))
    if axes == (X,):
        first = applied("convection", [du for (du,) in gradients])
    else:
        with located("convection"):
            b = _velocity(given.get("convection", 0), scope)
        first = [total(list(map(multiply, b, gradient))) for gradient in gradients]
    if "capacity" in given and T not in scope.independent:
        raise InputError("capacity: it is the factor of u_t; give `time` and `initial` too")
    stored = applied("capacity", list(map(rate, range(count))), int(T in scope.independent))
    with located("nonlinearity"):
        nonlinear = reading.vector(given.get("nonlinearity", 0), scope, of_unknown=True)
    terms = zip(second, stored, first, applied("reaction", scope.values), nonlinear, strict=True)
    lefts = [subtract(total(rest), diffusion) for diffusion, *rest in terms]
    with located("source"):
        source = given.get("source", 0)
        if isinstance(source, str) and source.strip() == "manufactured":
            return [subtract(left, _manufactured(left, exact, scope)) for left in lefts]
        return list(map(subtract, lefts, reading.vector(source, scope)))


def _velocity(value: object, scope: Scope) -> list[Expr]:
    b = reading.read(value, scope)
    if b is NOUGHT:
        return [NOUGHT, NOUGHT]
    if not isinstance(b, list) or len(b) != 2 or any(isinstance(entry, list) for entry in b):
        raise InputError("in two dimensions this is a velocity; give its two components")
    return b
