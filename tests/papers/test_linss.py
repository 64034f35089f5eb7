"""The first rows of Linß's tables, and the Green's function of his talk."""

import math

import pytest

from layerfem.papers import linss, linss_green, linss_time
from layerfem.papers.comparison import table_to_read
from layerfem.papers.linss_printed import CELLS, TABLES
from layerfem.papers.report import Chapter


@pytest.mark.parametrize(("table", "rtol"), [(1, 0.002), (2, 0.002), (3, 0.002), (4, 0.1)])
def test_first_rows(table, rtol):
    ours, printed = linss.row(table, 256), TABLES[table][0]
    for name in "chi", "eta_I", "eta_D", "eta", "effectivity":
        assert ours[name] == pytest.approx(getattr(printed, name), rel=rtol, abs=0)
    assert ours.get("K") == printed.K
    if table == 2:
        assert ours["eta_D_corrected"] == pytest.approx(3.335e-21, rel=rtol, abs=0)


def test_the_greens_function_keeps_its_bounds():
    for x in 0.02, 0.5:
        found = linss_green.green(x)
        assert all(0.5 < found[name] <= 1 + 1e-9 for name in ("reaction", "slope", "curvature"))
    # Far from the ends it is nearly that of the whole line, with c frozen at x.
    peak = 1 / (2 * math.sqrt(1e-3 * (1.25 + math.cos(0.5))))
    assert max(found["values"]) == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize(("wrong", "fails"), [(1, False), (1.003, True)])
def test_the_recipe_holds_tables_1_to_3_to_two_in_a_thousand(wrong, fails):
    green = dict.fromkeys(linss_green._BOUNDS, 1.0) | {"xi": [], "values": []}
    results = {f"G({x})": green for x in linss_green.PLACES}
    for table, rows in TABLES.items():
        for cells, row in zip(CELLS, rows, strict=True):
            results[f"table {table}, N = {cells}"] = row._asdict() | {"eta_D_corrected": row.eta_D}
    results |= {label: [] for label in linss_time.jobs(full=True)}
    results["table 3, N = 65536"]["eta_I"] *= wrong
    assert set(results) <= set(linss.jobs(full=True))
    checks = [check for section in linss.sections(results) for check in section.checks]
    assert sum(check.fails for check in checks) == fails


def test_the_late_rows_of_table_4_are_not_counted():
    rows = {cells: row._asdict() for cells, row in zip(CELLS, TABLES[4], strict=True)}
    rows[16384]["eta_D"] *= 10.14
    section = linss._table(4, rows)
    # Of 62 figures: chi, eta_D, eta and eta/chi from N = 2048 on, and the rates that use them.
    assert Chapter("", "Table 4", "", [section]).summary == (
        "Table 4: of 32 checks, 32 agree and 0 fail. Not reproduced, and not counted: 30."
    )
    assert "+914.00% [1]" in table_to_read(section).text()
