"""The map from CR velocities to H(div), which makes the method pressure robust."""

from collections.abc import Iterable

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.flow.coupling import require_velocity
from dolfinx_cr.flow.enclosures import data_on_sides
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.conditions import DirichletParts, update_all
from dolfinx_cr.spaces.data import Data, batches, compiled
from dolfinx_cr.spaces.layout import Layout, local_basis, tabulate


class Reconstruction:
    """The BDM interpolant, with averaged normal moments and the data on Dirichlet edges.

    Its divergence is the one that the consistent coupling sees.
    """

    def __init__(self, layout: Layout, parts: DirichletParts) -> None:
        self._layout, self._parts = layout, parts
        mesh, edges = layout.space.mesh, layout.edges
        element = basix.ufl.element(
            "BDM", "triangle", layout.degree, basix.LagrangeVariant.legendre
        )
        self.space = fem.functionspace(mesh, element)
        self._points = element.basix_element.points
        self._moments = element.basix_element.interpolation_matrix.reshape(element.dim, 2, -1)
        # The points come edge by edge, and those of the last edge have x for their parameter.
        self._parameters = element.basix_element.x[1][2][:, 0]
        self._basis = tabulate(layout.space, self._points)
        self._cells = np.arange(edges.owned_cells)

        mesh.topology.create_entity_permutations()
        self._dofs = self.space.dofmap.list[self._cells]
        # Reversing an edge only changes the signs of its Legendre moments.
        self._weights = np.ones(self._dofs.shape)
        reversals = mesh.topology.get_cell_permutation_info()[self._cells]
        if len(reversals):
            self.space.element.Tt_inv_apply(self._weights.reshape(-1), reversals, 1)
        shares = 1 / (2 - edges.on_boundary[edges.of_cell[self._cells]])
        self._weights[:, : 3 * layout.degree + 3] *= shares.repeat(layout.degree + 1, axis=1)

    def _is_fixed(self, cells: np.ndarray) -> np.ndarray:
        """Return whether data replaces each component at each point, (cells, points, 2)."""
        fixed = self._parts.fixed.T[self._layout.edges.of_cell[cells]]
        fixed = fixed.repeat(len(self._parameters), axis=1)
        return np.pad(fixed, ((0, 0), (0, len(self._points) - fixed.shape[1]), (0, 0)))

    def apply(self, uh: fem.Function) -> fem.Function:
        """Return the reconstruction of a velocity."""
        layout, result = self._layout, fem.Function(self.space, name=uh.name)
        dofs, signs = local_basis(layout.space)
        for batch in batches(self._cells, len(self._points)):
            cells = self._cells[batch]
            values = self._basis @ (uh.x.array[dofs[batch]] * signs[batch])
            # A standard space meets the data at nodes, and the coupling sees that trace.
            if self._parts.bcs and not layout.is_standard:
                sides = (3 * cells[:, None] + np.arange(3)).ravel()
                data = data_on_sides(layout, self._parts, sides, self._parameters)
                data = data.reshape(len(cells), -1, 2)
                rim = slice(data.shape[1])
                values[:, rim] = np.where(self._is_fixed(cells)[:, rim], data, values[:, rim])
            maps = geometry.adjugates(self.space.mesh, self._points, cells)
            pulled = np.einsum("cpai,cpi->cap", maps, values)
            local = np.tensordot(pulled, self._moments, axes=([1, 2], [1, 2]))
            np.add.at(result.x.array, self._dofs[batch], local * self._weights[batch])
        result.x.scatter_reverse(dolfinx.la.InsertMode.add)
        result.x.scatter_forward()
        return result

    def loads(self, source: Data) -> np.ndarray:
        """Return f tested with the reconstructed local basis, (owned cells, functions, 2)."""
        mesh, degree = self.space.mesh, self._layout.degree
        # Any quadrature error in a gradient force reaches the velocity divided by the viscosity.
        force = Data(source.value, mesh, source.name, source.shape, degree + 4)
        dx = ufl.dx(degree=max(source.quadrature_degree(degree), 2 * degree + 10))
        form = ufl.inner(force.expression, ufl.TestFunction(self.space)) * dx
        vector = fem.assemble_vector(compiled(form, mesh))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        loads = np.zeros((len(self._cells), self._basis.shape[1], 2), dtype=vector.array.dtype)
        for batch in batches(self._cells, len(self._points)):
            cells = self._cells[batch]
            local = vector.array[self._dofs[batch]] * self._weights[batch]
            maps = geometry.adjugates(mesh, self._points, cells)
            values = np.einsum("cpai,cap->cpi", maps, np.tensordot(local, self._moments, axes=1))
            loads[batch] = self._basis.T @ np.where(self._is_fixed(cells), 0, values)
        return loads


def divergence_free(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return the H(div) reconstruction of a velocity, a function of the BDM space of its degree.

    For a solution with the consistent coupling, it is divergence free at every point, has a
    continuous normal component, and is as accurate as `uh`.

    Args:
        uh: The velocity. Of a mixed function, pass `wh.sub(i)`.
        bcs: The Dirichlet conditions of the problem.
    """
    layout = Layout(uh.function_space)
    require_velocity(layout)
    parts = DirichletParts(layout, bcs)
    update_all(parts.bcs)
    return Reconstruction(layout, parts).apply(uh)
