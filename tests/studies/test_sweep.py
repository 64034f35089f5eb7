"""Curves over a parameter, and lists of values."""

import csv
import json
import math
import time

import numpy as np
import pytest
from scipy.optimize import brentq

import layerfem as lf
from layerfem.cli.entry import main
from layerfem.studies import lists

FOLD = 3.513830719125
BRATU = """equation = "u'' + lam*exp(u) = 0"
domain = [0, 1]
boundary = ["u = 0"]
[parameters]
lam = 1
[outputs]
peak = "u(0.5)"
"""
SLAB = lf.Problem(
    equation="u'' = phi^2*u",
    boundary=["u'(0) = 0", "u(L) = 1"],
    domain=(0, "L"),
    parameters={"phi": 1, "L": 1},
    outputs={"eta": "u'(L)/(phi^2*L)"},
)


def peak(lam, upper):
    bracket = (4.79871456, 60) if upper else (0, 4.79871456)
    theta = brentq(lambda t: t - math.sqrt(2 * lam) * math.cosh(t / 4), *bracket, xtol=1e-15)
    return 2 * math.log(math.cosh(theta / 4))


@pytest.fixture(scope="module")
def bratu():
    return lf.sweep(lf.loads(BRATU), lam="0.5..4", points=8)


def test_bratu_round_its_fold_to_the_end_of_the_range(bratu):
    (fold,), (before,) = bratu.folds, bratu.fold_places
    assert bratu.converged and bratu["lam"][[0, -1]].tolist() == [0.5, 0.5]
    assert abs(fold.problem.parameter_values["lam"] - FOLD) <= fold.errors["lam"] + 1e-12 < 1e-8
    assert abs(fold.outputs["peak"].value - 1.186842168634) <= fold.outputs["peak"].error + 1e-12
    assert (np.diff(bratu["peak"]) > 0).all()
    for place, (row, lam) in enumerate(zip(bratu.rows, bratu["lam"], strict=True)):
        assert row.stable is (place < before)
        output = row.outputs["peak"]
        assert abs(output.value - peak(lam, not row.stable)) <= output.error + 1e-12


def test_files_and_the_diagram(bratu, tmp_path):
    for suffix in "csv", "json", "tex":
        lf.save(bratu, tmp_path / f"curve.{suffix}")
    with open(tmp_path / "curve.csv", encoding="utf-8-sig") as file:
        assert [float(row["peak"]) for row in csv.DictReader(file)] == bratu["peak"].tolist()
    record = json.loads((tmp_path / "curve.json").read_text())
    assert record["folds"][0]["parameters"]["lam"] == pytest.approx(FOLD, abs=1e-9)
    assert record["rows"][-1]["stable"] is False
    solid, dashed, _, marker = lf.plot(bratu).axes[0].lines
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_xdata()[-1] == dashed.get_xdata()[0] == marker.get_xdata()[0]


@pytest.mark.parametrize(
    ("keys", "span", "fold"),
    [
        ({"equation": "u'' + exp(u) = 0", "domain": (0, "a")}, "1.7..2", FOLD**0.5),
        ({"equation": "u'' + exp(u) = 0", "boundary": "u = a"}, "1..2", math.log(FOLD)),
        ({"equation": "a*u'' + exp(u) = 0"}, "0.3..0.1", 1 / FOLD),
        ({"equation": ["u' = v", "v' = -a*exp(u)"], "boundary": "u = 0"}, "3..4", FOLD),
        (
            {"equation": "u'' + u'/x + a*exp(u) = 0", "boundary": ["u'(0) = 0", "u(1) = 0"]},
            "1.8..3",
            2,
        ),
    ],
)
def test_folds_in_the_domain_a_condition_the_diffusion_and_a_system(keys, span, fold):
    curve = lf.sweep(lf.Problem(**keys, parameters={"a": 1}), a=span, points=2)
    assert curve.converged and curve["a"][0] == curve["a"][-1]
    assert curve.folds[0].problem.parameter_values["a"] == pytest.approx(fold, abs=1e-9)


@pytest.mark.parametrize(
    ("domain", "span", "fold"),
    [([(0, 1), (0, 1)], "6.79..7", 6.808124423), ("disk((0, 0), 1)", "1.995..3", 2)],
)
def test_a_fold_in_two_dimensions(domain, span, fold):
    problem = lf.Problem(equation="u_xx + u_yy + a*exp(u) = 0", domain=domain, parameters={"a": 1})
    curve = lf.sweep(problem, a=span, points=2, tol=1e-3)
    (found,) = curve.folds
    assert abs(found.problem.parameter_values["a"] - fold) <= found.errors["a"] + 1e-9 < 1e-2
    assert [curve.rows[0].stable, curve.rows[-1].stable] == [True, False]


def test_a_range_without_a_fold_has_the_wanted_rows():
    problem = lf.Problem(
        equation="u'' = 6*k^2*u^2", boundary=(1, "1/(1 + k)^2"), parameters={"k": 1}
    )
    curve = lf.sweep(problem, k="1..1e4", points=5, log=True)
    assert curve["k"].tolist() == [1, 10, 100, 1000, 10000] and not curve.folds
    for row, k in zip(curve.rows, curve["k"], strict=True):
        assert abs(row(1 / k) - 0.25) <= row.error + 1e-15


