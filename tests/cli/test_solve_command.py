import re
from decimal import Decimal
from pathlib import Path

import mpmath
import pytest

import layerfem as lf
from layerfem.errors import SolverError


def test_values_in_a_layer_thinner_than_a_double_have_all_their_digits(run):
    points = "1e-30,0." + "9" * 30
    result = run(f"solve layers.toml --set eps=1e-30 --tol 1e-25 --json --at {points}")
    found = result.json
    assert (result.status, result.err) == (0, "")
    assert found["converged"] and found["guarantee"] == "bound"
    assert found["cells"] > 0 and found["dofs"] > found["cells"] and found["seconds"] > 0
    assert set(found["versions"]) == {"layerfem", "dolfinx", "petsc"}
    with mpmath.workdps(60):
        tail = mpmath.exp(-1)
        for i, sign in enumerate((1, -1)):
            value, slope, flux = (
                mpmath.mpf(found[key]["u"][i]) for key in ("values", "derivatives", "fluxes")
            )
            assert abs(value - (1 - tail)) <= found["error"] <= 1e-25
            assert abs(slope / 10**30 - sign * tail) < 1e-20
            assert abs(flux * 10**30 + sign * tail) < 1e-20


def test_negative_points_and_parameters(run):
    Path("line.toml").write_text(
        'equation = "-u\'\' = 0"\ndomain = [-1, "pi"]\nboundary = ["u(-1) = -a", "u(pi) = a*pi"]\n'
        "[parameters]\na = 1"
    )
    found = run("solve line.toml --set a=-2.5e0 --at -1,-1e-3 --at=−0.5,1/3 --json").json
    values = [float(value) for value in found["values"]["u"]]
    assert values == pytest.approx([2.5, 2.5e-3, 1.25, -2.5 / 3], abs=1e-12)
    assert found["parameters"] == {"a": -2.5}


def test_points_may_be_formulas_in_the_parameters(run):
    found = run("solve layers.toml --set eps=1e-30 --json --at=eps,1-2*eps,min(eps,1)*log(2)").json
    values = [float(value) for value in found["values"]["u"]]
    assert values == pytest.approx([1 - mpmath.exp(-1), 1 - mpmath.exp(-2), 0.5], abs=1e-8)
    assert found["at"] == ["eps", "1-2*eps", "min(eps,1)*log(2)"]
    for point, words in (
        ("1+eps", "outside the domain"),
        ("esp", "unknown name"),
        ("x", "not a point"),
    ):
        result = run(f"solve layers.toml --at={point}")
        assert result.status == 2 and words in result.err


def test_text_report_explains_the_guarantee_and_rounds_the_error_up(run):
    text, exact = run("solve layers.toml").out, run("solve layers.toml --json").json["error"]
    printed = Decimal(re.search(r"error +(\S+)", text)[1])
    assert Decimal(exact) <= printed <= Decimal(exact * 1.01)
    assert "bound: a theorem applies" in text and "DOLFINx 0.11" in text and "PETSc 3." in text


def test_an_estimate_names_the_failed_hypothesis(run):
    Path("wave.toml").write_text(
        'equation = "u\'\' + 30*u = 1"\ndomain = [0, 1]\nboundary = ["u(0) = 0", "u(1) = 0"]'
    )
    data, text = run("solve wave.toml --json"), run("solve wave.toml")
    assert data.status == 0 and data.json["guarantee"] == "estimate"
    assert data.json["reason"] and data.json["reason"] in " ".join(text.out.split())
    assert "only an estimate" in data.err


def test_a_missed_tolerance_still_gives_the_best_result(run):
    result = run("solve layers.toml --tol 1e-40 --digits 20 --at 0.5 --json --out best.npz")
    assert result.status == 3 and result.json["converged"] is False
    assert result.json["reason"] in result.err
    assert abs(Decimal(result.json["values"]["u"][0]) - 1) <= result.json["error"]
    assert lf.load_solution("best.npz").converged is False


@pytest.mark.parametrize(
    ("error", "words"), [(SolverError("Newton failed"), "Newton failed"), (MemoryError(), "memory")]
)
def test_no_solution_is_still_one_json_object(run, monkeypatch, error, words):
    keys = set(run("solve layers.toml --json").json)

    def fail(*_, **__):
        raise error

    monkeypatch.setattr("layerfem.solving.solve.solve", fail)
    result = run("solve layers.toml --json --at 0.5 --out none.csv")
    assert result.status == 3 and set(result.json) == keys and result.err.count("\n") == 1
    assert result.json["converged"] is False and words in result.json["reason"]
    assert [result.json[key] for key in ("error", "guarantee", "cells", "values")] == [None] * 4
    assert not Path("none.csv").exists()


