"""The continuous counterpart of a CR function."""

from collections.abc import Iterable

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.family import blocked
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.spaces.transfer import cell_values, node_means, single_field


def to_lagrange(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return a continuous function that is close to a CR function, in Lagrange elements.

    Its degree is the highest of `uh`. At each node it has the mean of the values in the cells
    around that node, so it converges at the same rate as `uh`.

    Args:
        uh: A function of a CR space.
        bcs: Conditions from `dirichletbc`. The nodes on their facets take the data.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        uh = problem.solve()
        print(cr.errornorm(uh, cr.to_lagrange(uh)) < 1e-3)  # True
    """
    layout = Layout(single_field(uh).function_space)
    layout.require_plane("to_lagrange")
    mesh, edges, degree = layout.space.mesh, layout.facets, layout.degree
    parts = DirichletParts(layout, bcs, exclusive=True)
    variant, dtype = basix.LagrangeVariant.gll_warped, mesh.geometry.x.dtype
    element = basix.ufl.element("Lagrange", "triangle", degree, variant, dtype=dtype)
    V = fem.functionspace(mesh, blocked(element, layout.shape))
    result = fem.Function(V, name=uh.name, dtype=uh.dtype)
    target = result.x.array.reshape(-1, len(layout.components))
    points = element.basix_element.points
    values = cell_values(uh, points)
    # The nodes of each edge from its start to its end, and their parameters.
    inner = 3 + np.arange(3 * (degree - 1)).reshape(3, degree - 1)
    along = np.column_stack([shapes.EDGE_VERTICES[:, 0], inner, shapes.EDGE_VERTICES[:, 1]])
    parameters = points[along[2], 0].astype(np.float64)
    for entry, component in enumerate(layout.components):
        nodes, means = node_means(V, V.dofmap.list[: len(values)], values[:, :, entry])
        target[nodes, entry] = means
        for bc, source, marked in parts.of_component(component):
            cells, local = np.divmod(edges.side[marked], 3)
            columns = np.where(edges.flipped[cells, local, None], along[local, ::-1], along[local])
            data = bc.sampled(parameters)[marked[bc.facets], :, source]
            nodes, means = node_means(V, V.dofmap.list[cells[:, None], columns], data)
            target[nodes, entry] = means
    return result
