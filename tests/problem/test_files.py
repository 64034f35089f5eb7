import re
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from expressions.oracle import by_python, close, evaluate
from layerfem.errors import InputError
from layerfem.expressions.tape import Tape
from layerfem.problem import catalogue
from layerfem.problem.files import load, loads
from problem.terms import lowers, multipliers

TEXT = """\
title = "Linß"
equation = "-eps^2*u'' + c*u = exp(-x)"
domain = [-1, 1]
boundary = ["u(-1) = 0", "u(1) = 0"]

[parameters]
eps = 1.00000000000000000001e-8

[define]
c = "1 + x^2"
"""
PASTED = """\
title = “Linß”
equation = “−ε²u″ + c(x)·u = e^{−x}”
domain = [−1,\u00a01]
boundary = [“u(−1) = u(1) = 0”]
[parameters]
ε = 1.00000000000000000001e−8
[define]
c = "1 + x²"
"""
SAVED = {
    "plain": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": TEXT.replace("^2", "²").replace("\n", "\r\n").encode("cp1252"),
    "mac": TEXT.replace("\n", "\r").encode(),
    "capitals": re.sub(r"(?m)^\[?\w+", lambda key: key[0].upper(), TEXT).encode(),
    "pasted": PASTED.encode(),
    "fenced": f"```toml\n{TEXT}```\n".encode(),
    "foreign comment": "# Пограничный слой\n".encode("cp1251") + TEXT.encode("cp1252"),
    "stray byte": b"# \xe9\n" + PASTED.encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_problem(form, tmp_path):
    path = tmp_path / "problem.toml"
    path.write_bytes(SAVED[form])
    problem = load(path)
    model, eps = problem.model, Fraction("1.00000000000000000001e-8")
    assert (problem.title, problem.name, problem.domain) == ("Linß", str(path), (-1, 1))
    assert problem.parameter_values == {"eps": 1e-8}
    assert problem.parameters.exact(multipliers(model)[0]) == eps**2
    assert close(evaluate(lowers(model)[0], {"x": 2, "u0": 3}), by_python("15 - exp(-2)"))
    assert loads(problem.text).domain == (-1, 1) and "\r" not in problem.text


@pytest.mark.parametrize(("title", "encoding"), [("Слой", "cp1251"), ("边界层", "gbk")])
def test_another_code_page_is_not_guessed(title, encoding, tmp_path):
    path = tmp_path / "problem.toml"
    path.write_bytes(TEXT.replace("Linß", title).encode(encoding))
    with pytest.raises(InputError, match=r"line 1: .*save the file as UTF-8"):
        load(path)


def test_names_that_differ_in_case_stay_apart():
    text = TEXT.replace("exp(-x)", "k + K").replace("[parameters]", "[parameters]\nk = 1")
    assert loads(text.replace("k = 1", "k = 1\nK = 2")).parameter_values["K"] == 2
    with pytest.raises(InputError, match="unknown name 'K'"):
        loads(text)


def test_loading_again_shares_the_model_until_the_file_changes(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text(TEXT, "utf-8")
    first, second = load(path), load(str(path), eps="1e-3")
    assert first.model is second.model and second.parameter_values == {"eps": 1e-3}
    assert load(path).parameter_values == {"eps": 1e-8}
    path.write_text(TEXT.replace("e-8", "e-7"), "utf-8")
    assert load(path).parameter_values == {"eps": 1e-7}


def chain(table, first, step, count):
    lines = [f'a{i + 1} = "{step.replace("a", f"a{i}")}"' for i in range(count)]
    return "\n".join([table, f'a0 = "{first}"', *lines])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("c*u", "c*/u", "equation, column 16: expected a number"),
        ("u(1) = 0", "u(1) = z", "boundary 2, column 8: unknown name 'z'"),
        ("1 + x^2", "1 + y", "define c, column 5: unknown name 'y'"),
        ("equation", "eqaution", "did you mean 'equation'"),
        ("boundary", "bcs", "did you mean 'boundary'"),
        ("[parameters]", "[parameter]", "did you mean 'parameters'"),
        ("[parameters]", "", "below a line [parameters]"),
        ("domain = [-1, 1]", "", "'domain' is missing"),
        ("domain", "Domain = [0, 1]\ndomain", "twice"),
        ("c = ", 'exact = "x"\nc = ', "inside [define]; move it"),
        ("[-1, 1]", "(-1, 1)", "line 3, column 10: not valid TOML"),
        ("[-1, 1]", "[-1, pi]", "double quotes"),
        ("1.00000000000000000001e-8", "0,5", "with a point"),
        ("1.00000000000000000001e-8", "1.e-8", "both sides of the point"),
        ("1.00000000000000000001e-8", "nan", "parameter eps: NaN is not a finite"),
        ("1.00000000000000000001e-8", "2020-01-01", "parameter eps: expected a real number"),
        ("1.00000000000000000001e-8", '"2*eps"', "circle: eps -> eps"),
        ("1 + x^2", 'd"\nd = "c', "circle"),
        ("1 + x^2", "\\alpha", "without backslashes"),
        ("c = ", "eps = 1\nc = ", "'eps' already has a meaning"),
        ("e-8", "e-99999999999999999999", "past the limit"),
        ("1.00000000000000000001e-8", "9" * 5000, "too long"),
        ("1.00000000000000000001e-8", '"9^9^9^9^9"', "past the limit"),
        ("[parameters]", '[parameters]\nn = 9\nm = "n^n^n^n^n"', "parameter m: the value is not"),
        ("[parameters]", chain("[parameters]", "9", "a^a", 40), "parameter a2: the value is not"),
        ("[parameters]", chain("[parameters]", "1", "a*a", 500), "chain of names past the limit"),
        ("[define]", chain("[define]", "x", "sin(a)*cos(a)", 45), "200000 operations"),
        ("[define]", chain("[define]", "sin(x^2)", "(a*a)'", 45), "200000 operations"),
        ("[define]", chain("[define]", "x", "1/(1 + 2/(1 + a))", 45), "120 inside one another"),
        ("[-1, 1]", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("title", "a." * 100_000 + "a", "too many dots"),
        ("Linß", '\\"' * 200_000 + "\n", "not valid TOML"),
        ("exp(-x)", "x+" * 60_000 + "1", "100000 characters"),
        ("Linß", " " * 2**20, "1048576 bytes"),
        ("domain", f"unknowns = {[f'u{i}' for i in range(65)]}\ndomain", "to 64"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_file_place_and_remedy(old, new, message, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text(TEXT.replace(old, new, 1), "utf-8")
    with pytest.raises(
        InputError, match=f"^{re.escape(str(path))}: .*{re.escape(message)}"
    ) as info:
        load(path)
    assert len(str(info.value)) < 600


def test_what_is_not_a_problem_file(tmp_path):
    (tmp_path / "wall.toml").write_bytes(bytes(range(256)))
    for source, message in [
        (tmp_path / "wall.toml", "wall.toml: "),
        (tmp_path / "wal.toml", "did you mean 'wall.toml'"),
        (tmp_path / "wall.toml" / "inside", "no such file"),
        (tmp_path, "folder"),
        ("lins", "did you mean 'linss'"),
        ("a\0b", "no such file"),
        ("x" * 5000, "no such file"),
        (3, "expected a path"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source)


def test_a_python_file(tmp_path):
    path = tmp_path / "problem.py"
    head = "from layerfem.problem.problem import Problem\n"
    path.write_text(head + "problem = Problem(diffusion=lambda e: e**2, parameters={'e': 1})")
    problem = load(path, e=0.1)
    assert problem.parameters.exact(multipliers(problem.model)[0]) == Fraction(1, 100)
    assert (problem.name, problem.text) == (str(path), None)
    for line, message in [
        ("other = 1", "does not define `problem`"),
        ("problem = 1/0", "line 2: ZeroDivisionError"),
        ("problem = (", "SyntaxError"),
        ("problem = Problem(diffusion='z')", "line 2: diffusion, column 1: unknown name"),
    ]:
        path.write_text(head + line)
        with pytest.raises(InputError, match=message):
            load(path)


def test_a_toml_file_runs_no_code(tmp_path):
    trace = tmp_path / "ran"
    with pytest.raises(InputError):
        loads(TEXT.replace("exp(-x)", f"open('{trace}', 'w')"))
    assert not trace.exists()


PIECES = [*"xyu01-+*/^()[]{},'\"=<\n ²ε", "''", "u1", "eps", "abs(", "where(x < 0.5, 1, 0)", "true"]
EDITS = st.tuples(st.integers(0, 999), st.integers(0, 3), st.sampled_from(["", *PIECES]))


@settings(max_examples=600, deadline=None, derandomize=True)
@given(st.sampled_from(catalogue.names()), st.lists(EDITS, min_size=1, max_size=3))
def test_a_damaged_file_gives_a_problem_or_an_input_error(name, edits):
    text = re.sub(r"#.*\n|title.*\n", "", catalogue.path(name).read_text("utf-8"))
    for position, length, piece in edits:
        position %= len(text)
        text = text[:position] + piece + text[position + length :]
    try:
        problem = loads(text)
    except InputError as error:
        assert str(error)
    else:
        lower = lowers(problem.model)
        assert Tape(lower).outputs


def test_the_files_in_the_reference_load():
    page = Path(__file__).parents[2] / "docs" / "reference" / "problem-files.md"
    blocks = re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    problems = [loads(block) for block in blocks]
    assert [problem.parameter_values for problem in problems[:2]] == [{"eps": 1e-8}, {"eps": 1e-4}]
    assert [problem.model.orders for problem in problems[2:]] == [(2,), (2, 0)]
