"""Problems drawn from the grammar of formulas, in pairs of equivalent forms.

No answer is known. The two forms must agree within their errors, and share their outcome.
"""

import random
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import layerfem as lf

FORMS = ("mirrored", "shifted", "rescaled", "doubled", "where", "certified")
TOLERANCES = 1e-3, 1e-5, 1e-7
PAIRS_PER_CASE = 5


class Formulas:
    """Random formulas in `X`, each defined on the whole real line."""

    def __init__(self, draw, left, right):
        self.draw, self.left, self.right = draw, left, right

    def number(self):
        return f"{self.draw.randint(2, 40) / 10}"

    def small(self, most=5):
        return f"1e-{self.draw.randint(1, most)}"

    def place(self):
        share = Fraction(self.draw.randint(1, 99), 100)
        irrational = self.draw.choice(["", "", "", " + sqrt(2)/1000"])
        return f"({self.left + (self.right - self.left) * share}{irrational})"

    def comparison(self):
        sign = self.draw.choice(["<", "<", ">", "<=", ">="])
        if self.draw.random() < 0.2:
            return f"sin({self.number()}*X) {sign} {self.draw.randint(1, 8) / 10}"
        return f"X {sign} {self.place()}"

    def expand(self, rules, depth):
        """Fill one of the rules; the first two must need no recursion."""
        parts = {
            "e": lambda: f"({self.any(depth - 1)})",
            "p": lambda: f"({self.positive(depth - 1)})",
            "n": self.number,
            "w": self.small,
            "a": self.place,
            "l": lambda: f"({self.left})",
            "c": self.comparison,
        }
        rule = self.draw.choice(rules if depth > 0 else rules[:2])
        return re.sub(r"\{(\w)\}", lambda match: parts[match[1]](), rule)

    def any(self, depth=2):
        return self.expand(ANY, depth)

    def positive(self, depth=1):
        return self.expand(POSITIVE, depth)

    def nonnegative(self, depth=1):
        return self.expand(NONNEGATIVE, depth)


ANY = (
    *("{n}", "X - {a}", "{p}", "{e} + {e}", "{e} - {e}", "{e}*{e}", "{e}/{p}", "{e}^2", "{e}^3"),
    *("sin({n}*{e})", "cos({e})", "atan({e})", "erf({e})", "exp(-{e}^2)", "sinh(tanh({e}))"),
    *("log({p})", "sqrt({p})", "{p}^{n}/({p} + 9)^2", "abs({e})", "min({e}, {e})", "max({e}, 0)"),
    *("where({c}, {e}, {e})", "where({c}, 0, {e})", "tanh((X - {a})/{w})", "abs(X - {a})^1.5"),
    *("exp(-((X - {a})/{w})^2)", "1/(1 + ((X - {a})/{w})^2)", "exp(-abs(X - {a})/{w})"),
    *("max(X - {a}, 0)^0.5", "((1/(1 + (X - {a})^2))^999)^999", "erfc({e})", "asinh({e})"),
)
POSITIVE = (
    *("{n}", "1 + X^2", "1 + {e}^2", "2 + sin({n}*{e})", "exp(tanh({e}))", "{p} + {p}"),
    *("{p}/{p}", "where({c}, {p}, {p})", "max({e}, {n})", "{n} + abs({e})", "cosh(atan({e}))"),
)
NONNEGATIVE = (
    *("0", "{n}", "{p}", "{p}", "where({c}, 0, {p})", "max(X - {a}, 0)", "(X - {a})^2"),
    "{w}^3*{p}",
)
SOURCES = (
    *("1/sqrt(abs(X - {a}))", "log(abs(X - {a}))", "exp(-((X - {a})/1e-11)^2)/1e-11"),
    *("1/sqrt(X - {l})", "exp(({l} - X)/1e-12)/1e-12", "exp(-log((X - {l})/{w})^2)/(X - {l})"),
)
"""Sources that are unbounded, or that have their weight where no sample falls."""

NONLINEAR = "U^3", "tanh(U)", "U*abs(U)", "atan(U)", "U/sqrt(1 + U^2)"


