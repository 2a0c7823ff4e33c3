"""The Dirichlet data of a continuous function, and the energy of what a polynomial misses of it."""

import functools

import numpy as np
from numpy.polynomial import legendre

from dolfinx_cr.elements import shapes
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.estimates.relaxation import ContinuousSpace
from dolfinx_cr.estimates.samples import EDGE_POINTS
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.diffusion import Diffusion

#: Chebyshev points with both ends, from 0 to 1.
_PARAMETERS = np.sin(np.linspace(0, np.pi / 2, EDGE_POINTS)) ** 2


class NoBoundError(ValueError):
    """The guarantee does not cover a problem."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"error_bound gives no guarantee here: {cause}. Use estimate_error.")


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the map from samples to the Legendre coefficients of their derivative on [-1, 1].

    Then come those polynomials and their integrals at the points of `_rule`.
    """
    values = legendre.legvander(2 * _PARAMETERS - 1, EDGE_POINTS - 1)
    to_slopes = legendre.legder(np.linalg.inv(values))
    at, unit = 2 * _rule()[0] - 1, np.eye(len(to_slopes))
    return (
        to_slopes.T,
        legendre.legval(at, unit),
        legendre.legval(at, legendre.legint(unit, lbnd=-1)),
    )


def _rule() -> tuple[np.ndarray, np.ndarray]:
    return shapes.line_rule(2 * EDGE_POINTS)


def samples(data: Diffusion, component: int) -> np.ndarray:
    """Return the data along the edges on which a component has some, (those edges, points)."""
    walls = data.parts.fixed[component]
    values = np.zeros((walls.sum(), EDGE_POINTS), np.result_type(data.source.dtype, np.float64))
    for bc, source, marked in data.parts.of_component(component):
        try:
            own = bc.sampled(_PARAMETERS)
        except ValueError:
            # A formula such as r log r has a limit at a vertex, but no value.
            try:
                own = bc.sampled(np.clip(_PARAMETERS, 2**-40, 1 - 2**-40))
            except ValueError:
                raise NoBoundError("the Dirichlet data is not finite on all its edges") from None
        values[marked[walls]] = own[marked[bc.facets], :, source]
    return values


def boundary_values(
    energy: Energy, space: ContinuousSpace, walls: np.ndarray, values: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a vector that interpolates real `samples`, and the norm of the rest in each cell.

    `size` is that of the solution, beside which a jump of the data may be round-off.
    """
    edges, vector = energy.edges, np.zeros(space.size)
    vertices, modes = space.parts(vector)
    ends, corners = edges.vertices[walls].ravel(), values[:, [0, -1]].ravel()
    sums = np.column_stack([np.bincount(ends, w, len(vertices)) for w in (corners, None)])
    sums = parallel.summed(edges.vertex_map, sums.astype(np.float64))
    vertices[:] = sums[:, 0] / np.maximum(sums[:, 1], 1)
    rounding = max(1e-9, 100 * float(np.finfo(energy.mesh.geometry.x.dtype).eps))
    size = max(size, parallel.largest(edges.comm, values))
    if parallel.largest(edges.comm, vertices[ends] - corners) > rounding * size:
        raise NoBoundError("the Dirichlet data jumps at a vertex, so the energy is infinite")
    slopes = (values - values[:, :1]) @ _tables()[0]
    orders = np.arange(1, space.degree)
    traces = shapes.edge_traces(space.degree)[orders + 1, orders]
    modes[walls] = slopes[:, orders] / ((2 * orders + 1) * traces)
    slopes[:, : space.degree] = 0
    return vector, _extension_norms(energy, walls, slopes)


def _extension_norms(energy: Energy, walls: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the energy norms of extensions of functions δ that vanish at the ends of their edges.

    With ρ = 1 - λ_k and t the parameter of the edge as seen from the opposite vertex, the
    extension is ρ^m δ(t). Its energy is (m² A + 2m B + C) / 2m, and m is chosen to make that small.
    """
    edges, (t, weights) = energy.edges, _rule()
    cells, k = np.nonzero(walls[edges.of_cell[: edges.owned_cells]])
    slopes = slopes[np.cumsum(walls)[edges.of_cell[cells, k]] - 1]
    rate, rest = 2 * slopes @ _tables()[1], slopes @ _tables()[2]
    end = shapes.EDGE_VERTICES[k, 1 - edges.flipped[cells, k]]
    couplings = energy.couplings
    own, mixed, other = (couplings[i, j, cells, None] for i, j in ((k, k), (k, end), (end, end)))
    # ∇ρ = -∇λ_k, and ρ∇t = ∇λ_end + t∇λ_k.
    square = rest**2 @ weights
    a, mass = own[:, 0] * square, energy.mass[cells] * square
    b = -(rest * rate * (mixed + t * own)) @ weights
    c = (rate**2 * (other + 2 * t * mixed + t**2 * own)) @ weights
    power = np.maximum(np.sqrt(np.abs(c + mass) / np.where(a > 0, a, 1)), 1e-3)
    energies = power * a / 2 + b + c / (2 * power) + mass / (2 * power + 2)
    return np.bincount(cells, np.sqrt(np.abs(energies)), edges.owned_cells).astype(np.float64)
