"""What keeps a flow stable where fluid enters through an open boundary.

Entering fluid brings kinetic energy that the given pressure does not limit, so a jet or an eddy
there can feed itself. The remedy is an upwind value outside, as between cells. Its tangential part
is that of the mean velocity over the opening. Its normal speed is that of the flow, but at most a
multiple of the mean speed through the opening. So the energy that enters is bounded by the mean
flow. A uniform stream at any angle feels nothing, and neither does developed flow in a duct.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.elements import simplices
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import Facets

#: The largest speed of entering fluid over its mean, by dimension.
#: The peak of Poiseuille flow is 1.5 times its mean between plates, 2
#: times in a pipe and 2.2 times in a triangular duct. That of Couette flow is 2 times.
_PEAKS = {2: 2.0, 3: 3.0}


def _connected(facets: Facets, chosen: np.ndarray) -> np.ndarray:
    """Return for some facets the lowest global number of those that they are connected to."""
    vertices = facets.vertices[chosen]
    starts = np.arange(0, vertices.size + 1, facets.dimension)
    shape = len(chosen), parallel.local_size(facets.vertex_map)
    incidence = scipy.sparse.csr_array((np.ones(vertices.size), vertices.ravel(), starts), shape)
    count, parts = connected_components(incidence @ incidence.T, directed=False)
    labels = parallel.global_numbers(facets.index_map)[chosen]
    while True:
        of_vertex = parallel.lowest(
            facets.vertex_map, vertices.ravel(), labels.repeat(facets.dimension)
        )
        of_part = np.full(count, parallel.NOTHING)
        np.minimum.at(of_part, parts, of_vertex[vertices].min(axis=1))
        labels, before = of_part[parts], labels
        if not parallel.anywhere(facets.comm, (labels != before).any()):
            return labels


class OpenBoundaries:
    """The openings of a domain, each a connected part of the open boundary that faces one way.

    Values come at the points of a rule on all sides of the owned cells, as arrays (cells, sides ×
    points). An inflow is the speed of entry times a point's share of the area.
    """

    def __init__(
        self, equations: Equations, points: np.ndarray, weights: np.ndarray, tangents: np.ndarray
    ) -> None:
        """Take the rule, and the unit tangents there, (tangents, coordinates, cells, points)."""
        self._equations, self._table = equations, equations.layout.facets
        facets = self._table
        own = facets.of_cell[: facets.owned_cells].ravel()
        self._sides = np.flatnonzero(equations.regions.is_open[own])
        self._facets = own[self._sides]
        self._exist = parallel.anywhere(facets.comm, len(self._sides))
        normals = geometry.normals(equations.data.mesh, self._sides, points)
        self._areas = np.linalg.norm(normals, axis=0) * weights
        self._normals = normals / np.linalg.norm(normals, axis=0)
        by_side = tangents.reshape(*tangents.shape[:2], len(own), len(weights))
        self._tangents = by_side[:, :, self._sides]
        # The factors break the ties of a boundary at 45 degrees.
        axes = np.diag(1 + np.arange(facets.dimension) / 300)
        ways = (np.vstack([axes, -axes]) @ normals.sum(axis=2)).argmax(axis=0)
        labels = np.zeros(len(ways), dtype=np.int64)
        for way in range(2 * facets.dimension * self._exist):
            labels[ways == way] = _connected(facets, self._facets[ways == way])
        every = np.unique(np.concatenate(facets.comm.allgather(np.unique(labels))))
        self._openings, self._count = np.searchsorted(every, labels), len(every)
        self._sizes = self._sums(self._areas)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Return for each open side the sum of some values over its opening."""
        sums = np.bincount(self._openings, values.sum(axis=1), self._count).astype(np.float64)
        return parallel.total(self._table.comm, sums)[self._openings]

    def update(self) -> np.ndarray:
        """Return whether each facet is left undamped, for the present data.

        A traction with a shear is, since the user then means the fluid to enter at an angle.
        """
        equations, facets = self._equations, self._table
        marked = np.full(facets.count, not equations.model.stabilize_backflow)
        centre = simplices.lattice_points(0, facets.dimension - 1)
        for part in equations.data.fluxes:
            traction = part.sampled(centre)[:, 0].T
            normals = geometry.normals(equations.data.mesh, facets.side[part.indices], centre)[
                :, :, 0
            ]
            shear = traction - normals * (traction * normals).sum(axis=0) / (normals**2).sum(axis=0)
            has_shear = (np.abs(shear) > 1e-6 * np.abs(traction).max(axis=0)).any()
            marked |= part.marked & parallel.anywhere(facets.comm, has_shear)
        self._is_damped = ~marked[self._facets, None]
        return marked

    def _speeds(self, inflow: np.ndarray) -> np.ndarray:
        return inflow.real.reshape(-1, self._areas.shape[1])[self._sides] / self._areas

    def _mean_velocity(self, inflow: np.ndarray, tangential: np.ndarray) -> np.ndarray:
        """Return for each open side the mean over its opening, (coordinates, sides, 1)."""
        along = tangential.real.reshape(len(tangential), -1, self._areas.shape[1])[:, self._sides]
        velocity = (along[:, None] * self._tangents).sum(axis=0)
        velocity -= self._speeds(inflow) * self._normals
        sums = np.array([self._sums(part * self._areas) for part in velocity])
        return (sums / self._sizes)[:, :, None]

    def outside(self, inflow: np.ndarray, tangential: np.ndarray) -> np.ndarray:
        """Return the tangential parts of the upwind value, which are linear in the velocity."""
        points = self._areas.shape[1]
        result = np.zeros((len(tangential), inflow.size // points, points))
        if self._exist:
            mean = self._mean_velocity(inflow, tangential)
            result[:, self._sides] = (self._tangents * mean).sum(axis=1) * self._is_damped
        return result.reshape(tangential.shape)

    def resistance(
        self, inflow: np.ndarray, tangential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pressure that opposes too fast an entry, and its derivative by the inflow."""
        pressure, slope = np.zeros((2, inflow.size // self._areas.shape[1], self._areas.shape[1]))
        if self._exist:
            speeds = self._speeds(inflow)
            # A uniform stream enters one part of a curved opening, and leaves another.
            uniform = np.abs((self._mean_velocity(inflow, tangential) * self._normals).sum(axis=0))
            net = np.abs(self._sums(speeds * self._areas)) / self._sizes
            means = np.maximum(net[:, None], uniform)
            excess = np.maximum(speeds - _PEAKS[self._table.dimension] * means, 0) * self._is_damped
            pressure[self._sides] = speeds * excess
            slope[self._sides] = (speeds + excess) * (excess > 0) / self._areas
        return pressure.reshape(inflow.shape), slope.reshape(inflow.shape)

    def fastest_entry(self, inflow: np.ndarray) -> float:
        """Return the largest speed with which fluid enters."""
        return parallel.largest(self._table.comm, np.maximum(self._speeds(inflow), 0))
