"""The normal of a smooth wall that is meshed with flat facets.

With the facets' own normals, each corner would stop whatever slides along the wall, and the error
would hardly fall under refinement. That is Babuška's paradox. So such a wall gets a normal that is
linear on each facet. At each vertex it is that of a quadric through the neighbouring vertices.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.facet_fields import FacetField

#: Facets whose normals differ from their mean at a vertex by angles in this range are taken for
#: pieces of a smooth wall. The upper end is a little above that of a polygon with twelve sides.
BENDS = 1e-4, 0.3


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _fitted(
    normals: np.ndarray, edges: np.ndarray, summed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the normals of the quadric of each vertex of each facet, at all its vertices.

    The quadric is n · e + k |e|² + tᵀ D t = 0, for the edges e from the vertex and their parts t
    along the wall. Where they are too few to tell D, it is a sphere.

    Args:
        normals: A first guess of n, (facets, vertices, coordinates).
        edges: The edges, (facets, vertices, other ends, coordinates).
        summed: Adds up values at the vertices of all facets.
    """
    count, size = edges.shape[0], edges.shape[3]
    lengths = summed(np.linalg.norm(edges, axis=3).sum(axis=2)) / summed(np.ones((count, size)))
    edges = edges / lengths[:, :, None, None]
    heights = (edges * normals[:, :, None]).sum(axis=3, keepdims=True)
    along = edges - heights * normals[:, :, None]
    products = (along[..., None] * along[..., None, :]).reshape(count, size, size, size**2)
    rows = np.concatenate([along, (edges**2).sum(axis=3, keepdims=True), products, heights], axis=3)
    sums = summed(rows.swapaxes(2, 3) @ rows)
    damping = np.diag(np.repeat([1e-10, 1e-4], [size + 1, size**2]))
    solution = -np.linalg.solve(sums[..., :-1, :-1] + damping, sums[..., :-1, -1:])[..., 0]
    tilt, k, matrix = np.split(solution, [size, size + 1], axis=2)
    bent = k[:, :, None] * edges + along @ matrix.reshape(count, size, size, size)
    return (normals + tilt)[:, :, None] + 2 * bent


class Rounding:
    """The normal of the smooth wall, on some boundary facets.

    A flat facet is rounded if the boundary bends gently at one of its vertices, and is straight at
    none. So a plane wall keeps its own normal, and so does a true corner.

    Attributes:
        exists: Whether any facet is rounded.
        facets: The rounded facets.
        steps: For those, the normal less the facet's own, (facets, vertices, coordinates). The
            vertices are in their local order.
    """

    def __init__(self, mesh: Mesh, marked: np.ndarray) -> None:
        """Examine the boundary. This is collective."""
        self._mesh, table = mesh, facets_of(mesh)
        chosen = np.flatnonzero(table.on_boundary)
        cells, places = table.cells_and_places(table.side[chosen])
        corners = cells[:, None], simplices.facet_vertices(table.dimension)[places]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][corners], : table.dimension]
        points = simplices.cell_rule(2, table.dimension - 1)[0]
        weighted = geometry.normals(mesh, table.side[chosen], points).transpose(1, 2, 0)
        normals = _unit(weighted)
        is_flat = np.ptp(normals, axis=1).max(axis=1, initial=0) < 1e-9
        vertices = table.vertices_of_cell[corners]

        def summed(values: np.ndarray) -> np.ndarray:
            """Return at the vertices of each facet the sum over all facets there."""
            sums = np.zeros((parallel.local_size(table.vertex_map), *values.shape[2:]))
            is_owned = chosen < table.index_map.size_local
            np.add.at(sums, vertices[is_owned], values[is_owned])
            return parallel.summed(table.vertex_map, sums)[vertices]

        # Max's weights: the normal times the facet's size, over the squares of the edges there.
        edges = x[:, None] - x[:, :, None]
        squares = (edges**2).sum(axis=3) + np.eye(table.dimension)
        means = _unit(
            summed(weighted.mean(axis=1, keepdims=True) / squares.prod(axis=2)[..., None])
        )
        angles = np.linalg.norm(means - normals[:, :1], axis=2)
        is_bent, is_sharp = (summed(angles > limit) > 0 for limit in BENDS)
        is_rounded = marked[chosen] & is_flat & is_bent.all(axis=1) & ~is_sharp.all(axis=1)
        # A vertex on a true corner takes the normal that the facet's other vertices give it.
        shares = np.where(is_sharp[:, None], ~is_sharp[:, :, None], np.eye(table.dimension))
        fitted = _unit((_fitted(means, edges, summed) * shares[..., None]).sum(axis=1))
        self.facets = chosen[is_rounded]
        self.steps = (fitted - normals[:, :1])[is_rounded]
        self.exists = parallel.anywhere(mesh.comm, len(self.facets))

    @functools.cached_property
    def normal(self) -> Expr:
        """The unit normal for facet integrals."""
        mesh, table = self._mesh, facets_of(self._mesh)
        if not self.exists:
            return ufl.FacetNormal(mesh)
        orders = simplices.permutations(table.dimension)[
            table.orientation.take(table.side[self.facets])
        ]
        values = np.take_along_axis(self.steps, orders[:, :, None], axis=1)
        at_corners = simplices.facet_polynomials(1, simplices.vertices(table.dimension - 1))
        model = FacetField(mesh, 1)
        fields = [model.copy() for _ in range(table.dimension)]
        for axis, field in enumerate(fields):
            field.assign(self.facets, values[:, :, axis] @ np.linalg.inv(at_corners))
        normal = ufl.FacetNormal(mesh) + ufl.real(
            ufl.as_vector([field.expression for field in fields])
        )
        return normal / ufl.sqrt(ufl.dot(normal, normal))
