"""Tables in LaTeX, and results in a notebook and in pandas."""

import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from itertools import islice

import pytest

import layerfem as lf
from layerfem.marked import Marked, joined, marked
from layerfem.output.escaping import for_html, for_latex
from layerfem.output.save import table_text
from layerfem.output.tables import Column, Table
from layerfem.papers import linss
from layerfem.papers.comparison import table_to_read
from layerfem.papers.linss_printed import CELLS, TABLES

TITLE = r"50% of $x_1$ & <script>eps</script> \input{x} ~^# Straße, Dvořák, 温度, ą 🙂"
NORMS = "max", "l2", "energy", "energy-sum", "balanced"


@pytest.fixture(scope="module")
def study():
    parameters = {"eps": 1e-4, "lambda_0": 1, "k_wall_2": 2}
    problem = lf.Problem(diffusion="eps", reaction="lambda_0", source=1, parameters=parameters)
    problem.title = TITLE
    varied = {"eps": [1e-2, 1e-4, 2.5e-8], "lambda_0": [1, 2]}
    return lf.study(problem, mesh="bakhvalov", cells=[8, 16], parameters=varied, norms=NORMS)


@pytest.mark.parametrize(
    ("text", "latex", "page"),
    [
        ("$eps = 1e-08$", r"$\varepsilon = 10^{-8}$", "ε = 10<sup>−8</sup>"),
        ("$e ~ N^-p$", r"$e \sim N^{-p}$", "e ∼ N<sup>−p</sup>"),
        ("$lambda$, $alpha0$", r"$\lambda$, $\alpha_{0}$", "λ, α<sub>0</sub>"),
        ("$|u^N|_1 <= Pe$", r"$|u^{N}|_{1} \le \mathrm{Pe}$", "|u<sup>N</sup>|<sub>1</sub> ≤ Pe"),
    ],
)
def test_our_formulas_get_real_symbols(text, latex, page):
    assert (for_latex(marked(text)), for_html(marked(text))) == (latex, page)


def test_a_users_text_beside_a_formula_stays_text():
    text = joined("$eps$ ", Marked("", "eps"), " _")
    assert (text, for_latex(text)) == ("$eps$ eps _", r"\$eps\$ $\varepsilon$ \_")


def test_a_column_has_one_number_format():
    rows = [[1.0, 0.5], [1e-4, 12.5], [2.5e-8, 3.0]]
    latex = Table("", [Column("a", "g"), Column("b", "g")], rows).latex()
    assert re.findall(r"\$(.*?)\$", latex) == [
        *(r"1.0 \cdot 10^{0}", "0.5", r"1.0 \cdot 10^{-4}", "12.5", r"2.5 \cdot 10^{-8}", "3.0")
    ]


def test_rounded_numbers_gain_no_digits_from_that():
    latex = Table("", [Column("a", ".4g")], [[123.456], [0.0123456]]).latex()
    assert re.findall(r"\$(.*?)\$", latex) == [r"1.235 \cdot 10^{2}", r"1.235 \cdot 10^{-2}"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_tables_compile_and_fit_an_a4_page(study, size, tmp_path):
    results = {}
    for table, rows in TABLES.items():
        for cells, row in zip(CELLS, rows, strict=True):
            results[f"table {table}, N = {cells}"] = row._asdict() | {"eta_D_corrected": row.eta_D}
    tables = [table_to_read(s, on_paper=True) for s in islice(linss.sections(results), 6)]
    tables.append(Table(TITLE, [TITLE, "n"], [[TITLE, n] for n in range(3)], [TITLE]))
    tables.append(Table("", ["n", "n squared"], [[n, n * n] for n in range(90)]))
    body = table_text(study, ".tex") + "".join(table.latex() for table in tables)
    assert "longtable" not in table_text(study, ".tex") and "(continued)" in body
    assert "resizebox" not in body and r"\lambda_{0}" in body
    (tmp_path / "tables.tex").write_text(
        rf"\documentclass[a4paper,{size}]{{article}}\usepackage{{booktabs,longtable}}"
        f"\\begin{{document}}\n{body}\\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert not re.findall(r"Overfull.*|Float too large.*", log)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_notebook_shows_a_table_and_a_picture(study):
    solution = lf.solve(lf.Problem(diffusion=1e-4, reaction=1, source=1, title=TITLE))
    for result, word in (study, "balanced error"), (solution, "bound"):
        page = Page(result._repr_html_())
        assert {"table", "img"} <= page.tags and "script" not in page.tags
        assert TITLE in page.text and word in page.text


def test_a_notebook_shows_a_problem_as_mathematics():
    problem = lf.Problem(
        equation="-eps*c'' + c'/r + lambda*c = erfc(r) - 2",
        variables=["r"],
        domain=(1, "inf"),
        boundary=["c(1) = 1 - eps", "c(inf) = 0"],
        parameters={"eps": 1e-8, "lambda": 2},
        title=TITLE,
    )
    lines = [line.removesuffix(r" \\") for line in problem._repr_latex_().splitlines()[1:-1]]
    equation, *others = lines
    assert equation.startswith(r"- \varepsilon\,c'' + ") and r"\frac{c'}{r}" in equation
    assert r"\mathrm{erfc}\left(r\right)" in equation.partition("&=")[2]
    assert others[1:] == [
        r"c &= 0 && \text{at } r = \infty",
        r"\varepsilon &= 10^{-8}",
        r"\lambda &= 2",
    ]


def test_a_study_goes_into_pandas(study, monkeypatch):
    pytest.importorskip("pandas")
    frame = study.to_pandas()
    assert frame["eps"].tolist() == [row["parameters"]["eps"] for row in study.rows]
    assert frame["l2 error"].tolist() == [row["errors"]["l2"] for row in study.rows]
    assert frame.columns.is_unique and {dtype.kind for dtype in frame.dtypes} == {"i", "f"}
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(lf.InputError, match="pip install pandas"):
        study.to_pandas()
