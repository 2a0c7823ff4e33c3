"""Pressures other than constants that no velocity feels. They leave the solution undetermined."""

import numpy as np

from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.norms import EPS
from dolfinx_cr.engine.solve.refine import ROUND_OFF, refine
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.flow.linearization import state_norm
from dolfinx_cr.mesh import parallel

UNDETERMINED = (
    "This mesh does not determine the pressure at this degree: {}. Refine the mesh so that each "
    "cell has a vertex inside the domain, or use an odd degree."
)


def may_exist(equations: Equations) -> bool:
    """Return whether such pressures have to be looked for.

    They occur at degree 2, with a coupling that misses the jumps or a low bubble degree, and where
    neighbouring cells have all their vertices on walls.
    """
    layout, edges = equations.layout, equations.layout.facets
    p, q = layout.degree, layout.bubble_degree
    if p == 1 or layout.is_enriched:
        return False
    if layout.is_standard or p == 2 or q < p - 1 or (q < p and not equations.couples_jumps):
        return True
    on_boundary = edges.on_boundary | equations.data.parts.fixed.any(axis=0)
    count, owned = parallel.local_size(edges.vertex_map), slice(edges.owned_cells)
    on_rim = parallel.summed(
        edges.vertex_map, np.bincount(edges.vertices[on_boundary].ravel(), minlength=count)
    )
    is_hemmed = (on_rim > 0)[edges.vertices_of_cell[owned]].all(axis=1)
    is_alone = on_boundary[edges.of_cell[owned]].all(axis=1).any()
    return parallel.anywhere(edges.comm, is_alone or (edges.sum_over_cells(is_hemmed) == 2).any())


def _hidden_part(equations: Equations, solver: Solver, state: np.ndarray) -> np.ndarray:
    """Return the state of that part of a pressure which a solver does not recover from its load."""
    pressure = equations.split(state)[1]
    residual = Residual(0.0, equations.gradient(pressure), np.zeros_like(pressure))
    found = equations.split(solver.approximate(equations.load(residual)))[1]
    return equations.centred(equations.join(0.0, pressure - found))


def exist(equations: Equations, solver: Solver) -> bool:
    """Return whether a random pressure has a part that a solver of Stokes flow cannot find."""
    if not may_exist(equations):
        return False
    norm, rng = (
        state_norm(equations, equations.viscosity),
        np.random.default_rng(equations.comm.rank),
    )
    noise = rng.standard_normal(equations.integrals.shape) * equations.viscosity / equations.sizes
    state = equations.centred(equations.join(0.0, noise))
    # Along a hidden pressure the noise has a size near 1, and below this only once in 10,000 times.
    for _ in range(6):
        state, before = _hidden_part(equations, solver, state), state
        if norm(state) < 1e-4:
            return False
        if norm(state - before) < 1e-4 * norm(state):
            return True
    return False


def some_flow(equations: Equations, solver: Solver) -> np.ndarray:
    """Return the Stokes flow that lacks those pressures, or raise if no velocity fits the data."""
    # Round-off drives the free pressures, so they must not count.
    norm = state_norm(equations, np.inf)
    state = refine(
        equations.with_data(),
        lambda state: equations.load(equations.residual(state)),
        solver.approximate,
        solver.prepare().accuracy,
        norm,
        lambda state: ROUND_OFF * norm(state),
    ).x
    leak = norm.of_residual(equations.load(equations.residual(state)))
    for _ in range(3):
        state = state - _hidden_part(equations, solver, state)
    if not leak <= EPS**0.6 * state_norm(equations, equations.viscosity)(state):
        reason = "the Stokes system is singular, and no velocity fits the boundary data"
        raise SolverError(UNDETERMINED.format(reason))
    return equations.centred(state)
