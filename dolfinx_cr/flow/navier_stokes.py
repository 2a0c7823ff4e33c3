"""The Navier-Stokes problem, steady and in time."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solver import SolverError, Strategy
from dolfinx_cr.flow import pressure_modes, rigid_motions
from dolfinx_cr.flow.coupling import warn_if_unstable
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.forces import Forces
from dolfinx_cr.flow.inertia import Inertia
from dolfinx_cr.flow.newton import ROUGH, Acceleration, Newton, NotReached
from dolfinx_cr.flow.run import Run, checked_times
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
    """The problem ∂u/∂t + u · ∇u - div τ + ∇s = f, div u = 0, with τ = ν∇u.

    The force, the time derivative and the upwinded convection are tested with H(div)
    reconstructions, so gradients leave the velocity untouched at any viscosity. Boundary without
    data is an open outflow, τ n = s n. If there is none, the pressure has zero mean.

    Args:
        V: A CR space of uniform degree with `shape=(2,)`.
        f: A tuple, `Constant`, `Function`, UFL expression or NumPy callable of x.
        bcs: Conditions from `dirichletbc`, on V or on its components.
        traction: Pairs of a traction τ n - s n and its facets.
        viscosity: The kinematic viscosity ν, positive.
        symmetric_stress: Whether τ is ν (∇u + ∇uᵀ), as a varying viscosity or a free surface needs.
        petsc_options: Options of the KSP. A `pc_type` acts on the assembled matrix.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        traction: Iterable[tuple[Value, FacetChoice]] = (),
        viscosity: Value = 1,
        symmetric_stress: bool = False,
        petsc_options: Options | None = None,
    ) -> None:
        model = Model(symmetric_stress=symmetric_stress)
        self._equations = equations = Equations(V, f, bcs, traction, viscosity, model)
        equations.regions.require_no_net_flux()
        warn_if_unstable(equations.layout)
        prefix = unique_prefix(V.mesh.comm, "navier_stokes")
        self._newton = Newton(equations, prefix, chosen_options(V.mesh.comm, prefix, petsc_options))
        self._forces = Forces(equations)

    @property
    def solver(self) -> PETSc.KSP | None:
        """The KSP of the latest factorization, or None before the first."""
        return self._newton.corrector.ksp if self._newton.corrector else None

    @property
    def strategy(self) -> Strategy:
        """Which matrix it factored last, and why. It prints as a sentence."""
        return self._newton.strategy

    def _update(self) -> None:
        self._forces.record(None)
        equations = self._equations
        equations.update()
        self._newton.restart()
        if pressure_modes.may_exist(equations):
            solver = self._newton.factor(None, None, 1)
            if pressure_modes.exist(equations, solver):
                raise SolverError(pressure_modes.UNDETERMINED.format("the system is singular"))

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the steady velocity and pressure for the present data.

        Newton's method starts from rest. If it fails, it comes down from a higher viscosity.
        """
        equations, newton = self._equations, self._newton
        rigid_motions.require_held(equations)
        self._update()
        acceleration = Acceleration(Inertia(equations))
        acceleration.inertia.update()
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
            raise SolverError(
                f"Newton's method found no steady flow {where}. There may be none. "
                "Refine the mesh, or follow the flow in time with .steps."
            ) from None
        functions = equations.functions()
        equations.store(state, *functions)
        self._forces.record(state, acceleration)
        return functions

    def steps(
        self,
        initial: Value,
        step: float,
        end: float,
        *,
        time: fem.Constant | None = None,
        progress: bool = True,
    ) -> Run:
        """Follow the flow in time, at second order and with steps of any length.

        Args:
            initial: The velocity at the start: any kind of data, or a function from `load`.
            step: The length of a step. The last one is shorter if it has to be.
            end: The time at which to stop.
            time: The `Constant` on which the data depends. The run starts at its value, or
                without it at 0, and advances it.
            progress: Whether rank 0 prints a line after each tenth of the run.

        Returns:
            An iterator over (t, velocity, pressure) after each step. The two functions are its
            `.velocity` and `.pressure`, which every step overwrites; copy one to keep it.
        """
        equations, V = self._equations, self._equations.layout.space
        times = checked_times(equations.comm, time, step, end)
        self._update()
        uh = initial if _lives_in(initial, V) else interpolate(initial, V)
        state = equations.join(uh.x.array[: equations.unknowns.size], 0.0)
        is_finite = np.isfinite(state).all()
        parallel.require(
            equations.comm, is_finite, "The initial velocity has NaN or infinite values."
        )
        stepper = Stepper(equations, self._newton, min(times[1], times[2] - times[0]))
        return Run(equations, stepper, self._forces, state, times, time, progress)

    def force(self, facets: FacetChoice) -> np.ndarray:
        """Return the force -∫ (τ n - s n) of the latest flow on some facets, on all ranks."""
        return self._forces(facets)
