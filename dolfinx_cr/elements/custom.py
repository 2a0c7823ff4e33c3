"""Custom Basix elements whose cells are coupled through facets alone."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt

from dolfinx_cr.elements import simplices


def create_element(
    span: np.ndarray,
    degrees: tuple[int, int],
    dtype: npt.DTypeLike,
    *,
    facets: tuple[np.ndarray, Sequence[np.ndarray]] | None = None,
    interior: tuple[np.ndarray, np.ndarray] | None = None,
    dimension: int = 2,
) -> basix.finite_element.FiniteElement:
    """Create a scalar or H(div) element that has unknowns only on its facets and inside.

    Args:
        span: Coefficients in the orthonormal polynomials, (functions, components, polynomials).
        degrees: The highest complete degree and the highest degree of the span.
        dtype: The real type of the element.
        facets: Points of the reference facet, and for each facet the weights (functionals,
            components, points).
        interior: Points in the cell, and the weights (functionals, components, points).
        dimension: The dimension of the cell.
    """
    components = span.shape[1]
    nothing = (np.zeros((0, dimension)), np.zeros((0, components, 0)))
    cell = simplices.CELLS[dimension]
    functionals = [[nothing] * len(entities) for entities in basix.topology(cell)]
    functionals[-1] = [interior or nothing]
    if facets:
        functionals[-2] = list(zip(simplices.on_facets(facets[0])[:, 0], facets[1], strict=True))
    return basix.create_custom_element(
        cell,
        () if components == 1 else (components,),
        np.ascontiguousarray(span.reshape(len(span), -1), dtype),
        [[np.ascontiguousarray(x, dtype) for x, _ in entities] for entities in functionals],
        [[np.ascontiguousarray(w[..., None], dtype) for _, w in row] for row in functionals],
        0,
        basix.MapType.identity if components == 1 else basix.MapType.contravariantPiola,
        basix.SobolevSpace.L2 if components == 1 else basix.SobolevSpace.HDiv,
        False,
        *degrees,
        basix.PolysetType.standard,
        dtype=dtype,
    )
