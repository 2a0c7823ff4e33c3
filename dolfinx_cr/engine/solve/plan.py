"""Which solvers are tried on an operator, and in which order.

The plan only weighs costs. Whether a solver has worked is decided from its result, so a poor plan
loses time, and returns no wrong solution.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.operator import Traits
from dolfinx_cr.engine.options import Options, direct_options
from dolfinx_cr.engine.solve.builder import Builder
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of

#: Up to this many facet unknowns, a factorization costs next to nothing.
SMALL = 2_000
#: By the dimension of the cells, the most unknowns for which a factorization pays if it spares a
#: slow iteration. On tetrahedra its cost grows with their square.
WORTH_FACTORING = {2: 1_000_000, 3: 30_000}
#: The number of velocity unknowns up to which a saddle point in the plane is factored. The second
#: limit holds where jumps make the factors far denser. At degree 2 the first holds all the same,
#: since that element may be unstable, which stalls the iteration.
SADDLE_POINT_LIMITS = 500_000, 30_000
#: A domain is slender if its perimeter exceeds that of a square of its area by this factor.
SLENDER = 1.5

BY_OPTIONS = "the options say so"
_FULL_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 1_000}
#: Up to this many unknowns, Cholesky's method on a full matrix beats the two levels below.
_WORTH_TWO_LEVELS = 100_000
#: Lagrange elements are factored for about this share of the cost of the condensed matrix.
_LAGRANGE = 0.15
#: One symmetric sweep around a factored Galerkin problem.
_TWO_LEVELS = {"pc_mg_levels": 2, "pc_mg_galerkin": "both", "ksp_gmres_restart": 60}
_TWO_LEVELS |= {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
_TWO_LEVELS |= {f"mg_coarse_{key}": value for key, value in direct_options().items()}


class Strategy(NamedTuple):
    """How a problem solves its linear system, as its attribute `strategy` reports.

    It prints as a sentence.

    Attributes:
        is_condensed: Whether the unknowns inside the cells are eliminated first.
        is_iterative: Whether the solver iterates. Otherwise it factors the matrix.
        reason: Why that solver was chosen.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 4)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        problem.solve()
        print(isinstance(problem.strategy, cr.Strategy), problem.strategy.is_condensed)  # True True
    """

    is_condensed: bool
    is_iterative: bool
    reason: str

    def __str__(self) -> str:
        action = "iterates on" if self.is_iterative else "factors"
        return f"{action} the {'condensed' if self.is_condensed else 'full'} matrix: {self.reason}"


class Recipe(NamedTuple):
    """One solver of a plan.

    Attributes:
        name: What tells it from the others.
        build: What makes its inverse.
        is_condensed: Whether it works on the condensed matrix.
        is_iterative: Whether it iterates.
        reason: Why it comes first, if it does.
        is_final: Whether its failure is an error. A matrix that does not condense still goes on.
        rivals: The factorizations that take over once they would have paid.
        step: The cost of one step, in steps of the two-level iteration.
        successor: The cost of what takes over from a slow iteration, in its own steps, over that of
            the condensed factors. With inf, the iteration gets as many steps as on a cube.
    """

    name: str
    build: Callable[[Builder], Inverse]
    is_condensed: bool = True
    is_iterative: bool = False
    reason: str = ""
    is_final: bool = False
    rivals: tuple["Recipe", ...] = ()
    step: float = 1
    successor: float = np.inf


def plan(traits: Traits, options: Options, method: str) -> list[Recipe]:
    """Return the solvers to try, in order. `options` and `method` are those of `Settings`.

    A `ksp_type` keeps to our iteration. Only the classes that stand for DOLFINx's take it to mean
    the full matrix, and then `FormSystem` says so in `why_full`.
    """
    full = _on_full_matrix(traits, options)
    if traits.why_full or (full and "pc_type" in options):
        return [full[0]._replace(reason=traits.why_full or BY_OPTIONS), *full[1:]]

    # Where the condensed matrix is exact, the full one is singular whenever that is.
    is_exact = not (traits.is_mixed or traits.is_saddle_point or traits.lacks_terms)
    rivals = tuple(full[-1:]) if traits.lacks_terms else _block_factors(traits, options, method)
    build = partial(Builder.factors, with_jumps=traits.lacks_terms and traits.size > SMALL)
    factors = [Recipe("factors", build, is_final=is_exact, rivals=rivals, step=15)]
    if traits.may_add_jumps:
        factors.append(Recipe("factors with jumps", partial(Builder.factors, with_jumps=True)))
    if reason := _why_factor(traits, options, method):
        return [factors[0]._replace(reason=reason), *factors[1:], *full]

    rivals += () if traits.lacks_terms else (factors[0],)
    if traits.lacks_terms and not (
        traits.is_mixed or traits.is_solid or _is_cheap_to_factor(traits)
    ):
        factors = []  # They would cost much, and still lack those terms.
    iterations = [_iteration(traits, options, method, rivals)]
    if not (_is_cheap_to_factor(traits) or traits.is_saddle_point or iterations[0].is_final):
        iterations.append(iterations[0]._replace(name="GMRES", build=Builder.indefinite))
    if _has_lagrange_part(traits) and not iterations[0].is_final:
        reason = "its jumps are stiff, so with Lagrange elements as a coarse space"
        recipe = Recipe("Lagrange", Builder.with_lagrange, is_iterative=True, reason=reason)
        iterations.append(recipe._replace(rivals=rivals, step=5, successor=_LAGRANGE))
    return [*iterations, *factors, *full]


def _why_factor(traits: Traits, options: Options, method: str) -> str:
    """Return why no iteration on the condensed matrix is tried, or an empty string if one is."""
    if method == "direct":
        return "method says so"
    if "pc_type" in options or (options.get("ksp_type") == "preonly" and method != "iterative"):
        return BY_OPTIONS
    if traits.why_direct:
        return traits.why_direct
    if traits.has_border and _is_cheap_to_factor(traits):
        return "it has a Lagrange or a real field"
    if method == "shifted" and _is_cheap_to_factor(traits):
        return "it is needed for many solves"
    if method != "auto" or "ksp_type" in options:
        return ""
    if not traits.is_saddle_point:
        return "it is small" if traits.size <= SMALL else ""
    limit = SADDLE_POINT_LIMITS[traits.has_jumps and traits.degree > 2]
    if traits.dimension == 3:
        limit = 2 * SMALL if traits.has_inertia else WORTH_FACTORING[3]
    if traits.size <= limit:
        return "that is faster at this size and degree"
    if traits.is_slender and traits.size <= 4 * SADDLE_POINT_LIMITS[0]:
        return "the domain is slender"
    return ""


def _block_factors(traits: Traits, options: Options, method: str) -> tuple[Recipe, ...]:
    """Return the factorization for many solves on one rank, unless something rules it out."""
    is_chosen = method == "direct" or any(
        key.startswith(("pc_", "mat_", "ksp_type")) for key in options
    )
    if is_chosen or traits.is_saddle_point or traits.has_border:
        return ()
    return (Recipe("block factors", Builder.block_factors),)


def _iteration(traits: Traits, options: Options, method: str, rivals: tuple[Recipe, ...]) -> Recipe:
    """Return the iteration on the condensed matrix. It is kept to if the user has asked for it."""
    # A limit on the iterations asks for an iteration only where the problem prefers one.
    is_chosen = "ksp_type" in options or ("ksp_max_it" in options and method != "auto")
    reason = "method says so" if method == "iterative" else BY_OPTIONS if is_chosen else ""
    may_give_up = not reason and traits.size <= traits.most_factored
    is_worth_factoring = may_give_up and traits.size <= WORTH_FACTORING[traits.dimension]
    build = partial(Builder.block, may_give_up=may_give_up)
    if not traits.is_saddle_point:
        # MINRES on a stiff solid lacks the terms on jumps, which take it many corrections.
        most_unsplit = WORTH_FACTORING[3] * (20 if traits.lacks_terms else 1)
        build = partial(
            Builder.two_level,
            may_give_up=may_give_up,
            is_impatient=is_worth_factoring and method == "auto",
            may_split=method == "low_order" or traits.size > most_unsplit,
        )
    step = 1 + (traits.is_saddle_point or traits.lacks_terms)
    # A problem that prefers the iteration at any size does not weigh it against small factors.
    successor = np.inf
    if method != "low_order" and (step == 1 or _has_lagrange_part(traits)):
        successor = _LAGRANGE if traits.lacks_terms else 1
    rivals *= may_give_up
    return Recipe("iteration", build, True, True, reason, not may_give_up, rivals, step, successor)


def _has_lagrange_part(traits: Traits) -> bool:
    """Return whether a penalty on jumps makes Lagrange elements a good coarse space."""
    return traits.lacks_terms and traits.full_preconditioner == "mg"


def _on_full_matrix(traits: Traits, options: Options) -> list[Recipe]:
    """Return GMRES on the full matrix where that spares a large factorization, and then LU."""
    size, is_chosen = traits.full_size, "ksp_type" in options or "pc_type" in options
    recipes = [Recipe("full", partial(Builder.full, size=size, defaults={}), False)] if size else []
    limit = _WORTH_TWO_LEVELS if traits.full_preconditioner == "mg" else WORTH_FACTORING[3]
    if traits.full_preconditioner and size > limit and not is_chosen:
        defaults = _FULL_GMRES | {"pc_type": traits.full_preconditioner}
        defaults |= _TWO_LEVELS if traits.full_preconditioner == "mg" else {}
        build = partial(Builder.full, size=size, defaults=defaults)
        recipes.insert(0, Recipe("full iteration", build, False, True, rivals=(*recipes,), step=15))
    return recipes


def _is_cheap_to_factor(traits: Traits) -> bool:
    """Return whether a factorization costs less than a slow iteration, as it does in the plane."""
    return traits.dimension == 2 or traits.size <= WORTH_FACTORING[3]


def is_slender(mesh: Mesh) -> bool:
    """Return whether a plane domain or its mesh is slender, which slows GMRES and helps MUMPS."""
    if mesh.topology.dim == 3:
        return False
    edges = facets_of(mesh)
    on_boundary = edges.on_boundary[edges.of_cell[: edges.owned_cells]]
    vectors = geometry.edge_vectors(mesh, slice(edges.owned_cells))
    lengths, areas = np.hypot(*vectors).T[on_boundary], geometry.areas(vectors)
    local = np.array([len(lengths), len(areas), lengths.sum(), 2 * areas.sum()])
    sides, cells, perimeter, doubled_area = parallel.total(mesh.comm, local)
    return bool(max(sides**2 / cells, perimeter**2 / doubled_area) > 8 * SLENDER**2)
