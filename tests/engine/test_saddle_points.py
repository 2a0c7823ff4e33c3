"""Forms with a discontinuous pressure get the iteration that flow has."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, LU, constant, largest, real_only, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.engine.solve import plan
from dolfinx_cr.engine.solve.solver import Solver

pytestmark = real_only


@pytest.fixture(autouse=True)
def all_meshes_count_as_large(monkeypatch):
    monkeypatch.setattr(plan, "SADDLE_POINT_LIMITS", (0, 0))


class Channel:
    """Poiseuille flow, which the space holds, as one form whose constants choose its terms."""

    def __init__(self, degree, is_pinned, transposed=0, **options):
        msh = square(6)
        pressure = basix.ufl.element("DG", "triangle", degree - 1)
        velocity = cr.element(degree, shape=(2,), **options)
        W = fem.functionspace(msh, basix.ufl.mixed_element([pressure, velocity]))
        (x, y), self.values = ufl.SpatialCoordinate(msh), constant(msh, (1, 1, 1, 0))
        viscosity, speed, scale, wind = self.values
        self.exact = speed * ufl.as_vector([y * (1 - y), 0]), 2 * viscosity * speed * (1 - x)
        (s, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        u, s = u - self.exact[0], s - self.exact[1]
        F = viscosity * (
            inner(grad(u) + transposed * grad(u).T, grad(v)) + wind * inner(u.dx(0), v)
        )
        F -= s * div(v) + scale * q * div(u)
        self.bcs = [
            cr.dirichletbc(self.exact[0], W.sub(1), facets=lambda x: x[0] < 0.99 + is_pinned)
        ]
        self.Q, dofs = W.sub(0).collapse()
        self.pinned, first = fem.Function(self.Q), np.arange(COMM.rank == 0, dtype=np.int32)
        if is_pinned:
            pair = [np.ravel(dofs)[first].astype(np.int32), first]
            self.bcs.append(fem.dirichletbc(self.pinned, pair, W.sub(0)))
        self.forms = ufl.system(cr.stabilized(F * dx, self.bcs))
        self.problem = cr.LinearProblem(*self.forms, bcs=self.bcs)
        self.pressure = fem.Expression(self.exact[1], self.Q.element.interpolation_points)

    def errors(self, *values):
        self.values.value = values
        self.pinned.interpolate(self.pressure)
        wh, (viscosity, speed) = self.problem.solve(), values[:2]
        errors = cr.errornorm(self.exact[0], wh.sub(1)), cr.errornorm(self.exact[1], wh.sub(0))
        return np.array(errors) / [speed, viscosity * speed]


@pytest.mark.parametrize(
    ("degree", "is_pinned", "options"),
    [(4, True, {}), (4, False, {}), (3, False, {"basis": "nodal"})],
)
def test_iteration_does_not_depend_on_units_signs_or_the_stress(degree, is_pinned, options):
    plain, symmetric = (Channel(degree, is_pinned, share, **options) for share in (0, 1))
    counts = []
    for case, values in [
        (plain, (1, 1, 1, 0)),
        (plain, (1e21, 1e-9, -1, 0)),
        (plain, (1e-6, 1e3, 1e12, 0)),
        (symmetric, (1e-3, 1, 1, 0)),
    ]:
        # One pinned pressure fixes the constant only weakly.
        assert (case.errors(*values) < [1e-9, 1e-7 if is_pinned else 1e-8]).all()
        assert str(case.problem.strategy).startswith("iterates on the condensed matrix")
        counts.append(case.problem.solver.getIterationNumber())
    assert max(counts[:3]) < 1.2 * counts[0]
    assert max(counts) < 130


def test_each_matrix_is_iterated_on_if_it_suits_that():
    case = Channel(4, is_pinned=False)
    for wind in 30, 0, 30:
        assert case.errors(1, 1, 1, wind).max() < 1e-9
        assert case.problem.strategy[:2] == (True, wind == 0)


def test_script_keeps_the_solver_of_an_iterated_saddle_point(monkeypatch):
    monkeypatch.setattr(Solver, "_factor_if_cheaper", lambda _: None)
    case, norms = Channel(3, is_pinned=False, basis="nodal"), []
    case.errors(1, 1, 1, 0)
    problem, x = case.problem, case.problem.x.duplicate()
    problem.solver.setMonitor(lambda ksp, count, norm: norms.append(norm))
    problem.solver.setTolerances(rtol=1e-5)
    problem.solver.solve(1e-20 * problem.b, x)
    assert problem.strategy.is_iterative
    assert norms[-1] <= 1e-5 * norms[0] < norms[-2]
    assert (1e20 * x - problem.x).norm() < 1e-2 * problem.x.norm()
    problem.solver.solveTranspose(problem.b, x)
    assert (x - problem.x).norm() < 1e-8 * problem.x.norm()


def test_newton_iterates_on_the_steps_of_a_fluid_whose_viscosity_varies():
    msh, results = square(5), []
    parts = [cr.element(3, shape=(2,)), basix.ufl.element("DG", "triangle", 2)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    wh, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    (u, s), y = ufl.split(wh), ufl.SpatialCoordinate(msh)[1]
    F = (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - s * div(v) - q * div(u)
    bcs = [cr.dirichletbc(0, W.sub(0), facets=lambda x: x[0] < 0.99)]
    for options in None, LU:
        wh.x.array[:] = 0
        problem = cr.NonlinearProblem(
            (F - 50 * y * v[0]) * dx(degree=6), wh, bcs=bcs, petsc_options=options
        )
        results.append(problem.solve().x.array.copy())
        assert problem.strategy.is_iterative == (options is None)
    assert largest(results[0] - results[1]) < 1e-8 * largest(results[1])
