"""The frame of all papers: verdicts, files, and going on after an interruption."""

import csv
import math
from pathlib import Path

import pytest

import layerfem as lf
from layerfem.papers.comparison import table_to_read
from layerfem.papers.recipe import Check, Section
from layerfem.papers.reproduce import reproduce, reproduce_modules


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_FOLDER", str(tmp_path))
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return tmp_path


@pytest.mark.parametrize(
    ("check", "fails"),
    [
        (Check(1.001, 1, rtol=0.002), False),
        (Check(1.003, 1, rtol=0.002), True),
        (Check(3, 1, reason="Known."), False),
        (Check(30, 1, reason="Known."), False),
        (Check(math.nan, 1, rtol=1, reason="Known."), True),
        (Check(9, 2, relation=">="), False),
        (Check(1.8, 2, atol=0.1, relation=">="), True),
        (Check(1.1, 1, relation="<="), True),
    ],
)
def test_verdicts(check, fails):
    assert check.fails == fails


def test_a_wide_table_takes_three_lines_to_a_row():
    section = Section("t", "T", "Nabc", [[8, *(Check(v, 2, rtol=0.1) for v in (2, 2.1, 3))]])
    assert table_to_read(section).rows == [
        [8, "printed", 2, 2, 2],
        [None, "ours", 2, 2.1, 3],
        [None, "deviation", "+0.00%", "+5.00%", "+50.00% FAILS"],
    ]


def test_text_and_files(folder):
    found = reproduce_modules(["toy_paper"], out=folder / "out")
    assert found.failures == ["Toy <b>, Squares: job n = 3, square is 9, printed 10"]
    assert "-20.00%  [1]" in found.text() and "[1] Not reproduced. A misprint." in found.text()
    assert "of 2 checks, 1 agree and 1 fail. Not reproduced, and not counted: 1." in found.text()
    page, data, latex = (file.read_text("utf-8") for file in found.files)
    assert "Toy &lt;b&gt;" in page and "<b>" not in page and "http" not in page
    assert 'src="data:image/svg+xml' in page and r"\toprule" in latex
    statuses = [row["square status"] for row in csv.DictReader(data.splitlines())]
    assert statuses == ["agrees", "not reproduced", "fails"]


def test_a_full_run_goes_on_from_the_finished_rows(folder):
    (folder / "broken").touch()
    with pytest.raises(lf.SolverError, match="n = 3: it broke"):
        reproduce_modules(["toy_paper"], full=True, out=folder / "out")
    (folder / "broken").unlink()
    seen = []
    found = reproduce_modules(["toy_paper"], True, folder / "out", lambda *n: seen.append(n))
    assert (folder / "calls").read_text() == "123"
    assert (seen[0], seen[-1], len(found.failures)) == ((2, 3), (3, 3), 1)
    assert sorted((folder / "out").iterdir()) == sorted(found.files)


def test_bad_input_is_refused_before_the_work(tmp_path):
    with pytest.raises(lf.InputError, match="did you mean 'linss'"):
        reproduce(["lins"])
    (tmp_path / "file").touch()
    with pytest.raises(lf.InputError, match="name a folder"):
        reproduce("Linß", out=tmp_path / "file", progress=pytest.fail)
