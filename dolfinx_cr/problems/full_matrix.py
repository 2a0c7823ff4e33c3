"""The matrix of a form as DOLFINx assembles it, for forms and scripts that need all of it."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.inverses.compaction import balance_fields, without_round_off
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.operator import Full
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import compile_forms
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.forms.form_lists import forms_in
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.lagrange_part import LagrangePart


class FalseNullSpace(SolverError, ValueError):
    """Raised on all ranks if the matrix does not map the null space of a script to zero."""


def preconditioner_for(a: Any, spaces: Sequence[fem.FunctionSpace]) -> str:
    """Return a `pc_type` for one enriched field on tetrahedra, or an empty string for others.

    Strong advection suits an incomplete factorization, and a solid at degree 1 algebraic multigrid.
    Under a penalty on jumps, what the sweeps leave is nearly continuous, so Lagrange elements of
    the same degree are the coarse space.
    """
    V, element = spaces[0], spaces[0].ufl_element()
    if (
        len(spaces) > 1
        or V.mesh.topology.dim < 3
        or element.is_mixed
        or not enriched_parts(element)
    ):
        return ""
    if element.embedded_subdegree == 1 and V.value_shape == (3,):
        return "gamg"
    roles = {marks.role(integral) for form in forms_in(a) for integral in form.integrals()}
    return "mg" if "penalty" in roles and "upwind" not in roles else "asm"


class FullMatrix:
    """DOLFINx's matrices for a form and for that of its preconditioner.

    Attributes:
        ksp: The KSP that a script has taken over for them, or None.
        is_current: Whether they were assembled from the present data. Their owner resets it.
    """

    def __init__(
        self, a: Any, compiler: Compiler, P: Any = None, kind: Any = None, prefix: str = ""
    ) -> None:
        self._given, self._compiler, self._kind, self._prefix = (a, P), compiler, kind, prefix
        self.ksp: KSP | None = None
        self.is_current, self._state = False, None

    @functools.cached_property
    def forms(self) -> list[Any]:
        """The two compiled forms, of which the second may be None. The first use is collective."""
        return [compile_forms(form, self._compiler) for form in self._given]

    @functools.cached_property
    def matrices(self) -> list[Any]:
        """Their matrices, likewise."""
        matrices = [f and dolfinx.fem.petsc.create_matrix(f, kind=self._kind) for f in self.forms]
        for matrix, name in zip(filter(None, matrices), ("A_", "P_mat_"), strict=False):
            matrix.setOptionsPrefix(self._prefix + name)
            petsc.collect_later(matrix.comm, self)
        return matrices

    @property
    def A(self) -> PETSc.Mat | None:
        """The matrix of the form, or None if nothing has asked for it yet."""
        return self.matrices[0] if "matrices" in vars(self) else None

    @property
    def is_altered(self) -> bool:
        """Whether a script has changed the entries since they were assembled."""
        return self.is_current and bool(self._state != self.matrices[0].stateGet())

    @property
    def has_null_space(self) -> bool:
        """Whether a script has given the matrix one."""
        return bool(self.A and (self.A.getNullSpace() or self.A.getTransposeNullSpace()))

    def assemble(self, unknowns: Unknowns) -> None:
        """Assemble the matrices, with rows and columns of the identity at the fixed unknowns."""
        bcs = []
        for V, fixed in zip(
            unknowns.spaces, unknowns.with_ghosts(1.0 * unknowns.fixed), strict=True
        ):
            dofs = np.flatnonzero(fixed).astype(np.int32)
            if parallel.anywhere(unknowns.comm, len(dofs)):
                bcs.append(fem.dirichletbc(fem.Function(V, dtype=PETSc.ScalarType), [dofs] * 2, V))
        for matrix, form in zip(filter(None, self.matrices), self.forms, strict=False):
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=bcs)
            matrix.assemble()
        self.is_current, self._state = True, self.matrices[0].stateGet()

    def for_solver(self, unknowns: Unknowns, is_factored: bool) -> Full:
        """Return the assembled matrix, or for a factorization of ours a scaled and sparser copy."""
        if not self.is_current:
            self.assemble(unknowns)
        matrix, fields = self.matrices[0], unknowns.fields
        if self.ksp:
            _require_null_space(matrix)
        elif is_factored:
            is_plain = matrix.getType() in ("seqaij", "mpiaij")
            matrix = without_round_off(
                matrix if is_plain else matrix.convert("aij", PETSc.Mat()), fields
            )
            return Full(matrix, balance_fields(matrix, unknowns), fields)
        elif (kind := preconditioner_for(self._given[0], unknowns.spaces)) == "mg":
            matrix = without_round_off(matrix, fields)
            return Full(matrix, 1.0, fields, prolongation=LagrangePart(unknowns).prolongation)
        elif kind == "gamg":
            points = fem.Function(unknowns.spaces[0], dtype=PETSc.ScalarType)
            points.interpolate(lambda x: x)
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points.x.petsc_vec))
        return Full(matrix, 1.0, fields, ksp=self.ksp)


def _require_null_space(matrix: PETSc.Mat) -> None:
    ones, image = matrix.createVecs()
    ones.set(1)
    pairs = (
        (matrix.getNullSpace(), matrix.mult),
        (matrix.getTransposeNullSpace(), matrix.multTranspose),
    )
    for space, multiply in pairs:
        for vector in [ones] * space.hasConstant() + space.getVecs() if space else ():
            multiply(vector, image)
            size, noise = image.norm(), vector.duplicate()
            # Random signs show how large an image is that does not cancel.
            noise.array = vector.array_r * np.random.default_rng(0).choice(
                [-1, 1], len(noise.array)
            )
            multiply(noise, image)
            if not (vector.norm() and size <= 1e-6 * image.norm()):
                raise FalseNullSpace(
                    "The null space of the matrix is not one. In the modal and moment bases of CR "
                    "elements, a vector of ones is not a constant function. Make it from the "
                    "normalized dolfinx_cr.interpolate(1, V).x.petsc_vec, or use basis='nodal'."
                )
