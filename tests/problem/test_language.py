"""Names, spellings of derivatives, conditions, time and shapes, as they reach the model."""

import math
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from expressions.oracle import by_python, close, evaluate, formulas
from layerfem import InputError, Problem, load, loads
from layerfem.expressions.symbols import U, X, symbols_in
from layerfem.problem.domains import Difference, Disk, MeshFile, Polygon
from layerfem.problem.model import Nonlocal, Part, Side

STATE = {"x": "0.3", "y": "0.8", "t": "0.45", "u": "1.3", "ux": "-1.7", "uy": "4.1", "uxx": "0.9"}
STATE |= {"uxxx": "2.3", "v": "0.6", "vx": "2.9", "vy": "-0.7", "un": "5.3"}
SYMBOLS = {"u": "u0", "ux": "u0'", "uxx": "u0''", "uxxx": "u0'''", "uy": "u0_y", "un": "u0_n"}
SYMBOLS |= {"v": "u1", "vx": "u1'", "vy": "u1_y"}
VALUES = {SYMBOLS.get(name, name): value for name, value in STATE.items()}
SQUARE = ((0, 1), (0, 2))
TIME = {"time": (0, 1), "initial": 0}


def stated(equation, boundary=None, **keywords):
    keywords.setdefault("parameters", {"a": 0.7})
    return Problem(equation=equation, boundary=boundary, **keywords)


def terms(problem):
    """Of each equation: the flux times its multiplier, the lower terms and the capacity."""
    rows = problem.model.equations
    return [t for e in rows for t in (*(e.multiplier * f for f in e.flux), e.lower, e.capacity)]


def assert_means(problem, expressions, meanings, **values):
    for expression, meaning in zip(expressions, meanings, strict=True):
        found = evaluate(expression, VALUES | values, problem.parameters)
        assert close(found, by_python(meaning, a="0.7", **STATE)), meaning


@pytest.mark.parametrize(
    ("equation", "names"),
    [
        ("c_rr + c_r/r = a*c", "r c"),
        ("c_{rr} + c_r/r = a*c", "r c"),
        ("c''(r) + c'/r = a*c(r)", "r c"),
        ("c'' + c_r/r = a*c", "r c"),
        ("d^2c/dr^2 + dc/dr/r = a*c", "r c"),
        ("d2c/dr2 + (dc(r)/dr)/r = a*c", "r c"),
        ("d²θ/dη² + θ_η/η = aθ", "eta theta"),
        ("f_ηη + f'/η = a f", "eta f"),
        ("∂²T/∂z² + (∂_z T)/z = a*T", "z T"),
        ("d/ds(dy/ds) + d(y)/ds/s = a*y", "s y"),
        ("(c_s_s)  + (c)_s/s = a*c", "s c"),
        ("x''(t) + dx/dt/t = a*x", "t x"),
        ("c_s'' + c_s'/x = a*c_s", "x c_s"),
        ("div(grad(w)) + ∇w/x = a*w", "x w"),
        ("∇²w + grad(w)/x = a*w", "x w"),
    ],
)
def test_spellings_show_the_names_and_mean_the_same(equation, names):
    problem = stated(equation)
    assert [*problem.coordinates, *problem.unknowns] == names.split()
    assert_means(problem, terms(problem), ["-ux", "ux/x - a*u", "0"])


@pytest.mark.parametrize(
    ("equation", "meanings"),
    [
        ("-a*(u_xx + u_yy) = u", ["a*ux", "a*uy", "-u", "0"]),
        (
            "-div((1 + u)*grad(u)) + dot((y, 2), grad(u)) = 0",
            ["(1+u)*ux", "(1+u)*uy", "y*ux+2*uy", "0"],
        ),
        ("-∇·(x∇u - u*[1, a]) = 0", ["x*ux - u", "x*uy - a*u", "0", "0"]),
        ("-(x*u_x)_x - (y*u_y)_y = 1", ["x*ux", "y*uy", "-1", "0"]),
        ("-x*u_xx - u_yy = 0", ["x*ux", "uy", "ux", "0"]),
        ("-u_xx - ∂²u/∂x∂y - u_yy = 0", ["ux + uy/2", "uy + ux/2", "0", "0"]),
        ("-(x*u_x)_x/x - u_yy = 0", ["ux", "uy", "-ux/x", "0"]),
        (
            ["-Δu = v_x", "-laplacian(v) - a*Δu = 0"],
            ["ux", "uy", "-vx", "0", "vx + a*ux", "vy + a*uy", "0", "0"],
        ),
    ],
    ids=str,
)
def test_two_dimensions(equation, meanings):
    problem = stated(equation, domain=SQUARE)
    assert_means(problem, terms(problem), meanings)


