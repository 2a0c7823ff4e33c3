"""The time derivative and the convection of w = Π u, tested with z = Π v.

    ∫ (∂w/∂t + w · ∇w) · z + Σ_K ∫_∂K max(-w · n, 0) (w - w_upwind) · z

Since w is divergence free with a continuous normal part, this is blind to gradients, and with z = w
the convection can only take energy away. Only the tangential part of w jumps.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy.special import eval_legendre

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.flow.closed_regions import data_on_sides
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.local import opposite_sides
from dolfinx_cr.flow.viscous import slices
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.geometry import times


class Inertia:
    """Those terms on the present mesh. Flux arrays may have more axes before the cells."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.reconstruction = equations, equations.reconstruction
        self._prepare_cells()
        self._prepare_edges()

    def _prepare_cells(self) -> None:
        mesh, degree = self._equations.data.mesh, self._equations.layout.degree
        points, weights = simplices.cell_rule(3 * degree - geometry.is_affine(mesh))
        self._values = simplices.orthonormal(degree, points)
        self._slopes = simplices.orthonormal_gradients(degree, points)
        self._tests = (self._values * weights).T.copy()
        derivatives = geometry.derivatives(mesh, points, slice(self.reconstruction.local.cells), 2)
        jacobians, self._bending = derivatives[:, :2], None
        self._areas = np.abs(geometry.determinants(jacobians))
        # With F = J / |det J|, w · z is ŵ · FᵀF ẑ, and the slope of F adds Fᵀ ∂F (ŵ, ŵ).
        self._metric = np.einsum("ia...,ib...->ab...", jacobians, jacobians) / self._areas**2
        if not geometry.is_affine(mesh):
            second = derivatives[:, [[2, 3], [3, 4]]]
            inverse = geometry.adjugates(jacobians) / self._areas
            growth = np.einsum("ai...,iab...->b...", inverse, second)
            slopes = second - jacobians[:, :, None] * growth
            slopes = (slopes + slopes.swapaxes(1, 2)) / (2 * self._areas**2)
            self._bending = np.einsum("ic...,iab...->acb...", jacobians, slopes)

    def _prepare_edges(self) -> None:
        layout, cells = self._equations.layout, self.reconstruction.local.cells
        self._parameters, weights = shapes.line_rule(3 * layout.degree)
        count, points = len(weights), shapes.edge_points(self._parameters).reshape(-1, 2)
        self._traces = simplices.orthonormal(layout.degree, points)
        # The outflow through each point's share of its side, from each component of ŵ.
        self._normals = shapes.EDGE_NORMALS.T.repeat(count, axis=1) * np.tile(weights, 3)
        jacobians = geometry.derivatives(layout.space.mesh, points, slice(cells))
        tangents = times(jacobians, shapes.EDGE_STEPS.T.repeat(count, axis=1)[:, None])
        tangents /= np.hypot(*tangents)
        self._directions = tangents
        self._along = times(jacobians.swapaxes(0, 1), tangents)
        self._along /= np.abs(geometry.determinants(jacobians))

        # The upwind value is the neighbour's, or the data where that gives the tangential part.
        sides, is_fixed = self.reconstruction.sides, self.reconstruction.is_fixed
        self._tangents = tangents.reshape(2, 3 * cells, count)[:, sides]
        is_given = (self._tangents**2 * ~is_fixed).sum(axis=0).max(axis=1, initial=0) < 1e-12
        others, is_turned = (array.ravel() for array in opposite_sides(layout.facets))
        has_upwind = others >= 0
        has_upwind[sides[is_given]], others[sides[is_given]] = True, -1
        self._tangents *= is_given[:, None]
        self._has_upwind = has_upwind.reshape(cells, 3).repeat(count, axis=1)
        places = np.where(is_turned[:, None], np.arange(count)[::-1], np.arange(count))
        rows = 3 * count * layout.facets.cell_map.local_range[0] + np.arange(places.size)
        signs = np.where(is_turned, -1.0, 1.0).repeat(count)
        entries = rows, others[:, None] * count + places, signs
        self._across = Sparse(petsc.from_entries(layout.facets.comm, (len(rows),) * 2, *entries))

    def update(self) -> None:
        """Take the present Dirichlet data."""
        layout, sides = self._equations.layout, self.reconstruction.sides
        data = data_on_sides(layout, self._equations.data.parts, sides, self._parameters)
        self._given = (data * self._tangents).sum(axis=0)

    def _on_edges(self, flux: np.ndarray, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted inflow and the tangential velocity at the points of the sides."""
        values, along = flux @ self._traces, self._along[:, chunk]
        inflow = -(values[0] * self._normals[0] + values[1] * self._normals[1])
        return inflow, values[0] * along[0] + values[1] * along[1]

    def _upwinding(self, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return where a side takes the upwind value, the inflow there, and the jump."""
        inflow, tangential = self._on_edges(flux, slice(None))
        upwind = self._across(tangential).reshape(-1, len(self._parameters))
        upwind[self.reconstruction.sides] += self._given
        is_entering = (inflow.real > 0) & self._has_upwind
        return is_entering, inflow * is_entering, tangential - upwind.reshape(inflow.shape)

    def _edge_loads(self, values: np.ndarray, chunk: slice) -> np.ndarray:
        return np.array([values * along for along in self._along[:, chunk]]) @ self._traces.T

    def _at_points(self, flux: np.ndarray) -> list[np.ndarray]:
        """Return ŵ and its two derivatives."""
        return [flux @ table for table in (self._values, *self._slopes)]

    def _cell_loads(
        self,
        rate: np.ndarray | None,
        pairs: list[tuple[np.ndarray, list[np.ndarray]]],
        chunk: slice,
    ) -> np.ndarray:
        """Return the load of a time derivative, and of fields carried by others at the points."""
        change: Any = 0 if rate is None else self._areas[chunk] * (rate @ self._values)
        bending: np.ndarray | float = 0.0
        for carrier, (values, first, second) in pairs:
            change = change + carrier[0] * first + carrier[1] * second
            if self._bending is not None:
                for tensor, speed in zip(self._bending[:, :, :, chunk], carrier, strict=True):
                    bending = bending + speed * times(tensor, values)
        return (times(self._metric[:, :, chunk], change) + bending) @ self._tests

    def loads(self, flux: np.ndarray, rate: np.ndarray | None = None) -> np.ndarray:
        """Return the load on a flux array, given the flux arrays of w and of ∂w/∂t."""
        _, inflow, jumps = self._upwinding(flux)
        loads = self._edge_loads(inflow * jumps, slice(None))
        for chunk in slices(flux.shape[1], 8 * len(self._tests)):
            fields = self._at_points(flux[:, chunk])
            own = None if rate is None else rate[:, chunk]
            loads[:, chunk] += self._cell_loads(own, [(fields[0], fields)], chunk)
        return loads

    def energy(self, flux: np.ndarray) -> float:
        """Return ∫ |w|² over all ranks."""
        local = np.vdot(flux, self._cell_loads(flux, [], slice(None))).real
        return float(self._equations.comm.allreduce(float(local)))

    def _basis(self, chunk: slice) -> np.ndarray:
        """Return the flux arrays of Π of each local function, (2, 2 size, cells, functions)."""
        blocks = self.reconstruction.matrices(chunk)
        blocks = blocks.reshape(len(blocks), 2, len(self._values), blocks.shape[2])
        return np.ascontiguousarray(blocks.transpose(1, 3, 0, 2))

    def mass(self, chunk: slice) -> np.ndarray:
        """Return the cell matrices of ∫ Π u · Π v for a slice of the cells."""
        basis = self._basis(chunk)
        return _tested(basis, self._cell_loads(basis, [], chunk))

    def _linearized(
        self, flux: np.ndarray, frequency: float
    ) -> Callable[[slice, bool], tuple[np.ndarray, np.ndarray]]:
        """Return what gives the cell matrices of the derivative, for a slice of the cells.

        They leave out the upwind value, or if asked take the neighbour's u for its Π u, which
        differs from the cell's own u by the jump. The second result is the tangential part of Π
        of each local function, (cells, points of the sides, functions).
        """
        local, (is_entering, inflow, jumps) = self.reconstruction.local, self._upwinding(flux)
        points = shapes.edge_points(self._parameters).reshape(-1, 2)
        jump = eval_legendre(local.layout.bubble_degree, 2 * self._parameters - 1)
        across = np.hstack([local.tabulate(points), -np.kron(np.eye(3), jump[:, None])])

        def matrices(chunk: slice, with_upwind: bool) -> tuple[np.ndarray, np.ndarray]:
            basis, fields = self._basis(chunk), self._at_points(flux[:, None, chunk])
            changes, (entering, tangential) = self._at_points(basis), self._on_edges(basis, chunk)
            pairs = [(fields[0], changes), (changes[0], fields)]
            loads = self._cell_loads(frequency * basis if frequency else None, pairs, chunk)
            difference = tangential
            if with_upwind:
                upwind = across.T[:, None, None] * self._directions[:, chunk]
                difference = tangential - upwind.reshape(tangential.shape)
            values = inflow[chunk] * difference + is_entering[chunk] * jumps[chunk] * entering
            blocks = _tested(basis, loads + self._edge_loads(values, chunk))
            return blocks, tangential.transpose(1, 2, 0)

        return matrices

    def cell_jacobians(self, flux: np.ndarray, frequency: float) -> Callable[[slice], np.ndarray]:
        """Return a function of a slice of the cells, whose matrices add up nearly to `jacobian`."""
        matrices = self._linearized(flux, frequency)
        return lambda chunk: matrices(chunk, True)[0]

    def jacobian(self, flux: np.ndarray, frequency: float) -> PETSc.Mat:
        """Return the derivative of the loads by the unknowns, where ∂w/∂t has this factor on w."""
        local, inflow = self.reconstruction.local, self._upwinding(flux)[1]
        matrices = self._linearized(flux, frequency)
        blocks = np.empty((local.cells, 2 * local.size, 2 * local.size), dtype=flux.dtype)
        traces = np.empty((*inflow.shape, 2 * local.size))
        for chunk in slices(local.cells, 4 * local.size * len(self._tests)):
            blocks[chunk], traces[chunk] = matrices(chunk, False)
        upwind = self._across.matrix.matMult(local.rows(traces))
        tests = local.rows(traces * inflow[:, :, None]).transpose(PETSc.Mat())
        matrix = local.assemble(blocks)
        matrix.axpy(-1, tests.matMult(upwind))
        return matrix


def _tested(basis: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the cell matrices of the loads that the local functions cause."""
    first, second = basis.transpose(0, 2, 1, 3) @ loads.transpose(0, 2, 3, 1)
    return first + second
