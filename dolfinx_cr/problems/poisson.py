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
    """The diffusion problem -div(κ∇u) + cu = f, for which you write no form.

    It is the fastest way to solve this equation, and the error bounds and estimates take it. It
    eliminates the unknowns inside the cells, and solves for those of the facets by conjugate
    gradients. If that iteration stalls, a direct solver takes over. Nothing has to be compiled if
    the cells are straight triangles in the plane, and κ and c are constant in each cell.

    If neither Dirichlet data nor a reaction fixes the constant in u, the solution has zero mean.
    The source and the boundary fluxes must then add up to zero, or you get an error.

    Args:
        V: A CR space. The components of a vector field are independent problems.
        f: The source. It may be a number, a tuple, a `Constant`, a `Function`, a UFL expression, or
            a Python function that takes the array x of shape (3, points).
        bcs: Dirichlet conditions from `dirichletbc`.
        neumann: A list of pairs (g, facets) for the condition κ∇u · n = g. The facets are chosen as
            for `dirichletbc`. The rest of the boundary has zero flux. For a Robin condition, write
            the form and use `LinearProblem`.
        diffusivity: The coefficient κ, a positive scalar or a symmetric positive definite tensor.
            It may be given in the same ways as f.
        reaction: The coefficient c, zero or positive, likewise.
        eta: A number η that sets the penalty on the jumps across an edge F to η / |F|. The default
            penalty is safe on every mesh.
        petsc_options: Options of PETSc's linear solver, the KSP. A `pc_type` replaces our
            preconditioner.

    Attributes:
        data: The problem's data, which `estimate_error` reads.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        cold = cr.dirichletbc(0.0, V, facets=lambda x: np.isclose(x[0], 0))
        heated = [(6.0, lambda x: np.isclose(x[0], 1))]
        uh = cr.PoissonProblem(V, 0.0, bcs=[cold], neumann=heated, diffusivity=2).solve()
        print(f"{cr.evaluate(uh, [(1.0, 0.4)])[0]:.6f}")  # 3.000000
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
        """PETSc's linear solver. If the problem is condensed, it has the facets' unknowns."""
        return self._route.solver

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the problem is solved, and why."""
        return self._route.strategy

    @property
    def is_condensed(self) -> bool:
        """Whether the unknowns inside the cells are eliminated before the solve."""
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
        """Return the heat, or whatever diffuses, that leaves through some facets.

        It is -∫ κ∇u · n, for the last solution and its data. The value comes from the residual, so
        over the whole boundary it equals the integral of f - cu to round-off.

        Args:
            facets: Facets of the boundary, or facets inside the domain that have Dirichlet data.
                They are chosen as for `dirichletbc`.

        Returns:
            A number, or for a vector field an array. It is the same on all ranks.
        """
        return self._forces(facets)