def test_lists_give_every_combination_and_a_failure_is_a_row():
    curve = lf.sweep(SLAB, L=[1, -1, 2], phi=np.array([0.5, 50]))
    assert curve["L"].tolist() == [1, 1, -1, -1, 2, 2] and not curve.converged
    assert "domain" in curve.rows[2].reason and np.isnan(curve["eta"][2:4]).all()
    modulus = (curve["phi"] * curve["L"])[[0, 1, 4, 5]]
    assert curve["eta"][[0, 1, 4, 5]] == pytest.approx(np.tanh(modulus) / modulus, rel=1e-8)


def test_other_processes_give_the_same_rows(monkeypatch):
    solve_row, here = lists.solve_row, []

    def held_back(problem, *more):
        here.append(problem)
        while len(here) == 2 and len(done) < 5:  # Until the other process has done a chain.
            time.sleep(0.05)
        return solve_row(problem, *more)

    values, done = np.linspace(0.5, 3, 12), []
    alone = lf.sweep(lf.loads(BRATU), lam=values, workers=1)
    monkeypatch.setattr(lists, "_SECONDS_WORTH_A_PROCESS", -1.0)
    monkeypatch.setattr(lists, "solve_row", held_back)
    shared = lf.sweep(lf.loads(BRATU), lam=values, workers=2, progress=lambda *a: done.append(a))
    assert len(here) < 12 and shared["peak"].tolist() == alone["peak"].tolist()


def test_a_list_for_a_problem_in_time():
    problem = lf.Problem(
        equation="u_t = d*u_xx",
        time=(0, 0.1),
        initial="sin(pi*x)",
        parameters={"d": 1},
        outputs={"middle": "u(0.5)"},
    )
    curve = lf.sweep(problem, d=[1, 2], tol=1e-5)
    assert curve["middle"] == pytest.approx(np.exp(-0.1 * np.pi**2 * curve["d"]), rel=1e-5)


@pytest.mark.parametrize("values", ["0.5..4", [1, 2, 3, 3.5]])
def test_an_interruption_keeps_the_rows_so_far(values):
    def interrupt(*_):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt

    calls = []
    curve = lf.sweep(lf.loads(BRATU), lam=values, progress=interrupt)
    assert curve.interrupted and not curve.converged and 2 <= len(curve.rows) <= 3


def test_the_command(tmp_path, capsys):
    (path := tmp_path / "bratu.toml").write_text(BRATU)
    assert main(["sweep", str(path), "--set", "lam=1,4", "--at", "0.5", "--json"]) == 3
    good, bad = json.loads(capsys.readouterr().out)["rows"]
    assert float(good["values"]["u"][0]) == pytest.approx(peak(1, False), abs=1e-9)
    assert not bad["converged"] and "folds" in bad["reason"]
    assert main(["sweep", str(path), "--set", "lam=3.4..4", "--points", "2"]) == 0
    assert "Fold at lam = 3.51383071913" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "nothing to sweep"),
        ({"ph": [1, 2]}, "phi"),
        ({"phi": []}, "empty"),
        ({"phi": "1..1"}, "too close"),
        ({"phi": "1...2"}, "two dots"),
        ({"phi": "0..2", "log": True}, "one sign"),
        ({"phi": "1..2", "points": 1}, "from 2 to 10000"),
        ({"phi": [1, 2], "points": 5}, "for a range"),
        ({"phi": "1..2", "L": [1, 2]}, "cannot be combined"),
        ({"phi": range(200), "L": range(200)}, "the limit"),
        ({"phi": [1, "one"]}, "one"),
        ({"phi": [1, 2], "tol": -1}, "tol"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(lf.InputError, match=message):
        lf.sweep(SLAB, **given)


def test_a_table_with_a_point_in_the_plane(tmp_path, capsys):
    (path := tmp_path / "plane.toml").write_text(
        'equation = "u_xx + u_yy = 0"\ndomain = [[0, 1], [0, 1]]\nboundary = ["u = a*x*y"]\n'
        "[parameters]\na = 1"
    )
    table = tmp_path / "table.csv"
    assert main(["sweep", str(path), "--set=a=1,2", "--at=0.5:0.25", "--out", str(table)]) == 0
    head, *rows = (line.split(",") for line in table.read_text().splitlines())
    values = [float(row[head.index("u(0.5:0.25)")]) for row in rows]
    assert values == pytest.approx([0.125, 0.25], abs=1e-8)


def explosion(dimension):
    return lf.Problem(
        equation=f"u'' + {dimension - 1}*u'/x + d*exp(u) = 0",
        boundary=["u'(0) = 0", "u(1) = 0"],
        parameters={"d": 1},
    )


def test_a_wanted_value_on_a_fold_is_a_row():
    curve = lf.sweep(explosion(2), d="1..3", points=3)
    (row,) = (row for row in curve.rows if abs(row.problem.parameter_values["d"] - 2) < 1e-9)
    assert curve.converged and abs(row(0) - math.log(4)) <= row.error


def test_a_spiral_of_folds_ends_with_a_note():
    curve = lf.sweep(explosion(3), d="1..4", points=2, tol=1e-5)
    assert "winds round d = 2" in curve.notes[0] and len(curve.folds) == 6
    assert curve.folds[0].problem.parameter_values["d"] == pytest.approx(3.32199, abs=1e-4)


def test_a_row_that_blows_up_has_no_final_value():
    problem = lf.Problem(
        equation="u_t = u_xx + k*u^2",
        boundary=["u_x = 0"],
        time=(0, 1),
        initial="1",
        parameters={"k": 1},
        outputs={"middle": "u(0.5)"},
    )
    curve = lf.sweep(problem, k=[-1, 2], tol=1e-4)
    assert curve["middle"] == pytest.approx([0.5, np.nan], rel=1e-4, nan_ok=True)
