"""The discrete inf-sup constant."""

from collections.abc import Iterable

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.inverses.compaction import without_round_off
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import direct_options, options_set, unique_prefix
from dolfinx_cr.flow import rigid_motions
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.full_matrix import saddle_point
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.data import compiled

#: Keeps the factorization regular when the constant is zero.
_SHIFT = 1e-4


class _ShiftedInverse:
    """The operator M (B A⁻¹ Bᵀ + shift M)⁻¹ M, as the context of a PETSc Python matrix."""

    def __init__(self, equations: Equations, norm: PETSc.Mat, mass: PETSc.Mat) -> None:
        parts = norm, equations.coupling_matrix(), -_SHIFT * mass, equations.unknowns.fixed
        matrix = saddle_point(*parts)
        self._solution, self._rhs = matrix.createVecs()
        self._solver = KSP().configure(
            matrix, unique_prefix(equations.comm, "direct"), direct_options()
        )
        self._mass, self._work = mass, mass.createVecLeft()
        self._pressures = slice(equations.unknowns.size, None)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mass.mult(x, self._work)
        self._rhs.array[self._pressures] = -self._work.array_r
        self._solver.run(self._rhs, self._solution)
        self._work.array = self._solution.array_r[self._pressures]
        self._mass.mult(self._work, y)


def _pressure_mass(equations: Equations) -> PETSc.Mat:
    mesh, (cells, count) = equations.data.mesh, equations.integrals.shape
    points, weights = simplices.cell_rule(
        2 * (equations.layout.degree + mesh.geometry.cmaps[0].degree), mesh.topology.dim
    )
    values = simplices.orthonormal(equations.layout.degree - 1, points)
    weights = weights * np.abs(
        geometry.determinants(geometry.derivatives(mesh, points, slice(cells)))
    )
    first = equations.layout.facets.cell_map.local_range[0] * count
    numbers = first + np.arange(cells * count).reshape(cells, count, 1)
    rows, columns = np.broadcast_arrays(numbers, numbers.swapaxes(1, 2))
    blocks = (values * weights[:, None]) @ values.T
    return petsc.from_entries(mesh.comm, (cells * count,) * 2, rows, columns, blocks)


def inf_sup_constant(
    V: fem.FunctionSpace,
    bcs: Iterable[fem.DirichletBC] | None = None,
    *,
    coupling: str = "consistent",
) -> float:
    """Return the inf-sup constant, which tells how stable a velocity space is for Stokes flow.

    The pressures are discontinuous polynomials of one degree less. A constant near zero means that
    some pressure hardly acts on any velocity, so that the pressure of a solution is unreliable. The
    constant is the infimum over the pressures s of the supremum over the velocities v of b(v, s) /
    (‖v‖ ‖s‖). Here b is the form of `pressure_coupling`, v has the DG norm of `errornorm`, and s
    the L2 norm. Constant pressures are left out where the boundary is closed. It needs SLEPc.

    Args:
        V: A CR space of uniform degree with a component for each coordinate.
        bcs: Conditions from `dirichletbc`. By default the whole boundary is a wall.
        coupling: "consistent" or "broken", as in `pressure_coupling`.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        print(cr.inf_sup_constant(V) > 0.1)  # True
    """
    from slepc4py import SLEPc  # Few programs need it, and conda packages it separately.

    walls = [dirichletbc(0, V)] if bcs is None else bcs
    equations = Equations(V, 0, walls, (), 1, Model(coupling, pressure_robust=False))
    rigid_motions.require_held(equations)
    mesh, regions = V.mesh, equations.regions

    def jump_term(weight: float, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        return weight * ufl.inner(jump_u, jump_v) / on_side(geometry.facet_width(mesh), side)

    u, v = field(ufl.TrialFunction(V)), field(ufl.TestFunction(V))
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    form += Jumps(equations.layout, equations.data.bcs).integrate(jump_term, u, v)
    norm = dolfinx.fem.petsc.assemble_matrix(compiled(ufl.lhs(form), mesh))
    norm.assemble()
    mass = _pressure_mass(equations)
    inverse = _ShiftedInverse(equations, without_round_off(norm), mass)

    constants = []
    for piece in np.flatnonzero(regions.closed):
        constants.append(mass.createVecLeft())
        cells = np.flatnonzero(regions.pieces.of_cell == piece)
        constants[-1].array[cells * equations.integrals.shape[1]] = 1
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
