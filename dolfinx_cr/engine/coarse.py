"""The coarse space of continuous piecewise linear functions, and its solver."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine.petsc import direct_options
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Edges

#: The coarse problem is factored up to this many unknowns, and handed to multigrid above.
DIRECT_LIMIT = 20_000
#: The same on several ranks, where the solves with a factorization do not speed up.
PARALLEL_DIRECT_LIMIT = 3_000


def touched_vertices(edges: Edges, marked: np.ndarray) -> np.ndarray:
    """Return whether each local vertex belongs to an edge that is marked on some rank."""
    touched = np.zeros(parallel.local_size(edges.vertex_map), dtype=np.int32)
    touched[edges.vertices[marked]] = 1
    return parallel.summed(edges.vertex_map, touched) > 0


def number_vertices(edges: Edges, fixed: np.ndarray) -> tuple[int, np.ndarray]:
    """Number the vertices away from the fixed edges.

    Returns:
        How many this rank owns, and the global number of each local vertex, or -1.
    """
    index_map = edges.vertex_map
    free = ~touched_vertices(edges, fixed)[: index_map.size_local]
    count = int(free.sum())
    numbers = np.where(free, np.cumsum(free) - 1 + (edges.comm.exscan(count) or 0), -1)
    return count, parallel.with_ghosts(index_map, numbers).astype(PETSc.IntType)


def hat_coefficients(degree: int, bubble_degree: int, basis: str) -> np.ndarray:
    """Return the unknowns on an edge of the hat functions of its start and end, (degree, 2)."""
    functionals = shapes.edge_functionals(degree, bubble_degree, basis)
    coefficients = functionals[:, :2] @ np.array([[0.5, 0.5], [-0.5, 0.5]])
    return np.where(np.abs(coefficients) > 1e-13, coefficients, 0.0)


def has_hypre() -> bool:
    """Return whether PETSc offers hypre's algebraic multigrid."""
    return PETSc.Sys.hasExternalPackage("hypre") and PETSc.ScalarType is np.float64


def coarse_options(
    size: int, ranks: int, parallel_limit: int = PARALLEL_DIRECT_LIMIT
) -> dict[str, Any]:
    """Return the options, under `mg_coarse_`, of a solver for a coarse problem of this size."""
    options: dict[str, Any] = {"ksp_type": "preonly"}
    if size <= DIRECT_LIMIT and ranks == 1:
        # PETSc's own factorization is slower than MUMPS's, but its solves are four times faster.
        options |= {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    elif size <= min(DIRECT_LIMIT, parallel_limit):
        # 6 is MUMPS's QAMD ordering, which costs least at these sizes.
        options = direct_options("cholesky") | {"mat_mumps_icntl_7": 6}
    elif has_hypre():
        options |= {"pc_type": "hypre"}
    else:
        options |= {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0}
        # Without a threshold, GAMG joins unknowns across jumps in the diffusivity.
        options |= {"pc_gamg_threshold": 0.02}
        options |= {"pc_gamg_graph_symmetrize": False, "pc_gamg_coarse_eq_limit": 500}
    return {f"mg_coarse_{key}": value for key, value in options.items()}
