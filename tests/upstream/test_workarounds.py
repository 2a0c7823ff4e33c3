"""Calls in which DOLFINx 0.11 mishandles basis functions that change sign with an edge."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import largest, square

import dolfinx_cr as cr

DG = basix.ufl.element("DG", "triangle", 1)


def quartic(x):
    return np.array([x[0] ** 4, x[0] * x[1] ** 3])


def test_point_values_of_a_vector_field():
    msh = square(3)
    uh = cr.interpolate(quartic, cr.functionspace(msh, 4, shape=(2,)))
    points = np.array([0.1, 0.3, 0.6]) @ msh.geometry.x[msh.geometry.dofmaps[0]]
    values = uh.eval(points, np.arange(len(points)))
    assert largest(values - quartic(points.T).T) < 1e-13
    assert uh.eval(points[0], 0) == pytest.approx(quartic(points[0]))


def test_vector_field_on_another_mesh():
    uh = cr.interpolate(quartic, cr.functionspace(square(3), 4, shape=(2,)))
    target = fem.Function(fem.functionspace(square(4), ("Lagrange", 4, (2,))))
    cells = np.arange(len(target.function_space.dofmap.list), dtype=np.int32)
    owners = fem.create_interpolation_data(target.function_space, uh.function_space, cells, 1e-10)
    target.interpolate_nonmatching(uh, cells, owners)
    assert cr.errornorm(quartic, target) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize(
    ("parts", "is_safe"),
    [
        ([cr.element(4, shape=(2,)), DG], True),
        ([DG, cr.element(2, shape=(2,))], True),
        ([DG, cr.element(2, shape=(2,), basis="moment")], True),
        ([cr.element(4, shape=(2,)), DG, cr.element(3), cr.element(5, basis="moment")], True),
        ([DG, cr.element(4, shape=(2,))], False),
        ([cr.element(3, shape=(2,))] * 2, False),
    ],
    ids=lambda value: "",
)
@pytest.mark.parametrize("tall", [True, False])
def test_mixed_matrices_are_right_or_refused(parts, is_safe, tall):
    msh = square(2)
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    w, v = fem.Function(W), ufl.TestFunction(W if tall else fem.functionspace(msh, DG))
    w.x.array[:] = np.random.default_rng(0).normal(size=len(w.x.array))

    def form(u):
        u_sum, v_sum = sum(u), sum(v) if tall else v
        return ufl.inner(u_sum, v_sum) * ufl.dx + ufl.inner(u_sum("+"), v_sum("-")) * ufl.dS

    if is_safe and (tall or len(parts) == 2):
        matrix = fem.assemble_matrix(fem.form(form(ufl.TrialFunction(W)))).to_dense()
        action = fem.assemble_vector(fem.form(form(w))).array
        np.testing.assert_allclose(matrix @ w.x.array, action, atol=1e-11)
    else:
        with pytest.raises(NotImplementedError, match="first in mixed_element"):
            fem.form(form(ufl.TrialFunction(W)))
