"""`to_lagrange` for tetrahedra, and for expressions in several materials."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import ball, cube, layered, rate, side

import dolfinx_cr as cr


@pytest.mark.parametrize("p", [2, 3])
def test_function_and_stress_converge_on_curved_tetrahedra(p):
    errors = []
    for n in 2, 4:
        x = ufl.SpatialCoordinate(msh := ball(n))
        exact = ufl.as_vector([ufl.sin(x[0] + x[1]), ufl.exp(x[2]), x[0] * x[1]])
        uh = cr.interpolate(exact, cr.functionspace(msh, p, shape=(3,)))
        smooth, strain = cr.to_lagrange(uh), cr.to_lagrange(ufl.sym(ufl.grad(uh)))
        errors.append([cr.errornorm(exact, smooth), cr.errornorm(ufl.sym(ufl.grad(exact)), strain)])
    assert (smooth.ufl_element().degree, strain.ufl_element().degree) == (p, p - 1)
    assert strain.ufl_element().sobolev_space == ufl.H1
    assert (rate(errors) > np.array([p + 1, p]) - 0.4).all()


def test_nodes_on_faces_take_the_data():
    def data(x):
        return x[1] ** 3 * x[2] + 2

    V = cr.functionspace(cube(2), 4)
    smooth = cr.to_lagrange(fem.Function(V), [cr.dirichletbc(data, V, facets=side(0, 0))])
    points = np.random.default_rng(0).random((20, 3)) * (0, 1, 1)
    assert cr.evaluate(smooth, points) == pytest.approx(data(points.T))


@pytest.mark.parametrize("told_by", ["function", "condition", "tags", "array"])
def test_materials_are_kept_apart(told_by):
    """The strain of a bar in series jumps, and a mean across the interface would blur that."""
    msh = layered(4)
    x, cells = ufl.SpatialCoordinate(msh), np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    is_right = (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    on_right = ufl.conditional(ufl.real(x[0]) > 0.5, 1.0, 0.0)
    uh = cr.interpolate(lambda x: x[0] + 4 * np.maximum(x[0] - 0.5, 0), cr.functionspace(msh, 3))
    stiffness = fem.Function(fem.functionspace(msh, ("DG", 0)))
    stiffness.x.array[stiffness.function_space.dofmap.list[:, 0]] = 1 + is_right
    factor = {"function": stiffness, "condition": 1 + on_right}.get(told_by, 1)
    materials = {"tags": mesh.meshtags(msh, 2, cells, is_right), "array": is_right}.get(told_by)
    result = cr.to_lagrange(factor * uh.dx(0), materials=materials)
    assert cr.errornorm(factor * (1 + 4 * on_right), result) < 1e-11
    assert cr.errornorm(1 + 4 * on_right, cr.to_lagrange(uh.dx(0))) > 0.1
    rough = cr.to_lagrange(factor * ufl.sin(9 * uh), materials=materials)
    jumps = [
        msh.comm.allreduce(fem.assemble_scalar(fem.form(weight * abs(ufl.jump(rough)) * ufl.dS)))
        for weight in (1, 1 - abs(ufl.jump(stiffness)))
    ]
    assert abs(jumps[1]) < 1e-12 < 1e-5 < abs(jumps[0])
