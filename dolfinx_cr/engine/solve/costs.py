"""What a factorization of the facet matrix would cost, in steps of the two-level iteration.

Thin parts have far smaller factors than cubes with as many unknowns. So MUMPS analyses the graph of
the facets, and counts the entries and the operations for one unknown on each. The decisions rest on
counts and not on clocks, so that a script gives the same numbers in every run.
"""

import contextlib
import functools
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.operator import Traits
from dolfinx_cr.engine.options import direct_options, options_set, unique_prefix
from dolfinx_cr.mesh import memory, parallel
from dolfinx_cr.mesh.topology import facets_of

#: No factorization costs less than the first, and no solve with it less than the second.
LEAST = 50, 2
#: The cost of a product with a form, which each correction needs, and that of projecting a guess.
PRODUCT, GUESS = 25, 2
#: The least that MINRES costs on a nearly incompressible solid.
STIFF_SOLID = 500
#: The factor by which a cut through the full matrix has more unknowns, if it couples the cells.
_WIDER = 2.2
#: PETSc's own factors get at most this many entries, and a fifth of the memory that is left.
_MOST_ENTRIES = 5e8
#: With more unknowns on a facet, the solves of MUMPS are nearly as fast, in half the memory.
_WIDEST = 16


class Cost(NamedTuple):
    """The cost of making some factors, and that of one solve with them."""

    factoring: float
    solving: float


def saved_by_mode(steps: int) -> float:
    """Return what factors save LOBPCG for each mode, if a `CLOSE` solve takes some steps.

    With them it takes a third of the steps or fewer, and solves for all modes at once.
    """
    return max(30, 1.3 * steps)


def _counts(mesh: Mesh) -> tuple[float, float]:
    """Return the operations and the entries of Cholesky's method for one unknown on each facet."""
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
    return operations, stored if stored > 0 else -1e6 * stored  # It counts large ones in millions.


def of_factors(mesh: Mesh, traits: Traits) -> dict[str, Cost]:
    """Return the cost of each factorization that fits, by its name. This is collective.

    The factors below are nanoseconds. They are fitted to runs of 2,000 to 500,000 unknowns in both
    dimensions, whose times they give within a factor of 3.
    """
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {}
    (operations, stored), facets = _counts(mesh), facets_of(mesh)
    # Jumps widen the rows and the cuts.
    count, width = facets.index_map.size_global, traits.per_facet * (1.5 if traits.has_jumps else 1)
    step = traits.per_facet * count * (18 + 0.25 * width * (2 * facets.per_cell - 1))
    times = {
        name: (0.035 * operations * w**3 + 14 * stored * w**2, 1.05 * stored * w**2 + 120 * count)
        for name, w in [("factors", width), ("full", _WIDER * width)]
    }
    entries, room = 2 * stored * width**2, min(memory.share_of_rank(mesh.comm) / 40, _MOST_ENTRIES)
    if mesh.comm.size == 1 and entries < room and width <= _WIDEST:
        each = 0.6 * width**3 if traits.has_jumps else 0.45 * width**2 + 0.02 * width**3
        times["block factors"] = each * operations + 6 * entries + 1_500 * count, 0.25 * entries
    return {name: Cost(*np.divide(own, step)) for name, own in times.items()}


class Costs:
    """The costs for one matrix. They are found when first asked for, which is collective."""

    def __init__(self, mesh: Mesh, traits: Traits) -> None:
        self._mesh, self._traits = mesh, traits

    @functools.cached_property
    def by_name(self) -> dict[str, Cost]:
        """The result of `of_factors`."""
        return of_factors(self._mesh, self._traits)

    def of_giving_up(self, share: float = 1) -> float:
        """Return a share of the cost of the condensed factors, or inf if that is not known."""
        is_known = share < np.inf and self._traits.per_facet and self.by_name
        return share * self.by_name["factors"].factoring if is_known else np.inf
