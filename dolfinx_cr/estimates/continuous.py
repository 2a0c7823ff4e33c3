"""The continuous counterpart of a CR function, or of an expression such as a stress."""

from collections.abc import Iterable
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import MAX_DEGREE, blocked, checked_integer
from dolfinx_cr.elements.standard import field, is_standard
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.fields import has_cr_part
from dolfinx_cr.forms.safe_quadrature import nominal_degree
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import mesh_data, require_tags_of
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.conditions import DirichletParts, as_list
from dolfinx_cr.spaces.data import Data, components
from dolfinx_cr.spaces.expansions import cell_values, node_means, single_field
from dolfinx_cr.spaces.layout import Layout, by_owned_cell, field_shape
from dolfinx_cr.upstream.objects import mesh_of

_VARIANT = basix.LagrangeVariant.gll_warped


def natural_degree(expression: Expr) -> int:
    """Return the degree to which an expression is accurate: p, or p - 1 with derivatives.

    Parts of a higher degree are those of the enriched element, whose divergence λ magnifies.
    """
    expression = expand_derivatives(expression)
    lowered = differentiated(expression)
    degrees = {w: nominal_degree(w.ufl_element()) for w in extract_coefficients(expression)}
    return max([degrees[w] - 1 for w in lowered] or [*degrees.values()] or [2])


def to_lagrange(
    uh: fem.Function | Expr,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    degree: int | None = None,
    materials: MeshTags | fem.Function | np.ndarray | None = None,
) -> fem.Function:
    """Return a continuous function that is close to a CR function, or to a stress.

    It projects the values on the polynomials of each cell, and gives each node the mean over the
    cells around it. So it converges at the same rate as `uh`.

    A stress or a flux may jump between materials, so an expression is averaged within each material
    alone. Cells are of one material if they agree in their tag, in each DG0 function of the
    expression, and in each of its conditions on x.

    Args:
        uh: A function of a CR space, or a UFL expression of any shape.
        bcs: For a CR function, conditions from `dirichletbc`. The nodes on their facets take the
            data.
        degree: The degree of the result. By default it is the highest p in `uh`, and one less if
            that holds a derivative.
        materials: What tells the materials apart, in the place of the above: cell tags, a DG0
            function, or an array with a number for each local cell.

    Returns:
        A function of Lagrange elements. With several materials it has their discontinuous kind,
        and jumps only where two materials meet.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        uh = cr.interpolate(lambda x: x[0] ** 2, V)
        flux = cr.to_lagrange(3 * ufl.grad(uh))
        print(cr.errornorm(uh, cr.to_lagrange(uh)) < 1e-12)  # True
        print(f"{cr.evaluate(flux, [(0.5, 0.5)])[0, 0]:.6f}")  # 3.000000
    """
    if not (isinstance(uh, Expr) and (domains := ufl.domain.extract_domains(uh))):
        raise TypeError(f"Expected a Function or a UFL expression of one, got {type(uh).__name__}.")
    if extract_type(uh, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            "A normal exists only on facets. Pass the whole stress, and multiply later."
        )
    is_function, functions = isinstance(uh, fem.Function), extract_coefficients(uh)
    kind = single_field(uh).ufl_element() if is_function else None
    is_cr = is_function and (is_standard(kind) or has_cr_part(kind))
    if as_list(bcs) and not is_cr:
        raise ValueError("bcs go with a function of a CR space, and this is none. Leave them out.")
    mesh = functions[0].function_space.mesh if functions else mesh_of(domains[0])
    cell, dimension = mesh.basix_cell(), mesh.topology.dim
    own = natural_degree(uh) if degree is None else checked_integer(degree, "degree", 1, MAX_DEGREE)
    highest = max([own, *(w.ufl_element().embedded_superdegree or 0 for w in functions)])
    points, weights = simplices.cell_rule(own + highest + 2 * (not is_function), dimension)
    if is_function:
        shape, values = field_shape(uh.function_space), cell_values(uh, points)
    else:
        shape = field(uh).ufl_shape
        values = Data(field(uh), mesh, "The expression", shape, own).at_points(points)
    options: Any = {"lagrange_variant": _VARIANT, "dtype": mesh.geometry.x.dtype}
    element = basix.ufl.element("Lagrange", cell, max(own, 1), **options)
    at_nodes = simplices.orthonormal(own, element.basix_element.points).T
    values = values.reshape(*values.shape[:2], int(np.prod(shape)))
    values = at_nodes @ (simplices.orthonormal(own, points) * weights) @ values

    V = fem.functionspace(mesh, blocked(element, shape))
    labels = _labels(mesh, None if is_cr else uh, materials)
    means = _means(V, labels, values)
    is_mixed = (labels != _first_row(mesh, labels)).any()
    if parallel.anywhere(mesh.comm, is_mixed):
        element = basix.ufl.element("Lagrange", cell, max(own, 1), discontinuous=True, **options)
        V = fem.functionspace(mesh, blocked(element, shape))
    result = fem.Function(V, name=uh.name if is_function else "f", dtype=values.dtype)
    for entry in range(means.shape[2]):
        nodes, shared = node_means(V, V.dofmap.list[: len(means)], means[:, :, entry])
        result.x.array.reshape(-1, means.shape[2])[nodes, entry] = shared
    if is_cr:
        _take_data(result, Layout(uh.function_space), bcs)
    return result


