"""The force of a flow on a part of the boundary, from the residual of its momentum."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.changes import arrays_of
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.forms.form_lists import at_solution
from dolfinx_cr.problems.forces import Forces
from dolfinx_cr.problems.surface import Surface


class _FlowBalance:
    """The `Balance` of a flow on one position of the mesh.

    Attributes:
        solution: The state and its acceleration.
    """

    solution: tuple[np.ndarray, Any]

    def __init__(self, equations: Equations) -> None:
        self._equations, self.unknowns = equations, equations.unknowns
        self.reconstruction, self.arrays = equations.reconstruction, arrays_of(equations.forms)
        self._velocity = fem.Function(equations.layout.space, dtype=PETSc.ScalarType)

    def residual(self) -> Residual:
        self.unknowns.assign(self._equations.split(self.solution[0])[0], [self._velocity])
        return self._equations.residual(*self.solution)

    def surface(self, index: int, marked: np.ndarray) -> Callable[[Residual], np.ndarray]:
        """Return what tests a residual with the functions of a surface and their Π."""
        equations, reconstruction = self._equations, self.reconstruction
        # Reference matrices have no form. They see only the part of a test function along L_q.
        forms, parts = at_solution(equations.forms, [self._velocity]), equations.data.parts
        own = Surface(
            equations.layout.space, marked, self.unknowns.held, forms, compiler_settings()
        )
        first, tests = next(iter(own.supports)), []
        sides = equations.layout.facets.of_cell.ravel()[reconstruction.sides]
        for component, is_given in enumerate(parts.fixed | parts.slipping):
            test = own.test_function(first, component)
            data = np.outer(np.eye(len(parts.fixed))[component], (marked & is_given)[sides])
            tests.append((test, reconstruction(test, reconstruction.constant_data(data))))
        # A flow's residual is its load less its operator.
        return lambda residual: own.force(
            lambda field, k: -sum(map(np.vdot, tests[k], residual)) * (field is first)
        )


class FlowForces(Forces):
    """The forces of a flow."""

    _flow: _FlowBalance | None = None

    def take(self, equations: Equations, state: np.ndarray, acceleration: Any = None) -> None:
        """Record a solution with its acceleration."""
        if not self._flow or self._flow.reconstruction is not equations.reconstruction:
            self._flow = _FlowBalance(equations)
        flow, self._flow.solution = self._flow, (state, acceleration)
        self.record(flow.arrays, lambda: flow)
