"""The best solvers that we could build for Lagrange elements, from DOLFINx and PETSc."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import ufl
from dolfinx import fem

from benchmarks.workers.plane import COMM, JIT

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
#: One symmetric sweep, and a Galerkin coarse problem of degree 1.
TWO_LEVEL = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "ksp_norm_type": "natural",
    "ksp_max_it": 2_000,
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
} | {f"mg_coarse_{key}": value for key, value in MUMPS.items()}


#: The quantity of interest of a job, and the object that has solved it.
Result = tuple[float, Any]


def integral(form: ufl.Form) -> float:
    """Return the value of a functional."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def compiled(form: Any) -> Any:
    """Compile a form with the flags that our own forms get."""
    return fem.form(form, jit_options=JIT)


def matrix_of(a: ufl.Form, bcs: list, diagonal: float = 1.0) -> PETSc.Mat:
    """Assemble a bilinear form."""
    matrix = dolfinx.fem.petsc.assemble_matrix(compiled(a), bcs, diag=diagonal)
    matrix.assemble()
    return matrix


def configure(ksp: PETSc.KSP, V: Any, method: str, **more: Any) -> PETSc.KSP:
    """Make a KSP one of "mumps" and "two_level", with further options."""
    ksp.setOptionsPrefix(f"{method}_")
    if method == "two_level":
        coarse = fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape))
        prolongation = dolfinx.fem.petsc.interpolation_matrix(coarse, V)
        prolongation.assemble()
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, prolongation)
    database = PETSc.Options(f"{method}_")
    for key in database.getAll():  # An earlier job of this process may have left some.
        del database[key]
    for key, value in ((MUMPS if method == "mumps" else TWO_LEVEL) | more).items():
        database[key] = value
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp


def solver_of(matrix: PETSc.Mat, V: fem.FunctionSpace, method: str, **more: Any) -> PETSc.KSP:
    """Return a solver for a symmetric matrix."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    return configure(ksp, V, method, **more)


def newton(method: str, F: Any, w: Any, bcs: list, **more: Any) -> Any:
    """Return DOLFINx's Newton method with whole steps. Only MUMPS takes a list of functions."""
    options = {"snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
    problem = dolfinx.fem.petsc.NonlinearProblem(
        F, w, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options, jit_options=JIT
    )
    problem.solver.setUseEW(method == "two_level")
    configure(problem.solver.ksp, getattr(w, "function_space", None), method, **more)
    return problem


def solve(ksp: PETSc.KSP, load: PETSc.Vec, L: fem.Form, bcs: list, uh: fem.Function) -> None:
    """Add a form to a load, and solve under conditions with zero data."""
    dolfinx.fem.petsc.assemble_vector(load, L)
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(load, bcs)
    ksp.solve(load, uh.x.petsc_vec)
    uh.x.scatter_forward()
    with load.localForm() as local:
        local.set(0)
