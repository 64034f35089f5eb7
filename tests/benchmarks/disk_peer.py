"""NGSolve on the disk, for disk.py. Run it with a Python that has ngsolve and scipy.

It searches the degree, the levels and the factor of hp refinement against the exact solution, and
prints as JSON the quickest setting that reaches the error. It makes no error estimate.
"""

import json
import sys
import time
from itertools import product

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from scipy.special import i0e


def solve(eps, degree, levels, factor):
    geometry = SplineGeometry()
    square = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    points = [geometry.AppendPoint(*point) for point in square]
    for k in 0, 2, 4, 6:
        geometry.Append(["spline3", *(points[(k + i) % 8] for i in range(3))], bc="wall", hpref=1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=2))
    mesh.RefineHP(levels, factor)
    mesh.Curve(degree)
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
    r = np.hypot(ng.x(points), ng.y(points))
    return float(abs(uh(points) - 1 + i0e(r / eps) / i0e(1 / eps) * np.exp((r - 1) / eps)).max())


def seconds(*settings):
    began = time.process_time()
    solve(*settings)
    return time.process_time() - began


if __name__ == "__main__":
    eps, tol = map(float, sys.argv[1:])
    ng.ngsglobals.msg_level = 0
    good = []
    for levels, factor in product(range(4, 8), (0.15, 0.2, 0.3)):
        for degree in range(9, 12):
            if (error := true_error(eps, *solve(eps, degree, levels, factor))) <= tol:
                least = min(seconds(eps, degree, levels, factor) for _ in range(5))
                good.append((least, error, degree, levels, factor))
                break
    print(
        json.dumps(
            dict(zip(("seconds", "error", "degree", "levels", "factor"), min(good), strict=True))
        )
    )
