"""A plain DOLFINx program that gains a layer-adapted mesh by three lines, marked with a plus.

    -eps^2 (u_xx + u_yy) + u = 1 in the unit square,   u = 0 on its boundary

The integral of u is 1 - 4 eps + 16 eps^2/pi, up to exponentially small terms.
"""

from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import layerfem as lf  # +

eps, degree = 1e-6, 6
msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] >= 0)  # +
msh = lf.refine_to_layers(msh, walls, width=eps, degree=degree)  # +

V = fem.functionspace(msh, ("Lagrange", degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (eps**2 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
L = v * ufl.dx

msh.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_error_if_not_converged": 1}
bcs = [fem.dirichletbc(0.0, boundary, V)]
uh = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="demo_", petsc_options=options).solve()

missing = msh.comm.allreduce(fem.assemble_scalar(fem.form((1 - uh) * ufl.dx)))
if msh.comm.rank == 0:
    print(f"1 - integral = {missing / eps:.5f} eps")
