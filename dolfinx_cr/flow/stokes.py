"""The Stokes problem, and the choice of its solver."""

import warnings
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.inputs import Inputs
from dolfinx_cr.engine.options import Options, chosen_options, direct_options, merged, unique_prefix
from dolfinx_cr.engine.solver import Solver, SolverError
from dolfinx_cr.flow.assembled import AssembledSystem
from dolfinx_cr.flow.condensed import CondensedSystem
from dolfinx_cr.flow.coupling import pressure_space, require_velocity
from dolfinx_cr.flow.enclosures import Enclosures
from dolfinx_cr.flow.reconstruction import Reconstruction
from dolfinx_cr.flow.systems import Flow, System
from dolfinx_cr.mesh import geometry
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.transfer import to_dg

#: The number of unknowns up to which a direct solver is used: where the condensed system is the
#: alternative, and where that is assembled too or the element may be unstable.
DIRECT_LIMITS = 20_000, 500_000

_TOLERANCE = 1e-12
_GMRES = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 40,
    "ksp_rtol": _TOLERANCE,
    "ksp_atol": 0,
    "ksp_max_it": 2000,
}


class StabilityWarning(UserWarning):
    """The velocity and pressure spaces are not inf-sup stable on every mesh."""


def create_flow(
    V: fem.FunctionSpace, f: Value, bcs: object, viscosity: Value, coupling: str, eta: object
) -> Flow:
    """Check and collect the data of a Stokes problem."""
    momentum = Diffusion(V, f, bcs, (), viscosity, 0, eta, "viscosity")
    require_velocity(momentum.layout, coupling)
    petsc.require_petsc_precision(V.mesh)
    if momentum.diffusivity.shape:
        raise ValueError("viscosity must be a scalar.")
    if momentum.floating(momentum.coefficients()[1]).any():
        raise ValueError(
            "The velocity is free up to a constant. Give each component Dirichlet data somewhere "
            "on each connected piece of the mesh."
        )
    enclosures = Enclosures(momentum.layout, momentum.parts)
    return Flow(momentum, coupling, pressure_space(momentum.layout), enclosures)


