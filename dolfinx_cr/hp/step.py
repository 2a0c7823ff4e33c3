"""One step of hp-adaptivity, for the loops of users."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.estimates.bound import ErrorBound
from dolfinx_cr.hp.loop import checked_fraction
from dolfinx_cr.hp.marking import plan
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.refinement import Refinements, Snap, checked_snap
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.spaces.expansions import expansion, single_field
from dolfinx_cr.spaces.layout import Layout, by_owned_cell, functionspace


def adapt(
    uh: fem.Function,
    indicators: npt.ArrayLike | fem.Function,
    *,
    fraction: float = 0.5,
    max_degree: int = 14,
    tags: MeshData | None = None,
    snap: Snap | None = None,
) -> fem.FunctionSpace:
    """Return a finer CR space, on a new mesh, for the next step of your own adaptive loop.

    It marks the cells with the largest errors, as `mark_bulk` does. A marked cell gains a degree if
    `uh` is smooth in it, and is split otherwise. On tetrahedra, on a surface and with the enriched
    element, it is always split. The tags carry over: `mesh_data(V.mesh)` returns those of the new
    mesh, and the argument `facets=` knows their names. `interpolate` carries a function there.

    Args:
        uh: A solution in a CR space, or such a part of a mixed one. It may be a vector field.
        indicators: The error of each owned cell, not squared, as an array or a DG0 function.
        fraction: The marked cells make up this share of the sum of the squared indicators.
        max_degree: Cells of this degree are split rather than raised.
        tags: The `MeshData` whose tags to carry over. By default those that `read_mesh` or `adapt`
            gave the mesh.
        snap: Functions that move new nodes to the true boundary, as in `refine`.

    Example:
        V = cr.functionspace(cr.lshape_mesh(), 2)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        uh = problem.solve()
        finer = cr.adapt(uh, cr.estimate_error(problem, uh))
        print(cr.num_active_dofs(finer) > cr.num_active_dofs(V))  # True
    """
    layout = Layout(single_field(uh).function_space)
    require_no_seam(layout.space.mesh, "adapt")
    mesh, owned = layout.space.mesh, layout.facets.owned_cells
    may_vary = space_dimension(mesh) == 2 and not layout.is_enriched
    with parallel.collective_errors(mesh.comm):
        checked_integer(max_degree, "max_degree", 1, MAX_DEGREE)
        checked_fraction(fraction)
        checked_snap(snap)
        errors = _checked_indicators(mesh, indicators)
        if may_vary and layout.size < len(layout.components):
            raise ValueError("A space with a degree per cell holds no symmetric tensors.")
        if tags is not None and getattr(tags, "mesh", None) is not mesh:
            raise ValueError("tags must be a MeshData whose mesh is that of uh.")
    degrees = layout.degrees.cells[:owned]
    # Their squares must neither overflow nor vanish.
    errors = errors / (parallel.largest(mesh.comm, errors) or 1)
    planned = plan(mesh, expansion(uh), degrees, errors, fraction, max_degree * may_vary)
    steps = Refinements(tags or mesh_data(mesh), snap)
    steps.split(planned.bisections, planned.corners)
    if not may_vary:
        return fem.functionspace(steps.data.mesh, uh.ufl_element())
    degrees = steps.cell_values(planned.degrees)
    return functionspace(steps.data.mesh, degrees, shape=layout.shape or None)


def _checked_indicators(mesh: Mesh, indicators: npt.ArrayLike | fem.Function) -> np.ndarray:
    if isinstance(indicators, ErrorBound):
        raise TypeError("indicators must be one number per cell. Of an error_bound, pass .local.")
    values = by_owned_cell(mesh, indicators, "indicator")
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("indicators must be real, finite and not negative. Check their form.")
    return values.astype(np.float64)