@dataclass(frozen=True)
class Case:
    """A problem in the letters X, U, P for u' and Q for u''; D(...) is a derivative.

    Attributes:
        conditions: At the left and at the right end.
        reaction: The coefficient of U, which stands in the equation as C.
        provable: Whether it has none of `SOURCES`, most of which certificates do not cover.
    """

    equation: str
    reaction: str
    conditions: tuple[str, str]
    ends: tuple[Fraction, Fraction]
    provable: bool


def draw_case(draw):
    """A problem that has a maximum principle, and so exactly one solution."""
    left = Fraction(draw.choice([0, 0, 0, -1, 1]))
    right = left + Fraction(draw.choice(["1", "1", "2", "0.5", "3"]))
    formulas = Formulas(draw, left, right)
    eps = draw.choice(["1", "1", formulas.small(3), formulas.small(10)])
    k = f"{eps}*({formulas.positive(draw.choice([0, 0, 1]))})"
    power = draw.choice([0] * 10 + [1, 2])
    radius = f"(X - ({left}))"
    if not power:
        diffusion = draw.choice([f"-{k}*Q", f"-D({k}*P)"])
    else:
        weight = f"{radius}^{power}"
        diffusion = draw.choice([f"-{k}*(Q + {power}*P/{radius})", f"-D({weight}*{k}*P)/{weight}"])
    equation, reaction = f"{diffusion} + C*U", formulas.nonnegative()
    convection = draw.random()
    if not power and convection < 0.2:
        equation += f" {draw.choice('+-')} ({formulas.positive()})*P"
    elif not power and convection < 0.3:
        equation, reaction = f"{equation} + ({formulas.any(1)})*P", formulas.positive()
    if draw.random() < 0.08:
        equation += f" + {draw.choice(NONLINEAR)}"
        reaction = formulas.positive()
    equation += f" = {formulas.any()}"
    if singular := draw.random() < 0.04:
        equation += f" + {formulas.expand(SOURCES, 1)}"

    def condition(normal, kinds):
        value, rate = formulas.any(1), formulas.positive()
        rate += draw.choice([""] * 6 + [" + 1e9", f")*({formulas.small(14)}"])
        rules = {
            "value": f"U = {value}",
            "slope": f"P = {value}",
            "robin": f"{normal}*P = ({rate})*(({value}) - U)",
        }
        return rules[draw.choice(kinds)]

    # Convection away from a Neumann end would make the solution exponentially large.
    held = ["value", "value", "robin"]
    free = held + ["slope"] * (convection >= 0.2 and not power)
    first = "P = 0" if power else condition(-1, free)
    second = condition(1, held if first.startswith("P") and reaction == "0" else free)
    return Case(equation, reaction, (first, second), (left, right), not singular)


@dataclass(frozen=True)
class Form:
    """A case in the variables x and u, where X = origin + stretch*x and U = scale*u."""

    case: Case
    origin: Fraction = Fraction(0)
    stretch: Fraction = Fraction(1)
    scale: Fraction = Fraction(1)
    doubled: bool = False
    certify: bool = False

    def place(self, original):
        return (original - self.origin) / self.stretch

    def text(self, template, name, at=""):
        def times(factor, term):
            return term if factor == 1 else f"(({factor})*{term})"

        x = times(self.stretch, "x")
        letters = {
            "X": f"({self.origin} + {x})" if self.origin else x,
            "U": times(self.scale, f"{name}{at}"),
            "P": times(self.scale / self.stretch, f"{name}'{at}"),
            "Q": times(self.scale / self.stretch**2, f"{name}''"),
        }
        template = template.replace("C", f"({self.case.reaction})")
        if "D(" in template:
            start = template.index("D(")
            stop = template.index("P)", start) + 2
            derivative = times(1 / self.stretch, f"{template[start + 1 : stop]}'")
            template = template[:start] + derivative + template[stop:]
        return re.sub("[XUPQ]", lambda match: letters[match[0]], template)

    def keys(self):
        """The arguments of `lf.Problem`."""
        names, ends = "uv" if self.doubled else "u", [self.place(end) for end in self.case.ends]
        equations = [self.text(self.case.equation, name) for name in names]
        if self.doubled:
            # The exchange vanishes where u = v, and keeps the maximum principle.
            equations = [f"{a} - {b} {e}" for a, b, e in zip("uv", "vu", equations, strict=True)]
        return {
            "equation": equations,
            "domain": [str(end) for end in sorted(ends)],
            "boundary": [
                self.text(condition, name, f"({end})")
                for name in names
                for condition, end in zip(self.case.conditions, ends, strict=True)
            ],
            "unknowns": list(names),
        }

    def solve(self, tol):
        """The solution, or the error that refuses it."""
        try:
            return lf.solve(lf.Problem(**self.keys()), tol=tol, certify=self.certify)
        except lf.LayerfemError as error:
            return error


