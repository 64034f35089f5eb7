"""The harness for the promise: true error <= reported error <= tolerance.

Closed forms are evaluated from their text, by mpmath or in 2D by NumPy, so nothing here runs
layerfem's evaluator.
"""

import re
from fractions import Fraction
from itertools import pairwise

import mpmath
import numpy as np

import layerfem as lf
from layerfem.adaptivity.goal import Goal
from layerfem.options import SolverOptions
from layerfem.solving.choice import solver_for

FUNCTIONS = ["exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf"]
FUNCTIONS += [
    "asin",
    "acos",
    "asinh",
    "acosh",
    "atanh",
    "atan2",
    "erfc",
    "sign",
    "airyai",
    "airybi",
]
FUNCTIONS += ["besselj", "bessely", "besseli", "besselk"]


def closed_form(formula, **parameters):
    """A formula of a problem file as a function of x, in mpmath's current precision."""
    number = r"(?<![\w.])(\d+\.?\d*(?:e[-+]?\d+)?)"
    code = compile(re.sub(number, r"mpf('\1')", formula).replace("^", "**"), "formula", "eval")
    names = {name: getattr(mpmath, name) for name in [*FUNCTIONS, "pi", "mpf"]}
    names["where"] = lambda condition, then, otherwise: then if condition else otherwise

    def function(x):
        values = {name: mpmath.mpf(str(value)) for name, value in parameters.items()}
        return eval(code, names, {"x": x, **values})

    return function


def points_of(solution, per_cell=7):
    """Exact points in every cell, denser towards its ends, and very near the ends of the domain."""
    grid = solution.grid
    per_cell = max(per_cell, 2 * solution.degree + 1)  # Fewer can miss half of the error.
    shares = [Fraction(float(mpmath.sinpi(k / (2 * per_cell)) ** 2)) for k in range(per_cell)]
    nodes = [grid.exact(i) for i in range(grid.cells + 1)]
    points = [a + (b - a) * t for a, b in pairwise(nodes) for t in shares]
    near = [(nodes[-1] - nodes[0]) / 7**k for k in range(1, 18)]
    return [*points, nodes[-1], *(nodes[0] + d for d in near), *(nodes[-1] - d for d in near)]


def true_errors(solution, exact, extra_points=(), per_cell=7, digits=60):
    """For each unknown: the largest error of the printed values, and the solution's size."""
    if solution.field.kind == "mapped":
        return _on_domain(solution, exact)
    if solution.problem.dimension == 2:
        return _on_rectangle(solution, *exact)
    points = [*points_of(solution, per_cell), *extra_points]
    printed = solution.precise(points).reshape(len(exact), -1)
    errors, sizes = [], []
    with mpmath.workdps(digits + (solution.digits or 0)):
        xs = [mpmath.mpf(p.numerator) / p.denominator for p in points]
        for function, values in zip(exact, printed, strict=True):
            truth = [function(x) for x in xs]
            pairs = zip(truth, values, strict=True)
            errors.append(float(max(abs(t - mpmath.mpf(str(v))) for t, v in pairs)))
            sizes.append(float(max(map(abs, truth))))
    return errors, sizes


def _on_rectangle(solution, formula):
    """At points in every cell, and in every decade from every anchor."""
    axes = []
    for grid in solution.grids:
        nodes, step = grid.nodes, max(1, grid.cells // 24)
        inner = nodes[:-1:step, None] + np.diff(nodes)[::step, None] * [0, 0.07, 0.3, 0.5, 0.81]
        near = np.outer([-1, 1], (nodes[-1] - nodes[0]) * np.logspace(-9.5, -0.4, 28)).ravel()
        graded = np.add.outer([float(anchor) for anchor in grid.anchors], np.append(near, 0))
        axes.append(np.unique(np.append(inner, graded).clip(nodes[0], nodes[-1])))
    x, y = axes[0][:, None], axes[1]
    names = vars(np) | solution.problem.parameter_values | {"x": x, "y": y}
    with np.errstate(all="ignore"):
        truth = eval(formula.replace("^", "**"), names)
    return [np.abs(solution(x, y) - truth).max()], [np.abs(truth).max()]


def points_in(solution):
    """x and y in every cell, and in every decade from the sides of the coarse cells."""
    mesh, random = solution.field.mesh, np.random.default_rng(0)
    count = max(8, 20_000 // mesh.cells)
    s, t = np.sin(random.uniform(-0.1, 1.7, (2, mesh.cells, count)).clip(0, np.pi / 2)) ** 2
    coarse, depths = type(mesh).of(mesh.patches), np.logspace(-10, -0.5, 20)
    across = np.tile([*depths, *(1 - depths)], (coarse.cells, 1))
    along = random.uniform(size=across.shape)
    parts = (mesh, s, t), (coarse, along, across), (coarse, across, along)
    z = np.concatenate([each.points(slice(None), *at).ravel() for each, *at in parts])
    return z.real, z.imag


def _on_domain(solution, exact):
    """Against formulas, or functions of the arrays x and y."""
    x, y = points_in(solution)
    names = vars(np) | solution.problem.parameter_values | {"x": x, "y": y}
    with np.errstate(all="ignore"):
        truth = np.array(
            [f(x, y) if callable(f) else eval(f.replace("^", "**"), names) for f in exact]
        )
    return np.abs(solution(x, y) - truth).max(axis=1), np.abs(truth).max(axis=1)


def true_error(solution, exact):
    """The largest error of a scalar solution. In 2D `exact` is the formula itself."""
    return true_errors(solution, [exact])[0][0]


def assert_honest(solution, exact, tol, *, guarantee="bound", sharp=False, **options):
    """Check the promise. With `sharp`, also that the report is within 2 of the truth."""
    exact = exact if isinstance(exact, list) else [exact]
    errors, sizes = true_errors(solution, exact, **options)
    assert solution.converged, solution.reason
    assert solution.guarantee == guarantee, solution.reason
    for name, error, size in zip(solution.problem.unknowns, errors, sizes, strict=True):
        assert error <= solution.errors[name] <= 1.01 * tol * size
    if sharp and max(errors) > 10.0 ** (2 - (solution.digits or 16)) * max(sizes):
        assert solution.error <= 2 * max(errors)


def assert_reference_is_honest(problem, exact, tol):
    """Check the bound of the reference solution, which a solution's own error would hide."""
    solver = solver_for(problem, SolverOptions())
    adapted = solver.adapted(Goal(tol), None)
    errors = adapted.estimate.errors + solver.space.rounding(adapted.reference)
    assert_honest(solver.solution(adapted.reference, errors, adapted.estimate, ""), exact, tol)


def problem_from(equation, boundary=None, domain=(0, 1), **more):
    """A problem from the keys of a file, zero on the boundary by default, and its parameters."""
    keys = {key: more.pop(key) for key in ("unknowns", "guess", "exact") if key in more}
    boundary = boundary or [f"{name} = 0" for name in keys.get("unknowns", ["u"])]
    return lf.Problem(equation=equation, boundary=boundary, domain=domain, parameters=more, **keys)
