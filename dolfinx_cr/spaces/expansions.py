"""The values and the polynomials of a function in each cell."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import Data
from dolfinx_cr.spaces.layout import (
    field_components,
    field_shape,
    local_basis,
    tabulate,
)
from dolfinx_cr.spaces.quadrature import polynomial


def single_field(uh: fem.Function) -> fem.Function:
    """Return a function that has values everywhere, or raise unless it holds one field."""
    if not isinstance(uh, fem.Function):
        raise TypeError(f"Expected a Function, got {type(uh).__name__}.")
    if uh.ufl_element().is_mixed and not is_standard(uh.ufl_element()):
        raise ValueError("This function has several fields. Pass them one by one, as uh.sub(i).")
    return polynomial(uh)


def cell_values(
    uh: fem.Function, points: np.ndarray, cells: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return a function's field at reference points of owned cells, (cells, points, size)."""
    V = (uh := single_field(uh)).function_space
    element = V.ufl_element()
    if element.pullback in (ufl.contravariant_piola, ufl.covariant_piola):
        return Data(uh, V.mesh, uh.name, field_shape(V), 0).at_points(points)[cells]
    dofs, signs = (array[cells] for array in local_basis(V))
    values = np.einsum("pf,cfs->cps", tabulate(V, points), uh.x.array[dofs] * signs, optimize=True)
    return values[:, :, field_components(V)]


def expansion(uh: fem.Function) -> np.ndarray:
    """Return a CR function in the orthonormal polynomials, (components, those, owned cells)."""
    V = uh.function_space
    degree = V.ufl_element().embedded_superdegree
    points, weights = simplices.cell_rule(2 * degree, V.mesh.topology.dim)
    matrix = (simplices.orthonormal(degree, points) * weights) @ tabulate(V, points)
    dofs, signs = local_basis(V)
    return matrix @ (uh.x.array[dofs] * signs).T


def node_means(
    V: fem.FunctionSpace, nodes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of a space that some rank names, and the mean of the values for each."""
    index_map = V.dofmap.index_map
    sums = np.zeros(parallel.local_size(index_map), np.result_type(values, np.float64))
    np.add.at(sums, nodes.ravel(), values.ravel())
    counts = parallel.summed(index_map, np.bincount(nodes.ravel(), minlength=len(sums)))
    named = np.flatnonzero(counts)
    return named, parallel.summed(index_map, sums)[named] / counts[named]
