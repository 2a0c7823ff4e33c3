"""Small helpers around PETSc: options, matrices and the diagnosis of failures."""

import contextlib
import itertools
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import parallel

Options = Mapping[str, Any]

_counter = itertools.count()
_communicators: list[tuple[PETSc.Comm, weakref.ref[Mesh]]] = []
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
_INDEFINITE = (
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT,
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC,
)
INDEFINITE_ADVICE = (
    "The matrix is not positive definite, as CG needs. If you gave eta, it is too small: raise it, "
    "or leave it out to get a safe penalty."
)


class SolverError(RuntimeError):
    """A linear solver did not find the solution."""


def collect_garbage(mesh: Mesh) -> None:
    """Free the PETSc objects of earlier problems that every rank has let go of.

    In parallel petsc4py only sets such objects aside, by communicator, until it is told to free
    them together. Each mesh has a communicator of its own, which has to outlive it until then.
    """
    if mesh.comm.size == 1:
        return
    for entry in list(_communicators):
        comm, owner = entry
        if MPI.Comm.Compare(comm.tompi4py(), mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            is_gone = mesh.comm.allreduce(owner() is None, op=MPI.LAND)
            PETSc.garbage_cleanup(comm)
            if is_gone:
                _communicators[:] = [other for other in _communicators if other is not entry]
                comm.destroy()
    if not any(owner() is mesh for _, owner in _communicators):
        _communicators.append((PETSc.Comm(mesh.comm).duplicate(), weakref.ref(mesh)))


class WeakContext:
    """The context of a PETSc Python matrix or preconditioner that does not keep its target alive.

    PETSc never frees the objects that are let go of while it collects garbage.
    """

    def __init__(self, target: object) -> None:
        self._target = weakref.ref(target)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target(), name)


def unique_prefix(comm: MPI.Comm, name: str) -> str:
    """Return an options prefix that no other problem has and that all ranks share."""
    return f"dolfinx_cr_{name}_{comm.bcast(next(_counter))}_"


@contextlib.contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Put options in PETSc's database for a while. Those on the command line take precedence.

    Inner solvers and MUMPS read theirs only at the first solve, so that must happen inside too.
    """
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


def direct_options(factorization: str = "lu") -> dict[str, Any]:
    """Return the options of the best direct solver that PETSc has."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": factorization}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting in saddle-point problems outgrows MUMPS's default workspace.
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return options


def cg_options(max_iterations: int, degree: int, cells: int) -> dict[str, Any]:
    """Return the options of CG, with a tolerance for the error in the energy norm."""
    tolerance = 1e-12
    if degree > 8:
        tolerance = 1e-13  # The first error, that of the lifted Dirichlet data, grows with p.
    elif degree <= 2 and cells > 10_000:
        tolerance = 1e-10  # No mesh that fits in memory has a discretization error below this.
    return {
        "ksp_type": "cg",
        "ksp_norm_type": "natural",
        "ksp_rtol": tolerance,
        "ksp_atol": 1e-150,
        "ksp_max_it": max_iterations,
    }


def merged(defaults: Options, chosen: Options | None) -> dict[str, Any]:
    """Return a user's options on top of ours. Naming a method drops our settings for it."""
    chosen = {key.lstrip("-"): value for key, value in (chosen or {}).items()}
    dropped = []
    if "ksp_type" in chosen:
        dropped += ["ksp_norm_type", "ksp_pc_side"]
    if chosen.get("pc_type") in ("lu", "cholesky"):
        defaults = {**direct_options(chosen["pc_type"]), **defaults}
    elif "pc_type" in chosen:
        dropped.append("pc_factor_mat_solver_type")
    return {key: value for key, value in defaults.items() if key not in dropped} | chosen


def require_petsc_precision(mesh: Mesh) -> None:
    """Raise unless PETSc can take forms on this mesh."""
    if mesh.geometry.x.dtype != PETSc.RealType:
        wanted = np.dtype(PETSc.RealType).name
        raise TypeError(
            f"PETSc was built for {wanted}, but the mesh is {mesh.geometry.x.dtype}. "
            f"Create the mesh with dtype=numpy.{wanted}."
        )


