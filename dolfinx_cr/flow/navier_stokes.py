"""The Navier-Stokes problem, steady and in time."""

import functools
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine import interrupts
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.flow import pressure_modes, rigid_motions
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.coupling import require_stable
from dolfinx_cr.flow.dual import flow_dual
from dolfinx_cr.flow.equations import Equations, Model
from dolfinx_cr.flow.forces import FlowForces
from dolfinx_cr.flow.linearization import Acceleration
from dolfinx_cr.flow.newton import FlowNewton, NotReached
from dolfinx_cr.flow.operator import FlowSolvers, stokes_flow
from dolfinx_cr.flow.run import Run, Schedule, StepLength
from dolfinx_cr.flow.spin import Spin
from dolfinx_cr.flow.stepping import Stepper
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.dual import Dual
from dolfinx_cr.spaces.data import Data, Value
from dolfinx_cr.spaces.transfer import interpolate


def _lives_in(value: Value, V: fem.FunctionSpace) -> bool:
    """Return whether this is a function with the very unknowns of a space, as a loaded one is."""
    W = getattr(value, "function_space", None)
    if W is None or W.mesh is not V.mesh or W.ufl_element() != V.ufl_element():
        return False
    return not parallel.anywhere(V.mesh.comm, not np.array_equal(W.dofmap.list, V.dofmap.list))


