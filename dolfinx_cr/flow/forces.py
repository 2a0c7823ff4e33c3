"""The force of a flow on a part of the boundary, from the residual of its momentum."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.forms.fields import Field
from dolfinx_cr.forms.form_lists import at_solution
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.surface import Surface, marked_surface


class _FlowSurface:
    """A `Surface` whose test functions come with their H(div) reconstructions."""

    def __init__(self, equations: Equations, marked: np.ndarray) -> None:
        self._equations = equations
        V, edges = equations.layout.space, equations.layout.facets
        self._velocity = fem.Function(V, dtype=PETSc.ScalarType)
        # Reference matrices have no form. They see only the part of a test function along L_q.
        forms = at_solution(equations.forms, [self._velocity])
        self._surface = Surface(V, marked, equations.unknowns.held, forms, compiler_settings())
        self._field = next(iter(self._surface.supports))
        self._tests = []
        sides = edges.of_cell.ravel()[equations.reconstruction.sides]
        parts, reconstruction = equations.data.parts, equations.reconstruction
        for component, is_given in enumerate(parts.fixed | parts.slipping):
            test = self._surface.test_function(self._field, component)
            data = np.outer(np.eye(len(parts.fixed))[component], (marked & is_given)[sides])
            self._tests.append((test, reconstruction(test, reconstruction.constant_data(data))))

    def force(self, state: np.ndarray, residual: Residual) -> np.ndarray:
        self._equations.unknowns.assign(self._equations.split(state)[0], [self._velocity])

        def tested(field: Field, component: int) -> Any:
            # A flow's residual is its load less its operator.
            return -sum(map(np.vdot, self._tests[component], residual)) * (field is self._field)

        return self._surface.force(tested)


class Forces:
    """Computes forces from the latest solution of some equations."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._surfaces: dict[tuple[bytes, ...], _FlowSurface] = {}
        self._reconstruction: Any = None
        self.record(None)

    def record(self, state: np.ndarray | None, acceleration: Any = None) -> None:
        """Take a solution with its acceleration, or None while there is none."""
        self._state, self._acceleration = state, acceleration
        self._residual: Residual | None = None

    def __call__(self, facets: FacetChoice) -> np.ndarray:
        """Return the force of the fluid on some facets, the same on all ranks."""
        equations, state = self._equations, self._state
        if state is None:
            raise RuntimeError("There is no flow yet. Ask for a force after solving.")
        if self._reconstruction is not equations.reconstruction:
            self._reconstruction, self._surfaces = equations.reconstruction, {}
        marked, key = marked_surface(equations.data.mesh, facets)
        if key not in self._surfaces:
            self._surfaces[key] = _FlowSurface(equations, marked)
        with equations.form_data.restored():
            if self._residual is None:
                self._residual = equations.residual(state, self._acceleration)
            return self._surfaces[key].force(state, self._residual)
