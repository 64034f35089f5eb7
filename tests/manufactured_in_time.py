"""Seeded time-dependent problems with known solutions, and their true error.

Solutions are evaluated by NumPy from their text, in long doubles.
"""

import random
from dataclasses import dataclass

import numpy as np
from scipy import special

import layerfem as lf

_NAMES = {name: getattr(np, name) for name in ("exp", "sqrt", "sin", "cos", "tanh", "where")}
_NAMES |= {"pi": 4 * np.arctan(np.longdouble(1)), "erf": lambda z: special.erf(z.astype(float))}


def true_errors(solution, exact, **parameters):
    """For each unknown: the largest error in every cell, at the start, inside and end of steps."""
    history, worst = solution.field, np.zeros(len(exact))
    shares = np.sin(np.linspace(0, np.pi / 2, 15)) ** 2
    for slab in history.slabs[:: 1 + len(history.slabs) // 25]:
        for s in 1e-3, 0.11, 0.52, 1.0:
            t = min(float(slab.mesh.origin) + slab.mesh.times(s), float(history.end))
            grid = slab.mesh.grid_at(s)
            x = np.clip(grid.nodes[:-1, None] + grid.widths[:, None] * shares, *grid.nodes[[0, -1]])
            values = np.reshape(solution(x, t), (len(exact), *x.shape))
            names = {"x": x.astype(np.longdouble), "t": np.longdouble(t), **parameters}
            for i, formula in enumerate(exact):
                with np.errstate(all="ignore"):
                    truth = eval(formula.replace("^", "**"), _NAMES, names)
                worst[i] = max(worst[i], np.nan_to_num(np.abs(truth - values[i]), nan=np.inf).max())
    return worst


def assert_honest(solution, exact, tol=1e-8, guarantee="bound", **parameters):
    """Check that true error <= reported error <= tolerance."""
    exact = [exact] if isinstance(exact, str) else exact
    assert solution.converged, solution.reason
    assert solution.guarantee == guarantee, solution.reason
    reported = np.array(list(solution.errors.values()))
    assert (true_errors(solution, exact, **parameters) <= reported).all()
    assert (reported <= tol * solution.field.sizes).all()


@dataclass
class Case:
    kind: str
    problem: lf.Problem
    exact: list[str]
    tol: float


def _case(operators, exact, conditions=("@ = #",), domain=(0, 1), initial=None):
    """In operators and conditions, u and v are the unknowns; @ is each, and # its solution."""

    def known(text):
        for name, formula in zip("uv", exact, strict=False):
            for ending in "_xx", "_x", "_t", "":
                text = text.replace(f"{{{name}{ending}}}", f"({formula}){ending}")
        return text

    def plain(text):
        return text.replace("{", "").replace("}", "")

    boundary = [
        condition.replace("@", name).replace("#", formula)
        for condition in conditions
        for name, formula in list(zip("uv", exact, strict=False))[: None if "@" in condition else 1]
    ]
    keys = {
        "equation": [f"{plain(o)} = {0 if initial else known(o)}" for o in operators],
        "boundary": [known(condition) for condition in boundary],
        "initial": initial or exact,
        "unknowns": list("uv"[: len(exact)]),
        "domain": domain,
    }
    return keys, exact


class _Draw(random.Random):
    """All numbers are exact in binary, so that both sides read the same problem."""

    def number(self, low, high):
        return round(self.uniform(low, high) * 64) / 64

    def width(self, most):
        return f"(1/{2 ** self.randint(2, most)})"

    def wave(self):
        a, b, c = self.number(0.2, 1), self.number(1, 4), self.number(-4, 4)
        return f"{a}*sin({b}*x + ({c})*t + {self.number(0, 3)})"

    def growth(self):
        return f"(1 + {self.number(0.1, 0.8)}*sin({self.number(1, 4)}*t))"

    def reaction(self):
        w = self.width(24)
        u = f"{self.wave()} + {self.growth()}*exp(-x/{w}) + t*exp((x - 1)/{w})"
        return _case([f"{{u_t}} - {w}^2*{{u_xx}} + (1 + x*t)*{{u}}"], [u])

    def convection(self):
        w, b = self.width(20), self.number(0.5, 2)
        u = f"{self.wave()} + {self.growth()}*exp({b}*(x - 1)/{w})"
        return _case([f"{{u_t}} - {w}*{{u_xx}} + {b}*{{u_x}} + ({self.number(-1, 2)})*{{u}}"], [u])

    def jump(self):
        m, k = self.number(0.2, 0.8), self.width(10)
        wave = f"{self.growth()}*sin(2*(x - {m}))"
        u = f"t + {wave}*where(x < {m}, {k}, 1)"
        keys, exact = _case(["{u_t}"], [u])
        keys["equation"][0] += f" + (where(x < {m}, 1, {k})*u_x)_x + 4*{k}*{wave}"
        return keys, exact

    def radial(self):
        w, n = self.width(12), self.choice([1, 2])
        u = f"cos({self.number(1, 3)}*x^2 + t) + {self.growth()}*exp((x^2 - 1)/{w})"
        operator = f"{{u_t}} - {w}^2/x^{n}*(x^{n}*{{u_x}})_x + {{u}}"
        return _case([operator], [u], ["u_x(0) = 0", "u(1) = #"])

    def flux(self):
        w, a = self.width(12), self.number(0.1, 4)
        u = f"{self.wave()} + {self.growth()}*exp(-x/{w})"
        conditions = [f"{w}*u_x(0) - {a}*u(0) = {w}*{{u_x}} - {a}*{{u}}", "u_x(1) = {u_x}"]
        return _case([f"(1 + x^2 + t)*{{u_t}} - {w}^2*{{u_xx}}"], [u], conditions)

    def periodic(self):
        u = f"exp({self.number(0.3, 1)}*sin(2*pi*x - {self.number(0, 5)}*t))"
        operator = f"{{u_t}} - {self.width(14)}*{{u_xx}} + {self.number(0, 1)}*{{u_x}}"
        return _case([operator], [u], ["u(0) = u(1)", "u_x(0) = u_x(1)"])

    def rough(self):
        w, m, b, c = self.width(14), self.number(0.2, 0.5), self.number(0, 0.25), self.number(0, 2)
        u = f"exp(-{c}*t)*erf((x - {m} - {b}*t)/(2*{w}*sqrt(t + 1e-300)))"
        operator = f"{{u_t}} - {w}^2*{{u_xx}} + {b}*{{u_x}} + {c}*{{u}}"
        return _case([operator], [u], initial=[f"where(x < {m}, -1, 1)"])

    def front(self):
        w, path = self.width(14), f"{self.number(0.2, 0.4)} + {self.number(0.1, 0.4)}*t^2"
        u = f"{self.number(0, 0.5)}*x*t + tanh((x - ({path}))/{w})"
        return _case([f"{{u_t}} - {w}^2*{{u_xx}} + {{u}}"], [u])

    def shock(self):
        w, a, v = self.width(14), self.number(0.25, 1), self.number(-0.3, 0.3)
        u = f"({v}) - {a}*tanh({a}*(x - 0.5 - ({v})*t)/(2*{w}))"
        return _case([f"{{u_t}} - {w}*{{u_xx}} + {{u}}*{{u_x}}"], [u], initial=[u])

    def semilinear(self):
        w = self.width(16)
        u = f"{self.wave()} + {self.growth()}*exp(-x/{w})"
        term = self.choice(["{u}^3", "exp({u})", "{u}^3 - {u}", "sin({u})"])
        return _case([f"{{u_t}} - {w}^2*{{u_xx}} + {term}"], [u])

    def quasilinear(self):
        operator = f"(1 + {{u}}^2/4)*{{u_t}} - {self.width(6)}*((1 + {{u}}^2)*{{u_x}})_x"
        return _case([operator], [self.wave()])

    def system(self):
        w = self.width(12)
        exact = [f"{self.wave()} + t*exp(-x/{w})", self.wave()]
        first = f"{{u_t}} - {w}^2*{{u_xx}} + {{u}} + ({self.number(-1, 1)})*{{v}}"
        return _case([first, "{v_t} - {v_xx} + {u}*{v}"], exact)

    def traps(self):
        w, k = self.width(10), 2 ** self.randint(0, 8)
        exact = [f"{self.wave()} + t*exp(-x/{w})", self.wave()]
        exchange = f"{k}*({{u}} - {{v}})"
        operators = [f"{{u_t}} - {w}^2*{{u_xx}} + {exchange}", f"{{v_t}} - {exchange}"]
        return _case(operators, exact, ["u = #"])

    def elliptic(self):
        operators = [f"{{u_t}} - {self.width(5)}*{{u_xx}} + {{u}}*{{v_x}}", "-{v_xx} - {u}"]
        return _case(operators, [self.wave(), self.wave()])


KINDS = (
    *("reaction", "convection", "jump", "radial", "flux", "periodic", "rough", "front", "shock"),
    *("semilinear", "quasilinear", "system", "traps", "elliptic"),
)


def draw(seed, loosest=3, tightest=9):
    """The case of a seed; the kinds take turns."""
    source, kind = _Draw(seed), KINDS[seed % len(KINDS)]
    keys, exact = getattr(source, kind)()
    problem = lf.Problem(time=(0, source.number(0.25, 1)), **keys)
    return Case(kind, problem, exact, 10.0 ** -source.randint(loosest, tightest))
