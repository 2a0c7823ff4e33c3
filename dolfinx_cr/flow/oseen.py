"""The operator on the velocity that the iteration inverts, where a flow has drag or inertia.

It is -ν Δu + σ u + w · ∇u for the enriched element, with σ and w constant in each cell, and with no
reconstruction. So it is only near the true one, but it is a sum of cell matrices, and as a rule the
same for each component. An added viscosity stands for the upwinding, and keeps the sweeps stable.
"""

import functools

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine.condense.condensation import CellMatrices
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.linearization import Linearization
from dolfinx_cr.flow.viscous import ViscousByForms
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.spaces.data import cell_function

#: The added viscosity, relative to |w| h / p.
_UPWINDING = 0.12


def eddy_viscosity(equations: Equations, at: Linearization) -> np.ndarray:
    """Return the added viscosity in each owned cell, (cells, 1)."""
    if at.convection is None:
        return np.zeros_like(equations.sizes)
    speeds = np.linalg.norm(equations.mean_velocities(at.flux), axis=0)[:, None]
    return _UPWINDING * speeds * equations.sizes / equations.layout.degree


class Oseen:
    """Keeps the compiled kernels of that operator."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._factor = fem.Constant(equations.data.mesh, PETSc.ScalarType(1))
        self._sources: dict[bool, list[CellMatrices]] = {}

    @functools.cached_property
    def _fields(self) -> list[fem.Function]:
        """The σ, the added viscosity and the components of w."""
        mesh = self._equations.data.mesh
        return [cell_function(mesh, np.zeros(0)) for _ in range(2 + mesh.topology.dim)]

    def sources(self, at: Linearization) -> list[CellMatrices]:
        """Return the cell matrices of each component, or of the whole field."""
        equations, is_carried = self._equations, at.convection is not None
        values = [at.frequency + equations.mean_drag[:, 0]]
        if is_carried:
            values += [eddy_viscosity(equations, at)[:, 0], *equations.mean_velocities(at.flux)]
        for function, array in zip(self._fields, values, strict=False):
            function.x.array[function.function_space.dofmap.list[: len(array), 0]] = array
        self._factor.value = at.viscosity_factor
        if is_carried not in self._sources:
            self._sources[is_carried] = self._compile(is_carried)
        return self._sources[is_carried]

    def _compile(self, is_carried: bool) -> list[CellMatrices]:
        viscous, (reaction, added, *carrier) = self._equations.viscous, self._fields
        assert isinstance(viscous, ViscousByForms)
        v, u = viscous.cell_form.arguments()
        terms = ufl.inner(reaction * u, v) * ufl.dx
        if is_carried:
            w = ufl.as_vector(carrier)
            along_u, along_v = (ufl.dot(ufl.grad(own), w) for own in (u, v))
            # The skew form adds no energy in any cell, so the elimination needs no pivoting.
            skew = (ufl.inner(along_u, v) - ufl.inner(u, along_v)) / 2
            outflow = ufl.max_value(ufl.dot(w, ufl.FacetNormal(self._equations.data.mesh)), 0)
            terms += (skew + added * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
            terms += outflow / 2 * ufl.inner(u, v) * ufl.ds
        return viscous.compiled(self._factor * viscous.cell_form + with_safe_quadrature(terms))
