"""NGSolve on the square, for square.py. Run it with a Python that has ngsolve and scipy."""

import sys
from itertools import product

import numpy as np
from scipy.special import erf


def exact(x, y, eps):
    """The time integral of the heat equation's solution, with the far sides left out."""
    x, y = (np.minimum(s, 1 - s) / eps for s in (x, y))
    times = np.exp(np.arange(-23, 4, 0.4))
    return sum(0.4 * t * np.exp(-t) * erf(x / 2 / t**0.5) * erf(y / 2 / t**0.5) for t in times)


def mesh_for(_, levels, factor):
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*point, hpref=1) for point in ((0, 0), (1, 0), (1, 1), (0, 1))]
    for k in range(4):
        geometry.Append(["line", points[k], points[(k + 1) % 4]], bc="wall", hpref=1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.5, quad_dominated=True))
    mesh.RefineHP(levels, factor)
    return mesh


if __name__ == "__main__":
    import ngsolve as ng
    from hp_peer import print_quickest
    from netgen.geom2d import SplineGeometry

    eps, tol = map(float, sys.argv[1:])
    refinements = [
        (round(np.log(0.02 * eps) / np.log(factor)) + extra, factor)
        for factor, extra in product((0.1, 0.15, 0.2, 0.3), (-1, 0, 1))
    ]
    print_quickest(mesh_for, exact, eps, tol, refinements, range(8, 14))
