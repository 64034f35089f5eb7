"""On any plane domain: true error <= reported error <= tolerance."""

import numpy as np
import pytest
from scipy.special import i0e, i1e, j0, j1, jn_zeros

import layerfem as lf
from layerfem.fem.mapped.condensation import CondensedJacobian
from shapes import draw_case
from truth import assert_honest, points_in, problem_from

SQUARE = [[0, 1], [0, 1]]
DISK = "disk((0, 0), 1)"


def check(problem, exact, tol=1e-6):
    solution = lf.solve(problem, tol=tol)
    assert_honest(solution, exact, tol, guarantee="estimate")
    return solution


def bessel_layer(r, rate):
    """I0(rate r)/I0(rate)."""
    return i0e(rate * r) / i0e(rate) * np.exp(rate * (r - 1))


@pytest.mark.parametrize("eps", [1e-1, 1e-4, 1e-8])
def test_a_layer_on_a_circle(eps):
    check(lf.load("disk", eps=eps), lambda x, y: 1 - bessel_layer(np.hypot(x, y), 1 / eps))


@pytest.mark.parametrize("eps", [1e-1, 1e-8])
def test_eriksson_and_johnsons_outflow_layer(eps):
    root = np.sqrt(1 + 4 * eps**2 * np.pi**2)
    a, b = (1 + root) / (2 * eps), -2 * eps * np.pi**2 / (1 + root)
    boundary = ["u(0, y) = cos(pi*y)", "u(1, y) = 0", "u_n = 0"]
    problem = problem_from("-eps*(u_xx + u_yy) + u_x = 0", boundary, SQUARE, eps=eps)
    check(problem, f"cos(pi*y)*(exp({b}*(x - 1)) - exp({a}*(x - 1)))/(exp(-{b}) - exp(-{a}))")


def test_a_layer_between_two_doubles_keeps_its_digits_on_a_rectangle():
    problem = problem_from(
        "-1e-20*(u_xx + u_yy) + u_x = 1", ["u = 0 on x^2 = x", "u_n = 0"], SQUARE
    )
    solution = lf.solve(problem, tol=1e-6)
    assert solution.converged
    assert abs(solution("0.99999999999999999999", "0.3") - (1 - np.exp(-1))) <= solution.error


def test_a_cylindrical_pellet_and_its_effectiveness():
    phi = 20
    problem = lf.Problem(
        equation=f"c_rr + c_r/r + c_zz = {phi}^2*c",
        variables=["r", "z"],
        domain=SQUARE,
        boundary=["c_r(0, z) = 0", "c_z(r, 0) = 0", "c = 1"],
        outputs={"eta": "2*integral(r*c)"},
    )
    solution = lf.solve(problem, tol=1e-5)
    j = jn_zeros(0, 3000)
    k = np.hypot(phi, j)
    r, z = np.meshgrid(1 - np.geomspace(1e-3, 1, 12), 1 - np.geomspace(3e-3, 1, 12))
    ends = (np.exp(k * (z[..., None] - 1)) + np.exp(-k * (z[..., None] + 1))) / (1 + np.exp(-2 * k))
    series = (2 * phi**2 * j0(j * r[..., None]) * ends / (j * j1(j) * k**2)).sum(axis=-1)
    assert abs(solution(r, z) - bessel_layer(r, phi) - series).max() <= solution.error <= 1e-5
    eta = 2 * i1e(phi) / (phi * i0e(phi)) + (4 * phi**2 * np.tanh(k) / (j**2 * k**3)).sum()
    assert abs(solution.outputs["eta"].value - eta) <= solution.outputs["eta"].error <= 1e-5 * eta


def shercliffs_series(x, y, Ha):
    """u + B solves w_xx + w_yy + Ha w_y = -1, here by cosines in x; u - B is its mirror image."""
    k = (np.arange(3000) + 0.5) * np.pi
    root = np.hypot(Ha / 2, k)
    up, down = k**2 / (root + Ha / 2), root + Ha / 2
    p, q = np.exp(-2 * up), np.exp(-2 * down)

    def w(y):
        layers = (1 - q) * np.exp(up * (y[..., None] - 1)) + (1 - p) * np.exp(
            -down * (y[..., None] + 1)
        )
        modes = 2 * np.sin(k) / k**3 * np.cos(k * x[..., None])
        return (modes * (1 - layers / (1 - p * q))).sum(axis=-1)

    return np.array([w(y) + w(-y), w(y) - w(-y)]) / 2


def test_shercliffs_duct_against_its_series():
    solution = lf.solve(lf.load("shercliff", Ha=1000), tol=1e-4)
    x, y = np.meshgrid(1 - np.geomspace(1e-3, 1.5, 14), np.geomspace(1e-5, 1.9, 14) - 1)
    errors = abs(solution(x, y) - shercliffs_series(x, y, 1000)).max(axis=(1, 2))
    assert solution.converged
    assert errors[0] <= solution.errors["u"] <= 1.01e-7
    assert errors[1] <= solution.errors["B"] <= 1.01e-7


def test_an_inclusion_with_a_jump_in_diffusion():
    problem = problem_from("-div(where(x^2 + y^2 < 0.25, 1000, 1)*grad(u)) = 4", None, DISK)
    check(problem, "where(x^2 + y^2 < 0.25, 0.75 + (0.25 - x^2 - y^2)/1000, 1 - x^2 - y^2)", 1e-9)


def test_the_singularity_where_a_condition_changes():
    exact = "sqrt((sqrt(x^2 + y^2) + x)/2)"
    boundary = ["u_n = 0 on y = 0 and x > 0", "u = 0 on y = 0", f"u = {exact}"]
    check(problem_from("u_xx + u_yy = 0", boundary, [[-1, 1], [0, 1]]), exact, 1e-3)


