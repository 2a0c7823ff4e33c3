"""The Stokes problem."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.flow import rigid_motions
from dolfinx_cr.flow.coupling import warn_if_unstable
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.forces import Forces
from dolfinx_cr.flow.policy import Policy
from dolfinx_cr.flow.stokes_solver import StokesSolver
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.spaces.data import Value


class StokesProblem:
    """The problem -div τ + σu + ∇s = f, div u = 0, with τ = ν∇u and a pressure s of degree p - 1.

    Boundary without data is an open outflow, τ n = s n. If there is none, the pressure has zero
    mean, and data with a net flux is an error.

    Args:
        V: A CR space of uniform degree with `shape=(2,)`, or on tetrahedra `shape=(3,)`.
        f: A tuple, `Constant`, `Function`, UFL expression or NumPy callable of x.
        bcs: Conditions from `dirichletbc`, on V or on its components, and from `slip`.
        traction: Pairs of a traction τ n - s n and its facets.
        viscosity: ν, positive.
        drag: σ, zero or positive. In a porous region it is ν over the permeability.
        symmetric_stress: Whether τ is ν (∇u + ∇uᵀ), as a varying viscosity or a free surface needs.
        coupling: "consistent" or "broken"; see `pressure_coupling`.
        pressure_robust: Whether to test f with H(div) reconstructions, so that gradient forces
            leave the velocity untouched. By default it does with the enriched element, and so on
            tetrahedra, and with a drag or a slip wall.
        eta: Sets the penalty to η / |F|, in place of the default that is safe on every mesh.
        petsc_options: Options of the KSP. A `pc_type` acts on the assembled matrix.
        method: "direct", "iterative" (block-preconditioned GMRES), or "auto" to choose.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        traction: Iterable[tuple[Value, FacetChoice]] = (),
        viscosity: Value = 1,
        drag: Value = 0,
        symmetric_stress: bool = False,
        coupling: str = "consistent",
        pressure_robust: bool | None = None,
        eta: float | fem.Constant | None = None,
        petsc_options: Options | None = None,
        method: str = "auto",
    ) -> None:
        model = Model(coupling, pressure_robust, symmetric_stress, eta)
        self._equations = equations = Equations(V, f, bcs, traction, viscosity, model, drag)
        self._policy = Policy(equations, petsc_options, method, has_inertia=False)
        rigid_motions.require_held(equations)
        equations.regions.require_no_net_flux()
        warn_if_unstable(equations.layout)
        self._solver = StokesSolver(equations, self._policy)
        self._solver.corrector()
        self._forces = Forces(equations)

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP."""
        return self._solver.corrector().ksp

    @property
    def strategy(self) -> Strategy:
        """Which way it solves, and why. It prints as a sentence."""
        return self._policy.strategy

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the velocity and the pressure for the present data."""
        self._forces.record(None)
        self._equations.update()
        if self._equations.has_drag:
            rigid_motions.require_held(self._equations)
        state, functions = self._solver.solve(), self._equations.functions()
        self._equations.store(state, *functions)
        self._forces.record(state)
        return functions

    def force(self, facets: FacetChoice) -> np.ndarray:
        """Return the force -∫ (τ n - s n) of the last solution on some facets, on all ranks."""
        return self._forces(facets)
