"""The Navier-Stokes problem, steady and in time."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solver import SolverError, Strategy
from dolfinx_cr.flow import pressure_modes, rigid_motions
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.corrections import Acceleration, Linearization
from dolfinx_cr.flow.coupling import warn_if_unstable
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.forces import Forces
from dolfinx_cr.flow.newton import ROUGH, Newton, NotReached
from dolfinx_cr.flow.policy import Policy, Way
from dolfinx_cr.flow.run import Run, Schedule, StepLength
from dolfinx_cr.flow.stepping import Stepper
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.transfer import interpolate


def _lives_in(value: Value, V: fem.FunctionSpace) -> bool:
    """Return whether this is a function with the very unknowns of a space, as a loaded one is."""
    W = getattr(value, "function_space", None)
    if W is None or W.mesh is not V.mesh or W.ufl_element() != V.ufl_element():
        return False
    return not parallel.anywhere(V.mesh.comm, not np.array_equal(W.dofmap.list, V.dofmap.list))


class NavierStokesProblem:
    """The problem ∂u/∂t + u · ∇u - div τ + σu + ∇s = f, div u = 0, with τ = ν∇u.

    The force, the time derivative and the upwinded convection are tested with H(div)
    reconstructions, so gradients leave the velocity untouched at any viscosity. Boundary without
    data is open, τ n = s n. If there is none, the pressure has zero mean.

    Args:
        V: A CR space of uniform degree with `shape=(2,)`, or on tetrahedra `shape=(3,)`.
        f: A tuple, `Constant`, `Function`, UFL expression or NumPy callable of x.
        bcs: Conditions from `dirichletbc`, on V or on its components, and from `slip`.
        traction: Pairs of a traction τ n - s n and its facets.
        viscosity: The kinematic viscosity ν, positive.
        drag: σ, zero or positive. In a porous region it is ν over the permeability.
        symmetric_stress: Whether τ is ν (∇u + ∇uᵀ), as a varying viscosity or a free surface needs.
        stabilize_backflow: Whether fluid that enters through an open boundary comes with no
            tangential velocity, which keeps the flow stable. A traction with a shear stays as
            given.
        petsc_options: Options of the KSP. A `pc_type` acts on the assembled matrix.
        method: "direct", "iterative" (for the enriched element), or "auto" to choose.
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
        stabilize_backflow: bool = True,
        petsc_options: Options | None = None,
        method: str = "auto",
    ) -> None:
        model = Model(symmetric_stress=symmetric_stress, stabilize_backflow=stabilize_backflow)
        self._equations = equations = Equations(V, f, bcs, traction, viscosity, model, drag)
        equations.regions.require_no_net_flux()
        warn_if_unstable(equations.layout)
        self._policy = Policy(equations, petsc_options, method, has_inertia=True)
        self._newton = Newton(equations, self._policy)
        self._forces = Forces(equations)

    @property
    def solver(self) -> PETSc.KSP | None:
        """The KSP that was set up last, or None before the first."""
        return self._policy.latest.ksp if self._policy.latest else None

    @property
    def strategy(self) -> Strategy:
        """Which way it solved last, and why. It prints as a sentence."""
        return self._policy.strategy

    def _update(self) -> None:
        self._forces.record(None)
        equations = self._equations
        equations.update()
        self._policy.restart()
        if pressure_modes.may_exist(equations) and pressure_modes.exist(
            equations, self._policy.create(Linearization())
        ):
            raise SolverError(pressure_modes.UNDETERMINED.format("the system is singular"))

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the steady velocity and pressure for the present data.

        Newton's method starts from rest. If it fails, it comes down from a higher viscosity.
        """
        equations, newton = self._equations, self._newton
        equations.update_operators()
        rigid_motions.require_held(equations)
        self._update()
        acceleration = Acceleration(equations, Convection(equations))
        acceleration.convection.update()
        try:
            state = newton.continued(
                lambda viscosity_factor: newton.solve(
                    equations.with_data(), None, viscosity_factor, ROUGH
                ),
                acceleration,
            )
        except NotReached as failure:
            lowest = f"below {failure.viscosity_factor:.3g} times the viscosity"
            where = lowest if failure.viscosity_factor < np.inf else "at any viscosity"
            other = " The iteration may be the cause, so method='direct' may find one too."
            raise SolverError(
                f"Newton's method found no steady flow {where}. There may be none. "
                "Refine the mesh, or follow the flow in time with .steps."
                + other
                * (self._policy.way == Way.ITERATIVE)
            ) from None
        functions = equations.functions()
        equations.store(state, *functions)
        self._forces.record(state, acceleration)
        return functions

    def steps(
        self,
        initial: Value,
        step: StepLength,
        end: float,
        *,
        time: fem.Constant | None = None,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> Run:
        """Follow the flow in time, at second order and with steps of any length.

        Args:
            initial: The velocity at the start: any kind of data, or a function from `load`.
            step: The length of a step: a number, a `Constant` that may change between steps, or a
                function of the time. The last step is shorter if it has to be.
            end: The time at which to stop.
            time: The `Constant` on which the data depends. The run starts at its value, or
                without it at 0, and advances it.
            tolerance: The error that each step may add to the velocity, in L2 and relative to the
                largest velocity so far. The run then chooses its steps, and `step` is the first
                try.
            progress: Whether rank 0 prints a line after each tenth of the run.

        Returns:
            An iterator over (t, velocity, pressure) after each step. The two functions are its
            `.velocity` and `.pressure`, which every step overwrites; copy one to keep it. Its
            `.step` is the length of the next step, and may be set.
        """
        equations, V = self._equations, self._equations.layout.space
        schedule = Schedule(equations.comm, time, step, end, tolerance)
        self._update()
        uh = initial if _lives_in(initial, V) else interpolate(initial, V)
        state = equations.join(uh.x.array[: equations.unknowns.size], 0.0)
        is_finite = np.isfinite(state).all()
        parallel.require(
            equations.comm, is_finite, "The initial velocity has NaN or infinite values."
        )
        stepper = Stepper(equations, self._newton)
        return Run(equations, stepper, self._forces, state, schedule, time, progress)

    def force(self, facets: FacetChoice) -> np.ndarray:
        """Return the force -∫ (τ n - s n) of the latest flow on some facets, on all ranks."""
        return self._forces(facets)
