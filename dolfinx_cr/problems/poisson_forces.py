"""The fluxes of a diffusion problem through parts of its boundary."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.forces import NO_SOLUTION, Forces
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.data import scalar_type


class PoissonForces:
    """Keeps what a solve used, and builds the forms for `Forces` only when a flux is asked for."""

    def __init__(self, problem: Diffusion) -> None:
        self._problem = problem
        self._inputs = ChangeTracker(problem.mesh.comm)
        edges, self._watch = problem.layout.facets, Watch([])
        # The test functions of a flux vanish in all other cells.
        self._cells = np.flatnonzero(problem.parts.fixed.any(axis=0)[edges.of_cell].any(axis=1))

    def forget(self) -> None:
        """Note that there is no solution."""
        self._inputs.forget()

    def record(self, uh: fem.Function) -> None:
        """Keep a solution and the present data, which a script may change before it asks."""
        problem = self._problem
        self._inputs.record(problem.arrays())
        self._values: np.ndarray | None = uh.x.array.copy()
        self._source = (
            problem.source.projection(self._cells) if problem.source.is_callable else None
        )

    @functools.cached_property
    def _parts(self) -> tuple[fem.Function, Unknowns, Forces]:
        problem, V = self._problem, self._problem.layout.space
        uh, v = fem.Function(V, dtype=scalar_type(V.mesh)), field(ufl.TestFunction(V))
        form, self._watch = problem.residual(field(uh), v)
        form -= ufl.inner(problem.source.expression, v) * problem.source_measure()
        if problem.fluxes:
            form -= ufl.inner(problem.neumann_data(), v) * problem.flux_measure()
        return uh, Unknowns([V], problem.bcs), Forces([[form]], [uh], compiler_settings())

    def __call__(self, facets: FacetChoice) -> Any:
        """Return -∫ κ∇u · n over some facets."""
        if not self._inputs.has_accepted:
            raise RuntimeError(NO_SOLUTION)
        with self._inputs.restored():
            if self._watch.needs_terms():
                del self._parts
            uh, unknowns, forces = self._parts
        if self._values is not None:
            uh.x.array[:] = self._values
            self._values = None
            if self._source is not None:
                self._problem.source.set_projection(self._cells, self._source)
            with self._inputs.restored():
                forces.record(unknowns)
        return forces(facets, None, is_blocked=False)
