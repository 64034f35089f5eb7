"""-eps^2 (u_xx + u_yy) + u = 1 in NGSolve, with its hp refinement tuned against the exact solution.

It makes no error estimate.
"""

import json
import time

import ngsolve as ng


def solve(mesh, eps, degree):
    space = ng.H1(mesh, order=degree, dirichlet="wall")
    u, v = space.TnT()
    form = (eps**2 * ng.grad(u) * ng.grad(v) + u * v) * ng.dx
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    f, uh = ng.LinearForm(v * ng.dx).Assemble().vec, ng.GridFunction(space)
    f.data += a.harmonic_extension_trans * f
    uh.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * f
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f
    return uh


def print_quickest(mesh_for, exact, eps, tol, refinements, degrees):
    """Print as JSON the quickest degree, levels and factor that reach the error."""

    def true_error(degree, *refinement):
        """At points of every element, since a search among thin ones is not reliable."""
        uh = solve(mesh := mesh_for(degree, *refinement), eps, degree)
        rules = {kind: ng.IntegrationRule(kind, 30) for kind in (ng.TRIG, ng.QUAD)}
        points = mesh.MapToAllElements(rules, ng.VOL)
        return float(abs(uh(points) - exact(ng.x(points), ng.y(points), eps)).max())

    def seconds(degree, *refinement):
        began = time.process_time()
        solve(mesh_for(degree, *refinement), eps, degree)
        return time.process_time() - began

    ng.ngsglobals.msg_level, good = 0, []
    for refinement in refinements:
        for degree in degrees:
            if (error := true_error(degree, *refinement)) <= tol:
                least = min(seconds(degree, *refinement) for _ in range(5))
                good.append((least, error, degree, *refinement))
                break
    names = "seconds", "error", "degree", "levels", "factor"
    print(json.dumps(dict(zip(names, min(good), strict=True))))
