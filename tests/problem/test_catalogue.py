import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from expressions.oracle import close, evaluate, mp, real
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.evaluator import Coordinate, Evaluator
from layerfem.expressions.tape import Tape
from layerfem.problem import catalogue
from layerfem.problem.files import load
from problem.terms import fluxes, lowers, multipliers, residuals

SOLVED = [name for name in catalogue.names() if load(name).model.exact and not load(name).time]
THICK = {"eps": 0.3, "eps1": 0.2, "eps2": 0.5, "Ha": 2, "thiele": 2, "Bi": 5, "L": 2e-9}
SHARES = [Fraction(s) for s in ("1e-8", "1e-4", "0.3", "0.50000001", "0.999", "0.99999999")]
STEP = mp.mpf("1e-35")


def variant(name, thick):
    problem = load(name)
    changes = {key: THICK[key] for key in problem.parameter_values.keys() & THICK.keys() if thick}
    return problem.with_parameters(**changes)


def slope(function, x):
    return (function(x + STEP) - function(x - STEP)) / (2 * STEP)


def check_line(problem):
    model, (a, b) = problem.model, problem.domain

    def at(expression, x):
        state = {"x": x}
        for i, u in enumerate(model.exact):
            state[f"u{i}"] = evaluate(u, {"x": x}, problem.parameters)
            state[f"u{i}'"] = slope(lambda t, u=u: evaluate(u, {"x": t}, problem.parameters), x)
        return evaluate(expression, state, problem.parameters)

    for share, (flux, multiplier, lower) in product(
        SHARES, zip(fluxes(model), multipliers(model), lowers(model), strict=True)
    ):
        x = real(a + share * (b - a))
        assert close(at(multiplier, x) * slope(lambda t, f=flux: at(f, t), x), at(lower, x), 1e-40)
    for x, conditions in zip(
        (real(a) + 2 * STEP, real(b)),
        [model.conditions_at((0, end)) for end in (0, 1)],
        strict=True,
    ):
        assert all(abs(at(condition, x)) < 1e-24 for condition in conditions)


def check_plane(problem):
    model = problem.model

    def u(x, y):
        return evaluate(model.exact[0], {"x": x, "y": y}, problem.parameters)

    def at(expression, x, y):
        return evaluate(expression, {"x": x, "y": y, "u0": u(x, y)}, problem.parameters)

    for x, y in product(map(real, SHARES[1:4]), repeat=2):
        u_xx = (u(x + STEP, y) - 2 * u(x, y) + u(x - STEP, y)) / STEP**2
        u_yy = (u(x, y + STEP) - 2 * u(x, y) + u(x, y - STEP)) / STEP**2
        d1, d2 = (at(d, x, y) for d in model.diffusion)
        assert close(d1 * u_xx + d2 * u_yy, at(lowers(model)[0], x, y), 1e-40)
        for end in 0, 1:
            assert abs(at(residuals(model)[end], end, y)) < 1e-100
            assert abs(at(residuals(model)[2 + end], x, end)) < 1e-100


@pytest.mark.parametrize("thick", [False, True])
@pytest.mark.parametrize("name", [name for name in SOLVED if set(load(name).model.orders) == {2}])
def test_the_closed_form_solves_the_problem(name, thick):
    problem = variant(name, thick)
    (check_line if problem.dimension == 1 else check_plane)(problem)


@pytest.mark.parametrize("thick", [False, True])
def test_the_solution_at_a_jump_has_one_value_and_one_slope(thick):
    problem = variant("jump", thick)

    def u(x):
        return evaluate(problem.model.exact[0], {"x": x}, problem.parameters)

    left, right = 0.5 - 2 * STEP, 0.5 + 2 * STEP
    assert close(u(left), u(right), 1e-24)
    assert close(slope(u, left), slope(u, right), 1e-24)


@pytest.mark.parametrize("name", SOLVED)
def test_the_closed_form_is_accurate_in_doubles(name):
    problem = load(name)
    a, b = problem.domain if problem.dimension == 1 else problem.domain[0]
    places = tuple(a + share * (b - a) for share in (0, *SHARES, 1))
    points = Coordinate(places, np.arange(len(places)), np.zeros(len(places)))
    evaluator = Evaluator(Tape(problem.model.exact), problem.parameters)
    steps = evaluator.every_step(DOUBLES, [points, points])
    unrepaired = [steps[slot] for slot in evaluator.tape.outputs]
    for u, values in zip(problem.model.exact, unrepaired, strict=True):
        for x, value in zip(places, values, strict=True):
            assert close(value, evaluate(u, {"x": x, "y": x}, problem.parameters), 1e-14)


def test_every_problem_has_a_title_and_a_source():
    for name, title in catalogue.titles().items():
        problem = load(name)
        assert (problem.name, problem.title) == (name, title)
        assert title and problem.text.startswith("# ")
    assert {"linss", "becher", "xenophontos-4.2", "roos", "pellet"} <= set(catalogue.names())


def test_listing_loads_no_numerical_library():
    code = "import sys, layerfem.problem.catalogue as c; assert c.titles(); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"ufl", "flint", "dolfinx", "numpy"} & set(run.stdout.split())
