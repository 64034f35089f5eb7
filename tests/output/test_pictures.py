import math

import matplotlib as mpl
import numpy as np
import pytest

import layerfem as lf
from layerfem.output.line_picture import layers_of
from layerfem.studies.results import Study


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if axes.get_title() == title]
    return axes


@pytest.mark.parametrize("exponent", [-8, -100])
def test_each_zoom_shows_the_closed_form_of_its_layer(exponent):
    solution = lf.solve(lf.Problem(diffusion=f"1e{2 * exponent}", reaction=1, source=1))
    figure = lf.plot(solution)
    for end, label in (0, "x"), (1, "(x - 1)"):
        axes = panel(figure, f"Layer at $x = {end}$")
        x, u = axes.lines[0].get_data()
        assert axes.get_xlabel() == rf"${label}\,/\,10^{{{exponent}}}$"
        assert u == pytest.approx(1 - np.exp(-abs(x)), abs=1e-7) and 4 < np.ptp(x) < 10
    assert (panel(figure, "Mesh").lines[0].get_ydata() == solution.grid.widths).all()
    assert panel(figure, "Error indicators").get_yscale() == "log"


@pytest.mark.parametrize(
    ("equation", "boundary", "expected"),
    [
        ("1e-4*u'' + u*u' - u = 0", ("-7/6", "3/2"), [(1 / 3, 0)]),
        ("-1e-14*u'' + u = exp(-((x - 0.3)/1e-5)^2)", 0, [(0.3, 0)]),
        ("1e-10*u'' + (x - 0.5)*u' - u = 0", (1, 2), [(0.5, 1)]),
        ("-1e-8*u'' + u = x", ["u'(0) = 0", "u(1) = 0"], [(0, 1), (1, 0)]),
        ("-1e-16*u'' + u = 1", 1, []),
        ("-u'' = sin(60*x)", 0, []),
        ("-(where(x < 0.5, 1, 9)*u')' = 1", 0, []),
    ],
)
def test_layers_are_found_from_the_solution(equation, boundary, expected):
    found = layers_of(lf.solve(lf.Problem(equation=equation, boundary=boundary)))
    assert [(pytest.approx(zoom.centre, abs=1e-4), zoom.order) for zoom in found] == expected


@pytest.mark.parametrize("wide", [1e-4, 0.1])
def test_layers_inside_layers_get_a_logarithmic_axis(wide):
    axes = panel(lf.plot(lf.solve(lf.load("two-scales", eps2=wide))), "Layer at $x = 1$")
    x = axes.lines[0].get_xdata()
    assert axes.get_xscale() == "log" and x.min() < 1e-9 and x.max() > 3 * wide


def test_titles_and_names_stay_text_and_settings_stay_as_they_were(tmp_path):
    problem = lf.Problem(diffusion=1, source=[1, 2], unknowns=["_a", "b_c"], title=r"$\bad{ $5 <b>")
    solution = lf.solve(problem)
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        figure = lf.plot(solution, tmp_path / "u.PNG")
        assert mpl.rcParams["font.size"] == 30
    assert (tmp_path / "u.PNG").read_bytes().startswith(b"\x89PNG")
    assert [text.get_text().strip() for text in figure.axes[0].get_legend().texts] == ["_a", "b_c"]


def test_a_corner_thinner_than_a_double(tmp_path):
    problem = lf.Problem(diffusion=1e-60, reaction=1, source="x*y", domain=((0, 1), (0, 1)))
    solution = lf.solve(problem, mesh="shishkin", cells=32, degree=2, estimator="none")
    axes = panel(lf.plot(solution, tmp_path / "u.pdf"), r"Solution near $(1,\ 1)$")
    image = axes.images[0].get_array()
    x = np.linspace(*axes.get_xlim(), image.shape[1])
    assert "10^{-30}" in axes.get_xlabel() and abs(image[0] - (1 - np.exp(x))).max() < 0.03
    assert (tmp_path / "u.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("variable", "law", "label", "scale"),
    [
        ("cells", lambda n: n**-3.0, "$N^{-3}$", "log"),
        ("cells", lambda n: (math.log(n) / n) ** 2, r"$(N^{-1} \ln N)^{2}$", "log"),
        ("degree", lambda p: max(math.exp(-0.7 * p), 1e-15), r"$e^{-0.7\,p}$", "linear"),
        ("cells", lambda n: 0.0, None, "log"),
    ],
)
def test_reference_slopes(variable, law, label, scale):
    sizes = [16, 32, 64, 128] if variable == "cells" else range(2, 64, 4)
    rows = [
        {"cells": 3, "degree": 1, variable: n, "parameters": {}, "errors": {"max": law(n)}}
        for n in sizes
    ]
    (axes,) = lf.plot(Study(rows, variable=variable)).axes
    assert [text.get_text() for text in axes.texts] == ([label] if label else [])
    assert (axes.get_xscale(), axes.get_yscale()) == (scale, "log")


def test_a_rectangle_is_drawn_whole_and_at_its_layer_in_the_users_names():
    problem = lf.Problem(
        equation="-1e-12*c_rr - c_zz + c = 1",
        variables=["r", "z"],
        domain=((0, 1), (0, 1)),
        boundary=["c_r(0, z) = 0", "c(1, z) = 0", "c_z(r, 0) = 0", "c_z(r, 1) = 0"],
    )
    whole, near, _, mesh = lf.plot(lf.solve(problem, tol=1e-3)).axes[:4]
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("$r$", "$z$")
    assert (near.get_title(), mesh.get_title()) == ("Solution near $r = 1$", "Mesh near $r = 1$")
    assert near.get_xlabel() == r"$(r - 1)\,/\,10^{-6}$"
    image, (left, right, *_) = near.images[0].get_array(), near.images[0].get_extent()
    assert np.abs(image + np.expm1(np.linspace(left, right, image.shape[1]))).max() < 1e-3
