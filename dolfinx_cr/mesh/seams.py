"""Finding the seam of a periodic mesh: the boundary facets that a translation maps onto others.

Every rank holds all boundary facets here. They are few beside the cells.
"""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of, space_dimension

#: Two points are the same if they are closer than this part of their facet's size.
TOLERANCE = 1e-4


def point_text(point: np.ndarray) -> str:
    """Return a point or a vector as a message shows it."""
    return "(" + ", ".join(f"{x + 0.0:.6g}" for x in point) + ")"


def _corners_of_sides(mesh: Mesh) -> np.ndarray:
    """Return the vertices of the sides of owned cells, (cells, sides, vertices, coordinates)."""
    corners = geometry.corners_of_cells(mesh).T[: facets_of(mesh).owned_cells]
    return corners[:, simplices.facet_vertices(mesh.topology.dim)].astype(np.float64)


def offsets_across(mesh: Mesh) -> np.ndarray:
    """Return for each side of the owned cells how far away its neighbour has that facet.

    The shape is (cells, sides, coordinates). The offset is zero except on the seam of a periodic
    mesh. This is collective.
    """
    facets, corners = facets_of(mesh), _corners_of_sides(mesh)
    own = facets.of_cell[: facets.owned_cells]
    centres = corners.mean(axis=2)
    sums = [np.bincount(own.ravel(), x.ravel(), facets.count) for x in np.moveaxis(centres, 2, 0)]
    both = parallel.summed(facets.index_map, np.column_stack(sums).astype(np.float64))
    offsets = both[own] - 2 * centres
    sizes = np.abs(corners[:, :, 1] - corners[:, :, 0]).max(axis=2)
    is_seam = (np.abs(offsets).max(axis=2) > 0.01 * sizes) & ~facets.on_boundary[own]
    return offsets * is_seam[:, :, None]


def distinct_shifts(vectors: np.ndarray) -> np.ndarray:
    """Return one of each set of vectors that are the same, or opposite, up to rounding."""
    shifts = []
    while len(vectors):
        shifts.append(shift := vectors[0])
        gaps = np.minimum(*(np.abs(vectors + sign * shift).max(axis=1) for sign in (-1, 1)))
        vectors = vectors[gaps > TOLERANCE * np.abs(shift).max()]
    return np.reshape(shifts, (-1, vectors.shape[1]))


