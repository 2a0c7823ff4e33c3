"""The exceptions of solvers, and the advice that goes with them."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from dolfinx_cr.engine import interrupts

NOT_DEFINITE = "it is not positive definite"
INDEFINITE_ADVICE = (
    "The matrix is not positive definite, as CG needs. If you gave eta, it is too small: raise it, "
    "or leave it out to get a safe penalty."
)
SINGULAR_ADVICE = (
    "The matrix is singular, or too nearly so for this precision. Check that Dirichlet conditions "
    "or other terms fix every constant and rigid motion, and that no net flux enters an enclosed "
    "incompressible material."
)
NOT_FINITE_ADVICE = "The {} holds NaN or infinite values. Check the data and the coefficients."


class SolverError(RuntimeError):
    """The exception that all ranks raise when a solver has not found the solution.

    Its message names the likely cause, and what to try.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3)
        uh, v = cr.interpolate(0.5, V), ufl.TestFunction(V)
        try:
            cr.NonlinearProblem(ufl.inner(uh**2 + 1, v) * ufl.dx, uh).solve()
        except cr.SolverError:
            print("no real solution")  # no real solution
    """


class Unsuitable(SolverError):
    """Raised on all ranks where one solver has failed, and the next in the plan may succeed.

    Attributes:
        reason: What the strategy says if the next takes over. Otherwise the user gets the message.
    """

    def __init__(self, reason: str, message: str = "") -> None:
        super().__init__(message or f"The solver that was asked for has failed: {reason}.")
        self.reason = reason


class NotCondensable(Unsuitable):
    """Raised on all ranks where no solver of the condensed matrix can succeed."""


@contextlib.contextmanager
def solver_errors() -> Iterator[None]:
    """Guard a call to PETSc. Its exceptions become `SolverError`, and Ctrl-C comes after it."""
    try:
        with interrupts.delayed():
            yield
    except (PETSc.Error, SystemError) as error:
        # The cause is what a callback has raised, or for slepc4py's SystemError PETSc's own error.
        said: BaseException = error
        while said.__cause__:
            said = said.__cause__
        raise SolverError(f"The solver failed. Check petsc_options. PETSc says: {said}") from error
