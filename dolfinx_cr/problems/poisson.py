"""The Poisson problem, with diffusivity and reaction."""

from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.poisson_by_forms import ByForms
from dolfinx_cr.problems.poisson_by_reference import ByReference
from dolfinx_cr.problems.poisson_forces import PoissonForces
from dolfinx_cr.spaces.data import Value, scalar_type


class PoissonProblem:
    """The problem -div(κ∇u) + cu = f.

    It eliminates the unknowns inside the cells, and solves for the rest by CG. If that stalls, a
    direct solver takes over. On straight cells with cellwise constant κ and c, and with the modal
    basis, it needs no compiled form.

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
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        neumann: Iterable[tuple[Value, FacetChoice]] = (),
        diffusivity: Value = 1,
        reaction: Value = 0,
        eta: float | fem.Constant | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        self.data = Diffusion(V, f, bcs, neumann, diffusivity, reaction, eta)
        if self.data.parts.slips:
            raise TypeError(
                "PoissonProblem solves for each component alone, so it takes no slip condition. "
                "Write the form in UFL, and use LinearProblem."
            )
        prefix = unique_prefix(V.mesh.comm, "poisson")
        route = ByReference if self.data.suits_reference_matrices else ByForms
        self._route = route(self.data, prefix, chosen_options(V.mesh.comm, prefix, petsc_options))
        self._forces = PoissonForces(self.data)

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. If the problem is condensed, its unknowns are those of the edges."""
        return self._route.solver

    @property
    def strategy(self) -> Strategy:
        """Which way it solves, and why. It prints as a sentence."""
        return self._route.strategy

    @property
    def is_condensed(self) -> bool:
        """Whether only the unknowns of the edges are solved for."""
        return self.strategy.is_condensed

    def solve(self) -> fem.Function:
        """Return a new function with the solution for the present values of all data."""
        data = self.data
        self._forces.forget()
        data.update()
        uh = fem.Function(data.layout.space, name="u", dtype=scalar_type(data.mesh))
        self._route.solve(uh)
        self._forces.record(uh)
        return uh

    def force(self, facets: FacetChoice) -> Any:
        """Return -∫ κ∇u · n over some facets, for the last solution and its data.

        That is the heat, say, which leaves through them. It comes from the residual, and over the
        whole boundary it equals the integral of f - cu to round-off.

        Args:
            facets: Boundary facets or walls, chosen as for `dirichletbc`.

        Returns:
            A number, or for a vector field an array. It is the same on all ranks.
        """
        return self._forces(facets)
