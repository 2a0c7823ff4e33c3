"""Moving fields into CR spaces and out of them."""

from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import enriched, shapes, simplices
from dolfinx_cr.elements.family import blocked
from dolfinx_cr.mesh import geometry, lineage
from dolfinx_cr.spaces.carrying import carry, single_fields
from dolfinx_cr.spaces.data import Data, Value, scalar_type
from dolfinx_cr.spaces.expansions import cell_values, node_means, single_field
from dolfinx_cr.spaces.facet_fields import FacetData
from dolfinx_cr.spaces.layout import (
    Layout,
    field_shape,
    tabulate,
    unknowns,
)
from dolfinx_cr.upstream.constants import require_no_filled


def to_dg(uh: fem.Function) -> fem.Function:
    """Return a copy of a CR function in DOLFINx's discontinuous Lagrange elements.

    The copy is exact, with the same jumps. Use it for a tool that takes only Lagrange elements,
    such as `dolfinx.io.VTXWriter`.

    Args:
        uh: A function of a CR space. Of a mixed function, pass `wh.sub(i)`.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: np.sin(3 * x[0]), cr.functionspace(square, 2))
        print(cr.errornorm(uh, cr.to_dg(uh)) < 1e-12)  # True
    """
    return sampled(uh, single_field(uh).ufl_element().embedded_superdegree)


def sampled(
    uh: fem.Function,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.unset,
    arrange: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> fem.Function:
    """Return the interpolant of a function's field in discontinuous Lagrange elements.

    `arrange` may give the values (cells, points, *shape) another shape.
    """
    mesh = uh.function_space.mesh
    element = basix.ufl.element(
        "DG", mesh.basix_cell(), degree, variant, dtype=mesh.geometry.x.dtype
    )
    values = cell_values(uh, element.basix_element.points)
    values = arrange(values.reshape(*values.shape[:2], *field_shape(uh.function_space)))
    V = fem.functionspace(mesh, blocked(element, values.shape[2:]))
    result = fem.Function(V, name=uh.name, dtype=uh.dtype)
    result.x.array.reshape(-1, *values.shape[2:])[V.dofmap.list[: len(values)]] = values
    result.x.scatter_forward()
    return result


def interpolate(value: Value, V: fem.FunctionSpace) -> fem.Function:
    """Return a new function of a CR space that interpolates some data.

    `Function.interpolate` works too in a space of uniform degree. Use this function with a variable
    degree, where it keeps to the degree of each cell and edge, and with `standard_functionspace`.

    It also carries a function to a mesh that `refine`, `adapt` or `graded_mesh` has made from its
    own, in one or more steps. That keeps its integral, but for what `snap` adds to the domain. V
    may then have Lagrange or DG elements too, or be a mixed space of such parts.

    Args:
        value: The data. It may be a number, a tuple, a `Constant`, a `Function`, a UFL expression,
            or a Python function that takes the array x of shape (3, points).
        V: The CR space of the new function.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: x[0] ** 3, cr.functionspace(square, 3))
        print(f"{cr.evaluate(uh, [(0.6, 0.3)])[0]:.6f}")  # 0.216000
    """
    is_function = isinstance(value, fem.Function) and isinstance(V, fem.FunctionSpace)
    if is_function and lineage.descends_from(V.mesh, value.function_space.mesh):
        return _carried(value, V)
    layout, mesh = Layout(V), V.mesh
    facets = layout.facets
    cells = np.arange(facets.owned_cells)
    data = Data(value, mesh, "The value", layout.shape, layout.degree)
    result = fem.Function(V, dtype=scalar_type(mesh))
    target = result.x.array

    def sample(points: np.ndarray) -> np.ndarray:
        return data.at_points(points).reshape(len(cells), len(points), len(layout.components))

    if layout.is_standard:
        points = V.sub(0).element.interpolation_points
        target[unknowns(V.sub(0), cells[:, None], np.arange(len(points)))] = sample(points)
        result.x.scatter_forward()
        return result

    trace = FacetData(value, mesh, np.ones(facets.count, bool), data.name, data.shape, data.degree)
    coefficients = layout.facet_coefficients(
        layout.by_component(trace.moments), layout.degrees.facets
    )
    target[layout.facet_dofs(trace.indices)] = coefficients
    result.x.scatter_forward()
    if layout.is_enriched and layout.degree > 1:
        points, weights = simplices.cell_rule(2 * layout.degree + 4, facets.dimension)
        functionals = enriched.projected_values(layout.degree - 2, points, weights)
        columns = np.arange(layout.element.dim)[-len(functionals) :]
        values = layout.by_component(sample(points))
        target[unknowns(V, cells[:, None], columns)] = functionals @ values
        result.x.scatter_forward()
    elif layout.degree > 2:
        # The interior part is the L2 projection of what the facet functions leave.
        points, weights = simplices.cell_rule(2 * layout.degree + 4)
        rest = layout.by_component(sample(points) - cell_values(result, points))
        columns = np.arange(3 * layout.degree, len(shapes.function_degrees(layout.degree)))
        bubbles = tabulate(V, points)[:, columns].T
        projection = np.linalg.solve((bubbles * weights) @ bubbles.T, bubbles * weights)
        active = (
            shapes.function_degrees(layout.degree)[columns] <= layout.degrees.cells[cells, None]
        )
        target[unknowns(V, cells[:, None], columns)] = projection @ rest * active[:, :, None]
        result.x.scatter_forward()
    return result


def _carried(uh: fem.Function, V: fem.FunctionSpace) -> fem.Function:
    require_no_filled([uh])
    result = fem.Function(V, name=uh.name, dtype=np.result_type(uh.dtype, scalar_type(V.mesh)))
    sources, targets = (list(single_fields(w)) for w in (uh, result))
    if len(sources) != len(targets):
        raise ValueError(
            f"The function has {len(sources)} fields, but the space has {len(targets)}. Pass one "
            "field, as uh.sub(i), with a space for that field alone."
        )
    for source, target in zip(sources, targets, strict=True):
        carry(source, target)
    return result


def from_reference_fluxes(fluxes: np.ndarray, target: fem.Function) -> None:
    """Set an H(div) function with Legendre moments to J ŵ / |det J| in each owned cell.

    `fluxes` has the coefficients of ŵ in the orthonormal polynomials, with the shape (components,
    cells, polynomials).
    """
    V, cells = target.function_space, np.arange(fluxes.shape[1])
    element = V.ufl_element().basix_element
    moments = element.interpolation_matrix.reshape(element.dim, len(fluxes), -1)
    moments = moments @ simplices.orthonormal(element.embedded_superdegree, element.points).T
    # DOLFINx's Piola map has the signed determinant.
    values = np.tensordot(fluxes, moments, ([0, 2], [1, 2]))
    values *= geometry.orientations(V.mesh, cells)[:, None]
    parts = np.stack([values.real, values.imag], axis=2).astype(element.dtype)
    V.mesh.topology.create_entity_permutations()
    if len(cells):
        reversals = V.mesh.topology.get_cell_permutation_info()[cells]
        V.element.Tt_inv_apply(parts.reshape(-1), reversals, 2)
    values = parts @ [1, 1j]
    places, means = node_means(V, V.dofmap.list[cells], values)
    target.x.array[places] = means if target.dtype.kind == "c" else means.real
