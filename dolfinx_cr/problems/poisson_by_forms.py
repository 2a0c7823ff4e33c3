"""Diffusion problems whose cell matrices come from UFL forms."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.floating import Constants
from dolfinx_cr.problems.operator import FormOperator
from dolfinx_cr.spaces.conditions import zero_constraint
from dolfinx_cr.spaces.layout import unknowns
from dolfinx_cr.spaces.transfer import interpolate


class ByForms:
    """All components of a `Diffusion` problem, on any cells and with any coefficients.

    Attributes:
        operator: Its operator. One unknown of each floating piece and component is fixed.
        floating: Whether each component is free up to a constant on each piece of the mesh.
    """

    def __init__(self, problem: Diffusion, floating: np.ndarray) -> None:
        petsc.require_petsc_precision(problem.mesh)
        self._problem, self.floating, layout = problem, floating, problem.layout
        V, bcs, self._compiler = layout.space, list(problem.bcs), compiler_settings()
        if floating.any():
            W, cells = (
                V.sub(0) if layout.is_standard else V,
                map(layout.facets.pieces.anchors, floating),
            )
            anchors = [unknowns(W, own, 0)[:, index] for index, own in enumerate(cells)]
            bcs.append(zero_constraint(V, np.concatenate(anchors)))
        form, self._watch = problem.residual(field(ufl.TrialFunction(V)))
        (a, L), self._unknowns = ufl.system(form), Unknowns([V], bcs)
        self.operator = FormOperator(a, self._unknowns, self._compiler)
        self._loads = Loads([L], self._unknowns, self._compiler)

    def serves(self, floating: np.ndarray) -> bool:
        """Return whether it has the terms that the present data needs, and the right anchors."""
        return np.array_equal(floating, self.floating) and not self._watch.needs_terms()

    def constants(self) -> Constants:
        """Return the constants of the floating pieces."""
        layout, size = self._problem.layout, self._unknowns.size
        V, pieces, ones = layout.space, layout.facets.pieces, np.ones(layout.shape).tolist()
        form = ufl.inner(ufl.as_tensor(ones) if layout.shape else 1, field(ufl.TestFunction(V)))
        integrals = Loads([form * self._problem.source_measure()], self._unknowns, self._compiler)
        of_row = np.zeros(len(V.dofmap.list) and V.dofmap.list.max() + 1, dtype=int)
        of_row[V.dofmap.list[: len(pieces.of_cell)]] = pieces.of_cell[:, None]
        labels = (
            self._unknowns.fields % layout.size * pieces.count + of_row.repeat(V.dofmap.bs)[:size]
        )
        one = interpolate(ones, V).x.array[:size]
        return Constants(V.mesh.comm, one, integrals.assemble(), labels, self.floating.ravel())

    def data(self, component: int) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return the present load, the Dirichlet values, and whether each unknown is fixed."""
        self._problem.source.require_finite()
        return self._loads.assemble(), self._unknowns.known_unless_zero(), self._unknowns.fixed

    def as_load(self, array: np.ndarray, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the load that a function's array holds, and whether each unknown is fixed."""
        return array[: self._unknowns.size].copy(), self._unknowns.fixed

    def store(self, x: np.ndarray, component: int, uh: fem.Function) -> None:
        """Write a solution to the owned unknowns of a function."""
        uh.x.array[: len(x)] = x
