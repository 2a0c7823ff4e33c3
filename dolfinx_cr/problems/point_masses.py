"""Masses on vertices in an eigenvalue problem.

A CR function has one value at a vertex for each cell around it, and our forms give each of those a
share of an integral over the vertex. Such shares of a mass could swing against each other, which
would add false modes. So the mass acts on the mean of the values, which couples all those cells.
No form can hold that, so the solves with the shifted form are corrected by GMRES. The difference
has a low rank, and the usual shift is small, so few steps are needed.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.vectors import compile_forms, is_zero
from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.problems.system import FormSystem


def _is_shared(integral: ufl.classes.Integral) -> bool:
    has_gradients = any(isinstance(w, ufl.Argument) for w in differentiated(integral.integrand()))
    return marks.role(integral) == "vertex mean" and not has_gradients


def split_off(form: Any) -> tuple[Any, Any]:
    """Return a mass form without its point masses, and those. Either may be None."""
    integrals = () if is_zero(form) else form.integrals()
    shared, rest = ([i for i in integrals if _is_shared(i) == kind] for kind in (True, False))
    return ufl.Form(rest) if rest else None, ufl.Form(shared) if shared else None


def _assembled(
    blocks: Any, rows: Sequence[Any], columns: Sequence[Any], compiler: Compiler
) -> PETSc.Mat:
    """Return the matrix of a nested list of forms between two lists of spaces."""
    complete = [
        [
            form or ufl.ZeroBaseForm((ufl.TestFunction(V), ufl.TrialFunction(W)))
            for form, W in zip(row, columns, strict=True)
        ]
        for row, V in zip(blocks, rows, strict=True)
    ]
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_forms(complete, compiler))
    matrix.assemble()
    return matrix


class PointMasses:
    """The point masses of a problem, for their present data.

    Attributes:
        multiply: The product with their matrix, in which they act on the means.
    """

    def __init__(
        self, forms: Sequence[Sequence[Any]], system: FormSystem, compiler: Compiler
    ) -> None:
        """Take the blocks of their form, and a system that holds their shares times some shift."""
        self._system, unknowns = system, system.unknowns
        spaces, size = unknowns.spaces, len(unknowns.spaces)
        hats = [fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape)) for V in spaces]
        means: list[list[Any]] = [[None] * size for _ in spaces]
        on_hats: list[list[Any]] = [[None] * size for _ in spaces]
        for i, (V, row) in enumerate(zip(spaces, forms, strict=True)):
            test, trial = ufl.TestFunction(hats[i]), ufl.TrialFunction(V)
            means[i][i] = measures.with_vertex_means(ufl.inner(trial, test) * ufl.dP(V.mesh))
            for j in (j for j, form in enumerate(row) if form):
                changes = zip(row[j].arguments(), (test, ufl.TrialFunction(hats[j])), strict=True)
                on_hats[i][j] = ufl.replace(row[j], dict(changes))
        mean = _assembled(means, hats, spaces, compiler)
        weighted = _assembled(on_hats, hats, hats, compiler).matMult(mean)
        self.multiply = petsc.Sparse(mean.transposeMatMult(weighted))
        self._shares = petsc.Sparse(_assembled(forms, spaces, spaces, compiler))
        options = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_gmres_restart": 300}
        prefix = f"{system.settings.prefix}masses_"
        self._ksp = KSP().configure_for(self, unknowns.size, unknowns.comm, prefix, options)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the system's solution for the product of x with the true shifted matrix."""
        (wanted, present), array = self._shifts, x.array_r
        load = present * self._shares(array) - wanted * self.multiply(array)
        y.array = array + self._system.solve(load, rtol=1e-13)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to x, since `mult` has the preconditioner."""
        x.copy(y)

    def corrected(self, solution: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the true solution, given that of the system, the true shift and that of shares."""
        self._shifts = shifts
        rhs, x = (self._system.unknowns.vector(solution.copy()) for _ in range(2))
        self._ksp.run(rhs, x)
        self._ksp.require_success(rhs, x)
        return x.array_r.copy()
