"""The kernels' intervals and remainders hold the truth, by mpmath and by Chebyshev series."""

import mpmath
import numpy as np
import pytest
from numpy.polynomial import chebyshev

from layerfem.coefficients.equations import equations_of
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.kernels import kernels_for
from layerfem.fem.interval.sampling import remainders_along, seen_degree
from layergrid import Grid
from truth import problem_from

NAMES = "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf"
OF_TWO = "u + u'", "u - u'", "u*u'", "u/u'", "u^(u')"
OF_ONE = "u^2", "u^3", "u^8", "u^(-3)", "u^(1/3)", "u/3", "pi*u", "1e-300*u"
SPECIAL = [0, 1, 0.5, 3, 5e-324, 2.3e-308, 1e-307, 1e-160, 1e154, 1.7e308, 709.8, 745.2]
SPECIAL += [k * np.pi / 2 for k in (1, 2, 3, 4, 10**6 + 1, 10**15 + 1)]


def kernels_of(formula, grid):
    equations = equations_of(problem_from(f"-u'' + ({formula}) = 0", ["u(0) = 0", "u(1) = 0"]))
    return equations, kernels_for(equations, grid)


def enclosed(formula, u, slope):
    _, kernels = kernels_of(formula, Grid.from_nodes([0, 1]))
    ffi, lib, count = kernels.ffi, kernels.lib, len(u)
    boxes = ffi.new("Boxes *", {"count": count, "u": [u.tolist(), slope.tolist()]})
    result = ffi.new("Interval[]", 2 * count)
    lib.run_intervals(kernels.given[0], lib.WEAK, boxes, result)
    return [(own.low, own.high) for own in result[count : 2 * count]]


def random_intervals(random, count):
    choices = [
        random.choice(SPECIAL, (2, count)),
        random.uniform(0, 8, (2, count)),
        10 ** random.uniform(-320, 308, (2, count)),
    ]
    first, other = np.choose(random.integers(3, size=(2, count)), choices)
    first, other = (end * random.choice([-1, 1], count) for end in (first, other))
    near = first * (1 - random.choice([0, 3e-16, 1e-9, 0.1], count))
    return np.sort([first, np.where(random.random(count) < 0.7, near, other)], axis=0).T


def exact(formula, u, slope):
    """The value, or None where it is not real or takes mpmath too long."""
    if formula.startswith(("exp", "sinh", "cosh", "erf", "tanh")):
        u = min(max(u, -1e4), 1e4)  # Out there, these are beyond doubles or within an ulp of 1.
    if formula == "u^(u')" and (u <= 0 or abs(slope) > 1e6):
        return None
    text = formula.replace("u'", "p").replace("^", "**").replace("1/3", "mpf(1)/3")
    names = vars(mpmath) | {"u": mpmath.mpf(u), "p": mpmath.mpf(slope)}
    try:
        value = eval(text.replace("1e-300", "mpf('1e-300')"), names)
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mpmath.mpf) else None


@pytest.mark.parametrize("formula", [*(f"{name}(u)" for name in NAMES), *OF_TWO, *OF_ONE])
@mpmath.workdps(40)
def test_intervals_hold_the_exact_values(formula):
    random, sharp = np.random.default_rng(1), 0
    for _ in range(4):
        u, slope = random_intervals(random, 80), random_intervals(random, 80)
        for (low, high), a, b in zip(enclosed(formula, u, slope), u, slope, strict=True):
            if np.isnan([low, high]).any():
                continue
            sharp += high - low <= 1e-13 * abs(low)
            crest = np.clip(np.ceil(a[0] / np.pi * 2) / 2 * np.pi if abs(a[0]) < 1e300 else 0, *a)
            for x in *a.tolist(), float(crest), float(np.clip(0, *a)):
                for p in b.tolist() if "'" in formula else [0]:
                    value = exact(formula, x, p)
                    assert value is None or low <= value <= high, (a, b, x, p)
    assert sharp >= 3


@pytest.mark.parametrize("formula", ["u*u'", "u/u'", "exp(u)", "sin(u)", "u^2", "sqrt(u)"])
def test_what_is_unknown_stays_unknown(formula):
    u = np.array([[np.nan, np.nan], [np.nan, 1.0], [-1.0, np.nan]])
    assert all(np.isnan(ends).any() for ends in enclosed(formula, u, np.ones((3, 2))))


DATA = [
    *(f"{name}(0.7 + x/2 + u/9)" for name in NAMES),
    "exp(-((x - 0.3)/0.05)^2)*u",
    "1/(0.01 + (x - 0.5)^2) + u'^5",
    "(2 + sin(9*x))^(u/3) - (3 + u)^(-2.5)",
    "tanh(40*u)/cosh(3*x) + u'*(1 + x)^9",
]


@pytest.mark.parametrize("formula", DATA)
def test_remainders_exceed_chebyshev_coefficients_and_equal_numpys(formula):
    random, degree = np.random.default_rng(2), 3
    grid = Grid.from_nodes([0, 0.01, 0.1, 0.25, 0.3, 0.7, 1])
    w = Field(grid, random.uniform(-1, 1, (1, grid.cells, degree + 1)))
    equations, kernels = kernels_of(formula, grid)
    along, ranges = (part[1] for part in kernels.remainders(w.coefficients, seen_degree(degree)))

    tape, points = equations.compiled.weak.values, chebyshev.chebpts1(400)
    cells, t = np.broadcast_arrays(np.arange(grid.cells), (points[:, None] + 1) / 2)
    names = vars(np) | {"erf": np.vectorize(lambda z: float(mpmath.fp.erf(z)))}
    names |= {"u": w.in_cells(cells, t)[0], "p": w.in_cells(cells, t, 1)[0]}
    names["x"] = grid.nodes[cells] + t * grid.widths
    values = eval(formula.replace("u'", "p").replace("^", "**"), names)
    series = chebyshev.chebvander(points, 60).T @ values / 200
    # No polynomial of a lower degree comes nearer than pi/4 times a Chebyshev coefficient.
    least = np.pi / 4 * np.abs(series[seen_degree(degree) + 1 :]).max(axis=0)
    assert (along >= least - 1e-13 * np.abs(values).max(axis=0)).all()
    assert (ranges[0] <= values).all() and (values <= ranges[1]).all()
    assert along == pytest.approx(remainders_along(equations, tape, w).along[1, 0], rel=1e-6, abs=0)
