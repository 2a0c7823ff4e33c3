"""Norms of the error."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.data import Data, Value, compiled
from dolfinx_cr.spaces.quadrature import polynomial


def errornorm(exact: Value, uh: fem.Function, norm: str = "L2") -> float:
    """Return the norm of the difference between an exact solution and a finite element function.

    Args:
        exact: The exact solution, or 0 for the norm of `uh` itself. It may be a number, a tuple, a
            `Constant`, a `Function`, a UFL expression, or a Python function that takes the array x
            of shape (3, points). A Python function is first projected on polynomials of three
            degrees more than `uh` has, or of two more on tetrahedra.
        uh: A function of any space on triangles or tetrahedra.
        norm: "L2", "H1" or "DG". "H1" is the L2 norm of the gradient, taken cell by cell. "DG" also
            counts the jumps [e] of the difference: it adds ∫ [e]² / h over all facets to the square
            of that norm. Here h is the length of an edge, or the root of twice the area of a face.

    Returns:
        The norm, which is the same number on all ranks.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: x[0] ** 2, cr.functionspace(square, 2))
        print(cr.errornorm(lambda x: x[0] ** 2, uh) < 1e-12)  # True
        print(f"{cr.errornorm(0, uh, 'H1') ** 2:.4f}")  # 1.3333
    """
    if norm not in ("L2", "H1", "DG"):
        raise ValueError(f"norm must be 'L2', 'H1' or 'DG', got {norm!r}.")
    if not isinstance(uh, fem.Function):
        raise TypeError(f"errornorm(exact, uh) needs a Function as uh, got {type(uh).__name__}.")
    mesh, uh = uh.function_space.mesh, polynomial(uh)
    approximation = field(uh)
    degree, margin = uh.ufl_element().embedded_superdegree + 3, 4
    if mesh.topology.dim == 3:  # The points of a rule grow with the cube of its degree.
        degree, margin = max(degree - 3, uh.ufl_element().embedded_subdegree + 2), 2
    data = Data(exact, mesh, "The exact solution", approximation.ufl_shape, degree)
    error = data.expression - approximation
    exactness = 2 * degree + margin + (0 if geometry.is_affine(mesh) else 2)
    dx, ds, dS = (ufl.Measure(name, domain=mesh)(degree=exactness) for name in ("dx", "ds", "dS"))

    integrand = error if norm == "L2" else ufl.grad(error)
    form = ufl.inner(integrand, integrand) * dx
    if norm == "DG":
        facets_of(mesh).require_ghosts()
        jump = ufl.jump(approximation if data.is_callable else error)
        length = geometry.facet_width(mesh)
        form += ufl.inner(jump, jump) / length("+") * dS + ufl.inner(error, error) / length * ds
    square = mesh.comm.allreduce(fem.assemble_scalar(compiled(form, mesh))).real
    parallel.require(
        mesh.comm, np.isfinite(square), "The error is not finite. Check `exact` and `uh` for NaN."
    )
    return float(np.sqrt(square))
