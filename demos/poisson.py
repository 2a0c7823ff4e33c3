"""Solve the Poisson problem: a convergence study on the unit square, or -Δu = 1 on your mesh."""

from pathlib import Path

import numpy as np
import ufl
from common import COMM, command_line, integral, say
from dolfinx import fem, mesh

import dolfinx_cr as cr


def convergence_study(degree: int) -> fem.Function:
    """Halve the mesh three times. The errors fall like h^(p+1) in L2 and h^p in the DG norm."""
    say(f"CR elements of degree {degree} on {COMM.size} rank(s)")
    say("  cells  unknowns  iterations  L2 error  rate  DG error  rate")
    previous = None
    for n in (4, 8, 16, 32):
        msh = mesh.create_unit_square(COMM, n, n)
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(2 * np.pi * x[0]) * ufl.cos(3 * np.pi * x[1]) + ufl.exp(x[0] * x[1])

        V = cr.functionspace(msh, degree)
        bc = cr.dirichletbc(exact, V)
        problem = cr.PoissonProblem(V, -ufl.div(ufl.grad(exact)), bcs=[bc])
        uh = problem.solve()

        errors = np.array([cr.errornorm(exact, uh, norm) for norm in ("L2", "DG")])
        rates = ["-"] * 2 if previous is None else [f"{r:.2f}" for r in np.log2(previous / errors)]
        line = f"{2 * n * n:7} {cr.num_active_dofs(V):9} {problem.solver.getIterationNumber():11}"
        say(line + "".join(f"{e:10.2e} {r:>5}" for e, r in zip(errors, rates, strict=True)))
        previous = errors
    return uh


def torsion(path: Path, degree: int) -> fem.Function:
    """Solve -Δu = 1 with u = 0 on the boundary of a mesh file."""
    msh = cr.read_mesh(path).mesh
    V = cr.functionspace(msh, degree)
    problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
    uh = problem.solve()
    estimate = np.sqrt(COMM.allreduce(np.sum(cr.estimate_error(problem, uh) ** 2)))
    say(f"cells: {msh.topology.index_map(2).size_global}")
    say(f"unknowns: {cr.num_active_dofs(V)}")
    say(f"iterations: {problem.solver.getIterationNumber()}")
    say(f"integral of u: {integral(uh * ufl.dx):.8e}")
    say(f"estimated relative error: {estimate / cr.errornorm(0, uh, 'H1'):.1e}")
    return uh


parser = command_line(__doc__)
parser.add_argument("--mesh", type=Path, help="a .msh or .xdmf file")
parser.add_argument("--degree", type=int, default=4)
options = parser.parse_args()
try:
    uh = (
        torsion(options.mesh, options.degree) if options.mesh else convergence_study(options.degree)
    )
except (ValueError, FileNotFoundError) as error:
    raise SystemExit(f"error: {error}" if COMM.rank == 0 else 1) from error
cr.plot(uh, options.output / "poisson.png", title=f"CR elements of degree {options.degree}")
cr.write(options.output / "poisson.vtu", uh)
say(f"wrote {options.output / 'poisson.png'} and {options.output / 'poisson.vtu'}")
