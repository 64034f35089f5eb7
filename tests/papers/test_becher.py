"""Becher's tables and figures, and studies of turning points with no settings."""

import json

import pytest

import layerfem as lf
from layerfem.cli import main
from layerfem.papers import becher
from layerfem.papers.report import Chapter, Reproduction

OFF_CENTRE = """
equation = "-eps*u'' - 3*(x - 0.7)*(1 + x^2)*u' + 3*1.49*lambda*u = manufactured"
domain = [0, 3]
boundary = ["u(0) = (0.7^2 + eps)^(lambda/2)", "u(3) = (2.3^2 + eps)^(lambda/2) + 3"]
exact = "((x - 0.7)^2 + eps)^(lambda/2) + x"

[parameters]
eps = 1e-8
lambda = 0.25
"""


@pytest.fixture(scope="module")
def results():
    # The ends and the middle of each range in Figure 2 will do here.
    skipped = [f"lambda, {k}" for k in (-11, -9, -7, -3)] + [f"alpha0, {k}" for k in (-8, -6, -2)]
    jobs = becher.jobs(False).items()
    return {label: job.function(**job.arguments) for label, job in jobs if label not in skipped}


def sections(results):
    return {section.name: section for section in becher.sections(results)}


def scaled(rows, factor):
    return [row | {"errors": {n: factor * e for n, e in row["errors"].items()}} for row in rows]


def test_table_2_rounds_to_all_printed_errors_and_rates(results):
    checks = sections(results)["table-2"].checks
    assert [check.agrees for check in checks] == [True] * 72


def test_table_1_is_within_one_percent_but_for_the_round_off(results):
    found = sections(results)
    checks = found["table-1"].checks
    assert sum(abs(check.ours / check.printed - 1) < 0.01 for check in checks) == 61
    true = [check.ours for check in checks if check.reason]
    assert true == pytest.approx([7.74e-14, 4.83e-15, 2.54e-13], rel=0.002, abs=0)
    assert [check.agrees for check in found["round-off"].checks] == [True] * 9


@pytest.mark.parametrize(("name", "count"), [("figure-1", 4), ("figure-2", 16), ("lemma-3.9", 8)])
def test_orders_and_robustness(results, name, count):
    assert [check.agrees for check in sections(results)[name].checks] == [True] * count


def test_figure_2_reaches_the_ends_of_the_papers_ranges(results):
    starts = {(row[0], row[1]) for row in sections(results)["figure-2"].rows}
    assert starts == {("$lambda$", 1e-13), ("$alpha0$", 1e-10)}


@pytest.mark.parametrize(
    ("label", "factor", "name"),
    [
        ("table 2, 1e-12", 1.01, "table-2"),
        ("table 1, 1e-06", 1.02, "table-1"),
        ("digits, 1.0", 1.02, "round-off"),
        ("lambda, -13", 1.02, "figure-2"),
        ("alpha0, -10", 1.02, "figure-2"),
    ],
)
def test_a_small_slip_fails(results, label, factor, name):
    spoilt = sections(results | {label: scaled(results[label], factor)})
    assert any(check.fails for check in spoilt[name].checks)


def test_the_lemma_fails_for_the_plain_error(results):
    plain = becher.errors([row["cells"] for row in results["lemma, 1e-08"]], {})
    assert (
        sum(c.fails for c in sections(results | {"lemma, 1e-08": plain})["lemma-3.9"].checks) == 1
    )


def test_the_report_has_its_pictures(results):
    report = Reproduction([Chapter("becher", "Becher", "", list(becher.sections(results)))])
    assert report.passed
    assert report.html().count("<img") == 3


def test_a_study_takes_its_settings_from_the_problem(capsys):
    assert main(["study", "becher", "--mesh", "liseikin", "--norm", "energy", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    errors = {row["cells"]: row["errors"]["energy"] for row in rows}
    assert errors[64] == pytest.approx(1.45e-3, rel=0.01)  # Table 2, N = 32


@pytest.mark.parametrize("degree", [1, 3])
def test_a_turning_point_off_centre_keeps_the_order(degree):
    found = lf.study(
        lf.loads(OFF_CENTRE),
        mesh="liseikin",
        cells=[256, 512],
        degree=degree,
        parameters={"eps": [1e-4, 1e-8, 1e-14]},
        norms=("energy", "l2"),
    )
    assert min(row["rates"]["energy"] for row in found.rows[::2]) > degree - 0.1
    assert found.uniform[0]["rates"]["l2"] == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("becher --mesh shishkin", "decays like a power; use liseikin"),
        ("becher --mesh bakhvalov", "decays like a power; use liseikin"),
        ("becher --mesh hp --degree 4", "decays like a power; use liseikin"),
        ("becher --mesh liseikin --cells 1", "at least 2"),
        ("becher --mesh liseikin:alpha=2", "alpha must be at most 1"),
    ],
)
def test_a_mesh_that_does_not_suit_is_refused(capsys, line, cause):
    assert main(["study", *line.split()]) == 2
    assert cause in capsys.readouterr().err
