import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    LU,
    constant,
    cube,
    disc,
    integral,
    rate,
    side,
    square,
    turn,
    turned,
    turned_side,
)
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


def stress(u, modulus=2.0):
    return grad(u) + grad(u).T + modulus * div(u) * ufl.Identity(len(u))


def sliding(y):
    """A displacement with no normal part and no shear on any side of the turned unit square."""
    waves = [
        ufl.sin(np.pi * y[0]) * ufl.cos(np.pi * y[1]),
        ufl.cos(2 * np.pi * y[0]) * ufl.sin(np.pi * y[1]),
    ]
    return ufl.dot(constant(ufl.domain.extract_unique_domain(y), turn(2)), ufl.as_vector(waves))


@pytest.mark.parametrize(("p", "enriched"), [(1, False), (2, False), (3, False), (2, True)])
def test_full_order_on_inclined_walls(p, enriched):
    errors = []
    for levels in 3, 4:
        msh, y = turned(square(2, levels))
        V, exact = cr.functionspace(msh, p, shape=(2,), enriched=enriched), sliding(y)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.slip(V)]
        form = inner(stress(u), grad(v)) * dx + inner(div(stress(exact)), v) * dx
        problem = cr.LinearProblem(*ufl.system(cr.stabilized(form, bcs)), bcs=bcs)
        errors.append([cr.errornorm(exact, problem.solve(), norm) for norm in ("L2", "H1")])
        assert problem.is_condensed
    assert (rate(errors) > np.array([p + 1, p]) - 0.25).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_heated_block_between_rollers(dimension):
    """The load on the whole boundary must not push through the walls, and they bear the rest."""
    msh, y = turned(square(3) if dimension == 2 else cube(1))
    V, axes = cr.functionspace(msh, 5 - dimension, shape=(dimension,)), turn(dimension)
    walls = [turned_side(dimension, axis, 0) for axis in range(dimension)]
    walls += [turned_side(dimension, axis, 1) for axis in range(1, dimension)]
    u, v, heat = ufl.TrialFunction(V), ufl.TestFunction(V), 5 * ufl.Identity(dimension)
    form = inner(stress(u) - heat, grad(v)) * dx + inner(ufl.FacetNormal(msh), v) * ufl.ds
    bcs = [cr.slip(V, facets=wall) for wall in walls]
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert cr.errornorm(y[0] * constant(msh, axes[:, 0]), problem.solve()) < 1e-9
    assert problem.force(walls[1]) == pytest.approx(-3 * axes[:, 1], abs=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_rigid_inclusion_turns_freely_in_a_round_hole(order):
    V = cr.functionspace(disc(4, order), 3, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = inner(stress(u), grad(v)) * dx, inner(u, v) * dx
    values, modes = cr.EigenProblem(*forms, bcs=[cr.slip(V)], count=3, target=-1).solve()
    assert abs(values[0]) < 1e-3 < 5 < values[1]
    scale = cr.evaluate(modes[0], [(0.5, 0)])[0, 1] / 0.5
    assert cr.errornorm(lambda x: (-scale * x[1], scale * x[0]), modes[0]) < 1e-3 * abs(scale)


def test_large_pressure_does_not_push_along_a_rounded_wall():
    V = cr.functionspace(disc(3, order=1), 3, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (inner(stress(u, 1e4) - 1e4 * ufl.Identity(2), grad(v)) + inner(u, v)) * dx
    assert cr.errornorm(0, cr.LinearProblem(*ufl.system(form), bcs=[cr.slip(V)]).solve()) < 1e-8


def test_large_strain_equals_that_with_conditions_along_the_axes():
    solutions = []
    for is_turned in False, True:
        msh, axes = square(3), turn(2) if is_turned else np.eye(2)
        V = cr.functionspace(turned(msh)[0] if is_turned else msh, 3, shape=(2,))
        uh, v = fem.Function(V), ufl.TestFunction(V)
        deformation = ufl.Identity(2) + grad(uh)
        inverse = ufl.inv(deformation).T
        piola = deformation - inverse + 2 * ufl.ln(ufl.det(deformation)) * inverse
        form = inner(piola, grad(v)) * dx - inner(constant(msh, axes @ [0.8, 0]), v) * dx
        sides = [(0, 0), (1, 0), (1, 1)]
        if is_turned:
            bcs = [cr.slip(V, facets=turned_side(2, *place)) for place in sides]
        else:
            bcs = [cr.dirichletbc(0, V.sub(place[0]), facets=side(*place)) for place in sides]
        cr.NonlinearProblem(form, uh, bcs=bcs).solve()
        solutions.append(cr.evaluate(uh, [axes @ [0.9, 0.4]])[0] @ axes)
    assert solutions[0][0] > 0.1
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-6)


def test_old_levels_keep_the_energy_and_given_strains_are_none():
    msh, y = turned(square(3))
    V = cr.functionspace(msh, 3, shape=(2,))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.slip(V)]
    given = cr.interpolate(lambda x: (x[0] + 3, x[1] + 1), V)
    form = inner(stress(u + given), grad(v)) * dx + inner(div(stress(sliding(y))), v) * dx
    now = cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()
    assert cr.errornorm(sliding(y), now) < 5e-3

    before, sizes = now.copy(), []
    form = inner(u - 2 * now + before, v) * dx + inner(stress(u + 2 * now + before), grad(v)) * dx
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    for _ in range(60):
        following = problem.solve()
        before.x.array[:], now.x.array[:] = now.x.array, following.x.array
        mean, change = now + before, now - before
        sizes.append(integral(inner(change, change) * dx + inner(stress(mean), grad(mean)) * dx))
    assert max(sizes) < 1.01 * min(sizes)


def test_mixed_form_under_the_solver_of_dolfinx():
    msh, y = turned(square(3))
    parts = [cr.element(3, shape=(2,)), fem.functionspace(msh, ("DG", 2)).ufl_element()]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    along = constant(msh, turn(2)[:, 0])
    form = inner(grad(u), grad(v)) - inner(s, div(v)) - inner(div(u), q) - inner(2 * along, v)
    bcs = [cr.slip(W.sub(0), facets=turned_side(2, 1, 1))]
    bcs.append(cr.dirichletbc(0, W.sub(0), facets=turned_side(2, 1, 0)))
    settings = {"bcs": bcs, "petsc_options": LU, "petsc_options_prefix": "slip_"}
    with pytest.raises(ValueError, match="add them first"):
        dolfinx.fem.petsc.LinearProblem(*ufl.system(form * dx), **settings).solve()
    forms = ufl.system(cr.stabilized(form * dx, bcs))
    wh = dolfinx.fem.petsc.LinearProblem(*forms, **settings).solve()
    assert cr.errornorm(y[1] * (2 - y[1]) * along, wh.sub(0).collapse()) < 1e-9


def test_bad_input():
    msh = square(3)
    V = cr.functionspace(msh, 3, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = inner(stress(u), grad(v)) * dx, inner(constant(msh, (1, 0)), v) * dx
    for space, facets, words in [
        (V.sub(0), None, "whole velocity or displacement"),
        (cr.standard_functionspace(msh, 2, shape=(2,)), None, "enriched=True"),
        (V, mesh.locate_entities(msh, 1, lambda x: x[0] < 2), "inside the domain"),
        (V, side(0, 7), "slip part is empty"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.slip(space, facets=facets)
    with pytest.raises(TypeError, match="LinearProblem"):
        cr.PoissonProblem(V, 0, bcs=[cr.slip(V)])
    with pytest.raises(ValueError, match="no derivative"):
        cr.LinearProblem(inner(u, v) * dx, L, bcs=[cr.slip(V)])
    problem = cr.LinearProblem(a, L, bcs=[cr.slip(V)])
    problem.bcs.append(cr.dirichletbc(0, V))
    with pytest.raises(ValueError, match="Make a new problem"):
        problem.solve()
    turned(msh)
    with pytest.raises(ValueError, match="partly normal"):
        cr.LinearProblem(a, L, bcs=[cr.slip(V), cr.dirichletbc(0, V.sub(0))])
