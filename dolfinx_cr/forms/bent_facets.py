"""The terms that let the enriched element carry a constant flux across faces that are bent twice.

Let N be the normal of a face, times the stretch of its parametrization. Jumps are orthogonal to the
polynomials of degree p - 1, so a constant flux loads them only through the part N' of N beyond that
degree. It is zero on flat faces, and for quadratic cells also from degree 3 on, and on faces with a
single curved edge. Elsewhere the terms of `edge_terms` with N' for N take that load away.
"""

import functools
from collections.abc import Collection, Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import marks, penalty
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.fields import Field, Fields
from dolfinx_cr.forms.switches import Switch
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.facet_fields import FacetField

#: Up to this size of N' over N, the false stress stays below 1% of the true one without the terms.
_NEGLIGIBLE = 1e-4


def may_be_bent(field: Field) -> bool:
    """Return whether a field holds the linear functions, and its mesh can have such faces."""
    mesh = field.space.mesh
    order = mesh.geometry.cmaps[0].degree
    return bool(
        field.layout and mesh.topology.dim == 3 and order <= field.layout.degree < 2 * order - 1
    )


class _Bending(Switch):
    """N' for one field. The switch is on if some interior or Dirichlet face has a notable one."""

    def __init__(self, field: Field, bcs: list) -> None:
        assert field.layout
        super().__init__(field.space.mesh, self._measure)
        self._degree = 2 * self.mesh.geometry.cmaps[0].degree - 2
        self._kept = field.layout.facet_size(field.layout.degree)
        is_held = DirichletParts(field.layout, bcs).fixed.any(axis=0)
        self._counts = is_held | ~field.layout.facets.on_boundary
        self._fields: list[FacetField] = []

    def _measure(self) -> np.ndarray:
        """Compute N' in the global orientation, and return its size over the limit by cell."""
        facets = facets_of(self.mesh)
        points, weights = simplices.cell_rule(2 * self._degree, 2)
        projection = 2 * simplices.facet_polynomials(self._degree, points) * weights
        cells, places = facets.cells_and_places(facets.side)
        kinds = np.column_stack([places, facets.orientation[cells, places]])
        moments = np.empty((3, facets.count, len(projection)))
        for kind in np.unique(kinds, axis=0):
            chosen = (kinds == kind).all(axis=1)
            first, *others = simplices.vertices(3)[simplices.oriented_vertices(3)[*kind]]
            slopes = geometry.derivatives(
                self.mesh, simplices.on_facets(points)[*kind], cells[chosen]
            )
            s, t = (np.einsum("ab...,b->a...", slopes, other - first) for other in others)
            moments[:, chosen] = np.cross(s, t, axis=0) @ projection.T
        sizes = np.linalg.norm(moments[:, :, 0], axis=0)
        moments[:, :, : self._kept] = 0
        for field, values in zip(self._fields, moments, strict=False):
            field.assign(slice(None), values)
        ratios = np.linalg.norm(moments, axis=(0, 2)) / sizes * self._counts / _NEGLIGIBLE
        return ratios[facets.of_cell[: facets.owned_cells]].max(axis=1)

    @functools.cached_property
    def normal(self) -> Expr:
        """N' over the length of N, with the sign of the outward normal."""
        model = FacetField(self.mesh, self._degree)
        self._fields = [model.copy() for _ in range(3)]
        self._measure()
        return ufl.real(ufl.as_vector([field.density for field in self._fields]))


class BentFacetTerms(EdgeTerms):
    """Derives those terms for the forms of one problem."""

    role: marks.Role = "bent"

    def __init__(
        self,
        cells: Sequence[CellTerms],
        fields: Fields,
        jumping: Sequence[Field],
        origin: marks.Origin,
        frozen: Collection[Expr],
    ) -> None:
        """Take what `EdgeTerms` takes."""
        found = {field: _Bending(field, origin.bcs) for field in jumping if may_be_bent(field)}
        self._bendings = {
            field: bending for field, bending in found.items() if origin.takes(bending)
        }
        super().__init__(
            cells if self._bendings else [], fields, list(self._bendings), origin, frozen
        )

    def _normal(self, field: Field) -> Expr:
        return self._bendings[field].normal

    def _penalty_scale(self, mesh: Mesh) -> Expr:
        degree = max(field.degree for field in self.jumping)
        return penalty.slip_penalty(degree, 3, geometry.area_ratio(mesh))

    def stiffness(self, field: Field) -> Stiffness:
        """Return equal weights."""
        return Stiffness()

    def _quadrature_degree(self, terms: list[Term], mesh: Mesh) -> int:
        return 2 * max(field.degree for field in self.jumping) + 2
