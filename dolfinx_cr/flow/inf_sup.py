"""The discrete inf-sup constant."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.options import direct_options, options_set, unique_prefix
from dolfinx_cr.engine.solver import SolverError, direct_solver, solver_errors
from dolfinx_cr.flow.assembled import assembled, coupling_forms, saddle_point
from dolfinx_cr.flow.stokes import create_flow
from dolfinx_cr.forms.edge_terms import EdgeTerms, Side
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.conditions import constraints, dirichletbc
from dolfinx_cr.spaces.data import compiled

#: Keeps the factorization regular when the constant is zero.
_SHIFT = 1e-4


class _ShiftedInverse:
    """The operator M (B A⁻¹ Bᵀ + shift M)⁻¹ M, as the context of a PETSc Python matrix."""

    def __init__(self, norm: PETSc.Mat, divergence: PETSc.Mat, mass: PETSc.Mat) -> None:
        matrix = saddle_point(norm, divergence, -_SHIFT * mass).convert("aij", PETSc.Mat())
        self._solution, self._rhs = matrix.createVecs()
        self._solver = direct_solver(matrix, unique_prefix(matrix.comm.tompi4py(), "direct"), {})
        self._mass, self._work = mass, mass.createVecLeft()
        self._pressures = slice(norm.getLocalSize()[0], None)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mass.mult(x, self._work)
        self._rhs.array[self._pressures] = -self._work.array_r
        self._solver.run(self._rhs, self._solution)
        self._work.array = self._solution.array_r[self._pressures]
        self._mass.mult(self._work, y)


def inf_sup_constant(
    V: fem.FunctionSpace,
    bcs: Iterable[fem.DirichletBC] | None = None,
    *,
    coupling: str = "consistent",
) -> float:
    """Return the discrete inf-sup constant of a velocity space with pressures of degree p - 1.

    It is the infimum over s of the supremum over v of b(v, s) / (‖v‖ ‖s‖), in the DG norm for v and
    the L2 norm for s. Constant pressures are left out where the boundary is closed. It needs SLEPc.

    Args:
        V: A CR space of uniform degree with `shape=(2,)`.
        bcs: Conditions from `dirichletbc`. By default the whole boundary is a wall.
        coupling: "consistent" or "broken".
    """
    from slepc4py import SLEPc  # Nothing else needs it, and conda packages it separately.

    flow = create_flow(V, 0, [dirichletbc(0, V)] if bcs is None else bcs, 1, coupling, None)
    mesh, layout, enclosures = V.mesh, flow.momentum.layout, flow.enclosures
    petsc.collect_garbage(mesh)
    conditions = constraints(V, flow.momentum.bcs)

    def jump_term(weight: float, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        return weight * ufl.inner(jump_u, jump_v) / side(geometry.edge_length(mesh))

    u, v = field(ufl.TrialFunction(V)), field(ufl.TestFunction(V))
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    form += EdgeTerms(layout, flow.momentum.bcs).integrate(jump_term, u, v)
    norm = assembled(compiled(ufl.lhs(form), mesh), conditions)
    product = ufl.inner(ufl.TrialFunction(flow.pressure), ufl.TestFunction(flow.pressure))
    mass = assembled(compiled(product * ufl.dx, mesh), [])
    inverse = _ShiftedInverse(norm, assembled(coupling_forms(flow)[0], conditions), mass)

    constants = []
    for piece in np.flatnonzero(enclosures.closed):
        constants.append(mass.createVecLeft())
        cells = np.flatnonzero(enclosures.pieces.of_cell == piece)
        constants[-1].array[flow.pressure.dofmap.list[cells, 0]] = 1
    operator = PETSc.Mat().createPython(mass.getSizes(), petsc.WeakContext(inverse), mesh.comm)
    solver = SLEPc.EPS().create(mesh.comm)
    solver.setOperators(operator.setUp(), mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTolerances(1e-10, 1000)
    solver.setDeflationSpace(constants)
    solver.setOptionsPrefix(unique_prefix(mesh.comm, "inf_sup"))
    options = {f"st_{key}": value for key, value in direct_options().items()}
    with solver_errors(), options_set(solver.getOptionsPrefix(), options):
        solver.setFromOptions()
        solver.solve()
    if solver.getConverged() == 0:
        raise SolverError("SLEPc found no eigenvalue for the inf-sup constant.")
    return float(np.sqrt(max(1 / solver.getEigenvalue(0).real - _SHIFT, 0)))
