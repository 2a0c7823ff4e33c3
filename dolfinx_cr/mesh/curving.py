"""The nodes of refined cells: on the maps of their parents, and on the true boundary."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.lineage import Ancestry
from dolfinx_cr.mesh.topology import entities_of_cells, facets_of, space_dimension

#: A function that takes points as the rows of an array (n, 3), and moves them to the boundary.
Projection = Callable[[np.ndarray], np.ndarray]
#: A projection may move a node by this share of the extent of its cell.
_REACH = 0.5


def with_order(mesh: Mesh, order: int) -> Mesh:
    """Return a mesh with the same topology, whose cells are polynomials of some order."""
    variant = int(basix.LagrangeVariant.equispaced)
    element = fem.coordinate_element(mesh.topology.cell_type, order, variant, mesh.geometry.x.dtype)
    result = fem.interpolate_geometry(mesh, element)
    # Round-off in the vertices would differ between ranks, which would then halve different edges.
    count = mesh.topology.dim + 1
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :count]]
    result.geometry.x[result.geometry.dofmaps[0][:, :count]], result.name = corners, mesh.name
    return result


def owned_nodes(mesh: Mesh) -> np.ndarray:
    """Return the nodes of the owned cells, (cells, nodes, 3)."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]].astype(np.float64, copy=False)


def _shapes(element: Any, points: np.ndarray) -> np.ndarray:
    """Return the functions of a Lagrange element, with exact zeros, (points, functions)."""
    values = np.asarray(element.tabulate(0, np.ascontiguousarray(points, element.dtype)))[0, ..., 0]
    return np.where(np.abs(values) > 100 * np.finfo(element.dtype).eps, values, 0)


def _mapped(shapes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return `shapes @ nodes`, such that a coordinate which is constant on a facet stays exact."""
    nearest = np.broadcast_to(shapes.argmax(axis=-1), (len(nodes), shapes.shape[-2]))
    bases = np.take_along_axis(nodes, nearest[..., None], axis=1)
    steps = (shapes[..., k, None] * (nodes[:, None, k] - bases) for k in range(nodes.shape[1]))
    return bases + sum(steps)


def _store(mesh: Mesh, nodes: np.ndarray) -> None:
    """Set the nodes of the owned cells, and give all ranks the same."""
    x, places = mesh.geometry.x, mesh.geometry.dofmaps[0][: len(nodes)]
    index_map, ranks = mesh.geometry.index_map(), np.full(places.size, mesh.comm.rank)
    values = np.zeros(x.shape)
    values[places] = nodes
    is_first = parallel.lowest(index_map, places.ravel(), ranks) == mesh.comm.rank
    x[:] = parallel.summed(index_map, values * is_first[:, None])


def follow_parents(mesh: Mesh, parent: Mesh, step: Ancestry) -> None:
    """Move the nodes of a refined mesh to where the maps of its parent's cells put them."""
    element, (patterns, kinds) = geometry.coordinate_element(parent), step.patterns()
    weights = simplices.barycentric(np.asarray(geometry.coordinate_element(mesh).points)).T
    points = (weights @ patterns)[..., 1:].reshape(-1, mesh.topology.dim)
    shapes = _shapes(element, points).reshape(len(patterns), len(weights), element.dim)
    _store(mesh, _mapped(shapes[kinds], step.take(owned_nodes(parent))))


def _touching(mesh: Mesh, marked: np.ndarray) -> list[np.ndarray]:
    """Return for each dimension whether the entities of the owned cells lie in marked facets."""
    dimension, cell = mesh.topology.dim, mesh.basix_cell()
    sides = marked[facets_of(mesh).of_cell]
    result = []
    for lower in range(dimension):
        entities, index_map = entities_of_cells(mesh, lower), mesh.topology.index_map(lower)
        # Facet k holds the entities that lack vertex k.
        holds = [
            [k not in own for own in basix.topology(cell)[lower]] for k in range(dimension + 1)
        ]
        counts = np.bincount(
            entities[sides @ np.array(holds)], None, parallel.local_size(index_map)
        )
        result.append(
            parallel.summed(index_map, counts)[entities[: facets_of(mesh).owned_cells]] > 0
        )
    return result


def _projected(name: Any, project: Projection, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return what a user's function makes of some points, or raise."""
    moved = np.asarray(project(points.copy()) if len(points) else points, dtype=np.float64)
    if moved.ndim != 2 or len(moved) != len(points) or moved.shape[1] not in (2, 3):
        raise ValueError(
            f"snap[{name!r}] must return one point in each row, as it gets them, but it returned "
            f"shape {moved.shape} for shape {points.shape}."
        )
    moved = np.column_stack([moved, points[:, moved.shape[1] :]])
    if (is_far := ~(np.linalg.norm(moved - points, axis=1) <= reach)).any():
        raise ValueError(
            f"snap[{name!r}] moves the point {points[is_far][0]} to {moved[is_far][0]}, far beyond "
            "its cell. It must take the rows of an array (n, 3) to the nearest points of the "
            "boundary. Check its centre, its units and its facets."
        )
    return moved


def snap_to_boundary(mesh: Mesh, parts: Mapping[Any, tuple[Projection, np.ndarray]]) -> None:
    """Move the nodes of marked facets by their projections, or raise if a cell then folds over.

    The shift is built up one order at a time, so that its part of order q is of the size hᵠ inside
    the cells too. Moving the nodes of the facets alone would cost the elements their order.
    """
    element, dimension = geometry.coordinate_element(mesh), mesh.topology.dim
    nodes, before = owned_nodes(mesh), _signs(mesh)
    touching = {name: _touching(mesh, marked) for name, (_, marked) in parts.items()}
    cells = np.flatnonzero(np.any([own[0].any(axis=1) for own in touching.values()], axis=0))
    near = nodes[cells]
    reach = _REACH * np.linalg.norm(np.ptp(near, axis=1), axis=1)
    for order in range(1, element.degree + 1):
        variant = basix.LagrangeVariant.equispaced
        lower = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), order, variant)
        points = _mapped(_shapes(element, np.asarray(lower.points)), near)
        moved = points.copy()
        for name, (project, _) in parts.items():
            is_on = np.zeros(points.shape[:2], dtype=bool)
            for own, places in zip(touching[name], lower.entity_dofs[:dimension], strict=True):
                is_on[:, np.array(places, dtype=int)] = own[cells, :, None]
            with parallel.collective_errors(mesh.comm):
                moved[is_on] = _projected(name, project, moved[is_on], reach[is_on.nonzero()[0]])
        near = near + _shapes(lower, np.asarray(element.points)) @ (moved - points)
    size = space_dimension(mesh)
    nodes[cells, :, :size] = near[..., :size]
    _store(mesh, nodes)
    parallel.require(
        mesh.comm,
        (_signs(mesh) == before).all(),
        "Moving the nodes to the boundary has folded some cells over. Start from a finer mesh "
        "there, or from one with curved cells.",
    )


