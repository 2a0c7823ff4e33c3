"""The solver of a condensed operator, which chooses between iterating and factoring."""

from typing import Any, Literal

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import CondensedOperator, NotCondensable
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.engine.options import Options, direct_options, merged, options_for_tetrahedra
from dolfinx_cr.engine.solve import acceptance, refinement
from dolfinx_cr.engine.solve.saddle_point import SaddlePoint
from dolfinx_cr.engine.solve.two_level import TwoLevel
from dolfinx_cr.engine.solver import (
    INDEFINITE,
    INDEFINITE_ADVICE,
    Solver,
    SolverError,
    StallTest,
    Strategy,
)

#: "definite" iterates, and takes an indefinite matrix for an error. "penalized" factors a matrix
#: that a large penalty is meant to make definite.
Preference = Literal["auto", "iterate", "definite", "factor", "penalized"]

#: Up to this many unknowns, a factorization costs next to nothing.
SMALL = 2_000
#: Above this condition number of the blocks of single facets, the iteration is too slow.
STIFF = 300
#: An operator that has taken this many iterations is factored for its further solves.
REUSE = 60
#: By the dimension of the cells, the most unknowns for which a factorization pays if it serves many
#: solves, or spares a slow iteration. On tetrahedra its cost grows with their square.
WORTH_FACTORING = {2: 1_000_000, 3: 30_000}
_CLAIMS = PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.CONVERGED_ATOL


def _tolerance(operator: CondensedOperator) -> float:
    """Return the factor by which an iteration reduces the error."""
    layout = operator.layout
    if layout.degree > 8:
        return 1e-13  # The first error, that of the lifted Dirichlet data, grows with p.
    highest, cells = (2, 10_000) if layout.facets.dimension == 2 else (4, 5_000)
    if layout.degree <= highest and layout.facets.cell_map.size_global > cells:
        return 1e-10  # No mesh that fits in memory has a discretization error below this.
    return 1e-12


