"""Finding the cells of a thin plate that is meshed in one layer, and is free to bend.

Such a plate carries almost no stress across its long facets, so nothing pulls their jumps open. A
penalty there would only make it lock, as Lagrange elements do. That changes if a face of the plate
is held, or if both faces are loaded.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import measures, user_terms
from dolfinx_cr.forms.factors import Linearization, magnitude
from dolfinx_cr.forms.fields import Field, Fields
from dolfinx_cr.mesh import parallel, stretch
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import Data

#: A cell is flat, and no needle, if its width is over the root of this times its thickness.
_FLAT = 6


def _loaded(field: Field, fields: Fields, forms: Sequence[ufl.Form]) -> np.ndarray:
    """Return whether each facet has a boundary term of the user's that tests a field."""
    assert field.layout
    mesh, facets = field.space.mesh, field.layout.facets
    marked, outer = np.zeros(facets.count, dtype=bool), np.flatnonzero(facets.on_boundary)
    for form in forms:
        for integral in user_terms.own_integrals(form, "exterior_facet"):
            rows = Linearization(user_terms.expanded(integral)).rows
            own = (row for test, row in rows.items() if fields.locate(test)[0] is field)
            parts = [magnitude(part) for row in own for part in row.values()]
            if not parts or integral.ufl_domain() != mesh.ufl_domain():
                continue
            if measures.is_tagged(integral):
                marked |= measures.edge_marks(integral, form, mesh)
                continue
            # A load over the whole boundary often holds a condition on x, or is zero.
            try:
                sample = Data(sum(parts), mesh, "A load", (), 0).facet_sampler(
                    simplices.lattice_points(0, facets.dimension - 1)
                )
                with parallel.collective_errors(mesh.comm):
                    marked[outer] |= sample(facets.side[outer])[:, 0] != 0
            except ValueError:
                marked[outer] = True
    return marked


def free_sheets(
    field: Field, fields: Fields, forms: Sequence[ufl.Form], bcs: list, is_thin: np.ndarray
) -> np.ndarray:
    """Return which of the thin owned cells belong to such a plate. This is collective."""
    assert field.layout
    mesh, facets = field.space.mesh, field.layout.facets
    if not parallel.anywhere(mesh.comm, is_thin.any()) or mesh.geometry.dim > facets.dimension:
        return np.zeros_like(is_thin)
    cells = np.flatnonzero(is_thin)
    x = stretch.owned_corners(mesh)[:, :, cells].T
    x = x - x.mean(axis=1, keepdims=True)
    extents = np.linalg.eigvalsh(x.swapaxes(1, 2) @ x)
    corners = simplices.facet_vertices(facets.dimension)
    edges = x[:, corners[:, 1:]] - x[:, corners[:, :1]]
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(2, 3))))
    is_long = areas > 0.5 * areas.max(axis=1, keepdims=True)
    vertices, sides = facets.vertices_of_cell[cells], facets.of_cell[cells]

    def touches(marked: np.ndarray) -> np.ndarray:
        """Return whether each vertex of the thin cells lies on a long facet that is marked."""
        chosen = vertices[:, corners][marked[sides] & is_long].ravel()
        counts = np.bincount(chosen, minlength=parallel.local_size(facets.vertex_map))
        return (parallel.summed(facets.vertex_map, counts) > 0)[vertices]

    is_sheet = (extents[:, 1] > _FLAT * extents[:, 0]) & touches(facets.on_boundary).all(axis=1)
    if parallel.anywhere(mesh.comm, is_sheet.any()):
        parts = DirichletParts(field.layout, bcs)
        is_sheet &= ~touches(parts.fixed.any(axis=0) | parts.slipping).any(axis=1)
        is_sheet &= ~touches(_loaded(field, fields, forms)).all(axis=1)
    result = np.zeros_like(is_thin)
    result[cells] = is_sheet
    return result
