"""The lowest Dirichlet eigenvalues of the L-shape, with hp elements and SLEPc."""

from mpi4py import MPI  # noqa: F401
from slepc4py import SLEPc

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

import dolfinx_cr as cr

PUBLISHED = [9.639723844021941, 15.197251926454, 2 * np.pi**2]

options = command_line(__doc__).parse_args()
msh = cr.lshape_mesh(24)
V = cr.functionspace(msh, cr.layer_degrees(msh, [(0, 0)], slope=0.3, lowest=2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = cr.constraints(V, [cr.dirichletbc(0.0, V)])  # This adds the inactive unknowns.
stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.lhs(cr.stabilization(V, u, v, bcs))

# Zeros on the diagonal of the mass matrix send the eigenvalues of fixed unknowns to infinity.
A = assemble_matrix(fem.form(stiffness), bcs=bcs)
M = assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx), bcs=bcs, diag=0.0)
A.assemble()
M.assemble()
solver = SLEPc.EPS().create(COMM)
solver.setOperators(A, M)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.setDimensions(len(PUBLISHED))
solver.setTolerances(1e-12)
solver.setTarget(0.0)
solver.getST().setType(SLEPc.ST.Type.SINVERT)
solver.getST().getKSP().getPC().setFactorSolverType("mumps")
solver.solve()

say(f"unknowns: {cr.num_active_dofs(V)}")
axes, mode = panels(len(PUBLISHED)), fem.Function(V)
for index, (ax, published) in enumerate(zip(axes, PUBLISHED, strict=True)):
    value = solver.getEigenpair(index, mode.x.petsc_vec).real
    mode.x.scatter_forward()
    say(f"eigenvalue {index + 1}: {value:.12f} (error {abs(value - published):.1e})")
    cr.plot(mode, ax=ax, title=f"λ = {value:.8f}", cmap="RdBu_r")
save(axes[0], options.output / "eigenvalues.png")
