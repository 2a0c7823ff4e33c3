"""Which solver corrects a flow, and which takes over when it fails."""

import enum
import functools

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solve.facet_solver import WORTH_FACTORING
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.flow.assembled_stokes import AssembledStokes
from dolfinx_cr.flow.augmented_lagrangian import AugmentedLagrangian
from dolfinx_cr.flow.corrections import Corrector, Linearization
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.oseen import Oseen
from dolfinx_cr.flow.stokes_gmres import StokesGMRES
from dolfinx_cr.mesh import geometry, parallel

#: The number of velocity unknowns up to which Stokes flow in the plane is factored: where cells
#: meet only through their edges' unknowns or the element may be unstable, and where jumps make the
#: factors far denser.
DIRECT_LIMITS = 500_000, 30_000
#: A domain is slender if its perimeter exceeds that of a square of its area by this factor.
SLENDER = 1.5
#: On tetrahedra, the most velocity unknowns for which a factorization takes over from the
#: iteration.
LAST_RESORT = 100_000


class Way(enum.IntEnum):
    """The solvers, in the order in which they take over from each other."""

    #: GMRES on the condensed matrix.
    ITERATIVE = 0
    #: A factorization of the condensed matrix, in which the convection does not see the jumps.
    WITHOUT_JUMPS = 1
    #: A factorization of the condensed matrix with the jumps. It still upwinds u and not Π u.
    CONDENSED = 2
    #: A factorization of the whole saddle point, or what the options say.
    FULL = 3


def _is_slender(equations: Equations) -> bool:
    """Return whether the domain or its mesh is, which slows GMRES and helps a factorization."""
    edges = equations.layout.facets
    on_boundary = edges.on_boundary[edges.of_cell[: edges.owned_cells]]
    lengths = np.hypot(*geometry.edge_vectors(equations.data.mesh, slice(edges.owned_cells))).T
    local = [
        on_boundary.sum(),
        len(on_boundary),
        lengths[on_boundary].sum(),
        equations.volumes.sum(),
    ]
    sides, cells, perimeter, doubled_area = parallel.total(equations.comm, np.array(local))
    return bool(max(sides**2 / cells, perimeter**2 / doubled_area) > 8 * SLENDER**2)


class Policy:
    """Makes the correctors of one problem.

    Attributes:
        options: The PETSc options that the user has chosen.
        way: The solver that it makes at present.
        latest: The corrector that it made last, if that is still kept.
        count: How many it has made.
    """

    def __init__(
        self, equations: Equations, options: Options | None, method: str, has_inertia: bool
    ) -> None:
        if method not in ("auto", "direct", "iterative"):
            raise ValueError(f"method must be 'auto', 'direct' or 'iterative', got {method!r}.")
        self._equations, self._method, self._has_inertia = equations, method, has_inertia
        self._prefix = unique_prefix(equations.comm, "navier_stokes" if has_inertia else "stokes")
        self.options = chosen_options(equations.comm, self._prefix, options)
        self._size = equations.comm.allreduce(equations.unknowns.size)
        self._is_plain_stokes = not (has_inertia or equations.has_drag)
        if method == "iterative" and not (self._is_plain_stokes or equations.layout.is_enriched):
            raise ValueError(
                "With drag or inertia, method='iterative' needs the enriched element. Make the "
                "space with enriched=True, or leave method out."
            )
        # The engine cannot couple cells of the enriched element through their jumps, as Π does.
        self._direct = Way.WITHOUT_JUMPS
        if equations.layout.is_enriched and not self._is_plain_stokes:
            self._direct = Way.FULL
        self.latest: Corrector | None = None
        self.count = 0
        self._first = self._first_way()
        self.restart()

    def restart(self) -> None:
        """Go back to the first way."""
        self.take(*self._first)

    def take(self, way: Way, reason: str) -> None:
        """Create correctors of this kind from now on."""
        self.way, self._reason = way, reason

    def _first_way(self) -> tuple[Way, str]:
        equations, layout, options = self._equations, self._equations.layout, self.options
        direct, is_solid = self._direct, layout.facets.dimension == 3
        if "pc_type" in options:
            return Way.FULL, "the options say so"
        if petsc.WIDTH == 2:
            return direct, "the iteration is for real numbers"
        if self._method != "auto":
            return direct if self._method == "direct" else Way.ITERATIVE, "method says so"
        if not (is_solid or self._is_plain_stokes):
            is_near = direct < Way.FULL and self._has_inertia
            return direct, "it is near the Jacobian" if is_near else "it has drag or inertia"
        if "ksp_type" in options:
            is_direct = options["ksp_type"] == "preonly"
            return direct if is_direct else Way.ITERATIVE, "the options say so"
        has_jumps = layout.bubble_degree < layout.degree or equations.couples_jumps
        limit = WORTH_FACTORING[3] if is_solid else DIRECT_LIMITS[has_jumps and layout.degree > 2]
        if self._size <= limit:
            return direct, "that is faster at this size and degree"
        if not is_solid and self._size <= 4 * DIRECT_LIMITS[0] and _is_slender(equations):
            return direct, "the domain is slender"
        return Way.ITERATIVE, "it is large"

    @property
    def may_give_way(self) -> bool:
        """Whether another solver may take over from the present one."""
        if self.way != Way.ITERATIVE:
            return self.way != Way.FULL
        is_affordable = self._equations.layout.facets.dimension == 2 or self._size <= LAST_RESORT
        return self._method == "auto" and not self.options and is_affordable

    @property
    def is_condensed_factorization(self) -> bool:
        """Whether the present solver factors a condensed matrix, which is not the true one."""
        return Way.ITERATIVE < self.way < Way.FULL

    def give_way(self, reason: str, has_jumps: bool = True) -> None:
        """Take the next solver. Unless the present one `has_jumps`, they can be added first."""
        if self.way == Way.ITERATIVE:
            self.take(self._direct, reason)
        else:
            may_add_jumps = self.way == Way.WITHOUT_JUMPS and not has_jumps
            self.take(Way.CONDENSED if may_add_jumps else Way.FULL, reason)

    @property
    def strategy(self) -> Strategy:
        """The present way, and why."""
        is_iterative = self.options.get("ksp_type", "preonly") != "preonly"
        return Strategy(
            self.way != Way.FULL, is_iterative or self.way == Way.ITERATIVE, self._reason
        )

    @functools.cached_property
    def _oseen(self) -> Oseen:
        return Oseen(self._equations)

    def create(self, at: Linearization) -> Corrector:
        """Return a new corrector."""
        self.latest = None  # Its memory is needed for the next.
        petsc.collect_garbage(self._equations.data.mesh)
        self.count += 1
        settings = self._equations, self._prefix, self.options, at
        try:
            if self.way == Way.ITERATIVE:
                self.latest = StokesGMRES(
                    *settings, lambda: self._oseen.sources(at), self.may_give_way
                )
            elif self.way != Way.FULL:
                self.latest = AugmentedLagrangian(*settings, self.way == Way.CONDENSED)
        except NotCondensable as refusal:
            self.take(Way.FULL, str(refusal))
        self.latest = self.latest or AssembledStokes(*settings)
        return self.latest
