import csv
import io
import re
from decimal import Decimal
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerfem.output.escaping import for_latex, one_line
from layerfem.output.numbers import json_text, rounded_up
from layerfem.output.tables import Column, Table

NASTY = st.text(st.sampled_from([*"=+-@|<>&%$#_{}[]*`\\^~\"', \t\r\n\x1baé1ε"]), max_size=12)
TABLE = Table(
    "Errors",
    ["mesh", "N", Column("error", ".2e"), Column("change", "+.1%")],
    [["hp", np.int64(8), np.float64(1 / 3), -0.25], ["fine", 16, Decimal("1.5e-400"), None]],
    ["A note."],
)


def test_markdown_latex_and_csv():
    assert TABLE.markdown().splitlines()[2:6] == [
        "| mesh |  N |     error | change |",
        "| ---- | --: | --------: | -----: |",
        "| hp   |  8 |  3.33e-01 | -25.0% |",
        "| fine | 16 | 1.50e-400 |        |",
    ]
    latex = " ".join(TABLE.latex().split())
    assert r"{@{}lrrr@{}} \toprule" in latex
    assert r"hp & $8$ & $3.33 \cdot 10^{-1}$ & $-25.0\%$ \\" in latex
    assert TABLE.csv().splitlines()[1:] == ["hp,8,0.3333333333333333,-0.25", "fine,16,1.5E-400,"]


@given(NASTY)
def test_text_stays_text(text):
    table = Table(text, [text, "n"], [[text, -1]], [text])
    for row in csv.reader(io.StringIO(table.csv())):
        assert not row[0].lstrip().startswith(("=", "+", "-", "@"))
        assert row[0] in (one_line(text), "'" + one_line(text))
    page = ElementTree.fromstring(f"<div>{table.html()}</div>")
    assert [page.findtext(path) for path in (".//th", ".//td", "p")] == [one_line(text)] * 3
    lines = [line for line in table.markdown().splitlines() if line.startswith("|")]
    assert [re.sub(r"\\.", "", line).count("|") for line in lines] == [3] * 3
    assert "\x1b" not in table.text()
    harmless = r"\\[&%$#_{}]|\\text(backslash|asciitilde|asciicircum)\{\}|\{[][*]\}"
    rest = re.sub(harmless + r"|\$([<>|]|\\varepsilon)\$", "", for_latex(text))
    assert not set(rest) & set("\\&%$#_{}^~<>|\nε")


@given(st.floats(1e-300, 1e300))
def test_a_printed_error_is_never_below_the_computed_one(error):
    assert Fraction(error) <= Fraction(rounded_up(error)) <= Fraction(error) * Fraction(101, 100)


def test_json_has_no_nan_or_infinity():
    data = {"a": [np.nan, np.float64("inf"), np.int64(2)], "b": np.array([1.5, -np.inf])}
    assert json_text(data) == '{"a": [null, null, 2], "b": [1.5, null]}\n'


def test_a_short_row_is_refused():
    with pytest.raises(ValueError, match="2 entries"):
        Table("", ["a", "b"], [[1]])
