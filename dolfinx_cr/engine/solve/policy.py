"""Which way a linear system is solved, and which way takes over when that fails.

Forms, `PoissonProblem` and flow all follow these rules. The rules only weigh costs. Whether a way
has worked is decided from its result, in `acceptance.py` and `refinement.py`.
"""

import enum
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.engine.options import Options
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of

#: What a problem knows beforehand. "reuse" expects many solves with one matrix. "try_iteration"
#: starts with the iteration at any size, and "definite" also takes an indefinite matrix for an
#: error. "direct" and "iterative" are the user's own choice of `method`, and are kept to.
Preference = Literal["auto", "reuse", "try_iteration", "definite", "direct", "iterative"]

#: Up to this many facet unknowns, a factorization costs next to nothing.
SMALL = 2_000
#: An operator that has taken this many iterations is factored for its further solves.
REUSE = 60
#: By the dimension of the cells, the most unknowns for which a factorization pays if it serves many
#: solves, or spares a slow iteration. On tetrahedra its cost grows with their square.
WORTH_FACTORING = {2: 1_000_000, 3: 30_000}
#: The number of velocity unknowns up to which a saddle point in the plane is factored. The second
#: limit holds where jumps make the factors far denser. At degree 2 the first holds all the same,
#: since that element may be unstable, which stalls the iteration.
SADDLE_POINT_LIMITS = 500_000, 30_000
#: A domain is slender if its perimeter exceeds that of a square of its area by this factor.
SLENDER = 1.5

BY_OPTIONS = "the options say so"
NOT_DEFINITE = "it is not positive definite"


class Way(enum.IntEnum):
    """The ways, in the order in which they take over from each other."""

    #: A Krylov method on the condensed matrix, with the two-level preconditioner.
    ITERATE = 0
    #: A factorization of the condensed matrix.
    FACTOR = 1
    #: GMRES on the full matrix, for the few systems that have a preconditioner for that.
    ITERATE_FULL = 2
    #: A factorization of the full matrix, or what the options say.
    FULL = 3


class Traits(NamedTuple):
    """What the choice of a way depends on.

    Attributes:
        size: The number of facet unknowns, or for a saddle point that of all velocity unknowns.
        is_saddle_point: Whether a discontinuous pressure constrains the other unknowns.
        has_dense_factors: Whether jumps couple the cells to their neighbours' neighbours.
        obstacle: Why the iteration does not suit the system, or an empty string if it does.
        most_factored: The size above which no factorization takes over from the iteration.
    """

    size: int
    is_saddle_point: bool = False
    has_dense_factors: bool = False
    obstacle: str = ""
    most_factored: float = math.inf


def _is_slender(mesh: Mesh) -> bool:
    """Return whether the domain or its mesh is slender, which slows GMRES and helps MUMPS."""
    edges = facets_of(mesh)
    on_boundary = edges.on_boundary[edges.of_cell[: edges.owned_cells]]
    vectors = geometry.edge_vectors(mesh, slice(edges.owned_cells))
    local = [
        on_boundary.sum(),
        len(on_boundary),
        np.hypot(*vectors).T[on_boundary].sum(),
        2 * geometry.areas(vectors).sum(),
    ]
    sides, cells, perimeter, doubled_area = parallel.total(mesh.comm, np.array(local))
    return bool(max(sides**2 / cells, perimeter**2 / doubled_area) > 8 * SLENDER**2)


