"""UFL formulas that NumPy evaluates, against the code that FFCx compiles for them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from helpers import constant, curved, largest, real_only, side, square

import dolfinx_cr as cr
from dolfinx_cr.spaces.data import Data
from dolfinx_cr.spaces.numpy_formulas import numpy_formula

pytestmark = real_only
POINTS = np.array([[0.2, 0.3], [0.7, 0.1], [0.01, 0.98]])
FUNCTIONS = [ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan]
FUNCTIONS += [ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos, ufl.atan]


def forbid_compiling(monkeypatch):
    monkeypatch.setattr(jit, "ffcx_jit", lambda *_, **__: pytest.fail("Something was compiled."))


@pytest.mark.parametrize("make", [square, curved])
def test_every_operation_agrees_with_ffcx(make, monkeypatch):
    msh = make(3)
    x, pair = ufl.SpatialCoordinate(msh), constant(msh, [2, -3])
    t = 0.4 + x[0] / 3 - x[1] / 5
    entries = [function(t) for function in FUNCTIONS]
    entries += [abs(x[0] - x[1]), t**-2, (-t) ** 3, t**0.3, 2**t, 1 / t, pair[1] * t, pair[0], 7, 0]
    value = ufl.as_vector(entries)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    expected = fem.Expression(value, POINTS).eval(msh, cells)
    forbid_compiling(monkeypatch)
    found = Data(value, msh, "f", value.ufl_shape, 1).at_points(POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-14)


def test_other_expressions_are_left_to_ffcx():
    msh = square(2)
    x, w = ufl.SpatialCoordinate(msh), fem.Function(fem.functionspace(msh, ("P", 1)))
    repeated = x[0]
    for _ in range(60):
        repeated = ufl.sin(repeated) + repeated
    others = [w, ufl.dot(x, x), (2 * x)[0], ufl.sin(x[0]).dx(0), ufl.CellVolume(msh), repeated]
    others += [ufl.conditional(x[0] < 0.5, 1, 2), 1j * x[0], fem.Constant(msh, 1j)]
    assert [numpy_formula(x[1] + other) for other in others] == [None] * len(others)


def test_a_solve_compiles_nothing_and_follows_its_constants(monkeypatch):
    V = cr.functionspace(square(4), 4)
    x, scale = ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 1)
    with monkeypatch.context() as patch:
        forbid_compiling(patch)
        source = 2 * scale * (x[0] - x[0] ** 2 + x[1] - x[1] ** 2)
        problem = cr.PoissonProblem(V, source, bcs=[cr.dirichletbc(0, V)])
        first = problem.solve()
        scale.value = 3
        second = problem.solve()
    assert cr.errornorm(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), first) < 1e-12
    assert largest(second.x.array - 3 * first.x.array) < 1e-12


def test_a_formula_outside_its_domain_raises_on_every_rank():
    V = cr.functionspace(square(6), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    problem = cr.PoissonProblem(V, ufl.sqrt(x[0] + x[1] - 0.2), bcs=[cr.dirichletbc(0, V)])
    with pytest.raises(ValueError, match="f must be finite"):
        problem.solve()


def test_a_root_that_vanishes_on_the_boundary_stays_finite():
    V = cr.standard_functionspace(square(5), 4)
    root = ufl.sqrt(ufl.SpatialCoordinate(V.mesh)[0])
    uh = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(root, V, facets=side(0, 0))]).solve()
    assert largest(uh.x.array) < 1e-7
