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
from dolfinx_cr.engine.options import Options, direct_options, merged, options_for_factors
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.compaction import balance_fields, without_round_off
from dolfinx_cr.engine.solve.policy import Policy
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import compile_forms
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.mesh import parallel

NULL_SPACE_ADVICE = (
    "The null space of the matrix is not one. In the modal and moment bases of CR elements, a "
    "vector of ones is not a constant function. Make the null space from the normalized "
    "dolfinx_cr.interpolate(1, V).x.petsc_vec, or use basis='nodal'."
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


class _FullSolver(CheckedSolver):
    """The solver of a full matrix, which may have a null space, or factors that are scaled."""

    scales: np.ndarray | float = 1.0

    def _precondition(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        scaled = rhs.duplicate()
        scaled.array = rhs.array_r * self.scales
        super()._precondition(scaled, x)
        x.array = x.array_r * self.scales

    @property
    def _null_space(self) -> PETSc.NullSpace:
        """The loads that no solution can balance. A symmetric matrix need not name them twice."""
        matrix = self.ksp.getOperators()[0]
        return matrix.getTransposeNullSpace() or matrix.getNullSpace()

    def _consistent(self, residual: np.ndarray) -> np.ndarray:
        if not self._null_space:
            return residual
        vector = PETSc.Vec().createWithArray(residual, self._rhs.getSizes(), comm=self._rhs.comm)
        self._null_space.remove(vector)
        return residual

    def needs_refinement(self, tolerance: float | None = None) -> bool:
        """Return whether round-off may have spoiled the last solution."""
        if self._null_space:
            # The null space is softer than any mode, so only the residual can tell.
            return not (self.is_iterative or self.fits_load())
        return super().needs_refinement(tolerance)


class FullMatrix:
    """DOLFINx's matrices and vectors for a form, and a KSP for them.

    Attributes:
        a: The compiled bilinear form, or the nested list of them.
        preconditioner: The compiled form of the preconditioner, or None.
        A: The matrix.
        P: The matrix of the preconditioner, or None.
        solver: The solver of the matrix that was prepared last.
    """

    is_approximate = False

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
                petsc.collect_later(matrix.comm, self)
        self._is_nested = self.A.getType() == PETSc.Mat.Type.NEST
        self._values = [fem.Function(V, dtype=PETSc.ScalarType) for V in unknowns.spaces]
        self._state = None
        self._is_compact = False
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

    def take_null_spaces(self, other: "FullMatrix") -> None:
        """Take what a script has given the matrix of an earlier form."""
        for kind in "NullSpace", "TransposeNullSpace", "NearNullSpace":
            if space := getattr(other.A, f"get{kind}")():
                getattr(self.A, f"set{kind}")(space)

    def configure(self, chosen: Options, solver: Solver, as_given: bool, is_definite: bool) -> None:
        """Set up a KSP. Unless `as_given`, it factors a scaled copy without the zeros."""
        self._ksp = solver
        self._is_definite = is_definite and petsc.WIDTH == 1
        self._has_chosen_method = "ksp_type" in chosen
        defaults: dict[str, Any] = {"ksp_atol": 0}
        if "pc_type" not in chosen and chosen.get("ksp_type", "preonly") == "preonly":
            defaults |= direct_options("cholesky" if self._is_definite else "lu")
        elif is_definite:
            defaults |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-12}
        if chosen.get("pc_type", "lu") in ("lu", "cholesky"):
            mesh = max((V.mesh for V in self._unknowns.spaces), key=lambda m: m.topology.dim)
            defaults |= options_for_factors(mesh, self.A.getSize()[0])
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
        return self._ksp.getPC().getType() in ("lu", "cholesky") and self.P is None

    def name_fields(self, names: list[str]) -> None:
        """Tell a field-split preconditioner the blocks of a nested matrix."""
        if self._is_nested and not self._is_compact:
            self._ksp.getPC().setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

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

    def prepare(self, policy: Policy, may_be_singular: bool) -> None:
        """Give the KSP the assembled matrix."""
        matrix, fields = self.A, self._unknowns.fields
        scales: np.ndarray | float = 1.0
        if self._is_compact:
            self._ksp.reset()
            plain = matrix.convert("aij", PETSc.Mat()) if self._is_nested else matrix
            matrix = without_round_off(plain, fields)
            scales = balance_fields(matrix, self._unknowns)
            scaling = _Scaling(scales)
            self._ksp.setPreSolve(scaling.before)
            self._ksp.setPostSolve(scaling.after)
            if self._is_definite:
                matrix.setOption(PETSc.Mat.Option.SPD, True)
            PETSc.KSP.setOperators(self._ksp, self.A, matrix)
        if may_be_singular or self.has_null_space:
            self._ksp.options = {"mat_mumps_icntl_24": 1, **self._ksp.options}
        diagonal = np.abs(matrix.getDiagonal().array_r) / scales**2
        self.solver = _FullSolver(self._ksp, policy, fields, diagonal, matrix.createVecs())
        self.solver.scales = scales
        self._require_null_space(*matrix.createVecs())

    def _require_null_space(self, ones: PETSc.Vec, image: PETSc.Vec) -> None:
        pairs = (self.A.getNullSpace(), "mult"), (self.A.getTransposeNullSpace(), "multTranspose")
        for space, product in (pair for pair in pairs if pair[0]):
            ones.set(1)
            for vector in [ones] * space.hasConstant() + space.getVecs():
                getattr(self.A, product)(vector, image)
                size, reach = image.norm(), vector.norm()
                # Random signs show how large an image is that does not cancel.
                signs = np.random.default_rng(0).choice([-1, 1], self._unknowns.size)
                noise = vector.duplicate()
                noise.array = vector.array_r * signs
                getattr(self.A, product)(noise, image)
                if not (reach and size <= 1e-6 * image.norm()):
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

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        """Return the solution. The known values stay out of the residual, whose units differ."""
        ksp = self._ksp
        if ksp.getType() == "preonly" and not (self._is_factored or self._has_chosen_method):
            # Our default of no iteration was meant for a factorization of the matrix itself.
            ksp.setType(PETSc.KSP.Type.GMRES)
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            ksp.setTolerances(rtol=1e-10 if ksp.rtol == _PETSC_RTOL else None)
        result = self.solver.solve(self.lifted(load, known))
        return result.copy() if known is None else np.where(self._unknowns.fixed, known, result)

    def set_guess(self, array: np.ndarray) -> None:
        """Set the start of an iteration whose options ask for one."""
        self.solver.set_guess(np.where(self._unknowns.fixed, 0, array))
