"""Old time levels get edge terms that keep time steps accurate and stable."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import LU, constant, curved, integral, lagrange_condition, random_degrees, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def crank_nicolson(V, data, solver="ours"):
    """Return the error of a heat equation whose Dirichlet data moves."""
    msh, step = V.mesh, 0.01
    (x, y), t = ufl.SpatialCoordinate(msh), constant(msh, 0)

    def solution(x, y, t, lib):
        return lib.sin(2 * x + y + 3 * t) + t * x * (y - 0.5)

    def values(points):
        return solution(*points[:2], t.value.real, np)

    middle = ufl.variable(t - step / 2)
    source = ufl.diff(solution(x, y, middle, ufl), middle) - div(grad(solution(x, y, middle, ufl)))
    old, given = fem.Function(V), fem.Function(fem.functionspace(msh, ("P", 6)))
    old.interpolate(values)
    given.interpolate(values)
    if data == "Lagrange":
        bcs = [lagrange_condition(values, V)]
    else:
        value = {"ufl": solution(x, y, t, ufl), "callable": values, "function": given}[data]
        bcs = [cr.dirichletbc(value, V)]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner((u - old) / step - source, v) + inner(grad(u + old) / 2, grad(v))) * dx
    forms = ufl.system(cr.stabilized(F, bcs))
    if solver == "ours":
        problem = cr.LinearProblem(*forms, bcs=bcs)
    else:
        problem = dolfinx.fem.petsc.LinearProblem(
            *forms, bcs=bcs, petsc_options_prefix="cn_", petsc_options=LU
        )
    for _ in range(20):
        t.value += step
        given.interpolate(values)
        if data == "Lagrange":
            problem.bcs[:] = [lagrange_condition(values, V)]
        old.x.array[:] = problem.solve().x.array
    return cr.errornorm(values, old)


@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize(
    ("data", "solver"), [("ufl", "ours"), ("callable", "ours"), ("function", "DOLFINx")]
)
def test_crank_nicolson_with_moving_data_is_as_accurate_as_lagrange(p, data, solver):
    msh = square(7)
    theirs = crank_nicolson(fem.functionspace(msh, ("P", p)), "Lagrange")
    assert crank_nicolson(cr.functionspace(msh, p), data, solver) < 1.3 * theirs


def newmark(V, support, steps):
    """Return the energy of each step of a vibration, about a state that the supports hold."""
    msh, step = V.mesh, 0.5
    (x, y), t = ufl.SpatialCoordinate(msh), constant(msh, 0)
    rest = {"zero": 0.0, "fixed": ufl.exp(x) * ufl.cos(y), "moving": 0.1 * ufl.sin(t) * x * y}[
        support
    ]
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(rest, V)]
    old = cr.PoissonProblem(V, ufl.exp(3 * x * y), bcs=bcs).solve()
    velocity = fem.Function(V)
    # This is the scheme of average acceleration, with that eliminated.
    acceleration = 2 * (u - old - step * velocity) / step**2
    F = (inner(acceleration, v) + inner(grad(u + old) / 2, grad(v))) * dx
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
    static = cr.PoissonProblem(V, 0.0, bcs=bcs).solve()
    stiffness = cr.stabilized(inner(grad(u), grad(v)) * dx, [cr.dirichletbc(0.0, V)])
    wave = fem.Function(V)
    energy = fem.form(ufl.replace(stiffness, {u: wave, v: wave}) + inner(velocity, velocity) * dx)
    energies = []
    for _ in range(steps):
        t.value += step
        new = problem.solve().x.array
        velocity.x.array[:] = 2 * (new - old.x.array) / step - velocity.x.array
        old.x.array[:] = new
        wave.x.array[:] = new - static.x.array
        energies.append(msh.comm.allreduce(fem.assemble_scalar(energy)).real)
    return np.array(energies)


@pytest.mark.parametrize(
    ("degree", "support"),
    [(2, "zero"), (2, "fixed"), (4, "fixed"), ("variable", "fixed"), ("curved", "fixed")],
)
def test_newmark_keeps_the_amplitude_over_long_steps(degree, support):
    msh = curved(3) if degree == "curved" else square(3)
    degree = {"variable": random_degrees(msh, 2, 4), "curved": 2}.get(degree, degree)
    amplitudes = np.sqrt(newmark(cr.functionspace(msh, degree), support, 1500))
    assert np.abs(amplitudes / amplitudes[0] - 1).max() < 1e-3


def test_newmark_is_stable_with_a_support_that_moves():
    energies = newmark(cr.functionspace(square(3), 2), "moving", 300)
    assert energies[-100:].mean() == pytest.approx(energies[:100].mean(), rel=0.05)


def test_explicit_step_gets_the_terms_of_its_old_level():
    V = cr.functionspace(square(3), 2)
    (x, y), v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    old, u = cr.interpolate(x**2 + x * y, V), ufl.TrialFunction(V)
    bcs = [cr.dirichletbc(x**2 + x * y + 0.02, V)]
    F = (inner((u - old) / 0.01, v) + inner(grad(old), grad(v))) * dx
    uh = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs).solve()
    assert integral(abs(uh - old - 0.02) * dx) < 1e-12
