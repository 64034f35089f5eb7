"""A picture of a solution on an infinite interval ends where nothing more happens."""

import pytest

import layerfem as lf


@pytest.mark.parametrize(("name", "low", "high"), [("blasius", 5, 16), ("oscillator", 0.03, 0.2)])
def test_the_overview_ends_near_the_solution_not_at_the_cut(name, low, high, tmp_path):
    figure = lf.plot(lf.solve(lf.load(name), tol=1e-5), tmp_path / "u.png")
    assert low < figure.axes[0].get_xlim()[1] < high
