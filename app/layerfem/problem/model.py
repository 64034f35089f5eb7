"""The normal forms that every way of writing a problem is brought to.

A model holds UFL expressions in the symbols of `layerfem.expressions.symbols`, with the parameters
still symbolic. Models compare by identity: whatever is derived from one (Jacobians, tapes) is
cached on it, and so shared by all values of its parameters.
"""

from dataclasses import dataclass

from ufl.core.expr import Expr


@dataclass(frozen=True, eq=False)
class LineModel:
    """The system -m_i (F_i)' + g_i = 0 on an interval, with equation i solved for unknown i.

    F, m and g depend on x and on the values and slopes of the unknowns. F_i is continuous where
    the data jumps: it is u_i' for `-a*u'' + ...` (m = a), and k u_i' for `-(k*u')' + ...` (m = 1).
    The sign of the diffusion coefficient m_i dF_i/du_i' is as the user wrote it.

    Attributes:
        unknowns: The names of the unknowns.
        domain: The two ends, constant expressions.
        flux: F_i, which depends on u_i'.
        multiplier: m_i.
        lower: g_i.
        conditions: For the left and the right end, one expression per unknown (in any order) in
            x, values and slopes, which vanishes there.
        exact: The solution as expressions in x, if known.
        guess: Where Newton's method starts, as expressions in x.
    """

    unknowns: tuple[str, ...]
    domain: tuple[Expr, Expr]
    flux: tuple[Expr, ...]
    multiplier: tuple[Expr, ...]
    lower: tuple[Expr, ...]
    conditions: tuple[tuple[Expr, ...], tuple[Expr, ...]]
    exact: tuple[Expr, ...] | None = None
    guess: tuple[Expr, ...] | None = None


@dataclass(frozen=True, eq=False)
class PlaneModel:
    """The equation -d_1 u_xx - d_2 u_yy + g(x, y, u) = 0 on a rectangle.

    Attributes:
        unknowns: The name of the one unknown.
        domain: The ends in x and the ends in y, constant expressions.
        diffusion: d_1 and d_2, constant expressions, with the sign that the user wrote.
        lower: g.
        conditions: `conditions[axis][end]` is an expression in x, y, u and the derivative along
            that axis, which vanishes on that side.
        exact: The solution as one expression in x and y, if known.
        guess: Where Newton's method starts.
    """

    unknowns: tuple[str]
    domain: tuple[tuple[Expr, Expr], tuple[Expr, Expr]]
    diffusion: tuple[Expr, Expr]
    lower: Expr
    conditions: tuple[tuple[Expr, Expr], tuple[Expr, Expr]]
    exact: tuple[Expr] | None = None
    guess: tuple[Expr] | None = None
