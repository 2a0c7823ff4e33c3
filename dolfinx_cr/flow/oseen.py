"""The operator on the velocity that the iteration inverts, where a flow has drag or inertia.

It is -ν Δu + σ u + w · ∇u for the enriched element, with σ and w constant in each cell, and with no
reconstruction. So it is only near the true one, but it is a sum of cell matrices, and as a rule the
same for each component. Diffusion along w keeps the sweeps stable where convection dominates.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine.condense.condensation import CellMatrices
from dolfinx_cr.flow.corrections import Linearization
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.viscous import ViscousByForms
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.data import cell_function

#: The diffusion along the flow, relative to |w| h / p.
_UPWINDING = 0.25


def mean_velocities(equations: Equations, flux: np.ndarray) -> np.ndarray:
    """Return about the mean of a velocity in each owned cell, (components, cells)."""
    centre = simplices.lattice_points(0, len(flux))
    jacobians = geometry.derivatives(equations.data.mesh, centre, slice(flux.shape[1]))
    mean = flux[:, :, :1].real * simplices.orthonormal(0, centre)
    return (geometry.times(jacobians, mean) / equations.volumes)[:, :, 0]


class Oseen:
    """Keeps the compiled kernels of that operator."""

    def __init__(self, equations: Equations) -> None:
        self._equations, mesh = equations, equations.data.mesh
        self._factor = fem.Constant(mesh, PETSc.ScalarType(1))
        self._fields = [cell_function(mesh, np.zeros(0)) for _ in range(2 + mesh.topology.dim)]
        self._sources: dict[bool, list[CellMatrices]] = {}

    def sources(self, at: Linearization) -> list[CellMatrices]:
        """Return the cell matrices of each component, or of the whole field."""
        equations, is_carried = self._equations, at.convection is not None
        values = [at.frequency + equations.mean_drag[:, 0]]
        if is_carried:
            carrier = mean_velocities(equations, at.flux)
            speeds = np.linalg.norm(carrier, axis=0)
            wanted = _UPWINDING * speeds * equations.sizes[:, 0] / equations.layout.degree
            added = np.maximum(wanted - at.viscosity_factor * equations.viscosity[:, 0], 0)
            values += [np.divide(added, speeds**2, out=0 * added, where=added > 0), *carrier]
        for function, array in zip(self._fields, values, strict=False):
            function.x.array[function.function_space.dofmap.list[: len(array), 0]] = array
        self._factor.value = at.viscosity_factor
        if is_carried not in self._sources:
            self._sources[is_carried] = self._compile(is_carried)
        return self._sources[is_carried]

    def _compile(self, is_carried: bool) -> list[CellMatrices]:
        viscous, (reaction, duration, *carrier) = self._equations.viscous, self._fields
        assert isinstance(viscous, ViscousByForms)
        v, u = viscous.cell_form.arguments()
        terms = ufl.inner(reaction * u, v) * ufl.dx
        if is_carried:
            w = ufl.as_vector(carrier)
            along_u, along_v = (ufl.dot(ufl.grad(own), w) for own in (u, v))
            # The skew form adds no energy in any cell, so the elimination needs no pivoting.
            skew = (ufl.inner(along_u, v) - ufl.inner(u, along_v)) / 2
            outflow = ufl.max_value(ufl.dot(w, ufl.FacetNormal(self._equations.data.mesh)), 0)
            terms += (skew + duration * ufl.inner(along_u, along_v)) * ufl.dx
            terms += outflow / 2 * ufl.inner(u, v) * ufl.ds
        return viscous.compiled(self._factor * viscous.cell_form + with_safe_quadrature(terms))