class StokesProblem:
    """The problem -div(ν∇u) + ∇s = f, div u = 0, with a discontinuous pressure of degree p - 1.

    Boundary without Dirichlet data is an open outflow, ν ∂u/∂n = s n. If there is none, the
    pressure has zero mean, and data with a net flux is an error.

    Args:
        V: A CR space of uniform degree with `shape=(2,)`.
        f: A tuple, `Constant`, `Function`, UFL expression or NumPy callable of x.
        bcs: Conditions from `dirichletbc`, on V or on its components.
        viscosity: ν, positive.
        coupling: "consistent" or "broken"; see `pressure_coupling`.
        pressure_robust: Whether to test f with H(div) reconstructions, so that gradient forces
            leave the velocity untouched.
        eta: Sets the penalty to η / |F|, in place of the default that is safe on every mesh.
        petsc_options: Options of the KSP. A `pc_type` acts on the assembled matrix.
        method: "direct", "iterative" (block-preconditioned GMRES), or "auto" to choose by size.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        viscosity: Value = 1,
        coupling: str = "consistent",
        pressure_robust: bool = False,
        eta: float | fem.Constant | None = None,
        petsc_options: Options | None = None,
        method: str = "auto",
    ) -> None:
        if method not in ("auto", "direct", "iterative"):
            raise ValueError(f"method must be 'auto', 'direct' or 'iterative', got {method!r}.")
        self._flow = create_flow(V, f, bcs, viscosity, coupling, eta)
        momentum, layout = self._flow.momentum, self._flow.momentum.layout
        if pressure_robust and coupling == "broken" and layout.bubble_degree < layout.degree:
            raise ValueError("pressure_robust=True needs coupling='consistent' at this degree.")
        is_unstable = (layout.degree, layout.bubble_degree) == (2, 1)
        if is_unstable:
            warnings.warn(
                "CR elements of degree 2 are not inf-sup stable on some meshes, such as those of "
                "create_unit_square. Stable choices: degree 1, degree 3 or more, or "
                "standard_functionspace(mesh, 2, shape=(2,)).",
                StabilityWarning,
                stacklevel=2,
            )
        self._flow.enclosures.require_no_net_flux()
        self._reconstruction = Reconstruction(layout, momentum.parts) if pressure_robust else None

        self._prefix = unique_prefix(V.mesh.comm, "stokes")
        self._options = chosen_options(V.mesh.comm, self._prefix, petsc_options)
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        size += self._flow.pressure.dofmap.index_map.size_global
        is_small = size <= DIRECT_LIMITS[is_unstable or not momentum.suits_reference_matrices]
        wanted = self._options.get("ksp_type")
        if method == "auto" and wanted:
            is_small = wanted == "preonly"
        self._is_direct = "pc_type" in self._options or (
            is_small if method == "auto" else method == "direct"
        )
        self._may_switch = method == "auto" and not self._options
        self._inputs = Inputs(V.mesh.comm)
        self._prepare()

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP."""
        return self._solver

    def _prepare(self) -> None:
        momentum = self._flow.momentum
        viscosity, _, eta = momentum.coefficients()
        if not self._inputs.have_changed([momentum.mesh.geometry.x, viscosity, eta]):
            return
        geometry.require_area(momentum.mesh)
        petsc.collect_garbage(momentum.mesh)
        self._flow.enclosures = Enclosures(momentum.layout, momentum.parts)
        prefix, options = self._prefix, self._options
        inner = {k.removeprefix("velocity_"): v for k, v in options.items() if "velocity_" in k}
        self._system: System
        if momentum.suits_reference_matrices and not self._is_direct:
            self._system = CondensedSystem(self._flow, viscosity[:, 0], eta, prefix, inner)
        else:
            krylov_prefix = None if self._is_direct else prefix
            self._system = AssembledSystem(
                self._flow, krylov_prefix, inner, not self._reconstruction
            )
        settings = merged(direct_options() if self._is_direct else _GMRES, options)
        self._solver = Solver().configure(self._system.matrix, prefix, settings)
        if not self._is_direct:
            self._solver.getPC().setType(PETSc.PC.Type.PYTHON)
            self._solver.getPC().setPythonContext(petsc.WeakContext(self._system))
        self._inputs.accept()

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the velocity and the pressure for the present data."""
        momentum = self._flow.momentum
        momentum.update()
        momentum.source.require_finite()
        self._prepare()
        self._flow.enclosures.require_no_net_flux()
        system = self._system
        solution, rhs = system.matrix.createVecs()
        forces = self._reconstruction.loads(momentum.source) if self._reconstruction else None
        system.load(rhs.array, forces)
        system.remove_net_flux(rhs.array)
        self._allow_for_round_off(rhs, solution)
        self._solver.run(rhs, solution)
        if self._may_switch and not self._is_direct and self.solver.getConvergedReason() < 0:
            self._is_direct = True
            self._inputs.forget()
            return self.solve()
        self._solver.require_success(rhs, solution)
        if self.solver.getType() == "preonly" and (left := self._solver.leftover(rhs, solution)):
            # Poor conditioning leaves a residual too, but one that hardly moves the solution.
            correction = solution.duplicate()
            self.solver.getPC().apply(left, correction)
            if not correction.norm() < 1e-2 * solution.norm():
                raise SolverError(
                    "The Stokes system is singular: this mesh does not determine the pressure. "
                    "Refine the mesh, or use an odd degree."
                )
        self._refine(rhs, solution)

        velocity = fem.Function(momentum.layout.space, name="u")
        pressure = fem.Function(self._flow.pressure, name="s")
        system.store_velocity(solution.array_r, velocity)
        system.store_pressure(solution.array_r, pressure)
        return velocity, to_dg(pressure)

    def _refine(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a correction if a large pressure has hidden the velocity from the solver."""
        if not self._reconstruction or "ksp_rtol" in self._options:
            return
        system, comm = self._system, self._flow.momentum.mesh.comm
        correction, residual = system.matrix.createVecs()
        system.matrix.mult(solution, residual)
        residual.aypx(-1, rhs)
        system.remove_net_flux(residual.array)
        pressures = np.linalg.norm(system.pressures(solution.array_r))
        if 2 * comm.allreduce(pressures**2) > solution.norm() ** 2:
            self.solver.setTolerances(rtol=1e-4, atol=0)
            self._solver.run(residual, correction)
            self.solver.setTolerances(rtol=_TOLERANCE)
            if self.solver.getConvergedReason() > 0:
                solution.axpy(1, correction)

    def _allow_for_round_off(self, rhs: PETSc.Vec, work: PETSc.Vec) -> None:
        """Stop GMRES at the residual that round-off leaves, which on fine meshes is the larger."""
        if self._is_direct or {"ksp_rtol", "ksp_atol"} & set(self._options):
            return
        self._system.apply(None, rhs, work)
        mesh = self._flow.momentum.mesh
        cells = mesh.topology.index_map(2).size_global
        viscosity = np.exp(mesh.comm.allreduce(np.log(self._system.viscosity).sum()) / cells)
        self.solver.setTolerances(atol=max(1e-13 * viscosity * work.norm(), 1e-150))
