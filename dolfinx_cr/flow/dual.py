"""The dual problem of a steady flow, with the solver that has found it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine.accuracy import NEAR, ROUGH
from dolfinx_cr.engine.solve.refine import refine
from dolfinx_cr.flow.linearization import Linearization, flow_norm
from dolfinx_cr.flow.operator import FlowSolvers
from dolfinx_cr.problems.dual import Dual

#: The relative error of the dual solution. The second is for the slow corrections of an iteration.
_TOLERANCES = 1e-8, 1e-4


def _transposed_solution(solvers: FlowSolvers, at: Linearization, load: np.ndarray) -> np.ndarray:
    """Return the best solution that corrections with the latest solver reach."""
    equations, solver = solvers.equations, solvers.latest
    if at.convection and solver.recipe.is_iterative:
        # The iteration inverts a simpler operator, whose transpose has the opposite wind.
        solver = solvers.create(dataclasses.replace(at, flux=-at.flux))
    elif at.convection and not solvers.at.convection:
        solver = solvers.create(at)
    load, norm = np.where(equations.fixed, 0, load), flow_norm(equations, at)
    is_rough = solver.prepare().accuracy >= ROUGH
    return refine(
        np.zeros_like(load),
        lambda state: load - at.product(equations, state, transposed=True),
        lambda residual: equations.centred(solver.approximate(residual, transposed=True)),
        ROUGH if is_rough else NEAR,
        norm,
        lambda state: _TOLERANCES[is_rough] * norm.of_result(state),
    ).x


def flow_dual(
    solvers: FlowSolvers, solution: Sequence[fem.Function], at: Linearization | None = None
) -> Dual:
    """Return the `Dual` of a velocity and a pressure. With inertia, `at` is their Jacobian."""
    equations, (uh, s) = solvers.equations, solution
    data, u = equations.data, field(uh)
    v, q = field(ufl.TestFunction(uh.function_space)), ufl.TestFunction(s.function_space)
    strain = ufl.grad(u) + ufl.grad(u).T if equations.model.symmetric_stress else ufl.grad(u)
    forces = data.reaction.expression * u - data.source.expression
    forces += ufl.dot(ufl.grad(u), u) if at else 0 * u
    momentum = ufl.inner(data.diffusivity.expression * strain, ufl.grad(v)) + ufl.inner(forces, v)
    momentum -= ufl.inner(s, ufl.div(v))
    dx = ufl.dx(degree=3 * equations.layout.degree)

    def solve(loads: Sequence[np.ndarray]) -> list[fem.Function]:
        Q, cells = s.function_space, slice(len(equations.integrals))
        nodal = simplices.orthonormal(equations.layout.degree - 1, Q.element.interpolation_points)
        on_pressures = loads[1][Q.dofmap.list[cells]] @ nodal.T
        load = equations.join(loads[0][: equations.unknowns.size], on_pressures)
        state = _transposed_solution(solvers, at or Linearization(), equations.balanced(load))
        return list(equations.store(state, *equations.functions()))

    rows = [[momentum * dx], [-ufl.inner(ufl.div(u), q) * dx]]
    return Dual([uh, s], rows, solve, data)
