"""NGSolve on the square, for square.py. Run it with a Python that has ngsolve and scipy.

It searches the degree, the levels and the factor of hp refinement against the exact solution, and
prints as JSON the quickest setting that reaches the error. It makes no error estimate.
"""

import json
import sys
import time
from itertools import product

import numpy as np
from scipy.special import erf


def exact(x, y, eps):
    """The time integral of the heat equation's solution, with the far sides left out."""
    x, y = (np.minimum(s, 1 - s) / eps for s in (x, y))
    times = np.exp(np.arange(-23, 4, 0.4))
    return sum(0.4 * t * np.exp(-t) * erf(x / 2 / t**0.5) * erf(y / 2 / t**0.5) for t in times)


def solve(eps, degree, levels, factor):
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*point, hpref=1) for point in ((0, 0), (1, 0), (1, 1), (0, 1))]
    for k in range(4):
        geometry.Append(["line", points[k], points[(k + 1) % 4]], bc="wall", hpref=1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.5, quad_dominated=True))
    mesh.RefineHP(levels, factor)
    space = ng.H1(mesh, order=degree, dirichlet="wall")
    u, v = space.TnT()
    form = (eps**2 * ng.grad(u) * ng.grad(v) + u * v) * ng.dx
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    f, uh = ng.LinearForm(v * ng.dx).Assemble().vec, ng.GridFunction(space)
    f.data += a.harmonic_extension_trans * f
    uh.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * f
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f
    return mesh, uh


def true_error(eps, mesh, uh):
    """At points of every element, since a search among thin ones is not reliable."""
    rules = {kind: ng.IntegrationRule(kind, 30) for kind in (ng.TRIG, ng.QUAD)}
    points = mesh.MapToAllElements(rules, ng.VOL)
    return float(abs(uh(points) - exact(ng.x(points), ng.y(points), eps)).max())


def seconds(*settings):
    began = time.process_time()
    solve(*settings)
    return time.process_time() - began


if __name__ == "__main__":
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    eps, tol = map(float, sys.argv[1:])
    ng.ngsglobals.msg_level = 0
    good = []
    for factor, extra in product((0.1, 0.15, 0.2, 0.3), (-1, 0, 1)):
        levels = round(np.log(0.02 * eps) / np.log(factor)) + extra
        for degree in range(8, 14):
            if (error := true_error(eps, *solve(eps, degree, levels, factor))) <= tol:
                least = min(seconds(eps, degree, levels, factor) for _ in range(5))
                good.append((least, error, degree, levels, factor))
                break
    names = "seconds", "error", "degree", "levels", "factor"
    print(json.dumps(dict(zip(names, min(good), strict=True))))