def equivalent(case, name, draw):
    """One of `FORMS` of a case."""
    match name:
        case "mirrored":
            return Form(case, draw.choice([sum(case.ends), Fraction(0)]), Fraction(-1))
        case "shifted":
            return Form(case, Fraction(draw.choice(["0.37", "-5", "1000", "-1/3", "1e7"])))
        case "rescaled":
            stretch, scale = (Fraction(10) ** draw.randint(-9, 9) for _ in range(2))
            return Form(case, stretch=stretch, scale=scale * draw.choice([1, -1]))
        case "doubled":
            return Form(case, doubled=True)
        case "where":
            place = Formulas(draw, *case.ends).place()
            same = f"where(X < {place}, {case.reaction}, {case.reaction})"
            return Form(replace(case, reaction=same))
    return Form(case, certify=True)


@dataclass(frozen=True)
class Pair:
    """Two forms of one problem, and the solution or the refusal of each."""

    name: str
    forms: tuple[Form, Form]
    results: tuple

    @property
    def outcomes(self):
        """For each form: its guarantee, or else "not converged" or "refused"."""
        return [
            "refused"
            if isinstance(r, Exception)
            else r.guarantee
            if r.converged
            else "not converged"
            for r in self.results
        ]

    @property
    def disagreement(self):
        """The largest difference over the sum of the errors, at nodes and in cells of both."""
        points = set()
        for form, solution in zip(self.forms, self.results, strict=True):
            grid = solution.grid
            for cell in {*range(0, grid.cells, 1 + grid.cells // 12), grid.cells - 1}:
                start, stop = grid.exact(cell), grid.exact(cell + 1)
                points |= {form.origin + form.stretch * x for x in (start, (2 * start + stop) / 3)}
        points = [*points, *self.forms[0].case.ends]
        sides = []
        for form, solution in zip(self.forms, self.results, strict=True):
            rows = solution.precise([form.place(x) for x in points]).reshape(-1, len(points))
            values = [[form.scale * Fraction(value) for value in row] for row in rows]
            sides.append((values, abs(form.scale) * Fraction(solution.error)))
        ((first,), first_error), (rows, second_error) = sides
        gap = max(abs(a - b) for row in rows for a, b in zip(first, row, strict=True))
        return float(gap and gap / (first_error + second_error))

    def __str__(self):
        return "\n".join(
            f"{form.keys()}\n  -> {result!r} {getattr(result, 'reason', '')}"
            for form, result in zip(self.forms, self.results, strict=True)
        )


@lru_cache(maxsize=1)
def _original(number):
    draw = random.Random(f"case {number}")
    form = Form(draw_case(draw))
    return form, form.solve(draw.choice(TOLERANCES))


def draw_pair(seed, name=None):
    """Solve a case and an equivalent form of it, each to a tolerance of its own.

    Runs of `PAIRS_PER_CASE` seeds share their case, which saves its solve.
    """
    draw, (form, result) = random.Random(seed), _original(seed // PAIRS_PER_CASE)
    # A system costs as much as three solves, and a proof as ten.
    name = name or draw.choices(FORMS, weights=(12, 12, 12, 4, 12, 1))[0]
    if name == "certified" and not form.case.provable:
        name = "mirrored"
    other = equivalent(form.case, name, draw)
    return Pair(name, (form, other), (result, other.solve(draw.choice(TOLERANCES))))