def test_bratus_problem_on_a_disk():
    b = 3 - np.sqrt(8)
    check(
        problem_from("u_xx + u_yy + exp(u) = 0", None, DISK), f"log(8*{b}/(1 + {b}*(x^2 + y^2))^2)"
    )


def test_a_double_layer_by_continuation():
    exact = "4*atanh(tanh(1)*exp(-(x + y)/sqrt(2)/1e-3))"
    boundary = ["u = 4 on x + y = 0", "u = 0 on x + y = 2", "u_n = 0"]
    domain = "polygon((0, 0), (1, -1), (2, 0), (1, 1))"
    check(problem_from("1e-6*(u_xx + u_yy) = sinh(u)", boundary, domain), exact, 1e-4)


def test_a_source_that_no_quadrature_point_sees():
    equation = "-(u_xx + u_yy) = 1e8*exp(-((x - 0.3)^2 + (y - 0.2)^2)/1e-8)"
    solution = lf.solve(problem_from(equation, None, DISK), tol=1e-3)
    z, source = -0.4 + 0.1j, 0.3 + 0.2j
    green = np.log(abs((1 - source.conjugate() * z) / (z - source))) / 2
    assert abs(solution(z.real, z.imag) - green) <= solution.error <= 5e-3


def test_a_jump_in_boundary_values_is_left_out_but_no_point_that_is_asked_for():
    boundary = ["u = where(x < 0, 1, 0) on y = 0", "u = atan2(y, x)/pi"]
    problem = problem_from(
        "u_xx + u_yy = 0", boundary, "disk((0, 0), 1) - rectangle((-2, -2), (2, 0))"
    )
    solution = lf.solve(problem, tol=1e-3, at=[(0, 0), (0, 3e-7)])
    assert solution.converged
    assert solution.excluded == "within 1e-7 of (0, 0)"
    x, y = points_in(solution)
    gaps = abs(solution(x, y) - np.arctan2(abs(y), x) / np.pi)
    assert gaps[np.hypot(x, y) >= 1e-7].max() <= solution.error <= 1e-3


@pytest.mark.parametrize(
    ("name", "settings", "mirror"),
    [("hemker", {"eps": 4e-3}, np.conj), ("l-shape", {}, lambda z: -1j * np.conj(z))],
)
def test_range_and_symmetry(name, settings, mirror):
    solution = lf.solve(lf.load(name, **settings), tol=1e-2)
    x, y = (coordinate[::5] for coordinate in points_in(solution))
    u, image = solution(x, y), mirror(x + 1j * y)
    assert solution.converged
    assert -solution.error <= u.min() < u.max() <= 1 + solution.error
    assert abs(u - solution(image.real, image.imag)).max() <= 2 * solution.error


def test_a_corner_layer_that_reaches_far_beyond_the_walls_layer():
    boundary = ["u = 0 on x = 1", "u = 1 on y = 1", "u_n = 0"]
    problem = problem_from("-1e-6*(u_xx + u_yy) + 0.1*x*u_x - u_y = 0", boundary, SQUARE)
    rough, fine = (lf.solve(problem, tol=tol) for tol in (1e-2, 1e-4))
    x, y = np.meshgrid(1 - np.geomspace(2e-6, 1e-3, 20), 1 - np.geomspace(1e-6, 1, 60))
    assert rough.converged and fine.converged
    assert abs(rough(x, y) - fine(x, y)).max() <= rough.error


@pytest.mark.parametrize("seed", [2, 3, 6, 8])
def test_manufactured_problems(seed):
    case = draw_case(seed)
    check(case.problem, case.exact, case.tol)


@pytest.mark.parametrize("radial", ["(r*c_r)_r/r", "1/r*d/dr(r*dc/dr)", "c_rr + c_r/r"])
def test_an_axis_in_any_spelling(radial):
    def cylinder(on_axis):
        return lf.Problem(
            equation=f"{radial} + c_zz = 5*c",
            domain=[[0, 1], [0, 1]],
            boundary=["c = besseli(0, 2*r)*cosh(z) on r = 1 or z = 1", on_axis],
        )

    solution, r = lf.solve(cylinder("c_n = 0"), tol=1e-6), np.linspace(0, 1, 50)
    assert solution.converged
    assert np.abs(solution(r, 1 - r) - np.i0(2 * r) * np.cosh(1 - r)).max() <= solution.error
    with pytest.raises(lf.InputError, match="on an axis"):
        lf.solve(cylinder("c_n = 1"))


@pytest.mark.parametrize("seed", [135, 165])
def test_a_rising_reaction_needs_no_resolved_start(seed):
    case = draw_case(seed)
    assert_honest(lf.solve(case.problem, tol=1e-2), case.exact, 1e-2, guarantee="estimate")


@pytest.fixture
def richer_solves(monkeypatch):
    """Multiplies the corrections of the estimate's richer solve, which has degree 10."""

    def spoil(factor):
        def solve(self, residual, solve=CondensedJacobian.solve):
            return solve(self, residual) * (factor if self._assembler.dofs.shape[1] > 10 else 1)

        monkeypatch.setattr(CondensedJacobian, "solve", solve)

    return spoil


def test_failed_factors_are_not_taken_for_agreement(richer_solves):
    richer_solves(np.nan)
    with pytest.raises(lf.SolverError):
        lf.solve(lf.load("disk", eps=1e-3), tol=1e-6)


def test_nor_are_poor_ones(richer_solves):
    sound = lf.solve(lf.load("disk", eps=1e-3), tol=1e-6)
    richer_solves(2.0)
    assert lf.solve(lf.load("disk", eps=1e-3), tol=1e-6).error >= sound.error / 2