def gaps(mesh: Mesh, parts: Mapping[Any, tuple[Projection, np.ndarray]]) -> np.ndarray:
    """Return the volume between each owned cell and the true boundary, over that of the cell."""
    facets, sizes = facets_of(mesh), geometry.cell_sizes(mesh)
    points, weights = simplices.cell_rule(
        2 * mesh.geometry.cmaps[0].degree + 2, facets.dimension - 1
    )
    volumes = np.zeros(len(sizes))
    for name, (project, marked) in parts.items():
        for local, own in enumerate(simplices.on_facets(points)[:, 0]):
            cells = np.flatnonzero(marked[facets.of_cell[: len(sizes), local]])
            x = geometry.physical_points(mesh, own, cells).reshape(3, -1).T
            with parallel.collective_errors(mesh.comm):
                steps = _projected(name, project, x, np.full(len(x), np.inf)) - x
            # Less than the round-off of the coordinates cannot be gained.
            noise = 10 * np.finfo(mesh.geometry.x.dtype).eps * np.abs(x).max(axis=1, initial=0)
            distances = np.maximum(np.linalg.norm(steps, axis=1) - noise, 0).reshape(-1, len(own))
            areas = geometry.facet_factors(mesh, cells * facets.per_cell + local)
            volumes[cells] += distances @ weights * areas
    return volumes / sizes


def _signs(mesh: Mesh) -> np.ndarray:
    """Return the sign of det J at some points of the owned cells. A surface has none."""
    if space_dimension(mesh) > mesh.topology.dim:
        return np.zeros(0)
    points, owned = simplices.cell_rule(4, mesh.topology.dim)[0], slice(facets_of(mesh).owned_cells)
    return np.sign(geometry.determinants(geometry.derivatives(mesh, points, owned)))
