"""PETSc's options: a problem's own, those from outside, and our defaults."""

import contextlib
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import memory

Options = Mapping[str, Any]

#: Options with this prefix reach every problem.
COMMON_PREFIX = "dolfinx_cr_"

_counter = itertools.count()


def unique_prefix(comm: MPI.Comm, name: str) -> str:
    """Return an options prefix that no other problem has and that all ranks share."""
    return f"{COMMON_PREFIX}{name}_{comm.bcast(next(_counter))}_"


def _from_outside(prefix: str) -> dict[str, Any]:
    """Return the options with a prefix in PETSc's database and on the command line.

    petsc4py reads `PETSC_OPTIONS` by itself, but the command line only if a script tells it to.
    """
    database = PETSc.Options(prefix)
    found = {key: database.getString(key) or None for key in database.getAll()}
    words = sys.argv[1:]
    for word, following in itertools.zip_longest(words, words[1:]):
        if word.startswith(f"-{prefix}"):
            has_value = following is not None and not re.match(r"--?[A-Za-z]", following)
            found[word[1 + len(prefix) :]] = following if has_value else None
    return found


class Settings(NamedTuple):
    """What a problem and its user ask of the linear solver.

    Attributes:
        mesh: The mesh of the problem.
        prefix: The prefix of its PETSc options.
        options: The options that the user has chosen.
        method: "auto"; "direct" or "iterative", which the user has chosen and which are kept to;
            "low_order", which tries the iteration at any size; or "shifted", for the many solves of
            an eigenvalue search, whose matrix may be singular.
        is_definite: Whether the matrix is meant to be symmetric and positive definite.
        has_own_penalty: Whether the user has chosen η, so that a matrix which is not is an error.
        monitor: What an iteration calls after each step, or None.
    """

    mesh: Mesh
    prefix: str
    options: Options
    method: str = "auto"
    is_definite: bool = False
    has_own_penalty: bool = False
    monitor: Callable[[PETSc.KSP, int, float], None] | None = None

    @property
    def own_options(self) -> dict[str, Any]:
        """The options for a KSP of ours, whose failure is ours to handle and then to raise."""
        return {k: v for k, v in self.options.items() if k != "ksp_error_if_not_converged"}

    @property
    def has_tolerance(self) -> bool:
        """Whether the user has chosen the accuracy of an iteration."""
        return "ksp_rtol" in self.options or "ksp_atol" in self.options

    def options_of(self, prefix: str) -> dict[str, Any]:
        """Return the options of an inner solver, without their prefix."""
        return {k.removeprefix(prefix): v for k, v in self.options.items() if k.startswith(prefix)}


def settings_of(
    mesh: Mesh, name: str, given: Options | None, prefix: str | None = None, **more: Any
) -> Settings:
    """Return the settings of a problem. Options from outside override those of the script."""
    prefix = unique_prefix(mesh.comm, name) if prefix is None else prefix
    if not prefix:
        raise ValueError("petsc_options_prefix must not be empty. Leave it out to get one.")
    own = {key.lstrip("-"): value for key, value in (given or {}).items()}
    outside = mesh.comm.bcast(_from_outside(COMMON_PREFIX) | _from_outside(prefix))
    return Settings(mesh, prefix, own | outside, **more)


@contextlib.contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Put options in PETSc's database for a while.

    Inner solvers and MUMPS read theirs only at the first solve, so that must happen inside too.
    """
    database = PETSc.Options(prefix)
    before = {key: database.getString(key) for key in options if database.hasName(key)}
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
        for key, value in before.items():
            database[key] = value or None


def direct_options(factorization: str = "lu") -> dict[str, Any]:
    """Return the options of the best direct solver that PETSc has."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": factorization}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting in saddle-point problems outgrows MUMPS's default workspace.
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return options


class TrialLimit(int):
    """A small limit on the megabytes of MUMPS on each rank, which reserves all that it may take.

    If the factors do not fit, MUMPS stops after its analysis, and tells what they need. `KSP`
    then lifts the limit, unless that is more than `available`.
    """

    FIRST = 128
    available: int

    def __new__(cls, available: int) -> Self:
        """Take the megabytes that each rank can still allocate."""
        limit = super().__new__(cls, min(available, cls.FIRST))
        limit.available = available
        return limit


def options_for_factors(mesh: Mesh, size: int) -> dict[str, Any]:
    """Return further options for the factorization of a matrix of some size on a mesh.

    On tetrahedra the factors need an ordering by nested dissection, which MUMPS chooses if it has
    one. They may also be too large for the machine.
    """
    if mesh.topology.dim < 3:
        return {}
    options = {"mat_mumps_icntl_7": 7}
    if size > 10_000:
        megabytes = max(int(0.8 * memory.share_of_rank(mesh.comm) / 1e6), 1)
        options |= {"mat_mumps_icntl_14": 30, "mat_mumps_icntl_23": TrialLimit(megabytes)}
    return options


def merged(defaults: Options, chosen: Options) -> dict[str, Any]:
    """Return a user's options on top of ours. Naming a method drops our settings for it."""
    dropped = []
    if "ksp_type" in chosen:
        dropped += ["ksp_norm_type", "ksp_pc_side"]
    if chosen.get("pc_type") in ("lu", "cholesky"):
        defaults = {**direct_options(chosen["pc_type"]), **defaults}
    elif "pc_type" in chosen:
        dropped.append("pc_factor_mat_solver_type")
    return {key: value for key, value in defaults.items() if key not in dropped} | dict(chosen)
