"""The gradients of dolfinx-adjoint, against difference quotients of whole new solves."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, LU, ROOT, cube, real_only, run_python, side, square
from ufl import dx, grad, inner

import dolfinx_cr as cr

pytestmark = [real_only, pytest.mark.filterwarnings("ignore:This block")]
NEWTON = LU | {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_error_if_not_converged": True}
SPACES = [(square, 2), (square, 3), (square, 4), (cube, 2)]


def solved(adjoint, F, uh, bcs):
    options = {"bcs": bcs, "adjoint_petsc_options": LU}
    if len(F.arguments()) == 2:
        forms = ufl.system(cr.stabilized(F, bcs))
        return adjoint.LinearProblem(*forms, u=uh, petsc_options=LU, **options)
    F = cr.stabilized(F, bcs, unknown=uh)
    return adjoint.NonlinearProblem(F, uh, petsc_options=NEWTON, **options)


def assert_gradient_is_right(adjoint, functional, Q):
    """`functional` maps a control in Q to a number on the tape."""
    pyadjoint = sys.modules["pyadjoint"]

    def control(shift):
        m = adjoint.Function(Q)
        m.interpolate(lambda x: [1 + x[0] / 2 + shift * np.sin(3 * x[1] + 1)] * m.x.block_size)
        return m

    m, step = control(0), 1e-4
    reduced = pyadjoint.ReducedFunctional(functional(m), pyadjoint.Control(m))
    owned = slice(Q.dofmap.index_map.size_local * Q.dofmap.bs)
    direction = (control(1).x.array - m.x.array)[owned]
    slope = COMM.allreduce(reduced.derivative().x.array[owned] @ direction)
    replayed = reduced(control(step))
    values = []
    for shift in step, -step:
        pyadjoint.set_working_tape(pyadjoint.Tape())
        values.append(float(functional(control(shift))))
    assert replayed == pytest.approx(values[0], rel=1e-10)
    assert slope == pytest.approx((values[0] - values[1]) / (2 * step), rel=1e-6)


@pytest.mark.parametrize(("make", "degree"), SPACES)
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_source_coefficient_and_data(adjoint, make, degree, is_nonlinear):
    V = cr.functionspace(make(2 if make is square else 1), degree)

    def functional(m):
        uh, v = adjoint.Function(V), ufl.TestFunction(V)
        u = uh if is_nonlinear else ufl.TrialFunction(V)
        bcs = [cr.dirichletbc(m**2 / 4, V), cr.dirichletbc(lambda x: x[1], V, facets=side(0, 0))]
        kappa = m + u**2 / 2 if is_nonlinear else m
        problem = solved(adjoint, (kappa * inner(grad(u), grad(v)) - 9 * m * v) * dx, uh, bcs)
        problem.solve()
        return adjoint.assemble_scalar(uh * uh * dx)

    assert_gradient_is_right(adjoint, functional, fem.functionspace(V.mesh, ("P", 1)))


@pytest.mark.parametrize("degree", [2, 3])
def test_time_steps_with_data_that_changes(adjoint, degree):
    V = cr.functionspace(square(2), degree)
    Q = fem.functionspace(V.mesh, ("P", 1))

    def functional(m):
        uh, old, g, time = adjoint.Function(V), adjoint.Function(V), adjoint.Function(Q), [0]
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [
            cr.dirichletbc(g, V, facets=side(0, 0)),
            cr.dirichletbc(lambda x: time[0] * x[1] ** 5, V, facets=side(0, 1)),
        ]
        F = (10 * (u - old) * v + m * inner(grad(u + old) / 2, grad(v))) * dx
        problem, total = solved(adjoint, F, uh, bcs), 0
        for time[0] in 1, 2, 3:
            adjoint.assign(time[0] * m, g)
            problem.solve()
            adjoint.assign(uh, old)
            total += adjoint.assemble_scalar(uh * uh * dx)
        return total

    assert_gradient_is_right(adjoint, functional, Q)


@pytest.mark.parametrize("degree", [2, 3])
def test_data_that_changes_beside_the_tape(adjoint, degree):
    V = cr.functionspace(square(2), degree)

    def functional(m):
        uh, old, g, time = *(adjoint.Function(V) for _ in range(3)), fem.Constant(V.mesh, 0.0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        with sys.modules["pyadjoint"].stop_annotating():
            bcs = [
                cr.dirichletbc(time * m, V, facets=side(0, 0)),
                cr.dirichletbc(g, V, facets=side(0, 1)),
            ]
            problem = solved(
                adjoint, (10 * (u - old) * v + m * inner(grad(u), grad(v))) * dx, uh, bcs
            )
        for time.value in 1, 2, 3:
            g.x.array[:] = -time.value
            problem.solve()
            adjoint.assign(uh, old)
        return adjoint.assemble_scalar(uh * uh * dx)

    assert_gradient_is_right(adjoint, functional, fem.functionspace(V.mesh, ("P", 1)))


def test_lagrange_elements_keep_its_own_conditions(adjoint):
    V = fem.functionspace(square(2), ("P", 2))
    dofs = fem.locate_dofs_geometrical(V, side(0, 0))

    def functional(m):
        uh, u, v = adjoint.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [adjoint.dirichletbc(m, dofs, V)]
        problem = solved(adjoint, (inner(grad(u), grad(v)) - v) * dx, uh, bcs)
        problem.solve()
        return adjoint.assemble_scalar(uh * uh * dx)

    assert_gradient_is_right(adjoint, functional, V)


def test_displacement_of_a_thin_solid(adjoint):
    msh = square(2)
    msh.geometry.x[:, 1] *= 0.1
    V = cr.functionspace(msh, 3, shape=(2,))

    def functional(m):
        uh, u, v = adjoint.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [
            cr.dirichletbc(m, V, facets=side(1, 0)),
            cr.dirichletbc(m[0] * m[1], V.sub(1), facets=side(0, 1)),
        ]
        problem = solved(adjoint, (inner(ufl.sym(grad(u)), grad(v)) - v[0]) * dx, uh, bcs)
        problem.solve()
        return adjoint.assemble_scalar(inner(uh, uh) * dx)

    assert_gradient_is_right(adjoint, functional, fem.functionspace(msh, ("P", 2, (2,))))


@pytest.mark.serial
@pytest.mark.script
def test_demo(adjoint, tmp_path):
    output = run_python(ROOT / "demos" / "identification.py", "--output", tmp_path, ranks=2)
    values = dict(line.split(": ") for line in output.splitlines() if ": " in line)
    assert float(values["relative error"]) < 0.03
    assert float(values["conductivity at the spot"]) == pytest.approx(2, rel=0.1)
