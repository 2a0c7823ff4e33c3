"""Solving with the Stokes operator: which solver, and what to do when it fails."""

import warnings

import numpy as np

from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.acceptance import EPS
from dolfinx_cr.engine.solve.refinement import TOLERANCE, corrected
from dolfinx_cr.engine.solver import SINGULAR_ADVICE, SolverError, Strategy
from dolfinx_cr.flow import pressure_modes
from dolfinx_cr.flow.assembled_stokes import AssembledStokes
from dolfinx_cr.flow.augmented_lagrangian import AugmentedLagrangian
from dolfinx_cr.flow.corrections import Corrector, Norm
from dolfinx_cr.flow.coupling import StabilityWarning
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.stokes_gmres import StokesGMRES
from dolfinx_cr.mesh import geometry, parallel

#: The number of velocity unknowns up to which it factors: where cells meet only through their
#: edges' unknowns or the element may be unstable, and where jumps make the factors far denser.
DIRECT_LIMITS = 500_000, 30_000
#: A domain is slender if its perimeter exceeds that of a square of its area by this factor.
SLENDER = 1.5


def _is_slender(equations: Equations) -> bool:
    """Return whether the domain or its mesh is, which slows GMRES and helps a factorization."""
    edges = equations.layout.facets
    on_rim = edges.on_boundary[edges.of_cell[: edges.owned_cells]]
    lengths = np.hypot(*geometry.edge_vectors(equations.data.mesh, slice(edges.owned_cells))).T
    local = [on_rim.sum(), len(on_rim), lengths[on_rim].sum(), (equations.sizes**2).sum()]
    sides, cells, perimeter, doubled_area = parallel.total(equations.comm, np.array(local))
    return bool(max(sides**2 / cells, perimeter**2 / doubled_area) > 8 * SLENDER**2)


class StokesSolver:
    """Solves the equations without acceleration, and keeps its solver while they stay the same.

    Attributes:
        corrector: The solver in use.
        is_determined: False once the mesh has been found to leave some pressures free.
    """

    def __init__(self, equations: Equations, prefix: str, options: Options, method: str) -> None:
        self._equations, self._prefix, self._options = equations, prefix, options
        self._may_switch = method == "auto" and not options
        self._way, self._reason = self._first_way(method)
        self._version = -1

    def _first_way(self, method: str) -> tuple[type, str]:
        equations, layout, options = self._equations, self._equations.layout, self._options
        if "pc_type" in options:
            return AssembledStokes, "the options say so"
        if method != "auto":
            return AugmentedLagrangian if method == "direct" else StokesGMRES, "method says so"
        if "ksp_type" in options:
            is_direct = options["ksp_type"] == "preonly"
            return AugmentedLagrangian if is_direct else StokesGMRES, "the options say so"
        has_jumps = layout.bubble_degree < layout.degree or equations.couples_jumps
        size = equations.comm.allreduce(equations.unknowns.size)
        if size <= DIRECT_LIMITS[has_jumps and layout.degree > 2]:
            return AugmentedLagrangian, "that is faster at this size and degree"
        if size <= 4 * DIRECT_LIMITS[0] and _is_slender(equations):
            return AugmentedLagrangian, "the domain is slender"
        return StokesGMRES, "it is large"

    @property
    def strategy(self) -> Strategy:
        """Which way it solves, and why."""
        is_iterative = self.corrector.ksp.getType() != "preonly"
        return Strategy(self.corrector.is_condensed, is_iterative, self._reason)

    def prepare(self) -> None:
        """Set up the solver, unless the operator is as it was."""
        equations, settings = self._equations, (self._equations, self._prefix, self._options)
        if self._version == equations.version:
            return
        self.corrector: Corrector
        vars(self).pop("corrector", None)  # Its memory is needed for the next.
        try:
            if self._way is StokesGMRES:
                self.corrector = StokesGMRES(*settings, self._may_switch)
            elif self._way is AugmentedLagrangian:
                self.corrector = AugmentedLagrangian(*settings)
        except NotCondensable as refusal:
            self._way, self._reason = AssembledStokes, str(refusal)
        if self._way is AssembledStokes:
            self.corrector = AssembledStokes(
                *settings, equations.viscous.matrix(), equations.viscosity
            )
        self._version, self._is_checked, self.is_determined = equations.version, False, True

    def _switch(self, way: type, reason: str) -> None:
        self._way, self._reason, self._version = way, reason, -1

    def _check_pressure(self) -> None:
        """Warn if the mesh leaves some pressures free."""
        self.prepare()
        if not self._is_checked and pressure_modes.may_exist(self._equations):
            self.is_determined = not pressure_modes.exist(self._equations, self.corrector)
        if not self.is_determined and self._way is StokesGMRES:
            self._switch(AugmentedLagrangian, "the pressure is not determined")
            self.prepare()
            self.is_determined = False
        if not (self.is_determined or self._is_checked):
            message = pressure_modes.UNDETERMINED.format("it is one of many")
            warnings.warn(message, StabilityWarning, stacklevel=4)
        self._is_checked = True

    def solve(self) -> np.ndarray:
        """Return the state for the present data."""
        while True:
            try:
                self._check_pressure()
                state = self._solve()
            except SolverError:
                if not (self._way is StokesGMRES and self._may_switch):
                    raise
                state = None
            if state is not None:
                return state
            if self._way is StokesGMRES and self._may_switch:
                self._switch(AugmentedLagrangian, "the iteration stalled")
            elif self._way is AugmentedLagrangian:
                self._switch(AssembledStokes, "round-off spoils the condensed one")
            else:
                raise SolverError(f"Corrections do not settle the Stokes flow. {SINGULAR_ADVICE}")

    def _solve(self) -> np.ndarray | None:
        equations, corrector = self._equations, self.corrector
        state = equations.with_data()
        step = corrector.solve(equations.residual(state))
        if self._options.keys() & {"ksp_rtol", "ksp_atol"} and self.strategy.is_iterative:
            return state + step
        # Round-off drives the free pressures, so they must not count.
        norm = Norm(equations, equations.viscosity if self.is_determined else np.inf)
        outcome = corrected(
            state,
            step,
            lambda state: corrector.solve(equations.residual(state), is_first=False),
            norm,
            lambda state: TOLERANCE * norm.of_result(state),
            lambda sizes: len(sizes) > 30,
            corrector.accuracy,
            best_rate=1e-5,
        )
        if self.is_determined:
            return outcome.state if outcome.is_converged else None
        state, norm = outcome.state, Norm(equations, equations.sizes**2)
        leak = norm(equations.join(0.0, equations.residual(state).continuity))
        for _ in range(3):
            state = state - pressure_modes.hidden_part(equations, corrector, state)
        if not leak <= EPS**0.6 * Norm(equations, equations.viscosity)(state):
            reason = "the Stokes system is singular, and no velocity fits the boundary data"
            raise SolverError(pressure_modes.UNDETERMINED.format(reason))
        return state