def from_entries(
    comm: MPI.Comm,
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Sum entries at global positions into a matrix of the given local shape.

    Entries with a negative row or column are left out.
    """
    heights, widths = np.array(comm.allgather(shape)).T
    ends = np.cumsum(heights)
    rows, columns = (np.asarray(i, dtype=PETSc.IntType).ravel() for i in (rows, columns))
    kept = (rows >= 0) & (columns >= 0)
    entries = [rows, columns, np.asarray(values, dtype=PETSc.ScalarType).ravel()]
    first = int(ends[comm.rank]) - shape[0]
    own = kept & (rows >= first) & (rows < first + shape[0])
    parts = [part[own] for part in entries]
    if comm.size > 1:
        away = np.flatnonzero(kept & ~own)
        owners = np.searchsorted(ends, rows[away], side="right")
        received = parallel.exchange(comm, owners, [part[away] for part in entries])
        parts = list(map(np.concatenate, zip(parts, received, strict=True)))
    # SciPy sorts by counting, which is several times faster than PETSc's COO interface.
    local = scipy.sparse.csr_array(
        (parts[2], (parts[0] - first, parts[1])), shape=(shape[0], widths.sum())
    )
    return from_rows(comm, shape, local.indptr, local.indices, local.data)


def from_rows(
    comm: MPI.Comm,
    shape: tuple[int, int],
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Return a matrix of the given local shape from its owned rows in CSR format."""
    indices = (array.astype(PETSc.IntType, copy=False) for array in (starts, columns))
    sizes = [(size, PETSc.DECIDE) for size in shape]
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, values), comm=comm)


def without_round_off(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy without the entries that are round-off beside the largest of their row.

    More than half of what `dS` couples in a CR space is such an entry.
    """
    starts, columns, values = matrix.getValuesCSR()
    new_starts = np.zeros_like(starts)
    # Compacting in place, some rows at a time, keeps the temporary arrays in the cache.
    for row in range(0, len(starts) - 1, 2048):
        bounds = starts[row : row + 2049]
        part, bounds = slice(bounds[0], bounds[-1]), bounds - bounds[0]
        sizes, lengths = np.abs(values[part]), np.diff(bounds)
        limits = 1e-13 * np.maximum.reduceat(sizes, bounds[:-1][lengths > 0])
        kept = np.flatnonzero(~(sizes <= limits.repeat(lengths[lengths > 0])))
        target = slice(new_starts[row], new_starts[row] + len(kept))
        columns[target], values[target] = columns[part][kept], values[part][kept]
        new_starts[row : row + 2049] = target.start + np.searchsorted(kept, bounds)
    rows = new_starts, columns[: new_starts[-1]], values[: new_starts[-1]]
    compact = PETSc.Mat().createAIJ(matrix.getSizes(), csr=rows, comm=matrix.comm)
    compact.setOption(PETSc.Mat.Option.USE_INODES, False)  # Few rows share their pattern now.
    return compact


def failure(solver: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> str | None:
    """Return why a finished solve cannot be trusted, or None if it can."""
    reason = solver.getConvergedReason()
    singular = "The matrix may be singular: check the Dirichlet conditions, and the data for NaN."
    if reason <= 0:
        advice = "Raise ksp_max_it, or choose a direct solver in petsc_options."
        if reason in _INDEFINITE:
            advice = INDEFINITE_ADVICE
        elif reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            advice = singular
        count = solver.getIterationNumber()
        return f"The solver failed with {_REASONS[reason]} after {count} iterations. {advice}"
    if not np.isfinite(solution.norm()):
        return f"The solution is not finite. {singular}"
    if solver.getType() == PETSc.KSP.Type.PREONLY:
        # A factorization reports success on a matrix that only round-off keeps from singular.
        correction, residual = solver.getOperators()[0].createVecs()
        solver.getOperators()[0].mult(solution, residual)
        residual.axpy(-1, rhs)
        ratio = residual.norm() / (rhs.norm() or 1.0)
        if ratio > 1e-6:
            # Poor conditioning leaves a large residual too, but one that hardly moves the solution.
            solver.getPC().apply(residual, correction)
            if not correction.norm() < 1e-2 * solution.norm():
                return f"The solver left a relative residual of {ratio:.1e}. {singular}"
    return None


def has_stalled(solver: PETSc.KSP) -> bool:
    """Return whether an iteration failed for a reason that a direct solver does not share."""
    reasons = PETSc.KSP.ConvergedReason
    stalls = reasons.DIVERGED_MAX_IT, reasons.DIVERGED_BREAKDOWN, reasons.DIVERGED_DTOL
    return solver.getConvergedReason() in stalls


def create_solver(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    """Return a KSP for a matrix."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    return solver


def solve_directly(
    matrix: PETSc.Mat, rhs: PETSc.Vec, solution: PETSc.Vec, factorization: str
) -> PETSc.KSP:
    """Solve by a factorization, and return its KSP."""
    solver = create_solver(matrix, unique_prefix(matrix.comm.tompi4py(), "direct"))
    with solver_errors(), options_set(solver.getOptionsPrefix(), direct_options(factorization)):
        solver.setFromOptions()
        solver.solve(rhs, solution)
    require_solution(solver, rhs, solution)
    return solver


def require_solution(solver: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
    """Raise on every rank unless a finished solve can be trusted."""
    if message := failure(solver, rhs, solution):
        raise SolverError(message)


@contextlib.contextmanager
def solver_errors() -> Iterator[None]:
    """Turn PETSc's own exceptions into `SolverError`."""
    try:
        yield
    except PETSc.Error as error:
        raise SolverError(f"The solver failed. Check petsc_options. PETSc says: {error}") from error
