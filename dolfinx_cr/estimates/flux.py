"""A flux that is conservative in every cell."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.estimates import polynomials, samples
from dolfinx_cr.estimates.cells import Energy, metrics
from dolfinx_cr.estimates.equilibration import by_component
from dolfinx_cr.estimates.relaxation import ContinuousSpace
from dolfinx_cr.estimates.residual import solved_data
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.data import batches
from dolfinx_cr.spaces.expansions import expansion
from dolfinx_cr.spaces.transfer import from_reference_fluxes


def conservative_flux(problem: PoissonProblem, uh: fem.Function) -> fem.Function:
    """Return a flux σ ≈ -κ∇u of a `PoissonProblem` that conserves mass or heat in every cell.

    The flux -κ∇u of a finite element solution does not: what leaves one cell is not what enters the
    next. σ is a Raviart-Thomas function, so its normal component is continuous. In every cell, div
    σ has the same moments as f - cu, up to the highest degree of the space. On the Neumann
    boundary, σ has the moments of the data.

    Args:
        problem: The `PoissonProblem` that was solved.
        uh: Its solution.

    Returns:
        The flux. For a vector field, `.sub(i)` is the flux of component i. Dirichlet data on edges
        inside the domain acts as a line source, so σ jumps there, and then comes in a discontinuous
        Raviart-Thomas space.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        flux = cr.conservative_flux(problem, problem.solve())
        outflow = fem.assemble_scalar(fem.form(ufl.dot(flux, ufl.FacetNormal(square)) * ufl.ds))
        print(f"{square.comm.allreduce(outflow):.10f}")  # 1.0000000000
    """
    data = solved_data(problem, uh)
    layout, mesh, degree = data.layout, data.mesh, data.layout.degree
    diffusivity = data.coefficients()[0].real.mean(axis=1, dtype=np.float64)
    energy = Energy.of(mesh, diffusivity, 0.0)
    space = ContinuousSpace(energy, degree + 1)
    sources, inflows = (
        samples.source_moments(data, degree)[0],
        samples.neumann_moments(data, degree),
    )
    fluxes, uptakes = _projections(data, expansion(uh))

    element = basix.ufl.element(
        "RT",
        "triangle",
        degree + 1,
        basix.LagrangeVariant.legendre,
        discontinuous=parallel.anywhere(
            mesh.comm, (data.parts.fixed & ~layout.facets.on_boundary).any()
        ),
        dtype=mesh.geometry.x.dtype,
    )
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([element] * layout.size) if layout.shape else element
    )
    result = fem.Function(W, name="flux", dtype=uh.dtype)
    for index, equilibration in enumerate(by_component(energy, data.parts.fixed, space)):
        flux = polynomials.padded(fluxes[index], degree + 1)
        discrete, source, inflow = fluxes[index], sources[index] - uptakes[index], inflows[0][index]
        for part in samples.real_parts(flux.dtype):
            correction = equilibration.correction(part(discrete), part(source), part(inflow))
            part(flux)[...] += equilibration.narrowed(correction.field)
        from_reference_fluxes(flux.swapaxes(1, 2), result.sub(index) if layout.shape else result)
    return result


def _projections(data: Diffusion, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference flux -G∇u and the uptake |det J| cu of each component."""
    mesh, degree = data.mesh, data.layout.degree
    is_simple = data.reaction.is_cellwise_constant and data.diffusivity.is_cellwise_constant
    points, weights = simplices.cell_rule(
        2 * degree + 12 * (not (is_simple and geometry.is_affine(mesh)))
    )
    basis, slopes = (
        simplices.orthonormal(degree, points),
        simplices.orthonormal_gradients(degree, points),
    )
    diffusivity, reaction = (c.cell_sampler(points) for c in (data.diffusivity, data.reaction))
    fluxes = np.empty((len(fields), 2, *fields.shape[1:]), fields.dtype)
    uptakes, owned = np.empty_like(fields), np.arange(fields.shape[2], dtype=np.int32)
    with parallel.collective_errors(mesh.comm):
        for batch in batches(owned, len(points)):
            cells, local = owned[batch], fields[:, :, batch].swapaxes(1, 2)
            jacobians = geometry.derivatives(mesh, points, cells)
            metric = metrics(jacobians, diffusivity(cells))
            values = -np.einsum("abcq,sbcq->sacq", metric, local[:, None] @ slopes)
            fluxes[..., batch] = (basis * weights) @ values.swapaxes(2, 3)
            values = local @ basis * reaction(cells) * np.abs(geometry.determinants(jacobians))
            uptakes[..., batch] = (basis * weights) @ values.swapaxes(1, 2)
    return fluxes, uptakes
