"""The system as DOLFINx assembles it, for the forms and the options that need all of it."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.options import Options, direct_options, merged, options_for_tetrahedra
from dolfinx_cr.engine.solve import acceptance, refinement
from dolfinx_cr.engine.solve.compaction import balance_fields, without_round_off
from dolfinx_cr.engine.solver import Solver, SolverError
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import compile_forms
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.mesh import parallel

NULL_SPACE_ADVICE = (
    "The null space of the matrix is not one. In the modal and moment bases of CR elements, a "
    "vector of ones is not a constant function. Make the null space from the normalized "
    "dolfinx_cr.interpolate(1, V).x.petsc_vec, or use basis='nodal'."
)
OVERLOOKED_ADVICE = (
    "The iteration reports convergence, but the residual of a field is still large. Lower "
    "ksp_rtol, choose another preconditioner, or leave petsc_options out to get a direct solver."
)
_PETSC_RTOL = 1e-5


class _Scaling:
    """Lets a KSP solve A x = b with the factors of D A D. Powers of two in D leave b as it was."""

    def __init__(self, factors: np.ndarray) -> None:
        self._factors = factors

    def before(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array = b.array_r * self._factors

    def after(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array = b.array_r / self._factors
        x.array = x.array_r * self._factors


class FullMatrix:
    """DOLFINx's matrices and vectors for a form, and a KSP for them.

    Attributes:
        a: The compiled bilinear form, or the nested list of them.
        preconditioner: The compiled form of the preconditioner, or None.
        A: The matrix.
        P: The matrix of the preconditioner, or None.
        solver: The KSP.
        needs_refinement: Whether round-off may have spoiled the last solution.
    """

    def __init__(
        self, a: Any, P: Any, kind: Any, unknowns: Unknowns, compiler: Compiler, prefix: str
    ) -> None:
        """Compile the forms and allocate the matrices."""
        self._unknowns, self._prefix, self._is_blocked = unknowns, prefix, isinstance(a, Sequence)
        self.a, self.preconditioner = compile_forms(a, compiler), compile_forms(P, compiler)
        self.A, self.P = (
            form and dolfinx.fem.petsc.create_matrix(form, kind=kind)
            for form in (self.a, self.preconditioner)
        )
        for matrix, name in ((self.A, "A_"), (self.P, "P_mat_")):
            if matrix:
                matrix.setOptionsPrefix(prefix + name)
        self._is_nested = self.A.getType() == PETSc.Mat.Type.NEST
        self._values = [fem.Function(V, dtype=PETSc.ScalarType) for V in unknowns.spaces]
        self._state, self.needs_refinement, self._is_compact = None, False, False
        self.hold(unknowns)

    def hold(self, unknowns: Unknowns) -> None:
        """Take the fixed unknowns from these, for the next assembly."""
        self._unknowns, self._bcs = unknowns, []
        unknowns.assign(unknowns.fixed, self._values)
        for values in self._values:
            dofs = np.flatnonzero(values.x.array).astype(np.int32)
            is_held = parallel.anywhere(unknowns.comm, len(dofs))
            self._bcs.append(
                [fem.dirichletbc(values, [dofs, dofs], values.function_space)] * is_held
            )

    def configure(self, chosen: Options, solver: Solver, as_given: bool, is_definite: bool) -> None:
        """Set up a KSP. Unless `as_given`, it factors a scaled copy without the zeros."""
        self.solver, self._is_definite = solver, is_definite and petsc.WIDTH == 1
        self._has_chosen_method = "ksp_type" in chosen
        defaults: dict[str, Any] = {"ksp_atol": 0}
        if "pc_type" not in chosen and chosen.get("ksp_type", "preonly") == "preonly":
            defaults |= direct_options("cholesky" if self._is_definite else "lu")
        elif is_definite:
            defaults |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-12}
        is_solid = any(V.mesh.topology.dim == 3 for V in self._unknowns.spaces)
        if is_solid and chosen.get("pc_type", "lu") in ("lu", "cholesky"):
            defaults |= options_for_tetrahedra(self._unknowns.comm, self.A.getSize()[0])
        solver.setPreSolve(None)
        solver.setPostSolve(None)
        solver.configure(self.A, self._prefix, merged(defaults, chosen), P=self.P)
        is_plain = "aij" in self.A.getType() and "baij" not in self.A.getType()
        is_direct = self._is_factored and solver.getType() == "preonly"
        self._is_compact = is_direct and not as_given and (is_plain or self._is_nested)

    def trial_iteration(self) -> dict[str, Any]:
        """Return the options of an iteration for one enriched field, or none for other systems.

        What keeps such a field on the full matrix is strong advection, which suits an incomplete
        factorization, or the penalty of a solid at degree 1, which suits multigrid.
        """
        V, *others = self._unknowns.spaces
        if others or V.ufl_element().is_mixed or not enriched_parts(V.ufl_element()):
            return {}
        options = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 1_000, "pc_type": "asm"}
        if V.ufl_element().embedded_subdegree > 1 or V.value_shape != (3,):
            return options
        points = fem.Function(V, dtype=PETSc.ScalarType)
        points.interpolate(lambda x: x)
        self.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points.x.petsc_vec))
        return options | {"pc_type": "gamg"}

    @property
    def _is_factored(self) -> bool:
        """Whether the preconditioner is a factorization of the matrix itself."""
        return self.solver.getPC().getType() in ("lu", "cholesky") and self.P is None

    def name_fields(self, names: list[str]) -> None:
        """Tell a field-split preconditioner the blocks of a nested matrix."""
        if self._is_nested and not self._is_compact:
            self.solver.getPC().setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

    def assemble(self) -> None:
        """Assemble the matrices."""
        for matrix, form in ((self.A, self.a), (self.P, self.preconditioner)):
            if matrix:
                matrix.zeroEntries()
                dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=list(chain(*self._bcs)))
                matrix.assemble()
        self._state = self.A.stateGet()

    @property
    def is_assembled(self) -> bool:
        """Whether the matrix is as the last assembly left it."""
        return bool(self._state == self.A.stateGet())

    @property
    def has_null_space(self) -> bool:
        """Whether a script has given the matrix one."""
        return bool(self.A.getNullSpace() or self.A.getTransposeNullSpace())

    def prepare(self, may_be_singular: bool) -> None:
        """Give the KSP the assembled matrix."""
        matrix, comm, fields = self.A, self._unknowns.comm, self._unknowns.fields
        scales: np.ndarray | float = 1.0
        if self._is_compact:
            self.solver.reset()
            plain = matrix.convert("aij", PETSc.Mat()) if self._is_nested else matrix
            matrix = without_round_off(plain, fields)
            scales = balance_fields(matrix, self._unknowns)
            scaling = _Scaling(scales)
            self.solver.setPreSolve(scaling.before)
            self.solver.setPostSolve(scaling.after)
            if self._is_definite:
                matrix.setOption(PETSc.Mat.Option.SPD, True)
            PETSc.KSP.setOperators(self.solver, self.A, matrix)
        if may_be_singular or self.has_null_space:
            self.solver.options = {"mat_mumps_icntl_24": 1, **self.solver.options}
        self._solution, self._rhs = matrix.createVecs()
        diagonal = np.where(self._unknowns.fixed, 0, np.abs(matrix.getDiagonal().array_r))
        # The functions of a basis differ in scale, as those of the facets do not.
        contrast = acceptance.contrast(comm, diagonal) / 1e3
        diagonal = diagonal / scales**2
        self._round_off = acceptance.RoundOffTest(comm, diagonal, contrast)
        self._require_null_space(diagonal)

    def _require_null_space(self, diagonal: np.ndarray) -> None:
        pairs = (self.A.getNullSpace(), "mult"), (self.A.getTransposeNullSpace(), "multTranspose")
        for space, product in (pair for pair in pairs if pair[0]):
            self._solution.set(1)
            for vector in [self._solution] * space.hasConstant() + space.getVecs():
                getattr(self.A, product)(vector, self._rhs)
                image, reach = self._rhs.norm(), vector.norm()
                # Random signs show how large an image is that does not cancel.
                signs = np.random.default_rng(0).choice([-1, 1], len(diagonal))
                noise = vector.duplicate()
                noise.array = vector.array_r * signs
                getattr(self.A, product)(noise, self._rhs)
                if not (reach and image <= 1e-6 * self._rhs.norm()):
                    raise ValueError(NULL_SPACE_ADVICE)

    def lifted(self, load: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """Return a load less the action of the known values, with zeros at the fixed unknowns."""
        unknowns = self._unknowns
        if known is not None:
            unknowns.assign(known, self._values)
            vectors = [
                la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, load.dtype)
                for V in unknowns.spaces
            ]
            for vector, row in zip(
                vectors, self.a if self._is_blocked else [[self.a]], strict=True
            ):
                fem.apply_lifting(vector.array, row, bcs=self._bcs)
                vector.scatter_reverse(la.InsertMode.add)
            load = load + unknowns.join([vector.array for vector in vectors])
        return np.where(unknowns.fixed, 0, load)

    def solve(self, load: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """Return the solution. The known values stay out of the residual, whose units differ."""
        rhs, solution, solver = self._rhs, self._solution, self.solver
        rhs.array = lifted = self.lifted(load, known)
        if solver.getType() == "preonly" and not (self._is_factored or self._has_chosen_method):
            # Our default of no iteration was meant for a factorization of the matrix itself.
            solver.setType(PETSc.KSP.Type.GMRES)
            solver.setNormType(PETSc.KSP.NormType.DEFAULT)
            solver.setTolerances(rtol=1e-10 if solver.rtol == _PETSC_RTOL else None)
        if solver.getInitialGuessNonzero():
            solution.array = np.where(self._unknowns.fixed, 0, solution.array_r)
        solver.run(rhs, solution)
        solver.require_success(rhs, solution)
        result = solution.array_r.copy()
        # With a null space, PETSc leaves the part of the load that does not fit in the residual.
        is_claimed = solver.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if is_claimed and not self.has_null_space:
            self._accept_iteration(lifted, result)
        # An iteration has the accuracy that its options ask for, and a null space has no energy.
        self.needs_refinement = False
        if solver.getType() == "preonly" and self._is_factored:
            is_left = solver.leftover(rhs, solution) is not None
            self.needs_refinement = is_left or (
                self._round_off.fails(lifted, result) and not self.has_null_space
            )
        return result if known is None else np.where(self._unknowns.fixed, known, result)

    def _accept_iteration(self, rhs: np.ndarray, x: np.ndarray) -> None:
        """Solve again for the fields that the norm of an iteration has overlooked, or raise."""
        solver, (vector, result) = self.solver, self.A.createVecs()

        def multiply(array: np.ndarray) -> np.ndarray:
            vector.array = array
            solver.getOperators()[0].mult(vector, result)
            return result.array_r.copy()

        def solve(residual: np.ndarray, reduction: float) -> np.ndarray | None:
            vector.array = residual
            result.set(0)
            with refinement.counted_once(solver):
                solver.run(vector, result)
            return result.array_r.copy() if solver.getConvergedReason() > 0 else None

        norms = acceptance.FieldNorms(self._unknowns.comm, self._unknowns.fields)
        # The script's norm may differ much from ours, so only a gross failure counts.
        limit = max(solver.rtol, acceptance.EPS) ** 0.5
        if not acceptance.is_accepted(norms, multiply, rhs, x, limit, solve, norms(rhs)):
            raise SolverError(OVERLOOKED_ADVICE)

    def set_guess(self, array: np.ndarray) -> None:
        """Set the start of an iteration whose options ask for one."""
        self._solution.array = array
