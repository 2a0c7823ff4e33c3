"""The two solvers of a condensed operator: the two-level iteration, and the factorization."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.options import direct_options, merged, options_for_factors
from dolfinx_cr.engine.petsc import WIDTH
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.policy import NOT_DEFINITE, Policy
from dolfinx_cr.engine.solve.two_level import TwoLevel
from dolfinx_cr.engine.solver import Solver, StallTest

#: The growth of CG's residual at which a solid is factored, as a nearly incompressible one must be.
_GROWTH = 10


def _tolerance(operator: CondensedOperator) -> float:
    """Return the factor by which an iteration reduces the error."""
    layout = operator.layout
    if layout.degree > 8:
        return 1e-13  # The first error, that of the lifted Dirichlet data, grows with p.
    highest, cells = (2, 10_000) if layout.facets.dimension == 2 else (4, 5_000)
    if layout.degree <= highest and layout.facets.cell_map.size_global > cells:
        return 1e-10  # No mesh that fits in memory has a discretization error below this.
    return 1e-12


def _krylov_options(operator: CondensedOperator) -> dict[str, Any]:
    # Both norms measure the error. That of CG is the energy norm.
    method = {"ksp_type": "cg", "ksp_norm_type": "natural"}
    if not operator.matrix.is_symmetric:
        method = {"ksp_type": "gmres", "ksp_pc_side": "left"}
    return method | {"ksp_rtol": _tolerance(operator), "ksp_atol": 0, "ksp_max_it": 10_000}


def _components(operator: CondensedOperator) -> np.ndarray:
    """Return the scalar component of each owned facet unknown."""
    count = operator.kernels.components // WIDTH
    return np.tile(np.arange(count, dtype=np.int8), operator.vectors.owned // WIDTH // count)


class FacetIteration(CheckedSolver):
    """CG or GMRES with the two-level preconditioner."""

    _is_ours = True

    def __init__(self, operator: CondensedOperator, policy: Policy) -> None:
        """Set up, or raise `WayFailed`."""
        diagonal = np.abs(operator.matrix.diagonal()[::WIDTH])
        self._two_level = TwoLevel(operator, policy.prefix, policy.options)
        options = merged(_krylov_options(operator), policy.own_options)
        ksp = Solver().configure_for(
            self._two_level, len(diagonal), policy.mesh.comm, policy.prefix, options
        )
        super().__init__(ksp, policy, _components(operator), diagonal)
        if policy.may_switch:
            size, dimension = self._rhs.getSize(), policy.mesh.topology.dim
            is_symmetric = operator.matrix.is_symmetric
            # The few large eigenvalues that jumps in a scalar's diffusivity cause do little harm.
            is_impatient = is_symmetric and self._norms.count > 1 and policy.prefers_factors
            growth = _GROWTH if is_impatient else np.inf
            ksp.addConvergenceTest(StallTest(size, dimension, growth=growth))
            policy.reason = (
                "it is symmetric, so CG" if is_symmetric else "it is not symmetric, so GMRES"
            )


class Factorization(CheckedSolver):
    """MUMPS on the facet matrix, or whatever a `pc_type` says."""

    def __init__(
        self, operator: CondensedOperator, policy: Policy, bordered: PETSc.Mat | None = None
    ) -> None:
        """Assemble the matrix, unless it is given with a border of shared unknowns."""
        chosen, layout = policy.own_options, operator.layout
        is_symmetric = operator.matrix.is_symmetric and WIDTH == 1
        defaults = direct_options("cholesky" if is_symmetric else "lu")
        if "pc_type" in chosen:
            defaults = _krylov_options(operator)
        elif bordered is None:
            # 2 is MUMPS's AMF ordering, which gives these matrices the fewest operations in its
            # time.
            defaults["mat_mumps_icntl_7"] = 2
            if not (layout.is_variable or operator.has_jumps):
                # All unknowns of a facet have the same neighbours, which shortens the analysis.
                block = layout.facet_size(layout.degree) * operator.kernels.components // WIDTH
                defaults["mat_mumps_icntl_15"] = -block
        options = merged(defaults, chosen)
        # MUMPS reads only the upper half of a symmetric matrix.
        is_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
        is_cholesky = is_symmetric and is_mumps and options["ksp_type"] == "preonly"
        is_cholesky &= "pc_type" not in chosen
        self._is_half = is_cholesky and bordered is None
        matrix = operator.matrix.assembled(self._is_half) if bordered is None else bordered
        if is_cholesky:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        elif "pc_type" not in chosen:
            options["pc_type"] = "lu"
        # Declaring the matrix positive definite lets MUMPS skip pivoting. `_run` checks for
        # negative pivots, and then factors again with pivoting.
        seems_definite = policy.has_iterated or operator.is_penalized
        self._skips_pivoting = (
            self._is_half
            and seems_definite
            and policy.reason != NOT_DEFINITE
            and policy.preference != "reuse"
        )
        if self._skips_pivoting:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        options |= options_for_factors(policy.mesh, matrix.getSize()[0]) | chosen
        ksp = Solver().configure(matrix, policy.prefix, options)
        self._signed_diagonal = matrix.getDiagonal().array_r.copy()
        fields = _components(operator)
        # The shared unknowns count as one more field.
        extra = len(self._signed_diagonal) - len(fields)
        fields = np.pad(fields, (0, extra), constant_values=operator.kernels.components // WIDTH)
        super().__init__(ksp, policy, fields, np.abs(self._signed_diagonal))

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.ksp
        ksp.run(rhs, x)
        if self._skips_pivoting:
            self._skips_pivoting = False
            if ksp.getConvergedReason() < 0 or ksp.getPC().getFactorMatrix().getMumpsInfog(12):
                ksp.getOperators()[0].setOption(PETSc.Mat.Option.SPD, False)
                ksp.refactor({})
                self._policy.reason = NOT_DEFINITE
                ksp.run(rhs, x)

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        super()._product(x, y)
        if self._is_half:
            self.ksp.getOperators()[0].multTransposeAdd(x, y, y)
            y.array -= self._signed_diagonal * x.array_r
