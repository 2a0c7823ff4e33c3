"""Carrying a function to a refined mesh, cell by cell, without a search for points."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.mesh import geometry, lineage, parallel
from dolfinx_cr.mesh.topology import facets_of, space_dimension
from dolfinx_cr.spaces.data import batches
from dolfinx_cr.spaces.expansions import cell_values, expansion, node_means
from dolfinx_cr.spaces.layout import Layout, field_components, field_shape, local_basis, tabulate
from dolfinx_cr.upstream.elements import scalar_element


def parts_of(uh: fem.Function) -> Iterator[fem.Function]:
    """Yield the parts of a mixed function that are not mixed, or else the function itself."""
    if uh.ufl_element().is_mixed:
        for index in range(uh.function_space.num_sub_spaces):
            yield from parts_of(uh.sub(index))
    else:
        yield uh


def single_fields(uh: fem.Function) -> Iterator[fem.Function]:
    """Yield the same, but keep the two parts of a standard space together."""
    if uh.ufl_element().is_mixed and not is_standard(uh.ufl_element()):
        for index in range(uh.function_space.num_sub_spaces):
            yield from single_fields(uh.sub(index))
    else:
        yield uh


def can_carry(V: fem.FunctionSpace) -> bool:
    """Return whether a field's functions are plain polynomials on the reference cell."""
    element = V.ufl_element()
    is_mapped = element.pullback in (ufl.contravariant_piola, ufl.covariant_piola)
    return not (is_mapped or element.is_quadrature)


def _on_children(uh: fem.Function, mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return `cell_values` of a function for the owned cells of a finer mesh."""
    degree = uh.ufl_element().embedded_superdegree
    places = lineage.ancestry(mesh, uh.function_space.mesh)
    parts, (patterns, kinds) = places.take(expansion(uh).T), places.patterns()
    values = np.empty((len(kinds), len(points), parts.shape[2]), dtype=parts.dtype)
    # Most cells lie in their parents in one of a few ways.
    order, weights = np.argsort(kinds), simplices.barycentric(points).T
    for cells in (order[batch] for batch in batches(order, len(points))):
        present, own = np.unique(kinds[cells], return_inverse=True)
        mapped = (weights @ patterns[present])[..., 1:].reshape(-1, points.shape[1])
        tables = simplices.orthonormal(degree, mapped).T.reshape(len(present), len(points), -1)
        values[cells] = tables[own] @ parts[cells]
    return values[:, :, field_components(uh.function_space)]


def _fit(target: fem.Function, values: np.ndarray, rule: tuple[np.ndarray, np.ndarray]) -> None:
    """Give each unknown the mean of those that fit some values best in the cells around it."""
    V, (points, weights) = target.function_space, rule
    # The bubbles of a standard space are left out, since they are polynomials of its degree too.
    V = V.sub(0) if is_standard(V.ufl_element()) else V
    table, (dofs, signs), entries = tabulate(V, points), local_basis(V), field_components(V)
    moments = simplices.orthonormal(V.ufl_element().embedded_superdegree, points) * weights
    fit = np.linalg.pinv(moments @ table) @ moments
    local = fit @ values[:, :, np.unique(entries, return_index=True)[1]] * signs
    scalar = scalar_element(V.ufl_element())
    if isinstance(scalar, CRElement) and scalar.distribution is not None:
        cells, columns = Layout(V).inactive_functions()
        local[cells[cells < len(local)], columns[cells < len(local)]] = 0
    size = V.dofmap.index_map_bs
    for part in range(size):
        chosen = slice(part, None, size)
        nodes, means = node_means(V, dofs[..., chosen] // size, local[..., chosen])
        target.x.array[nodes * size + part] = means


def carry(uh: fem.Function, target: fem.Function) -> None:
    """Set a function to one field of the same or of a coarser mesh, with the same integral.

    Where the cells disagree on an unknown, it gets their mean. What the integral of a cell loses by
    that goes back through the continuous linear functions of its vertices.
    """
    V, mesh = target.function_space, target.function_space.mesh
    if field_shape(uh.function_space) != field_shape(V):
        raise ValueError(
            f"The function has shape {field_shape(uh.function_space)}, but the space has shape "
            f"{field_shape(V)}. Of a mixed function, pass the part that belongs to the space."
        )
    if not (can_carry(V) and can_carry(uh.function_space)):
        raise ValueError(
            "Only CR, Lagrange and DG functions follow a refined mesh. Interpolate this one to DG "
            "elements first."
        )
    facets, degree = (
        facets_of(mesh),
        max(w.ufl_element().embedded_superdegree for w in (uh, target)),
    )
    bending = facets.dimension * (mesh.geometry.cmaps[0].degree - 1)
    bending *= 1 + 2 * (space_dimension(mesh) > facets.dimension)  # An area is no polynomial.
    points, weights = rule = simplices.cell_rule(degree + max(degree, bending, 1), facets.dimension)
    values = _on_children(uh, mesh, points)
    _fit(target, values, rule)

    hats, corners = simplices.barycentric(points).T, facets.vertices_of_cell[: facets.owned_cells]
    masses = geometry.volume_factors(mesh, points) * weights
    losses = np.einsum("cp,cpe->ce", masses, values - cell_values(target, points))
    shares = masses @ hats
    rows = np.c_[losses / shares.sum(axis=1, keepdims=True), np.ones(len(losses))]
    sums = np.zeros((parallel.local_size(facets.vertex_map), rows.shape[1]), dtype=rows.dtype)
    np.add.at(sums, corners, shares[..., None] * rows[:, None])
    sums = parallel.summed(facets.vertex_map, sums)[corners]
    _fit(target, values + hats @ (sums[..., :-1] / sums[..., -1:]), rule)
    target.x.scatter_forward()