class Policy:
    """The settings of one problem's linear solves, and the way that they take at present.

    Attributes:
        mesh: The mesh of the problem.
        prefix: The prefix of its PETSc options.
        options: The options that the user has chosen.
        preference: What the problem knows beforehand.
        way: The present way.
        reason: Why that way is taken.
        has_iterated: Whether an iteration has given way since the last `choose`.
    """

    def __init__(
        self,
        mesh: Mesh,
        prefix: str,
        options: Options,
        preference: Preference = "auto",
        last: Way = Way.FULL,
    ) -> None:
        """`last` is the last way that the problem's systems have."""
        self._last = last
        self.mesh = mesh
        self.prefix = prefix
        self.options = options
        self.preference = preference
        self.has_iterated = False
        self._traits = Traits(0)
        self.take(Way.FACTOR if preference == "reuse" else Way.ITERATE, "nothing is solved yet")

    def take(self, way: Way, reason: str) -> None:
        """Take a way from now on."""
        self.way = way
        self.reason = reason

    def choose(self, traits: Traits) -> None:
        """Take the condensed way that is likely to be the fastest. This is collective."""
        self._traits = traits
        self.has_iterated = False
        if reason := self._why_factor():
            self.take(Way.FACTOR, reason)
        else:
            self.take(Way.ITERATE, "method says so" if self.is_forced else BY_OPTIONS)

    def _why_factor(self) -> str:
        size, options = self._traits.size, self.options
        if self.preference == "direct":
            return "method says so"
        if "pc_type" in options or (options.get("ksp_type") == "preonly" and not self.is_forced):
            return BY_OPTIONS
        if self._traits.obstacle:
            return self._traits.obstacle
        if self.preference == "reuse" and self.is_factoring_cheap:
            return "it is needed for many solves"
        if self.preference != "auto" or "ksp_type" in options:
            return ""
        if not self._traits.is_saddle_point:
            return "it is small" if size <= SMALL else ""
        is_plane = self.mesh.topology.dim == 2
        limit = SADDLE_POINT_LIMITS[self._traits.has_dense_factors]
        if size <= (limit if is_plane else WORTH_FACTORING[3]):
            return "that is faster at this size and degree"
        if is_plane and size <= 4 * SADDLE_POINT_LIMITS[0] and _is_slender(self.mesh):
            return "the domain is slender"
        return ""

    @property
    def own_options(self) -> dict[str, Any]:
        """The options for a KSP of ours, whose failure is ours to handle and then to raise."""
        return {k: v for k, v in self.options.items() if k != "ksp_error_if_not_converged"}

    def options_of(self, prefix: str) -> dict[str, Any]:
        """Return the options of an inner solver, without their prefix."""
        return {k.removeprefix(prefix): v for k, v in self.options.items() if k.startswith(prefix)}

    @property
    def is_forced(self) -> bool:
        """Whether the user has asked for the iteration by name."""
        return self.preference == "iterative"

    @property
    def may_switch(self) -> bool:
        """Whether the user has left it to us when an iteration is given up."""
        # A limit on the iterations asks for an iteration only where the problem prefers one.
        choices = {"ksp_type", "pc_type"} | (set() if self.preference == "auto" else {"ksp_max_it"})
        return not (choices & self.options.keys() or self.is_forced)

    @property
    def is_factoring_cheap(self) -> bool:
        """Whether a factorization costs less than a slow iteration, as it does in the plane."""
        return self.mesh.topology.dim == 2 or self._traits.size <= WORTH_FACTORING[3]

    @property
    def _is_worth_factoring(self) -> bool:
        return self._traits.size <= WORTH_FACTORING[self.mesh.topology.dim]

    @property
    def prefers_factors(self) -> bool:
        """Whether the first sign of a slow iteration is reason enough to factor."""
        return self.preference == "auto" and self._is_worth_factoring

    def has_paid_for_factors(self, iterations: int) -> bool:
        """Return whether an operator whose solves have taken so many steps should be factored."""
        return iterations >= REUSE and self._is_worth_factoring and self.may_switch

    @property
    def may_give_way(self) -> bool:
        """Whether another way may take over from the present one."""
        if self.way == Way.ITERATE:
            return self.may_switch and self._traits.size <= self._traits.most_factored
        return self.way != self._last

    def give_way(self, reason: str) -> None:
        """Take the next way."""
        self.has_iterated |= self.way == Way.ITERATE
        self.take(Way(min(self.way + 1, Way.FULL)), reason)
