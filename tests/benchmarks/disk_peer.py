"""NGSolve on the disk, for disk.py. Run it with a Python that has ngsolve and scipy."""

import sys
from itertools import product

import ngsolve as ng
import numpy as np
from hp_peer import print_quickest
from netgen.geom2d import SplineGeometry
from scipy.special import i0e


def exact(x, y, eps):
    r = np.hypot(x, y)
    return 1 - i0e(r / eps) / i0e(1 / eps) * np.exp((r - 1) / eps)


def mesh_for(degree, levels, factor):
    geometry = SplineGeometry()
    square = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    points = [geometry.AppendPoint(*point) for point in square]
    for k in 0, 2, 4, 6:
        geometry.Append(["spline3", *(points[(k + i) % 8] for i in range(3))], bc="wall", hpref=1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=2))
    mesh.RefineHP(levels, factor)
    mesh.Curve(degree)
    return mesh


if __name__ == "__main__":
    eps, tol = map(float, sys.argv[1:])
    print_quickest(mesh_for, exact, eps, tol, product(range(4, 8), (0.15, 0.2, 0.3)), range(9, 12))