class NavierStokesProblem:
    """The Navier-Stokes equations of an incompressible fluid, steady or in time.

    For the velocity u and the pressure s, they are

        ∂u/∂t + u · ∇u - div τ + σu + ∇s = f,    div u = 0,    τ = ν∇u.

    The pressure is discontinuous, and has one degree less than the velocity. The method is pressure
    robust: a force that is a gradient changes the pressure and leaves the velocity untouched, at
    any viscosity. Convection is upwinded.

    A part of the boundary without a condition is open, with τ n = s n. If no part is open, the
    pressure has zero mean.

    Args:
        V: The space of the velocity: a CR space of uniform degree with `shape=(2,)`, or on
            tetrahedra `shape=(3,)`. In the plane, degree 2 needs `enriched=True` to be stable.
        f: The force on the fluid, divided by its density. It may be a tuple, a `Constant`, a
            `Function`, a UFL expression, or a Python function of the array x.
        bcs: Conditions from `dirichletbc`, on V or on its components, and from `slip`.
        traction: A list of pairs (g, facets) for the condition τ n - s n = g. The facets are chosen
            as for `dirichletbc`.
        viscosity: The kinematic viscosity ν, positive. It may be a number, a `Constant`, a
            `Function`, a UFL expression, or a Python function of the array x.
        drag: The coefficient σ, zero or positive, given in the same ways as ν. In a porous region
            it is ν over the permeability.
        symmetric_stress: Whether τ is ν (∇u + ∇uᵀ), as a varying viscosity or a free surface needs.
        stabilize_backflow: Whether fluid that enters through an open boundary comes with the
            mean tangential velocity of that opening, which keeps the flow stable. Facets with a
            tangential traction are left as they are.
        petsc_options: Options of PETSc's linear solver, the KSP. A `pc_type` acts on the assembled
            matrix of velocity and pressure. Newton's method takes `snes_rtol`, `snes_max_it`,
            `snes_monitor`, `snes_converged_reason` and `snes_view`.
        method: "direct", "iterative", or "auto" to let the problem choose. "iterative" needs the
            enriched element.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        bcs = [cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V)]
        problem = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=0.01)
        uh, sh = problem.solve()
        inlet, outlet = cr.evaluate(sh, [(0.0, 0.5), (1.0, 0.5)])
        print(f"{inlet - outlet:.6f}")  # 0.020000
        for t, velocity, pressure in problem.steps(uh, step=0.1, end=0.3, progress=False):
            change = cr.errornorm(uh, velocity)
        print(f"{t:.1f}", change < 1e-8)  # 0.3 True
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
        require_stable(equations.layout)
        self._solvers = FlowSolvers(equations, petsc_options, method, has_inertia=True)
        self._newton = FlowNewton(self._solvers)
        self._forces, self._spaces = FlowForces(equations.comm), equations.spaces

    @property
    def solver(self) -> PETSc.KSP | None:
        """The PETSc linear solver that was set up last, or None before the first solve."""
        return self._solvers.latest.ksp

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the last linear system was solved, and why."""
        return self._solvers.latest.strategy

    def _update(self) -> None:
        self._forces.forget()
        equations = self._equations
        equations.update()
        if pressure_modes.exist(equations, self._solvers.restart()):
            raise SolverError(pressure_modes.UNDETERMINED.format("the system is singular"))

    @interrupts.delayed()
    def solve(self, guess: tuple[Value, Value] | None = None) -> tuple[fem.Function, fem.Function]:
        """Return new functions with the steady velocity and pressure for the present data.

        Newton's method starts from the Stokes flow. If it fails, it first solves with a higher
        viscosity, and then lowers that step by step.

        Args:
            guess: A velocity and a pressure to start from instead, such as those of an earlier
                solve. Each is given in the same ways as f.
        """
        equations, newton = self._equations, self._newton
        equations.update_operators()
        rigid_motions.require_held(equations)
        self._update()
        acceleration = Acceleration(equations, Convection(equations))
        acceleration.convection.update()
        spin = Spin(equations)
        try:
            if spin.is_free:
                # A rough Stokes flow would have a false spin, from which Newton's method diverges.
                stokes = spin.settled(lambda: stokes_flow(equations, self._solvers.latest))
            first = None if guess is None else equations.with_data(self._state(*guess))

            def start(factor: float) -> np.ndarray | None:
                if first is not None and factor == 1:
                    return first
                return stokes if spin.is_free else newton.stokes(factor)

            find = functools.partial(newton.continued, start, acceleration)
            state = spin.settled(find, acceleration)
        except NotReached as failure:
            lowest = f"below {failure.viscosity_factor:.3g} times the viscosity"
            where = lowest if failure.viscosity_factor < np.inf else "at any viscosity"
            advice = "Refine the mesh, or follow the flow in time with .steps."
            if self._solvers.latest.recipe.is_iterative:
                advice += " The iteration may be the cause, so method='direct' may find one too."
            if "snes_max_it" in self._solvers.settings.options:
                advice += " Or raise snes_max_it."
            raise SolverError(
                f"Newton's method found no steady flow {where}. There may be none. {advice}"
            ) from None
        self._forces.take(equations, state, acceleration)
        return equations.store(state, *equations.functions())

    def _state(self, velocity: Value, pressure: Value = 0) -> np.ndarray:
        """Return the state with a user's data."""
        equations, V = self._equations, self._equations.layout.space
        uh = velocity if _lives_in(velocity, V) else interpolate(velocity, V)
        degree = equations.layout.degree - 1
        points, weights = simplices.cell_rule(2 * degree, V.mesh.topology.dim)
        values = Data(pressure, V.mesh, "The pressure", (), degree).at_points(points)
        parts = (values * weights) @ simplices.orthonormal(degree, points).T
        state = equations.join(uh.x.array[: equations.unknowns.size], parts)
        is_finite = np.isfinite(state).all()
        parallel.require(
            equations.comm, is_finite, "The initial velocity has NaN or infinite values."
        )
        return state

    def _dual(self, solution: tuple[fem.Function, fem.Function]) -> Dual:
        """Return the `Dual` of the last steady flow."""
        return flow_dual(self._solvers, solution, self._newton.at)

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
            initial: The velocity at the start, given in the same ways as f. It may be a function
                from `load`.
            step: The length of a step: a number, a `Constant` that may change between steps, or a
                function of the time. The last step is shorter if it has to be.
            end: The time at which to stop.
            time: The `Constant` on which the data depends. The run starts at its value, or without
                it at 0, and advances it.
            tolerance: The error that each step may add to the velocity, in L2 and relative to the
                largest velocity so far. The run then chooses its steps, and `step` is the first
                try.
            progress: Whether rank 0 prints a line after each tenth of the run.

        Returns:
            An iterator over (t, velocity, pressure) after each step. The two functions are its
            `.velocity` and `.pressure`, which every step overwrites; copy one to keep it. Its
            `.step` is the length of the next step, and may be set.
        """
        equations = self._equations
        schedule = Schedule(equations.comm, time, step, end, tolerance)
        self._update()
        state, stepper = self._state(initial), Stepper(equations, self._newton)
        return Run(equations, stepper, self._forces, state, schedule, time, progress)

    def force(self, facets: FacetChoice) -> np.ndarray:
        """Return the force of the fluid on some facets, such as the drag and the lift of a body.

        Args:
            facets: Boundary facets, chosen as for `dirichletbc`.

        Returns:
            The vector -∫ (τ n - s n) for the latest flow, the same on all ranks.
        """
        return self._forces(facets)
