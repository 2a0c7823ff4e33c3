"""Function spaces: their degrees on a mesh and their active unknowns."""

import dataclasses
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.elements.family import (
    ENRICHED,
    MAX_DEGREE,
    CRElement,
    blocked,
    checked_integer,
    checked_shape,
    element,
    shared_element,
)
from dolfinx_cr.elements.standard import is_standard, standard_element
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import (
    Facets,
    facets_of,
    require_plane,
    require_simplices,
    space_dimension,
)
from dolfinx_cr.upstream.add_ons import guard_add_ons
from dolfinx_cr.upstream.elements import component_of_entry, scalar_element


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """The degrees of the owned and ghost entities of a mesh.

    Attributes:
        topology: The facet tables of that mesh.
        cells: The degree of each cell.
        facets: The degree of each facet, the larger of those of its cells.
        highest: The highest degree present on each cell, its facets included.
    """

    topology: Facets
    cells: np.ndarray
    facets: np.ndarray
    highest: np.ndarray


class Layout:
    """What kind of CR space a function space is.

    Attributes:
        is_standard: Whether it is a standard even-degree space.
        is_variable: Whether it was made from a degree per cell.
        is_enriched: Whether it has the enriched element.
        element: The scalar element.
        degree: p, the highest degree.
        bubble_degree: q, which equals p for a standard space.
        basis: "modal", "nodal", "moment" or "enriched".
        shape: The shape of the field.
        size: The number of its components, which for a symmetric tensor is below that of entries.
        components: The component that holds each entry of the field, row by row.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"Expected a function space, got {type(V).__name__}.")
        guard_add_ons()  # A script may import them at any time.
        whole = V.ufl_element()
        scalar = scalar_element(whole)
        self.is_standard = is_standard(whole)
        if not (self.is_standard or isinstance(scalar, CRElement)):
            raise ValueError(
                "This is not a CR space. Make one with dolfinx_cr.functionspace or "
                "dolfinx_cr.element. Of a mixed space W, pass the CR part, W.sub(i)."
            )
        self.space = V
        self.facets = facets_of(V.mesh)
        self.element = scalar
        self.degree: int = (
            whole.embedded_superdegree if self.is_standard else scalar.embedded_subdegree
        )
        self.bubble_degree = self.degree if self.is_standard else scalar.bubble_degree
        self.basis = "modal" if self.is_standard else scalar.basis
        self.is_enriched = self.basis == ENRICHED
        if self.bubble_degree < self.degree and space_dimension(V.mesh) == 3:
            raise ValueError(
                "On a surface in 3D, an even degree needs the enriched element, and an odd one its "
                "default bubble_degree. Make the element with enriched=True, or call functionspace."
            )
        self.shape = field_shape(V)
        self.components = field_components(V)
        self.size = int(self.components.max()) + 1
        self._distribution: Any = None if self.is_standard else scalar.distribution
        self.is_variable = self._distribution is not None
        if self._distribution is not None and self._distribution.topology is not self.facets:
            raise ValueError("This element carries the cell degrees of another mesh.")

    @property
    def degrees(self) -> Distribution:
        """The degrees of the cells and facets."""
        if self.is_variable:
            return self._distribution
        cells = np.full(len(self.facets.of_cell), self.degree, dtype=np.int32)
        return Distribution(self.facets, cells, np.full(self.facets.count, self.degree), cells)

    def by_component(self, entries: np.ndarray) -> np.ndarray:
        """Turn a last axis of entries into one of components. Entries that share one average."""
        if len(self.components) == self.size:
            return entries
        shares = np.eye(self.size)[self.components]
        return entries @ (shares / shares.sum(axis=0))

    def require_plane(self, feature: str) -> None:
        """Raise unless this is a space of CR(p, q) in the plane, as some feature needs."""
        require_plane(self.space.mesh, feature)
        if self.is_enriched:
            raise ValueError(f"{feature} does not take the enriched element. Leave enriched out.")

    def facet_size(self, degree: Any) -> Any:
        """Return the number of scalar functions of a facet of some degree."""
        return simplices.num_polynomials(degree - 1, self.facets.dimension - 1)

    def interior_size(self, degree: Any) -> Any:
        """Return the number of scalar functions inside a cell of some degree."""
        if self.is_enriched:
            return simplices.num_polynomials(degree - 2, self.facets.dimension)
        return shapes.num_interior(degree)

    def positions(self, degree: int, of_facets: int, inside: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where an element of a degree has its facet and interior functions up to others."""
        sides, modes = self.facets.per_cell, self.facet_size(degree)
        on_facets = modes * np.arange(sides)[:, None] + np.arange(self.facet_size(of_facets))
        return on_facets.ravel(), sides * modes + np.arange(self.interior_size(inside))

    def native_element(self, degree: int) -> CRElement:
        """Return the scalar element of a degree in the basis and the precision of the engine."""
        basis = ENRICHED if self.is_enriched else "modal"
        precision, dimension = np.dtype(np.float64), self.facets.dimension
        return shared_element(degree, self.bubble_degree, basis, (), precision, dimension)

    def order_on_facets(self, facets: np.ndarray | slice) -> np.ndarray:
        """Return where the functions of facets stand among those of their `side`."""
        # Where the orientation permutes them, DOLFINx lists the unknowns in the cell's own order.
        return self.element.facet_orders[self.facets.orientation.take(self.facets.side[facets])]

    def facet_dofs(self, facets: np.ndarray) -> np.ndarray:
        """Return the unknowns of facets, inactive ones too, as (facets, functions, components)."""
        cells, local = self.facets.cells_and_places(self.facets.side[facets, None])
        first = local * self.facet_size(self.degree)
        return unknowns(self.space, cells, first + self.order_on_facets(facets))

    def inactive_functions(self) -> tuple[np.ndarray, ...]:
        """Return the cells and local numbers of the basis functions that are not active."""
        limits = np.c_[self.degrees.facets[self.facets.of_cell], self.degrees.cells]
        limits = limits.repeat([self.degree] * 3 + [shapes.num_interior(self.degree)], axis=1)
        return np.nonzero(shapes.function_degrees(self.degree) > limits)

    def facet_coefficients(self, moments: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """Return the unknowns that match a trace up to each facet's own degree.

        `moments` has its coefficients in `facet_polynomials`, (facets, those, components).
        """
        if not self.is_variable:
            return self.element.facet_functionals @ moments
        kept = np.arange(self.degree + 1) <= degrees[:, None]
        return (self.element.facet_functionals @ (moments * kept[:, :, None])) * kept[:, 1:, None]


def unknowns(V: fem.FunctionSpace, cells: Any, columns: Any) -> np.ndarray:
    """Return the indices in `x.array` of scalar basis functions, with the component last."""
    dofmap = V.dofmap
    size = V.ufl_element().block_size
    if dofmap.bs == size:
        return dofmap.list[cells, columns][..., None] * size + np.arange(size, dtype=np.int32)
    # A vector inside a mixed space lists its components one by one.
    return dofmap.list.reshape(len(dofmap.list), dofmap.list.shape[1] // size, size)[cells, columns]


def local_basis(V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns of the owned cells, and the signs that turn them to local coefficients.

    The element must be a CR or Lagrange one. The shapes are (cells, functions, components or 1).
    """
    if is_standard(V.ufl_element()):
        all_dofs, all_signs = zip(local_basis(V.sub(0)), local_basis(V.sub(1)), strict=True)
        return np.concatenate(all_dofs, axis=1), np.concatenate(all_signs, axis=1)
    facets, scalar = facets_of(V.mesh), scalar_element(V.ufl_element())
    dofs = unknowns(V, np.arange(facets.owned_cells)[:, None], np.arange(scalar.dim))
    signs = np.ones((*dofs.shape[:2], 1), dtype=np.int8)
    if isinstance(scalar, CRElement) and not scalar.is_enriched:
        degree = scalar.embedded_superdegree
        reflection = shapes.reversal(degree, scalar.bubble_degree, scalar.basis)[1]
        on_facets = np.where(facets.flipped[: len(dofs), :, None], reflection, 1)
        signs[:, : 3 * degree, 0] = on_facets.reshape(len(dofs), 3 * degree)
    return dofs, signs


def tabulate(V: fem.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """Return the values of the scalar functions of `local_basis`, (points, functions)."""
    whole = V.ufl_element()
    if scalar_element(whole).is_real:
        return np.ones((len(points), 1))
    parts = map(scalar_element, whole.sub_elements if is_standard(whole) else [whole])
    return np.hstack([part.tabulate(0, points.astype(part.dtype))[0] for part in parts])


def functionspace(
    mesh: Mesh,
    degree: int | np.ndarray | fem.Function,
    *,
    enriched: bool | None = None,
    bubble_degree: int | None = None,
    basis: str | None = None,
    shape: tuple[int, ...] | None = None,
) -> fem.FunctionSpace:
    """Create a Crouzeix-Raviart function space, with one degree or with a degree per cell.

    The result is an ordinary DOLFINx `FunctionSpace`. `element` describes its functions.

    Args:
        mesh: A mesh of tetrahedra, or of triangles in the plane or on a surface in 3D.
        degree: The polynomial degree, within the limits that `element` lists. In the plane, each
            cell may have its own: pass an array of integers over this rank's cells, with or without
            the ghost cells, or a DG0 function.
        enriched: Whether to take the enriched element, which `element` describes. By default it is
            taken on tetrahedra, and for an even degree on a surface. In the plane, choose it for
            flow at degree 2.
        bubble_degree: The degree q of the jumps across edges, as in `element`. With a degree per
            cell it is 1.
        basis: The basis functions, as in `element`. The default is "nodal". With a degree per cell
            the basis is "modal".
        shape: The value shape, such as `(mesh.geometry.dim,)` for a vector field.

    Returns:
        The space. With a degree per cell, it stores every cell at the highest degree. The unknowns
        that a cell does not use are called inactive, and are zero in every function.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        scalars = cr.functionspace(square, 4)
        vectors = cr.functionspace(square, 4, shape=(2,))
        print(cr.num_active_dofs(scalars), cr.num_active_dofs(vectors))  # 320 640
    """
    require_simplices(mesh)
    geometry.require_volume(mesh)
    dtype = mesh.geometry.x.dtype
    per_cell = isinstance(degree, fem.Function | list | tuple) or np.ndim(degree) > 0
    if not parallel.anywhere(mesh.comm, per_cell):
        with parallel.collective_errors(mesh.comm):
            if enriched is None and space_dimension(mesh) > mesh.topology.dim:
                enriched = checked_integer(degree, "degree", 1) % 2 == 0
            basis = "nodal" if basis is None else basis
            options: Any = {"bubble_degree": bubble_degree, "basis": basis, "shape": shape}
            options |= {"cell": mesh.basix_cell(), "enriched": enriched, "dtype": dtype}
            uniform = element(degree, **options)  # type: ignore[arg-type]
        parallel.require(
            mesh.comm,
            len(set(mesh.comm.allgather((degree, bubble_degree, basis, enriched)))) == 1,
            "degree differs between ranks. For a variable degree, pass an array over the cells.",
        )
        return Layout(fem.functionspace(mesh, uniform)).space

    require_plane(mesh, "A degree per cell")
    facets = facets_of(mesh)
    with parallel.collective_errors(mesh.comm):
        if enriched:
            raise ValueError("The enriched element has one degree for all cells. Choose one.")
        if bubble_degree not in (None, 1):
            raise ValueError("A space with a degree per cell has bubble_degree=1. Leave it out.")
        if basis not in (None, "modal"):
            raise ValueError(
                f"A space with a degree per cell has the modal basis, which alone nests; got "
                f"basis={basis!r}. Leave it out, or choose one degree for all cells."
            )
        owned = _checked_degrees(mesh, degree)
    cells = parallel.with_ghosts(facets.cell_map, owned)
    # A facet has at most two cells, so the sum of 4^p shows the larger p.
    on_facets = (np.frexp(facets.sum_over_cells(4.0**cells))[1] - 1) // 2
    highest = np.maximum.reduce(on_facets[facets.of_cell.T])
    nested = CRElement(max(mesh.comm.allgather(int(owned.max(initial=1)))), 1, "modal", dtype)
    nested.distribution = Distribution(facets, cells, on_facets, highest)
    return fem.functionspace(mesh, blocked(nested, checked_shape(shape)))


def by_owned_cell(mesh: Mesh, given: Any, name: str) -> np.ndarray:
    """Return a user's array over the local cells, or DG0 function, without the ghost cells."""
    facets = facets_of(mesh)
    if isinstance(given, fem.Function):
        space = given.function_space
        if space.mesh is not mesh or space.dofmap.list.shape[1] != 1 or space.value_shape:
            raise ValueError(f"The {name} function must be a scalar DG0 function on the same mesh.")
        given = given.x.array[space.dofmap.list[:, 0]]
    values = np.real_if_close(given)
    if values.shape not in ((facets.owned_cells,), (len(facets.of_cell),)):
        raise ValueError(
            f"The {name} array must have one entry per local cell: length {facets.owned_cells}, or "
            f"{len(facets.of_cell)} with ghosts, on rank {mesh.comm.rank}; "
            f"got shape {values.shape}."
        )
    return values[: facets.owned_cells]


def _checked_degrees(mesh: Mesh, degree: Any) -> np.ndarray:
    values = by_owned_cell(mesh, degree, "degree")
    if values.dtype.kind not in "iuf" or (values != np.round(values)).any():
        raise TypeError(f"Each degree must be an integer, but not all these {values.dtype} are.")
    outside = values[(values < 1) | (values > MAX_DEGREE)]
    if outside.size:
        raise ValueError(f"Each degree must be from 1 to {MAX_DEGREE}, got {outside[0]}.")
    return values.astype(np.int32)


def standard_functionspace(
    mesh: Mesh, degree: int, *, shape: tuple[int, ...] | None = None
) -> fem.FunctionSpace:
    """Create a CR space of even degree whose forms need no edge terms on fair cells.

    This is the older space of Fortin and Soulie, and of Stoyan and Baran. It consists of Lagrange
    elements and one further polynomial in each cell, which is called a bubble because it vanishes
    at the Gauss points of the cell's edges. DOLFINx sees a mixed space of those two parts. So in
    forms, apply `field` to each trial function, test function and `Function`.

    Args:
        mesh: A mesh of triangles in the plane.
        degree: The polynomial degree, an even number from 2 to 20.
        shape: The value shape, such as `(2,)` for a vector field.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.standard_functionspace(square, 2)
        uh = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)]).solve()
        print(f"{cr.errornorm(0, uh):.3f}")  # 0.041
    """
    require_plane(mesh, "standard_functionspace")
    geometry.require_volume(mesh)
    with parallel.collective_errors(mesh.comm):
        degree = checked_integer(degree, "degree", 2, MAX_DEGREE)
        if degree % 2:
            raise ValueError(f"degree must be even, got {degree}. For odd ones use functionspace.")
    dtype = mesh.geometry.x.dtype
    return fem.functionspace(mesh, standard_element(degree, checked_shape(shape), dtype))


def field_shape(V: fem.FunctionSpace) -> tuple[int, ...]:
    """Return the shape of the field that a function of the space stands for."""
    whole = V.ufl_element()
    part = whole.sub_elements[0] if is_standard(whole) else whole
    # On a mesh from uniform_refine, DOLFINx gives H(div) elements a third entry, and UFL does not.
    return tuple(ufl.FunctionSpace(V.ufl_domain(), part).value_shape)


def field_components(V: fem.FunctionSpace) -> np.ndarray:
    """Return for each entry of that field, row by row, the component that holds it."""
    whole = V.ufl_element()
    return component_of_entry(whole.sub_elements[0] if is_standard(whole) else whole)


def cell_degrees(V: fem.FunctionSpace) -> np.ndarray:
    """Return the polynomial degree of each cell of a CR space on this rank.

    Args:
        V: A CR space, of uniform or variable degree.

    Returns:
        An array of integers. The cells that this rank owns come first, and then its ghost cells.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3)
        print(cr.cell_degrees(V).max())  # 3
    """
    return Layout(V).degrees.cells.copy()


def num_active_dofs(V: fem.FunctionSpace) -> int:
    """Return the dimension of a CR space, counted over all ranks.

    Unknowns on the boundary count. Those that a space of variable degree stores but does not use
    are left out, so this can be less than the size of the dofmap.

    Args:
        V: A CR space.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        print(cr.num_active_dofs(cr.functionspace(square, 1)))  # 56
    """
    layout = Layout(V)
    facets, degrees = layout.facets, layout.degrees
    if layout.is_standard:
        return V.dofmap.index_map.size_global - layout.size * facets.pieces.count
    count = layout.facet_size(degrees.facets[: facets.index_map.size_local]).sum()
    count += np.sum(layout.interior_size(degrees.cells[: facets.owned_cells]))
    return layout.size * V.mesh.comm.allreduce(int(count))