def test_options_of_a_given_mesh(run):
    found = run("solve layers.toml --mesh hp --degree 3,5,3 --estimator linss --json").json
    assert (found["cells"], found["dofs"]) == (3, 12) and found["details"]["eta"] > 0
    line = "solve linss --mesh uniform --cells 4 --estimator none --at 0.5 --json"
    found = run(line).json
    assert found["error"] is None and found["guarantee"] is None
    assert run(line + " --quadrature 1").json["values"] != found["values"]


def test_a_rectangle(run):
    line = "solve roos --mesh shishkin --cells 8x16 --estimator none --at 0.5:0.25,1:1"
    found = run(line + " --cell-type triangle --json").json
    same = lf.solve(
        lf.load("roos"), mesh="shishkin", cells=(8, 16), cell_type="triangle", estimator="none"
    )
    assert found["cells"] == 256
    assert [float(value) for value in found["values"]["u"]] == [same(0.5, 0.25), same(1, 1)]
    assert "8 x 16 quadrilaterals" in run(line).out


def test_a_saved_solution_picks_the_branch_of_the_next_solve(run):
    bratu = 'equation = "u\'\' + exp(u) = 0"\ndomain = [0, 1]\nboundary = ["u(0)=0", "u(1)=0"]\n'
    Path("lower.toml").write_text(bratu)
    Path("upper.toml").write_text(bratu + 'guess = "4*sin(pi*x)"')
    assert run("solve upper.toml --out upper.npz").status == 0
    found = run("solve lower.toml --start upper.npz --at 0.5 --json").json
    theta = mpmath.findroot(lambda t: t - mpmath.sqrt(2) * mpmath.cosh(t / 4), 11)
    top = float(2 * mpmath.log(mpmath.cosh(theta / 4)))
    assert float(found["values"]["u"][0]) == pytest.approx(top, rel=1e-7)


def test_what_a_python_file_prints_stays_out_of_the_json(run):
    Path("chatty.py").write_text(
        "import layerfem\nprint('hello')\nproblem = layerfem.Problem(diffusion=1, source=1)"
    )
    result = run("solve chatty.py --json --at 0.5")
    assert float(result.json["values"]["u"][0]) == pytest.approx(1 / 8) and "hello" in result.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve", "PROBLEM"),
        ("slove linss", "slove"),
        ("solve nothing.toml", "no such file"),
        ("solve linss --tol tight", "--tol"),
        ("solve linss --at 1.000000000000000000000001", "outside the domain"),
        ("solve linss --at -1e-400", "outside the domain"),
        ("solve linss --at nan", "not a point"),
        ("solve linss --at 1e999999999", "not a point"),
        ("solve linss --at 0.1,,0.2", "empty"),
        ("solve linss --at 0.1:0.2", "not a point in 1D"),
        ("solve roos --at 0.5", "x:y"),
        ("solve roos --at 0.5:2", "outside the domain"),
        ("solve linss --set eps", "NAME=VALUE"),
        ("solve linss --set esp=1", "eps"),
        ("solve linss --set eps=1,2", "layerfem study"),
        ("solve linss --set eps=1 --set eps=2", "twice"),
        ("solve linss --mesh uniform --cells 8,16", "layerfem study"),
        ("solve linss --mesh uniform --cells 8.5", "whole number"),
        ("solve linss --mesh uniform --cells 8 --degree 1..99999999999", "range"),
        ("solve linss --out u.xlsx", ".csv, .npz"),
        ("solve linss --out missing/u.csv", "folder does not exist"),
        ("solve linss --plot u.jpg", ".png"),
        ("solve linss --mesh nodes.csv --out nodes.csv", "also an input"),
        ("solve linss --start layers.toml", "not a saved solution"),
        ("study linss --cells 8", "--mesh"),
        ("study linss --mesh uniform --cells 8 --out t.npz", ".tex"),
    ],
)
def test_bad_input_is_refused_before_the_work_with_one_message(run, monkeypatch, line, words):
    def started(*_, **__):
        pytest.fail("the work started")

    monkeypatch.setattr("layerfem.solving.solve.solve", started)
    monkeypatch.setattr("layerfem.studies.study.study", started)
    result = run(line)
    assert (result.status, result.out) == (2, "")
    assert result.err.count("layerfem: error:") == 1 and words in result.err
    assert [path.name for path in Path().iterdir()] == ["layers.toml"]