def _first_row(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(mesh.comm.allgather(rows[:1]))[0]


def _labels(mesh: Mesh, expression: Expr | None, materials: Any) -> np.ndarray:
    """Return for each owned cell a row of numbers that cells of one material share."""
    facets = facets_of(mesh)
    columns = [np.zeros((facets.owned_cells, 1))]
    if materials is None and expression is not None:
        materials, parts = mesh_data(mesh).cell_tags, []
        for node in unique_pre_traversal(expression):
            if isinstance(node, fem.Function) and is_cellwise_constant(node):
                parts += components(node)
            elif isinstance(node, ufl.classes.Conditional):
                condition = node.ufl_operands[0]
                if not extract_type(condition, ufl.Coefficient):
                    parts.append(ufl.conditional(condition, 1, 0))
        if parts:
            data = Data(ufl.as_vector(parts), mesh, "The materials", (len(parts),), 0)
            values = data.at_points(simplices.lattice_points(0, facets.dimension))[:, 0]
            columns += [values.real, values.imag]
    with parallel.collective_errors(mesh.comm):
        if isinstance(materials, MeshTags):
            if materials.dim != facets.dimension:
                raise ValueError("materials must tag cells, but these tags are for other entities.")
            require_tags_of(mesh, materials)
            for layer in getattr(materials, "layers", [materials]):
                values = np.full(len(facets.of_cell), np.inf)
                values[layer.indices] = layer.values
                columns.append(values[: facets.owned_cells, None])
        elif materials is not None:
            columns.append(by_owned_cell(mesh, materials, "materials")[:, None])
    return np.hstack(columns).astype(np.float64) + 0.0


def _means(V: fem.FunctionSpace, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for the nodes of each owned cell the mean over the cells with the same labels."""
    index_map, nodes = V.dofmap.index_map, V.dofmap.list[: len(values)].ravel()
    keys = np.c_[parallel.global_numbers(index_map)[nodes], labels.repeat(values.shape[1], axis=0)]

    def answer(rows: np.ndarray) -> np.ndarray:
        own = np.ascontiguousarray(rows[:, : keys.shape[1]].real)
        groups = np.unique(own.view(f"V{8 * own.shape[1]}").ravel(), return_inverse=True)[1]
        sums = np.zeros((len(rows), values.shape[2]), dtype=rows.dtype)
        np.add.at(sums, groups, rows[:, keys.shape[1] :])
        return sums[groups] / np.bincount(groups)[groups, None]

    owners = np.r_[np.full(index_map.size_local, index_map.comm.rank), index_map.owners][nodes]
    rows = np.c_[keys, values.reshape(len(nodes), values.shape[2])]
    return parallel.ask(V.mesh.comm, owners, rows, answer).reshape(values.shape)


def _take_data(result: fem.Function, layout: Layout, bcs: Iterable[fem.DirichletBC]) -> None:
    """Give the nodes on the facets of some conditions their data."""
    V, facets, parts = (
        result.function_space,
        layout.facets,
        DirichletParts(layout, bcs, exclusive=True),
    )
    family, cell = basix.ElementFamily.P, simplices.CELLS[facets.dimension - 1]
    points = np.asarray(basix.create_element(family, cell, V.ufl_element().degree, _VARIANT).points)
    gaps = simplices.on_facets(points)[..., None, :] - V.element.interpolation_points
    columns = np.abs(gaps).sum(axis=-1).argmin(axis=-1)
    for entry, component in enumerate(layout.components):
        for bc, source, marked in parts.of_component(component):
            cells, local = facets.cells_and_places(facets.side[marked])
            own = V.dofmap.list[cells[:, None], columns[local, facets.orientation[cells, local]]]
            nodes, means = node_means(V, own, bc.sampled(points)[marked[bc.facets], :, source])
            result.x.array.reshape(-1, len(layout.components))[nodes, entry] = means
