"""Functions from files of two columns."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerfem as lf
from layerfem.expressions.intervals import Interval
from layerfem.expressions.table_files import read_table
from layerfem.expressions.tables import Slope
from truth import assert_honest, closed_form

ROWS = "0,1\n0.25,2.5\n1,0.5\n"
TENT = [(0, 0), (0.5, 1), (1, 0)]
UNDER_THE_TENT = "min(x, 1 - x)/4 - min(x, 1 - x)^3/3"


def problem_with(equation, rows, boundary="u = 0", **more):
    return lf.Problem(equation=equation, boundary=boundary, tables={"k": rows}, **more)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,k\n" + ROWS, "utf-8-sig"),
        ("Conductivity 2024\n\nx (µm);k (W/m·K)\n;\n0;1\n0,25;2,5\n\n1;0,5\n;\n", "cp1252"),
        ("x\tk\r\n0\t1\r\n0,25\t2,5\r\n1\t0,5\r\n", "utf-16"),
        ('"x","k"\n"0","1"\n"0,25","2,5"\n"1","0,5"\n', "utf-8"),
        ("# measured\n 1.0E+00   5.0D-01\n 2.5e-1 2.5\n 0 1\n", "utf-8"),
        (",x,k\n0,0,1\n1,0.25,2.5\n2,1,0.5\n", "utf-8"),
        ("sep=;\n;0;1;\n;0.25;2.5;\n;0.25;2.5;\n;1;0.5;\n", "utf-8"),
        ("x,k,source\n０,1,Smith\n0.25,2.5,\n1,0.5,fitted\n", "utf-8"),
        ("温度,k\n" + ROWS, "shift-jis"),
    ],
)
def test_a_table_is_read_as_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert read_table("k", tmp_path / "k.csv").rows == ((0, 1), (0.25, 2.5), (1, 0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,k\n0,1\n0.5,\n1,2\n", "line 3 has one entry"),
        ("x,k\n0,1\n0.5,#N/A\n1,2\n", "line 3: '#N/A' is not a number"),
        ("x,k\nn/a,1\n0.5,1\n1,2\n", "line 2 has only one number"),
        ("0,1,2\n1,2,3\n", "line 1 has 3 entries"),
        ("0,1\n0.5,1\n0.5,2\n1,2\n", "lines 2 and 3 give two values at 0.5"),
        ("0\t1,200\n1\t2,500\n", "could be a decimal or a number of thousands"),
        ("0;1.5\n1;2,5\n", "is not a number"),
        ("x,k\n0,1\n", "at least two rows"),
        ("", "at least two rows"),
        ("".join(f"{k},1\n" for k in range(5001)), "more than 5000 rows"),
        ("0,1\n" * 300_000, "larger than the limit"),
    ],
    ids=range(11),
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(lf.InputError, match=f"table k.*k.csv.*{message}"):
        problem_with("-u'' = k(x)", tmp_path / "k.csv")


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_intervals_enclose_a_table_and_its_slope(seed):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(10 ** rng.uniform(-6, 0, 8)) - 1
    table = read_table("k", np.c_[knots, rng.normal(size=8) * rng.integers(0, 2, 8)])
    ends = np.sort(rng.choice([*knots, *rng.uniform(-2, 2, 8)], (2, 10)), axis=0)
    for function in table, Slope(table):
        low, high = function.in_intervals(Interval(*ends))
        for k, (a, b) in enumerate(ends.T):
            inside = [x for x, _ in table.rows if a <= x <= b]
            for x in (*map(type(table.rows[0][0]), (a, b)), *inside):
                assert float(low[k]) <= function.exactly(x) <= float(high[k])


@pytest.mark.parametrize("tol", [1e-10, 1e-20])
def test_a_source_from_a_table_keeps_the_bound(tol):
    solution = lf.solve(problem_with("-u'' = k(x)", TENT), tol=tol)
    assert_honest(solution, closed_form(UNDER_THE_TENT), tol)


def test_a_conductivity_from_a_table():
    problem = problem_with("(k(x)*u')' = 0", [(0, 1), (0.5, 2), (1, 2)], (0, "1 + 2*log(2)"))
    exact = closed_form("where(x < 1/2, 2*log(1 + 2*x), 2*log(2) + 2*x - 1)")
    assert_honest(lf.solve(problem, tol=1e-11), exact, 1e-11)


def test_a_spike_between_two_samples_is_seen():
    rows = [(0, 0), ("0.299999999", 0), (0.3, 1e9), ("0.300000001", 0), (1, 0)]
    solution = lf.solve(problem_with("-u'' = k(x)", rows), tol=1e-6)
    assert solution.guarantee == "bound" and solution.converged
    assert abs(solution(0.5) - 0.15) <= solution.error + 1e-16


def test_rows_of_a_curved_argument_are_breakpoints():
    rows = [(0, 0), (0.25, 0), (1, 0.75)]  # max(x^2 - 1/4, 0)
    problem = problem_with("u'' = k(x^2)", rows, ["u(0) = 0", "u(1) = 5/192"])
    exact = closed_form("where(x < 1/2, 0, x^4/12 - x^2/8 + x/12 - 1/64)")
    assert_honest(lf.solve(problem, tol=1e-11), exact, 1e-11)


def test_a_rate_from_a_table_of_the_unknown():
    rows = [(0, 0), (0.3, 0.9), (0.6, 1.2), (1, 1.3)]
    rate = "min(3*w, 0.6 + w, 1.05 + w/4)".replace("w", "sin(pi*x)")
    problem = problem_with(f"-u'' + k(u) = pi^2*sin(pi*x) + {rate}", rows)
    assert_honest(lf.solve(problem), closed_form("sin(pi*x)"), 1e-8)


def test_a_conductivity_of_the_unknown():
    # The integral of k from 0 to u is 7 x/4.
    problem = problem_with("(k(u)*u')' = 0", [(0, 1), (0.5, 2), (1, 2)], (0, 1))
    exact = closed_form("where(x < 3/7, (sqrt(1 + 7*x) - 1)/2, (1 + 7*x)/8)")
    assert_honest(lf.solve(problem), exact, 1e-8, guarantee="estimate")


def test_a_table_in_two_dimensions():
    problem = problem_with(
        "-u_xx - u_yy = k(x)",
        TENT,
        ["u(0, y) = 0", "u(1, y) = 0", "u_y(x, 0) = 0", "u_y(x, 1) = 0"],
        domain=[(0, 1), (0, 1)],
    )
    solution = lf.solve(problem, tol=1e-7)
    assert solution.converged and abs(solution(0.5, 0.3) - 1 / 12) <= solution.error


@pytest.mark.parametrize(
    ("equation", "boundary", "needed"),
    [
        ("-u'' = k(2*x)", "u = 0", r"k\(2\)"),
        ("-u'' + k(u) = 0", "u = 1.5", r"k\(1.5"),
        ("-u'' = 1", "u = k(-1)", r"k\(-1\)"),
    ],
)
def test_outside_its_rows_a_table_is_an_error(equation, boundary, needed):
    with pytest.raises(lf.InputError, match=f"rows from 0 to 1, but the problem needs {needed}"):
        lf.solve(problem_with(equation, TENT, boundary))


def test_a_branch_that_is_not_taken_may_be_outside():
    problem = problem_with("-u'' = where(x < 0.5, k(2*x), 2 - 2*x)", [(0, 0), (1, 1)])
    assert_honest(lf.solve(problem), closed_form(UNDER_THE_TENT), 1e-8)


def test_a_certificate_is_refused_with_its_cause():
    solution = lf.solve(problem_with("-u'' = k(x)", TENT), certify=True)
    assert solution.guarantee == "bound" and "tables" in solution.reason


def test_a_saved_solution_holds_its_table(tmp_path):
    (tmp_path / "k.csv").write_text(ROWS)
    text = "equation = \"-(k(x)*u')' = a\"\ndomain = [0, 1]\nboundary = ['u = 0']\n"
    (tmp_path / "wall.toml").write_text(text + "[tables]\nk = 'k.csv'\n[parameters]\na = 1\n")
    problem = lf.load(tmp_path / "wall.toml", a=2)
    (tmp_path / "k.csv").unlink()
    solution = lf.solve(pickle.loads(pickle.dumps(problem)))
    lf.save(solution, tmp_path / "wall.npz")
    loaded = lf.load_solution(tmp_path / "wall.npz")
    assert loaded.problem.fingerprint == problem.fingerprint
    assert loaded.flux(0.3) == solution.flux(0.3)
