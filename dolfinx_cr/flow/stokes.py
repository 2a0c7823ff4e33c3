"""The Stokes problem."""

import functools
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import interrupts
from dolfinx_cr.engine.errors import Unsuitable
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.flow import pressure_modes, rigid_motions
from dolfinx_cr.flow.coupling import StabilityWarning, require_stable
from dolfinx_cr.flow.dual import flow_dual
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.forces import FlowForces
from dolfinx_cr.flow.operator import FlowSolvers, stokes_flow
from dolfinx_cr.flow.spin import Spin
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.upstream.user_warnings import warn


class StokesProblem:
    """The Stokes equations of a slow, incompressible flow.

    For the velocity u and the pressure s, they are

        -div τ + σu + ∇s = f,    div u = 0,    τ = ν∇u.

    The pressure is discontinuous, and has one degree less than the velocity. A part of the boundary
    without a condition is open, with τ n = s n. If no part is open, the pressure has zero mean, and
    boundary data with a net flux is an error.

    Args:
        V: The space of the velocity: a CR space of uniform degree with `shape=(2,)`, or on
            tetrahedra `shape=(3,)`. In the plane, degree 2 needs `enriched=True` to be stable.
            Without that it is refused, unless `eta` or `coupling="broken"` asks for the paper's
            method.
        f: The force on the fluid. It may be a tuple, a `Constant`, a `Function`, a UFL expression,
            or a Python function of the array x.
        bcs: Conditions from `dirichletbc`, on V or on its components, and from `slip`.
        traction: A list of pairs (g, facets) for the condition τ n - s n = g. The facets are chosen
            as for `dirichletbc`.
        viscosity: The viscosity ν, positive. It may be a number, a `Constant`, a `Function`, a UFL
            expression, or a Python function of the array x.
        drag: The coefficient σ, zero or positive, given in the same ways as ν. In a porous region
            it is ν over the permeability.
        symmetric_stress: Whether τ is ν (∇u + ∇uᵀ), as a varying viscosity or a free surface needs.
        coupling: "consistent" or "broken", as in `pressure_coupling`.
        pressure_robust: Whether a force that is a gradient changes only the pressure, and leaves
            the velocity untouched. By default that is on if the space has the enriched element, as
            it always has on tetrahedra, or if there is a drag or a slip wall.
        eta: A number η that sets the penalty on the jumps across an edge F to η / |F|. The default
            penalty is safe on every mesh.
        petsc_options: Options of PETSc's linear solver, the KSP. A `pc_type` acts on the assembled
            matrix of velocity and pressure.
        method: "direct", "iterative" (block-preconditioned GMRES), or "auto" to choose.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        bcs = [cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V)]
        problem = cr.StokesProblem(V, (0, 0), bcs=bcs, viscosity=3)
        uh, sh = problem.solve()
        inlet, outlet = cr.evaluate(sh, [(0.0, 0.5), (1.0, 0.5)])
        print(f"{inlet - outlet:.6f}")  # 6.000000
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
        require_stable(equations.layout, is_chosen=eta is not None or coupling == "broken")
        self._solvers = FlowSolvers(equations, petsc_options, method, has_inertia=False)
        rigid_motions.require_held(equations)
        equations.regions.require_no_net_flux()
        self._solvers.latest.prepare()
        self._version = equations.version
        self._is_determined: bool | None = None
        self._forces, self._spaces = FlowForces(equations.comm), equations.spaces
        self._dual = functools.partial(flow_dual, self._solvers)

    @property
    def solver(self) -> PETSc.KSP:
        """PETSc's linear solver, a KSP."""
        return self._solvers.latest.ksp

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the problem is solved, and why."""
        return self._solvers.latest.strategy

    @interrupts.delayed()
    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the velocity and the pressure for the present data."""
        equations, solver = self._equations, self._solvers.latest
        self._forces.forget()
        equations.update()
        if equations.has_drag:
            rigid_motions.require_held(equations)
        if self._version != equations.version:
            self._version, self._is_determined = equations.version, None
            solver = self._solvers.restart()
        if self._is_determined is None:
            if is_free := pressure_modes.exist(equations, solver):
                warn(pressure_modes.UNDETERMINED.format("it is one of many"), StabilityWarning)
                if solver.recipe.is_iterative:
                    solver.give_way(Unsuitable("the pressure is not determined"), is_forced=True)
            self._is_determined = not is_free
        find = stokes_flow if self._is_determined else pressure_modes.some_flow
        state = Spin(equations).settled(lambda: find(equations, solver))
        self._forces.take(equations, state)
        return equations.store(state, *equations.functions())

    def force(self, facets: FacetChoice) -> np.ndarray:
        """Return the force of the fluid on some facets, such as the drag and the lift of a body.

        Args:
            facets: Boundary facets, chosen as for `dirichletbc`.

        Returns:
            The vector -∫ (τ n - s n) for the latest flow, the same on all ranks.
        """
        return self._forces(facets)
