"""The Green's function of Linß's talk, and the bounds on it that his estimators rest on."""

from collections.abc import Mapping
from typing import Literal, TypedDict

import numpy as np

from layerfem.mesh.rules import gauss
from layerfem.output.tables import Column
from layerfem.papers.recipe import Check, Entry, Section, picture
from layerfem.problem.problem import Problem
from layerfem.solving.solve import solve

PLACES = (0.02, 0.25, 0.5, 0.9)
DIFFUSION = 1e-3
_REACTION = "1 + x^2 + cos(x)"
_GAMMA = 2**0.5
_BOUNDS: dict[Literal["reaction", "slope", "curvature", "pointwise"], str] = {
    "reaction": "integral of $c G$",
    "slope": "$eps gamma$ times the integral of $|G'|$",
    "curvature": "$eps^2/2$ times the integral of $|G''|$",
    "pointwise": "largest $G$ over $exp(-gamma |x - xi|/eps)/(2 eps gamma)$",
}


class Green(TypedDict):
    """Samples of G(x, .), and each bounded quantity over its bound."""

    xi: list[float]
    values: list[float]
    reaction: float
    slope: float
    curvature: float
    pointwise: float


def green(x: float, diffusion: float = DIFFUSION) -> Green:
    """G(x, .) for the operator of (3.11).

    On either side of x it is a multiple of the homogeneous solution that is 1 there and 0 at the
    end. The jump of its slope, 1/eps^2, fixes the multiple.
    """
    left, right = (
        solve(
            Problem(diffusion=diffusion, reaction=_REACTION, domain=ends, boundary=values),
            tol=1e-12,
        )
        for ends, values in (((0, x), (0, 1)), ((x, 1), (1, 0)))
    )
    peak = 1 / (diffusion * float(left.derivative(x) - right.derivative(x)))
    t, w = gauss(40)
    xi, values, slopes, integral = [], [], [], 0.0
    for side in left, right:
        starts, widths = side.grid.nodes[:-1, None], side.grid.widths[:, None]
        inner = starts + widths * t
        integral += peak * np.sum((1 + inner**2 + np.cos(inner)) * side(inner) * widths * w)
        xi.append(np.concatenate([side.grid.nodes[:1], inner.ravel(), side.grid.nodes[-1:]]))
        values.append(peak * side(xi[-1]))
        slopes.append(peak * side.derivative(xi[-1]))
    points, g, slope = map(np.concatenate, (xi, values, slopes))
    scale = diffusion**0.5 * _GAMMA
    ceiling = np.exp(-_GAMMA * np.abs(points - x) / diffusion**0.5) / (2 * scale)
    above_rounding = g > 1e-6 * peak
    return {
        "xi": points.tolist(),
        "values": g.tolist(),
        "reaction": float(integral),
        "slope": float(scale * np.abs(np.diff(g)).sum()),
        "curvature": float(diffusion / 2 * np.abs(np.diff(slope)).sum()),
        "pointwise": float((g[above_rounding] / ceiling[above_rounding]).max()),
    }


def section(found: Mapping[float, Green]) -> Section:
    """The talk's picture, and its bounds at each place x."""
    rows: list[list[Entry]] = [
        [x, text, Check(own[key], 1.0, atol=1e-9, relation="<=")]
        for x, own in found.items()
        for key, text in _BOUNDS.items()
    ]

    named = {f"$x = {x}$": (own["xi"], own["values"]) for x, own in found.items()}
    ceiling = r"$1/(2\varepsilon\gamma)$", 1 / (2 * _GAMMA * DIFFUSION**0.5)
    return Section(
        "green",
        f"The Green's function of the talk, $eps^2 = {DIFFUSION:g}$",
        ["$x$", "quantity", Column("ours", ".6f")],
        rows,
        ["The operator is that of (3.11), with $gamma^2 = min c = 2$. $G''$ has a point mass."],
        picture("curves", named, (r"$\xi$", r"$G(x, \xi)$"), ceiling),
        expected="proved",
        keys=2,
    )