@pytest.mark.parametrize(
    ("equation", "boundary", "keywords", "orders", "meanings"),
    [
        ("a*u'''' = u''", "u = 0, u' = 0", {}, (4,), ["-a*uxxx", "-uxx", "0"]),
        ("(x*u'')'' = 1", "u = u'' = 0", {}, (4,), ["-uxx - x*uxxx", "-1", "0"]),
        ("(u^2)' = x", "u(1) = 1", {}, (1,), ["-u^2", "-x", "0"]),
        (
            ["u'' + v' = 0", "v' = u"],
            "u = 0, v(0) = 1",
            {},
            (2, 1),
            ["-ux", "u", "0", "-v", "-u", "0"],
        ),
        (
            ["u'' + v'^2 = 0", "v' = u"],
            "u = 0, v(0) = 1",
            {},
            (2, 1),
            ["-ux", "u^2", "0", "-v", "-u", "0"],
        ),
        ("(u^2)_t + (u^2/2)_x = t*u''", 0, TIME, (2,), ["t*ux", "u*ux", "2*u"]),
        (
            ["u_t + v_t = u_xx", "a*dv/dt = u - v"],
            0,
            TIME,
            (2, 0),
            ["ux", "(u - v)/a", "1", "v - u", "a"],
        ),
        (["u_t = u_xx + v_xx", "0 = v_xx"], 0, TIME, (2, 2), ["ux + vx", "0", "1", "vx", "0", "0"]),
        ("u_t = u_xx + u", 0, {"time": (0, 1), "initial": "u(x, 0) = x"}, (2,), ["ux", "-u", "1"]),
        (
            "u_t - u_xx = manufactured",
            0,
            TIME | {"exact": "t*x^3"},
            (2,),
            ["ux", "6*t*x - x^3", "1"],
        ),
    ],
    ids=str,
)
def test_orders_and_capacities(equation, boundary, keywords, orders, meanings):
    problem = stated(equation, boundary, **keywords)
    assert problem.model.orders == orders
    assert_means(problem, terms(problem), meanings)


def test_coefficients_in_time_and_in_the_plane():
    line = Problem(diffusion=2, capacity=lambda r, t: r + t, variables="r", **TIME)
    assert_means(line, terms(line), ["2*ux", "0", "x + t"])
    plane = Problem(
        diffusion=[["x", 1], [2, 3]], convection=(0, "x"), conservative=True, domain=SQUARE
    )
    assert_means(plane, terms(plane), ["x*ux + uy", "2*ux + 3*uy", "x*uy", "0"])


NAMES = st.lists(
    st.sampled_from(
        ["r", "z", "s", "t", "K", "eta", "ξ", "φ", "c", "T", "y", "x", "psi", "Tc", "d"]
    ),
    min_size=3,
    max_size=3,
    unique=True,
)
SECOND = ("{u}''({x})", "{u}_{x}{x}", "d^2{u}/d{x}^2", "∂²{u}/∂{x}²", "({u}_{x})_{x}")


@settings(max_examples=150, deadline=None, derandomize=True)
@given(NAMES, st.sampled_from(SECOND), formulas("x", "u", "v"))
def test_renaming_changes_no_value(names, second, formula):
    def written(x, u, v):
        source = re.sub(r"\b[xuv]\b", lambda m: {"x": x, "u": u, "v": v}[m[0]], formula)
        equations = [f"a*{second.format(u=u, x=x)} = {source}", f"{v}' = {u}*{x}"]
        return stated(equations, f"{u}(0) = {u}(1) = 0, {v}(1) = {x}")

    plain, renamed = written("x", "u", "v"), written(*names)
    assert len({*renamed.coordinates, *renamed.unknowns}) == 3
    assert terms(renamed) == terms(plain)
    assert renamed.model.conditions == plain.model.conditions
    assert_means(renamed, terms(renamed)[:2], ["-a*ux", f"-({formula})"])


