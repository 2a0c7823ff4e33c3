"""The convection of w = Π u, tested with z = Π v.

    ∫ (w · ∇w) · z + Σ_K ∫_∂K max(-w · n, 0) (w - w_upwind) · z

Since w is divergence free with a continuous normal part, this is blind to gradients, and with z = w
it can only take energy away. Only the tangential part of w jumps. Where fluid enters through the
boundary, the upwind value has the tangential part of the data, or comes from `open_boundaries.py`.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.flow import sides
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.mass import tested
from dolfinx_cr.flow.open_boundaries import OpenBoundaries
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.geometry import times


class Convection:
    """The convection terms on the present mesh. Flux arrays may have more axes before the cells.

    Attributes:
        is_damped: Whether all open boundaries have an upwind value, for the data of `update`.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self.reconstruction = equations, equations.reconstruction
        self._local = equations.reconstruction.local
        self._prepare_cells()
        self._prepare_sides()
        self._prepare_boundary()

    def _prepare_cells(self) -> None:
        mesh, degree = self._equations.data.mesh, self._equations.layout.degree
        dimension = self._local.dimension
        points, weights = simplices.cell_rule(3 * degree - geometry.is_affine(mesh), dimension)
        self._values = simplices.orthonormal(degree, points)
        self._slopes = simplices.orthonormal_gradients(degree, points)
        self._tests = (self._values * weights).T.copy()
        derivatives = geometry.derivatives(mesh, points, slice(self._local.cells), 2)
        jacobians, self._bending = derivatives[:, :dimension], None
        volumes = np.abs(geometry.determinants(jacobians))
        # With F = J / |det J|, w · z is ŵ · FᵀF ẑ, and the slope of F adds Fᵀ ∂F (ŵ, ŵ).
        self._metric = np.einsum("ia...,ib...->ab...", jacobians, jacobians) / volumes**2
        if not geometry.is_affine(mesh):
            units = np.eye(dimension, dtype=int)
            second = derivatives[:, [[basix.index(*(a + b)) - 1 for a in units] for b in units]]
            inverse = geometry.adjugates(jacobians) / volumes
            growth = np.einsum("ai...,iab...->b...", inverse, second)
            slopes = second - jacobians[:, :, None] * growth
            slopes = (slopes + slopes.swapaxes(1, 2)) / (2 * volumes**2)
            self._bending = np.einsum("ic...,iab...->acb...", jacobians, slopes)

    def _prepare_sides(self) -> None:
        layout, cells, dimension = self._equations.layout, self._local.cells, self._local.dimension
        self._points, weights, self._transfers = sides.symmetric_rule(3 * layout.degree, dimension)
        count, points = len(self._points), sides.all_points(self._points)
        self._traces = simplices.orthonormal(layout.degree, points)
        # The outflow through each point's share of its side, from each component of ŵ.
        self._normals = np.kron(simplices.normals(dimension).T, weights)
        jacobians = geometry.derivatives(layout.space.mesh, points, slice(cells))
        # The tangents follow the global order of the vertices, so both cells have the same.
        corners = simplices.vertices(dimension)[simplices.oriented_vertices(dimension)]
        corners = corners[np.arange(dimension + 1), layout.facets.orientation[:cells]]
        tangents: list[np.ndarray] = []
        for step in (corners[:, :, 1:] - corners[:, :, :1]).transpose(2, 3, 0, 1):
            tangent = times(jacobians, step.repeat(count, axis=2))
            for earlier in tangents:
                tangent -= earlier * (earlier * tangent).sum(axis=0)
            tangents.append(tangent / np.linalg.norm(tangent, axis=0))
        self._tangents = np.array(tangents)
        self._open = OpenBoundaries(self._equations, self._points, weights, self._tangents)
        self._along = np.array([times(jacobians.swapaxes(0, 1), t) for t in tangents])
        self._along /= np.abs(geometry.determinants(jacobians))

    def _prepare_boundary(self) -> None:
        """Find the sides whose upwind value is not the neighbour's."""
        layout, parts = self._equations.layout, self._equations.data.parts
        facets, dimension, count = layout.facets, self._local.dimension, len(self._points)
        own = facets.of_cell[: facets.owned_cells].ravel()
        self._sides = np.flatnonzero((facets.on_boundary | parts.fixed.any(axis=0))[own])
        self._facets = own[self._sides]
        tangents = self._tangents.reshape(dimension - 1, dimension, len(own), count)[
            :, :, self._sides
        ]
        free = (tangents**2).sum(axis=0) * ~parts.fixed[:, self._facets, None]
        self._is_given = free.sum(axis=0).max(axis=1, initial=0) < 1e-12
        is_cut = self._is_given | facets.on_boundary[self._facets]
        self._side_tangents = tangents * is_cut[:, None]
        walls = parallel.summed(
            facets.index_map, np.bincount(self._facets[is_cut], None, facets.count)
        )
        self._across = sides.across(facets, walls == 0, self._transfers)
        self._data = sides.DataOnSides(layout, parts, self._sides, self._points)

    def update(self) -> None:
        """Take the present boundary data."""
        facets = self._equations.layout.facets
        self._given = (self._data() * self._side_tangents).sum(axis=1)
        has_upwind = np.ones(facets.per_cell * facets.owned_cells, dtype=bool)
        is_bare = self._open.update()[self._facets]
        self.is_damped = not parallel.anywhere(facets.comm, (is_bare & ~self._is_given).any())
        is_slip = self._equations.data.parts.slipping[self._facets]
        has_upwind[self._sides] = self._is_given | ~(is_bare | is_slip)
        self._has_upwind = has_upwind.reshape(-1, facets.per_cell).repeat(len(self._points), axis=1)

    def _on_sides(self, flux: np.ndarray, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted inflow and the tangential velocities at the points of the sides."""
        values = flux @ self._traces
        inflow = -np.einsum("a...p,ap->...p", values, self._normals)
        return inflow, times(self._along[:, :, chunk], values)

    def _jumps(self, inflow: np.ndarray, tangential: np.ndarray, with_data: bool) -> np.ndarray:
        """Return the tangential velocities less their upwind values."""
        jumps = tangential - self._open.outside(inflow, tangential)
        for jump, own, given in zip(jumps, tangential, self._given, strict=True):
            upwind = self._across(own).reshape(-1, len(self._points))
            upwind[self._sides] += with_data * given
            jump -= upwind.reshape(inflow.shape)
        return jumps

    def _upwinding(self, flux: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return where a side is upwinded, the inflow, the jumps and the `resistance`."""
        inflow, tangential = self._on_sides(flux, slice(None))
        is_entering = (inflow.real > 0) & self._has_upwind
        jumps = self._jumps(inflow, tangential, with_data=True)
        return is_entering, inflow, jumps, *self._open.resistance(inflow, tangential)

    def _side_loads(self, values: np.ndarray, pressure: np.ndarray, chunk: slice) -> np.ndarray:
        """Return the load of weighted tangential forces, and of a pressure against the inflow."""
        forces = times(self._along[:, :, chunk].swapaxes(0, 1), values)
        if pressure.any():
            forces -= np.einsum("ap,...p->a...p", self._normals, pressure)
        return forces @ self._traces.T

    def _at_points(self, flux: np.ndarray) -> list[np.ndarray]:
        """Return ŵ and its derivatives."""
        return [flux @ table for table in (self._values, *self._slopes)]

    def _cell_loads(
        self, pairs: list[tuple[np.ndarray, list[np.ndarray]]], chunk: slice
    ) -> np.ndarray:
        """Return the load of fields that are carried by others, all given at the points."""
        change: Any = 0.0
        bending: Any = 0.0
        for carrier, (values, *slopes) in pairs:
            for speed, slope in zip(carrier, slopes, strict=True):
                change = change + speed * slope
            if self._bending is not None:
                for tensor, speed in zip(self._bending[:, :, :, chunk], carrier, strict=True):
                    bending = bending + speed * times(tensor, values)
        return (times(self._metric[:, :, chunk], change) + bending) @ self._tests

    def __call__(self, flux: np.ndarray) -> np.ndarray:
        """Return the load on a flux array."""
        is_entering, inflow, jumps, pressure, _ = self._upwinding(flux)
        loads = self._side_loads(inflow * is_entering * jumps, pressure, slice(None))
        for chunk in slices(flux.shape[1], 2 * len(flux) ** 2 * len(self._tests)):
            fields = self._at_points(flux[:, chunk])
            loads[:, chunk] += self._cell_loads([(fields[0], fields)], chunk)
        return loads

    def derivative(self, flux: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product of the derivative at a flux array with a change to that array."""
        is_entering, inflow, jumps, _, slope = self._upwinding(flux)

        def product(change: np.ndarray) -> np.ndarray:
            entering, tangential = self._on_sides(change, slice(None))
            differences = self._jumps(entering, tangential, with_data=False)
            values = is_entering * (inflow * differences + jumps * entering)
            loads = self._side_loads(values, slope * entering, slice(None))
            for chunk in slices(flux.shape[1], 4 * len(flux) ** 2 * len(self._tests)):
                fields, changes = (self._at_points(own[:, chunk]) for own in (flux, change))
                pairs = [(fields[0], changes), (changes[0], fields)]
                loads[:, chunk] += self._cell_loads(pairs, chunk)
            return loads

        return product

    def adjoint(self, flux: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with the transpose of that, less the mean velocity of openings."""
        is_entering, inflow, jumps, _, slope = self._upwinding(flux)

        def product(test: np.ndarray) -> np.ndarray:
            entering, tangential = self._on_sides(test, slice(None))
            weighted = is_entering * inflow * tangential
            values = weighted - [self._across.transposed(w).reshape(w.shape) for w in weighted]
            pressure = (is_entering * jumps * tangential).sum(axis=0) + slope * entering
            loads = self._side_loads(values, pressure, slice(None))
            for chunk in slices(flux.shape[1], 4 * len(flux) ** 2 * len(self._tests)):
                (speeds, *slopes), z = (
                    self._at_points(flux[:, chunk]),
                    test[:, chunk] @ self._tests.T,
                )
                pulled = times(self._metric[:, :, chunk], z)
                on_values = np.array([(pulled * own).sum(axis=0) for own in slopes])
                if self._bending is not None:
                    # The tensor is symmetric in the carrier and the carried field.
                    bending = self._bending[:, :, :, chunk]
                    on_values += 2 * np.einsum("acb...,c...,b...->a...", bending, z, speeds)
                loads[:, chunk] += on_values @ self._values.T
                loads[:, chunk] += (
                    (speeds[:, None] * pulled) @ self._slopes.swapaxes(1, 2)[:, None]
                ).sum(0)
            return loads

        return product

    def _linearized(
        self, flux: np.ndarray
    ) -> Callable[[slice, bool], tuple[np.ndarray, np.ndarray]]:
        """Return what gives the cell matrices of the derivative, for a slice of the cells.

        They leave out the upwind value, or if asked take the neighbour's u for its Π u, which
        differs from the cell's own u by the jump. The second result has the tangential parts of Π
        of each local function, (tangents, cells, points of the sides, functions).
        """
        local, (is_entering, inflow, jumps, _, slope) = self._local, self._upwinding(flux)
        own = local.tabulate(sides.all_points(self._points))
        across = np.hstack([own, -local.jump_values(self._points)]).T
        is_inside = np.diff(self._across.matrix.getValuesCSR()[0]).reshape(inflow.shape) > 0

        def matrices(chunk: slice, with_upwind: bool) -> tuple[np.ndarray, np.ndarray]:
            basis, fields = self.reconstruction.basis(chunk), self._at_points(flux[:, None, chunk])
            changes, (entering, tangential) = self._at_points(basis), self._on_sides(basis, chunk)
            loads = self._cell_loads([(fields[0], changes), (changes[0], fields)], chunk)
            difference = tangential
            if with_upwind:
                tangents = self._tangents[:, None, :, chunk] * is_inside[chunk]
                difference = tangential - (across[:, None, None] * tangents).reshape(
                    tangential.shape
                )
            values = inflow[chunk] * difference + jumps[:, None, chunk] * entering
            loads += self._side_loads(is_entering[chunk] * values, slope[chunk] * entering, chunk)
            blocks = tested(basis, loads)
            return blocks, tangential.transpose(0, 2, 3, 1)

        return matrices

    def cell_jacobians(self, flux: np.ndarray) -> Callable[[slice], np.ndarray]:
        """Return a function of a slice of the cells, whose matrices add up nearly to `jacobian`."""
        matrices = self._linearized(flux)
        return lambda chunk: matrices(chunk, True)[0]

    def jacobian(self, flux: np.ndarray) -> PETSc.Mat:
        """Return the derivative of the loads by the unknowns."""
        local, matrices = self._local, self._linearized(flux)
        inflow = np.multiply(*self._upwinding(flux)[:2])
        blocks = np.empty((local.cells, local.width, local.width), dtype=flux.dtype)
        traces = np.empty((local.dimension - 1, *inflow.shape, local.width))
        for chunk in slices(local.cells, 2 * local.width * len(self._tests)):
            blocks[chunk], traces[:, chunk] = matrices(chunk, False)
        matrix = local.assemble(blocks)
        for own in traces:
            upwind = self._across.matrix.matMult(local.rows(own))
            tests = local.rows(own * inflow[:, :, None]).transpose(PETSc.Mat())
            matrix.axpy(-1, tests.matMult(upwind))
        return matrix

    def fastest_entry(self, flux: np.ndarray) -> float:
        """Return the largest speed with which fluid enters through an open boundary."""
        return self._open.fastest_entry(self._on_sides(flux, slice(None))[0])
