"""Seeded manufactured problems on drawn shapes.

A solution is a smooth part plus one feature: a layer at a wall, a front, a peak or a corner
singularity. Its formula is also its boundary data, and is differentiated by the parser.
"""

import math
import random
from typing import NamedTuple

import layerfem as lf

SHAPES = ("disk", "ellipse", "polygon", "ring", "notch", "lens", "rectangle")
OPERATORS = ("reaction", "convection", "anisotropic", "semilinear", "robin", "system")


class Case(NamedTuple):
    kind: str
    problem: lf.Problem
    exact: list[str]
    tol: float


def _shape(draw, name, x, y):
    """The domain, a function that is zero on a wall and positive inside, and a corner or None."""
    a, b = (round(draw.uniform(0.7, 1.5), 2) for _ in range(2))
    disk, inside = f"disk(({x}, {y}), {a})", f"({a}^2 - (x - {x})^2 - (y - {y})^2)"
    if name == "disk":
        return disk, inside, None
    if name == "ellipse":
        level = f"(1 - ((x - {x})/{a})^2 - ((y - {y})/{b})^2)"
        return f"ellipse(({x}, {y}), {a}, {b})", level, None
    if name == "ring":
        hole = f"disk(({x} + {b}/8, {y}), {a}/3)"
        return f"{disk} - {hole}", f"((x - {x} - {b}/8)^2 + (y - {y})^2 - ({a}/3)^2)", None
    if name == "notch":
        return f"{disk} - rectangle(({x}, {y} + {a}/5), (4, 4))", inside, (x, f"({y} + {a}/5)")
    if name == "lens":
        cap = f"disk(({x} + {a}, {y} + {b}/5), {a}*0.6)"
        return f"rectangle(({x}, {y} - 1), ({x} + {a}, {y} + 1.4)) + {cap}", f"(x - {x})", None
    if name == "rectangle":
        return f"rectangle(({x}, {y}), ({x} + {a}, {y} + {b}))", f"({x} + {a} - x)", (x, y)
    count = draw.randint(3, 6)
    angles = [2 * math.pi * (k + draw.uniform(0, 0.4)) / count for k in range(count)]
    corners = [(round(x + a * math.cos(t), 2), round(y + b * math.sin(t), 2)) for t in angles]
    (x0, y0), (x1, y1) = corners[:2]
    level = f"(({x1} - {x0})*(y - {y0}) - ({y1} - {y0})*(x - {x0}))"
    return f"polygon({', '.join(map(str, corners))})", level, corners[2]


def _feature(draw, level, corner, width, centre):
    kind = draw.choice(["layer"] * 6 + ["front", "peak", "corner" if corner else "layer"])
    x, y = (round(c + draw.uniform(0.05, 0.4), 2) for c in centre)
    if kind == "front":
        slope, thickness = draw.uniform(-1, 1), 10 ** draw.uniform(-2.5, -1)
        return kind, f"tanh((x - {x} + {slope:.1f}*(y - {y}))/{thickness:.1e})"
    if kind == "peak":
        return kind, f"exp(-((x - {x})^2 + (y - {y})^2)/{10 ** draw.uniform(-5, -2):.1e})"
    if kind == "corner":
        power = round(draw.uniform(0.3, 0.9), 2)
        return kind, f"((x - {corner[0]})^2 + (y - {corner[1]})^2)^{power}"
    return kind, f"(1 + x*y/9)*exp(-{level}/{width:.1e})"


def draw_case(seed):
    draw = random.Random(seed)
    shape, operator = SHAPES[seed % len(SHAPES)], OPERATORS[seed % len(OPERATORS)]
    centre = [round(draw.uniform(-1, 1), 2) for _ in range(2)]
    domain, level, corner = _shape(draw, shape, *centre)
    width = 10 ** draw.uniform(-7, -1)
    feature, formula = _feature(draw, level, corner, width, centre)
    b = [round(draw.uniform(-1, 1), 2) for _ in range(2)]
    d = f"{width if operator == 'convection' else width**2:.1e}"
    sides = {
        "reaction": ["-d*div(grad(U)) + (1 + x^2)*U"],
        "convection": [f"-d*div(grad(U)) + ({b[0]} + y/5)*(U)_x + {b[1]}*(U)_y + U"],
        "anisotropic": [f"-d*(((2 + sin(x))*(U)_x + {b[0]}*(U)_y)_x + ((U)_y)_y) + U"],
        "semilinear": ["-d*div(grad(U)) + U + U^3"],
        "robin": ["-d*div(grad(U)) + 2*U"],
        "system": ["-d*div(grad(U)) + 2*U - V/2", "-div(grad(V))/50 + V - U/2"],
    }[operator]
    exact = {"E": f"sin({b[0]}*3*x + y) + {formula}", "G": "2 + cos(x - 2*y)"}
    boundary = ["u = E", "v = G"][: len(sides)]
    if operator == "robin" and shape == "rectangle":
        boundary.insert(0, f"sqrt(d)*(u_n - (E)_x) + u = E on {level} = 0")
    elif operator == "robin" and feature != "corner":
        normal = f"(({level})_x*(E)_x + ({level})_y*(E)_y)/sqrt(({level})_x^2 + ({level})_y^2)"
        boundary.insert(0, f"sqrt(d)*(u_n + {normal}) + u = E on {level} = 0")
    equations = [
        f"{side.replace('U', 'u').replace('V', 'v')} = {side.replace('U', 'E').replace('V', 'G')}"
        for side in sides
    ]
    problem = lf.Problem(
        equation=equations,
        unknowns=["u", "v"][: len(sides)],
        domain=domain,
        boundary=boundary,
        define=exact,
        parameters={"d": d},
    )
    tol = 10.0 ** -(draw.randint(3, 6) if feature == "layer" else draw.randint(2, 3))
    return Case(f"{shape} {operator} {feature}", problem, [*exact.values()][: len(sides)], tol)
