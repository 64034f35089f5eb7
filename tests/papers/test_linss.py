"""The first rows of Linß's tables, and the Green's function of his talk."""

import math

import pytest

from layerfem.papers import linss, linss_green
from layerfem.papers.linss_printed import CELLS, TABLES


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
    results["table 3, N = 65536"]["eta_I"] *= wrong
    assert set(results) <= set(linss.jobs(full=True))
    checks = [check for section in linss.sections(results) for check in section.checks]
    assert sum(check.fails for check in checks) == fails