@pytest.mark.parametrize(
    ("equation", "boundary", "keywords", "message"),
    [
        ("c'' + 2*c'/r = c", 0, {"parameters": {"R": 1}}, 'variables = ["r"]; if it is a constant'),
        ("c'' = k*c", 0, {}, "give it a value under [parameters]"),
        ("c'' = c/c_s", "c = 1", {}, "unknown name 'c_s'"),
        ("c'' = c - c_ss", "c = 1", {}, "unknown name 'c_ss'"),
        ("Δc = c/c_s", "c = 1", {}, "unknown name 'c_s'"),
        ("c_xx = c/c_s", "c = 1", {}, "unknown name 'c_s'"),
        ("c_r = c/c_s", "c(0) = 1", {}, "suggest the coordinates r, s"),
        ("c'' = c", "c(0) = 1, c(L) = c_L", {}, "unknown name 'L'"),
        ("c'' = c", "c(0) = 1, c(1) = c_L", {}, "unknown name 'c_L'"),
        ("c_t = c'' - k_t*c", "c = 1", TIME, "unknown name 'k_t'"),
        ("x'' = t", 0, {}, 'variables = ["t"]'),
        ("c_rr = x", 0, {}, "unknown name 'x'"),
        ("u_t = u_xx", 0, {}, "add time = [0, 1]"),
        ("u_t = u''", 0, {}, "add time = [0, 1]"),
        ("u_pp + u_qq = 1", 0, {"domain": SQUARE}, "in the order of the domain"),
        ("u'' = 1", 0, {"variables": ["u", "v"]}, "go in `unknowns`"),
        ("u'' = 1", 0, TIME, "no derivative in time"),
        ("u_tt = u_xx", 0, TIME, "u_tt and u_xt"),
        ("u_t^2 = u_xx", 0, TIME, "not linear in its derivatives in time"),
        ("u_t = u_xx", 0, {"time": (0, 1)}, "no initial values"),
        ("u_t = u_xx", 0, TIME | {"time": (1, 0)}, "time: the ends"),
        ("u_t = u_xx", "u = 0, u(x, 1) = 0", {"time": (0, 1)}, "at the start"),
        ("u_t = u_xx", "u(0, 0) = 0", TIME, "initial condition as u(x, 0)"),
        ("u_t = u_xx", "u_t = 0", TIME, "not supported in a condition"),
        (["u_t = u_xx", "s_t = u"], "u = s = 0", TIME, "takes no boundary condition"),
        ("u''' = 1", "u = 0", {}, "needs 3 conditions (3 for u), but has 2"),
        (
            "u'' = k*u",
            "u = 0",
            {"unknown_parameters": {"k": 1}},
            "needs 3 conditions (2 for u, 1 for k)",
        ),
        ("u'' = 1", "u(0) = u(1), x*u'(0) = u'(1)", {}, "must be one number"),
        ("u'' = 1", "u(0.5) = 0, u(0.5) = 1", {}, "repeat each other"),
        ("u'' = 1", "u(0) = 0, u(inf) = 0", {}, "not exactly an end"),
        ("u'' = integral(u)", 0, {}, "[unknown_parameters]"),
        ("u'' = 1", 0, {"outputs": {"q": "u'"}}, "output q: this must be one number"),
        ("u'' = 1", 0, {"outputs": {"q": "u(2)"}}, "output q: x = 2.0 is outside"),
        ("u'' = 1", 0, {"outputs": {"q": "integral(u, 0, 1)"}}, "where(x < a, f, 0)"),
        ("d/dx u*u' = 1", 0, {}, "how far this derivative reaches"),
        ("Δu = 1", "u(0, y) = u(1, y)", {"domain": SQUARE}, "periodic"),
        ("Δu = 1", "u = 0 on x = 0 and x = 1", {"domain": SQUARE}, "join parts with 'or'"),
        ("u'' = f(x)", 0, {}, "formula under [define], or its rows"),
        ("u^(4) = 1", 0, {}, "not u^(4)"),
        ("Δu = 1", "u = 0 on inlet", {"domain": SQUARE}, "only a Gmsh file"),
        ("Δu = 1", "u = 0 on u = 1", {"domain": SQUARE}, "in the coordinates"),
        ("grad(u) = 1", 0, {"domain": SQUARE}, "a vector is not a number"),
        ("Δu = 1", 0, {"domain": "disk((0, 0), -1)"}, "radius is not positive"),
        ("Δu = 1", 0, {"domain": "disk(0, 0, 1)"}, "disk((x, y), radius)"),
        ("Δu = 1", 0, {"domain": "polygon(1)"}, "polygon((x, y)"),
        ("Δu = 1", 0, {"domain": "disk((x, 0), 1)"}, "must be constant"),
        ("Δu = 1", 0, {"domain": "elipse((0, 0), 1, 2)"}, "did you mean 'ellipse'"),
        ("Δu = 1", 0, {"domain": "nowhere.msh"}, "there is no file"),
        ("Δu = 1", 0, {"domain": ((0, 1), (0, math.inf))}, "only in one dimension"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(equation, boundary, keywords, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        stated(equation, boundary, **keywords)
    assert "did you mean 'R'" not in str(refusal.value)


def test_the_order_of_two_coordinates_comes_from_the_conditions_or_from_custom():
    assert stated("T_z = T_rr + T_zz", domain=SQUARE).coordinates == ("r", "z")
    assert stated("u_pp + u_qq = 1", "u(0, p) = 1, u = 0", domain=SQUARE).coordinates == ("q", "p")


@pytest.mark.parametrize(
    ("boundary", "initial"),
    [
        ("u = 0", "a*x + t"),
        ("u = 0", "u = a*x"),
        ("u = 0", {"u": "a*x"}),
        ("u(0, t) = u(1) = 0, 2*u(x, 0) = 2*a*x", None),
        (["u = 0 at x = 0", "u = 0 at x = 1", "u = a*x at t = 0"], None),
    ],
    ids=str,
)
def test_initial_values(boundary, initial):
    problem = stated("u_t = u_xx", boundary, time=(0, "a"), initial=initial)
    assert problem.time == (0, Fraction(7, 10)) and problem.model.is_two_point
    assert_means(problem, problem.model.time.initial, ["a*x"])


def test_an_unknown_under_a_bracket_is_shown_by_its_condition():
    assert stated("(x*c)'' = a*c", "c = 1").unknowns == ("c",)


def test_accents_may_be_separate_characters():
    text = "equation = \"u'' = de\u0301bit\"\ndomain = [0, 1]\nboundary = 0\n[parameters]\n"
    for name in "d\u00e9bit", "de\u0301bit":
        assert loads(f"{text}{name} = 2").parameter_values == {"d\u00e9bit": 2}


def test_declared_names_keep_their_meaning():
    words = ["t", "inf", "integral", "on", "div", "grad", "dx", "du", "u_r", "dot", "at", "d"]
    problem = stated(
        "u'' = " + " + ".join(words) + " + du/dx",
        "u(0) = 2 on, u(inf) = 2 at",
        parameters=dict.fromkeys(words, 1),
    )
    assert problem.model.is_two_point
    residuals = [condition.residual for condition in problem.model.conditions]
    assert_means(problem, [*terms(problem), *residuals], ["-ux", "-13", "0", "u - 2", "u - 2"])
    timed = stated("u_t = u_xx + t", "u(0, t) = u(1, t) = 0", parameters={"t": 5}, **TIME)
    assert_means(timed, terms(timed), ["ux", "-5", "1"])


def test_conditions_on_ends_inner_points_and_integrals():
    problem = stated(
        "u''' = k*u",
        ["u(0) = 2*u(1)", "q(a) = x", "integral(x*u) = k", "(q*u')(1) = 0"],
        define={"q": "x + u"},
        unknown_parameters={"k": "2*a"},
        outputs={"flux": "q(0)*u'(0)", "twice": "2*flux + k"},
    )
    model = problem.model
    assert [c.place for c in model.conditions] == [Side(0, 1), *[Nonlocal()] * 3]
    values = {"u0(0)": 2, "u0(1)": 3, "u0(a)": 5, "u0'(0)": 7, "integral(x * u0)": 11, "k": 13}
    found = [*(c.residual for c in model.conditions), *model.outputs.values(), model.constants["k"]]
    assert_means(problem, found, ["(x + u)*ux", "-4", "5", "-2", "14", "41", "2*a"], **values)
    with pytest.raises(InputError, match=r"boundary: x = 1\.5 is outside"):
        problem.with_parameters(a=1.5)


@pytest.mark.parametrize("end", ["inf", '"inf"', "∞", "infinity", '"Infinity"', "+inf"])
def test_infinite_ends(end):
    text = f'equation = "u\'\' = u"\ndomain = [-inf, {end}]\nboundary = "u(∞) = 0, u(-inf) = 1"'
    problem = loads(text)
    assert problem.domain == (-math.inf, math.inf) and not problem.model.is_two_point
    assert problem.model.conditions_at(Side(0, 1)) == [U]


def test_parts_of_a_shape():
    boundary = ["u_n = 0", "u = 1 on x^2 + y^2 = a^2", "u = y on x = -3 and 0 < y <= 2 or y = 3"]
    problem = stated("Δu = 0", boundary, domain="rectangle((-3, -3), (9, 3)) - disk((0, 0), a)")
    match problem.model.domain:
        case Difference(Polygon(vertices), Disk(_, radius)):
            assert_means(problem, [*vertices[1], radius], ["9", "-3", "a"])
    assert isinstance(problem.model.domain, Difference) and problem.domain == ((-3, 9), (-3, 3))
    circle, inlet, top, rest = problem.model.conditions
    assert rest.place is None and inlet.residual is top.residual
    found = [*circle.place.equations, *inlet.place.equations, *inlet.place.inequalities]
    assert_means(
        problem, [*found, rest.residual], ["x^2 + y^2 - a^2", "x + 3", "-y", "y - 2", "un"]
    )


def test_a_whole_side_may_be_named_by_its_equation():
    by_equation = stated("Δu = 0", ["u = 0", "u_n = 1 on y = 2"], domain=SQUARE).model
    assert by_equation.is_reaction_diffusion_on_rectangle
    assert (
        by_equation.conditions
        == stated("Δu = 0", "u_y(x, 2) = 1, u = 0", domain=SQUARE).model.conditions
    )
    assert stated("u'' = 0", ["u = 0 at x = 0", "u' = 1 at x = 1"]).model.is_two_point


def test_a_mesh_file_is_beside_its_problem_file(tmp_path):
    (tmp_path / "part.msh").touch()
    text = 'equation = "Δu = 1"\ndomain = "part.msh"\nboundary = "u = 0 on hot wall or inlet-2"'
    (tmp_path / "p.toml").write_text(text, "utf-8")
    model = load(tmp_path / "p.toml").model
    assert model.domain == MeshFile(tmp_path / "part.msh")
    assert [c.place for c in model.conditions] == [
        Part(name=n, text=n) for n in ("hot wall", "inlet-2")
    ]


def test_constant_formulas():
    assert stated("u'' = 0").constant("2*a + 1/3") == Fraction(26, 15)
    with pytest.raises(InputError, match="must be a constant"):
        stated("u'' = 0").constant("x")


def varied(eps=1e-3):
    return Problem(
        diffusion="eps",
        nonlinearity=lambda x, u: ufl.conditional(x < 0.5, abs(u), ufl.exp(u**2).dx(0)) / 3,
        boundary=["u(0) = u(L)", "integral(x*u) = 1"],
        domain=(0, "L"),
        parameters={"eps": eps, "L": "2*pi"},
    )


def test_a_problem_pickles_into_another_process():
    problem = varied()
    script = (
        "import pickle, sys; from layerfem import Problem\n"
        "from layerfem.expressions.symbols import X, symbols_in\n"
        "other = Problem(equation='q_zz = 17*z + eps', parameters={'eps': 1})\n"
        "problem = pickle.load(sys.stdin.buffer)\n"
        "assert any(s is X for s in symbols_in(problem.model.equations[0].lower))\n"
        "pickle.dump((problem.with_parameters(eps=2), problem.fingerprint), sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(problem),
        env=os.environ | {"PYTHONHASHSEED": "7"},
        capture_output=True,
        check=True,
    )
    back, fingerprint = pickle.loads(done.stdout)
    assert fingerprint == problem.fingerprint != back.fingerprint == varied(2).fingerprint
    assert back.model.equations == problem.model.equations
    assert back.model.conditions == problem.model.conditions
    assert any(symbol is X for symbol in symbols_in(back.model.equations[0].lower))


def test_fingerprints_tell_problems_apart():
    equations = ["u'' = 1", "u'' = 2", "u'' = a", "u'' = x", "u'' = u", "v'' = v"]
    problems = [*map(stated, equations), stated("u'' = 1", 1), stated("u'' = 1", domain=(0, 2))]
    assert len({problem.fingerprint for problem in problems}) == len(problems)


def test_problems_made_in_threads_are_the_same():
    def make(k):
        name = f"k{k // 8}"
        parameters = {name: f"sqrt({k // 8 + 1001})"}
        return stated(f"-({name}*u')' + u^{k // 8 + 7001} = 1", parameters=parameters)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            problems = list(pool.map(make, range(160)))
    finally:
        sys.setswitchinterval(interval)
    for k, problem in enumerate(problems):
        assert problem.model.equations == make(k).model.equations
        assert problem.parameter_values == {f"k{k // 8}": math.sqrt(k // 8 + 1001)}