def seam_of(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the translations of a mesh, and whether each side of the owned cells is on the seam.

    A mesh that is not periodic has no translations. This is collective.
    """
    offsets = offsets_across(mesh)
    is_seam = offsets.any(axis=2)
    shifts = np.concatenate(mesh.comm.allgather(distinct_shifts(offsets[is_seam])))
    return distinct_shifts(shifts), is_seam


def require_no_seam(mesh: Mesh, feature: str) -> None:
    """Raise on every rank if a mesh is periodic, which some feature cannot take."""
    if len(seam_of(mesh)[0]):
        raise ValueError(
            f"{feature} does not take a periodic mesh. Work on the plain mesh, with the same "
            "refinement on opposite sides, and call periodic_mesh afterwards."
        )


class Joints(NamedTuple):
    """The nodes on a seam.

    Attributes:
        nodes: Their global numbers, in rising order.
        roots: For each, the lowest number among the nodes that it is joined with.
        points: Their coordinates, moved so that joined nodes differ exactly by the translations.
    """

    nodes: np.ndarray
    roots: np.ndarray
    points: np.ndarray


class Boundary:
    """Some boundary facets of all ranks."""

    def __init__(self, mesh: Mesh, chosen: np.ndarray) -> None:
        """Gather the sides that are chosen among those of the owned cells, (cells, sides)."""
        cells, local = np.nonzero(chosen)
        on_facets = np.array(geometry.coordinate_element(mesh).entity_closure_dofs[-2])
        nodes = mesh.geometry.dofmaps[0]
        x = mesh.geometry.x[:, : space_dimension(mesh)].astype(np.float64)
        own = nodes[cells[:, None], on_facets[local]]
        parts = np.asarray(mesh.geometry.input_global_indices)[own], x[own], x[nodes[cells, local]]
        numbers, points, apexes = (np.concatenate(mesh.comm.allgather(part)) for part in parts)
        # This order does not depend on the ranks, and so neither do the messages.
        order = np.lexsort(np.sort(numbers, axis=1).T)
        self._numbers, self._points = numbers[order], points[order]
        corners = self._points[:, : mesh.topology.dim]
        self._centres = corners.mean(axis=1)
        self._steps = corners[:, 1:] - corners[:, :1]
        self._sizes = np.linalg.norm(self._steps, axis=2).min(axis=1)
        normals = self._split(np.arange(len(corners)), self._centres - apexes[order])[1]
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _split(self, facets: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference coordinates of vectors along facets, and the part across them."""
        steps = self._steps[facets]
        along = np.linalg.solve(steps @ steps.swapaxes(-1, -2), steps @ vectors[..., None])[..., 0]
        return along, vectors - (along[..., None] * steps).sum(axis=-2)

    def _landings(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the facets whose centre a translation maps onto a facing one, and those."""
        from scipy.spatial import KDTree  # Slow to import.

        targets = self._centres + shift
        nearby = KDTree(self._centres).query(targets, list(range(1, min(9, len(targets) + 1))))[1]
        along, across = self._split(nearby, targets[:, None] - self._centres[nearby])
        # These are the barycentric coordinates, less those of the centre.
        lowest = np.minimum(along.min(axis=2), -along.sum(axis=2))
        lands = lowest > -1 / (along.shape[2] + 1) - TOLERANCE
        sizes = np.minimum(self._sizes[nearby], self._sizes[:, None])
        lands &= np.linalg.norm(across, axis=2) < 0.2 * sizes
        lands &= (self._normals[nearby] * self._normals[:, None]).sum(axis=2) < -0.9
        sources = np.flatnonzero(lands.any(axis=1))
        return sources, nearby[sources, lands[sources].argmax(axis=1)]

    def _pairs(self, shift: np.ndarray) -> np.ndarray:
        """Return pairs of a node and its image under a translation, or raise."""
        sources, images = self._landings(shift)
        moved = self._points[sources] + shift
        gaps = np.linalg.norm(moved[:, :, None] - self._points[images, None], axis=3)
        misfits = gaps.min(axis=2, initial=np.inf)
        is_off = misfits.max(axis=1, initial=0) > TOLERANCE * self._sizes[sources]
        if is_off.any():
            first = int(is_off.argmax())
            node = int(misfits[first].argmax())
            raise ValueError(
                f"The sides of the mesh do not match. The shift {point_text(shift)} takes the node "
                f"at {point_text(self._points[sources[first], node])} to "
                f"{point_text(moved[first, node])}, but the facet there has its nearest node "
                f"{misfits[first, node]:.3g} away. Check the shift, and mesh both sides alike, as "
                "Gmsh's Periodic Curve and Periodic Surface do."
            )
        partners = np.take_along_axis(self._numbers[images], gaps.argmin(axis=2), axis=1)
        return np.column_stack([self._numbers[sources].ravel(), partners.ravel()])

    def joints(self, shifts: np.ndarray) -> Joints:
        """Return the nodes that some translations join, or raise if sides do not match."""
        if not len(self._numbers):
            raise ValueError("The mesh has no boundary that could be joined.")
        nodes, first = np.unique(self._numbers, return_index=True)
        points = self._points.reshape(self._numbers.size, -1)[first]
        links = []
        for shift in shifts:
            # A small facet may land on a large one, whose own centre lands elsewhere.
            self._pairs(-shift)
            links.append(pairs := np.searchsorted(nodes, self._pairs(shift)).T)
            if not pairs.size:
                raise ValueError(
                    f"The shift {point_text(shift)} maps no part of the boundary onto another. "
                    f"The boundary reaches from {point_text(points.min(axis=0))} to "
                    f"{point_text(points.max(axis=0))}. Give the vector from a side to its partner."
                )
            points[pairs[1]] = points[pairs[0]] + shift
        roots, (sources, images) = np.arange(len(nodes)), np.hstack(links)
        while (roots[sources] != roots[images]).any():
            np.minimum.at(roots, sources, roots[images])
            np.minimum.at(roots, images, roots[sources])
        joined = np.union1d(sources, images)
        return Joints(nodes[joined], nodes[roots[joined]], points[joined])
