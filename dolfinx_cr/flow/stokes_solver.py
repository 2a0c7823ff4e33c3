"""Solving the equations without inertia, on meshes that determine the pressure or do not."""

import numpy as np

from dolfinx_cr.engine.solve.acceptance import EPS
from dolfinx_cr.engine.solve.policy import Way
from dolfinx_cr.engine.solve.refinement import (
    MAX_CORRECTIONS,
    NEAR_PATIENCE,
    TOLERANCE,
    Correction,
    corrected,
    counted_once,
    has_stalled,
)
from dolfinx_cr.engine.solver import SINGULAR_ADVICE, SolverError, WayFailed
from dolfinx_cr.flow import pressure_modes
from dolfinx_cr.flow.coupling import StabilityWarning
from dolfinx_cr.flow.linearization import Linearization, Norm, flow_norm
from dolfinx_cr.flow.system import FlowSystem, FlowSystems
from dolfinx_cr.upstream.user_warnings import warn


class StokesSolver:
    """Solves the Stokes equations, and keeps their system while its operator stays the same."""

    def __init__(self, systems: FlowSystems) -> None:
        self._equations, self._systems = systems.equations, systems
        self._version = 0

    def system(self) -> FlowSystem:
        """Return the system of the present operator."""
        if self._systems.latest is None or self._version != self._equations.version:
            self._systems.create(Linearization())
            self._version = self._equations.version
            self._is_determined: bool | None = None
        assert self._systems.latest
        return self._systems.latest

    def solve(self) -> np.ndarray:
        """Return the state for the present data."""
        equations, system = self._equations, self.system()
        if self._is_determined is None:
            is_free = pressure_modes.may_exist(equations) and pressure_modes.exist(
                equations, system
            )
            self._is_determined = not is_free
            if is_free:
                message = pressure_modes.UNDETERMINED.format("it is one of many")
                warn(message, StabilityWarning)
        if not self._is_determined and system.way == Way.ITERATE:
            system.policy.give_way("the pressure is not determined")
            system = self._systems.create(Linearization())
        return system.by_some_way(lambda: self._solve(system))

    def _solve(self, system: FlowSystem) -> np.ndarray:
        equations, state = self._equations, self._equations.with_data()
        residual = equations.residual(state)
        step = system.solve(equations.load(residual), is_accurate=not system.may_overshoot)
        solver = system.method.solver
        if solver.has_user_tolerance and not system.may_overshoot:
            return state + step
        # Our iteration solves with the true operator, and has checked its own result.
        is_checked = (
            system.way == Way.ITERATE and solver.has_met_tolerance and not system.may_overshoot
        )
        is_exact = is_checked and not solver.needs_refinement()
        # Round-off drives the free pressures, so they must not count.
        norm = Norm(equations, np.inf)
        if self._is_determined:
            norm = flow_norm(equations, Linearization())
        with counted_once(solver.ksp, unless=system.may_overshoot):
            outcome = corrected(
                state,
                Correction(step, equations.leak(residual)),
                system.corrector(equations.residual),
                norm,
                lambda state: TOLERANCE * norm.of_result(state),
                lambda sizes: (
                    has_stalled(sizes, NEAR_PATIENCE)
                    if system.may_overshoot
                    else len(sizes) > MAX_CORRECTIONS
                ),
                1e-13 if is_exact else 1.0,
                best_rate=0.1 if system.may_overshoot else 1e-5,
                may_overshoot=system.may_overshoot,
            )
        if not self._is_determined:
            return self._without_free_pressures(system, outcome.state)
        if outcome.is_converged:
            return outcome.state
        advice = "Try method='direct'." if system.way == Way.ITERATE else SINGULAR_ADVICE
        raise WayFailed(
            "corrections by a cheaper solver do not settle",
            f"Corrections do not settle the Stokes flow. {advice}",
        )

    def _without_free_pressures(self, system: FlowSystem, state: np.ndarray) -> np.ndarray:
        """Return a solution less the pressures that no velocity feels, or raise if it is none."""
        equations = self._equations
        continuity = equations.join(0.0, equations.residual(state).continuity)
        leak = Norm(equations, equations.volumes)(continuity)
        for _ in range(3):
            state = state - pressure_modes.hidden_part(equations, system, state)
        if not leak <= EPS**0.6 * Norm(equations, equations.viscosity)(state):
            reason = "the Stokes system is singular, and no velocity fits the boundary data"
            raise SolverError(pressure_modes.UNDETERMINED.format(reason))
        return state
