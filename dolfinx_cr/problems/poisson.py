"""The Poisson problem, with diffusivity and reaction."""

from collections.abc import Iterable

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_cr.engine.petsc import Options
from dolfinx_cr.mesh.tags import Facets
from dolfinx_cr.problems.assembled import AssembledPath
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.tuned import TunedPath
from dolfinx_cr.spaces.data import Value, scalar_type


class PoissonProblem:
    """The problem -div(κ∇u) + cu = f.

    On straight cells with cellwise constant κ and c, and with the modal basis, it takes the tuned
    path: static condensation and a two-level CG solver. Otherwise it assembles UFL forms and uses
    the low-order preconditioner. If either iteration stalls, a direct solver takes over.

    Where neither Dirichlet data nor reaction fixes the constant, the solution has zero mean, and
    data that does not add up to zero is an error.

    Args:
        V: A CR space. The components of a vector field are independent problems.
        f: A number, tuple, `Constant`, `Function`, UFL expression or NumPy callable of x.
        bcs: Conditions from `dirichletbc`.
        neumann: Pairs of a flux κ∇u · n and its facets. The rest of the boundary has zero flux.
        diffusivity: κ, a positive scalar or a symmetric positive definite tensor.
        reaction: c, zero or positive.
        eta: Sets the penalty to η / |F|, in place of the default that is safe on every mesh.
        petsc_options: Options of the KSP. A `pc_type` replaces our preconditioner.

    Attributes:
        data: The problem's data, which `estimate_error` reads.
        is_condensed: Whether the problem takes the tuned path.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        neumann: Iterable[tuple[Value, Facets]] = (),
        diffusivity: Value = 1,
        reaction: Value = 0,
        eta: float | fem.Constant | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        self.data = Diffusion(V, f, bcs, neumann, diffusivity, reaction, eta)
        self.is_condensed = self.data.suits_reference_matrices
        self._path = (TunedPath if self.is_condensed else AssembledPath)(self.data, petsc_options)

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. On the tuned path its unknowns are those of the edges."""
        return self._path.solver

    def solve(self) -> fem.Function:
        """Return a new function with the solution for the present values of all data."""
        data = self.data
        data.update()
        uh = fem.Function(data.layout.space, name="u", dtype=scalar_type(data.mesh))
        self._path.solve(uh)
        return uh
