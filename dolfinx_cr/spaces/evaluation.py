"""Values of functions at given points."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.locate import locate
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.spaces.expansions import single_field
from dolfinx_cr.spaces.layout import field_components, field_shape, local_basis, tabulate
from dolfinx_cr.spaces.transfer import sampled


def checked_points(points: npt.ArrayLike, mesh: Mesh) -> np.ndarray:
    """Return a user's points as the rows of an array, or raise."""
    array, size = np.asarray(points), space_dimension(mesh)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"points must be real numbers, got {array.dtype}.")
    array = array.reshape(0, size) if array.size == 0 else np.atleast_2d(array)
    if array.ndim != 2 or array.shape[1] not in (size, 3) or array[:, size:].any():
        kind = "(x, y) pairs" if size == 2 else "(x, y, z) triples"
        raise ValueError(f"points must be {kind}, of shape (n, {size}); got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("points must be finite, but some are NaN or infinite.")
    return np.ascontiguousarray(array[:, :size], dtype=np.float64)


def evaluate(uh: fem.Function, points: npt.ArrayLike) -> np.ndarray:
    """Return the values of a function at some points, wherever in the mesh they lie.

    Args:
        uh: A function of any space on triangles or tetrahedra. Of a mixed one, pass `uh.sub(i)`.
        points: The coordinates, with shape (n, 2) in the plane and (n, 3) in 3D. All ranks must
            pass the same points. On a surface, a point may miss the mesh by a tenth of a cell's
            size.

    Returns:
        An array with one value for each point, the same on all ranks. Where cells meet, the value
        is the mean over those cells. Outside the mesh it is NaN.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: x[0] * x[1], cr.functionspace(square, 2))
        print(cr.evaluate(uh, [(0.5, 0.2), (2.0, 0.0)]).round(6))  # [0.1 nan]
    """
    uh = single_field(uh)
    mesh, element = uh.function_space.mesh, uh.ufl_element()
    with parallel.collective_errors(mesh.comm):
        targets = checked_points(points, mesh)
    parallel.require(
        mesh.comm,
        np.array_equal(targets, mesh.comm.bcast(targets)),
        "The points differ between ranks. Pass the same on all, as from comm.bcast.",
    )
    is_mapped = element.pullback in (ufl.contravariant_piola, ufl.covariant_piola)
    if is_mapped and geometry.is_affine(mesh):
        uh, is_mapped = sampled(uh, element.embedded_superdegree), False
    V = uh.function_space
    rows, cells, reference = locate(mesh, targets)
    size = int(np.prod(field_shape(V)))
    sums = np.zeros((len(targets), size), dtype=uh.dtype)
    if is_mapped:
        mesh.topology.create_entity_permutations()
        values = uh.eval(
            np.pad(targets[rows], ((0, 0), (0, 3 - targets.shape[1]))), cells, tol=1e-10
        )
        np.add.at(sums, rows, values.reshape(len(rows), size))
    elif len(rows):
        dofs, signs = local_basis(V)
        coefficients = uh.x.array[dofs[cells]] * signs[cells]
        values = np.einsum("pf,pfs->ps", tabulate(V, reference), coefficients)
        np.add.at(sums, rows, values[:, field_components(V)])
    counts = parallel.total(mesh.comm, np.bincount(rows, minlength=len(targets)))
    means = parallel.total(mesh.comm, sums) / np.maximum(counts, 1)[:, None].astype(uh.dtype)
    means[counts == 0] = np.nan
    return means.reshape(len(targets), *field_shape(V))
