"""A linearized flow as a `System` of the engine, whose solutions correct the state of the flow."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.policy import BY_OPTIONS, Policy, Traits, Way
from dolfinx_cr.engine.solve.refinement import Correction
from dolfinx_cr.engine.solve.saddle_point_system import SaddlePointSystem
from dolfinx_cr.engine.solve.system import Method, System
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.flow.cell_matrices import PenalizedMatrices, saddle_point_cells
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.flow.full_matrix import FullSaddlePoint
from dolfinx_cr.flow.linearization import Linearization
from dolfinx_cr.flow.oseen import Oseen

#: On tetrahedra, the most velocity unknowns for which a factorization takes over from the
#: iteration.
LAST_RESORT = 100_000
#: The relative tolerance of the iteration for a correction, and of one on a simplified operator.
_CORRECTION_TOLERANCE, _SIMPLIFIED_TOLERANCE = 1e-4, 0.1


class FlowSystem(System):
    """The Stokes operator with the terms of a `Linearization`. Its arrays are states.

    Attributes:
        at: That linearization.
    """

    def __init__(self, systems: "FlowSystems", at: Linearization) -> None:
        super().__init__(systems.policy)
        self._equations, self._oseen, self.at = systems.equations, systems.oseen, at
        self._with_jumps = systems.with_jumps
        self._is_stokes = not (self._equations.has_drag or at.frequency or at.convection)
        self._build()

    def _condensed(self) -> CondensedSystem:
        equations = self._equations
        if equations.layout.is_enriched and (equations.is_thin or not self._is_stokes):
            # The engine cannot couple cells of the enriched element through their jumps, as Π does.
            raise NotCondensable("the reconstruction couples the cells of the enriched element")
        source = PenalizedMatrices(equations, self.at, self._with_jumps)
        return CondensedSystem(source, source, equations.unknowns.held, self.policy)

    def _saddle_point(self) -> Method:
        equations, at = self._equations, self.at
        is_simplified = not self._is_stokes or at.viscosity_factor != 1 or equations.lacks_terms
        sources = self._oseen.sources(at) if is_simplified else equations.viscous.sources()
        cells = saddle_point_cells(equations, at, sources, is_simplified, self.policy)
        held = np.pad(equations.unknowns.held, (0, equations.integrals.size))
        return SaddlePointSystem(cells, held, self.policy)

    def _full(self) -> Method | None:
        is_wanted = self.policy.way == Way.FULL
        return FullSaddlePoint(self._equations, self.at, self.policy) if is_wanted else None

    @property
    def _is_simplified(self) -> bool:
        """Whether it iterates on the operator of `oseen.py`."""
        return self.way == Way.ITERATE and self.method.is_approximate

    @property
    def may_overshoot(self) -> bool:
        """Whether its corrections come from a simpler operator, and may overshoot by far."""
        is_lacking = self._equations.lacks_terms and self.way <= Way.FACTOR
        is_lacking |= self._equations.is_thin and self.way == Way.ITERATE
        return self._equations.is_rounded or self._is_simplified or is_lacking

    def solve(self, load: np.ndarray, is_accurate: bool = False) -> np.ndarray:
        """Return the change that a load asks for, with zero mean pressure on closed pieces."""

        def task() -> np.ndarray:
            tolerance = _SIMPLIFIED_TOLERANCE if self._is_simplified else _CORRECTION_TOLERANCE
            return self.method.solve(load, None, None if is_accurate else tolerance)

        return self._equations.centred(self.by_some_way(task))

    def corrector(
        self, residual_of: Callable[[np.ndarray], Residual]
    ) -> Callable[[np.ndarray], Correction]:
        """Return the function that corrects a state, for `refinement.corrected`."""

        def correction(state: np.ndarray) -> Correction:
            equations, residual = self._equations, residual_of(state)
            return Correction(self.solve(equations.load(residual)), equations.leak(residual))

        return correction


class FlowSystems:
    """Makes the linear systems of one problem.

    Attributes:
        equations: The equations.
        policy: The way that new systems take.
        with_jumps: Whether the condensed ones couple the convection to the jumps, also where no
            other term has any. That makes the factors several times as dense.
        latest: The system that was made last, if that is still kept.
        count: How many have been made.
    """

    def __init__(
        self, equations: Equations, options: Options | None, method: str, has_inertia: bool
    ) -> None:
        if method not in ("auto", "direct", "iterative"):
            raise ValueError(f"method must be 'auto', 'direct' or 'iterative', got {method!r}.")
        layout, comm = equations.layout, equations.comm
        is_stokes = not (has_inertia or equations.has_drag)
        if method == "iterative" and not (is_stokes or layout.is_enriched):
            raise ValueError(
                "With drag or inertia, method='iterative' needs the enriched element. Make the "
                "space with enriched=True, or leave method out."
            )
        prefix = unique_prefix(comm, "navier_stokes" if has_inertia else "stokes")
        options = chosen_options(comm, prefix, options)
        self.equations = equations
        self.policy = Policy(equations.data.mesh, prefix, options, method)  # type: ignore[arg-type]
        self.oseen = Oseen(equations)
        is_plane, obstacle = layout.facets.dimension == 2, ""
        if petsc.WIDTH == 2:
            obstacle = "the iteration is for real numbers"
        elif is_plane and not is_stokes and method == "auto":
            obstacle = "it is near the Jacobian" if has_inertia else "it has a drag"
        has_jumps = layout.bubble_degree < layout.degree or equations.couples_jumps
        self._traits = Traits(
            comm.allreduce(equations.unknowns.size),
            is_saddle_point=True,
            has_dense_factors=has_jumps and layout.degree > 2,
            obstacle=obstacle,
            most_factored=math.inf if is_plane or equations.lacks_terms else LAST_RESORT,
        )
        self.latest: FlowSystem | None = None
        self.count = 0
        self.restart()

    def restart(self) -> None:
        """Go back to the first way."""
        self.with_jumps = False
        self.policy.choose(self._traits)
        if "pc_type" in self.policy.options:
            self.policy.take(Way.FULL, BY_OPTIONS)

    def improve(self, reason: str, has_jumps: bool = True) -> None:
        """Make the next systems nearer to the Jacobian, first by jumps if they have none."""
        if self.policy.way == Way.FACTOR and not (has_jumps or self.with_jumps):
            self.with_jumps = True
            self.policy.take(Way.FACTOR, reason)
        else:
            self.policy.give_way(reason)

    @property
    def strategy(self) -> Strategy:
        """The present way, and why."""
        policy = self.policy
        is_iterative = policy.options.get("ksp_type", "preonly") != "preonly"
        return Strategy(
            policy.way <= Way.FACTOR, is_iterative or policy.way == Way.ITERATE, policy.reason
        )

    def create(self, at: Linearization) -> FlowSystem:
        """Return a new system."""
        self.latest = None  # Its memory is needed for the next.
        petsc.collect_garbage(self.equations.data.mesh)
        self.count += 1
        self.latest = FlowSystem(self, at)
        return self.latest
