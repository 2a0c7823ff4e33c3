"""The map Π from CR velocities to H(div), whose divergence is the one that the pressure sees.

Π u is held cell by cell, as J ŵ / |det J| with a polynomial vector ŵ on the reference cell. A
"flux array" has the coefficients of ŵ in the orthonormal polynomials, with the shape (components,
owned cells, functions).
"""

import functools
from collections.abc import Iterable

import basix
import basix.ufl
import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.flow.coupling import require_velocity
from dolfinx_cr.flow.local import LocalVelocity
from dolfinx_cr.flow.sides import DataOnSides, all_points
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.geometry import times
from dolfinx_cr.spaces.conditions import DirichletParts, update_all
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.spaces.rounding import Rounding
from dolfinx_cr.spaces.transfer import from_reference_fluxes


@functools.cache
def _interpolation(
    degree: int, exactness: int, dimension: int, is_split: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return points, and the BDM interpolant from there, (components, same, points, functions).

    The first index is the component of the interpolant, and the second that of the values. The
    points of the sides come first. With `is_split` they come a second time, and those values add
    only to the normal moments of the highest degree.
    """
    on_facet, weights = simplices.cell_rule(exactness, dimension - 1)
    inside, volumes = simplices.cell_rule(exactness - 1, dimension)
    moments = simplices.facet_polynomials(degree, on_facet) * weights
    on_sides = np.einsum(
        "kl,ka,jp->akjlp", np.eye(dimension + 1), simplices.normals(dimension), moments
    )
    tests = np.zeros((dimension, 0, len(inside)))
    if degree > 1:
        cell, variant = simplices.CELLS[dimension], basix.LagrangeVariant.legendre
        element = basix.create_element(basix.ElementFamily.N1E, cell, degree - 1, variant)
        tests = np.asarray(element.tabulate(0, inside))[0].T * volumes
    rows = (dimension + 1) * len(moments)
    pairs = zip(on_sides.reshape(dimension, rows, -1), tests, strict=True)
    functionals = np.stack([scipy.linalg.block_diag(*pair) for pair in pairs], axis=1)
    points = np.concatenate([all_points(on_facet), inside])
    duals = (functionals @ simplices.orthonormal(degree, points).T).reshape(len(functionals), -1)
    if is_split:
        count = len(points) - len(inside)
        is_top = np.arange(len(duals)) % len(moments) >= simplices.num_polynomials(
            degree - 1, dimension - 1
        )
        again = functionals[:, :, :count] * is_top[:, None, None]
        functionals = np.concatenate(
            [functionals[:, :, :count], again, functionals[:, :, count:]], 2
        )
        points = np.concatenate([points[:count], points])
    matrix = np.linalg.solve(duals, functionals.reshape(len(duals), -1))
    matrix = matrix.reshape(dimension, -1, dimension, len(points))
    return points, matrix.transpose(0, 2, 3, 1).copy()


class Reconstruction:
    """The BDM interpolant, with averaged normal moments, and with the data on Dirichlet facets.

    On slip walls its normal component is zero. Only a rounded one, whose facets are chords, lets
    the solution cross them on its way along the true wall. For the enriched element, its moments
    below degree p come from the facet's own unknowns, on curved cells too. So there the divergence
    in a cell never depends on the neighbours.

    Attributes:
        local: The arrays on which it acts.
        divergence: The moments of div ŵ against the pressures, (components, functions, pressures).
        sides: The sides of owned cells on which some component has Dirichlet data, or that slip.
        is_fixed: Whether the data stands for each component there, (components, sides, 1).
    """

    def __init__(self, layout: Layout, parts: DirichletParts, is_broken: bool = False) -> None:
        """With `is_broken`, each cell interpolates its own velocity, and no data counts."""
        self._layout = layout
        mesh, facets, degree = layout.space.mesh, layout.facets, layout.degree
        self.local = local = LocalVelocity(layout, parts.fixed.all(axis=0))
        dimension = local.dimension
        exactness = 2 * degree + (dimension - 1) * (mesh.geometry.cmaps[0].degree - 1)
        on_facet = simplices.cell_rule(exactness, dimension - 1)[0]
        is_split = layout.is_enriched and not geometry.is_affine(mesh)
        points, self._matrix = _interpolation(degree, exactness, dimension, is_split)
        self._maps = geometry.flux_maps(mesh, points, np.arange(local.cells))
        self._basis = self._values(on_facet, points, is_split)

        own = facets.of_cell[: local.cells]
        is_shared = ~facets.on_boundary[own] & (not is_broken)
        self._is_shared = is_shared.repeat(
            (local.size - local.functions) // facets.per_cell, axis=1
        )
        fixed = parts.fixed | parts.slipping
        self.sides = np.flatnonzero(fixed.any(axis=0)[own] & (not is_broken))
        self.is_fixed = fixed[:, own.ravel()[self.sides], None]
        cells, places = facets.cells_and_places(self.sides[:, None])
        count = len(on_facet)
        columns = places * count + np.arange(count)
        columns = np.hstack([columns, columns + facets.per_cell * count][: 1 + is_split])
        self._on_sides = slice(None), cells, columns
        self._padding = (0, 0), (0, 0), (0, count * is_split)
        self._data = DataOnSides(layout, parts, self.sides, on_facet)
        self._crossing = None
        if parts.slips and parts.rounding.exists:
            self._crossing = self._chords(parts.rounding, exactness)

        points, weights = simplices.cell_rule(2 * degree, dimension)
        pressures = simplices.orthonormal(degree - 1, points) * weights
        self.divergence = simplices.orthonormal_gradients(degree, points) @ pressures.T

    def _values(self, on_facet: np.ndarray, points: np.ndarray, is_split: bool) -> np.ndarray:
        """Return the matrix from a local array to the values at the points, with means on sides."""
        local, degree = self.local, self._layout.degree
        jumps = -local.jump_values(on_facet) / 2
        basis = np.pad(local.tabulate(points), ((0, 0), (0, jumps.shape[1])))
        first, second = slice(len(jumps)), slice(len(jumps), 2 * len(jumps))
        basis[second if is_split else first, local.functions :] = jumps
        if self._layout.is_enriched:
            # The rules are too coarse for the functions of higher degree, so these are projected.
            own, low = basis[:, : local.functions], self._layout.facet_size(degree)
            polynomials, traces = simplices.facet_polynomials(degree, on_facet).T, local.traces()
            inside, weights = simplices.cell_rule(
                degree + self._layout.element.embedded_superdegree, local.dimension
            )
            projection = simplices.orthonormal(degree, inside) * weights @ local.tabulate(inside)
            own[:] = simplices.orthonormal(degree, points).T @ projection
            own[first] = np.concatenate(polynomials @ traces)
            if is_split:
                own[second] = np.concatenate(polynomials[:, low:] @ traces[:, low:])
                own[first] -= own[second]
        return basis

    def _chords(self, rounding: Rounding, exactness: int) -> tuple[np.ndarray, ...]:
        """Return the rounded ones among `sides`, their normals, the tilts of those, and areas."""
        facets, mesh = self._layout.facets, self._layout.space.mesh
        points, weights = simplices.cell_rule(exactness, facets.dimension - 1)
        own = facets.of_cell.ravel()[self.sides]
        chosen = np.flatnonzero(np.isin(own, rounding.facets))
        normals = geometry.normals(mesh, self.sides[chosen], points)
        areas = np.linalg.norm(normals, axis=0)
        normals /= areas
        steps = rounding.steps[np.searchsorted(rounding.facets, own[chosen])]
        rounded = normals + steps.transpose(2, 0, 1) @ simplices.barycentric(points)
        rounded /= np.linalg.norm(rounded, axis=0)
        tilts = normals - rounded * (rounded * normals).sum(axis=0)
        return chosen, normals, tilts, areas * weights

    def of_solution(self, velocity: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
        """Return the flux array of a solution, or of a change to one.

        Through a rounded facet it has the flux of its motion along the wall, less a mean that
        conserves mass. An edge has no net flux, but a face has one with its neighbours.
        """
        if self._crossing is None:
            return self(velocity, data)
        chosen, normals, tilts, areas = self._crossing
        count, pieces = areas.shape[1], self._layout.facets.pieces
        _, cells, columns = self._on_sides
        own = self.local.gather(velocity)[:, cells[chosen, 0], : self.local.functions]
        basis = self._basis[columns[chosen, :count], : self.local.functions]
        speeds = np.einsum("isf,spf,isp->sp", own, basis, tilts)
        sums = np.array([speeds * areas, areas]).sum(axis=2)
        if len(own) == 3:
            by_cell = np.zeros((self.local.cells, 2), dtype=sums.dtype)
            np.add.at(by_cell, cells[chosen, 0], sums.T)
            sums = np.array([pieces.sum(x) for x in by_cell.T])[:, pieces.of_cell[cells[chosen, 0]]]
        shape = len(own), *columns.shape
        data = np.zeros(shape, dtype=own.dtype) if data is None else data.copy()
        data[:, chosen, :count] = (speeds - (sums[0] / sums[1])[:, None]) * normals
        return self(velocity, data)

    def data(self, velocity: np.ndarray) -> np.ndarray:
        """Return the present Dirichlet data at the points of `sides`, (components, sides, points).

        A standard space meets it at nodes, so there it is the Lagrange part of a velocity.
        """
        if not self._layout.is_standard:
            return np.pad(self._data(), self._padding)
        count = self.local.functions - 1
        values = self.local.gather(velocity)[:, :, :count] @ self._basis[:, :count].T
        return values[self._on_sides]

    def constant_data(self, values: np.ndarray) -> np.ndarray:
        """Return what `data` would for one constant vector on each side, (components, sides)."""
        count = self._on_sides[2].shape[1] - self._padding[2][1]
        return np.pad(values[:, :, None].repeat(count, axis=2), self._padding)

    def _chunks(self) -> Iterable[tuple[slice, tuple, slice]]:
        """Yield slices of the cells, each with the points of its `sides`, and a slice of those."""
        for chunk in slices(self.local.cells, self.local.dimension * len(self._basis)):
            yield chunk, *self._sides_in(chunk)

    def _sides_in(self, chunk: slice) -> tuple[tuple, slice]:
        components, cells, columns = self._on_sides
        first, end, _ = chunk.indices(self.local.cells)
        own = slice(*np.searchsorted(cells[:, 0], [first, end]))
        return (components, cells[own] - first, columns[own]), own

    def __call__(self, velocity: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
        """Return the flux array of the owned unknowns of a velocity. No data means zero."""
        local = self.local.gather(velocity)
        local[:, :, self.local.functions :] *= self._is_shared
        flux = np.empty((*local.shape[:2], self._matrix.shape[3]), dtype=local.dtype)
        for chunk, places, own in self._chunks():
            values = local[:, chunk] @ self._basis.T
            given = 0 if data is None else data[:, own]
            values[places] = np.where(self.is_fixed[:, own], given, values[places])
            flux[:, chunk] = (times(self._maps[:, :, chunk], values) @ self._matrix).sum(axis=1)
        return flux

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the load on the owned unknowns of one on a flux array."""
        local = np.empty((*loads.shape[:2], self.local.size), dtype=loads.dtype)
        for chunk, places, own in self._chunks():
            values = (loads[:, None, chunk] @ self._matrix.swapaxes(2, 3)).sum(axis=0)
            values = times(self._maps[:, :, chunk].swapaxes(0, 1), values)
            values[places] *= ~self.is_fixed[:, own]
            local[:, chunk] = values @ self._basis
        local[:, :, self.local.functions :] *= self._is_shared
        return self.local.scatter(local)

    def matrices(self, chunk: slice, functionals: np.ndarray | None = None) -> np.ndarray:
        """Return Π for a slice of the cells, as matrices (cells, rows, width).

        The rows are those of the flux array, component by component, or else some functionals
        of it, (components, functions, rows).
        """
        local, points = self.local, len(self._basis)
        table = self._matrix.transpose(1, 0, 3, 2).reshape(local.dimension, -1, points)
        if functionals is not None:
            table = functionals.reshape(table.shape[1], -1).T @ table
        maps, (places, own) = self._maps[:, :, chunk], self._sides_in(chunk)
        is_free = np.ones((local.dimension, maps.shape[2], points), dtype=bool)
        is_free[places] = ~self.is_fixed[:, own]
        values = np.einsum("aicp,arp->crip", maps * is_free, table)
        blocks = (values.reshape(-1, points) @ self._basis).reshape(*values.shape[:3], local.size)
        blocks[..., local.functions :] *= self._is_shared[chunk, None, None]
        return blocks.swapaxes(2, 3).reshape(*values.shape[:2], local.width)

    def basis(self, chunk: slice) -> np.ndarray:
        """Return the flux arrays of the local functions, (components, width, cells, functions)."""
        blocks = self.matrices(chunk)
        blocks = blocks.reshape(
            len(blocks), self.local.dimension, self._matrix.shape[3], self.local.width
        )
        return np.ascontiguousarray(blocks.transpose(1, 3, 0, 2))


def divergence_free(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return the velocity of a solved flow in a form that conserves mass at every point.

    A CR velocity itself jumps a little across facets. The result is a function of the
    Brezzi-Douglas-Marini space of the same degree, so its normal component is continuous. If `uh`
    solves a flow problem with the default coupling, the divergence of the result vanishes at every
    point, and it is as accurate as `uh`. Use it as the velocity that carries a temperature or a
    concentration, since it creates and destroys none.

    Args:
        uh: The velocity. Of a mixed function, pass `wh.sub(i)`.
        bcs: The Dirichlet and slip conditions of the problem.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        bcs = [cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V)]
        uh, _ = cr.StokesProblem(V, (0, 0), bcs=bcs).solve()
        carrier = cr.divergence_free(uh, bcs)
        print(cr.errornorm(uh, carrier) < 1e-10)  # True
    """
    if not isinstance(uh, fem.Function):
        raise TypeError(f"Expected the velocity as a Function, got {type(uh).__name__}.")
    layout, mesh = Layout(uh.function_space), uh.function_space.mesh
    require_velocity(layout)
    parts = DirichletParts(layout, bcs)
    update_all(parts.bcs)
    reconstruction = Reconstruction(layout, parts)
    owned = uh.x.array[: uh.x.index_map.size_local * uh.x.block_size]
    flux = reconstruction.of_solution(owned, reconstruction.data(owned))

    variant, dtype = basix.LagrangeVariant.legendre, mesh.geometry.x.dtype
    element = basix.ufl.element("BDM", mesh.basix_cell(), layout.degree, variant, dtype=dtype)
    result = fem.Function(fem.functionspace(mesh, element), name=uh.name, dtype=uh.dtype)
    from_reference_fluxes(flux, result)
    return result
