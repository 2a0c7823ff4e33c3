"""The curvature of slip walls, which the stress ν∇u needs there.

That stress would make ν ∂u/∂n vanish along a slip wall, and not the shear. The two differ by
ν ∇uᵀ n = -ν (∇n) u, since u · n is zero. Facets meet at small angles, which hold a part of ∇n, and
all of it if they are flat. That part is spread over the facets beside each angle.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import tensor
from dolfinx_cr.spaces.facet_fields import FacetField
from dolfinx_cr.spaces.rounding import BENDS


class Curvature:
    """∇n on the slip walls.

    Attributes:
        is_flat: Whether it is zero, but for true corners.
    """

    def __init__(self, mesh: Mesh, parts: DirichletParts) -> None:
        self._mesh = mesh
        self._rounding = parts.rounding
        self._facets = np.flatnonzero(parts.slipping)
        self.is_flat = geometry.is_affine(mesh) and not self._rounding.exists

    def _from_rounding(self) -> np.ndarray:
        """Return the gradient of the normal of the rounded facets, (facets, entries, axes)."""
        mesh, table = self._mesh, facets_of(self._mesh)
        cells, places = table.cells_and_places(table.side[self._rounding.facets])
        corners = cells[:, None], simplices.facet_vertices(table.dimension)[places]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][corners], : table.dimension]
        edges, changes = (a[:, 1:] - a[:, :1] for a in (x, self._rounding.steps))
        return changes.swapaxes(1, 2) @ np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)

    def _from_angles(self) -> np.ndarray:
        """Return the mean gradient of the step from a curved facet's normal to a continuous one."""
        mesh, table = self._mesh, facets_of(self._mesh)
        dimension, degree = table.dimension, mesh.geometry.cmaps[0].degree
        element = basix.ufl.element("P", mesh.basix_cell(), degree, dtype=mesh.geometry.x.dtype)
        dofmap = fem.functionspace(mesh, element).dofmap
        cells, places = table.cells_and_places(table.side[self._facets])
        columns = np.array(element.entity_closure_dofs[-2])
        nodes = dofmap.list[cells[:, None], columns[places]]
        normals = np.empty((*nodes.shape, dimension))
        slopes = np.empty_like(normals)
        points, weights = simplices.cell_rule(degree, dimension - 1)
        for k, inside in enumerate(simplices.on_facets(points)[:, 0]):
            chosen = places == k
            maps = geometry.flux_maps(mesh, element.basix_element.points[columns[k]], cells[chosen])
            normals[chosen] = np.einsum("a,aicn->cni", simplices.normals(dimension)[k], maps)
            jacobians = geometry.derivatives(mesh, inside, cells[chosen])
            inverses = geometry.adjugates(jacobians) / np.abs(geometry.determinants(jacobians))
            gradients = (
                element.tabulate(1, inside)[1:, :, columns[k]] * (weights / weights.sum())[:, None]
            )
            slopes[chosen] = np.einsum("apn,aicp->cni", gradients, inverses)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        sums = np.zeros((parallel.local_size(dofmap.index_map), dimension))
        is_owned = self._facets < table.index_map.size_local
        np.add.at(sums, nodes[is_owned], normals[is_owned])
        means = parallel.summed(dofmap.index_map, sums)[nodes]
        steps = means / np.maximum(np.linalg.norm(means, axis=2, keepdims=True), 1e-9) - normals
        angles = np.linalg.norm(steps, axis=2)
        # Where some facet at a node turns sharply, the node lies on a true corner.
        sharp = np.bincount(nodes[angles > BENDS[1]], minlength=len(sums))
        is_smooth = (parallel.summed(dofmap.index_map, sharp)[nodes] == 0) & (angles > 1e-9)
        return np.einsum("cni,cnj->cij", steps * is_smooth[:, :, None], slopes)

    def expression(self) -> Expr:
        """Return the curvature for facet integrals, as a symmetric tensor along the facets."""
        mesh, dimension = self._mesh, self._mesh.topology.dim
        model, normal = FacetField(mesh, 0), ufl.FacetNormal(mesh)
        fields = [model.copy() for _ in range(dimension**2)]
        parts = [] if geometry.is_affine(mesh) else [(self._facets, self._from_angles())]
        for facets, values in [*parts, (self._rounding.facets, self._from_rounding())]:
            for field, entry in zip(fields, values.reshape(-1, dimension**2).T, strict=True):
                field.assign(facets, entry[:, None])
        whole = tensor([field.expression for field in fields], (dimension, dimension))
        if not geometry.is_affine(mesh):
            whole += ufl.grad(normal)
        along = ufl.Identity(dimension) - ufl.outer(normal, normal)
        return ufl.sym(along * whole * along)
