"""Diffusion problems whose cell matrices come from UFL forms."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.form_system import FormSystem
from dolfinx_cr.engine.solver import Solver, Strategy
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.problems.diffusion import INCOMPATIBLE, Diffusion, require_balance
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.conditions import zero_constraint
from dolfinx_cr.spaces.data import (
    cell_function,
    cell_integrals,
    cell_test_function,
    components,
    tensor,
)
from dolfinx_cr.spaces.layout import unknowns
from dolfinx_cr.spaces.transfer import add_constants


class ByForms:
    """Solves a `Diffusion` problem on any cells, with any coefficients, in any CR space."""

    def __init__(self, problem: Diffusion, prefix: str, options: Options) -> None:
        petsc.require_petsc_precision(problem.mesh)
        self._problem, self._prefix, self._options = problem, prefix, options
        self._floating, self._watch = np.zeros(0, dtype=bool), Watch([])
        self._prepare()

    @property
    def solver(self) -> Solver:
        """The KSP."""
        if not self._system.has_operator:
            self._system.update()
        return self._system.inner

    @property
    def strategy(self) -> Strategy:
        """Its way of solving."""
        return self._system.strategy

    def _prepare(self) -> None:
        problem = self._problem
        floating = problem.floating(problem.coefficients()[1])
        if self._watch.needs_terms() or not np.array_equal(floating, self._floating):
            self._floating = floating
            self._create(floating)

    def _create(self, floating: np.ndarray) -> None:
        problem, layout, mesh = self._problem, self._problem.layout, self._problem.mesh
        u, v = field(ufl.TrialFunction(layout.space)), field(ufl.TestFunction(layout.space))
        self._dx = problem.source_measure()
        self._ds = problem.flux_measure()
        self._neumann = problem.neumann_data()
        source, bcs = problem.source.expression, list(problem.bcs)
        if floating.any():
            self._excess = [cell_function(mesh, np.zeros(0)) for _ in floating]
            source = source - tensor(
                [self._excess[index] for index in layout.components], layout.shape
            )
            bcs.append(zero_constraint(layout.space, self._anchors(floating)))
        form, self._watch = problem.residual(u, v)
        form -= ufl.inner(source, v) * self._dx
        if problem.fluxes:
            form -= ufl.inner(self._neumann, v) * self._ds
        (a, L), compiler = ufl.system(form), compiler_settings()
        # With our own penalty, only round-off can make the matrix look indefinite.
        preference: Any = "try_iteration" if problem.eta is None else "definite"
        settings = self._prefix, self._options, compiler
        self._system = FormSystem(a, bcs, *settings, preference=preference, is_definite=True)
        self._loads = Loads([L], self._system.unknowns, compiler)

    def _anchors(self, floating: np.ndarray) -> np.ndarray:
        """Return an unknown for each floating piece and component that a constant cannot leave."""
        layout = self._problem.layout
        V = layout.space.sub(0) if layout.is_standard else layout.space
        cells = map(layout.facets.pieces.anchors, floating)
        return np.concatenate([unknowns(V, c, 0)[:, index] for index, c in enumerate(cells)])

    def _means(self, integrals: np.ndarray, component: int) -> np.ndarray:
        """Return for each owned cell the mean over its piece if that floats, and else zero."""
        mesh, edges = self._problem.mesh, self._problem.layout.facets
        areas = cell_integrals(ufl.conj(cell_test_function(mesh)) * self._dx, mesh)
        return edges.pieces.means(integrals, areas, self._floating[component])

    def _integrals(self, inside: ufl.core.expr.Expr, outside: ufl.core.expr.Expr) -> np.ndarray:
        test = cell_test_function(self._problem.mesh)
        form = ufl.inner(inside, test) * self._dx
        if outside != 0:
            form += ufl.inner(outside, test) * self._ds
        return cell_integrals(form, self._problem.mesh)

    def _balance(self, component: int, floating: np.ndarray) -> None:
        """Check that the data adds up to zero, and take what quadrature left out of f."""
        problem, edges = self._problem, self._problem.layout.facets
        entry = int(np.argmax(problem.layout.components == component))
        data = [components(d)[entry] for d in (problem.source.expression, self._neumann)]
        integrals = self._integrals(*data)
        gross = edges.pieces.sum(self._integrals(*map(abs, data)))
        require_balance(edges.pieces.sum(integrals) * floating, gross, INCOMPATIBLE)
        excess = cell_function(problem.mesh, self._means(integrals, component))
        self._excess[component].x.array[:] = excess.x.array

    def solve(self, uh: fem.Function) -> None:
        """Write the solution for the present data to a function."""
        problem = self._problem
        problem.source.require_finite()
        self._prepare()
        self._system.update()
        floating = [(i, pieces) for i, pieces in enumerate(self._floating) if pieces.any()]
        for component, pieces in floating:
            self._balance(component, pieces)
        system = self._system
        system.unknowns.assign(system.solve(self._loads.assemble(), system.unknowns.known()), [uh])
        for component, _ in floating:
            integrals = self._integrals(
                components(field(uh))[np.argmax(problem.layout.components == component)], ufl.zero()
            )
            add_constants(uh, -self._means(integrals, component), component)
