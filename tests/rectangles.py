"""Problems on rectangles."""

import numpy as np

from truth import problem_from

LAPLACE = "-s^2*(u_xx + u_yy)"
LAYERS = "(1 - exp(-x/s))*(1 - exp((x - 1)/s))*(1 - exp(-y/s))*(1 - exp((y - 1)/s))"
UNIT = (0, 1), (0, 1)


def problem(equation, boundary=("u = 0",), domain=UNIT, **more):
    return problem_from(equation, list(boundary), domain, **more)


def manufactured(operator, exact, boundary=None, **options):
    boundary = boundary or [f"u = {exact}"]
    return problem(f"{operator} = manufactured", boundary, exact=exact, **options)


def random_case(seed):
    """A manufactured problem of any supported kind, and its solution as text."""
    draw = np.random.default_rng(seed)

    def pick(*choices):
        return choices[draw.integers(len(choices))]

    # Ends that doubles hold exactly, so that NumPy's x - a is exact too.
    a, c, width, height = pick(0, -1, 2), pick(0, 0.5), pick(1, 2**-10, 4), pick(1, 2**-9, 0.5)
    X, Y = f"((x - ({a}))/{width})", f"((y - {c})/{height})"
    s = float(f"{10 ** draw.uniform(-8, 0):.2g}")
    t = pick(s, s, 1.0, s**0.5)
    left, right, bottom, top = np.round(draw.uniform(-1, 1, 4), 2)
    exact = (
        f"cos({draw.integers(1, 6)}*{X} + {Y}) + ({left})*exp(-{X}/s)*(1 + {Y})"
        f" + ({right})*exp(({X} - 1)/s) + ({bottom})*exp(-{Y}/t)*(1 + ({top})*exp(({X} - 1)/s))"
    )
    exact += pick("", "", f" + exp(-(({X} - 0.375)^2 + ({Y} - 0.625)^2)/1e-{pick(3, 8, 12)})")
    lower = pick(
        "u",
        f"(1 + {X}*{Y} + sin(3*{X})^2)*u",
        f"where({X} < 0.25, 3, 1)*where({Y} < 0.75, 1, 2)*u",
        "u + u^3/4",
        f"exp(u/2) + {Y}*u",
    )
    exact, size = f"A*({exact})", 1 if "^3" in lower or "exp" in lower else pick(1, 1e-9, 1e6)
    flux = f"A*({right})/s"  # The x-derivative on the right side is long; a simple part is added.
    slope = (
        f"(-A*{exact[7]}*sin({exact[7]} + {Y}) - A*({left})/s*exp(-1/s)*(1 + {Y}) + {flux}"
        f" + A*({bottom})*({top})/s*exp(-{Y}/t))/{width}"
    )
    value, b, d = exact.replace(X, "1"), a + width, c + height
    boundary = [f"u({a}, y) = {exact}", f"u(x, {c}) = {exact}", f"u(x, {d}) = {exact}"]
    conditions = [f"u({b}, y) = {exact}"]
    if "0.375" not in exact:
        conditions += [
            f"u_x({b}, y) = {slope}",
            f"u_x({b}, y) = {slope} + (1 + {Y})/s*({value} - u({b}, y))",
        ]
    operator = f"-(s*{width})^2*u_xx - (t*{height})^2*u_yy + {lower}"
    domain = (a, b), (c, d)
    return manufactured(
        operator, exact, [*boundary, pick(*conditions)], domain=domain, s=s, t=t, A=size
    ), exact
