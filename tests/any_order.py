"""Drawn problems of order 1 to 4 and on the half-line, each in forms that have one solution.

The solution is a sum of terms whose derivatives are known, and the source is made from them.
"""

import math
import random
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import layerfem as lf
from truth import closed_form

KINDS = (
    "first",
    "periodic",
    "third",
    "fourth",
    "reaction",
    "convection",
    "algebraic",
    "foundation",
)
FORMS = ("plain", "renamed", "reduced", "mapped")


@dataclass
class Case:
    """sum(coefficients[k] * u^(k)) + cubic * u^3 = source, with `{x}` for the coordinate.

    Each condition is a list of (factor, order, place), whose sum has the value of the solution's.
    """

    kind: str
    coefficients: list[str]
    cubic: float
    derivatives: list[str]
    conditions: list[list[tuple[float, int, float]]]
    limit: float | None
    tol: float

    @property
    def forms(self):
        mapped = self.limit is not None and len(self.coefficients) == 3
        return FORMS if mapped else FORMS[:-1]

    def problem(self, form):
        order = len(self.coefficients) - 1
        x, names = "x", ["u" + "'" * k for k in range(order + 1)]
        terms, equations, more = names, [], {}
        if form == "renamed":
            x, names = "r", ["theta" + "'" * k for k in range(order + 1)]
            terms, more = (
                ["theta", *(f"theta_{'r' * k}" for k in range(1, order + 1))],
                {"variables": ["r"]},
            )
        elif form == "reduced":
            names = ["u", "p", "q", "w"][:order]
            terms = [*names, f"{names[-1]}'"]
            equations = [f"{a}' = {b}" for a, b in pairwise(names)]
            more = {"unknowns": names}
        elif form == "mapped":
            x, terms = "(x/(1 - x))", ["u", "(1 - x)^2*u'", "((1 - x)^4*u'' - 2*(1 - x)^3*u')"]

        def operator(derivatives):
            linear = " + ".join(
                f"({a})*({d})" for a, d in zip(self.coefficients, derivatives, strict=True)
            )
            return (
                linear + (f" + {self.cubic}*({derivatives[0]})^3" if self.cubic else "")
            ).format(x=x)

        equations.append(f"{operator(terms)} = {operator(self.derivatives)}")
        infinity = "1" if form == "mapped" else "inf"
        boundary = []
        for condition in self.conditions:
            read = [
                f"({a})*{names[k]}({infinity if at == math.inf else at})" for a, k, at in condition
            ]
            known = [f"({a})*({self._value(k, at)})" for a, k, at in condition]
            boundary.append(f"{' + '.join(read)} = {' + '.join(known)}")
        domain = (0, 1 if self.limit is None or form == "mapped" else math.inf)
        return lf.Problem(equation=equations, domain=domain, boundary=boundary, **more)

    def exact(self, form):
        """For each unknown of a form: its closed form."""
        count = len(self.coefficients) - 1 if form == "reduced" else 1
        functions = [closed_form(d.format(x="x")) for d in self.derivatives[:count]]
        if form == "mapped":
            return [
                lambda s: functions[0](s / (1 - s)) if s < 1 else closed_form(str(self.limit))(s)
            ]
        return functions

    def beyond(self, solution):
        """Points past the cut of a half-line."""
        cut = solution.grid.anchors[-1]
        far = math.isinf(solution.problem.domain[1])
        return [cut * Fraction(3, 2) ** k for k in range(1, 60, 4)] if far else []

    def _value(self, order, at):
        if at == math.inf:
            return 0 if order else self.limit
        return self.derivatives[order].format(x=f"({at})")


def draw_case(seed):
    rng, kind = random.Random(seed), KINDS[seed % len(KINDS)]

    def size(low=0.5, high=2.0):
        return round(rng.uniform(low, high), 2)

    def signed():
        return rng.choice([-1, 1]) * size()

    def layer(at, side, weak=0):
        """exp(-distance/width), scaled so that its derivative `weak` is of order 1."""
        a = f"{signed()}*{width}^{weak}"
        shape = f"exp(({-side})*({{x}} - {at})/{width})"
        return [f"{a}*({-side}/{width})^{k}*{shape}" for k in range(5)]

    def wave(frequency):
        a, phase = signed(), size()
        return [
            f"{a}*({frequency})^{k}*sin({frequency}*{{x}} + {phase} + {k}*pi/2)" for k in range(5)
        ]

    def power(p):
        a = signed()
        factors = [math.prod(-p - j for j in range(k)) for k in range(5)]
        return [f"{a}*({factor})/(1 + {{x}})^{p + k}" for k, factor in enumerate(factors)]

    def at(place, *orders):
        return [[(1, order, place)] for order in orders]

    width = f"{size(1, 9)}e-{rng.randint(1, 9)}"
    slow = [f"{signed()}" + f"*(-{(rate := size(0.1, 3))})^0*exp(-{rate}*{{x}})"]
    slow = [f"(-{rate})^{k}*{slow[0]}" for k in range(5)]
    varying, limit = f"{size(1, 2)} + {size(0, 0.9)}*cos({size()}*{{x}})", None
    if kind in KINDS[4:]:
        varying, limit = f"{size()} + {size(0, 1)}/(1 + {{x}})", rng.choice([0, signed()])
    cubic, smooth = rng.choice([0, size()]), wave(size(1, 9))
    ends = at(0, 0) + at(math.inf, 0)
    if kind == "first":
        coefficients, parts, conditions = [varying, width], [smooth, layer(0, 1)], at(0, 0)
    elif kind == "periodic":
        coefficients, parts = [varying, "0", f"-{width}^2"], [smooth, layer(0, 1), layer(1, -1)]
        conditions = [[(1, k, 0), (-1, k, 1)] for k in (0, 1)]
    elif kind == "third":
        coefficients, parts = (
            ["0", varying, "0", f"-{width}^2"],
            [smooth, layer(0, 1, 1), layer(1, -1, 1)],
        )
        conditions, cubic = at(0, 1) + at(1, 1) + at(rng.choice([0, 0.25, 1]), 0), 0
    elif kind == "fourth":
        weak = rng.choice([1, 2])  # Clamped, or simply supported.
        coefficients = [f"{size()}", "0", f"-({varying})", "0", f"{width}^2"]
        parts = [smooth, layer(0, 1, weak), layer(1, -1, weak)]
        conditions = at(0, 0, weak) + at(1, 0, weak)
    elif kind == "reaction":
        coefficients, parts, conditions = [varying, "0", f"-{width}^2"], [slow, layer(0, 1)], ends
    elif kind == "convection":
        coefficients = [rng.choice(["0", varying]), f"-{size()}", f"-{width}"]
        parts, conditions, cubic = [slow, layer(0, 1)], ends, cubic * (coefficients[0] != "0")
    elif kind == "algebraic":
        coefficients, conditions = [varying, "0", f"-{width}^2"], ends
        parts = [power(rng.choice([1, 1.5, 2, 3])), layer(0, 1)]
    else:
        coefficients, parts = (
            [varying, "0", f"-{size()}", "0", f"{width}^2"],
            [slow, layer(0, 1, 1)],
        )
        conditions = at(0, 0, 1) + at(math.inf, 0, 1)
    parts.append([str(limit or 0), *"0000"])
    derivatives = [" + ".join(f"({part[k]})" for part in parts) for k in range(len(coefficients))]
    return Case(
        kind, coefficients, cubic, derivatives, conditions, limit, 10.0 ** -rng.randint(4, 11)
    )
