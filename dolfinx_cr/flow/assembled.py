"""The Stokes system from UFL forms, for direct solvers and for any cells and coefficients."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc, system
from dolfinx_cr.engine.compaction import without_round_off
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.vectors import compilable
from dolfinx_cr.flow.coupling import pressure_coupling
from dolfinx_cr.flow.systems import Flow, System
from dolfinx_cr.spaces.conditions import constraints
from dolfinx_cr.spaces.data import compiled
from dolfinx_cr.spaces.layout import local_basis


def assembled(form: fem.Form, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    """Return the matrix of a compiled form."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form, bcs=bcs)
    matrix.assemble()
    compact = without_round_off(matrix)
    matrix.destroy()
    return compact


def saddle_point(viscous: PETSc.Mat, divergence: PETSc.Mat, corner: PETSc.Mat | None) -> PETSc.Mat:
    """Return the nested matrix [[A, Bᵀ], [B, C]]."""
    gradient = divergence.transpose(PETSc.Mat())
    return PETSc.Mat().createNest([[viscous, gradient], [divergence, corner]], comm=viscous.comm)


def coupling_forms(flow: Flow) -> tuple[fem.Form, fem.Form]:
    """Return the compiled divergence b(u, q) and the right-hand side that its edge terms give."""
    V, mesh = flow.momentum.layout.space, flow.momentum.mesh
    fields = ufl.TrialFunction(V), ufl.zero(), ufl.zero(2), ufl.TestFunction(flow.pressure)
    form = pressure_coupling(V, *fields, flow.momentum.bcs, coupling=flow.coupling)
    return compiled(ufl.lhs(form), mesh), compiled(compilable(ufl.rhs(form), flow.pressure), mesh)


class AssembledSystem(System):
    """The system as sparse matrices."""

    def __init__(self, flow: Flow, prefix: str | None, options: Options, has_source: bool) -> None:
        """Assemble. `prefix` is that of the Krylov solver, or None for a direct one."""
        self.flow, problem = flow, flow.momentum
        V, mesh = problem.layout.space, problem.mesh
        u, v = field(ufl.TrialFunction(V)), field(ufl.TestFunction(V))
        form = problem.residual(u, v)
        if has_source:
            form -= ufl.inner(problem.source.expression, v) * problem.source_measure()
        self._bcs = constraints(V, problem.bcs)
        self._momentum = compiled(ufl.lhs(form), mesh), compiled(compilable(ufl.rhs(form), V), mesh)
        self._continuity = coupling_forms(flow)
        viscous, divergence = (
            assembled(f[0], self._bcs) for f in (self._momentum, self._continuity)
        )
        self.velocities = viscous.getLocalSize()[0]

        self._dofs = flow.pressure.dofmap.list[: problem.layout.edges.owned_cells]
        test = ufl.conj(ufl.TestFunction(flow.pressure))
        self.integrals = self._by_cell(test)
        fluidity = self._by_cell(test / problem.diffusivity.expression)
        self.viscosity = (self.integrals[:, :1] / fluidity[:, :1]).real
        factors = divergence.createVecLeft()
        factors.array = self.scales.repeat(self._dofs.shape[1])
        divergence.diagonalScale(factors)
        if (self._dofs.ravel() != np.arange(self._dofs.size)).any():
            raise RuntimeError("DOLFINx no longer numbers discontinuous unknowns cell by cell.")

        if prefix is None:
            corner = self._springs(divergence)
            self.matrix = saddle_point(viscous, divergence, corner).convert("aij", PETSc.Mat())
            return
        self.matrix = saddle_point(viscous, divergence, None)
        settings = f"{prefix}velocity_", options, compiler_settings()
        self._viscous = system.System(ufl.lhs(form), problem.bcs, *settings, preference="iterate")
        self._viscous.update()
        self._work = divergence.createVecLeft(), viscous.createVecLeft()

    def _by_cell(self, integrand: ufl.core.expr.Expr) -> np.ndarray:
        form = compiled(integrand * ufl.dx, self.flow.momentum.mesh)
        return fem.assemble_vector(form).array[self._dofs]

    def _springs(self, divergence: PETSc.Mat) -> PETSc.Mat:
        """Return a pressure block that ties one constant of each closed piece to zero."""
        enclosures = self.flow.enclosures
        cells = enclosures.pieces.anchors(enclosures.closed)
        diagonal = np.zeros(self.integrals.shape)
        diagonal[cells, 0] = -self.viscosity[cells, 0]
        rows = np.arange(*divergence.getOwnershipRange())
        return petsc.from_entries(
            divergence.comm.tompi4py(), (len(rows), len(rows)), rows, rows, diagonal
        )

    def load(self, rhs: np.ndarray, forces: np.ndarray | None) -> None:
        """Fill the right-hand side."""
        V = self.flow.momentum.layout.space
        momentum, continuity = fem.Function(V), fem.Function(self.flow.pressure)
        for part, (a, L) in ((momentum, self._momentum), (continuity, self._continuity)):
            fem.assemble_vector(part.x.array, L)
            fem.apply_lifting(part.x.array, [a], bcs=[self._bcs])
            part.x.scatter_reverse(dolfinx.la.InsertMode.add)
        if forces is not None:
            extra, (dofs, signs) = fem.Function(V), local_basis(V)
            np.add.at(extra.x.array, dofs, forces * signs)
            extra.x.scatter_reverse(dolfinx.la.InsertMode.add)
            momentum.x.array[:] += extra.x.array
        # Zero in the rows of the identity keeps them, and their scale, out of the residual.
        for bc in self._bcs:
            bc.set(momentum.x.array, alpha=0)
        rhs[: self.velocities] = momentum.x.array[: self.velocities]
        self.pressures(rhs)[:] = continuity.x.array[self._dofs] * self.scales

    def store_velocity(self, solution: np.ndarray, uh: fem.Function) -> None:
        """Write the velocity to a function."""
        uh.x.array[: self.velocities] = solution[: self.velocities]
        for bc in self._bcs:
            bc.set(uh.x.array)
        uh.x.scatter_forward()

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the block-triangular preconditioner."""
        given, wanted = rhs.array_r, result.array
        pressures, momentum = self._work
        self.pressures(wanted)[:] = -2 * self.pressures(given) / self.viscosity
        pressures.array = wanted[self.velocities :]
        self.matrix.getNestSubMatrix(0, 1).mult(pressures, momentum)
        residual = given[: self.velocities] - momentum.array_r
        wanted[: self.velocities] = self._viscous.precondition(residual)
