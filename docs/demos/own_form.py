"""A plain DOLFINx program, and three lines that solve its form again to a tolerance.

    -eps^2 (u_xx + u_yy) + u = 1 on the unit square,   u = 0 on x = 0,   u_n = 0 elsewhere

The solution is 1 - cosh((1 - x)/eps)/cosh(1/eps). A uniform mesh cannot see its layer.
"""

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import layerfem as lf  # 1

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, eps = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1e-6)
F = (eps**2 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - 1) * v) * ufl.dx
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="own_form_", petsc_options=options).solve()
overshoot = msh.comm.allreduce(u.x.array.max(), op=MPI.MAX) - 1
print(f"on the uniform mesh, u overshoots by {overshoot:.2f}")

solution = lf.solve(lf.Problem.from_ufl(F, u, bcs), tol=1e-8)  # 2
print(f"u(eps, 0.5) = {solution(1e-6, 0.5):.8f}, {solution.guarantee} {solution.error:.1e}")  # 3
