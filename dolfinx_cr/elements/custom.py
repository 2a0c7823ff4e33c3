"""Custom Basix elements without vertex unknowns."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt

from dolfinx_cr.elements import shapes


def create_element(
    span: np.ndarray,
    degrees: tuple[int, int],
    dtype: npt.DTypeLike,
    *,
    edges: tuple[np.ndarray, Sequence[np.ndarray]] | None = None,
    interior: tuple[np.ndarray, np.ndarray] | None = None,
) -> basix.finite_element.FiniteElement:
    """Create a scalar or H(div) element on the triangle that has no vertex unknowns.

    Args:
        span: Coefficients in the orthonormal polynomials, (functions, components, polynomials).
        degrees: The highest complete degree and the highest degree of the span.
        dtype: The real type of the element.
        edges: Parameters in [0, 1], and per edge the weights (functionals, components, points).
        interior: Points in the cell, and the weights (functionals, components, points).
    """
    components = span.shape[1]
    nothing = (np.zeros((0, 2)), np.zeros((0, components, 0)))
    functionals = [
        [nothing] * 3,
        list(zip(shapes.edge_points(edges[0]), edges[1], strict=True)) if edges else [nothing] * 3,
        [interior or nothing],
    ]
    return basix.create_custom_element(
        shapes.TRIANGLE,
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
