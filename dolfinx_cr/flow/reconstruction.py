"""The map Π from CR velocities to H(div), whose divergence is the one that the pressure sees.

Π u is held cell by cell, as J ŵ / |det J| with a polynomial vector ŵ on the reference cell. A
"flux array" has the coefficients of ŵ in the orthonormal polynomials, (2, owned cells, functions).
"""

import functools
from collections.abc import Iterable

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.polynomial import legendre

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.flow.closed_regions import data_on_sides
from dolfinx_cr.flow.coupling import require_velocity
from dolfinx_cr.flow.local import LocalVelocity
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.geometry import times
from dolfinx_cr.spaces.conditions import DirichletParts, update_all
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.spaces.transfer import from_reference_fluxes


@functools.cache
def _interpolation(degree: int, exactness: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points, edges first, and the BDM interpolant from there, (2, 2, points, functions).

    The first index is the component of the interpolant, and the second that of the values.
    """
    parameters, weights = shapes.line_rule(exactness)
    inside, areas = simplices.cell_rule(exactness - 1)
    points = np.concatenate([*shapes.edge_points(parameters), inside])
    moments = legendre.legvander(2 * parameters - 1, degree).T * weights
    functionals = np.einsum("kl,ka,jp->kjalp", np.eye(3), shapes.EDGE_NORMALS, moments)
    functionals = functionals.reshape(3 * degree + 3, 2, -1)
    functionals = np.pad(functionals, ((0, degree**2 - 1), (0, 0), (0, len(inside))))
    if degree > 1:
        variant = basix.LagrangeVariant.legendre
        tests = basix.create_element(basix.ElementFamily.N1E, shapes.TRIANGLE, degree - 1, variant)
        values = np.asarray(tests.tabulate(0, inside))[0].transpose(1, 2, 0)
        functionals[3 * degree + 3 :, :, -len(inside) :] = values * areas
    duals = (functionals @ simplices.orthonormal(degree, points).T).reshape(len(functionals), -1)
    matrix = np.linalg.solve(duals, functionals.reshape(len(duals), -1))
    return points, matrix.reshape(2, -1, 2, len(points)).transpose(0, 2, 3, 1).copy()


class Reconstruction:
    """The BDM interpolant, with averaged normal moments and the data on Dirichlet edges.

    Attributes:
        local: The arrays on which it acts.
        divergence: The moments of div ŵ against the pressures, (2, functions, pressures).
        sides: The sides of owned cells on which some component has Dirichlet data.
        is_fixed: Whether each component has, (2, sides, 1).
    """

    def __init__(self, layout: Layout, parts: DirichletParts, is_broken: bool = False) -> None:
        """With `is_broken`, each cell interpolates its own velocity, and no data counts."""
        self._layout, self._parts = layout, parts
        mesh, edges, degree = layout.space.mesh, layout.facets, layout.degree
        self.local = LocalVelocity(layout, parts.fixed.all(axis=0))
        exactness = 2 * degree + mesh.geometry.cmaps[0].degree - 1
        self._parameters = shapes.line_rule(exactness)[0]
        points, self._matrix = _interpolation(degree, exactness)
        self._maps = geometry.adjugates(geometry.derivatives(mesh, points, slice(self.local.cells)))

        jump = legendre.legvander(2 * self._parameters - 1, degree)[:, [layout.bubble_degree]]
        self._basis = np.pad(self.local.tabulate(points), ((0, 0), (0, 3)))
        self._basis[: 3 * len(jump), -3:] = np.kron(np.eye(3), -jump / 2)
        own = edges.of_cell[: self.local.cells]
        self._is_shared = ~edges.on_boundary[own] & (not is_broken)
        self.sides = np.flatnonzero(parts.fixed.any(axis=0)[own] & (not is_broken))
        self.is_fixed = parts.fixed[:, own.ravel()[self.sides], None]
        columns = self.sides[:, None] % 3 * len(jump) + np.arange(len(jump))
        self._on_sides = slice(None), self.sides[:, None] // 3, columns

        points, weights = simplices.cell_rule(2 * degree)
        pressures = simplices.orthonormal(degree - 1, points) * weights
        self.divergence = simplices.orthonormal_gradients(degree, points) @ pressures.T

    def data(self, velocity: np.ndarray) -> np.ndarray:
        """Return the present Dirichlet data at the points of `sides`, (2, sides, points).

        A standard space meets it at nodes, so there it is the Lagrange part of a velocity.
        """
        if not self._layout.is_standard:
            return data_on_sides(self._layout, self._parts, self.sides, self._parameters)
        count = self.local.functions - 1
        values = self.local.gather(velocity)[:, :, :count] @ self._basis[:, :count].T
        return values[self._on_sides]

    def __call__(self, velocity: np.ndarray, data: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the flux array of the owned unknowns of a velocity."""
        local = self.local.gather(velocity)
        local[:, :, -3:] *= self._is_shared
        values = local @ self._basis.T
        values[self._on_sides] = np.where(self.is_fixed, data, values[self._on_sides])
        first, second = times(self._maps, values)
        return first @ self._matrix[:, 0] + second @ self._matrix[:, 1]

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the load on the owned unknowns of one on a flux array."""
        first, second = self._matrix.swapaxes(2, 3)
        values = times(self._maps.swapaxes(0, 1), loads[0] @ first + loads[1] @ second)
        values[self._on_sides] *= ~self.is_fixed
        local = values @ self._basis
        local[:, :, -3:] *= self._is_shared
        return self.local.scatter(local)

    def matrices(self, chunk: slice, functionals: np.ndarray | None = None) -> np.ndarray:
        """Return Π for a slice of the cells, as matrices (cells, rows, 2 size).

        The rows are those of the flux array, component by component, or else some functionals
        of it, (2, functions, rows).
        """
        table = self._matrix.transpose(1, 0, 3, 2).reshape(2, -1, len(self._basis))
        if functionals is not None:
            table = functionals.reshape(table.shape[1], -1).T @ table
        maps = self._maps[:, :, chunk]
        count, first = maps.shape[2], chunk.start or 0
        _, cells, columns = self._on_sides
        inside = (cells[:, 0] >= first) & (cells[:, 0] < first + count)
        is_free = np.ones((2, count, len(self._basis)), dtype=bool)
        is_free[:, cells[inside] - first, columns[inside]] = ~self.is_fixed[:, inside]
        values = np.einsum("aicp,arp->crip", maps * is_free, table)
        blocks = values.reshape(-1, len(self._basis)) @ self._basis
        blocks = blocks.reshape(*values.shape[:3], self.local.size)
        blocks[..., -3:] *= self._is_shared[chunk, None, None]
        return blocks.swapaxes(2, 3).reshape(*values.shape[:2], 2 * self.local.size)


def divergence_free(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return the H(div) reconstruction of a velocity, a function of the BDM space of its degree.

    For a solution with the consistent coupling, it is divergence free at every point, has a
    continuous normal component, and is as accurate as `uh`.

    Args:
        uh: The velocity. Of a mixed function, pass `wh.sub(i)`.
        bcs: The Dirichlet conditions of the problem.
    """
    if not isinstance(uh, fem.Function):
        raise TypeError(f"Expected the velocity as a Function, got {type(uh).__name__}.")
    layout, mesh = Layout(uh.function_space), uh.function_space.mesh
    require_velocity(layout)
    parts = DirichletParts(layout, bcs)
    update_all(parts.bcs)
    reconstruction = Reconstruction(layout, parts)
    owned = uh.x.array[: uh.x.index_map.size_local * uh.x.block_size]
    flux = reconstruction(owned, reconstruction.data(owned))

    variant, dtype = basix.LagrangeVariant.legendre, mesh.geometry.x.dtype
    element = basix.ufl.element("BDM", "triangle", layout.degree, variant, dtype=dtype)
    result = fem.Function(fem.functionspace(mesh, element), name=uh.name, dtype=uh.dtype)
    from_reference_fluxes(flux, result)
    return result
