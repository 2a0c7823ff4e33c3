"""The force of a flow on a part of the boundary, from the residual of its momentum."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import Facets, marked_edges
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.data import compiled
from dolfinx_cr.spaces.edge_fields import indicator


class _Surface:
    """The test functions that are a unit vector on some edges, where that component has data."""

    def __init__(self, equations: Equations, marked: np.ndarray) -> None:
        self._equations, data, reconstruction = equations, equations.data, equations.reconstruction
        V, edges = equations.layout.space, equations.layout.edges
        parallel.require(
            edges.comm,
            (edges.on_boundary | data.parts.fixed.all(axis=0))[marked].all(),
            "A force acts on the boundary and on walls, but some of these facets lie in the fluid.",
        )
        self._velocity = fem.Function(V, dtype=PETSc.ScalarType)
        tests = [fem.Function(V, dtype=PETSc.ScalarType) for _ in range(2)]
        self._tests = []
        for unit, test, fixed in zip(np.eye(2), tests, data.parts.fixed, strict=True):
            if parallel.anywhere(edges.comm, (marked & fixed).any()):
                dofs, values = dirichletbc(unit, V, facets=np.flatnonzero(marked & fixed)).held()
                test.x.array[dofs] = values
                test.x.scatter_forward()
            on_sides = (marked & fixed)[edges.of_cell.ravel()[reconstruction.sides]]
            owned = test.x.array[: equations.unknowns.size]
            flux = reconstruction(owned, np.outer(unit, on_sides)[:, :, None])
            self._tests.append((owned, flux))
        self._forms = equations.viscous.wall_terms(self._velocity, marked, tests)
        if parallel.anywhere(edges.comm, any((h.marked & marked).any() for h in data.fluxes)):
            # The test functions vanish where a component has a traction, which is then the force.
            constants = ufl.TestFunction(fem.functionspace(data.mesh, ("DG", 0, (2,))))
            flags = [indicator(data.mesh, marked & ~fixed) for fixed in data.parts.fixed]
            given = ufl.elem_mult(ufl.as_vector(flags), data.neumann_data())
            self._forms.append(
                compiled(ufl.inner(given, constants) * data.flux_measure(), data.mesh)
            )

    def force(self, state: np.ndarray, residual: Residual) -> np.ndarray:
        equations = self._equations
        force = np.array([sum(map(np.vdot, test, residual)) for test in self._tests])
        if self._forms:
            equations.unknowns.assign(equations.split(state)[0], [self._velocity])
        for form in self._forms:
            force -= fem.assemble_vector(form).array.reshape(-1, 2).sum(axis=0)
        return parallel.total(equations.comm, force)


class Forces:
    """Computes forces from the latest solution of some equations."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._surfaces: dict[tuple[bytes, ...], _Surface] = {}
        self._reconstruction: Any = None
        self.record(None)

    def record(self, state: np.ndarray | None, acceleration: Any = None) -> None:
        """Take a solution with its acceleration, or None while there is none."""
        self._state, self._acceleration = state, acceleration
        self._residual: Residual | None = None

    def __call__(self, facets: Facets) -> np.ndarray:
        """Return the force of the fluid on some facets, the same on all ranks."""
        equations, state = self._equations, self._state
        if state is None:
            raise RuntimeError("There is no flow yet. Ask for a force after solving.")
        if self._reconstruction is not equations.reconstruction:
            self._reconstruction, self._surfaces = equations.reconstruction, {}
        marked = marked_edges(equations.data.mesh, facets, "force")
        key = tuple(equations.comm.allgather(np.flatnonzero(marked).tobytes()))
        if key not in self._surfaces:
            self._surfaces[key] = _Surface(equations, marked)
        with equations.form_data.restored():
            if self._residual is None:
                self._residual = equations.residual(state, self._acceleration)
            return self._surfaces[key].force(state, self._residual)
