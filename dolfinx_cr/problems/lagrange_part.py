"""The Lagrange elements within an enriched space, as the coarse space for a penalty on jumps.

Under that penalty the functions of low energy are nearly continuous. On thin cells they vary from
cell to cell as much as any other, so the hat functions miss them.
"""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import OF_ONE_CELL, Compiler, part_of
from dolfinx_cr.engine.inverses.compaction import without_round_off
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import compile_forms
from dolfinx_cr.upstream.elements import blocked_like


class LagrangePart:
    """The Lagrange functions of the same degree that are zero at the fixed unknowns.

    Attributes:
        unknowns: Those of the enriched space.
        prolongation: The matrix that interpolates them in that space.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, V = unknowns, unknowns.spaces[0]
        scalar = basix.ufl.element("P", V.mesh.basix_cell(), V.ufl_element().embedded_subdegree)
        self._space = fem.functionspace(V.mesh, blocked_like(scalar, V.ufl_element()))
        whole = dolfinx.fem.petsc.interpolation_matrix(self._space, V)
        whole.assemble()
        petsc.collect_later(whole.comm, self)
        whole = without_round_off(whole)
        weights = np.random.default_rng(0).uniform(1, 2, unknowns.size) * unknowns.fixed
        self._free = np.flatnonzero(np.abs(petsc.Sparse(whole).transposed(weights)) < 1e-10)
        self.prolongation = petsc.part_of(whole, None, self._free)
        self._form: fem.Form | None = None

    def matrix(self, a: ufl.Form, compiler: Compiler) -> PETSc.Mat:
        """Return their matrix for the present data of a form, which is the same in each call.

        They have no jumps, so the terms on interior facets are left out.
        """
        if self._form is None:
            changes = {old: ufl.Argument(self._space, old.number()) for old in a.arguments()}
            self._form = compile_forms(ufl.replace(part_of(a, *OF_ONE_CELL), changes), compiler)
        whole = dolfinx.fem.petsc.assemble_matrix(self._form)
        whole.assemble()
        petsc.collect_later(whole.comm, self)
        return petsc.part_of(whole, self._free, self._free)
