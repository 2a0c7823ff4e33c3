"""Solving the equations without inertia, on meshes that determine the pressure or do not."""

import warnings

import numpy as np

from dolfinx_cr.engine.solve.acceptance import EPS
from dolfinx_cr.engine.solve.refinement import NEAR_PATIENCE, TOLERANCE, corrected, has_stalled
from dolfinx_cr.engine.solver import SINGULAR_ADVICE, SolverError
from dolfinx_cr.flow import pressure_modes
from dolfinx_cr.flow.corrections import Corrector, Linearization, Norm, flow_norm, is_false_stall
from dolfinx_cr.flow.coupling import StabilityWarning
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.policy import Policy, Way


class StokesSolver:
    """Solves the Stokes equations, and keeps its corrector while their operator stays the same."""

    def __init__(self, equations: Equations, policy: Policy) -> None:
        self._equations, self._policy = equations, policy
        self._prepared_for: tuple[int, Way] | None = None

    def corrector(self) -> Corrector:
        """Return the corrector of the present operator."""
        policy = self._policy
        if policy.latest is None or self._prepared_for != (self._equations.version, policy.way):
            policy.create(Linearization())
            self._prepared_for = self._equations.version, policy.way
            self._is_checked, self._is_determined = False, True
        assert policy.latest
        return policy.latest

    def _check_pressure(self) -> None:
        """Warn if the mesh leaves some pressures free."""
        self.corrector()
        if not self._is_checked and pressure_modes.may_exist(self._equations):
            self._is_determined = not pressure_modes.exist(self._equations, self.corrector())
        if not self._is_determined and self._policy.way == Way.ITERATIVE:
            self._policy.give_way("the pressure is not determined")
            self.corrector()
            self._is_determined = False
        if not (self._is_determined or self._is_checked):
            message = pressure_modes.UNDETERMINED.format("it is one of many")
            warnings.warn(message, StabilityWarning, stacklevel=4)
        self._is_checked = True

    def solve(self) -> np.ndarray:
        """Return the state for the present data."""
        policy = self._policy
        while True:
            try:
                self._check_pressure()
                state = self._solve()
            except SolverError:
                if not (policy.way == Way.ITERATIVE and policy.may_give_way):
                    raise
                state = None
            if state is not None:
                return state
            is_iterative = policy.way == Way.ITERATIVE
            if not policy.may_give_way:
                advice = "Try method='direct'." if is_iterative else SINGULAR_ADVICE
                raise SolverError(f"Corrections do not settle the Stokes flow. {advice}")
            policy.give_way(
                "the iteration stalled" if is_iterative else "round-off spoils the condensed one"
            )

    def _solve(self) -> np.ndarray | None:
        equations, corrector, policy = self._equations, self.corrector(), self._policy
        state = equations.with_data()
        step = corrector.solve(equations.residual(state))
        is_loose = policy.options.keys() & {"ksp_rtol", "ksp_atol"} and policy.strategy.is_iterative
        if is_loose and not corrector.is_near:
            return state + step
        # Round-off drives the free pressures, so they must not count.
        norm = (
            flow_norm(equations, Linearization())
            if self._is_determined
            else Norm(equations, np.inf)
        )

        def correction(state: np.ndarray) -> np.ndarray:
            return corrector.solve(equations.residual(state), is_first=False)

        outcome = corrected(
            state,
            step,
            correction,
            norm,
            lambda state: TOLERANCE * norm.of_result(state),
            lambda sizes: (
                has_stalled(sizes, NEAR_PATIENCE) if corrector.is_near else len(sizes) > 30
            ),
            corrector.accuracy,
            best_rate=0.1 if corrector.is_near else 1e-5,
            is_near=corrector.is_near,
        )
        if self._is_determined:
            is_suspect = outcome.has_stalled and policy.is_condensed_factorization
            if is_suspect and is_false_stall(corrector, correction, norm, outcome.state):
                return None
            return outcome.state if outcome.is_converged else None
        state, norm = outcome.state, Norm(equations, equations.volumes)
        leak = norm(equations.join(0.0, equations.residual(state).continuity))
        for _ in range(3):
            state = state - pressure_modes.hidden_part(equations, corrector, state)
        if not leak <= EPS**0.6 * Norm(equations, equations.viscosity)(state):
            reason = "the Stokes system is singular, and no velocity fits the boundary data"
            raise SolverError(pressure_modes.UNDETERMINED.format(reason))
        return state
