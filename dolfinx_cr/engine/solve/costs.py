"""What a factorization of the facet matrix would cost, in steps of the two-level iteration.

Thin parts have far smaller factors than cubes with as many unknowns. So MUMPS analyses the graph of
the facets, and counts the entries and the operations for one unknown on each. The decisions rest on
counts and not on clocks, so that a script gives the same numbers in every run.
"""

import contextlib

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.operator import Traits
from dolfinx_cr.engine.options import direct_options, options_set, unique_prefix
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of

#: No factorization costs less.
LEAST = 50
#: The cost of a product with a form, which each correction needs, and that of projecting a guess.
PRODUCT, GUESS = 25, 2
#: The factor by which a cut through the full matrix has more unknowns, if it couples the cells.
_WIDER = 2.2


def solve_cost(traits: Traits, is_full: bool) -> float:
    """Return the cost of one solve with the factors. It hardly grows once they leave the cache."""
    return 10 * traits.size / (traits.size + 20_000) * (_WIDER**2 if is_full else 1)


def factor_cost(mesh: Mesh, traits: Traits, is_full: bool) -> float:
    """Return the cost of factoring the condensed or the full matrix. This is collective."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return np.inf
    facets = facets_of(mesh)
    index_map = facets.index_map
    numbers = parallel.global_numbers(index_map)
    own = numbers[facets.of_cell[: facets.owned_cells]]
    entries = np.broadcast_arrays(own[:, :, None], own[:, None], np.eye(facets.per_cell))
    graph = petsc.from_entries(mesh.comm, (index_map.size_local,) * 2, *entries)
    # With a limit of 1 MB, MUMPS stops after its analysis. 2 is the ordering AMF.
    options = direct_options("cholesky") | {"mat_mumps_icntl_23": 1, "mat_mumps_icntl_7": 2}
    ksp = KSP().configure(graph, unique_prefix(mesh.comm, "analysis"), options)
    with contextlib.suppress(SolverError), solver_errors(), options_set(ksp.prefix, options):
        ksp.setUp()
    analysis = ksp.getPC().getFactorMatrix()
    operations, stored = analysis.getMumpsRinfog(1), analysis.getMumpsInfog(20)
    stored = stored if stored > 0 else -1e6 * stored  # MUMPS counts large numbers in millions.

    # Jumps widen the rows and the cuts. The factors are nanoseconds, fitted to runs of 8,000 to
    # 500,000 unknowns in both dimensions, whose times they give within a factor of 3.
    width = traits.per_facet * (1.5 if traits.has_dense_factors else 1)
    step = (
        traits.per_facet * index_map.size_global * (18 + 0.25 * width * (2 * facets.per_cell - 1))
    )
    width *= _WIDER if is_full else 1
    return float((0.045 * operations * width**3 + 15 * stored * width**2) / step)
