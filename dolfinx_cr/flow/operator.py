"""A linearized flow as an operator of the engine, and the solvers of one problem's operators."""

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.accuracy import CLOSE, EXACT, ROUGH
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.norms import Norm
from dolfinx_cr.engine.operator import Cells, Full, Operator, SaddlePointCells, Traits
from dolfinx_cr.engine.options import Options, Settings, settings_of
from dolfinx_cr.engine.solve.plan import is_slender
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.flow.cell_matrices import PenalizedMatrices, saddle_point_cells
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.full_matrix import assembled
from dolfinx_cr.flow.linearization import Linearization, flow_norm
from dolfinx_cr.flow.oseen import Oseen

#: On tetrahedra, the most velocity unknowns for which a factorization takes over from the
#: iteration.
LAST_RESORT = 100_000


class FlowOperator(Operator):
    """The Stokes operator with the terms of a `Linearization`. Its arrays are states.

    On a rounded slip wall no matrix has its exact divergence, so all are `ROUGH`.
    """

    def __init__(self, solvers: "FlowSolvers", at: Linearization) -> None:
        self._equations = equations = solvers.equations
        self._oseen, self._settings, self._at = solvers.oseen, solvers.settings, at
        self._why_direct = solvers.why_direct
        self._is_stokes = not (equations.has_drag or at.frequency or at.convection)

    def traits(self) -> Traits:
        """Return what the choice of solvers depends on."""
        equations, layout, at = self._equations, self._equations.layout, self._at
        dimension, size = layout.facets.dimension, equations.comm.allreduce(equations.unknowns.size)
        has_jumps = layout.bubble_degree < layout.degree or equations.couples_jumps
        is_coupled = equations.couples_jumps or equations.drag or at.frequency
        return Traits(
            dimension,
            size,
            layout.size * layout.facet_size(layout.degree),
            why_direct=self._why_direct,
            is_saddle_point=True,
            has_inertia=bool(at.convection or at.frequency),
            is_slender=not self._why_direct and is_slender(equations.data.mesh),
            has_jumps=has_jumps,
            degree=layout.degree,
            may_add_jumps=bool(at.convection and not is_coupled),
            full_size=size + equations.comm.allreduce(equations.integrals.size),
            most_factored=np.inf if dimension == 2 or equations.lacks_terms else LAST_RESORT,
        )

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the product with the exact Jacobian, or with its transpose."""
        return self._at.product(self._equations, x, transposed)

    def norms(self, x: np.ndarray) -> list[Norm]:
        """Return the norm in which a pressure counts as the velocity that it would drive."""
        return [flow_norm(self._equations, self._at)]

    def cells(self, with_jumps: bool = False) -> Cells:
        """Return the cell matrices, with a penalty in the place of div u = 0."""
        equations = self._equations
        if equations.layout.is_enriched and (equations.is_thin or not self._is_stokes):
            # The engine cannot couple cells of the enriched element through their jumps, as Π does.
            raise NotCondensable("the reconstruction couples the cells of the enriched element")
        matrices = PenalizedMatrices(equations, self._at, with_jumps)
        return Cells(matrices, matrices, equations.unknowns.held)

    def saddle_point(self) -> SaddlePointCells:
        """Return the cell matrices for the iteration, if need be those of `oseen.py`."""
        equations, at = self._equations, self._at
        is_simplified = not self._is_stokes or at.viscosity_factor != 1 or equations.lacks_terms
        sources = self._oseen.sources(at) if is_simplified else equations.viscous.sources()
        accuracy = ROUGH if is_simplified or equations.is_thin or equations.is_rounded else EXACT
        return saddle_point_cells(equations, at, sources, accuracy, is_simplified, self._settings)

    def matrix(self, is_factored: bool) -> Full:
        """Return the full matrix. For a factorization the fluid is slightly compressible."""
        full = assembled(self._equations, self._at, is_factored)
        return full._replace(accuracy=ROUGH if self._equations.is_rounded else CLOSE)


def stokes_flow(equations: Equations, solver: Solver) -> np.ndarray:
    """Return the state for the present data without inertia, given the solver of that operator."""
    state = equations.with_data()
    return equations.centred(state + solver.solve(equations.load(equations.residual(state))))


class FlowSolvers:
    """Makes the solvers of one problem.

    Attributes:
        equations: The equations.
        settings: Those of the problem.
        why_direct: Why no iteration suits the problem, or an empty string.
        latest: The solver that was made last.
        at: The linearization of its operator.
    """

    def __init__(
        self, equations: Equations, options: Options | None, method: str, has_inertia: bool
    ) -> None:
        if method not in ("auto", "direct", "iterative"):
            raise ValueError(f"method must be 'auto', 'direct' or 'iterative', got {method!r}.")
        layout, is_stokes = equations.layout, not (has_inertia or equations.has_drag)
        if method == "iterative" and not (is_stokes or layout.is_enriched):
            raise ValueError(
                "With drag or inertia, method='iterative' needs the enriched element. Make the "
                "space with enriched=True, or leave method out."
            )
        name = "navier_stokes" if has_inertia else "stokes"
        self.settings: Settings = settings_of(equations.data.mesh, name, options, method=method)
        self.equations, self.oseen, self.why_direct = equations, Oseen(equations), ""
        if petsc.WIDTH == 2:
            self.why_direct = "the iteration is for real numbers"
        elif layout.facets.dimension == 2 and not is_stokes and method == "auto":
            self.why_direct = "it is near the Jacobian" if has_inertia else "it has a drag"
        self.restart()

    def restart(self) -> Solver:
        """Begin a solve or a run with a solver of the Stokes operator.

        Until the next one begins, a solver that has failed on one Jacobian is left out for others.
        """
        self._failures: dict[str, str] = {}
        return self.create(Linearization())

    def create(self, at: Linearization) -> Solver:
        """Return the solver of a new operator."""
        self.latest = Solver(FlowOperator(self, at), self.settings, self._failures)
        self.at = at
        petsc.collect_garbage(self.equations.data.mesh)
        return self.latest