def must_iterate(vectors: FacetVectors, options: Options, preference: Preference) -> bool:
    """Return whether a matrix on tetrahedra is to be iterated on, even if that takes many steps."""
    if (
        vectors.facets.dimension == 2
        or "pc_type" in options
        or options.get("ksp_type") == "preonly"
    ):
        return False
    is_large = vectors.comm.allreduce(vectors.owned // petsc.WIDTH) > WORTH_FACTORING[3]
    return is_large or preference == "iterate"


class FacetSolver:
    """Solves with a condensed operator.

    Attributes:
        operator: The operator.
        solver: The KSP in use.
        strategy: Whether that iterates, and why.
        needs_refinement: Whether round-off may have spoiled the last solution.
    """

    def __init__(
        self,
        operator: CondensedOperator,
        prefix: str,
        options: Options,
        preference: Preference,
        has_fallback: bool = False,
    ) -> None:
        """Choose the method. With `has_fallback`, a large factorization is `NotCondensable`."""
        self.operator, self._prefix, self._preference = operator, prefix, preference
        # A failure is ours to handle, and then to raise.
        self._options = {k: v for k, v in options.items() if k != "ksp_error_if_not_converged"}
        # A limit on the iterations asks for an iteration only where the caller has asked for one.
        choices = {"ksp_type", "pc_type"} | (set() if preference == "auto" else {"ksp_max_it"})
        self._is_free = not choices & options.keys()
        self._rhs, _ = operator.vectors.create()
        self._solution, self._values = operator.vectors.create()
        self._spent, self.needs_refinement, self._skips_pivoting = 0, False, False
        self._two_level: TwoLevel | None = None
        self._diagonal = np.abs(operator.matrix.diagonal())
        self._dimension = operator.layout.facets.dimension
        self._saddle_point = SaddlePoint(operator) if operator.stiff_modes else None
        self._lifting: np.ndarray | float = 0.0
        may_factor = not must_iterate(operator.vectors, options, preference)
        self._gives_way = has_fallback and not may_factor and self._is_free
        comm, width = operator.vectors.comm, operator.kernels.components
        bubbles = operator.vectors.start[: operator.vectors.owned_facets, None] + np.arange(width)
        sizes = np.where(operator.fixed[bubbles], 0, self._diagonal[bubbles])
        # Components may have any units, so each is compared with itself.
        contrast = max(acceptance.contrast(comm, column) for column in sizes.T)
        stiff = self._saddle_point.stiff_diagonal() if self._saddle_point else 0
        self._round_off = acceptance.RoundOffTest(comm, self._diagonal + stiff, contrast)
        # The equations of coupled fields may have any sign and size, so only an attempt tells
        # whether the iteration suits them.
        is_coupled = width > petsc.WIDTH and not operator.matrix.is_symmetric

        if "pc_type" in options:
            settings = merged(self._krylov_options(), self._options)
            self.solver = Solver().configure(operator.matrix.assembled(), prefix, settings)
            self.strategy = Strategy(True, self.solver.getType() != "preonly", "the options say so")
        elif preference == "penalized" and may_factor:
            self._factor("it holds a large penalty on a constraint", is_definite=True)
        elif options.get("ksp_type") == "preonly":
            self._factor("the options say so")
        elif preference == "factor" and may_factor:
            self._factor("it is needed for many solves")
        elif preference == "auto" and self._is_free and self._rhs.getSize() <= SMALL:
            self._factor("it is small")
        elif (
            preference == "auto"
            and self._is_free
            and may_factor
            and not is_coupled
            and operator.matrix.typical_conditioning() > STIFF
        ):
            reason = "its parts differ much in stiffness, as in a nearly incompressible solid"
            self._factor(reason, is_definite=True)
        elif operator.matrix.prepare(may_be_negative=is_coupled):
            self._set_up_iteration()
        elif preference == "definite":
            raise SolverError(INDEFINITE_ADVICE)
        else:
            self._factor("it is not positive definite")

    def _krylov_options(self) -> dict[str, Any]:
        # Both norms measure the error. That of CG is the energy norm.
        method = {"ksp_type": "cg", "ksp_norm_type": "natural"}
        if not self.operator.matrix.is_symmetric:
            method = {"ksp_type": "gmres", "ksp_pc_side": "left"}
        return method | {"ksp_rtol": _tolerance(self.operator), "ksp_atol": 0, "ksp_max_it": 10_000}

    def _set_up_iteration(self) -> None:
        matrix, settings = self.operator.matrix, merged(self._krylov_options(), self._options)
        self._two_level = TwoLevel(self.operator, self._prefix, self._options)
        stall = StallTest(self._rhs.getSize(), self._dimension, bool(self._saddle_point))
        tests = [stall] * self._is_free
        if self._saddle_point:
            parts = self._two_level, self._prefix, self._options
            self.solver = self._saddle_point.create_solver(*parts, tests)
            kind = "nearly incompressible, so MINRES on a saddle point"
        else:
            self.solver = Solver().configure(matrix.shell(), self._prefix, settings)
            self.solver.getPC().setType(PETSc.PC.Type.PYTHON)
            self.solver.getPC().setPythonContext(petsc.WeakContext(self._two_level))
            for test in tests:
                self.solver.addConvergenceTest(test)
            kind = "symmetric, so CG" if matrix.is_symmetric else "not symmetric, so GMRES"
        self.strategy = Strategy(
            True, True, f"it is {kind}" if self._is_free else "the options say so"
        )

    def _factor(self, reason: str, is_definite: bool = False) -> None:
        if self._gives_way:
            raise NotCondensable("advection dominates")
        self._two_level = None
        operator, layout = self.operator, self.operator.layout
        # 2 is MUMPS's AMF ordering, which gives these matrices the fewest operations in its time.
        defaults = direct_options("cholesky") | {"mat_mumps_icntl_7": 2}
        if self._dimension == 3:
            defaults |= options_for_tetrahedra(operator.vectors.comm, self._rhs.getSize())
        if not (layout.is_variable or operator.has_jumps):
            # All unknowns of a facet then have the same neighbours, which shortens the analysis.
            defaults["mat_mumps_icntl_15"] = (
                -layout.facet_size(layout.degree) * operator.kernels.components // petsc.WIDTH
            )
        package = (defaults | self._options).get("pc_factor_mat_solver_type")
        # MUMPS reads only the upper half of a symmetric matrix.
        is_half = operator.matrix.is_symmetric and petsc.WIDTH == 1 and package == "mumps"
        is_half &= self._options.get("ksp_type", "preonly") == "preonly"
        matrix = operator.matrix.assembled(is_half and not self._saddle_point)
        if self._saddle_point:
            matrix.axpy(1, self._saddle_point.stiff_matrix())
        # That spares the search for pivots. Their signs tell afterwards whether it was true.
        self._skips_pivoting = is_half and is_definite
        if self._skips_pivoting:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        settings = merged(defaults | ({} if is_half else {"pc_type": "lu"}), self._options)
        self.solver = Solver().configure(matrix, self._prefix, settings)
        self.strategy = Strategy(True, self.solver.getType() != "preonly", reason)

    def _times(self, x: np.ndarray) -> np.ndarray:
        """Return the product of the matrix with the reals of a vector, divided by the diagonal."""
        vector, product = self._rhs.duplicate(), self._rhs.duplicate()
        petsc.as_reals(vector.array)[:] = x
        self.operator.matrix.mult(None, vector, product)
        return petsc.as_reals(product.array_r) / self._diagonal

    def _is_accepted(self, tolerance: float) -> bool:
        """Return whether each component of a converged iteration has a small backward error.

        The norm of an iteration shows only the component with the largest numbers, and that of
        GMRES says little where the sweeps are unstable. Components that fail are solved for again.
        """
        width = self.operator.kernels.components
        if self._saddle_point:
            return self._saddle_point.is_solved(tolerance)
        if self.operator.matrix.is_symmetric and width == petsc.WIDTH:
            return True  # CG has measured the error of the one component in the energy norm.
        rhs, x = (petsc.as_reals(vector.array) for vector in (self._rhs, self._solution))
        norms = acceptance.FieldNorms(
            self.operator.vectors.comm, np.arange(len(x)) % width // petsc.WIDTH
        )

        def solve(residual: np.ndarray, reduction: float) -> np.ndarray | None:
            load, correction = self._rhs.duplicate(), self._rhs.duplicate()
            petsc.as_reals(load.array)[:] = residual * self._diagonal
            self.solver.setTolerances(rtol=max(tolerance, 0.01 * reduction))
            with refinement.counted_once(self.solver):
                self.solver.run(load, correction)
            has_converged = self.solver.getConvergedReason() > 0
            return petsc.as_reals(correction.array_r).copy() if has_converged else None

        rhs = rhs / self._diagonal
        return acceptance.is_accepted(norms, self._times, rhs, x, 100 * tolerance, solve, norms(x))

    def _why_not_iterate(self, tolerance: float) -> str | None:
        """Return why the iteration that has just ended must give way, if it must."""
        reason, count = self.solver.getConvergedReason(), self.solver.getIterationNumber()
        if reason in INDEFINITE:
            return None if self._preference == "definite" else "it is not positive definite"
        if reason < 0:
            return f"the iteration stalled, and was given up after {count} steps"
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL:
            # The user's absolute tolerance stands for the reduction that it has brought about.
            tolerance = max(tolerance, self.solver.atol / (self._solution.norm() or 1.0))
        if not self._is_accepted(max(tolerance, 1e-14)):
            cause = "round-off is large" if self._saddle_point else "advection dominates"
            return f"the sweeps are unstable, as they are where {cause}"
        return None

    def _has_positive_pivots(self) -> bool:
        is_factored = self.solver.getConvergedReason() > 0
        return is_factored and self.solver.getPC().getFactorMatrix().getMumpsInfog(12) == 0

    def _run_once(self) -> None:
        if self._saddle_point is None:
            self.solver.run(self._rhs, self._solution)
        elif self._two_level:
            self._saddle_point.run(self._rhs, self._solution, self._lifting)
        else:
            rhs = self._rhs.duplicate()
            rhs.array = self._rhs.array_r - self._saddle_point.lifted_load(self._lifting)
            self.solver.run(rhs, self._solution)

    def _run(self, tolerance: float | None) -> None:
        rhs = self._rhs
        is_reused = self._spent >= REUSE and rhs.getSize() <= WORTH_FACTORING[self._dimension]
        if self._two_level and self._is_free and is_reused and not self._gives_way:
            self._factor("it serves many solves", is_definite=True)
        if not self._two_level:
            self._run_once()
            if self._skips_pivoting and not self._has_positive_pivots():
                self._factor("it is not positive definite")
                self._run_once()
            return
        usual = self.solver.rtol
        wanted = usual if tolerance is None or "ksp_rtol" in self._options else tolerance
        if self._saddle_point and tolerance is not None:
            # The caller finds the pressure as C⁻¹ B u, which magnifies the error of u.
            wanted = max(wanted * self._saddle_point.compliance, 1e-14)
        self.solver.setTolerances(rtol=wanted)
        self._run_once()
        self._spent += self.solver.getIterationNumber() * (tolerance is None)
        # Of a method that the user has chosen, only a claim of success is examined.
        is_examined = self._is_free or self.solver.getConvergedReason() in _CLAIMS
        is_finite = np.isfinite(rhs.norm(PETSc.NormType.NORM_1))
        reason = self._why_not_iterate(wanted) if is_examined and is_finite else None
        self.solver.setTolerances(rtol=usual)
        if reason and not self._is_free:
            raise SolverError(
                f"The iteration reports convergence, but its residual is large: {reason}. Leave "
                "ksp_type and ksp_max_it out, so that a direct solver can take over."
            )
        if reason:
            self._factor(reason)
            self._run_once()

    def solve(
        self,
        loads: list[np.ndarray],
        known: np.ndarray | None,
        facet_loads: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        """Solve, and overwrite the cell loads with the coefficients and jumps of the cells.

        Args:
            loads: The loads of the cells of each group.
            known: The values of the fixed entries in a facet vector with ghosts, or None.
            facet_loads: Further loads on the owned facet unknowns.
            tolerance: The factor by which to reduce the error, if not as far as possible.

        Returns:
            The facet unknowns with their ghosts, in an array that the next solve overwrites.
        """
        operator, values = self.operator, self._values
        operator.condense(loads, known, self._rhs)
        rhs = petsc.as_reals(self._rhs.array)
        if facet_loads is not None:
            rhs += np.where(operator.fixed[: len(rhs)], 0, facet_loads)
        values[operator.fixed_entries] = 0
        if self._saddle_point:
            self._lifting = self._saddle_point.lifting(known)
        self._run(tolerance)
        self.solver.require_success(self._rhs, self._solution)
        self.needs_refinement = self._round_off.fails(rhs, values[: len(rhs)])
        self._solution.ghostUpdate()
        if known is not None:
            values += known
        operator.recover(loads, values)
        return values
